#include "search/election.hpp"

#include "base/workers.hpp"
#include "bp/sector_bp.hpp"

namespace qptorch {
namespace {

constexpr size_t kCandidates = 6;      // classes that are followed up; each costs a comparison at every count
constexpr float kLeastSaving = 1e-3f;  // smaller ones may be rounding
constexpr float kHopeless = 25;        // a class that costs this much more is not followed up
constexpr float kContender = 10;       // past this, degeneracy does not change the order, and is dear to count

// These come from regressions of the outcome on quiet, struck and wrongly modelled surface codes. Where the priors are
// right and faults are rare, the cost says nearly all. Elsewhere the votes and the earlier tiers' gaps take over.
constexpr float kRareFault = 5;        // a mean cost from which the costs get their full weight
constexpr float kSurprise = 4;         // nats of excess faults at which they get half of it
constexpr float kLeastTrust = 0.6f;    // below this, degeneracy and polishing gained nothing, for 15% of a burst's time
constexpr float kLeastShare = 0.1f;    // of the votes, for a class that has none
constexpr float kVoteWeight = 1.8f;    // all votes against none are then worth 4.3 nats
constexpr float kGapWeight = 0.3f;

}  // namespace

void Election::open(const SplitModel& model, const float* costs, const Error& first, const Backing* backing) {
  model_ = &model, costs_ = costs, backing_ = backing;
  candidates_.assign(1, {first, 0, 0});
  witnesses_.clear();
  degeneracy_.open(model, costs);
}

template <class Choose>
void Election::flip_clusters(Candidate& candidate, Choose choose) {
  difference_.select(choose, flips_);
  if (flips_.empty()) return;
  for (int i = 0; i < static_cast<int>(difference_.clusters.size()); ++i)
    if (choose(i)) candidate.key ^= difference_.clusters[i].key, candidate.cost += difference_.clusters[i].change;
  merged_.clear();
  Error& error = candidate.error;
  std::set_symmetric_difference(error.begin(), error.end(), flips_.begin(), flips_.end(), std::back_inserter(merged_));
  error.swap(merged_);
}

// Takes each cluster that is cheaper in the other correction and leaves the class alone.
void Election::improve(Candidate& candidate, const Error& other) {
  difference_.compare(*model_, [&](int mechanism) { return costs_[mechanism]; }, candidate.error, other);
  const std::vector<Cluster>& clusters = difference_.clusters;
  flip_clusters(candidate, [&](int i) { return !clusters[i].key && clusters[i].change < -kLeastSaving; });
}

void Election::nominate(Candidate candidate) {
  const auto same =
      std::find_if(candidates_.begin(), candidates_.end(), [&](auto& c) { return c.key == candidate.key; });
  if (same == candidates_.end()) {
    candidates_.push_back(std::move(candidate));
  } else {
    // Two ways into one class may differ by logical errors in two places, which `improve` leaves alone.
    improve(*same, candidate.error);
    const std::vector<Cluster>& clusters = difference_.clusters;
    Cluster logical;
    for (const Cluster& cluster : clusters)
      if (cluster.key) logical.key ^= cluster.key, logical.change += cluster.change;
    if (!logical.key && logical.change < -kLeastSaving)
      flip_clusters(*same, [&](int i) { return clusters[i].key != 0; });
  }
  rank();
  if (candidates_.size() > kCandidates) candidates_.pop_back();
}

void Election::rank() {
  std::stable_sort(candidates_.begin(), candidates_.end(), [](auto& a, auto& b) { return a.cost < b.cost; });
}

void Election::add(const Error& member, bool is_witness) {
  Candidate& leader = candidates_[0];
  improve(leader, member);
  nominees_.clear();
  if (is_witness) witnesses_.push_back(leader.key);
  for (int index = 0; index < static_cast<int>(difference_.clusters.size()); ++index) {
    const Cluster& cluster = difference_.clusters[index];
    if (is_witness) witnesses_.back() ^= cluster.key;
    if (!cluster.key || cluster.change > kHopeless) continue;
    flip_clusters(nominees_.emplace_back(leader), [&](int i) { return i == index; });
  }
  for (Candidate& nominee : nominees_) nominate(std::move(nominee));
}

std::vector<Error> Election::cheapest_of_each_class() const {
  std::vector<Error> errors;
  for (const Candidate& candidate : candidates_) errors.push_back(candidate.error);
  return errors;
}

void Election::share_with_cheapest(const Candidate& rival) {
  const Error& cheapest = candidates_[0].error;
  shared_.clear();
  std::set_intersection(cheapest.begin(), cheapest.end(), rival.error.begin(), rival.error.end(),
                        std::back_inserter(shared_));
}

// From 0 to 1. The faults that both leading classes hold are not what put the shot in doubt, so they test the priors.
float Election::trust_in_costs() {
  if (!backing_ || candidates_.size() < 2 || candidates_[0].error.empty()) return 1;
  // Votes come from BP, which cannot tell such errors apart.
  for (const Candidate& candidate : candidates_)
    for (int32_t mechanism : candidate.error)
      if (costs_[mechanism] > kMaxBpCost) return 1;
  share_with_cheapest(candidates_[1]);
  const float seen = shared_.size(), expected = std::max(backing_->expected_faults, kLeastChance);
  const float surprise = seen > expected ? (seen * std::log(seen / expected) - seen + expected) / kSurprise : 0;
  const float trust = 1 / (1 + surprise * surprise);
  if (!model_->sectors[0].edges) return trust;
  // On a graph, cheap faults make far more paths than exchanges of two can count.
  float cost = 0;
  for (int32_t mechanism : candidates_[0].error) cost += costs_[mechanism];
  const float rarity = std::min(cost / candidates_[0].error.size() / kRareFault, 1.0f);
  return trust * rarity * rarity;
}

int Election::votes(const Candidate& candidate) const {
  return std::count(witnesses_.begin(), witnesses_.end(), candidate.key);
}

// Perturbed members land in a class about as often as it is likely.
float Election::support(const Candidate& candidate) const {
  const float vote = std::log(votes(candidate) / std::max<float>(witnesses_.size(), 1) + kLeastShare);
  if (!backing_) return kVoteWeight * vote;
  const float belief_gap = backing_->belief_gap * !candidate.key;
  const float matching_gap = backing_->matching_gap * (candidate.key == backing_->matching_key);
  return kVoteWeight * vote + kGapWeight * (belief_gap + matching_gap);
}

// The cheapest error need not be in the likeliest class, so each class also counts the errors that are nearly as cheap.
Verdict Election::count() {
  for (size_t i = 1; i < candidates_.size(); ++i) improve(candidates_[0], candidates_[i].error);
  for (size_t i = 1; i < candidates_.size(); ++i) improve(candidates_[i], candidates_[0].error);
  rank();
  const Candidate &cheapest = candidates_[0], *winner = &cheapest;
  const float trust = trust_in_costs();
  float best = 0, margin = INFINITY;
  for (size_t i = 1; i < candidates_.size(); ++i) {
    const Candidate& rival = candidates_[i];
    float lead = cheapest.cost - rival.cost;
    if (backing_ && lead > -kContender && trust > kLeastTrust) {
      share_with_cheapest(rival);
      lead += degeneracy_.entropy(rival.error, shared_) - degeneracy_.entropy(cheapest.error, shared_);
    }
    lead = trust * lead + (backing_ ? 1 - trust : 1) * (support(rival) - support(cheapest));
    margin = lead > best ? lead - best : std::min(margin, best - lead);
    if (lead > best) best = lead, winner = &rival;
  }
  float rival_cost = INFINITY;
  for (const Candidate& rival : candidates_)
    if (&rival != winner) rival_cost = std::min(rival_cost, rival.cost - winner->cost);
  return {&winner->error, margin, votes(*winner), static_cast<int>(witnesses_.size()), rival_cost, trust > kLeastTrust};
}

void elect_among(const SplitModel& model, const std::vector<Span<int64_t>>& trials, ShotArray<const float> costs,
                 int64_t shots, bool* corrections, int threads) {
  for_each_shot<Election>(shots, threads, [&](Election& election, int64_t shot) {
    const int64_t start = shot * model.mechanisms(), end = start + model.mechanisms();
    Error member;
    for (const Span<int64_t>& trial : trials) {
      member.clear();
      for (auto one = std::lower_bound(trial.begin(), trial.end(), start); one < trial.end() && *one < end; ++one)
        member.push_back(*one - start);
      if (&trial == &trials.front()) election.open(model, &costs(shot, 0), member, nullptr);
      election.add(member, true);
    }
    std::fill(corrections + start, corrections + end, false);
    for (int32_t mechanism : *election.count().error) corrections[start + mechanism] = true;
  });
}

}  // namespace qptorch
