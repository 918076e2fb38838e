#include "paper/adam.hpp"

#include "base/memory.hpp"
#include "base/workers.hpp"

namespace qptorch {
namespace {

constexpr float kMeanDecay = 0.9f, kSquareDecay = 0.999f, kAdamEpsilon = 1e-8f;  // torch's defaults

class AdamLanes {
 public:
  void run(const NoiseModel& model, const Dynamics& dynamics, ShotArray<const float> llrs,
           const std::vector<AdamStep>& steps, const DensityFit& fit, int64_t first) {
    const Lanes lanes = Lanes::from(first, fit.shots);
    qubits_ = dynamics.laplacian.rows();
    const int free_sites = dynamics.cycles * qubits_, sites = qubits_ + free_sites, skipped = sites - model.sites;
    grow(targets_, model.phi.rows()), grow(log_density_, sites), grow(gradient_, sites), grow(moments_, 2 * free_sites);
    for (auto* by_qubit : {&density_, &moved_, &flow_}) grow(*by_qubit, qubits_);

    gather_lanes(llrs, lanes, model.phi.rows(), [&](int item, Floats llr) { targets_[item] = sigmoid(-llr); });
    for (int i = 0; i < sites; ++i) log_density_[i] = load(fit.log_density + i * fit.stride + first, lanes.count);
    for (int i = 0; i < 2 * free_sites; ++i) moments_[i] = load(fit.moments + i * fit.stride + first, lanes.count);
    const Floats kappa = load(fit.kappa + first, lanes.count);
    for (const AdamStep& step : steps) {
      check_interrupt();
      std::fill_n(gradient_.begin(), sites, Floats{});
      add_cross_entropy_gradient(model, log_density_.data() + skipped, targets_.data(), gradient_.data() + skipped);
      Floats by_kappa{};
      for (int cycle = 0; cycle < dynamics.cycles; ++cycle) by_kappa += add_dynamics_gradient(dynamics, cycle, kappa);
      store(fit.kappa_gradient + first, by_kappa, lanes.count);
      descend(step, free_sites);
    }
    for (int i = 0; i < sites; ++i) store(fit.log_density + i * fit.stride + first, log_density_[i], lanes.count);
    for (int i = 0; i < 2 * free_sites; ++i) store(fit.moments + i * fit.stride + first, moments_[i], lanes.count);
  }

 private:
  // Of the squared distance between a cycle's log density and what the cycle before it leads to. Returns kappa's.
  Floats add_dynamics_gradient(const Dynamics& dynamics, int cycle, Floats kappa) {
    const SparseMatrix& laplacian = dynamics.laplacian;
    const int before = cycle * qubits_, after = before + qubits_;
    const float kept = dynamics.kept[cycle], precision = 1 / dynamics.variance;
    const Floats mixed = kappa * dynamics.spread[cycle];
    for (int i = 0; i < qubits_; ++i) moved_[i] = density_[i] = exp(log_density_[before + i]);
    for (int substep = 0; substep < dynamics.substeps; ++substep) {
      for (int i = 0; i < qubits_; ++i) flow_[i] = laplacian.row_times(i, moved_.data());
      for (int i = 0; i < qubits_; ++i) moved_[i] = kept * moved_[i] - mixed * flow_[i];
    }

    Floats* const pull = moved_.data();  // minus the derivative by the moved density
    Floats by_mixed{};
    for (int i = 0; i < qubits_; ++i) {
      const Floats residual = (log_density_[after + i] - log(moved_[i])) * precision;
      gradient_[after + i] += residual;
      pull[i] = residual / moved_[i];
      by_mixed += pull[i] * flow_[i];
    }
    for (int substep = 0; substep < dynamics.substeps; ++substep) {
      for (int i = 0; i < qubits_; ++i) flow_[i] = dynamics.transposed.row_times(i, pull);
      for (int i = 0; i < qubits_; ++i) pull[i] = kept * pull[i] - mixed * flow_[i];
    }
    for (int i = 0; i < qubits_; ++i) gradient_[before + i] -= density_[i] * pull[i];
    return dynamics.substeps * dynamics.spread[cycle] * by_mixed;  // the substeps commute
  }

  void descend(AdamStep step, int free_sites) {
    for (int i = 0; i < free_sites; ++i) {
      Floats &mean = moments_[i], &square = moments_[free_sites + i], &log_density = log_density_[qubits_ + i];
      const Floats gradient = gradient_[qubits_ + i];
      mean = kMeanDecay * mean + (1 - kMeanDecay) * gradient;
      square = kSquareDecay * square + (1 - kSquareDecay) * gradient * gradient;
      log_density = limit_log_density(log_density - step.rate * mean / (step.root_scale * sqrt(square) + kAdamEpsilon));
    }
  }

  int qubits_ = 0;
  HugeVector<Floats> targets_, log_density_, gradient_, moments_;
  std::vector<Floats> density_, moved_, flow_;  // of one cycle
};

}  // namespace

void take_adam_steps(const NoiseModel& model, const Dynamics& dynamics, ShotArray<const float> llrs,
                     const std::vector<AdamStep>& steps, const DensityFit& fit) {
  [[maybe_unused]] FlushDenormals flush;
  Borrowed<AdamLanes> lanes;
  for (int64_t first = 0; first < fit.shots; first += kLanes) lanes->run(model, dynamics, llrs, steps, fit, first);
}

}  // namespace qptorch
