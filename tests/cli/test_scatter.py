import json
from pathlib import Path

import numpy as np
import pytest
from ase.io import write

import sroase as sro

TABLE = "pair,lmn,alpha\nAl-Cu,110,-0.12\nAl-Cu,200,0.1\nAl-Cu,211,0.02\n"


def test_designed_cell_is_compared_with_target(cli):
    Path("table.csv").write_text(TABLE)
    arguments = "design Cu85Al15 --lattice fcc --size 8 --target table.csv -o cell.extxyz --seed 1"
    assert cli(*arguments.split())[0] == 0
    status, out, _ = cli("scatter", "cell.extxyz", "--points", 21, "-o", "map.csv", "--plot")
    assert status == 0 and "Wrote scatter.png" in out and "Occupancies only" in out and "of the target" in out
    assert Path("scatter.png").read_bytes().startswith(b"\x89PNG")
    table = np.genfromtxt("map.csv", delimiter=",", names=True)
    hkl = np.c_[table["h"], table["k"], table["l"]]
    assert len(table) == 441 and table["intensity"] == pytest.approx(
        sro.diffuse_scattering(sro.read("cell.extxyz")).at(hkl)
    )
    assert table["target"][(hkl == [1, 0, 0]).all(axis=1)] == pytest.approx(1 + 4 * 0.12 + 6 * 0.1 - 8 * 0.02)
    assert np.corrcoef(table["intensity"], table["target"])[0, 1] > 0.9


def test_line_section_of_table_matches_closed_form(cli):
    Path("table.csv").write_text(TABLE)
    arguments = (
        "scatter --target table.csv --composition Cu85Al15 --lattice fcc --line h00 --points 3 --json --plot a.svg"
    )
    status, out, _ = cli(*arguments.split())
    assert status == 0 and json.loads(out)["intensity"] == pytest.approx([0.64, 1.92, 0.64]) and Path("a.svg").exists()


def test_options_match_python_call(cli, alloy):
    frames = [alloy("bcc", 4, "CoCrNi", seed=seed) for seed in range(3)]
    for seed, atoms in enumerate(frames):
        atoms.rattle(0.05, seed=seed)
    write("md.extxyz", frames)
    arguments = (
        "scatter md.extxyz --index 1: --radiation electron --displacements --no-smooth --no-symmetry --factors Ni=1"
    )
    data = json.loads(cli(*arguments.split(), "--plane", "hhl", "--extent=-1,3", "--points", 9, "--json")[1])
    options = {"displacements": True, "smooth": False, "symmetry": False, "factors": {"Ni": 1}}
    section = sro.diffuse_scattering(frames[1:], "electron", **options).section("hhl", extent=(-1, 3), points=9)
    assert (
        data["intensity"] == pytest.approx(section.intensity, abs=1e-5)
        and data["displacements"]
        and not data["warnings"]
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("", "No input was given"),
        ("cell.xyz --plane hkl", "Cannot read the section"),
        ("cell.xyz --extent 1e300", "limit of a Miller index"),
        ("cell.xyz --radiation light", "Unknown radiation"),
        ("cell.xyz --factors Ni", "Ni=-8.7"),
        ("cell.xyz -o cell.xyz", "overwritten"),
        ("cell.xyz --lattice fcc", "invalid with a structure"),
        ("--target table.csv", "--composition"),
        ("--target table.csv --composition Cu85Al15", "--lattice"),
    ],
)
def test_invalid_input_exits_2(cli, alloy, arguments, message):
    Path("table.csv").write_text(TABLE)
    sro.write("cell.xyz", alloy("fcc", 2, "Cu3Al"))
    status, _, err = cli("scatter", *arguments.split())
    assert status == 2 and message in err


def test_map_preserves_angles_and_intensities():
    pattern = sro.diffuse_scattering(sro.SROTarget("Mg3Cd", {"Cd-Mg": -0.1}), lattice="hcp")
    axes = sro.plot_scattering(pattern, points=5).axes[0]
    assert np.array(axes.collections[0].get_array()) == pytest.approx(pattern.section(points=5).intensity)
    corner = np.array(axes.collections[0].get_coordinates())[0, -1] * [1, axes.get_aspect()]
    assert corner.tolist() == pytest.approx([1, 3**0.5])  # b* is as long as a*, at 60 degrees.
