// Seeded random graphs through every kernel. The test builds this with AddressSanitizer and UBSan.
#include <cmath>
#include <cstdio>
#include <cstdlib>
#include <random>

#include "bp.hpp"
#include "likelihood.hpp"
#include "osd.hpp"

using namespace qptorch;

namespace {

std::mt19937 generator(1);

int below(int bound) { return generator() % bound; }

void require(bool condition, const char* what) {
  if (!condition) std::puts(what), std::exit(1);
}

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
  std::vector<float> priors(size), llrs(size), costs(size);
  const float choices[] = {0, 1e-30f, 0.01f, 0.1f, 0.2f, 0.5f, 0.9f, 1};
  for (int i = 0; i < size; ++i) errors[i] = !below(5), priors[i] = choices[below(8)], costs[i] = below(12) - 2;
  parities(graph, errors.get(), shots, syndromes.get());

  const BpOptions options{1 + below(12), !below(2), below(2) * 0.7f, static_cast<Summary>(below(3))};
  propagate_beliefs(graph, options,
                    {shots, {syndromes.get(), checks, 1}, {priors.data(), below(2) * variables, 1},
                     {llrs.data(), variables, 1}, {found.get(), variables, 1}, flags.get()},
                    1 + below(2));
  for (float llr : llrs) require(std::isfinite(llr), "a ratio is not finite");
  for (int method = 0; method < 4; ++method) {
    ordered_statistics(graph, {static_cast<OsdMethod>(method), below(9), 3},
                       {shots, syndromes.get(), llrs.data(), costs.data(), variables, found.get(), flags.get()},
                       1 + below(2));
    parities(graph, found.get(), shots, again.get());
    require(std::equal(again.get(), again.get() + shots * checks, syndromes.get()), "a correction misses");
  }
}

void fuzz_likelihood(int mechanisms, int sites, int shots) {
  const IndexLists rows = random_rows(mechanisms, 4 * sites);
  const SparseMatrix phi(rows, std::vector<float>(rows.items.size(), 1), 4 * sites);
  const NoiseModel model(phi, std::vector<float>(mechanisms, 0.01f), {0.03f, 0.7f}, 0.01f, 43000, 450);
  std::vector<float> logs(sites * shots, -1.0f * below(60)), gradient(logs), losses(shots);
  std::vector<float> priors(mechanisms * shots), dense(4 * sites * shots, 1);
  multiply(phi, dense.data(), shots, priors.data());
  mechanism_priors(model, logs.data(), shots, priors.data());
  cross_entropy(model, logs.data(), priors.data(), shots, losses.data(), gradient.data());
  for (float slope : gradient) require(std::isfinite(slope), "a gradient is not finite");
}

}  // namespace

int main() {
  for (int round = 0; round < 200; ++round) {
    const int scale = round % 50 == 49 ? 1400 : round % 2 ? 6 : 60, shots = round % 3 ? 1 + below(40) : 1;
    fuzz_solvers(below(scale), below(2 * scale), scale > 100 ? 2 : shots);
    fuzz_likelihood(below(30), 1 + below(9), shots);
  }
  std::puts("clean");
}
