#include "search/arbiter.hpp"

namespace qptorch {
namespace {

// A search may prefer more faults than half the distance to fewer, for their likelihood or their number. Up to this
// margin the fewer stand, so the code keeps its distance. At distance 5, 187 failures became 186.
constexpr float kDistanceMargin = 8;
constexpr float kShortcutSaving = 6;  // within it, the search's count of degeneracy may be the better guide
constexpr float kNearTie = 1;  // a gap within which other weights for the same model would give matching's rival

}  // namespace

void Arbiter::decide(const SplitModel& model, const TierOptions& options, const Shots& shots, const Opinion& opinion,
                     const Beliefs& beliefs) {
  model_ = &model, options_ = &options, shots_ = &shots, beliefs_ = beliefs, shot_ = opinion.shot;
  evidence_ = &shots.evidence[shot_];
  if (opinion.answers.empty()) *evidence_ = {};
  if (!(shots.solved[shot_] = model.read_syndrome(shots.syndromes, shot_, fired_))) return;
  dispute_.open(model, shots, shot_);
  rivals_.clear();
  evidence_->second_gap = INFINITY, shots.converged[shot_] = true;
  for (int side = 0; side < model.deciding; ++side) {
    solve(side);
    find_rivals(side);
    compare_with_bp(side);
  }
  const bool is_matchings = agrees_with(opinion);
  const bool is_contested = !dispute_.is_empty() || !rivals_.empty() || !is_matchings;
  const bool gives_confidence = options.horizon > 0 && model.has_keys;
  if (!is_contested && !shots.needs_errors() && (!gives_confidence || opinion.answers.empty())) {
    for (int side = 0; side < model.deciding; ++side) shots.flip(model, shot_, side, lifter_.chosen[side]);
    return;
  }
  if (model.deciding < model.sides()) solve(1);
  lifter_.lift(model, shots.costs(shot_), error_);
  met_.clear();
  if (gives_confidence) {
    met_.push_back(error_);
    for (const Opinion::Answer& rival : rivals_) met_.push_back(lifted(rival));
    for (const Opinion::Answer& answer : opinion.answers) met_.push_back(lifted(answer));
  }
  if (!find_cheapest() && is_contested) contest(opinion, is_matchings);
  for (const Error& other : met_)
    evidence_->rival_cost = std::min(evidence_->rival_cost, dispute_.cost_of_rival(error_, other));
  for (int side = 0; gives_confidence && side < model.deciding; ++side) weigh_parallel_edges(side);
  shots.answer(model, shot_, error_);
}

// A mechanism with the same checks and other observables is a rival that the search for inner loops may pass over.
void Arbiter::weigh_parallel_edges(int side) {
  const Sector& sector = model_->sectors[side];
  if (!sector.edges || !sector.edges->has_inner_loops) return;
  const auto cost = shots_->costs(shot_);
  for (int32_t ours : error_) {
    const int column = model_->columns_of[ours][side];
    if (column < 0 || sector.tenses[column] != Tense::kCommitted || !sector.graph.checks_of[column].size()) continue;
    const auto weigh = [&](int other) {
      if (model_->columns_of[other][1 - side] == model_->columns_of[ours][1 - side])
        evidence_->rival_cost = std::min(evidence_->rival_cost, cost(other) - cost(ours));
    };
    const IndexSpan checks = sector.graph.checks_of[column];
    for (int32_t parallel : sector.graph.variables_of[checks[0]]) {
      const IndexSpan theirs = sector.graph.checks_of[parallel];
      if (sector.keys[parallel] == sector.keys[column] || sector.tenses[parallel] != Tense::kCommitted ||
          !std::equal(checks.begin(), checks.end(), theirs.begin(), theirs.end()))
        continue;
      for (int32_t other : sector.pure[parallel]) weigh(other);
      for (int32_t pair : sector.pairs[parallel]) weigh(model_->paired[pair]);
    }
  }
}

void Arbiter::solve(int side) {
  const auto attempt = [&] {
    decoder_.solve(model_->sectors[side], fired_[side], beliefs_.ratios[side], beliefs_.costs[side], options_->reach);
    decoder_.read(lifter_.chosen[side]);
  };
  attempt();
  if (restore_dear_costs(side)) attempt();
}

// BP's bound only makes columns cheaper, so it matters only if one of those was chosen. True if so.
bool Arbiter::restore_dear_costs(int side) {
  const Sector& sector = model_->sectors[side];
  const auto lost_cost = [&](int column) {
    float chance = 0;
    for (int32_t mechanism : sector.pure[column]) chance += shots_->priors(shot_, mechanism);
    for (int32_t pair : sector.pairs[column]) chance += shots_->priors(shot_, model_->paired[pair]);
    return std::max(cost_of(chance) - kMaxBpCost, 0.0f);
  };
  const float *const ratios = beliefs_.ratios[side], *const costs = beliefs_.costs[side];
  const auto was_bounded = [&](int column) { return costs[column] > kMaxBpCost / 2 && lost_cost(column) > 0; };
  if (std::none_of(lifter_.chosen[side].begin(), lifter_.chosen[side].end(), was_bounded)) return false;
  restored_ratios_[side].clear(), restored_costs_[side].clear();
  for (int column = 0; column < sector.graph.variables; ++column) {
    const float lost = lost_cost(column);
    restored_ratios_[side].push_back(ratios[column] + lost), restored_costs_[side].push_back(costs[column] + lost);
  }
  beliefs_.ratios[side] = restored_ratios_[side].data(), beliefs_.costs[side] = restored_costs_[side].data();
  return true;
}

void Arbiter::find_rivals(int side) {
  if (!model_->has_keys) return;
  const float gap = decoder_.challenge(options_->doubt, options_->horizon, changes_);
  evidence_->second_gap = std::min(evidence_->second_gap, gap);
  decoder_.read(lifter_.chosen[side]);
  for (IndexSet& change : changes_) {
    toggle(lifter_.chosen[side], change);
    rivals_.push_back({side, std::move(change), true});
  }
}

// Matching's gap is a proof, and OSD's is not. Without observables, any departure may hide a cheaper error.
void Arbiter::compare_with_bp(int side) {
  const Sector& sector = model_->sectors[side];
  const float* const ratios = beliefs_.ratios[side];
  departures_.clear();
  for (int first = 0; first < sector.graph.variables; first += kLanes) {
    const Floats own = load(ratios + first, std::min(kLanes, sector.graph.variables - first));
    for (unsigned lanes = lanes_above(-own, 0); lanes; lanes &= lanes - 1)
      departures_.push_back(first + __builtin_ctz(lanes));
  }
  toggle(lifter_.chosen[side], departures_);
  shots_->converged[shot_] &= departures_.empty();
  if (sector.edges && model_->has_keys) return;
  for (const Disturbance& place : unrest_.find(sector.graph, ratios, departures_, lifter_.chosen[side])) {
    evidence_->unrest = std::max(evidence_->unrest, place.unrest());
    if (!model_->has_keys || place.unrest() > options_->unrest) dispute_.add_columns(side, place.columns);
  }
}

bool Arbiter::agrees_with(const Opinion& opinion) const {
  return std::all_of(opinion.answers.begin(), opinion.answers.end(), [&](const Opinion::Answer& answer) {
    const Sector& sector = model_->sectors[answer.side];
    return answer.is_rival || sector.key_of(answer.columns) == sector.key_of(lifter_.chosen[answer.side]);
  });
}

bool Arbiter::find_cheapest() {
  if (model_->has_keys || !CheapestError::fits(*model_)) return false;
  costs_.resize(model_->mechanisms());
  for (int mechanism = 0; mechanism < model_->mechanisms(); ++mechanism)
    costs_[mechanism] = shots_->costs(shot_)(mechanism);
  return cheapest_.improve(*model_, costs_, error_);
}

// BP's near rivals are searched whatever they cost. The first tier's answers are if the priors put them near ours.
void Arbiter::contest(const Opinion& opinion, bool is_matchings) {
  for (const Opinion::Answer& rival : rivals_) dispute_.propose(error_, lifted(rival), INFINITY, false);
  favourites_.clear();
  for (const Opinion::Answer& answer : opinion.answers) {
    const bool is_favourite = !answer.is_rival || evidence_->first_gap < kNearTie;
    const Error& other = lifted(answer);
    const bool is_light = is_favourite && dispute_.is_light(error_, other);
    dispute_.propose(error_, other, is_light ? INFINITY : options_->doubt, !answer.is_rival);
    if (is_favourite) favourites_.push_back(other);
  }
  if (!dispute_.is_empty()) {
    const uint64_t before = model_->key_of(error_);
    search();
    take_shortcuts();
    if (model_->key_of(error_) != before) evidence_->second_gap *= -1;
    is_matchings = is_matchings == (model_->key_of(error_) == before);
  }
  if (!is_matchings) evidence_->first_gap *= -1;
}

void Arbiter::search() {
  dispute_.settle(options_->search, options_->doubt, error_);
  shots_->converged[shot_] = false;
  if (evidence_->margin > kDistanceMargin) return;
  for (const Error& favourite : favourites_) {
    if (!dispute_.is_light(error_, favourite)) continue;
    met_.push_back(std::exchange(error_, favourite));
    evidence_->margin *= -1;
    break;
  }
}

void Arbiter::take_shortcuts() {
  if (model_->sectors[0].edges) return;
  for (int side = 0; side < model_->sides(); ++side) lifter_.choose_columns_of(*model_, error_, side);
  bool is_shorter = false;
  for (int side = 0; side < model_->deciding; ++side)
    is_shorter |= shortcuts_.shorten(model_->sectors[side].graph, lifter_.chosen[side]);
  if (!is_shorter) return;
  const auto cost = shots_->costs(shot_);
  lifter_.lift(*model_, cost, other_);
  float saving = 0;
  for (int32_t mechanism : error_) saving += cost(mechanism);
  for (int32_t mechanism : other_) saving -= cost(mechanism);
  if (saving < kShortcutSaving) return;
  if (model_->key_of(other_) != model_->key_of(error_)) evidence_->margin = 0;  // the search has not weighed it
  error_.swap(other_);
}

// With our own choice in the other sector.
const Error& Arbiter::lifted(const Opinion::Answer& answer) {
  IndexSet ours = std::exchange(lifter_.chosen[answer.side], answer.columns);
  lifter_.lift(*model_, shots_->costs(shot_), other_);
  lifter_.chosen[answer.side] = std::move(ours);
  return other_;
}

}  // namespace qptorch
