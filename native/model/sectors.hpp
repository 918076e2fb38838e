// An error model factored into one or two sectors of detectors. qptorch/solvers/sectors.py finds them.
#pragma once

#include <array>

#include "model/graph.hpp"

namespace qptorch {

// A column is the parity of the mechanisms that flip the same checks of a sector.
struct Sector {
  Sector(Graph column_graph, std::vector<int32_t> check_rows, std::vector<uint64_t> column_keys)
      : graph(std::move(column_graph)), rows(std::move(check_rows)), keys(std::move(column_keys)) {}

  Graph graph;
  std::vector<int32_t> rows;   // each check's place in the syndrome
  std::vector<uint64_t> keys;  // over a set of columns, the XOR of these names the observables that the set flips
  IndexLists pure;             // for each column, the mechanisms that touch this sector alone; never empty
  IndexLists pairs;            // and those that touch both, as indices into SplitModel::paired
  std::vector<uint64_t> null_signatures;  // of the checks; their XOR over a syndrome is zero if some error gives it
};

using ColumnPair = std::array<int32_t, 2>;  // a mechanism's column in each sector, or -1

struct SplitModel {
  SplitModel(std::vector<Sector> its_sectors, std::vector<ColumnPair> mechanism_columns);

  int sides() const { return static_cast<int>(sectors.size()); }
  int mechanisms() const { return static_cast<int>(columns_of.size()); }
  uint64_t key_of_mechanism(int mechanism) const;
  bool is_explicable(const bool* syndrome) const;

  // Calls visit(row) for each check that the mechanism flips.
  template <class Visit>
  void for_rows(int mechanism, Visit visit) const {
    for (int side = 0; side < sides(); ++side) {
      const int column = columns_of[mechanism][side];
      if (column < 0) continue;
      for (int32_t check : sectors[side].graph.checks_of[column]) visit(sectors[side].rows[check]);
    }
  }

  std::vector<Sector> sectors;
  std::vector<ColumnPair> columns_of;
  std::vector<int32_t> paired;  // the mechanisms that touch both sectors
  int checks = 0;
};

}  // namespace qptorch
