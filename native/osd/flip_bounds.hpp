// A quick lower bound on what flipping a column outside the basis adds to the weight of OSD's solution.
#pragma once

#include <cmath>

#include "osd/basis.hpp"
#include "osd/padded_columns.hpp"

namespace qptorch {

// A flip changes the basis columns at the rows of the reduced column. Each row is written in unary, a bit for each unit
// of its weight, into one block. That is linear, so a column's block is the XOR of its checks', and its bits count
// weight. Rows that save weight are rounded up and keep their bits apart. The others are rounded down, and may cancel.
class FlipBounds {
 public:
  // row_changes is what flipping each row adds, and `savers` has those for which it is negative.
  void build(const Graph& graph, const Basis& basis, const std::vector<float>& row_changes, const BitVector& savers) {
    graph_ = &graph;
    write_rows(row_changes, savers);
    const int size = PaddedColumns::padding(graph) + 1;
    images_.assign(size, {}), places_.assign(size, {}), signatures_.assign(size, 0);
    image_.assign_zeros(graph.checks + 1);
    for (int check = 0; check < graph.checks; ++check) {
      basis.image_of(check, image_);
      image_.for_each_shared_with(savers, [&](int row) {
        const Saver& saver = savers_[saver_of_[row]];
        images_[check].saved ^= saver.bits, places_[check].include(saver.places), signatures_[check] ^= key_of(row);
      });
      Block folded[kUnits] = {};
      for (int b = image_.range.first; b < image_.range.last; ++b)
        for (int unit = 0; unit < kUnits; ++unit) folded[unit] ^= image_.blocks[b] & heavier_[unit].blocks[b];
      for (int unit = 0; unit < kUnits; ++unit) images_[check].cost ^= folded[unit].rotated(unit * kWordsOfAUnit);
    }
  }

  // Whether any row that saves weight changes with this column.
  bool saves(const PaddedColumns& columns, int column) const { return columns.sum(column, signatures_); }

  // False only if the basis columns that change with this one add `bound` or more.
  bool may_add_less(const PaddedColumns& columns, int column, double bound) const {
    BlockRange places;
    Image sum{};
    columns.for_each_check(column, [&](int check) {
      places.include(places_[check]), sum.saved ^= images_[check].saved, sum.cost ^= images_[check].cost;
    });
    const bool may_share_bits = places.last - places.first > kBlockBits;  // two savers
    return may_share_bits | (unit_ * (sum.cost.count() - sum.saved.count()) < bound);
  }

 private:
  static constexpr int kUnits = 4;  // that a row may cost
  static constexpr int kWordsOfAUnit = kBlockWords / kUnits;
  static constexpr double kUnitsOfASaver = 4;

  struct Image {
    Block saved, cost;
  };

  struct Saver {
    Block bits;
    BlockRange places;  // of its bits, before they wrap around
  };

  void write_rows(const std::vector<float>& row_changes, const BitVector& savers) {
    double total = 0, count = 0;
    savers.for_each([&](int row) { total -= row_changes[row], ++count; });
    unit_ = count ? total / count / kUnitsOfASaver : 1;
    savers_.clear(), saver_of_.resize(graph_->checks);
    int place = 0;
    savers.for_each([&](int row) {
      Saver saver{{}, {place, place + static_cast<int>(std::ceil(-row_changes[row] / unit_))}};
      for (; place < saver.places.last; ++place) saver.bits.flip(place % kBlockBits);
      saver_of_[row] = savers_.size(), savers_.push_back(saver);
    });
    for (int unit = 0; unit < kUnits; ++unit) {
      heavier_[unit].assign_zeros(graph_->checks + 1);
      for (int row = 0; row < graph_->checks; ++row)
        if (row_changes[row] >= (unit + 1) * unit_) heavier_[unit].flip(row);
    }
  }

  const Graph* graph_ = nullptr;
  double unit_ = 1;
  std::vector<Saver> savers_;
  std::vector<int32_t> saver_of_;      // each row
  BitVector heavier_[kUnits], image_;  // the rows that cost more than so many units
  std::vector<Image> images_;          // of each check, as are the next two
  std::vector<BlockRange> places_;
  std::vector<uint64_t> signatures_;
};

}  // namespace qptorch
