from pathlib import Path

import numpy as np
import pytest

from qptorch import Field, InputError
from qptorch.physics.g4cmp import fields_from_hits

SAMPLES = Path(__file__).parent / "hits"
HEADER, *ROWS = (SAMPLES / "hits_in_metres.csv").read_text("utf-8").splitlines()
EVENT, START_Z, ENERGY, X, Y, Z, TIME = 1, 7, 9, 11, 12, 13, 14


def changed(rows, columns, change):
    cells = [row.split(",") for row in rows]
    return [",".join(f"{change(float(x)):.12g}" if i in columns else x for i, x in enumerate(row)) for row in cells]


SECOND_EVENT = changed(changed(ROWS, [EVENT], lambda _: 1), [X], lambda x: -x)
STRONGER = changed(ROWS, [ENERGY], lambda x: 3 * x)


@pytest.fixture
def read(tmp_path):
    def fields(*lines, **options):
        (tmp_path / "hits").write_text("\n".join(lines), "utf-8")
        found = fields_from_hits(tmp_path / "hits", duration_us=5, **{"chip_mm": 8, "thickness_mm": 0.381, **options})
        return {key: field.density.astype(np.float32).tolist() for key, field in found.items()}

    return fields


def test_the_tutorials_file_gives_the_field_of_the_one_in_metres(cli):
    for name in ("hits_mm.txt", "hits_in_metres.csv"):
        cli(f"strikes --chip_mm 8 --thickness_mm 0.381 --out {name} --hits", SAMPLES / name)
    ours, right = (Field.load(f"{name}/run0-event00000.npz") for name in ("hits_mm.txt", "hits_in_metres.csv"))
    assert ours.digest() == right.digest() and right.density.max() > 1e-5


@pytest.mark.parametrize(
    ("old", "new", "columns", "factor"),
    [
        ("[m]", "[cm]", [START_Z, X, Y, Z], 100),
        ("[m]", "(\N{MICRO SIGN}m)", [START_Z, X, Y, Z], 1e6),
        ("End X [m]", "END_X_MM", [X], 1e3),
        ("[ns]", "[us]", [TIME], 1e-3),
        ("[eV]", "[meV]", [ENERGY], 1e3),
        ("[eV]", "[MeV]", [ENERGY], 1e-6),
    ],
)
def test_the_header_gives_the_units(read, old, new, columns, factor):
    other = HEADER.replace(old, new), *changed(ROWS, columns, lambda x: factor * x)
    assert read(*other) == read(HEADER, *ROWS)
    assert read(HEADER, *SECOND_EVENT, *other) == read(HEADER, *ROWS, *SECOND_EVENT)


def test_a_row_of_units_gives_them_too(read):
    bare, units = HEADER.replace(" [m]", ""), ",,,,eV,mm,mm,mm,ns,eV,,mm,mm,mm,ns"
    assert read(bare, units, *changed(ROWS, [START_Z, X, Y, Z], lambda x: 1e3 * x)) == read(HEADER, *ROWS)


@pytest.mark.parametrize(("old", "new"), [("[eV]", "[MEV]"), (" [m]", "")])
def test_a_unit_is_never_guessed(read, old, new):
    with pytest.raises(InputError, match="is not clear"):
        read(HEADER.replace(old, new), *ROWS)


@pytest.mark.parametrize("between", [[HEADER], []], ids=["header", "no header"])
def test_appended_simulations_are_kept_apart(read, between):
    with pytest.warns(UserWarning, match="2 simulations"):
        fields = read(HEADER, *ROWS, *SECOND_EVENT, *between, *STRONGER)
    assert fields == {**read(HEADER, *ROWS, *SECOND_EVENT), (0, 0, 2): read(HEADER, *STRONGER)[0, 0]}


def test_each_simulation_of_one_event_gets_a_file(cli):
    Path("hits.csv").write_text("\n".join([HEADER, *ROWS, HEADER, HEADER, *ROWS, HEADER, *STRONGER]), "utf-8")
    cli("strikes --hits hits.csv --chip_mm 8 --thickness_mm 0.381 --duration_us 5 --out f")
    first, second, third = (Field.load(f"f/run0-event00000{end}.npz") for end in ("", "-simulation2", "-simulation3"))
    assert first.digest() == second.digest() != third.digest()


def test_rows_that_were_sorted_by_time_are_one_simulation(read):
    by_time = sorted([*ROWS, *SECOND_EVENT], key=lambda row: float(row.split(",")[TIME]))
    assert read(HEADER, *by_time) == read(HEADER, *ROWS, *SECOND_EVENT)


@pytest.mark.parametrize(
    ("rows", "cause"),
    [
        ([*ROWS, *STRONGER], "line 14: track 1 comes again"),
        ([ROWS[0], ROWS[0]], "line 3: track 1 comes again"),
        ([ROWS[0], *changed(ROWS[:1], [START_Z], lambda _: 1e-4)], "line 3: track 1 comes again"),
        ([*ROWS[:6], *SECOND_EVENT, *ROWS[6:]], "line 20: event 0 of run 0 comes again"),
    ],
)
def test_a_restart_that_cannot_be_placed_is_refused(read, rows, cause):
    with pytest.raises(InputError, match=cause):
        read(HEADER, *rows)


@pytest.mark.parametrize("shift_m", [-1.905e-4, 1.905e-4, 5e-3])
def test_the_top_face_is_found_among_hits_on_the_wall_and_the_bottom(read, shift_m):
    others = ["0,0,13,phononL,1,0,0,0,0,1,500,0.004,0,0,9", "0,0,14,phononL,1,0,0,0,0,1,500,0,0,-0.0001905,9"]
    with pytest.warns(UserWarning, match="the top face is taken to be"):
        fields = read(HEADER, *changed([*ROWS, *others], [START_Z, Z], lambda z: z + shift_m))
    assert fields == read(HEADER, *ROWS)


def test_hits_above_which_phonons_start_are_on_the_top_face_only_if_the_user_says_so(read):
    lower = changed(ROWS, [Z], lambda z: -z)
    with pytest.raises(InputError, match="--top_z_mm"):
        read(HEADER, *lower)
    assert read(HEADER, *lower, top_z_mm=-0.1905) == read(HEADER, *ROWS)
