// One face for the two ways to solve a sector: matching on a graph, and greedy OSD elsewhere.
#pragma once

#include "matching/graph_decoder.hpp"
#include "osd/greedy.hpp"

namespace qptorch {

class SectorDecoder {
 public:
  // Matching needs only the costs. False if no error fires these checks.
  bool solve(const Sector& sector, const IndexSet& fired, const float* ratios, const float* costs, float reach) {
    sector_ = &sector, fired_ = &fired;
    return sector.edges ? match(costs) : osd_.solve(sector, fired, ratios, costs, reach);
  }

  // Improves the answer under other costs.
  void descend(const float* costs) {
    if (sector_->edges) match(costs);
    else osd_.descend(costs);
  }

  void read(IndexSet& chosen) const {
    if (sector_->edges) chosen = matching_.chosen();
    else osd_.read(chosen);
  }

  // The gap, measured up to the doubt or the horizon, and the changes that lead to rivals within the doubt.
  // OSD may move to a better answer on the way.
  float challenge(float doubt, float horizon, std::vector<IndexSet>& changes) {
    if (!sector_->edges) return osd_.challenge(doubt, changes);
    changes.clear();
    const float gap = matching_.challenge(doubt, nullptr, 0);
    if (gap < doubt) toggle(matching_.chosen(), changes.emplace_back(matching_.rival()));
    return gap < doubt || horizon <= doubt ? gap : matching_.challenge(horizon);
  }

  // The cheapest answer in another class that it finds. Matching looks as far as `limit`.
  bool read_rival(float limit, IndexSet& rival) {
    if (sector_->edges ? matching_.challenge(limit) >= limit : !osd_.take_rival()) return false;
    if (sector_->edges) rival = matching_.rival();
    else osd_.read(rival);
    return true;
  }

 private:
  bool match(const float* costs) {
    weights_.assign(costs, sector_->graph.variables);
    return matching_.solve(*sector_, weights_, *fired_);
  }

  const Sector* sector_ = nullptr;
  const IndexSet* fired_ = nullptr;
  Weights weights_;
  GraphDecoder matching_;
  GreedyOsd osd_;
};

}  // namespace qptorch
