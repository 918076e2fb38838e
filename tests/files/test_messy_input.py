import numpy as np
import pytest
import stim

from qptorch import InputError
from qptorch.circuits.parsing.loading import read_circuit, read_error_model, read_positions
from qptorch.files.atomic import atomic_output
from qptorch.files.configs import read_config
from qptorch.files.shots import read_all_shots, read_shots, shot_writer
from qptorch.files.tables import csv_text

POSITIONS = {0: (1.5, -2.0), 3: (0.25, 4.0)}
READERS = {
    "config": (read_config, 'decoder = "em"\n[sensor]\nkappa = 0.5\n'),
    "positions": (read_positions, "qubit,x,y\n0,1.5,-2\n3,0.25,4\n"),
    "circuit": (read_circuit, "H 0\nTICK\nM 0\n"),
    "01": (lambda path: read_all_shots(read_shots(path, "01", detectors=3), 3).tolist(), "010\n111\n"),
    "dets": (lambda path: read_all_shots(read_shots(path, "dets", detectors=3), 3).tolist(), "shot D1\nshot\n"),
}
SAVES = {
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16-be": lambda text: text.encode("utf-16-be"),
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "blank lines": lambda text: ("\n" + text.replace("\n", "\n\n")).encode(),
    "title": lambda text: ("Exported from the lab\n" + text).encode(),
    "no last newline": lambda text: text.rstrip().encode(),
}


@pytest.mark.parametrize("save", SAVES)
@pytest.mark.parametrize("kind", READERS)
def test_how_a_file_was_saved_changes_nothing(tmp_path, kind, save):
    read, text = READERS[kind]
    (tmp_path / "plain").write_text(text)
    (tmp_path / "saved").write_bytes(SAVES[save](text))
    assert read(tmp_path / "saved") == read(tmp_path / "plain")


@pytest.mark.parametrize(
    "text",
    [
        "Y;Qubit;X\n-2;0;1,5\n4;3;0,25",
        "0,1.5,-2\n3,0.25,4",
        'note\tx (mm)\ty (mm)\tQUBIT\n"a, b"\t1.5\t-2\t0\nc\t.25\t4\t3',
    ],
)
def test_other_table_dialects(tmp_path, text):
    (tmp_path / "table").write_text(text)
    assert read_positions(tmp_path / "table") == POSITIONS


@pytest.mark.parametrize(
    ("text", "cause"),
    [("qubit,x,y\n0,1,5,2,5", "decimal commas"), ("qubit,x\n0,1", "'y'"), ("qubit,x,y\n0,1,2\n0,2,2", "two positions")],
)
def test_ambiguous_tables_name_the_cause(tmp_path, text, cause):
    (tmp_path / "table").write_text(text)
    with pytest.raises(InputError, match=cause):
        read_positions(tmp_path / "table")


@pytest.mark.parametrize("shot_format", ["01", "b8", "r8", "ptb64", "hits", "dets"])
@pytest.mark.parametrize("bits", [1, 13, 300])
def test_shot_files_agree_with_stim_across_pieces(tmp_path, monkeypatch, shot_format, bits):
    monkeypatch.setattr("qptorch.files.shots._PIECE_BITS", 64)
    shots, path = np.random.default_rng(bits).random((192, bits)) < 1 / (bits + 1), tmp_path / "shots"
    with shot_writer(path, shot_format, "detectors") as write:
        write(shots[:70])
        write(shots[70:])
    np.testing.assert_array_equal(stim.read_shot_data_file(path=path, format=shot_format, num_detectors=bits), shots)
    np.testing.assert_array_equal(read_all_shots(read_shots(path, shot_format, detectors=bits), bits), shots)


def test_padding_bits_are_not_detectors(tmp_path):
    (tmp_path / "shots").write_bytes(bytes([0b11111010]))
    assert next(read_shots(tmp_path / "shots", "b8", detectors=3)).dense().tolist() == [[False, True, False]]


def test_a_failed_write_keeps_the_old_file_and_text_stays_text(tmp_path):
    (tmp_path / "out").write_text("old")
    with pytest.raises(ZeroDivisionError), atomic_output(tmp_path / "out") as file:
        file.write(b"new")
        raise ZeroDivisionError
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]
    assert csv_text([["=1+1", -2]]) == "'=1+1,-2\n"


@pytest.mark.parametrize("head", ["qubit,x,y\n,mm,mm", "qubit,x,y\n-,[mm],[mm]", "qubit,x (mm),y (mm)\nindex,mm,mm"])
@pytest.mark.parametrize("delimiter", ",;\t")
def test_a_row_of_units_may_stand_under_the_header(tmp_path, head, delimiter):
    (path := tmp_path / "p.csv").write_text(f"{head}\n0,1.5,-2\n3,0.25,4\n".replace(",", delimiter))
    assert read_positions(path) == POSITIONS
    path.write_text("qubit,x,y\n,um,um\n0,1.5,-2\n".replace(",", delimiter))
    with pytest.raises(InputError, match="line 2: x is given as 'um'"):
        read_positions(path)


@pytest.mark.parametrize("error", ["#N/A", "#REF!", "#DIV/0!", "#NAME?"])
def test_a_spreadsheets_error_is_no_comment(tmp_path, error):
    (path := tmp_path / "p.csv").write_text("```csv\nqubit,x,y\n# the first\n0,1.5,-2\n3,0.25,4\n```\n")
    assert read_positions(path) == POSITIONS
    path.write_text(f"qubit,x,y\n0,1.5,-2\n{error},0.25,4\n")
    with pytest.raises(InputError, match="line 3: qubit is '#"):
        read_positions(path)


@pytest.mark.parametrize("read", [read_circuit, read_error_model])
@pytest.mark.parametrize("text", ["", "# nothing\n\n"])
def test_an_empty_circuit_or_model_is_named(tmp_path, read, text):
    (tmp_path / "file").write_text(text)
    with pytest.raises(InputError, match="file is empty"):
        read(tmp_path / "file")
