// Joins many corrections of one syndrome into the cheapest of each logical class, and chooses among the classes.
//
// A cluster is a connected part of the difference between two corrections. It has no syndrome, so it can flip alone.
#pragma once

#include <unordered_map>

#include "model/lift.hpp"

namespace qptorch {

struct Verdict {
  const Error* error;
  float margin;  // of its score over the next class's
};

class Election {
 public:
  void open(const SplitModel& model, const float* costs, const Error& first);
  void add(const Error& member, bool votes);
  Verdict count();

 private:
  struct Candidate {
    Error error;
    uint64_t key;  // its class, relative to the first correction's
    float cost;    // likewise
  };
  struct Cluster {
    uint64_t key = 0;
    float change = 0;
  };

  void compare(const Error& ours, const Error& theirs);
  template <class Choose>
  void flip_clusters(Candidate& candidate, Choose choose);
  void improve(Candidate& candidate, const Error& other);
  void nominate(Candidate candidate);

  const SplitModel* model_ = nullptr;
  const float* costs_ = nullptr;
  std::vector<Candidate> candidates_;  // cheapest first
  std::unordered_map<uint64_t, int> votes_;
  int members_ = 0;
  std::vector<Candidate> nominees_;

  // The last comparison.
  Error difference_, flips_, merged_;
  std::vector<int32_t> cluster_of_, holder_of_row_;
  std::vector<Cluster> clusters_;  // at the index of each cluster's root
};

}  // namespace qptorch
