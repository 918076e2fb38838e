#include "matching/boundary_distances.hpp"

namespace qptorch {

void BoundaryDistances::compute(const EdgeGraph& graph, const Ticks* weights, const std::vector<Exit>& exits,
                                Ticks radius, EventQueue& queue) {
  for (int32_t node : reached) distances[node] = kNever;
  reached.clear();
  distances.resize(graph.nodes(), kNever), ways_back.resize(graph.nodes());
  queue.restart();
  const auto arrive = [&](int32_t node, Ticks distance, Arc way_back) {
    if (distance >= distances[node]) return;
    if (distances[node] == kNever) reached.push_back(node);
    distances[node] = distance, ways_back[node] = way_back;
    if (distance < radius) queue.push(distance, node);
  };
  for (const auto [node, column] : exits) arrive(node, weights[column], {kBoundary, column});
  for (int32_t node; queue.pop(radius, node);) {
    if (distances[node] != queue.now()) continue;
    for (const auto [to, column] : graph.arcs_of(node))
      if (to != kBoundary) arrive(to, queue.now() + weights[column], {node, column});
  }
}

void ProbeDistances::compute(const EdgeGraph& graph, const Ticks* weights, const Probe& probe, Ticks limit,
                             EventQueue& queue) {
  sides[0].compute(graph, weights, probe.sources, half_of(limit), queue);
  sides[1].compute(graph, weights, probe.sinks, half_of(limit), queue);
  crossings.clear();
  for (int32_t node : sides[0].reached)
    if (const Ticks weight = sides[0].distances[node] + sides[1].distances[node]; weight < limit)
      crossings.push_back({weight, node});
  std::stable_sort(crossings.begin(), crossings.end(), [](Crossing a, Crossing b) { return a.weight < b.weight; });
}

}  // namespace qptorch
