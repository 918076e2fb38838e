// The Python face of the tiered solver.
#include "bindings/arrays.hpp"
#include "bindings/solver.hpp"
#include "osd/preparation.hpp"

namespace qptorch {
namespace {

void make_options(TierOptions* self, float matching_threshold, int iterations, float osd_llr_limit, float bp_threshold,
                  float disagreement_limit, float horizon, int members, int member_iterations, float jitter,
                  float enough_margin, bool by_weight) {
  require(iterations > 0 && members >= !by_weight && member_iterations > 0, "the tiers need an iteration and a member");
  const EnsembleOptions ensemble{members, member_iterations, jitter, osd_llr_limit, enough_margin};
  new (self) TierOptions{matching_threshold, iterations, osd_llr_limit, bp_threshold,
                         disagreement_limit, horizon,    ensemble,      by_weight};
}

void make_sector(Sector* self, const Graph& graph, Indices rows, Vector<const uint64_t> keys,
                 Vector<const uint8_t> window_regions) {
  std::vector<WindowRegion> named;
  for (uint8_t window_region : copy_of(window_regions)) named.push_back(static_cast<WindowRegion>(window_region));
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

void bind_bp(const SplitModel& model, Detections syndromes, Strided<const float> priors, int iterations,
             std::vector<Matrix<float>> llrs, std::vector<Matrix<float>> weights, int threads) {
  const size_t shots = syndromes.shape(0);
  require(has_shape(priors, shots, model.mechanisms()) && fits_columns(model, llrs, shots) &&
              fits_columns(model, weights, shots) && iterations > 0,
          "arrays do not fit the model");
  propagate_in_sectors(model, iterations,
                       {static_cast<int64_t>(shots), syndromes_of(syndromes, shots, model.checks), shot_array(priors),
                        {llrs[0].data(), llrs.back().data()}, {weights[0].data(), weights.back().data()}},
                       threads);
}

// Each member is the rising places of its ones in [shots, mechanisms].
void bind_synthesis(const SplitModel& model, std::vector<Vector<const int64_t>> members, Matrix<const float> weights,
                    Matrix<bool> corrections, int threads) {
  const int64_t shots = corrections.shape(0), mechanisms = model.mechanisms();
  const bool shares_weights = has_shape(weights, 1, mechanisms);
  require(has_shape(corrections, shots, mechanisms) && (shares_weights || has_shape(weights, shots, mechanisms)),
          "arrays do not fit the model");
  std::vector<Span<int64_t>> places;
  for (const auto& member : members) places.push_back({member.data(), member.data() + member.size()});
  const auto rises = [](Span<int64_t> each) { return std::is_sorted(each.begin(), each.end()); };
  require(!places.empty() && std::all_of(places.begin(), places.end(), rises), "a member's places must rise");
  synthesise_among(model, places, {weights.data(), shares_weights ? 0 : mechanisms, 1}, shots, corrections.data(),
                   threads);
}

// The arrays that the tiers fill in, as `Answers` in qptorch/solvers/kernels/interface.py.
struct Answers {
  Shots for_shots(const SplitModel& model, const Detections& syndromes, ShotArray<const float> priors) const {
    const size_t count = solved.size();
    require(has_shape(flips, count, model.observables) && converged.size() == count &&
                (!corrections || has_shape(*corrections, count, model.mechanisms())) &&
                (!complements || has_shape(*complements, count, model.mechanisms())) &&
                has_shape(evidence, count, kEvidenceSize),
            "arrays do not fit the model");
    return {static_cast<int64_t>(count), syndromes_of(syndromes, count, model.checks), priors, flips.data(),
            corrections ? corrections->data() : nullptr, nullptr, converged.data(), solved.data(),
            reinterpret_cast<Evidence*>(evidence.data()), complements ? complements->data() : nullptr};
  }

  Matrix<bool> flips;
  std::optional<Matrix<bool>> corrections;
  Vector<bool> converged, solved;
  Matrix<float> evidence;
  std::optional<Matrix<bool>> complements;
};

void make_solver(Solver* self, const SplitModel& model, const TierOptions& options, std::optional<Values> priors) {
  require(!priors || priors->size() == static_cast<size_t>(model.mechanisms()), "the priors do not fit the model");
  new (self) Solver{model, options, {}};
  if (priors) self->shared_weights.emplace(model, copy_of(*priors), options.matching_threshold, options.horizon);
}

// A batch on its way through the tiers. It keeps its arrays alive, and Python keeps its solver alive.
class Batch {
 public:
  // The shots bring priors only if the solver has none.
  Batch(const Solver& solver, Detections syndromes, std::optional<Strided<const float>> priors, const Answers& answers,
        int threads)
      : task_(solver.task()), threads_(threads), arrays_(syndromes, priors, answers) {
    const SharedWeights* const shared = task_.shared_weights;
    require(shared ? !priors : priors && has_shape(*priors, answers.solved.size(), task_.model.mechanisms()),
            "the priors do not fit the model");
    shots_ = answers.for_shots(task_.model, syndromes,
                               priors ? shot_array(*priors) : ShotArray<const float>{shared->priors.data(), 0, 1});
  }

  void solve() { solve_shots(task_, shots_, threads_); }

  void start(Vector<bool> is_ambiguous) {
    require(static_cast<int64_t>(is_ambiguous.size()) == shots_.count, "arrays do not fit the batch");
    first_passes_ = start_shots(task_, shots_, threads_);
    for (const FirstPass& first_pass : first_passes_) is_ambiguous(first_pass.shot) = true;
  }

  void finish(std::vector<Matrix<const float>> llrs, std::vector<Matrix<const float>> weights) {
    require(fits_columns(task_.model, llrs, first_passes_.size()) &&
                fits_columns(task_.model, weights, first_passes_.size()),
            "the beliefs do not fit the ambiguous shots");
    const Beliefs first{{llrs[0].data(), llrs.back().data()}, {weights[0].data(), weights.back().data()}};
    finish_shots(task_, shots_, first_passes_, first, threads_);
  }

 private:
  const Task task_;
  const int threads_;
  const std::tuple<Detections, std::optional<Strided<const float>>, Answers> arrays_;
  Shots shots_;
  std::vector<FirstPass> first_passes_;
};

}  // namespace

void add_tiers(nb::module_& module) {
  nb::class_<TierOptions>(module, "TierOptions").def("__init__", make_options);
  nb::class_<Sector>(module, "Sector").def("__init__", make_sector, Unlocked());
  nb::class_<SplitModel>(module, "SplitModel")
      .def("__init__", make_model, Unlocked())
      .def("bp", bind_bp, input(), input(), input(), output(), output(), input(), Unlocked())
      .def("synthesise", bind_synthesis, input(), input(), output(), input(), Unlocked())
      .def_ro("distance", &SplitModel::distance);
  nb::class_<Answers>(module, "Answers")
      .def(nb::init<Matrix<bool>, std::optional<Matrix<bool>>, Vector<bool>, Vector<bool>, Matrix<float>,
                    std::optional<Matrix<bool>>>(),
           output(), output().none(), output(), output(), output(), output().none());
  nb::class_<Solver>(module, "Solver")
      .def("__init__", make_solver, input(), input(), input().none(), nb::keep_alive<1, 2>(), Unlocked());
  nb::class_<Batch>(module, "Batch")
      .def(nb::init<const Solver&, Detections, std::optional<Strided<const float>>, const Answers&, int>(), input(),
           input(), input().none(), input(), input(), nb::keep_alive<1, 2>(), Unlocked())
      .def("solve", &Batch::solve, Unlocked())
      .def("start", &Batch::start, output(), Unlocked())
      .def("finish", &Batch::finish, Unlocked());
}

}  // namespace qptorch
