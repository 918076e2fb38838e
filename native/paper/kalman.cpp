// Vectors run along the rows of one shot's covariance, which then stays in the nearest caches.
#include "paper/kalman.hpp"

#include <array>

#include "base/workers.hpp"
#include "paper/likelihood.hpp"

namespace qptorch {
namespace {

constexpr int kPivots = 8;  // that are swept together

// Rows are padded to whole vectors of any width, and so is their number.
class Square {
 public:
  void assign_zeros(int size) {
    size_ = (size + 15) / 16 * 16;
    values_.assign(size_ * vectors(), Floats{});
  }
  int vectors() const { return size_ / kLanes; }
  Floats* row(int i) { return values_.data() + i * vectors(); }
  float& operator()(int i, int j) { return reinterpret_cast<float*>(values_.data())[i * size_ + j]; }

  // Only those tiles of the target that lie above the diagonal, if it is this square itself.
  void transpose_into(Square& target) {
    for (int i = 0; i < vectors(); ++i)
      for (int j = 0; j < (&target == this ? i : vectors()); ++j) {
        Floats tile[kLanes];
        for (int k = 0; k < kLanes; ++k) tile[k] = row(i * kLanes + k)[j];
        transpose(tile);
        for (int k = 0; k < kLanes; ++k) target.row(j * kLanes + k)[i] = tile[k];
      }
  }

  void mirror_lower_triangle() {
    transpose_into(*this);
    for (int i = 0; i < size_; ++i)
      for (int j = i / kLanes * kLanes; j < i; ++j) (*this)(j, i) = (*this)(i, j);
  }

 private:
  int size_ = 0;
  std::vector<Floats> values_;
};

using PivotBlock = std::array<std::array<float, kPivots>, kPivots>;

// Sweeping a symmetric matrix on every pivot leaves minus its inverse.
void sweep(PivotBlock& block) {
  for (int pivot = 0; pivot < kPivots; ++pivot) {
    std::array<float, kPivots> row = block[pivot];
    const float scale = 1 / std::exchange(row[pivot], -1.0f);
    for (int i = 0; i < kPivots; ++i) block[pivot][i] = block[i][pivot] = 0;
    for (int i = 0; i < kPivots; ++i)
      for (int j = 0; j < kPivots; ++j) block[i][j] -= row[i] * scale * row[j];
  }
}

class KalmanLanes {
 public:
  void run(const FilterModel& model, const FilterBatch& batch, bool advances) {
    qubits_ = model.transition.rows();
    for (Square* square : {&covariance_, &product_}) square->assign_zeros(qubits_);
    for (auto* by_qubit : {&density_, &moved_, &innovation_, &estimate_}) by_qubit->resize(qubits_);
    for (int64_t first = 0; first < batch.shots; first += kLanes) {
      const int lanes = std::min<int64_t>(kLanes, batch.shots - first);
      for (int i = 0; i < qubits_; ++i) density_[i] = exp(load(batch.before + i * batch.stride + first, lanes));
      for (int i = 0; i < qubits_; ++i) {
        estimate_[i] = log(moved_[i] = model.transition.row_times(i, density_.data()));
        const Floats measurement = load(batch.measurements + i * batch.stride + first, lanes);
        innovation_[i] = model.is_measured[i] ? (measurement - estimate_[i]) / model.measurement_variance : Floats{};
      }
      for (int lane = 0; lane < lanes; ++lane, check_interrupt()) {
        float* const stored = batch.covariances + (first + lane) * qubits_ * qubits_;
        for (int i = 0; i < qubits_; ++i) std::copy_n(stored + i * qubits_, qubits_, &covariance_(i, 0));
        if (advances) advance(model, lane, stored);
        correct(lane);
      }
      for (int i = 0; i < qubits_; ++i)
        store(batch.after + i * batch.stride + first, limit_log_density(estimate_[i]), lanes);
    }
  }

