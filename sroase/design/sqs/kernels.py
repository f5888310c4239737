"""Compiled kernels of the SQS search: incremental cluster counts, simulated annealing and enumeration."""

from typing import NamedTuple

import numpy as np

from sroase.clusters.correlations import MATCH_TOLERANCE, compute_mcsqs_score
from sroase.clusters.table import SiteClusterIndex, encode_cluster
from sroase.core.jit import draw_uniform, njit_inline, njit_no_alloc
from sroase.design.sqs.tables import CorrelationTables, PairEnvironments

_TRIAL_WORK = 20  # Overhead of one trial, in units of one cluster update.
CONTROL_INTERVAL = 256  # Trials between temperature adjustments.
_TEMPERATURE_GAIN = 0.05  # Relative temperature change per unit of relative error in the acceptance ratio.
# Early rejection assumes that the orbits not yet evaluated lower their cost by at most this fraction. Their cost nearly
# always rises instead, so most trials are rejected after one or two orbits.
_EARLY_REJECTION_MARGIN = 0.15


@njit_inline
def _update_cluster_counts(
    tables: CorrelationTables,
    site_clusters: SiteClusterIndex,
    types: np.ndarray,
    orbit: int,
    site: int,
    new_type: int,
    counts: np.ndarray,
) -> None:
    """Set ``types[site]`` to ``new_type``, and add the change in the cluster counts of ``orbit`` to ``counts``."""
    row, type_change, lookup_start = (
        site * len(tables.scale.orders) + orbit,
        new_type - types[site],
        tables.lookup_starts[orbit],
    )
    entries, lookup, order = site_clusters.entries, tables.lookup, tables.scale.orders[orbit]
    for index in range(np.uint64(site_clusters.starts[row]), np.uint64(site_clusters.starts[row + 1])):
        code = lookup_start + encode_cluster(entries, index, order, types, tables.base)
        counts[lookup[np.uint64(code)]] -= 1
        counts[lookup[np.uint64(code + type_change * np.int64(entries[index, 0]))]] += 1
    types[site] = new_type


@njit_inline
def _accumulate_deviations(
    tables: CorrelationTables,
    orbit: int,
    block: int,
    swap_code: int,
    counts: np.ndarray,
    old_deviations: np.ndarray,
    new_deviations: np.ndarray,
) -> float:
    """Convert ``counts`` into a change of the orbit's deviations, reset them, and return the summed absolute error.

    ``block`` selects the cluster functions. ``swap_code`` is a K + b for a block of swap functions, and otherwise zero.
    """
    start, function_count = tables.scale.starts[orbit], tables.scale.starts[orbit + 1] - tables.scale.starts[orbit]
    row_count, total = np.uint64(tables.row_counts[block]), 0.0
    index = np.uint64(tables.function_starts[block] + swap_code * function_count * tables.row_counts[block])
    for k in range(np.uint64(start), np.uint64(start + function_count)):
        value = old_deviations[k]
        for row in range(row_count):
            value += counts[row] * tables.functions[index + row]
        new_deviations[k], total, index = value, total + abs(value), index + row_count
    for row in range(row_count):
        counts[row] = 0
    return total


@njit_inline
def _update_pair_environments(
    tables: CorrelationTables,
    site_clusters: SiteClusterIndex,
    environments: PairEnvironments,
    orbit: int,
    site: int,
    old_type: int,
    new_type: int,
) -> None:
    """Update the neighbors of ``site`` in one orbit after a type change, or register the site if ``old_type`` is -1."""
    row, entries, orbit_count = site * len(tables.scale.orders) + orbit, site_clusters.entries, len(tables.scale.orders)
    second_end_offset = (
        tables.row_counts[orbit_count + orbit] - tables.base
    )  # Start of the species counts for the second site of a pair.
    for index in range(np.uint64(site_clusters.starts[row]), np.uint64(site_clusters.starts[row + 1])):
        neighbor = np.uint64(np.int64(entries[index, 1]) + np.int64(entries[index, 2]) - site)
        offset = second_end_offset if entries[index, 0] == 1 else 2
        if old_type < 0:
            environments.pair_multiplicities[site, neighbor, orbit] += 1
            environments.neighbor_counts[neighbor, orbit, 1 if neighbor == site else offset + new_type] += 1
        elif neighbor != site:
            environments.neighbor_counts[neighbor, orbit, np.uint64(offset + old_type)] -= 1
            environments.neighbor_counts[neighbor, orbit, np.uint64(offset + new_type)] += 1


def _allocate_counts(tables: CorrelationTables) -> np.ndarray:
    """Allocate a count buffer for any orbit. Kernels that allocate nothing compile in half the time."""
    return np.zeros(tables.row_counts.max(), np.int32)


def compute_deviations(tables: CorrelationTables, site_clusters: SiteClusterIndex, types: np.ndarray) -> np.ndarray:
    """Return the correlations of ``types`` minus their target values."""
    deviations = tables.reference_deviations.copy()
    _transform_types(tables, site_clusters, np.zeros_like(types), types, _allocate_counts(tables), deviations)
    return deviations


