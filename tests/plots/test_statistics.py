import matplotlib
import pytest
from matplotlib.figure import Figure

import qptorch
from qptorch.plots.selection import pooled_over_strikes
from qptorch.studies.stats_file import read_stats
from qptorch.studies.sweep import run_sweep

CONFIG = """
codes = ["surface3", "surface5"]
cycles = [3, 6]
measure_ns = 3000
decoders = ["static", "adaptive"]
max_shots = 64
shots_per_strike = 8
strikes = [{ count = 3, each = true, xy_mm = [0, 0] }, { name = "any", importance = true }, { kind = "none" }]
"""


@pytest.fixture(scope="module")
def stats(tmp_path_factory):
    (config := tmp_path_factory.mktemp("sweep") / "c.toml").write_text(CONFIG)
    run_sweep(config, config.with_name("s.csv"))
    return config.with_name("s.csv")


def drawn(stats, kind="rates", **options):
    return qptorch.plot_stats(stats, kind, ax=Figure().subplots(), **options)


def labels(axis):
    return [
        each.get_text() for each in (axis.get_legend().get_texts() if axis.get_legend() else axis.get_yticklabels())
    ]


def test_strikes_are_pooled_and_each_decoder_has_its_colour(stats):
    where = {"cycles": 6, "strike": "muon"}
    axis = drawn(stats, where=where)
    assert labels(axis) == [f"{name}, distance {d}" for d in (3, 5) for name in ("static", "adaptive")]
    colours = [matplotlib.colors.to_hex(bar.get_facecolor()) for bar in axis.patches]
    assert colours[0] == colours[2] != colours[1] == colours[3]
    singles = drawn(stats, where=where | {"distance": 3, "decoder": ["static"]}, group_by="strike_index")
    assert labels(singles) == ["strike 0", "strike 1", "strike 2"]
    assert axis.patches[0].get_width() == pytest.approx(sum(bar.get_width() for bar in singles.patches) / 3)


def test_a_strike_with_more_shots_weighs_no_more(stats):
    first, second = read_stats(stats)[:2]
    (pooled,) = pooled_over_strikes([first.with_edits(shots=100, errors=50), second.with_edits(shots=1000, errors=0)])
    assert pooled.errors / pooled.shots == 0.25


def test_the_time_axis_gives_the_cycles_true_length(stats):
    axis = drawn(stats, "time", where=lambda row: row.json_metadata["strike"] == "none")
    assert "cycles of 3.19 µs" in axis.get_xlabel()


def test_the_floor_compares_any_rows_and_says_what_discarding_costs(stats):
    assert len(drawn(stats, "floor", against="label").patches) == 8
    assert drawn(stats, "floor", against="cycles").get_xlabel() == "cycles"
    own = labels(drawn(stats, "floor", where={"cycles": 6}, discard="alarmed"))
    assert any(label.startswith("adaptive (discards ") for label in own) and not any("static" in label for label in own)


def test_mistakes_are_named(stats):
    for options, message in [
        ({"where": {"cod": 1}}, "did you mean 'code'"),
        ({"where": {"decoder": "em"}}, "they have: static, adaptive"),
        ({"observable": 2}, "count observable 2"),
    ]:
        with pytest.raises(qptorch.InputError, match=message):
            drawn(stats, **options)


@pytest.mark.parametrize(("name", "start"), [("p.pdf", b"%PDF"), ("p.svg", b"<?xml")])
def test_the_command_filters_and_writes_vector_pictures(name, start, stats, cli, tmp_path):
    cli(f"plot {stats} --kind floor --where cycles=6 --where decoder=adaptive --discard 3 --out {name}")
    assert (tmp_path / name).read_bytes().startswith(start)
