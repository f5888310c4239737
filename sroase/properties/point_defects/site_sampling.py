"""Stratified sampling of sites within a budget, and regression estimates for the remaining sites."""

from collections.abc import Sequence

import numpy as np
from scipy.spatial import KDTree

from sroase.properties.regression import fit_blocks, mask_unsupported_blocks

MIN_SITES_PER_STRATUM = 3  # If the budget allows it.

_GOLDEN_FRACTION = (5**0.5 - 1) / 2  # For a low-discrepancy sequence.
_FOLD_COUNT = 6
_MAX_EXTRAPOLATION = 1.0  # Beyond the calculated energies, in units of their range.


def order_for_sampling(
    blocks: Sequence[np.ndarray], strata: np.ndarray, expected_std: np.ndarray, seed: int
) -> np.ndarray:
    """Return the row indices in an order of which every prefix is a stratified sample.

    A stratum is sampled in proportion to ``expected_std`` and the square root of its size. Within it, the samples are
    distributed evenly along the first principal component of the features.
    """
    features = np.hstack(blocks)
    priorities = np.empty(len(strata))
    rng = np.random.default_rng(seed)
    for stratum in np.unique(strata):
        rows = np.flatnonzero(strata == stratum)
        centered = features[rows] - features[rows].mean(axis=0)
        principal_axis = np.linalg.eigh(centered.T @ centered)[1][:, -1]
        rows = rows[np.argsort((centered @ principal_axis * np.sign(principal_axis.sum())).round(6), kind="stable")]
        rows = rows[np.argsort((np.arange(len(rows)) * _GOLDEN_FRACTION + rng.random()) % 1)]
        ranks = np.arange(len(rows))
        priorities[rows] = np.where(
            ranks < MIN_SITES_PER_STRATUM,
            ranks - MIN_SITES_PER_STRATUM,
            ranks / (expected_std[rows].mean() * len(rows) ** 0.5),
        )
    return np.argsort(priorities, kind="stable")


def _predict_with_cross_validation(
    blocks: Sequence[np.ndarray], sampled_rows: np.ndarray, values: np.ndarray
) -> np.ndarray:
    """Predict all rows from the ``values`` of ``sampled_rows``. The predictions for those rows are out-of-fold."""
    design, folds = np.hstack(blocks), np.empty(len(sampled_rows), dtype=int)

    def fit_coefficients(is_training: np.ndarray) -> np.ndarray:
        training_blocks = [block[sampled_rows[is_training]] for block in blocks]
        supported_blocks = mask_unsupported_blocks(training_blocks[1:], blocks[1:])
        return fit_blocks(training_blocks[0], supported_blocks, values[is_training]).coefficients

    predictions = design @ fit_coefficients(np.ones(len(sampled_rows), dtype=bool))
    folds[np.argsort(blocks[0][sampled_rows].argmax(axis=1), kind="stable")] = (
        np.arange(len(sampled_rows)) % _FOLD_COUNT
    )
    for is_test in (folds == fold for fold in np.unique(folds) if len(sampled_rows) > 1):
        predictions[sampled_rows[is_test]] = design[sampled_rows[is_test]] @ fit_coefficients(~is_test)
    margin = _MAX_EXTRAPOLATION * np.ptp(values)
    return np.clip(predictions, values.min() - margin, values.max() + margin)


def predict_with_best_model(
    models: Sequence[Sequence[np.ndarray]], sampled_rows: np.ndarray, values: np.ndarray
) -> np.ndarray:
    """Predict all rows with the one of ``models``, each a list of feature blocks, that cross-validates best."""
    candidates = [_predict_with_cross_validation(blocks, sampled_rows, values) for blocks in models]
    return min(candidates, key=lambda predictions: float(np.sum((predictions[sampled_rows] - values) ** 2)))


def find_nearest_samples(blocks: Sequence[np.ndarray], kinds: np.ndarray, sampled_rows: np.ndarray) -> np.ndarray:
    """Return, per row, the index into ``sampled_rows`` of the nearest other row of its kind in feature space."""
    features = np.hstack(blocks)
    features = np.c_[features, kinds * 2 * np.ptp(features, axis=0).sum()]
    first, second = KDTree(features[sampled_rows]).query(features, 2)[1].T
    return np.where(sampled_rows[first] == np.arange(len(kinds)), second, first)
