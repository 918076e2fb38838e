import pickle

import numpy as np
import pytest
import torch
from problems import failures, model_of, needs_native
from wild_chip import burst_of, chip

import qptorch
from qptorch import Decoder
from qptorch.base import native
from qptorch.sensors.adaptive.model_selection import ModelSelection
from qptorch.sensors.adaptive.shapes import Shapes

pytestmark = needs_native


@pytest.mark.parametrize(("kind", "strength"), [("readout", 0.35), ("readout", 0.5), ("dephasing", 0.25)])
def test_a_burst_near_saturation_gets_its_kind_and_its_strength(kind, strength):
    decoder = Decoder(chip())
    shots = qptorch.sample(chip(), burst_of(kind, strength, spread_mm=4), shots=40, seed=1)
    named = [burst for burst in decoder.bursts(decoder.decode_detailed(shots.detections)) if burst.kind == kind]
    assert len(named) >= 34 and 0.6 < np.median([burst.strength for burst in named]) / strength < 1.5


def test_the_check_beats_the_network_alone_under_a_strong_burst():
    shots = qptorch.sample(chip(), burst_of("readout", 0.4, onset_us=6), shots=256, seed=2)
    checked, unchecked = (failures(Decoder(chip(), sensor={"check": check}), *shots) for check in (True, False))
    assert checked < 0.6 * unchecked


def test_no_fit_claims_a_probability_over_one_where_bp_swings(monkeypatch):
    """The [[90,8,10]] code, with most qubits dephased fully and a few defective."""
    x, y = (np.kron(np.roll(np.eye(15, dtype=int), i, 1), np.roll(np.eye(3, dtype=int), 1 - i, 1)) for i in (1, 0))
    power = np.linalg.matrix_power
    a, b = power(x, 9) + y + y @ y, power(x, 0) + x @ x + power(x, 7)
    circuit = qptorch.css_code(np.hstack([a, b]), np.hstack([b.T, a.T]), cycles=12, noise=0.0005)
    model, qubits = qptorch.FaultModel.from_stim_circuit(circuit), np.tile(np.arange(180), (12, 1))
    density, noise = np.where(qubits % 40 == 7, 1e-4, 1e-8), {"dephasing": 0.3 * (qubits % 3 > 0)}
    field = qptorch.Field(density, t_us=model.t_us, xy_mm=model.xy_mm, noise=noise)
    shots = qptorch.sample(model, field, shots=32, seed=1)
    fit, evidence = ModelSelection._fit, []
    monkeypatch.setattr(ModelSelection, "_fit", lambda *x: evidence.append(fit(*x)) or evidence[-1])
    failed = failures(Decoder(model), *shots)
    assert torch.cat(evidence, 1).max() < 0 and failed <= failures(Decoder(model, sensor={"check": False}), *shots) + 1


def test_a_checked_shot_does_not_depend_on_its_batch_or_on_pickling():
    kinds = ("readout", 0.3), ("relaxation", 5e-6), ("gate", 0.05)
    detections = torch.cat([qptorch.sample(chip(), burst_of(*each), shots=5, seed=3).detections for each in kinds])
    decoder = Decoder(chip())
    together, copy = decoder.decode_detailed(detections), pickle.loads(pickle.dumps(decoder))
    for shot in (0, 7, 14):
        alone = copy.decode_detailed(detections[shot : shot + 1])
        assert torch.equal(alone.density[0], together.density[shot])
        assert all(torch.equal(alone.noise[kind][0], together.noise[kind][shot]) for kind in alone.noise)
        assert alone.confidence[0] == together.confidence[shot]


def test_a_checkpoint_keeps_its_own_later_rounds_unless_the_check_is_asked_for(tmp_path):
    qptorch.nn.BurstNetwork.load().save(tmp_path / "same.pt")
    detections = qptorch.sample(chip(), burst_of("readout", 0.3), shots=4, seed=4).detections
    same, shipped = {"checkpoint": str(tmp_path / "same.pt")}, {"checkpoint": "version-2"}
    decoders = [
        Decoder(chip(), sensor=x) for x in (same, {**shipped, "check": False}, {**same, "check": True}, shipped)
    ]
    saved, unchecked, asked, checked = (each.decode_detailed(detections).noise["readout"] for each in decoders)
    assert torch.equal(saved, unchecked) and torch.equal(asked, checked) and not torch.equal(saved, checked)
    assert [each.config["sensor"]["check"] for each in decoders] == [False, False, True, True]


def test_the_config_denies_a_check_that_cannot_run(monkeypatch):
    model = model_of("surface3", 4)
    with pytest.warns(UserWarning, match="does not apply to a version 1 checkpoint"):
        assert not Decoder(model, sensor={"checkpoint": "version-1", "check": True}).config["sensor"]["check"]
    assert not Decoder(model, sensor={"refine": False}).config["sensor"]["check"]
    monkeypatch.setattr(native, "kernels", lambda: None)
    assert not Decoder(model, backend="torch").config["sensor"]["check"]


def test_the_shapes_priors_add_up_to_one():
    shapes = Shapes(chip().xy_mm, grid=1, rings=8)
    footprints = np.exp(shapes.log_priors).sum() * shapes.rings.rows / 8 + np.exp(shapes.scattered_log_prior)
    assert 14 * footprints == pytest.approx(1)
    assert shapes.first.sum() == pytest.approx(1) and shapes.next.sum(1) == pytest.approx(1)
