// Shortest paths from a probe's sources, and from its sinks. They depend on the weights alone, so shots that share
// those share their shores.
#pragma once

#include "matching/agenda.hpp"
#include "model/edge_graph.hpp"

namespace qptorch {

struct Shore {
  // Distances below `reach` are exact, and so are those over one more edge. The others are kNever.
  void survey(const EdgeGraph& graph, const Ticks* weights, const std::vector<Exit>& exits, Ticks reach,
              Agenda& agenda);

  std::vector<Ticks> distances;
  std::vector<Arc> ways_back;
  std::vector<int32_t> reached;  // the nodes that have a distance
};

// The cheapest path from a source to a sink through one node.
struct Crossing {
  Ticks cost;
  int32_t node;
};

struct Shores {
  // For rivals below the limit. Each shore reaches half of that.
  void survey(const EdgeGraph& graph, const Ticks* weights, const Probe& probe, Ticks limit, Agenda& agenda);

  Shore sides[2];
  std::vector<Crossing> crossings;  // cheapest first; every path below the limit passes one that is no dearer
};

}  // namespace qptorch
