// The adaptive sensor's fit, fused, one shot to a vector lane. qptorch/sensors/adaptive/site_model.py and network.py
// are the same in torch, and say what each step means.
#pragma once

#include "sensor/perceptron.hpp"
#include "sensor/sites.hpp"

namespace qptorch {

struct Rounds {
  int first, last;
};

// The first round's forward filters go on from `values`, and leave there what they hold after so many blocks.
struct Carry {
  float* values = nullptr;  // [qubits, carried, shots]
  int blocks = 0;
};

// Refits rates[sites, shots], which are zero before round 0.
void fit_rates(const SiteModel& model, const std::vector<Layer>& network, Rounds rounds, Seen seen, int64_t shots,
               float* rates, Carry carry = {});

}  // namespace qptorch
