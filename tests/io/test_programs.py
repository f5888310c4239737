"""Files of ATAT, MLIP, n2p2, VASP, LAMMPS and the crystal structure databases."""

import argparse
import shutil
from pathlib import Path

import ase.io
import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk, fcc111, molecule
from ase.constraints import FixAtoms, FixCartesian
from ase.optimize import BFGS
from ase.units import Bohr, Hartree

import sroase as sro
from sroase.cli.files import read_structure
from sroase.core.warning import capture_warnings
from sroase.io import bond_check
from sroase.io.bond_check import check_bond_lengths
from sroase.structure.occupancy import count_species_amounts, restore_exact_fractions

PROGRAMS = Path(__file__).parents[1] / "data" / "programs"


def read_with_warnings(path, **options):
    """Return the structure and the concatenated warnings."""
    with capture_warnings(silent=True) as messages:
        return sro.read(path, **options), " ".join(messages)


def write_edited_sample(name, old, new):
    text = (PROGRAMS / name).read_text()
    assert old in text
    Path(name).write_text(text.replace(old, new))
    return name


@pytest.mark.parametrize(
    ("name", "amounts", "expected_warning"),
    [
        ("laves_origin1.cif", {"Mg": 8, "Cu": 16}, "read in F d -3 m:1"),
        ("spinel_origin1.cif", {"Mg": 8, "Al": 16, "O": 32}, ""),
        ("spinel_origin2.cif", {"Mg": 8, "Al": 16, "O": 32}, "read in F d -3 m:2"),
        ("bismuth_166.cif", {"Bi": 2}, ""),
        ("mnf2.mcif", {"Mn": 2, "F": 4}, ""),
        ("chromium.mcif", {"Cr": 2}, ""),
        ("thirds.cif", {"La": 1 / 3, "Sr": 1 / 3, "Ba": 1 / 3, "Fe": 0.8, "Co": 0.2, "O": 3}, "rounded"),
        ("thirds_rndstr.in", dict.fromkeys(["Nb", "Ta", "Ti"], 2 / 3), ""),
        ("rndstr_colon.in", {"Cu": 0.75, "Au": 0.25}, ""),
        ("repeated_rndstr.in", {"Fe": 1, "Cr": 1}, ""),
        ("comment_rndstr.in", {"Nb": 1, "Ta": 1}, ""),
        ("fractions_rndstr.in", {"Nb": 2 / 3, "Ta": 4 / 3}, ""),
        ("cut_bestsqs.out", {"Au": 1, "Cu": 2, "C": 1}, "truncated"),
        ("espresso.out", {"Cu": 1, "Zn": 1}, ""),
    ],
)
def test_file_content_overrides_name(name, amounts, expected_warning):
    for renamed in (name, "sqs.out", "structure1.out", "POSCAR", "a.xyz", "a.data"):
        atoms, messages = read_with_warnings(shutil.copy(PROGRAMS / name, renamed))
        assert count_species_amounts(atoms) == pytest.approx(amounts)
        assert expected_warning in messages and bool(expected_warning) == bool(messages)


@pytest.mark.parametrize(
    ("occupancies", "expected"),
    [
        ([0.66, 0.33], [2 / 3, 1 / 3]),
        ([0.17] * 6, [1 / 6] * 6),
        ([0.14] * 7, [1 / 7] * 7),
        ([0.5, 0.16, 0.33], [1 / 2, 1 / 6, 1 / 3]),
        ([0.8, 0.19], None),  # A perovskite with 1 % vacant A sites.
        ([0.5, 0.49], None),
        ([0.3] * 3, None),
        ([0.99], None),
    ],
)
def test_rounded_occupancies_are_distinguished_from_deficit(occupancies, expected):
    assert restore_exact_fractions(occupancies) == expected


def test_cif_symmetry_is_checked_against_cell():
    atoms, messages = read_with_warnings(
        write_edited_sample("bismuth_166.cif", "_space_group_IT_number 166", "_space_group_name_H-M_alt 'R -3 m :H'")
    )
    assert len(atoms) == 2 and "R -3 m:R" in messages
    assert (
        "does not have the symmetry"
        in read_with_warnings(write_edited_sample("mnf2.mcif", "length_b 4.87", "length_b 5.87"))[1]
    )
    atoms, messages = read_with_warnings(write_edited_sample("mnf2.mcif", "1 x,y,z,+1\n2 -y+1/2,x+1/2,z+1/2,-1\n", ""))
    assert atoms.get_chemical_formula() == "F4Mn2" and "14 symmetry operations, which imply 16" in messages
    with pytest.raises(sro.InputError, match="cannot read its symmetry"):
        sro.read(
            write_edited_sample("bismuth_166.cif", "_space_group_IT_number 166", "_space_group_magn.number_BNS 166.101")
        )


