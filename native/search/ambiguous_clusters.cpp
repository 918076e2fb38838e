#include "search/ambiguous_clusters.hpp"

#include <functional>
#include <numeric>

namespace qptorch {
namespace {

constexpr float kDeviations = 2;        // of a Poisson count
constexpr float kLargestRaised = 0.3f;  // a raised prior stays clear of 1/2, where a mechanism would be free
// Matching needs less perturbation than OSD. Where the priors hold, its members then vote nearer the likeliest class.
constexpr float kGraphJitter = 0.6f;

}  // namespace

void AmbiguousClusters::open(const SplitModel& model, const Shots& shots, int64_t shot) {
  model_ = &model, shots_ = &shots, shot_ = shot;
  rows_.clear();
  proposals_.clear();
  matchings_ = -1;
}

void AmbiguousClusters::add_columns(int side, const IndexSet& columns) {
  const Sector& sector = model_->sectors[side];
  for (int32_t column : columns)
    for (int32_t check : sector.graph.checks_of[column]) rows_.push_back(sector.rows[check]);
}

void AmbiguousClusters::propose(const Error& ours, const Error& other, float max_change, bool is_matchings) {
  if (is_matchings) matchings_ = proposals_.size();
  difference_.compare(*model_, shots_->weights(shot_), ours, other);
  auto& changes = proposals_.emplace_back(difference_.clusters.size());
  for (size_t i = 0; i < difference_.mechanisms.size(); ++i) {
    const int mechanism = difference_.mechanisms[i], cluster = difference_.cluster_of[i];
    changes[cluster].push_back(mechanism);
    if (difference_.clusters[cluster].key && difference_.clusters[cluster].change < max_change)
      model_->for_rows(mechanism, [&](int row) { rows_.push_back(row); });
  }
}

bool AmbiguousClusters::is_correctable(const Error& ours, const Error& other) {
  difference_.compare(*model_, [](int) { return 0.0f; }, ours, other);
  uint64_t key = 0;
  size_t length = 0;
  for (const Cluster& cluster : difference_.clusters) key ^= cluster.key;
  for (int32_t cluster : difference_.cluster_of) length += difference_.clusters[cluster].key != 0;
  return key && 2 * other.size() < length;
}

float AmbiguousClusters::complement_weight(const Error& ours, const Error& other) {
  difference_.compare(*model_, shots_->weights(shot_), ours, other);
  float least = INFINITY;
  for (const Cluster& cluster : difference_.clusters)
    if (cluster.key) least = std::min(least, cluster.change);
  return least;
}

void AmbiguousClusters::resolve(const EnsembleOptions& options, float bp_threshold, Error& error) {
  std::sort(rows_.begin(), rows_.end());
  rows_.erase(std::unique(rows_.begin(), rows_.end()), rows_.end());
  local_of_.resize(std::max<size_t>(local_of_.size(), model_->mechanisms()), -1);
  Evidence& evidence = shots_->evidence[shot_];
  evidence.ambiguous_checks = rows_.size(), evidence.agreement = 1;
  double odds_against = 0;
  for (const Region& region : finder_.find(*model_, rows_, !model_->sectors[0].edges)) {
    const EnsembleResult result = search(region, options, bp_threshold, error);
    odds_against += std::exp(-double{result.margin});
    evidence.complement_weight = std::min(evidence.complement_weight, result.complement_weight);
    if (result.members) evidence.agreement = std::min(evidence.agreement, 1.0f * result.votes / result.members);
  }
  evidence.margin = -std::log(odds_against);
  std::sort(error.begin(), error.end());
}

// A region may hold far more faults than its priors allow, beyond those that the candidates disagree on. Its priors are
// then raised to the least rate that the count permits, or BP would take coincidences for proof. True if so.
bool AmbiguousClusters::allow_for_excess(float expected_faults) {
  float faults = 0;
  for (int32_t mechanism : candidates_[0]) {
    const auto holds = [&](const Error& each) { return std::binary_search(each.begin(), each.end(), mechanism); };
    faults += std::all_of(candidates_.begin(), candidates_.end(), holds);
  }
  const float factor = (faults - kDeviations * std::sqrt(faults)) / std::max(expected_faults, kLeastProbability);
  if (factor <= 1) return false;
  for (float& probability : probabilities_)
    probability = std::clamp(probability * factor, probability, std::max(probability, kLargestRaised));
  return true;
}

EnsembleResult AmbiguousClusters::search(const Region& region, const EnsembleOptions& options, float bp_threshold,
                                         Error& error) {
  probabilities_.clear();
  for (int32_t mechanism : region.mechanisms) {
    local_of_[mechanism] = probabilities_.size();
    probabilities_.push_back(shots_->priors(shot_, mechanism));
  }
  const auto is_inside = [&](int mechanism) { return local_of_[mechanism] >= 0; };
  const auto inside = std::partition(error.begin(), error.end(), std::not_fn(is_inside));
  candidates_.assign(1, {});
  for (auto mechanism = inside; mechanism != error.end(); ++mechanism) candidates_[0].push_back(local_of_[*mechanism]);
  error.erase(inside, error.end());
  const Evidence& evidence = shots_->evidence[shot_];
  EarlierEvidence earlier{std::accumulate(probabilities_.begin(), probabilities_.end(), 0.0f)};
  if (matchings_ >= 0)
    earlier.bp_gap = std::min(evidence.second_gap, bp_threshold), earlier.matching_gap = evidence.first_gap;
  for (int index = 0; index < static_cast<int>(proposals_.size()); ++index) {
    Error other = candidates_[0];
    for (const Error& change : proposals_[index]) {
      if (!std::all_of(change.begin(), change.end(), is_inside)) continue;
      for (int32_t mechanism : change) other.push_back(local_of_[mechanism]);
      if (index == matchings_) earlier.matching_key ^= model_->key_of(change);
    }
    if (other.size() > candidates_[0].size()) candidates_.push_back(std::move(other));
  }
  for (Error& candidate : candidates_) cancel_pairs(candidate);
  for (int32_t mechanism : region.mechanisms) local_of_[mechanism] = -1;

  EnsembleOptions own = options;
  if (!allow_for_excess(earlier.expected_faults) && model_->sectors[0].edges) own.jitter *= kGraphJitter;
  const EnsembleResult result =
      ensemble_.run(region.model ? *region.model : *model_, own, probabilities_, candidates_, earlier);
  for (int32_t local : *result.error) error.push_back(region.mechanisms[local]);
  return result;
}

}  // namespace qptorch
