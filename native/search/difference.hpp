// Where two corrections of one syndrome differ. A connected part of that has no syndrome, so it can flip alone.
#pragma once

#include <iterator>

#include "base/row_clusters.hpp"
#include "model/lift.hpp"

namespace qptorch {

struct Cluster {
  uint64_t key = 0;  // zero in a window unless it holds a committed mechanism, as later windows decide the others
  float change = 0;  // in weight, if ours flips it
  bool is_committed = false;
};

// After `compare`, no two clusters share a check, and flipping them all turns ours into theirs.
class Difference {
 public:
  // weight(mechanism) is its log-likelihood ratio.
  template <class Weight>
  void compare(const SplitModel& model, Weight weight, const Error& ours, const Error& theirs) {
    mechanisms.clear();
    std::set_symmetric_difference(ours.begin(), ours.end(), theirs.begin(), theirs.end(),
                                  std::back_inserter(mechanisms));
    const auto for_rows = [&](int i, auto visit) { model.for_rows(mechanisms[i], visit); };
    clusters.assign(connected_.label(mechanisms.size(), model.checks, for_rows, cluster_of), {});
    auto next_of_ours = ours.begin();
    for (size_t i = 0; i < mechanisms.size(); ++i) {
      const int mechanism = mechanisms[i];
      next_of_ours = std::lower_bound(next_of_ours, ours.end(), mechanism);
      Cluster& cluster = clusters[cluster_of[i]];
      cluster.key ^= model.key_of_mechanism(mechanism);
      cluster.change +=
          next_of_ours != ours.end() && *next_of_ours == mechanism ? -weight(mechanism) : weight(mechanism);
      cluster.is_committed |= model.is_committed(mechanism);
    }
    for (Cluster& cluster : clusters) cluster.key *= cluster.is_committed;
  }

  // The mechanisms of the clusters for whose index `choose` holds.
  template <class Choose>
  void select(Choose choose, Error& chosen) const {
    chosen.clear();
    for (size_t i = 0; i < mechanisms.size(); ++i)
      if (choose(cluster_of[i])) chosen.push_back(mechanisms[i]);
  }

  Error mechanisms;                 // those that just one of the two holds
  std::vector<int32_t> cluster_of;  // for each of those
  std::vector<Cluster> clusters;

 private:
  RowClusters connected_;
};

}  // namespace qptorch
