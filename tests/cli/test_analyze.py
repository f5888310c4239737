import csv
import json
import tracemalloc
from pathlib import Path

import ase.io
import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk, fcc100

import sroase as sro


def build_ordered(symbols, repeat=3):
    atoms = bulk("Ni", a=3.56, cubic=True)
    atoms.symbols = symbols
    return atoms.repeat(repeat)


def write_dump(path, frames):
    """Write a LAMMPS dump with numeric types only: 1 Al, 2 Cu, 3 Ni."""
    with open(path, "w") as handle:
        for step, atoms in enumerate(frames):
            handle.write(f"ITEM: TIMESTEP\n{100 * step}\nITEM: NUMBER OF ATOMS\n{len(atoms)}\n")
            handle.write("ITEM: BOX BOUNDS pp pp pp\n" + "".join(f"0 {side}\n" for side in atoms.cell.lengths()))
            handle.write("ITEM: ATOMS id type x y z\n")
            types = np.searchsorted([13, 28, 29], atoms.numbers)
            np.savetxt(handle, np.c_[1 : len(atoms) + 1, np.array([1, 3, 2])[types], atoms.positions], "%d %d %f %f %f")


@pytest.fixture
def dump(cli):
    """Three frames with different types: L1_2, thermally displaced L1_0, and L1_2 of other species."""
    displaced = build_ordered("Al2Ni2")
    displaced.rattle(0.05, seed=1)
    write_dump("swap.lammpstrj", [build_ordered("AlNi3"), displaced, build_ordered("CuNi3")])
    return "swap.lammpstrj", "--types", "Al,Cu,Ni"


def test_json_lists_pairs_alphabetically(cli):
    sro.write("x.data", build_ordered("Ni3Al", 1))
    status, out, err = cli("analyze", "x.data", "--shells", 2, "--json")
    data = json.loads(out)
    assert (status, err, list(data["alpha"])) == (0, "", ["Al-Al", "Al-Ni", "Ni-Ni"])
    np.testing.assert_allclose(list(data["alpha"].values()), [[1, -3], [-1 / 3, 1], [1 / 9, -1 / 3]])
    assert data["shells"]["coordination"] == [12, 6]
    assert "12 at 2.517 A" in cli("analyze", "x.data")[1]


def test_analyze_reports_alpha_per_frame(cli, dump):
    status, out, _ = cli("analyze", *dump, "--json", "--csv", "t.csv", "--plot", "t.pdf")
    frames = json.loads(out)["frames"]
    assert status == 0
    assert [frame["timestep"] for frame in frames] == [0, 100, 200]
    assert [frame["alpha"].get("Al-Ni") for frame in frames] == [pytest.approx([-1 / 3, 1])] * 2 + [None]
    assert [frame["alpha"]["Ni-Ni"][0] for frame in frames] == pytest.approx([1 / 9, 1 / 3, 1 / 9])
    rows = list(csv.DictReader(Path("t.csv").read_text().splitlines()))
    assert [row["Cu-Ni 2"] for row in rows] == ["", "", "1.0"]
    assert Path("t.pdf").read_bytes().startswith(b"%PDF")
    assert len([line for line in cli("analyze", *dump)[1].splitlines() if "-0.3333" in line]) == 3


@pytest.mark.parametrize(("index", "numbers"), [("1:", [1, 2]), ("::2", [0, 2]), ("1", [1]), ("::-1", [-1, -2, -3])])
def test_index_preserves_frame_numbers(cli, dump, index, numbers):
    frames = json.loads(cli("analyze", *dump, "--index", index, "--json")[1])["frames"]
    assert [(frame["frame"], frame["timestep"]) for frame in frames] == [(n, 100 * (n % 3)) for n in numbers]


def test_dump_without_elements_requires_types(cli, dump):
    status, out, err = cli("analyze", dump[0])
    assert (status, out, err.count("\n")) == (2, "", 1)
    assert "--types" in err


def test_analyze_writes_per_atom_alpha_and_target(cli):
    atoms = bulk("Ni", a=3.56, cubic=True).repeat(4)
    atoms.symbols = np.random.default_rng(1).choice(["Co", "Cr", "Ni"], len(atoms))
    atoms.arrays["alpha3_Co_Cr"] = atoms.arrays["alpha_phase"] = np.ones(len(atoms))
    atoms.write("x.extxyz")
    data = json.loads(cli("analyze", "x.extxyz", "-o", "y.extxyz", "--save-target", "t.json", "--json", "--plot")[1])
    arrays = ase.io.read("y.extxyz").arrays
    assert arrays["alpha2_Cr_Ni"].shape == (256,)
    assert arrays["alpha2_Cr_Ni"].mean() == pytest.approx(data["alpha"]["Cr-Ni"][1], abs=1e-7)
    assert ("alpha3_Co_Cr" in arrays, "alpha_phase" in arrays) == (False, True)
    assert sro.SROTarget.read("t.json")["Co-Cr"] == pytest.approx(data["alpha"]["Co-Cr"])
    assert Path("alpha.png").exists()
    assert cli("analyze", "x.extxyz", "-o", "POSCAR")[0] == 2


