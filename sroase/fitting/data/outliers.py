"""Detection of energy outliers, such as failed jobs, among training structures."""

import numpy as np

from sroase.core.ridge import UNPENALIZED, fit_bayesian_ridge
from sroase.fitting.fit_result import BASE_SHELL_COUNT
from sroase.fitting.least_squares import MIN_EXCESS_CELLS
from sroase.fitting.selection import RegressionData

_OUTLIER_THRESHOLD = 10.0  # In standard deviations. The residuals of real fits are heavy-tailed.
MIN_OUTLIER_RESIDUAL = 0.02  # eV/atom. A smaller residual may come from an unusual relaxation.
MIN_OUTLIER_RESIDUAL_POOR_FIT = 0.003  # eV/atom. Applies when R2 is poor.
_MIN_CELLS_PER_COLUMN = 3  # For a robust fit that includes the bond counts.


def _find_robust_outliers(data: RegressionData, min_residual: float) -> np.ndarray:
    """Return the mask of the outliers of a robust fit to composition and near bonds, which resists masking."""
    from scipy.optimize import least_squares

    design, bond_columns = (
        np.c_[np.ones(len(data.values)), data.independent_free_columns],
        data.design[:, data.basis.term_indices < BASE_SHELL_COUNT],
    )
    if min_residual < MIN_OUTLIER_RESIDUAL and len(design) >= _MIN_CELLS_PER_COLUMN * (
        design.shape[1] + bond_columns.shape[1]
    ):
        design = np.c_[design, bond_columns]
    initial_guess = np.r_[np.median(data.values), np.zeros(design.shape[1] - 1)]
    residuals = least_squares(
        lambda x: design @ x - data.values, initial_guess, lambda _: design.copy(), loss="soft_l1", f_scale=min_residual
    ).fun
    return np.abs(residuals) > max(_OUTLIER_THRESHOLD * np.median(np.abs(residuals)), min_residual)


def _get_prediction_residuals(data: RegressionData, is_fitted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each cell's absolute residual from a full fit to the other ``is_fitted`` cells, and its expected size."""
    design, _, groups = data.build_ridge_system(np.arange(data.design.shape[1]), len(data.composition_monomials) + 1)
    design, values = np.c_[design, np.ones(len(design))], data.values - np.median(data.values)
    fit = fit_bayesian_ridge(design[is_fitted], values[is_fitted], np.r_[groups, UNPENALIZED], min_variance_ratio=1.0)
    leverage = np.sum(design @ fit.covariance * design, axis=1) / fit.noise
    shrinkage = np.where(is_fitted, np.maximum(1 - leverage, 1e-9), 1)
    residuals = np.abs(values - design @ fit.coefficients) / shrinkage
    return residuals, np.sqrt(fit.noise * np.where(is_fitted, 1 / shrinkage, 1 + leverage))


def find_energy_outliers(data: RegressionData, min_residual: float) -> np.ndarray:
    """Return the mask of the cells whose prediction residual is significant and above ``min_residual`` (eV/atom)."""
    is_outlier = np.zeros(len(data.values), dtype=bool)
    while (~is_outlier).sum() > max(len(is_outlier) / 2, data.independent_free_columns.shape[1] + 2 * MIN_EXCESS_CELLS):
        is_suspect = ~is_outlier & _find_robust_outliers(data, min_residual)
        residuals, expected_residuals = _get_prediction_residuals(data, ~is_outlier & ~is_suspect)
        is_suspect[np.argmax(residuals / expected_residuals * ~(is_outlier | is_suspect))] = True
        residuals, expected_residuals = _get_prediction_residuals(data, ~is_outlier & ~is_suspect)
        threshold = np.maximum(_OUTLIER_THRESHOLD * expected_residuals, min_residual)
        is_confirmed = is_suspect & ~is_outlier & (residuals > threshold)
        if not is_confirmed.any():
            break
        is_outlier |= is_confirmed
    return is_outlier
