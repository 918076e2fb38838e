// The log density that BP's posteriors suggest, as qptorch/sensors/paper/pseudo_measurements.py defines it.
#pragma once

#include "base/shot_array.hpp"
#include "paper/likelihood.hpp"

namespace qptorch {

struct PseudoModel {
  const NoiseModel& noise;
  const SparseMatrix& shares;  // [channels, mechanisms]: Phi transposed, over each site's number of faults
  const float* z_table;        // [durations, table_size]: the density for evenly spaced logarithms of p_Z
  int table_size;
  float table_start, table_step, floor, ceiling;
};

// log_density and measurements are [sites, stride], with shots last.
void measure_density(const PseudoModel& model, ShotArray<const float> priors, ShotArray<const float> llrs,
                     int64_t shots, int64_t stride, const float* log_density, float* measurements);

}  // namespace qptorch
