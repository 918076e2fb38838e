// Belief propagation, one shot to a vector lane.
#pragma once

#include "base/memory.hpp"
#include "base/shot_array.hpp"
#include "base/workers.hpp"
#include "model/graph.hpp"

namespace qptorch {

// Which error probability, over the iterations, is reported for a variable as a log-likelihood ratio.
enum class Summary { kLast, kMean, kHighest };

struct BpOptions {
  int iterations;
  bool layered;         // each check sees the updates of the checks before it; otherwise flooding
  float min_sum_scale;  // zero selects sum-product
  Summary summary;
};

struct BpBatch {
  int64_t shots;
  ShotArray<const bool> syndromes;
  ShotArray<const float> priors;
  ShotArray<float> llrs;
  ShotArray<bool> decisions;
  bool* converged;
};

void propagate_beliefs(const Graph& graph, const BpOptions& options, const BpBatch& batch, int threads);

}  // namespace qptorch
