// The middle of a long run repeats itself, so parts of it that lie whole periods apart can share one model.
#pragma once

#include <optional>

namespace qptorch {

struct SplitModel;

// For each m from `first_mechanism` up to `last_mechanism`, mechanism m + `mechanisms` is m moved on by `rows` rows.
// It flips the same observables, and a window commits both or neither.
struct Period {
  int rows, mechanisms;
  int first_mechanism, last_mechanism;
  int first_row, last_row;  // no other mechanism touches a row from the first up to the last
};

// The shortest period that holds over half of the mechanisms or more. The model must have cells.
std::optional<Period> find_period(const SplitModel& model);

}  // namespace qptorch
