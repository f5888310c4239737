"""The compiled Metropolis swaps of `PairMetropolisSampler`.

Each site stores its neighbor count for each species and shell, packed into 64-bit words. A trial therefore reads two
sites, and only an accepted swap visits their neighbors. Site pairs are drawn as two runs of consecutive sites, each
from a random start, which gives memory locality in large cells. The draw is independent of the species, so every swap
obeys detailed balance. Indices are unsigned, to avoid numba's check for negative ones.
"""

from typing import NamedTuple

import numpy as np
from numpy import uint64

from sroase.core.jit import draw_random_bits, draw_uniform, njit_inline, njit_internal, njit_no_alloc
from sroase.models.bonds.packed_counts import compute_dot_difference, count_trailing_zeros, move_counts

MAX_RUN_LENGTH = 64  # A run is a word with one bit per site pair.
_TABLE_BITS = 10  # The leading bits of a random number, which decide most trials by table lookup.
with np.errstate(divide="ignore"):
    _ENERGY_THRESHOLDS = -np.log(np.arange(2**_TABLE_BITS + 1) / 2**_TABLE_BITS)


class PairState(NamedTuple):
    """The state that is common to all threads. Lane ``s * stored_species + t`` counts species t in shell s."""

    offsets: np.ndarray
    neighbors: np.ndarray
    types: np.ndarray
    packed_counts: np.ndarray  # (words, N)
    increments: np.ndarray  # (K, len(shell_words)): the contribution of one neighbor to a word
    shell_words: np.ndarray  # (M, 2): each pair of a shell and a word that contains some of its counts
    link_masks: np.ndarray  # Bit s % 8 of entry |i - j| is set if shell s links any two sites at that index distance.
    groups: np.ndarray  # The sublattice of each species.
    lane: np.ndarray  # Empty. Its dtype is that of one count.
    shell_count: int
    stored_species: int  # K, or K - 1 if the coordination is uniform, so that the last count is implied.
    one: uint64  # The loop increment. With a literal 1, LLVM emits gather instructions at half the speed.


class Workspace(NamedTuple):
    """Thread-local arrays. Each changed bond changes ``counts`` by ``weight``."""

    counts: np.ndarray
    weight: int
    rng_state: np.ndarray
    words: np.ndarray  # (words,): the packed counts of the first site of a trial minus those of the second
    pending_counts: np.ndarray  # (K + 1, words * lanes): bond changes since `_flush_counts`
    table: np.ndarray  # (K, words * lanes): the energy of a bond
    ends: np.ndarray  # (S, K, K + 1): the number of bonds from each species to each sublattice
    scale: np.ndarray  # (S, K, K): alpha is 1 - counts * scale


class SitePool(NamedTuple):
    """The sites to draw from: ``sites[start : start + size]`` for each row of ``spans``, padded cyclically."""

    sites: np.ndarray
    spans: np.ndarray
    run_length: int


class BondEnergies(NamedTuple):
    """A bond has the energy ``energy - gain * (alpha - target_alpha)``, in kT. All arrays are (S, K, K)."""

    energy: np.ndarray
    target_alpha: np.ndarray
    gain: np.ndarray


class BiasArrays(NamedTuple):
    """The ``terms`` and the ``field`` of an `AlphaBias`, with the current ``cost`` of each pair and a ``buffer``."""

    terms: np.ndarray
    field: np.ndarray
    cost: np.ndarray
    buffer: np.ndarray


@njit_no_alloc
def mark_index_distances(
    offsets: np.ndarray, neighbors: np.ndarray, shell_count: int, start: int, stop: int, link_masks: np.ndarray
) -> None:
    """Set the bits of ``link_masks`` for the bonds of the sites from ``start`` to ``stop``."""
    for site in range(start, stop):
        for shell in range(shell_count):
            row = site * shell_count + shell
            for entry in range(uint64(offsets[row]), uint64(offsets[row + 1])):
                link_masks[uint64(abs(np.int64(neighbors[entry]) - site))] |= 1 << shell % 8


