"""The compiled Metropolis loop. A model supplies two kernels: one applies a change, and one commits or reverts it."""

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from sroase.core.jit import draw_uniform, njit_inline, njit_internal

SWAP, EXCHANGE, IMPOSE = range(3)
# A large domain is traversed in runs of consecutive sites, for memory locality. The mean run length is the domain size
# over _SITES_PER_RUN_STEP, up to _MAX_RUN_LENGTH.
_SITES_PER_RUN_STEP, _MAX_RUN_LENGTH = 400, 64


class TrialBatch(NamedTuple):
    """``trial_count`` moves on the atoms of ``domain``.

    `SWAP` swaps two atoms. `EXCHANGE` gives one atom another of the ``kinds``, at the chemical ``potentials`` of all
    kinds in eV. `IMPOSE` assigns the ``kinds`` to the atoms in order.
    """

    move: int
    domain: np.ndarray
    trial_count: int
    kT: float
    kinds: np.ndarray
    potentials: np.ndarray
    seed: np.uint64


def iter_trial_batches(
    domain: np.ndarray,
    trial_count: int,
    batch_size: int,
    kT: float,
    potentials: np.ndarray | None,
    rng: np.random.Generator,
) -> Iterator[TrialBatch]:
    """Yield batches of swaps, or of exchanges at ``potentials``. An interrupt takes effect between batches."""
    move, kind_potentials = (SWAP, np.zeros(0)) if potentials is None else (EXCHANGE, np.array(potentials, dtype=float))
    domain, kinds = np.asarray(domain, np.uint32), np.flatnonzero(np.isfinite(kind_potentials)).astype(np.uint8)
    for start in range(0, trial_count, batch_size):
        seed = rng.integers(2**64, dtype=np.uint64)
        yield TrialBatch(move, domain, min(batch_size, trial_count - start), float(kT), kinds, kind_potentials, seed)


@njit_inline
def _draw_index(rng_state: np.uint64, count: int) -> tuple[np.uint64, np.uint64]:
    """The next random state, and a uniform integer below ``count``."""
    rng_state, fraction = draw_uniform(rng_state)
    return rng_state, np.uint64(fraction * count)


@njit_inline
def _draw_unlike_pair(
    rng_state: np.uint64, kinds: np.ndarray, domain: np.ndarray, p: np.uint64, q: np.uint64, run_length: int
) -> tuple[np.uint64, np.uint64, np.uint64]:
    """The next indices into ``domain`` after p and q. Runs end at random, so all unlike pairs are equally likely."""
    p, q, one, size = np.uint64(p), np.uint64(q), np.uint64(1), np.uint64(len(domain))
    while True:
        continues_run = np.uint64(0)
        if run_length > 1:
            rng_state, continues_run = _draw_index(rng_state, run_length)
        if continues_run:
            p, q = (p + one) * np.uint64(p + one < size), (q + one) * np.uint64(q + one < size)
        else:
            rng_state, p = _draw_index(rng_state, len(domain))
            rng_state, q = _draw_index(rng_state, len(domain))
        if kinds[domain[p]] != kinds[domain[q]]:
            return rng_state, p, q


def make_metropolis_loop(
    apply_change: Callable[..., float],
    finish_change: Callable[..., None],
    compile_loop: Callable[..., Any] = njit_internal,
) -> Callable[..., tuple[int, int, float]]:
    """Build the loop of one model, to be called from a kernel. It returns (trials, accepted trials, energy change).

    ``apply_change(state, log, first, first_kind, second, second_kind)`` sets ``state.kinds`` of two atoms, which may be
    the same, and returns the energy change. ``finish_change(state, log, is_accepted)`` commits the change, or reverts
    everything except the kinds. ``log`` is thread-local storage between the two calls.
    """

    # The casts of the random state are for numba's CUDA simulator, in which this function runs as Python.
    def run_trials(state: NamedTuple, log: object, batch: TrialBatch) -> tuple[int, int, float]:
        kinds, domain, rng_state = state.kinds, batch.domain, batch.seed  # type: ignore[attr-defined]
        has_moves, accepted_count, total_change, p, q = batch.move != SWAP, 0, 0.0, np.uint64(0), np.uint64(0)
        run_length = min(len(domain) // _SITES_PER_RUN_STEP, _MAX_RUN_LENGTH)
        for index in range(len(domain)):
            has_moves |= kinds[domain[index]] != kinds[domain[0]]
        for trial in range(batch.trial_count * has_moves):
            if batch.move == SWAP:
                rng_state, p, q = _draw_unlike_pair(
                    np.uint64(rng_state), kinds, domain, p, q, run_length if trial else 1
                )
                new_kind = np.int64(kinds[domain[q]])
            elif batch.move == EXCHANGE:
                rng_state, p = _draw_index(np.uint64(rng_state), len(domain))
                new_kind = np.int64(kinds[domain[p]])
                while new_kind == kinds[domain[p]]:
                    rng_state, q = _draw_index(np.uint64(rng_state), len(batch.kinds))
                    new_kind = np.int64(batch.kinds[q])
            else:
                p, new_kind = np.uint64(trial), np.int64(batch.kinds[trial])
            first, second = np.int64(domain[p]), np.int64(domain[q if batch.move == SWAP else p])
            first_kind, second_kind = np.int64(kinds[first]), kinds[second]
            energy_change = apply_change(
                state, log, first, new_kind, second, first_kind if batch.move == SWAP else new_kind
            )
            potential_change = (
                batch.potentials[new_kind] - batch.potentials[first_kind] if batch.move == EXCHANGE else 0.0
            )
            rng_state, threshold = draw_uniform(np.uint64(rng_state))
            is_accepted = (
                batch.move == IMPOSE
                or energy_change <= potential_change
                or threshold < math.exp((potential_change - energy_change) / batch.kT)
            )
            finish_change(state, log, is_accepted)
            if is_accepted:
                accepted_count, total_change = accepted_count + 1, total_change + energy_change
            else:
                kinds[first], kinds[second] = first_kind, second_kind
        return batch.trial_count * has_moves, accepted_count, total_change

    return compile_loop(run_trials)
