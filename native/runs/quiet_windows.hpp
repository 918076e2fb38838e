// The window loop of qptorch/decoding/window_loop.py, for as long as every shot keeps the background priors.
#pragma once

#include "search/tiers.hpp"
#include "sensor/alarm.hpp"

namespace qptorch {

// Its rows count from its first.
struct QuietWindow {
  Task task;
  const Graph& effects;  // of the mechanisms that it commits: the observables, and then the rows
  int committed_rows;
  const Alarm* alarm;  // or null
  int alarm_first_row;
};

// Detections are a byte each, and the pointers are at the first window's first row.
struct QuietRun {
  int64_t shots;
  ShotArray<const bool> detections;  // as they came, for the alarms
  ShotArray<bool> residual;          // with all commits taken out
  ShotArray<bool> flips;
  ShotArray<bool> corrections;  // of the committed mechanisms, end to end; zero at first, or null
  bool *converged, *solved;     // cleared by any window that is not
  Evidence* evidence;           // [windows, shots]
};

// Returns how many windows it committed: all before the first in which some shot raises the alarm.
int run_quiet_windows(const std::vector<const QuietWindow*>& windows, const QuietRun& run, int threads);

}  // namespace qptorch
