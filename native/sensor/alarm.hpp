// The adaptive sensor's alarm, from detections as they are stored. qptorch/sensors/alarms/alarm.py says what it tests.
#pragma once

#include "base/memory.hpp"
#include "base/simd.hpp"
#include "base/sparse.hpp"
#include "base/syndromes.hpp"

namespace qptorch {

// An atom is a blob, an onset and a decay.
struct AtomTable {
  std::vector<int32_t> homes;     // [detectors]: cycle x qubits + qubit
  std::vector<float> weights;     // [detectors]
  SparseMatrix heights;           // [qubits, blobs]
  int cycles, onset_cycles;       // an onset comes once in so many
  std::vector<float> fades;       // [decays, cycles]: what is left of an atom in the next cycle
  std::vector<int32_t> ends;      // [decays, onsets]: the cycle at which it is cut off
  std::vector<float> thresholds;  // [decays, onsets, blobs]
};

class Alarm {
 public:
  struct Scratch {
    std::vector<int32_t> fired;
    HugeVector<Floats> totals, by_onset;  // the weighted counts of all groups: [groups] and [groups, onsets]
    HugeVector<Floats> by_cycle, sums;    // of one group: [cycles] and [cycles + 1]
  };

  explicit Alarm(AtomTable atoms);

  int detectors() const { return static_cast<int>(homes_.size()); }
  bool is_raised(const Syndromes& detections, int64_t shot, Scratch& scratch) const;

 private:
  struct Home {
    int32_t qubit, cycle, onset;
  };

  bool may_be_raised(int group, const Scratch& scratch) const;
  bool is_group_raised(int group, Scratch& scratch) const;

  AtomTable atoms_;
  std::vector<Home> homes_;           // [detectors]
  IndexLists groups_of_;              // for each qubit, the groups in which it has a height
  HugeVector<Floats> heights_;        // for each of those
  int decays_, onsets_, groups_;      // a group is a vector of blobs
  HugeVector<Floats> thresholds_;     // [groups, decays, onsets]
  HugeVector<Floats> least_;          // [groups]: a blob whose count over the whole span is lower raises nothing
  std::vector<float> remainders_;     // [decays, onsets]: what is left of an atom where it is cut off
  std::vector<float> onset_fades_;    // [decays, onsets]: what is left of it at the next onset
};

}  // namespace qptorch
