"""Training on recordings, from Python and by the command."""

from pathlib import Path

import numpy as np
import pytest
import scipy.stats
import stim
import torch
from problems import failures, needs_native
from recorded_chips import flickering_chip, surface_chip

import qptorch
from qptorch import Decoder, FaultModel, InputError
from qptorch.files.checkpoints import write_checkpoint
from qptorch.sensors.learned.checkpoint import Checkpoint
from qptorch.training import loop, recordings
from qptorch.training.report import Scores

pytestmark = [needs_native, pytest.mark.filterwarnings("ignore:.*too few to tell", "ignore:.*sensing needs")]


@pytest.fixture(autouse=True)
def two_networks(monkeypatch):
    monkeypatch.setattr(recordings, "_NETWORKS", 2)


@pytest.fixture
def always_kept(monkeypatch):
    monkeypatch.setattr(recordings, "_LEAST_LEAD", -np.inf)


def write(name, bits):
    stim.write_shot_data_file(data=bits, path=name, format=name[-2:], num_detectors=bits.shape[1])


def test_pooled_experiments_beat_calibration_at_another_length_with_a_fair_confidence(cli):
    for rounds in 6, 9:
        circuit, records, detections, observables = flickering_chip(rounds, 8000, rounds)
        circuit.to_file(f"{rounds}.stim"), write(f"{rounds}.b8", detections), write(f"{rounds}.01", observables)
    pooled = " ".join(f"--circuit {n}.stim --in {n}.b8 --obs_in {n}.01" for n in (6, 9))
    out = cli(f"train {pooled} --out chip.pt --steps 200 --plot curve.png")
    assert "2,400 held-out shots" in out and "no gain" not in out and Path("curve.png").stat().st_size > 5000
    assert not Path("chip.pt.resume").exists() and "learned" in torch.load("chip.pt", weights_only=True)

    circuit, records, detections, observables = flickering_chip(12, 6000, 0)
    start = Decoder(qptorch.calibrate(circuit, flickering_chip(12, 8000, 99)[2]))
    result = Decoder(circuit, sensor={"checkpoint": Path("chip.pt")}).decode_detailed(detections)
    wrong = int((result.predictions != observables).sum())
    assert wrong < 0.7 * failures(start, detections, observables)
    assert float(torch.sigmoid(-result.confidence).sum()) == pytest.approx(wrong, rel=0.35)
    circuit.to_file("12.stim"), write("records.b8", records)
    assert cli("decode --circuit 12.stim --checkpoint chip.pt --records records.b8 --out p.01").startswith(
        f"{wrong} fail"
    )


def test_raw_records_give_the_checkpoint_of_their_detections_on_any_threads(cli, always_kept):
    circuit, records, detections, observables = flickering_chip(5, 4000, 1)
    circuit.to_file("c.stim"), write("records.01", records)
    cli("train --circuit c.stim --records records.01 --out a.pt --steps 12 --threads 1")
    qptorch.train(circuit, records, records=True, out="b.pt", steps=12)
    qptorch.train(circuit, detections, observables[:, 0], out="c.pt", steps=12)
    first, *others = (Checkpoint.load(f"{name}.pt").networks[1].chip.write.weight for name in "abc")
    assert first.any() and all(torch.equal(first, each) for each in others)


def test_a_killed_training_resumes_to_the_same_weights(tmp_path, monkeypatch, always_kept):
    (circuit, _, *shots), whole, cut = flickering_chip(5, 1500, 1), tmp_path / "whole.pt", tmp_path / "cut.pt"
    monkeypatch.setattr(loop, "_SAVE_SECONDS", 0)

    def kill(share):
        if share > 0.5:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        qptorch.train(circuit, *shots, out=cut, steps=12, progress=kill)
    with pytest.raises(InputError, match="unfinished training"):
        Decoder(circuit, "learned", sensor={"checkpoint": f"{cut}.resume"})
    state = Path(f"{cut}.resume").read_bytes()
    assert not cut.exists() and qptorch.train(circuit, *shots, out=cut, steps=12).resumed_at == 6
    Path(f"{whole}.resume").write_bytes(state[:100])
    with pytest.raises(InputError, match="in the way"):
        qptorch.train(circuit, *shots, out=whole, steps=12)
    Path(f"{whole}.resume").unlink()
    qptorch.train(circuit, *shots, out=whole, steps=12)
    assert torch.equal(*(Checkpoint.load(path).networks[0].chip.read.weight for path in (whole, cut)))
    Path(f"{cut}.resume").write_bytes(state)
    with pytest.warns(UserWarning, match="starts afresh"):
        assert qptorch.train(circuit, *shots, out=cut, steps=2, seed=1).resumed_at == 0


