#include "bp/sector_bp.hpp"

namespace qptorch {
namespace {

constexpr int kMessagesAhead = 48;  // 3 kB of the widest vectors, which covers the latency of memory
// Of a column's weight, as in qptorch/solvers/kernels/interface.py. More repeats BP's mistakes; less widens the search.
constexpr float kPosteriorShare = 0.25f;

// The probabilities of even and odd parity of some bits, up to a common factor. A link has few likely mechanisms, so
// these stay in range without being normalised; should they not, the clamp in `odds` turns NaN into its lower bound.
struct EvenOrOdd {
  Floats even, odd;

  EvenOrOdd with(Floats odds) const { return {even + odd * odds, odd + even * odds}; }
  EvenOrOdd with(EvenOrOdd other) const {
    return {even * other.even + odd * other.odd, even * other.odd + odd * other.even};
  }
  Floats odds() const { return clamp(odd / even, 1 / kMaxOdds, kMaxOdds); }
};

}  // namespace

Floats* SectorBp::prior_odds(const SplitModel& model) {
  model_ = &model;
  grow(priors_, model.mechanisms());
  return priors_.data();
}

void SectorBp::take_priors() {
  const size_t pairs = model_->paired.size();
  grow(pair_priors_, pairs);
  grow(pair_odds_, pairs);
  for (size_t pair = 0; pair < pairs; ++pair) pair_priors_[pair] = priors_[model_->paired[pair]];
  for (int side = 0; side < model_->sides(); ++side) {
    const Sector& sector = model_->sectors[side];
    Side& own = sides_[side];
    const int columns = sector.graph.variables;
    grow(own.pure, columns);
    grow(own.posteriors, columns);
    grow(own.columns, columns);
    grow(own.messages, sector.graph.variables_of.items.size());
    int degree = sector.graph.max_check_degree;
    for (int column = 0; column < columns; ++column) {
      EvenOrOdd pure{splat(1), splat(0)};
      for (int32_t mechanism : sector.pure[column]) pure = pure.with(priors_[mechanism]);
      own.pure[column] = pure.odds();
      degree = std::max(degree, sector.pairs[column].size());
    }
    grow(edges_, degree);
  }
}

void SectorBp::take_priors(const SplitModel& model, ShotArray<const float> priors, const Lanes& lanes) {
  Floats* const odds = prior_odds(model);
  gather_lanes(priors, lanes, model.mechanisms(), [=](int i, Floats probability) { odds[i] = odds_of(probability); });
  take_priors();
}

template <bool kFirst>
void SectorBp::gather_links(int side) {
  const Sector& sector = model_->sectors[side];
  Side& own = sides_[side];
  const Floats* const heard = kFirst && side == model_->sides() - 1 ? pair_priors_.data() : pair_odds_.data();
  for (int column = 0; column < sector.graph.variables; ++column) {
    EvenOrOdd parity{splat(1), own.pure[column]};
    for (int32_t pair : sector.pairs[column]) parity = parity.with(heard[pair]);
    Floats &posterior = own.posteriors[column], &link = own.columns[column].link;
    const Floats renewed = parity.odds();
    posterior = kFirst ? renewed : posterior * (renewed / link);
    link = renewed;
  }
}

// At a check, a bit is held as its minority, the probability of its less likely value.
template <bool kFirst>
void SectorBp::update_checks(int side, const LaneBits* fired) {
  const Sector& sector = model_->sectors[side];
  Floats* const posteriors = sides_[side].posteriors.data();
  Edge* const edges = edges_.data();
  for (int check = 0; check < sector.graph.checks; ++check) {
    const IndexSpan columns = sector.graph.variables_of[check];
    Floats* const messages = sides_[side].messages.data() + sector.graph.variables_of.starts[check];
    Ints odd = lane_mask(fired[sector.rows[check]]);
    Floats before{}, after{};
    for (int i = 0; i < columns.size(); ++i) {
      __builtin_prefetch(messages + i + kMessagesAhead, 1, 2);
      const Floats posterior = posteriors[columns[i]];
      const Floats odds =
          clamp(kFirst ? posterior : posterior / messages[i], 1 / kMaxEvidence, kMaxEvidence);
      const Floats minority = min(odds, splat(1)) / (1.0f + odds);
      edges[i] = {odds, before, minority};
      odd ^= odds > 1;
      before = either(before, minority);
    }
    for (int i = columns.size() - 1; i >= 0; --i) {
      const auto [odds, earlier, minority] = edges[i];
      const Floats unlikely = max(either(earlier, after), splat(1 / kMaxCheckOdds)), likely = 1.0f - unlikely;
      const Ints is_likely = odd ^ (odds > 1);
      messages[i] = (is_likely ? likely : unlikely) / (is_likely ? unlikely : likely);
      posteriors[columns[i]] = odds * messages[i];
      after = either(after, minority);
    }
  }
}

template <bool kFirst>
void SectorBp::scatter_links(int side, bool is_heard) {
  const Sector& sector = model_->sectors[side];
  Side& own = sides_[side];
  Floats* const odds = pair_odds_.data();
  const Floats* const priors = pair_priors_.data();
  const Floats* const heard = kFirst && side == model_->sides() - 1 ? priors : odds;
  Edge* const edges = edges_.data();
  for (int column = 0; column < sector.graph.variables; ++column) {
    const Floats posterior = own.posteriors[column], scale = 1.0f / (1.0f + posterior);
    Column& state = own.columns[column];
    state.mean = kFirst ? posterior * scale : state.mean + posterior * scale;
    const IndexSpan pairs = sector.pairs[column];
    if (!is_heard || !pairs.size()) continue;
    EvenOrOdd before = EvenOrOdd{state.link * scale, posterior * scale}.with(own.pure[column]);
    EvenOrOdd after{splat(1), splat(0)};
    for (int i = 0; i < pairs.size(); ++i) {
      edges[i] = {heard[pairs[i]], before.even, before.odd};
      before = before.with(edges[i].odds);
    }
    for (int i = pairs.size() - 1; i >= 0; --i) {
      odds[pairs[i]] = priors[pairs[i]] * after.with(EvenOrOdd{edges[i].first, edges[i].second}).odds();
      after = after.with(edges[i].odds);
    }
  }
}

// The first sector holds the observables. It goes last, to have the freshest evidence.
template <bool kFirst>
void SectorBp::iterate(const LaneBits* fired, bool is_last) {
  check_interrupt();
  for (int side = model_->sides() - 1; side >= 0; --side) {
    if (kFirst || model_->sides() > 1) gather_links<kFirst>(side);
    update_checks<kFirst>(side, fired);
    scatter_links<kFirst>(side, side || !is_last);
  }
}

void SectorBp::run(const LaneBits* fired, int iterations) {
  [[maybe_unused]] FlushDenormals flush;
  iterations_ = iterations;
  iterate<true>(fired, iterations == 1);
  for (int iteration = 1; iteration < iterations; ++iteration) iterate<false>(fired, iteration + 1 == iterations);
}

void SectorBp::run(const Syndromes& syndromes, const Lanes& lanes, int iterations) {
  fired_.assign(model_->checks, 0);
  for (int lane = 0; lane < lanes.count; ++lane)
    syndromes.for_fired(lanes.shots[lane], model_->checks, [&](int row) { fired_[row] |= 1 << lane; });
  run(fired_.data(), iterations);
}

void SectorBp::resume(const LaneBits* fired, int iterations) {
  [[maybe_unused]] FlushDenormals flush;
  gather_links<false>(0);
  for (int iteration = 0; iteration < iterations; ++iteration) update_checks<false>(0, fired);
}

Floats SectorBp::log_likelihood(const LaneBits* fired) const {
  const Sector& sector = model_->sectors[0];
  const Side& own = sides_[0];
  Floats sum{};
  for (int column = 0; column < sector.graph.variables; ++column)
    sum += log((1.0f + own.posteriors[column]) / (1.0f + own.columns[column].link));
  const Floats* message = own.messages.data();
  for (int check = 0; check < sector.graph.checks; ++check) {
    Ints odd = lane_mask(fired[sector.rows[check]]);
    Floats unlikely{}, overlap = splat(1);
    for (int32_t column : sector.graph.variables_of[check]) {
      const Floats odds = clamp(own.posteriors[column] / *message++, 1 / kMaxEvidence, kMaxEvidence);
      odd ^= odds > 1;
      unlikely = either(unlikely, min(odds, splat(1)) / (1.0f + odds));
      overlap *= (1.0f + odds) / (1.0f + own.posteriors[column]);
    }
    unlikely = max(unlikely, splat(1 / kMaxCheckOdds));
    sum += log(clamp((odd ? unlikely : 1.0f - unlikely) * overlap, 1 / kMaxEvidence, kMaxEvidence));
  }
  return sum;
}

void SectorBp::report(int side, int lanes, float* llrs, float* weights) const {
  const int64_t columns = model_->sectors[side].graph.variables;
  const float share = model_->sides() > 1 ? kPosteriorShare : 0;
  for (int first = 0; first < columns; first += kLanes) {
    const int count = std::min<int>(kLanes, columns - first);
    Floats tiles[2][kLanes] = {};
    for (int i = 0; i < count; ++i) {
      const Column& column = sides_[side].columns[first + i];
      const Floats mean = clamp(column.mean * (1.0f / iterations_), 1 / kMaxOdds, 1 - 1e-3f);
      tiles[0][i] = log((1.0f - mean) / mean);
      tiles[1][i] = share * tiles[0][i] - (1 - share) * log(column.link);
    }
    transpose(tiles[0]);
    transpose(tiles[1]);
    for (int lane = 0; lane < lanes; ++lane) {
      // So many rows at once are more than the processor's own prefetcher follows.
      for (float* row : {llrs, weights}) __builtin_prefetch(row + lane * columns + first + 2 * kLanes, 1);
      store(llrs + lane * columns + first, tiles[0][lane], count);
      store(weights + lane * columns + first, tiles[1][lane], count);
    }
  }
}

void propagate_in_sectors(const SplitModel& model, int iterations, const SectorBpBatch& batch, int threads) {
  std::atomic<int64_t> next_shot{0};
  run_on_threads(std::min<int64_t>(threads, (batch.shots + kLanes - 1) / kLanes), [&] {
    Borrowed<SectorBp> bp;
    bool has_priors = false;
    for (int64_t first; (first = next_shot.fetch_add(kLanes)) < batch.shots;) {
      const Lanes lanes = Lanes::from(first, batch.shots);
      if (!std::exchange(has_priors, batch.priors.shot_stride == 0)) bp->take_priors(model, batch.priors, lanes);
      bp->run(batch.syndromes, lanes, iterations);
      for (int side = 0; side < model.sides(); ++side) {
        const int64_t offset = first * model.sectors[side].graph.variables;
        bp->report(side, lanes.count, batch.llrs[side] + offset, batch.weights[side] + offset);
      }
    }
  });
}

}  // namespace qptorch
