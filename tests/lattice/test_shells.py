import numpy as np
import pytest
from ase import Atoms
from ase.build import bcc110, bulk, fcc111, make_supercell
from ase.neighborlist import neighbor_list
from hypothesis import given
from hypothesis import strategies as st

import sroase as sro
from sroase.lattice import neighbors, shells
from sroase.lattice.supercell_tiling import find_supercell_tiling
from sroase.structure.cell_list import build_cell_list
from sroase.structure.conversion import MAX_ATOMS, as_atoms

FCC = bulk("Ni", a=3.56, cubic=True)
BCC = bulk("Fe", a=2.87, cubic=True)
CELLS = {
    "fcc": FCC.repeat(3),
    "bcc": BCC.repeat((4, 3, 2)),
    "hcp": bulk("Ti", a=2.95, c=4.69).repeat((3, 3, 2)),
    "primitive": bulk("Ni", a=3.56).repeat(4),
    "one atom": bulk("Fe", a=2.87),
    "thin": FCC.repeat((1, 1, 5)),
    "skewed": make_supercell(bulk("Ni", a=3.56), [[3, 7, 0], [0, 2, -9], [0, 0, 4]]),
    "triclinic": Atoms("Ni", cell=[2.5, 2.9, 3.4, 74, 83, 101], pbc=True).repeat(3),
    "slab": fcc111("Ni", (3, 3, 4), a=3.56, vacuum=6),
    "wire": Atoms(FCC.repeat((3, 3, 1)), pbc=[False, False, True]),
    "particle": Atoms(FCC.repeat(3), pbc=False),
}


def list_bonds(result):
    """Return the sorted (site, shell, neighbor) triples."""
    rows = np.repeat(np.arange(len(result.offsets) - 1), np.diff(result.offsets))
    return sorted(zip(*np.divmod(rows, len(result)), result.neighbors, strict=True))


def list_ase_bonds(atoms, cutoffs):
    i, j, distance = neighbor_list("ijd", atoms, float(cutoffs[-1]))
    return sorted(zip(i, np.searchsorted(cutoffs, distance), j, strict=True))


def displace_atoms(atoms, sigma, seed=1):
    atoms = atoms.copy()
    atoms.rattle(sigma, seed=seed)
    return atoms


def build_liquid(atom_count=400):
    """Relax soft spheres from random positions."""
    length = (atom_count * 12.0) ** (1 / 3)
    positions = np.random.default_rng(0).uniform(0, length, (atom_count, 3))
    for _ in range(40):
        separations = positions[:, None] - positions
        separations -= length * np.round(separations / length)
        distance = np.linalg.norm(separations, axis=-1, keepdims=True) + 1e-9
        positions += 0.3 * (separations / distance * np.maximum(2.5 - distance, 0)).sum(axis=1)
    return Atoms(f"Cu{atom_count // 2}Zr{atom_count // 2}", positions, cell=[length] * 3, pbc=True)


@pytest.mark.parametrize("name", CELLS)
def test_bonds_match_ase_neighbor_list(name):
    result = sro.find_shells(CELLS[name], 4)
    assert list_bonds(result) == list_ase_bonds(CELLS[name], result.cutoffs)


@given(st.integers(0, 10**6), st.tuples(st.booleans(), st.booleans(), st.booleans()))
def test_bonds_of_random_cells_match_ase(seed, pbc):
    rng = np.random.default_rng(seed)
    cell = np.diag(rng.uniform(2, 7, 3)) + np.triu(rng.uniform(-4, 4, (3, 3)), 1)
    sites = (np.indices((2, 2, 2)).reshape(3, -1).T + rng.uniform(0, 0.2, (8, 3))) / 2
    atoms = Atoms("Ni8", scaled_positions=sites + rng.integers(-3, 4, (8, 3)) * pbc, cell=cell, pbc=pbc)
    atoms.rotate(rng.uniform(0, 180), rng.normal(size=3), rotate_cell=True)
    median_distance = np.median(neighbor_list("d", atoms, 6.0)) + 1e-3
    assert list_bonds(sro.find_shells(atoms, cutoffs=[median_distance, 6.0])) == list_ase_bonds(
        atoms, [median_distance, 6.0]
    )


