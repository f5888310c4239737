"""Interactions from equilibrium configurations, by Besag's pseudo-likelihood.

Given a configuration and the result of one swap, equilibrium selects the former with probability 1 / (1 + exp(-dE /
kT)). Maximizing this likelihood is a logistic regression for dE. It needs no Monte Carlo, is exact at fixed
composition, and treats site terms and clusters like pairs.
"""

import numpy as np

from sroase.core.ridge import UNPENALIZED, fit_bayesian_ridge
from sroase.core.statistics import estimate_inefficiency
from sroase.fitting.candidates import get_site_term_mask
from sroase.fitting.fit_result import BASE_SHELL_COUNT, MIN_PRIOR_SCALE, FitResult
from sroase.models.expansion.terms import CellExpansion

SampledConfiguration = tuple[CellExpansion, np.ndarray]  # The terms of a lattice, and the species index on each site.

_MAX_SWAPS = 100_000  # Determines first-shell alpha to about 0.002.
_MAX_DESIGN_ENTRIES = 12_000_000
_MIN_FRAMES = 16  # For any cell size, so that the variance between frames can be estimated.
_PRIOR_STD = 3.0  # Of a coefficient, in kT. It keeps the fit finite for perfect order.
_MAX_ITERATIONS = 25
_STEP_TOLERANCE = 0.3  # In standard errors of each coefficient.


def _sample_swap_features(terms: CellExpansion, types: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Return the change of each column for ``count`` swaps, drawn uniformly from all pairs of unlike atoms."""
    species_counts, sites_by_species = (
        np.bincount(types, minlength=terms.species_count),
        np.argsort(types, kind="stable"),
    )
    species_pairs = np.transpose(np.triu_indices(terms.species_count, 1))
    pair_counts = species_counts[species_pairs].prod(axis=1)
    species_pairs = rng.choice(species_pairs, count, p=pair_counts / pair_counts.sum())
    species_offsets = np.cumsum(species_counts) - species_counts
    sites = sites_by_species[species_offsets[species_pairs] + rng.integers(species_counts[species_pairs])]
    return terms.compute_feature_changes(types, sites, species_pairs[:, ::-1])


def _get_max_swaps(terms: CellExpansion) -> int:
    return min(_MAX_SWAPS, _MAX_DESIGN_ENTRIES // len(terms.basis.term_indices))


def subsample_frames(frames: list[SampledConfiguration]) -> list[SampledConfiguration]:
    """Return evenly spaced ``frames``, as many as `fit_configurations` can use."""
    terms, types = frames[0]
    return frames[:: max(1, len(frames) // max(_MIN_FRAMES, _get_max_swaps(terms) // len(types)))]


def fit_configurations(frames: list[SampledConfiguration], kT: float, rng: np.random.Generator) -> FitResult:
    """Fit all coefficients to consecutive configurations on one basis. Outer shells and clusters are regularized."""
    from scipy.special import expit

    basis, column_count = frames[0][0].basis, len(frames[0][0].basis.term_indices)
    swaps_per_frame = min(len(frames[0][1]), _get_max_swaps(frames[0][0]) // len(frames))
    features = np.array([_sample_swap_features(terms, types, swaps_per_frame, rng) for terms, types in frames])
    design, groups = (
        features.reshape(-1, column_count),
        np.where(basis.term_indices < BASE_SHELL_COUNT, UNPENALIZED, basis.term_indices),
    )
    groups[get_site_term_mask(basis)] = basis.shells
    values, inflation = np.zeros(column_count), 1.0
    for _ in range(_MAX_ITERATIONS):  # Iteratively reweighted least squares.
        swap_energies = np.clip(design @ values, -30, 30)
        weights = np.sqrt(expit(swap_energies) * expit(-swap_energies) / inflation)
        weighted_design = design * weights[:, None]
        working_response = weighted_design @ values + expit(-swap_energies) / (inflation * weights)
        augmented_system = (
            np.r_[weighted_design, np.eye(column_count) / _PRIOR_STD],
            np.r_[working_response, np.zeros(column_count)],
        )
        fit = fit_bayesian_ridge(*augmented_system, groups, min_variance_ratio=MIN_PRIOR_SCALE, noise=1.0)
        step, values = fit.coefficients - values, fit.coefficients
        # Swaps overlap in their sites and frames are autocorrelated, so the variance of the score exceeds the curvature
        # of the likelihood. The swaps are down-weighted by that ratio.
        scores = np.einsum("rsc,rs->rc", features, expit(-features @ values))
        curvature = inflation * np.sum(weighted_design**2, axis=0) + 1e-9
        score_variance = scores.var(axis=0) * estimate_inefficiency(scores) * len(frames)
        previous_inflation = inflation
        inflation = max(1.0, float(np.mean(score_variance / curvature)))
        if (step**2 < _STEP_TOLERANCE**2 * fit.covariance.diagonal()).all():
            break
    return FitResult(basis, basis, kT * values, kT**2 * fit.covariance * inflation / previous_inflation)
