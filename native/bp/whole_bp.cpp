// Beliefs are held as odds, P(error) / P(no error), so an iteration needs no tanh and no logarithm.
// Only check-to-variable messages are stored: the reverse message is the posterior over that message.
#include "bp/whole_bp.hpp"

#include <atomic>

#include "base/simd.hpp"

namespace qptorch {
namespace {

// exp(30), exp(80) and the largest mean: the limits in qptorch/solvers/kernels/interface.py.
constexpr float kMaxMessage = 1.0686475e13f, kMaxPosterior = 5.5406224e34f;
constexpr float kMaxMean = 1 - 1e-6f;
constexpr int kPrefetchDistance = 48;  // messages; 3 kB of the widest vectors, which covers the latency of memory
constexpr int kTransposeTile = 64;     // variables whose lanes stay in the first cache

Floats limit_posterior(Floats odds) { return clamp(odds, 1 / kMaxPosterior, kMaxPosterior); }
Floats limit_message(Floats odds) { return clamp(odds, 1 / kMaxMessage, kMaxMessage); }

// Probabilities that a set of variables has even or odd parity, up to a common factor.
// Every term is positive, so float32 keeps its relative precision.
struct Parity {
  Floats even, odd;

  Parity operator+(const Parity& other) const {
    return {even * other.even + odd * other.odd, even * other.odd + odd * other.even};
  }
};

struct EdgeScratch {
  Parity own, before;
};

struct Scratch {
  HugeVector<Floats> messages, priors, posteriors, summaries;
  std::vector<Floats> slots;
  std::vector<EdgeScratch> edges;
  std::vector<LaneBits> syndromes, decisions;
};

class LaneDecoder {
 public:
  LaneDecoder(const Graph& graph, const BpOptions& options, const BpBatch& batch, Scratch& scratch)
      : graph_(graph), options_(options), batch_(batch), s_(scratch) {
    grow(s_.messages, graph.variables_of.items.size() + kPrefetchDistance);
    grow(s_.priors, graph.variables);
    grow(s_.posteriors, graph.variables);
    if (options.summary != Summary::kLast) grow(s_.summaries, graph.variables);
    grow(s_.slots, graph.slots);
    grow(s_.edges, graph.max_check_degree);
    grow(s_.syndromes, graph.checks);
    grow(s_.decisions, graph.variables);
  }

  // Decodes shots until `next_shot` runs out. A finished lane is frozen; lanes are exchanged
  // half a vector at a time, because an exchange is a pass over every variable.
  void run(std::atomic<int64_t>& next_shot) {
    const auto shots_wait = [&] { return next_shot.load(std::memory_order_relaxed) < batch_.shots; };
    for (fill_lanes(next_shot); running_; fill_lanes(next_shot)) {
      const LaneBits occupied = running_;
      do iterate();
      while (running_ && (__builtin_popcount(running_) > kLanes / 2 || !shots_wait()));
      report_lanes(occupied & ~running_);
    }
  }

 private:
  template <class Visit>
  static void for_lanes(unsigned lanes, Visit visit) {
    for (; lanes; lanes &= lanes - 1) visit(__builtin_ctz(lanes));
  }

  void fill_lanes(std::atomic<int64_t>& next_shot) {
    LaneBits filled = 0;
    for (int lane = 0; lane < kLanes; ++lane) {
      if (running_ >> lane & 1) continue;
      shot_[lane] = next_shot++;
      iterations_[lane] = 0;
      if (shot_[lane] < batch_.shots) filled |= 1 << lane;
    }
    if (!filled) return;
    load_priors(filled);
    for (int check = 0; check < graph_.checks; ++check) s_.syndromes[check] &= running_;
    for_lanes(filled, [&](int lane) {
      for (int check = 0; check < graph_.checks; ++check)
        s_.syndromes[check] |= batch_.syndromes(shot_[lane], check) << lane;
    });
    fresh_ = ~running_;  // empty lanes too, so that they never compute on another graph's numbers
    running_ |= filled;
  }

  void load_priors(LaneBits lanes) {
    const Ints keep = lane_mask(running_);
    for (int first = 0; first < graph_.variables; first += kTransposeTile) {
      const int count = std::min(kTransposeTile, graph_.variables - first);
      Floats tile[kTransposeTile] = {};
      if (batch_.priors.shot_stride == 0) {
        for (int i = 0; i < count; ++i) tile[i] = splat(batch_.priors(0, first + i));
      } else {
        for_lanes(lanes, [&](int lane) {
          for (int i = 0; i < count; ++i) tile[i][lane] = batch_.priors(shot_[lane], first + i);
        });
      }
      for (int i = 0, variable = first; i < count; ++i, ++variable) {
        const Floats odds = limit_posterior(tile[i] / (1.0f - tile[i]));
        if (!options_.layered) s_.priors[variable] = keep ? s_.priors[variable] : odds;
        s_.posteriors[variable] = keep ? s_.posteriors[variable] : odds;
        s_.decisions[variable] = lanes_above(s_.posteriors[variable], 1);
      }
    }
  }

