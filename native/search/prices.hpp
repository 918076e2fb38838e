// What matching needs of the priors: each column's cost, for one shot or shared by many.
#pragma once

#include <memory>

#include "base/memory.hpp"
#include "base/shot_array.hpp"
#include "matching/distance_table.hpp"
#include "matching/graph_decoder.hpp"

namespace qptorch {

// The cost of each column's being odd, for a vector of shots at a time.
class ColumnCosts {
 public:
  void compute(const SplitModel& model, ShotArray<const float> priors, const Lanes& lanes, int sides);
  const float* of(int side, int lane) const { return costs_[side].data() + size_t{1} * lane * columns_[side]; }

 private:
  HugeVector<Floats> chances_[2];
  std::vector<float> costs_[2];
  int columns_[2] = {};
};

// The weights and surveys of priors that shots share.
struct Prices {
  Prices(const SplitModel& model, std::vector<float> shared_priors, float near_limit, float far_limit);

  std::vector<float> priors;
  bool priors_repeat = false;  // with the model's period
  float doubt, horizon;
  std::vector<float> costs[2];
  Weights weights[2];
  Survey near[2], far[2];  // up to the doubt, and to the horizon
  std::optional<DistanceTable> table;
};

}  // namespace qptorch
