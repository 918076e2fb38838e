// An error model factored into one or two sectors of detectors. qptorch/solvers/sectors.py finds them.
#pragma once

#include <array>
#include <optional>

#include "base/syndromes.hpp"
#include "model/edge_graph.hpp"
#include "model/index_set.hpp"
#include "model/period.hpp"

namespace qptorch {

// A column is the parity of the mechanisms that flip the same checks of a sector.
struct Sector {
  Sector(Graph column_graph, std::vector<int32_t> check_rows, std::vector<uint64_t> column_keys,
         std::vector<WindowRegion> column_window_regions);

  uint64_t key_of(const IndexSet& columns) const;
  void assign_cells(std::vector<int32_t> cell_of_check);

  Graph graph;
  std::vector<int32_t> rows;   // each check's place in the syndrome
  std::vector<uint64_t> keys;  // over a set of columns, the XOR of these names the observables that the set flips
  std::vector<WindowRegion> window_regions;
  std::optional<EdgeGraph> edges;        // if the sector is graphlike
  IndexLists pure;                       // for each column, the mechanisms that touch this sector alone; never empty
  IndexLists pairs;                      // and those that touch both, as indices into SplitModel::paired
  std::vector<IndexSet> light_logicals;  // on a hypergraph: a few logical errors of few columns

  // A long run is cut into cells, such that a mechanism reaches two at most. A short one has none.
  std::vector<int32_t> cells;  // of the checks
  IndexLists checks_in_cell;
};

using ColumnPair = std::array<int32_t, 2>;  // a mechanism's column in each sector, or -1

struct Place {
  bool operator<(Place other) const { return std::pair(side, check) < std::pair(other.side, other.check); }

  int32_t side, check;
};

struct SplitModel {
  SplitModel(std::vector<Sector> its_sectors, std::vector<ColumnPair> mechanism_columns);

  int sides() const { return static_cast<int>(sectors.size()); }
  int mechanisms() const { return static_cast<int>(columns_of.size()); }
  bool starts_with_matching() const { return has_keys && sectors[0].edges && sectors[deciding - 1].edges; }
  uint64_t key_of_mechanism(int mechanism) const;
  uint64_t key_of(const IndexSet& mechanisms) const;
  bool is_committed(int mechanism) const;

  // Lists each sector's fired checks. False if no error gives them.
  bool read_syndrome(const Syndromes& syndromes, int64_t shot, IndexSet (&fired)[2]) const {
    uint64_t signature = 0;
    for (IndexSet& own : fired) own.clear();
    syndromes.for_fired(shot, checks, [&](int row) {
      fired[places[row].side].push_back(places[row].check);
      signature ^= null_signatures[row];
    });
    return !signature;
  }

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
  std::vector<int32_t> paired;            // the mechanisms that touch both sectors
  std::vector<Place> places;              // of the rows
  std::vector<uint64_t> null_signatures;  // of the rows; their XOR over a syndrome is zero if some error gives it
  int checks = 0;
  bool has_keys = false, has_open_end = false;  // the second, if some column is not committed
  int deciding = 0;  // the first so many sectors hold the observables; all, if there are none

  // Only a whole model has these, and not a region of one.
  IndexLists observables_of;  // for each mechanism
  int observables = 0;
  int distance = 0;              // in edges, between two boundaries of the first sector; zero if it is not known
  int cell_rows = 0;             // the rows of one cell; zero without cells
  std::optional<Period> period;  // only a very long run has one
};

}  // namespace qptorch
