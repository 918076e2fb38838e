#include "search/branch_and_bound.hpp"

namespace qptorch {
namespace {

constexpr int kBranches = 1'000'000;  // about 20 ms
constexpr float kRounding = 1e-5f;

}  // namespace

bool BranchAndBound::improve(const SplitModel& model, const std::vector<float>& weights, Error& error) {
  weights_ = weights.data(), best_ = &error, best_weight_ = 0, budget_ = kBranches;
  flips_.assign(model.mechanisms(), 0);
  barred_at_.assign(model.mechanisms(), 0);
  for (int row = 0; row < model.checks; ++row) mechanisms_of_[row].clear(), least_shares_[row] = INFINITY;
  for (int mechanism = 0; mechanism < model.mechanisms(); ++mechanism) {
    model.for_rows(mechanism, [&](int row) { flips_[mechanism] |= uint64_t{1} << row; });
    model.for_rows(mechanism, [&](int row) {
      mechanisms_of_[row].push_back(mechanism);
      least_shares_[row] = std::min(least_shares_[row], weights[mechanism] / __builtin_popcountll(flips_[mechanism]));
    });
  }
  for (int row = 0; row < model.checks; ++row)
    std::stable_sort(mechanisms_of_[row].begin(), mechanisms_of_[row].end(),
                     [&](int a, int b) { return weights[a] < weights[b]; });
  uint64_t syndrome = 0;
  for (int32_t mechanism : error) syndrome ^= flips_[mechanism], best_weight_ += weights[mechanism];
  branch(syndrome, 0);
  std::sort(error.begin(), error.end());
  return budget_ > 0;
}

// Some mechanism of each fired check must be present. Branching on the first such one reaches each error once.
void BranchAndBound::branch(uint64_t syndrome, float weight) {
  float bound = weight;
  int narrowest = -1;
  for (uint64_t left = syndrome; left; left &= left - 1) {
    const int row = __builtin_ctzll(left);
    bound += least_shares_[row];
    if (narrowest < 0 || mechanisms_of_[row].size() < mechanisms_of_[narrowest].size()) narrowest = row;
  }
  if (bound >= best_weight_ - kRounding || --budget_ <= 0) return;
  if (!syndrome) {
    *best_ = taken_, best_weight_ = weight;
    return;
  }
  const int depth = taken_.size() + 1;
  for (int32_t mechanism : mechanisms_of_[narrowest]) {
    if (barred_at_[mechanism]) continue;
    barred_at_[mechanism] = depth;
    taken_.push_back(mechanism);
    branch(syndrome ^ flips_[mechanism], weight + weights_[mechanism]);
    taken_.pop_back();
  }
  for (int32_t mechanism : mechanisms_of_[narrowest])
    if (barred_at_[mechanism] == depth) barred_at_[mechanism] = 0;
}

}  // namespace qptorch
