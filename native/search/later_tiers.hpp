// What the host does after BP: it solves the observables' sectors on BP's costs, and searches wherever it is in doubt.
#pragma once

#include "search/shots.hpp"
#include "search/trials.hpp"

namespace qptorch {

struct TierOptions {
  float reach;    // OSD always considers columns with a ratio below this
  float doubt;    // a rival that costs less than this starts a search
  float unrest;   // and so does, off a graph, an answer with more unrest than this
  float horizon;  // gaps are measured up to this, if that is more than the doubt
  SearchOptions search;
};

// BP's results for some of a batch's shots.
struct Beliefs {
  int64_t count;
  const int64_t* shots;
  const float *ratios[2], *costs[2];  // [count, columns]
};

// `opinions` has an entry for every shot of the batch.
void decide_shots(const SplitModel& model, const TierOptions& options, const Shots& shots, const Beliefs& beliefs,
                  const Opinion* opinions, int threads);

}  // namespace qptorch
