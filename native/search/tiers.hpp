// What the host does after the first tier's BP. Every array has a contiguous row for each shot.
#pragma once

#include "search/trials.hpp"

namespace qptorch {

struct FirstTierOptions {
  float reach;    // columns with a ratio below this are always candidates
  float doubt;    // a rival that costs less than this puts its checks in dispute
  int committed;  // in a window, only rivals that hold a mechanism below this one matter
};

struct FirstTierBatch {
  int64_t shots;
  const bool* syndromes;
  const float *ratios, *costs;
  bool* chosen;     // [shots, columns]
  bool* disputed;   // [shots, checks]; only ever set
  float* gaps;      // to the nearest other answer
  bool* converged;  // BP's own decisions were the answer
  bool* solved;     // some error gives the syndrome, in every sector
};

void solve_sector(const SplitModel& model, int side, const FirstTierOptions& options, const FirstTierBatch& batch,
                  int threads);

struct SearchBatch {
  int64_t shots;
  const bool* chosen[2];
  const float* priors;
  int64_t prior_stride;  // zero shares one row
  const bool* disputed;
  bool* corrections;  // [shots, mechanisms]
  float* margins;     // infinite where nothing was in dispute
};

// Turns columns into mechanisms, and searches each disputed region.
void search_disputes(const SplitModel& model, const SearchOptions& options, const SearchBatch& batch, int threads);

}  // namespace qptorch
