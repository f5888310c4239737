"""The variance of the mean fault energy between equivalently prepared cells.

The planes of a cell are correlated. A bond that crosses several planes contributes to each, which increases the
variance of the mean, while a fixed composition and a designed order decrease it. The energies are therefore regressed
on the species adjacent to each plane and on the bonds across and adjacent to it. The variance of the fitted mean over
other configurations has a closed form, and the residual variance is added.
"""

import math
from collections.abc import Sequence

import numpy as np
from ase import Atoms
from scipy.linalg import block_diag, null_space

from sroase.lattice.tiling import find_repeating_unit
from sroase.properties.faults.planes import SlipPlaneCell
from sroase.properties.regression import MAX_COMPOUND_SITES, compute_scaled_residuals, fit_blocks
from sroase.structure.cell_list import build_atoms_cell_list, find_site_neighbors

# Knots of the piecewise linear bond energy, in bond lengths. Slip compresses a bond to 0.87.
_KNOTS = np.linspace(0.85, 2.3, 11)
_DECAY_EXPONENT = 4  # The prior slope of a segment falls with this power of the bond length.
_ADJACENT_CUTOFF = 1.2  # In bond lengths, for bonds adjacent to a fault. Includes the second shell of bcc.
_ADJACENT_PRIOR_SCALE = 0.2  # Of adjacent bonds, relative to those across the fault.
_RESIDUAL_MULTIPLICITY = 6.0  # Planes to which one residual energy contributes, from benchmarks/faults.py.
_MAX_THIN_PLANES = 3  # In a family with so few planes, their differences underestimate the variance.
_THIN_RESIDUAL_MULTIPLICITY = 14.0  # For such families, from 108-atom cells of FeNi, CuNi and CoCrNi.
_MIN_PLANES = 3

FaultGeometry = tuple[int, int, np.ndarray]  # Family, plane, and slip vector in the frame of the `SlipPlaneCell`.


def _evaluate_bond_basis(vectors: np.ndarray) -> np.ndarray:
    lengths = np.linalg.norm(vectors, axis=1, keepdims=True)
    return np.clip((_KNOTS[1:] - lengths) / np.diff(_KNOTS), 0, 1) / _KNOTS[:-1] ** _DECAY_EXPONENT


