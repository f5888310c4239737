"""Block ridge regression of local energies, for more features than samples."""

from collections.abc import Sequence

import numpy as np

from sroase.core.ridge import UNPENALIZED, RidgePosterior, fit_bayesian_ridge

MAX_COMPOUND_SITES = 8  # A structure with at most this many distinct atoms is an ordered compound.

_MAX_PRIOR_SCALE = 1e4  # Prevents a fit to few rows from interpolating with huge coefficients.
_MIN_VARIANCE_FRACTION = 0.2  # Of a block's population variance that the sample must have.


def fit_blocks(free_columns: np.ndarray, blocks: Sequence[np.ndarray], values: np.ndarray) -> RidgePosterior:
    """Fit a ridge regression with one strength per block. The leading ``free_columns`` are not regularized."""
    design = np.hstack([free_columns, *blocks])
    groups = np.repeat([UNPENALIZED, *range(len(blocks))], [block.shape[1] for block in (free_columns, *blocks)])
    return fit_bayesian_ridge(design, values, groups, max_variance_ratio=_MAX_PRIOR_SCALE)


def compute_scaled_residuals(
    fit: RidgePosterior, blocks: Sequence[np.ndarray], values: np.ndarray, row_count: int
) -> np.ndarray:
    """Return the residuals of ``fit``, rescaled to the noise variance of ``row_count`` rows to undo overfitting."""
    raw_residuals = values - np.hstack(blocks) @ fit.coefficients
    return raw_residuals * np.sqrt(fit.noise * row_count / (raw_residuals @ raw_residuals + 1e-30))


def mask_unsupported_blocks(blocks: Sequence[np.ndarray], population_blocks: Sequence[np.ndarray]) -> list[np.ndarray]:
    """Return ``blocks``, zeroing those with far less variance than in ``population_blocks``, where the fit is applied.

    A feature that is nearly absent from the sample, such as a solute pair, would get a huge coefficient.
    """
    pairs = zip(blocks, population_blocks, strict=True)
    return [
        sample if sample.var(axis=0).sum() >= _MIN_VARIANCE_FRACTION * population.var(axis=0).sum() else 0 * sample
        for sample, population in pairs
    ]
