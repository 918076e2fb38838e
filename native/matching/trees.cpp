// Alternating trees. A growing region's parent is its match, which shrinks, and whose `parent_edge` leads further up.
#include <utility>

#include "matching/matcher.hpp"

namespace qptorch {

void Matcher::add_to_tree(int32_t region, int32_t tree, int slope) {
  regions_[region].tree = tree;
  tree_entries_.push_back({region, std::exchange(tree_heads_[tree], tree_entries_.size())});
  set_slope(region, slope);
}

// Two regions have touched, or one has touched the boundary. At least one of them is growing.
void Matcher::handle_collision(CompressedEdge edge) {
  if (!slope_of(top_region(edge.from))) edge = edge.reversed();
  const int32_t tree = regions_[top_region(edge.from)].tree;
  if (edge.to != kBoundary) {
    Region& other = regions_[top_region(edge.to)];
    if (other.tree == tree) return form_blossom(edge);
    if (other.tree == kNone && other.match.to != kBoundary) {
      other.parent_edge = edge.reversed();
      add_to_tree(top_region(edge.to), tree, -1);
      return add_to_tree(top_region(other.match.to), tree, 1);
    }
    if (boundaries_) {  // the run stops, and leaves the matching as it is
      collision_ = edge, open_trees_ = 0;
      return;
    }
    if (other.tree == kNone) other.match = edge.reversed();
    else augment(edge.reversed());
  }
  augment(edge);
}

// Matches a growing region by this edge, and shifts every match on the way to its root.
void Matcher::augment(CompressedEdge edge) {
  const int32_t tree = regions_[top_region(edge.from)].tree;
  for (CompressedEdge old; (old = std::exchange(regions_[top_region(edge.from)].match, edge)).path != kNone;) {
    Region& parent = regions_[top_region(old.to)];
    edge = (parent.match = parent.parent_edge).reversed();
  }
  dissolve_tree(tree);
}

void Matcher::dissolve_tree(int32_t tree) {
  for (int32_t entry = tree_heads_[tree]; entry != kNone; entry = tree_entries_[entry].next) {
    Region& region = regions_[tree_entries_[entry].region];
    if (region.tree != tree) continue;
    region.tree = kNone;
    set_slope(tree_entries_[entry].region, 0);
  }
  --open_trees_;
}

void Matcher::form_blossom(CompressedEdge edge) {
  // Both ends climb in turn, until one reaches a region that the other has passed.
  is_on_branch_.resize(std::max(is_on_branch_.size(), regions_.size()));
  int32_t ends[] = {top_region(edge.from), top_region(edge.to)}, base = kNone;
  for (auto& branch : branches_) branch.clear();
  is_on_branch_[ends[0]] = is_on_branch_[ends[1]] = true;
  for (int side = 0; base == kNone; side ^= 1) {
    const CompressedEdge match = regions_[ends[side]].match;
    if (match.path == kNone) continue;
    const CompressedEdge parent_edge = regions_[top_region(match.to)].parent_edge;
    branches_[side].push_back({ends[side], match});
    branches_[side].push_back({top_region(match.to), parent_edge});
    if (std::exchange(is_on_branch_[ends[side] = top_region(parent_edge.to)], true)) base = ends[side];
  }
  for (int side : {0, 1}) {
    auto& branch = branches_[side];
    is_on_branch_[ends[side]] = false;
    for (const Child& child : branch) is_on_branch_[child.region] = false;
    branch.erase(std::find_if(branch.begin(), branch.end(), [&](auto& c) { return c.region == base; }), branch.end());
  }

  const int32_t first_child = children_.size();
  children_.insert(children_.end(), branches_[0].begin(), branches_[0].end());
  int32_t region = base;
  for (auto child = branches_[1].rbegin(); child != branches_[1].rend(); region = child++->region)
    children_.push_back({region, child->edge.reversed()});
  children_.push_back({region, edge.reversed()});
  const int32_t blossom = wrap_into_blossom(first_child, regions_[base].tree);
  regions_[blossom].match = regions_[base].match;
}

// Makes one growing region of the last children.
int32_t Matcher::wrap_into_blossom(int32_t first_child, int32_t tree) {
  const int32_t index = regions_.size();
  const Span<Child> children{children_.data() + first_child, children_.data() + children_.size()};
  int32_t largest = children[0].region;
  for (const Child& child : children)
    if (regions_[child.region].size > regions_[largest].size) largest = child.region;
  Region blossom{regions_[largest].clock, regions_[children[0].region].first_defect, kNone, 0};
  for (const Child& child : children) {
    Region& region = regions_[child.region];
    set_slope(child.region, 1);
    if (child.region != largest) set_slope(child.region, 0);
    if (blossom.size) defects_[blossom.last_defect].next = region.first_defect;
    blossom.last_defect = region.last_defect, blossom.size += region.size;
    region.parent = index, region.tree = kNone;
  }
  for (const Child& child : children)
    if (child.region != largest) move_to_clock(child.region, blossom.clock);
  blossom.created_at = clocks_[blossom.clock].at(queue_.now());
  blossom.first_child = first_child, blossom.children = children.size();
  clocks_[blossom.clock].region = index;
  regions_.push_back(blossom);
  add_to_tree(index, tree, 1);
  return index;
}

// Puts the region's defects on another clock, and keeps their radii.
void Matcher::move_to_clock(int32_t region, int32_t clock) {
  const Ticks now = queue_.now();
  int32_t index = regions_[region].first_defect;
  const Ticks shift = clocks_[defects_[index].clock].at(now) - clocks_[clock].at(now);
  for (int32_t left = regions_[region].size; left--; index = defects_[index].next)
    defects_[index].clock = clock, defects_[index].offset += shift;
}

int Matcher::child_holding(int32_t region, int32_t defect) const {
  while (regions_[defect].parent != region) defect = regions_[defect].parent;
  int place = 0;
  while (children_[regions_[region].first_child + place].region != defect) ++place;
  return place;
}

// A shrinking region's own dual has reached zero.
void Matcher::shatter_or_implode(int32_t index) {
  const Region old = regions_[index];
  if (!old.children)  // its parent and its match now touch through it
    return form_blossom({old.match.to, old.parent_edge.to, add_step(kNone, old.match.path, old.parent_edge.path)});

  // One way round the loop, from the tree's entry to the match, has an even length. It stays in the tree.
  const int entry = child_holding(index, old.parent_edge.from), size = old.children;
  const int ahead = (child_holding(index, old.match.from) - entry + size) % size;
  const bool forwards = ahead % 2 == 0;
  const int length = forwards ? ahead : size - ahead;
  const auto child = [&](int i) { return children_[old.first_child + (entry + (forwards ? i : size - i)) % size]; };
  const auto edge_after = [&](int i) { return forwards ? child(i).edge : child(i + 1).edge.reversed(); };
  regions_[index].tree = kNone, regions_[index].parent = index;
  for (int i = 0; i < size; ++i) {
    Region& region = regions_[child(i).region];
    if (region.clock != old.clock) move_to_clock(child(i).region, region.clock);
    Clock& clock = clocks_[region.clock];
    clock = {clock.at(queue_.now()) + queue_.now(), -1, child(i).region};
    region.parent = kNone;
  }
  for (int i = 0; i < size; ++i) {
    Region& region = regions_[child(i).region];
    const bool leads = (i % 2 == 0) == (i <= length);
    region.match = i == length ? old.match : leads ? edge_after(i) : edge_after(i - 1).reversed();
    if (i > length) {
      set_slope(child(i).region, 0);
      continue;
    }
    if (leads) region.parent_edge = i ? edge_after(i - 1).reversed() : old.parent_edge;
    add_to_tree(child(i).region, old.tree, leads ? -1 : 1);
  }
}

}  // namespace qptorch
