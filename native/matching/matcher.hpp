// Minimum-weight matching by Edmonds' blossoms, grown on the graph itself as in sparse blossom (arXiv 2303.15933).
//
// A defect is a fired check. A region is a defect or an odd loop of regions, and covers the nodes within its radius.
// Regions never overlap, so their radii are a feasible dual solution; a compressed edge joins two that touch. The work
// follows the defects and what they cover, not the graph.
//
// flood.cpp moves the regions, trees.cpp rearranges them when they meet, matcher.cpp starts and ends a run, and
// complementary.cpp goes on from there to the complements.
#pragma once

#include "matching/boundary_distances.hpp"

namespace qptorch {

// Between events, these hold:
// - A top region, which is one with no parent, is in an alternating tree or else matched and frozen. In a tree it grows
//   or shrinks at a rate of one. Each tree has one unmatched region, its root.
// - Each compressed edge of a match, a tree or a blossom is tight: its weight is the sum of the radii that it crosses.
// - No region's own radius is negative. One that shrinks to zero shatters if it is a blossom, and else implodes.
// - Each node that can cause an event is scheduled no later than that. An entry of the queue counts only if its time is
//   still its subject's `next_event`; a subject is a node, or ~index for a region.
// So when no tree is left, the matching weighs the sum of the radii, which proves it the lightest.
class Matcher {
 public:
  // False if no error fires these nodes.
  // A `probe` closes its exits, and is the one that `start_complementary_search` asks.
  bool solve(const EdgeGraph& graph, const Ticks* weights, const std::vector<int32_t>& fired, const Probe* probe);

  // Appends the answer's columns. One that comes twice cancels.
  void collect(std::vector<int32_t>& columns);

  // Starts to look for complements: paths that would augment the answer from the probe's sources to its sinks.
  // Afterwards `collect` may not be called.
  void start_complementary_search(const ProbeDistances& boundaries, Ticks limit);

  // The exact weight of the lightest complement that passes no sealed node, or the limit if it is no less.
  // In the first case its columns are appended, and its nodes must be sealed before the next call.
  Ticks next_complement(std::vector<int32_t>& columns);
  void seal(int32_t node);

  // What the radii leave of an edge's weight. Any other answer weighs more by at least the slack of its own edges.
  Ticks slack(int32_t node, Arc arc) const;

 private:
  static constexpr int32_t kNone = -1;

  struct Node {
    int32_t source = kNone;     // the defect whose region came last; it may have receded since
    Ticks distance = 0;         // from that defect
    int32_t step = kNone;       // the path to it
    Ticks next_event = kNever;  // when it is next looked at; negative once it is sealed
  };
  // Paths share their parts, and outlive the regions that found them. A path is a column and two earlier paths.
  struct Step {
    int32_t column, first, second;
    int32_t node, next;  // for a step onto a node: that node, and the defect's previous such step
  };
  static constexpr int32_t kFromBoundary = -3;  // plus a side, as a column: that boundary's path to the step's node
  struct CompressedEdge {
    int32_t from = kNone, to = kNone;  // defects; one to the boundary has kBoundary
    int32_t path = kNone;

    CompressedEdge reversed() const { return {to, from, path}; }
  };
  // All defects of a top region grow alike, so they share a clock. A blossom takes over its largest child's.
  struct Clock {
    Ticks intercept;
    int32_t slope, region;  // the slope is 1, 0 or -1, and the region is the top one

    Ticks at(Ticks time) const { return intercept + slope * time; }
  };
  struct Defect {
    int32_t clock;
    Ticks offset;       // its radius is its clock plus this
    int32_t last_step;  // the newest of those onto its nodes
    int32_t next;       // the defects of a region follow one another
  };
  struct Region {
    int32_t clock, first_defect, last_defect, size;  // `size` counts its defects
    Ticks created_at = 0;  // its clock when it was made; its own dual is what the clock has added since
    int32_t parent = kNone;  // the blossom around it; itself, once it has shattered
    int32_t tree = kNone;
    int32_t first_child = 0, children = 0;        // in `children_`
    CompressedEdge match = {}, parent_edge = {};  // `parent_edge` leads from a shrinking region toward its tree's root
    Ticks next_event = kNever;
  };
  struct Child {
    int32_t region;
    CompressedEdge edge;  // to the next child; in the origin, to its source
  };
  // A tree is named for the defect that was its root.
  struct TreeEntry {
    int32_t region, next;
  };
  struct LocalRadius {
    Ticks radius;  // how far the region reaches past the node; negative if none does
    int32_t slope, clock;
  };

