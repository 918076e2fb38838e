// Rivals of a finished matching. One tree grows from the sources. Its dual objective rises with the time, so the time
// at which it lands on a sink is that rival's cost. Sealing takes nodes out of the graph, and the tree grows on.
#include "matching/matcher.hpp"

namespace qptorch {

void Matcher::challenge(const Shore& shore, Ticks limit) {
  agenda_.restart();
  shore_ = &shore, limit_ = limit, next_crossing_ = 0;
  for (const Step& step : steps_)
    if (step.node != kNone) nodes_[step.node].alarm = kNever;
  for (const Step& step : steps_) {
    if (step.node == kNone || shore.distances[step.node] == kNever) continue;
    const Cover own = cover(nodes_[step.node]);
    if (own.depth >= 0 && wait_for_shore(step.node, own) < limit) wake(step.node, wait_for_shore(step.node, own));
  }
  const int32_t first_child = children_.size();
  children_.push_back({shore_defect_, {}});
  for (int32_t index = 0; index < static_cast<int32_t>(regions_.size()); ++index) {
    const Region& region = regions_[index];
    if (region.parent != kNone || region.match.path == kNone || region.match.to != kBoundary) continue;
    if (probe_->roles[steps_[region.match.path].column] == Role::kSource) children_.push_back({index, region.match});
  }
  origin_ = enclose(first_child, shore_defect_);
}

Ticks Matcher::next_rival(std::vector<int32_t>& columns) {
  const std::vector<Crossing>& crossings = shore_->crossings;
  while (next_crossing_ < crossings.size() && is_sealed(crossings[next_crossing_].sink.node)) ++next_crossing_;
  const Ticks end = next_crossing_ < crossings.size() ? std::min(limit_, crossings[next_crossing_].cost) : limit_;
  open_trees_ = 1;
  run(end);
  if (!open_trees_) return trace_landing(columns), agenda_.now();
  if (end < limit_) {
    const Exit sink = crossings[next_crossing_].sink;
    trace(add_step(sink.column, add_step(kFromShore, kNone, kNone, sink.node), kNone), columns);
  }
  return end;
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

// If the link, from a growing region, would augment the matching, stops the run and leaves the matching as it is.
bool Matcher::lands(Link link) {
  const Region* const other = link.to == kBoundary ? nullptr : &regions_[top(link.to)];
  if (other && (other->tree != kNone || other->match.to != kBoundary)) return false;
  landing_ = link, open_trees_ = 0;
  return true;
}

// The links from the sink up to the sources, and the ways through the blossoms between them.
void Matcher::trace_landing(std::vector<int32_t>& columns) {
  links_.assign(1, landing_);
  if (landing_.to != kBoundary) {
    links_.push_back(regions_[top(landing_.to)].match);
    folded_.emplace_back(landing_.to, links_.back().from);
  }
  int32_t entry = landing_.from;
  for (Link match; (match = regions_[top(entry)].match).path != kNone; entry = links_.back().to) {
    const Link up = regions_[top(match.to)].up;
    folded_.emplace_back(entry, match.from);
    folded_.emplace_back(match.to, up.from);
    links_.push_back(match), links_.push_back(up);
  }
  for (folded_.emplace_back(entry, shore_defect_); !folded_.empty();) {
    const auto [from, to] = folded_.back();
    folded_.pop_back();
    if (from != to) cross_blossom(from, to);
  }
  for (const Link& link : links_) trace(link.path, columns);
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
  if (parent == origin_) {  // each child has a link of its own to the sources
    for (const auto& [place, defect] : {std::pair(start, from), std::pair(end, to)}) {
      if (defect == shore_defect_) continue;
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
