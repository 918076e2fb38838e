// Greedy ordered-statistics decoding, and the cheapest ways to change its answer.
//
// Each column outside the basis closes a loop with the basis columns that sum to it. A loop has no syndrome, so
// it can flip alone. One that flips an observable is a rival answer, and its cost says how sure the answer is.
#pragma once

#include "model/sectors.hpp"
#include "osd/basis.hpp"
#include "osd/ranking.hpp"

namespace qptorch {

class GreedyOsd {
 public:
  // Columns with a ratio below `reach` are always candidates. False if no error gives the syndrome.
  bool solve(const Graph& graph, const bool* fired, const float* ratios, const float* costs, float reach);
  bool solve(const Sector& sector, const IndexSet& fired, const float* ratios, const float* costs, float reach);

  // Keeps every flip of a loop that lowers these costs.
  void descend(const float* costs);

  // Moves to the cheapest rival, if there is one.
  bool take_rival();

  // Flips the cheapest rivals in turn, lets the rest settle around each, and keeps any that comes out ahead.
  // Returns the smallest gap between two answers, and the columns in which those closer than `doubt` differ.
  // A rival counts only if it holds a committed column.
  float challenge(float doubt, std::vector<IndexSet>& changes);

  void read(IndexSet& chosen) const;

 private:
  struct Loop {
    BlockRange range;
    int32_t column, first_block;  // in `blocks_`
    float change;                 // in cost, as last computed
    bool is_flipped;
  };

  static constexpr float kLeastGain = 1e-2f;  // smaller ones may be rounding

  static void sort_by_change(std::vector<Loop*>& loops, size_t count);
  void eliminate(const bool* fired, float reach);
  void offer(int column);
  void offer_plain_faults(const bool* fired);
  void price_rows();
  BitSpan rows_of(const Loop& loop) const { return {blocks_.data() + loop.first_block, loop.range}; }
  uint64_t key_of_loop(const Loop& loop) const;
  bool is_committed(const Loop& loop) const;
  float change_of(const Loop& loop) const;
  float flip(Loop& loop);
  void rank_rivals(size_t most);
  float price_light_logicals(float doubt, std::vector<IndexSet>& changes);
  float take_gains();
  float settle(bool keep_class);

  const Graph* graph_ = nullptr;
  const Sector* sector_ = nullptr;  // only rivals need it
  const float *ratios_ = nullptr, *costs_ = nullptr;
  Ranking ranking_;
  Basis basis_;
  std::unique_ptr<bool[]> sector_syndrome_;
  int syndrome_size_ = 0;
  std::vector<uint8_t> is_offered_;
  std::vector<Loop> loops_;
  std::vector<Block> blocks_;
  BitVector solution_, reduced_, savers_, keyed_;
  BitVector fresh_savers_, touched_;  // rows that began to save in this pass of `settle`, and in the one before
  std::vector<float> row_changes_;    // what flipping each basis column adds to the cost
  IndexSet chosen_;
  std::vector<Loop*> gains_, rivals_, flips_;
};

}  // namespace qptorch
