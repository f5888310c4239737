"""Local structure, distances and shells in cells with defects."""

import json
import sys
from itertools import product
from pathlib import Path

import numpy as np
import pytest
from ase import Atoms
from ase.build import bcc100, bcc111, bulk, fcc100, fcc111, hcp0001, make_supercell
from ase.cluster import Icosahedron
from ase.geometry import get_distances
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import cdist

import sroase as sro
from sroase.lattice.nearest_source import find_nearest_source
from sroase.structure.cell_list import build_cell_list, find_point_neighbors

sys.path.append(str(Path(__file__).parents[2] / "benchmarks"))
import regions as benchmark

DATA = Path(__file__).parents[1] / "data" / "defects"

pytestmark = pytest.mark.filterwarnings("ignore:The crystal has defects")


def build_stacking_sequence(sequence, size=4):
    """Build close-packed nickel layers with the stacking ``sequence``, such as ABC."""
    scaled_positions = [
        np.array([1, 1, 0]) / 3 * "ABC".index(stacking) + [0, 0, n / len(sequence)]
        for n, stacking in enumerate(sequence)
    ]
    cell = 2.5 * np.array([[1, 0, 0], [0.5, 0.75**0.5, 0], [0, 0, len(sequence) * (2 / 3) ** 0.5]])
    return Atoms(f"Ni{len(sequence)}", scaled_positions=scaled_positions, cell=cell, pbc=True).repeat((size, size, 1))


@pytest.mark.parametrize(("symbol", "kind"), [("Cu", "fcc"), ("Fe", "bcc"), ("Ti", "hcp"), ("Zn", "hcp")])
@pytest.mark.parametrize(("size", "sigma"), [(1, 0), (7, 0), (7, 0.1)])
def test_perfect_crystal_has_no_defects(symbol, kind, size, sigma):
    atoms = bulk(symbol).repeat(size)
    atoms.rattle(sigma, seed=1)
    regions = sro.find_regions(atoms)
    assert regions.host == kind and set(regions.kind) == {kind}
    assert np.isinf(regions.distance).all() and regions.interior.all() and not regions.site_classes.any()


@pytest.mark.parametrize("sigma", [0, 0.1])
def test_stacking_fault_has_two_hcp_layers(sigma):
    atoms = build_stacking_sequence("ABCABCABABC")
    atoms.rattle(sigma, seed=1)
    regions = sro.find_regions(atoms)
    assert (regions.kind.reshape(-1, 11) == ["fcc"] * 7 + ["hcp"] * 2 + ["fcc"] * 2).all()
    assert (regions.depth.reshape(-1, 11)[:, 5:] == [2, 1, 0, 0, 1, 2]).mean() > 0.95
    assert sro.find_shells(atoms).coordination.tolist() == [12, 6]


@pytest.mark.parametrize(("build", "symbol", "layers"), [(fcc111, "Cu", 1), (bcc100, "Fe", 2), (hcp0001, "Mg", 1)])
@pytest.mark.parametrize("periodic", [True, False])
def test_thermal_slab_faces_are_surface(build, symbol, layers, periodic):
    slab = build(symbol, (5, 5, 10), vacuum=6, periodic=periodic)
    slab.rattle(0.08, seed=1)
    regions, tags = sro.find_regions(slab), slab.get_tags()
    is_surface = (tags <= layers) | (tags > 10 - layers)
    assert np.array_equal(regions.kind == "surface", is_surface) and np.array_equal(regions.defects, is_surface)
    assert regions.site_classes[tags == 1][0] != regions.site_classes[tags == 10][0]


def test_surface_displacements_keep_subsurface_layer_crystalline():
    """This models positions averaged over a short time, where only surface atoms stay displaced."""
    slab = fcc100("Cu", (8, 8, 10), vacuum=6)
    is_surface = np.isin(slab.get_tags(), (1, 10))
    slab.positions[is_surface] += np.random.default_rng(1).uniform(-0.35, 0.35, (is_surface.sum(), 3))
    assert np.array_equal(sro.find_regions(slab).kind, np.where(is_surface, "surface", "fcc"))


def test_vacancy_and_icosahedron_have_expected_structure_counts():
    assert sro.find_regions(bulk("Cu").repeat(6)[1:]).as_dict()["atoms"] == {"other": 12, "fcc": 203}
    # Inside the outer shell of 252 atoms are 20 tetrahedra of 4, 30 twin planes of 6, 12 axes of 4 and a center.
    counts = sro.find_regions(Icosahedron("Cu", 6)).as_dict()["atoms"]
    assert (counts["fcc"], counts["hcp"]) == (80, 180) and 252 <= counts["surface"] <= 252 + 12


@pytest.mark.parametrize("layers", [2, 3, 5, 6])
def test_icosahedron_has_complete_shells_and_fcc_host(layers):
    particle = Icosahedron("Cu", layers)
    expected_counts = (particle.get_all_distances() < 3).sum(axis=1) - 1
    with pytest.warns(sro.SROWarning, match="unusual number"):
        assert np.array_equal(sro.find_shells(particle).degrees()[:, 0], expected_counts)
    assert layers < 5 or sro.find_regions(particle).host == "fcc"


