// Layered sum-product BP on a split model, one shot or one ensemble member to a vector lane.
// qptorch/solvers/kernels/factored.py is the same for torch and Triton.
#pragma once

#include "base/memory.hpp"
#include "base/shot_array.hpp"
#include "base/simd.hpp"
#include "base/workers.hpp"
#include "model/sectors.hpp"

namespace qptorch {

// exp(25) bounds priors and links, exp(15) a check's message, and exp(70) what a column has heard. The last bound
// must stay far above a few messages: a column that meets it forgets, and later swings the wrong way.
constexpr float kMaxOdds = 7.2004899e10f, kMaxCheckOdds = 3.2690174e6f, kMaxEvidence = 2.5154387e30f;
constexpr float kMaxBpWeight = 25;  // to BP, all heavier errors weigh this much

inline Floats odds_of(Floats probability) { return clamp(probability / (1.0f - probability), 1 / kMaxOdds, kMaxOdds); }

class SectorBp {
 public:
  // Room for the odds of every mechanism, to be filled before `take_priors`.
  Floats* prior_odds(const SplitModel& model);
  void take_priors();

  // Both of those, from the callers' priors.
  void take_priors(const SplitModel& model, ShotArray<const float> priors, const Lanes& lanes);

  // Bit i of fired[row] is lane i's detection.
  void run(const LaneBits* fired, int iterations);
  void run(const Syndromes& syndromes, const Lanes& lanes, int iterations);
  // With new priors, from the messages of the last run. For a model of one sector, as are the next two.
  void resume(const LaneBits* fired, int iterations);
  // The likelihood ratio that the checks give a column.
  Floats heard(int column) const { return sides_[0].posteriors[column] / sides_[0].columns[column].link; }
  // Bethe's estimate of the log of the syndrome's probability.
  Floats log_likelihood(const LaneBits* fired) const;

  Floats mean(int side, int column) const { return sides_[side].columns[column].mean * (1.0f / iterations_); }
  // For the first `lanes` lanes, rows [lanes, columns]: LLRs that order the columns, and their weights.
  void report(int side, int lanes, float* llrs, float* weights) const;

 private:
  struct Column {
    Floats link;  // the odds that its mechanisms give, with the other sector's evidence
    Floats mean;  // of its error probability over the iterations
  };
  struct Side {
    HugeVector<Floats> pure, posteriors, messages;
    HugeVector<Column> columns;
  };
  struct Edge {
    Floats odds, first, second;  // what a forward pass keeps for the backward one
  };

  template <bool kFirst>
  void iterate(const LaneBits* fired, bool is_last);
  template <bool kFirst>
  void gather_links(int side);
  template <bool kFirst>
  void update_checks(int side, const LaneBits* fired);
  template <bool kFirst>
  void scatter_links(int side, bool is_heard);

  const SplitModel* model_ = nullptr;
  int iterations_ = 0;
  HugeVector<Floats> priors_, pair_priors_;
  HugeVector<Floats> pair_odds_;  // a paired mechanism's prior times the message of the sector that spoke last
  Side sides_[2];
  std::vector<Edge> edges_;
  std::vector<LaneBits> fired_;
};

struct SectorBpBatch {
  int64_t shots;
  Syndromes syndromes;
  ShotArray<const float> priors;
  float *llrs[2], *weights[2];  // [shots, columns]
};

void propagate_in_sectors(const SplitModel& model, int iterations, const SectorBpBatch& batch, int threads);

}  // namespace qptorch
