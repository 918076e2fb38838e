// What the host does after BP: it solves the observables' sectors on BP's costs, and searches wherever it is in doubt.
#pragma once

#include "search/cheapest.hpp"
#include "search/dispute.hpp"
#include "search/options.hpp"
#include "search/shortcut.hpp"
#include "search/unrest.hpp"

namespace qptorch {

// BP's results for one shot, by sector and column.
struct Beliefs {
  // Those of a later shot, where each has a row of its own.
  Beliefs row(const SplitModel& model, int64_t index) const {
    Beliefs later{};
    for (int side = 0; side < model.sides(); ++side) {
      const int64_t offset = index * model.sectors[side].graph.variables;
      later.ratios[side] = ratios[side] + offset, later.costs[side] = costs[side] + offset;
    }
    return later;
  }

  const float *ratios[2], *costs[2];
};

class Arbiter {
 public:
  // Answers the opinion's shot. Without a first tier, the opinion holds no answers.
  void decide(const SplitModel& model, const TierOptions& options, const Shots& shots, const Opinion& opinion,
              const Beliefs& beliefs);

 private:
  void solve(int side);
  bool restore_dear_costs(int side);
  void find_rivals(int side);
  void compare_with_bp(int side);
  bool agrees_with(const Opinion& opinion) const;
  bool find_cheapest();
  void contest(const Opinion& opinion, bool is_matchings);
  void search();
  void take_shortcuts();
  void weigh_parallel_edges(int side);
  const Error& lifted(const Opinion::Answer& answer);

  const SplitModel* model_ = nullptr;
  const TierOptions* options_ = nullptr;
  const Shots* shots_ = nullptr;
  Beliefs beliefs_{};
  int64_t shot_ = 0;
  Evidence* evidence_ = nullptr;

  SectorDecoder decoder_;
  Lifter lifter_;
  UnrestFinder unrest_;
  Dispute dispute_;
  CheapestError cheapest_;
  ShortcutFinder shortcuts_;
  IndexSet fired_[2], departures_;
  std::vector<IndexSet> changes_;
  std::vector<Opinion::Answer> rivals_;
  std::vector<Error> favourites_;  // what matching on the priors chose, or nearly did
  std::vector<Error> met_;         // every other error that the shot's answer was compared with
  Error error_, other_;
  std::vector<float> costs_, restored_ratios_[2], restored_costs_[2];
};

}  // namespace qptorch