@njit_no_alloc
def _transform_types(
    tables: CorrelationTables,
    site_clusters: SiteClusterIndex,
    types: np.ndarray,
    new_types: np.ndarray,
    counts: np.ndarray,
    deviations: np.ndarray,
) -> None:
    """Change ``types`` into ``new_types`` in place, and update ``deviations``."""
    for site in range(len(types)):
        old_type = types[site]
        for orbit in range(len(tables.scale.orders) if new_types[site] != old_type else 0):
            types[site] = old_type
            _update_cluster_counts(tables, site_clusters, types, orbit, site, new_types[site], counts)
            _accumulate_deviations(tables, orbit, orbit, np.int64(0), counts, deviations, deviations)


class AnnealParameters(NamedTuple):
    """Parameters of one anneal, whose cost is the weighted sum of the errors of the orbits in ``orbit_sequence``.

    The first ``exact_orbit_count`` orbits must become exact. ``orbit_work`` is the work of evaluating each orbit. The
    temperature is controlled to follow ``acceptance_targets``, which has one acceptance ratio per control interval.
    Site ``movable[n]`` swaps with the entries of ``movable`` in ``partner_ranges[n]``, given as (start, length).
    """

    orbit_sequence: np.ndarray
    weights: np.ndarray
    orbit_work: np.ndarray
    exact_orbit_count: int
    trial_count: int
    acceptance_targets: np.ndarray
    movable: np.ndarray
    partner_ranges: np.ndarray
    seed: np.uint64
    stop_flag: np.ndarray


def anneal(
    tables: CorrelationTables,
    site_clusters: SiteClusterIndex,
    parameters: AnnealParameters,
    types: np.ndarray,
    best_types: np.ndarray,
) -> tuple[float, int]:
    """Anneal ``types``, store the best arrangement in ``best_types``, and return its objective and the work done.

    The objective is the mcsqs score if the sequence has all orbits. Otherwise it is the cost, and zero ends the anneal.
    """
    deviations, costs = compute_deviations(tables, site_clusters, types), np.zeros((2, len(parameters.orbit_sequence)))
    site_count, tabulated_count = len(types), len(tables.row_counts) - len(tables.scale.orders)
    neighbor_counts, multiplicities = (
        np.zeros((site_count, tabulated_count, 2 + 2 * tables.base), np.int32),
        np.zeros((site_count, site_count, tabulated_count), np.int8),
    )
    return _anneal(
        tables,
        site_clusters,
        PairEnvironments(neighbor_counts, multiplicities),
        parameters,
        types,
        best_types,
        _allocate_counts(tables),
        deviations,
        deviations.copy(),
        *costs,
    )


