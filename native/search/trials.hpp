// The search of one region: copies of it are decoded with perturbed priors until one class leads clearly.
#pragma once

#include "bp/sector_bp.hpp"
#include "search/election.hpp"
#include "search/sector_decoder.hpp"

namespace qptorch {

struct SearchOptions {
  int trials;      // the most copies that are decoded
  int iterations;  // of BP on each
  float jitter;    // the noise on their log priors
  float reach;
  float enough;  // the margin that ends the search once a few copies agree; with more of them, less will do
};

class Search {
 public:
  // The `candidates` are corrections from the earlier tiers, one at least.
  // The verdict holds until the next run.
  Verdict run(const SplitModel& model, const SearchOptions& options, const std::vector<float>& chances,
              const std::vector<Error>& candidates, const Backing& backing);

 private:
  bool is_conclusive(const Verdict& verdict) const;
  void price(const std::vector<float>& chances);
  void read_syndrome(const Error& error);
  void rematch(const Error& candidate);
  void believe(int first_member, int iterations);
  void decode_member(int member);
  void polish(int side);
  void price_given_other(int side);
  void stand(bool is_witness = false);

  const SplitModel* model_ = nullptr;
  SearchOptions options_{};
  bool costs_matter_ = true;  // by the last count
  SectorBp bp_;
  SectorDecoder decoders_[2];
  Lifter lifter_;
  Election election_;
  Error member_;
  IndexSet fired_[2];
  std::vector<LaneBits> fired_lanes_;
  std::vector<float> costs_;                           // of the mechanisms
  std::vector<float> lone_costs_[2], given_costs_;     // of the columns: alone, and given the other sector's choice
  std::vector<float> ratios_[2], perturbed_costs_[2];  // [lanes, columns]
};

}  // namespace qptorch
