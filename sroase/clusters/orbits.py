"""Orbits of pairs, triplets and quadruplets: sets of clusters that are equivalent under the lattice symmetry."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations, product

import numpy as np

from sroase.core.errors import InputError
from sroase.lattice.primitive_cell import PrimitiveCell

CLUSTER_ORDER_NAMES = {2: "pair", 3: "triplet", 4: "quadruplet"}
LENGTH_TOLERANCE = 1e-4  # In angstrom.
_MAX_CLUSTERS = 40_000  # Per primitive cell. Enumerating more would dominate the run time of a search.


@dataclass(frozen=True, eq=False)
class Orbit:
    """The equivalent clusters of a primitive cell, as ``members`` (M, n, 4) with corresponding vertex order.

    ``permutations`` are the vertex permutations induced by symmetry. ``edges`` are the edge lengths in angstrom in
    ascending order, and ``groups`` contains the sublattice index of each vertex.
    """

    members: np.ndarray
    permutations: np.ndarray
    edges: np.ndarray
    groups: tuple[int, ...]

    @property
    def order(self) -> int:
        """The number of sites per cluster."""
        return len(self.groups)

    @property
    def diameter(self) -> float:
        """The longest edge."""
        return float(self.edges[-1])


def find_orbits(parent: PrimitiveCell, diameters: Sequence[float]) -> list[Orbit]:
    """Return the orbits of the mixed sites, sorted by size. ``diameters`` has one limit per cluster order."""
    cell, orbits = parent.symmetrize_cell(), []
    for order, diameter in enumerate(diameters, 2):
        seen: set[bytes] = set()
        for cluster in _enumerate_clusters(parent, cell, order, diameter + LENGTH_TOLERANCE):
            if _to_canonical(cluster[None])[0].tobytes() in seen:
                continue
            images = parent.apply_operations(cluster)
            canonical, vertex_orders = _to_canonical(images), _sort_vertices(images)
            keys = [image.tobytes() for image in canonical]
            first_indices = dict(reversed([(key, index) for index, key in enumerate(keys)]))
            seen |= first_indices.keys()
            is_stabilizer = (canonical == _to_canonical(cluster[None])).all(axis=(1, 2))
            points = (cluster[:, :3] + parent.crystal.basis[cluster[:, 3]]) @ cell
            edges = np.sort([np.linalg.norm(p - q) for p, q in combinations(points, 2)])
            groups = tuple(parent.groups[cluster[:, 3]].tolist())
            orbits.append(
                Orbit(
                    images[sorted(first_indices.values())],
                    np.unique(vertex_orders[is_stabilizer], axis=0),
                    edges,
                    groups,
                )
            )
    return sorted(
        orbits, key=lambda orbit: (orbit.order, *(orbit.edges[::-1] / LENGTH_TOLERANCE).round(), orbit.groups)
    )


def _sort_vertices(clusters: np.ndarray) -> np.ndarray:
    """Return the lexicographic vertex order of each cluster, which is invariant under translation."""
    return np.lexsort(clusters.transpose(2, 0, 1)[::-1])


def _to_canonical(clusters: np.ndarray) -> np.ndarray:
    """Sort the vertices of each cluster, and translate the first one into the cell at the origin."""
    ordered = np.take_along_axis(clusters, _sort_vertices(clusters)[..., None], axis=1)
    return ordered - ordered[:, :1] * [1, 1, 1, 0]


def _enumerate_clusters(parent: PrimitiveCell, cell: np.ndarray, order: int, diameter: float) -> Iterator[np.ndarray]:
    """Yield each cluster of a primitive cell once, with sorted vertices."""
    mixed_sites, basis = np.flatnonzero(parent.groups >= 0), parent.crystal.basis
    # About half of the sites in this sphere are within ``diameter`` of one another.
    sites_in_sphere = 4 / 3 * math.pi * min(diameter, 1e6) ** 3 * len(mixed_sites) / abs(np.linalg.det(cell))
    if len(mixed_sites) * sites_in_sphere ** (order - 1) / math.factorial(order) / 2 ** (order - 2) > _MAX_CLUSTERS:
        raise InputError(
            f"There are too many {CLUSTER_ORDER_NAMES[order]}s up to {diameter:.3g} angstrom; the limit is about "
            f"{_MAX_CLUSTERS:,} in a primitive cell. Give a smaller diameter for them in clusters."
        )
    max_shifts = np.ceil(diameter * np.linalg.norm(np.linalg.inv(cell), axis=0)).astype(int) + 1
    sites = np.array(list(product(*(range(-n, n + 1) for n in max_shifts), mixed_sites)))
    points = (sites[:, :3] + basis[sites[:, 3]]) @ cell
    for first in np.flatnonzero(~sites[:, :3].any(axis=1)):
        neighbors = first + np.flatnonzero(np.linalg.norm(points[first:] - points[first], axis=1) <= diameter)
        adjacency = np.triu(np.linalg.norm(points[neighbors, None] - points[neighbors], axis=-1) <= diameter, 1)
        cliques = np.zeros((1, 1), dtype=int)
        for _ in range(order - 1):
            row, added = np.nonzero(adjacency[cliques].all(axis=1))
            cliques = np.c_[cliques[row], added]
        yield from sites[neighbors[cliques]]