@pytest.mark.parametrize(
    ("atoms", "coordination"),
    [
        (FCC, [12, 6, 24, 12, 24, 8, 48, 6, 36, 24]),
        (BCC, [8, 6, 12, 24, 8, 6, 24, 24]),
        (bulk("Mg", a=3, c=3 * (8 / 3) ** 0.5), [12, 6, 2, 18, 12, 6]),
        (bulk("Po", "sc", a=3.3), [6, 12, 8, 6]),
        (bulk("Si"), [4, 12, 12, 6]),
        (fcc111("Ni", (2, 2, 1), vacuum=5), [6, 6, 6, 12]),
    ],
)
def test_standard_lattices_have_known_coordination(atoms, coordination):
    assert sro.find_shells(atoms, len(coordination)).coordination.tolist() == coordination


@pytest.mark.parametrize("ratio", [(8 / 3) ** 0.5, 1.59, 1.568])
@pytest.mark.parametrize("shift", [0, 0.37, -11.0])
def test_hcp_coordination_is_translation_invariant(ratio, shift):
    atoms = bulk("Ti", a=2.95, c=2.95 * ratio).repeat(3)
    atoms.translate([shift, 2 * shift, -shift])
    assert (sro.find_shells(atoms).degrees() == [12, 6]).all()


@pytest.mark.parametrize("name", ["fcc", "bcc", "hcp", "primitive", "thin"])
@pytest.mark.parametrize("sigma", [1e-4, 0.05])
def test_small_displacements_and_unwrapped_positions_keep_bonds(name, sigma):
    atoms = displace_atoms(CELLS[name], sigma)
    atoms.positions += np.random.default_rng(1).integers(-2, 3, (len(atoms), 3)) @ atoms.cell.array
    assert list_bonds(sro.find_shells(atoms)) == list_bonds(sro.find_shells(CELLS[name]))


@pytest.mark.parametrize(("ideal", "coordination"), [(FCC.repeat(5), [12, 6]), (BCC.repeat(6), [8, 6])])
def test_thermal_snapshot_keeps_ideal_bonds(ideal, coordination):
    thermal, expected = displace_atoms(ideal, 0.08), list_bonds(sro.find_shells(ideal))
    assert list_bonds(sro.find_shells(thermal)) == expected
    assert list_bonds(sro.find_shells(thermal, coordination=coordination)) == expected
    assert "averaged out" in sro.find_shells(thermal).summary()


def test_reference_recovers_bonds_of_thermal_crystal():
    ideal = FCC.repeat(4)
    thermal = displace_atoms(ideal, 0.25)
    thermal.set_cell(thermal.cell * 1.02, scale_atoms=True)
    assert list_bonds(sro.find_shells(thermal, reference=ideal)) == list_bonds(sro.find_shells(ideal))
    order = np.random.default_rng(0).permutation(len(ideal))
    assert list_bonds(sro.find_shells(thermal[order], reference=ideal)) == list_bonds(sro.find_shells(ideal[order]))


def test_mismatched_reference_is_rejected():
    with pytest.raises(sro.InputError, match="has 108 sites"):
        sro.find_shells(FCC.repeat(2), reference=FCC.repeat(3))
    with pytest.raises(sro.InputError, match="neither near"):
        sro.find_shells(build_liquid(108), reference=FCC.repeat(3))


def test_liquid_requires_explicit_cutoffs():
    atoms = build_liquid()
    with pytest.raises(sro.InputError, match="cutoffs"):
        sro.warren_cowley(atoms)
    assert list_bonds(sro.find_shells(atoms, cutoffs=[3.2, 5.0])) == list_ase_bonds(atoms, [3.2, 5.0])
    assert sro.ARMCDesigner(atoms, sro.SROTarget("CuZr", {"Cu-Zr": -0.1}), cutoffs=[3.2], seed=1).run()
    assert sro.warren_cowley(atoms, cutoffs=[3.2])["Cu-Zr"] == pytest.approx([-0.1], abs=1e-3)


@pytest.mark.parametrize(
    ("slab", "counts"), [(fcc111("Ni", (6, 6, 3), vacuum=6), [12, 6]), (bcc110("Fe", (6, 6, 4), vacuum=6), [8, 6])]
)
def test_coordination_refers_to_bulk_sites_of_thin_slab(slab, counts):
    assert list_bonds(sro.find_shells(slab, coordination=counts)) == list_bonds(sro.find_shells(slab))


def test_cutoff_at_shell_radius_includes_entire_shell():
    assert (sro.find_shells(FCC.repeat(3), cutoffs=[3.56 / 2**0.5, 3.56]).degrees() == [12, 6]).all()


def test_summary_and_table_report_shells():
    assert sro.find_shells(FCC).summary() == "Shells (detected): 12 at 2.517 A, 6 at 3.560 A"
    assert "10.50 (9 to 12)" in str(sro.find_shells(CELLS["slab"]))


