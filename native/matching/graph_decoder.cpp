#include "matching/graph_decoder.hpp"

#include <utility>

#include "base/interrupts.hpp"

namespace qptorch {
namespace {

// About half a burst. A complement for every few cells of one took 30% longer to search, and gained nothing.
constexpr int kFarCells = 24;

}  // namespace

void EdgeWeights::assign(const float* weights, int columns) {
  ticks.resize(columns);
  present.clear();
  for (int first = 0; first < columns; first += kLanes) {
    const int count = std::min(kLanes, columns - first);
    const Floats own = load(weights + first, count);
    store(reinterpret_cast<float*>(&ticks[first]), (Floats)round_weights(own), count);
    for (unsigned lanes = lanes_above(-own, 0); lanes; lanes &= lanes - 1)
      present.push_back(first + __builtin_ctz(lanes));
  }
}

bool GraphDecoder::solve(const Sector& sector, const EdgeWeights& weights, const IndexSet& fired) {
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
  check_interrupt();
  matched_for_ = probe, is_matched_ = true;
  return matcher_.solve(*sector_->edges, weights_->ticks.data(), fired, probe);
}

void GraphDecoder::gather(IndexSet& columns) {
  matcher_.collect(columns);
  cancel_pairs(columns);
}

float GraphDecoder::complementary_gap(float nats, const Survey* survey, int fine_cells) {
  const EdgeGraph& graph = *sector_->edges;
  const Ticks limit = ticks_of(nats);
  Ticks gap = limit;
  fine_cells_ = sector_->cells.empty() ? kNearestOnly : fine_cells;
  ambiguous_cells_.clear();
  if (graph.has_inner_loops) {
    // A loop that meets no region has its full weight as its slack.
    const bool needs_seam = !survey || survey->girth < limit || graph.seam.size() < fired_.size();
    if ((gap = loops_.find(*sector_, matcher_, needs_seam ? graph.seam : fired_, limit, complement_)) < limit)
      toggle(chosen_, complement_);
  }
  for (size_t i = 0; i < graph.probes.size(); ++i) {
    if (!survey) boundaries_.compute(graph, weights_->ticks.data(), graph.probes[i], limit, queue_);
    const Ticks own =
        gap_of_probe(graph.probes[i], survey ? survey->boundaries[i] : boundaries_, fine_cells_ < 0 ? gap : limit);
    if (own < gap) gap = own, complement_.swap(probed_);
  }
  for (int32_t column : graph.silent) {
    if (weights_->ticks[column] >= gap) continue;
    gap = weights_->ticks[column];
    toggle({column}, complement_ = chosen_);
  }
  return gap < limit ? nats_of(gap) : INFINITY;
}

// Leaves the probe's own answer in `probed_`. Closed exits keep their values, so those in use join the syndrome.
void GraphDecoder::match_for(const Probe& probe) {
  toggle(weights_->present, scratch_ = chosen_);
  probed_.clear();
  for (int32_t column : scratch_)
    if (probe.roles[column] == Role::kClosed) probed_.push_back(column);
  toggle_checks(sector_->graph, probed_, scratch_ = fired_);
  match(&probe, scratch_);
  probed_.insert(probed_.end(), weights_->present.begin(), weights_->present.end());
  matcher_.collect(probed_);
}

// Leaves the complement in `probed_`, if there is one.
Ticks GraphDecoder::gap_of_probe(const Probe& probe, const ProbeDistances& boundaries, Ticks limit) {
  if (is_matched_ && matched_for_ == &probe) probed_ = chosen_;
  else match_for(probe);
  is_matched_ = false;
  matcher_.start_complementary_search(boundaries, limit);
  path_.clear();
  const Ticks gap = matcher_.next_complement(path_);
  if (gap >= limit) return gap;
  const bool everywhere = fine_cells_ != kNearestOnly;
  if (everywhere) is_sealed_.assign(sector_->checks_in_cell.size(), false);
  do {
    if (!everywhere || seal_around(path_)) probed_.insert(probed_.end(), path_.begin(), path_.end());
    path_.clear();
  } while (everywhere && matcher_.next_complement(path_) < limit);
  cancel_pairs(probed_);
  return gap;
}

// Seals the path's cells and those around. False if it passed a sealed cell: with an earlier path, it might then
// sum to no logical error.
bool GraphDecoder::seal_around(const IndexSet& path) {
  const int cells = is_sealed_.size();
  int first = cells, last = 0;
  for (int32_t column : path)
    for (int32_t check : sector_->graph.checks_of[column])
      first = std::min(first, sector_->cells[check]), last = std::max(last, sector_->cells[check]);
  const bool is_apart = std::none_of(&is_sealed_[first], &is_sealed_[last] + 1, [](bool sealed) { return sealed; });
  const int margin = static_cast<int>(ambiguous_cells_.size()) < fine_cells_ ? 1 : kFarCells;
  for (int cell = std::max(first - margin, 0); cell < std::min(last + margin + 1, cells); ++cell) {
    if (std::exchange(is_sealed_[cell], true)) continue;
    ambiguous_cells_.push_back(cell);
    for (int32_t check : sector_->checks_in_cell[cell]) matcher_.seal(check);
  }
  return is_apart;
}

Survey GraphDecoder::survey(const Sector& sector, const EdgeWeights& weights, float limit) {
  const EdgeGraph& graph = *sector.edges;
  Survey survey{std::vector<ProbeDistances>(graph.probes.size())};
  for (size_t i = 0; i < graph.probes.size(); ++i)
    survey.boundaries[i].compute(graph, weights.ticks.data(), graph.probes[i], ticks_of(limit), queue_);
  if (graph.has_inner_loops) {
    is_matched_ = false;
    matcher_.solve(graph, weights.ticks.data(), {}, nullptr);
    survey.girth = loops_.find(sector, matcher_, graph.seam, ticks_of(limit), scratch_);
  }
  return survey;
}

}  // namespace qptorch
