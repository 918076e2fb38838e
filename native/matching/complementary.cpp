// The complements of a finished matching. One tree grows from the sources and one from the sinks. Their dual objective
// rises at twice the time, so when they meet, that is the complement's weight. Sealing takes nodes out of the graph,
// and they grow on.
#include "matching/matcher.hpp"

namespace qptorch {

void Matcher::start_complementary_search(const ProbeDistances& boundaries, Ticks limit) {
  queue_.restart();
  boundaries_ = &boundaries, limit_ = limit, end_ = half_of(limit), next_crossing_ = 0;
  for (const Step& step : steps_)
    if (step.node != kNone) nodes_[step.node].next_event = kNever;
  for (const Step& step : steps_) {
    if (step.node == kNone) continue;
    if (const LocalRadius own = local_radius(nodes_[step.node]); own.radius >= 0)
      schedule_node(step.node, std::min(time_to_boundary(0, step.node, own), time_to_boundary(1, step.node, own)));
  }
  const int32_t regions = regions_.size();
  for (int side : {0, 1}) {
    const int32_t first_child = children_.size();
    children_.push_back({boundary_defect_ + side, {}});
    for (int32_t index = 0; index < regions; ++index) {
      const Region& region = regions_[index];
      if (region.parent != kNone || region.match.path == kNone || region.match.to != kBoundary) continue;
      if (probe_->roles[steps_[region.match.path].column] == (side ? Role::kSink : Role::kSource))
        children_.push_back({index, region.match});
    }
    origins_[side] = wrap_into_blossom(first_child, boundary_defect_ + side);
  }
}

Ticks Matcher::next_complement(std::vector<int32_t>& columns) {
  const std::vector<Crossing>& crossings = boundaries_->crossings;
  while (next_crossing_ < crossings.size() && is_sealed(crossings[next_crossing_].node)) ++next_crossing_;
  const Ticks most = next_crossing_ < crossings.size() ? std::min(limit_, crossings[next_crossing_].weight) : limit_;
  open_trees_ = 2;
  run(half_of(most));
  if (!open_trees_) return trace_collision(columns), 2 * queue_.now();
  for (int side = 0; most < limit_ && side < 2; ++side)
    trace(add_step(kFromBoundary + side, kNone, kNone, crossings[next_crossing_].node), columns);
  return most;
}

// The node looks like a defect's own, which no other region takes, and is never scheduled.
void Matcher::seal(int32_t node) {
  if (seal_ == kNone) {
    seal_ = defects_.size();
    defects_.push_back({static_cast<int32_t>(clocks_.size()), 0, kNone, kNone});
    clocks_.push_back({-1, 0, kNone});
  }
  nodes_[node] = {seal_, 0, add_step(kNone, kNone, kNone, node), -1};
}

void Matcher::trace_collision(std::vector<int32_t>& columns) {
  edges_.assign(1, collision_);
  climb(collision_.from), climb(collision_.to);
  while (!unexpanded_.empty()) {
    const auto [from, to] = unexpanded_.back();
    unexpanded_.pop_back();
    if (from != to) cross_blossom(from, to);
  }
  for (const CompressedEdge& edge : edges_) trace(edge.path, columns);
}

// Notes the compressed edges from a defect of a growing region up to its tree's boundary, and the blossoms to cross
// between them.
void Matcher::climb(int32_t entry) {
  for (CompressedEdge match; (match = regions_[top_region(entry)].match).path != kNone; entry = edges_.back().to) {
    const CompressedEdge parent_edge = regions_[top_region(match.to)].parent_edge;
    unexpanded_.emplace_back(entry, match.from);
    unexpanded_.emplace_back(match.to, parent_edge.from);
    edges_.push_back(match), edges_.push_back(parent_edge);
  }
  unexpanded_.emplace_back(entry, regions_[top_region(entry)].tree);  // a tree is named for the defect at its root
}

// Moves a blossom's outer match between two of its defects. In the smallest blossom that holds both, the compressed
// edges on the even way between their children change, and so does the outer match of each child on that way.
void Matcher::cross_blossom(int32_t from, int32_t to) {
  int32_t first = from, second = to;
  while (regions_[first].parent != regions_[second].parent) {  // a blossom is younger than its children
    int32_t& lower = regions_[first].parent < regions_[second].parent ? first : second;
    lower = regions_[lower].parent;
  }
  const int32_t parent = regions_[first].parent, size = regions_[parent].children;
  const Child* const children = &children_[regions_[parent].first_child];
  int start = child_holding(parent, first), end = child_holding(parent, second);
  if (parent == origins_[0] || parent == origins_[1]) {  // each child but the boundary has an edge of its own to it
    for (const auto& [place, defect] : {std::pair(start, from), std::pair(end, to)}) {
      if (!place) continue;
      edges_.push_back(children[place].edge);
      unexpanded_.emplace_back(defect, edges_.back().from);
    }
    return;
  }
  if ((end - start + size) % size % 2) std::swap(start, end), std::swap(from, to);
  for (; start != end; start = (start + 1) % size, from = edges_.back().to) {
    edges_.push_back(children[start].edge);
    unexpanded_.emplace_back(from, edges_.back().from);
  }
  unexpanded_.emplace_back(from, to);
}

}  // namespace qptorch
