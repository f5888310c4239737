"""Second stage of the swap search: a short anneal that removes the thermal fluctuation of alpha."""

from collections.abc import Generator

import numpy as np

from sroase.design.swaps.state import MIN_TRIALS_PER_STEP, SwapSearchState
from sroase.models.bonds.pair_sampler import AlphaBias, PairMetropolisSampler
from sroase.sampling.schedule import make_cooling_schedule

_TEMPERATURE_COUNT = 12  # They span a factor of 100 to 1000, so successive temperatures differ by about a factor of 2.
_SWEEPS_PER_TEMPERATURE = 0.1  # Small, so that the structure remains close to the thermal sample.
_FINAL_BOND_ENERGY = 2.0  # Restraint energy of an error of one bond at the final temperature, in kT.
_RESIDUAL_NOISE_FRACTION = (
    0.15  # For unconstrained values. Reducing it further takes many swaps, which bias the structure.
)
_MAX_TOLERANCE = 1e9  # Finite, because infinity would make the cost NaN.


def build_target_restraint(search: SwapSearchState, *, wide: bool = False) -> AlphaBias:
    """Return the restraint on the targeted alpha at unit stiffness, with the learned bond energies."""
    resolution, target_shells = search.sites.get_alpha_resolution(extended=wide), slice(len(search.restraint_center))
    restraint = AlphaBias(resolution.shape)
    restraint.stop_tolerance[:], restraint.offset[:] = np.inf, resolution
    restraint.center[target_shells], restraint.stiffness[target_shells], restraint.stop_tolerance[target_shells] = (
        search.restraint_center,
        search.weights,
        search.tolerances,
    )
    restraint.tolerance[:] = np.minimum(restraint.stop_tolerance, _MAX_TOLERANCE)
    restraint.energy[target_shells] = search.bond_energies
    return restraint


def build_thermal_mean_restraint(search: SwapSearchState, thermal_mean: np.ndarray) -> tuple[AlphaBias, np.ndarray]:
    """Return a restraint that also holds unconstrained values at ``thermal_mean``, and the mask of those values."""
    restraint = build_target_restraint(search, wide=True)
    is_unconstrained = (
        np.isinf(restraint.stop_tolerance) & ~np.eye(thermal_mean.shape[-1], dtype=bool) & ~np.isnan(thermal_mean)
    )
    change_per_swap = (
        np.sqrt(search.sites.extended_shells.sublattice_coordination.max(axis=(1, 2)))[:, None, None] * restraint.offset
    )
    restraint.center[is_unconstrained], restraint.stiffness[is_unconstrained] = (
        thermal_mean[is_unconstrained],
        search.weights[search.target_mask].min(),
    )
    restraint.tolerance[is_unconstrained] = restraint.stop_tolerance[is_unconstrained] = np.maximum(
        _RESIDUAL_NOISE_FRACTION * np.sqrt(restraint.offset), change_per_swap
    )[is_unconstrained]
    return restraint, is_unconstrained


def anneal(
    search: SwapSearchState, sampler: PairMetropolisSampler, restraint: AlphaBias, effort: int
) -> Generator[None, None, bool]:
    """Cool from the cost of a typical swap to below the cost of one bond. Return whether the target was reached."""
    search.stage = "anneal"
    weights, random_bond_counts = (
        restraint.stiffness.copy(),
        search.sites.get_random_bond_counts(extended=True)[: len(sampler.shells)],
    )
    cost_per_bond = weights * restraint.offset**2
    cost_per_swap = 4 * (cost_per_bond * random_bond_counts).sum() / len(sampler.types)
    converged, trial_count = False, effort * max(MIN_TRIALS_PER_STEP, _SWEEPS_PER_TEMPERATURE * search.trials_per_sweep)
    for temperature in make_cooling_schedule(
        cost_per_swap, cost_per_bond[weights > 0].min() / _FINAL_BOND_ENERGY, _TEMPERATURE_COUNT
    ):
        restraint.stiffness[:] = weights / temperature
        converged = sampler.run_biased_sampling(restraint, trial_count)
        search.record(sampler)
        yield
        if converged:
            break
    restraint.stiffness[:] = weights
    return converged
