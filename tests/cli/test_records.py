"""Raw records, sweep bits and the chip's reports, from files."""

import io
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse
import stim
from problems import noisy_circuit

import qptorch
from qptorch.cli import decode_inputs, run

MEMORY = noisy_circuit("surface_code:rotated_memory_z", rounds=4)
START = next(i for i, item in enumerate(MEMORY) if item.name == "TICK")
SWEPT = MEMORY[:START] + stim.Circuit("CX sweep[0] 1 sweep[1] 3") + MEMORY[START:]


def write(name, bits):
    stim.write_shot_data_file(data=bits, path=name, format=name.split(".")[1], num_measurements=bits.shape[1])


@pytest.mark.parametrize("kind", ["01", "b8", "dets"])
def test_three_commands_take_records_and_sweep_bits(cli, kind):
    records, sweep = SWEPT.compile_sampler(seed=1).sample(2000), np.zeros((2000, 2), bool)
    sweep[::50, 0] = True
    detections = SWEPT.compile_m2d_converter().convert(measurements=records, sweep_bits=sweep, append_observables=False)
    SWEPT.to_file("c.stim")
    write(f"m.{kind}", records), write(f"s.{kind}", sweep), write("d.01", detections), write("few.01", sweep[1:])
    given = f"--circuit c.stim --records m.{kind} --sweep_bits s.{kind}"
    expected = qptorch.Decoder(SWEPT).decode_measurements(records, sweep)
    assert f"{expected.sum()} failures in 2000" in cli(f"decode {given} --out o.01")
    assert Path("o.01").read_text().split() == [str(int(x)) for x in expected]
    for command in ("scan --json", "calibrate --out -"):
        assert cli(f"{command} {given}") == cli(f"{command} --circuit c.stim --in d.01")
    cli(f"decode --circuit c.stim --records m.{kind} --sweep_bits few.01", fails="more shots than few.01")
    cli(f"decode {given} --in d.01", fails="not both")


@pytest.mark.filterwarnings("ignore:.*bits set past")
@pytest.mark.parametrize("command", ["decode", "scan", "calibrate --out m.dem"])
@pytest.mark.parametrize(("kind", "shots"), [("b8", 1000), ("b8", 1001), ("01", 50), ("hits", 50), ("r8", 50)])
def test_records_that_are_given_as_detections_are_named(cli, command, kind, shots):
    MEMORY.to_file("c.stim")
    write(f"m.{kind}", MEMORY.compile_sampler(seed=1).sample(shots))
    cli(f"{command} --circuit c.stim --in m.{kind}", fails="raw measurement records; give them with --records")


def test_a_repetition_codes_records_are_told_from_its_detections_and_observables(cli, capfd):
    circuit = noisy_circuit("repetition_code:memory", distance=5, rounds=4)
    circuit.to_file("c.stim")
    write("m.b8", circuit.compile_sampler(seed=1).sample(500))
    write("a.b8", circuit.compile_detector_sampler(seed=1).sample(500, append_observables=True))
    cli("decode --circuit c.stim --decoder static --in m.b8", fails="detections: these look like raw measurement")
    assert run(["decode", "--circuit", "c.stim", "--in", "a.b8"]) == 0
    assert "appended_observables" in (said := capfd.readouterr().err) and "records" not in said


def test_records_are_named_in_a_pipe_and_without_a_circuit(cli, monkeypatch, capfd):
    circuit = noisy_circuit(rounds=4, p=0.001)
    circuit.to_file("c.stim"), circuit.detector_error_model().to_file("c.dem")
    write("m.b8", circuit.compile_sampler(seed=1).sample(1000))
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(Path("m.b8").read_bytes())))
    cli("decode --circuit c.stim --in_format b8", fails="--records")
    assert run(["decode", "--dem", "c.dem", "--in", "m.b8"]) == 0
    assert "raw measurement records" in capfd.readouterr().err


def test_reports_are_streamed_from_their_files(cli, monkeypatch):
    monkeypatch.setattr(decode_inputs, "_PIECE_BYTES", 100_000)
    rng, detections = np.random.default_rng(0), MEMORY.compile_detector_sampler(seed=1).sample(60)
    told = {
        "error_probabilities": scipy.sparse.random_array(
            (60, MEMORY.detector_error_model().num_errors), density=0.1, rng=rng
        )
        / 3,
        "measurement_errors": np.asfortranarray(rng.uniform(0, 0.2, (60, MEMORY.num_measurements))),
        "erased": (rng.random((60, 4, 17)) < 0.02).astype(">i2"),
    }
    MEMORY.to_file("c.stim"), write("d.01", detections), scipy.sparse.save_npz("p.npz", told["error_probabilities"])
    np.save("m.npy", told["measurement_errors"]), np.save("e.npy", told["erased"])
    given = "decode --circuit c.stim --in d.01 --error_probabilities p.npz --measurement_errors m.npy --erased"
    expected = [str(int(x)) for x in qptorch.Decoder(MEMORY).decode_batch(detections, **told)]
    assert cli(given, "e.npy").split() == expected != cli("decode --circuit c.stim --in d.01").split()
    told["erased"][59, 0, 0] = 2
    for values, named in (
        (told["erased"], "shot 59"),
        (told["erased"][:59], "more shots than the 59"),
        (np.zeros((61, 4, 17)), "has 61"),
        (np.zeros((60, 4)), "bad.npy: erased must be"),
        (np.array([{}]), "not real"),
    ):
        np.save("bad.npy", values)
        cli(given, "bad.npy", "--out", "o.01", fails=named)
    cli(given, "d.01", fails="not a readable .npy")
    assert not Path("o.01").exists()
