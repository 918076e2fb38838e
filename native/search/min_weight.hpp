// The lightest correction and its lightest complement, with no regard to degeneracy. Their difference in weight is a
// score whose gradient by the weights is known exactly, so a network can be trained through it.
#pragma once

#include "search/beliefs.hpp"
#include "search/options.hpp"
#include "search/shots.hpp"

namespace qptorch {

// Exact if the model is one graph. Nothing carries over from one shot to the next.
class MinWeightSearch {
 public:
  void decide(const SplitModel& model, const TierOptions& options, const Shots& shots, int64_t shot,
              const Beliefs& beliefs);

 private:
  void collect_candidates(const SplitModel& model, const TierOptions& options, const Beliefs& beliefs);

  SectorDecoder decoders_[2];
  Lifter lifter_;
  Ensemble ensemble_;
  IndexSet fired_[2];
  std::vector<IndexSet> changes_;
  std::vector<float> probabilities_, weights_;
  std::vector<Error> candidates_;  // the answer on BP's weights, and then its complements
};

}  // namespace qptorch
