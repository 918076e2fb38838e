// What is found once for a whole model.
#pragma once

#include "model/sectors.hpp"

namespace qptorch {

// Fills its null signatures and its distance, and each sector's light logical errors and cells.
void prepare(SplitModel& model);

}  // namespace qptorch
