#include "sensor/burst_fit.hpp"

#include "bp/sector_bp.hpp"
#include "sensor/course.hpp"
#include "sensor/footprint.hpp"

namespace qptorch {
namespace {

constexpr float kLargestRatio = 1e30f;           // of a place's likelihoods
constexpr float kLeastFactor = 1e-6f;            // of one column
constexpr float kLargestRemoved = 12;            // of a place's exposure; beyond it the bias has no digits left
constexpr float kNegligibleProbability = 1e-4f;  // is made zero, so that skipping it changes no lane's result
constexpr int kSteps = 4;                        // that are tried, each twice the last, up to the whole move
constexpr float kShortestStep = 1.0f / (1 << (kSteps - 1));
constexpr float kLargestMove = 40;     // of a column's exposure
constexpr float kStartsSurprise = 25;  // nats, for rates that no shape has been fitted to; about a usual burst's
constexpr float kLargestDrift = 30;    // nats between two estimates of one likelihood; sound ones differ by under 20
constexpr int kFactors = 6;            // whose product stays in range

class BurstFit {
 public:
  Floats run(const SiteModel& sites, const BurstShapes& shapes, const BurstKind& kind, BurstSchedule schedule,
             const LaneBits* fired) {
    sites_ = &sites, kind_ = &kind;
    grow(table_, rates.size()), grow(moves_, rates.size());
    grow(columns_, background.size()), grow(column_moves_, background.size());
    qubit_gains_.resize(sites.qubits), heights_.resize(sites.qubits);
    block_gains_.resize(sites.blocks), fades_.resize(sites.blocks);
    guess_course();
    run_bp(fired, schedule.first_iterations, false);
    Floats surprise = splat(kStartsSurprise);
    for (int round = 0; round < schedule.rounds; ++round) {
      tabulate(std::min(schedule.memory, round / (round + 1.0f)));
      const Floats aims_surprise = infer(shapes);
      write_moves();
      surprise = aims_surprise + move(best_step()) * (surprise - aims_surprise);
      run_bp(fired, schedule.iterations, true);
    }
    const Floats estimate = bp_.log_likelihood(fired);
    return (schedule.rounds > 1 ? checked(estimate, fired, schedule.first_iterations) : estimate) - surprise;
  }

  HugeVector<Floats> background, rates;

 private:
  template <class Rows>
  static void drop_negligible(Rows& rows) {
    for (auto& row : rows)
      for (Floats& probability : row) probability = probability > kNegligibleProbability ? probability : Floats{};
  }

  // Bethe's estimate holds only near a fixed point of BP. On a hypergraph, BP that has gone on from round to round may
  // swing, and the estimate is then off by thousands of nats. A short fresh run has no time to swing.
  Floats checked(Floats resumed, const LaneBits* fired, int iterations) {
    bp_.run(fired, iterations);
    const Floats fresh = bp_.log_likelihood(fired);
    return max(resumed - fresh, fresh - resumed) < kLargestDrift ? resumed : fresh;
  }

  // On where the rates that it starts from reach half their peak.
  void guess_course() {
    Floats peak = splat(1e-9f);
    for (int block = 0; block < sites_->blocks; ++block) {
      fades_[block] = {};
      for (int qubit = 0; qubit < sites_->qubits; ++qubit) fades_[block][0] += rates[qubit * sites_->blocks + block];
      peak = max(peak, fades_[block][0]);
    }
    for (ByFade& fade : fades_) fade[0] = min(2.0f * fade[0] / peak, splat(1));
  }

  void add_exposures(const HugeVector<Floats>& by_place, HugeVector<Floats>& by_column) const {
    const SparseMatrix& sensitivity = kind_->sensitivity;
    for (int place = 0; place < sensitivity.rows(); ++place)
      for (int entry = sensitivity.columns_of.starts[place]; entry < sensitivity.columns_of.starts[place + 1]; ++entry)
        by_column[sensitivity.columns_of.items[entry]] += sensitivity.values[entry] * by_place[place];
  }

