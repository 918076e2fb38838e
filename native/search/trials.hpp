// The later tiers for one region: copies of it are decoded with perturbed priors until one class leads clearly.
#pragma once

#include "bp/sector_bp.hpp"
#include "osd/greedy.hpp"
#include "search/election.hpp"

namespace qptorch {

struct SearchOptions {
  int trials;      // the most copies that are decoded
  int iterations;  // of BP on each
  float jitter;    // the noise on their log priors
  float reach;
  float enough;  // the search ends once one class leads by this margin
};

class Search {
 public:
  // `first` is the first tier's correction. The verdict holds until the next run.
  Verdict run(const SplitModel& model, const SearchOptions& options, const std::vector<float>& chances,
              const Error& first);

 private:
  void price(const std::vector<float>& chances);
  void believe(int first_member);
  void decode_lane(int lane);
  void note_choice(int side);
  void polish(int side);
  void stand(bool votes);

  const SplitModel* model_ = nullptr;
  SearchOptions options_{};
  SectorBp bp_;
  GreedyOsd osd_[2];
  Lifter lifter_;
  Election election_;
  Error member_;
  std::unique_ptr<bool[]> syndrome_;
  std::vector<LaneBits> fired_;
  std::vector<float> costs_;                       // of the mechanisms
  std::vector<float> lone_costs_[2], given_costs_;  // of the columns: alone, and given the other sector's choice
  std::vector<float> ratios_[2], perturbed_costs_[2];  // [lanes, columns]
};

}  // namespace qptorch
