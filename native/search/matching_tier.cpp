#include "search/matching_tier.hpp"

#include "search/time_slices.hpp"

namespace qptorch {
namespace {

// Of the checks fired: under a burst, or at circuit noise over 0.003. With a period, slices pay at a little more noise.
constexpr float kCrowded = 0.05f, kCrowdedWithAPeriod = 0.055f;

}  // namespace

bool MatchingTier::is_crowded() const {
  return fired_[0].size() > (model_->period ? kCrowdedWithAPeriod : kCrowded) * model_->sectors[0].graph.checks;
}

// In a crowded shot, a slice's second matching costs more than BP on the whole run.
int MatchingTier::fine_cells() const { return is_crowded() ? 0 : most_ambiguous_cells(*model_); }

void MatchingTier::open(const SplitModel& model, const TierOptions& options, const Shots& shots,
                        const SharedWeights* shared) {
  model_ = &model, options_ = &options, shots_ = &shots, shared_ = shared;
}

void MatchingTier::weigh(const Lanes& lanes) {
  lanes_ = lanes;
  const bool may_need_error = shots_->needs_errors() || most_ambiguous_cells(*model_);
  if (!shared_)
    column_weights_.compute(*model_, shots_->priors, lanes, may_need_error ? model_->sides() : model_->deciding);
}

bool MatchingTier::match(int lane) {
  const SplitModel& model = *model_;
  const int64_t shot = first_pass_.shot = lanes_.shots[lane_ = lane];
  if (!(shots_->solved[shot] = model.read_syndrome(shots_->syndromes, shot, fired_))) return true;
  if (settle_by_table(shot)) return true;
  first_pass_.answers.clear();
  float least = INFINITY;
  for (int side = 0; side < model.deciding; ++side) {
    const float gap = match_and_find_gap(side);
    lifter_.chosen[side] = decoder_.chosen();
    if (gap < options_->matching_threshold) first_pass_.answers.push_back({side, decoder_.complement(), true});
    least = std::min(least, gap);
  }
  // Later windows inherit all that this one commits, not just its class. Without BP on crowded windows, a burst took
  // 13% more failures.
  const float threshold = options_->matching_threshold;
  const bool goes_on = least < threshold || (model.has_open_end && threshold > 0 && is_crowded());
  shots_->evidence[shot] = {goes_on ? std::min(least, threshold) : least};
  shots_->converged[shot] = true;
  if (goes_on) {
    for (int side = 0; side < model.deciding; ++side)
      first_pass_.answers.push_back({side, lifter_.chosen[side], false});
    ambiguous_cells_.clear();
    if (fine_cells() && model.deciding == 1 && model.sectors[0].edges->silent.empty())
      ambiguous_cells_ = decoder_.ambiguous_cells();
    return false;
  }
  if (shots_->needs_errors()) shots_->answer(model, shot, error());
  else for (int side = 0; side < model.deciding; ++side) shots_->flip(model, shot, side, lifter_.chosen[side]);
  return true;
}

// Both find the exact gap, so the table gives what matching would, without the error.
bool MatchingTier::settle_by_table(int64_t shot) {
  if (!shared_ || !shared_->table || shots_->needs_errors() || fired_[0].size() > DistanceTable::kMostDefects)
    return false;
  const auto [gap, flips] = shared_->table->decode(fired_[0]);
  if (!gap || nats_of(gap) < options_->matching_threshold) return false;
  shots_->evidence[shot] = {gap < ticks_of(options_->horizon) ? nats_of(gap) : INFINITY};
  for (uint64_t left = flips; left; left &= left - 1)
    shots_->flips[shot * model_->observables + __builtin_ctzll(left)] = true;
  return shots_->converged[shot] = true;
}

// Ties fall differently under another limit, so a complement always comes from the nearer one. Which limit is tried
// first changes no result, and follows the last shot.
float MatchingTier::match_and_find_gap(int side) {
  const float threshold = options_->matching_threshold, horizon = options_->horizon;
  const auto near = [&] {
    match_side(side);
    return decoder_.complementary_gap(threshold, shared_ ? &shared_->near[side] : nullptr, fine_cells());
  };
  const auto far = [&] {
    match_side(side);
    return decoder_.complementary_gap(horizon, shared_ ? &shared_->far[side] : nullptr);
  };
  if (horizon <= threshold) return near();
  float gap = was_ambiguous_ ? near() : far();
  if (was_ambiguous_ != (gap < threshold)) gap = was_ambiguous_ ? far() : near();
  was_ambiguous_ = gap < threshold;
  return gap;
}

void MatchingTier::match_side(int side) {
  const Sector& sector = model_->sectors[side];
  if (!shared_) edge_weights_.assign(column_weights_.of(side, lane_), sector.graph.variables);
  decoder_.solve(sector, shared_ ? shared_->edge_weights[side] : edge_weights_, fired_[side]);
}

Error& MatchingTier::error() {
  if (model_->deciding < model_->sides() && model_->sectors[1].edges) {
    match_side(1);
    lifter_.chosen[1] = decoder_.chosen();
  } else if (model_->deciding < model_->sides()) {
    const float* const weights = shared_ ? shared_->weights[1].data() : column_weights_.of(1, lane_);
    osd_.solve(model_->sectors[1], fired_[1], weights, weights, options_->matching_threshold);
    osd_.read(lifter_.chosen[1]);
  }
  lifter_.lift(*model_, shots_->weights(first_pass_.shot), error_);
  return error_;
}

}  // namespace qptorch
