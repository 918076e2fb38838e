// Sparse times dense, with shots along the dense matrix's rows.
#pragma once

#include "graph.hpp"

namespace qptorch {

struct SparseMatrix {
  SparseMatrix(IndexLists row_columns, std::vector<float> entries, int column_count);

  IndexLists columns_of;
  std::vector<float> values;
  int columns;

  int rows() const { return columns_of.size(); }
};

// product[rows, shots] = matrix x dense[columns, shots]. Each shot's sums run in the same order,
// wherever the shot sits in the batch.
void multiply(const SparseMatrix& matrix, const float* dense, int64_t shots, float* product);

// parities[shots, checks] = bits[shots, variables] x H^T mod 2, for bits that are mostly zero.
void parities(const Graph& graph, const bool* bits, int64_t shots, bool* parities);

}  // namespace qptorch
