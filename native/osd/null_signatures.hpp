// Which syndromes some error gives.
#pragma once

#include "model/sectors.hpp"

namespace qptorch {

// Fills each sector's `null_signatures`, which `SplitModel::read_syndrome` reads.
void find_null_signatures(SplitModel& model);

}  // namespace qptorch
