// Matching synthesis: joins corrections of one syndrome into the lightest of each logical class, and chooses a class.
#pragma once

#include "base/shot_array.hpp"
#include "search/degeneracy.hpp"
#include "search/difference.hpp"

namespace qptorch {

// What speaks for a class besides its members and its weight. Keys are relative to the first correction's.
struct EarlierEvidence {
  float expected_faults = 0;  // by the priors
  float bp_gap = 0;           // for the first correction's class
  uint64_t matching_key = 0;  // the class that matching on the priors chose
  float matching_gap = 0;     // and its gap
};

// So many faults, as under a burst, show that the priors are wrong. The tiniest of them then deserve no trust.
inline bool refutes_priors(float faults, float expected_faults) {
  return faults > expected_faults + 2 * std::sqrt(expected_faults) + 4;
}

struct EnsembleResult {
  const Error* error;       // holds until the synthesis next changes
  float margin;             // of its score, in nats, over the next class that was found; infinite if there is none
  int votes, members;       // the members that were decoded into its class, and all of them
  float complement_weight;  // what the lightest error of any other class weighs more; it may be negative
  bool weights_matter;      // or else mostly the votes do
};

// Both hold until the synthesis next changes.
struct LightestPair {
  const Error* error;
  const Error* complement;  // null if no other class was found
  float gap;                // infinite then
};

// It keeps one candidate for each of a few classes, the lightest that it could put together. All have the syndrome of
// the first correction, and a candidate's weight never rises.
class MatchingSynthesis {
 public:
  static constexpr float kHopeless = 25;

  // A class that weighs `horizon` more is not followed up.
  // Without earlier evidence, only the lightest errors and the votes count.
  void open(const SplitModel& model, const float* weights, const Error& first, const EarlierEvidence* earlier,
            float horizon = kHopeless);
  // A member has a vote only if it was decoded without regard to the others.
  void add(const Error& member, bool has_vote);
  std::vector<Error> lightest_of_each_class() const;
  EnsembleResult choose();
  LightestPair lightest_pair();

 private:
  struct Candidate {
    Error error;
    uint64_t key;  // its class, relative to the first correction's
    float weight;  // likewise
  };

  template <class Choose>
  void flip_clusters(Candidate& candidate, Choose choose);
  void improve(Candidate& candidate, const Error& other);
  void insert(Candidate candidate);
  void rank();
  void exchange_improvements();
  void share_with_lightest(const Candidate& complement);
  float trust_in_weights();
  int votes_for(const Candidate& candidate) const;
  float support(const Candidate& candidate) const;

  const SplitModel* model_ = nullptr;
  const float* weights_ = nullptr;
  const EarlierEvidence* earlier_ = nullptr;
  float horizon_ = kHopeless;
  std::vector<Candidate> candidates_;  // lightest first
  std::vector<Candidate> new_candidates_;
  std::vector<uint64_t> votes_;  // the class of each member that has a vote
  Difference difference_;
  Degeneracy degeneracy_;
  Error flips_, merged_, shared_;
};

// A synthesis for each shot, among corrections that were found elsewhere. Each member lists the rising places of its
// ones in [shots, mechanisms].
void synthesise_among(const SplitModel& model, const std::vector<Span<int64_t>>& members,
                      ShotArray<const float> weights, int64_t shots, bool* corrections, int threads);

}  // namespace qptorch
