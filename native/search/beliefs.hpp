// BP's results for one shot, by sector and column.
#pragma once

#include "model/sectors.hpp"

namespace qptorch {

struct Beliefs {
  // Those of a later shot, where each has a row of its own.
  Beliefs row(const SplitModel& model, int64_t index) const {
    Beliefs later{};
    for (int side = 0; side < model.sides(); ++side) {
      const int64_t offset = index * model.sectors[side].graph.variables;
      later.llrs[side] = llrs[side] + offset, later.weights[side] = weights[side] + offset;
    }
    return later;
  }

  const float *llrs[2], *weights[2];  // the first order the columns for OSD, and the second are minimised
};

}  // namespace qptorch
