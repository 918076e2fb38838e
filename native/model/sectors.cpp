#include "model/sectors.hpp"

#include <stdexcept>

namespace qptorch {
namespace {

void require_model(bool condition) {
  if (!condition) throw std::invalid_argument("the sectors do not describe a model");
}

}  // namespace

Sector::Sector(Graph column_graph, std::vector<int32_t> check_rows, std::vector<uint64_t> column_keys,
               std::vector<WindowRegion> column_window_regions)
    : graph(std::move(column_graph)), rows(std::move(check_rows)), keys(std::move(column_keys)),
      window_regions(std::move(column_window_regions)) {
  require_model(static_cast<int>(keys.size()) == graph.variables && window_regions.size() == keys.size() &&
                static_cast<int>(rows.size()) == graph.checks);
  if (EdgeGraph::fits(graph)) edges.emplace(graph, window_regions, keys);
}

uint64_t Sector::key_of(const IndexSet& columns) const {
  uint64_t key = 0;
  for (int32_t column : columns) key ^= keys[column];
  return key;
}

void Sector::assign_cells(std::vector<int32_t> cell_of_check) {
  cells = std::move(cell_of_check);
  IndexLists cell_of;
  for (int32_t cell : cells) cell_of.items.push_back(cell), cell_of.end_list();
  checks_in_cell = cell_of.transposed(cells.empty() ? 0 : *std::max_element(cells.begin(), cells.end()) + 1);
}

SplitModel::SplitModel(std::vector<Sector> its_sectors, std::vector<ColumnPair> mechanism_columns)
    : sectors(std::move(its_sectors)), columns_of(std::move(mechanism_columns)) {
  require_model(sides() == 1 || sides() == 2);
  for (const Sector& sector : sectors) checks += sector.graph.checks;
  places.assign(checks, {-1, -1});
  null_signatures.assign(checks, 0);
  for (int mechanism = 0; mechanism < mechanisms(); ++mechanism) {
    const auto [first, second] = columns_of[mechanism];
    require_model((first >= 0 || second >= 0) && (second < 0 || sides() == 2));
    if (first >= 0 && second >= 0) paired.push_back(mechanism);
  }
  for (int side = 0; side < sides(); ++side) {
    Sector& sector = sectors[side];
    IndexLists column_of_pure, column_of_pair;
    for (const ColumnPair& columns : columns_of) {
      if (columns[1 - side] < 0) column_of_pure.items.push_back(columns[side]);
      column_of_pure.end_list();
    }
    for (int32_t mechanism : paired) {
      column_of_pair.items.push_back(columns_of[mechanism][side]);
      column_of_pair.end_list();
    }
    const int columns = sector.graph.variables;
    column_of_pure.validate(columns);
    column_of_pair.validate(columns);
    sector.pure = column_of_pure.transposed(columns);
    sector.pairs = column_of_pair.transposed(columns);
    for (int column = 0; column < columns; ++column) require_model(sector.pure[column].size());
    for (int check = 0; check < sector.graph.checks; ++check) {
      const int row = sector.rows[check];
      require_model(row >= 0 && row < checks && places[row].side < 0);
      places[row] = {side, check};
    }
    for (WindowRegion window_region : sector.window_regions) has_open_end |= window_region != WindowRegion::kCommit;
    if (std::any_of(sector.keys.begin(), sector.keys.end(), [](uint64_t key) { return key; })) deciding = side + 1;
  }
  has_keys = deciding > 0;
  if (!has_keys) deciding = sides();
}

uint64_t SplitModel::key_of_mechanism(int mechanism) const {
  const auto [first, second] = columns_of[mechanism];
  return (first < 0 ? 0 : sectors[0].keys[first]) ^ (second < 0 ? 0 : sectors[1].keys[second]);
}

uint64_t SplitModel::key_of(const IndexSet& mechanisms) const {
  uint64_t key = 0;
  for (int32_t mechanism : mechanisms) key ^= key_of_mechanism(mechanism);
  return key;
}

bool SplitModel::is_committed(int mechanism) const {
  for (int side = 0; side < sides(); ++side) {
    const int column = columns_of[mechanism][side];
    if (column >= 0 && sectors[side].window_regions[column] == WindowRegion::kCommit) return true;
  }
  return false;
}

}  // namespace qptorch
