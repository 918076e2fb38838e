// A quick lower bound on what flipping a column outside the basis adds to the weight of OSD's solution.
#pragma once

#include <cmath>

#include "osd/basis.hpp"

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
    savings_.resize(graph.checks), costs_.resize(graph.checks), places_.resize(graph.checks);
    image_.assign_zeros(graph.checks + 1);
    for (int check = 0; check < graph.checks; ++check) {
      basis.image_of(check, image_);
      savings_[check] = Block{}, places_[check] = {};
      image_.for_each_shared_with(savers, [&](int row) {
        const Saver& saver = savers_[saver_of_[row]];
        savings_[check] ^= saver.bits, places_[check].include(saver.places);
      });
      Block folded[kUnits] = {};
      for (int b = image_.range.first; b < image_.range.last; ++b)
        for (int unit = 0; unit < kUnits; ++unit) folded[unit] ^= image_.blocks[b] & heavier_[unit].blocks[b];
      costs_[check] = Block{};
      for (int unit = 0; unit < kUnits; ++unit) costs_[check] ^= folded[unit].rotated(unit * kBlockWords / kUnits);
    }
  }

  // False only if the basis columns that change with this one add `bound` or more.
  bool may_add_less(int column, double bound) const {
    BlockRange places;
    for (int32_t check : graph_->checks_of[column]) places.include(places_[check]);
    if (!places.last) return bound > 0;
    if (places.last - places.first > kBlockBits) return true;  // two savers may share a bit
    Block saved{}, cost{};
    for (int32_t check : graph_->checks_of[column]) saved ^= savings_[check], cost ^= costs_[check];
    return unit_ * (cost.count() - saved.count()) < bound;
  }

 private:
  static constexpr int kUnits = 4;  // that a row may cost
  static constexpr double kUnitsOfASaver = 3;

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
  std::vector<int32_t> saver_of_;       // each row
  BitVector heavier_[kUnits], image_;   // the rows that cost more than so many units
  std::vector<Block> savings_, costs_;  // of each check's image
  std::vector<BlockRange> places_;
};

}  // namespace qptorch