  void report_lanes(LaneBits lanes) {
    if (!lanes) return;
    const Floats iterations = max(__builtin_convertvector(iterations_, Floats), splat(1));
    for (int first = 0; first < graph_.variables; first += kTransposeTile) {
      const int count = std::min(kTransposeTile, graph_.variables - first);
      Floats tile[kTransposeTile];
      for (int i = 0; i < count; ++i) tile[i] = reported_llr(first + i, iterations);
      for_lanes(lanes, [&](int lane) {
        float* __restrict llrs = &batch_.llrs(shot_[lane], first);
        bool* __restrict decisions = &batch_.decisions(shot_[lane], first);
        const LaneBits* __restrict bits = &s_.decisions[first];
        for (int i = 0; i < count; ++i) llrs[i] = tile[i][lane];
        for (int i = 0; i < count; ++i) decisions[i] = bits[i] >> lane & 1;
      });
    }
  }

  Floats reported_llr(int variable, Floats iterations) const {
    switch (options_.summary) {
      case Summary::kMean: {
        const Floats mean = clamp(s_.summaries[variable] / iterations, 1 / kMaxPosterior, kMaxMean);
        return log((1.0f - mean) / mean);
      }
      case Summary::kHighest: return -log(s_.summaries[variable]);
      default: return -log(s_.posteriors[variable]);
    }
  }

  void iterate() {
    check_interrupt();
    if (options_.layered) layered_pass();
    else flooding_pass();
    if (options_.layered || options_.summary != Summary::kLast) summarise();
    fresh_ = 0;
    const LaneBits unsatisfied = unsatisfied_lanes();
    for_lanes(running_, [&](int lane) {
      const bool converged = !(unsatisfied >> lane & 1);
      batch_.converged[shot_[lane]] = converged;
      if (++iterations_[lane] >= options_.iterations || converged) running_ &= ~(1 << lane);
    });
  }

  void flooding_pass() {
    const Ints running = lane_mask(running_);
    Floats *const slots = s_.slots.data(), *const posteriors = s_.posteriors.data();
    for (int check = 0; check < graph_.checks; ++check) {
      for (int32_t variable : graph_.opened_by[check]) slots[graph_.slot_of_variable[variable]] = s_.priors[variable];
      prefetch_variables(check + 2);
      const int32_t* slot_of = graph_.slot_of_edge.data() + graph_.variables_of.starts[check];
      update_check(check, [=](int i, Floats, Floats message) {
        slots[slot_of[i]] = limit_posterior(slots[slot_of[i]] * message);
      });
      for (int32_t variable : graph_.closed_by[check]) {
        const Floats odds = running ? slots[graph_.slot_of_variable[variable]] : posteriors[variable];
        posteriors[variable] = odds;
        s_.decisions[variable] = lanes_above(odds, 1);
      }
    }
  }

  void layered_pass() {
    const Ints running = lane_mask(running_);
    Floats* const posteriors = s_.posteriors.data();
    for (int check = 0; check < graph_.checks; ++check) {
      prefetch_variables(check + 2);
      const IndexSpan variables = graph_.variables_of[check];
      update_check(check, [=](int i, Floats previous, Floats message) {
        Floats& odds = posteriors[variables[i]];
        odds = running ? limit_posterior(odds * (message / previous)) : odds;
      });
    }
  }

  void prefetch_variables(int check) const {
    if (check >= graph_.checks) return;
    for (int32_t variable : graph_.opened_by[check]) {
      __builtin_prefetch(&s_.posteriors[variable], 1, 2);
      if (!options_.layered) __builtin_prefetch(&s_.priors[variable], 0, 2);
    }
  }

  // Renews a check's messages, and calls deliver(edge of the check, previous message, new message) for each.
  template <class Deliver>
  void update_check(int check, Deliver deliver) {
    if (options_.min_sum_scale > 0) min_sum(check, deliver);
    else sum_product(check, deliver);
  }

