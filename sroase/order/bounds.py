"""Feasibility of alpha: bounds and sum rules for any lattice, and frustration on a specific lattice."""

from collections.abc import Mapping, Sequence
from itertools import product

import numpy as np

from sroase.core.errors import InputError
from sroase.lattice.shells import Shells
from sroase.order.pairs import iter_pairs

_ROUNDING_TOLERANCE = 1e-3  # Accepts targets that are rounded to three decimals.


def check_bounds(composition: Mapping[str, float], alpha: np.ndarray, shell_descriptions: Sequence[str]) -> None:
    """Raise `InputError` if no bond counts can give ``alpha`` (shells, K, K), in which NaN is unconstrained."""
    species = list(composition)
    concentrations = np.array(list(composition.values()))
    for description, values in zip(shell_descriptions, alpha, strict=True):
        for label, i, j in iter_pairs(species):
            lower_bound = 1 - 1 / max(concentrations[i], concentrations[j])
            upper_bound = min(1, ((1 - concentrations[i]) / concentrations[i]) ** 2) if i == j else 1
            if values[i, j] < lower_bound - _ROUNDING_TOLERANCE / 2 or values[i, j] > min(
                upper_bound + _ROUNDING_TOLERANCE / 2, 1 + 1e-12
            ):
                raise InputError(
                    f"alpha of {label} {description} is {values[i, j]:g}, but at this composition it must lie "
                    f"between {lower_bound:.4g} and {upper_bound:.4g}. Choose a value in that range."
                )
        is_set = ~np.isnan(values)
        probability_sum = np.nansum(concentrations * (1 - values), axis=1)
        for i, symbol in enumerate(species):
            if probability_sum[i] > 1 + _ROUNDING_TOLERANCE or (
                is_set[i].all() and probability_sum[i] < 1 - _ROUNDING_TOLERANCE
            ):
                pairs = [label for label, a, b in iter_pairs(species) if i in (a, b) and is_set[a, b]]
                raise InputError(
                    f"{description.capitalize()}, {', '.join(pairs)} break the sum rule: they account for "
                    f"{100 * probability_sum[i]:.1f} % of the neighbors of {symbol}. Change or omit one (like pairs "
                    "follow from the others)."
                )
        if (
            is_set.diagonal().any()
            and compute_error_lower_bound(concentrations, values[None], []) > 2 * _ROUNDING_TOLERANCE
        ):
            pairs = [label for label, i, j in iter_pairs(species) if is_set[i, j]]
            raise InputError(
                f"{description.capitalize()}, {', '.join(pairs)} together break the sum rules: no values of the other "
                "pairs make the neighbor probabilities sum to 1. Change or omit one."
            )


def compute_error_lower_bound(
    concentrations: np.ndarray, alpha: np.ndarray, correlation_bounds: Sequence[tuple[np.ndarray, float]]
) -> float:
    """Return a lower bound on the maximum absolute error with which ``alpha`` can be realized.

    This is a linear program over all alpha that satisfy the sum rules. Each (mu, g) in ``correlation_bounds`` requires
    sum_s mu_s gamma_s >= g for every contrast of the species, where gamma_s is the correlation of that contrast in
    shell s. These constraints are added as cutting planes.
    """
    from scipy.linalg import null_space
    from scipy.optimize import linprog

    shell_count, species_count = alpha.shape[:2]
    upper = np.triu_indices(species_count)
    basis = np.zeros((len(upper[0]), species_count, species_count))
    basis[np.arange(len(basis)), upper[0], upper[1]] = basis[np.arange(len(basis)), upper[1], upper[0]] = 1
    targets = alpha[:, upper[0], upper[1]].ravel()
    is_set = ~np.isnan(targets)
    selector = np.eye(len(targets))[is_set]
    inequality_rows = list(np.c_[np.r_[selector, -selector], -np.ones(2 * len(selector))])
    inequality_bounds = list(np.r_[targets[is_set], -targets[is_set]])
    sum_rules = np.c_[np.kron(np.eye(shell_count), (basis @ concentrations).T), np.zeros(shell_count * species_count)]
    contrasts = np.sqrt(concentrations)[:, None] * null_space(np.sqrt(concentrations)[None])
    cost = np.r_[np.zeros(len(targets)), 1]
    for _ in range(60):
        solution = linprog(
            cost,
            inequality_rows,
            inequality_bounds,
            sum_rules,
            np.zeros(len(sum_rules)),
            bounds=[(None, 1)] * len(targets) + [(0, None)],
        )
        if not solution.success:
            return 0.0
        optimal_alpha = np.tensordot(solution.x[:-1].reshape(shell_count, -1), basis, 1)
        previous_row_count = len(inequality_rows)
        for mu, min_correlation in correlation_bounds:
            eigenvalues, eigenvectors = np.linalg.eigh(-contrasts.T @ np.tensordot(mu, optimal_alpha, 1) @ contrasts)
            for vector in (contrasts @ eigenvectors).T[eigenvalues < min_correlation - 1e-4]:
                inequality_rows.append(np.r_[np.kron(mu, basis @ vector @ vector), 0])
                inequality_bounds.append(-min_correlation)
        if len(inequality_rows) == previous_row_count:
            break
    return float(solution.fun)