def test_atat_occupancy_deficit_is_vacancy():
    atoms, messages = read_with_warnings(write_edited_sample("rndstr_equals.in", "Au=0.25", "Au=0.15"))
    assert count_species_amounts(atoms)["X"] == pytest.approx(0.1) and "vacancies" in messages
    with pytest.raises(sro.InputError, match="Write a mixture as"):
        sro.read(write_edited_sample("rndstr_equals.in", "=", ""))


def test_atat_length_unit_is_estimated():
    atoms, messages = read_with_warnings(PROGRAMS / "unit_rndstr.in")
    assert atoms.cell.lengths()[0] * 2**0.5 == pytest.approx(3.87, rel=0.03) and "--a" in messages  # as in CuAu
    with capture_warnings(silent=True) as messages:
        atoms = read_structure(PROGRAMS / "unit_rndstr.in", argparse.Namespace(format=None, types=None, a=3.9))
    assert atoms.cell[0] == pytest.approx([0, 1.95, 1.95]) and messages == []


def test_atat_writer_omits_occupancies_in_lat_in():
    atoms = sro.read(PROGRAMS / "rndstr_equals.in")
    for name, ending in (("lat.in", " Au,Cu\n"), ("CuAu_rndstr.in", " Au=0.25,Cu=0.75\n")):
        sro.write(name, atoms)
        assert Path(name).read_text().endswith(ending)


def test_atat_run_yields_finished_jobs(alloy):
    for job, energy in {"0": "-1.5\n", "1": None, "2": "-2.5D+02", "3": "-3", "4": "", "10": "-10"}.items():
        Path("run", job).mkdir(parents=True)
        sro.write(f"run/{job}/str.out", alloy)
        if energy is not None:
            Path("run", job, "energy").write_text(energy)
    Path("run/3/error").touch()
    with pytest.warns(sro.SROWarning, match="left out: 1, 3, 4"):
        assert [atoms.get_potential_energy() for atoms in sro.iread("run")] == [-1.5, -250, -10]
    assert [atoms.calc is None for atoms in sro.iread("run/*/str.out")] == [False, True, False, True, True, False]


def test_extxyz_comment_accepts_fortran_numbers():
    line = 'Lattice="2.5D0 0 0 0 .25d+1 0 0 0 25D-1" energy=-2.7D+02 stress="1.0D-2 0 0 0 0 0" name=3d5 note="a=1.0D2"'
    Path("a.extxyz").write_text(f"1\n{line}\nCu 0 0 1.0D-1\n")
    atoms = sro.read("a.extxyz")
    assert (atoms.get_potential_energy(), atoms.get_stress()[0], atoms.positions[0, 2]) == (-270, 0.01, 0.1)
    assert atoms.cell.lengths().tolist() == [2.5] * 3 and atoms.info == {"name": "3d5", "note": "a=1.0D2"}


def test_mlip_reads_energy_stress_and_types():
    assert sro.read(PROGRAMS / "energy_one_line.cfg", types="Mo,Ta").get_potential_energy() == -7.25
    plus_stress_path = write_edited_sample("stress.cfg", "Stress:", "PlusStress:")
    for path, sign in ((PROGRAMS / "stress.cfg", 1), (PROGRAMS / "virial.cfg", -1), (plus_stress_path, -1)):
        assert read_with_warnings(path, types="Mo,Ta")[0].get_stress() == pytest.approx(
            sign * np.array([0.1, 0.2, 0.3, 0, 0, 0])
        )
    for types in ("0=Mo,1=Ta", "Mo,Ta", {1: "Mo", 2: "Ta"}):
        assert sro.read(PROGRAMS / "mota.cfg", index=0, types=types).get_chemical_symbols()[:2] == ["Ta", "Mo"]


def test_n2p2_units_are_inferred_from_bonds():
    pytest.importorskip("ase.io.runner")
    atoms, messages = read_with_warnings(PROGRAMS / "input.data")
    assert (atoms.cell[0, 0], atoms.get_potential_energy()) == (3, -7.25) and "angstrom and eV" in messages
    Path("input.data").write_text((PROGRAMS / "input.data").read_text().replace("3.0", "5.6").replace("1.5", "2.8"))
    atoms, messages = read_with_warnings("input.data")
    assert (atoms.cell[0, 0], atoms.get_potential_energy(), messages) == (5.6 * Bohr, -7.25 * Hartree, "")


