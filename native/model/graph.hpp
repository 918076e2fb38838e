// The Tanner graph of a check matrix, in the forms that BP and OSD walk.
#pragma once

#include "base/index_lists.hpp"

namespace qptorch {

struct Graph {
  Graph(IndexLists check_variables, int variable_count);

  int checks, variables, max_check_degree = 0;
  IndexLists variables_of, checks_of;

  // A flooding pass gathers a variable's new posterior in a slot, from its first check to its last.
  // Slots are reused, so on a graph that is banded in time they stay in cache.
  IndexLists opened_by, closed_by;
  std::vector<int32_t> slot_of_variable, slot_of_edge;
  int slots = 0;
};

// parities[shots, checks] = bits[shots, variables] x H^T mod 2, for bits that are mostly zero.
void parities(const Graph& graph, const bool* bits, int64_t shots, bool* parities);

}  // namespace qptorch
