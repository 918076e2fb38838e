// The tiers in order. A shot's answer is the same on each of these routes, and among any other shots.
#pragma once

#include "search/arbiter.hpp"
#include "search/matching_tier.hpp"
#include "search/slabs.hpp"

namespace qptorch {

// What all shots of a batch share. `prices` is null unless that includes their priors.
struct Task {
  const SplitModel& model;
  const TierOptions& options;
  const Prices* prices;
};

// One thread's tiers.
class Tiers {
 public:
  void open(const Task& task, const Shots& shots);

  // Answers the shots that matching settles. Those that need BP on the whole model join `waiting`.
  void start(const Lanes& lanes);

  // Answers all others that were started.
  void decide_slabs();

  // Answers the waiting shots, a vector at a time. Unless `all` are asked for, those that fill no vector wait on.
  void finish(bool all);

  // All of those steps, for all shots.
  void solve(const Task& task, const Shots& shots);

  std::vector<Opinion> waiting;

 private:
  void solve_slab(const SplitModel& slab, const Shots& shots);

  const Task* task_ = nullptr;
  const Shots* shots_ = nullptr;
  MatchingTier matching_;
  SectorBp bp_;
  bool has_priors_ = false;
  std::vector<float> ratios_[2], costs_[2];
  Arbiter arbiter_;
  SlabQueue slabs_;
  std::unique_ptr<Tiers> inner_;  // for slabs
};

void solve_shots(const Task& task, const Shots& shots, int threads);

// The same in two halves, for BP on a device between them. The opinions are in the order of their shots.
std::vector<Opinion> start_shots(const Task& task, const Shots& shots, int threads);
void finish_shots(const Task& task, const Shots& shots, const std::vector<Opinion>& opinions,
                  const Beliefs& first_beliefs, int threads);

}  // namespace qptorch
