// What elimination finds once for a whole model.
#pragma once

#include "model/sectors.hpp"

namespace qptorch {

// Fills each sector's `null_signatures` and `light_logicals`.
void prepare(SplitModel& model);

}  // namespace qptorch
