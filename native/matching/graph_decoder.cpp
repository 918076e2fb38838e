#include "matching/graph_decoder.hpp"

namespace qptorch {

void Weights::assign(const float* costs, int columns) {
  ticks.resize(columns);
  present.clear();
  int negatives = 0;
  for (int column = 0; column < columns; ++column) {
    ticks[column] = weight_of(costs[column]);
    negatives += costs[column] < 0;
  }
  for (int column = 0; negatives; ++column)
    if (costs[column] < 0) present.push_back(column), --negatives;
}

bool GraphDecoder::solve(const Sector& sector, const Weights& weights, const IndexSet& fired) {
  sector_ = &sector, weights_ = &weights;
  fired_ = fired;
  if (!weights.present.empty()) toggle_checks(sector.graph, weights.present, fired_);
  const std::vector<Probe>& probes = sector.edges->probes;
  if (!match(probes.empty() || probes[0].closes ? nullptr : &probes[0], fired_)) return false;
  chosen_ = weights.present;
  gather(chosen_);
  return true;
}

bool GraphDecoder::match(const Probe* probe, const IndexSet& fired) {
  matched_for_ = probe, is_matched_ = true;
  return matcher_.solve(*sector_->edges, weights_->ticks.data(), fired, probe);
}

void GraphDecoder::gather(IndexSet& columns) {
  matcher_.collect(columns);
  cancel_pairs(columns);
}

float GraphDecoder::challenge(float nats, const Survey* survey) {
  const EdgeGraph& graph = *sector_->edges;
  const Ticks limit = ticks_of(nats);
  Ticks gap = limit;
  if (graph.has_inner_loops) {
    // A loop that meets no region has its full weight as its slack.
    const bool needs_seam = !survey || survey->girth < limit || graph.seam.size() < fired_.size();
    if ((gap = loops_.find(*sector_, matcher_, needs_seam ? graph.seam : fired_, limit, rival_)) < limit)
      toggle(chosen_, rival_);
  }
  for (size_t i = 0; i < graph.probes.size(); ++i) {
    if (!survey) shore_.survey(graph, weights_->ticks.data(), graph.probes[i], limit, agenda_);
    gap = ask(graph.probes[i], survey ? survey->shores[i] : shore_, gap);
  }
  for (int32_t column : graph.silent) {
    if (weights_->ticks[column] >= gap) continue;
    gap = weights_->ticks[column];
    toggle({column}, rival_ = chosen_);
  }
  return gap < limit ? nats_of(gap) : INFINITY;
}

// Closed exits keep their values, so those in use become part of the syndrome.
Ticks GraphDecoder::ask(const Probe& probe, const Shore& shore, Ticks limit) {
  frozen_.clear();
  if (!is_matched_ || matched_for_ != &probe) {
    toggle(weights_->present, scratch_ = chosen_);
    for (int32_t column : scratch_)
      if (probe.roles[column] == Role::kClosed) frozen_.push_back(column);
    toggle_checks(sector_->graph, frozen_, scratch_ = fired_);
    match(&probe, scratch_);
  }
  is_matched_ = false;
  const Ticks gap = matcher_.challenge(shore, limit);
  if (gap < limit) {
    (rival_ = frozen_).insert(rival_.end(), weights_->present.begin(), weights_->present.end());
    gather(rival_);
  }
  return gap;
}

Survey GraphDecoder::survey(const Sector& sector, const Weights& weights, float limit) {
  const EdgeGraph& graph = *sector.edges;
  Survey survey{std::vector<Shore>(graph.probes.size())};
  for (size_t i = 0; i < graph.probes.size(); ++i)
    survey.shores[i].survey(graph, weights.ticks.data(), graph.probes[i], ticks_of(limit), agenda_);
  if (graph.has_inner_loops) {
    is_matched_ = false;
    matcher_.solve(graph, weights.ticks.data(), {}, nullptr);
    survey.girth = loops_.find(sector, matcher_, graph.seam, ticks_of(limit), scratch_);
  }
  return survey;
}

}  // namespace qptorch