  template <class Deliver>
  void sum_product(int check, Deliver deliver) {
    const IndexSpan variables = graph_.variables_of[check];
    Floats* const messages = s_.messages.data() + graph_.variables_of.starts[check];
    const Floats* const posteriors = s_.posteriors.data();
    EdgeScratch* const edges = s_.edges.data();
    const Ints fresh = lane_mask(fresh_), fired = lane_mask(s_.syndromes[check]);
    const Floats one = splat(1), zero = splat(0);

    Parity before{fired ? zero : one, fired ? one : zero};
    for (int i = 0; i < variables.size(); ++i) {
      __builtin_prefetch(messages + i + kPrefetchDistance, 1, 2);
      const Floats previous = fresh ? one : messages[i], posterior = posteriors[variables[i]];
      const Floats scale = 1.0f / (previous + posterior);
      const Parity own{previous * scale, posterior * scale};
      edges[i] = {own, before};
      before = before + own;
    }
    Parity after{one, zero};
    for (int i = variables.size() - 1; i >= 0; --i) {
      const Parity others = edges[i].before + after;
      after = after + edges[i].own;
      const Floats previous = fresh ? one : messages[i], message = limit_message(others.odd / others.even);
      messages[i] = message;
      deliver(i, previous, message);
    }
  }

  // The smallest |LLR| is the largest minority odds, min(odds, 1 / odds).
  template <class Deliver>
  void min_sum(int check, Deliver deliver) {
    const IndexSpan variables = graph_.variables_of[check];
    Floats* const messages = s_.messages.data() + graph_.variables_of.starts[check];
    const Ints fresh = lane_mask(fresh_);
    Ints odd = lane_mask(s_.syndromes[check]);
    Floats largest = splat(1 / kMaxPosterior), second = largest;
    for (int i = 0; i < variables.size(); ++i) {
      __builtin_prefetch(messages + i + kPrefetchDistance, 1, 2);
      const Floats previous = fresh ? splat(1) : messages[i], posterior = s_.posteriors[variables[i]];
      const Floats minority = min(previous, posterior) / max(previous, posterior);
      s_.edges[i].own = {previous, posterior};
      s_.edges[i].before.even = minority;
      odd ^= posterior > previous;
      second = max(second, min(largest, minority));
      largest = max(largest, minority);
    }
    const auto scaled = [&](Floats minority) { return limit_message(exp(options_.min_sum_scale * log(minority))); };
    const Floats low = scaled(largest), lower = scaled(second), high = 1.0f / low, higher = 1.0f / lower;
    for (int i = 0; i < variables.size(); ++i) {
      const auto [previous, posterior] = s_.edges[i].own;
      const Ints is_largest = s_.edges[i].before.even == largest;
      messages[i] = (odd ^ (posterior > previous)) ? (is_largest ? higher : high) : (is_largest ? lower : low);
      deliver(i, previous, messages[i]);
    }
  }

  void summarise() {
    const Ints running = lane_mask(running_), fresh = lane_mask(fresh_);
    for (int variable = 0; variable < graph_.variables; ++variable) {
      const Floats odds = s_.posteriors[variable];
      s_.decisions[variable] = lanes_above(odds, 1);
      if (options_.summary == Summary::kLast) continue;
      const Floats so_far = fresh ? splat(0) : s_.summaries[variable];
      const Floats updated = options_.summary == Summary::kMean ? so_far + odds / (1.0f + odds) : max(so_far, odds);
      s_.summaries[variable] = running ? updated : so_far;
    }
  }

  LaneBits unsatisfied_lanes() const {
    LaneBits unsatisfied = 0;
    for (int check = 0; check < graph_.checks && (running_ & ~unsatisfied); ++check) {
      LaneBits parity = s_.syndromes[check];
      for (int32_t variable : graph_.variables_of[check]) parity ^= s_.decisions[variable];
      unsatisfied |= parity;
    }
    return unsatisfied;
  }

  const Graph& graph_;
  const BpOptions options_;
  const BpBatch batch_;
  Scratch& s_;
  int64_t shot_[kLanes] = {};
  Ints iterations_{};
  LaneBits running_ = 0;
  LaneBits fresh_ = 0;  // lanes whose stored messages belong to an earlier shot, and read as even odds
};

}  // namespace

void propagate_beliefs(const Graph& graph, const BpOptions& options, const BpBatch& batch, int threads) {
  std::atomic<int64_t> next_shot{0};
  run_on_threads(std::min<int64_t>(threads, (batch.shots + kLanes - 1) / kLanes), [&] {
    [[maybe_unused]] FlushDenormals flush;
    Borrowed<Scratch> scratch;
    LaneDecoder(graph, options, batch, *scratch).run(next_shot);
  });
}

}  // namespace qptorch
