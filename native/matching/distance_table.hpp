// The exact gap of a small graph with two boundaries, for a few defects, from the distances between all its nodes.
#pragma once

#include <optional>

#include "matching/event_queue.hpp"
#include "model/sectors.hpp"

namespace qptorch {

// The graph is connected and has no inner loops. So an error's class depends only on whether an even or an odd number
// of its paths end at the sources, and the table needs no observables for the paths between nodes.
class DistanceTable {
 public:
  // With more, trying every pairing takes longer than growing blossoms does.
  static constexpr size_t kMostDefects = 10;

  struct Result {
    Ticks gap;       // zero in a tie, where `flips` may be either class
    uint64_t flips;  // bit i is observable i, for the lighter class
  };

  // Empty if the model's first sector is not such a graph, or does not decide all its observables.
  static std::optional<DistanceTable> of(const SplitModel& model, const std::vector<Ticks>& weights);

  Result decode(const IndexSet& fired) const;

 private:
  struct Way {
    Ticks weight;
    uint64_t flips;
  };

  int nodes_ = 0;
  std::vector<Ticks> between_;            // [nodes, nodes]
  std::vector<Way> to_source_, to_sink_;  // for each node
  Way crossing_;                          // the lightest logical error
};

}  // namespace qptorch
