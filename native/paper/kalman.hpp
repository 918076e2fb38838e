// One cycle of the paper's Algorithm 2. qptorch/sensors/paper/torch_kernels.py has the same with dense products.
#pragma once

#include "base/sparse.hpp"

namespace qptorch {

struct FilterModel {
  const SparseMatrix& transition;
  const bool* is_measured;  // for each qubit
  float process_variance, measurement_variance;
};

// The first three arrays are [qubits, stride], with shots last.
struct FilterBatch {
  int64_t shots, stride;
  const float *before, *measurements;
  float* after;
  float* covariances;  // [shots, qubits, qubits]
};

// Unless it `advances` them, the covariances are this cycle's already.
void filter_cycle(const FilterModel& model, const FilterBatch& batch, bool advances);

}  // namespace qptorch
