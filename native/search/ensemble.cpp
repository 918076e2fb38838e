#include "search/ensemble.hpp"

namespace qptorch {
namespace {

constexpr LaneBits kAllLanes = 0xffff;
constexpr int kRound = 16;  // members that share a BP pass on the widest vectors; narrower ones get the same members
constexpr int kMembersBetweenChoices = 8;  // a choice takes about as long as a member
constexpr int kMembersForAPolish = 4;  // if graphlike: polishing gains under 2% of the failures
constexpr int kNoiseRows = 1024;  // 64 kB, which stays in the cache
// Shared by a column's mechanisms, whose own noise would average out. Colour codes did as well with 0.8, and
// [[144,12,12]] worse with that or with none.
constexpr float kColumnNoise = 0.5f;
constexpr float kPairPenalty = 0.5f;       // several columns may each count on the same partner
constexpr float kFarthestComplement = 10;  // of a member's matching; as far as degeneracy is counted
// Members that BP has lost scatter over the classes, and then no complement is light either. So a lead counts only with
// this many members in its class, and while under one in this many is, BP runs longer.
constexpr int kLeastVotes = 4;
constexpr int kLongerWhenLost = 2;

// Standard normal numbers, the same on every machine: sums of four uniform ones.
const float* noise_table() {
  static const std::vector<float> table = [] {
    std::vector<float> values(kNoiseRows * kRound);
    for (size_t i = 0; i < values.size(); ++i) {
      const uint64_t bits = key_of(i);
      const int sum = (bits & 0xffff) + (bits >> 16 & 0xffff) + (bits >> 32 & 0xffff) + (bits >> 48);
      values[i] = (sum / 65535.0f - 2) * 1.7320508f;
    }
    return values;
  }();
  return table.data();
}

}  // namespace

void Ensemble::open(const SplitModel& model, const EnsembleOptions& options, const std::vector<float>& probabilities,
                    const std::vector<Error>& candidates, const EarlierEvidence* earlier, float horizon) {
  model_ = &model, options_ = options, by_weight_ = !earlier;
  farthest_complement_ = by_weight_ ? std::max(options.enough_margin, kFarthestComplement) : kFarthestComplement;
  weigh(probabilities);
  read_syndrome(candidates[0]);
  synthesis_.open(model, weights_.data(), candidates[0], earlier, horizon);
  for (const Error& candidate : candidates) synthesis_.add(candidate, false);
  lifter_.choose_columns_of(*model_, candidates[0], 1);  // for the members that only vote
  if (model.sides() > 1 && model.sectors[0].edges && model.sectors[1].edges)
    for (const Error& candidate : synthesis_.lightest_of_each_class()) rematch(candidate);
}

// OSD's first answer may be far from the lightest of its class, so a hypergraph always gets a few members.
LightestPair Ensemble::run_by_weight(const SplitModel& model, const EnsembleOptions& options,
                                     const std::vector<float>& probabilities, const std::vector<Error>& candidates,
                                     float horizon) {
  open(model, options, probabilities, candidates, nullptr, horizon);
  const int least = model.sectors[0].edges ? 0 : kLeastVotes;
  for (int done = 0;; ++done) {
    const LightestPair pair = synthesis_.lightest_pair();
    if (done == options.members || (done >= least && pair.gap > options.enough_margin)) return pair;
    if (done % kLanes == 0) run_bp(done, options.member_iterations);
    decode_member(done);
  }
}

EnsembleResult Ensemble::run(const SplitModel& model, const EnsembleOptions& options,
                             const std::vector<float>& probabilities, const std::vector<Error>& candidates,
                             const EarlierEvidence& earlier) {
  open(model, options, probabilities, candidates, &earlier, MatchingSynthesis::kHopeless);
  int iterations = options.member_iterations;
  for (int done = 0;; ++done) {
    if (done % kMembersBetweenChoices == 0 || done == options.members) {
      const EnsembleResult result = synthesis_.choose();
      if (done == options.members || is_conclusive(result)) return result;
      weights_matter_ = result.weights_matter;
      const bool is_lost = kLeastVotes * result.votes < done;
      if (done % kRound == 0) iterations = options.member_iterations * (is_lost ? kLongerWhenLost : 1);
    }
    if (done % kLanes == 0) run_bp(done, iterations);
    decode_member(done);
  }
}

// If graphlike, the candidates are already close to each class's lightest error, and members matter only near a tie.
bool Ensemble::is_conclusive(const EnsembleResult& result) const {
  if (!result.members)
    return model_->sectors[0].edges && std::isfinite(result.margin) &&
           kLeastVotes * result.margin > options_.enough_margin;
  return result.votes >= kLeastVotes && (result.margin + 1) * result.votes > kLeastVotes * options_.enough_margin;
}

void Ensemble::read_syndrome(const Error& error) {
  fired_lanes_.assign(model_->checks, 0);
  for (int32_t mechanism : error) model_->for_rows(mechanism, [&](int row) { fired_lanes_[row] ^= kAllLanes; });
  for (IndexSet& fired : fired_) fired.clear();
  for (int row = 0; row < model_->checks; ++row)
    if (fired_lanes_[row]) fired_[model_->places[row].side].push_back(model_->places[row].check);
}

// A candidate was chosen in the first sector alone. Each sector is matched again, given the other's choice.
void Ensemble::rematch(const Error& candidate) {
  lifter_.choose_columns_of(*model_, candidate, 0);
  for (int side : {1, 0}) {
    weigh_given_other(side);
    decoders_[side].solve(model_->sectors[side], fired_[side], nullptr, given_weights_.data(), 0);
    decoders_[side].read(lifter_.chosen[side]);
    submit();
  }
  if (decoders_[0].read_complement(farthest_complement_, lifter_.chosen[0])) submit();
}

void Ensemble::weigh(const std::vector<float>& probabilities) {
  weigh_all(probabilities, weights_);
  for (int side = 0; side < model_->sides(); ++side) {
    const IndexLists& pure = model_->sectors[side].pure;
    lone_weights_[side].assign(pure.size(), INFINITY);
    for (int column = 0; column < pure.size(); ++column)
      for (int32_t mechanism : pure[column])
        lone_weights_[side][column] = std::min(lone_weights_[side][column], weights_[mechanism]);
  }
}

// The noise depends on the member and the mechanism alone, so a shot's result does not depend on its batch.
void Ensemble::run_bp(int first_member, int iterations) {
  const float* const noise = noise_table() + first_member % kRound;
  const auto draw = [&](uint64_t stream, uint64_t index) {
    return load(noise + key_of((3 * (first_member / kRound) + stream) << 32 | index) % kNoiseRows * kRound, kLanes);
  };
  Floats* const odds = bp_.prior_odds(*model_);
  for (int mechanism = 0; mechanism < model_->mechanisms(); ++mechanism) {
    Floats shift = draw(2, mechanism);
    for (int side : {0, 1})
      if (const int column = model_->columns_of[mechanism][side]; column >= 0)
        shift += kColumnNoise * draw(side, column);
    odds[mechanism] = clamp(exp(options_.jitter * shift - weights_[mechanism]), 1 / kMaxOdds, kMaxOdds);
  }
  bp_.take_priors();
  bp_.run(fired_lanes_.data(), iterations);
  for (int side = 0; side < model_->sides(); ++side) {
    const size_t size = size_t{kLanes} * model_->sectors[side].graph.variables;
    grow(llrs_[side], size);
    grow(perturbed_weights_[side], size);
    bp_.report(side, kLanes, llrs_[side].data(), perturbed_weights_[side].data());
  }
}

// A member votes as its noise made it. Polished, and turned into its own complement, it offers lighter corrections.
// In a graphlike sector, where the candidates are nearly the lightest already, most members only vote.
void Ensemble::decode_member(int member) {
  const bool only_votes = !by_weight_ && model_->sectors[0].edges && model_->deciding == 1 &&
                          (member % kMembersForAPolish || !weights_matter_);
  for (int side = 0; side < (only_votes ? 1 : model_->sides()); ++side) {
    const Sector& sector = model_->sectors[side];
    const size_t offset = size_t{1} * (member % kLanes) * sector.graph.variables;
    const float *llrs = llrs_[side].data() + offset, *weights = perturbed_weights_[side].data() + offset;
    if (!decoders_[side].solve(sector, fired_[side], llrs, weights, options_.osd_llr_limit)) return;
    decoders_[side].read(lifter_.chosen[side]);
  }
  submit(true);
  if (only_votes) return;
  for (int side = model_->sides() - 1; side >= 0; --side) polish(side);
  submit();
  if (member % 2 || !decoders_[0].read_complement(farthest_complement_, lifter_.chosen[0])) return;
  if (model_->sides() > 1) polish(1);
  submit();
}

// Improves one sector under the true priors, given the other's choice.
void Ensemble::polish(int side) {
  weigh_given_other(side);
  decoders_[side].descend(given_weights_.data());
  decoders_[side].read(lifter_.chosen[side]);
}

void Ensemble::weigh_given_other(int side) {
  given_weights_ = lone_weights_[side];
  const int other = 1 - side;
  if (other == model_->sides()) return;
  for (int32_t column : lifter_.chosen[other]) {
    for (int32_t pair : model_->sectors[other].pairs[column]) {
      const int mechanism = model_->paired[pair];
      float& weight = given_weights_[model_->columns_of[mechanism][side]];
      weight = std::min(weight, std::max(weights_[mechanism] - lone_weights_[other][column], 0.0f) + kPairPenalty);
    }
  }
}

void Ensemble::submit(bool has_vote) {
  lifter_.lift(*model_, [&](int mechanism) { return weights_[mechanism]; }, member_);
  synthesis_.add(member_, has_vote);
}

}  // namespace qptorch
