"""Rejection-free kinetic Monte Carlo of one vacancy, compiled."""

import math
from typing import Any, NamedTuple

import numpy as np

from sroase.core.jit import draw_uniform, njit_inline, njit_internal, njit_no_alloc
from sroase.models.expansion.kernels import update_site

HISTORY_LENGTH = 64  # States whose rates are cached. A power of two.
WINDOW_GROUP_SIZE = 4  # Window sites whose pair energies share one table.

_MIN_ROUND_TRIP_PROBABILITY = 0.9  # Above it, the round trips between two states are drawn at once.


class RateTables(NamedTuple):
    """The energy K + dE / 2 of each jump, in eV, from the species around the vacancy.

    Slot m is the site ``neighbors[site of slot parents[m], directions[m]]``. Slot 0 is the vacancy, and slot 1 + j the
    atom of jump j. The energy is ``constants[j, species]``, plus ``weights[j, species]`` times the one-hot occupations
    of all slots by the species from 1 on, plus for each group g of ``window_slots[j, g]`` the entry of
    ``window_energies[j, g]`` whose digits are the jumping species and the species on those slots.
    """

    neighbors: np.ndarray
    parents: np.ndarray
    directions: np.ndarray
    constants: np.ndarray
    weights: np.ndarray
    window_slots: np.ndarray
    window_energies: np.ndarray
    reverse: np.ndarray
    signs: np.ndarray
    jump_vectors: np.ndarray


class WalkState(NamedTuple):
    """What the kernel changes in place. ``counters`` are the vacancy's site, the hop count and the random state."""

    types: np.ndarray
    atom_indices: np.ndarray
    displacements: np.ndarray
    hop_counts: np.ndarray  # (species, jumps), including the round trips that were drawn at once.
    counters: np.ndarray


class Workspace(NamedTuple):
    """Scratch arrays. The last three are a ring buffer of the states on the vacancy's path."""

    slot_sites: np.ndarray
    slot_types: np.ndarray
    occupations: np.ndarray
    rates: np.ndarray
    total_rates: np.ndarray
    return_jumps: np.ndarray


def _calculate_dot_product(weights: np.ndarray, jump: int, species: int, occupations: np.ndarray) -> float:
    total = np.float32(0)
    for index in range(np.uint64(len(occupations))):
        total += weights[jump, species, index] * occupations[index]
    return total  # type: ignore[return-value]


_dot = njit_internal(_calculate_dot_product, fastmath=True, forceinline=True)


@njit_inline
def _calculate_rates(
    tables: RateTables,
    types: np.ndarray,
    work: Workspace,
    clusters: Any,
    vacancy: int,
    log_prefactors: np.ndarray,
    beta: float,
    level: int,
) -> None:
    sites, slot_types, slot_count = work.slot_sites, work.slot_types, np.uint64(len(tables.parents))
    sites[0] = vacancy
    for slot in range(np.uint64(1), slot_count):
        site = tables.neighbors[sites[tables.parents[slot]], tables.directions[slot]]
        sites[slot], slot_types[slot] = site, types[site]
    for other in range(1, len(log_prefactors)):
        offset = np.uint64(other - 1) * slot_count
        for slot in range(slot_count):
            work.occupations[offset + slot] = slot_types[slot] == np.uint8(other)
    jump_count, species_count = np.uint64(len(tables.reverse)), np.uint64(len(log_prefactors))
    for jump in range(jump_count):
        species = slot_types[jump + np.uint64(1)]
        energy = tables.constants[jump, species] + _dot(tables.weights, jump, species, work.occupations)
        for group in range(np.uint64(tables.window_slots.shape[1])):
            code = np.uint64(species)
            for member in range(WINDOW_GROUP_SIZE):
                code = code * species_count + slot_types[tables.window_slots[jump, group, member]]
            energy += tables.window_energies[jump, group, code]
        if clusters is not None:
            source, vacant = np.int64(sites[jump + np.uint64(1)]), len(log_prefactors)
            energy += (update_site(clusters, source, vacant) + update_site(clusters, vacancy, np.int64(species))) / 2
            types[source], types[vacancy] = species, vacant
        work.rates[level, jump] = log_prefactors[species] - beta * energy
    total = 0.0
    for jump in range(jump_count):
        work.rates[level, jump] = math.exp(work.rates[level, jump])
        total += work.rates[level, jump]
    work.total_rates[level] = total


