// The lightest error of a small model, by branch and bound.
#pragma once

#include "model/lift.hpp"

namespace qptorch {

// `best_` always has the syndrome of the given error and is never heavier, so the search may stop at any branch.
// The bound is sound, as each fired check takes at least its least share of some mechanism's weight.
class BranchAndBound {
 public:
  // A syndrome must fit in a word. With more mechanisms than this, the search seldom ends within its budget.
  static bool fits(const SplitModel& model) { return model.checks <= 64 && model.mechanisms() <= 128; }

  // Replaces the error with a lighter one of the same syndrome. True if none is lighter still. No weight is negative.
  bool improve(const SplitModel& model, const std::vector<float>& weights, Error& error);

 private:
  void branch(uint64_t syndrome, float weight);

  const float* weights_ = nullptr;
  std::vector<uint64_t> flips_;             // for each mechanism, a bit for each of its checks
  std::vector<int32_t> mechanisms_of_[64];  // lightest first
  float least_shares_[64];                  // of a mechanism's weight, for each check that it flips
  std::vector<int32_t> barred_at_;          // the depth at which a mechanism was taken or passed over; zero if free
  Error taken_, *best_ = nullptr;
  float best_weight_ = 0;
  int budget_ = 0;  // branches left
};

}  // namespace qptorch
