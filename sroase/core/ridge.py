"""Bayesian ridge regression, with penalties that maximize the evidence (MacKay, Neural Computation 4, 415)."""

from dataclasses import dataclass

import numpy as np

UNPENALIZED = -1  # Group index of a column without a penalty.

_MIN_PENALTY = 1e-10  # Relative to the diagonal of the Gram matrix. Keeps the equations nonsingular.
_MAX_ITERATIONS = 50
_PENALTY_TOLERANCE = 0.002  # Convergence threshold on the relative change of each penalty.


@dataclass(frozen=True)
class RidgePosterior:
    """The Gaussian posterior of ``coefficients``, for observations with the error variance ``noise``.

    ``precision`` is the inverse prior variance of each coefficient. The log ``evidence`` is comparable between fits to
    the same values with the same unpenalized columns.
    """

    coefficients: np.ndarray
    covariance: np.ndarray
    precision: np.ndarray
    noise: float
    evidence: float


def fit_bayesian_ridge(
    design: np.ndarray,
    values: np.ndarray,
    groups: np.ndarray,
    *,
    min_variance_ratio: float = 1e-3,
    max_variance_ratio: float = 1 / _MIN_PENALTY,
    noise: float | None = None,
    constraint_count: int = 0,
) -> RidgePosterior:
    """Fit ``values`` without an intercept, with one prior variance for each group of columns in ``groups``.

    A group's prior variance is bounded by ``min_variance_ratio`` and ``max_variance_ratio`` times the sampling variance
    of one of its coefficients. The lower bound reflects the resolution of the data, and the upper bound stabilizes fits
    with few rows. The variance ``noise`` is estimated if it is None. ``constraint_count`` is the number of degrees of
    freedom already removed from the rows, such as 1 for centered data.
    """
    gram, moments = design.T @ design, design.T @ values
    is_penalized, group_indices = groups != UNPENALIZED, np.maximum(groups, 0)

    def sum_by_group(column_values: np.ndarray) -> np.ndarray:
        return np.bincount(group_indices, column_values * is_penalized)[group_indices]

    gram_scale = np.where(
        is_penalized, sum_by_group(gram.diagonal()) / np.maximum(sum_by_group(is_penalized), 1), gram.diagonal()
    )
    gram_scale = np.where(gram_scale > 0, gram_scale, 1.0)
    new_penalties = gram_scale * np.where(is_penalized, 0.01, _MIN_PENALTY)
    degrees_of_freedom = max(len(values) - constraint_count - np.sum(~is_penalized), 1)
    for _ in range(_MAX_ITERATIONS):
        penalties = new_penalties
        inverse = np.linalg.inv(gram + np.diag(penalties))
        coefficients = np.linalg.solve(gram + np.diag(penalties), moments)  # More accurate than the inverse.
        residuals = values - design @ coefficients
        effective_parameters = np.clip(1 - penalties * inverse.diagonal(), 0, 1) * is_penalized
        variance = (
            residuals @ residuals / max(degrees_of_freedom - effective_parameters.sum(), 1e-6)
            if noise is None
            else noise
        )
        new_penalties = (
            variance * sum_by_group(effective_parameters) / np.maximum(sum_by_group(coefficients**2), 1e-100)
        )
        new_penalties = np.where(
            is_penalized,
            np.clip(new_penalties, gram_scale / max_variance_ratio, gram_scale / min_variance_ratio),
            penalties,
        )
        if np.allclose(new_penalties, penalties, rtol=_PENALTY_TOLERANCE, atol=0):
            break
    penalized_loss = max(float(residuals @ residuals + coefficients**2 @ (penalties * is_penalized)), 1e-100)
    variance = penalized_loss / degrees_of_freedom if noise is None else noise
    log_occam_factor = np.linalg.slogdet(inverse)[1] + np.log(penalties[is_penalized]).sum()
    evidence = (log_occam_factor - degrees_of_freedom * np.log(variance) - penalized_loss / variance) / 2
    return RidgePosterior(coefficients, variance * inverse, penalties / variance, float(variance), float(evidence))
