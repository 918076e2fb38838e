// The Python face of the tiered solver.
#include "bindings/arrays.hpp"
#include "bp/sector_bp.hpp"
#include "osd/null_signatures.hpp"
#include "search/tiers.hpp"

namespace qptorch {
namespace {

void make_model(SplitModel* self, std::vector<Sector> sectors, Matrix<const int32_t> columns) {
  require(columns.shape(1) == 2, "a mechanism has a column, or -1, in each of two sectors");
  std::vector<ColumnPair> columns_of(columns.shape(0));
  for (size_t i = 0; i < columns_of.size(); ++i) columns_of[i] = {columns(i, 0), columns(i, 1)};
  find_null_signatures(*new (self) SplitModel(std::move(sectors), std::move(columns_of)));
}

template <class Array>
bool fits_columns(const SplitModel& model, const std::vector<Array>& arrays, size_t shots) {
  bool fits = arrays.size() == model.sectors.size();
  for (int side = 0; fits && side < model.sides(); ++side)
    fits = has_shape(arrays[side], shots, model.sectors[side].graph.variables);
  return fits;
}

void bind_bp(const SplitModel& model, Strided<const bool> syndromes, Strided<const float> priors, int iterations,
             std::vector<Matrix<float>> ratios, std::vector<Matrix<float>> costs, int threads) {
  const size_t shots = syndromes.shape(0);
  require(has_shape(syndromes, shots, model.checks) && has_shape(priors, shots, model.mechanisms()) &&
              fits_columns(model, ratios, shots) && fits_columns(model, costs, shots) && iterations > 0,
          "arrays do not fit the model");
  propagate_in_sectors(model, iterations,
                       {static_cast<int64_t>(shots), shot_array(syndromes), shot_array(priors),
                        {ratios[0].data(), ratios.back().data()}, {costs[0].data(), costs.back().data()}},
                       threads);
}

void bind_solve(const SplitModel& model, int side, Matrix<const bool> syndromes, Matrix<const float> ratios,
                Matrix<const float> costs, float reach, float doubt, int committed, Matrix<bool> chosen,
                Matrix<bool> disputed, Vector<float> gaps, Vector<bool> converged, Vector<bool> solved, int threads) {
  require(side >= 0 && side < model.sides(), "no such sector");
  const size_t shots = solved.size(), columns = model.sectors[side].graph.variables;
  require(has_shape(syndromes, shots, model.checks) && has_shape(disputed, shots, model.checks) &&
              has_shape(ratios, shots, columns) && has_shape(costs, shots, columns) &&
              has_shape(chosen, shots, columns) && gaps.size() == shots && converged.size() == shots,
          "arrays do not fit the model");
  solve_sector(model, side, {reach, doubt, committed},
               {static_cast<int64_t>(shots), syndromes.data(), ratios.data(), costs.data(), chosen.data(),
                disputed.data(), gaps.data(), converged.data(), solved.data()},
               threads);
}

void bind_search(const SplitModel& model, std::vector<Matrix<const bool>> chosen, Matrix<const float> priors,
                 Matrix<const bool> disputed, int trials, int iterations, float jitter, float reach, float enough,
                 Matrix<bool> corrections, Vector<float> margins, int threads) {
  const size_t shots = margins.size(), mechanisms = model.mechanisms();
  const bool shared_priors = has_shape(priors, 1, mechanisms);
  require(fits_columns(model, chosen, shots) && (shared_priors || has_shape(priors, shots, mechanisms)) &&
              has_shape(disputed, shots, model.checks) && has_shape(corrections, shots, mechanisms) && trials > 0 &&
              iterations > 0,
          "arrays do not fit the model");
  search_disputes(model, {trials, iterations, jitter, reach, enough},
                  {static_cast<int64_t>(shots), {chosen[0].data(), chosen.back().data()}, priors.data(),
                   shared_priors ? 0 : model.mechanisms(), disputed.data(), corrections.data(), margins.data()},
                  threads);
}

}  // namespace

void add_tiers(nb::module_& module) {
  nb::class_<Sector>(module, "Sector")
      .def("__init__", [](Sector* self, const Graph& graph, Indices rows, Vector<const uint64_t> keys) {
        new (self) Sector(graph, copy_of(rows), copy_of(keys));
      });
  nb::class_<SplitModel>(module, "SplitModel")
      .def("__init__", make_model)
      .def("bp", bind_bp, Unlocked())
      .def("solve", bind_solve, Unlocked())
      .def("search", bind_search, Unlocked());
}

}  // namespace qptorch
