// The adaptive sensor's fit, fused, one shot to a vector lane. qptorch/sensors/site_model.py and network.py are the
// same in torch, and say what each step means.
#pragma once

#include "base/sparse.hpp"
#include "bp/sector_bp.hpp"

namespace qptorch {

// Sites run over [qubits, blocks, kinds].
struct SiteModel {
  SiteModel(SplitModel sectors, SparseMatrix reach, SparseMatrix pools, std::vector<float> background,
            std::vector<float> context, std::vector<float> settled, std::vector<float> memories, int iterations);

  int features() const;

  SplitModel sectors;
  SparseMatrix reach;              // [columns, sites]
  SparseMatrix pools;              // [widths x qubits, qubits]
  std::vector<float> background;  // [columns]
  std::vector<float> context;     // [qubits, blocks, contexts]
  std::vector<float> settled;     // [qubits, blocks]: a site whose rates sum to less is not fitted again
  std::vector<float> memories;
  int iterations, qubits, blocks, kinds, widths, contexts;
};

struct Layer {
  const float* weights;  // [rounds, inputs + 1, outputs], with the bias last
  int inputs, outputs;
};

struct Rounds {
  int first, last;
};

// Refits rates[sites, shots], which are zero before round 0, to detections[shots, checks].
void fit_rates(const SiteModel& model, const std::vector<Layer>& network, Rounds rounds, const bool* detections,
               int64_t shots, float* rates);

}  // namespace qptorch
