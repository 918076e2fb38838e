// Where little of a long run is ambiguous, matching's answer stands outside some time slices. Each slice is then a
// shot of a smaller model, whose syndrome is that of the answer's part inside. So any solution can replace that part.
#pragma once

#include <functional>
#include <map>

#include "model/region.hpp"
#include "search/shots.hpp"

namespace qptorch {

using RowRange = std::pair<int, int>;  // half open

// With more than so many, a run is seldom cut into slices; with zero, never.
int most_ambiguous_cells(const SplitModel& model);

// The rows of the ambiguous cells and of those near them, in rising order and apart from one another.
// Empty if BP on the whole run is likely to cost less.
std::vector<RowRange> slices_around(const SplitModel& model, IndexSet ambiguous_cells);

// Gathers the slices that have the same model, so that they share it and BP's vectors. Those are the slices over the
// same rows, and those that lie whole periods apart, in one shot or in several. A shot's slices share no mechanism,
// and are decided in an order that its own rows fix, so other shots do not change its answer or its evidence.
class TimeSliceQueue {
 public:
  using Solve = std::function<void(const SplitModel&, const Shots&)>;

  void add(const SplitModel& model, int64_t shot, const Error& error, const std::vector<RowRange>& slices);

  // Answers all that were added. Outside its slices, no more is known of a shot's gap than `settled_gap`.
  // With `priors_repeat`, all shots have the same priors, and those have the model's period.
  void decide(const SplitModel& model, const Shots& shots, bool priors_repeat, float settled_gap, const Solve& solve);

 private:
  struct Entry {
    int64_t shot;
    Error error;                // matching's answer
    IndexSet changes = {};      // its parts inside the slices that are decided, and what replaces them
    bool has_evidence = false;  // from a slice; the least sure one's is kept
  };
  struct Use {
    int32_t entry;
    int32_t shift;  // what to add to a mechanism of the shared slice, to get the entry's own
  };

  void index_mechanisms(const std::vector<int32_t>& mechanisms);
  void decide_together(const Region& slice, const Shots& shots, bool priors_repeat, Span<Use> uses, const Solve& solve);

  std::vector<Entry> entries_;
  std::map<RowRange, std::vector<Use>> uses_;  // by the earliest slice with that model
  RegionFinder finder_;
  int first_mechanism_ = 0;        // of the slice at hand
  std::vector<int32_t> local_of_;  // from that mechanism to the slice's last: each one's place in the slice, or -1
};

}  // namespace qptorch
