"""Fourier sums over sites, and the diffuse intensity as a direct sum over a cell."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sroase.order.site_grid import SiteGrid

_MAX_CHUNK_ELEMENTS = 2_000_000  # complex numbers per chunk of a sum


class WaveVectorGrid(NamedTuple):
    """The wave vectors ``first[u] + second[v]``. This factorization needs U + V exponentials per site, not U V."""

    first: np.ndarray
    second: np.ndarray

    @property
    def hkl(self) -> np.ndarray:
        """All wave vectors, with shape (U, V, 3)."""
        return self.first[:, None] + self.second

    def transform(self, matrix: np.ndarray) -> "WaveVectorGrid":
        """Return the grid with each wave vector multiplied by ``matrix``."""
        return WaveVectorGrid(self.first @ matrix, self.second @ matrix)

    def sum(self, positions: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Return the sum over n of ``values[n, c] exp(2 pi i hkl . positions[n])``, with shape (U, V, C)."""
        from scipy.sparse import csr_array

        first, second = self.first - self.first[0], self.second - self.second[0]
        values = values * np.exp(2j * np.pi * (positions @ (self.first[0] + self.second[0])))[:, None]
        _, singular_values, directions = np.linalg.svd(first.T @ first + second.T @ second)
        if (
            singular_values[2] <= 1e-14 * singular_values[0]
        ):  # Merge positions that have the same projection onto the plane.
            projections = (positions @ (directions[:2].T * (singular_values[:2] > 1e-14 * singular_values[0]))).round(
                11
            )
            _, unique_indices, group_indices = np.unique(
                projections[:, 0] + 1j * projections[:, 1], return_index=True, return_inverse=True
            )
            positions = positions[unique_indices]
            values = csr_array((np.ones(len(group_indices)), (group_indices, range(len(group_indices))))) @ values
        total = np.zeros((len(first), len(second) * values.shape[1]), dtype=complex)
        chunk_size = max(1, _MAX_CHUNK_ELEMENTS // max(total.shape))
        for start in range(0, len(positions), chunk_size):
            angles = 2j * np.pi * positions[start : start + chunk_size]
            second_terms = np.exp(angles @ second.T)[:, :, None] * values[start : start + chunk_size, None]
            total += np.exp(first @ angles.T) @ second_terms.reshape(len(angles), -1)
        return total.reshape(len(first), len(second), -1)


class LatticeFrame(NamedTuple):
    """The species indices ``types`` of the atoms of ``grid``, and the ``positions`` of their ideal sites."""

    grid: SiteGrid
    types: np.ndarray
    positions: np.ndarray


@dataclass(frozen=True, eq=False)
class DirectSum:
    """|sum of f exp(2 pi i hkl . x) - that of the average lattice|^2 per site, averaged over frames and rotations."""

    frames: Sequence[LatticeFrame]
    rotations: np.ndarray
    displaced: bool

    def compute_intensity(self, points: WaveVectorGrid, factors: np.ndarray) -> np.ndarray:
        """Return the intensity at ``points`` for the scattering ``factors`` (U, V, K)."""
        rotations = self.rotations
        if np.isrealobj(factors):  # Friedel's law makes the improper rotations redundant, but only for real factors.
            rotations = rotations[np.linalg.det(rotations) > 0]
        terms = (
            self._compute_frame_intensity(frame, points.transform(rotation), factors)
            for frame in self.frames
            for rotation in rotations
        )
        return sum(terms, np.zeros(())) / (len(self.frames) * len(rotations))

    def _compute_frame_intensity(self, frame: LatticeFrame, points: WaveVectorGrid, factors: np.ndarray) -> np.ndarray:
        occupations = np.eye(factors.shape[-1])[frame.types]
        displacements = frame.grid.displacements
        if self.displaced:
            lattice_sum = points.sum(frame.positions, np.ones((len(occupations), 1)))
            amplitudes = points.sum(frame.positions + displacements, occupations) - lattice_sum * points.sum(
                displacements, occupations
            ) / len(occupations)
        else:
            amplitudes = points.sum(frame.positions, occupations - occupations.mean(axis=0))
        return np.abs((amplitudes * factors).sum(axis=-1)) ** 2 / len(occupations)

    def estimate_relative_error(self, points: WaveVectorGrid) -> np.ndarray:
        """Return zeros, since the sum is exact for its frames."""
        return np.zeros(points.hkl.shape[:2])