def test_glass_requires_cutoffs_and_hot_crystal_accepts_reference(cli):
    rng = np.random.default_rng(1)
    grid = np.indices((7, 7, 7)).reshape(3, -1).T * 2.4
    Atoms("Cu172Zr171", grid + rng.uniform(-0.8, 0.8, grid.shape), cell=[16.8] * 3, pbc=True).write("glass.xyz")
    status, _, err = cli("analyze", "glass.xyz")
    assert status == 2
    assert "cutoffs" in err
    assert cli("analyze", "glass.xyz", "--cutoffs", "3.2")[0] == 0
    atoms = build_ordered("AlNi3", 4)
    atoms.write("ideal.xyz")
    atoms.rattle(0.2, seed=1)
    atoms.write("hot.xyz")
    data = json.loads(cli("analyze", "hot.xyz", "--reference", "ideal.xyz", "--json")[1])
    assert data["alpha"]["Al-Ni"] == pytest.approx([-1 / 3, 1])


def test_trajectory_rejects_inconsistent_shells():
    with pytest.raises(sro.InputError, match="After 1 good frames.*cannot be compared"):
        sro.analyze_trajectory([build_ordered("AlNi3"), bulk("AlNi", "cesiumchloride", a=2.9).repeat(3)])


def test_trajectory_rebuilds_bonds_after_positions_change():
    def iter_frames():
        atoms = build_ordered("AlNi3")
        yield atoms
        atoms.positions[[0, 1]] = atoms.positions[[1, 0]]
        yield atoms

    first, second = sro.analyze_trajectory(iter_frames(), 1)["Al-Al"][:, 0]
    assert (first, second) == pytest.approx((1, 1 - 2 * 3 / (27 * 12 / 4)))


def test_trajectory_memory_is_independent_of_frame_count(tmp_path):
    def measure_peak_memory(frames):
        write_dump(tmp_path / "d", [build_ordered("AlNi3", 8)] * frames)
        tracemalloc.start()
        sro.analyze_trajectory(sro.iread(tmp_path / "d", types="Al,Cu,Ni"))
        _, peak_bytes = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        return peak_bytes

    measure_peak_memory(1)
    assert (
        measure_peak_memory(60) - measure_peak_memory(20) < 40 * 2048 * 2
    )  # Positions alone would take 24 bytes per atom.


def test_analyze_saves_vector_and_region_targets(cli):
    slab = build_ordered("AlNi3", 4)
    slab.write("bulk.xyz")
    data = json.loads(cli("analyze", "bulk.xyz", "--vectors", 3, "--save-target", "v.json", "--json")[1])
    assert data["by_vector"]["alpha"]["Al-Ni"] == pytest.approx({"110": -1 / 3, "200": 1, "211": -1 / 3})
    assert list(sro.SROTarget.read("v.json").vectors) == ["110", "200", "211"]
    slab.center(vacuum=6, axis=2)
    slab.write("slab.xyz")
    assert cli("analyze", "slab.xyz", "--profile", "region", "--save-target", "r.json")[0] == 0
    assert "surface" in str(sro.RegionTarget.read("r.json"))
    assert cli("analyze", "slab.xyz", "--profile", "z", "--triplets", "--save-target", "t.json")[0] == 2


def test_target_of_segregated_slab_rebuilds_its_surface(cli):
    slab = fcc100("Ni", (6, 6, 8), vacuum=8)
    slab.info, is_surface = {}, np.isin(slab.get_tags(), (1, 8))
    slab.symbols[np.random.default_rng(1).random(len(slab)) < np.where(is_surface, 0.95, 0.15)] = "Cu"
    sro.write("slab.extxyz", slab)
    assert cli("analyze", "slab.extxyz", "--save-target", "target.json")[0] == 0
    command = "design --target target.json --structure slab.extxyz --tol 0.05 --seed 1 -o designed.extxyz"
    cli(*command.split())
    assert (sro.read("designed.extxyz").symbols[is_surface] == "Cu").sum() == (slab.symbols[is_surface] == "Cu").sum()
