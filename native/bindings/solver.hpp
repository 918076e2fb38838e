// The tiers, compiled for one model and, if the shots share them, for their priors.
#pragma once

#include "search/tiers.hpp"

namespace qptorch {

constexpr size_t kEvidenceSize = sizeof(Evidence) / sizeof(float);

// Python keeps the model alive.
struct Solver {
  Task task() const { return {model, options, shared_weights ? &*shared_weights : nullptr}; }

  const SplitModel& model;
  const TierOptions options;
  std::optional<SharedWeights> shared_weights;
};

}  // namespace qptorch
