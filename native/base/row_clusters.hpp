// Groups items, such as faults, that are connected by the rows that they share.
#pragma once

#include <utility>

#include "base/disjoint_sets.hpp"

namespace qptorch {

class RowClusters {
 public:
  // for_rows(item, visit) visits an item's rows. Gives each item its cluster's number, and returns how many there are.
  template <class ForRows>
  int label(int items, int rows, ForRows for_rows, std::vector<int32_t>& labels) {
    if (static_cast<int>(holders_.size()) < rows) holders_.assign(rows, -1);
    sets_.reset(items);
    for (int item = 0; item < items; ++item) {
      for_rows(item, [&](int row) {
        if (const int holder = std::exchange(holders_[row], item); holder >= 0) sets_.join(holder, item);
      });
    }
    for (int item = 0; item < items; ++item) for_rows(item, [&](int row) { holders_[row] = -1; });
    return sets_.label(labels);
  }

 private:
  DisjointSets sets_;
  std::vector<int32_t> holders_;  // of each row; all -1 between calls
};

}  // namespace qptorch