class ReplicaVariance:
    """The variance model of ``ideal_atoms``, whose order is fixed in the first ``designed_shell_count`` shells."""

    def __init__(self, ideal_atoms: Atoms, plane_cells: Sequence[SlipPlaneCell], designed_shell_count: int) -> None:
        self._plane_cells, self._bond_length = plane_cells, float(np.linalg.norm(plane_cells[0].burgers_vectors[0, 0]))
        cell_list = build_atoms_cell_list(ideal_atoms)
        neighbors = find_site_neighbors(cell_list, np.arange(len(ideal_atoms)), _KNOTS[-1] * self._bond_length)
        is_neighbor = neighbors.sites >= 0
        first = np.nonzero(is_neighbor)[0]
        second = neighbors.sites[is_neighbor]
        vectors = neighbors.vectors[is_neighbor]
        is_half_list = vectors @ np.array([1.0, math.e, math.pi**2]) > 0
        self._bond_origins = first[is_half_list]
        second = second[is_half_list]
        self._vectors = vectors[is_half_list] / self._bond_length
        lengths = np.linalg.norm(self._vectors, axis=1)
        self._is_short_bond, self._unfaulted_terms = lengths < _ADJACENT_CUTOFF, _evaluate_bond_basis(self._vectors)
        shells = np.unique(lengths.round(1), return_inverse=True)[1]
        self._designed_shell_masks = [
            shells == shell for shell in range(min(designed_shell_count, int(shells.max()) + 1))
        ]
        # Site and bond basis functions that are orthonormal in the random alloy.
        occupations = (ideal_atoms.numbers[:, None] == np.unique(ideal_atoms.numbers)).astype(float)
        singular_vectors = np.linalg.svd(occupations - occupations.mean(axis=0), full_matrices=False)[0]
        self._site_functions = singular_vectors[:, :-1] * len(ideal_atoms) ** 0.5
        a, b = np.triu_indices(self._site_functions.shape[1])
        left, right = self._site_functions[self._bond_origins], self._site_functions[second]
        self._bond_functions = (left[:, a] * right[:, b] + left[:, b] * right[:, a]) / np.where(a == b, 2, 2**0.5)

        self._oriented_bonds = [
            (self._vectors @ plane_cell.rotation, plane_cell.count_layers_crossed(self._vectors * self._bond_length))
            for plane_cell in plane_cells
        ]
        # A periodic repeat has the variance and the distinct planes of its repeating unit.
        unit_cell = find_repeating_unit(ideal_atoms, np.zeros(0, dtype=int))[0]
        self._repeat_count = len(ideal_atoms) // len(unit_cell)
        self._periods = [
            np.gcd.reduce([plane_cell.plane_count, *plane_cell.count_layers_crossed(unit_cell.cell.array)])
            for plane_cell in plane_cells
        ]

    def _compute_weights(self, family: int, plane: int, slip_vector: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the weight of each site and each bond in each term of one fault energy."""
        plane_cell, (vectors, layers_crossed) = self._plane_cells[family], self._oriented_bonds[family]
        relative_layers = (plane_cell.layers[: len(self._site_functions)] - plane) % plane_cell.plane_count
        site_weights = np.minimum(relative_layers, plane_cell.plane_count - 1 - relative_layers)[:, None] == np.arange(
            2
        )

        end_layers = relative_layers[self._bond_origins] + [[0], [1]] * layers_crossed
        crossings = end_layers[1] // plane_cell.plane_count
        is_crossing, crossing_weights = crossings != 0, np.zeros_like(self._unfaulted_terms)
        slipped_vectors = (
            vectors[is_crossing] + np.sign(layers_crossed[is_crossing, None]) * slip_vector / self._bond_length
        )
        term_changes = _evaluate_bond_basis(slipped_vectors) - self._unfaulted_terms[is_crossing]
        crossing_weights[is_crossing] = np.abs(crossings[is_crossing, None]) * term_changes
        touches_plane = np.isin(end_layers, (0, plane_cell.plane_count - 1)).any(axis=0)
        is_adjacent = touches_plane & ~is_crossing & self._is_short_bond
        adjacent_weights = is_adjacent * (
            _ADJACENT_PRIOR_SCALE * np.linalg.norm(crossing_weights) / np.sqrt(max(is_adjacent.sum(), 1))
        )
        return site_weights - site_weights.mean(axis=0), np.c_[
            crossing_weights, adjacent_weights * (layers_crossed == 0), adjacent_weights * (layers_crossed != 0)
        ]

    def _compute_variances(self, faults: Sequence[FaultGeometry], values: np.ndarray) -> tuple[float, float]:
        """Return the fitted variance of the mean of ``values``, and the residual variance for independent planes."""
        functions, rows, means = (self._site_functions, self._bond_functions), [], [np.zeros(1), np.zeros(1)]
        for fault in faults:
            weights = self._compute_weights(*fault)
            rows.append(
                [
                    (basis_functions.T @ weight).ravel()
                    for basis_functions, weight in zip(functions, weights, strict=True)
                ]
            )
            means = [mean + weight / len(faults) for mean, weight in zip(means, weights, strict=True)]
        for shell in self._designed_shell_masks:
            means[1][shell] -= means[1][shell].mean(axis=0)
        blocks = [np.array(block) for block in zip(*rows, strict=True)]
        covariance_blocks = [
            np.kron(np.eye(basis_functions.shape[1]), mean.T @ mean)
            for basis_functions, mean in zip(functions, means, strict=True)
        ]
        replica_covariance = block_diag(*covariance_blocks)
        systems = [
            (family, plane % self._periods[family], *slip_vector.round(3)) for family, plane, slip_vector in faults
        ]
        distinct_systems, distinct_indices = np.unique(systems, axis=0, return_index=True)
        centering = null_space(np.ones((1, len(distinct_indices))))
        blocks = [centering.T @ block[distinct_indices] for block in blocks]
        centered = centering.T @ values[distinct_indices]
        fit = fit_blocks(np.zeros((len(centered), 0)), blocks, centered)
        plane_indices = np.unique(distinct_systems[:, :2], axis=0, return_inverse=True)[1].ravel()
        plane_residuals = np.bincount(
            plane_indices, centering @ compute_scaled_residuals(fit, blocks, centered, len(distinct_indices))
        )
        residual_variance = np.sum(plane_residuals**2) / len(distinct_indices) ** 2
        uncertainty_term = np.sum(replica_covariance * fit.covariance)
        fitted_variance = fit.coefficients @ replica_covariance @ fit.coefficients + uncertainty_term
        return float(fitted_variance * self._repeat_count), float(residual_variance)

    def estimate_stderr(self, faults: Sequence[FaultGeometry], values: np.ndarray) -> float:
        """Return the standard error of the mean of ``values``, or NaN if ``faults`` cover too few planes."""
        if len(values) and len(self._site_functions) <= MAX_COMPOUND_SITES * self._repeat_count:
            return 0.0
        plane_count = len({(family, plane % self._periods[family]) for family, plane, _ in faults})
        if plane_count < _MIN_PLANES:
            return np.nan
        fitted_variance, residual_variance = self._compute_variances(faults, values)
        multiplicity = _RESIDUAL_MULTIPLICITY if max(self._periods) > _MAX_THIN_PLANES else _THIN_RESIDUAL_MULTIPLICITY
        return float(
            np.sqrt(fitted_variance + residual_variance * (1 + (multiplicity - 1) * plane_count / sum(self._periods)))
        )
