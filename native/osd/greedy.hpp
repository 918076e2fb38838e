// Greedy ordered-statistics decoding, and the lightest ways to change its answer.
//
// Each column outside the basis closes a loop with the basis columns that sum to it. A loop has no syndrome, so
// it can flip alone.
// One that flips an observable gives a complementary correction, and its weight says how sure the answer is.
#pragma once

#include "model/sectors.hpp"
#include "osd/basis.hpp"
#include "osd/ranking.hpp"

namespace qptorch {

class GreedyOsd {
 public:
  // Columns with an LLR below `llr_limit` are always candidates. False if no error gives the syndrome.
  bool solve(const Graph& graph, const bool* fired, const float* llrs, const float* weights, float llr_limit);
  bool solve(const Sector& sector, const IndexSet& fired, const float* llrs, const float* weights, float llr_limit);

  // Keeps every flip of a loop that lowers these weights.
  void descend(const float* weights);

  // Moves to the lightest complement, if there is one.
  bool take_complement();

  // Flips the lightest complements in turn, lets the rest settle around each, and keeps any that comes out ahead.
  // Returns the smallest gap between two answers, and the columns in which those closer than `threshold` differ.
  // A complement counts only if it holds a committed column.
  float complementary_gap(float threshold, std::vector<IndexSet>& changes);

  void read(IndexSet& chosen) const;

 private:
  struct Loop {
    BlockRange range;
    int32_t column, first_block;  // in `blocks_`
    float change;                 // in weight, as last computed
    bool is_flipped;
  };

  static constexpr float kLeastGain = 1e-2f;  // smaller ones may be rounding

  static void sort_by_change(std::vector<Loop*>& loops, size_t count);
  void eliminate(const bool* fired, float llr_limit);
  void offer(int column);
  void offer_plain_faults(const bool* fired);
  void weigh_rows();
  BitSpan rows_of(const Loop& loop) const { return {blocks_.data() + loop.first_block, loop.range}; }
  uint64_t key_of_loop(const Loop& loop) const;
  bool is_committed(const Loop& loop) const;
  float change_of(const Loop& loop) const;
  float flip(Loop& loop);
  void rank_complements(size_t most);
  float weigh_light_logicals(float threshold, std::vector<IndexSet>& changes);
  float take_gains();
  float settle(bool keep_class);

  const Graph* graph_ = nullptr;
  const Sector* sector_ = nullptr;  // only complements need it
  const float *llrs_ = nullptr, *weights_ = nullptr;
  Ranking ranking_;
  Basis basis_;
  std::unique_ptr<bool[]> sector_syndrome_;
  int syndrome_size_ = 0;
  std::vector<uint8_t> is_offered_;
  std::vector<Loop> loops_;
  std::vector<Block> blocks_;
  BitVector solution_, reduced_, savers_, keyed_;
  BitVector fresh_savers_, touched_;  // rows that began to save in this pass of `settle`, and in the one before
  std::vector<float> row_changes_;    // what flipping each basis column adds to the weight
  IndexSet chosen_;
  std::vector<Loop*> gains_, complements_, flips_;
};

}  // namespace qptorch
