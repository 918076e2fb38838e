#include "matching/slack_loops.hpp"

#include <utility>

#include "base/interrupts.hpp"

namespace qptorch {

Ticks SlackLoops::find(const Sector& sector, const Matcher& matcher, const std::vector<int32_t>& roots, Ticks limit,
                       std::vector<int32_t>& loop) {
  sector_ = &sector, matcher_ = &matcher, loop_ = &loop, least_ = limit;
  if (static_cast<int>(labels_.size()) < sector.graph.checks) labels_.resize(sector.graph.checks);
  queue_.restart();
  for (const auto [node, column] : sector.edges->exits)
    relax(node, matcher.slack(node, {kBoundary, column}), {kBoundary, column}, sector.keys[column]);
  spread(true);
  for (int32_t root : roots) {
    check_interrupt();
    relax(root, 0, {kBoundary, -1}, 0);
    spread(false);
    labels_[root].is_spent = true;
  }
  for (int32_t root : roots) labels_[root].is_spent = false;
  return least_;
}

void SlackLoops::relax(int32_t node, Ticks distance, Arc way_back, uint64_t key) {
  Label& label = labels_[node];
  if (distance >= label.distance || label.is_spent || 2 * distance >= least_) return;
  if (label.distance == kNever) reached_.push_back(node);
  label.distance = distance, label.way_back = way_back, label.key = key;
  queue_.push(distance, node);
}

// The shortest logical loop through a root is two shortest paths and one edge, so half its length is far enough.
void SlackLoops::spread(bool from_exits) {
  for (int32_t node; queue_.pop((least_ + 1) / 2, node);) {
    Label& label = labels_[node];
    if (std::exchange(label.is_final, true)) continue;
    for (const Arc arc : sector_->edges->arcs_of(node)) {
      const Ticks distance = label.distance + matcher_->slack(node, arc);
      const uint64_t key = label.key ^ sector_->keys[arc.column];
      if (arc.to == kBoundary) {
        if (from_exits && key && sector_->window_regions[arc.column] != WindowRegion::kOpenBuffer)
          close(node, arc, distance);
      } else if (!labels_[arc.to].is_final) {
        relax(arc.to, distance, {node, arc.column}, key);
      } else if (labels_[arc.to].key != key) {
        close(node, arc, distance + labels_[arc.to].distance);
      }
    }
  }
  for (int32_t node : reached_) labels_[node] = {};
  reached_.clear();
  queue_.restart();
}

void SlackLoops::close(int32_t node, Arc arc, Ticks slack) {
  if (slack >= least_) return;
  least_ = slack;
  loop_->assign(1, arc.column);
  for (int32_t end : {node, arc.to})
    for (; end != kBoundary && labels_[end].way_back.column >= 0; end = labels_[end].way_back.to)
      loop_->push_back(labels_[end].way_back.column);
}

}  // namespace qptorch
