"""Regression of configurational free energies on the work of single-atom transmutations.

The free energy of a transmutation is half the difference between the forward and reverse mean work, minus the
difference of their variances over 12 kT. Contributions that are symmetric in the direction go into nuisance terms.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from sroase.core.ridge import UNPENALIZED, fit_bayesian_ridge
from sroase.fitting.fit_result import BASE_SHELL_COUNT, MIN_PRIOR_SCALE
from sroase.models.expansion.basis import Basis
from sroase.models.expansion.terms import CellExpansion

# Upper bound on the thermal variance of the work, relative to the fluctuation-dissipation value of a harmonic crystal.
_THERMAL_VARIANCE_FACTOR = 2.0


@dataclass(frozen=True)
class Transmutations:
    """One row per measured transmutation of a site from the species ``old_types`` to ``new_types``."""

    old_types: np.ndarray
    new_types: np.ndarray
    work: np.ndarray
    feature_changes: np.ndarray  # Change of each column of `CellExpansion`.
    control_variates: np.ndarray
    site_ids: np.ndarray  # Unique per site and configuration. Rows with one id have correlated errors.

    @classmethod
    def from_rows(
        cls, terms: CellExpansion, types: np.ndarray, rows: np.ndarray, configuration_index: int
    ) -> "Transmutations":
        """Parse the ``rows`` that a task measured on one configuration, without their first column."""
        sites, new_types = rows[:, :2].T.astype(int)
        feature_changes = terms.compute_feature_changes(types, sites[:, None], new_types[:, None])
        return cls(
            types[sites].astype(int),
            new_types,
            rows[:, 2],
            feature_changes,
            rows[:, 3:],
            configuration_index * len(types) + sites,
        )

    @classmethod
    def from_parts(cls, batches: "list[Transmutations]") -> "Transmutations":
        """Concatenate the rows of ``batches``."""
        return cls(
            *(np.concatenate(arrays) for arrays in zip(*(vars(batch).values() for batch in batches), strict=True))
        )


@dataclass(frozen=True)
class FreeEnergyFit:
    """The coefficients of `CellExpansion` in eV (``values``), their ``covariance``, and the second cumulant's part."""

    values: np.ndarray
    covariance: np.ndarray
    variance_correction: np.ndarray
    residual_std: float  # Of the work about the fit, in eV.
    work_std: float  # Of the work about the mean of its direction, in eV.
    transmutation_count: int


def _build_design(
    basis: Basis, transmutations: Transmutations, pair_indices: np.ndarray
) -> tuple[np.ndarray, np.ndarray, int]:
    """Return the design matrix, the group of each column, and the count of configuration-only columns."""
    K = len(basis.species)
    old_types = transmutations.old_types
    new_types = transmutations.new_types
    pair_count = basis.pair_column_count // basis.shells
    direction_columns = np.eye(K * K)[old_types * K + new_types][:, ~np.eye(K, dtype=bool).ravel()]
    pair_columns = np.eye(pair_count)[pair_indices]
    # Direction-symmetric bond columns, which model the dissipated work at frozen positions.
    inner_bonds = transmutations.feature_changes[:, : min(BASE_SHELL_COUNT, basis.shells) * pair_count]
    symmetric_columns = (inner_bonds * np.sign(new_types - old_types)[:, None]).reshape(len(old_types), -1, pair_count)
    pair_bonds = np.einsum("msp,mp->ms", symmetric_columns, pair_columns)
    symmetric_columns = np.einsum("ms,mp->msp", pair_bonds, pair_columns).reshape(len(old_types), -1)
    exchange_columns = (np.eye(K)[new_types] - np.eye(K)[old_types]) @ np.linalg.svd(np.ones((1, K)))[2][1:].T
    control_blocks = [
        transmutations.control_variates[:, [column]] * np.c_[exchange_columns, pair_columns]
        for column in range(transmutations.control_variates.shape[1])
    ]
    blocks, last_group = [direction_columns, symmetric_columns, *control_blocks], basis.term_indices[-1]
    groups: list[ArrayLike] = [
        np.where(basis.term_indices < min(BASE_SHELL_COUNT, basis.shells), UNPENALIZED, basis.term_indices),
        [UNPENALIZED] * direction_columns.shape[1],
    ]
    groups += [[last_group + 1] * symmetric_columns.shape[1]]
    for index in range(len(control_blocks)):
        groups += [[last_group + 2 + 2 * index] * (K - 1), [last_group + 3 + 2 * index] * pair_count]
    design = np.hstack([transmutations.feature_changes, *blocks])
    return (
        design,
        np.concatenate(groups),
        transmutations.feature_changes.shape[1] + direction_columns.shape[1] + symmetric_columns.shape[1],
    )