def test_faulted_hcp_keeps_hcp_host():
    layer_offsets = {"A": 0, "B": 1 / 3, "C": 2 / 3}
    scaled_positions = [(layer_offsets[name], layer_offsets[name], z / 8) for z, name in enumerate("ABABCBCB")]
    cell = Atoms("Mg8", scaled_positions=scaled_positions, cell=[3.2, 3.2, 20.9, 90, 90, 60], pbc=True)
    assert sro.find_regions(cell.repeat((3, 3, 1))).as_dict() == {"host": "hcp", "atoms": {"fcc": 18, "hcp": 54}}


def test_missing_second_neighbors_keep_structure_type():
    """Near a thermal surface, second neighbors may be farther away than third neighbors."""
    block = bulk("Cu", a=3.6, cubic=True).repeat(4)
    del block[np.flatnonzero(np.isclose(block.get_distances(0, range(256), mic=True), 3.6))[:4]]
    assert sro.find_regions(block).kind[0] == "fcc"


def test_shells_are_defect_free_only_without_defects():
    scaled_positions = [(stacking / 3, stacking / 3, z / 6) for z, stacking in enumerate((0, 1, 2, 0, 2, 1))]
    twins = Atoms("Cu6", scaled_positions=scaled_positions, cell=[2.55, 2.55, 12.5, 90, 90, 60], pbc=True).repeat(
        (5, 5, 1)
    )
    for atoms, is_defect_free in [
        (bulk("Cu") * 6, True),
        (bulk("Mg") * 5, True),
        ((bulk("Cu") * 6)[1:], False),
        (twins, False),
    ]:
        atoms.rattle(0.05, seed=1)
        assert sro.find_shells(atoms).is_defect_free == is_defect_free != sro.find_regions(atoms).defects.any()


def test_phases_of_different_density_are_both_identified():
    copper, niobium = bulk("Cu", cubic=True).repeat(6), bulk("Nb", cubic=True).repeat(6)
    niobium.translate([40, 0, 0])
    combined = Atoms(copper + niobium, pbc=False)
    kinds = sro.find_regions(combined).kind
    assert (kinds == "fcc").sum() == 500 and (kinds == "bcc").sum() >= 128


def test_host_is_from_mixed_sublattice_or_none():
    oxide = bulk("MgO", "rocksalt", a=4.2, cubic=True).repeat(3)
    oxide.symbols[0] = "Ni"
    assert set(sro.find_regions(oxide).kind) == {"fcc"}
    for atoms in (bulk("Si").repeat(3), Atoms("Ni2", [[0, 0, 0], [2, 0, 0]])):
        with pytest.warns(sro.SROWarning, match="Hardly any atom"):
            regions = sro.find_regions(atoms)
        assert regions.host is None and regions.crystalline == 0 and not regions.defects.any()


@given(st.integers(0, 10**6), st.tuples(st.booleans(), st.booleans(), st.booleans()))
def test_nearest_source_matches_brute_force(seed, pbc):
    rng = np.random.default_rng(seed)
    cell = np.diag(rng.uniform(5, 40, 3)) + np.triu(rng.uniform(-8, 8, (3, 3)), 1)
    positions, source_count = rng.uniform(-0.2, 1.2, (40, 3)) @ cell, rng.integers(1, 8)
    shifts = np.array(list(product(*(range(-7, 8) if periodic else [0] for periodic in pbc)))) @ cell
    expected = cdist(positions, (positions[:source_count, None] + shifts).reshape(-1, 3)).min(axis=1)
    grid = build_cell_list(positions, cell, np.array(pbc))
    assert find_nearest_source(grid, grid.slots[:source_count])[0][grid.slots] == pytest.approx(expected)
    neighbors = find_point_neighbors(build_cell_list(positions[:source_count], cell, np.array(pbc)), positions, 15.0, 1)
    assert neighbors.distances[:, 0] == pytest.approx(np.where(expected < 15, expected, np.inf), abs=1e-9)


def test_labels_are_invariant_to_atom_order_and_cell():
    atoms = sro.read(DATA / "gb9.xyz")
    regions = sro.find_regions(atoms)
    assert regions.as_dict()["atoms"]["fcc"] == 214
    expected = get_distances(atoms.positions[::9], atoms.positions[regions.defects], atoms.cell, True)[1].min(axis=1)
    assert regions.distance[::9] == pytest.approx(expected)
    transformed = make_supercell(atoms, [[1, 0, 2], [0, 1, 0], [0, 0, 2]], order="atom-major")
    transformed.rotate(33, (1, 2, 3), rotate_cell=True)
    assert sro.find_regions(transformed[::-1]).kind[::-2].tolist() == regions.kind.tolist()