def test_neighbor_buffer_grows_beyond_estimate():
    atoms = FCC.repeat(5)[1:]
    grid = build_cell_list(atoms.positions, atoms.cell.array, atoms.pbc)
    result = sro.find_shells(atoms)
    offsets, rows = neighbors.build_neighbor_rows(grid, result.cutoffs, 0)
    assert np.array_equal(offsets, result.offsets) and np.array_equal(rows, result.neighbors)


def build_modified_cell(**attributes):
    atoms = FCC.repeat(2)
    for name, value in attributes.items():
        setattr(atoms, name, value)
    return atoms


@pytest.mark.parametrize(
    ("atoms", "options", "message"),
    [
        (build_modified_cell(cell=np.zeros((3, 3))), {}, "no cell"),
        (build_modified_cell(cell=[[7, 0, 0], [14, 0, 0], [0, 0, 7]]), {}, "flat"),
        (build_modified_cell(positions=np.full((32, 3), np.nan)), {}, "NaN"),
        (build_modified_cell(positions=np.zeros((32, 3))), {}, "overlap"),
        (FCC + Atoms("Ni", [[3.56, 0, 0.01]]), {}, "overlap"),
        (FCC.repeat(8) + FCC[:1], {}, "overlap"),
        (Atoms(), {}, "0 atoms"),
        ("POSCAR", {}, "sroase.read"),
        (FCC, {"shells": shells.MAX_SHELLS + 1}, "limit"),
        (FCC, {"shells": 0}, "at least 1"),
        (FCC, {"shells": 1.5}, "must be an integer"),
        (FCC, {"cutoffs": [1.0]}, "holds no bond"),
        (FCC, {"cutoffs": [3.9, 3.0]}, "must increase"),
        (FCC, {"cutoffs": [np.nan]}, "finite"),
        (FCC, {"cutoffs": [1e9]}, "limit"),
        (FCC, {"cutoffs": [3.0], "shells": 2}, "only 1"),
        (FCC, {"cutoffs": [3.0], "coordination": [12]}, "one of them"),
        (FCC, {"coordination": [8, 6]}, "cuts through a shell"),
        (FCC, {"coordination": [10**6]}, "limit"),
    ],
)
def test_find_shells_rejects_invalid_input(atoms, options, message):
    with pytest.raises(sro.InputError, match=message):
        sro.find_shells(atoms, **options)


def test_bond_limit_is_checked_before_allocation(monkeypatch):
    monkeypatch.setattr(shells, "MAX_BONDS", 100)
    monkeypatch.setattr(shells, "build_neighbor_rows", None)
    with pytest.raises(sro.InputError, match="288 bonds"):
        sro.find_shells(FCC.repeat(2))


def test_limits_allow_ten_million_atoms_with_eight_shells():
    atoms = Atoms(cell=[500] * 3, pbc=True)
    atoms.arrays = {"numbers": np.broadcast_to(28, 10**7), "positions": np.broadcast_to(0.0, (10**7, 3))}
    assert len(as_atoms(atoms)) == 10**7
    assert 10**7 * sro.find_shells(FCC, 8).coordination.sum() / 2 < shells.MAX_BONDS
    atoms.arrays["positions"] = np.broadcast_to(0.0, (MAX_ATOMS + 1, 3))
    with pytest.raises(sro.InputError, match="100,000,001 atoms"):
        as_atoms(atoms)


@pytest.mark.parametrize("unit", [FCC, bulk("Fe"), bulk("Ti"), bulk("Si"), bulk("Ti", orthorhombic=True)], ids=str)
@pytest.mark.parametrize("size", [(5, 4, 6), (1, 2, 40)])
def test_tiled_supercell_bonds_match_ase(unit, size):
    atoms = unit.repeat(size)
    atoms = atoms[np.random.default_rng(1).permutation(len(atoms))]
    atoms.translate([0.3, -7, 2])
    atoms.positions[::3] += atoms.cell[1]
    assert find_supercell_tiling(atoms.positions, atoms.cell.array, atoms.pbc, None).sites.size == len(atoms)
    result = sro.find_shells(atoms, 4)
    i, j, distances = neighbor_list("ijd", atoms, result.cutoffs[-1])
    rows = np.repeat(np.arange(len(atoms) * 4), np.diff(result.offsets))
    expected = zip(i * 4 + np.searchsorted(result.cutoffs, distances), j, strict=True)
    assert sorted(zip(rows, result.neighbors, strict=True)) == sorted(expected)
    atoms.positions[7, 0] += 1e-4
    assert find_supercell_tiling(atoms.positions, atoms.cell.array, atoms.pbc, None) is None
