"""Users' own sensors and solvers, in Python."""

import pickle

import numpy as np
import pytest
import scipy.sparse
import stim
import torch
from problems import ROOT, model_of, noisy_circuit, parity, struck

import qptorch
from qptorch import Decoder, FaultModel, InputError, nn
from qptorch.circuits.windowing.windows import Windows
from qptorch.sensors.interface import SensorTask
from qptorch.sensors.paper.ekf import EkfSensor, EkfSettings
from qptorch.studies.plugins import PluginModule, load_plugins

load_plugins([PluginModule(ROOT / "tests/decoding", "users_file", "")])
from users_file import DriftSensor, LdpcSolver  # noqa: E402


def streamed(decoder, detections, **by_mechanism):
    stream, buffer = decoder.stream(len(detections)), torch.empty(len(detections), decoder.model.num_mechanisms)
    while not stream.finished:
        own = stream.mechanisms_of_next(3)
        given = {name: buffer[:, : len(own)].copy_(values[:, own]) for name, values in by_mechanism.items()}
        update = stream.push(detections[:, stream.detectors_of_next(3)], **given)
    return update.predictions


def true_logs(model, field, shots):
    return torch.from_numpy(field.at(model.t_us, model.xy_mm)).log().expand(shots, -1, -1)


@pytest.mark.parametrize("solver", ["tiered", "paper"])
def test_a_function_that_knows_the_truth_decodes_as_the_genie(solver):
    model, field, detections, _ = struck()
    expected = Decoder(model, "genie", field=field, solver=solver).decode_detailed(detections)
    priors = model.priors(field, parity=solver == "tiered")
    by_priors = Decoder(model, sensor=lambda x: priors.expand(len(x), -1), solver=solver).decode_detailed(detections)
    assert torch.equal(by_priors.corrections, expected.corrections) and by_priors.density is None
    found = Decoder(model, sensor=lambda x: true_logs(model, field, len(x)), solver=solver).decode_detailed(detections)
    assert (found.predictions == expected.predictions).sum() >= 39
    assert torch.allclose(found.density[0].double(), true_logs(model, field, 1)[0].exp(), rtol=1e-4)


def test_our_own_modules_serve_as_a_sensor_and_as_priors():
    model, _, detections, _ = struck()
    estimator = nn.BurstEstimator(model, nn.BurstNetwork.load())
    to_priors = nn.MechanismPriors(model, parity=True)
    by_density = Decoder(model, sensor=estimator).decode_detailed(detections)
    assert torch.allclose(by_density.density, estimator(detections).exp(), rtol=1e-3)
    priors = to_priors(estimator(detections))
    assert priors.requires_grad
    given = Decoder(model, "static").decode_batch(detections, mechanism_probabilities=priors)
    chained = Decoder(model, sensor=torch.nn.Sequential(estimator, to_priors)).decode_batch(detections)
    assert (given == by_density.predictions).sum() >= 39 and (given == chained).sum() >= 39


def test_a_plain_network_runs_in_evaluation_mode_without_gradients_and_is_left_as_it_was():
    model, _, detections, _ = struck(shots=200)
    layers = torch.nn.Linear(model.num_detectors, model.num_mechanisms), torch.nn.Dropout(), torch.nn.Sigmoid()
    network, modes = torch.nn.Sequential(*layers), set()
    torch.nn.init.constant_(layers[0].bias, -5)
    layers[1].register_forward_hook(lambda layer, *_: modes.add((layer.training, torch.is_grad_enabled())))
    found = Decoder(model, sensor=network, threads=2).decode_detailed(detections)
    assert modes == {(False, False)} and network.training and layers[1].training
    assert torch.equal(parity(model.check_matrix, found.corrections), detections)


