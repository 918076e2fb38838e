// The Python face of the adaptive sensor.
#include "bindings/arrays.hpp"
#include "base/workers.hpp"
#include "sensor/alarm.hpp"
#include "sensor/fit.hpp"

namespace qptorch {
namespace {

void make_sites(SiteModel* self, const SplitModel& sectors, const SparseMatrix& reach, const SparseMatrix& pools,
                Values background, Values context, Values settled, std::vector<float> memories, int iterations) {
  new (self)
      SiteModel(sectors, reach, pools, copy_of(background), copy_of(context), copy_of(settled), memories, iterations);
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
  require(inputs == model.kinds && has_shape(detections, shots, model.sectors.checks) &&
              has_shape(rates, model.reach.columns, shots) &&
              (!background || has_shape(*background, model.background.size(), shots)),
          "arrays do not fit the sites");
  require(0 <= first && last <= static_cast<int>(rounds), "the network has no such round");
  require((!carried || has_shape(*carried, model.qubits * model.carried(), shots)) && carried_blocks >= 0 &&
              carried_blocks <= model.blocks,
          "what is carried does not fit the sites");
  fit_rates(model, network, {first, last}, {detections.data(), background ? background->data() : nullptr}, shots,
            rates.data(),
            {carried ? carried->data() : nullptr, carried_blocks});
}

void make_alarm(Alarm* self, Indices homes, Values weights, const SparseMatrix& heights, int cycles, int onset_cycles,
                Values fades, Indices ends, Values thresholds) {
  new (self) Alarm({copy_of(homes), copy_of(weights), heights, cycles, onset_cycles, copy_of(fades), copy_of(ends),
                    copy_of(thresholds)});
}

void bind_test(const Alarm& alarm, Detections detections, Vector<bool> raised) {
  const Syndromes syndromes = syndromes_of(detections, raised.size(), alarm.detectors());
  Borrowed<Alarm::Scratch> scratch;
  for (size_t shot = 0; shot < raised.size(); ++shot) raised(shot) = alarm.is_raised(syndromes, shot, *scratch);
}

}  // namespace

void add_sensor(nb::module_& module) {
  nb::class_<SiteModel>(module, "SiteModel")
      .def("__init__", make_sites, Unlocked())
      .def("fit", bind_fit, input(), input(), input(), input(), input().none(), output(), output().none(),
           input(), Unlocked());
  nb::class_<Alarm>(module, "Alarm")
      .def("__init__", make_alarm, Unlocked())
      .def_prop_ro("detectors", &Alarm::detectors)
      .def("test", bind_test, input(), output(), Unlocked());
}

}  // namespace qptorch
