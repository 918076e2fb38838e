// The posterior over a burst's footprints and heights, one shot to a vector lane.
#pragma once

#include <array>

#include "base/simd.hpp"
#include "sensor/burst_model.hpp"

namespace qptorch {

using ByLevel = std::array<Floats, kLevels>;

class FootprintPosterior {
 public:
  // From each qubit's log-likelihood at each level, over being off, to its probability of being there.
  // Returns the evidence.
  Floats infer(const Footprints& footprints, const std::vector<ByLevel>& gains, std::vector<ByLevel>& probabilities);

 private:
  // Likelihoods, all over the qubit's largest.
  struct Qubit {
    ByLevel at_level, inside, among_scattered;
    Floats outside;
  };

  Floats read(const std::vector<ByLevel>& gains);
  void score_centre(int centre);
  Floats weigh_centre(int centre, Floats best);

  const Footprints* footprints_ = nullptr;
  std::vector<Qubit> qubits_;
  std::vector<ByLevel> inside_gains_, inside_weights_;  // [qubits]
  std::vector<ByLevel> rings_, profiles_;               // of one centre
  std::vector<Floats> best_of_centre_;
  ByLevel scattered_;
};

}  // namespace qptorch
