#include "matching/shore.hpp"

namespace qptorch {

void Shore::survey(const EdgeGraph& graph, const Ticks* weights, const std::vector<Exit>& exits, Ticks reach,
                   Agenda& agenda) {
  for (int32_t node : reached) distances[node] = kNever;
  reached.clear();
  distances.resize(graph.nodes(), kNever), ways_back.resize(graph.nodes());
  agenda.restart();
  const auto arrive = [&](int32_t node, Ticks distance, Arc way_back) {
    if (distance >= distances[node]) return;
    if (distances[node] == kNever) reached.push_back(node);
    distances[node] = distance, ways_back[node] = way_back;
    if (distance < reach) agenda.push(distance, node);
  };
  for (const auto [node, column] : exits) arrive(node, weights[column], {kBoundary, column});
  for (int32_t node; agenda.pop(reach, node);) {
    if (distances[node] != agenda.now()) continue;
    for (const auto [to, column] : graph.arcs_of(node))
      if (to != kBoundary) arrive(to, agenda.now() + weights[column], {node, column});
  }
}

void Shores::survey(const EdgeGraph& graph, const Ticks* weights, const Probe& probe, Ticks limit, Agenda& agenda) {
  sides[0].survey(graph, weights, probe.sources, half_of(limit), agenda);
  sides[1].survey(graph, weights, probe.sinks, half_of(limit), agenda);
  crossings.clear();
  for (int32_t node : sides[0].reached)
    if (const Ticks cost = sides[0].distances[node] + sides[1].distances[node]; cost < limit)
      crossings.push_back({cost, node});
  std::stable_sort(crossings.begin(), crossings.end(), [](Crossing a, Crossing b) { return a.cost < b.cost; });
}

}  // namespace qptorch
