"""Driver of the swap search: sampling, annealing and refinement, repeated with more sweeps until convergence.

Each function is a generator that yields once per step, so that a designer can log, stop or be interrupted there.
"""

from collections.abc import Generator, Iterator

import numpy as np

from sroase.design.feasibility import check_feasibility
from sroase.design.swaps.annealing import anneal, build_target_restraint, build_thermal_mean_restraint
from sroase.design.swaps.diagnosis import REFINEMENT_RANGE_SWAPS, describe_nonconvergence, is_limited_by_discreteness
from sroase.design.swaps.refinement import BondCountRefiner
from sroase.design.swaps.sampling import sample_with_feedback
from sroase.design.swaps.state import MIN_TRIALS_PER_STEP, SwapSearchState
from sroase.models.bonds.pair_sampler import AlphaBias, PairMetropolisSampler

DEFAULT_SAMPLING_SWEEPS = 60  # Sufficient to equilibrate alloys close to phase separation.
_EFFORTS = (1, 4, 16, 64, 256)  # Sampling length of each attempt relative to the first.
_MAX_ANNEAL_TRIALS = 20_000_000  # A few seconds of trial swaps, after which no anneal is repeated.
_MIN_EFFORT_TO_STOP, _MIN_TRIALS_TO_STOP = 16, 4_000_000  # Required before an unconverged search may stop.
_RETRY_COST_RATIO = 0.7  # A long attempt is followed by another only if it reduces the cost below this ratio.
_MAX_INFEASIBLE_OVERSHOOT = (
    0.25  # The set point for an infeasible target exceeds the achieved alpha by at most this fraction.
)
_ANNEAL_EFFORTS = tuple(2**n for n in range(11))  # Length of each anneal relative to the first.
_SAME_ORDER_TOLERANCE = (
    0.01  # Within this error in alpha, a structure has the target's type of order, which annealing preserves.
)
_STIFFNESS_GROWTH = 1.5  # Factor on the stiffness of each value that the previous anneal left outside its tolerance.
_MAX_SWEEPS_PER_STEP = 300  # Longer annealing steps give no improvement in a small cell.
_UNCONSTRAINED_TOLERANCE_FACTOR = 1.5  # Tolerance of unconstrained values in refinement, relative to that in annealing.


def run_swap_search(
    search: SwapSearchState, sweeps: int | None = None, *, polish_first: bool = False
) -> Iterator[None]:
    """Search until the target is met or longer attempts stop reducing the cost.

    If ``sweeps`` is None, the first attempt stops sampling once the interactions and the mean order have converged.
    """
    initial_trials, infeasibility = search.trial_count, ""
    if polish_first and search.best_cost > 0:
        search.sampler.set_types(search.best_types)
        yield from _anneal_and_refine(search, initial_trials + _MAX_ANNEAL_TRIALS)
    for effort in () if polish_first and search.best_cost == 0 else _EFFORTS:
        previous_cost, achieved_alpha = search.best_cost, np.nan_to_num(search.best_alpha)
        max_change = _MAX_INFEASIBLE_OVERSHOOT * abs(achieved_alpha) if infeasibility else np.inf
        final_alpha = achieved_alpha + np.clip(search.restraint_center - achieved_alpha, -max_change, max_change)
        is_adaptive, sampler = sweeps is None and effort == 1, search.sampler
        thermal_mean = yield from sample_with_feedback(
            search,
            (sweeps or DEFAULT_SAMPLING_SWEEPS) * effort,
            final_alpha,
            is_retry=effort > 1,
            stop_when_stationary=is_adaptive,
        )
        if thermal_mean is not None and not infeasibility:
            sampler = yield from _anneal_to_thermal_mean(search, thermal_mean)
        if search.compute_cost(sampler.alpha) > 0:
            search.sampler.set_types(sampler.types)
            yield from _anneal_and_refine(search, initial_trials + _MAX_ANNEAL_TRIALS)
        if search.best_cost == 0 or len(np.unique(search.best_types[search.sites.movable])) < 2:
            break
        if not (infeasibility or search.is_within_swaps(1)):
            infeasibility = check_feasibility(
                search.sites, search.target_alpha, search.best_alpha, search.tolerances, search.shell_labels
            )
        has_min_effort, has_min_trials = (
            effort >= _MIN_EFFORT_TO_STOP,
            search.trial_count - initial_trials > _MIN_TRIALS_TO_STOP,
        )
        if infeasibility or is_limited_by_discreteness(search):
            if has_min_trials or effort >= (_MIN_EFFORT_TO_STOP if infeasibility else _EFFORTS[1]):
                break
        elif has_min_effort and has_min_trials and search.best_cost > _RETRY_COST_RATIO * previous_cost:
            break
    search.reason = describe_nonconvergence(search, infeasibility)


