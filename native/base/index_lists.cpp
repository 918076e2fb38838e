#include "base/index_lists.hpp"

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

}  // namespace qptorch
