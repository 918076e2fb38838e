// Shortest paths from a probe's sources, and from its sinks. They depend on the weights alone, so shots that share
// those share these.
#pragma once

#include "matching/event_queue.hpp"
#include "model/edge_graph.hpp"

namespace qptorch {

// A tree of shortest paths. From each reached node, `ways_back` leads to an exit over edges that sum to its distance.
struct BoundaryDistances {
  // Distances below `radius` are exact, and so are those over one more edge. The others are kNever.
  void compute(const EdgeGraph& graph, const Ticks* weights, const std::vector<Exit>& exits, Ticks radius,
               EventQueue& queue);

  std::vector<Ticks> distances;
  std::vector<Arc> ways_back;
  std::vector<int32_t> reached;  // the nodes that have a distance
};

// The lightest path from a source to a sink through one node.
struct Crossing {
  Ticks weight;
  int32_t node;
};

// A complementary search may use these for any limit up to the one that they were computed for.
struct ProbeDistances {
  // For complements below the limit. Each side is measured to half of that.
  void compute(const EdgeGraph& graph, const Ticks* weights, const Probe& probe, Ticks limit, EventQueue& queue);

  BoundaryDistances sides[2];       // from the sources, and from the sinks
  std::vector<Crossing> crossings;  // lightest first; every path below the limit passes one that is no heavier
};

}  // namespace qptorch
