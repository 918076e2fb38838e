// Log density -> Pauli probabilities (Psi) -> mechanism priors (Phi) -> cross-entropy, in one pass.
// qptorch/circuits/model/priors.py has the same chain in plain torch.
#pragma once

#include "base/simd.hpp"
#include "base/sparse.hpp"

namespace qptorch {

constexpr float kMinPrior = 1e-20f, kMaxPrior = 1 - 1e-6f;  // as in qptorch/circuits/model/priors.py

// To LOG_DENSITY_RANGE of qptorch/sensors/paper/operands.py.
inline Floats limit_log_density(Floats log_density) { return clamp(log_density, -30, -4); }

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

// A probability and its derivative by the site's log density.
struct Channel {
  Floats value, slope;
};

// Fills in the channels of up to so many sites. Each is a long chain of steps, so they take each step together.
constexpr int kSitesTogether = 8;
void pauli_channels(const NoiseModel& model, const Floats* log_densities, int sites, Channel* channels);

// Arrays have shots last: log_density[sites, shots], priors[mechanisms, shots].
void mechanism_priors(const NoiseModel& model, const float* log_density, int64_t shots, float* priors);

// For one vector of shots: adds to each site's gradient the derivative, by its log density, of the cross-entropy of the
// priors against each mechanism's target.
void add_cross_entropy_gradient(const NoiseModel& model, const Floats* log_density, const Floats* targets,
                                Floats* gradient);

}  // namespace qptorch
