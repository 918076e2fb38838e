// What the tiers read and write for a batch of shots.
#pragma once

#include "base/shot_array.hpp"
#include "model/lift.hpp"

namespace qptorch {

// What is known about how sure an answer is. qptorch/solvers/confidence.py reads these, in this order.
struct Evidence {
  // A gap is negative where a later tier overruled that answer, and infinite past the horizon.
  float first_gap = NAN;   // of matching on the priors; NaN off a graph
  float second_gap = NAN;  // on BP's costs; NaN if matching settled the shot
  float margin = NAN;      // of the search; NaN without one
  float agreement = 1;     // the share of its members that came to the same class
  float disputed = 0;      // the checks that it started from
  float unrest = 0;        // off a graph, as in unrest.hpp
  float rival_cost = INFINITY;  // by the priors, over the answer's: the least of any error in another class that was met
};

struct Shots {
  int64_t count;
  Syndromes syndromes;
  ShotArray<const float> priors;  // none above 1/2

  // Each of the first three is blank at first, or null if it is not wanted.
  bool* flips;        // [shots, observables]
  bool* corrections;  // [shots, mechanisms]
  Error* errors;      // the same corrections, as lists
  bool* converged;    // neither OSD nor a search changed the first answer
  bool* solved;       // some error gives the syndrome
  Evidence* evidence;

  bool needs_errors() const { return corrections || errors; }

  // Only a model without an open end can be answered so, as the keys of others do not name their observables.
  void flip(const SplitModel& model, int64_t shot, int side, const IndexSet& columns) const {
    const Sector& sector = model.sectors[side];
    for (int32_t column : columns)
      if (sector.keys[column]) flip_for(model, shot, sector.pure[column][0]);
  }

  void answer(const SplitModel& model, int64_t shot, const Error& error) const {
    if (errors) errors[shot] = error;
    for (int32_t mechanism : error) {
      if (flips) flip_for(model, shot, mechanism);
      if (corrections) corrections[shot * model.mechanisms() + mechanism] = true;
    }
  }

  auto costs(int64_t shot) const {
    return [this, shot](int mechanism) { return cost_of(priors(shot, mechanism)); };
  }

 private:
  void flip_for(const SplitModel& model, int64_t shot, int mechanism) const {
    for (int32_t observable : model.observables_of[mechanism]) flips[shot * model.observables + observable] ^= true;
  }
};

// What the matching tier found for a shot that it left in doubt.
struct Opinion {
  struct Answer {
    int side;
    IndexSet columns;
    bool is_rival;
  };
  int64_t shot;
  std::vector<Answer> answers;
};

}  // namespace qptorch
