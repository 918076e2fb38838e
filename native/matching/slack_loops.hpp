// The logical error of least slack, for observables that do not lie on a boundary. Its slack is the cluster gap
// (arXiv 2405.07433), which is never above the true one.
#pragma once

#include "matching/matcher.hpp"
#include "model/sectors.hpp"

namespace qptorch {

// Dijkstra's search from each root in turn, with slacks as lengths. All labels are blank between calls.
class SlackLoops {
 public:
  // Looks at the loops through an exit or one of the `roots`. Returns the least slack, and leaves that loop's
  // columns in `loop`, or returns `limit`.
  Ticks find(const Sector& sector, const Matcher& matcher, const std::vector<int32_t>& roots, Ticks limit,
             std::vector<int32_t>& loop);

 private:
  struct Label {
    Ticks distance = kNever;
    Arc way_back;
    uint64_t key;                             // of the path from the root
    bool is_final = false, is_spent = false;  // a spent root's loops have all been seen
  };

  void relax(int32_t node, Ticks distance, Arc way_back, uint64_t key);
  void spread(bool from_exits);
  void close(int32_t node, Arc arc, Ticks slack);

  const Sector* sector_ = nullptr;
  const Matcher* matcher_ = nullptr;
  std::vector<int32_t>* loop_ = nullptr;
  Ticks least_ = 0;  // the slack of `loop_`, or the limit until there is one
  EventQueue queue_;
  std::vector<Label> labels_;
  std::vector<int32_t> reached_;
};

}  // namespace qptorch
