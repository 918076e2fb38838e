// The other answers that greedy OSD's loops offer. Their gap is an upper bound on the true one, and no proof.
#include "base/interrupts.hpp"
#include "osd/greedy.hpp"

namespace qptorch {
namespace {

constexpr float kHeaviestComplement = 40;  // before the rest has settled around it, which seldom halves that
// Settling a complement costs a pass over the loops, so only the lightest are tried: a dozen, and more in a long run.
constexpr int kTries = 12, kChecksForATry = 200;

}  // namespace

uint64_t GreedyOsd::key_of_loop(const Loop& loop) const {
  uint64_t key = sector_->keys[loop.column];
  rows_of(loop).for_each_shared_with(keyed_, [&](int row) { key ^= sector_->keys[basis_.column_at(row)]; });
  return key;
}

bool GreedyOsd::is_committed(const Loop& loop) const {
  bool found = sector_->window_regions[loop.column] == WindowRegion::kCommit;
  if (!found)
    rows_of(loop).for_each(
        [&](int row) { found |= sector_->window_regions[basis_.column_at(row)] == WindowRegion::kCommit; });
  return found;
}

void GreedyOsd::rank_complements(size_t most) {
  keyed_.assign_zeros(graph_->checks + 1);
  for (int row = 0; row < graph_->checks; ++row)
    if (const int column = basis_.column_at(row); column >= 0 && sector_->keys[column]) keyed_.flip(row);
  complements_.clear();
  for (Loop& loop : loops_)
    if ((loop.change = change_of(loop)) < kHeaviestComplement && key_of_loop(loop) && is_committed(loop))
      complements_.push_back(&loop);
  sort_by_change(complements_, most = std::min(most, complements_.size()));
  complements_.resize(most);
}

bool GreedyOsd::take_complement() {
  rank_complements(1);
  if (complements_.empty()) return false;
  flip(*complements_[0]);
  settle(true);
  return true;
}

float GreedyOsd::complementary_gap(float threshold, std::vector<IndexSet>& changes) {
  changes.clear();
  rank_complements(kTries + graph_->checks / kChecksForATry);
  float least = INFINITY;
  for (size_t i = 0; i < complements_.size(); ++i) {
    check_interrupt();
    flips_.clear();
    float change = flip(*complements_[i]);
    change += settle(true);
    const float gap = std::abs(change);
    least = std::min(least, gap);
    if (gap < threshold) {
      IndexSet& columns = changes.emplace_back();
      for (const Loop* loop : flips_) {
        columns.push_back(loop->column);
        rows_of(*loop).for_each([&](int row) { columns.push_back(basis_.column_at(row)); });
      }
      cancel_pairs(columns);
    }
    for (size_t undone = change < -kLeastGain ? 0 : flips_.size(); undone--;) flip(*flips_[undone]);
    fresh_savers_.clear();
  }
  return std::min(least, weigh_light_logicals(threshold, changes));
}

// BP gives no hint of a logical error that is far from every detection, and yet the gap is no more than its weight.
float GreedyOsd::weigh_light_logicals(float threshold, std::vector<IndexSet>& changes) {
  read(chosen_);
  std::sort(chosen_.begin(), chosen_.end());
  float least = INFINITY;
  for (const IndexSet& logical : sector_->light_logicals) {
    float change = 0;
    for (int32_t column : logical)
      change += std::binary_search(chosen_.begin(), chosen_.end(), column) ? -weights_[column] : weights_[column];
    if (change < threshold) changes.push_back(logical);
    least = std::min(least, std::abs(change));
  }
  return least;
}

}  // namespace qptorch
