// Lists of indices: the rows or the columns of a sparse pattern.
#pragma once

#include <cstdint>
#include <vector>

namespace qptorch {

template <class T>
struct Span {
  const T *first, *last;

  const T* begin() const { return first; }
  const T* end() const { return last; }
  int size() const { return static_cast<int>(last - first); }
  const T& operator[](int i) const { return first[i]; }
};

using IndexSpan = Span<int32_t>;

// Lists of indices, stored end to end.
struct IndexLists {
  std::vector<int32_t> starts{0}, items;

  int size() const { return static_cast<int>(starts.size()) - 1; }
  IndexSpan operator[](int i) const { return {items.data() + starts[i], items.data() + starts[i + 1]}; }
  void end_list() { starts.push_back(static_cast<int32_t>(items.size())); }

  // Throws unless the lists are well formed and every item is below `item_count`.
  void validate(int item_count) const;
  IndexLists transposed(int item_count) const;
};

}  // namespace qptorch
