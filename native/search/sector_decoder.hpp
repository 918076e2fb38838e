// One face for the two ways to solve a sector: matching if it is graphlike, and greedy OSD on a hypergraph.
#pragma once

#include "matching/graph_decoder.hpp"
#include "osd/greedy.hpp"

namespace qptorch {

// After a `solve` that succeeds, the answer fires just the given checks.
// The sector and `fired` must live until the next.
class SectorDecoder {
 public:
  // Matching needs only the weights. False if no error fires these checks.
  bool solve(const Sector& sector, const IndexSet& fired, const float* llrs, const float* weights, float llr_limit) {
    sector_ = &sector, fired_ = &fired;
    return sector.edges ? match(weights) : osd_.solve(sector, fired, llrs, weights, llr_limit);
  }

  // Improves the answer under other weights.
  void descend(const float* weights) {
    if (sector_->edges) match(weights);
    else osd_.descend(weights);
  }

  void read(IndexSet& chosen) const {
    if (sector_->edges) chosen = matching_.chosen();
    else osd_.read(chosen);
  }

  // The gap, measured up to the threshold or the horizon, and the changes that give complements within the threshold.
  // OSD may move to a better answer on the way.
  float complementary_gap(float threshold, float horizon, std::vector<IndexSet>& changes) {
    if (!sector_->edges) return osd_.complementary_gap(threshold, changes);
    changes.clear();
    const float gap = matching_.complementary_gap(threshold, nullptr, 0);
    if (gap < threshold) toggle(matching_.chosen(), changes.emplace_back(matching_.complement()));
    return gap < threshold || horizon <= threshold ? gap : matching_.complementary_gap(horizon);
  }

  // The lightest answer in another class that it finds. Matching looks as far as `limit`.
  bool read_complement(float limit, IndexSet& complement) {
    if (sector_->edges ? matching_.complementary_gap(limit) >= limit : !osd_.take_complement()) return false;
    if (sector_->edges) complement = matching_.complement();
    else osd_.read(complement);
    return true;
  }

 private:
  bool match(const float* weights) {
    edge_weights_.assign(weights, sector_->graph.variables);
    return matching_.solve(*sector_, edge_weights_, *fired_);
  }

  const Sector* sector_ = nullptr;
  const IndexSet* fired_ = nullptr;
  EdgeWeights edge_weights_;
  GraphDecoder matching_;
  GreedyOsd osd_;
};

}  // namespace qptorch
