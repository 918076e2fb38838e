#include "osd/greedy.hpp"

#include <cmath>

#include "base/interrupts.hpp"

namespace qptorch {
namespace {

// Under heavy noise every column is below the limit. Eight loops for a check were no more accurate than three.
constexpr int kLeastLoops = 100, kLoopsForACheck = 3;

}  // namespace

bool GreedyOsd::solve(const Sector& sector, const IndexSet& fired, const float* llrs, const float* weights,
                      float llr_limit) {
  sector_ = &sector;
  const int checks = sector.graph.checks;
  if (syndrome_size_ < checks) sector_syndrome_ = std::make_unique<bool[]>(syndrome_size_ = checks);
  std::fill_n(sector_syndrome_.get(), checks, false);
  for (int32_t check : fired) sector_syndrome_[check] = true;
  return solve(sector.graph, sector_syndrome_.get(), llrs, weights, llr_limit);
}

bool GreedyOsd::solve(const Graph& graph, const bool* fired, const float* llrs, const float* weights, float llr_limit) {
  graph_ = &graph, llrs_ = llrs;
  for (BitVector* vector : {&solution_, &reduced_, &fresh_savers_, &touched_}) vector->assign_zeros(graph.checks + 1);
  fresh_savers_.range = touched_.range = {};

  eliminate(fired, llr_limit);
  if (!basis_.spans_syndrome()) return false;
  offer_plain_faults(fired);
  basis_.reduce_syndrome(reduced_);
  solution_ ^= reduced_;
  descend(weights);
  return true;
}

void GreedyOsd::read(IndexSet& chosen) const {
  chosen.clear();
  for (const Loop& loop : loops_)
    if (loop.is_flipped) chosen.push_back(loop.column);
  solution_.for_each([&](int row) { chosen.push_back(basis_.column_at(row)); });
}

void GreedyOsd::descend(const float* weights) {
  weights_ = weights;
  weigh_rows();
  gains_.clear();
  for (Loop& loop : loops_) {
    const bool may_gain = loop.is_flipped || weights[loop.column] < 0 || rows_of(loop).meets(savers_);
    if (may_gain && (loop.change = change_of(loop)) < -kLeastGain) gains_.push_back(&loop);
  }
  flips_.clear();
  take_gains();
  settle(false);
}

// Columns are ranked in bands of their LLR, so that few of them are sorted.
void GreedyOsd::eliminate(const bool* fired, float llr_limit) {
  basis_.reset(*graph_, fired);
  loops_.clear();
  blocks_.clear();
  is_offered_.assign(graph_->variables, false);
  const size_t most_loops = kLeastLoops + kLoopsForACheck * graph_->checks;
  if (static_cast<size_t>(graph_->variables) <= most_loops) llr_limit = INFINITY;  // a small model can afford them all
  float low = -INFINITY;
  for (float high : {llr_limit, llr_limit + 2, llr_limit + 6, INFINITY}) {
    ranking_.sort_coarsely(llrs_, graph_->variables, low, high);
    for (int rank = 0; rank < ranking_.size(); ++rank) {
      if ((high > llr_limit || loops_.size() > most_loops) && basis_.spans_syndrome()) return;
      check_interrupt_at(rank);
      offer(ranking_[rank]);
    }
    if (basis_.spans_syndrome()) return;
    low = high;
  }
}

// The column joins the basis, or else closes a loop, which later pivots do not change.
void GreedyOsd::offer(int column) {
  is_offered_[column] = true;
  if (basis_.add(column)) return;
  basis_.reduce(column, reduced_);
  if (reduced_.range.last - reduced_.range.first != 1) reduced_.trim();
  loops_.push_back({reduced_.range, column, static_cast<int32_t>(blocks_.size()), 0, false});
  for (int b = reduced_.range.first; b < reduced_.range.last; ++b) blocks_.push_back(reduced_.blocks[b]);
}

// BP can settle on a heavy error and rule out a plain one, so a column whose checks all fired is always a candidate.
void GreedyOsd::offer_plain_faults(const bool* fired) {
  const Graph& graph = *graph_;
  for (int check = 0; check < graph.checks; ++check) {
    if (!fired[check]) continue;
    for (int32_t column : graph.opened_by[check]) {
      bool is_plain = !is_offered_[column];
      for (int32_t other : graph.checks_of[column]) is_plain &= fired[other];
      if (is_plain) offer(column);
    }
  }
}

void GreedyOsd::weigh_rows() {
  savers_.assign_zeros(graph_->checks + 1);
  row_changes_.assign(solution_.blocks.size() * kBlockBits, 0);
  for (int row = 0; row < graph_->checks; ++row) {
    const int column = basis_.column_at(row);
    if (column < 0) continue;
    row_changes_[row] = solution_.test(row) ? -weights_[column] : weights_[column];
    if (row_changes_[row] < 0) savers_.flip(row);
  }
}

void GreedyOsd::sort_by_change(std::vector<Loop*>& loops, size_t count) {
  std::partial_sort(loops.begin(), loops.begin() + count, loops.end(),
                    [](auto* a, auto* b) { return std::pair(a->change, a) < std::pair(b->change, b); });
}

float GreedyOsd::change_of(const Loop& loop) const {
  return (loop.is_flipped ? -1 : 1) * weights_[loop.column] + rows_of(loop).weighted_sum(row_changes_.data());
}

float GreedyOsd::flip(Loop& loop) {
  const float change = change_of(loop);
  loop.is_flipped ^= true;
  flips_.push_back(&loop);
  fresh_savers_.range.include(loop.range);
  rows_of(loop).for_each([&](int row) {
    solution_.flip(row);
    row_changes_[row] = -row_changes_[row];
    if (row_changes_[row] < 0 && !fresh_savers_.test(row)) fresh_savers_.flip(row);
  });
  return change;
}

// Distant clusters gain independently, so every flip that still helps is kept, best first.
float GreedyOsd::take_gains() {
  sort_by_change(gains_, gains_.size());
  float total = 0;
  for (Loop* loop : gains_)
    if (change_of(*loop) < -kLeastGain) total += flip(*loop);
  return total;
}

// Only a loop through a row that has just begun to save can have become a gain. Returns the change in weight.
float GreedyOsd::settle(bool keep_class) {
  float total = 0;
  while (fresh_savers_.range.first < fresh_savers_.range.last) {
    std::swap(touched_, fresh_savers_);
    gains_.clear();
    for (Loop& loop : loops_) {
      if (!loop.range.overlaps(touched_.range) || !rows_of(loop).meets(touched_)) continue;
      if ((loop.change = change_of(loop)) < -kLeastGain && !(keep_class && key_of_loop(loop)))
        gains_.push_back(&loop);
    }
    touched_.clear();
    total += take_gains();
  }
  return total;
}

}  // namespace qptorch
