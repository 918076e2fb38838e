#include "osd/preparation.hpp"

#include "osd/greedy.hpp"

namespace qptorch {
namespace {

// The first rounds of a long run show its distance as well as all do, and keep the elimination small.
constexpr int kSampledChecks = 1024;
// A basis offers only the logical errors with one column outside it, so several are tried.
constexpr int kOrders = 12;
constexpr size_t kKeptLogicals = 12;  // every shot prices them

void find_null_signatures(Sector& sector) {
  Basis basis;
  basis.reset(sector.graph, std::make_unique<bool[]>(sector.graph.checks).get());
  // Light columns first: they keep the images short.
  for (int weight : {1, 2, 3, INT32_MAX})
    for (int column = 0; column < sector.graph.variables; ++column)
      if (sector.graph.checks_of[column].size() <= weight) basis.add(column);
  for (int check = 0; check < sector.graph.checks; ++check) sector.null_signatures.push_back(basis.signature(check));
}

// The rivals of the empty error, when every column costs the same.
void find_light_logicals(Sector& sector) {
  const Graph& graph = sector.graph;
  const std::vector<float> costs(graph.variables, 1);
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
    osd.solve(sector, {}, order.data(), costs.data(), 16);
    osd.challenge(INFINITY, more);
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
    find_null_signatures(model.sectors[side]);
    if (model.has_keys && side < model.deciding && !model.sectors[side].edges) find_light_logicals(model.sectors[side]);
  }
}

}  // namespace qptorch
