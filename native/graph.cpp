#include "graph.hpp"

#include <algorithm>
#include <numeric>
#include <stdexcept>

namespace qptorch {

void IndexLists::validate(int item_count) const {
  if (starts.empty() || starts.front() != 0 || static_cast<size_t>(starts.back()) != items.size() ||
      !std::is_sorted(starts.begin(), starts.end()))
    throw std::invalid_argument("row starts do not describe the index array");
  for (int32_t item : items)
    if (item < 0 || item >= item_count) throw std::invalid_argument("column index out of range");
}

IndexLists IndexLists::transposed(int item_count) const {
  IndexLists result;
  result.starts.assign(item_count + 1, 0);
  for (int32_t item : items) ++result.starts[item + 1];
  std::partial_sum(result.starts.begin(), result.starts.end(), result.starts.begin());
  result.items.resize(items.size());
  std::vector<int32_t> next(result.starts);
  for (int list = 0; list < size(); ++list)
    for (int32_t item : (*this)[list]) result.items[next[item]++] = list;
  return result;
}

Graph::Graph(IndexLists check_variables, int variable_count)
    : checks(check_variables.size()), variables(variable_count), variables_of(std::move(check_variables)) {
  variables_of.validate(variables);
  checks_of = variables_of.transposed(variables);
  slot_of_variable.assign(variables, 0);
  std::vector<int32_t> free_slots;
  for (int check = 0; check < checks; ++check) {
    max_check_degree = std::max(max_check_degree, variables_of[check].size());
    for (int32_t variable : variables_of[check]) {
      if (checks_of[variable][0] == check) {
        if (free_slots.empty()) free_slots.push_back(slots++);
        slot_of_variable[variable] = free_slots.back();
        free_slots.pop_back();
        opened_by.items.push_back(variable);
      }
      slot_of_edge.push_back(slot_of_variable[variable]);
    }
    for (int32_t variable : variables_of[check]) {
      if (checks_of[variable].end()[-1] != check) continue;
      free_slots.push_back(slot_of_variable[variable]);
      closed_by.items.push_back(variable);
    }
    opened_by.end_list();
    closed_by.end_list();
  }
}

}  // namespace qptorch
