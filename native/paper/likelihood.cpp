#include "paper/likelihood.hpp"

#include <algorithm>
#include <stdexcept>

namespace qptorch {
namespace {

constexpr float kLogFourPi = 2.53102424697f;

// Lambert's W of exp(y), for y > 2: an asymptotic guess and one Newton step on w + log w = y.
Floats lambert_guess(Floats y) {
  const Floats log_y = log(y);
  return y - log_y + log_y / y;
}

Floats lambert_step(Floats y, Floats guess) { return guess * (1.0f + y - log(guess)) / (1.0f + guess); }

// Walks the mechanisms in time order for one vector of shots, with the channels of recent sites in a ring.
class Walk {
 public:
  explicit Walk(const NoiseModel& model)
      : model_(model), ring_(size_t{1} * model.live_sites * model.channels_per_site) {}

  void start(const float* log_density, int64_t shots, int lanes) {
    log_density_ = log_density, shots_ = shots, lanes_ = lanes, next_site_ = 0;
  }

  Floats fault_sum(int mechanism) {
    while (next_site_ < model_.sites_needed[mechanism]) add_sites();
    Floats sum{};
    for (int entry = starts()[mechanism]; entry < starts()[mechanism + 1]; ++entry)
      sum += model_.phi.values[entry] * ring_[model_.ring_place[entry]].value;
    return sum;
  }

  void add_gradient(int mechanism, Floats by_sum, Floats* gradient) const {
    for (int entry = starts()[mechanism]; entry < starts()[mechanism + 1]; ++entry)
      gradient[model_.site_of[entry]] += by_sum * model_.phi.values[entry] * ring_[model_.ring_place[entry]].slope;
  }

 private:
  void add_sites() {
    Floats log_densities[kSitesTogether];
    const int count = std::min(kSitesTogether, model_.sites - next_site_);
    for (int i = 0; i < count; ++i)
      log_densities[i] = min(load(log_density_ + (next_site_ + i) * shots_, lanes_), splat(0));
    pauli_channels(model_, log_densities, count, &ring_[next_site_ % model_.live_sites * model_.channels_per_site]);
    next_site_ += count;
  }

  const int32_t* starts() const { return model_.phi.columns_of.starts.data(); }

  const NoiseModel& model_;
  std::vector<Channel> ring_;
  const float* log_density_ = nullptr;
  int64_t shots_ = 0;
  int lanes_ = 0, next_site_ = 0;
};

Floats with_background(Floats fault_sum, float background) {
  return background + (1 - 2 * background) * min(fault_sum, splat(0.5f));
}

}  // namespace

NoiseModel::NoiseModel(SparseMatrix phi_matrix, std::vector<float> background_priors, std::vector<float> durations,
                       float baseline, float relaxation, float dephasing)
    : phi(std::move(phi_matrix)), background(std::move(background_priors)), durations_us(std::move(durations)),
      baseline_rate(baseline), relaxation_slope(relaxation), dephasing_slope(dephasing),
      channels_per_site(2 * durations_us.size()) {
  if (!channels_per_site || phi.columns % channels_per_site || background.size() != static_cast<size_t>(phi.rows()))
    throw std::invalid_argument("Phi does not fit the durations and the background");
  sites = phi.columns / channels_per_site;
  for (int32_t column : phi.columns_of.items) site_of.push_back(column / channels_per_site);
  int needed = 0;
  for (int mechanism = 0; mechanism < phi.rows(); ++mechanism) {
    int oldest = sites;
    for (int32_t column : phi.columns_of[mechanism]) {
      needed = std::max(needed, column / channels_per_site + 1);
      oldest = std::min(oldest, column / channels_per_site);
    }
    sites_needed.push_back(needed);
    live_sites = std::max(live_sites, needed - oldest);
  }
  live_sites = (live_sites / kSitesTogether + 2) * kSitesTogether;
  for (int32_t column : phi.columns_of.items) ring_place.push_back(column % (live_sites * channels_per_site));
}

void pauli_channels(const NoiseModel& model, const Floats* log_densities, int sites, Channel* channels) {
  Floats density[kSitesTogether], w[kSitesTogether], dephasing[kSitesTogether], dephasing_slope[kSitesTogether];
  Floats lost[kSitesTogether], dephased[kSitesTogether];
  for (int i = 0; i < sites; ++i) density[i] = exp(log_densities[i]);
  for (int i = 0; i < sites; ++i) w[i] = lambert_guess(kLogFourPi - 2.0f * log_densities[i]);
  for (int i = 0; i < sites; ++i) w[i] = lambert_step(kLogFourPi - 2.0f * log_densities[i], w[i]);
  for (int i = 0; i < sites; ++i) {
    dephasing[i] = model.dephasing_slope * density[i] / sqrt(w[i]);
    dephasing_slope[i] = dephasing[i] * (2.0f + w[i]) / (1.0f + w[i]);
  }
  for (float dt : model.durations_us) {
    for (int i = 0; i < sites; ++i)
      lost[i] = -expm1_of_small(-0.5f * dt * (model.relaxation_slope * density[i] + model.baseline_rate));
    for (int i = 0; i < sites; ++i) dephased[i] = -expm1_of_small(-dt * dephasing[i]);
    for (int i = 0; i < sites; ++i) {
      const Floats kept = 1.0f - lost[i], lost_slope = 0.5f * dt * (model.relaxation_slope * density[i]) * kept;
      const Floats dephased_slope = dt * dephasing_slope[i] * (1.0f - dephased[i]);
      Channel* const own = channels + i * model.channels_per_site;
      own[0] = {0.25f * lost[i] * (2.0f - lost[i]), 0.5f * kept * lost_slope};
      own[1] = {0.25f * lost[i] * lost[i] + 0.5f * kept * dephased[i],
                0.5f * ((lost[i] - dephased[i]) * lost_slope + kept * dephased_slope)};
    }
    channels += 2;
  }
}

void mechanism_priors(const NoiseModel& model, const float* log_density, int64_t shots, float* priors) {
  [[maybe_unused]] FlushDenormals flush;
  Walk walk(model);
  for (int64_t first = 0; first < shots; first += kLanes) {
    const int lanes = std::min<int64_t>(kLanes, shots - first);
    walk.start(log_density + first, shots, lanes);
    for (int mechanism = 0; mechanism < model.phi.rows(); ++mechanism)
      store(priors + mechanism * shots + first, with_background(walk.fault_sum(mechanism), model.background[mechanism]),
            lanes);
  }
}

void add_cross_entropy_gradient(const NoiseModel& model, const Floats* log_density, const Floats* targets,
                                Floats* gradient) {
  Walk walk(model);
  walk.start(reinterpret_cast<const float*>(log_density), kLanes, kLanes);
  for (int mechanism = 0; mechanism < model.phi.rows(); ++mechanism) {
    const float background = model.background[mechanism];
    const Floats sum = walk.fault_sum(mechanism), prior = with_background(sum, background);
    const Floats by_prior = (prior - targets[mechanism]) / (prior * (1.0f - prior));
    const Ints responds = (sum <= 0.5f) & (prior > kMinPrior) & (prior < kMaxPrior);
    walk.add_gradient(mechanism, responds ? (1 - 2 * background) * by_prior : Floats{}, gradient);
  }
}

}  // namespace qptorch
