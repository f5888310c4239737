"""Local environments of sites: their equivalence classes, and the descriptors for estimating site energies."""

from itertools import product

import numpy as np
from ase import Atoms
from scipy.linalg import helmert
from scipy.special import eval_legendre

from sroase.structure.cell_list import (
    NeighborTable,
    build_atoms_cell_list,
    find_point_neighbors,
    find_site_neighbors,
    reduce_cell,
)

ENVIRONMENT_SHELL_COUNT = 3

# Outer radii in bond lengths, around a bcc atom, any other atom, and an interstitial site.
_SHELL_RADII = {"bcc": (1.08, 1.39, 1.77), "atom": (1.2, 1.57, 1.87), "void": (0.93, 1.38, 1.7)}
_ANGULAR_NEIGHBOR_COUNT = 14
_RADIAL_BASIS_WIDTH = 0.09  # Width and spacing of the radial Gaussians, in bond lengths.
_WEIGHT_DECAY = 4.0  # Exponential decay rate of a neighbor's weight with its relative distance.
_LEGENDRE_ORDERS = range(1, 7)
_DISTANCE_RESOLUTION = 2e-3  # Angstrom, for the equivalence of sites.
_CHUNK_SIZE = 20_000  # Sites whose angles are in memory at once.


def _hash_integers(values: np.ndarray) -> np.ndarray:
    """Hash each integer with the mixing steps of splitmix64."""
    values = (values ^ (values >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    return (values ^ (values >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)


def _enumerate_unique(rows: np.ndarray) -> np.ndarray:
    return np.unique(rows, axis=0 if rows.ndim > 1 else None, return_inverse=True)[1].ravel()


class LocalEnvironments:
    """The neighbors of every atom of ``host``, or of every interstitial site. ``types`` are the host's species indices.

    Equivalent sites have the same value of ``classes``. Fixed atoms are inequivalent to mobile ones.
    """

    def __init__(
        self,
        host: Atoms,
        fixed_mask: np.ndarray,
        bond_length: float,
        lattice: str | None,
        interstitial_positions: np.ndarray | None = None,
    ) -> None:
        self.host, self.bond_length, self.is_substitutional = host, bond_length, interstitial_positions is None
        self.species, self.types = np.unique(host.get_chemical_symbols(), return_inverse=True)
        cell_list = build_atoms_cell_list(host)
        radii = atom_radii = _SHELL_RADII["bcc" if lattice == "bcc" else "atom"]
        self._atom_neighbors = self.neighbors = find_site_neighbors(
            cell_list, np.arange(len(host)), radii[-1] * bond_length
        )
        if interstitial_positions is not None:
            radii = _SHELL_RADII["void"]
            self.neighbors = find_point_neighbors(cell_list, interstitial_positions, radii[-1] * bond_length)
        self.shells = np.digitize(self.neighbors.distances / bond_length, radii)
        self._shell_pairs = [
            (np.nonzero(self.shells == shell)[0], self.neighbors.sites[self.shells == shell])
            for shell in range(ENVIRONMENT_SHELL_COUNT)
        ]
        self._first_shell_bonds = self._find_first_shell_bonds()
        self._atom_shells = np.digitize(self._atom_neighbors.distances / bond_length, atom_radii)
        self.classes, self.distinct_atom_count = self._find_equivalence_classes(fixed_mask)

    def __len__(self) -> int:
        return len(self.shells)

    def _find_first_shell_bonds(self) -> np.ndarray:
        """Return the site and the two atoms of every bond within a site's first shell, (3, bonds)."""
        bond_blocks = []
        for first, second in zip(*np.triu_indices(min(_ANGULAR_NEIGHBOR_COUNT, self.shells.shape[1]), 1), strict=True):
            lengths = np.linalg.norm(self.neighbors.vectors[:, first] - self.neighbors.vectors[:, second], axis=1)
            sites = np.flatnonzero(
                (self.shells[:, second] == 0) & (lengths < _SHELL_RADII["atom"][0] * self.bond_length)
            )
            bond_blocks.append([sites, self.neighbors.sites[sites, first], self.neighbors.sites[sites, second]])
        return np.concatenate([np.zeros((3, 0), dtype=int), *bond_blocks], axis=1)

    def count_neighbors(self, types: np.ndarray, shell: int = 0) -> np.ndarray:
        """Return the number of atoms of each species in one shell of each site, (sites, species)."""
        (sites, atoms), species_count = self._shell_pairs[shell], len(self.species)
        return np.bincount(sites * species_count + types[atoms], minlength=len(self) * species_count).reshape(
            -1, species_count
        )

    def sum_over_first_shell(self, values: np.ndarray) -> np.ndarray:
        """Return the sum of per-atom ``values`` over each site's first shell, divided by sqrt(coordination)."""
        sites, atoms = self._shell_pairs[0]
        return np.bincount(sites, values[atoms], len(self)) / np.bincount(sites, minlength=len(self)).clip(1) ** 0.5

    def compute_chemical_features(self, types: np.ndarray) -> tuple[list[np.ndarray], ...]:
        """Return three lists of feature blocks of the configuration ``types``.

        They describe the species in each shell; their products with the central species, for substitutional sites; and
        the bonded pairs and all pairs within the first shell.
        """
        species_count = len(self.species)
        point_functions = helmert(species_count).T
        # Centered on the majority species, so that a rare solute pair is mainly described as two solutes.
        point_functions = point_functions - np.average(point_functions, axis=0, weights=np.bincount(self.types) ** 2)
        shell_features = [
            self.count_neighbors(types, shell) @ point_functions for shell in range(ENVIRONMENT_SHELL_COUNT)
        ]
        central_features = (
            [multiply_columns(point_functions[types], shell) for shell in shell_features]
            if self.is_substitutional
            else []
        )
        sites, first_indices, second_indices = self._first_shell_bonds
        bond_counts = np.bincount(
            (sites * species_count + types[first_indices]) * species_count + types[second_indices],
            minlength=len(self) * species_count**2,
        )
        a, b = np.triu_indices(species_count - 1)
        pair_functions = (
            point_functions[:, None, a] * point_functions[:, b] + point_functions[:, None, b] * point_functions[:, a]
        )
        first_shell_counts = self.count_neighbors(types)
        pair_counts = (
            multiply_columns(first_shell_counts, first_shell_counts)
            - first_shell_counts @ np.eye(species_count**2)[:: species_count + 1]
        )
        pair_features = [
            counts.reshape(len(self), -1) @ pair_functions.reshape(species_count**2, -1)
            for counts in (bond_counts, pair_counts)
        ]
        return shell_features, central_features, pair_features

    def count_unlike_bonds(self, types: np.ndarray, shell_count: int) -> list[int]:
        """Return the host's bond count for each unlike pair in each of the first ``shell_count`` shells."""
        species_count, bond_counts = len(self.species), []
        for shell in range(min(shell_count, ENVIRONMENT_SHELL_COUNT)):
            atoms, ranks = np.nonzero(self._atom_shells == shell)
            counts = np.bincount(
                types[atoms] * species_count + types[self._atom_neighbors.sites[atoms, ranks]],
                minlength=species_count**2,
            )
            bond_counts += counts.reshape(species_count, species_count)[np.triu_indices(species_count, 1)].tolist()
        return bond_counts

    def compute_geometric_features(self, energies: np.ndarray | None) -> list[np.ndarray]:
        """Return standardized radial, angular and density descriptors, and per-atom ``energies`` if known."""
        lengths = np.minimum(self.neighbors.distances / self.bond_length, 9.0)
        typical_length = np.median(lengths[:, 0])
        centers = np.arange(typical_length - _RADIAL_BASIS_WIDTH, _SHELL_RADII["void"][-1], _RADIAL_BASIS_WIDTH)
        radial = np.transpose(
            [np.exp(-(((lengths - center) / _RADIAL_BASIS_WIDTH) ** 2) / 2).sum(axis=1) for center in centers]
        )
        weights = np.exp(-_WEIGHT_DECAY * (lengths[:, :_ANGULAR_NEIGHBOR_COUNT] / typical_length - 1))
        unit_vectors = self.neighbors.vectors[:, :_ANGULAR_NEIGHBOR_COUNT] / (
            lengths[:, :_ANGULAR_NEIGHBOR_COUNT, None] * self.bond_length
        )
        angular = np.empty((len(self), len(_LEGENDRE_ORDERS)))
        for start in range(0, len(self), _CHUNK_SIZE):
            chunk = slice(start, start + _CHUNK_SIZE)
            cosines = unit_vectors[chunk] @ unit_vectors[chunk].transpose(0, 2, 1)
            pair_weights = weights[chunk, None] * weights[chunk, :, None]
            angular[chunk] = np.transpose(
                [(eval_legendre(order, cosines) * pair_weights).sum(axis=(1, 2)) for order in _LEGENDRE_ORDERS]
            )
        densities = np.c_[weights.sum(axis=1), (weights**3).sum(axis=1), lengths[:, 0]]
        blocks = [radial, np.sqrt(np.abs(angular)), np.c_[densities, _normalize_columns(densities) ** 2]]
        if energies is not None:
            excess_energies = energies - (np.bincount(self.types, energies) / np.bincount(self.types))[self.types]
            shell_energies = [
                np.bincount(sites, excess_energies[atoms], len(self)) for sites, atoms in self._shell_pairs
            ]
            blocks.append(
                np.transpose([*shell_energies, excess_energies] if self.is_substitutional else shell_energies)
            )
        return [_normalize_columns(block) for block in blocks]

    def _find_equivalence_classes(self, fixed_mask: np.ndarray) -> tuple[np.ndarray, int]:
        """Return the equivalence class of each site, and the number of distinct atoms.

        The classes come from Weisfeiler-Leman color refinement on the neighbor graph. Distances use a metric that
        depends on the cell shape, since that affects a defect through its periodic images.
        """
        host, cell = self.host, reduce_cell(self.host.cell.array, self.host.pbc)
        images = np.array(list(product((-1, 0, 1), repeat=3))) * host.pbc @ cell
        squared_lengths = (images**2).sum(axis=1)
        images = images[
            (squared_lengths > 0) & (squared_lengths < 1.01 * (cell[host.pbc] ** 2).sum(axis=1).max(initial=0))
        ]
        shape_tensor = (images / (images**2).sum(axis=1, keepdims=True) ** 2).T @ images
        metric = np.eye(3) + shape_tensor / (np.trace(shape_tensor) or 1)

        def hash_distances(neighbors: NeighborTable) -> np.ndarray:
            lengths = np.sqrt(((neighbors.vectors @ metric) * neighbors.vectors).sum(axis=2))
            return _hash_integers((lengths / _DISTANCE_RESOLUTION + 0.137).astype(np.uint64))

        def hash_environments(neighbors: NeighborTable, lengths: np.ndarray, colors: np.ndarray) -> np.ndarray:
            return (_hash_integers(lengths + colors.astype(np.uint64)[neighbors.sites]) * (neighbors.sites >= 0)).sum(
                axis=1
            )

        colors = _enumerate_unique(
            np.c_[self.types, fixed_mask, host.get_initial_charges(), host.get_initial_magnetic_moments()]
        )
        lengths, color_count = hash_distances(self._atom_neighbors), 0
        while color_count < (color_count := colors.max() + 1) < len(host):
            colors = _enumerate_unique(
                hash_environments(self._atom_neighbors, lengths, colors) + colors.astype(np.uint64)
            )
        return colors if self.is_substitutional else _enumerate_unique(
            hash_environments(self.neighbors, hash_distances(self.neighbors), colors)
        ), int(color_count)


def multiply_columns(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return the row-wise products of every column of ``first`` with every column of ``second``."""
    return (first[:, :, None] * second[:, None]).reshape(len(first), -1)


def _normalize_columns(block: np.ndarray) -> np.ndarray:
    return (block - block.mean(axis=0)) / np.maximum(block.std(axis=0), 1e-3)
