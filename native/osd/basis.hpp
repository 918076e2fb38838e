// Gaussian elimination over GF(2), one column of the check matrix at a time.
#pragma once

#include <array>

#include "base/bit_rows.hpp"
#include "base/hash.hpp"
#include "model/graph.hpp"

namespace qptorch {

// Keeps only the row transform: the image of each check's unit vector, and of the syndrome.
// A reduced column is the XOR of its checks' images. Its bits at pivot rows name the basis
// columns that sum to it, and it lies in their span when it has no bit at a free row.
class Basis {
 public:
  void reset(const Graph& graph, const bool* syndrome);

  // Adds the column if it is independent of those before it, and says whether it was.
  bool add(int column) { return add(column, free_signature(column)); }

  // The same, from the XOR of its checks' signatures, which is zero for a column that the basis spans.
  bool add(int column, uint64_t signature) {
    if (signature) pivot(column, signature);
    return signature;
  }

  const std::vector<uint64_t>& signatures() const { return signatures_; }  // then the syndrome's, and a zero
  bool spans_syndrome() const { return !signatures_[graph_->checks]; }
  uint64_t signature(int check) const { return signatures_[check]; }
  int rank() const { return rank_; }
  int column_at(int row) const { return pivot_columns_[row]; }  // -1 at a free row

  void reduce(int column, BitVector& reduced) const { images_.sum_rows(graph_->checks_of[column], reduced); }
  void image_of(int check, BitVector& image) const { images_.sum_rows(std::array{check}, image); }
  void reduce_syndrome(BitVector& reduced) const { image_of(graph_->checks, reduced); }

 private:
  // Most columns are dependent. The XOR of the keys of an image's free bits shows that in a few loads,
  // and hides an independent column with probability 2^-64.
  uint64_t free_signature(int column) const {
    uint64_t signature = 0;
    for (int32_t check : graph_->checks_of[column]) signature ^= signatures_[check];
    return signature;
  }

  void pivot(int column, uint64_t signature);

  const Graph* graph_ = nullptr;
  BitRows images_;
  BitRows holders_;  // for each free row, the images that have its bit
  std::vector<int32_t> holder_counts_, pivot_columns_, free_bits_;
  std::vector<uint64_t> signatures_;
  BitVector free_rows_, reduced_, changed_;
  int rank_ = 0;
};

}  // namespace qptorch
