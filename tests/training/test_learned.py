"""The decoder `learned`: at other lengths, in windows and streams, in sweeps, and with the wrong files."""

import json
import pickle
import shutil
from pathlib import Path

import numpy as np
import pytest
import stim
import torch
from mock_device import mock_device
from problems import burst, effects_of, failures, model_of, needs_native, noisy_circuit, struck
from recorded_chips import surface_chip

import qptorch
from qptorch import Decoder, FaultModel, InputError
from qptorch.circuits.model.fault_model import faults_of, folded_of
from qptorch.decoding.decoder import pipeline_of
from qptorch.physics.wild import wild_burst
from qptorch.sensors.learned.background import Experiment, background_for
from qptorch.sensors.learned.sensor import ChipSensor
from qptorch.studies.stats_file import read_stats

pytestmark = needs_native
SHARED = {"checkpoint": "shared"}


def without_reset(rounds):
    """A repetition code whose detectors compare results two rounds apart."""
    turn = "DEPOLARIZE1(0.01) 0 2 4\nCX 0 1 2 3\nTICK\nCX 2 1 4 3\nTICK\nM(0.02) 1 3\nTICK\n"
    text = (turn + "DETECTOR rec[-2]\nDETECTOR rec[-1]\n") * 2
    text += f"REPEAT {rounds - 2} {{\n{turn}DETECTOR rec[-2] rec[-6]\nDETECTOR rec[-1] rec[-5]\n}}\nM(0.03) 0 2 4\n"
    text += "DETECTOR rec[-3] rec[-2] rec[-5] rec[-7]\nDETECTOR rec[-2] rec[-1] rec[-4] rec[-6]\n"
    return stim.Circuit(text + "OBSERVABLE_INCLUDE(0) rec[-1]")


@pytest.mark.parametrize("chip", [surface_chip, without_reset])
@pytest.mark.parametrize("rounds", [6, 9, 14, 77])
def test_a_calibration_carries_over_to_stims_model_of_any_length(chip, rounds):
    recorded = chip(9)
    experiment = Experiment.of(faults_of(FaultModel.from_stim_circuit(recorded)), recorded.detector_error_model())
    carried = background_for(folded_of(FaultModel.from_stim_circuit(chip(rounds).without_noise())), [experiment])
    assert effects_of(carried) == pytest.approx(effects_of(chip(rounds).detector_error_model()), rel=1e-4)


def priors_in(decoder, detections, monkeypatch):
    """The committed ones, [shots, mechanisms]."""
    parts, priors = [], ChipSensor.priors

    def recording(sensor, view):
        own = priors(sensor, view)
        parts.append(own[:, : view.windows.first_columns[view.commit_end] - view.window.columns.start])
        return own

    with monkeypatch.context() as patch:
        patch.setattr(ChipSensor, "priors", recording)
        decoder.decode_batch(detections)
    return torch.cat(parts, 1)


def test_a_chips_network_gives_like_priors_whole_in_windows_and_in_a_stream(surface_checkpoint, monkeypatch):
    chip, sensor = surface_chip(150), {"checkpoint": surface_checkpoint}
    detections = qptorch.sample(chip, shots=20, seed=1).detections
    whole, windowed = (Decoder(chip, sensor=sensor, threads=1, **x) for x in ({}, {"window": 21, "stride": 7}))
    assert pipeline_of(windowed).timeline.windows.cycles < 120
    ours, theirs = (priors_in(each, detections, monkeypatch).log() for each in (whole, windowed))
    assert (ours - theirs).abs().mean() < 0.1 * (ours - ours.mean(0)).abs().mean()
    stream = windowed.stream(20)
    while not stream.finished:
        update = stream.push(detections[:, stream.detectors_of_next(4)])
    assert torch.equal(update.predictions, windowed.decode_batch(detections))


def test_a_million_rounds_stay_folded(surface_checkpoint):
    decoder = Decoder(surface_chip(1_000_000), sensor={"checkpoint": surface_checkpoint}, window=10)
    stream = decoder.stream(2)
    assert stream.push(torch.zeros(2, len(stream.detectors_of_next(100)))).committed_cycles.tolist() == [95, 95]