@njit_no_alloc
def count_neighbors(state: PairState, workspace: Workspace, start: int, stop: int) -> None:
    """Recount the neighbors of the sites from ``start`` to ``stop``, and sum them in ``workspace.pending_counts``."""
    types, neighbors, words = state.types, state.neighbors, len(state.packed_counts)
    for site in range(start, stop):
        for word in range(words):
            state.packed_counts[word, site] = 0
        for slot in range(uint64(len(state.shell_words))):
            row, total = site * state.shell_count + state.shell_words[slot, 0], 0
            entry = uint64(state.offsets[row])
            while entry < uint64(state.offsets[row + 1]):
                total, entry = total + state.increments[types[neighbors[entry]], slot], entry + state.one
            state.packed_counts[state.shell_words[slot, 1], site] += total
        for word in range(words):  # The extra last row of pending_counts absorbs the subtraction.
            move_counts(
                state.packed_counts[word, site],
                state.lane,
                workspace.pending_counts,
                (len(workspace.pending_counts) - 1) * words,
                types[site] * words + word,
            )


@njit_inline
def _draw_runs(
    state: PairState, pool: SitePool, length: int, rng_state: uint64
) -> tuple[uint64, uint64, uint64, uint64]:
    """Draw two runs, with a bit mask of the unlike pairs. A branch per pair would often be mispredicted."""
    rng_state, first_uniform = draw_uniform(rng_state)
    rng_state, second_uniform = draw_uniform(rng_state)
    first, second = int(first_uniform * len(pool.spans)), int(second_uniform * len(pool.spans))
    p = uint64(pool.spans[first, 0] + int((first_uniform * len(pool.spans) - first) * pool.spans[first, 1]))
    q = uint64(pool.spans[second, 0] + int((second_uniform * len(pool.spans) - second) * pool.spans[second, 1]))
    gap, unlike_mask, step = np.int64(max(p, q) - min(p, q)), uint64(0), uint64(0)
    # If the runs overlap, an earlier swap can make a later pair unlike.
    runs_overlap = min(gap, abs(pool.spans[first, 1] - gap)) < length
    while step < uint64(length):
        is_unlike = state.types[pool.sites[p + step]] != state.types[pool.sites[q + step]]
        unlike_mask |= uint64(is_unlike | runs_overlap) << step
        step += state.one
    return rng_state, p, q, unlike_mask


@njit_inline
def _evaluate_swap(state: PairState, workspace: Workspace, i: uint64, j: uint64, a: int, b: int) -> float:
    """The energy change in kT of swapping species a on site i with b on j. It also sets ``workspace.words``.

    Bonds between i and j, and to their periodic images, are unchanged by the swap and are excluded.
    """
    words, word, energy_change = np.int64(len(state.packed_counts)), uint64(0), np.float32(0)
    link_mask = state.link_masks[uint64(abs(np.int64(i) - np.int64(j)))]
    while word < uint64(words):
        count_difference = state.packed_counts[word, i] - state.packed_counts[word, j]
        if link_mask:
            for slot in range(len(state.shell_words)):
                if state.shell_words[slot, 1] != word or not link_mask >> state.shell_words[slot, 0] % 8 & 1:
                    continue
                row, shared_bond_count = np.int64(i) * state.shell_count + state.shell_words[slot, 0], 0
                entry = uint64(state.offsets[row])
                while entry < uint64(state.offsets[row + 1]):
                    shared_bond_count += np.int64(state.neighbors[entry] == j) - np.int64(state.neighbors[entry] == i)  # type: ignore[assignment]
                    entry += state.one
                count_difference += shared_bond_count * (state.increments[a, slot] - state.increments[b, slot])
        workspace.words[word] = count_difference
        energy_change += compute_dot_difference(
            count_difference, state.lane, workspace.table, a * words + np.int64(word), b * words + np.int64(word)
        )
        word += state.one
    return energy_change  # type: ignore[return-value]


