#include "models.hpp"
#include "search/branch_and_bound.hpp"

namespace qptorch::test {

TEST(branch_and_bound_finds_the_lightest_error_of_a_hypergraph) {
  BranchAndBound search;
  for (int round = 0; round < 100; ++round) {
    std::vector<Fault> faults(13);
    for (Fault& fault : faults) fault.checks = {below(7), below(7), below(7)}, cancel_pairs(fault.checks);
    const SplitModel model = model_of(7, faults);
    const std::vector<float> weights = random_weights(model);
    Error error = random_error(model, 2);
    const IndexSet fired = syndrome_of(model, error);
    CHECK(BranchAndBound::fits(model) && search.improve(model, weights, error));
    CHECK(syndrome_of(model, error) == fired);
    CHECK(total_weight(weights, error) == lightest_by_class(model, weights, fired)[0]);
  }
}

}  // namespace qptorch::test
