"""Small files with the irregularities of real ones, checked against their known formula and order."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from ase.formula import Formula
from matscipy.neighbours import neighbour_list

import sroase as sro

FILES = Path(__file__).parents[1] / "data" / "files"


@pytest.fixture
def run(cli):
    shutil.copytree(FILES, ".", dirs_exist_ok=True)
    return lambda line: cli(*line.split())


@pytest.mark.parametrize(
    ("arguments", "formula"),
    [
        ("pure_and_mixed.cif --size 5 --sites Fe", "Fe1300Mn200Si500"),
        ("two_sublattices.cif --size 5 --sites La", "La75Sr50Fe100Co25O375"),
        ("two_sublattices.cif --size 5 --sites Co1", "La75Sr50Fe100Co25O375"),
        ("two_sublattices.cif --size 5 --sites @2", "La75Sr50Fe100Co25O375"),
        ("two_sublattices.cif --size 5", "La75Sr50Fe100Co25O375"),
        ("split_site.cif --size 5", "Ba125Ti75Zr50O375"),
        ("split_site.cif --size 5 --sites Ti", "Ba125Ti75Zr50O375"),
        ("two_valences.cif --size 5", "Fe250Mg250O500"),
        ("equivalent_sites.cif --size 3", "Co54Ni54"),
        ("origin2.cif", "Mg8Al8Cr8O32"),
        ("origin_suffix.cif", "Mg8Al8Cr8O32"),
        ("sigma.cif --size 2", "Fe129Cr111"),
        ("laves.cif --size 2 --sites Cr,Mn", "Cr32Mn32Ti16Zr16"),
        ("old_symbol.cif", "Cu2Ni2"),
        ("rndstr.in --size 4", "Nb64Ta64"),
    ],
)
def test_design_preserves_formula_of_file(run, arguments, formula):
    status, _, err = run(f"design --random 1 --tol 0.05 --seed 1 -o out.vasp --structure {arguments}")
    atoms = sro.read("out.vasp")
    assert status in (0, 1) and atoms.symbols.formula.count() == Formula(formula).count()
    assert len(neighbour_list("i", atoms, 1.5)) == 0
    assert ("filled quasirandomly" in err) == ("--sites" in arguments and arguments[:3] in ("two", "lav"))


@pytest.mark.parametrize(("name", "formula"), [("hall.cif", "Ni4"), ("hcp_rounded.cif", "Co2"), ("no_loop.cif", "Ni4")])
def test_cif_symmetry_is_expanded(name, formula):
    assert sro.read(FILES / name).get_chemical_formula() == formula


@pytest.mark.parametrize(
    ("arguments", "pair", "alpha"),
    [
        ("hot_bcc.dump", "Hf-Zr", [0.0040]),
        ("vacancy.xyz", "Ti-Ti", [-0.1516]),
        ("lammps.cfg --types Co,Cr,Ni", "Co-Cr", [0.0417, -0.0139]),
        ("bestsqs.out", "Au-Cu", [-1 / 3, 1]),
        ("hot_vacancy.xyz --reference perfect.xyz", "Au-Cu", [-0.3345, 1]),
        ("hot_vacancy.xyz --reference bestsqs.out", "Au-Cu", [-0.3345, 1]),
        ("hot_vacancy.xyz", "Au-Cu", [-0.3345, 1]),
        ("particle.xyz", "Cu-Ni", [0.0760]),
        ("XDATCAR", "Co-Cr", [0.0694]),
        ("named_types.xyz --types Co,Cr,Ni", "Co-Cr", [0.0694]),
        ("POSCAR --types Co,Cr,Ni", "Co-Cr", [0.0694]),
        ("POSCAR --types C=Ni,A=Co,B=Cr", "Co-Cr", [0.0694]),
        ("mlip.cfg --types Mo,Ta", "Mo-Ta", [-1, 1]),
    ],
)
def test_analyze_gives_expected_alpha_per_frame(run, arguments, pair, alpha):
    status, out, err = run(f"analyze --json {arguments}")
    assert (status, err) == (0, "")
    for frame in json.loads(out)["frames"]:
        assert frame["alpha"][pair][: len(alpha)] == pytest.approx(alpha, abs=6e-5)


def test_multiple_files_are_read_in_numerical_order(run):
    text = Path("series/md.0.dump").read_text()
    for step in (10, 9):
        Path(f"md.{step}.dump").write_text(text.replace("TIMESTEP\n0", f"TIMESTEP\n{step}"))
    for files in ("md.10.dump md.9.dump", "md.*.dump"):
        frames = json.loads(run(f"analyze {files} --types Co,Cr,Ni --json")[1])["frames"]
        assert [frame["timestep"] for frame in frames] == [9, 10]
        assert frames[1]["alpha"]["Co-Cr"][0] == pytest.approx(0.0417, abs=5e-5)


@pytest.mark.parametrize("arguments", ["probe.xyz --cutoffs 3", "ferroelectric.cif"])
def test_analyze_accepts_irregular_distances(run, arguments):
    assert run(f"analyze {arguments}")[0] == 0


def test_design_preserves_oxygen_sublattice(run):
    status, out, _ = run("design --structure oxide.xyz --alpha Ni-Zn=-0.1 --tol 0.05 -o out.xyz")
    assert status == 0 and "Sublattice @1" in out
    assert np.array_equal(sro.read("out.xyz").numbers == 8, sro.read("oxide.xyz").numbers == 8)


def test_read_parses_atom_styles_and_stress():
    for name in ("ellipsoid.data", "integer_charges.data"):
        assert sro.read(FILES / name).get_chemical_symbols() == ["Ni", "Cr"]
    assert sro.read(FILES / "hybrid.data").positions[0].tolist() == [10.5, 2.5, 3.5]
    assert sro.read(FILES / "six_stresses.xyz").get_stress().tolist() == [1, 2, 3, 4, 5, 6]


def test_ambiguous_atom_style_is_rejected(tmp_path):
    text = (FILES / "integer_charges.data").read_text()
    (tmp_path / "a.data").write_text(text.replace("2 2 2 4.5", "2 2 1 4.5"))
    with pytest.raises(sro.InputError, match="choose from charge, molecular"):
        sro.read(tmp_path / "a.data")
    (tmp_path / "b.data").write_text((FILES / "hybrid.data").read_text().replace("hybrid", "hybrid charge"))
    assert sro.read(tmp_path / "b.data").get_initial_charges().tolist() == [0.4, -0.4]


def test_design_updates_masses_and_preserves_kinetic_energies_and_types(run):
    run("design TiW --structure masses.xyz --alpha Ti-W=0.1 -o out.xyz")
    atoms = sro.read("out.xyz")
    assert atoms.arrays["mass"] == pytest.approx(atoms.get_masses())
    atoms.set_velocities(np.random.default_rng(1).normal(size=(len(atoms), 3)))
    sro.write("in.data", atoms, types="W,Mo,Ti")
    assert run("design --structure in.data --alpha Ti-W=-0.1 --tol 0.05 -o out.data")[2] == ""
    assert "types W Mo Ti" in Path("out.data").read_text()
    actual, expected = (
        cell.get_velocities() * cell.get_masses()[:, None] ** 0.5 for cell in (sro.read("out.data"), atoms)
    )
    assert actual == pytest.approx(expected)


def test_common_mistakes_get_specific_messages(run):
    status, out, _ = run("elastic slab.vasp --potential Wang2023")
    assert status == 1 and "vacuum" in out
    assert "typo for Ni" in run("design CoCrNI --lattice fcc --random 1")[2]
    run("analyze XDATCAR --save-target fcc.json")
    assert "made for shells of [12, 6]" in run("design --lattice bcc --target fcc.json --steps 1")[2]
    assert "--format" not in run("analyze POSCAR --format xsf")[2]
    assert "--types" not in run("analyze named_types.xyz --types Co,Cr")[2]
