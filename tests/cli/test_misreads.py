"""Input that must give the right answer or a message, and never a wrong answer in silence."""

import os
import re
import signal
import subprocess
import sys
import time
from pathlib import Path

import cyclopts
import numpy as np
import pytest
import stim
from problems import noisy_circuit

import qptorch
from qptorch import cli as commands
from qptorch.cli import run

CIRCUIT = noisy_circuit(rounds=4, p=0.02)
SHOTS = CIRCUIT.compile_detector_sampler(seed=1).sample(64, append_observables=True)
DECODE = "decode --circuit c.stim --decoder static"


@pytest.fixture(autouse=True)
def files(cli):
    CIRCUIT.to_file("c.stim")
    CIRCUIT.detector_error_model().to_file("m.dem")
    for name in ("01", "b8", "r8", "ptb64", "hits", "dets"):
        stim.write_shot_data_file(data=SHOTS[:, :32], path=f"d.{name}", format=name, num_detectors=32)
    Path("one.01").write_text("1\n")


@pytest.fixture
def said(capfd):
    def call(command):
        assert run(command.split()) == 0
        return capfd.readouterr()

    return call


@pytest.mark.parametrize(
    ("flag", "text"),
    [
        ("circuit", "R 0\nTICK\nX_ERROR(0.1) 0\nMR !0\nDETECTOR rec[-1]\nOBSERVABLE_INCLUDE(0) rec[-1]"),
        ("circuit", "R 0\nTICK\nRX 1\nM 0\nCZ 1 rec[-1]\nMX 1\nDETECTOR rec[-1]\nOBSERVABLE_INCLUDE(0) rec[-2]"),
        (
            "circuit",
            "X_ERROR[a # {b](0.1) 0\nREPEAT[}] 1 {\nTICK[x {]\n}\nM 0\nDETECTOR rec[-1]\nOBSERVABLE_INCLUDE(0) rec[-1]",
        ),
        ("dem", "error[two qubit gate](0.1) D0 L0\nerror(0.01) D0"),
    ],
)
def test_inverted_targets_feedback_and_tags(cli, flag, text):
    Path("f").write_text(text)
    assert cli(f"decode --{flag} f --in one.01 --decoder static") == "1\n"


@pytest.mark.parametrize(
    ("flags", "source", "first"),
    [
        ("--in d.01 --circuit", "c.stim", line)
        for line in ("R 0 1 prepare both", "HH 0 the ancilla", "X_EROR(0.1) 0", "TICK next round", "Reset 0 1")
    ]
    + [
        ("--in d.01 --dem", "m.dem", line)
        for line in ("eror(0.1) D0 L0", "error 0.1 D0 and more", "error (0.1) D0 big")
    ]
    + [("--dem m.dem --in_format dets --in", "d.dets", line) for line in ("shots D11", "shto D1 D2", "D3 D4", "shots")]
    + [("--dem m.dem --in_format hits --in", "d.hits", line) for line in ("l,2,3", "hits 3", "1.5")]
    + [("--dem m.dem --in", "d.01", line) for line in ("O" + "0" * 31, "shot " + "0" * 32)]
    + [("--dem m.dem --in d.01 --config", "k.toml", line) for line in ("Decoder: ekf", "Decodr ekf", "Window 3")],
)
def test_a_mistyped_first_line_is_no_title(cli, flags, source, first):
    Path("k.toml").write_text("stride = 1\n")
    Path("f").write_text(f"{first}\n{Path(source).read_text()}")
    cli(f"decode {flags} f", fails="line 1")


@pytest.mark.parametrize("title", ["Exported from the lab", "Distance 3 memory, run 7", "Shot data of chip A"])
@pytest.mark.parametrize("source", ["c.stim", "d.dets", "d.01"])
def test_a_real_title_is_skipped_with_a_notice(said, source, title):
    command = f"{DECODE} --in {'d.01' if source == 'c.stim' else source}"
    expected = said(command).out
    Path(source).write_text(f"{title}\n{Path(source).read_text()}")
    out, err = said(command)
    assert out == expected and "title" in err


