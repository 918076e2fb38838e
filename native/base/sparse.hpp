// Sparse times dense, with shots along the dense matrix's rows.
#pragma once

#include "base/index_lists.hpp"

namespace qptorch {

struct SparseMatrix {
  SparseMatrix(IndexLists row_columns, std::vector<float> entries, int column_count);

  IndexLists columns_of;
  std::vector<float> values;
  int columns;

  int rows() const { return columns_of.size(); }

  template <class Value>
  Value row_times(int row, const Value* dense) const {
    Value sum{};
    for (int entry = columns_of.starts[row]; entry < columns_of.starts[row + 1]; ++entry)
      sum += values[entry] * dense[columns_of.items[entry]];
    return sum;
  }
};

// product[rows, shots] = matrix x dense[columns, shots]. Each shot's sums run in the same order,
// wherever the shot sits in the batch.
void multiply(const SparseMatrix& matrix, const float* dense, int64_t shots, float* product);

// Likewise, but each entry plus its row's background is an exposure x, and (1 - exp(-x)) / 2 is stored.
void odd_probabilities(const SparseMatrix& matrix, const float* background, const float* dense, int64_t shots,
                       float* probabilities);

}  // namespace qptorch
