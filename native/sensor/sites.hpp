// A span of cycles as the adaptive sensor sees it. qptorch/sensors/site_model.py builds it.
#pragma once

#include "base/sparse.hpp"
#include "model/sectors.hpp"

namespace qptorch {

// Sites run over [qubits, blocks, kinds]. A place is a qubit in a block.
struct SiteModel {
  SiteModel(SplitModel sectors, SparseMatrix reach, SparseMatrix pools, std::vector<float> background,
            std::vector<float> context, std::vector<float> settled, std::vector<float> memories, int iterations);

  int filters() const { return 2 * static_cast<int>(memories.size()); }  // each memory runs forwards and backwards
  int carried() const { return filters() / 2 * widths * kinds; }  // what the forward ones hold for a qubit
  int features() const { return kinds * (widths * (2 + filters()) + 1) + contexts; }

  SplitModel sectors;
  SparseMatrix reach;             // [columns, sites]
  SparseMatrix pools;             // [widths x qubits, qubits]
  std::vector<float> background;  // [columns]
  std::vector<float> context;     // [places, contexts]
  std::vector<float> settled;     // [places]: one whose rates sum to less is not fitted again
  std::vector<float> memories;
  int iterations, qubits, blocks, kinds, widths, contexts;
};

}  // namespace qptorch
