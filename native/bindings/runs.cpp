// The Python face of quiet windows, of the sampler and of a strike's density.
#include "bindings/arrays.hpp"
#include "bindings/solver.hpp"
#include "runs/density.hpp"
#include "runs/events.hpp"
#include "runs/quiet_windows.hpp"

namespace qptorch {
namespace {

void make_window(QuietWindow* self, const Solver& solver, const Graph& effects, int committed_rows,
                 const Alarm* alarm, int alarm_first_row) {
  require(solver.shared_weights.has_value(), "quiet shots share their priors");
  require(effects.variables <= solver.model.mechanisms() && effects.checks >= solver.model.observables &&
              committed_rows >= 0,
          "the effects do not fit the window");
  new (self) QuietWindow{solver.task(), effects, committed_rows, alarm, alarm_first_row};
}

// The first window starts at `first_row` of the detections, and at the residual's first row.
int bind_run(std::vector<const QuietWindow*> windows, Strided<const bool> detections, int64_t first_row,
             Strided<bool> residual, Matrix<bool> flips, std::optional<Matrix<bool>> corrections,
             Vector<bool> converged, Vector<bool> solved, Matrix<float> evidence, int threads) {
  const size_t shots = solved.size();
  bool fits = has_whole_rows(detections) && has_whole_rows(residual) && detections.shape(0) == shots &&
              residual.shape(0) == shots && converged.size() == shots &&
              has_shape(evidence, windows.size() * shots, kEvidenceSize);
  int64_t row = 0, columns = 0;
  for (const QuietWindow* window : windows) {
    require(window, "a window is missing");
    const SplitModel& model = window->task.model;
    const Alarm* const alarm = window->alarm;
    const int64_t alarm_row = first_row + row + window->alarm_first_row;
    fits &= has_shape(flips, shots, model.observables) &&
            size_t(row + std::max(model.checks, window->effects.checks - model.observables)) <= residual.shape(1) &&
            (!alarm || (alarm_row >= 0 && size_t(alarm_row + alarm->detectors()) <= detections.shape(1)));
    row += window->committed_rows, columns += window->effects.variables;
  }
  require(fits && (!corrections || has_shape(*corrections, shots, columns)), "arrays do not fit the windows");
  return run_quiet_windows(
      windows,
      {static_cast<int64_t>(shots), {detections.data() + first_row, detections.stride(0), 1}, shot_array(residual),
       shot_array(flips), corrections ? shot_array(*corrections) : ShotArray<bool>{}, converged.data(), solved.data(),
       reinterpret_cast<Evidence*>(evidence.data())},
      threads);
}

// `bits` has a column for each mechanism, and a check for each bit of a packed shot.
void bind_deal(const Graph& bits, Vector<const int64_t> events, uint64_t seed, Matrix<uint8_t> packed) {
  const Span<int64_t> all{events.data(), events.data() + events.size()};
  require(std::all_of(all.begin(), all.end(), [&](int64_t each) { return each >= 0 && each < bits.variables; }) &&
              8 * packed.shape(1) >= size_t(bits.checks) && (packed.shape(0) || !events.size()),
          "arrays do not fit the mechanisms");
  deal_events(bits.checks_of, all, seed, packed.shape(0), shot_array(packed));
}

void bind_evolve(Matrix<double> values, int substeps, double a, double b) {
  evolve_density(values.data(), values.shape(0), values.shape(1), substeps, a, b);
}

}  // namespace

void add_runs(nb::module_& module) {
  nb::class_<QuietWindow>(module, "QuietWindow")
      .def("__init__", make_window, input(), input(), input(), input().none(), input(), nb::keep_alive<1, 2>(),
           nb::keep_alive<1, 3>(), nb::keep_alive<1, 5>());
  module.def("run_quiet_windows", bind_run, input(), input(), input(), output(), output(), output().none(), output(),
             output(), output(), input(), Unlocked());
  module.def("deal_events", bind_deal, input(), input(), input(), output(), Unlocked());
  module.def("evolve_density", bind_evolve, output(), input(), input(), input(), Unlocked());
}

}  // namespace qptorch
