// The Python face of the kernels.
#include "bindings/arrays.hpp"

#include "base/sparse.hpp"
#include "base/workers.hpp"
#include "bp/whole_bp.hpp"
#include "osd/osd.hpp"

#ifdef __GLIBC__
#include <malloc.h>
#endif

using namespace qptorch;

namespace {

std::vector<std::string> supported_instruction_sets() {
  std::vector<std::string> names;
#if defined(__x86_64__)
  const bool avx2 = __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma") && __builtin_cpu_supports("bmi");
  if (avx2 && __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") &&
      __builtin_cpu_supports("avx512bw") && __builtin_cpu_supports("avx512vl"))
    names.push_back("avx512");
  if (avx2) names.push_back("avx2");
#endif
  names.push_back("baseline");
  return names;
}

void release_memory() {
  IdleScratch::release();
#ifdef __GLIBC__
  malloc_trim(0);
#endif
}

// `check` raises in a thread that is to stop. It is kept for the life of the process.
void listen_for_interrupts(nb::callable check) {
  static nb::handle kept;
  kept = check.release();
  interrupt_listener = [] {
    nb::gil_scoped_acquire lock;
    if (PyErr_CheckSignals()) throw nb::python_error();
    kept();
  };
}

void bind_bp(const Graph& graph, Strided<const bool> syndromes, Strided<const float> priors, int iterations,
             bool layered, float min_sum_scale, Summary summary, Matrix<float> llrs, Matrix<bool> decisions,
             Vector<bool> converged, int threads) {
  const size_t shots = converged.size();
  require(has_shape(syndromes, shots, graph.checks), "syndromes do not fit the graph");
  require(has_shape(priors, shots, graph.variables) && has_shape(llrs, shots, graph.variables) &&
              has_shape(decisions, shots, graph.variables),
          "priors or outputs do not fit the graph");
  propagate_beliefs(graph, {iterations, layered, min_sum_scale, summary},
                    {static_cast<int64_t>(shots), shot_array(syndromes), shot_array(priors), shot_array(llrs),
                     shot_array(decisions), converged.data()},
                    threads);
}

void bind_osd(const Graph& graph, Matrix<const bool> syndromes, Matrix<const float> llrs, Matrix<const float> weights,
              OsdMethod method, int order, float llr_limit, Matrix<bool> corrections, Vector<bool> solved,
              int threads) {
  const size_t shots = solved.size();
  const bool shares_weights = has_shape(weights, 1, graph.variables);
  require(has_shape(syndromes, shots, graph.checks), "syndromes do not fit the graph");
  require(has_shape(llrs, shots, graph.variables) && has_shape(corrections, shots, graph.variables) &&
              (shares_weights || has_shape(weights, shots, graph.variables)),
          "LLRs, weights or outputs do not fit the graph");
  require(order >= 0 && (method != OsdMethod::kExhaustive || order < 32), "OSD order out of range");
  ordered_statistics(graph, {method, order, llr_limit},
                     {static_cast<int64_t>(shots), syndromes.data(), llrs.data(), weights.data(),
                      shares_weights ? 0 : graph.variables, corrections.data(), solved.data()},
                     threads);
}

void bind_parities(const Graph& graph, Matrix<const bool> bits, Matrix<bool> result) {
  require(bits.shape(1) == static_cast<size_t>(graph.variables) && has_shape(result, bits.shape(0), graph.checks),
          "bits do not fit the graph");
  parities(graph, bits.data(), bits.shape(0), result.data());
}

void bind_multiply(const SparseMatrix& matrix, Stack<const float> dense, Stack<float> product) {
  const size_t layers = dense.shape(0), shots = dense.shape(2);
  require(has_shape(dense, layers, matrix.columns) && has_shape(product, layers, matrix.rows()) &&
              product.shape(2) == shots,
          "arrays do not fit the matrix");
  for (size_t layer = 0; layer < layers; ++layer)
    multiply(matrix, dense.data() + layer * matrix.columns * shots, shots,
             product.data() + layer * matrix.rows() * shots);
}

void bind_odd_probabilities(const SparseMatrix& matrix, Values background, Matrix<const float> dense,
                            Matrix<float> probabilities) {
  const size_t rows = matrix.rows(), shots = dense.shape(1);
  require(background.size() == rows && has_shape(dense, matrix.columns, shots) && has_shape(probabilities, rows, shots),
          "arrays do not fit the matrix");
  odd_probabilities(matrix, background.data(), dense.data(), shots, probabilities.data());
}

}  // namespace

#define QPTORCH_MODULE(name, variable) NB_MODULE(name, variable)  // expands the name first

QPTORCH_MODULE(QPTORCH_ISA, m) {
  nb::set_leak_warnings(false);
  m.def("supported_instruction_sets", supported_instruction_sets);
  m.def("release_memory", release_memory, Unlocked());
  m.def("listen_for_interrupts", listen_for_interrupts);

  nb::enum_<Summary>(m, "Summary")
      .value("last", Summary::kLast)
      .value("mean", Summary::kMean)
      .value("highest", Summary::kHighest);
  nb::enum_<OsdMethod>(m, "OsdMethod")
      .value("osd0", OsdMethod::kZero)
      .value("osd_e", OsdMethod::kExhaustive)
      .value("osd_cs", OsdMethod::kCombinationSweep)
      .value("greedy", OsdMethod::kGreedy);

  nb::class_<Graph>(m, "Graph")
      .def("__init__", [](Graph* self, Indices starts, Indices columns, int variables) {
        new (self) Graph({copy_of(starts), copy_of(columns)}, variables);
      }, Unlocked())
      .def("bp", bind_bp, input(), input(), input(), input(), input(), input(), output(), output(), output(), input(),
           Unlocked())
      .def("osd", bind_osd, input(), input(), input(), input(), input(), input(), output(), output(), input(),
           Unlocked())
      .def("parities", bind_parities, input(), output(), Unlocked());

  add_tiers(m);
  add_sensor(m);
  add_paper(m);
  add_runs(m);

  nb::class_<SparseMatrix>(m, "SparseMatrix")
      .def("__init__", [](SparseMatrix* self, Indices starts, Indices columns, Values values, int column_count) {
        new (self) SparseMatrix({copy_of(starts), copy_of(columns)}, copy_of(values), column_count);
      }, Unlocked())
      .def("multiply", bind_multiply, input(), output(), Unlocked())
      .def("odd_probabilities", bind_odd_probabilities, input(), input(), output(), Unlocked());
}
