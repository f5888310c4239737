"""The cluster table, compared with a brute-force search of periodic images and with known multiplicities."""

from collections import Counter
from itertools import combinations, permutations, product

import numpy as np
import pytest
from ase.build import bulk, fcc111

import sroase as sro
from sroase.clusters.matching import find_cluster_shapes, find_clusters, get_cluster_order, list_shape_symmetries

EDGES = ((0, 1), (0, 2), (1, 2), (0, 3), (1, 3), (2, 3))


def enumerate_by_brute_force(atoms, cutoffs, order):
    """Count each cluster once per vertex order, keyed by its shape and its sites."""
    image_shifts = np.array([*product(*(range(-3, 4) if periodic else [0] for periodic in atoms.pbc))])
    points = (atoms.positions[:, None] + image_shifts @ atoms.cell.array).reshape(-1, 3)
    sites, cluster_counts = np.repeat(np.arange(len(atoms)), len(image_shifts)), Counter()
    for first, origin in enumerate(atoms.positions):
        distances = np.linalg.norm(points - origin, axis=1)
        neighbors = np.flatnonzero((distances > 0.1) & (distances < cutoffs[-1]))
        local_positions, local_sites = np.r_[[origin], points[neighbors]], [first, *sites[neighbors].tolist()]
        shell = (
            1 + np.searchsorted(cutoffs, np.linalg.norm(local_positions[:, None] - local_positions, axis=-1))
        ).tolist()
        for other_vertices in combinations(range(1, len(local_positions)), order - 1):
            if all(shell[p][q] <= len(cutoffs) for p, q in combinations(other_vertices, 2)):
                for vertices in ((0, *permutation) for permutation in permutations(other_vertices)):
                    shape = tuple(shell[vertices[p]][vertices[q]] for p, q in EDGES if q < order)
                    cluster_counts[shape, tuple(local_sites[p] for p in vertices)] += 1
    return cluster_counts


def build_vacancy_cell():
    atoms = bulk("Cu", cubic=True).repeat((2, 1, 2))
    del atoms[3]
    return atoms


@pytest.mark.parametrize(
    "atoms",
    [bulk("Cu"), bulk("Fe").repeat((1, 2, 3)), build_vacancy_cell(), fcc111("Cu", (1, 2, 4), vacuum=8), bulk("Mg")],
    ids=["primitive", "skewed", "vacancy", "slab", "hcp"],
)
def test_thin_cell_lists_each_cluster_once(atoms):
    shells = sro.find_shells(atoms, 2)
    shapes = [(1,), (2,), *find_cluster_shapes(atoms, shells, 2, 2)]
    table, cluster_counts = find_clusters(atoms, shells, shapes), Counter()
    for shape, vertices in zip(shapes, table, strict=True):
        cluster_counts.update(
            (shape, tuple(row))
            for row in vertices[:, list_shape_symmetries(shape)].reshape(-1, get_cluster_order(shape)).tolist()
        )
    expected = sum((enumerate_by_brute_force(atoms, shells.cutoffs, order) for order in (2, 3, 4)), Counter())
    assert cluster_counts == {key: count for key, count in expected.items() if key[0] in shapes}
    assert {tuple(sorted(shape)) for shape, _ in expected} == {tuple(sorted(shape)) for shape in shapes}


def test_thermal_cell_has_fcc_multiplicities():
    atoms = bulk("Cu", cubic=True).repeat(4)
    atoms.rattle(0.08, seed=1)
    shells = sro.find_shells(atoms, 2)
    shapes = find_cluster_shapes(atoms, shells, 2, 2)
    multiplicities = {
        shape: len(rows) / len(atoms) for shape, rows in zip(shapes, find_clusters(atoms, shells, shapes), strict=True)
    }
    assert multiplicities == {(1, 1, 1): 8, (1, 1, 2): 12, (1,) * 6: 2, (1, 1, 1, 1, 1, 2): 12, (1, 1, 2, 2, 1, 1): 3}


def test_site_index_gives_change_in_counts():
    atoms = bulk("Cu").repeat((1, 2, 3))
    shells, types = sro.find_shells(atoms, 2), np.array([0, 1, 2, 2, 0, 1], dtype=np.uint8)
    table = find_clusters(atoms, shells, [(1,), *find_cluster_shapes(atoms, shells, 2, 1)])
    (starts, entries), new_types = table.build_site_index(3), np.where(np.arange(6) == 4, 2, types)
    for orbit, (before, after) in enumerate(table.count_codes(np.array([types, new_types]), 3)):
        rows = entries[starts[4 * len(table) + orbit] : starts[4 * len(table) + orbit + 1]].astype(int)
        codes = types[rows[:, 1 : 1 + table.orders[orbit]]] @ 3 ** np.arange(table.orders[orbit])
        np.subtract.at(before, codes, 1)
        np.add.at(before, codes + 2 * rows[:, 0], 1)
        assert before.tolist() == after.tolist()