@pytest.mark.parametrize("kind", ["chip", "bursts"])
def test_a_shot_decodes_alike_in_any_batch_after_pickling_and_on_a_device(kind, surface_checkpoint):
    model, _, detections, _ = struck("surface3", 30, 70)
    if kind == "chip":
        model = surface_chip(8)
        detections = qptorch.sample(model, shots=70, seed=1).detections
    sensor = {"checkpoint": surface_checkpoint} if kind == "chip" else SHARED
    decoder = Decoder(model, sensor=sensor)
    whole, part = (
        decoder.decode_detailed(detections),
        pickle.loads(pickle.dumps(decoder)).decode_detailed(detections[37:40]),
    )
    assert torch.equal(whole.density[37:40], part.density) and torch.equal(whole.confidence[37:40], part.confidence)
    assert Decoder(model, **decoder.config).config == decoder.config and decoder.decode_batch(detections[:0]).shape == (
        0,
        1,
    )
    with mock_device():
        result = Decoder(model, sensor=sensor, device="cuda", threads=1).decode_detailed(detections)
    assert (
        torch.allclose(result.density, whole.density, rtol=1e-3)
        and (result.predictions == whole.predictions).sum() > 67
    )


def test_the_shipped_network_senses_a_burst_and_leaves_quiet_shots_to_static():
    model, field, *shots = struck("surface5", 30, 1500, peak=2e-5, width_mm=1.8)
    learned, static = Decoder(model, sensor=SHARED), Decoder(model, "static")
    genie = failures(Decoder(model, "genie", field=field, solver="tiered"), *shots)
    assert failures(learned, *shots) - genie < 0.5 * (failures(static, *shots) - genie)
    result = learned.decode_detailed(shots[0][:64])
    assert np.corrcoef(result.density.mean(0).flatten(), field.density.flatten())[0, 1] > 0.85
    assert np.mean([each.kind == "relaxation" for each in learned.bursts(result) if each.struck]) > 0.85
    quiet = qptorch.sample(model, shots=500, seed=1).detections
    ours, theirs = (each.decode_detailed(quiet).confidence for each in (learned, static))
    assert (ours == theirs).sum() >= 490


def test_model_selection_refines_other_noise_and_names_it():
    model = FaultModel.from_stim_circuit(noisy_circuit("surface_code:rotated_memory_x", 5, 24, 0.001), pitch_mm=1.77)
    place = {"xy_mm": tuple(model.xy_mm.mean(0)), "spread_mm": 6, "course": "lasting", "onset_us": 0, "strength": 0.3}
    field = wild_burst("dephasing", 1, model.t_us, model.xy_mm, **place)
    shots, is_struck = qptorch.sample(model, field, shots=32, seed=1), torch.as_tensor(field.noise["dephasing"] > 0.2)
    checked, plain = (Decoder(model, sensor={**SHARED, "check": x}).decode_detailed(shots[0]) for x in (True, False))
    assert not torch.equal(checked.noise["dephasing"], plain.noise["dephasing"])
    assert float(checked.noise["dephasing"][:, is_struck].mean()) == pytest.approx(0.3, rel=0.4)
    assert np.mean([each.kind == "dephasing" for each in Decoder(model, sensor=SHARED).bursts(checked)]) > 0.8


@pytest.mark.parametrize("is_recorded", [True, False])
def test_training_runs_on_a_device(is_recorded, tmp_path, monkeypatch):
    monkeypatch.setattr("qptorch.training.recordings._NETWORKS", 1)
    monkeypatch.setattr("qptorch.training.simulation._HELD_OUT_SHOTS", (64, 64))
    monkeypatch.setattr("qptorch.training.simulated_lesson._HELD_OUT_BATCHES", 1)
    chip = surface_chip(3)
    shots = qptorch.sample(chip, shots=1500, seed=1) if is_recorded else ()
    on_host = qptorch.train(chip, *shots, out=tmp_path / "x.pt", steps=2).curve
    with mock_device():
        curve = qptorch.train(chip, *shots, out=tmp_path / "x.pt", steps=2, device="cuda", threads=1).curve
    assert curve[-1].held_out_loss == pytest.approx(on_host[-1].held_out_loss, rel=0.01)
    assert curve[-1].held_out_loss != curve[0].held_out_loss


def test_sweeps_and_rate_take_a_checkpoint_and_name_it_by_its_content(cli, surface_checkpoint):
    surface_chip(5).to_file("chip.stim")
    config = 'codes = "chip.stim"\nmax_shots = 500\nstrikes = { kind = "none" }\n'
    for name in "first.pt", "renamed.pt":
        shutil.copy(surface_checkpoint, name)
        Path("c.toml").write_text(
            config + f'decoders = [{{ decoder = "learned", sensor = {{ checkpoint = "{name}" }} }}]'
        )
        cli("sweep c.toml --out s.csv")
    (row,) = read_stats(Path("s.csv"))
    assert row.shots == 500 and 0 < row.errors < 50 and row.json_metadata["settings"]["solver"]["base"] == "min-weight"
    cli("plot s.csv --out s.png")
    found = json.loads(cli("rate --circuit chip.stim --checkpoint first.pt --seed 1 --json"))
    assert found["low"] / 2 < row.errors / 500 < 2 * found["high"]


