"""An infinite ideal crystal, and the atom positions that are matched to it."""

from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import TYPE_CHECKING

import numpy as np

from sroase.structure.cell_list import CellList, build_cell_list, reduce_cell

if TYPE_CHECKING:
    from scipy.spatial import KDTree

_IMAGES = np.array(list(product((-1, 0, 1), repeat=3)))
_MIN_VACUUM_GAP = 1.6  # In bond lengths. Exceeds the interplanar spacing of any crystal.
_MAX_DIRECT_BASIS = 4  # Up to this many basis sites, rounding for each is faster than a tree query.
_PATCH_SIZE = 450  # Atoms. Fits in a grain, and has diffraction noise of a fifth of a hot crystal's peaks.


@dataclass(frozen=True, eq=False)
class Crystal:
    """Sites at ``(n + basis[k]) @ cell`` for all integer vectors n. ``cell`` must be Minkowski-reduced."""

    cell: np.ndarray
    basis: np.ndarray

    @cached_property
    def _tree(self) -> "KDTree":
        from scipy.spatial import KDTree

        return KDTree((self.basis[:, None] % 1 + _IMAGES).reshape(-1, 3) @ self.cell, leafsize=8)

    @cached_property
    def bond(self) -> float:
        """The shortest distance between two sites."""
        return float(self._tree.query(self.basis % 1 @ self.cell, k=2)[0][:, 1].min())

    def find_nearest_sites(self, positions: np.ndarray, count: int = 1) -> tuple[np.ndarray, np.ndarray]:
        """Return the cell indices n and basis indices k of the ``count`` nearest sites per position, flattened."""
        scaled = positions @ np.linalg.inv(self.cell)
        if count > 1 or len(self.basis) > _MAX_DIRECT_BASIS or len(scaled) < _PATCH_SIZE:
            return self._query_tree(scaled, count)
        cell_indices = np.rint(scaled - self.basis[0])
        basis_indices = np.zeros(len(scaled), np.intp)
        unresolved = slice(None)
        for site, basis_position in enumerate(self.basis):  # A site within half a bond length is the nearest one.
            if site:
                cell_indices[unresolved], basis_indices[unresolved] = np.rint(scaled[unresolved] - basis_position), site
            separations = (scaled[unresolved] - cell_indices[unresolved] - basis_position) @ self.cell
            is_distant = np.einsum("ij,ij->i", separations, separations) > self.bond**2 / 4
            unresolved = np.arange(len(scaled))[unresolved][is_distant]
        cell_indices[unresolved], basis_indices[unresolved] = self._query_tree(scaled[unresolved], 1)
        return cell_indices, basis_indices

    def _query_tree(self, scaled: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
        cell_indices = np.floor(scaled)
        tree_indices = self._tree.query((scaled - cell_indices) @ self.cell, k=count)[1].ravel()
        basis_indices, image = np.divmod(tree_indices, len(_IMAGES))
        cell_indices = np.repeat(cell_indices, count, axis=0) + _IMAGES[image] - np.floor(self.basis)[basis_indices]
        return cell_indices, basis_indices

    def get_site_positions(self, cell_indices: np.ndarray, basis_indices: np.ndarray) -> np.ndarray:
        """Return the Cartesian positions of the sites (n, k)."""
        return (cell_indices + self.basis[basis_indices]) @ self.cell

    def compute_site_offsets(self, positions: np.ndarray) -> np.ndarray:
        """Return the vector to each position from its nearest site."""
        return positions - self.get_site_positions(*self.find_nearest_sites(positions))

    def translate(self, vector: np.ndarray) -> "Crystal":
        """Return the crystal translated by one vector, or by one vector per basis site."""
        return Crystal(self.cell, self.basis + vector @ np.linalg.inv(self.cell))

    def fit_to_positions(self, positions: np.ndarray, max_distance: float) -> "Crystal":
        """Return the least-squares affine fit to the positions within ``max_distance`` of a site."""
        cell_indices, basis_indices = self.find_nearest_sites(positions)
        offsets = positions - self.get_site_positions(cell_indices, basis_indices)
        is_near = np.linalg.norm(offsets, axis=1) < max_distance
        design_matrix = np.c_[cell_indices + self.basis[basis_indices], np.ones(len(cell_indices))]
        coefficients = np.linalg.lstsq(design_matrix[is_near], offsets[is_near], rcond=1e-6)[0]
        return Crystal(self.cell + coefficients[:3], self.basis).translate(coefficients[3])


@dataclass(frozen=True, eq=False)
class AtomCloud:
    """Atom positions relative to a seed atom. ``periods`` are the periodic cell vectors that cross no vacuum."""

    positions: np.ndarray
    periods: np.ndarray
    bond: float  # Initial estimate of the nearest-neighbor distance, in angstrom.

    @classmethod
    def from_seed(cls, seed: int, positions: np.ndarray, cell: np.ndarray, pbc: np.ndarray, bond: float) -> "AtomCloud":
        """Unwrap ``positions`` around the atom ``seed``, keeping a slab or a particle contiguous."""
        vectors = reduce_cell(cell, pbc)
        inverse = np.linalg.inv(vectors)
        scaled, is_periodic = (positions - positions[seed]) @ inverse, pbc.copy()
        for axis in np.flatnonzero(pbc):
            column = np.minimum(scaled[:, axis] - np.floor(scaled[:, axis]), 1 - 1e-16)
            slice_count = int(4 / np.linalg.norm(inverse[:, axis]) / bond) + 1  # About 1/4 bond length each.
            occupied_slices = np.flatnonzero(np.bincount((column * slice_count).astype(int)))
            gaps = np.diff(occupied_slices, append=slice_count)
            is_periodic[axis] = gaps.max() <= 4 * _MIN_VACUUM_GAP
            cut = 0.5 if is_periodic[axis] else (occupied_slices[gaps.argmax()] + 1) / slice_count
            scaled[:, axis] = column - (column >= cut)
        return cls(scaled @ vectors, vectors[is_periodic], bond)

    def build_subset_grid(self, indices: np.ndarray) -> CellList:
        """Build the cell list of the atoms ``indices``."""
        is_periodic = np.arange(3) < len(self.periods)
        return build_cell_list(self.positions[indices], np.vstack([self.periods, np.zeros((3, 3))])[:3], is_periodic)

    @cached_property
    def distances(self) -> np.ndarray:
        """The distance of each atom from the seed."""
        return np.sqrt(np.einsum("ij,ij->i", self.positions, self.positions))

    @cached_property
    def patch(self) -> np.ndarray:
        """The positions in a sphere around the seed, sorted by distance and including periodic images."""
        radius = self.bond * _PATCH_SIZE ** (1 / 3) * 0.7  # Holds enough atoms except in open lattices such as diamond.
        max_shifts = np.floor(radius * np.linalg.norm(np.linalg.pinv(self.periods), axis=0) + 0.5).astype(int)
        shifts = np.array(list(product(*(range(-limit, limit + 1) for limit in max_shifts)))) @ self.periods
        candidates = self.positions[self.distances < radius] if not max_shifts.any() else self.positions
        if len(candidates) > 20 * _PATCH_SIZE:  # The cell is thin along one axis and large along another.
            candidates = (
                candidates[self.distances < radius + np.linalg.norm(shifts, axis=1).max()]
                if max_shifts.any()
                else candidates
            )
        images = (candidates[:, None] + shifts).reshape(-1, 3)
        lengths = np.linalg.norm(images, axis=1)
        return images[np.argsort(lengths, kind="stable")[: min(_PATCH_SIZE, np.count_nonzero(lengths < radius))]]
