// The first tier, where the observables' sectors are graphs: matching on the priors settles a shot whose gap is wide.
#pragma once

#include <memory>
#include <mutex>

#include "matching/graph_decoder.hpp"
#include "search/shots.hpp"

namespace qptorch {

struct MatchingOptions {
  float doubt;    // a narrower gap sends the shot on
  float horizon;  // a settled shot's gap is measured up to this, if that is more
};

// The weights and surveys of the priors that all shots of the last batch shared.
class PriceList {
 public:
  struct Prices {
    std::vector<float> priors;
    MatchingOptions options;
    std::vector<float> costs[2];
    Weights weights[2];
    Survey near[2], far[2];  // up to the doubt, and to the horizon
  };

  std::shared_ptr<const Prices> of(const SplitModel& model, const MatchingOptions& options, const Shots& shots);

 private:
  std::mutex mutex_;
  std::shared_ptr<const Prices> last_;
};

// Answers the shots that it settles. Each of the others gets an opinion that is not empty.
void match_shots(const SplitModel& model, const MatchingOptions& options, const Shots& shots, PriceList& prices,
                 Opinion* opinions, int threads);

}  // namespace qptorch
