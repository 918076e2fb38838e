// A few faults that nearly close a loop fire almost no check. BP then trusts the silent ones between them, and every
// ensemble member goes a longer way round.
// So where a cluster has more faults than detections, all short ways are tried.
#pragma once

#include "base/row_clusters.hpp"
#include "model/index_set.hpp"

namespace qptorch {

// A depth-first search with a rising depth, so the first way that it finds has the fewest columns.
class ShortcutFinder {
 public:
  // Replaces clusters of the `chosen` columns by far fewer that fire the same checks. Returns whether it found any.
  bool shorten(const Graph& graph, IndexSet& chosen);

 private:
  void split_into_clusters(const IndexSet& chosen);
  bool find_way(const IndexSet& fired, int most_columns);
  bool extend(int columns_left);
  void flip(int column);

  const Graph* graph_ = nullptr;
  std::vector<IndexSet> clusters_;
  std::vector<int32_t> labels_;
  RowClusters connected_;

  IndexSet way_;                   // the columns taken so far
  std::vector<uint8_t> is_fired_;  // by the detections and the way so far
  std::vector<int32_t> touched_;   // every check that may be
  int fired_count_ = 0;            // the number that are
  int widest_column_ = 0, steps_left_ = 0;
};

}  // namespace qptorch
