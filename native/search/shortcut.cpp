#include "search/shortcut.hpp"

#include "base/interrupts.hpp"

namespace qptorch {
namespace {

constexpr int kLongestWay = 5;       // each further column costs some thirty times as much
constexpr int kLeastExcess = 2;      // of a cluster's faults, over its detections and over a shortcut's
constexpr int kLeastCluster = 6;     // OSD does not miss the ways that a smaller one may have
constexpr int kMostSteps = 4 << 20;  // for a cluster

}  // namespace

bool ShortcutFinder::shorten(const Graph& graph, IndexSet& chosen) {
  if (static_cast<int>(chosen.size()) < kLeastCluster) return false;
  graph_ = &graph;
  split_into_clusters(chosen);
  bool is_shorter = false;
  for (const IndexSet& cluster : clusters_) {
    const int faults = cluster.size();
    if (faults < kLeastCluster) continue;
    IndexSet fired;
    toggle_checks(graph, cluster, fired);
    if (faults < static_cast<int>(fired.size()) + kLeastExcess) continue;
    if (!find_way(fired, std::min(kLongestWay, faults - kLeastExcess))) continue;
    toggle(cluster, chosen), toggle(way_, chosen);
    is_shorter = true;
  }
  return is_shorter;
}

void ShortcutFinder::split_into_clusters(const IndexSet& chosen) {
  const auto for_checks = [&](int i, auto visit) {
    for (int32_t check : graph_->checks_of[chosen[i]]) visit(check);
  };
  clusters_.assign(connected_.label(chosen.size(), graph_->checks, for_checks, labels_), {});
  for (size_t i = 0; i < chosen.size(); ++i) clusters_[labels_[i]].push_back(chosen[i]);
}

bool ShortcutFinder::find_way(const IndexSet& fired, int most_columns) {
  check_interrupt();
  widest_column_ = 0, steps_left_ = kMostSteps;
  for (int column = 0; column < graph_->variables; ++column)
    widest_column_ = std::max<int>(widest_column_, graph_->checks_of[column].size());
  is_fired_.assign(graph_->checks, false);
  for (int32_t check : fired) is_fired_[check] = true;
  touched_ = fired, fired_count_ = fired.size();
  way_.clear();
  for (int columns = 0; columns <= most_columns; ++columns)
    if (extend(columns)) return true;
  return false;
}

// Some column of the way must meet the oldest check that still fires.
bool ShortcutFinder::extend(int columns_left) {
  if (!fired_count_) return true;
  if (fired_count_ > columns_left * widest_column_ || steps_left_ <= 0) return false;
  const int check = *std::find_if(touched_.begin(), touched_.end(), [&](int each) { return is_fired_[each]; });
  const size_t known = touched_.size();
  for (int32_t column : graph_->variables_of[check]) {
    --steps_left_;
    flip(column), way_.push_back(column);
    touched_.insert(touched_.end(), graph_->checks_of[column].begin(), graph_->checks_of[column].end());
    if (extend(columns_left - 1)) return true;
    flip(column), way_.pop_back();
    touched_.resize(known);
  }
  return false;
}

void ShortcutFinder::flip(int column) {
  for (int32_t check : graph_->checks_of[column]) fired_count_ += (is_fired_[check] ^= 1) ? 1 : -1;
}

}  // namespace qptorch