@njit_inline
def _sum_other_rates(rates: np.ndarray, level: int, excluded_jump: int) -> float:
    total = 0.0
    for jump in range(rates.shape[1]):
        total += 0.0 if jump == excluded_jump else rates[level, jump]
    return total


@njit_inline
def _select_jump(rates: np.ndarray, level: int, excluded_jump: int, threshold: float) -> int:
    jump, total = 0, 0.0
    for candidate in range(rates.shape[1] - 1):
        total += 0.0 if candidate == excluded_jump else rates[level, np.uint64(candidate)]
        jump += total <= threshold
    return jump


@njit_no_alloc
def run_hops(
    tables: RateTables,
    state: WalkState,
    work: Workspace,
    clusters: Any,
    log_prefactors: np.ndarray,
    beta: float,
    hop_count: int,
    duration: float,
) -> float:
    """Make ``hop_count`` hops, or fewer if ``duration`` ends first. Returns the elapsed time.

    A hop that undoes or repeats the last one reuses the cached rates. Where the vacancy alternates between two states,
    the number of round trips is drawn from its geometric distribution, and they do not count towards ``hop_count``.
    """
    types, rates, totals, mask = state.types, work.rates, work.total_rates, HISTORY_LENGTH - 1
    vacancy, random_state = np.int64(state.counters[0]), state.counters[2]
    level = earlier_count = later_count = hops = 0
    elapsed, excluded_jump, is_cached = 0.0, -1, False
    while hops < hop_count or excluded_jump >= 0:
        if not is_cached:
            _calculate_rates(tables, types, work, clusters, vacancy, log_prefactors, beta, level)
        total, previous, jump = totals[level], (level - 1) & mask, -1
        back = work.return_jumps[level] if earlier_count else -1
        forth = tables.reverse[back]
        return_probability = rates[level, back] / total if back >= 0 and excluded_jump < 0 else 0.0
        if return_probability * rates[previous, forth] > _MIN_ROUND_TRIP_PROBABILITY * totals[previous]:
            direct_exit = _sum_other_rates(rates, level, back) / total
            any_exit = direct_exit + return_probability * _sum_other_rates(rates, previous, forth) / totals[previous]
            random_state, draw = draw_uniform(random_state)
            period = 1 / total + 1 / totals[previous]
            trip_count = min(np.floor(math.log(1 - draw) / math.log1p(-any_exit)), (duration - elapsed) / period)
            state.hop_counts[types[tables.neighbors[vacancy, back]], back] += 2 * trip_count
            elapsed += trip_count * period
            random_state, draw = draw_uniform(random_state)
            jump, excluded_jump = (-1, back) if draw * any_exit < direct_exit else (back, forth)
        random_state, draw = draw_uniform(random_state)
        elapsed -= math.log(1 - draw) / total
        if not elapsed < duration:
            elapsed = duration
            break
        if jump < 0:
            random_state, draw = draw_uniform(random_state)
            total = total if excluded_jump < 0 else _sum_other_rates(rates, level, excluded_jump)
            jump, excluded_jump = _select_jump(rates, level, excluded_jump, draw * total), -1
        source = np.int64(tables.neighbors[vacancy, jump])
        species, atom = types[source], state.atom_indices[source]
        types[source], types[vacancy], state.atom_indices[vacancy] = types[vacancy], species, atom
        for axis in range(3):
            state.displacements[atom, axis] -= tables.signs[vacancy] * tables.jump_vectors[jump, axis]
        state.hop_counts[species, jump] += 1
        vacancy, hops = source, hops + 1
        if jump == back:
            level, earlier_count, later_count, is_cached = previous, earlier_count - 1, later_count + 1, True
        else:
            level = (level + 1) & mask
            is_cached = later_count > 0 and work.return_jumps[level] == tables.reverse[jump]
            earlier_count, later_count = min(earlier_count + 1, mask), later_count - 1 if is_cached else 0
            work.return_jumps[level] = tables.reverse[jump]
    state.counters[0], state.counters[2] = vacancy, random_state
    state.counters[1] += np.uint64(hops)
    return elapsed