@pytest.mark.parametrize("name", ["a.extxyz", "POSCAR", "a.data", "a.traj"])
def test_bond_check_applies_to_all_formats(alloy, name):
    def collect_warnings(atoms):
        sro.write(name, atoms)
        return read_with_warnings(name)[1]

    for factor, expected_warning in ((1, ""), (0.1, "in angstrom"), (Bohr, "in angstrom"), (1 / Bohr, "in angstrom")):
        scaled = Atoms(alloy.numbers, alloy.positions * factor, cell=alloy.cell * factor, pbc=True)
        assert expected_warning in collect_warnings(scaled) and bool(expected_warning) == bool(collect_warnings(scaled))
    assert "overlap" in collect_warnings(alloy + Atoms("Ni", [alloy.positions[0] + alloy.cell[2] + 0.1]))


def test_bond_check_finds_duplicates_on_faces_of_large_cell(monkeypatch):
    monkeypatch.setattr("sroase.io.bond_check._MAX_SEARCH_ATOMS", 200)
    atoms = bulk("Ni", cubic=True).repeat(6)
    assert check_bond_lengths(atoms) is None
    for axis in range(3):
        assert "overlap" in check_bond_lengths(atoms + Atoms("Ni", [atoms.cell[axis]]))


def test_valid_structures_give_no_warning():
    hydride = bulk("PdH", "rocksalt", a=4.09)
    slab = fcc111("Au", (2, 2, 3), vacuum=20)
    slab.info = {}
    isolated_atom = Atoms("Cu", cell=[15] * 3, pbc=True)
    solids = [bulk(symbol) for symbol in ("Li", "Be", "Al", "Pb", "Cs", "W", "Si", "Ar", "Ne")]
    ase.io.write("a.extxyz", [hydride, isolated_atom, molecule("H2O"), slab, *solids])
    with capture_warnings(silent=True) as messages:
        assert len(list(sro.iread("a.extxyz"))) == 13
    assert messages == []


def test_poscar_constraints_keep_fault_at_saddle_point(wang):
    faults = sro.FaultFilter(sro.read(PROGRAMS / "nickel.extxyz"), energies=["unstable"])
    energies = []
    for atoms in faults.faulted():
        sro.write("POSCAR", atoms)
        assert Path("POSCAR").read_text().count("F F T") == len(atoms) * len(atoms.constraints)
        atoms = ase.io.read("POSCAR")
        atoms.calc = wang
        BFGS(atoms, logfile=None).run(fmax=0.002)
        energies.append(atoms.get_potential_energy())
    assert faults.from_energies(energies)["unstable"] == pytest.approx(480.5, abs=1)


def test_writer_warns_about_unsupported_data(alloy):
    tilted = alloy.copy()
    tilted.cell[2] += tilted.cell[0] / 2
    tilted.constraints = [FixCartesian(0, (True, True, False))]
    with pytest.warns(sro.SROWarning, match="27 degrees"):
        sro.write("POSCAR", tilted)
    assert Path("POSCAR").read_text().count("F F T") == 1
    alloy.constraints = [FixAtoms([0])]
    alloy.set_initial_charges([1, -1] * 16)
    with capture_warnings(silent=True) as messages:
        sro.write("a.data", alloy)
    assert [message.split()[1] for message in messages] == ["constraints", "charges"]


def test_region_labels_and_occupancies_round_trip(alloy, assert_same):
    alloy.set_cell(alloy.cell + [[0, 0, 0], [-1, 0, 0], [0.5, 1, 0]], scale_atoms=True)
    alloy.arrays["region_kind"] = np.resize(["fcc", "surface", "hcp"], 32)
    alloy.arrays["occupancy_Cu"] = np.linspace(0, 1, 32)
    for name in ("a.extxyz", "a.dump", "a.data"):
        sro.write(name, alloy)
        assert_same(sro.read(name), alloy)
        assert_same(ase.io.read(name, format={"a.data": "lammps-data", "a.dump": "lammps-dump-text"}.get(name)), alloy)
    for atoms in (sro.read("a.extxyz"), ase.io.read("a.extxyz"), sro.read("a.dump")):
        assert atoms.arrays["occupancy_Cu"] == pytest.approx(alloy.arrays["occupancy_Cu"])
    assert ase.io.read("a.extxyz").arrays["region_kind"].tolist() == alloy.arrays["region_kind"].tolist()
    assert (sro.read("a.dump").arrays["region_kind_hcp"] == (alloy.arrays["region_kind"] == "hcp")).all()
    assert Path("a.data").read_text().endswith("# surface\n")


@pytest.mark.parametrize(("a", "expected_problem"), [(3.6, None), (1.9, "0.51 times"), (6.8, "1.8 times")])
def test_bond_check_skips_full_search_for_normal_supercell(a, expected_problem, monkeypatch):
    if expected_problem is None:
        monkeypatch.delattr(bond_check, "BondSearch")  # Its kernel would slow the first design from a file by a third.
    problem = check_bond_lengths(bulk("Cu", a=a, cubic=True).repeat(4))
    assert problem is None if expected_problem is None else expected_problem in problem
