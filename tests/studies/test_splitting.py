import json
from pathlib import Path

import pytest
import sinter
from problems import needs_native

from qptorch.plots.design import per_cycle
from qptorch.studies.floor import failure_rate
from qptorch.studies.split_rows import repeats_of
from qptorch.studies.stats_file import read_stats

pytestmark = needs_native
CONFIG = """
codes = "surface3"
cycles = 3
noise = [1e-6, 0.01]
decoders = "static"
method = "splitting"
max_shots = 64
strikes = [{kind = "none"}, {kind = "muon", importance = true}]
"""


def test_split_rows_resume_are_drawn_and_hold_no_counts_for_sinter(cli):
    Path("c.toml").write_text(CONFIG)
    assert "decodes" in cli("sweep c.toml --out whole.csv")
    lines = Path("whole.csv").read_text().splitlines(keepends=True)
    Path("killed.csv").write_text("".join(lines[:4]) + lines[4][:-30])
    cli("sweep c.toml --out killed.csv")
    whole, resumed = (
        {row.strong_id: row.custom_counts for row in read_stats(Path(f))} for f in ("whole.csv", "killed.csv")
    )
    assert whole == resumed

    rare, common = (row for row in sinter.read_stats_from_csv_files("whole.csv") if "method" in row.json_metadata)
    assert (rare.shots, rare.errors, common.shots) == (0, 0, 0)
    assert repeats_of(rare)[0].population and not repeats_of(common)[0].population
    value, low, high = failure_rate(rare)
    assert 1e-6 < low < value < high < min(2 * low, 1e-5) and per_cycle(rare).value == pytest.approx(value / 3, 1e-4)
    assert failure_rate(rare + rare) == failure_rate(rare)
    for kind in ("threshold", "floor", "rates"):
        cli(f"plot whole.csv --kind {kind} --out {kind}.png")
    cli("plot whole.csv --kind discard --out discard.png", fails="no rows")


def test_the_command_prints_json_and_draws(cli):
    command = "rate --code surface3 --cycles 3 --noise 1e-5 --decoder pymatching --seed 1"
    report = json.loads(cli(f"{command} --json --plot ladder.png"))
    assert report["low"] < report["rate"] < report["high"] < 1e-6 and report["trusted"] and Path("ladder.png").exists()
    assert report["ladder"][-1]["rate"] > 0.01 and report["lightest"][0].count("error") == 2
    assert f"{report['rate']:.3g}" in cli(command)
    cli("rate --decoder static", fails="--circuit")
