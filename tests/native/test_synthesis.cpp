#include "models.hpp"
#include "search/ensemble.hpp"

namespace qptorch::test {

// Two squares, and a path between the boundaries. Mechanisms 0 and 1 fire what 2 and 3 do; 4 and 5 what 6 and 7 do;
// and 8, which flips the observable, what 9 does.
SplitModel squares_and_path() {
  return model_of(
      9, {{{0, 1}}, {{1, 2}}, {{0, 3}}, {{2, 3}}, {{4, 5}}, {{5, 6}}, {{4, 7}}, {{6, 7}}, {{8}, true}, {{8}}});
}

TEST(a_difference_falls_into_clusters_with_their_classes_and_weights) {
  const float weights[] = {1, 1, 2, 3, 1, 1, 1, 1, 6, 2};
  Difference difference;
  difference.compare(squares_and_path(), [&](int mechanism) { return weights[mechanism]; }, {0, 1, 4, 5, 8},
                     {2, 3, 4, 5, 9});
  CHECK(difference.mechanisms == Error{0, 1, 2, 3, 8, 9} && difference.clusters.size() == 2);
  const Cluster square = difference.clusters[difference.cluster_of[0]];
  const Cluster path = difference.clusters[difference.cluster_of[4]];
  CHECK(!square.key && square.change == 3 && path.key && path.change == -4);
  Error logical;
  difference.select([&](int i) { return difference.clusters[i].key; }, logical);
  CHECK(logical == Error{8, 9});
}

TEST(a_cluster_in_the_buffer_region_changes_no_class) {
  SplitModel model = squares_and_path();
  model.sectors[0].window_regions[8] = model.sectors[0].window_regions[9] = WindowRegion::kBuffer;
  Difference difference;
  difference.compare(model, [](int) { return 1.0f; }, {8}, {9});
  CHECK(difference.clusters.size() == 1 && !difference.clusters[0].key);
}

TEST(degeneracy_counts_each_exchange_within_the_class_and_skips_shared_ones) {
  const SplitModel model = squares_and_path();
  const float weights[] = {1, 1, 1, 2, 1, 1, 1, 1, 1, 1};
  Degeneracy degeneracy;
  degeneracy.open(model, weights);
  CHECK(is_close(degeneracy.entropy({0, 1, 4, 5}, {}), std::log1p(std::exp(-1.0f)) + std::log(2.0f)));
  CHECK(is_close(degeneracy.entropy({0, 1, 4, 5}, {0, 1}), std::log(2.0f)));
  CHECK(degeneracy.entropy({8}, {}) == 0);
}

TEST(synthesis_joins_the_lightest_clusters_of_its_members) {
  const SplitModel model = squares_and_path();
  const float weights[] = {1, 1, 2, 2, 3, 3, 1, 1, 7, 2};
  MatchingSynthesis synthesis;
  synthesis.open(model, weights, {0, 1, 4, 5, 8}, nullptr);
  synthesis.add({2, 3, 6, 7, 8}, false), synthesis.add({2, 3, 4, 5, 9}, false);
  const EnsembleResult result = synthesis.choose();
  CHECK(*result.error == Error{0, 1, 6, 7, 9} && is_close(result.margin, 5) && is_close(result.complement_weight, 5));
  CHECK(synthesis.lightest_of_each_class() == std::vector<Error>{{0, 1, 6, 7, 9}, {0, 1, 6, 7, 8}});
}

TEST(votes_decide_a_near_tie_and_weights_a_wide_gap) {
  const SplitModel model = squares_and_path();
  for (float extra : {1.0f, 9.0f}) {
    const float weights[] = {1, 1, 1, 1, 1, 1, 1, 1, 2 + extra, 2};
    MatchingSynthesis synthesis;
    synthesis.open(model, weights, {9}, nullptr);
    for (int member = 0; member < 6; ++member) synthesis.add({8}, true);
    const EnsembleResult result = synthesis.choose();
    CHECK(*result.error == Error{extra == 1 ? 8 : 9} && result.members == 6 && result.votes == (extra == 1 ? 6 : 0));
  }
}

TEST(degeneracy_can_outweigh_the_lightest_error) {
  const SplitModel model = model_of(1, {{{0}, true}, {{0}}, {{0}}, {{0}}});
  const float weights[] = {8, 8.5f, 8.5f, 8.5f};
  const EarlierEvidence earlier{1};
  MatchingSynthesis synthesis;
  synthesis.open(model, weights, {0}, &earlier);
  synthesis.add({1}, false);
  const EnsembleResult result = synthesis.choose();
  CHECK(*result.error == Error{1} && is_close(result.margin, std::log(3.0f) - 0.5f) && result.complement_weight < 0);
}

TEST(an_ensemble_leaves_a_wrong_class_and_stops_once_its_members_agree) {
  const SplitModel model = strip(1, 6);
  const std::vector<float> probabilities(model.mechanisms(), 0.01f);
  Ensemble ensemble;
  const EnsembleResult result = ensemble.run(model, {64, 3, 0.5f, 8, 7}, probabilities, {{1, 2, 3, 4, 5, 6}}, {0.07f});
  CHECK(*result.error == Error{0} && result.margin > 7 && result.votes == result.members && result.members < 64);
}

}  // namespace qptorch::test
