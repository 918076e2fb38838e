#include "sensor/fit.hpp"

#include <cmath>
#include <stdexcept>

namespace qptorch {
namespace {

// As in qptorch/sensors/network.py; the shipped weights were trained with these.
constexpr float kRateUnit = 1e-3f, kLeastInformation = 0.05f, kLeastLogRate = -16, kLargestLogRate = 1.5f;
constexpr int kTileQubits = 12;  // neighbours that are pooled together, while their inputs are in the cache
constexpr int kWideTile = kLanes == 16 ? 24 : 12;  // as many sums as the registers hold

template <int kTile>
int apply_tiles(const float* weights, const Layer& layer, const Floats* inputs, Floats* outputs, int first) {
  for (; first + kTile <= layer.outputs; first += kTile) {
    Floats sums[kTile];
#pragma GCC unroll 24
    for (int o = 0; o < kTile; ++o) sums[o] = splat(weights[layer.inputs * layer.outputs + first + o]);
    for (int i = 0; i < layer.inputs; ++i) {
      const float* const row = weights + i * layer.outputs + first;
#pragma GCC unroll 24
      for (int o = 0; o < kTile; ++o) sums[o] = multiply_add(row[o], inputs[i], sums[o]);
    }
#pragma GCC unroll 24
    for (int o = 0; o < kTile; ++o) outputs[first + o] = sums[o];
  }
  return first;
}

void apply(const Layer& layer, int round, const Floats* inputs, Floats* outputs) {
  const float* const weights = layer.weights + round * (layer.inputs + 1) * layer.outputs;
  const int first = apply_tiles<kWideTile>(weights, layer, inputs, outputs, 0);
  apply_tiles<1>(weights, layer, inputs, outputs, apply_tiles<4>(weights, layer, inputs, outputs, first));
}

bool any_lane(Ints mask) { return lanes_above(mask ? splat(1) : Floats{}, 0); }

Floats squashed(Floats x) { return x * rough_inverse_root(1.0f + max(x, -x)); }

class Fit {
 public:
  // Goes on from `rates`.
  void run(const SiteModel& model, const std::vector<Layer>& network, Rounds rounds, const LaneBits* fired) {
    model_ = &model, network_ = &network;
    const size_t sites = model.reach.columns, pooled = size_t{1} * model.widths * model.blocks * model.kinds;
    grow(chances_, model.background.size());
    for (auto* pairs : {&evidence_, &channels_}) grow(*pairs, 2 * sites);
    grow(tile_, 2 * kTileQubits * pooled);
    grow(filtered_, 2 * model.memories.size() * pooled);
    int widest = model.features();
    for (const Layer& layer : network) widest = std::max(widest, layer.outputs);
    for (auto& values : activations_) grow(values, widest);
    for (round_ = rounds.first; round_ < rounds.last; ++round_) {
      believe(fired);
      score();
      for (int first = 0; first < model.qubits; first += kTileQubits)
        refit_tile(first, std::min(first + kTileQubits, model.qubits));
    }
  }

  HugeVector<Floats> rates;

 private:
  void believe(const LaneBits* fired) {
    const SparseMatrix& reach = model_->reach;
    Floats* const odds = bp_.prior_odds(model_->sectors);
    for (int column = 0; column < reach.rows(); ++column) {
      Floats exposure = splat(model_->background[column]);
      for (int entry = reach.columns_of.starts[column]; round_ && entry < reach.columns_of.starts[column + 1]; ++entry)
        exposure = multiply_add(reach.values[entry], rates[reach.columns_of.items[entry]], exposure);
      odds[column] = odds_of(chances_[column] = -0.5f * expm1(-exposure));
    }
    bp_.take_priors();
    bp_.run(fired, model_->iterations);
  }

