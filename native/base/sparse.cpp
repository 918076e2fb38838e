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

// Each entry of the product is stored as finish(its row, its sum).
template <class Finish>
struct Product {
  const SparseMatrix& matrix;
  const float* dense;
  int64_t shots;
  float* product;
  Finish finish;

  // For kVectors vectors of shots; several at once hide the latency of each sum.
  template <int kVectors>
  void multiply_row(int row, int64_t first, int lanes) const {
    const IndexLists& lists = matrix.columns_of;
    Floats sums[kVectors] = {};
    for (int entry = lists.starts[row]; entry < lists.starts[row + 1]; ++entry) {
      const float* source = dense + lists.items[entry] * shots + first;
      for (int v = 0; v < kVectors; ++v) sums[v] += matrix.values[entry] * load(source + v * kLanes, lanes);
    }
    for (int v = 0; v < kVectors; ++v) store(product + row * shots + first + v * kLanes, finish(row, sums[v]), lanes);
  }

  // Handles shots from `first` on, kVectors vectors at a time, and returns the first that is left.
  template <int kVectors>
  int64_t multiply_strips(int64_t first) const {
    for (; first + kVectors * kLanes <= shots; first += kVectors * kLanes)
      for (int row = 0; row < matrix.rows(); ++row) multiply_row<kVectors>(row, first, kLanes);
    return first;
  }

  void multiply() const {
    [[maybe_unused]] FlushDenormals flush;
    int64_t first = multiply_strips<2>(multiply_strips<4>(multiply_strips<8>(0)));
    for (; first < shots; first += kLanes) {
      const int lanes = std::min<int64_t>(kLanes, shots - first);
      for (int row = 0; row < matrix.rows(); ++row) multiply_row<1>(row, first, lanes);
    }
  }
};

}  // namespace

void multiply(const SparseMatrix& matrix, const float* dense, int64_t shots, float* product) {
  const auto unchanged = [](int, Floats sum) { return sum; };
  Product<decltype(unchanged)>{matrix, dense, shots, product, unchanged}.multiply();
}

void odd_probabilities(const SparseMatrix& matrix, const float* background, const float* dense, int64_t shots,
                       float* probabilities) {
  const auto of_exposure = [=](int row, Floats sum) { return -0.5f * expm1_of_small(-background[row] - sum); };
  Product<decltype(of_exposure)>{matrix, dense, shots, probabilities, of_exposure}.multiply();
}

}  // namespace qptorch
