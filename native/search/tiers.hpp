// The tiers in order. A shot's answer is the same on each of these routes, and among any other shots.
#pragma once

#include "search/post_processor.hpp"
#include "search/matching_tier.hpp"
#include "search/time_slices.hpp"

namespace qptorch {

// What all shots of a batch share. `shared_weights` is null unless that includes their priors.
struct Task {
  const SplitModel& model;
  const TierOptions& options;
  const SharedWeights* shared_weights;
};

// One thread's tiers. A shot that was started is in just one state: answered, in `waiting`, or in the queue of slices.
// `task` and `shots` must live until all are answered.
class Tiers {
 public:
  void open(const Task& task, const Shots& shots);

  // Answers the shots that matching settles. Those that need BP on the whole model join `waiting`.
  void start(const Lanes& lanes);

  // Answers all others that were started.
  void decide_slices();

  // Answers the waiting shots, a vector at a time. Unless `all` are asked for, those that fill no vector wait on.
  void finish(bool all);

  // All of those steps, for all shots.
  void solve(const Task& task, const Shots& shots);

  std::vector<FirstPass> waiting;

 private:
  void solve_slice(const SplitModel& slice, const Shots& shots);

  const Task* task_ = nullptr;
  const Shots* shots_ = nullptr;
  MatchingTier matching_;
  SectorBp bp_;
  bool has_priors_ = false;  // BP holds priors that all shots share
  std::vector<float> llrs_[2], weights_[2];
  PostProcessor post_processor_;
  TimeSliceQueue slices_;
  std::unique_ptr<Tiers> inner_;  // for slices
};

void solve_shots(const Task& task, const Shots& shots, int threads);

// The same in two halves, for BP on a device between them. The first-pass results are in the order of their shots.
std::vector<FirstPass> start_shots(const Task& task, const Shots& shots, int threads);
void finish_shots(const Task& task, const Shots& shots, const std::vector<FirstPass>& first_passes,
                  const Beliefs& first_beliefs, int threads);

}  // namespace qptorch
