// The cheapest error of a small model, by branch and bound.
#pragma once

#include "model/lift.hpp"

namespace qptorch {

class CheapestError {
 public:
  // A syndrome must fit in a word. With more mechanisms than this, the search seldom ends within its budget.
  static bool fits(const SplitModel& model) { return model.checks <= 64 && model.mechanisms() <= 128; }

  // Replaces the error with a cheaper one of the same syndrome. True if none is cheaper still. No cost is negative.
  bool improve(const SplitModel& model, const std::vector<float>& costs, Error& error);

 private:
  void branch(uint64_t syndrome, float cost);

  const float* costs_ = nullptr;
  std::vector<uint64_t> flips_;
  std::vector<int32_t> mechanisms_of_[64];  // cheapest first
  float least_shares_[64];                  // of a mechanism's cost, for each check that it flips
  std::vector<int32_t> barred_at_;          // the depth at which a mechanism was taken or passed over; zero if free
  Error taken_, *best_ = nullptr;
  float best_cost_ = 0;
  int budget_ = 0;
};

}  // namespace qptorch
