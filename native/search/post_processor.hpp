// After BP, the host solves the observables' sectors on BP's weights, and searches wherever it is ambiguous.
#pragma once

#include "search/branch_and_bound.hpp"
#include "search/ambiguous_clusters.hpp"
#include "search/min_weight.hpp"
#include "search/shortcut.hpp"
#include "search/disagreement.hpp"

namespace qptorch {

// Nothing carries over from one shot to the next. From the first lift on, `error_` has the shot's syndrome, and each
// later step swaps it only for another error that does.
class PostProcessor {
 public:
  // Answers the first pass's shot. Without a matching tier, `first_pass` holds no answers.
  void decide(const SplitModel& model, const TierOptions& options, const Shots& shots, const FirstPass& first_pass,
              const Beliefs& beliefs);

 private:
  void solve(int side);
  bool restore_capped_weights(int side);
  void find_complements(int side);
  void compare_with_bp(int side);
  bool agrees_with(const FirstPass& first_pass) const;
  bool find_minimum_weight();
  void resolve_ambiguity(const FirstPass& first_pass, bool is_matchings);
  void search();
  void take_shortcuts();
  void weigh_parallel_edges(int side);
  const Error& lifted(const FirstPass::Answer& answer);

  const SplitModel* model_ = nullptr;
  const TierOptions* options_ = nullptr;
  const Shots* shots_ = nullptr;
  Beliefs beliefs_{};
  int64_t shot_ = 0;
  Evidence* evidence_ = nullptr;

  SectorDecoder decoder_;
  Lifter lifter_;
  DisagreementFinder disagreements_;
  AmbiguousClusters ambiguous_;
  BranchAndBound branch_and_bound_;
  ShortcutFinder shortcuts_;
  MinWeightSearch min_weight_;
  IndexSet fired_[2];
  IndexSet departures_;  // the columns on which the answer and BP's decisions differ
  std::vector<IndexSet> changes_;
  std::vector<FirstPass::Answer> complements_;  // those within the gap threshold, on BP's weights
  std::vector<Error> favourites_;               // what matching on the priors chose, or nearly did
  std::vector<Error> met_;                      // every other error that the shot's answer was compared with
  Error error_, other_;
  std::vector<float> weights_;
  std::vector<float> restored_llrs_[2], restored_weights_[2];  // BP's, with what its bound took off
};

}  // namespace qptorch
