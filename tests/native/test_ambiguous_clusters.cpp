#include "models.hpp"
#include "search/ambiguous_clusters.hpp"

namespace qptorch::test {

// In a strip of width 4 a cycle has 9 mechanisms, and its first 5 are a logical error.
TEST(only_a_light_change_of_class_is_ambiguous) {
  const SplitModel model = strip(8, 4);
  TestShots held(model, {{}}, std::vector<float>(model.mechanisms(), 0.01f));
  const Shots shots = held.view();
  const float weight = weight_of(0.01f);
  AmbiguousClusters clusters;
  clusters.open(model, shots, 0);
  clusters.propose({1, 6}, {5, 10}, INFINITY, false);
  clusters.propose({0, 1}, {2, 3, 4}, 0.9f * weight, false);
  CHECK(clusters.is_empty());
  clusters.propose({0, 1}, {2, 3, 4}, 1.1f * weight, false);
  CHECK(!clusters.is_empty());
  CHECK(is_close(clusters.complement_weight({0, 1, 27}, {2, 3, 4, 28, 29, 30, 31}), weight));
  CHECK(clusters.complement_weight({1, 6}, {5, 10}) == INFINITY);
}

TEST(an_error_is_correctable_with_under_half_the_faults_of_the_logical_error) {
  const SplitModel model = strip(8, 4);
  TestShots held(model, {{}}, std::vector<float>(model.mechanisms(), 0.01f));
  const Shots shots = held.view();
  AmbiguousClusters clusters;
  clusters.open(model, shots, 0);
  CHECK(clusters.is_correctable({2, 3, 4}, {0, 1}));
  CHECK(!clusters.is_correctable({0, 1}, {2, 3, 4}) && !clusters.is_correctable({1, 6}, {5, 10}));
}

TEST(the_search_resolves_the_proposed_clusters_and_keeps_the_rest) {
  const SplitModel model = strip(40, 4);
  TestShots held(model, {{}}, std::vector<float>(model.mechanisms(), 0.001f));
  const Shots shots = held.view();
  Error error{46, 47, 48, 49, 181, 182, 183, 184, 315};  // cycles 5 and 20 are in the heavier class
  AmbiguousClusters clusters;
  clusters.open(model, shots, 0);
  clusters.propose(error, {45, 181, 182, 183, 184, 316, 317, 318, 319}, INFINITY, false);
  clusters.resolve({16, 3, 0.5f, 8, 7}, 4, error);
  CHECK(error == Error{45, 181, 182, 183, 184, 315});
  CHECK(held.evidence[0].ambiguous_checks == 8 && held.evidence[0].margin > 7);
}

}  // namespace qptorch::test
