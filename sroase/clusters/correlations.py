"""Cluster correlation functions, and the objective function of ATAT's mcsqs."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import NamedTuple

import numpy as np
from ase.data import atomic_numbers

from sroase.clusters.orbits import CLUSTER_ORDER_NAMES, LENGTH_TOLERANCE, Orbit, find_orbits
from sroase.clusters.table import ClusterTable
from sroase.core.errors import InputError
from sroase.core.jit import njit_no_alloc
from sroase.core.validation import validate_positive
from sroase.lattice.primitive_cell import PrimitiveCell
from sroase.lattice.supercells import HermiteForm, compute_site_indices, list_supercell_sites

MATCH_TOLERANCE = 1e-3  # mcsqs treats a correlation within this distance of its target as matched.
_MAX_TABLE_SIZE = 3_000_000  # Entries of the cluster function tables. Quadruplets of six species need 800,000.
_MIN_PAIR_SHELLS, _MAX_PAIR_RANGE = 3, 3.01  # For default pairs: shells, and nearest-neighbor distances.
# With more species, only the smallest triplets are used by default: each has dozens of correlations.
_MAX_SPECIES_WIDE_TRIPLETS = 3


class OrbitLayout(NamedTuple):
    """Per-orbit data for the objective. Orbit o has the correlations from ``starts[o]`` to ``starts[o + 1]``."""

    starts: np.ndarray
    orders: np.ndarray
    diameters: np.ndarray  # In nearest-neighbor distances.


@dataclass(frozen=True, eq=False)
class Decorations:
    """The symmetry-inequivalent assignments of species to the clusters of one orbit.

    Species t_p on the cluster sites p have the code sum(t_p K^p), and ``lookup[code]`` is their row in ``species``.
    ``functions[row]`` contains the values of the orbit's cluster functions.
    """

    lookup: np.ndarray
    species: np.ndarray
    multiplicities: np.ndarray
    functions: np.ndarray


class ClusterSpace:
    """The orbits of ``parent`` up to ``diameters``, with the ``species`` of each mixed sublattice.

    The basis is that of ATAT and icet, with the species in the order of their atomic numbers.
    """

    def __init__(self, parent: PrimitiveCell, species: Sequence[Sequence[str]], diameters: Sequence[float]) -> None:
        self.parent, self.diameters = parent, validate_diameters(diameters)
        self.species = [tuple(sorted(symbols, key=atomic_numbers.__getitem__)) for symbols in species]
        self.base = max(map(len, self.species))
        self.orbits = find_orbits(parent, self.diameters)
        if not self.orbits or self.orbits[0].order > 2:
            raise InputError(
                f"No two mixed sites are within {self.diameters[0]:g} angstrom. Give clusters in angstrom, as the "
                "largest diameters of pairs, triplets and quadruplets."
            )
        table_size = sum(
            (self.base * (self.base - 1)) ** orbit.order / len(orbit.permutations) ** 2 for orbit in self.orbits
        )
        if table_size > _MAX_TABLE_SIZE:
            raise InputError(
                f"{self.base} species on {len(self.orbits)} orbits give too many correlations. Reduce the diameters "
                "in `clusters`, or omit the quadruplets."
            )
        self.decorations = [self._decorate(orbit) for orbit in self.orbits]
        self.scale = OrbitLayout(
            np.cumsum([0, *(decorations.functions.shape[1] for decorations in self.decorations)]),
            np.array([orbit.order for orbit in self.orbits]),
            np.array([orbit.diameter for orbit in self.orbits]) / self.orbits[0].diameter,
        )

    def _decorate(self, orbit: Orbit) -> Decorations:
        sizes, powers = [len(self.species[group]) for group in orbit.groups], self.base ** np.arange(orbit.order)

        def enumerate_distinct(choice_counts: Sequence[int]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            all_decorations = np.array(list(product(*map(range, choice_counts))))
            canonical_codes = (all_decorations[:, orbit.permutations] @ powers[::-1]).min(axis=1)
            _, first, rows = np.unique(canonical_codes, return_index=True, return_inverse=True)
            return all_decorations, all_decorations[first], rows

        all_decorations, species, rows = enumerate_distinct(sizes)
        indices = enumerate_distinct([size - 1 for size in sizes])[1]
        functions = np.zeros((len(species), len(indices)))
        for permuted in species[:, orbit.permutations].transpose(1, 0, 2):
            angles = 2 * np.pi * (indices // 2 + 1) * permuted[:, None] / sizes
            functions += np.where(indices % 2, -np.sin(angles), -np.cos(angles)).prod(axis=-1)
        lookup = np.zeros(self.base**orbit.order, dtype=np.int64)
        lookup[all_decorations @ powers] = rows
        return Decorations(lookup, species, np.bincount(rows), functions / len(orbit.permutations))

    @cached_property
    def _primitive_clusters(self) -> tuple[np.ndarray, ClusterTable]:
        """The distinct sites in the clusters of a primitive cell, and the cluster table that indexes them."""
        members = [clusters.members for clusters in self.orbits]
        sites, site_indices = np.unique(
            np.vstack([clusters.reshape(-1, 4) for clusters in members]), axis=0, return_inverse=True
        )
        orbit_indices = np.split(site_indices.ravel(), np.cumsum([clusters.size // 4 for clusters in members])[:-1])
        cluster_sites = [
            indices.reshape(clusters.shape[:2]) for indices, clusters in zip(orbit_indices, members, strict=True)
        ]
        return sites, ClusterTable.from_orbits(len(sites), cluster_sites)

    def build_table(self, form: HermiteForm) -> ClusterTable:
        """Build the cluster table of a supercell, with sites in the order of `list_supercell_sites`."""
        sites, unit_table = self._primitive_clusters
        cells = list_supercell_sites(form, 1)
        basis_size = len(self.parent.groups)
        numbers = compute_site_indices(form, cells[:, None] + sites, basis_size).astype(np.uint32)
        cluster_sites = (
            numbers.take(unit_table.cluster_sites, axis=1).swapaxes(0, 1).reshape(-1, unit_table.cluster_sites.shape[1])
        )
        return ClusterTable(
            len(cells) * basis_size,
            np.ascontiguousarray(cluster_sites),
            unit_table.starts * len(cells),
            unit_table.orders,
        )

    def count_decorations(self, form: HermiteForm, types: np.ndarray) -> list[np.ndarray]:
        """Return the number of clusters with each decoration, for each orbit."""
        by_code = zip(self.decorations, self.build_table(form).count_codes(types, self.base), strict=True)
        return [
            np.bincount(decorations.lookup, counts, len(decorations.multiplicities)).astype(np.int64)
            for decorations, counts in by_code
        ]

    def compute_fractions(self, form: HermiteForm, types: np.ndarray) -> list[np.ndarray]:
        """Return the fraction of clusters with each decoration, for each orbit."""
        return [counts / counts.sum() for counts in self.count_decorations(form, types)]

    def compute_random_fractions(self, amounts: Sequence[np.ndarray]) -> list[np.ndarray]:
        """Return the decoration fractions of an infinite random alloy with the species ``amounts`` per sublattice."""
        concentrations = [counts / counts.sum() for counts in amounts]
        return [
            decorations.multiplicities
            * np.prod([concentrations[g][t] for g, t in zip(orbit.groups, decorations.species.T, strict=True)], axis=0)
            for orbit, decorations in zip(self.orbits, self.decorations, strict=True)
        ]

    def compute_correlations(self, fractions: Sequence[np.ndarray]) -> np.ndarray:
        """Return the mean of each cluster function, concatenated over the orbits."""
        by_orbit = zip(fractions, self.decorations, strict=True)
        return np.concatenate([orbit_fractions @ decorations.functions for orbit_fractions, decorations in by_orbit])


def validate_diameters(clusters: Sequence[float]) -> list[float]:
    """Validate and return one to three cluster diameters in angstrom."""
    diameters = [
        validate_positive("A diameter in clusters", value, allow_zero=True) for value in np.ravel(clusters).tolist()
    ]
    if not 1 <= len(diameters) <= len(CLUSTER_ORDER_NAMES):
        raise InputError(
            f"clusters has {len(diameters)} values. Specify the maximum diameter in angstrom of pairs, and optionally "
            "of triplets and of quadruplets."
        )
    return diameters


def choose_default_diameters(
    parent: PrimitiveCell, sizes: Sequence[int], site_count: int, shells: int | None = None
) -> list[float]:
    """Return the default diameters of pairs and triplets, in angstrom.

    Pairs extend over ``shells``, or else until there is one correlation per two mixed sites, which is about the number
    that a cell can match. Only the smallest triplets are included. ``sizes`` are the species counts of the sublattices.
    """
    pairs = find_orbits(parent, [1.2 * _MAX_PAIR_RANGE * parent.spacing])
    lengths = np.array([orbit.diameter for orbit in pairs])
    # Distances within 3 % form one shell.
    shell_ends = np.flatnonzero(np.diff(lengths, append=np.inf) > 0.03 * lengths)
    correlation_counts = np.cumsum(
        [np.prod([sizes[g] - 1 for g in orbit.groups]) / len(orbit.permutations) + 0.5 for orbit in pairs]
    )
    is_matchable = np.r_[0, correlation_counts[shell_ends][:-1]] < site_count / 2
    shell_count = (is_matchable & (lengths[shell_ends] <= _MAX_PAIR_RANGE * lengths[0])).sum()
    pair_diameter = lengths[shell_ends[:shells] if shells else shell_ends[: max(shell_count, _MIN_PAIR_SHELLS)]][-1]
    triplet_diameters = sorted(
        {round(orbit.diameter, 3) for orbit in find_orbits(parent, [0, lengths[shell_ends[:4]][-1]])}
    )
    max_ratio = 1.45 if max(sizes) <= _MAX_SPECIES_WIDE_TRIPLETS and not shells else 1.03
    smallest = [diameter for diameter in triplet_diameters if diameter < triplet_diameters[0] * max_ratio]
    return [float(np.ceil(100 * (length + 5 * LENGTH_TOLERANCE)) / 100) for length in (pair_diameter, *smallest[-1:])]


@njit_no_alloc
def compute_mcsqs_score(scale: OrbitLayout, deviations: np.ndarray) -> float:
    """Return the mean correlation error minus the matched range of each cluster order. Lower is better."""
    starts, orders, diameters = scale
    rewards, matched_range, first = 0.0, np.inf, 0
    while first < len(orders):
        last = first
        while last + 1 < len(orders) and orders[last + 1] == orders[first]:
            last += 1
        if diameters[last] + 1 < matched_range:
            matched_range = diameters[last] + 1
        for orbit in range(first, last + 1):
            if diameters[orbit] >= matched_range:
                break
            for index in range(starts[orbit], starts[orbit + 1]):
                if abs(deviations[index]) > MATCH_TOLERANCE:
                    matched_range = diameters[orbit]
        rewards, first = rewards + matched_range, last + 1
    total, term_count = 0.0, 0
    for orbit in range(len(orders)):
        if diameters[orbit] >= matched_range - LENGTH_TOLERANCE:
            for index in range(starts[orbit], starts[orbit + 1]):
                total, term_count = total + abs(deviations[index]), term_count + 1
    return (total / term_count if term_count else 0.0) - rewards
