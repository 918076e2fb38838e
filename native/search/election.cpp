#include "search/election.hpp"

#include <iterator>
#include <numeric>

namespace qptorch {
namespace {

constexpr size_t kCandidates = 6;
constexpr float kLeastSaving = 1e-3f;
constexpr float kVoteWeight = 1.5f, kLeastShare = 0.15f;
constexpr float kUnseenCost = 12;  // stands for the classes that no member found
constexpr float kHopeless = 25;  // a class that costs this much more is not followed up

}  // namespace

void Election::open(const SplitModel& model, const float* costs, const Error& first) {
  model_ = &model, costs_ = costs;
  candidates_.assign(1, {first, 0, 0});
  votes_.clear();
  members_ = 0;
  if (static_cast<int>(holder_of_row_.size()) < model.checks) holder_of_row_.assign(model.checks, -1);
}

void Election::compare(const Error& ours, const Error& theirs) {
  difference_.clear();
  std::set_symmetric_difference(ours.begin(), ours.end(), theirs.begin(), theirs.end(),
                                std::back_inserter(difference_));
  const int size = difference_.size();
  cluster_of_.resize(size);
  std::iota(cluster_of_.begin(), cluster_of_.end(), 0);
  const auto root = [&](int i) {
    while (cluster_of_[i] != i) i = cluster_of_[i] = cluster_of_[cluster_of_[i]];
    return i;
  };
  for (int i = 0; i < size; ++i) {
    model_->for_rows(difference_[i], [&](int row) {
      if (const int holder = std::exchange(holder_of_row_[row], i); holder >= 0) cluster_of_[root(holder)] = i;
    });
  }
  clusters_.assign(size, {});
  auto next_of_ours = ours.begin();
  for (int i = 0; i < size; ++i) {
    const int mechanism = difference_[i];
    model_->for_rows(mechanism, [&](int row) { holder_of_row_[row] = -1; });
    next_of_ours = std::lower_bound(next_of_ours, ours.end(), mechanism);
    Cluster& cluster = clusters_[cluster_of_[i] = root(i)];
    cluster.key ^= model_->key_of_mechanism(mechanism);
    cluster.change += next_of_ours != ours.end() && *next_of_ours == mechanism ? -costs_[mechanism] : costs_[mechanism];
  }
}

template <class Choose>
void Election::flip_clusters(Candidate& candidate, Choose choose) {
  flips_.clear();
  for (size_t i = 0; i < difference_.size(); ++i) {
    if (!choose(cluster_of_[i])) continue;
    flips_.push_back(difference_[i]);
    candidate.key ^= clusters_[i].key, candidate.cost += clusters_[i].change;
  }
  if (flips_.empty()) return;
  merged_.clear();
  Error& error = candidate.error;
  std::set_symmetric_difference(error.begin(), error.end(), flips_.begin(), flips_.end(), std::back_inserter(merged_));
  error.swap(merged_);
}

// Takes each cluster that is cheaper in the other correction and leaves the class alone.
void Election::improve(Candidate& candidate, const Error& other) {
  compare(candidate.error, other);
  flip_clusters(candidate, [&](int i) { return !clusters_[i].key && clusters_[i].change < -kLeastSaving; });
}

void Election::nominate(Candidate candidate) {
  const auto same =
      std::find_if(candidates_.begin(), candidates_.end(), [&](auto& c) { return c.key == candidate.key; });
  if (same == candidates_.end()) candidates_.push_back(std::move(candidate));
  else improve(*same, candidate.error);
  std::stable_sort(candidates_.begin(), candidates_.end(), [](auto& a, auto& b) { return a.cost < b.cost; });
  if (candidates_.size() > kCandidates) candidates_.pop_back();
}

void Election::add(const Error& member, bool votes) {
  Candidate& leader = candidates_[0];
  improve(leader, member);
  nominees_.clear();
  uint64_t vote = leader.key;
  for (int root = 0; root < static_cast<int>(clusters_.size()); ++root) {
    if (!clusters_[root].key || clusters_[root].change > kHopeless) continue;
    vote ^= clusters_[root].key;
    flip_clusters(nominees_.emplace_back(leader), [&](int i) { return i == root; });
  }
  votes_[vote] += votes, members_ += votes;
  for (Candidate& nominee : nominees_) nominate(std::move(nominee));
}

// The cheapest error need not be in the likeliest class. Perturbed members land in a class about as often as it is
// likely, so their votes stand for the many errors that are nearly as cheap.
Verdict Election::count() {
  for (size_t i = 1; i < candidates_.size(); ++i) improve(candidates_[0], candidates_[i].error);
  for (size_t i = 1; i < candidates_.size(); ++i) improve(candidates_[i], candidates_[0].error);
  std::stable_sort(candidates_.begin(), candidates_.end(), [](auto& a, auto& b) { return a.cost < b.cost; });
  const auto score = [&](float votes, float cost) {
    return kVoteWeight * std::log(votes / std::max(members_, 1) + kLeastShare) - cost;
  };
  const Error* winner = nullptr;
  float best = -INFINITY, next = score(0, candidates_[0].cost + kUnseenCost);
  for (const Candidate& candidate : candidates_) {
    float own = score(votes_[candidate.key], candidate.cost);
    if (own > best) std::swap(own, best), winner = &candidate.error;
    next = std::max(next, own);
  }
  return {winner, best - next};
}

}  // namespace qptorch
