#include "osd/osd.hpp"

#include <cmath>

#include "base/workers.hpp"
#include "osd/basis.hpp"
#include "osd/flip_bounds.hpp"
#include "osd/greedy.hpp"
#include "osd/ranking.hpp"

namespace qptorch {
namespace {

// Gains below this are rounding, and count as ties.
constexpr double kTie = 1e-9;
constexpr int kBandShare = 2;  // a band has so many columns for each check

// A candidate sets some columns outside the basis; the basis columns then follow from the syndrome.
class ShotDecoder {
 public:
  bool decode(const Graph& graph, const PaddedColumns& columns, const OsdOptions& options, const bool* syndrome,
              const float* llrs, const float* weights, bool* correction) {
    graph_ = &graph, columns_ = &columns, weights_ = weights, correction_ = correction;
    std::fill_n(correction, graph.variables, false);
    eliminate(options, syndrome, llrs);
    if (!basis_.spans_syndrome()) return false;

    solution_.assign_zeros(graph.checks + 1);
    reduced_.assign_zeros(graph.checks + 1);
    basis_.reduce_syndrome(reduced_);
    solution_ ^= reduced_;
    if (options.method != OsdMethod::kZero) weigh_rows();
    const int order = std::min<int>(options.order, spare_columns_.size());
    if (options.method == OsdMethod::kExhaustive) try_subsets(order);
    if (options.method == OsdMethod::kCombinationSweep) sweep_combinations(order, llrs);
    solution_.for_each([&](int row) { correction[basis_.column_at(row)] = true; });
    return true;
  }

 private:
  // Columns are ranked a band at a time. Those that the basis spans by then need no rank.
  void eliminate(const OsdOptions& options, const bool* syndrome, const float* llrs) {
    basis_.reset(*graph_, syndrome);
    spare_columns_.clear();
    consider_all_columns();
    const size_t order = options.method == OsdMethod::kZero ? 0 : options.order;
    const auto is_done = [&] { return options.method == OsdMethod::kZero && basis_.spans_syndrome(); };
    while (!candidates_.empty() && !is_done()) {
      ranking_.sort_likeliest(llrs, candidates_, kBandShare * graph_->checks + order + 1);
      for (int rank = 0; rank < ranking_.size() && !is_done(); ++rank) {
        check_interrupt_at(rank);
        columns_->prefetch(ranking_[std::min(rank + 8, ranking_.size() - 1)]);
        const int column = ranking_[rank];
        if (!basis_.add(column, free_signature(column)) && spare_columns_.size() < order)
          spare_columns_.push_back(column);
      }
      if (spare_columns_.size() == order && !is_done())
        keep_columns(candidates_, [&](int column) { return free_signature(column) != 0; });
    }
  }

  uint64_t free_signature(int column) const { return columns_->sum(column, basis_.signatures()); }

  void consider_all_columns() {
    candidates_.resize(graph_->variables);
    std::iota(candidates_.begin(), candidates_.end(), 0);
  }

  // What flipping each basis column adds to the weight of the present solution.
  void weigh_rows() {
    row_changes_.assign(graph_->checks, 0);
    savers_.assign_zeros(graph_->checks + 1);
    for (int row = 0; row < graph_->checks; ++row) {
      if (basis_.column_at(row) < 0) continue;
      const float weight = weights_[basis_.column_at(row)];
      row_changes_[row] = solution_.test(row) ? -weight : weight;
      if (row_changes_[row] < 0) savers_.flip(row);
    }
  }

  // Flips a column outside the basis, and returns the change in weight.
  double flip(int column) {
    double change = correction_[column] ? -weights_[column] : weights_[column];
    correction_[column] ^= true;
    basis_.reduce(column, reduced_);
    solution_ ^= reduced_;
    reduced_.for_each([&](int row) {
      change += row_changes_[row];
      if (row_changes_[row] != 0) savers_.flip(row);
      row_changes_[row] = -row_changes_[row];
    });
    return change;
  }

  // The change in weight that flip(column) would make; exact only where it is below `bound`.
  double change_below(int column, double bound) {
    double change = correction_[column] ? -weights_[column] : weights_[column];
    basis_.reduce(column, reduced_);
    reduced_.for_each_shared_with(savers_, [&](int row) { change += row_changes_[row]; });
    for (int b = reduced_.range.first; b < reduced_.range.last && change < bound; ++b)
      for_bits(reduced_.blocks[b] & ~savers_.blocks[b], b, [&](int row) { change += row_changes_[row]; });
    return change;
  }

