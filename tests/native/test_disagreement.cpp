#include "models.hpp"
#include "search/disagreement.hpp"

namespace qptorch::test {

TEST(near_departures_from_bp_are_one_disagreement_and_far_ones_are_another) {
  const SplitModel model = strip(1, 30);
  std::vector<float> llrs(model.mechanisms(), 3);
  llrs[7] = -9;
  DisagreementFinder finder;
  for (int use = 0; use < 2; ++use) {
    auto found = finder.find(model.sectors[0].graph, llrs.data(), {5, 7, 20}, {4, 5, 13, 20});
    std::sort(found.begin(), found.end(), [](auto& a, auto& b) { return a.columns < b.columns; });
    CHECK(found.size() == 2 && found[0].columns == IndexSet{5, 7} && found[1].columns == IndexSet{20});
    CHECK(found[0].overruled == 12 && found[0].faults == 2 && found[1].overruled == 3 && found[1].faults == 1);
  }
}

TEST(a_disagreement_counts_for_less_among_more_faults_within_bounds) {
  const auto score = [](int faults) { return Disagreement{24, faults, {}}.score(); };
  CHECK(score(0) == score(16) && score(16) > score(40) && score(40) > score(60) && score(60) == score(1000));
}

}  // namespace qptorch::test
