// What matching needs of the priors: each column's weight, for one shot or shared by many.
#pragma once

#include <memory>

#include "base/memory.hpp"
#include "base/shot_array.hpp"
#include "matching/distance_table.hpp"
#include "matching/graph_decoder.hpp"

namespace qptorch {

// The weight of each column's being odd, for a vector of shots at a time.
class ColumnWeights {
 public:
  void compute(const SplitModel& model, ShotArray<const float> priors, const Lanes& lanes, int sides);
  const float* of(int side, int lane) const { return weights_[side].data() + size_t{1} * lane * columns_[side]; }

 private:
  HugeVector<Floats> probabilities_[2];
  std::vector<float> weights_[2];  // [lanes, columns]
  int columns_[2] = {};
};

// The weights and surveys of priors that shots share. It never changes, so threads share it too.
// All but the priors and the limits are empty unless the model starts with matching.
struct SharedWeights {
  SharedWeights(const SplitModel& model, std::vector<float> shared_priors, float near_limit, float far_limit);

  std::vector<float> priors;
  bool priors_repeat = false;  // with the model's period, so that its time slices share their weights too
  float threshold, horizon;    // must be those of the options that it is used with
  std::vector<float> weights[2];
  EdgeWeights edge_weights[2];
  Survey near[2], far[2];  // up to the gap threshold, and to the horizon
  std::optional<DistanceTable> table;
};

}  // namespace qptorch
