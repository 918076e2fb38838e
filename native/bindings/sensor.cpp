// The Python face of the adaptive sensor.
#include "bindings/arrays.hpp"
#include "base/workers.hpp"
#include "sensor/alarm.hpp"
#include "sensor/burst_fit.hpp"
#include "sensor/fit.hpp"
#include "sensor/residual_block.hpp"

namespace qptorch {
namespace {

void make_sites(SiteModel* self, const SplitModel& sectors, const SparseMatrix& sensitivity, const SparseMatrix& pools,
                Values background, Values context, Values settled, std::vector<float> memories, int iterations) {
  new (self) SiteModel(sectors, sensitivity, pools, copy_of(background), copy_of(context), copy_of(settled), memories,
                       iterations);
}

Seen seen_of(const SiteModel& model, Matrix<const bool> detections, std::optional<Matrix<const float>> background) {
  const size_t shots = detections.shape(0);
  require(has_shape(detections, shots, model.sectors.checks) &&
              (!background || has_shape(*background, model.background.size(), shots)),
          "what was seen does not fit the sites");
  return {detections.data(), background ? background->data() : nullptr};
}

void bind_fit(const SiteModel& model, std::vector<Stack<const float>> layers, int first, int last,
              Matrix<const bool> detections, std::optional<Matrix<const float>> background, Matrix<float> rates,
              std::optional<Matrix<float>> carried, int carried_blocks) {
  const size_t shots = detections.shape(0), rounds = layers.empty() ? 0 : layers[0].shape(0);
  std::vector<Layer> network;
  int inputs = model.features();
  for (const auto& layer : layers) {
    require(has_shape(layer, rounds, inputs + 1), "the network does not fit the sites");
    network.push_back({layer.data(), inputs, static_cast<int>(layer.shape(2))});
    inputs = network.back().outputs;
  }
  require(inputs == model.kinds && has_shape(rates, model.sensitivity.columns, shots), "arrays do not fit the sites");
  require(0 <= first && last <= static_cast<int>(rounds), "the network has no such round");
  require((!carried || has_shape(*carried, model.qubits * model.carried(), shots)) && carried_blocks >= 0 &&
              carried_blocks <= model.blocks,
          "what is carried does not fit the sites");
  fit_rates(model, network, {first, last}, seen_of(model, detections, background), shots, rates.data(),
            {carried ? carried->data() : nullptr, carried_blocks});
}

bool all_within(const std::vector<int32_t>& values, int64_t least, int64_t end) {
  return std::all_of(values.begin(), values.end(), [&](int32_t value) { return least <= value && value < end; });
}

void make_footprints(Footprints* self, const SparseMatrix& by_ring, int rings, Indices steps, Values log_priors,
                     float scattered_log_prior, float scattered, float spared, float stray, float uneven) {
  require(rings > 0 && steps.size() + rings * rings == log_priors.size() * rings &&
              all_within(copy_of(steps), 0, kLevels + 1),
          "the arrays do not describe footprints");
  new (self) Footprints{by_ring.columns,     rings,     by_ring.columns_of, copy_of(steps), copy_of(log_priors),
                        scattered_log_prior, scattered, spared,             stray,          uneven};
}

void make_shapes(BurstShapes* self, const Footprints& footprints, Indices fades, Values first,
                 const SparseMatrix& next) {
  const int states = fades.size();
  require(all_within(copy_of(fades), -1, kFades) && first.size() == fades.size() && next.rows() == states &&
              next.columns == states,
          "the arrays do not describe courses");
  new (self) BurstShapes{footprints, {copy_of(fades), copy_of(first), next}};
}

void make_kind(BurstKind* self, const SparseMatrix& sensitivity, Values levels, Indices classes, Values biases) {
  require(levels.size() == kLevels && classes.size() == sensitivity.values.size() &&
              all_within(copy_of(classes), 0, biases.size() / kLevels),
          "the arrays do not describe a kind of burst");
  new (self) BurstKind{sensitivity, copy_of(levels), copy_of(classes), copy_of(biases)};
}

void bind_fit_burst(const SiteModel& sites, const BurstShapes& shapes, const BurstKind& kind, int rounds,
                    int first_iterations, int iterations, float memory, Matrix<const bool> detections,
                    std::optional<Matrix<const float>> background, Matrix<float> rates, Vector<float> evidence,
                    int threads) {
  const size_t shots = detections.shape(0);
  require(shapes.footprints.qubits == sites.qubits && kind.sensitivity.rows() == sites.qubits * sites.blocks &&
              kind.sensitivity.columns == sites.sensitivity.rows() &&
              has_shape(rates, kind.sensitivity.rows(), shots) && evidence.size() == shots && rounds > 0 &&
              first_iterations > 0,
          "the burst does not fit the sites");
  fit_burst(sites, shapes, kind, {rounds, first_iterations, iterations, memory}, seen_of(sites, detections, background),
            shots, rates.data(), evidence.data(), threads);
}

void make_alarm(Alarm* self, Indices homes, Values weights, const SparseMatrix& heights, int cycles, int onset_cycles,
                Values fades, Indices ends, Values thresholds) {
  new (self) Alarm({copy_of(homes), copy_of(weights), heights, cycles, onset_cycles, copy_of(fades), copy_of(ends),
                    copy_of(thresholds)});
}

void bind_test(const Alarm& alarm, Detections detections, Vector<bool> raised) {
  const Syndromes syndromes = syndromes_of(detections, raised.size(), alarm.detectors());
  Borrowed<Alarm::Scratch> scratch;
  for (size_t shot = 0; shot < raised.size(); ++shot, check_interrupt())
    raised(shot) = alarm.is_raised(syndromes, shot, *scratch);
}

template <class T>
using States = nb::ndarray<T, nb::ndim<4>, nb::c_contig, nb::device::cpu>;

void bind_block(Stack<const float> taps, Values bias, Matrix<const float> out, int dilation,
                const SparseMatrix& neighbours, States<const float> state, States<float> next_state) {
  const size_t width = bias.size(), nodes = state.shape(1);
  require(width % kChannelsTogether == 0 && dilation > 0 && has_shape(taps, 4, width) && taps.shape(2) == width &&
              has_shape(out, width, width) && state.shape(3) == width && next_state.size() == state.size() &&
              nodes == size_t(neighbours.rows()) && nodes == size_t(neighbours.columns),
          "the state does not fit the block");
  apply_block({taps.data(), bias.data(), out.data(), int(width), dilation, neighbours}, state.data(), state.shape(0),
              state.shape(2), next_state.data());
}

}  // namespace

void add_sensor(nb::module_& module) {
  module.attr("CHANNELS_TOGETHER") = kChannelsTogether;
  module.def("apply_block", bind_block, input(), input(), input(), input(), input(), input(), output(), Unlocked());
  nb::class_<SiteModel>(module, "SiteModel")
      .def("__init__", make_sites, Unlocked())
      .def("fit", bind_fit, input(), input(), input(), input(), input().none(), output(), output().none(),
           input(), Unlocked())
      .def("fit_burst", bind_fit_burst, input(), input(), input(), input(), input(), input(), input(), input().none(),
           output(), output(), input(), Unlocked());
  nb::class_<Footprints>(module, "Footprints").def("__init__", make_footprints, Unlocked());
  nb::class_<BurstShapes>(module, "BurstShapes").def("__init__", make_shapes, Unlocked());
  nb::class_<BurstKind>(module, "BurstKind").def("__init__", make_kind, Unlocked());
  nb::class_<Alarm>(module, "Alarm")
      .def("__init__", make_alarm, Unlocked())
      .def_prop_ro("detectors", &Alarm::detectors)
      .def("test", bind_test, input(), output(), Unlocked());
}

}  // namespace qptorch
