#include <set>

#include "harness.hpp"
#include "matching/event_queue.hpp"

namespace qptorch::test {

TEST(events_come_in_order_of_time_also_from_beyond_the_ring) {
  EventQueue queue;
  for (int longest_wait : {3, 300, 30'000}) {
    queue.restart();
    std::multiset<std::pair<Ticks, int32_t>> expected;
    for (int32_t step = 0, subject; step < 500 || !expected.empty(); ++step) {
      for (int count = step < 500 ? below(3) : 0; count--;) {
        const Ticks time = queue.now() + below(longest_wait);
        queue.push(time, step), expected.emplace(time, step);
      }
      CHECK(queue.pop(kNever, subject) == !expected.empty());
      if (expected.empty()) continue;
      CHECK(queue.now() == expected.begin()->first && expected.count({queue.now(), subject}));
      expected.erase(expected.find({queue.now(), subject}));
    }
  }
}

TEST(an_event_at_the_limit_waits_and_a_restart_drops_it) {
  EventQueue queue;
  int32_t subject;
  queue.push(10, 1), queue.push(20, 2);
  CHECK(!queue.pop(10, subject));
  CHECK(queue.pop(11, subject) && subject == 1);
  queue.restart();
  CHECK(!queue.pop(kNever, subject) && queue.now() == 0);
}

}  // namespace qptorch::test
