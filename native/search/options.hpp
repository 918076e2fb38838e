// The settings of the tiers, in the order of qptorch/solvers/kernels/interface.py.
#pragma once

#include "search/trials.hpp"

namespace qptorch {

struct TierOptions {
  float matching_doubt;  // a narrower gap on the priors sends the shot on to BP
  int iterations;        // of BP
  float reach;           // OSD always considers columns with a ratio below this
  float doubt;           // after BP, a rival that costs less than this starts a search
  float unrest;          // and so does, off a graph, an answer with more unrest than this
  float horizon;         // gaps are measured up to this, if that is more than the doubt
  SearchOptions search;
};

}  // namespace qptorch