  // Leaves each site's slope and information in `evidence_`,
  // and its score and level in channels_[blocks, qubits, kinds, 2].
  void score() {
    const SparseMatrix& reach = model_->reach;
    std::fill_n(evidence_.begin(), 2 * reach.columns, Floats{});
    for (int column = 0; column < reach.rows(); ++column) {
      const Floats chance = chances_[column], response = (0.5f - chance) / (chance * (1.0f - chance));
      const Floats slope = (bp_.mean(0, column) - chance) * response, information = (0.5f - chance) * response;
      for (int entry = reach.columns_of.starts[column]; entry < reach.columns_of.starts[column + 1]; ++entry) {
        Floats* const sums = &evidence_[2 * reach.columns_of.items[entry]];
        const float weight = reach.values[entry];
        sums[0] = multiply_add(weight, slope, sums[0]);
        sums[1] = multiply_add(weight * weight, information, sums[1]);
      }
    }
    for (int qubit = 0, site = 0; qubit < model_->qubits; ++qubit) {
      for (int block = 0; block < model_->blocks; ++block) {
        Floats* channel = &channels_[(size_t{1} * block * model_->qubits + qubit) * 2 * model_->kinds];
        for (int kind = 0; kind < model_->kinds; ++kind, ++site) {
          *channel++ = evidence_[2 * site] * rough_inverse_root(evidence_[2 * site + 1] + kLeastInformation);
          *channel++ = round_ ? 0.25f * log(1.0f + rates[site] * (1 / kRateUnit)) : Floats{};
        }
      }
    }
  }

  void refit_tile(int first, int last) {
    for (int qubit = first; qubit < last; ++qubit) {
      is_wanted_[qubit - first] = false;
      for (int block = 0; block < model_->blocks && !is_wanted_[qubit - first]; ++block)
        is_wanted_[qubit - first] = any_lane(open_lanes(qubit * model_->blocks + block));
    }
    pool(first, last);
    for (int qubit = first; qubit < last; ++qubit) {
      if (!is_wanted_[qubit - first]) continue;
      pooled_ = &tile_[size_t{2} * (qubit - first) * model_->widths * model_->blocks * model_->kinds];
      filter();
      refit(qubit);
    }
  }

  Ints open_lanes(int place) const {
    Floats total{};
    for (int kind = 0; kind < model_->kinds; ++kind) total += rates[place * model_->kinds + kind];
    return total > (round_ ? model_->settled[place] : -1);
  }

  void refit(int qubit) {
    for (int block = 0; block < model_->blocks; ++block) {
      const int place = qubit * model_->blocks + block;
      const Ints open = open_lanes(place);
      if (!any_lane(open)) continue;
      gather_features(place, block);
      int side = 0;
      for (const Layer& layer : *network_) {
        Floats* const inputs = activations_[side].data();
        for (int i = 0; &layer != &network_->front() && i < layer.inputs; ++i) inputs[i] = max(inputs[i], Floats{});
        apply(layer, round_, inputs, activations_[side ^= 1].data());
      }
      for (int kind = 0; kind < model_->kinds; ++kind) {
        Floats& rate = rates[place * model_->kinds + kind];
        const Floats logarithm = activations_[side][kind] + log(rate + kRateUnit);
        rate = open ? exp(clamp(logarithm, kLeastLogRate, kLargestLogRate)) : rate;
      }
    }
  }

  // Into tile_[qubits, widths, blocks, kinds, 2]. Neighbours share most of what they read, while it is in the cache.
  void pool(int first_qubit, int last_qubit) {
    const int blocks = model_->blocks, size = 2 * model_->kinds;
    for (int block = 0; block < blocks; ++block) {
      const Floats* const channels = &channels_[size_t{1} * block * model_->qubits * size];
      for (int qubit = first_qubit; qubit < last_qubit; ++qubit) {
        for (int width = 0; is_wanted_[qubit - first_qubit] && width < model_->widths; ++width) {
          Floats* const sums =
              &tile_[(size_t{1} * ((qubit - first_qubit) * model_->widths + width) * blocks + block) * size];
          const int row = width * model_->qubits + qubit;
          pool_strips<2>(row, channels, pool_strips<8>(row, channels, 0, sums), sums);
        }
      }
    }
  }

  template <int kStrip>
  int pool_strips(int row, const Floats* channels, int first, Floats* pooled) const {
    const int size = 2 * model_->kinds;
    const IndexSpan neighbours = model_->pools.columns_of[row];
    const float* const weights = model_->pools.values.data() + model_->pools.columns_of.starts[row];
    for (; first + kStrip <= size; first += kStrip) {
      Floats sums[kStrip] = {};
      for (int entry = 0; entry < neighbours.size(); ++entry) {
        const Floats* const source = channels + neighbours[entry] * size + first;
#pragma GCC unroll 8
        for (int i = 0; i < kStrip; ++i) sums[i] = multiply_add(weights[entry], source[i], sums[i]);
      }
#pragma GCC unroll 8
      for (int i = 0; i < kStrip; ++i) pooled[first + i] = sums[i];
    }
    return first;
  }