  // Walks the subsets in Gray-code order, one flip apart.
  void try_subsets(int order) {
    double change = 0, best_change = 0;
    uint32_t subset = 0, best_subset = 0;
    for (uint32_t step = 1; step < uint32_t{1} << order; ++step) {
      check_interrupt_at(step);
      const int index = __builtin_ctz(step);
      subset ^= 1u << index;
      change += flip(spare_columns_[index]);
      if (change < best_change - kTie || (change < best_change + kTie && subset < best_subset))
        best_change = change, best_subset = subset;
    }
    for (int index = 0; index < order; ++index)
      if ((subset ^ best_subset) >> index & 1) flip(spare_columns_[index]);
  }

  void sweep_combinations(int order, const float* llrs) {
    double best_change = 0;
    int best = -1, partner = -1;
    // Index order walks the images in step with time; ties still go to the likelier column.
    bounds_.build(*graph_, basis_, row_changes_, savers_);
    is_pivot_.assign(graph_->variables, false);
    for (int row = 0; row < graph_->checks; ++row)
      if (basis_.column_at(row) >= 0) is_pivot_[basis_.column_at(row)] = true;
    consider_all_columns();
    keep_columns(candidates_, [&](int column) -> bool {
      return (bounds_.saves(*columns_, column) | (weights_[column] <= 0)) & !is_pivot_[column];
    });
    for (int column : candidates_) {
      check_interrupt_at(column);
      if (!bounds_.may_add_less(*columns_, column, best_change + 2 * kTie - weights_[column])) continue;
      const double change = change_below(column, best_change + kTie);
      if (change < best_change - kTie || (best >= 0 && change < best_change + kTie && llrs[column] < llrs[best]))
        best_change = change, best = column;
    }
    for (int i = 0; i < order; ++i) {
      check_interrupt();
      const double first = flip(spare_columns_[i]);
      for (int j = i + 1; j < order; ++j) {
        const double change = first + change_below(spare_columns_[j], best_change - first);
        if (change < best_change - kTie) best_change = change, best = spare_columns_[i], partner = spare_columns_[j];
      }
      flip(spare_columns_[i]);
    }
    if (best >= 0) flip(best);
    if (partner >= 0) flip(partner);
  }

  const Graph* graph_ = nullptr;
  const PaddedColumns* columns_ = nullptr;
  const float* weights_ = nullptr;
  bool* correction_ = nullptr;
  Ranking ranking_;
  Basis basis_;
  std::vector<int32_t> spare_columns_;  // the likeliest of those outside the basis, in order
  std::vector<int32_t> candidates_;     // in order of index
  std::vector<uint8_t> is_pivot_;
  BitVector solution_, reduced_;
  BitVector savers_;  // rows whose flip lowers the weight
  std::vector<float> row_changes_;
  FlipBounds bounds_;
};

void solve_greedily(const Graph& graph, float llr_limit, const OsdBatch& batch, int threads) {
  for_each_shot<GreedyOsd>(batch.shots, threads, [&](GreedyOsd& osd, int64_t shot) {
    bool* const correction = batch.corrections + shot * graph.variables;
    std::fill_n(correction, graph.variables, false);
    batch.solved[shot] = osd.solve(graph, batch.syndromes + shot * graph.checks, batch.llrs + shot * graph.variables,
                                   batch.weights + shot * batch.weight_stride, llr_limit);
    IndexSet chosen;
    if (batch.solved[shot]) osd.read(chosen);
    for (int32_t column : chosen) correction[column] = true;
  });
}

}  // namespace

void ordered_statistics(const Graph& graph, const OsdOptions& options, const OsdBatch& batch, int threads) {
  if (options.method == OsdMethod::kGreedy) return solve_greedily(graph, options.llr_limit, batch, threads);
  const PaddedColumns columns(graph);
  for_each_shot<ShotDecoder>(batch.shots, threads, [&](ShotDecoder& decoder, int64_t shot) {
    batch.solved[shot] = decoder.decode(
        graph, columns, options, batch.syndromes + shot * graph.checks, batch.llrs + shot * graph.variables,
        batch.weights + shot * batch.weight_stride, batch.corrections + shot * graph.variables);
  });
}

}  // namespace qptorch
