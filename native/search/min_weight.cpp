#include "search/min_weight.hpp"

namespace qptorch {

void MinWeightSearch::decide(const SplitModel& model, const TierOptions& options, const Shots& shots, int64_t shot,
                             const Beliefs& beliefs) {
  Evidence& evidence = shots.evidence[shot] = {};
  if (!(shots.solved[shot] = model.read_syndrome(shots.syndromes, shot, fired_))) return;
  const int mechanisms = model.mechanisms();
  probabilities_.resize(mechanisms);
  for (int mechanism = 0; mechanism < mechanisms; ++mechanism)
    probabilities_[mechanism] = shots.priors(shot, mechanism);
  weigh_all(probabilities_, weights_);

  // BP adds nothing to one graph, whose columns are its mechanisms, and it would bound their weights.
  const bool is_one_graph = model.sides() == 1 && model.sectors[0].edges;
  collect_candidates(model, options, is_one_graph ? Beliefs{{weights_.data()}, {weights_.data()}} : beliefs);
  EnsembleOptions own = options.ensemble;
  if (is_one_graph && !model.sectors[0].edges->has_inner_loops) own.members = 0;
  const LightestPair found = ensemble_.run_by_weight(model, own, probabilities_, candidates_, options.horizon);

  shots.answer(model, shot, *found.error);
  shots.converged[shot] = *found.error == candidates_[0];
  evidence.complement_weight = found.gap;
  if (shots.complements)
    for (int32_t mechanism : found.complement ? *found.complement : *found.error)
      shots.complements[shot * mechanisms + mechanism] = true;
}

void MinWeightSearch::collect_candidates(const SplitModel& model, const TierOptions& options, const Beliefs& beliefs) {
  const auto lift = [&] {
    lifter_.lift(model, [&](int mechanism) { return weights_[mechanism]; }, candidates_.emplace_back());
  };
  for (int side = 0; side < model.sides(); ++side) {
    decoders_[side].solve(model.sectors[side], fired_[side], beliefs.llrs[side], beliefs.weights[side],
                          options.osd_llr_limit);
    decoders_[side].read(lifter_.chosen[side]);
  }
  candidates_.clear();
  lift();
  for (int side = 0; model.has_keys && side < model.deciding; ++side) {
    decoders_[side].complementary_gap(options.horizon, 0, changes_);
    IndexSet answer;
    decoders_[side].read(answer);  // OSD may have moved to a better one
    for (const IndexSet& change : changes_) {
      toggle(change, lifter_.chosen[side] = answer);
      lift();
    }
    lifter_.chosen[side] = answer;
    if (!model.sectors[side].edges) lift();
  }
}

}  // namespace qptorch
