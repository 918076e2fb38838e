#include "search/dispute.hpp"

#include <functional>
#include <numeric>

namespace qptorch {
namespace {

constexpr float kDeviations = 2;        // of a Poisson count
constexpr float kLargestRaised = 0.3f;  // a raised prior stays clear of 1/2, where a mechanism would be free
// Matching needs no shaking loose. Where the priors hold, a few copies with less noise vote nearer the likeliest class.
constexpr float kGraphJitter = 0.6f;

}  // namespace

void Dispute::open(const SplitModel& model, const Shots& shots, int64_t shot) {
  model_ = &model, shots_ = &shots, shot_ = shot;
  rows_.clear();
  proposals_.clear();
  matchings_ = -1;
}

void Dispute::add_columns(int side, const IndexSet& columns) {
  const Sector& sector = model_->sectors[side];
  for (int32_t column : columns)
    for (int32_t check : sector.graph.checks_of[column]) rows_.push_back(sector.rows[check]);
}

void Dispute::propose(const Error& ours, const Error& other, float dearest, bool is_matchings) {
  if (is_matchings) matchings_ = proposals_.size();
  difference_.compare(*model_, shots_->costs(shot_), ours, other);
  auto& changes = proposals_.emplace_back(difference_.clusters.size());
  for (size_t i = 0; i < difference_.mechanisms.size(); ++i) {
    const int mechanism = difference_.mechanisms[i], cluster = difference_.cluster_of[i];
    changes[cluster].push_back(mechanism);
    if (difference_.clusters[cluster].key && difference_.clusters[cluster].change < dearest)
      model_->for_rows(mechanism, [&](int row) { rows_.push_back(row); });
  }
}

bool Dispute::is_light(const Error& ours, const Error& other) {
  difference_.compare(*model_, [](int) { return 0.0f; }, ours, other);
  uint64_t key = 0;
  size_t length = 0;
  for (const Cluster& cluster : difference_.clusters) key ^= cluster.key;
  for (int32_t cluster : difference_.cluster_of) length += difference_.clusters[cluster].key != 0;
  return key && 2 * other.size() < length;
}

float Dispute::cost_of_rival(const Error& ours, const Error& other) {
  difference_.compare(*model_, shots_->costs(shot_), ours, other);
  float least = INFINITY;
  for (const Cluster& cluster : difference_.clusters)
    if (cluster.key) least = std::min(least, cluster.change);
  return least;
}

void Dispute::settle(const SearchOptions& options, float belief_limit, Error& error) {
  std::sort(rows_.begin(), rows_.end());
  rows_.erase(std::unique(rows_.begin(), rows_.end()), rows_.end());
  local_of_.resize(std::max<size_t>(local_of_.size(), model_->mechanisms()), -1);
  Evidence& evidence = shots_->evidence[shot_];
  evidence.disputed = rows_.size(), evidence.agreement = 1;
  double odds_against = 0;
  for (const Region& region : finder_.find(*model_, rows_, !model_->sectors[0].edges)) {
    const Verdict verdict = search(region, options, belief_limit, error);
    odds_against += std::exp(-double{verdict.margin});
    evidence.rival_cost = std::min(evidence.rival_cost, verdict.rival_cost);
    if (verdict.members) evidence.agreement = std::min(evidence.agreement, 1.0f * verdict.witnesses / verdict.members);
  }
  evidence.margin = -std::log(odds_against);
  std::sort(error.begin(), error.end());
}

// A region may hold far more faults than its priors allow, beyond those that the candidates disagree on. Its priors are
// then raised to the least rate that the count permits, or BP would take chance coincidences for proof. True if so.
bool Dispute::allow_for_excess(float expected_faults) {
  float faults = 0;
  for (int32_t mechanism : candidates_[0]) {
    const auto holds = [&](const Error& each) { return std::binary_search(each.begin(), each.end(), mechanism); };
    faults += std::all_of(candidates_.begin(), candidates_.end(), holds);
  }
  const float factor = (faults - kDeviations * std::sqrt(faults)) / std::max(expected_faults, kLeastChance);
  if (factor <= 1) return false;
  for (float& chance : chances_) chance = std::clamp(chance * factor, chance, std::max(chance, kLargestRaised));
  return true;
}

Verdict Dispute::search(const Region& region, const SearchOptions& options, float belief_limit, Error& error) {
  chances_.clear();
  for (int32_t mechanism : region.mechanisms) {
    local_of_[mechanism] = chances_.size();
    chances_.push_back(shots_->priors(shot_, mechanism));
  }
  const auto is_inside = [&](int mechanism) { return local_of_[mechanism] >= 0; };
  const auto inside = std::partition(error.begin(), error.end(), std::not_fn(is_inside));
  candidates_.assign(1, {});
  for (auto mechanism = inside; mechanism != error.end(); ++mechanism) candidates_[0].push_back(local_of_[*mechanism]);
  error.erase(inside, error.end());
  const Evidence& evidence = shots_->evidence[shot_];
  Backing backing{std::accumulate(chances_.begin(), chances_.end(), 0.0f)};
  if (matchings_ >= 0)
    backing.belief_gap = std::min(evidence.second_gap, belief_limit), backing.matching_gap = evidence.first_gap;
  for (int index = 0; index < static_cast<int>(proposals_.size()); ++index) {
    Error other = candidates_[0];
    for (const Error& change : proposals_[index]) {
      if (!std::all_of(change.begin(), change.end(), is_inside)) continue;
      for (int32_t mechanism : change) other.push_back(local_of_[mechanism]);
      if (index == matchings_) backing.matching_key ^= model_->key_of(change);
    }
    if (other.size() > candidates_[0].size()) candidates_.push_back(std::move(other));
  }
  for (Error& candidate : candidates_) cancel_pairs(candidate);
  for (int32_t mechanism : region.mechanisms) local_of_[mechanism] = -1;

  SearchOptions own = options;
  if (!allow_for_excess(backing.expected_faults) && model_->sectors[0].edges) own.jitter *= kGraphJitter;
  const Verdict verdict = search_.run(region.model ? *region.model : *model_, own, chances_, candidates_, backing);
  for (int32_t local : *verdict.error) error.push_back(region.mechanisms[local]);
  return verdict;
}

}  // namespace qptorch
