// From the chosen columns of each sector to mechanisms.
#pragma once

#include <algorithm>
#include <cmath>
#include <utility>

#include "base/simd.hpp"
#include "model/index_set.hpp"
#include "model/sectors.hpp"

namespace qptorch {

using Error = std::vector<int32_t>;  // mechanisms, in rising order

constexpr float kLeastProbability = 1e-30f;  // stands for zero, and keeps every weight finite

inline float weight_of(float probability) {
  probability = std::clamp(probability, kLeastProbability, 0.5f);
  return std::log((1 - probability) / probability);
}

inline Floats weight_of(Floats probability) {
  probability = clamp(probability, kLeastProbability, 0.5f);
  return max(log((1.0f - probability) / probability), Floats{});
}

inline void weigh_all(const std::vector<float>& probabilities, std::vector<float>& weights) {
  const int size = probabilities.size();
  weights.resize(size);
  for (int first = 0; first < size; first += kLanes) {
    const int count = std::min(kLanes, size - first);
    store(&weights[first], weight_of(load(&probabilities[first], count)), count);
  }
}

// A column is its likeliest pure mechanism, unless one mechanism explains it and a column of the other sector
// with less weight. Such pairs are taken greedily.
class Lifter {
 public:
  IndexSet chosen[2];

  void choose_columns_of(const SplitModel& model, const Error& error, int side) {
    chosen[side].clear();
    for (int32_t mechanism : error)
      if (const int column = model.columns_of[mechanism][side]; column >= 0) chosen[side].push_back(column);
    cancel_pairs(chosen[side]);
  }

  // weight(mechanism) is its log-likelihood ratio.
  template <class Weight>
  void lift(const SplitModel& model, Weight weight, Error& error) {
    const auto likeliest = [&](int side, int column) {
      const IndexSpan pure = model.sectors[side].pure[column];
      return *std::min_element(pure.begin(), pure.end(), [&](int a, int b) { return weight(a) < weight(b); });
    };
    for (int side = 0; side < model.sides(); ++side) {
      open_[side].resize(std::max<size_t>(open_[side].size(), model.sectors[side].graph.variables));
      for (int32_t column : chosen[side]) open_[side][column] = true;
    }
    offers_.clear();
    for (int32_t column : chosen[0]) {
      for (int32_t pair : model.sectors[0].pairs[column]) {
        const int mechanism = model.paired[pair], other = model.columns_of[mechanism][1];
        if (!open_[1][other]) continue;
        const float change = weight(mechanism) - weight(likeliest(0, column)) - weight(likeliest(1, other));
        if (change < 0) offers_.emplace_back(change, mechanism);
      }
    }
    std::sort(offers_.begin(), offers_.end());
    error.clear();
    for (const auto& [change, mechanism] : offers_) {
      const auto [first, second] = model.columns_of[mechanism];
      if (!open_[0][first] || !open_[1][second]) continue;
      open_[0][first] = open_[1][second] = false;
      error.push_back(mechanism);
    }
    for (int side = 0; side < model.sides(); ++side)
      for (int32_t column : chosen[side])
        if (std::exchange(open_[side][column], false)) error.push_back(likeliest(side, column));
    std::sort(error.begin(), error.end());
  }

 private:
  std::vector<uint8_t> open_[2];
  std::vector<std::pair<float, int32_t>> offers_;
};

}  // namespace qptorch