def test_without_a_gain_the_file_decodes_as_calibration_and_adaptive_do(tmp_path):
    chip, path = surface_chip(4), str(tmp_path / "chip.pt")
    detections, observables = qptorch.sample(chip, shots=4000, seed=1)
    report = qptorch.train(chip.without_noise(), detections, observables, out=path, steps=3)
    assert not report.kept and "no gain" in str(report) and report.start == "adaptive"
    start = FaultModel.from_stim_circuit(chip, dem=qptorch.calibrate(chip.without_noise(), detections))
    fresh = qptorch.sample(chip, shots=3000, seed=2).detections
    ours = Decoder(chip.without_noise(), "learned", sensor={"checkpoint": path})
    assert torch.equal(ours.decode_batch(fresh), Decoder(start, "adaptive").decode_batch(fresh))


def test_bad_input_names_its_cause_and_writes_nothing(cli):
    circuit, records, detections, observables = flickering_chip(5, 4000, 1)
    other = surface_chip(3)
    theirs = qptorch.sample(other, shots=600, seed=1)
    for arguments, cause in [
        ((circuit, detections[:200], observables[:200]), "200 shots are too few"),
        ((circuit, detections, observables[1:]), "4,000 shots, but observables of 3,999"),
        ((circuit, detections, np.hstack([observables] * 2)), r"observables must have shape \[shots, 1\]"),
        ((circuit, detections), "true observables"),
        ((circuit, records, observables), "records=True"),
        ((circuit, detections, ~observables), "do not go with the detections"),
        (([circuit, circuit], detections, observables), "a list of as many"),
        (([circuit, other], [detections, theirs[0]], [observables, theirs[1]]), "circuit 2 is of another chip"),
        ((circuit.detector_error_model(), detections, observables), "needs the circuit"),
    ]:
        with pytest.raises(InputError, match=cause):
            qptorch.train(*arguments, out="x.pt", steps=1)
    circuit.to_file("c.stim"), write("d.b8", detections), write("o.01", observables[:900])
    cli("train --circuit c.stim --in d.b8 --out x.pt", fails="give --obs_in")
    cli("train --circuit c.stim --in d.b8 --obs_in o.01 --out x.pt", fails="d.b8 has 4000 shots, but o.01 has 900")
    cli("train --circuit c.stim --in d.b8 d.b8 --obs_in o.01 --out x.pt", fails="one for each experiment")
    cli("train --circuit c.stim --in d.b8 --obs_in o.01 --out d.b8", fails="--out")
    cli("train --circuit c.stim --out x.pt", fails="sensing needs qubit positions")
    cli("train --circuit c.stim --out x.pt --minutes 0", fails="minutes must be")
    assert not list(Path().glob("x.pt*"))


@pytest.mark.parametrize(("wins", "losses"), [(4, 0), (5, 0), (6, 0), (9, 2), (12, 2), (60, 40), (65, 40)])
def test_a_network_is_kept_where_the_exact_sign_test_finds_a_gain(wins, losses):
    failed = np.arange(wins + losses) < losses
    lead, test = (
        Scores(failed, failed).lead_over(~failed),
        scipy.stats.binomtest(wins, wins + losses, alternative="greater"),
    )
    assert (lead >= recordings._LEAST_LEAD) == (test.pvalue < 0.023)


def test_the_state_of_a_large_code_can_be_read_again(tmp_path):
    """That of [[144,12,12]] takes 68 MB."""
    state = {"identity": "large", "weights": torch.ones(20_000_000)}
    write_checkpoint(tmp_path / "x.resume", {"training": state})
    assert loop.resumable_state(tmp_path / "x.resume", "large")["weights"].all()