def test_extensions_decide_the_format_unless_the_file_reads_as_01(cli):
    expected = cli(f"{DECODE} --in d.01")
    Path("text.b8").write_text(Path("d.01").read_text())
    Path("spaced.hits").write_text(Path("d.hits").read_text().replace(",", " "))
    for name in ("d.b8", "d.r8", "d.ptb64", "d.hits", "d.dets", "text.b8", "spaced.hits"):
        assert cli(f"{DECODE} --in {name}") == expected


@pytest.mark.parametrize(
    ("real", "stated"),
    [
        ("01", "b8"),
        ("01", "r8"),
        ("01", "hits"),
        ("01", "ptb64"),
        ("dets", "b8"),
        ("hits", "b8"),
        ("r8", "b8"),
        ("dets", "01"),
    ],
)
def test_the_wrong_format_is_named(cli, real, stated):
    cli(f"{DECODE} --in d.{real} --in_format {stated}", fails=f"`{real}`")


@pytest.mark.parametrize("name", ["01", "b8", "dets"])
def test_appended_observables(cli, said, name):
    stim.write_shot_data_file(data=SHOTS, path=f"a.{name}", format=name, num_detectors=32, num_observables=1)
    out, err = said(f"{DECODE} --in a.{name} --in_includes_appended_observables")
    wrong = (np.array(out.split(), int) != SHOTS[:, 32]).sum()
    assert out == cli(f"{DECODE} --in d.01") and f"{wrong} failures in 64" in err
    if name != "dets":
        cli(f"{DECODE} --in a.{name}", fails="--in_includes_appended_observables")


@pytest.mark.parametrize(
    ("command", "named"),
    [
        ("decode --dem timeless.dem --in d.01 --window 2", "--window"),
        ("decode --dem m.dem --in d.01 --pitch_mm 2", "--pitch_mm"),
        (f"{DECODE} --in d.01 --stride 2", "--stride"),
        (f"{DECODE} --in d.01 --obs_in_format b8", "--obs_in_format"),
        (f"{DECODE} --in d.01 --hardware units.toml", "unit is MHz"),
        (f"{DECODE} --in d.01 --hardware units.toml", "unit is ns"),
        ("decode --circuit c.stim --in d.01 --positions mm.csv --pitch_mm 2", "in mm already"),
        ("sample --circuit c.stim --cycles 3 --shots 1 --out s", "--cycles"),
        ("sample --code surface3 --cycles 3 --shots 1 --spread_mm 0.002 --out s", "spread_mm"),
        ("strikes --count 1 --thickness_mm 1 --out s", "--thickness_mm"),
    ],
)
def test_idle_flags_and_wrong_units_get_a_warning(said, command, named):
    Path("timeless.dem").write_text(re.sub(r"(detector|shift_detectors)\(.*\)", r"\1", Path("m.dem").read_text()))
    Path("units.toml").write_text("[gate_times]\nmeasure_ns = 7.35e-7\n[transmon]\nfrequency_mhz = 5")
    rows = (f"{qubit},{x},{y}\n" for qubit, (x, y) in CIRCUIT.get_final_qubit_coordinates().items())
    Path("mm.csv").write_text("qubit,x_mm,y_mm\n" + "".join(rows))
    assert named in said(command).err


def test_true_is_no_number_and_a_missing_file_names_its_flag(cli):
    Path("h.toml").write_text("[gate_times]\nmeasure_ns = true")
    cli(f"{DECODE} --in d.01 --hardware h.toml", fails="measure_ns")
    cli(f"{DECODE} --in d.01 --obs_in lost.01", fails="--obs_in lost.01: no such file")
    cli(f"{DECODE} --in d.01 --solver strong --confidence_out k", fails="--solver tiered")