  // Into filtered_[blocks, memories, forwards or backwards, widths, kinds].
  void filter() {
    const int blocks = model_->blocks, kinds = model_->kinds, series = model_->widths * kinds;
    const int filters = 2 * model_->memories.size(), stride = filters * series;
    for (int index = 0; index < filters; ++index) {
      const float memory = model_->memories[index / 2], gain = std::sqrt(1 - memory * memory);
      const int step = index % 2 ? -1 : 1;
      for (int done = 0, block = index % 2 ? blocks - 1 : 0; done < blocks; ++done, block += step) {
        Floats* sum = &filtered_[block * stride + index * series];
        for (int width = 0; width < model_->widths; ++width)
          for (int kind = 0; kind < kinds; ++kind, ++sum) {
            const Floats score = gain * pooled_[2 * ((width * blocks + block) * kinds + kind)];
            *sum = done ? multiply_add(memory, sum[-step * stride], score) : score;
          }
      }
    }
  }

  void gather_features(int place, int block) {
    const int kinds = model_->kinds, stride = 2 * model_->memories.size() * model_->widths * kinds;
    Floats* feature = activations_[0].data();
    for (int channel : {0, 1})
      for (int width = 0; width < model_->widths; ++width)
        for (int kind = 0; kind < kinds; ++kind)
          *feature++ = squashed(pooled_[2 * ((width * model_->blocks + block) * kinds + kind) + channel]);
    for (int i = 0; i < stride; ++i) *feature++ = squashed(filtered_[block * stride + i]);
    for (int kind = 0; kind < kinds; ++kind)
      *feature++ = 0.25f * log(evidence_[2 * (place * kinds + kind) + 1] + kLeastInformation);
    for (int i = 0; i < model_->contexts; ++i) *feature++ = splat(model_->context[place * model_->contexts + i]);
  }

  const SiteModel* model_ = nullptr;
  const std::vector<Layer>* network_ = nullptr;
  int round_ = 0;
  SectorBp bp_;
  HugeVector<Floats> chances_, evidence_, channels_, tile_, filtered_, activations_[2];
  const Floats* pooled_ = nullptr;  // the current qubit's part of the tile
  bool is_wanted_[kTileQubits] = {};
};

}  // namespace

SiteModel::SiteModel(SplitModel its_sectors, SparseMatrix its_reach, SparseMatrix its_pools,
                     std::vector<float> its_background, std::vector<float> its_context, std::vector<float> its_settled,
                     std::vector<float> its_memories, int its_iterations)
    : sectors(std::move(its_sectors)), reach(std::move(its_reach)), pools(std::move(its_pools)),
      background(std::move(its_background)), context(std::move(its_context)), settled(std::move(its_settled)),
      memories(std::move(its_memories)), iterations(its_iterations), qubits(pools.columns) {
  const int places = settled.size(), columns = background.size();
  const bool fits = qubits && places && places % qubits == 0 && reach.columns % places == 0 && iterations > 0 &&
                    pools.rows() % qubits == 0 && context.size() % places == 0 && reach.rows() == columns &&
                    sectors.sides() == 1 && sectors.mechanisms() == columns &&
                    sectors.sectors[0].graph.variables == columns;
  if (!fits) throw std::invalid_argument("the arrays do not describe sites");
  blocks = places / qubits, kinds = reach.columns / places;
  widths = pools.rows() / qubits, contexts = context.size() / places;
}

int SiteModel::features() const {
  return kinds * (widths * (2 + 2 * static_cast<int>(memories.size())) + 1) + contexts;
}

void fit_rates(const SiteModel& model, const std::vector<Layer>& network, Rounds rounds, const bool* detections,
               int64_t shots, float* rates) {
  [[maybe_unused]] FlushDenormals flush;
  Borrowed<Fit> fit;
  const int checks = model.sectors.checks;
  for (int64_t first = 0; first < shots; first += kLanes) {
    const int lanes = std::min<int64_t>(kLanes, shots - first);
    std::vector<LaneBits> fired(checks);
    for (int lane = 0; lane < lanes; ++lane)
      for (int row = 0; row < checks; ++row) fired[row] |= detections[(first + lane) * checks + row] << lane;
    grow(fit->rates, model.reach.columns);
    for (int site = 0; site < model.reach.columns; ++site) fit->rates[site] = load(rates + site * shots + first, lanes);
    fit->run(model, network, rounds, fired.data());
    for (int site = 0; site < model.reach.columns; ++site) store(rates + site * shots + first, fit->rates[site], lanes);
  }
}

}  // namespace qptorch
