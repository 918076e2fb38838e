#include "sensor/footprint.hpp"

namespace qptorch {
namespace {

constexpr float kNegligible = -8;  // nats below the best footprint; such a weight is zero, whatever other lanes hold
constexpr float kLeastLikelihood = 1e-30f;

Floats exp_or_zero(Floats log_weight) { return log_weight > kNegligible ? exp(log_weight) : Floats{}; }

ByLevel blurred(const ByLevel& values, float share) {
  ByLevel sums;
  for (int level = 0; level < kLevels; ++level) {
    const Floats below = level ? values[level - 1] : Floats{};
    const Floats above = level + 1 < kLevels ? values[level + 1] : Floats{};
    sums[level] = (1 - 2 * share) * values[level] + share * (below + above);
  }
  return sums;
}

Floats largest(const ByLevel& values, Floats least) {
  for (Floats value : values) least = max(least, value);
  return least;
}

}  // namespace

// Returns the log-likelihood of every qubit being outside.
Floats FootprintPosterior::read(const std::vector<ByLevel>& gains) {
  const Footprints& prior = *footprints_;
  Floats all_outside{};
  scattered_.fill(splat(prior.scattered_log_prior));
  for (int index = 0; index < prior.qubits; ++index) {
    Qubit& qubit = qubits_[index];
    const Floats top = largest(gains[index], Floats{}), off = exp(-top);
    Floats anywhere{};
    for (int level = 0; level < kLevels; ++level) anywhere += qubit.at_level[level] = exp(gains[index][level] - top);
    qubit.outside = (1 - prior.stray) * off + prior.stray / kLevels * anywhere;
    const Floats log_outside = log(qubit.outside);
    all_outside += log_outside + top;
    const ByLevel near = blurred(qubit.at_level, prior.uneven);
    for (int level = 0; level < kLevels; ++level) {
      qubit.inside[level] = (1 - prior.spared) * near[level] + prior.spared * off + kLeastLikelihood;
      qubit.among_scattered[level] = prior.scattered * near[level] + (1 - prior.scattered) * off + kLeastLikelihood;
      inside_gains_[index][level] = log(qubit.inside[level]) - log_outside;
      scattered_[level] += log(qubit.among_scattered[level]) - log_outside;
    }
  }
  return all_outside;
}

void FootprintPosterior::score_centre(int centre) {
  const int rings = rings_.size();
  ByLevel disc{};
  for (int ring = 0; ring < rings; ++ring) {
    ByLevel sums{};
    for (int32_t qubit : footprints_->qubits_in_ring[centre * rings + ring])
      for (int level = 0; level < kLevels; ++level) sums[level] += inside_gains_[qubit][level];
    rings_[ring] = sums;
    for (int level = 0; level < kLevels; ++level) {
      disc[level] += sums[level];
      profiles_[ring][level] = disc[level] + footprints_->log_priors[ring];
    }
  }
  for (int profile = rings; profile < footprints_->profiles(); ++profile) {
    ByLevel sums;
    sums.fill(splat(footprints_->log_priors[profile]));
    for (int ring = 0; ring < rings; ++ring) {
      const int step = footprints_->step(profile, ring);
      if (step >= kLevels) continue;
#pragma GCC unroll 16
      for (int height = 0; height < kLevels; ++height)
        if (height >= step) sums[height] += rings_[ring][height - step];
    }
    profiles_[profile] = sums;
  }
}

// Hands the weights of that centre's footprints to the qubits inside them, and returns their sum.
Floats FootprintPosterior::weigh_centre(int centre, Floats best) {
  score_centre(centre);
  const int rings = rings_.size();
  Floats total{};
  ByLevel discs{};  // that reach this ring
  for (int ring = rings - 1; ring >= 0; --ring) {
    for (int height = 0; height < kLevels; ++height)
      if (lanes_above(profiles_[ring][height] - best, kNegligible))
        discs[height] += exp_or_zero(profiles_[ring][height] - best);
    rings_[ring] = discs;
  }
  for (Floats weight : discs) total += weight;
  for (int profile = rings; profile < footprints_->profiles(); ++profile) {
    for (int height = 0; height < kLevels; ++height) {
      if (!lanes_above(profiles_[profile][height] - best, kNegligible)) continue;
      const Floats weight = exp_or_zero(profiles_[profile][height] - best);
      total += weight;
      for (int ring = 0; ring < rings; ++ring)
        if (const int level = height - footprints_->step(profile, ring); level >= 0) rings_[ring][level] += weight;
    }
  }
  for (int ring = 0; ring < rings; ++ring) {
    const ByLevel weights = rings_[ring];
    for (int32_t qubit : footprints_->qubits_in_ring[centre * rings + ring])
      for (int level = 0; level < kLevels; ++level) inside_weights_[qubit][level] += weights[level];
  }
  return total;
}

Floats FootprintPosterior::infer(const Footprints& prior, const std::vector<ByLevel>& gains,
                                 std::vector<ByLevel>& probabilities) {
  footprints_ = &prior;
  qubits_.resize(prior.qubits), inside_gains_.resize(prior.qubits), inside_weights_.assign(prior.qubits, ByLevel{});
  rings_.resize(prior.rings), profiles_.resize(prior.profiles()), best_of_centre_.resize(prior.centres());
  const Floats all_outside = read(gains);

  Floats best = largest(scattered_, scattered_[0]);
  for (int centre = 0; centre < prior.centres(); ++centre) {
    score_centre(centre);
    Floats& own = best_of_centre_[centre] = profiles_[0][0];
    for (const ByLevel& heights : profiles_) own = largest(heights, own);
    best = max(best, own);
  }
  Floats total{};
  for (Floats& height : scattered_) total += height = exp_or_zero(height - best);
  const Floats scattered_total = total;
  for (int centre = 0; centre < prior.centres(); ++centre)
    if (lanes_above(best_of_centre_[centre] - best, kNegligible)) total += weigh_centre(centre, best);

  for (int index = 0; index < prior.qubits; ++index) {
    const Qubit& qubit = qubits_[index];
    Floats outside = total - scattered_total;
    ByLevel claims;
    for (int level = 0; level < kLevels; ++level) {
      outside -= inside_weights_[index][level];
      claims[level] = (1 - prior.spared) * inside_weights_[index][level] / qubit.inside[level] +
                      prior.scattered * scattered_[level] / qubit.among_scattered[level];
    }
    const Floats stray = prior.stray / kLevels * max(outside, Floats{}) / qubit.outside, scale = 1.0f / total;
    claims = blurred(claims, prior.uneven);
    for (int level = 0; level < kLevels; ++level)
      probabilities[index][level] = qubit.at_level[level] * (claims[level] + stray) * scale;
  }
  return all_outside + best + log(total);
}

}  // namespace qptorch
