#include "osd/preparation.hpp"

#include "base/disjoint_sets.hpp"
#include "base/interrupts.hpp"
#include "osd/greedy.hpp"

namespace qptorch {
namespace {

// The first rounds of a long run show its distance as well as all do, and keep the elimination small.
constexpr int kSampledChecks = 1024;
// A basis offers only the logical errors with one column outside it, so several are tried.
constexpr int kOrders = 12;
constexpr size_t kKeptLogicals = 12;  // every shot weighs them
// A shorter run, in distances, seldom has two ambiguous clusters that do not touch.
constexpr int kLongRun = 3;
// Up to so many cells, BP on the whole run stays near the cache, and the shots of a batch often need the same slice.
constexpr int kLeastCellsForAPeriod = 150;

// In a graphlike sector, each component without an exit must have an even number of fired checks.
std::vector<uint64_t> null_signatures_of_graph(const Graph& graph) {
  DisjointSets components;
  components.reset(graph.checks + 1);
  for (int column = 0; column < graph.variables; ++column)
    if (const IndexSpan ends = graph.checks_of[column]; ends.size())
      components.join(ends[0], ends.size() == 2 ? ends[1] : graph.checks);
  std::vector<uint64_t> signatures(graph.checks);
  for (int check = 0; check < graph.checks; ++check)
    if (components.root(check) != components.root(graph.checks)) signatures[check] = key_of(components.root(check));
  return signatures;
}

std::vector<uint64_t> null_signatures_of(const Graph& graph) {
  Basis basis;
  basis.reset(graph, std::make_unique<bool[]>(graph.checks).get());
  // Light columns first: they keep the images short.
  for (int weight : {1, 2, 3, INT32_MAX}) {
    for (int column = 0; column < graph.variables; ++column) {
      check_interrupt_at(column);
      if (graph.checks_of[column].size() <= weight) basis.add(column);
    }
  }
  std::vector<uint64_t> signatures(graph.checks);
  for (int check = 0; check < graph.checks; ++check) signatures[check] = basis.signature(check);
  return signatures;
}

// Rows are in order of time, so a cell is as many of them as the widest mechanism spans.
void cut_into_cells(SplitModel& model) {
  int band = 1;
  for (int mechanism = 0; mechanism < model.mechanisms(); ++mechanism) {
    int first = model.checks, last = 0;
    model.for_rows(mechanism, [&](int row) { first = std::min(first, row), last = std::max(last, row); });
    band = std::max(band, last - first);
  }
  if (model.checks / band < kLongRun * model.distance) return;
  for (Sector& sector : model.sectors) {
    std::vector<int32_t> cells = sector.rows;
    for (int32_t& cell : cells) cell /= band;
    sector.assign_cells(std::move(cells));
  }
  model.cell_rows = band;
  if (model.checks / band > kLeastCellsForAPeriod) model.period = find_period(model);
}

// The complements of the empty error, when every column weighs the same.
void find_light_logicals(Sector& sector) {
  const Graph& graph = sector.graph;
  const std::vector<float> weights(graph.variables, 1);
  std::vector<float> order(graph.variables);
  std::vector<IndexSet> found, more;
  GreedyOsd osd;
  for (int attempt = 0; attempt < kOrders; ++attempt) {
    // From 0 to 16: light columns first, and more at random in each attempt.
    for (int column = 0; column < graph.variables; ++column) {
      const IndexSpan checks = graph.checks_of[column];
      const float noise = key_of(uint64_t(attempt) << 32 | column) % 1024 / 1024.0f * attempt / kOrders;
      const bool is_sampled = !checks.size() || checks.end()[-1] < kSampledChecks;
      order[column] = is_sampled ? std::min(checks.size(), 8) + 8 * noise : INFINITY;
    }
    osd.solve(sector, {}, order.data(), weights.data(), 16);
    osd.complementary_gap(INFINITY, more);
    found.insert(found.end(), more.begin(), more.end());
  }
  std::sort(found.begin(), found.end(),
            [](auto& a, auto& b) { return a.size() != b.size() ? a.size() < b.size() : a < b; });
  found.erase(std::unique(found.begin(), found.end()), found.end());
  found.resize(std::min(found.size(), kKeptLogicals));
  sector.light_logicals = std::move(found);
}

}  // namespace

void prepare(SplitModel& model) {
  for (int side = 0; side < model.sides(); ++side) {
    Sector& sector = model.sectors[side];
    const auto signatures = sector.edges ? null_signatures_of_graph(sector.graph) : null_signatures_of(sector.graph);
    // The rotation keeps the two sectors' keys from cancelling.
    for (int check = 0; check < sector.graph.checks; ++check)
      model.null_signatures[sector.rows[check]] = side ? signatures[check] << 1 | signatures[check] >> 63
                                                       : signatures[check];
    if (model.has_keys && side < model.deciding && !sector.edges) find_light_logicals(sector);
  }
  if (model.sectors[0].edges) model.distance = model.sectors[0].edges->distance();
  if (model.distance) cut_into_cells(model);
}

}  // namespace qptorch
