// The first tier, if the observables' sectors are graphlike: matching on the priors settles a shot whose gap is wide.
#pragma once

#include "osd/greedy.hpp"
#include "search/options.hpp"
#include "search/prior_weights.hpp"
#include "search/shots.hpp"

namespace qptorch {

// A shot's result does not depend on the shots before it, nor on whether the weights are shared. What describes an
// ambiguous shot holds until the next `match`.
class MatchingTier {
 public:
  // `shared` is null unless the shots share their priors.
  void open(const SplitModel& model, const TierOptions& options, const Shots& shots, const SharedWeights* shared);

  // Turns to these shots. `match` then takes each by its lane.
  void weigh(const Lanes& lanes);

  // Answers the shot and returns true, or leaves it ambiguous.
  bool match(int lane);

  // Of the ambiguous shot.
  FirstPass& first_pass() { return first_pass_; }
  const IndexSet& ambiguous_cells() const { return ambiguous_cells_; }  // empty unless slices may decide it
  Error& error();                                                       // matching's answer, in both sectors

 private:
  bool is_crowded() const;
  int fine_cells() const;
  bool settle_by_table(int64_t shot);
  float match_and_find_gap(int side);
  void match_side(int side);

  const SplitModel* model_ = nullptr;
  const TierOptions* options_ = nullptr;
  const Shots* shots_ = nullptr;
  const SharedWeights* shared_ = nullptr;
  Lanes lanes_;
  int lane_ = 0;
  bool was_ambiguous_ = false;    // the last shot; it only chooses which limit is tried first
  ColumnWeights column_weights_;  // of `lanes_`; unused if the weights are shared
  EdgeWeights edge_weights_;
  GraphDecoder decoder_;
  GreedyOsd osd_;
  Lifter lifter_;
  IndexSet fired_[2], ambiguous_cells_;
  FirstPass first_pass_;
  Error error_;
};

}  // namespace qptorch
