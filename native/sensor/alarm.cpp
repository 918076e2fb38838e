#include "sensor/alarm.hpp"

#include <algorithm>
#include <cmath>
#include <stdexcept>
#include <utility>

namespace qptorch {

Alarm::Alarm(AtomTable atoms) : atoms_(std::move(atoms)) {
  const int cycles = atoms_.cycles, blobs = atoms_.heights.columns;
  const auto all_below = [](const std::vector<int32_t>& values, int64_t bound) {
    return std::all_of(values.begin(), values.end(), [=](int32_t value) { return value >= 0 && value < bound; });
  };
  if (cycles < 1 || atoms_.onset_cycles < 1) throw std::invalid_argument("the alarm has no cycles");
  decays_ = atoms_.fades.size() / cycles, onsets_ = (cycles - 1) / atoms_.onset_cycles + 1;
  groups_ = (blobs + kLanes - 1) / kLanes;
  const size_t courses = size_t{1} * decays_ * onsets_;
  if (atoms_.weights.size() != atoms_.homes.size() || !all_below(atoms_.homes, 1LL * cycles * atoms_.heights.rows()) ||
      atoms_.ends.size() != courses || !all_below(atoms_.ends, cycles + 1) ||
      atoms_.thresholds.size() != courses * blobs)
    throw std::invalid_argument("the arrays do not describe atoms");

  thresholds_.assign(groups_ * courses, splat(INFINITY));
  least_.assign(groups_, splat(INFINITY));
  remainders_.assign(courses, 1), onset_fades_.assign(courses, 1);
  for (int decay = 0; decay < decays_; ++decay)
    for (int cycle = 0; cycle < cycles; ++cycle)
      onset_fades_[decay * onsets_ + cycle / atoms_.onset_cycles] *= atoms_.fades[decay * cycles + cycle];
  for (size_t course = 0; course < courses; ++course) {
    for (int cycle = course % onsets_ * atoms_.onset_cycles; cycle < atoms_.ends[course]; ++cycle)
      remainders_[course] *= atoms_.fades[course / onsets_ * cycles + cycle];
    for (int blob = 0; blob < blobs; ++blob)
      thresholds_[blob / kLanes * courses + course][blob % kLanes] = atoms_.thresholds[course * blobs + blob];
    for (int group = 0; group < groups_; ++group)
      least_[group] = min(least_[group], thresholds_[group * courses + course]);
  }
  atoms_.thresholds = {};
  for (int32_t home : std::exchange(atoms_.homes, {})) {
    const int cycle = home / atoms_.heights.rows(), qubit = home % atoms_.heights.rows();
    homes_.push_back({qubit, cycle, cycle / atoms_.onset_cycles});
  }
  const IndexLists& blobs_of = atoms_.heights.columns_of;
  for (int qubit = 0; qubit < blobs_of.size(); groups_of_.end_list(), ++qubit) {
    for (int entry = blobs_of.starts[qubit], last = -1; entry < blobs_of.starts[qubit + 1]; ++entry) {
      const int blob = blobs_of.items[entry];
      if (std::exchange(last, blob / kLanes) != blob / kLanes)
        groups_of_.items.push_back(last), heights_.push_back(Floats{});
      heights_.back()[blob % kLanes] = atoms_.heights.values[entry];
    }
  }
}

bool Alarm::is_raised(const Syndromes& detections, int64_t shot, Scratch& scratch) const {
  scratch.fired.clear();
  detections.for_fired(shot, detectors(), [&](int row) { scratch.fired.push_back(row); });
  if (scratch.fired.empty()) return false;
  scratch.totals.assign(groups_, Floats{}), scratch.by_onset.assign(size_t{1} * groups_ * onsets_, Floats{});
  Floats *const totals = scratch.totals.data(), *const by_onset = scratch.by_onset.data();
  for (int32_t row : scratch.fired) {
    const Home home = homes_[row];
    const float weight = atoms_.weights[row];
    const Floats* height = heights_.data() + groups_of_.starts[home.qubit];
    for (size_t group : groups_of_[home.qubit]) {
      const Floats count = weight * *height++;
      totals[group] += count, by_onset[group * onsets_ + home.onset] += count;
    }
  }
  [[maybe_unused]] FlushDenormals flush;
  for (int group = 0; group < groups_; ++group)
    if (may_be_raised(group, scratch) && is_group_raised(group, scratch)) return true;
  return false;
}

// By two upper bounds on the overlaps: atoms that never fade, and atoms that fade only from one onset to the next.
bool Alarm::may_be_raised(int group, const Scratch& scratch) const {
  if (!lanes_above(scratch.totals[group] - least_[group], 0)) return false;
  const Floats* const counts = scratch.by_onset.data() + size_t{1} * group * onsets_;
  const Floats* const thresholds = thresholds_.data() + size_t{1} * group * decays_ * onsets_;
  Floats excess = splat(-1);
  for (int first = 0; first < decays_ * onsets_; first += onsets_) {
    Floats sum{};
    for (int onset = onsets_ - 1; onset >= 0; --onset) {
      sum = onset_fades_[first + onset] * sum + counts[onset];
      excess = max(excess, sum - thresholds[first + onset]);
    }
  }
  return lanes_above(excess, 0);
}

// One pass backwards in time gives the overlap with an atom of every onset.
bool Alarm::is_group_raised(int group, Scratch& scratch) const {
  const int cycles = atoms_.cycles;
  scratch.by_cycle.assign(cycles, Floats{}), grow(scratch.sums, cycles + 1);
  Floats *const counts = scratch.by_cycle.data(), *const sums = scratch.sums.data();
  for (int32_t row : scratch.fired) {
    const Home home = homes_[row];
    for (int entry = groups_of_.starts[home.qubit]; entry < groups_of_.starts[home.qubit + 1]; ++entry)
      if (groups_of_.items[entry] == group) counts[home.cycle] += atoms_.weights[row] * heights_[entry];
  }
  Floats excess = splat(-1);
  for (int decay = 0; decay < decays_; ++decay) {
    Floats sum = sums[cycles] = Floats{};
    for (int cycle = cycles - 1; cycle >= 0; --cycle)
      sums[cycle] = sum = atoms_.fades[decay * cycles + cycle] * sum + counts[cycle];
    for (int onset = 0, course = decay * onsets_; onset < onsets_; ++onset, ++course) {
      const Floats overlap = sums[onset * atoms_.onset_cycles] - remainders_[course] * sums[atoms_.ends[course]];
      excess = max(excess, overlap - thresholds_[size_t{1} * group * decays_ * onsets_ + course]);
    }
  }
  return lanes_above(excess, 0);
}

}  // namespace qptorch