def fit_work(basis: Basis, transmutations: Transmutations, kT: float) -> FreeEnergyFit:
    """Fit the free energy. Outer shells and triplets are regularized with strengths that maximize the evidence."""
    K = len(basis.species)
    lower_types, higher_types = np.sort([transmutations.old_types, transmutations.new_types], axis=0)
    pair_indices = np.searchsorted(np.ravel_multi_index(np.triu_indices(K, 1), (K, K)), lower_types * K + higher_types)
    design, groups, lattice_column_count = _build_design(basis, transmutations, pair_indices)

    def fit_weighted(values: np.ndarray, residuals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Weight each species pair by its variance in ``residuals``. The covariance is clustered by site."""
        variance = (np.bincount(pair_indices, residuals**2) + np.mean(residuals**2)) / (np.bincount(pair_indices) + 1)
        errors = np.sqrt(np.maximum(variance, 1e-12))[pair_indices]
        fit = fit_bayesian_ridge(
            design / errors[:, None], values / errors, groups, min_variance_ratio=MIN_PRIOR_SCALE, noise=1.0
        )
        coefficients, inverse, weighted_design = fit.coefficients, fit.covariance, design / errors[:, None] ** 2
        site_indices = np.unique(transmutations.site_ids, return_inverse=True)[1]
        scores = np.zeros((site_indices.max() + 1, len(coefficients)))
        np.add.at(scores, site_indices, weighted_design * (values - design @ coefficients)[:, None])
        # Corrects the downward bias of in-sample residuals.
        dof_fraction = np.sum(1 - fit.precision * inverse.diagonal()) / len(values)
        score_covariance = scores.T @ scores / max(1 - dof_fraction, 0.1) ** 2
        return coefficients, inverse @ (score_covariance + np.diag(fit.precision)) @ inverse

    direction = transmutations.old_types * K + transmutations.new_types
    direction_counts = np.maximum(np.bincount(direction, minlength=K * K), 1)
    mean_work = np.bincount(direction, transmutations.work, K * K) / direction_counts
    centered_work = transmutations.work - mean_work[direction]
    first_order, _ = fit_weighted(transmutations.work, centered_work)
    lattice_work = design[:, :lattice_column_count] @ first_order[:lattice_column_count]
    squared_residuals = (transmutations.work - lattice_work) ** 2
    # The thermal variance is 2 kT times the dissipated work. The remainder is configurational and must be excluded,
    # since its ratio to kT diverges at low temperature.
    dissipated_work = (
        np.maximum(mean_work[direction] + mean_work[transmutations.new_types * K + transmutations.old_types], 0) / 2
    )
    variance = (np.bincount(pair_indices, squared_residuals) / np.maximum(np.bincount(pair_indices), 1))[pair_indices]
    thermal_fraction = np.minimum(1, _THERMAL_VARIANCE_FACTOR * 2 * kT * dissipated_work / np.maximum(variance, 1e-30))
    correction = thermal_fraction**2 * squared_residuals / (6 * kT)
    corrected_work = transmutations.work - correction
    coefficients, covariance = fit_weighted(corrected_work, corrected_work - design @ first_order + correction.mean())
    basis_columns = slice(len(basis.term_indices))
    residual_std = float(np.std(corrected_work - design @ coefficients))
    return FreeEnergyFit(
        coefficients[basis_columns],
        covariance[basis_columns, basis_columns],
        (coefficients - first_order)[basis_columns],
        residual_std,
        float(centered_work.std()),
        len(centered_work),
    )
