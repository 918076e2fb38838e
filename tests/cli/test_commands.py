import csv
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import stim
import torch
from problems import noisy_circuit

import qptorch

DECODE = "decode --circuit run/circuit.stim --in run/detections.b8 --in_format b8 --out p.01"


@pytest.fixture
def run(cli):
    cli("sample --out run --code surface3 --cycles 12 --shots 64 --xy_mm 0 0 --spread_mm 2 --energy_kev 400")
    return stim.read_shot_data_file(path="run/detections.b8", format="b8", num_detectors=96)


@pytest.mark.parametrize("shot_format", ["01", "b8", "r8", "ptb64", "hits", "dets"])
def test_decode_reads_and_writes_every_format(cli, run, shot_format):
    stim.write_shot_data_file(data=run, path="d", format=shot_format, num_detectors=96)
    files = f"--in d --in_format {shot_format} --out p --out_format {shot_format} --obs_in run/observables.01"
    report = cli(f"decode --circuit run/circuit.stim {files}")
    expected = qptorch.Decoder(stim.Circuit.from_file("run/circuit.stim")).decode_batch(run).numpy()
    np.testing.assert_array_equal(stim.read_shot_data_file(path="p", format=shot_format, num_observables=1), expected)
    actual = stim.read_shot_data_file(path="run/observables.01", format="01", num_observables=1)
    assert report.startswith(f"{(actual != expected).sum()} failures in 64 shots")


def test_decode_saves_estimates_diagnostics_and_a_picture(cli, run):
    cli(f"{DECODE} --field_out e.npz --bursts_out b.csv --heatmap_out h.png")
    rows = list(csv.DictReader(Path("b.csv").read_text().splitlines()))
    assert len(rows) == 64 and sum(int(row["struck"]) for row in rows) > 55
    assert qptorch.Field.load("e.npz", shot=5).density.max() == pytest.approx(float(rows[5]["peak_density"]), rel=1e-3)
    cli("plot e.npz --shot 5 --out e.png")
    cli("plot run/field.npz --kind layout --circuit run/circuit.stim --out l.png")
    assert all(Path(name).read_bytes().startswith(b"\x89PNG") for name in ("h.png", "e.png", "l.png"))


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--window 2 --stride 3", "stride"),
        ("--window soon", "window"),
        ("--decoder ekff", "did you mean 'ekf'"),
        ("--decoder genie", "--field"),
        ("--decoder genie --field short.npz", "covers"),
        ("--decoder genie --field nan.npz", "NaN"),
        ("--decoder static --field_out e.npz", "estimates no density"),
        ("--field_out e.npz --obs_in few.01", "more shots"),
        ("--field_out run/circuit.stim", "named twice"),
        ("--heatmap_out nowhere/h.png", "does not exist"),
        ("--threads 0", "threads"),
        ("--nonsense 1", "--nonsense"),
        (f"--device cuda:{torch.cuda.device_count()}", "GPUs"),
    ],
)
def test_bad_input_gets_one_line_and_leaves_nothing(cli, run, flags, cause):
    qptorch.muon_strike(0, duration_us=3).save("short.npz")
    np.savez("nan.npz", density=[[np.nan]], t_us=[0], xy_mm=[[0, 0]])
    Path("few.01").write_text("0\n1\n")
    before = set(os.listdir())
    cli(f"{DECODE} {flags}", fails=cause)
    assert set(os.listdir()) == before


def test_shots_that_do_not_fit_or_that_nothing_explains(cli, run):
    Path("run/detections.b8").write_bytes(b"\0" * 13)
    cli(DECODE, fails="left over")
    Path("m.dem").write_text("error(0.1) D0 D1 L0")
    Path("d.01").write_text("11\n" * 70 + "10\n")
    cli("decode --dem m.dem --in d.01 --out p.01", fails="explains shot 70")
    cli("decode --dem m.dem --in d.01 --decoder adaptive", fails="needs a circuit")
    assert not Path("p.01").exists()
    Path("d.01").write_text("")
    assert cli("decode --dem m.dem --in d.01") == ""


def test_positions_and_an_error_model_stand_in_for_coordinates_and_noise(cli):
    circuit = noisy_circuit(rounds=8, p=0.002)
    circuit.to_file("full.stim")
    circuit.detector_error_model(decompose_errors=True).to_file("m.dem")
    Path("bare.stim").write_text("\n".join(x for x in str(circuit.without_noise()).splitlines() if "QUBIT_" not in x))
    table = (f"{qubit},{x},{y}\n" for qubit, (x, y) in circuit.get_final_qubit_coordinates().items())
    Path("xy.csv").write_text("".join(table))
    cli("sample --circuit full.stim --out run --shots 40 --xy_mm 3 3 --spread_mm 2 --out_format 01")
    bare = "decode --in run/detections.01 --circuit bare.stim --dem m.dem"
    cli(f"{bare} --decoder adaptive", fails="positions")
    assert cli(bare) == cli("decode --in run/detections.01 --circuit full.stim --decoder static")
    assert cli(f"{bare} --positions xy.csv") == cli("decode --in run/detections.01 --circuit full.stim")


def test_pipes_work_and_a_machine_without_kernels_is_told_once(cli):
    Path("m.dem").write_text("error(0.1) D0 L0")
    program = "import sys; sys.modules['qptorch_native'] = None; from qptorch.cli import main; main()"
    command = [sys.executable, "-c", program, "decode", "--dem", "m.dem"]
    done = subprocess.run(command, input="1\n0\n", capture_output=True, text=True, check=True)
    assert done.stdout == "1\n0\n" and done.stderr.count("not built") == 1


def test_demo_doctor_and_strikes(cli):
    table = cli("demo --shots 4 --cycles 6 --out d")
    assert (
        all(name in table for name in ("uniform", "ekf", "em-window", "genie", "adaptive"))
        and "readout fails" in table
        and len(os.listdir("d")) == 3
    )
    assert "kernels on cpu" in cli("doctor")
    cli("strikes --out s --count 2 --seed 7")
    assert qptorch.Field.load("s/surrogate-00008.npz").digest() == qptorch.muon_strike(8).digest()
