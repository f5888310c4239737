"""The sites around a vacancy jump in fcc, bcc and hcp, and their mapping onto a periodic cell.

Ideal vectors are in units of the bond length. The second basis site of hcp sees the negated vectors of the first, so
one list of vectors and one table of energies serve all sites.
"""

from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from itertools import combinations, permutations

import numpy as np
from ase import Atoms
from scipy.spatial import KDTree

from sroase.core.errors import InputError
from sroase.lattice.build import build_conventional_cell
from sroase.lattice.shells import Shells, find_shells

LATTICE_CONSTANTS = {"fcc": 2**0.5, "bcc": 2 / 3**0.5, "hcp": 1.0}  # For a bond length of 1.
# Atoms within this distance of either end of a jump change its barrier. The file format depends on these values.
ENVIRONMENT_RADII = {"fcc": 1.75, "bcc": 2.01, "hcp": 1.75}

_MIN_COSINE = 0.98  # Between a bond and its ideal direction. A twin or a stacking fault gives 0.83.
_CHUNK_SIZE = 50_000


@cache
def get_ideal_vectors(lattice: str, radius: float) -> np.ndarray:
    """The vectors from a site to all sites within ``radius``, by increasing length. The first is zero."""
    unit, repeats = build_conventional_cell(lattice, LATTICE_CONSTANTS[lattice]), int(1.2 * radius) + 2
    translations = (np.indices([2 * repeats + 1] * 3).reshape(3, -1).T - repeats) @ unit.cell.array
    vectors = (translations[:, None] + unit.positions).reshape(-1, 3)
    lengths = np.linalg.norm(vectors, axis=1).round(6)
    return vectors[np.argsort(lengths, kind="stable")[: np.sum(lengths <= radius)]]


def get_jump_vectors(lattice: str) -> np.ndarray:
    """The ideal vectors to the nearest neighbors."""
    return get_ideal_vectors(lattice, 1.01)[1:]


def _get_frame_signs(lattice: str, vectors: np.ndarray) -> np.ndarray:
    """-1 for the ideal ``vectors`` that lead to the other basis site of hcp, and otherwise 1."""
    layers = np.rint(vectors[:, 2] / (2 / 3) ** 0.5).astype(int)
    return 1 - 2 * (layers % 2) * (lattice == "hcp")


@dataclass(frozen=True, eq=False)
class JumpEnvironments:
    """The symmetry classes around each jump. They are equal for a jump and its reverse, which gives detailed balance.

    ``classes`` (jumps) is 1 for a jump out of the basal plane of hcp, and otherwise 0. ``site_orbits`` (jumps, sites)
    indexes the orbit of each ideal vector, or is -1. ``windows`` (jumps, W) are the sites that the atom passes between,
    and ``pair_orbits`` (jumps, P) the orbits of their ``pairs`` (P, 2). ``orbit_distances`` are from the nearer end.
    """

    classes: np.ndarray
    site_orbits: np.ndarray
    orbit_distances: np.ndarray
    windows: np.ndarray
    pairs: np.ndarray
    pair_orbits: np.ndarray


def _get_key_indices(keys: list[np.ndarray]) -> np.ndarray:
    """The index of each combination of ``keys`` among the sorted distinct combinations."""
    rows = np.stack(np.broadcast_arrays(*keys), axis=-1).round(4)
    return np.unique(rows.reshape(-1, len(keys)), axis=0, return_inverse=True)[1].reshape(rows.shape[:-1])


@cache
def get_jump_environments(lattice: str) -> JumpEnvironments:
    """The environments of the jumps of ``lattice``."""
    radius, jumps = ENVIRONMENT_RADII[lattice], get_jump_vectors(lattice)
    vectors, classes = get_ideal_vectors(lattice, radius + 1), (_get_frame_signs(lattice, jumps) < 0).astype(int)
    to_origin, to_end, to_middle = (np.linalg.norm(vectors - f * jumps[:, None], axis=2) for f in (0, 1, 0.5))
    nearer = np.minimum(to_origin, to_end)
    is_member = (nearer > 0.5) & (nearer <= radius)
    is_window = is_member & (to_middle < to_middle[is_member].min() + 1e-6)
    windows = np.nonzero(is_window)[1].reshape(len(jumps), -1)
    # Distances to the two ends alone would merge sites of hcp that no symmetry relates.
    heights = np.abs(vectors[:, 2] - jumps[:, 2:] / 2) * (lattice == "hcp")
    to_window = np.linalg.norm(vectors - vectors[windows].mean(axis=1, keepdims=True), axis=2)
    keys = np.broadcast_arrays(to_middle, nearer, heights, to_window, classes[:, None])
    site_orbits = np.full(is_member.shape, -1)
    site_orbits[is_member] = _get_key_indices([key[is_member] for key in keys])
    orbit_distances = np.zeros(site_orbits.max() + 1)
    orbit_distances[site_orbits[is_member]] = nearer[is_member]
    pairs = np.array([*combinations(range(windows.shape[1]), 2)])
    first, second = vectors[windows[:, pairs.T]].swapaxes(0, 1)
    along = np.abs(np.einsum("jpi,ji->jp", first - second, jumps))
    pair_orbits = _get_key_indices([np.linalg.norm(first - second, axis=2), along, classes[:, None]])
    return JumpEnvironments(classes, site_orbits, orbit_distances, windows, pairs, pair_orbits)