  // Leaves for each column its bias times that of what BP heard of it.
  void run_bp(const LaneBits* fired, int iterations, bool goes_on) {
    const int columns = background.size();
    std::copy_n(background.begin(), columns, columns_.begin());
    add_exposures(rates, columns_);
    Floats* const odds = bp_.prior_odds(sites_->sectors);
    for (int column = 0; column < columns; ++column) {
      const Floats lost = expm1(-columns_[column]);
      odds[column] = odds_of(-0.5f * lost), columns_[column] = exp(-columns_[column]);
    }
    bp_.take_priors();
    if (goes_on) bp_.resume(fired, iterations);
    else bp_.run(fired, iterations);
    for (int column = 0; column < columns; ++column) {
      const Floats heard = bp_.heard(column);
      columns_[column] *= (1.0f - heard) / (1.0f + heard);
    }
  }

  void tabulate(float memory) {
    const SparseMatrix& sensitivity = kind_->sensitivity;
    for (int place = 0; place < sensitivity.rows(); ++place) {
      ByLevel& gains = table_[place];
      if (!has_columns(place)) {
        gains.fill(Floats{});
        continue;
      }
      ByLevel ratios;
      ratios.fill(splat(1));
      for (int entry = sensitivity.columns_of.starts[place]; entry < sensitivity.columns_of.starts[place + 1];
           ++entry) {
        const Floats now = columns_[sensitivity.columns_of.items[entry]];
        const Floats removed = min(sensitivity.values[entry] * rates[place], splat(kLargestRemoved));
        const Floats without = clamp(now * exp(removed), kLeastFactor - 1, 1), scale = 1.0f / (1.0f + without);
        const Floats slope = without * scale;
        const float* const biases = &kind_->biases[kind_->classes[entry] * kLevels];
        for (int level = 0; level < kLevels; ++level) ratios[level] *= scale + slope * biases[level];
      }
      for (int level = 0; level < kLevels; ++level) {
        const Floats gain = log(clamp(ratios[level], 1 / kLargestRatio, kLargestRatio));
        gains[level] = memory ? gain + memory * (gains[level] - gain) : gain;
      }
    }
  }

  bool has_columns(int place) const { return kind_->sensitivity.columns_of[place].size(); }

  // The footprint given the course, then the reverse. Returns the surprise of both under their priors.
  Floats infer(const BurstShapes& shapes) {
    gather_for_qubits();
    Floats surprise = -footprint_.infer(shapes.footprints, qubit_gains_, heights_);
    drop_negligible(heights_);
    gather_for_blocks();
    surprise += expected_gain();
    surprise -= course_.infer(shapes.courses, block_gains_, fades_);
    drop_negligible(fades_);
    return surprise + expected_gain();
  }

  void gather_for_qubits() {
    for (int qubit = 0, place = 0; qubit < sites_->qubits; ++qubit) {
      ByLevel sums{};
      for (int block = 0; block < sites_->blocks; ++block, ++place) {
        if (!has_columns(place)) continue;
#pragma GCC unroll 8
        for (int fade = 0; fade < kFades; ++fade) {
          const Floats probability = fades_[block][fade];
          if (!lanes_above(probability, 0)) continue;
          for (int height = fade; height < kLevels; ++height)
            sums[height] += probability * table_[place][height - fade];
        }
      }
      qubit_gains_[qubit] = sums;
    }
  }

  void gather_for_blocks() {
    std::fill(block_gains_.begin(), block_gains_.end(), ByFade{});
    for (int qubit = 0; qubit < sites_->qubits; ++qubit) {
      for (int height = 0; height < kLevels; ++height) {
        const Floats probability = heights_[qubit][height];
        if (!lanes_above(probability, 0)) continue;
        for (int block = 0, place = qubit * sites_->blocks; block < sites_->blocks; ++block, ++place)
          for (int fade = 0; fade < std::min(kFades, height + 1); ++fade)
            block_gains_[block][fade] += probability * table_[place][height - fade];
      }
    }
  }

  Floats expected_gain() const {
    Floats expected{};
    for (int block = 0; block < sites_->blocks; ++block)
      for (int fade = 0; fade < kFades; ++fade) expected += fades_[block][fade] * block_gains_[block][fade];
    return expected;
  }