@pytest.mark.parametrize(
    ("metal", "defect"),
    [
        ("fcc Al", "slab"),
        ("bcc W", "vacancies"),
        *(
            pytest.param(m, d, marks=pytest.mark.slow)
            for m in ("bcc W", "hcp Zr")
            for d in ("particle", "dislocations")
        ),
    ],
)
def test_thermal_labels_match_quenched_lammps_labels(metal, defect):
    atoms = benchmark.build_defect_cell(metal, defect, benchmark.SIZES.get(defect, 1500))
    thermal, labels, _ = benchmark.thermalize_and_quench(
        metal, atoms, 0.6, steps=400 if defect in benchmark.SIZES else 150
    )
    assert 0.02 < np.mean(labels == "other") < 0.7 and benchmark.compute_agreement(thermal, labels) > 0.95


@pytest.mark.parametrize("name", ["gb5.extxyz", "gb9.xyz", "gb9_hot.xyz"])
def test_grain_boundary_shells_are_independent_of_shell_count(name):
    atoms = sro.read(DATA / name)
    one_shell, three_shells = sro.find_shells(atoms, 1), sro.find_shells(atoms, 3)
    assert three_shells.coordination[:2] == pytest.approx([12, 6], rel=0.05) and one_shell.notes == three_shells.notes
    assert np.array_equal(one_shell.neighbors, three_shells.select_shells(slice(1)).neighbors)


def test_thermal_bcc_bicrystal_keeps_bulk_coordination():
    atoms = benchmark.build_polycrystal(bulk("Fe", cubic=True), 3000, 2, np.random.default_rng(1))
    is_interior = sro.find_regions(atoms).depth > 1
    atoms.rattle(0.13, seed=1)
    assert (
        is_interior.sum() > 200 and (sro.find_shells(atoms).degrees()[is_interior] == [8, 6]).all(axis=1).mean() > 0.97
    )


def test_expanded_slab_keeps_complete_second_shell():
    slab = bcc100("Fe", (6, 6, 12), vacuum=6)
    slab.positions[:, 2] *= 1.04
    slab.rattle(0.05, seed=1)
    assert sro.find_shells(slab).degrees().max(axis=0).tolist() == [8, 6]


def test_commands_use_same_shells_at_grain_boundary(cli):
    data = json.loads(cli("analyze", DATA / "gb9_hot.xyz", "--json")[1])
    assert data["alpha"]["Cu-Ni"][0] == pytest.approx(0.014, abs=0.002)
    for command in (["analyze"], ["design", "--alpha", "Cu-Ni=0", "--tol", 0.02, "--seed", 1, "--structure"]):
        assert "36 of 280 atoms" in cli(*command, DATA / "gb9.xyz")[2]
    design = "design Ni3Cu --alpha Cu-Ni=-0.1 --tol 0.02 --seed 1 -o out.extxyz --structure"
    assert cli(*design.split(), DATA / "gb5.extxyz")[0] == 0
    assert sro.warren_cowley(sro.read("out.extxyz"), cutoffs=[3.0])["Cu-Ni"] == pytest.approx([-0.1], abs=0.02)


def test_reference_with_duplicate_atom_is_rejected():
    unit = bulk("Ni", a=3.56, cubic=True)
    with pytest.raises(sro.InputError, match="reference: Sites 1 and 4 overlap"):
        sro.find_shells(unit.repeat(3), reference=unit + Atoms("Ni", [[0.03, 1.78, 1.78]]))


@pytest.mark.parametrize("build_film", [bcc100, bcc111])
@pytest.mark.parametrize("layer_count", [3, 4])
@pytest.mark.parametrize("displacement", [0, 0.05, 0.1])
def test_thin_bcc_film_has_bcc_host(build_film, layer_count, displacement):
    film = build_film("Fe", (8, 8, layer_count), a=2.87, vacuum=8)
    film.rattle(displacement, seed=1)
    regions = sro.find_regions(film)
    assert regions.as_dict() == {"host": "bcc", "atoms": {"surface": len(film)}}
    assert regions.bond == pytest.approx(2.87 * 0.75**0.5, rel=0.02)


def test_thermal_slab_has_regions_of_its_lattice_sites():
    run = sro.MonteCarloMD(fcc100("Ni", (5, 5, 12), a=3.52, vacuum=8), 800, calc="Onat2014", reservoir="CuNi3", seed=1)
    run.run(60)
    regions = run.result.regions
    assert dict(zip(regions.bins, regions.atoms, strict=True)) == {"interior": 150, "near": 100, "surface": 50}


@pytest.mark.parametrize("lengths", [{"a": 356}, {"a": 2.95, "c": 469}])
def test_build_lattice_refuses_picometers(lengths):
    with pytest.raises(sro.InputError, match="the limit is 20"):
        sro.build_lattice("hcp", 2, "Ti", **lengths)


def test_build_lattice_refuses_axial_ratio_and_excessive_size():
    with pytest.raises(sro.InputError, match="not the ratio c/a"):
        sro.build_lattice("hcp", 2, "Ti", a=2.95, c=1.59)
    with pytest.raises(sro.InputError, match=r"size=\[2000, 2000, 2000\] is 32,000,000,000"):
        sro.build_lattice("fcc", 2000, "Ni")