def test_a_function_sees_the_detectors_in_the_users_order():
    dem = stim.DetectorErrorModel(
        "error(0.1) D0 L0\nerror(0.1) D0 D1\nerror(0.1) D1 D2\nerror(0.1) D2 D3\nerror(0.1) D3"
    )
    model = FaultModel.from_detector_error_model(
        dem + stim.DetectorErrorModel("".join(f"detector({t}) D{i}\n" for i, t in enumerate([0, 2, 1, 3])))
    )
    seen = []
    Decoder(model, sensor=lambda x: seen.append(x) or model.priors()[None]).decode([0, 1, 0, 0])
    assert not Windows(model).is_in_order and seen[0].tolist() == [[False, True, False, False]]


@pytest.mark.parametrize("form", [torch.clone, np.array, scipy.sparse.csr_array])
@pytest.mark.parametrize("window", [None, 6])
def test_mechanism_probabilities_replace_the_priors_of_a_noiseless_circuit(form, window):
    model, field, detections, _ = struck()
    priors = model.priors(field, parity=True).expand(len(detections), -1)
    expected = Decoder(model, "genie", field=field, solver="tiered", window=window).decode_detailed(detections)
    decoder, given = Decoder(model, "static", window=window), form(priors if form is torch.clone else priors.numpy())
    assert torch.equal(
        decoder.decode_detailed(detections, mechanism_probabilities=given).corrections, expected.corrections
    )
    assert torch.equal(streamed(decoder, detections, mechanism_probabilities=priors), expected.predictions)
    assert torch.equal(decoder.decode(detections[3], mechanism_probabilities=priors[3]), expected.predictions[3])


def test_mechanism_probabilities_are_checked():
    decoder = Decoder(noisy_circuit(), "static")
    shots, priors = np.zeros((2, decoder.model.num_detectors), bool), decoder.model.priors().repeat(2, 1)
    with pytest.raises(InputError, match=r"\[shots, mechanisms\]"):
        decoder.decode_batch(shots, mechanism_probabilities=priors[:, 1:])
    with pytest.raises(InputError, match="give only one"):
        decoder.decode_batch(shots, mechanism_probabilities=priors, error_probabilities=priors)
    priors[1, 4] = torch.nan
    with pytest.raises(InputError, match=r"shot 1 has nan at \[4\]"):
        decoder.decode_batch(shots, mechanism_probabilities=priors)


@pytest.mark.parametrize("cycles", [12, 70], ids=["short", "folded"])
def test_a_sensor_and_a_solver_of_ones_own_work_by_object_by_name_and_in_a_stream(cycles):
    model, _, detections, _ = struck("surface3", cycles, 6)
    by_object = Decoder(model, sensor=DriftSensor(model, gain=0.5), solver=LdpcSolver(), window=6)
    by_name = Decoder(model, "Drift", sensor={"gain": 0.5}, solver="ldpc", window=6)
    found = by_object.decode_detailed(detections)
    assert torch.equal(parity(model.check_matrix, found.corrections), detections) and found.confidence is None
    for decoder in by_name, Decoder(model, **by_name.config), pickle.loads(pickle.dumps(by_object)):
        assert torch.equal(decoder.decode_detailed(detections).corrections, found.corrections)
    assert torch.equal(streamed(by_name, detections), found.predictions)
    assert torch.equal(by_object.decode_detailed(detections[4:5]).corrections, found.corrections[4:5])
    assert by_name.config["sensor"] == {"memory": 0.5, "gain": 0.5}


def test_a_solver_of_ones_own_gives_what_ours_of_the_same_method_does():
    model, _, detections, _ = struck()
    ours = Decoder(model, "static", solver={"base": "paper", "post": "osd0"}).decode_batch(detections)
    assert (Decoder(model, "ldpc").decode_batch(detections) == ours).sum() >= 39
    found = qptorch.Solver([[1, 1, 0], [0, 1, 1]], solver=LdpcSolver()).decode_batch([[1, 0]], [0.9, 0.1, 0.1])
    assert found.tolist() == [[True, False, False]]


