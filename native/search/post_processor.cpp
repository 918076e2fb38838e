#include "search/post_processor.hpp"

namespace qptorch {
namespace {

// A search may prefer more faults than half the distance to fewer, for their likelihood or their number. Up to this
// margin the fewer stand, so the code keeps its distance. At distance 5, 187 failures became 186.
constexpr float kDistanceMargin = 8;
constexpr float kShortcutSaving = 6;  // within it, the search's count of degeneracy may be the better guide
constexpr float kNearTie = 1;  // a gap within which other weights for the same model would give matching's complement

}  // namespace

void PostProcessor::decide(const SplitModel& model, const TierOptions& options, const Shots& shots,
                           const FirstPass& first_pass, const Beliefs& beliefs) {
  if (options.by_weight) return min_weight_.decide(model, options, shots, first_pass.shot, beliefs);
  model_ = &model, options_ = &options, shots_ = &shots, beliefs_ = beliefs, shot_ = first_pass.shot;
  evidence_ = &shots.evidence[shot_];
  if (first_pass.answers.empty()) *evidence_ = {};
  if (!(shots.solved[shot_] = model.read_syndrome(shots.syndromes, shot_, fired_))) return;
  ambiguous_.open(model, shots, shot_);
  complements_.clear();
  evidence_->second_gap = INFINITY, shots.converged[shot_] = true;
  for (int side = 0; side < model.deciding; ++side) {
    solve(side);
    find_complements(side);
    compare_with_bp(side);
  }
  const bool is_matchings = agrees_with(first_pass);
  const bool is_ambiguous = !ambiguous_.is_empty() || !complements_.empty() || !is_matchings;
  const bool gives_confidence = options.horizon > 0 && model.has_keys;
  if (!is_ambiguous && !shots.needs_errors() && (!gives_confidence || first_pass.answers.empty())) {
    for (int side = 0; side < model.deciding; ++side) shots.flip(model, shot_, side, lifter_.chosen[side]);
    return;
  }
  if (model.deciding < model.sides()) solve(1);
  lifter_.lift(model, shots.weights(shot_), error_);
  met_.clear();
  if (gives_confidence) {
    met_.push_back(error_);
    for (const FirstPass::Answer& complement : complements_) met_.push_back(lifted(complement));
    for (const FirstPass::Answer& answer : first_pass.answers) met_.push_back(lifted(answer));
  }
  if (!find_minimum_weight() && is_ambiguous) resolve_ambiguity(first_pass, is_matchings);
  for (const Error& other : met_)
    evidence_->complement_weight = std::min(evidence_->complement_weight, ambiguous_.complement_weight(error_, other));
  for (int side = 0; gives_confidence && side < model.deciding; ++side) weigh_parallel_edges(side);
  shots.answer(model, shot_, error_);
}

// A mechanism with the same checks and other observables is a complement that the inner loops may not show.
void PostProcessor::weigh_parallel_edges(int side) {
  const Sector& sector = model_->sectors[side];
  if (!sector.edges || !sector.edges->has_inner_loops) return;
  const auto weight = shots_->weights(shot_);
  for (int32_t ours : error_) {
    const int column = model_->columns_of[ours][side];
    if (column < 0 || sector.window_regions[column] != WindowRegion::kCommit || !sector.graph.checks_of[column].size())
      continue;
    const auto weigh = [&](int other) {
      if (model_->columns_of[other][1 - side] == model_->columns_of[ours][1 - side])
        evidence_->complement_weight = std::min(evidence_->complement_weight, weight(other) - weight(ours));
    };
    const IndexSpan checks = sector.graph.checks_of[column];
    for (int32_t parallel : sector.graph.variables_of[checks[0]]) {
      const IndexSpan theirs = sector.graph.checks_of[parallel];
      if (sector.keys[parallel] == sector.keys[column] || sector.window_regions[parallel] != WindowRegion::kCommit ||
          !std::equal(checks.begin(), checks.end(), theirs.begin(), theirs.end()))
        continue;
      for (int32_t other : sector.pure[parallel]) weigh(other);
      for (int32_t pair : sector.pairs[parallel]) weigh(model_->paired[pair]);
    }
  }
}

void PostProcessor::solve(int side) {
  const auto attempt = [&] {
    decoder_.solve(model_->sectors[side], fired_[side], beliefs_.llrs[side], beliefs_.weights[side],
                   options_->osd_llr_limit);
    decoder_.read(lifter_.chosen[side]);
  };
  attempt();
  if (restore_capped_weights(side)) attempt();
}

// BP's bound only makes columns lighter, so it matters only if one of those was chosen. True if so.
bool PostProcessor::restore_capped_weights(int side) {
  const Sector& sector = model_->sectors[side];
  const auto lost_weight = [&](int column) {
    float probability = 0;
    for (int32_t mechanism : sector.pure[column]) probability += shots_->priors(shot_, mechanism);
    for (int32_t pair : sector.pairs[column]) probability += shots_->priors(shot_, model_->paired[pair]);
    return std::max(weight_of(probability) - kMaxBpWeight, 0.0f);
  };
  const float *const llrs = beliefs_.llrs[side], *const weights = beliefs_.weights[side];
  const auto was_bounded = [&](int column) { return weights[column] > kMaxBpWeight / 2 && lost_weight(column) > 0; };
  if (std::none_of(lifter_.chosen[side].begin(), lifter_.chosen[side].end(), was_bounded)) return false;
  float expected_faults = 0;
  for (int mechanism = 0; mechanism < model_->mechanisms(); ++mechanism)
    expected_faults += shots_->priors(shot_, mechanism) * (model_->columns_of[mechanism][side] >= 0);
  if (refutes_priors(lifter_.chosen[side].size(), expected_faults)) return false;
  restored_llrs_[side].clear(), restored_weights_[side].clear();
  for (int column = 0; column < sector.graph.variables; ++column) {
    const float lost = lost_weight(column);
    restored_llrs_[side].push_back(llrs[column] + lost), restored_weights_[side].push_back(weights[column] + lost);
  }
  beliefs_.llrs[side] = restored_llrs_[side].data(), beliefs_.weights[side] = restored_weights_[side].data();
  return true;
}

void PostProcessor::find_complements(int side) {
  if (!model_->has_keys) return;
  const float gap = decoder_.complementary_gap(options_->bp_threshold, options_->horizon, changes_);
  evidence_->second_gap = std::min(evidence_->second_gap, gap);
  decoder_.read(lifter_.chosen[side]);
  for (IndexSet& change : changes_) {
    toggle(lifter_.chosen[side], change);
    complements_.push_back({side, std::move(change), true});
  }
}

// Matching's gap is a proof, and OSD's is not. Without observables, any departure may hide a lighter error.
void PostProcessor::compare_with_bp(int side) {
  const Sector& sector = model_->sectors[side];
  const float* const llrs = beliefs_.llrs[side];
  departures_.clear();
  for (int first = 0; first < sector.graph.variables; first += kLanes) {
    const Floats own = load(llrs + first, std::min(kLanes, sector.graph.variables - first));
    for (unsigned lanes = lanes_above(-own, 0); lanes; lanes &= lanes - 1)
      departures_.push_back(first + __builtin_ctz(lanes));
  }
  toggle(lifter_.chosen[side], departures_);
  shots_->converged[shot_] &= departures_.empty();
  if (sector.edges && model_->has_keys) return;
  for (const Disagreement& place : disagreements_.find(sector.graph, llrs, departures_, lifter_.chosen[side])) {
    evidence_->disagreement = std::max(evidence_->disagreement, place.score());
    if (!model_->has_keys || place.score() > options_->disagreement_limit) ambiguous_.add_columns(side, place.columns);
  }
}

bool PostProcessor::agrees_with(const FirstPass& first_pass) const {
  return std::all_of(first_pass.answers.begin(), first_pass.answers.end(), [&](const FirstPass::Answer& answer) {
    const Sector& sector = model_->sectors[answer.side];
    return answer.is_complement || sector.key_of(answer.columns) == sector.key_of(lifter_.chosen[answer.side]);
  });
}

bool PostProcessor::find_minimum_weight() {
  if (model_->has_keys || !BranchAndBound::fits(*model_)) return false;
  weights_.resize(model_->mechanisms());
  for (int mechanism = 0; mechanism < model_->mechanisms(); ++mechanism)
    weights_[mechanism] = shots_->weights(shot_)(mechanism);
  return branch_and_bound_.improve(*model_, weights_, error_);
}

// BP's near complements are searched whatever they weigh.
// The first tier's answers are if the priors put them near ours.
void PostProcessor::resolve_ambiguity(const FirstPass& first_pass, bool is_matchings) {
  for (const FirstPass::Answer& complement : complements_)
    ambiguous_.propose(error_, lifted(complement), INFINITY, false);
  favourites_.clear();
  for (const FirstPass::Answer& answer : first_pass.answers) {
    const bool is_favourite = !answer.is_complement || evidence_->first_gap < kNearTie;
    const Error& other = lifted(answer);
    const bool is_correctable = is_favourite && ambiguous_.is_correctable(error_, other);
    ambiguous_.propose(error_, other, is_correctable ? INFINITY : options_->bp_threshold, !answer.is_complement);
    if (is_favourite) favourites_.push_back(other);
  }
  if (!ambiguous_.is_empty()) {
    const uint64_t before = model_->key_of(error_);
    search();
    take_shortcuts();
    if (model_->key_of(error_) != before) evidence_->second_gap *= -1;
    is_matchings = is_matchings == (model_->key_of(error_) == before);
  }
  if (!is_matchings) evidence_->first_gap *= -1;
}

void PostProcessor::search() {
  ambiguous_.resolve(options_->ensemble, options_->bp_threshold, error_);
  shots_->converged[shot_] = false;
  if (evidence_->margin > kDistanceMargin) return;
  for (const Error& favourite : favourites_) {
    if (!ambiguous_.is_correctable(error_, favourite)) continue;
    met_.push_back(std::exchange(error_, favourite));
    evidence_->margin *= -1;
    break;
  }
}

void PostProcessor::take_shortcuts() {
  if (model_->sectors[0].edges) return;
  for (int side = 0; side < model_->sides(); ++side) lifter_.choose_columns_of(*model_, error_, side);
  bool is_shorter = false;
  for (int side = 0; side < model_->deciding; ++side)
    is_shorter |= shortcuts_.shorten(model_->sectors[side].graph, lifter_.chosen[side]);
  if (!is_shorter) return;
  const auto weight = shots_->weights(shot_);
  lifter_.lift(*model_, weight, other_);
  float saving = 0;
  for (int32_t mechanism : error_) saving += weight(mechanism);
  for (int32_t mechanism : other_) saving -= weight(mechanism);
  if (saving < kShortcutSaving) return;
  if (model_->key_of(other_) != model_->key_of(error_)) evidence_->margin = 0;  // the search has not weighed it
  error_.swap(other_);
}

// With our own choice in the other sector.
const Error& PostProcessor::lifted(const FirstPass::Answer& answer) {
  IndexSet ours = std::exchange(lifter_.chosen[answer.side], answer.columns);
  lifter_.lift(*model_, shots_->weights(shot_), other_);
  lifter_.chosen[answer.side] = std::move(ours);
  return other_;
}

}  // namespace qptorch
