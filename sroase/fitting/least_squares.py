"""Ordinary least squares with leave-one-out cross-validation, and detection of dependent columns."""

from dataclasses import dataclass

import numpy as np

MIN_EXCESS_CELLS = 3  # Cells beyond the number of unknowns that cross-validation requires.

_DEPENDENCE_TOLERANCE = 1e-6  # Relative norm of the orthogonal component below which a column is dependent.


@dataclass(frozen=True)
class LinearFit:
    """A least-squares fit with an intercept. ``r2`` and ``rmse`` are from leave-one-out cross-validation."""

    coefficients: np.ndarray
    covariance: np.ndarray
    r2: float
    rmse: float


def decompose_design(design: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the pseudo-inverse of the centered design matrix, and the leverage of each row."""
    centered = design - design.mean(axis=0)
    u, singular_values, vt = np.linalg.svd(centered, full_matrices=False)
    is_retained = singular_values > 1e-10 * max(np.abs(design).max(), singular_values.max())
    return (vt[is_retained].T / singular_values[is_retained]) @ u[:, is_retained].T, (u[:, is_retained] ** 2).sum(
        axis=1
    ) + 1 / len(design)


def fit_least_squares(design: np.ndarray, values: np.ndarray) -> LinearFit:
    """Fit ``values``. The covariance is the jackknife estimate (HC3), which is robust to model misspecification."""
    inverse, leverage = decompose_design(design)
    centered = values - values.mean()
    coefficients = inverse @ centered
    residuals = (centered - (design - design.mean(axis=0)) @ coefficients) / np.maximum(1 - leverage, 1e-9)
    is_constant = np.abs(centered).max() <= 1e-13 * np.abs(values).max()
    r2 = 1.0 if is_constant else float(1 - residuals @ residuals / (centered @ centered))
    return LinearFit(coefficients, (inverse * residuals**2) @ inverse.T, r2, float(np.sqrt(np.mean(residuals**2))))


def find_independent_columns(columns: np.ndarray, fixed_columns: np.ndarray) -> np.ndarray:
    """Return the mask of the ``columns`` independent of a constant, ``fixed_columns`` and their predecessors."""
    all_columns = np.c_[np.ones(len(columns)), fixed_columns, columns]
    orthonormal_basis, is_independent = all_columns[:, :0], []
    for column in all_columns.T:
        residual = column - orthonormal_basis @ (orthonormal_basis.T @ column)
        residual -= orthonormal_basis @ (orthonormal_basis.T @ residual)
        is_independent.append(np.linalg.norm(residual) > _DEPENDENCE_TOLERANCE * np.linalg.norm(column) + 1e-10)
        orthonormal_basis = (
            np.c_[orthonormal_basis, residual / np.linalg.norm(residual)] if is_independent[-1] else orthonormal_basis
        )
    return np.array(is_independent[1 + fixed_columns.shape[1] :], dtype=bool)
