#include "matching/matcher.hpp"

namespace qptorch {

bool Matcher::solve(const EdgeGraph& graph, const Ticks* weights, const std::vector<int32_t>& fired,
                    const Probe* probe) {
  reset();
  graph_ = &graph, weights_ = weights, probe_ = probe;
  if (static_cast<int>(nodes_.size()) < graph.nodes()) nodes_.resize(graph.nodes());
  for (int32_t node : fired) add_defect(node);
  boundary_defect_ = add_defect(kNone), add_defect(kNone);
  pair_neighbours(fired);
  for (int32_t defect = 0; defect < boundary_defect_; ++defect)
    if (regions_[defect].match.path == kNone) ++open_trees_, add_to_tree(defect, defect, 1);
  run(kNever);
  return !open_trees_;
}

void Matcher::reset() {
  for (const Step& step : steps_)
    if (step.node != kNone) nodes_[step.node] = {};
  queue_.restart();
  steps_.clear(), clocks_.clear(), defects_.clear(), regions_.clear(), children_.clear();
  tree_entries_.clear(), tree_heads_.clear();
  open_trees_ = 0, boundaries_ = nullptr, seal_ = kNone, end_ = kNever;
}

int32_t Matcher::add_defect(int32_t node) {
  const int32_t index = defects_.size(), step = node == kNone ? kNone : add_step(kNone, kNone, kNone, node);
  if (node != kNone) nodes_[node] = {index, 0, step, kNever};
  clocks_.push_back({0, 0, index});
  defects_.push_back({index, 0, step, kNone});
  regions_.push_back({index, index, index, 1});
  tree_heads_.push_back(kNone);
  return index;
}

// Most defects come in pairs across one edge. Two that would meet before either reaches a node are matched at once.
void Matcher::pair_neighbours(const std::vector<int32_t>& fired) {
  nearest_.resize(fired.size());
  for (int32_t defect = 0; defect < boundary_defect_; ++defect) {
    // A weight above an arc's place orders the arcs without a branch.
    const Span<Arc> arcs = graph_->arcs_of(fired[defect]);
    Ticks lightest = kNever;
    uint64_t best = ~uint64_t{0};
    for (int i = 0; i < arcs.size(); ++i) {
      const Ticks weight = weights_[arcs[i].column];
      const bool is_to_defect = (arcs[i].to != kBoundary) & (nodes_[std::max(arcs[i].to, 0)].source != kNone);
      lightest = std::min(lightest, weight);
      best = std::min(best, (uint64_t(weight) << 32 | i) | (is_to_defect - uint64_t{1}));
    }
    nearest_[defect] = kNone;
    if (best >> 33 > uint64_t(lightest)) continue;
    const Arc arc = arcs[static_cast<uint32_t>(best)];
    const int32_t other = nearest_[defect] = nodes_[arc.to].source;
    if (other > defect || nearest_[other] != defect) continue;
    regions_[defect].match = {defect, other, add_step(arc.column, kNone, kNone)};
    regions_[other].match = regions_[defect].match.reversed();
    clocks_[defect].intercept = clocks_[other].intercept = weights_[arc.column] / 2;
  }
}

void Matcher::run(Ticks limit) {
  for (int32_t subject; open_trees_ && queue_.pop(limit, subject);) {
    Ticks& next_event = subject >= 0 ? nodes_[subject].next_event : regions_[~subject].next_event;
    if (next_event != queue_.now()) continue;
    next_event = kNever;
    subject >= 0 ? look_at_node(subject) : shatter_or_implode(~subject);
  }
}

void Matcher::collect(std::vector<int32_t>& columns) {
  edges_.clear();
  for (int32_t index = 0; index < static_cast<int32_t>(regions_.size()); ++index) {
    const Region& region = regions_[index];
    if (region.parent != kNone || region.match.path == kNone) continue;
    if (region.match.from > region.match.to) edges_.push_back(region.match);
    if (region.children) unexpanded_.emplace_back(region.match.from, index);
  }
  while (!unexpanded_.empty()) {
    const auto [defect, region] = unexpanded_.back();
    unexpanded_.pop_back();
    expand_blossoms(defect, region);
  }
  for (const CompressedEdge& edge : edges_) trace(edge.path, columns);
}

// The defect is matched outside the region. In each blossom between the two, that leaves the other children to pair up.
void Matcher::expand_blossoms(int32_t defect, int32_t outermost) {
  for (int32_t inner = defect; inner != outermost; inner = regions_[inner].parent) {
    const int32_t parent = regions_[inner].parent, size = regions_[parent].children;
    const Child* const children = &children_[regions_[parent].first_child];
    const int place = child_holding(parent, inner);
    for (int i = 1; i < size; ++i) {
      const auto& [region, edge] = children[(place + i) % size];
      edges_.push_back(edge);
      unexpanded_.emplace_back(edge.from, region);
      unexpanded_.emplace_back(edge.to, children[(place + ++i) % size].region);
    }
  }
}

void Matcher::trace(int32_t path, std::vector<int32_t>& columns) {
  for (untraced_.assign(1, path); !untraced_.empty();) {
    const Step& step = steps_[untraced_.back()];
    untraced_.pop_back();
    if (step.column >= 0) columns.push_back(step.column);
    if (step.column < kNone) {
      const std::vector<Arc>& ways_back = boundaries_->sides[step.column - kFromBoundary].ways_back;
      for (int32_t node = step.node; node != kBoundary; node = ways_back[node].to)
        columns.push_back(ways_back[node].column);
    }
    for (int32_t part : {step.first, step.second})
      if (part != kNone) untraced_.push_back(part);
  }
}

}  // namespace qptorch
