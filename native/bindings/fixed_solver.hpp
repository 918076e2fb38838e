// The tiers for priors that never change, with all that depends on them made once.
#pragma once

#include "search/tiers.hpp"

namespace qptorch {

constexpr size_t kEvidenceSize = sizeof(Evidence) / sizeof(float);

// Python keeps the model alive.
struct FixedSolver {
  FixedSolver(const SplitModel& its_model, const TierOptions& its_options, std::vector<float> priors)
      : model(its_model), options(its_options),
        prices(model, std::move(priors), options.matching_doubt, options.horizon) {}

  Task task() const { return {model, options, &prices}; }

  const SplitModel& model;
  const TierOptions options;
  const Prices prices;
};

}  // namespace qptorch
