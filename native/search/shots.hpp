// What the tiers read and write for a batch of shots.
#pragma once

#include "base/shot_array.hpp"
#include "model/lift.hpp"

namespace qptorch {

// A complement is a correction in another logical class, and a (complementary) gap is what it weighs more.
// This is what is known about how sure an answer is. qptorch/solvers/confidence.py reads these, in this order.
struct Evidence {
  // A gap is negative where a later tier overruled that answer, and infinite past the horizon.
  float first_gap = NAN;       // of matching on the priors; NaN on a hypergraph
  float second_gap = NAN;      // on BP's weights; NaN if matching settled the shot
  float margin = NAN;          // of the search; NaN without one
  float agreement = 1;         // the share of its members that came to the same class
  float ambiguous_checks = 0;  // the checks that it started from
  float disagreement = 0;      // on a hypergraph, as in disagreement.hpp
  // By the priors, and over the answer's weight: the least of any complement that was met.
  float complement_weight = INFINITY;
};

// The caller owns every array. One thread answers a shot, once, and writes only to that shot's rows.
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
  // [shots, mechanisms], blank at first. A search by weight gives its complement, or the answer again if it has none.
  bool* complements = nullptr;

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

  auto weights(int64_t shot) const {
    return [this, shot](int mechanism) { return weight_of(priors(shot, mechanism)); };
  }

 private:
  void flip_for(const SplitModel& model, int64_t shot, int mechanism) const {
    for (int32_t observable : model.observables_of[mechanism]) flips[shot * model.observables + observable] ^= true;
  }
};

// What the matching tier found for a shot that it left ambiguous.
struct FirstPass {
  struct Answer {
    int side;
    IndexSet columns;
    bool is_complement;
  };
  int64_t shot;
  std::vector<Answer> answers;  // one for each sector that holds observables, after any near complements
};

}  // namespace qptorch