@njit_inline
def _is_accepted(energy_change: float, bits: uint64) -> bool:
    """The Metropolis test: whether the uniform random number in ``bits`` is below exp(-energy_change)."""
    index = bits >> uint64(64 - _TABLE_BITS)
    if (energy_change >= _ENERGY_THRESHOLDS[index + uint64(1)]) & (energy_change < _ENERGY_THRESHOLDS[index]):
        return np.int64(bits >> uint64(11)) * 2.0**-53 < np.exp(-np.float64(energy_change))
    return energy_change < _ENERGY_THRESHOLDS[index]


@njit_inline
def _apply_swap(state: PairState, workspace: Workspace, i: uint64, j: uint64, a: int, b: int) -> None:
    """Apply the swap from `_evaluate_swap` to the types, the neighbors' counts and ``workspace.pending_counts``."""
    words, word, slot, one = np.int64(len(state.packed_counts)), uint64(0), uint64(0), state.one
    neighbors = state.neighbors
    state.types[i], state.types[j] = b, a
    while word < uint64(words):
        move_counts(
            workspace.words[word],
            state.lane,
            workspace.pending_counts,
            a * words + np.int64(word),
            b * words + np.int64(word),
        )
        word += one
    while slot < uint64(len(state.shell_words)):
        packed_counts = state.packed_counts[state.shell_words[slot, 1]]
        increment = state.increments[uint64(b), slot] - state.increments[uint64(a), slot]
        row_i = i * uint64(state.shell_count) + state.shell_words[slot, 0]
        row_j = j * uint64(state.shell_count) + state.shell_words[slot, 0]
        x, end_x = uint64(state.offsets[row_i]), uint64(state.offsets[row_i + uint64(1)])
        y, end_y = uint64(state.offsets[row_j]), uint64(state.offsets[row_j + uint64(1)])
        for _ in range(min(end_x - x, end_y - y) // uint64(6)):
            for k in range(uint64(6)):  # A fixed count, which the compiler unrolls.
                packed_counts[neighbors[x + k]] += increment
                packed_counts[neighbors[y + k]] -= increment
            x, y = x + uint64(6), y + uint64(6)
        while x < end_x:
            packed_counts[neighbors[x]] += increment
            x += one
        while y < end_y:
            packed_counts[neighbors[y]] -= increment
            y += one
        slot += one


@njit_internal
def _flush_counts(state: PairState, workspace: Workspace) -> None:
    """Add the pending counts to ``counts`` and clear them, and update ``ends`` and ``scale``."""
    counts, groups, ends, species = workspace.counts, state.groups, workspace.ends, len(state.groups)
    for shell in range(state.shell_count):
        for a in range(species):
            implied_change = 0
            for t in range(species):
                change = (
                    workspace.weight * workspace.pending_counts[a, shell * state.stored_species + t]
                    if t < state.stored_species
                    else implied_change
                )
                counts[shell, a, t] += change
                counts[shell, t, a] += change
                implied_change -= change
            for t in range(state.stored_species):
                workspace.pending_counts[a, shell * state.stored_species + t] = 0
    if state.stored_species < species and ends[0, 0, species]:  # This entry flags that the scales are set.
        return
    for shell in range(state.shell_count):
        for a in range(species):
            for g in range(species):
                ends[shell, a, g] = 0
            for t in range(species):
                ends[shell, a, groups[t]] += counts[shell, a, t]
        for a in range(species):
            for t in range(species):
                total = 0
                for b in range(species):
                    total += ends[shell, b, groups[t]] * (groups[b] == groups[a])
                workspace.scale[shell, a, t] = total / max(ends[shell, a, groups[t]] * ends[shell, t, groups[a]], 1)
    ends[0, 0, species] = 1


@njit_internal
def _tabulate_energies(state: PairState, workspace: Workspace, bonds: BondEnergies) -> None:
    """Fill ``workspace.table`` for the current alpha."""
    energy, target_alpha, gain = bonds
    for shell in range(state.shell_count):
        for a in range(len(state.groups)):
            implied_energy = 0.0
            for t in range(len(state.groups) - 1, -1, -1):
                alpha = 1 - workspace.counts[shell, a, t] * workspace.scale[shell, a, t]
                value = energy[shell, a, t] - gain[shell, a, t] * (alpha - target_alpha[shell, a, t])
                if t < state.stored_species:
                    workspace.table[a, shell * state.stored_species + t] = value - implied_energy
                else:
                    implied_energy = value


@njit_inline
def _evaluate_term(terms: np.ndarray, shell: uint64, x: uint64, y: uint64, alpha: float) -> float:
    excess = abs(alpha - terms[shell, x, y, 0]) - terms[shell, x, y, 2]
    return terms[shell, x, y, 1] * (excess > 0) * (excess + terms[shell, x, y, 3]) ** 2


@njit_internal
def _evaluate_bias(bias: BiasArrays, workspace: Workspace) -> bool:
    """Store the cost of each pair over all shells, and row sums in the last column. Returns whether to stop."""
    terms, cost = bias.terms, bias.cost
    species, is_reached = uint64(len(cost)), True
    for x in range(species):
        cost[x, species] = 0
        for y in range(species):
            total = 0.0
            for shell in range(uint64(len(terms))):
                alpha = 1 - workspace.counts[shell, x, y] * workspace.scale[shell, x, y]
                total += _evaluate_term(terms, shell, x, y, alpha)
                is_reached &= abs(alpha - terms[shell, x, y, 0]) <= terms[shell, x, y, 4]
            cost[x, y] = total
            cost[x, species] += total
    return is_reached


@njit_inline
def _compute_shell_bias(
    state: PairState, workspace: Workspace, terms: np.ndarray, shell: uint64, a: uint64, b: uint64, buffer: np.ndarray
) -> float:
    """The bias of the rows a and b of one shell, after the swap in ``workspace.words``."""
    counts, scale, ends, groups = workspace.counts, workspace.scale, workspace.ends, state.groups
    # The last two rows rescale the rows a and b, by sublattice.
    differences, a_factors, b_factors = buffer[0], buffer[1], buffer[2]
    species, implied = uint64(len(groups)), 0
    for t in range(uint64(state.stored_species)):
        differences[t] = _extract_count(
            workspace.words, state.lane, np.int64(shell) * state.stored_species + np.int64(t)
        )
        implied -= differences[t]
    if state.stored_species < len(groups):
        differences[state.stored_species] = implied
    else:
        for g in range(species):
            difference = 0.0
            for t in range(species):
                difference += differences[t] * (groups[t] == g)
            a_factors[g] = max(ends[shell, a, g], 1) / max(ends[shell, a, g] - difference, 1)
            b_factors[g] = max(ends[shell, b, g], 1) / max(ends[shell, b, g] + difference, 1)
    a_factor, b_factor = a_factors[groups[a]], b_factors[groups[a]]
    alpha = 1 - (counts[shell, a, a] - 2 * differences[a]) * scale[shell, a, a] * a_factor * a_factor
    total = _evaluate_term(terms, shell, a, a, alpha)
    alpha = 1 - (counts[shell, b, b] + 2 * differences[b]) * scale[shell, b, b] * b_factor * b_factor
    total += _evaluate_term(terms, shell, b, b, alpha)
    alpha = 1 - (counts[shell, a, b] + differences[a] - differences[b]) * scale[shell, a, b] * a_factor * b_factor
    total += _evaluate_term(terms, shell, a, b, alpha)
    for t in range(species):
        a_alpha = 1 - (counts[shell, a, t] - differences[t]) * scale[shell, a, t] * a_factors[groups[t]]
        b_alpha = 1 - (counts[shell, b, t] + differences[t]) * scale[shell, b, t] * b_factors[groups[t]]
        pair_terms = _evaluate_term(terms, shell, a, t, a_alpha) + _evaluate_term(terms, shell, b, t, b_alpha)
        total += pair_terms * ((t != a) & (t != b))
    return total


@njit_inline
def _extract_count(words: np.ndarray, lane: np.ndarray, index: int) -> int:
    """Extract the count in lane ``index`` of ``words``."""
    bits, lanes = 8 * lane.itemsize, 8 // lane.itemsize
    half, shift = 1 << (bits - 1), index % lanes * bits
    # Rounding to the nearest multiple cancels the borrow from negative counts in lower lanes.
    return ((((words[index // lanes] + ((1 << shift) >> 1)) >> shift) + half) & (2 * half - 1)) - half


@njit_inline
def _add_bias_change(
    state: PairState, workspace: Workspace, bias: BiasArrays, i: uint64, j: uint64, energy_change: float, bits: uint64
) -> float:
    """``energy_change`` plus the change in the bias. The sum stops early once rejection is certain."""
    a, b, cost, field = uint64(state.types[i]), uint64(state.types[j]), bias.cost, bias.field
    total = energy_change - (cost[a, len(cost)] + cost[b, len(cost)] - cost[a, b])  # Only rows a and b change.
    total += field[i, b] - field[i, a] + field[j, a] - field[j, b] if len(field) else 0.0
    for shell in range(uint64(state.shell_count)):
        if total < _ENERGY_THRESHOLDS[bits >> uint64(64 - _TABLE_BITS)]:
            total += _compute_shell_bias(state, workspace, bias.terms, shell, a, b, bias.buffer)
    return np.float32(total)  # type: ignore[return-value]


@njit_no_alloc
def sample(
    state: PairState,
    workspace: Workspace,
    pool: SitePool,
    bonds: BondEnergies,
    bias: BiasArrays | None,
    interval: int,
    draws: int,
) -> tuple[int, int, bool]:
    """Metropolis swaps, with the feedback updated every ``interval`` draws. A ``bias`` with terms can stop them early.

    Returns (trial count, accepted count, whether they stopped). If ``bias`` is None, its code is not compiled.
    """
    rng_state, trial_count, accepted_count = workspace.rng_state[0], 0, 0
    is_biased = is_reached = False
    while draws > 0 and not is_reached:
        _flush_counts(state, workspace)
        _tabulate_energies(state, workspace, bonds)
        if bias is not None and len(bias.terms):
            is_biased, is_reached = True, _evaluate_bias(bias, workspace)
        remaining, draws = min(interval, draws), draws - interval
        while remaining > 0 and not is_reached:
            rng_state, p, q, unlike_mask = _draw_runs(state, pool, min(pool.run_length, remaining), rng_state)
            remaining -= pool.run_length
            while unlike_mask:
                step, unlike_mask = count_trailing_zeros(unlike_mask), unlike_mask & (unlike_mask - uint64(1))
                i, j = uint64(pool.sites[p + step]), uint64(pool.sites[q + step])
                a, b = np.int64(state.types[i]), np.int64(state.types[j])
                if a == b:
                    continue
                trial_count += 1
                rng_state, bits = draw_random_bits(rng_state)
                energy_change = _evaluate_swap(state, workspace, i, j, a, b)
                if bias is not None and is_biased:
                    energy_change = _add_bias_change(state, workspace, bias, i, j, energy_change, bits)
                if _is_accepted(energy_change, bits):
                    _apply_swap(state, workspace, i, j, a, b)
                    accepted_count += 1
                    if bias is not None and is_biased:
                        _flush_counts(state, workspace)
                        is_reached = _evaluate_bias(bias, workspace)
                        unlike_mask = uint64(0) if is_reached else unlike_mask
    _flush_counts(state, workspace)
    workspace.rng_state[0] = rng_state
    return trial_count, accepted_count, is_reached
