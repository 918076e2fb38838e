#include "model/graph.hpp"

#include <algorithm>
#include <cstring>

namespace qptorch {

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

void parities(const Graph& graph, const bool* bits, int64_t shots, bool* parities) {
  std::fill_n(parities, shots * graph.checks, false);
  for (int64_t shot = 0; shot < shots && graph.variables; ++shot) {
    const bool *row = bits + shot * graph.variables, *end = row + graph.variables;
    for (const bool* bit = row; (bit = static_cast<const bool*>(std::memchr(bit, 1, end - bit))); ++bit)
      for (int32_t check : graph.checks_of[bit - row]) parities[shot * graph.checks + check] ^= true;
  }
}

}  // namespace qptorch
