// Ordered-statistics decoding.
#pragma once

#include "model/graph.hpp"

namespace qptorch {

enum class OsdMethod {
  kZero,              // solve on the likeliest independent columns
  kExhaustive,        // also try every subset of the first `order` other columns
  kCombinationSweep,  // also try every other column alone, and pairs among the first `order`
  kGreedy,            // stop eliminating early, then keep every flip that lowers the weight
};

struct OsdOptions {
  OsdMethod method;
  int order;
  float llr_limit;  // greedy only: columns with an LLR below this are always candidates
};

// Rows are contiguous, one for each shot.
struct OsdBatch {
  int64_t shots;
  const bool* syndromes;
  const float* llrs;     // order the columns
  const float* weights;  // rank the candidates
  int64_t weight_stride;
  bool* corrections;
  bool* solved;  // false where no error gives the syndrome
};

void ordered_statistics(const Graph& graph, const OsdOptions& options, const OsdBatch& batch, int threads);

}  // namespace qptorch
