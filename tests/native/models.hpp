// Small models of one sector and one observable, in which a column is a mechanism, and their answers by brute force.
#pragma once

#include <array>
#include <memory>
#include <numeric>

#include "harness.hpp"
#include "osd/preparation.hpp"
#include "search/shots.hpp"

namespace qptorch::test {

struct Fault {
  IndexSet checks;  // in rising order
  bool flips = false;
};

inline SplitModel model_of(int checks, const std::vector<Fault>& faults) {
  IndexLists ends, observables_of;
  std::vector<uint64_t> keys;
  std::vector<ColumnPair> columns_of;
  for (const Fault& fault : faults) {
    ends.items.insert(ends.items.end(), fault.checks.begin(), fault.checks.end()), ends.end_list();
    if (fault.flips) observables_of.items.push_back(0);
    observables_of.end_list();
    columns_of.push_back({static_cast<int32_t>(keys.size()), -1});
    keys.push_back(fault.flips);
  }
  std::vector<int32_t> rows(checks);
  std::iota(rows.begin(), rows.end(), 0);
  const Graph graph(ends.transposed(checks), faults.size());
  SplitModel model({Sector(graph, rows, keys, std::vector<WindowRegion>(faults.size()))}, columns_of);
  prepare(model);
  model.observables_of = observables_of, model.observables = 1;
  return model;
}

// A repetition code of distance width + 1, for `length` cycles. A cycle has its width + 1 data errors, of which the
// first flips the observable, and then its measurement errors.
inline std::vector<Fault> strip_faults(int length, int width) {
  std::vector<Fault> faults;
  for (int first = 0; first < length * width; first += width) {
    const int last = first + width - 1;
    faults.push_back({{first}, true});
    for (int check = first; check < last; ++check) faults.push_back({{check, check + 1}});
    faults.push_back({{last}});
    for (int check = first; check <= last && last + 1 < length * width; ++check)
      faults.push_back({{check, check + width}});
  }
  return faults;
}

inline SplitModel strip(int length, int width) { return model_of(length * width, strip_faults(length, width)); }

// A path between two boundaries, with more edges at random. With `inner_loops`, those too may flip the observable.
inline SplitModel random_graph(int nodes, int edges, bool inner_loops = false) {
  std::vector<Fault> faults = strip_faults(1, nodes);
  while (static_cast<int>(faults.size()) < edges) {
    const int first = below(nodes), second = below(nodes);
    if (first == second) faults.push_back({{first}, !below(2)});
    else faults.push_back({{std::min(first, second), std::max(first, second)}, inner_loops && !below(3)});
  }
  return model_of(nodes, faults);
}

// Quarters of a nat, which floats and ticks both hold exactly.
inline std::vector<float> random_weights(const SplitModel& model) {
  std::vector<float> weights(model.mechanisms());
  for (float& weight : weights) weight = (1 + below(24)) / 4.0f;
  return weights;
}

inline Error random_error(const SplitModel& model, int rarity = 3) {
  Error error;
  for (int mechanism = 0; mechanism < model.mechanisms(); ++mechanism)
    if (!below(rarity)) error.push_back(mechanism);
  return error;
}

inline IndexSet syndrome_of(const SplitModel& model, const Error& error) {
  IndexSet fired;
  toggle_checks(model.sectors[0].graph, error, fired);
  return fired;
}

inline float total_weight(const std::vector<float>& weights, const Error& error) {
  float total = 0;
  for (int32_t mechanism : error) total += weights[mechanism];
  return total;
}

// The least weight in each of the two classes. It visits every error, in the order of a Gray code.
inline std::array<float, 2> lightest_by_class(const SplitModel& model, const std::vector<float>& weights,
                                              const IndexSet& fired) {
  uint32_t effects[32] = {}, effect = 0;  // bit 0 is the observable, and the others are the checks
  for (int mechanism = 0; mechanism < model.mechanisms(); ++mechanism) {
    effects[mechanism] = model.key_of_mechanism(mechanism);
    model.for_rows(mechanism, [&](int row) { effects[mechanism] ^= 2 << row; });
  }
  for (int32_t check : fired) effect ^= 2 << check;
  std::array<float, 2> least{INFINITY, INFINITY};
  float weight = 0;
  for (uint32_t step = 1, error = 0;; ++step) {
    if (effect < 2) least[effect] = std::min(least[effect], weight);
    const int mechanism = __builtin_ctz(step);
    if (mechanism == model.mechanisms()) return least;
    error ^= 1 << mechanism, effect ^= effects[mechanism];
    weight += error >> mechanism & 1 ? weights[mechanism] : -weights[mechanism];
  }
}

// Holds the arrays of some shots that share their priors.
struct TestShots {
  TestShots(const SplitModel& model, const std::vector<Error>& truths, std::vector<float> shared_priors)
      : count(truths.size()), checks(model.checks), syndromes(count * checks), priors(std::move(shared_priors)),
        errors(count), evidence(count), flags(std::make_unique<bool[]>(2 * count)) {
    for (int shot = 0; shot < count; ++shot)
      for (int32_t check : syndrome_of(model, truths[shot])) syndromes[shot * checks + check] = 1;
  }

  Shots view() {
    return {count, {syndromes.data(), checks}, {priors.data(), 0, 1}, nullptr, nullptr, errors.data(), flags.get(),
            flags.get() + count, evidence.data()};
  }

  int64_t count, checks;
  std::vector<uint8_t> syndromes;
  std::vector<float> priors;
  std::vector<Error> errors;
  std::vector<Evidence> evidence;
  std::unique_ptr<bool[]> flags;
};

}  // namespace qptorch::test
