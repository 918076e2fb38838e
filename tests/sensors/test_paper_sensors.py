import pytest
import torch
from problems import decoder_of, failures, needs_native, struck

from qptorch import Decoder
from qptorch.circuits.model.fault_model import faults_of
from qptorch.decoding.presets import PRESETS
from qptorch.sensors.paper import native_kernels, torch_kernels
from qptorch.sensors.paper.em import EmSettings, learning_rate
from qptorch.sensors.paper.operands import FilterCycle
from qptorch.sensors.paper.pseudo_measurements import PseudoMeasurement
from qptorch.sensors.paper.selection import outputs_of


def test_the_schedule_warms_up_and_then_falls():
    settings = EmSettings(passes=1, steps=101)
    rates = [learning_rate(settings, step) for step in (0, 5, 10, 55, 100)]
    assert rates == pytest.approx([0.01, 0.255, 0.5, 0.255, 0.01])


def test_the_gradients_of_algorithm_1_check():
    model = struck("surface3", 2)[0]
    decoder, generator = Decoder(model, "em", sensor={"learn_kappa": True}), torch.Generator().manual_seed(0)
    logs = (torch.rand(3, 17, 1, dtype=torch.float64, generator=generator) * 3 - 15).requires_grad_()
    targets = torch.rand(model.num_mechanisms, 1, dtype=torch.float64, generator=generator)

    def loss(logs, kappa):
        own = decoder._pipeline.sensor.dynamics(decoder._pipeline.timeline.windows.window(0, 2))
        dynamics = torch_kernels.dynamics_loss(own, logs, kappa).sum()
        return dynamics + faults_of(model).prior_map.cross_entropy(logs[1:].flatten(0, 1), targets)

    assert torch.autograd.gradcheck(loss, (logs, torch.tensor(0.4, dtype=torch.float64, requires_grad=True)))


@pytest.mark.parametrize("covariance", ["dense", "diagonal"])
def test_the_filter_is_the_textbook_one_with_autograds_jacobian(covariance):
    sensor = Decoder(struck()[0], "ekf", sensor={"covariance": covariance})._pipeline.sensor
    settings, generator, eye = sensor.settings, torch.Generator().manual_seed(0), torch.eye(17, dtype=torch.float64)
    logs, measured = torch.rand(2, 17, 1, dtype=torch.float64, generator=generator) * 5 - 16

    def move(z):
        return sensor.diffusion(z.exp()[:, None], settings.kappa, 0.921).log()[:, 0]

    jacobian = torch.autograd.functional.jacobian(move, logs[:, 0])
    predicted = 0.7 * jacobian @ jacobian.T + settings.process_variance * eye
    predicted = predicted if sensor.dense else predicted * eye
    gain = predicted @ torch.linalg.inv(predicted + settings.measurement_variance * eye)
    state = 0.7 * eye[None] if sensor.dense else torch.full_like(logs, 0.7)
    cycle = FilterCycle(torch.stack([logs, logs]), measured, torch.ones(17, dtype=torch.bool), state, True)
    torch_kernels.filter_cycle(sensor.transitions[1], cycle)
    assert torch.allclose(state[0] if sensor.dense else state * eye, (eye - gain) @ predicted)
    moved = move(logs[:, 0])[:, None]
    assert torch.allclose(cycle.log_density[1], moved + gain @ (measured - moved))


@needs_native
@pytest.mark.parametrize("qubits", [2, 19, 40, 131])
def test_the_fused_kernels_match_autograd_and_the_plain_filter(qubits):
    ours, reference = (outputs_of(each, torch.device("cpu"), qubits, 35) for each in (native_kernels, torch_kernels))
    torch.testing.assert_close(ours, reference, rtol=2e-3, atol=1e-4)


@needs_native
@pytest.mark.parametrize(
    ("name", "sensor"),
    [
        ("em", {"passes": 2, "steps": 4}),
        ("em", {"passes": 2, "steps": 4, "learn_kappa": True}),
        ("em", {"passes": 2, "steps": 4, "kappa": 5}),
        ("em-window", {"passes": 2, "steps": 2}),
        ("ekf", {}),
    ],
    ids=str,
)
def test_whole_runs_estimate_what_plain_torch_does(name, sensor):
    model, _, detections, _ = struck("surface3", 24, 6, peak=3e-5)
    ours, reference = (
        Decoder(model, name, sensor=sensor, backend=backend).decode_detailed(detections).density.log()
        for backend in ("native", "torch")
    )
    assert reference.max() - reference.min() > 1 and (ours - reference).abs().flatten(1).amax(1).median() < 0.01


def test_posteriors_equal_to_the_priors_measure_the_density_itself():
    prior_map = struck()[0]._faults.prior_map
    logs = torch.linspace(-15, -11, prior_map.sites, dtype=torch.float64)[:, None]
    pseudo = PseudoMeasurement(prior_map)
    ratio = pseudo(logs, prior_map(logs), prior_map(logs)) / logs.exp()
    assert (ratio[pseudo.measured.array] - 1).abs().max() < 0.02


@needs_native
def test_each_sensor_closes_its_share_of_the_gap_to_the_genie():
    model, field, *shots = struck("surface7", 24, 384, peak=4e-5)
    counts = {name: failures(decoder_of(model, name, field), *shots) for name in ("uniform", "genie")}
    gap = counts["uniform"] - counts["genie"]
    assert gap > 25
    told = {"paper": counts["genie"], "tiered": failures(Decoder(model, "genie", field=field, solver="tiered"), *shots)}
    for name, share, own_share in [
        ("ekf", 0.2, 0.2),
        ("em-window", 0.4, 0.35),
        ("em", 0.6, 0.35),
        ("adaptive-stream", 0.75, 0.4),
        ("adaptive", 0.8, 0.5),
    ]:
        failed = failures(Decoder(model, name), *shots)
        assert failed <= counts["uniform"] - share * gap, name
        # The sensor's own part: against the same solver in the same windows, with the background's priors.
        solver, window, stride = PRESETS[name][2:5]
        blind = failures(Decoder(model, "static", solver=solver, window=window, stride=stride), *shots)
        assert blind - failed >= own_share * (blind - told[solver]) > 0, name