def compute_min_correlation(shells: Shells, mu: np.ndarray) -> float:
    """Return the minimum of sum_s mu_s gamma_s on these sites: the lowest eigenvalue of the weighted adjacency."""
    from scipy.sparse import csr_array
    from scipy.sparse.linalg import LinearOperator, eigsh

    site_count = len(shells.sites)
    weights = np.repeat(np.tile(mu / shells.coordination, site_count), np.diff(shells.offsets))
    matrix = csr_array(
        (weights, shells.neighbors.view(np.int32), shells.offsets[:: len(shells)]), shape=(site_count, site_count)
    )
    shift = 2 * np.abs(mu).sum()  # Shifts up the uniform mode, which a fixed composition excludes.
    if site_count <= 600:
        return float(np.linalg.eigvalsh(matrix.toarray() + shift / site_count)[0])
    operator = LinearOperator(
        (site_count, site_count), lambda vector: matrix @ vector + shift * (vector.mean() + vector), dtype=float
    )
    initial_vector = np.random.default_rng(0).normal(size=site_count)
    return float(eigsh(operator, 1, which="SA", tol=2e-4, v0=initial_vector, return_eigenvectors=False)[0]) - shift


def check_intersublattice_bounds(
    names: Sequence[str],
    concentrations: np.ndarray,
    alpha: np.ndarray,
    center_kinds: np.ndarray,
    neighbor_kinds: np.ndarray,
    shell_descriptions: Sequence[str],
) -> None:
    """Raise `InputError` if ``alpha`` is infeasible between the kinds of two different sublattices."""
    for shell, i in product(range(len(alpha)), center_kinds):
        values = alpha[shell, i, neighbor_kinds]
        for j, value in zip(neighbor_kinds, values, strict=True):
            lower_bound = 1 - 1 / max(concentrations[i], concentrations[j])
            if value > 1 + 1e-12 or value < lower_bound - _ROUNDING_TOLERANCE / 2:
                raise InputError(
                    f"alpha of {names[i]}-{names[j]} {shell_descriptions[shell]} is {value:g}, but at this "
                    "composition it must "
                    f"lie between {lower_bound:.4g} and 1. Choose a value in that range."
                )
        probability_sum = np.nansum(concentrations[neighbor_kinds] * (1 - values))
        if probability_sum > 1 + _ROUNDING_TOLERANCE or (
            not np.isnan(values).any() and probability_sum < 1 - _ROUNDING_TOLERANCE
        ):
            raise InputError(
                f"{shell_descriptions[shell].capitalize()}, the pairs of {names[i]} with "
                f"{', '.join(names[j] for j in neighbor_kinds)} break the sum rule: they account for "
                f"{100 * probability_sum:.1f} % of its neighbors on that sublattice. Change or omit one."
            )
