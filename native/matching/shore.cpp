#include "matching/shore.hpp"

namespace qptorch {

void Shore::survey(const EdgeGraph& graph, const Ticks* weights, const Probe& probe, Ticks limit, Agenda& agenda) {
  distances.assign(graph.nodes(), kNever);
  ways_back.resize(graph.nodes());
  agenda.restart();
  const auto reach = [&](int32_t node, Ticks distance, Arc way_back) {
    if (distance >= distances[node]) return;
    distances[node] = distance, ways_back[node] = way_back;
    if (distance < limit) agenda.push(distance, node);
  };
  for (const auto [node, column] : probe.sources) reach(node, weights[column], {kBoundary, column});
  for (int32_t node; agenda.pop(limit, node);) {
    if (distances[node] != agenda.now()) continue;
    for (const auto [to, column] : graph.arcs_of(node))
      if (to != kBoundary) reach(to, agenda.now() + weights[column], {node, column});
  }
  crossings.clear();
  for (const Exit sink : probe.sinks)
    if (const Ticks cost = distances[sink.node] + weights[sink.column]; cost < limit) crossings.push_back({cost, sink});
  std::stable_sort(crossings.begin(), crossings.end(), [](Crossing a, Crossing b) { return a.cost < b.cost; });
}

}  // namespace qptorch
