// Shortest paths from a probe's sources. They depend on the weights alone, so shots that share those share a shore.
#pragma once

#include "matching/agenda.hpp"
#include "model/edge_graph.hpp"

namespace qptorch {

// The cheapest path from the sources to one sink.
struct Crossing {
  Ticks cost;
  Exit sink;
};

struct Shore {
  // Distances below `limit` are exact, and so are those over one more edge. The others are kNever.
  void survey(const EdgeGraph& graph, const Ticks* weights, const Probe& probe, Ticks limit, Agenda& agenda);

  std::vector<Ticks> distances;
  std::vector<Arc> ways_back;
  std::vector<Crossing> crossings;  // those below the limit, cheapest first
};

}  // namespace qptorch
