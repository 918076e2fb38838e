// Where little of a long run is in doubt, matching's answer stands outside some slabs of cells. Each slab is then a
// shot of a smaller model, whose syndrome is that of the answer's part inside. So any solution can replace that part.
#pragma once

#include <functional>
#include <map>

#include "model/region.hpp"
#include "search/shots.hpp"

namespace qptorch {

using CellRange = std::pair<int, int>;  // half open

// With more than so many, a run is seldom cut into slabs; with zero, never.
int most_cells_in_doubt(const SplitModel& model);

// The cells in doubt and those near them, in rising order. Empty if BP on the whole run is likely to cost less.
std::vector<CellRange> slabs_around(const SplitModel& model, IndexSet cells_in_doubt);

// Gathers the shots that need the same slab, so that they share its model and BP's vectors.
class SlabQueue {
 public:
  using Solve = std::function<void(const SplitModel&, const Shots&)>;

  void add(int64_t shot, const Error& error, const std::vector<CellRange>& slabs);

  // Answers all that were added. Outside its slabs, no more is known of a shot's gap than `settled_gap`.
  void decide(const SplitModel& model, const Shots& shots, float settled_gap, const Solve& solve);

 private:
  struct Entry {
    int64_t shot;
    Error error;
    bool has_evidence = false;
  };

  void decide_together(const Region& slab, const Shots& shots, IndexSpan members, const Solve& solve);

  std::vector<Entry> entries_;
  std::map<CellRange, std::vector<int32_t>> members_;  // of each slab, as indices of the entries
  RegionFinder finder_;
  std::vector<int32_t> local_of_;  // each mechanism's place in the slab at hand, or -1
};

}  // namespace qptorch
