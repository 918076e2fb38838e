// The vote: joins many corrections of one syndrome into the cheapest of each logical class, and chooses among those.
#pragma once

#include "base/shot_array.hpp"
#include "search/degeneracy.hpp"
#include "search/difference.hpp"

namespace qptorch {

// What speaks for a class besides its members and its cost. Keys are relative to the first correction's.
struct Backing {
  float expected_faults = 0;  // by the priors
  float belief_gap = 0;       // for the first correction's class
  uint64_t matching_key = 0;
  float matching_gap = 0;
};

struct Verdict {
  const Error* error;
  float margin;            // of its score, in nats, over the next class that was found; infinite if there is none
  int witnesses, members;  // the members that were decoded into its class, and all of them
  float rival_cost;        // what the cheapest error of any other class costs more; it may be negative
  bool costs_matter;       // or else mostly the votes do
};

class Election {
 public:
  // Without a backing, only the cheapest errors and the votes count.
  void open(const SplitModel& model, const float* costs, const Error& first, const Backing* backing);
  // A witness was decoded without regard to the others, and so has a vote.
  void add(const Error& member, bool is_witness);
  std::vector<Error> cheapest_of_each_class() const;
  Verdict count();

 private:
  struct Candidate {
    Error error;
    uint64_t key;  // its class, relative to the first correction's
    float cost;    // likewise
  };

  template <class Choose>
  void flip_clusters(Candidate& candidate, Choose choose);
  void improve(Candidate& candidate, const Error& other);
  void nominate(Candidate candidate);
  void rank();
  void share_with_cheapest(const Candidate& rival);
  float trust_in_costs();
  int votes(const Candidate& candidate) const;
  float support(const Candidate& candidate) const;

  const SplitModel* model_ = nullptr;
  const float* costs_ = nullptr;
  const Backing* backing_ = nullptr;
  std::vector<Candidate> candidates_;  // cheapest first
  std::vector<Candidate> nominees_;
  std::vector<uint64_t> witnesses_;  // their classes
  Difference difference_;
  Degeneracy degeneracy_;
  Error flips_, merged_, shared_;
};

// An election for each shot, among corrections that were found elsewhere. Each trial lists the rising places of its
// ones in [shots, mechanisms].
void elect_among(const SplitModel& model, const std::vector<Span<int64_t>>& trials, ShotArray<const float> costs,
                 int64_t shots, bool* corrections, int threads);

}  // namespace qptorch
