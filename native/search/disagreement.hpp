// The disagreement of BP and OSD.
// On a hypergraph a wrong answer is seldom one that BP believed: OSD had to build it against BP's decisions.
#pragma once

#include "base/disjoint_sets.hpp"
#include "model/index_set.hpp"

namespace qptorch {

// Departures from BP's decisions that lie within two steps of one another.
struct Disagreement {
  // The overruled beliefs, relative to those that go with a right answer among so many faults.
  float score() const;

  float overruled = 0;  // the sum of the LLRs' sizes, in nats
  int faults = 0;       // the chosen columns beside them
  IndexSet columns;     // the departures
};

// Each departure is in just one disagreement. The result holds until the next call, and `holders_` is then all -1.
class DisagreementFinder {
 public:
  const std::vector<Disagreement>& find(const Graph& graph, const float* llrs, const IndexSet& departures,
                                        const IndexSet& chosen);

 private:
  std::vector<Disagreement> disagreements_;
  std::vector<int32_t> holders_, held_;  // for each check, a departure within one step; and the checks that have one
  DisjointSets groups_;
  std::vector<int32_t> labels_;
};

}  // namespace qptorch
