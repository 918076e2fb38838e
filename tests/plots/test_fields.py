import numpy as np
import pytest
from matplotlib.figure import Figure
from problems import model_of

from qptorch.plots.fields import plot_densities


@pytest.mark.parametrize(("density", "title"), [(1e-8, "No burst"), (1e-5, "")])
def test_a_heat_map_says_when_it_has_no_burst_and_its_rows_share_a_scale(tmp_path, monkeypatch, density, title):
    model, figures = model_of("surface3", 6), []
    monkeypatch.setattr(Figure, "savefig", lambda figure, *_, **__: figures.append(figure))
    rows = {"a": np.full((6, 17), density), "b": np.full((6, 17), 1e-8)}
    plot_densities(rows, model.t_us, model.xy_mm, tmp_path / "p.png")
    assert figures[0].get_suptitle() == title
    assert len({image.get_clim() for axis in figures[0].axes for image in axis.images}) == 1