def _anneal_to_thermal_mean(
    search: SwapSearchState, thermal_mean: np.ndarray
) -> Generator[None, None, PairMetropolisSampler]:
    """Anneal with the unconstrained values restrained to ``thermal_mean``, which removes their fluctuation too."""
    sites = search.sites
    restraint, is_unconstrained = build_thermal_mean_restraint(search, thermal_mean)
    extended_sampler = sites.build_sampler(search.sampler.types.copy(), search.rng, sites.extended_shells)
    if not (yield from anneal(search, extended_sampler, restraint, 1)):
        # Further annealing would restore the fluctuation, whereas a few selected swaps do not.
        refiner = BondCountRefiner(
            extended_sampler,
            restraint.center,
            restraint.stop_tolerance * np.where(is_unconstrained, _UNCONSTRAINED_TOLERANCE_FACTOR, 1),
            search.rng,
        )
        refiner.remaining_searches = len(sites.species)
        yield from refine_bond_counts(search, refiner)
    return extended_sampler


def _anneal_and_refine(search: SwapSearchState, max_trials: int) -> Iterator[None]:
    """Anneal and refine the bond counts, repeating with longer anneals while the structure is near the target."""
    restraint = build_target_restraint(search)
    for effort in _ANNEAL_EFFORTS:
        if (yield from anneal(search, search.sampler, restraint, effort)):
            return
        if effort == 1 and search.is_within_swaps(REFINEMENT_RANGE_SWAPS):
            yield from refine_bond_counts(
                search, BondCountRefiner(search.sampler, search.restraint_center, search.tolerances, search.rng)
            )
            if search.compute_cost(search.sampler.alpha) == 0:
                return
        exhausted = search.trial_count > max_trials or effort * MIN_TRIALS_PER_STEP > _MAX_SWEEPS_PER_STEP * len(
            search.best_types
        )
        if exhausted or not (
            search.is_within_swaps(1) or search.get_residuals(search.best_alpha).max() < _SAME_ORDER_TOLERANCE
        ):
            return
        restraint.stiffness[search.get_residuals(search.sampler.alpha) > search.tolerances] *= _STIFFNESS_GROWTH


def refine_bond_counts(search: SwapSearchState, refiner: BondCountRefiner) -> Iterator[None]:
    """Apply selected swaps that remove the remaining error, and revert them if the target is not reached."""
    search.stage, sampler, annealed_types = "settle", refiner.sampler, refiner.sampler.types.copy()
    for _ in refiner.iter_steps():
        search.record(sampler)
        yield
    if search.compute_cost(sampler.alpha) > 0:
        sampler.set_types(annealed_types)


def run_fixed_temperature(search: SwapSearchState, temperature: float, sweeps: int) -> Iterator[None]:
    """Run the method of the source paper: Metropolis sampling of the summed squared errors at fixed temperature."""
    search.stage, restraint = "fixed", AlphaBias(search.restraint_center.shape)
    restraint.center[:], restraint.stop_tolerance[:] = search.restraint_center, search.tolerances
    restraint.stiffness[:] = search.weights / temperature
    for _ in range(sweeps):
        converged = search.sampler.run_biased_sampling(restraint, search.trials_per_sweep)
        search.record(search.sampler)
        yield
        if converged:
            search.reason = describe_nonconvergence(search)
            return
    search.reason = f"No convergence in {sweeps} sweeps at the fixed temperature {temperature:g}. Omit `temperature`."