def _match_lattice(bonds: np.ndarray) -> tuple[str, np.ndarray] | None:
    """The lattice of a site with these first-shell ``bonds``, and the matrix that maps ideal vectors onto them."""
    for lattice in LATTICE_CONSTANTS:
        if len(jumps := get_jump_vectors(lattice)) == len(bonds):
            basis = max(map(np.array, combinations(jumps, 3)), key=lambda rows: abs(np.linalg.det(rows)))
            matrices = np.linalg.inv(basis) @ bonds[[*permutations(range(len(bonds)), 3)]]
            residuals = np.linalg.norm(jumps @ matrices[:, None] - bonds[:, None], axis=3).min(axis=2).max(axis=1)
            if residuals.min() < 0.1 * np.linalg.norm(bonds[0]):
                return lattice, matrices[residuals.argmin()]
    return None


class JumpLattice:
    """A perfect periodic crystal, whose ``neighbors`` (sites, jumps) are in the order of the ideal jump vectors.

    A jump from a site moves the vacancy by ``signs[site] * jump_vectors[jump]`` angstrom, and ``reverse[jump]`` undoes
    it. ``shells`` are the first ``shell_count`` neighbor shells.
    """

    def __init__(self, atoms: Atoms, shell_count: int) -> None:
        error = InputError(
            "Vacancy kinetics needs a periodic fcc, bcc or hcp crystal with an atom on every site, and no surface, "
            "boundary or stacking fault. The vacancy is added by the simulation."
        )
        if not atoms.pbc.all() or not atoms.numbers.all():
            raise error
        sites = np.arange(len(atoms))
        self.shells: Shells = find_shells(atoms, shell_count, sites=sites)
        nearest = self.shells.select_shells(slice(1))
        if nearest.coordination[0] == 6:  # hcp with c/a far from ideal
            with suppress(InputError):
                nearest = find_shells(atoms, coordination=[12], sites=sites)
        if not nearest.uniform or (match := _match_lattice(nearest.get_bond_vectors(sites[:1]))) is None:
            raise error
        self.name, self._matrix = match
        jumps = get_jump_vectors(self.name)
        self.jump_vectors = jumps @ self._matrix
        self.reverse = KDTree(jumps).query(-jumps * _get_frame_signs(self.name, jumps)[:, None])[1]
        self.neighbors = np.empty((len(atoms), len(jumps)), np.uint32)
        self.signs = np.empty(len(atoms), np.int8)
        for chunk in np.array_split(sites, len(sites) // _CHUNK_SIZE + 1):
            bonds = nearest.get_bond_vectors(chunk).reshape(len(chunk), -1, 3) @ np.linalg.inv(self._matrix)
            cosines = jumps @ (bonds / np.linalg.norm(bonds, axis=2, keepdims=True)).swapaxes(1, 2)
            is_negated = (cosines.max(axis=2).min(axis=1) < _MIN_COSINE) & (self.name == "hcp")
            cosines[is_negated] *= -1
            if cosines.max(axis=2).min() < _MIN_COSINE:
                raise error
            rows = nearest.neighbors.reshape(len(sites), -1)[chunk]
            self.neighbors[chunk] = np.take_along_axis(rows, cosines.argmax(axis=2), axis=1)
            self.signs[chunk] = 1 - 2 * is_negated
        self._shell_vectors = self.shells.get_bond_vectors(sites[:1]) @ np.linalg.inv(self._matrix)

    def get_shell_indices(self, shell_count: int) -> tuple[np.ndarray, np.ndarray]:
        """The ideal vectors that the first ``shell_count`` shells and the jump environments need, and their shells.

        The shell indices (1 + jumps, vectors) are seen from the vacancy and then from each neighbor. They are
        ``shell_count`` for a site outside those shells, and for the two sites that a jump exchanges.
        """
        shell_indices = np.repeat(np.arange(shell_count), self.shells.degrees()[0, :shell_count])
        bonds = self._shell_vectors[: len(shell_indices)]
        radius = np.linalg.norm(bonds, axis=1).max(initial=ENVIRONMENT_RADII[self.name] - 0.01) + 0.01
        vectors, jumps = get_ideal_vectors(self.name, round(radius + 1, 2)), get_jump_vectors(self.name)
        tree = KDTree(np.vstack([bonds, -bonds]))
        matches = tree.query(vectors - np.vstack([np.zeros(3), jumps])[:, None], distance_upper_bound=0.15)[1]
        indices = np.r_[shell_indices, shell_indices, shell_count][matches]
        indices[1:, 0] = shell_count
        return vectors, indices

    def build_paths(self, vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each of the ideal ``vectors``, the index of a shorter one and the jump that leads on from it."""
        ends = vectors[:, None] + _get_frame_signs(self.name, vectors)[:, None, None] * get_jump_vectors(self.name)
        children = KDTree(vectors).query(ends, distance_upper_bound=0.01)[1]
        parents, jumps = np.divmod(np.unique(children, return_index=True)[1][: len(vectors)], children.shape[1])
        return parents, jumps

    def get_sites(self, center: int, vectors: np.ndarray) -> np.ndarray:
        """The site at each of the ideal ``vectors`` from the site ``center``."""
        sites = np.full(len(vectors), center)
        for index, (parent, jump) in enumerate(np.transpose(self.build_paths(vectors))[1:], 1):
            sites[index] = self.neighbors[sites[parent], jump]
        return sites
