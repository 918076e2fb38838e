#include "sensor/fit.hpp"

#include "bp/sector_bp.hpp"
#include "sensor/pooling.hpp"

namespace qptorch {
namespace {

// As in qptorch/sensors/adaptive/network.py; the shipped weights were trained with these.
constexpr float kRateUnit = 1e-3f, kLeastInformation = 0.05f, kLeastLogRate = -16, kLargestLogRate = 1.5f;
constexpr float kLogScale = 0.25f;  // brings a logarithm to the size of the other features

bool any_lane(Ints mask) { return lanes_above(mask ? splat(1) : Floats{}, 0); }

class Fit {
 public:
  // Goes on from `rates`.
  void run(const SiteModel& model, const std::vector<Layer>& network, Rounds rounds, const LaneBits* fired) {
    model_ = &model;
    grow(probabilities_, model.background.size());
    grow(scores_, model.sensitivity.columns);
    pooling_.open(model);
    for (round_ = rounds.first; round_ < rounds.last; ++round_) {
      perceptron_.open(network, round_);
      run_bp(fired);
      score();
      fill_channels();
      for (int first = 0; first < model.qubits; first += Pooling::kTileQubits)
        refit_tile(first, std::min(first + Pooling::kTileQubits, model.qubits));
    }
  }

  HugeVector<Floats> background, rates, carried;  // the last is empty if nothing is carried
  int carried_blocks = 0;

 private:
  // Of the log-likelihood, by one site's rate.
  struct Score {
    Floats slope, information;
  };

  void run_bp(const LaneBits* fired) {
    const SparseMatrix& sensitivity = model_->sensitivity;
    Floats* const odds = bp_.prior_odds(model_->sectors);
    for (int column = 0; column < sensitivity.rows(); ++column) {
      Floats exposure = background[column];
      for (int entry = sensitivity.columns_of.starts[column];
           round_ && entry < sensitivity.columns_of.starts[column + 1]; ++entry)
        exposure += sensitivity.values[entry] * rates[sensitivity.columns_of.items[entry]];
      odds[column] = odds_of(probabilities_[column] = -0.5f * expm1(-exposure));
    }
    bp_.take_priors();
    bp_.run(fired, model_->iterations);
  }

  void score() {
    const SparseMatrix& sensitivity = model_->sensitivity;
    std::fill_n(scores_.begin(), sensitivity.columns, Score{});
    for (int column = 0; column < sensitivity.rows(); ++column) {
      const Floats probability = probabilities_[column],
                   response = (0.5f - probability) / (probability * (1.0f - probability));
      const Floats slope = (bp_.mean(0, column) - probability) * response,
                   information = (0.5f - probability) * response;
      for (int entry = sensitivity.columns_of.starts[column]; entry < sensitivity.columns_of.starts[column + 1];
           ++entry) {
        Score& sum = scores_[sensitivity.columns_of.items[entry]];
        const float weight = sensitivity.values[entry];
        sum.slope += weight * slope, sum.information += weight * weight * information;
      }
    }
  }

  void fill_channels() {
    for (int qubit = 0, site = 0; qubit < model_->qubits; ++qubit) {
      for (int block = 0; block < model_->blocks; ++block) {
        Pooling::Channels* const channels = pooling_.channels(qubit, block);
        for (int kind = 0; kind < model_->kinds; ++kind, ++site) {
          const auto [slope, information] = scores_[site];
          channels[kind].score = slope / sqrt(information + kLeastInformation);
          channels[kind].level = round_ ? kLogScale * log(1.0f + rates[site] * (1 / kRateUnit)) : Floats{};
        }
      }
    }
  }

  Ints open_lanes(int place) const {
    Floats total{};
    for (int kind = 0; kind < model_->kinds; ++kind) total += rates[place * model_->kinds + kind];
    return total > (round_ ? model_->settled[place] : -1);
  }

  bool is_open(int qubit) const {
    for (int block = 0; block < model_->blocks; ++block)
      if (any_lane(open_lanes(qubit * model_->blocks + block))) return true;
    return false;
  }

  void refit_tile(int first_qubit, int last_qubit) {
    open_qubits_.clear();
    for (int qubit = first_qubit; qubit < last_qubit; ++qubit)
      if (is_open(qubit)) open_qubits_.push_back(qubit);
    pooling_.pool(open_qubits_);
    for (size_t index = 0; index < open_qubits_.size(); ++index) {
      Floats* const own = round_ || carried.empty() ? nullptr : &carried[open_qubits_[index] * model_->carried()];
      pooling_.filter(index, own);
      if (own && carried_blocks) pooling_.carry(carried_blocks - 1, own);
      for (int block = 0; block < model_->blocks; ++block) refit(open_qubits_[index] * model_->blocks + block, block);
    }
  }

  void refit(int place, int block) {
    const Ints open = open_lanes(place);
    if (!any_lane(open)) return;
    const int kinds = model_->kinds, contexts = model_->contexts;
    Floats* feature = pooling_.write_features(block, perceptron_.inputs());
    for (int kind = 0; kind < kinds; ++kind)
      *feature++ = kLogScale * log(scores_[place * kinds + kind].information + kLeastInformation);
    for (int i = 0; i < contexts; ++i) *feature++ = splat(model_->context[place * contexts + i]);
    const Floats* const steps = perceptron_.outputs();
    for (int kind = 0; kind < kinds; ++kind) {
      Floats& rate = rates[place * kinds + kind];
      rate = open ? exp(clamp(steps[kind] + log(rate + kRateUnit), kLeastLogRate, kLargestLogRate)) : rate;
    }
  }

  const SiteModel* model_ = nullptr;
  int round_ = 0;
  SectorBp bp_;
  Pooling pooling_;
  Perceptron perceptron_;
  HugeVector<Floats> probabilities_;
  HugeVector<Score> scores_;
  std::vector<int32_t> open_qubits_;
};

}  // namespace

void fit_rates(const SiteModel& model, const std::vector<Layer>& network, Rounds rounds, Seen seen, int64_t shots,
               float* rates, Carry carry) {
  [[maybe_unused]] FlushDenormals flush;
  Borrowed<Fit> fit;
  fit->rates.resize(model.sensitivity.columns);
  fit->carried.resize(carry.values ? model.qubits * model.carried() : 0), fit->carried_blocks = carry.blocks;
  for (int64_t first = 0; first < shots; first += kLanes) {
    const int lanes = std::min<int64_t>(kLanes, shots - first);
    const std::vector<LaneBits> fired = seen.take(model, shots, first, fit->background);
    const std::pair<HugeVector<Floats>&, float*> arrays[] = {{fit->rates, rates}, {fit->carried, carry.values}};
    for (auto [ours, theirs] : arrays)
      for (size_t i = 0; i < ours.size(); ++i) ours[i] = load(theirs + i * shots + first, lanes);
    fit->run(model, network, rounds, fired.data());
    for (auto [ours, theirs] : arrays)
      for (size_t i = 0; i < ours.size(); ++i) store(theirs + i * shots + first, ours[i], lanes);
  }
}

}  // namespace qptorch
