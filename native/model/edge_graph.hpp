// A sector whose columns have two checks at most, as a graph, with the questions that find its logical errors.
#pragma once

#include "model/graph.hpp"

namespace qptorch {

constexpr int32_t kBoundary = -1;

// The region of a window that a column lies in.
enum class WindowRegion : uint8_t {
  kCommit,      // its value becomes final
  kBuffer,      // a later window decides it again
  kOpenBuffer,  // in the buffer, and it may flip checks beyond the window
};

struct Arc {
  int32_t to, column;
};

// A column with one check.
struct Exit {
  int32_t node, column;
};

enum class Role : uint8_t { kSink, kSource, kClosed };

// Asks for the lightest change that leads from a source to a sink, and leaves the closed exits as they are.
struct Probe {
  std::vector<Role> roles;  // by column; only those of exits have a meaning
  std::vector<Exit> sources, sinks;
  bool closes = false;
};

struct EdgeGraph {
  static bool fits(const Graph& graph);

  // Changes the keys of open columns to those of the nearest true boundary, where a later window would lead them.
  EdgeGraph(const Graph& graph, const std::vector<WindowRegion>& window_regions, std::vector<uint64_t>& keys);

  // The fewest edges between two boundaries that a probe asks about; zero if there are none.
  int distance() const;

  int nodes() const { return static_cast<int>(starts.size()) - 1; }
  Span<Arc> arcs_of(int node) const { return {arcs.data() + starts[node], arcs.data() + starts[node + 1]}; }

  std::vector<int32_t> starts;
  std::vector<Arc> arcs;
  std::vector<int32_t> silent;  // columns that flip an observable and no check

  // If every logical error runs from one boundary to another, these find them all.
  std::vector<Probe> probes;

  // Otherwise there are no probes. Each logical error then passes an exit or a node of the seam.
  bool has_inner_loops = false;
  std::vector<Exit> exits;  // without the open ones
  std::vector<int32_t> seam;
};

}  // namespace qptorch