def test_a_solver_is_compiled_once_for_alike_windows_and_may_give_a_confidence():
    class Sure(LdpcSolver):
        def compile(self, problem):
            compiled.append(solve := super().compile(problem))
            return lambda syndromes, priors: (solve(syndromes, priors), torch.full((len(syndromes),), 3.0))

    model, _, detections, _ = struck("surface3", 70, 6)
    compiled, whole = [], Decoder(model_of("surface3", 2), "static", solver=Sure())
    assert Decoder(model, "static", solver=Sure(), window=6).decode_detailed(detections).confidence.max() < 1
    assert len(compiled) <= 4 and whole.decode_detailed([[0] * 16]).confidence.tolist() == [3]


def test_our_own_sensors_need_no_more_than_that_interface():
    model, _, detections, _ = struck()
    preset = Decoder(model, "ekf")
    task = SensorTask(Windows(model), EkfSettings(**preset.config["sensor"]), 12, 2, 1)
    own = Decoder(model, "ekf", sensor=EkfSensor(task))
    ours, theirs = own.decode_detailed(detections), preset.decode_detailed(detections)
    assert torch.equal(ours.corrections, theirs.corrections) and torch.equal(ours.density, theirs.density)


def test_a_sensors_density_is_committed_window_by_window():
    class SideInformation(qptorch.Sensor):
        history = 9

        def priors(self, view):
            widths.add(view.detections.shape[1])
            return true_logs(model, field, len(view.detections))[:, view.cycles]

    (model, field, detections, _), widths = struck(), set()
    found = Decoder(model, sensor=SideInformation(), window=6).decode_detailed(detections)
    assert torch.allclose(found.density[5].double(), true_logs(model, field, 1)[0].exp(), rtol=1e-4)
    expected = Decoder(model, "genie", field=field, solver="tiered", window=6).decode_batch(detections)
    assert (found.predictions == expected).sum() >= 38 and max(widths) >= 9 * 8


class Broken(torch.nn.Module):
    def __init__(self, shape, value):
        super().__init__()
        self.shape, self.value = shape, value

    def forward(self, detections):
        values = torch.full((len(detections), *self.shape), 0.01 if len(self.shape) == 1 else -12.0)
        values[detections.all(1)] = self.value
        return values


@pytest.mark.parametrize(
    ("shape", "value", "named"),
    [
        (None, torch.nan, "`Broken` returned a prior of NaN .* shot 70"),
        (None, 1.5, "`Broken` returned a prior of 1.5 .* shot 70"),
        ((2, 17), torch.nan, "`Broken` returned a log density of NaN .* shot 70"),
        ((17, 2), -9, r"`Broken` returned the shape \[64, 17, 2\], and not priors .* shot 0"),
    ],
)
def test_a_wrong_output_names_the_module_and_the_shot(shape, value, named):
    model, detections = model_of("surface3", 2), torch.arange(100)[:, None].expand(-1, 16) == 70
    with pytest.raises(InputError, match=named):
        Decoder(model, sensor=Broken(shape or (model.num_mechanisms,), value), threads=2).decode_batch(detections)


def test_wrong_parts_are_named():
    class Short(qptorch.WindowSolver):
        def compile(self, problem):
            return lambda syndromes, priors: syndromes

    model = model_of("surface3", 12)
    for options, named in [
        ({"sensor": lambda x: x, "window": 4}, "reads whole runs"),
        ({"sensor": 3}, "sensor must be"),
        ({"sensor": DriftSensor}, "sensor must be"),
        ({"solver": torch.nn.Identity()}, "solver must be"),
        ({"solver": Short()}, "`Short` gave corrections of shape"),
        ({"decoder": "drift", "sensor": {"gian": 1}}, "did you mean 'gain'"),
    ]:
        with pytest.raises(InputError, match=named):
            Decoder(model, **options).decode([0] * model.num_detectors)
    with pytest.raises(InputError, match="built in"):
        qptorch.register_sensor("Static", DriftSensor)
