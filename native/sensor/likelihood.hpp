// Log density -> Pauli probabilities (Psi) -> mechanism priors (Phi) -> cross-entropy, in one pass.
// qptorch/circuits/model/priors.py has the same chain in plain torch.
#pragma once

#include "base/sparse.hpp"

namespace qptorch {

struct NoiseModel {
  // Phi's column for a site is 2 * (site * durations + duration) for X or Y, and the next one for Z.
  NoiseModel(SparseMatrix phi, std::vector<float> background, std::vector<float> durations_us,
             float baseline_rate, float relaxation_slope, float dephasing_slope);

  SparseMatrix phi;
  std::vector<float> background, durations_us;
  float baseline_rate, relaxation_slope, dephasing_slope;  // per microsecond
  int channels_per_site, sites;
  int live_sites = 1;                        // no mechanism looks further back than this from the newest site
  std::vector<int32_t> sites_needed;         // by each mechanism and those before it
  std::vector<int32_t> site_of, ring_place;  // for each entry of Phi
};

// Arrays have shots last: log_density[sites, shots], priors[mechanisms, shots].
void mechanism_priors(const NoiseModel& model, const float* log_density, int64_t shots, float* priors);

// losses[shots], unless null, is the cross-entropy of the priors against targets[mechanisms, shots];
// gradient[sites, shots] is its derivative by the log density.
void cross_entropy(const NoiseModel& model, const float* log_density, const float* targets, int64_t shots,
                   float* losses, float* gradient);

}  // namespace qptorch
