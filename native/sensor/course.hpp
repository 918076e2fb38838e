// The posterior over a burst's courses in time, by the forward-backward algorithm, one shot to a vector lane.
#pragma once

#include <array>

#include "base/simd.hpp"
#include "sensor/burst_model.hpp"

namespace qptorch {

using ByFade = std::array<Floats, kFades>;

class CoursePosterior {
 public:
  // From each block's log-likelihood at each fade, over being off, to its probability of being there.
  // Returns the evidence.
  Floats infer(const Courses& courses, const std::vector<ByFade>& gains, std::vector<ByFade>& probabilities);

 private:
  std::vector<Floats> likelihoods_, filtered_;  // [blocks, states]
  std::vector<Floats> message_, next_message_;
};

}  // namespace qptorch