@njit_no_alloc
def _anneal(
    tables: CorrelationTables,
    site_clusters: SiteClusterIndex,
    environments: PairEnvironments,
    parameters: AnnealParameters,
    types: np.ndarray,
    best_types: np.ndarray,
    counts: np.ndarray,
    deviations: np.ndarray,
    trial_deviations: np.ndarray,
    costs: np.ndarray,
    new_costs: np.ndarray,
) -> tuple[float, int]:
    sequence, weights, starts, movable = (
        parameters.orbit_sequence,
        parameters.weights,
        tables.scale.starts,
        parameters.movable,
    )
    total_cost, orbit_count, tabulated_count = 0.0, len(tables.scale.orders), environments.neighbor_counts.shape[1]
    for position in range(len(sequence)):
        orbit = sequence[position]
        costs[position] = weights[position] * _accumulate_deviations(
            tables, orbit, orbit, np.int64(0), counts, deviations, trial_deviations
        )
        total_cost += costs[position]
        for site in range(len(types) if orbit < tabulated_count else 0):
            _update_pair_environments(tables, site_clusters, environments, orbit, site, np.int64(-1), types[site])
    rng_state, temperature, accepted_count, work, best_objective, is_accepted = (
        np.uint64(parameters.seed),
        1.0,
        0,
        0,
        np.inf,
        True,
    )
    for step in range(parameters.trial_count):
        if is_accepted:
            is_exact = parameters.exact_orbit_count > 0
            for position in range(parameters.exact_orbit_count):
                for index in range(starts[sequence[position]], starts[sequence[position] + 1]):
                    is_exact &= abs(deviations[index]) <= MATCH_TOLERANCE
            objective = (
                compute_mcsqs_score(tables.scale, deviations)
                if len(sequence) == orbit_count
                else 0.0
                if is_exact
                else total_cost
            )
            if objective < best_objective:
                best_objective = objective
                for site in range(len(types)):
                    best_types[site] = types[site]
            if is_exact and parameters.exact_orbit_count == len(sequence):
                break
        if step % CONTROL_INTERVAL == CONTROL_INTERVAL - 1:
            if parameters.stop_flag[0]:
                break
            target_count = CONTROL_INTERVAL * parameters.acceptance_targets[step // CONTROL_INTERVAL]
            temperature, accepted_count = (
                temperature * (1 + _TEMPERATURE_GAIN * max(1 - accepted_count / target_count, -3.0)),
                0,
            )
        rng_state, first_draw = draw_uniform(rng_state)
        movable_index = np.uint64(int(first_draw * len(movable)))
        i = j = np.uint64(movable[movable_index])
        while types[i] == types[j]:
            rng_state, second_draw = draw_uniform(rng_state)
            j = np.uint64(
                movable[
                    np.uint64(
                        parameters.partner_ranges[movable_index, 0]
                        + int(second_draw * parameters.partner_ranges[movable_index, 1])
                    )
                ]
            )
        rng_state, acceptance_draw = draw_uniform(rng_state)
        work += _TRIAL_WORK
        a, b, cost_margin, remaining_cost, is_accepted = (
            types[i],
            types[j],
            -temperature * np.log(acceptance_draw),
            total_cost,
            True,
        )
        for position in range(len(sequence)):
            orbit = block = sequence[position]
            work, swap_code = work + parameters.orbit_work[position], 0
            if orbit < tabulated_count:
                block, swap_code, counts[0] = (
                    orbit_count + orbit,
                    a * tables.base + b,
                    environments.pair_multiplicities[i, j, orbit],
                )
                for row in range(np.uint64(1), np.uint64(tables.row_counts[block])):
                    counts[row] = (
                        environments.neighbor_counts[i, orbit, row] - environments.neighbor_counts[j, orbit, row]
                    )
            else:
                _update_cluster_counts(tables, site_clusters, types, orbit, np.int64(i), b, counts)
                _update_cluster_counts(tables, site_clusters, types, orbit, np.int64(j), a, counts)
                types[i], types[j] = a, b
            new_costs[position] = weights[position] * _accumulate_deviations(
                tables, orbit, block, swap_code, counts, deviations, trial_deviations
            )
            cost_margin, remaining_cost = (
                cost_margin - (new_costs[position] - costs[position]),
                remaining_cost - costs[position],
            )
            if cost_margin + _EARLY_REJECTION_MARGIN * remaining_cost < 0:
                is_accepted = False
                break
        if is_accepted:
            types[i], types[j], previous_total, total_cost = b, a, total_cost, 0.0
            for position in range(len(sequence)):
                costs[position], total_cost = new_costs[position], total_cost + new_costs[position]
                for index in range(starts[sequence[position]], starts[sequence[position] + 1]):
                    deviations[index] = trial_deviations[index]
                if sequence[position] < tabulated_count:
                    _update_pair_environments(
                        tables, site_clusters, environments, sequence[position], np.int64(i), a, b
                    )
                    _update_pair_environments(
                        tables, site_clusters, environments, sequence[position], np.int64(j), b, a
                    )
            accepted_count += (
                abs(total_cost - previous_total) > 1e-9
            )  # Neutral swaps are accepted at any temperature, so exclude them.
    return best_objective, work


@njit_inline
def _advance_permutation(types: np.ndarray, sites: np.ndarray, start: int, end: int) -> bool:
    """Advance the types of ``sites[start:end]`` to the next lexicographic permutation. Return False on wraparound."""
    pivot = end - 2
    while pivot >= start and types[sites[pivot]] >= types[sites[pivot + 1]]:
        pivot -= 1
    if pivot >= start:
        successor = end - 1
        while types[sites[successor]] <= types[sites[pivot]]:
            successor -= 1
        types[sites[pivot]], types[sites[successor]] = types[sites[successor]], types[sites[pivot]]
    for k in range((end - pivot - 1) // 2):
        low, high = sites[pivot + 1 + k], sites[end - 1 - k]
        types[low], types[high] = types[high], types[low]
    return pivot >= start


def enumerate_arrangements(
    tables: CorrelationTables,
    site_clusters: SiteClusterIndex,
    sites: np.ndarray,
    group_bounds: np.ndarray,
    types: np.ndarray,
    stop_flag: np.ndarray,
) -> np.ndarray:
    """Return the best permutation of ``types``, which must start sorted within each group of ``sites``."""
    type_buffers = np.tile(types, (3, 1))
    _enumerate_arrangements(
        tables,
        site_clusters,
        sites,
        group_bounds,
        *type_buffers,
        _allocate_counts(tables),
        compute_deviations(tables, site_clusters, types),
        stop_flag,
    )
    return type_buffers[2]


@njit_no_alloc
def _enumerate_arrangements(
    tables: CorrelationTables,
    site_clusters: SiteClusterIndex,
    sites: np.ndarray,
    group_bounds: np.ndarray,
    types: np.ndarray,
    next_types: np.ndarray,
    best_types: np.ndarray,
    counts: np.ndarray,
    deviations: np.ndarray,
    stop_flag: np.ndarray,
) -> None:
    best_score, group = np.inf, 0
    while group < len(group_bounds) - 1 and not stop_flag[0]:
        score = compute_mcsqs_score(tables.scale, deviations)
        if score < best_score - 1e-9:
            best_score = score
            for site in range(len(types)):
                best_types[site] = types[site]
        group = 0
        while group < len(group_bounds) - 1 and not _advance_permutation(
            next_types, sites, group_bounds[group], group_bounds[group + 1]
        ):
            group += 1
        _transform_types(tables, site_clusters, types, next_types, counts, deviations)
