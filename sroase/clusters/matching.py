"""Linear-time cluster search on the bond graph of any cell, including slabs, thin cells and defective ones.

An orbit is identified by its shape: the shell numbers, from 1, of the edges 01, 02, 12, 03, 13 and 23 that it has. For
example, (1,) is a nearest-neighbor pair, and (1, 1, 2) is a site with two nearest neighbors that are second neighbors
of each other. The vertex order is canonical: it minimizes the shape lexicographically.
"""

from collections.abc import Sequence
from functools import cache
from itertools import combinations, combinations_with_replacement, permutations, product
from typing import NamedTuple

import numpy as np
from ase import Atoms

from sroase.clusters.table import ClusterTable
from sroase.core.errors import InputError
from sroase.core.jit import njit_inline, njit_no_alloc
from sroase.lattice.neighbors import build_neighbor_rows
from sroase.lattice.shells import Shells
from sroase.structure.cell_list import build_atoms_cell_list, build_cell_list

ClusterShape = tuple[int, ...]

_EDGES = ((0, 1), (0, 2), (1, 2), (0, 3), (1, 3), (2, 3))
_ORDER_BY_EDGE_COUNT = {1: 2, 3: 3, 6: 4}


def get_cluster_order(shape: ClusterShape) -> int:
    """Return the number of sites in a cluster of this shape."""
    return _ORDER_BY_EDGE_COUNT[len(shape)]


def _extract_shape(shape: ClusterShape, vertices: Sequence[int]) -> ClusterShape:
    """Return the shape of the subcluster with the ordered ``vertices``."""
    edges = (sorted((vertices[p], vertices[q])) for p, q in _EDGES if q < len(vertices))
    return tuple(shape[_EDGES.index((p, q))] for p, q in edges)


@cache
def list_shape_symmetries(shape: ClusterShape) -> np.ndarray:
    """Return the vertex permutations (symmetries, order) that preserve ``shape``, and so any term defined on it."""
    vertex_orders = permutations(range(get_cluster_order(shape)))
    return np.array([vertices for vertices in vertex_orders if _extract_shape(shape, vertices) == shape])


@cache
def _enumerate_quadruplets(faces: tuple[ClusterShape, ...]) -> list[ClusterShape]:
    """Return all four-site shapes whose triangular faces are among ``faces``."""
    shells = sorted({shell for face in faces for shell in face})
    shapes = {
        min(_extract_shape(shape, permutation) for permutation in permutations(range(4)))
        for shape in (face + apex_edges for face in faces for apex_edges in product(shells, repeat=3))
        if all(tuple(sorted(_extract_shape(shape, face))) in faces for face in combinations(range(4), 3))
    }
    return sorted(shapes, key=_get_size_key)


def _get_size_key(shape: ClusterShape) -> tuple[list[int], ClusterShape]:
    return sorted(shape, reverse=True), shape


class BondGraph(NamedTuple):
    """Bonds in the CSR layout of `Shells`. Clusters start on ``root_nodes``, and node n is the site ``sites[n]``."""

    offsets: np.ndarray
    neighbors: np.ndarray
    shells: int
    root_nodes: np.ndarray
    sites: np.ndarray

    @classmethod
    def from_shells(cls, shells: Shells) -> "BondGraph":
        """Use the bonds of ``shells``. If periodic images join two sites in several shells, the nearest is used."""
        all_sites = np.arange(len(shells.sites), dtype=np.uint32)
        return cls(shells.offsets, shells.neighbors, len(shells), all_sites, all_sites)

    def match(self, shape: ClusterShape, *, all_first_sites: bool = False) -> np.ndarray:
        """Return the sites of each cluster of ``shape``: once, or once per equivalent first site."""
        edges, ordering = np.zeros((2, 4, 4), np.int64)
        for (p, q), shell in zip(_EDGES, shape, strict=False):
            edges[q, p] = shell
        # Break each symmetry: of the vertices that it exchanges while fixing all earlier ones, the first must have the
        # lowest index.
        for permutation in list_shape_symmetries(shape):
            for p in np.flatnonzero(permutation != np.arange(len(permutation)))[:1]:
                ordering[permutation[p], p] = p > 0 or not all_first_sites
        arguments = self, edges, ordering, np.zeros((2, len(self.sites)), np.uint8)
        cluster_count = _match_clusters(*arguments, np.empty((0, get_cluster_order(shape)), np.uint32))
        cluster_sites = np.empty((cluster_count, get_cluster_order(shape)), np.uint32)
        _match_clusters(*arguments, cluster_sites)
        return cluster_sites


@njit_inline
def _mark_neighbors(graph: BondGraph, node: int, shell_count: int, neighbor_shells: np.ndarray, flag: int) -> None:
    """Store the nearest shell that joins each neighbor to ``node`` if ``flag`` is 1, or clear it if 0."""
    for shell in range(shell_count, 0, -1):
        row = node * graph.shells + shell
        for index in range(np.uint64(graph.offsets[row - 1]), np.uint64(graph.offsets[row])):
            neighbor_shells[graph.neighbors[index]] = shell * flag


