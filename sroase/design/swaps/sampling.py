"""First stage of the swap search: Monte Carlo sampling with feedback control of the bond energies."""

from collections import deque
from collections.abc import Generator

import numpy as np

from sroase.design.swaps.state import SwapSearchState
from sroase.models.bonds.controller import FeedbackController, compute_feedback_gain
from sroase.models.bonds.snapshots import MAX_SNAPSHOTS, sum_bond_counts
from sroase.order.counting import compute_alpha

# Fraction of the sweeps over which the set point ramps to the target, so that order grows without defects.
_INITIAL_RAMP_FRACTION, _RETRY_RAMP_FRACTION = 0.15, 0.7
_RETRY_START_FRACTION = (
    0.75  # A retry starts at this fraction of the best alpha so far, below the point where sampling stalled.
)
_EQUILIBRATION_FRACTION = 0.35  # Fraction of the sweeps after the ramp that is excluded from the thermal mean.
_WEAK_ORDER_FRACTION = 0.5  # Order below this fraction of the bounds on alpha forms no defects, and needs no ramp.
_BURN_IN_GAIN, _BURN_IN_SWEEPS = 2.0, 5  # Factor on the feedback gain during the first sweeps of a run without a ramp.
_WINDOW_SWEEPS, _WINDOW_SITES = (14, 32), 4000  # Averaging windows for few and for many species, at this site count.
_MAX_SHORT_WINDOW_SPECIES, _MIN_WINDOW_SWEEPS = 3, 4
_REFERENCE_ACCEPTANCE = 0.5  # Below this acceptance ratio, the relaxation time scales as its inverse square.
_MAX_DRIFT, _DRIFT_NOISE_FACTOR = (
    0.012,
    2.5,
)  # Allowed drift of the bond energies: a constant in kT, plus a multiple of the noise.


def _is_weak_order(search: SwapSearchState) -> bool:
    species_counts, groups = search.sites.species_counts, search.sites.kinds.groups
    c = species_counts / np.bincount(groups, species_counts)[groups]
    return bool(
        (
            (search.restraint_center < _WEAK_ORDER_FRACTION)
            & (search.restraint_center >= _WEAK_ORDER_FRACTION * (1 - 1 / np.maximum(c, c[:, None])))
        ).all()
    )


def _is_stationary(energies: list[np.ndarray], resolution: np.ndarray) -> bool:
    """Return whether the two halves of ``energies`` agree. Shells that are still relaxing make them drift."""
    first_half, second_half = np.array_split(np.array(energies), 2)
    noise = np.sqrt(resolution * _WINDOW_SWEEPS[0] / len(energies))
    return bool(
        (abs(second_half.mean(axis=0) - first_half.mean(axis=0)) < _MAX_DRIFT + _DRIFT_NOISE_FACTOR * noise).all()
    )


def sample_with_feedback(
    search: SwapSearchState, sweeps: int, final_alpha: np.ndarray, *, is_retry: bool, stop_when_stationary: bool = False
) -> Generator[None, None, np.ndarray | None]:
    """Sample from a random alloy toward ``final_alpha``. Return the mean alpha of the extended shells, if any.

    With ``stop_when_stationary``, sampling ends once the bond energies are stationary over the averaging window.
    """
    sites, sampler, species_count = search.sites, search.sampler, len(search.sites.species)
    if search.stage != "start":
        sampler.set_types(sites.draw_random_types(search.rng))
    search.stage, controller = (
        "sample",
        FeedbackController(compute_feedback_gain(len(sampler.types), search.target_mask)),
    )
    initial_alpha = np.nan_to_num(_RETRY_START_FRACTION * search.best_alpha if is_retry else sampler.alpha)
    skips_ramp = stop_when_stationary and _is_weak_order(search)
    ramp_sweeps = 1 if skips_ramp else sweeps * (_RETRY_RAMP_FRACTION if is_retry else _INITIAL_RAMP_FRACTION)
    max_window = window = int((1 - _EQUILIBRATION_FRACTION) * (sweeps - ramp_sweeps)) + 1
    base_window = max(
        _WINDOW_SWEEPS[species_count > _MAX_SHORT_WINDOW_SPECIES] * (_WINDOW_SITES / search.trials_per_sweep) ** 0.5,
        _MIN_WINDOW_SWEEPS,
    )
    stride, snapshots, energies = 1 + max_window // MAX_SNAPSHOTS, deque[np.ndarray](maxlen=MAX_SNAPSHOTS), []
    for sweep in range(1, sweeps + 1):
        sampler.accepted, gain_factor = 0, _BURN_IN_GAIN if skips_ramp and sweep <= _BURN_IN_SWEEPS else 1.0
        controller.sample_with_feedback(
            sampler,
            initial_alpha + (final_alpha - initial_alpha) * min(1, sweep / ramp_sweeps),
            search.trials_per_sweep,
            gain_factor,
        )
        relaxation_factor = max(_REFERENCE_ACCEPTANCE * sampler.trials / (sampler.accepted + 1), 1) ** 2
        search.record(sampler)
        search.bond_energies = controller.energy
        energies.append(search.bond_energies)
        if sites.extended_shells is not sites.shells and (sweeps - sweep) % stride == 0:
            snapshots.append(sampler.types.copy())
        yield
        if stop_when_stationary:
            window = min(round(base_window * relaxation_factor), max_window)
            # Without extended shells nothing is averaged, so the window overlaps the equilibration.
            required_sweeps = (
                _BURN_IN_SWEEPS * relaxation_factor + window
                if snapshots
                else max(_BURN_IN_SWEEPS * relaxation_factor, window) + _BURN_IN_SWEEPS
            )
            if sweep >= ramp_sweeps - 1 + required_sweeps and _is_stationary(
                energies[-window:], sites.get_alpha_resolution()
            ):
                break
    if not snapshots:
        return None
    return compute_alpha(
        sum_bond_counts(sites.extended_shells, [*snapshots][-window // stride :], species_count), sampler.groups
    )
