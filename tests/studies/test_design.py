"""Axes of noise and hardware, strikes by importance, and the plots that rest on them."""

import collections
from pathlib import Path

import numpy as np
import pytest
import sinter
from matplotlib.figure import Figure
from problems import model_of

from qptorch.physics import muon
from qptorch.studies import ledger
from qptorch.studies.floor import failure_rate, floor_per_second
from qptorch.studies.stats_file import read_stats

HEAD = 'codes = ["surface3"]\ncycles = [4]\ndecoders = ["static"]\n'


@pytest.fixture
def drawn(cli, monkeypatch):
    def plot(flags):
        figures = []
        monkeypatch.setattr(Figure, "savefig", lambda figure, *_, **__: figures.append(figure))
        cli(f"plot s.csv --out p.png {flags}")
        return figures[0].axes

    return plot


def swept(cli, config, out="s.csv"):
    Path("c.toml").write_text(config)
    table = cli(f"sweep c.toml --out {out}")
    return read_stats(Path(out)), table


def test_noise_axes_give_a_threshold_plot_with_upper_bounds(cli, drawn):
    axes = 'noise = [1e-5, 0.004, 0.012]\nnoise_model = ["uniform", "SI1000"]\nmax_shots = 512\n'
    axes += 'strikes = { kind = "none" }'
    rows, _ = swept(cli, HEAD + axes)
    errors = {(row.json_metadata["noise"], row.json_metadata["noise_model"]): row.errors for row in rows}
    assert 0 == errors[1e-5, "uniform"] < errors[0.004, "uniform"] < errors[0.012, "uniform"] < errors[0.012, "si1000"]
    (axis,) = drawn("--kind threshold")
    assert axis.get_legend_handles_labels()[1] == ["static, uniform noise", "static, SI1000"]
    assert axis.get_yscale() == "log" and any(line.get_marker() == "v" and len(line.get_xdata()) for line in axis.lines)
    rates = drawn("--kind discard")[2].lines[0].get_ydata()
    assert rates[-1] < rates[0] / 2


def test_hardware_axes_reach_the_model(cli):
    axes = (
        'max_shots = 512\nstrikes = { kind = "none" }\nmeasure_ns = [500, 3000]\n[transmon]\nbaseline_t1_us = [10, 100]'
    )
    rows, table = swept(cli, HEAD + axes)
    errors = {(row.json_metadata["measure_ns"], row.json_metadata["baseline_t1_us"]): row.errors for row in rows}
    assert errors[3000, 10] > errors[500, 10] > errors[500, 100] and "measure_ns 3000, baseline_t1_us 10" in table


def test_rows_that_differ_are_never_pooled_and_are_labelled_by_what_differs(cli, drawn):
    twins = HEAD.replace('"static"', '"static", { decoder = "static", solver = { post = "none" } }')
    strikes = "".join(f"[[strikes]]\nxy_mm = [0, 0]\nspread_mm = 2\nenergy_kev = {energy}\n" for energy in (1, 300))
    _, table = swept(cli, f"{twins}max_shots = 64\n{strikes}")
    (axis,) = drawn("--kind rates")
    labels = [label.get_text() for label in axis.get_yticklabels()]
    assert len(axis.patches) == len(set(labels)) == 4 and "static, energy 300 keV, solver tiered" in labels
    assert table.count("energy_kev 300") == table.count("post=none") == 2
    assert len(drawn("--kind time")[0].get_legend_handles_labels()[1]) == 4


def test_other_kinds_of_burst_can_be_swept(cli):
    strike = 'strikes = { kind = "readout", extent = "region", spread_mm = 99, onset_us = 0, strength = STRENGTH }'
    weak, strong = (
        swept(cli, f"{HEAD}max_shots = 256\n{strike}".replace("STRENGTH", x), x)[0][0] for x in ("0", "0.3")
    )
    assert strong.errors > 20 + weak.errors


def test_importance_weights_are_unbiased_for_any_function_of_the_place_and_the_deposit():
    places, quantiles, weights = map(
        np.array,
        zip(*(muon.important_draw(i, muon.Chip(), model_of("surface3", 2).xy_mm) for i in range(20_000)), strict=True),
    )
    near, rare = (np.abs(places) < 4).all(1), quantiles > 0.98
    for chosen, exact in [
        (near | True, 1),
        (near, 0.04),
        (rare, 0.02),
        (near & rare, 0.0008),
        (places[:, 0] > 10, 0.25),
    ]:
        assert abs((weights * chosen).mean() - exact) < 4 * (weights * chosen).std() / len(weights) ** 0.5 < 0.2 * exact


def test_the_floor_by_importance_agrees_with_strikes_as_nature_draws_them(cli, drawn):
    strikes = 'strikes = [{ importance = true }, { count = 600, seed = 9000 }, { kind = "none" }]'
    (weighted, plain, quiet), _ = swept(cli, f"{HEAD}max_shots = 9600\nshots_per_strike = 16\npitch_mm = 2\n{strikes}")
    estimate, rate = failure_rate(weighted), plain.errors / plain.shots
    assert weighted.errors > 2 * plain.errors and estimate.low / 1.25 < rate < estimate.high * 1.25
    assert estimate.high - estimate.value > 1.96 * (estimate.value / weighted.shots) ** 0.5 / 2
    floor = floor_per_second(weighted, quiet, 60)
    assert floor.value == pytest.approx(16 * (estimate.value - quiet.errors / quiet.shots))
    axis = drawn("--kind floor --against pitch")[0]
    assert sorted(axis.get_legend_handles_labels()[1]) == ["failures without a strike", "static"]


def test_counts_do_not_depend_on_the_size_of_jobs(cli, monkeypatch):
    config = f"{HEAD}max_shots = 900\nmax_errors = 40\nchunk_shots = 20\nstrikes = {{ count = 5, xy_mm = [0, 0] }}"
    (large,), _ = swept(cli, config)
    monkeypatch.setattr(ledger, "_JOB_SECONDS", 0)
    monkeypatch.setattr(ledger, "_LONGEST_JOB_SECONDS", 0)
    (small,), _ = swept(cli, config, "small.csv")
    assert (large.errors, large.custom_counts) == (small.errors, small.custom_counts) and 40 <= small.errors < 50
    assert len(Path("s.csv").read_text()) < len(Path("small.csv").read_text())


@pytest.mark.parametrize("marked", [False, True])
def test_many_chunks_resume_and_sinter_can_combine_them(cli, marked):
    (row,), _ = swept(cli, f"{HEAD}chunk_shots = 1\nmax_shots = 1")
    hole = [5] * marked  # version 1 wrote chunks in any order
    counts = (collections.Counter([f"shots_{i}_{i + 1}" if marked else "chunks"]) for i in range(9000) if i not in hole)
    Path("s.csv").write_text(
        "\n".join([sinter.CSV_HEADER, *(row.with_edits(custom_counts=x).to_csv_line() for x in counts), ""])
    )
    for _ in range(2):
        assert swept(cli, f"{HEAD}chunk_shots = 1\nmax_shots = 9003")[0][0].shots == 9003
    (total,) = sinter.read_stats_from_csv_files("s.csv")
    Path("both.csv").write_text(f"{sinter.CSV_HEADER}\n{total.to_csv_line()}\n")
    assert sinter.read_stats_from_csv_files("both.csv")[0].shots == 9003
