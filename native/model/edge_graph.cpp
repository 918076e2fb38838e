#include "model/edge_graph.hpp"

#include <algorithm>
#include <map>

namespace qptorch {
namespace {

// Breadth first. `enter(from, arc)` says whether the node at the arc's end is new, and so is walked from in turn.
template <class Enter>
void walk(const EdgeGraph& graph, std::vector<int32_t> reached, Enter enter) {
  for (size_t i = 0; i < reached.size(); ++i)
    for (const Arc arc : graph.arcs_of(reached[i]))
      if (arc.to != kBoundary && enter(reached[i], arc)) reached.push_back(arc.to);
}

// Adding a node's potential to the keys of its edges changes no loop's key. These clear those of a spanning forest.
struct Gauge {
  Gauge(const EdgeGraph& graph, const std::vector<uint64_t>& keys)
      : potentials(graph.nodes()), components(graph.nodes(), -1) {
    for (int root = 0; root < graph.nodes(); ++root) {
      if (components[root] >= 0) continue;
      components[root] = root;
      walk(graph, {root}, [&](int from, Arc arc) {
        if (components[arc.to] >= 0) return false;
        components[arc.to] = root, potentials[arc.to] = potentials[from] ^ keys[arc.column];
        return true;
      });
    }
  }

  std::vector<uint64_t> potentials;
  std::vector<int32_t> components;
};

struct NearestExit {
  int edges = 0;  // with the exit's own; zero if there is no way to one
  Exit exit;
};

std::vector<NearestExit> nearest_exits(const EdgeGraph& graph, const std::vector<Exit>& exits) {
  std::vector<NearestExit> nearest(graph.nodes());
  std::vector<int32_t> starts;
  for (const Exit exit : exits)
    if (!nearest[exit.node].edges) nearest[exit.node] = {1, exit}, starts.push_back(exit.node);
  walk(graph, std::move(starts), [&](int from, Arc arc) {
    if (nearest[arc.to].edges) return false;
    nearest[arc.to] = {nearest[from].edges + 1, nearest[from].exit};
    return true;
  });
  return nearest;
}

// Each component numbers its boundaries from zero. Any two numbers differ in some bit, so a probe for each bit will do.
// In a window only committed exits are sources, so each bit is asked in both directions.
std::vector<Probe> make_probes(const std::vector<Exit>& exits, const Gauge& gauge,
                               const std::vector<WindowRegion>& window_regions, const std::vector<uint64_t>& keys) {
  std::map<int32_t, std::map<uint64_t, int>> boundaries;
  std::vector<int> numbers;
  int bits = 0;
  for (const auto [node, column] : exits) {
    auto& known = boundaries[gauge.components[node]];
    numbers.push_back(known.emplace(keys[column] ^ gauge.potentials[node], known.size()).first->second);
    bits |= numbers.back();
  }
  std::vector<Probe> probes;
  for (int bit = 1; bit <= bits; bit *= 2) {
    for (int wanted : {bit, 0}) {
      Probe probe;
      probe.roles.assign(keys.size(), Role::kSink);
      for (size_t i = 0; i < exits.size(); ++i) {
        Role& role = probe.roles[exits[i].column];
        if ((numbers[i] & bit) != wanted) probe.sinks.push_back(exits[i]);
        else if (window_regions[exits[i].column] == WindowRegion::kCommit)
          role = Role::kSource, probe.sources.push_back(exits[i]);
        else role = Role::kClosed, probe.closes = true;
      }
      const bool is_whole = !probe.closes;
      if (!probe.sources.empty()) probes.push_back(std::move(probe));
      if (is_whole) break;
    }
  }
  return probes;
}

}  // namespace

bool EdgeGraph::fits(const Graph& graph) {
  for (int column = 0; column < graph.variables; ++column)
    if (graph.checks_of[column].size() > 2) return false;
  return true;
}

int EdgeGraph::distance() const {
  int least = 0;
  for (const Probe& probe : probes) {
    const std::vector<NearestExit> nearest = nearest_exits(*this, probe.sources);
    for (const Exit sink : probe.sinks)
      if (const int edges = nearest[sink.node].edges; edges && (!least || edges < least)) least = edges + 1;
  }
  return least;
}

EdgeGraph::EdgeGraph(const Graph& graph, const std::vector<WindowRegion>& window_regions, std::vector<uint64_t>& keys)
    : starts(graph.variables_of.starts) {
  std::vector<Exit> open_exits;
  arcs.reserve(graph.variables_of.items.size());
  for (int node = 0; node < graph.checks; ++node) {
    for (int32_t column : graph.variables_of[node]) {
      const IndexSpan ends = graph.checks_of[column];
      arcs.push_back({ends.size() == 1 ? kBoundary : ends[0] + ends[1] - node, column});
      if (ends.size() == 1)
        (window_regions[column] == WindowRegion::kOpenBuffer ? open_exits : exits).push_back({node, column});
    }
  }
  for (int column = 0; column < graph.variables; ++column)
    if (!graph.checks_of[column].size() && keys[column]) silent.push_back(column);

  const Gauge gauge(*this, keys);
  std::vector<uint8_t> is_on_seam(nodes());
  for (int node = 0; node < nodes(); ++node) {
    for (const auto [to, column] : arcs_of(node)) {
      if (to == kBoundary || keys[column] == (gauge.potentials[node] ^ gauge.potentials[to])) continue;
      has_inner_loops = true;
      if (window_regions[column] != WindowRegion::kCommit || is_on_seam[node] || is_on_seam[to]) continue;
      is_on_seam[node] = true;
      seam.push_back(node);
    }
  }
  if (!open_exits.empty()) {
    const std::vector<NearestExit> nearest = nearest_exits(*this, exits);
    for (const auto [node, column] : open_exits) {
      const auto [edges, exit] = nearest[node];
      keys[column] = (edges ? keys[exit.column] ^ gauge.potentials[exit.node] : 0) ^ gauge.potentials[node];
    }
  }
  if (has_inner_loops) return;
  open_exits.insert(open_exits.begin(), exits.begin(), exits.end());
  probes = make_probes(open_exits, gauge, window_regions, keys);
}

}  // namespace qptorch
