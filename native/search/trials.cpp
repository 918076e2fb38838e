#include "search/trials.hpp"

namespace qptorch {
namespace {

constexpr int kRound = 16;  // members that share a BP pass on the widest vectors; narrower ones get the same members
constexpr int kNoiseRows = 1024;
constexpr int kMembersBetweenCounts = 8;
constexpr float kColumnNoise = 0.45f;  // shared by a column's mechanisms, whose own noise would average out
constexpr float kPairPenalty = 0.5f;   // several columns may each count on the same partner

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

Verdict Search::run(const SplitModel& model, const SearchOptions& options, const std::vector<float>& chances,
                    const Error& first) {
  model_ = &model, options_ = options;
  price(chances);
  syndrome_ = std::make_unique<bool[]>(model.checks);
  for (int32_t mechanism : first) model.for_rows(mechanism, [&](int row) { syndrome_[row] ^= true; });
  fired_.resize(model.checks);
  for (int row = 0; row < model.checks; ++row) fired_[row] = syndrome_[row] ? 0xffff : 0;

  election_.open(model, costs_.data(), first);
  for (int done = 0;;) {
    if (done % kLanes == 0) believe(done);
    decode_lane(done++ % kLanes);
    if (done % kMembersBetweenCounts && done < options.trials) continue;
    const Verdict verdict = election_.count();
    if (done == options.trials || verdict.margin > options.enough) return verdict;
  }
}

void Search::price(const std::vector<float>& chances) {
  const int mechanisms = model_->mechanisms();
  costs_.resize(mechanisms);
  for (int first = 0; first < mechanisms; first += kLanes) {
    const int count = std::min(kLanes, mechanisms - first);
    store(&costs_[first], -log(odds_of(load(&chances[first], count))), count);
  }
  for (int side = 0; side < model_->sides(); ++side) {
    const IndexLists& pure = model_->sectors[side].pure;
    lone_costs_[side].assign(pure.size(), INFINITY);
    for (int column = 0; column < pure.size(); ++column)
      for (int32_t mechanism : pure[column])
        lone_costs_[side][column] = std::min(lone_costs_[side][column], costs_[mechanism]);
  }
}

// The noise depends on the member and the mechanism alone, so a shot's result does not depend on its batch.
void Search::believe(int first_member) {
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
    odds[mechanism] = clamp(exp(options_.jitter * shift - costs_[mechanism]), 1 / kMaxOdds, kMaxOdds);
  }
  bp_.take_priors();
  bp_.run(fired_.data(), options_.iterations);
  for (int side = 0; side < model_->sides(); ++side) {
    const size_t size = size_t{kLanes} * model_->sectors[side].graph.variables;
    grow(ratios_[side], size);
    grow(perturbed_costs_[side], size);
    bp_.report(side, kLanes, ratios_[side].data(), perturbed_costs_[side].data());
  }
}

// A member votes as its noise made it. Polished, and turned into its own rival, it only offers cheaper corrections.
void Search::decode_lane(int lane) {
  for (int side = 0; side < model_->sides(); ++side) {
    const Sector& sector = model_->sectors[side];
    const size_t offset = size_t{1} * lane * sector.graph.variables;
    const float *ratios = ratios_[side].data() + offset, *costs = perturbed_costs_[side].data() + offset;
    if (!osd_[side].solve(sector, syndrome_.get(), ratios, costs, options_.reach)) return;
    note_choice(side);
  }
  stand(true);
  for (int side = model_->sides() - 1; side >= 0; --side) polish(side);
  stand(false);
  if (lane % 2 || !osd_[0].take_rival()) return;
  note_choice(0);
  if (model_->sides() > 1) polish(1);
  stand(false);
}

void Search::note_choice(int side) {
  lifter_.chosen[side].clear();
  osd_[side].for_chosen([&](int column) { lifter_.chosen[side].push_back(column); });
}

// Improves one sector under the true priors, given the other's choice.
void Search::polish(int side) {
  given_costs_ = lone_costs_[side];
  if (const int other = 1 - side; other < model_->sides()) {
    for (int32_t column : lifter_.chosen[other]) {
      for (int32_t pair : model_->sectors[other].pairs[column]) {
        const int mechanism = model_->paired[pair];
        float& cost = given_costs_[model_->columns_of[mechanism][side]];
        cost = std::min(cost, std::max(costs_[mechanism] - lone_costs_[other][column], 0.0f) + kPairPenalty);
      }
    }
  }
  osd_[side].descend(given_costs_.data());
  note_choice(side);
}

void Search::stand(bool votes) {
  lifter_.lift(*model_, [&](int mechanism) { return costs_[mechanism]; }, member_);
  election_.add(member_, votes);
}

}  // namespace qptorch
