// What one burst can be: a kind, a footprint on the qubits and a course in time.
// qptorch/sensors/adaptive/shapes.py builds it.
//
// A burst's rate at a place is one of a few levels, which rise by a fixed factor. Its height is a level, and both the
// footprint and the course lower that by whole steps, or switch the burst off.
#pragma once

#include "base/sparse.hpp"

namespace qptorch {

constexpr int kLevels = 14;
constexpr int kFades = 7;  // steps by which a course can lower the level, zero included

// A profile around a centre, or else scattered qubits. The first profiles are flat discs, one out to each ring.
struct Footprints {
  int centres() const { return qubits_in_ring.size() / rings; }
  int profiles() const { return log_priors.size(); }
  int step(int profile, int ring) const { return steps[(profile - rings) * rings + ring]; }

  int qubits, rings;
  IndexLists qubits_in_ring;       // [centres x rings]
  std::vector<int32_t> steps;      // [profiles past the discs, rings]; kLevels is outside
  std::vector<float> log_priors;   // [profiles], of one centre and height
  float scattered_log_prior;       // of one height
  float scattered, spared, stray;  // the probabilities of a qubit: on among scattered ones, off inside, on outside
  float uneven;                    // and of being a level above its profile, or below
};

// A Markov chain over the blocks of cycles.
struct Courses {
  int states() const { return fades.size(); }

  std::vector<int32_t> fades;  // [states]; -1 is off
  std::vector<float> first;    // [states]
  SparseMatrix next;           // [states, states]: from the row to the column
};

struct BurstKind {
  SparseMatrix sensitivity;      // [places, columns]: as in sites.hpp
  std::vector<float> levels;     // [kLevels]: their rates
  std::vector<int32_t> classes;  // for each entry of `sensitivity`, its row of `biases`
  std::vector<float> biases;     // [classes, kLevels]: exp(-entry x level)
};

}  // namespace qptorch
