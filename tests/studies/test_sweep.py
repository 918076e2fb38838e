import contextlib
import json
import os
import subprocess
import sys
import time
from pathlib import Path

import pytest
import sinter
from problems import ROOT

from qptorch.studies.stats_file import appending_stats, read_stats

CONFIG = """
codes = ["surface3"]
cycles = [6, 8]
decoders = ["uniform", "genie", { decoder = "adaptive", label = "a $\\\\b$" }]
chunk_shots = 32
shots_per_strike = 16
max_shots = 90
[[strikes]]
count = 3
xy_mm = [0, 0]
spread_mm = 1.5
"""
SPLIT_SWEEP = ROOT / "tests/stored/v3/splitting.toml"
SWEEP = "sweep c.toml --out"


def totals(path):
    rows = sinter.read_stats_from_csv_files(path)
    return {row.strong_id: (row.shots, row.errors, dict(row.custom_counts)) for row in rows}


def wait_until(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def has_rows(path, count):
    return lambda: Path(path).exists() and Path(path).read_text().count("\n") > count


@contextlib.contextmanager
def process(*arguments):
    child = subprocess.Popen([sys.executable, "-m", *arguments], stdout=subprocess.DEVNULL)
    try:
        yield child
    finally:
        child.kill()
        child.wait()


@pytest.fixture
def expected(cli):
    Path("c.toml").write_text(CONFIG)
    cli(f"{SWEEP} whole.csv")
    rows = totals("whole.csv")
    assert len(rows) == 6 and all(shots == 90 and errors for shots, errors, _ in rows.values())
    return rows


def test_a_file_cut_at_any_place_resumes_to_the_same_counts(cli, expected):
    content = Path("whole.csv").read_bytes()
    last_counts = content.rindex(b',"{')
    for size in (0, 20, len(content) // 2, last_counts, last_counts + 1, len(content) - 3, len(content) - 1):
        Path("cut.csv").write_bytes(content[:size])
        cli(f"{SWEEP} cut.csv --threads 1")
        assert totals("cut.csv") == expected


def test_kill_9_loses_nothing(cli, expected):
    with process("qptorch", *SWEEP.split(), "killed.csv"):
        wait_until(has_rows("killed.csv", 2))
    cli(f"{SWEEP} killed.csv")
    assert totals("killed.csv") == expected


def test_a_full_disk_and_a_second_writer(cli, expected, monkeypatch):
    with appending_stats(Path("s.csv")):
        cli(f"{SWEEP} s.csv", fails="another sweep")

    def full(descriptor):
        if os.fstat(descriptor).st_size > 4000:
            raise OSError(28, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", full)
        cli(f"{SWEEP} s.csv", fails="No space")
    cli(f"{SWEEP} s.csv")
    assert totals("s.csv") == expected


def test_a_higher_limit_adds_only_the_missing_shots_even_after_sinter_combine(cli, expected):
    Path("c.toml").write_text(CONFIG.replace("90", "40"))
    cli(f"{SWEEP} s.csv")
    combine = "import sys; from sinter._command._main import main; main(command_line_args=sys.argv[1:])"
    Path("both.csv").write_bytes(subprocess.check_output([sys.executable, "-c", combine, "combine", "s.csv"]))
    Path("c.toml").write_text(CONFIG)
    cli(f"{SWEEP} both.csv")
    assert {key: row[:2] for key, row in totals("both.csv").items()} == {key: row[:2] for key, row in expected.items()}


def test_settings_are_in_the_identity_and_decoders_share_shots(cli):
    twins = ", ".join(f'{{ decoder = "static", label = {rest} }}' for rest in ('"a"', '"b"', '"a", window = 2'))
    Path("c.toml").write_text(CONFIG.replace('"uniform", "genie"', twins).replace("[6, 8]", "[6]"))
    cli(f"{SWEEP} s.csv")
    first, second, windowed, sensing = read_stats(Path("s.csv"))
    assert (
        first.errors == second.errors and first.strong_id != windowed.strong_id and sensing.custom_counts["mse_micro"]
    )


def test_dask_gives_the_local_counts_under_an_error_limit_when_a_worker_is_killed(cli):
    pytest.importorskip("distributed")
    Path("c.toml").write_text(CONFIG.replace("max_shots = 90", "max_shots = 640\nmax_errors = 40"))
    cli(f"{SWEEP} local.csv")
    assert any(shots < 640 for shots, _, _ in totals("local.csv").values())
    private = (
        "--host",
        "127.0.0.1",
        "--no-dashboard",
        "--dashboard-address",
        "127.0.0.1:0",
        "--scheduler-file",
        "s.json",
    )
    worker = "dask", "worker", *private, "--nthreads", "1", "--no-nanny"
    with process("dask", "scheduler", *private, "--port", "0"), process(*worker) as doomed, process(*worker):
        wait_until(lambda: Path("s.json").exists() and Path("s.json").read_text().endswith("}"))
        address = json.loads(Path("s.json").read_text())["address"]
        with process("qptorch", *SWEEP.split(), "dask.csv", "--scheduler", address) as client:
            wait_until(has_rows("dask.csv", 4))
            doomed.kill()
            assert client.wait(120) == 0
        cli(f"sweep {SPLIT_SWEEP} --out split.csv --scheduler {address}")
    assert totals("dask.csv") == totals("local.csv")
    cli(f"sweep {SPLIT_SWEEP} --out local-split.csv")
    assert totals("split.csv") == totals("local-split.csv")


@pytest.mark.parametrize(
    ("old", "new", "hint"),
    [
        ("max_shots", "max_shot", "'max_shots'"),
        ('"genie"', '"geni"', "'genie'"),
        ("spread_mm", "spread", "'spread_mm'"),
        ("surface3", "bb27", "'bb72'"),
        ("label =", "sensor = { histry = 3 }, label =", "'history'"),
        ('label = "a', 'label = "=a', "must start with"),
    ],
)
def test_typos_are_refused_before_any_work(cli, old, new, hint):
    Path("c.toml").write_text(CONFIG.replace(old, new))
    cli(f"{SWEEP} s.csv", fails=hint)
    assert not Path("s.csv").exists()


def test_another_file_is_not_overwritten_and_plots_keep_labels_as_text(cli):
    Path("c.toml").write_text(CONFIG.replace("90", "32") + "each = true")
    Path("notes.csv").write_text("a,b")
    cli(f"{SWEEP} notes.csv", fails="not a sinter")
    assert Path("notes.csv").read_text() == "a,b"
    cli(f"{SWEEP} s.csv")
    for kind in ("rates", "mse", "time", "ratios"):
        cli(f"plot s.csv --kind {kind} --out {kind}.png")
        assert Path(f"{kind}.png").stat().st_size > 5000


def test_statistics_with_an_older_sinters_seven_columns_open_and_grow(tmp_path):
    (path := tmp_path / "s.csv").write_text(
        'shots,errors,discards,seconds,decoder,strong_id,json_metadata\n9,2,0,1,d,a,"{""d"":3}"\n'
    )
    (expected,) = sinter.read_stats_from_csv_files(path)
    with appending_stats(path) as (existing, append):
        append(expected)
    assert existing == [expected] and sinter.read_stats_from_csv_files(path) == read_stats(path) == [
        expected + expected
    ]
