#include "search/matching_tier.hpp"

#include "base/memory.hpp"
#include "base/workers.hpp"
#include "osd/greedy.hpp"

namespace qptorch {
namespace {

// The cost of each column's being odd, for a vector of shots at a time.
class ColumnCosts {
 public:
  void compute(const SplitModel& model, ShotArray<const float> priors, int64_t first, int lanes, int sides) {
    [[maybe_unused]] FlushDenormals flush;
    for (int side = 0; side < sides; ++side) chances_[side].assign(model.sectors[side].graph.variables, Floats{});
    gather_lanes(priors, first, lanes, model.mechanisms(), [&](int mechanism, Floats chance) {
      for (int side = 0; side < sides; ++side)
        if (const int column = model.columns_of[mechanism][side]; column >= 0)
          chances_[side][column] = either(chances_[side][column], chance);
    });
    for (int side = 0; side < sides; ++side) {
      const int columns = columns_[side] = chances_[side].size();
      grow(costs_[side], size_t{kLanes} * columns);
      for (int start = 0; start < columns; start += kLanes) {
        const int count = std::min(kLanes, columns - start);
        Floats tile[kLanes] = {};
        for (int i = 0; i < count; ++i) tile[i] = cost_of(chances_[side][start + i]);
        transpose(tile);
        for (int lane = 0; lane < lanes; ++lane)
          store(&costs_[side][size_t{1} * lane * columns + start], tile[lane], count);
      }
    }
  }

  const float* of(int side, int lane) const { return costs_[side].data() + size_t{1} * lane * columns_[side]; }

 private:
  HugeVector<Floats> chances_[2];
  std::vector<float> costs_[2];
  int columns_[2] = {};
};

class MatchingTier {
 public:
  void run(const SplitModel& model, const MatchingOptions& options, const Shots& shots, const PriceList::Prices* shared,
           int64_t first, int lanes, Opinion* opinions) {
    model_ = &model, options_ = options, shots_ = &shots, shared_ = shared;
    if (!shared) costs_.compute(model, shots.priors, first, lanes, shots.corrections ? model.sides() : model.deciding);
    for (lane_ = 0; lane_ < lanes; ++lane_) decide(first + lane_, opinions[first + lane_]);
  }

 private:
  void decide(int64_t shot, Opinion& opinion) {
    const SplitModel& model = *model_;
    if (!(shots_->solved[shot] = model.read_syndrome(shots_->syndromes + shot * model.checks, fired_))) return;
    float least = INFINITY;
    for (int side = 0; side < model.deciding; ++side) {
      const float gap = match_and_challenge(side);
      lifter_.chosen[side] = decoder_.chosen();
      if (gap < options_.doubt) opinion.answers.push_back({side, decoder_.rival(), true});
      least = std::min(least, gap);
    }
    shots_->evidence[shot].first_gap = least;
    for (int side = 0; side < model.deciding; ++side) {
      if (least < options_.doubt) opinion.answers.push_back({side, lifter_.chosen[side], false});
      else if (!shots_->corrections) shots_->flip(model, shot, side, lifter_.chosen[side]);
    }
    shots_->converged[shot] = true;
    if (least < options_.doubt || !shots_->corrections) return;
    if (model.deciding < model.sides()) solve_last_side();
    lifter_.lift(model, shots_->costs(shot), error_);
    shots_->answer(model, shot, error_);
  }

  // Ties fall differently under another limit, so a rival always comes from the nearer one. Which limit is tried
  // first changes no result, and follows the last shot.
  float match_and_challenge(int side) {
    const auto gap_within = [&](float limit, const Survey* surveys) {
      match(side);
      return decoder_.challenge(limit, shared_ ? &surveys[side] : nullptr);
    };
    const auto near = [&] { return gap_within(options_.doubt, shared_ ? shared_->near : nullptr); };
    const auto far = [&] { return gap_within(options_.horizon, shared_ ? shared_->far : nullptr); };
    if (options_.horizon <= options_.doubt) return near();
    float gap = was_in_doubt_ ? near() : far();
    if (was_in_doubt_ != (gap < options_.doubt)) gap = was_in_doubt_ ? far() : near();
    was_in_doubt_ = gap < options_.doubt;
    return gap;
  }

  void match(int side) {
    const Sector& sector = model_->sectors[side];
    if (!shared_) weights_.assign(costs_.of(side, lane_), sector.graph.variables);
    decoder_.solve(sector, shared_ ? shared_->weights[side] : weights_, fired_[side]);
  }

  void solve_last_side() {
    if (model_->sectors[1].edges) {
      match(1);
      lifter_.chosen[1] = decoder_.chosen();
      return;
    }
    const float* const costs = shared_ ? shared_->costs[1].data() : costs_.of(1, lane_);
    osd_.solve(model_->sectors[1], fired_[1], costs, costs, options_.doubt);
    osd_.read(lifter_.chosen[1]);
  }

  const SplitModel* model_ = nullptr;
  MatchingOptions options_{};
  const Shots* shots_ = nullptr;
  const PriceList::Prices* shared_ = nullptr;
  int lane_ = 0;
  bool was_in_doubt_ = false;
  ColumnCosts costs_;
  Weights weights_;
  GraphDecoder decoder_;
  GreedyOsd osd_;
  Lifter lifter_;
  IndexSet fired_[2];
  Error error_;
};

}  // namespace

std::shared_ptr<const PriceList::Prices> PriceList::of(const SplitModel& model, const MatchingOptions& options,
                                                       const Shots& shots) {
  std::lock_guard<std::mutex> lock(mutex_);
  std::vector<float> priors(model.mechanisms());
  for (int mechanism = 0; mechanism < model.mechanisms(); ++mechanism) priors[mechanism] = shots.priors(0, mechanism);
  if (last_ && last_->options.doubt == options.doubt && last_->options.horizon == options.horizon &&
      last_->priors == priors)
    return last_;
  const auto prices = std::make_shared<Prices>();
  prices->priors = std::move(priors), prices->options = options;
  ColumnCosts costs;
  costs.compute(model, shots.priors, 0, 1, model.sides());
  const auto decoder = std::make_unique<GraphDecoder>();
  for (int side = 0; side < model.sides(); ++side) {
    const Sector& sector = model.sectors[side];
    prices->costs[side].assign(costs.of(side, 0), costs.of(side, 1));
    prices->weights[side].assign(costs.of(side, 0), sector.graph.variables);
    if (side >= model.deciding) continue;
    prices->near[side] = decoder->survey(sector, prices->weights[side], options.doubt);
    if (options.horizon > options.doubt)
      prices->far[side] = decoder->survey(sector, prices->weights[side], options.horizon);
  }
  return last_ = prices;
}

void match_shots(const SplitModel& model, const MatchingOptions& options, const Shots& shots, PriceList& prices,
                 Opinion* opinions, int threads) {
  if (!shots.count) return;
  const auto shared = shots.priors.shot_stride ? nullptr : prices.of(model, options, shots);
  for_each_shot<MatchingTier>((shots.count + kLanes - 1) / kLanes, threads, [&](MatchingTier& tier, int64_t vector) {
    const int64_t first = vector * kLanes;
    tier.run(model, options, shots, shared.get(), first, std::min<int64_t>(kLanes, shots.count - first), opinions);
  });
}

}  // namespace qptorch