def test_names_take_any_letter_case_and_confidence_is_a_number_a_line(cli):
    out = cli(
        "DECODE --dem m.dem --in d.b8 --in_format B8 --decoder Static --solver DEEP --backend AUTO --confidence_out k"
    )
    result = qptorch.Decoder(CIRCUIT.detector_error_model(), solver="deep").decode_detailed(SHOTS[:, :32])
    assert np.loadtxt("k") == pytest.approx(result.confidence.numpy(), rel=1e-4) and len(out.split()) == 64


def test_a_sampled_circuit_means_the_same_with_or_without_its_flags(cli):
    Path("h.toml").write_text("[gate_times]\nmeasure_ns = 400\n[transmon]\ngap_uev = 300")
    CIRCUIT.without_noise().to_file("bare.stim")
    flags = "--dem m.dem --pitch_mm 1.77 --hardware h.toml"
    cli(f"sample --circuit bare.stim {flags} --out s --shots 32 --xy_mm 5 5 --spread_mm 2")
    results, genie = set(), "--decoder genie --field s/field.npz --solver tiered --confidence_out k"
    for model in (f"bare.stim {flags}", "s/circuit.stim", f"s/circuit.stim {flags}"):
        cli(f"decode --circuit {model} --in s/detections.b8 {genie}")
        results.add(tuple(np.loadtxt("k").round(3)))
    assert len(results) == 1


def test_estimates_open_again_when_cycles_share_a_time(cli):
    Path("t.stim").write_text("QUBIT_COORDS(0, 0) 0\nR 0\nTICK\nX_ERROR(0.1) 0\nM 0\nM 0\nDETECTOR rec[-1]")
    cli("decode --circuit t.stim --in one.01 --field_out f.npz --heatmap_out h.png")
    assert qptorch.Field.load("f.npz", shot=0).noise.keys() == {"dephasing", "readout", "gate"}


def test_no_strike_needs_no_positions(cli):
    noisy_circuit("repetition_code:memory").to_file("r.stim")
    Path("s.toml").write_text(
        'codes = ["r.stim"]\ndecoders = ["static", "genie"]\nmax_shots = 32\n[[strikes]]\nkind = "none"'
    )
    assert cli("sweep s.toml --out s.csv").count("r.stim") == 2
    assert "wrote" in cli("sample --circuit r.stim --strike none --shots 4 --out s")


def test_a_late_failure_or_sigterm_leaves_no_output(cli):
    before = set(os.listdir())
    cli("sample --code surface3 --cycles 2 --shots 65 --out_format ptb64 --out new/run", fails="multiples of 64")
    command = ["decode", "--circuit", "c.stim", "--out", "p.01", "--confidence_out", "k", "--field_out", "f.npz"]
    with subprocess.Popen([sys.executable, "-m", "qptorch", *command], stdin=subprocess.PIPE) as child:
        while len(os.listdir()) < len(before) + 3 and child.poll() is None:
            time.sleep(0.05)
        child.terminate()
        assert child.wait(30) == 128 + signal.SIGTERM
    assert set(os.listdir()) == before


def test_help_explains_every_flag_and_imports_nothing_heavy():
    program = "import sys; from qptorch.cli import *\nfor name in COMMANDS: run([name, '--help'])\nprint(*sys.modules)"
    output = subprocess.check_output([sys.executable, "-c", program], text=True)
    assert output.count("Usage") == len(commands.COMMANDS) and not re.search(
        r" (torch|numpy|stim)\b", output.splitlines()[-1]
    )
    for name in commands.COMMANDS:
        function = getattr(__import__(f"qptorch.cli.{name}", fromlist=[name]), name)
        arguments = cyclopts.App(default_command=function).assemble_argument_collection(parse_docstring=True)
        assert not [argument.name for argument in arguments if argument.show and not argument.parameter.help]
