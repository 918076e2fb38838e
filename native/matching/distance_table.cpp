#include "matching/distance_table.hpp"

#include <memory>

namespace qptorch {
namespace {

// The table takes a search from each node, which a larger graph's few such shots would not repay.
constexpr int kMostNodes = 200;
constexpr Ticks kFar = kNever / 16;  // stands for no way at all, and leaves room to add kMostDefects of them

// The least weight of some defects, by whether an even or an odd number of them go to the sources.
struct ByParity {
  Ticks even, odd;
};

// The first defect that is left goes to a boundary or to another defect. Few subsets are reached that way.
class Pairings {
 public:
  static constexpr int kSize = DistanceTable::kMostDefects;

  ByParity of(unsigned defects) {
    if (!defects) return {0, crossing};
    if (is_known_[defects / 64] >> defects % 64 & 1) return known_[defects];
    const int first = __builtin_ctz(defects);
    const unsigned rest = defects & (defects - 1);
    const ByParity alone = of(rest);
    ByParity least{std::min(alone.even + to_sink[first], alone.odd + to_source[first]),
                   std::min(alone.odd + to_sink[first], alone.even + to_source[first])};
    for (unsigned partners = rest & near[first]; partners; partners &= partners - 1) {
      const int partner = __builtin_ctz(partners);
      const ByParity others = of(rest ^ 1u << partner);
      const Ticks weight = between[first][partner];
      least = {std::min(least.even, others.even + weight), std::min(least.odd, others.odd + weight)};
    }
    is_known_[defects / 64] |= uint64_t{1} << defects % 64;
    return known_[defects] = least;
  }

  Ticks crossing, to_source[kSize], to_sink[kSize], between[kSize][kSize];
  unsigned near[kSize];  // the later defects that are lighter to join than to send to one boundary together

 private:
  uint64_t is_known_[(1 << kSize) / 64] = {};
  ByParity known_[1 << kSize];
};

}  // namespace

std::optional<DistanceTable> DistanceTable::of(const SplitModel& model, const std::vector<Ticks>& weights) {
  const Sector& sector = model.sectors[0];
  const EdgeGraph& graph = *sector.edges;
  if (graph.nodes() > kMostNodes || model.deciding > 1 || model.observables > 64 || graph.probes.size() != 1 ||
      !graph.silent.empty() || model.has_open_end)
    return std::nullopt;
  std::vector<uint64_t> flips(sector.graph.variables);
  for (size_t column = 0; column < flips.size(); ++column)
    for (int32_t observable : model.observables_of[sector.pure[column][0]]) flips[column] ^= uint64_t{1} << observable;

  const auto queue = std::make_unique<EventQueue>();
  const auto ways_from = [&](const std::vector<Exit>& starts) {
    std::vector<Way> ways(graph.nodes(), {kFar, 0});
    const auto relax = [&](int32_t node, int32_t column, Way way) {
      if (column >= 0) way = {way.weight + weights[column], way.flips ^ flips[column]};
      if (way.weight < ways[node].weight) ways[node] = way, queue->push(way.weight, node);
    };
    queue->restart();
    for (const auto [node, column] : starts) relax(node, column, {0, 0});
    for (int32_t node; queue->pop(kFar, node);)
      if (ways[node].weight == queue->now())
        for (const auto [to, column] : graph.arcs_of(node))
          if (to != kBoundary) relax(to, column, ways[node]);
    return ways;
  };

  DistanceTable table;
  table.nodes_ = graph.nodes();
  table.to_source_ = ways_from(graph.probes[0].sources), table.to_sink_ = ways_from(graph.probes[0].sinks);
  table.crossing_ = {kFar, table.to_source_[0].flips ^ table.to_sink_[0].flips};
  for (int node = 0; node < graph.nodes(); ++node) {
    const Way source = table.to_source_[node], sink = table.to_sink_[node];
    const std::vector<Way> ways = ways_from({{node, -1}});
    if (ways[0].weight == kFar) return std::nullopt;  // another component has logical errors of its own
    table.crossing_.weight = std::min(table.crossing_.weight, source.weight + sink.weight);
    for (const Way& way : ways) table.between_.push_back(way.weight);
  }
  return table;
}

DistanceTable::Result DistanceTable::decode(const IndexSet& fired) const {
  const int count = fired.size();
  Pairings pairings;
  pairings.crossing = crossing_.weight;
  uint64_t flips = 0;
  for (int i = count - 1; i >= 0; --i) {
    const Ticks source = pairings.to_source[i] = to_source_[fired[i]].weight;
    const Ticks sink = pairings.to_sink[i] = to_sink_[fired[i]].weight;
    flips ^= to_sink_[fired[i]].flips;
    pairings.near[i] = 0;
    for (int j = i + 1; j < count; ++j) {
      const Ticks weight = pairings.between[i][j] = between_[fired[i] * nodes_ + fired[j]];
      pairings.near[i] |= unsigned{weight < std::min(source + pairings.to_source[j], sink + pairings.to_sink[j])} << j;
    }
  }
  const auto [even, odd] = pairings.of((1u << count) - 1);
  return {std::abs(even - odd), odd < even ? flips ^ crossing_.flips : flips};
}

}  // namespace qptorch
