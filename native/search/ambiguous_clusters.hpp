// The ambiguous clusters of one shot: other corrections, the checks on which they differ, and the search there.
#pragma once

#include "model/region.hpp"
#include "search/shots.hpp"
#include "search/ensemble.hpp"

namespace qptorch {

// Every proposed cluster has no syndrome, and each region's answer fires what the part that it replaces did. So the
// error keeps its syndrome. All proposals of a shot must be made against the error that `resolve` then gets.
class AmbiguousClusters {
 public:
  void open(const SplitModel& model, const Shots& shots, int64_t shot);
  bool is_empty() const { return rows_.empty(); }

  void add_columns(int side, const IndexSet& columns);

  // `other` becomes a candidate wherever a search runs. Its changes of class that add less than `max_change` start one.
  void propose(const Error& ours, const Error& other, float max_change, bool is_matchings);

  // Whether `other` is in another class, and has fewer than half the faults of the logical error between the two.
  bool is_correctable(const Error& ours, const Error& other);

  // The least that a change of class adds to the weight of ours, of those by which it differs from the other.
  float complement_weight(const Error& ours, const Error& other);

  // Searches each region, and puts the results into the error and the evidence.
  // BP's gap counts up to `bp_threshold`, as far as it is always measured.
  void resolve(const EnsembleOptions& options, float bp_threshold, Error& error);

 private:
  bool allow_for_excess(float expected_faults);
  EnsembleResult search(const Region& region, const EnsembleOptions& options, float bp_threshold, Error& error);

  const SplitModel* model_ = nullptr;
  const Shots* shots_ = nullptr;
  int64_t shot_ = 0;
  std::vector<int32_t> rows_;                  // where searches start; with repeats until `resolve`
  std::vector<std::vector<Error>> proposals_;  // for each other answer, the clusters in which it differs
  int matchings_ = -1;                         // which of those is the answer of matching on the priors

  Difference difference_;
  RegionFinder finder_;
  Ensemble ensemble_;
  std::vector<int32_t> local_of_;     // each mechanism's place in the region at hand, or -1
  std::vector<float> probabilities_;  // of the region's mechanisms
  std::vector<Error> candidates_;     // in the region's numbering; the first is the error's own part
};

}  // namespace qptorch
