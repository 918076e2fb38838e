import io
import zipfile

import numpy as np
import pytest

from qptorch import Field, InputError

GRID = {"density": np.arange(12.0).reshape(2, 2, 3) / 64, "t_us": [0, 2.0], "x_mm": [0, 1, 2.0], "y_mm": [0, 1.0]}


@pytest.mark.parametrize("dtype", ["f2", "f4", ">f8", np.longdouble])
@pytest.mark.parametrize("order", "CF")
def test_any_float_type_and_order_loads(tmp_path, dtype, order):
    np.savez(tmp_path / "f.npz", **{name: np.array(x, dtype, order=order) for name, x in GRID.items()})
    assert Field.load(tmp_path / "f.npz").at([1.0], [[1.5, 1.0]]) == pytest.approx(7.5 / 64)


def test_saved_fields_carry_a_version_and_newer_ones_are_refused(tmp_path):
    Field(**GRID).save(tmp_path / "f.npz")
    assert np.load(tmp_path / "f.npz")["format_version"] == 1
    assert Field.load(tmp_path / "f.npz").digest() == Field(**GRID).digest()
    np.savez(tmp_path / "f.npz", **GRID, format_version=3)
    with pytest.raises(InputError, match="upgrade"):
        Field.load(tmp_path / "f.npz")


@pytest.mark.parametrize(("value", "cause"), [(np.nan, "NaN"), (-1e-9, "negative"), (2, "above 1")])
def test_impossible_density_is_refused(value, cause):
    with pytest.raises(InputError, match=cause):
        Field([[value]], t_us=[0], xy_mm=[[0, 0]])


@pytest.mark.parametrize(("t_us", "xy_mm"), [([3.0], [[0, 0]]), ([0.0], [[9, 0]])])
def test_a_field_must_cover_the_run(t_us, xy_mm):
    with pytest.raises(InputError, match="cover"):
        Field(**GRID).at(t_us, xy_mm)


def test_pickles_and_inflating_arrays_are_refused_unread(tmp_path):
    np.savez(tmp_path / "f.npz", **{**GRID, "density": np.array([{}], object)})
    with pytest.raises(InputError, match="pickled"):
        Field.load(tmp_path / "f.npz")
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(header, {"descr": "<f8", "fortran_order": False, "shape": (10**6, 10**6)})
    with zipfile.ZipFile(tmp_path / "f.npz", "w") as archive:
        archive.writestr("density.npy", header.getvalue())
    with pytest.raises(InputError, match="limit"):
        Field.load(tmp_path / "f.npz")


def test_two_sites_at_one_place_keep_their_own_values():
    field = Field([[1e-8, 2e-8, 3e-8]], t_us=[0], xy_mm=[[0, 0], [0, 0], [1, 0]])
    assert np.array_equal(field.at([0], field.xy_mm), field.density)
