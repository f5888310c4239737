"""A homogeneous strain keeps the shells of a lattice, and the bond vectors follow it."""

from pathlib import Path

import numpy as np
import pytest
from ase import Atoms
from ase.build import bcc100, bulk, fcc111
from ase.neighborlist import neighbor_list

import sroase as sro

DATA = Path(__file__).parents[1] / "data"
LATTICES = {
    "fcc": bulk("Ni", cubic=True).repeat(4),
    "bcc": bulk("Fe", cubic=True).repeat(5),
    "hcp": bulk("Mg").repeat((5, 5, 4)),
    "sc": bulk("Po", "sc", a=3.3).repeat(6),
    "primitive": bulk("Ni"),
    "vacancy": bulk("Fe", cubic=True).repeat(5)[1:],
    "slab": fcc111("Ni", (6, 6, 5), vacuum=8),
    "film": bcc100("Fe", (8, 8, 3), vacuum=8),
}
DEFORMATIONS = {
    "tetragonal": np.diag([0.98, 0.98, 1.06]),
    "orthorhombic": np.diag([1.05, 1.0, 0.96]),
    "shear": np.array([[1, 0.07, 0], [0, 1, 0], [0.04, 0, 1]]),
}


def apply_deformation(atoms, deformation, displacement=0.0):
    deformed = atoms.copy()
    deformed.set_cell(atoms.cell @ deformation, scale_atoms=True)
    deformed.rattle(displacement, seed=1)
    return deformed


def list_bonds(shells):
    rows = np.repeat(np.arange(len(shells.offsets) - 1), np.diff(shells.offsets))
    return np.sort(rows * len(shells.sites) + shells.neighbors).tolist()


@pytest.mark.parametrize("lattice", LATTICES)
@pytest.mark.parametrize("strain", DEFORMATIONS)
@pytest.mark.parametrize("displacement", [0, 0.08])
def test_strained_lattice_keeps_four_shells(lattice, strain, displacement):
    strained = apply_deformation(LATTICES[lattice], DEFORMATIONS[strain], displacement)
    assert list_bonds(sro.find_shells(strained, 4)) == list_bonds(sro.find_shells(LATTICES[lattice], 4))


@pytest.mark.parametrize("displacement", [0, 0.05])
@pytest.mark.parametrize("strain", DEFORMATIONS)
def test_strained_sublattices_keep_their_shells(strain, displacement):
    oxide = bulk("MgO", "rocksalt", a=4.2, cubic=True).repeat(3)
    oxide.symbols[:60:2], oxide.symbols[1:60:2] = "Ni", "S"
    strained = apply_deformation(oxide, DEFORMATIONS[strain], displacement)
    for sites in ("Mg", ["Mg", "O"]):
        assert list_bonds(sro.find_shells(strained, sites=sites)) == list_bonds(sro.find_shells(oxide, sites=sites))


@pytest.mark.parametrize(
    ("atoms", "expected"),
    [
        (bulk("Zn"), [6, 6]),
        (bulk("Fe", "bct", a=3, c=3.6), [8, 4]),
        (bulk("Pa", "bct", a=3.925, c=3.238), [10, 4]),
        (Atoms("Ni", cell=[2.5, 2.5, 3.2], pbc=True), [4, 2]),
    ],
)
def test_distinct_lattice_is_not_treated_as_strained(atoms, expected):
    assert sro.find_shells(atoms).coordination.tolist() == expected


def test_titanium_keeps_its_shells_under_basal_tension():
    strained = apply_deformation(bulk("Ti", a=2.95, c=4.68), np.diag([1.08, 0.975, 0.975]))
    assert sro.find_shells(strained).coordination.tolist() == [12, 6]


def test_radii_are_mean_lengths_of_strained_bonds():
    shells = sro.find_shells(apply_deformation(bulk("Ni", a=4, cubic=True), np.diag([1, 1, 1.1])))
    assert shells.radii == pytest.approx([(8**0.5 + 2 * np.hypot(2, 2.2)) / 3, (4 + 4 + 4.4) / 3])


@pytest.mark.filterwarnings("ignore:The crystal has defects")
def test_tensile_test_keeps_its_shells_through_yielding():
    frames = sro.iread(DATA / "tensile.dump.gz", types="Fe,Ni,Cr,Co,Cu")
    coordination = [sro.find_shells(frame).coordination for frame in frames]
    assert np.array(coordination) == pytest.approx(np.tile([12, 6], (5, 1)), rel=0.02)


@pytest.mark.filterwarnings("ignore:The crystal has defects")
def test_strained_grain_boundary_keeps_its_bonds_and_regions():
    atoms = sro.read(DATA / "defects" / "gb9.xyz")
    strained = apply_deformation(atoms, DEFORMATIONS["orthorhombic"])
    interior = sro.find_regions(atoms).depth > 0
    assert (sro.find_regions(strained).kind[interior] == "fcc").all()
    assert np.array_equal(*(sro.find_shells(cell).degrees()[interior, 0] for cell in (atoms, strained)))


def test_strained_cell_keeps_alpha_by_vector_and_triplets():
    atoms = bulk("Ni", cubic=True).repeat((1, 3, 3))
    atoms.symbols[np.random.default_rng(1).permutation(36)[:12]] = "Cu"
    strained = apply_deformation(atoms, np.diag([1.09, 1, 0.95]))
    assert sro.alpha_by_vector(strained, 4)["Cu-Ni"] == sro.alpha_by_vector(atoms, 4)["Cu-Ni"]
    assert sro.SROTarget.from_atoms(strained, triplets=True).triplets == (
        sro.SROTarget.from_atoms(atoms, triplets=True).triplets
    )


@pytest.mark.parametrize("size", [(1, 1, 1), (1, 2, 20), (4, 4, 5)])
@pytest.mark.parametrize("displacement", [0, 0.03])
def test_bond_vectors_equal_those_of_ase(size, displacement):
    ideal = apply_deformation(bulk("Ni", a=3.56, cubic=True).repeat(size), DEFORMATIONS["shear"])
    shells = sro.find_shells(apply_deformation(ideal, np.eye(3), displacement))
    first, second, vectors = neighbor_list("ijD", ideal, 3.9)
    expected = np.c_[first, np.linalg.norm(vectors, axis=1) > 3, second, vectors]
    rows = np.repeat(np.arange(2 * len(ideal)), np.diff(shells.offsets))
    actual = np.c_[rows // 2, rows % 2, shells.neighbors, shells.get_bond_vectors()]
    assert np.unique(actual.round(5), axis=0) == pytest.approx(np.unique(expected.round(5), axis=0))
    assert np.array_equal(shells.get_bond_vectors(np.array([3, 1])), np.r_[actual[54:72, 3:], actual[18:36, 3:]])
    assert np.linalg.norm(shells.select_shells(slice(1, 2)).get_bond_vectors(), axis=1).min() > 3


def test_bond_vectors_on_reference_are_in_cell_of_structure():
    atoms = bulk("Fe", a=3, cubic=True).repeat(4)
    atoms.rotate(30, "z", rotate_cell=True)
    vectors = sro.find_shells(atoms, 1, reference=bulk("Fe", a=2.87)).get_bond_vectors()
    assert np.abs(vectors @ np.linalg.inv(atoms.cell)) == pytest.approx(1 / 8)
