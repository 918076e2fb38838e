#include "base/sparse.hpp"

#include <algorithm>
#include <stdexcept>

#include "base/simd.hpp"

namespace qptorch {

SparseMatrix::SparseMatrix(IndexLists row_columns, std::vector<float> entries, int column_count)
    : columns_of(std::move(row_columns)), values(std::move(entries)), columns(column_count) {
  columns_of.validate(columns);
  if (values.size() != columns_of.items.size()) throw std::invalid_argument("need one value for each index");
}

namespace {

// One row of the product for kVectors vectors of shots; several at once hide the latency of each sum.
template <int kVectors>
void multiply_row(const SparseMatrix& matrix, int row, const float* dense, int64_t shots, int lanes, float* product) {
  const IndexLists& lists = matrix.columns_of;
  Floats sums[kVectors] = {};
  for (int entry = lists.starts[row]; entry < lists.starts[row + 1]; ++entry) {
    const float* source = dense + lists.items[entry] * shots;
    for (int v = 0; v < kVectors; ++v)
      sums[v] += matrix.values[entry] * load(source + v * kLanes, lanes);
  }
  for (int v = 0; v < kVectors; ++v) store(product + row * shots + v * kLanes, sums[v], lanes);
}

// Handles shots from `first` on, kVectors vectors at a time, and returns the first that is left.
template <int kVectors>
int64_t multiply_strips(const SparseMatrix& matrix, const float* dense, int64_t first, int64_t shots, float* product) {
  for (; first + kVectors * kLanes <= shots; first += kVectors * kLanes)
    for (int row = 0; row < matrix.rows(); ++row)
      multiply_row<kVectors>(matrix, row, dense + first, shots, kLanes, product + first);
  return first;
}

}  // namespace

void multiply(const SparseMatrix& matrix, const float* dense, int64_t shots, float* product) {
  [[maybe_unused]] FlushDenormals flush;
  int64_t first = multiply_strips<8>(matrix, dense, 0, shots, product);
  first = multiply_strips<2>(matrix, dense, first, shots, product);
  for (; first < shots; first += kLanes) {
    const int lanes = std::min<int64_t>(kLanes, shots - first);
    for (int row = 0; row < matrix.rows(); ++row)
      multiply_row<1>(matrix, row, dense + first, shots, lanes, product + first);
  }
}

}  // namespace qptorch