@njit_no_alloc
def _match_clusters(
    graph: BondGraph, edges: np.ndarray, ordering: np.ndarray, neighbor_shells: np.ndarray, cluster_sites: np.ndarray
) -> int:
    """Count the clusters, and store as many as ``cluster_sites`` holds.

    a to d are the vertices, and x to z index the bonds from a to b, c and d.
    """
    offsets, neighbors, sites, order, count = graph.offsets, graph.neighbors, graph.sites, cluster_sites.shape[1], 0
    set_flag, clear_flag, shell_count = np.int64(1), np.int64(0), max(edges[2, 1], edges[3, 1])
    for a in graph.root_nodes:
        row = np.int64(a) * graph.shells
        for x in range(offsets[row + edges[1, 0] - 1], offsets[row + edges[1, 0]]):
            b = np.int64(neighbors[x])
            if ordering[1, 0] and b < a:
                continue
            _mark_neighbors(graph, b, shell_count, neighbor_shells[0], set_flag)
            # The loop over a vertex that the shape lacks runs once.
            first = x + 1 if ordering[2, 1] else offsets[row + edges[2, 0] - 1] if order > 2 else 0
            for y in range(first, offsets[row + edges[2, 0]] if order > 2 else 1):
                c = np.int64(neighbors[y])
                if order > 2 and (neighbor_shells[0, c] != edges[2, 1] or (ordering[2, 0] and c < a)):
                    continue
                _mark_neighbors(graph, c, edges[3, 2], neighbor_shells[1], set_flag)
                first = offsets[row + edges[3, 0] - 1] if order > 3 else 0
                for z in range(first, offsets[row + edges[3, 0]] if order > 3 else 1):
                    d = np.int64(neighbors[z])
                    if order > 3 and (neighbor_shells[0, d] != edges[3, 1] or neighbor_shells[1, d] != edges[3, 2]):
                        continue
                    if (ordering[3, 0] and d < a) or (ordering[3, 1] and z < x) or (ordering[3, 2] and z < y):
                        continue
                    for p in range(order if count < len(cluster_sites) else 0):
                        cluster_sites[count, p] = sites[(np.int64(a), b, c, d)[p]]
                    count += 1
                _mark_neighbors(graph, c, edges[3, 2], neighbor_shells[1], clear_flag)
            _mark_neighbors(graph, b, shell_count, neighbor_shells[0], clear_flag)
    return count


def build_bond_graph(atoms: Atoms, shells: Shells, shell_count: int) -> BondGraph:
    """Build the graph of ``shell_count`` shells, with periodic images as nodes if clusters could wrap around."""
    if shell_count > len(shells):
        raise InputError(
            f"The clusters have edges in shell {shell_count}, but only {len(shells)} shells were found. Increase "
            "`shells`."
        )
    cutoffs, grid = shells.cutoffs[..., :shell_count], build_atoms_cell_list(atoms, slice(1))
    longest_bond = cutoffs.max() * np.linalg.norm(shells._geometry.deformation @ shells._geometry.to_structure, 2)
    if not (grid.pbc & (3 * longest_bond * grid.bins_per_length >= grid.shape)).any():
        return BondGraph.from_shells(shells)
    grid = shells._geometry.build_full_grid()
    margin = cutoffs.max() * grid.bins_per_length / grid.shape  # In cells.
    is_thin = grid.pbc & (3 * margin >= 1)
    image_shifts = np.array([*product(*(range(-n, n + 1) for n in np.ceil(margin * is_thin).astype(int)))])
    # Nodes are sorted by site and image, so the lowest vertex of a cluster is invariant under translation.
    scaled = (grid.positions[grid.slots] @ np.linalg.inv(grid.cell))[:, None] + image_shifts
    sites, images = np.nonzero((abs(scaled - 0.5) <= 0.5 + margin + 1e-6).all(axis=-1))
    groups = None if shells.groups is None else shells.groups[sites]
    nodes = build_cell_list(scaled[sites, images] @ grid.cell, grid.cell, grid.pbc & ~is_thin, groups)
    bonds = build_neighbor_rows(
        nodes._replace(overlap=grid.overlap), cutoffs, len(sites) * shells.coordination[:shell_count].sum()
    )
    return BondGraph(
        *bonds, shell_count, np.flatnonzero(images == len(image_shifts) // 2).astype(np.uint32), sites.astype(np.uint32)
    )


def find_cluster_shapes(atoms: Atoms, shells: Shells, triplets: int, quadruplets: int = 0) -> list[ClusterShape]:
    """Return the shapes present within ``triplets`` and ``quadruplets`` shells respectively, sorted by size."""
    shell_count = max(triplets, quadruplets, 1)
    graph = build_bond_graph(atoms, shells, shell_count)
    candidates = sorted(combinations_with_replacement(range(1, shell_count + 1), 3), key=_get_size_key)
    faces = [shape for shape in candidates if len(graph.match(shape))]
    quadruplet_shapes = _enumerate_quadruplets(tuple(face for face in faces if max(face) <= quadruplets))
    triplet_shapes = [face for face in faces if max(face) <= triplets]
    return triplet_shapes + [shape for shape in quadruplet_shapes if len(graph.match(shape))]


def find_clusters(atoms: Atoms, shells: Shells, shapes: Sequence[ClusterShape]) -> ClusterTable:
    """Build the table with one orbit, possibly empty, per shape. Its entries index ``shells.sites``."""
    graph = build_bond_graph(atoms, shells, max(map(max, shapes), default=1))
    return ClusterTable.from_orbits(len(shells.sites), [graph.match(tuple(shape)) for shape in shapes])