def test_the_wrong_file_or_circuit_is_named(surface_checkpoint, tmp_path):
    chip, sensor = surface_chip(10), {"checkpoint": surface_checkpoint}
    reordered = stim.Circuit(
        str(chip).replace(
            "OBSERVABLE_INCLUDE(0) rec[-3] rec[-6] rec[-9]", "OBSERVABLE_INCLUDE(0) rec[-1] rec[-4] rec[-7]"
        )
    )
    for circuit, cause in [
        (noisy_circuit(distance=5), "another chip .* 49 qubits, and not 17"),
        (surface_chip(10, "z"), "is the basis the same"),
        (reordered, "cycle 0 of the circuit is like none"),
        (chip.detector_error_model(), "needs the circuit"),
    ]:
        with pytest.raises(InputError, match=cause):
            Decoder(circuit, sensor=sensor)
    with pytest.raises(InputError, match="goes with the decoder `learned`"):
        Decoder(chip, "adaptive", sensor=sensor)
    with pytest.raises(InputError, match="needs a file from `qptorch train`"):
        Decoder(chip, "learned")
    with pytest.warns(UserWarning, match="the error model is ignored"):
        Decoder(FaultModel.from_stim_circuit(chip, dem=chip.detector_error_model()), sensor=sensor)
    path = tmp_path / "other.pt"
    qptorch.nn.BurstNetwork.load().save(path)
    with pytest.raises(InputError, match="not from `qptorch train`"):
        Decoder(chip, "learned", sensor={"checkpoint": path})
    for damage, cause in [
        (lambda x: x["networks"][0]["chip.read.weight"].fill_(torch.nan), "NaN"),
        (lambda x: x["shape"].update(slots=1 << 40), "damaged"),
        (lambda x: x.pop("solver"), "damaged"),
        (lambda x: x["experiments"][0].update(error_model="error(2) D0"), "damaged"),
        (lambda x: x.update(layout=Path("x")), "never unpickled"),
    ]:
        content = torch.load(surface_checkpoint)
        damage(content["learned"])
        torch.save(content, path)
        with pytest.raises(InputError, match=cause):
            Decoder(chip, "learned", sensor={"checkpoint": path})


def test_training_on_own_fields_gains_and_belongs_to_its_chip(cli):
    model = model_of("surface3", 16)
    Path("fields").mkdir()
    for number in range(5):
        burst(model, peak=(2 + number) * 1e-5, width_mm=1.0).save(f"fields/{number}.npz")
    qptorch.surface_code(3, cycles=16).to_file("c.stim")
    assert "4,096 held-out shots" in cli("train --circuit c.stim --field fields --steps 40 --out mine.pt")
    longer = model_of("surface3", 30)
    shots = qptorch.sample(longer, burst(longer, peak=4e-5, width_mm=1.0), shots=2000, seed=1)
    assert failures(Decoder(longer, sensor={"checkpoint": "mine.pt"}), *shots) < 0.8 * failures(
        Decoder(longer, "static"), *shots
    )
    with pytest.raises(InputError, match="another chip"):
        Decoder(model_of("surface5", 4), sensor={"checkpoint": "mine.pt"})
    (density, *_), (later, *_) = (
        next(iter(qptorch.nn.StrikeDataset(model, fields=sorted(Path("fields").iterdir()), start=x))) for x in (0, 6)
    )
    assert float(later.max() / density.max()) == pytest.approx(1.5, rel=0.01)


def test_a_simulation_that_does_harm_leaves_adaptive(tmp_path, monkeypatch):
    monkeypatch.setattr("qptorch.training.report.Scores.lead_over", lambda *_: 0.0)
    (model, _, detections, _), path = struck(), tmp_path / "x.pt"
    assert "no gain" in str(qptorch.train(model, out=path, steps=2))
    ours, theirs = (Decoder(model, sensor=x).decode_detailed(detections) for x in ({"checkpoint": path}, None))
    assert torch.equal(ours.density, theirs.density) and torch.equal(ours.confidence, theirs.confidence)
