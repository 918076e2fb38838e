// The Python face of the tiered solver.
#include "bindings/arrays.hpp"
#include "osd/preparation.hpp"
#include "search/later_tiers.hpp"
#include "search/matching_tier.hpp"

namespace qptorch {
namespace {

constexpr size_t kEvidenceSize = sizeof(Evidence) / sizeof(float);

void make_sector(Sector* self, const Graph& graph, Indices rows, Vector<const uint64_t> keys,
                 Vector<const uint8_t> tenses) {
  std::vector<Tense> named;
  for (uint8_t tense : copy_of(tenses)) named.push_back(static_cast<Tense>(tense));
  new (self) Sector(graph, copy_of(rows), copy_of(keys), std::move(named));
}

void make_model(SplitModel* self, std::vector<Sector> sectors, Matrix<const int32_t> columns,
                const Graph& observables) {
  require(columns.shape(1) == 2, "a mechanism has a column, or -1, in each of two sectors");
  require(static_cast<size_t>(observables.variables) == columns.shape(0), "the observables do not fit the model");
  std::vector<ColumnPair> columns_of(columns.shape(0));
  for (size_t i = 0; i < columns_of.size(); ++i) columns_of[i] = {columns(i, 0), columns(i, 1)};
  prepare(*new (self) SplitModel(std::move(sectors), std::move(columns_of)));
  self->observables_of = observables.checks_of, self->observables = observables.checks;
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

int bind_distance(const SplitModel& model) { return model.sectors[0].edges ? model.sectors[0].edges->distance() : 0; }

// Each trial is the rising places of its ones in [shots, mechanisms].
void bind_elect(const SplitModel& model, std::vector<Vector<const int64_t>> trials, Matrix<const float> costs,
                Matrix<bool> corrections, int threads) {
  const int64_t shots = corrections.shape(0), mechanisms = model.mechanisms();
  const bool shared_costs = has_shape(costs, 1, mechanisms);
  require(has_shape(corrections, shots, mechanisms) && (shared_costs || has_shape(costs, shots, mechanisms)),
          "arrays do not fit the model");
  std::vector<Span<int64_t>> places;
  for (const auto& trial : trials) places.push_back({trial.data(), trial.data() + trial.size()});
  const auto rises = [](Span<int64_t> each) { return std::is_sorted(each.begin(), each.end()); };
  require(!places.empty() && std::all_of(places.begin(), places.end(), rises), "a trial's places must rise");
  elect_among(model, places, {costs.data(), shared_costs ? 0 : mechanisms, 1}, shots, corrections.data(), threads);
}

// A batch on its way through the tiers. It keeps its arrays alive, and Python keeps its model alive.
class Batch {
 public:
  Batch(const SplitModel& model, Matrix<const bool> syndromes, Strided<const float> priors, Matrix<bool> flips,
        std::optional<Matrix<bool>> corrections, Vector<bool> converged, Vector<bool> solved, Matrix<float> evidence)
      : model_(model), opinions_(solved.size()),
        arrays_(syndromes, priors, flips, corrections, converged, solved, evidence) {
    const size_t count = solved.size(), mechanisms = model.mechanisms();
    const bool shared_priors = has_shape(priors, 1, mechanisms);
    require(has_shape(syndromes, count, model.checks) && (shared_priors || has_shape(priors, count, mechanisms)) &&
                has_shape(flips, count, model.observables) &&
                (!corrections || has_shape(*corrections, count, mechanisms)) && converged.size() == count &&
                has_shape(evidence, count, kEvidenceSize),
            "arrays do not fit the model");
    shots_ = {static_cast<int64_t>(count), syndromes.data(), shot_array(priors), flips.data(),
              corrections ? corrections->data() : nullptr, converged.data(), solved.data(),
              reinterpret_cast<Evidence*>(evidence.data())};
    if (shared_priors) shots_.priors.shot_stride = 0;
    std::fill_n(shots_.evidence, count, Evidence{});
  }

  void match(PriceList& prices, float doubt, float horizon, Vector<bool> in_doubt, int threads) {
    require(in_doubt.size() == opinions_.size(), "arrays do not fit the batch");
    for (int side = 0; side < model_.deciding; ++side) require(!!model_.sectors[side].edges, "a sector is no graph");
    match_shots(model_, {doubt, horizon}, shots_, prices, opinions_.data(), threads);
    for (size_t shot = 0; shot < opinions_.size(); ++shot) in_doubt(shot) = !opinions_[shot].answers.empty();
  }

  void decide(Vector<const int64_t> chosen, std::vector<Matrix<const float>> ratios,
              std::vector<Matrix<const float>> costs, float reach, float doubt, float unrest, float horizon, int trials,
              int iterations, float jitter, float enough, int threads) {
    const int64_t count = chosen.size();
    require(fits_columns(model_, ratios, count) && fits_columns(model_, costs, count) && trials > 0 && iterations > 0,
            "arrays do not fit the model");
    for (int64_t i = 0; i < count; ++i)
      require(chosen(i) > (i ? chosen(i - 1) : -1) && chosen(i) < shots_.count, "the shots must rise within the batch");
    const Beliefs beliefs{
        count, chosen.data(), {ratios[0].data(), ratios.back().data()}, {costs[0].data(), costs.back().data()}};
    decide_shots(model_, {reach, doubt, unrest, horizon, {trials, iterations, jitter, reach, enough}}, shots_,
                 beliefs, opinions_.data(), threads);
  }

 private:
  const SplitModel& model_;
  Shots shots_{};
  std::vector<Opinion> opinions_;
  std::tuple<Matrix<const bool>, Strided<const float>, Matrix<bool>, std::optional<Matrix<bool>>, Vector<bool>,
             Vector<bool>, Matrix<float>>
      arrays_;
};

}  // namespace

void add_tiers(nb::module_& module) {
  const auto output = nb::arg().noconvert();
  nb::class_<Sector>(module, "Sector").def("__init__", make_sector, Unlocked());
  nb::class_<SplitModel>(module, "SplitModel")
      .def("__init__", make_model, Unlocked())
      .def("bp", bind_bp, Unlocked())
      .def("elect", bind_elect, Unlocked())
      .def("distance", bind_distance, Unlocked());
  nb::class_<PriceList>(module, "PriceList").def(nb::init<>());
  nb::class_<Batch>(module, "Batch")
      .def(nb::init<const SplitModel&, Matrix<const bool>, Strided<const float>, Matrix<bool>,
                    std::optional<Matrix<bool>>, Vector<bool>, Vector<bool>, Matrix<float>>(),
           nb::arg(), nb::arg(), nb::arg(), output, nb::arg().noconvert().none(), output, output, output,
           nb::keep_alive<1, 2>())
      .def("match", &Batch::match, Unlocked())
      .def("decide", &Batch::decide, Unlocked());
}

}  // namespace qptorch