  // matcher.cpp
  void reset();
  int32_t add_defect(int32_t node);
  void pair_neighbours(const std::vector<int32_t>& fired);
  void run(Ticks limit);
  void expand_blossoms(int32_t defect, int32_t region);
  void trace(int32_t path, std::vector<int32_t>& columns);

  // complementary.cpp
  bool is_sealed(int32_t node) const { return nodes_[node].next_event < 0; }
  void trace_collision(std::vector<int32_t>& columns);
  void climb(int32_t entry);
  void cross_blossom(int32_t from, int32_t to);

  // flood.cpp
  LocalRadius local_radius(const Node& node) const {
    if (node.source == kNone) return {-1, 0, kNone};
    const Defect& defect = defects_[node.source];
    const Clock& clock = clocks_[defect.clock];
    return {defect.offset + clock.at(queue_.now()) - node.distance, clock.slope, defect.clock};
  }
  bool is_free(int32_t node) const { return (node != kBoundary) & (nodes_[std::max(node, 0)].source == kNone); }
  int32_t add_step(int32_t column, int32_t first, int32_t second, int32_t node = kNone, int32_t next = kNone) {
    steps_.push_back({column, first, second, node, next});
    return steps_.size() - 1;
  }
  void schedule_node(int32_t node, Ticks wait);
  void look_at_node(int32_t node);
  void arrive_at_empty_node(const Node& from, Arc arc);
  Ticks time_to_boundary(int side, int32_t node, LocalRadius own) const;
  void set_slope(int32_t region, int slope);
  void reschedule_nodes(int32_t region);

  // trees.cpp
  int32_t top_region(int32_t defect) const { return clocks_[defects_[defect].clock].region; }
  int slope_of(int32_t region) const { return clocks_[regions_[region].clock].slope; }
  void add_to_tree(int32_t region, int32_t tree, int slope);
  void handle_collision(CompressedEdge edge);
  void augment(CompressedEdge edge);
  void dissolve_tree(int32_t tree);
  void form_blossom(CompressedEdge edge);
  int32_t wrap_into_blossom(int32_t first_child, int32_t tree);
  void move_to_clock(int32_t region, int32_t clock);
  void shatter_or_implode(int32_t region);
  int child_holding(int32_t region, int32_t defect) const;

  const EdgeGraph* graph_ = nullptr;
  const Ticks* weights_ = nullptr;
  const Probe* probe_ = nullptr;
  EventQueue queue_;
  std::vector<Node> nodes_;  // blank unless a step leads onto them, so a reset follows the steps
  std::vector<Step> steps_;
  std::vector<Clock> clocks_;
  std::vector<Defect> defects_;
  std::vector<Region> regions_;          // the first are the defects
  std::vector<Child> children_;          // each blossom's are together, in the order of its loop
  std::vector<TreeEntry> tree_entries_;  // a list for each tree; it may hold regions that have left
  std::vector<int32_t> tree_heads_;      // of those lists
  int open_trees_ = 0;                   // the run ends at zero

  // In a complementary search, the sources are one more defect, and the sinks the next. Each has an origin, which holds
  // it and every region that was matched to its exits.
  const ProbeDistances* boundaries_ = nullptr;
  int32_t boundary_defect_ = kNone, origins_[2] = {};
  int32_t seal_ = kNone;       // a defect that covers nothing, and to which sealed nodes belong
  Ticks limit_ = 0, end_ = 0;  // of a complement's weight, and of the time
  size_t next_crossing_ = 0;   // all earlier ones are sealed
  CompressedEdge collision_;   // of the two trees

  std::vector<int32_t> nearest_;       // for each defect, the one that it would meet first, or kNone
  std::vector<Child> branches_[2];     // the two ways up the tree, while a blossom forms
  std::vector<uint8_t> is_on_branch_;  // by region; all false between calls
  std::vector<CompressedEdge> edges_;
  std::vector<std::pair<int32_t, int32_t>> unexpanded_;  // work that `collect` or `trace_collision` has yet to do
  std::vector<int32_t> untraced_;
};

}  // namespace qptorch
