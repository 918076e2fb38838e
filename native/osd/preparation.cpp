#include "osd/preparation.hpp"

#include "osd/greedy.hpp"

namespace qptorch {
namespace {

// The first rounds of a long run show its distance as well as all do, and keep the elimination small.
constexpr int kSampledChecks = 1024;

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
  std::vector<float> order(graph.variables, INFINITY);
  const std::vector<float> costs(graph.variables, 1);
  float reach = 1;
  for (int column = 0; column < graph.variables; ++column) {
    const IndexSpan checks = graph.checks_of[column];
    if (checks.size() && checks.end()[-1] >= kSampledChecks) continue;
    order[column] = checks.size();
    reach = std::max(reach, order[column] + 1);
  }
  GreedyOsd osd;
  osd.solve(sector, {}, order.data(), costs.data(), reach);
  std::vector<IndexSet> found;
  osd.challenge(INFINITY, found);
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
