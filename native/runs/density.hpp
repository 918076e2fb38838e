// Quasiparticles in each cell of the chip, over time. `evolve` in qptorch/physics/chip.py has the same steps in NumPy.
#pragma once

#include <algorithm>
#include <cstdint>
#include <vector>

namespace qptorch {

// values[times, cells] holds what each substep injects, and becomes the density. A substep decays as x / (a + b x).
inline void evolve_density(double* values, int64_t times, int64_t cells, int substeps, double a, double b) {
  std::vector<double> density(cells);
  for (double* row = values; row < values + times * cells; row += cells) {
    const std::vector<double> injected(row, row + cells);
    std::copy(density.begin(), density.end(), row);
    for (int step = 0; step < substeps; ++step) {
      for (int64_t cell = 0; cell < cells; ++cell) {
        const double raised = density[cell] + injected[cell];
        density[cell] = raised / (a + b * raised);
      }
    }
  }
}

}  // namespace qptorch
