#include "matching/distance_table.hpp"
#include "matching/graph_decoder.hpp"
#include "models.hpp"

namespace qptorch::test {

struct MatchingProblem {
  explicit MatchingProblem(bool inner_loops, int rarity = 3, float lowering = 0)
      : model(random_graph(3 + below(7), 13, inner_loops)), weights(random_weights(model)),
        fired(syndrome_of(model, random_error(model, rarity))) {
    for (float& weight : weights) weight -= lowering;
    edge_weights.assign(weights.data(), weights.size());
    least = lightest_by_class(model, weights, fired);
  }

  bool solve(GraphDecoder& decoder) const { return decoder.solve(model.sectors[0], edge_weights, fired); }
  float gap() const { return std::abs(least[0] - least[1]); }

  SplitModel model;
  std::vector<float> weights;
  IndexSet fired;
  EdgeWeights edge_weights;
  std::array<float, 2> least;
};

TEST(matching_finds_the_lightest_error_also_with_negative_weights) {
  GraphDecoder decoder;
  for (int round = 0; round < 300; ++round) {
    const MatchingProblem problem(round % 2, 3, round % 3 ? 0 : 1.125f);
    CHECK(problem.solve(decoder) && syndrome_of(problem.model, decoder.chosen()) == problem.fired);
    CHECK(total_weight(problem.weights, decoder.chosen()) == std::min(problem.least[0], problem.least[1]));
  }
}

TEST(an_odd_loop_of_defects_forms_a_blossom_that_matches_to_the_boundary) {
  const SplitModel model = model_of(3, {{{0, 1}}, {{1, 2}}, {{0, 2}}, {{1}}});
  const float weights[] = {1, 1, 1, 9};
  EdgeWeights edge_weights;
  edge_weights.assign(weights, 4);
  GraphDecoder decoder;
  CHECK(decoder.solve(model.sectors[0], edge_weights, {0, 1, 2}) && decoder.chosen() == IndexSet{2, 3});
}

TEST(a_lone_defect_without_a_boundary_has_no_matching) {
  const SplitModel model = model_of(3, {{{0, 1}}, {{1, 2}}});
  EdgeWeights edge_weights;
  edge_weights.assign(random_weights(model).data(), 2);
  CHECK(!GraphDecoder().solve(model.sectors[0], edge_weights, {1}));
}

TEST(the_complementary_gap_between_boundaries_is_exact_up_to_its_limit) {
  GraphDecoder decoder;
  for (int round = 0; round < 300; ++round) {
    const MatchingProblem problem(false);
    const float limit = round % 3 ? 100 : 3;
    const Survey survey = decoder.survey(problem.model.sectors[0], problem.edge_weights, limit);
    problem.solve(decoder);
    const float gap = decoder.complementary_gap(limit, round % 2 ? &survey : nullptr);
    CHECK(gap == (problem.gap() < limit ? problem.gap() : INFINITY));
    if (gap >= limit) continue;
    const IndexSet& complement = decoder.complement();
    CHECK(syndrome_of(problem.model, complement) == problem.fired);
    CHECK(problem.model.key_of(complement) != problem.model.key_of(decoder.chosen()));
    CHECK(total_weight(problem.weights, complement) == std::max(problem.least[0], problem.least[1]));
  }
}

TEST(with_inner_loops_the_gap_is_a_lower_bound_and_exact_without_defects) {
  GraphDecoder decoder;
  int with_loops = 0;
  for (int round = 0; round < 200; ++round) {
    const MatchingProblem problem(true, round % 2 ? 3 : 1000);
    with_loops += problem.model.sectors[0].edges->has_inner_loops;
    problem.solve(decoder);
    const float gap = decoder.complementary_gap(100);
    CHECK(problem.fired.empty() ? gap == problem.gap() : gap <= problem.gap());
    CHECK(syndrome_of(problem.model, decoder.complement()) == problem.fired);
    CHECK(problem.model.key_of(decoder.complement()) != problem.model.key_of(decoder.chosen()));
  }
  CHECK(with_loops > 100);
}

TEST(the_distance_table_gives_the_exact_gap_and_the_lighter_class) {
  for (int round = 0; round < 100; ++round) {
    const MatchingProblem problem(false);
    const auto table = DistanceTable::of(problem.model, problem.edge_weights.ticks);
    CHECK(table);
    const auto [gap, flips] = table->decode(problem.fired);
    CHECK(nats_of(gap) == problem.gap());
    CHECK(!gap || flips == (problem.least[1] < problem.least[0]));
  }
}

TEST(a_graph_of_two_components_gets_no_distance_table) {
  const SplitModel model = model_of(2, {{{0}, true}, {{0}}, {{1}, true}, {{1}}});
  CHECK(!DistanceTable::of(model, std::vector<Ticks>(4, 2)));
}

}  // namespace qptorch::test
