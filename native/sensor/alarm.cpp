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
  remainders_.assign(courses, 1);
  for (size_t course = 0; course < courses; ++course) {
    for (int cycle = course % onsets_ * atoms_.onset_cycles; cycle < atoms_.ends[course]; ++cycle)
      remainders_[course] *= atoms_.fades[course / onsets_ * cycles + cycle];
    for (int blob = 0; blob < blobs; ++blob)
      thresholds_[blob / kLanes * courses + course][blob % kLanes] = atoms_.thresholds[course * blobs + blob];
    for (int group = 0; group < groups_; ++group)
      least_[group] = min(least_[group], thresholds_[group * courses + course]);
  }
  atoms_.thresholds = {};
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
  const int cycles = atoms_.cycles, qubits = atoms_.heights.rows();
  const auto spread = [&](auto add) {
    for (int32_t row : scratch.fired) {
      const int cycle = atoms_.homes[row] / qubits, qubit = atoms_.homes[row] % qubits;
      for (int entry = groups_of_.starts[qubit]; entry < groups_of_.starts[qubit + 1]; ++entry)
        add(groups_of_.items[entry], cycle, atoms_.weights[row] * heights_[entry]);
    }
  };
  scratch.fired.clear();
  detections.for_fired(shot, detectors(), [&](int row) { scratch.fired.push_back(row); });
  scratch.totals.assign(groups_, Floats{});
  Floats* const totals = scratch.totals.data();
  spread([=](int group, int, Floats count) { totals[group] += count; });
  const auto may_be_raised = [&](int group) { return lanes_above(totals[group] - least_[group], 0); };
  int group = 0;
  while (group < groups_ && !may_be_raised(group)) ++group;
  if (group == groups_) return false;

  [[maybe_unused]] FlushDenormals flush;
  scratch.counts.assign(size_t{1} * groups_ * cycles, Floats{});
  grow(scratch.sums, cycles + 1);
  Floats* const counts = scratch.counts.data();
  spread([=](size_t own, int cycle, Floats count) { counts[own * cycles + cycle] += count; });
  for (; group < groups_; ++group)
    if (may_be_raised(group) && is_group_raised(group, counts + size_t{1} * group * cycles, scratch.sums.data()))
      return true;
  return false;
}

// One pass backwards in time gives the overlap with an atom of every onset.
bool Alarm::is_group_raised(int group, const Floats* counts, Floats* sums) const {
  const int cycles = atoms_.cycles;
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
