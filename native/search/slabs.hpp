// Where little of a long run is in doubt, matching's answer stands outside some slabs of cells. Each slab is then a
// shot of a smaller model, whose syndrome is that of the answer's part inside. So any solution can replace that part.
#pragma once

#include <functional>
#include <map>

#include "model/region.hpp"
#include "search/shots.hpp"

namespace qptorch {

using RowRange = std::pair<int, int>;  // half open

// With more than so many, a run is seldom cut into slabs; with zero, never.
int most_cells_in_doubt(const SplitModel& model);

// The rows of the cells in doubt and of those near them, in rising order and apart from one another.
// Empty if BP on the whole run is likely to cost less.
std::vector<RowRange> slabs_around(const SplitModel& model, IndexSet cells_in_doubt);

// Gathers the slabs that have the same model, so that they share it and BP's vectors. Those are the slabs over the same
// rows, and those that lie whole periods apart, in one shot or in several.
class SlabQueue {
 public:
  using Solve = std::function<void(const SplitModel&, const Shots&)>;

  void add(const SplitModel& model, int64_t shot, const Error& error, const std::vector<RowRange>& slabs);

  // Answers all that were added. Outside its slabs, no more is known of a shot's gap than `settled_gap`.
  // With `priors_repeat`, all shots have the same priors, and those have the model's period.
  void decide(const SplitModel& model, const Shots& shots, bool priors_repeat, float settled_gap, const Solve& solve);

 private:
  struct Entry {
    int64_t shot;
    Error error;           // matching's answer
    IndexSet changes = {};  // its parts inside the slabs that are decided, and what replaces them
    bool has_evidence = false;
  };
  struct Use {
    int32_t entry;
    int32_t shift;  // what to add to a mechanism of the shared slab, to get the entry's own
  };

  void index_mechanisms(const std::vector<int32_t>& mechanisms);
  void decide_together(const Region& slab, const Shots& shots, bool priors_repeat, Span<Use> uses, const Solve& solve);

  std::vector<Entry> entries_;
  std::map<RowRange, std::vector<Use>> uses_;  // by the earliest slab with that model
  RegionFinder finder_;
  int first_mechanism_ = 0;        // of the slab at hand
  std::vector<int32_t> local_of_;  // from that mechanism to the slab's last: each one's place in the slab, or -1
};

}  // namespace qptorch
