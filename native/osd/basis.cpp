#include "osd/basis.hpp"

namespace qptorch {

void Basis::reset(const Graph& graph, const bool* syndrome) {
  graph_ = &graph;
  rank_ = 0;
  const int checks = graph.checks, size = checks + 1;
  images_.assign_zeros(size);
  holders_.assign_zeros(size);
  for (BitVector* vector : {&free_rows_, &reduced_, &changed_}) vector->assign_zeros(size);
  holder_counts_.assign(checks, 1);
  pivot_columns_.assign(checks, -1);
  signatures_.assign(size + 1, 0);
  for (int check = 0; check < checks; ++check) {
    images_.flip(check, check);
    holders_.flip(check, check);
    free_rows_.flip(check);
    signatures_[check] = key_of(check);
    if (!syndrome[check]) continue;
    images_.flip(checks, check);
    signatures_[checks] ^= key_of(check);
  }
}

void Basis::pivot(int column, uint64_t signature) {
  reduce(column, reduced_);
  free_bits_.clear();
  reduced_.for_each_shared_with(free_rows_, [&](int row) { free_bits_.push_back(row); });

  // Any free bit gives the same basis; the one that the fewest images hold gives the least work.
  const int row = *std::min_element(free_bits_.begin(), free_bits_.end(),
                                    [&](int a, int b) { return holder_counts_[a] < holder_counts_[b]; });
  reduced_.flip(row);
  reduced_.trim();
  holders_.sum_rows(std::array{row}, changed_);
  changed_.trim();

  int changed_count = 0;
  const auto eliminate = [&](int image) {
    images_.add_to_row(image, reduced_);
    signatures_[image] ^= signature;
    ++changed_count;
  };
  changed_.for_each(eliminate);
  if (images_.test(graph_->checks, row)) eliminate(graph_->checks);
  for (int other : free_bits_) {
    if (other == row) continue;
    holders_.add_to_row(other, changed_);
    holder_counts_[other] = std::min(holder_counts_[other] + changed_count, graph_->checks);
  }
  free_rows_.flip(row);
  pivot_columns_[row] = column;
  ++rank_;
}

}  // namespace qptorch
