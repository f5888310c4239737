import numpy as np
import pytest
from ase.build import bulk, fcc111

import sroase as sro


def get_panels(figure):
    return {axes.get_title(): axes for axes in figure.axes}


def test_design_plot_shows_result_values(tmp_path):
    atoms = bulk("Ni", a=3.56, cubic=True).repeat(6)
    designer = sro.ARMCDesigner(atoms, sro.SROTarget("CoCrNi", {"Co-Cr": [-0.2, 0.1]}), seed=1)
    designer.run()
    panels_by_title = get_panels(sro.plot_design(designer, tmp_path / "x.svg"))
    np.testing.assert_allclose(
        panels_by_title["Shell 2, 3.56 Å"].images[0].get_array(), sro.warren_cowley(atoms).alpha[1]
    )
    assert panels_by_title["Convergence"].lines[0].get_ydata()[0] == designer.history[0]["error"]
    assert sum(len(dots.get_offsets()) for dots in panels_by_title["One atomic layer"].collections) == 72
    assert sro.plot_design(designer)._repr_png_().startswith(b"\x89PNG")
    assert "<svg" in (tmp_path / "x.svg").read_text()


def test_layer_of_rotated_slab_is_single_plane():
    atoms = fcc111("Ni", (5, 4, 3), vacuum=20)
    atoms.symbols[20:40] = "Cu20"
    atoms.rotate(50, (1, 2, 3), rotate_cell=True)
    layer = get_panels(sro.plot_order(atoms, sro.warren_cowley(atoms, 1)))["One atomic layer"]
    assert [len(dots.get_offsets()) for dots in layer.collections] == [20, 0]


def test_trajectory_plot_has_one_line_per_pair():
    frames = [bulk("Ni", cubic=True), bulk("Ni", cubic=True)]
    frames[0].symbols, frames[1].symbols = "AlNi3", "AlCuNi2"
    first, _ = sro.plot_trajectory(sro.analyze_trajectory(frames)).axes
    lines = {line.get_label(): line.get_ydata() for line in first.lines}
    assert lines["Al-Ni"] == pytest.approx([-1 / 3, -1 / 3])
    assert lines["Al-Cu"] == pytest.approx([np.nan, -1 / 3], nan_ok=True)
