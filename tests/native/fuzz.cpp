// Seeded random graphs through every kernel. The test builds this with AddressSanitizer and UBSan.
#include "bp/whole_bp.hpp"
#include "models.hpp"
#include "osd/osd.hpp"
#include "paper/adam.hpp"
#include "paper/kalman.hpp"
#include "paper/pseudo_measurements.hpp"
#include "runs/quiet_windows.hpp"
#include "sensor/burst_fit.hpp"
#include "sensor/fit.hpp"

namespace qptorch::test {
namespace {

// Some rows are empty and some repeat, so the rank falls short.
IndexLists random_rows(int rows, int columns) {
  IndexLists lists;
  for (int row = 0; row < rows; ++row) {
    const int kind = below(8);
    if (kind == 0 && row) {
      const std::vector<int32_t> previous(lists[row - 1].begin(), lists[row - 1].end());
      lists.items.insert(lists.items.end(), previous.begin(), previous.end());
    }
    for (int column = 0; column < columns && kind > 1; ++column)
      if (below(columns) < 4) lists.items.push_back(column);
    lists.end_list();
  }
  return lists;
}

void fuzz_solvers(int checks, int variables, int shots) {
  const Graph graph(random_rows(checks, variables), variables);
  const int size = shots * variables;
  auto bits = [](int count) { return std::make_unique<bool[]>(count); };
  auto errors = bits(size), found = bits(size), syndromes = bits(shots * checks), again = bits(shots * checks);
  auto flags = bits(shots);
  std::vector<float> priors(size), llrs(size), weights(size);
  const float choices[] = {0, 1e-30f, 0.01f, 0.1f, 0.2f, 0.5f, 0.9f, 1};
  for (int i = 0; i < size; ++i) errors[i] = !below(5), priors[i] = choices[below(8)], weights[i] = below(12) - 2;
  parities(graph, errors.get(), shots, syndromes.get());

  const BpOptions options{1 + below(12), !below(2), below(2) * 0.7f, static_cast<Summary>(below(3))};
  propagate_beliefs(graph, options,
                    {shots, {syndromes.get(), checks, 1}, {priors.data(), below(2) * variables, 1},
                     {llrs.data(), variables, 1}, {found.get(), variables, 1}, flags.get()},
                    1 + below(2));
  for (float llr : llrs) require(std::isfinite(llr), "an LLR is not finite");
  for (int method = 0; method < 4; ++method) {
    ordered_statistics(graph, {static_cast<OsdMethod>(method), below(9), 3},
                       {shots, syndromes.get(), llrs.data(), weights.data(), variables, found.get(), flags.get()},
                       1 + below(2));
    parities(graph, found.get(), shots, again.get());
    require(std::equal(again.get(), again.get() + shots * checks, syndromes.get()), "a correction misses");
  }
}

// Columns with two checks near each other, or with one.
IndexLists random_edges(int checks, int columns) {
  IndexLists ends;
  for (int column = 0; column < columns; ++column) {
    const int first = below(checks), second = first + 1 + below(12);
    ends.items.push_back(first);
    if (second < checks && below(12)) ends.items.push_back(second);
    ends.end_list();
  }
  return ends.transposed(checks);
}

enum class Shape { kHypergraph, kGraph, kGraphWithInnerLoops };

// Every column has a pure mechanism. With two sides, as many mechanisms again pair random columns.
SplitModel random_split(int sides, int checks, int columns, Shape shape = Shape::kHypergraph) {
  std::vector<Sector> sectors;
  std::vector<ColumnPair> columns_of;
  const bool is_window = below(2);
  const int keyed_sides = below(sides + 2);
  for (int side = 0; side < sides; ++side) {
    const bool is_graph = shape != Shape::kHypergraph && (side < keyed_sides || !keyed_sides || below(4));
    Graph graph(is_graph ? random_edges(checks, columns) : random_rows(checks, columns), columns);
    std::vector<int32_t> rows(checks);
    std::vector<uint64_t> keys(columns);
    std::vector<WindowRegion> window_regions(columns);
    for (int check = 0; check < checks; ++check) rows[check] = side * checks + check;
    for (int column = 0; column < columns; ++column) {
      const bool is_exit = graph.checks_of[column].size() == 1;
      if (side < keyed_sides && (is_exit || shape != Shape::kGraph)) keys[column] = below(8) < 3 ? below(4) : 0;
      if (is_window) window_regions[column] = static_cast<WindowRegion>(below(2 + is_exit));
      columns_of.push_back(side ? ColumnPair{-1, column} : ColumnPair{column, -1});
      if (side) columns_of.push_back({below(columns), below(columns)});
    }
    sectors.emplace_back(graph, rows, keys, window_regions);
  }
  SplitModel model(sectors, columns_of);
  prepare(model);
  model.observables_of.starts.assign(model.mechanisms() + 1, 0);
  return model;
}

void fuzz_tiers(int checks, int columns, int count, Shape shape) {
  const SplitModel model = random_split(1 + below(2), checks, columns, shape);
  const int mechanisms = model.mechanisms();
  auto bits = [&](int each) { return std::make_unique<bool[]>(count * each); };
  auto syndromes = bits(model.checks), corrections = bits(mechanisms), converged = bits(1), solved = bits(1);
  std::vector<float> priors(count * mechanisms);
  const auto flip = [&](int i) {
    model.for_rows(i % mechanisms, [&](int row) { syndromes[i / mechanisms * model.checks + row] ^= true; });
  };
  const float choices[] = {0, 1e-30f, 1e-3f, 0.01f, 0.01f, 0.1f, 0.2f, 0.5f};
  for (int i = 0; i < count * mechanisms; ++i)
    if (priors[i] = choices[below(8)]; !below(checks > 200 ? 40 : 6)) flip(i);
  std::vector<Evidence> evidence(count);
  const Shots shots{count,   {syndromes.get(), model.checks}, {priors.data(), below(2) * mechanisms, 1},
                    nullptr, corrections.get(),               nullptr,
                    converged.get(), solved.get(), evidence.data()};
  const TierOptions options{1.0f * below(12), 1 + below(8), 8, 4, 1, 20.0f * below(2), {1 + below(18), 2, 1, 6, 7},
                            !below(3)};
  const SharedWeights shared_weights(model, {priors.begin(), priors.begin() + mechanisms}, options.matching_threshold,
                                     options.horizon);
  solve_shots({model, options, shots.priors.shot_stride ? nullptr : &shared_weights}, shots, 1 + below(2));
  for (int i = 0; i < count * mechanisms; ++i)
    if (corrections[i]) flip(i);
  require(std::count(syndromes.get(), syndromes.get() + count * model.checks, true) == 0, "a tier misses");
}

// A strip between two boundaries, long enough to be cut into cells and slices. It is one window, and then another.
void fuzz_long_run(int length, int width) {
  const SplitModel model = strip(length, width);
  const Graph& graph = model.sectors[0].graph;
  const int checks = graph.checks, columns = graph.variables;
  IndexLists effects = model.observables_of.transposed(1);
  for (int check = 0; check < checks; ++check) {
    effects.items.insert(effects.items.end(), graph.variables_of[check].begin(), graph.variables_of[check].end());
    effects.end_list();
  }
  std::vector<float> priors(columns);
  for (float& prior : priors) prior = 0.005f * (1 + below(4));
  const TierOptions options{6, 3, 8, 4, 1, 20.0f * below(2), {8, 2, 1, 6, 7}};
  const SharedWeights shared_weights(model, priors, options.matching_threshold, options.horizon);
  const Graph committed(effects, columns);
  const QuietWindow window{{model, options, &shared_weights}, committed, checks, nullptr, 0};

  const auto residual = std::make_unique<bool[]>(2 * checks);
  const int rarity = 15 << below(4);
  for (int i = 0; i < 2 * columns; ++i)
    if (!below(rarity))
      for (int32_t check : graph.checks_of[i % columns]) residual[i / columns * checks + check] ^= true;
  bool flip = false, converged = true, solved = true;
  Evidence evidence[2];
  const QuietRun run{1, {}, {residual.get(), 0, 1}, {&flip, 0, 1}, {}, &converged, &solved, evidence};
  require(run_quiet_windows({&window, &window}, run, 1) == 2 && solved, "a quiet window is not solved");
  require(std::count(residual.get(), residual.get() + 2 * checks, true) == 0, "a quiet window misses");
}

void fuzz_alarm(int qubits, int cycles, int blobs) {
  const IndexLists rows = random_rows(qubits, blobs);
  const int detectors = 1 + below(90), courses = 2 * ((cycles + 2) / 3);
  AtomTable atoms{{}, std::vector<float>(detectors, 1), {rows, std::vector<float>(rows.items.size(), 1), blobs},
                  cycles, 3, std::vector<float>(2 * cycles, 0.9f), std::vector<int32_t>(courses, cycles),
                  std::vector<float>(courses * blobs, 1 + below(9))};
  for (int i = 0; i < detectors; ++i) atoms.homes.push_back(below(qubits * cycles));
  const Alarm alarm(atoms);
  Alarm::Scratch scratch;
  std::vector<uint8_t> packed((detectors + 7) / 8);
  for (uint8_t& byte : packed) byte = below(256);
  alarm.is_raised({packed.data(), 0, true}, 0, scratch);
  std::fill(packed.begin(), packed.end(), 0);
  require(!alarm.is_raised({packed.data(), 0, true}, 0, scratch), "nothing raises an alarm");
}

SparseMatrix random_matrix(int rows, int width) {
  const IndexLists lists = random_rows(rows, width);
  return SparseMatrix(lists, std::vector<float>(lists.items.size(), 0.5f), width);
}

// Each qubit lies in one ring of each centre, or in none. A course is off, or fades step by step.
BurstShapes random_shapes(int qubits) {
  const int rings = 1 + below(4), centres = 1 + below(5), gaussians = below(3), states = 1 + kFades;
  IndexLists by_ring, following;
  for (int centre = 0; centre < centres; ++centre) {
    std::vector<int> ring_of(qubits);
    for (int& ring : ring_of) ring = below(rings + 1);
    for (int ring = 0; ring < rings; ++ring, by_ring.end_list())
      for (int qubit = 0; qubit < qubits; ++qubit)
        if (ring_of[qubit] == ring) by_ring.items.push_back(qubit);
  }
  std::vector<int32_t> steps(gaussians * rings), fades(states);
  for (int32_t& step : steps) step = below(kLevels + 1);
  std::iota(fades.begin(), fades.end(), -1);
  for (int state = 0; state < states; ++state, following.end_list())
    following.items.insert(following.items.end(), {state, (state + 1) % states});
  return {
      {qubits, rings, by_ring, steps, std::vector<float>(rings + gaussians, -5), -4, 0.03f, 0.02f, 0.002f, 0.15f},
      {fades, std::vector<float>(states, 1.0f / states), {following, std::vector<float>(2 * states, 0.5f), states}}};
}

void fuzz_burst_fit(const SiteModel& sites, Seen seen, int shots) {
  BurstKind kind{random_matrix(sites.qubits * sites.blocks, sites.sensitivity.rows()), {}, {}, {}};
  kind.classes.assign(kind.sensitivity.values.size(), 0);
  for (int level = 0; level < kLevels; ++level) {
    kind.levels.push_back(0.015f * std::pow(1.5f, level));
    kind.biases.push_back(std::exp(-0.5f * kind.levels.back()));
  }
  std::vector<float> rates(kind.sensitivity.rows() * shots, 0.1f * below(3)), evidence(shots);
  fit_burst(sites, random_shapes(sites.qubits), kind, {1 + below(4), 3, 2, 0.6f}, seen, shots, rates.data(),
            evidence.data(), 1 + below(2));
  for (float rate : rates) require(std::isfinite(rate) && rate >= 0, "a burst's rate is out of range");
  for (float each : evidence) require(std::isfinite(each), "a burst's evidence is not finite");
}

void fuzz_sensor(int qubits, int blocks, int kinds, int shots) {
  const int columns = 1 + below(20), places = qubits * blocks, hidden = 1 + below(30);
  const SiteModel model(random_split(1, 5, columns), random_matrix(columns, places * kinds),
                        random_matrix(2 * qubits, qubits), std::vector<float>(columns, 0.01f),
                        std::vector<float>(3 * places, 1), std::vector<float>(places, 0.002f), {0.5f, 0.9f}, 2);
  std::vector<float> weights(2 * (model.features() + 1 + kinds) * (hidden + 1)), rates(places * kinds * shots);
  for (float& weight : weights) weight = (below(21) - 10) / 20.0f;
  const auto detections = std::make_unique<bool[]>(5 * shots);
  for (int i = 0; i < 5 * shots; ++i) detections[i] = !below(3);
  const std::vector<Layer> network{{weights.data(), model.features(), hidden}, {weights.data(), hidden, kinds}};
  fit_rates(model, network, {0, 2}, {detections.get()}, shots, rates.data());
  for (float rate : rates) require(std::isfinite(rate), "a rate is not finite");
  fuzz_burst_fit(model, {detections.get()}, shots);
}

SparseMatrix random_matrix(int rows, int columns, float value) {
  const IndexLists pattern = random_rows(rows, columns);
  return {pattern, std::vector<float>(pattern.items.size(), value), columns};
}

SparseMatrix diagonal_matrix(int size, float value) {
  IndexLists pattern;
  for (int i = 0; i < size; ++i) pattern.items.push_back(i), pattern.end_list();
  return {pattern, std::vector<float>(size, value), size};
}

void fuzz_paper_sensors(int mechanisms, int qubits, int shots) {
  const int sites = 2 * qubits;
  const NoiseModel model(random_matrix(mechanisms, 4 * sites, 1), std::vector<float>(mechanisms, 0.01f), {0.03f, 0.7f},
                         0.01f, 43000, 450);
  std::vector<float> logs(3 * qubits * shots, -4.0f - below(26)), moments(2 * sites * shots), measured(sites * shots);
  std::vector<float> priors(mechanisms * shots), dense(4 * sites * shots, 1), kappa(shots, 0.5f), by_kappa(shots);
  multiply(model.phi, dense.data(), shots, priors.data());
  mechanism_priors(model, logs.data(), shots, priors.data());

  const ShotArray<const float> by_shot{priors.data(), 1, shots};
  const SparseMatrix diagonal = diagonal_matrix(qubits, 0.9f), shares = random_matrix(4 * sites, mechanisms, 0.1f);
  const float halves[] = {0.5f, 0.5f}, table[] = {1e-9f, 1e-5f, 1e-9f, 1e-5f};
  take_adam_steps(model, {diagonal, diagonal, halves, halves, 2, 1 + below(3), 1}, by_shot, {{0.1f, 30}, {0.1f, 20}},
                  {shots, shots, logs.data(), moments.data(), kappa.data(), by_kappa.data()});
  measure_density({model, shares, table, 2, -30, 28, 1e-7f, 1e-4f}, by_shot, by_shot, shots, shots, logs.data(),
                  measured.data());
  std::vector<float> covariances(shots * qubits * qubits);
  const auto is_measured = std::make_unique<bool[]>(qubits);
  is_measured[0] = true;
  filter_cycle({diagonal, is_measured.get(), 2, 8},
               {shots, shots, logs.data(), measured.data(), logs.data() + qubits * shots, covariances.data()}, true);
  for (const auto* values : {&logs, &moments, &by_kappa, &measured, &covariances})
    for (float value : *values) require(std::isfinite(value), "a result of the paper's sensors is not finite");
}

}  // namespace

TEST(random_inputs_pass_through_every_kernel) {
  for (int round = 0; round < 200; ++round) {
    const int scale = round % 50 == 49 ? 1400 : round % 2 ? 6 : 60, shots = round % 3 ? 1 + below(40) : 1;
    fuzz_solvers(below(scale), below(2 * scale), scale > 100 ? 2 : shots);
    const Shape shape = static_cast<Shape>(round / 2 % 3);
    if (scale > 100) fuzz_tiers(600, 1300, 1, shape);  // past one block of bits
    else fuzz_tiers(1 + below(round % 2 ? 6 : 70), 1 + below(round % 2 ? 9 : 150), round % 5 ? 2 : 17, shape);
    if (round % 8 == 0) fuzz_sensor(1 + below(15), 1 + below(4), 1 + below(5), 1 + below(18));
    if (round % 8 == 1) fuzz_long_run(round % 3 ? 20 + below(400) : 4, 2 + below(4));
    fuzz_alarm(1 + below(9), 1 + below(12), 1 + below(40));
    fuzz_paper_sensors(below(30), 1 + below(round % 10 ? 9 : 40), shots);
  }
}

}  // namespace qptorch::test
