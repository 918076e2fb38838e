// Ensemble decoding of one region: members with perturbed priors are decoded until one class leads clearly.
#pragma once

#include "bp/sector_bp.hpp"
#include "search/synthesis.hpp"
#include "search/sector_decoder.hpp"

namespace qptorch {

struct EnsembleOptions {
  int members;            // the most that are decoded
  int member_iterations;  // of BP on each
  float jitter;           // the noise on their log priors
  float osd_llr_limit;
  float enough_margin;  // the margin that ends the search once a few members agree; with more of them, less will do
};

// All candidates and members have the first candidate's syndrome. Member i gets the same noise in every run and on
// every instruction set, so the result depends on the arguments alone.
class Ensemble {
 public:
  // The `candidates` are corrections from the earlier tiers, one at least.
  // The result holds until the next run.
  EnsembleResult run(const SplitModel& model, const EnsembleOptions& options, const std::vector<float>& probabilities,
                     const std::vector<Error>& candidates, const EarlierEvidence& earlier);

  // The same search, in which only weight counts. It follows up complements within `horizon` of the answer.
  LightestPair run_by_weight(const SplitModel& model, const EnsembleOptions& options,
                             const std::vector<float>& probabilities, const std::vector<Error>& candidates,
                             float horizon);

 private:
  void open(const SplitModel& model, const EnsembleOptions& options, const std::vector<float>& probabilities,
            const std::vector<Error>& candidates, const EarlierEvidence* earlier, float horizon);
  bool is_conclusive(const EnsembleResult& result) const;
  void weigh(const std::vector<float>& probabilities);
  void read_syndrome(const Error& error);
  void rematch(const Error& candidate);
  void run_bp(int first_member, int iterations);
  void decode_member(int member);
  void polish(int side);
  void weigh_given_other(int side);
  void submit(bool has_vote = false);

  const SplitModel* model_ = nullptr;
  EnsembleOptions options_{};
  bool by_weight_ = false;
  float farthest_complement_ = 0;  // that a member's matching looks for
  bool weights_matter_ = true;  // by the last choice
  SectorBp bp_;
  SectorDecoder decoders_[2];
  Lifter lifter_;
  MatchingSynthesis synthesis_;
  Error member_;
  IndexSet fired_[2];
  std::vector<LaneBits> fired_lanes_;                   // by row; every lane has the same syndrome
  std::vector<float> weights_;                          // of the mechanisms
  std::vector<float> lone_weights_[2], given_weights_;  // of the columns: alone, and given the other sector's choice
  std::vector<float> llrs_[2], perturbed_weights_[2];   // [lanes, columns]
};

}  // namespace qptorch
