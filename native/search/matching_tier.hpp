// The first tier, where the observables' sectors are graphs: matching on the priors settles a shot whose gap is wide.
#pragma once

#include "osd/greedy.hpp"
#include "search/options.hpp"
#include "search/prices.hpp"
#include "search/shots.hpp"

namespace qptorch {

class MatchingTier {
 public:
  // `shared` is null unless the shots share their priors.
  void open(const SplitModel& model, const TierOptions& options, const Shots& shots, const Prices* shared);

  // Turns to these shots. `match` then takes each by its lane.
  void price(const Lanes& lanes);

  // Answers the shot and returns true, or leaves it in doubt.
  bool match(int lane);

  // Of the shot that is in doubt.
  Opinion& opinion() { return opinion_; }
  const IndexSet& cells_in_doubt() const { return cells_in_doubt_; }  // empty unless slabs may decide it
  Error& error();                                                     // matching's answer, in both sectors

 private:
  bool is_crowded() const;
  int fine_cells() const;
  bool settle_by_table(int64_t shot);
  float match_and_challenge(int side);
  void match_side(int side);

  const SplitModel* model_ = nullptr;
  const TierOptions* options_ = nullptr;
  const Shots* shots_ = nullptr;
  const Prices* shared_ = nullptr;
  Lanes lanes_;
  int lane_ = 0;
  bool was_in_doubt_ = false;
  ColumnCosts costs_;
  Weights weights_;
  GraphDecoder decoder_;
  GreedyOsd osd_;
  Lifter lifter_;
  IndexSet fired_[2], cells_in_doubt_;
  Opinion opinion_;
  Error error_;
};

}  // namespace qptorch
