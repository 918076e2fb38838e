// A vector over GF(2), as the places of its ones.
#pragma once

#include <algorithm>

#include "model/graph.hpp"

namespace qptorch {

using IndexSet = std::vector<int32_t>;  // without repeats

// Turns a list into the set of the indices that it holds an odd number of times, in rising order.
inline void cancel_pairs(IndexSet& indices) {
  std::sort(indices.begin(), indices.end());
  size_t kept = 0;
  for (int32_t index : indices) {
    if (kept && indices[kept - 1] == index) --kept;
    else indices[kept++] = index;
  }
  indices.resize(kept);
}

inline void toggle(const IndexSet& added, IndexSet& set) {
  set.insert(set.end(), added.begin(), added.end());
  cancel_pairs(set);
}

inline void toggle_checks(const Graph& graph, const IndexSet& columns, IndexSet& checks) {
  for (int32_t column : columns)
    checks.insert(checks.end(), graph.checks_of[column].begin(), graph.checks_of[column].end());
  cancel_pairs(checks);
}

}  // namespace qptorch
