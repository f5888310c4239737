"""Feasibility of a target: limits from integer bond counts and from geometric frustration."""

from collections.abc import Sequence

import numpy as np

from sroase.design.sites import DesignSites
from sroase.order.bounds import compute_error_lower_bound, compute_min_correlation
from sroase.order.pairs import iter_pairs


def get_attainable_tolerance(sites: DesignSites, target_alpha: np.ndarray, tol: float) -> np.ndarray:
    """Return the tolerance of each alpha: ``tol``, or the smallest error that integer bond counts allow if larger.

    Each like bond uses two bond ends, so the number of unlike bonds of a species has a fixed parity. Pairs are allowed
    their second-nearest count, in order of increasing error, until all parity constraints can be satisfied.
    """
    is_unconstrained = np.isnan(target_alpha)
    if not sites.shells.uniform:
        return np.where(is_unconstrained, np.inf, tol)
    resolution = sites.get_alpha_resolution()
    target_counts = (1 - np.nan_to_num(target_alpha)) / resolution
    rounding_error = np.abs(target_counts - np.round(target_counts)) * resolution
    tolerances = np.where(is_unconstrained, np.inf, np.maximum(tol, rounding_error))
    groups = sites.kinds.groups
    same_sublattice = groups[:, None] == groups
    for shell, coordination in enumerate(sites.shells.sublattice_coordination):
        rounded_counts = np.round(target_counts[shell]).astype(np.int64) * same_sublattice
        parity = (
            coordination.diagonal().round()[groups] * sites.species_counts
            - rounded_counts.sum(axis=1)
            + rounded_counts.diagonal()
        ) % 2
        next_nearest_error = np.where(is_unconstrained[shell], 0, resolution[shell] - rounding_error[shell])
        component = np.arange(len(parity))
        for _, i, j in sorted(iter_pairs(sites.species, like=False), key=lambda pair: next_nearest_error[pair[1:]]):
            if not (np.bincount(component, parity) % 2).any():
                break
            if same_sublattice[i, j] and component[i] != component[j]:
                tolerances[shell, i, j] = tolerances[shell, j, i] = max(
                    tolerances[shell, i, j], next_nearest_error[i, j]
                )
                component[component == component[j]] = component[i]
    return tolerances


def check_feasibility(
    sites: DesignSites,
    target_alpha: np.ndarray,
    achieved_alpha: np.ndarray,
    tolerances: np.ndarray,
    shell_labels: Sequence[str],
) -> str:
    """Return the reason why the target is provably infeasible on this lattice, or an empty string."""
    if not sites.shells.uniform or sites.kinds.groups.any():
        return ""
    c, residual = sites.species_counts / sites.species_counts.sum(), np.nan_to_num(achieved_alpha - target_alpha)
    shell, i, j = np.unravel_index(np.abs(residual).argmax(), residual.shape)
    max_tolerance = tolerances[~np.isnan(target_alpha)].max() + 2e-3
    # The residuals of the worst pair determine the linear combination of shells to bound.
    direction = residual[:, i, j] * (-1 if i == j else 1) / abs(residual[shell, i, j])
    single_shell = np.eye(len(target_alpha))[shell] * direction[shell]
    lower_bounds = [(single_shell, compute_min_correlation(sites.shells, single_shell))]
    if (min_error := compute_error_lower_bound(c, target_alpha, lower_bounds)) > max_tolerance:
        limit = lower_bounds[0][1] * direction[shell]
        cause = "frustration" if direction[shell] > 0 else "the size of the cell"
        bound = f"{cause} bounds the correlation {shell_labels[shell]} (the alpha of a binary) at {limit:.3f}"
    elif len(target_alpha) > 1:
        lower_bounds.append((direction, compute_min_correlation(sites.shells, direction)))
        min_error = compute_error_lower_bound(c, target_alpha, lower_bounds)
        bound = "frustration between the shells excludes this combination, whose diffuse intensity would be negative"
    if not min_error > max_tolerance:
        return ""
    return f"The target is infeasible on this lattice: {bound}, so the error is at least {min_error:.3f}."
