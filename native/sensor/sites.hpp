// A span of cycles as the adaptive sensor sees it. qptorch/sensors/adaptive/site_model.py builds it.
#pragma once

#include "base/memory.hpp"
#include "base/simd.hpp"
#include "base/sparse.hpp"
#include "model/sectors.hpp"

namespace qptorch {

// Sites run over [qubits, blocks, kinds]. A place is a qubit in a block.
// A column's exposure is -log(1 - 2p), where p is its probability. The exposures of independent causes add.
struct SiteModel {
  SiteModel(SplitModel sectors, SparseMatrix sensitivity, SparseMatrix pools, std::vector<float> background,
            std::vector<float> context, std::vector<float> settled, std::vector<float> memories, int iterations);

  int filters() const { return 2 * static_cast<int>(memories.size()); }  // each memory runs forwards and backwards
  int carried() const { return filters() / 2 * widths * kinds; }         // what the forward ones hold for a qubit
  int features() const { return kinds * (widths * (2 + filters()) + 1) + contexts; }

  SplitModel sectors;
  SparseMatrix sensitivity;       // [columns, sites]: the exposure that a unit of rate adds
  SparseMatrix pools;             // [widths x qubits, qubits]
  std::vector<float> background;  // [columns]: exposures
  std::vector<float> context;     // [places, contexts]
  std::vector<float> settled;     // [places]: one whose rates sum to less is not fitted again
  std::vector<float> memories;
  int iterations, qubits, blocks, kinds, widths, contexts;
};

// What a fit has to go by.
struct Seen {
  // For a vector of shots from `first` on: writes each column's background, and returns which lanes each check fired
  // in.
  std::vector<LaneBits> take(const SiteModel& model, int64_t shots, int64_t first, HugeVector<Floats>& exposures) const;

  const bool* detections;             // [shots, checks]
  const float* background = nullptr;  // [columns, shots]: exposures in place of the model's
};

}  // namespace qptorch
