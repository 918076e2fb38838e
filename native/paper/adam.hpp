// The paper's Algorithm 1 between two passes of BP: gradients and Adam's steps, for one vector of shots at a time.
// qptorch/sensors/paper/torch_kernels.py has the same with autograd.
#pragma once

#include "base/shot_array.hpp"
#include "paper/likelihood.hpp"

namespace qptorch {

// In each substep of a cycle, the density x becomes kept * x - kappa * spread * laplacian * x.
struct Dynamics {
  const SparseMatrix &laplacian, &transposed;
  const float *kept, *spread;  // for each cycle
  int cycles, substeps;
  float variance;
};

// Adam's two corrections for bias are folded in.
struct AdamStep {
  float rate, root_scale;
};

// Arrays have shots last, and `stride` of them.
struct DensityFit {
  int64_t shots, stride;
  float* log_density;  // [1 + cycles, qubits]; the first cycle is held. The noise model covers the last sites
  float* moments;      // [2, cycles, qubits]
  const float* kappa;
  float* kappa_gradient;  // at the last step
};

void take_adam_steps(const NoiseModel& model, const Dynamics& dynamics, ShotArray<const float> llrs,
                     const std::vector<AdamStep>& steps, const DensityFit& fit);

}  // namespace qptorch