 private:
  // With identity observations and R = r I, the updated covariance is r I - r^2 (F P F^T + Q + r I)^-1.
  void advance(const FilterModel& model, int lane, float* stored) {
    const float noise = model.measurement_variance;
    multiply_by_jacobian(model.transition, lane);
    product_.transpose_into(covariance_);
    multiply_by_jacobian(model.transition, lane);
    const int padded = (qubits_ + kPivots - 1) / kPivots * kPivots;
    for (int i = 0; i < padded; ++i) product_(i, i) += model.process_variance + noise;
    for (int first = 0; first < padded; first += kPivots) sweep_block(first, padded);
    for (int i = qubits_; i < padded; ++i) product_(i, i) = 0;
    product_.mirror_lower_triangle();
    for (int i = 0; i < qubits_; ++i) {
      for (int v = 0; v < product_.vectors(); ++v) covariance_.row(i)[v] = noise * noise * product_.row(i)[v];
      covariance_(i, i) += noise;
      std::copy_n(&covariance_(i, 0), qubits_, stored + i * qubits_);
    }
  }

  // product = F x covariance, where F_ij = A_ij x_j / (A x)_i is as sparse as A.
  void multiply_by_jacobian(const SparseMatrix& transition, int lane) {
    for (int i = 0; i < qubits_; ++i) {
      Floats* const row = product_.row(i);
      std::fill_n(row, product_.vectors(), Floats{});
      const float scale = 1 / moved_[i][lane];
      for (int entry = transition.columns_of.starts[i]; entry < transition.columns_of.starts[i + 1]; ++entry) {
        const int j = transition.columns_of.items[entry];
        const float weight = transition.values[entry] * density_[j][lane] * scale;
        for (int v = 0; v < product_.vectors(); ++v) row[v] += weight * covariance_.row(j)[v];
      }
    }
  }

  // Sweeps the lower triangle of the product on a block of pivots. Their rows, the panel, go where the covariance was.
  void sweep_block(int first, int size) {
    Square& panel = covariance_;
    PivotBlock block;
    for (int k = 0; k < kPivots; ++k) {
      const int pivot = first + k;
      for (int j = 0; j < pivot; ++j) panel(k, j) = product_(pivot, j);
      for (int i = pivot; i < size; ++i) panel(k, i) = product_(i, pivot);
      for (int l = 0; l < kPivots; ++l) block[k][l] = std::exchange(panel(k, first + l), l == k ? -1.0f : 0.0f);
    }
    for (int i = first; i < size; ++i)
      if (i < first + kPivots) std::fill_n(product_.row(i), product_.vectors(), Floats{});
      else std::fill_n(&product_(i, first), kPivots, 0.0f);
    sweep(block);
    for (int v = 0; v * kLanes < size; ++v) {
      Floats solved[kPivots] = {};
      for (int k = 0; k < kPivots; ++k)
        for (int l = 0; l < kPivots; ++l) solved[k] += block[k][l] * panel.row(l)[v];
      for (int i = v * kLanes; i < size; ++i) {
        Floats sum = product_.row(i)[v];
        for (int k = 0; k < kPivots; ++k) sum += panel(k, i) * solved[k];
        product_.row(i)[v] = sum;
      }
    }
  }

  // The gain is the updated covariance over r.
  void correct(int lane) {
    for (int v = 0; v * kLanes < qubits_; ++v) {
      Floats change{};
      for (int j = 0; j < qubits_; ++j) change += innovation_[j][lane] * covariance_.row(j)[v];
      for (int i = v * kLanes; i < std::min(qubits_, (v + 1) * kLanes); ++i) estimate_[i][lane] += change[i % kLanes];
    }
  }

  int qubits_ = 0;
  Square covariance_, product_;
  std::vector<Floats> density_, moved_, innovation_, estimate_;  // with a shot in each lane
};

}  // namespace

void filter_cycle(const FilterModel& model, const FilterBatch& batch, bool advances) {
  [[maybe_unused]] FlushDenormals flush;
  Borrowed<KalmanLanes>()->run(model, batch, advances);
}

}  // namespace qptorch
