// The columns of a check matrix, for scans over all of them.
#pragma once

#include <array>

#include "model/graph.hpp"

namespace qptorch {

// A loop over a column's few checks would end at a branch that the processor cannot foresee. So short columns are
// padded with a check past the last, whose entry in every table must change nothing.
class PaddedColumns {
 public:
  explicit PaddedColumns(const Graph& graph) : graph_(graph), leading_(graph.variables) {
    for (int column = 0; column < graph.variables; ++column) {
      const IndexSpan checks = graph.checks_of[column];
      for (int i = 0; i < kWidth; ++i) leading_[column][i] = i < checks.size() ? checks[i] : padding(graph);
      has_longer_ |= checks.size() > kWidth;
    }
  }

  static int padding(const Graph& graph) { return graph.checks + 1; }  // the one before stands for the syndrome

  template <class Visit>
  void for_each_check(int column, Visit visit) const {
    for (int32_t check : leading_[column]) visit(check);
    if (!has_longer_) return;
    const IndexSpan checks = graph_.checks_of[column];
    for (int i = kWidth; i < checks.size(); ++i) visit(checks[i]);
  }

  uint64_t sum(int column, const std::vector<uint64_t>& by_check) const {
    uint64_t total = 0;
    for_each_check(column, [&](int check) { total ^= by_check[check]; });
    return total;
  }

  void prefetch(int column) const { __builtin_prefetch(&leading_[column]); }

 private:
  static constexpr int kWidth = 4;

  const Graph& graph_;
  std::vector<std::array<int32_t, kWidth>> leading_;
  bool has_longer_ = false;
};

}  // namespace qptorch
