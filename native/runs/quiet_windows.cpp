#include "runs/quiet_windows.hpp"

namespace qptorch {
namespace {

// Alarms read the detections as they came, so they can all be tested before any window is solved.
int count_quiet(const std::vector<const QuietWindow*>& windows, const QuietRun& run, int threads) {
  std::atomic<int> quiet{static_cast<int>(windows.size())};
  for_each_shot<Alarm::Scratch>(run.shots, threads, [&](Alarm::Scratch& scratch, int64_t shot) {
    int64_t first_row = 0;
    for (int index = 0; index < quiet; first_row += windows[index++]->committed_rows) {
      const QuietWindow& window = *windows[index];
      if (!window.alarm) continue;
      const Syndromes span{&run.detections(shot, first_row + window.alarm_first_row), 0};
      if (!window.alarm->is_raised(span, 0, scratch)) continue;
      for (int known = quiet; index < known && !quiet.compare_exchange_weak(known, index);) continue;
    }
  });
  return quiet;
}

void commit(const QuietWindow& window, const Error& error, const QuietRun& run, int64_t shot, int64_t first_row,
            int64_t first_column) {
  const int observables = window.task.model.observables;
  for (int32_t mechanism : error) {
    if (mechanism >= window.effects.variables) return;
    if (run.corrections.data) run.corrections(shot, first_column + mechanism) = true;
    for (int32_t row : window.effects.checks_of[mechanism])
      (row < observables ? run.flips(shot, row) : run.residual(shot, first_row + row - observables)) ^= true;
  }
}

// Some of the shots through all of the windows. They go side by side, to share BP's vectors.
void run_shots(Span<const QuietWindow*> windows, const QuietRun& run, int64_t first, int64_t count) {
  Borrowed<Tiers> tiers;
  std::vector<Error> errors(count);
  const auto converged = std::make_unique<bool[]>(count), solved = std::make_unique<bool[]>(count);
  int64_t first_row = 0, first_column = 0;
  Evidence* evidence = run.evidence + first;
  for (const QuietWindow* window : windows) {
    const Shots shots{count, {&run.residual(first, first_row), run.residual.shot_stride},
                      {window->task.shared_weights->priors.data(), 0, 1}, nullptr, nullptr, errors.data(),
                      converged.get(), solved.get(), evidence};
    tiers->solve(window->task, shots);
    for (int64_t i = 0; i < count; ++i) {
      run.converged[first + i] &= converged[i], run.solved[first + i] &= solved[i];
      if (solved[i]) commit(*window, errors[i], run, first + i, first_row, first_column);
    }
    first_row += window->committed_rows, first_column += window->effects.variables, evidence += run.shots;
  }
}

}  // namespace

int run_quiet_windows(const std::vector<const QuietWindow*>& windows, const QuietRun& run, int threads) {
  const int quiet = count_quiet(windows, run, threads);
  const int64_t parts = std::min<int64_t>(threads, run.shots);
  std::atomic<int64_t> next_part{0};
  run_on_threads(parts, [&] {
    for (int64_t part; (part = next_part++) < parts;) {
      const int64_t first = run.shots * part / parts, last = run.shots * (part + 1) / parts;
      run_shots({windows.data(), windows.data() + quiet}, run, first, last - first);
    }
  });
  return quiet;
}

}  // namespace qptorch
