// The Python face of the paper's two sensors.
#include "bindings/arrays.hpp"
#include "paper/adam.hpp"
#include "paper/kalman.hpp"
#include "paper/pseudo_measurements.hpp"

namespace qptorch {
namespace {

void make_noise_model(NoiseModel* self, const SparseMatrix& phi, Values background, std::vector<float> durations_us,
                      float baseline_rate, float relaxation_slope, float dephasing_slope) {
  new (self) NoiseModel(phi, copy_of(background), durations_us, baseline_rate, relaxation_slope, dephasing_slope);
}

void bind_priors(const NoiseModel& model, Matrix<const float> log_density, Matrix<float> priors) {
  const size_t shots = log_density.shape(1);
  require(has_shape(log_density, model.sites, shots) && has_shape(priors, model.phi.rows(), shots),
          "arrays do not fit the model");
  mechanism_priors(model, log_density.data(), shots, priors.data());
}

void bind_adam(const NoiseModel& model, const SparseMatrix& laplacian, const SparseMatrix& transposed, Values kept,
               Values spread, int substeps, float variance, Strided<const float> llrs, Matrix<const float> steps,
               Matrix<float> log_density, Matrix<float> moments, Values kappa, Vector<float> kappa_gradient) {
  const int qubits = laplacian.rows(), cycles = kept.size(), sites = (cycles + 1) * qubits;
  const int64_t shots = llrs.shape(0), stride = kappa.size();
  require(laplacian.columns == qubits && transposed.rows() == qubits && transposed.columns == qubits &&
              spread.size() == kept.size() && model.sites <= sites && steps.shape(1) == 2,
          "the dynamics do not fit the model");
  require(has_shape(llrs, shots, model.phi.rows()) && has_shape(log_density, sites, stride) && shots <= stride &&
              has_shape(moments, 2 * cycles * qubits, stride) && kappa_gradient.size() == kappa.size(),
          "arrays do not fit the model");
  std::vector<AdamStep> schedule;
  for (size_t step = 0; step < steps.shape(0); ++step) schedule.push_back({steps(step, 0), steps(step, 1)});
  take_adam_steps(model, {laplacian, transposed, kept.data(), spread.data(), cycles, substeps, variance},
                  shot_array(llrs), schedule,
                  {shots, stride, log_density.data(), moments.data(), kappa.data(), kappa_gradient.data()});
}

void bind_measure(const NoiseModel& model, const SparseMatrix& shares, Matrix<const float> z_table, float table_start,
                  float table_step, float floor, float ceiling, Strided<const float> priors, Strided<const float> llrs,
                  Matrix<const float> log_density, Matrix<float> measurements) {
  const size_t shots = llrs.shape(0), stride = log_density.shape(1);
  require(shares.rows() == model.phi.columns && shares.columns == model.phi.rows() &&
              z_table.shape(0) == model.durations_us.size() && z_table.shape(1) > 0,
          "the tables do not fit the model");
  require(has_shape(priors, shots, shares.columns) && has_shape(llrs, shots, shares.columns) && shots <= stride &&
              has_shape(log_density, model.sites, stride) && has_shape(measurements, model.sites, stride),
          "arrays do not fit the model");
  const int table_size = z_table.shape(1);
  measure_density({model, shares, z_table.data(), table_size, table_start, table_step, floor, ceiling},
                  shot_array(priors), shot_array(llrs), shots, stride, log_density.data(), measurements.data());
}

void bind_filter(const SparseMatrix& transition, Vector<const bool> is_measured, float process_variance,
                 float measurement_variance, Matrix<const float> before, Matrix<const float> measurements,
                 Matrix<float> after, Stack<float> covariances, bool advances) {
  const int64_t qubits = transition.rows(), shots = covariances.shape(0), stride = before.shape(1);
  require(transition.columns == qubits && is_measured.size() == before.shape(0) && shots <= stride &&
              has_shape(before, qubits, stride) && has_shape(measurements, qubits, stride) &&
              has_shape(after, qubits, stride) && has_shape(covariances, shots, qubits) &&
              covariances.shape(2) == before.shape(0),
          "arrays do not fit the transition");
  filter_cycle({transition, is_measured.data(), process_variance, measurement_variance},
               {shots, stride, before.data(), measurements.data(), after.data(), covariances.data()}, advances);
}

}  // namespace

void add_paper(nb::module_& module) {
  nb::class_<NoiseModel>(module, "NoiseModel")
      .def("__init__", make_noise_model, Unlocked())
      .def("priors", bind_priors, input(), output(), Unlocked())
      .def("take_adam_steps", bind_adam, input(), input(), input(), input(), input(), input(), input(), input(),
           output(), output(), input(), output(), Unlocked())
      .def("measure", bind_measure, input(), input(), input(), input(), input(), input(), input(), input(), input(),
           output(), Unlocked());
  module.def("filter_cycle", bind_filter, input(), input(), input(), input(), input(), input(), output(), output(),
             input(), Unlocked());
}

}  // namespace qptorch
