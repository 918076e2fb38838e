#include "model/sectors.hpp"

#include <stdexcept>

namespace qptorch {

SplitModel::SplitModel(std::vector<Sector> its_sectors, std::vector<ColumnPair> mechanism_columns)
    : sectors(std::move(its_sectors)), columns_of(std::move(mechanism_columns)) {
  const auto require = [](bool condition) {
    if (!condition) throw std::invalid_argument("the sectors do not describe a model");
  };
  require(sides() == 1 || sides() == 2);
  for (const Sector& sector : sectors) checks += sector.graph.checks;
  for (int mechanism = 0; mechanism < mechanisms(); ++mechanism) {
    const auto [first, second] = columns_of[mechanism];
    require((first >= 0 || second >= 0) && (second < 0 || sides() == 2));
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
    require(static_cast<int>(sector.keys.size()) == columns &&
            static_cast<int>(sector.rows.size()) == sector.graph.checks);
    for (int column = 0; column < columns; ++column) require(sector.pure[column].size());
    for (int32_t row : sector.rows) require(row >= 0 && row < checks);
  }
}

uint64_t SplitModel::key_of_mechanism(int mechanism) const {
  const auto [first, second] = columns_of[mechanism];
  return (first < 0 ? 0 : sectors[0].keys[first]) ^ (second < 0 ? 0 : sectors[1].keys[second]);
}

bool SplitModel::is_explicable(const bool* syndrome) const {
  for (const Sector& sector : sectors) {
    uint64_t signature = 0;
    for (int check = 0; check < sector.graph.checks; ++check)
      signature ^= sector.null_signatures[check] * syndrome[sector.rows[check]];
    if (signature) return false;
  }
  return true;
}

}  // namespace qptorch
