// Rivals of a finished matching. One tree grows from the sources and one from the sinks. Their dual objective rises at
// twice the time, so when they meet, that is the rival's cost. Sealing takes nodes out of the graph, and they grow on.
#include "matching/matcher.hpp"

namespace qptorch {

void Matcher::challenge(const Shores& shores, Ticks limit) {
  agenda_.restart();
  shores_ = &shores, limit_ = limit, end_ = half_of(limit), next_crossing_ = 0;
  for (const Step& step : steps_)
    if (step.node != kNone) nodes_[step.node].alarm = kNever;
  for (const Step& step : steps_) {
    if (step.node == kNone) continue;
    if (const Cover own = cover(nodes_[step.node]); own.depth >= 0)
      wake(step.node, std::min(wait_for_shore(0, step.node, own), wait_for_shore(1, step.node, own)));
  }
  const int32_t regions = regions_.size();
  for (int side : {0, 1}) {
    const int32_t first_child = children_.size();
    children_.push_back({shore_defect_ + side, {}});
    for (int32_t index = 0; index < regions; ++index) {
      const Region& region = regions_[index];
      if (region.parent != kNone || region.match.path == kNone || region.match.to != kBoundary) continue;
      if (probe_->roles[steps_[region.match.path].column] == (side ? Role::kSink : Role::kSource))
        children_.push_back({index, region.match});
    }
    origins_[side] = enclose(first_child, shore_defect_ + side);
  }
}

Ticks Matcher::next_rival(std::vector<int32_t>& columns) {
  const std::vector<Crossing>& crossings = shores_->crossings;
  while (next_crossing_ < crossings.size() && is_sealed(crossings[next_crossing_].node)) ++next_crossing_;
  const Ticks most = next_crossing_ < crossings.size() ? std::min(limit_, crossings[next_crossing_].cost) : limit_;
  open_trees_ = 2;
  run(half_of(most));
  if (!open_trees_) return trace_meeting(columns), 2 * agenda_.now();
  for (int side = 0; most < limit_ && side < 2; ++side)
    trace(add_step(kFromShore + side, kNone, kNone, crossings[next_crossing_].node), columns);
  return most;
}

// The node looks like a defect's own, which no other region takes, and is never woken.
void Matcher::seal(int32_t node) {
  if (seal_ == kNone) {
    seal_ = defects_.size();
    defects_.push_back({static_cast<int32_t>(clocks_.size()), 0, kNone, kNone});
    clocks_.push_back({-1, 0, kNone});
  }
  nodes_[node] = {seal_, 0, add_step(kNone, kNone, kNone, node), -1};
}

void Matcher::trace_meeting(std::vector<int32_t>& columns) {
  links_.assign(1, meeting_);
  climb(meeting_.from), climb(meeting_.to);
  while (!folded_.empty()) {
    const auto [from, to] = folded_.back();
    folded_.pop_back();
    if (from != to) cross_blossom(from, to);
  }
  for (const Link& link : links_) trace(link.path, columns);
}

// Notes the links from a defect of a growing region up to its tree's shore, and the blossoms to cross between them.
void Matcher::climb(int32_t entry) {
  for (Link match; (match = regions_[top(entry)].match).path != kNone; entry = links_.back().to) {
    const Link up = regions_[top(match.to)].up;
    folded_.emplace_back(entry, match.from);
    folded_.emplace_back(match.to, up.from);
    links_.push_back(match), links_.push_back(up);
  }
  folded_.emplace_back(entry, regions_[top(entry)].tree);  // a tree is named for the defect at its root
}

// Moves a blossom's outer match between two of its defects. In the smallest blossom that holds both, the links on the
// even way between their children change, and so does the outer match of each child on that way.
void Matcher::cross_blossom(int32_t from, int32_t to) {
  int32_t first = from, second = to;
  while (regions_[first].parent != regions_[second].parent) {  // a blossom is younger than its children
    int32_t& lower = regions_[first].parent < regions_[second].parent ? first : second;
    lower = regions_[lower].parent;
  }
  const int32_t parent = regions_[first].parent, size = regions_[parent].children;
  const Child* const children = &children_[regions_[parent].first_child];
  int start = child_holding(parent, first), end = child_holding(parent, second);
  if (parent == origins_[0] || parent == origins_[1]) {  // each child but the shore has a link of its own to it
    for (const auto& [place, defect] : {std::pair(start, from), std::pair(end, to)}) {
      if (!place) continue;
      links_.push_back(children[place].link);
      folded_.emplace_back(defect, links_.back().from);
    }
    return;
  }
  if ((end - start + size) % size % 2) std::swap(start, end), std::swap(from, to);
  for (; start != end; start = (start + 1) % size, from = links_.back().to) {
    links_.push_back(children[start].link);
    folded_.emplace_back(from, links_.back().from);
  }
  folded_.emplace_back(from, to);
}

}  // namespace qptorch