  // From the rates to the posterior's mean.
  void write_moves() {
    for (int qubit = 0, place = 0; qubit < sites_->qubits; ++qubit) {
      ByFade means{};
      for (int fade = 0; fade < kFades; ++fade)
        for (int height = fade; height < kLevels; ++height)
          means[fade] += heights_[qubit][height] * kind_->levels[height - fade];
      for (int block = 0; block < sites_->blocks; ++block, ++place) {
        Floats rate{};
        for (int fade = 0; fade < kFades; ++fade) rate += fades_[block][fade] * means[fade];
        moves_[place] = (has_columns(place) ? rate : Floats{}) - rates[place];
      }
    }
  }

  // Places that share a column each answer for all of it, so the whole move overshoots.
  Floats best_step() {
    const int columns = background.size();
    std::fill_n(column_moves_.begin(), columns, Floats{});
    add_exposures(moves_, column_moves_);
    std::array<Floats, kSteps> gains{}, products;
    for (int first = 0; first < columns; first += kFactors) {
      products.fill(splat(1));
      for (int column = first; column < std::min(first + kFactors, columns); ++column) {
        Floats change = exp(-kShortestStep * clamp(column_moves_[column], -kLargestMove, kLargestMove));
        for (Floats& product : products) {
          product *= clamp(0.5f + 0.5f * columns_[column] * change, kLeastFactor, 1);
          change *= change;
        }
      }
      for (int index = 0; index < kSteps; ++index) gains[index] += log(products[index]);
    }
    Floats best{}, best_gain = splat(-INFINITY);
    for (int index = 0; index < kSteps; ++index) {
      best = gains[index] > best_gain ? splat(kShortestStep * (1 << index)) : best;
      best_gain = max(gains[index], best_gain);
    }
    return best;
  }

  // Returns the old rates' share in the new ones.
  Floats move(Floats step) {
    Floats kept{}, total = splat(1e-9f);
    for (size_t place = 0; place < rates.size(); ++place) {
      kept += (1.0f - step) * rates[place];
      rates[place] += step * moves_[place];
      total += rates[place];
    }
    return kept / total;
  }

  const SiteModel* sites_ = nullptr;
  const BurstKind* kind_ = nullptr;
  SectorBp bp_;
  FootprintPosterior footprint_;
  CoursePosterior course_;
  HugeVector<Floats> columns_, column_moves_, moves_;
  HugeVector<ByLevel> table_;  // [places]: log-likelihoods, over being off
  std::vector<ByLevel> qubit_gains_, heights_;
  std::vector<ByFade> block_gains_, fades_;
};

// An idle lane would find every shape as likely as any other, and nothing could be skipped. So it repeats the first.
void fill_idle_lanes(int lanes, std::vector<LaneBits>& fired, BurstFit& fit) {
  if (lanes == kLanes) return;
  for (LaneBits& bits : fired)
    if (bits & 1) bits |= static_cast<LaneBits>((1u << kLanes) - (1u << lanes));
  for (HugeVector<Floats>* values : {&fit.background, &fit.rates})
    for (Floats& value : *values)
      for (int lane = lanes; lane < kLanes; ++lane) value[lane] = value[0];
}

}  // namespace

void fit_burst(const SiteModel& sites, const BurstShapes& shapes, const BurstKind& kind, BurstSchedule schedule,
               Seen seen, int64_t shots, float* rates, float* evidence, int threads) {
  for_each_shot<BurstFit>((shots + kLanes - 1) / kLanes, threads, [&](BurstFit& fit, int64_t vector) {
    [[maybe_unused]] FlushDenormals flush;
    const int64_t first = vector * kLanes;
    const int lanes = std::min<int64_t>(kLanes, shots - first);
    std::vector<LaneBits> fired = seen.take(sites, shots, first, fit.background);
    fit.rates.resize(kind.sensitivity.rows());
    for (size_t place = 0; place < fit.rates.size(); ++place)
      fit.rates[place] = load(rates + place * shots + first, lanes);
    fill_idle_lanes(lanes, fired, fit);
    store(evidence + first, fit.run(sites, shapes, kind, schedule, fired.data()), lanes);
    for (size_t place = 0; place < fit.rates.size(); ++place)
      store(rates + place * shots + first, fit.rates[place], lanes);
  });
}

}  // namespace qptorch
