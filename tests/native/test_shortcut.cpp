#include "models.hpp"
#include "search/shortcut.hpp"

namespace qptorch::test {

SplitModel ring(int length) {
  std::vector<Fault> faults;
  for (int check = 0; check + 1 < length; ++check) faults.push_back({{check, check + 1}});
  faults.push_back({{0, length - 1}});
  return model_of(length, faults);
}

TEST(a_long_way_round_a_loop_is_replaced_by_the_short_one) {
  IndexSet chosen{0, 1, 2, 3, 4, 5, 6};
  CHECK(ShortcutFinder().shorten(ring(10).sectors[0].graph, chosen) && chosen == IndexSet{7, 8, 9});
}

TEST(a_way_that_saves_one_fault_or_has_over_five_is_no_shortcut) {
  for (const auto& [length, faults] : {std::pair(11, 6), std::pair(16, 10)}) {
    IndexSet chosen(faults);
    std::iota(chosen.begin(), chosen.end(), 0);
    CHECK(!ShortcutFinder().shorten(ring(length).sectors[0].graph, chosen) && chosen.size() == size_t(faults));
  }
}

}  // namespace qptorch::test
