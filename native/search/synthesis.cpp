#include "search/synthesis.hpp"

#include "base/workers.hpp"
#include "bp/sector_bp.hpp"

namespace qptorch {
namespace {

constexpr size_t kCandidates = 6;      // classes that are followed up; each takes a comparison at every choice
constexpr float kLeastSaving = 1e-3f;  // smaller ones may be rounding
constexpr float kContender = 10;       // past this, degeneracy does not change the order, and is slow to count

// These come from regressions of the outcome on quiet, struck and wrongly modelled surface codes. Where the priors are
// right and faults are rare, the weight says nearly all. Elsewhere the votes and the earlier tiers' gaps take over.
constexpr float kRareFault = 5;        // a fault's mean weight, from which the weights are trusted fully
constexpr float kSurprise = 4;         // nats of excess faults at which they are trusted by half
constexpr float kLeastTrust = 0.6f;    // below this, degeneracy and polishing gained nothing, for 15% of a burst's time
constexpr float kLeastShare = 0.1f;    // of the votes, for a class that has none
constexpr float kVoteWeight = 1.8f;    // all votes against none are then worth 4.3 nats
constexpr float kGapWeight = 0.3f;

}  // namespace

void MatchingSynthesis::open(const SplitModel& model, const float* weights, const Error& first,
                             const EarlierEvidence* earlier, float horizon) {
  model_ = &model, weights_ = weights, earlier_ = earlier, horizon_ = horizon;
  candidates_.assign(1, {first, 0, 0});
  votes_.clear();
  degeneracy_.open(model, weights);
}

template <class Choose>
void MatchingSynthesis::flip_clusters(Candidate& candidate, Choose choose) {
  difference_.select(choose, flips_);
  if (flips_.empty()) return;
  for (int i = 0; i < static_cast<int>(difference_.clusters.size()); ++i)
    if (choose(i)) candidate.key ^= difference_.clusters[i].key, candidate.weight += difference_.clusters[i].change;
  merged_.clear();
  Error& error = candidate.error;
  std::set_symmetric_difference(error.begin(), error.end(), flips_.begin(), flips_.end(), std::back_inserter(merged_));
  error.swap(merged_);
}

// Takes each cluster that is lighter in the other correction and leaves the class alone.
void MatchingSynthesis::improve(Candidate& candidate, const Error& other) {
  difference_.compare(*model_, [&](int mechanism) { return weights_[mechanism]; }, candidate.error, other);
  const std::vector<Cluster>& clusters = difference_.clusters;
  flip_clusters(candidate, [&](int i) { return !clusters[i].key && clusters[i].change < -kLeastSaving; });
}

void MatchingSynthesis::insert(Candidate candidate) {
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

void MatchingSynthesis::rank() {
  std::stable_sort(candidates_.begin(), candidates_.end(), [](auto& a, auto& b) { return a.weight < b.weight; });
}

void MatchingSynthesis::add(const Error& member, bool has_vote) {
  Candidate& lightest = candidates_[0];
  improve(lightest, member);
  new_candidates_.clear();
  if (has_vote) votes_.push_back(lightest.key);
  for (int index = 0; index < static_cast<int>(difference_.clusters.size()); ++index) {
    const Cluster& cluster = difference_.clusters[index];
    if (has_vote) votes_.back() ^= cluster.key;
    if (!cluster.key || cluster.change > horizon_) continue;
    flip_clusters(new_candidates_.emplace_back(lightest), [&](int i) { return i == index; });
  }
  for (Candidate& candidate : new_candidates_) insert(std::move(candidate));
}

std::vector<Error> MatchingSynthesis::lightest_of_each_class() const {
  std::vector<Error> errors;
  for (const Candidate& candidate : candidates_) errors.push_back(candidate.error);
  return errors;
}

void MatchingSynthesis::share_with_lightest(const Candidate& complement) {
  const Error& lightest = candidates_[0].error;
  shared_.clear();
  std::set_intersection(lightest.begin(), lightest.end(), complement.error.begin(), complement.error.end(),
                        std::back_inserter(shared_));
}

// From 0 to 1. The faults that both leading classes hold are not what made the shot ambiguous, so they test the priors.
float MatchingSynthesis::trust_in_weights() {
  if (!earlier_ || candidates_.size() < 2 || candidates_[0].error.empty()) return 1;
  share_with_lightest(candidates_[1]);
  // Votes come from BP, which cannot tell such errors apart.
  if (!refutes_priors(shared_.size(), earlier_->expected_faults))
    for (const Candidate& candidate : candidates_)
      for (int32_t mechanism : candidate.error)
        if (weights_[mechanism] > kMaxBpWeight) return 1;
  const float seen = shared_.size(), expected = std::max(earlier_->expected_faults, kLeastProbability);
  const float surprise = seen > expected ? (seen * std::log(seen / expected) - seen + expected) / kSurprise : 0;
  const float trust = 1 / (1 + surprise * surprise);
  if (!model_->sectors[0].edges) return trust;
  // In a graphlike sector, light faults make far more paths than exchanges of two can count.
  float weight = 0;
  for (int32_t mechanism : candidates_[0].error) weight += weights_[mechanism];
  const float rarity = std::min(weight / candidates_[0].error.size() / kRareFault, 1.0f);
  return trust * rarity * rarity;
}

int MatchingSynthesis::votes_for(const Candidate& candidate) const {
  return std::count(votes_.begin(), votes_.end(), candidate.key);
}

// Perturbed members land in a class about as often as it is likely.
float MatchingSynthesis::support(const Candidate& candidate) const {
  const float vote = std::log(votes_for(candidate) / std::max<float>(votes_.size(), 1) + kLeastShare);
  if (!earlier_) return kVoteWeight * vote;
  const float bp_gap = earlier_->bp_gap * !candidate.key;
  const float matching_gap = earlier_->matching_gap * (candidate.key == earlier_->matching_key);
  return kVoteWeight * vote + kGapWeight * (bp_gap + matching_gap);
}

void MatchingSynthesis::exchange_improvements() {
  for (size_t i = 1; i < candidates_.size(); ++i) improve(candidates_[0], candidates_[i].error);
  for (size_t i = 1; i < candidates_.size(); ++i) improve(candidates_[i], candidates_[0].error);
  rank();
}

LightestPair MatchingSynthesis::lightest_pair() {
  exchange_improvements();
  if (candidates_.size() < 2) return {&candidates_[0].error, nullptr, INFINITY};
  return {&candidates_[0].error, &candidates_[1].error, candidates_[1].weight - candidates_[0].weight};
}

// The lightest error need not be in the likeliest class, so each class also counts the errors that are nearly as light.
EnsembleResult MatchingSynthesis::choose() {
  exchange_improvements();
  const Candidate &lightest = candidates_[0], *winner = &lightest;
  const float trust = trust_in_weights();
  float best = 0, margin = INFINITY;
  for (size_t i = 1; i < candidates_.size(); ++i) {
    const Candidate& complement = candidates_[i];
    float lead = lightest.weight - complement.weight;
    if (earlier_ && lead > -kContender && trust > kLeastTrust) {
      share_with_lightest(complement);
      lead += degeneracy_.entropy(complement.error, shared_) - degeneracy_.entropy(lightest.error, shared_);
    }
    lead = trust * lead + (earlier_ ? 1 - trust : 1) * (support(complement) - support(lightest));
    margin = lead > best ? lead - best : std::min(margin, best - lead);
    if (lead > best) best = lead, winner = &complement;
  }
  float complement_weight = INFINITY;
  for (const Candidate& complement : candidates_)
    if (&complement != winner) complement_weight = std::min(complement_weight, complement.weight - winner->weight);
  const int members = votes_.size();
  return {&winner->error, margin, votes_for(*winner), members, complement_weight, trust > kLeastTrust};
}

void synthesise_among(const SplitModel& model, const std::vector<Span<int64_t>>& members,
                      ShotArray<const float> weights, int64_t shots, bool* corrections, int threads) {
  for_each_shot<MatchingSynthesis>(shots, threads, [&](MatchingSynthesis& synthesis, int64_t shot) {
    const int64_t start = shot * model.mechanisms(), end = start + model.mechanisms();
    Error member;
    for (const Span<int64_t>& ones : members) {
      member.clear();
      for (auto one = std::lower_bound(ones.begin(), ones.end(), start); one < ones.end() && *one < end; ++one)
        member.push_back(*one - start);
      if (&ones == &members.front()) synthesis.open(model, &weights(shot, 0), member, nullptr);
      synthesis.add(member, true);
    }
    std::fill(corrections + start, corrections + end, false);
    for (int32_t mechanism : *synthesis.choose().error) corrections[start + mechanism] = true;
  });
}

}  // namespace qptorch
