#include "paper/pseudo_measurements.hpp"

namespace qptorch {
namespace {

Floats density_from_x(const NoiseModel& model, Floats p_x, float dt) {
  const Floats lost = min(4.0f * p_x, splat(1 - 1e-6f));
  const Floats series = lost * (1.0f + lost * (1.0f / 2 + lost * (1.0f / 3 + lost * (1.0f / 4 + lost * (1.0f / 5)))));
  const Floats exponent = lost < 0.05f ? series : -log(1.0f - lost);
  return (exponent * (1 / dt) - model.baseline_rate) * (1 / model.relaxation_slope);
}

Floats density_from_z(const PseudoModel& model, Floats p_z, int duration) {
  const Floats place = (log(max(p_z, splat(kMinPrior))) - model.table_start) * (1 / model.table_step);
  const Ints entry = __builtin_convertvector(clamp(place, 0, model.table_size - 1) + 0.5f, Ints);
  Floats density;
  for (int lane = 0; lane < kLanes; ++lane) density[lane] = model.z_table[duration * model.table_size + entry[lane]];
  return density;
}

}  // namespace

void measure_density(const PseudoModel& model, ShotArray<const float> priors, ShotArray<const float> llrs,
                     int64_t shots, int64_t stride, const float* log_density, float* measurements) {
  [[maybe_unused]] FlushDenormals flush;
  const NoiseModel& noise = model.noise;
  const IndexLists& mechanisms_of = model.shares.columns_of;
  std::vector<Floats> gains(noise.phi.rows());
  std::vector<Channel> channels(noise.channels_per_site);
  for (int64_t first = 0; first < shots; first += kLanes) {
    const Lanes lanes = Lanes::from(first, shots);
    gather_lanes(llrs, lanes, gains.size(), [&](int item, Floats llr) { gains[item] = sigmoid(-llr); });
    gather_lanes(priors, lanes, gains.size(), [&](int item, Floats p) { gains[item] /= max(p, splat(kMinPrior)); });
    for (int site = 0; site < noise.sites; ++site) {
      const Floats own_log_density = load(log_density + site * stride + first, lanes.count);
      pauli_channels(noise, &own_log_density, 1, channels.data());
      Floats mean{};
      for (int own = 0, channel = site * noise.channels_per_site; own < noise.channels_per_site; ++own, ++channel)
        for (int entry = mechanisms_of.starts[channel]; entry < mechanisms_of.starts[channel + 1]; ++entry) {
          const Floats p = channels[own].value * gains[mechanisms_of.items[entry]];
          const Floats density =
              own % 2 ? density_from_z(model, p, own / 2) : density_from_x(noise, p, noise.durations_us[own / 2]);
          mean += model.shares.values[entry] * density;
        }
      store(measurements + site * stride + first, log(clamp(mean, model.floor, model.ceiling)), lanes.count);
    }
  }
}

}  // namespace qptorch
