"""Self-consistent interactions at the transition temperature, and the propagation of their errors to it."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from ase.units import kB

from sroase.core.warning import capture_warnings, warn
from sroase.dynamics.site_map import LatticeInstabilityError
from sroase.models.interactions import TEMPERATURE_SLOPE, PairInteractions
from sroase.workflows.predict.error_propagation import ModelCommittee
from sroase.workflows.transition.cells import AlloySystem
from sroase.workflows.transition.locate import LocatedTransition
from sroase.workflows.transition.search import PhaseCandidate

_INITIAL_FIT_K = 800.0
_MIN_FIT_K = 200.0  # Below this, sampling is too slow for a fit and classical vibrations are invalid.
_FIT_TEMPERATURE_RATIO = 1.3  # Fit temperature over transition temperature. An ordered cell constrains V poorly.
_FIT_GRID_K = 50.0  # Fit temperatures are multiples of this, so that stored fits are reused despite noise.
_CONVERGENCE_RATIO = 1.15  # A fit within this factor of its target temperature is accepted.
_MIN_SEPARATION_RATIO = 1.3  # Temperature ratio at which two fits resolve dV/dT.
# Lower bound on the ratio of successive fit temperatures, since a rough estimate may be too low.
_MIN_COOLING_RATIO = 0.45
_MAX_ITERATIONS = 6
_SIGNIFICANCE = 2.0  # Energy gap between two phases, in standard errors, that resolves their order.


class InteractionFits(NamedTuple):
    """The fit nearest to the transition, and a ``secondary`` fit for the temperature dependence."""

    nearest: PairInteractions
    secondary: PairInteractions | None = None


def fit_near_transition(
    fit: Callable[[float], tuple[PairInteractions, bool]],
    estimate_transition: Callable[[PairInteractions], float],
    range_min_K: float,
    range_max_K: float,
) -> InteractionFits:
    """Alternate ``fit`` and ``estimate_transition`` until the fit temperature lies just above the transition.

    Temperatures are in K. ``estimate_transition`` returns zero if there is no transition. ``fit`` also returns whether
    the alloy had long-range order, which implies a higher transition temperature.
    """
    min_fit_K = max(range_min_K, _MIN_FIT_K)
    max_fit_K = max(_FIT_TEMPERATURE_RATIO * range_max_K, min_fit_K)
    fits, is_ordered, captured_warnings = {}, {}, {}  # By fit temperature.

    def try_fit(temperature: float) -> bool:
        with capture_warnings(silent=True) as captured_warnings[temperature]:
            try:
                fits[temperature], is_ordered[temperature] = fit(temperature)
            except LatticeInstabilityError:
                if not fits and temperature < _CONVERGENCE_RATIO * min_fit_K:
                    raise
        return temperature in fits

    fit_K = float(np.clip(_INITIAL_FIT_K, min_fit_K, max_fit_K))
    while not try_fit(fit_K):
        max_fit_K = fit_K = max(fit_K / _MIN_SEPARATION_RATIO, min_fit_K)
    for remaining_iterations in range(_MAX_ITERATIONS)[::-1]:
        if fits[fit_K].temperature_K is None:  # Static interactions do not depend on temperature.
            break
        min_fit_K = max(min_fit_K, _FIT_TEMPERATURE_RATIO * fit_K) if is_ordered[fit_K] else min_fit_K
        rounded_K = _FIT_GRID_K * round(_FIT_TEMPERATURE_RATIO * estimate_transition(fits[fit_K]) / _FIT_GRID_K)
        target_K = min(max(rounded_K, _MIN_COOLING_RATIO * fit_K, min_fit_K), max_fit_K)
        if not remaining_iterations or abs(np.log(target_K / fit_K)) < np.log(_CONVERGENCE_RATIO):
            break
        if target_K not in fits and not try_fit(target_K):
            warn(
                f"The crystal melts or transforms at {target_K:.0f} K, so the interactions are those of {fit_K:.0f} K."
            )
            break
        fit_K = target_K
    warn(*captured_warnings[fit_K])
    if fits[fit_K].temperature_K is None:
        return InteractionFits(fits[fit_K])
    secondary_temperatures = [
        temperature
        for temperature in fits
        if not is_ordered[temperature] and abs(np.log(temperature / fit_K)) > np.log(_MIN_SEPARATION_RATIO) - 1e-9
    ]
    if not secondary_temperatures and try_fit(fit_K * _MIN_SEPARATION_RATIO):
        secondary_temperatures = [fit_K * _MIN_SEPARATION_RATIO]
    secondary_K = min(secondary_temperatures, key=lambda temperature: abs(temperature - fit_K), default=None)
    return InteractionFits(fits[fit_K], None if secondary_K is None else fits[secondary_K])


def _has_errors(interactions: PairInteractions) -> bool:
    return interactions.uncertainty is not None or not np.isnan(interactions.stderr).all()


def _calculate_energies(system: AlloySystem, size: int, *configuration_sets: Sequence[np.ndarray]) -> np.ndarray:
    """Return, for each set of configurations, the mean energy (eV/atom) and its shift per error mode of the fit."""
    with capture_warnings(silent=True):
        family = ModelCommittee.from_interactions(system.alloy, system.interactions, size, 1)
    species_indices = np.searchsorted(family.terms.basis.species, [*system.alloy.fractions]).astype(np.uint8)
    totals = np.array(
        [
            family.terms.compute_features(species_indices[np.array(configurations)]).mean(axis=0)
            / len(configurations[0])
            for configurations in configuration_sets
        ]
    )
    return (
        totals
        @ np.vstack([family.values, family.noise, family.member_deviations / len(family.member_deviations) ** 0.5]).T
    )


def _calculate_latent_heat(system: AlloySystem, located: LocatedTransition) -> tuple[float, float]:
    """Return the energy difference across the transition (eV/atom), and its error from the interactions.

    By the Clausius-Clapeyron relation, the transition temperature changes in proportion to this difference.
    """
    ordered, disordered = _calculate_energies(
        system, located.size, located.loop.ordered.configurations, located.loop.disordered.configurations
    )
    return float(disordered[0] - ordered[0]), float(np.linalg.norm((disordered - ordered)[1:]))


def find_competing_phases(system: AlloySystem, candidate: PhaseCandidate) -> tuple[list[str], list[str]]:
    """Return the phases that entropy could stabilize, and those that the fit errors do not exclude."""
    phases, best_phase = candidate.phases, candidate.motif.phase
    gaps = {name: state.energy - phases[best_phase].energy for name, state in phases.items() if name != best_phase}
    near_degenerate = [name for name, gap in gaps.items() if gap <= candidate.margin]
    if not (gaps and _has_errors(system.interactions)):
        return near_degenerate, []
    shifts = {name: _calculate_energies(system, state.size, [state.types])[0, 1:] for name, state in phases.items()}
    return near_degenerate, [
        name for name, gap in gaps.items() if gap < _SIGNIFICANCE * np.linalg.norm(shifts[name] - shifts[best_phase])
    ]


def solve_self_consistency(
    system: AlloySystem, located: LocatedTransition, secondary: PairInteractions | None
) -> tuple[float, float]:
    """Return the factor that makes the transition temperature self-consistent, and its relative error.

    The interactions are interpolated linearly in temperature between those of ``system`` and ``secondary``.
    """
    fit_K, temperature = system.interactions.temperature_K, located.estimate.kT / kB
    if fit_K is None and not _has_errors(system.interactions):
        return 1.0, np.nan
    energy, energy_error = _calculate_latent_heat(system, located)
    error = abs(energy_error / energy) if _has_errors(system.interactions) else np.nan
    if fit_K is None:
        return 1.0, error
    if secondary is None or secondary.temperature_K is None:
        return 1.0, float(np.hypot(np.nan_to_num(error), TEMPERATURE_SLOPE * np.log(temperature / fit_K)))
    secondary_energy, secondary_error = _calculate_latent_heat(system._replace(interactions=secondary), located)
    span = secondary.temperature_K - fit_K
    # Two noisy fits constrain the slope poorly, so shrink it with a prior of width TEMPERATURE_SLOPE.
    slope = (secondary_energy / energy - 1) / span * temperature
    relative_error = np.hypot(np.nan_to_num(error), secondary_error / energy)
    shrinkage = 1 / (1 + (relative_error * temperature / span / TEMPERATURE_SLOPE) ** 2)
    slope, slope_error = min(shrinkage * slope, TEMPERATURE_SLOPE), TEMPERATURE_SLOPE * (1 - shrinkage) ** 0.5
    factor = float((1 - slope * fit_K / temperature) / (1 - slope))
    extrapolation = factor - fit_K / temperature
    error = np.hypot(np.nan_to_num(error), extrapolation * slope_error) / (1 - slope) / factor
    return factor, float(np.hypot(error, (factor - 1) / 2))  # Half the correction covers nonlinearity.
