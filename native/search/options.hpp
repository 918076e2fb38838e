// The settings of the tiers, named as in qptorch/solvers/kernels/interface.py.
#pragma once

#include "search/ensemble.hpp"

namespace qptorch {

struct TierOptions {
  float matching_threshold;  // a narrower gap on the priors sends the shot on to BP
  int iterations;            // of BP
  float osd_llr_limit;       // OSD always considers columns with an LLR below this
  float bp_threshold;        // after BP, a complementary gap below this starts a search
  float disagreement_limit;  // and so does, on a hypergraph, an answer with more disagreement than this
  float horizon;             // gaps are measured up to this, if that is more than the thresholds
  EnsembleOptions ensemble;
  bool by_weight = false;  // every shot goes to BP, and then to the search of min_weight.hpp
};

}  // namespace qptorch
