"""Hysteresis loops: heat a phase until it disorders, then cool the cell until it orders again."""

from typing import NamedTuple

import numpy as np

from sroase.order.phases import PHASE_SEPARATION
from sroase.sampling.long_range import CRITICAL_ORDERING_INTENSITY, CRITICAL_SEPARATION_INTENSITY
from sroase.workflows.transition.cells import AlloySystem, PhaseMotif, SimulationCell

TEMPERATURE_RATIO = 1.025  # Ratio of successive temperatures.
_MAX_STEPS, _MAX_ATTEMPTS = 400, 3
_MAX_UNDERCOOLING = 0.7  # Cooling stops at this fraction of the disordering temperature.
_MARGIN_STEPS = 3  # Temperature steps from the transition at which the phase is unambiguous.
_SAMPLES_PER_STEP = 24
_FINAL_SAMPLES = 4  # Configurations that determine the phase at the end of a step.


class ThermalState(NamedTuple):
    """The mean ``energy`` (eV/atom) and ``squared_order`` at ``kT``, with sampled ``configurations``."""

    kT: float
    energy: float
    squared_order: float
    configurations: list[np.ndarray]


class HysteresisLoop(NamedTuple):
    """The kT of disordering on heating and of ordering on cooling, with a state of each phase near the transition.

    ``remaining_motif`` is a different order that persists above ``disordering_kT``, if any.
    """

    disordering_kT: float
    ordering_kT: float
    ordered: ThermalState
    disordered: ThermalState
    remaining_motif: PhaseMotif | None

    @property
    def midpoint(self) -> float:
        """The mean of the two transition temperatures."""
        return (self.disordering_kT + self.ordering_kT) / 2


def _sample_state(cell: SimulationCell, kT: float, sweeps: int) -> ThermalState:
    cell.run_sweeps(kT, sweeps // 4 + 1)
    energy, squared_order, configurations = 0.0, 0.0, []
    for model in cell.iter_samples(kT, _SAMPLES_PER_STEP, sweeps // _SAMPLES_PER_STEP):
        configurations.append(model.types.copy())
        energy += model.energy / cell.site_count / _SAMPLES_PER_STEP
        squared_order += cell.measure_squared_order() / _SAMPLES_PER_STEP
    return ThermalState(kT, energy, squared_order, configurations)


def _interpolate_crossing(first: ThermalState, second: ThermalState, squared_order: float) -> float:
    """Return the kT between two states at which ``squared_order`` is reached, by log-linear interpolation."""
    weight = np.log(squared_order / first.squared_order) / np.log(second.squared_order / first.squared_order)
    return float(first.kT + (second.kT - first.kT) * np.clip(weight, 0, 1))


def _is_same_star(cell: SimulationCell, first: PhaseMotif, second: PhaseMotif) -> bool:
    return bool((cell.grid.axes.get_bragg_distances(cell.grid.axes.get_star(first.hkl) - second.hkl) < 1e-6).any())


def run_hysteresis_loop(
    system: AlloySystem, size: int, motif: PhaseMotif, kT: float, sweeps: int, seed: int
) -> HysteresisLoop | None:
    """Run a hysteresis loop from ``kT`` in a cube of ``size`` unit cells. Return None if the phase is never stable.

    The cell counts as ordered while its squared order parameter exceeds the value at a critical point.
    """
    site_count = system.alloy.unit_site_count * size**3
    # Phase separation is sampled over six waves, and its threshold refers to the strongest three.
    threshold = (
        2 * CRITICAL_SEPARATION_INTENSITY if motif.phase == PHASE_SEPARATION else CRITICAL_ORDERING_INTENSITY
    ) / site_count ** (1 / 3)
    threshold = min(threshold, *system.alloy.fractions.values())
    first_kT = kT / TEMPERATURE_RATIO**_MARGIN_STEPS
    for start_kT in first_kT * _MAX_UNDERCOOLING ** np.arange(_MAX_ATTEMPTS):  # Retry at lower temperatures.
        cell = SimulationCell(system, (size,) * 3, seed, motif, ordered_fraction=1.0)
        cell.run_sweeps(start_kT, sweeps)
        heating_states = [_sample_state(cell, start_kT, sweeps)]
        if heating_states[0].squared_order > threshold:
            break
    else:
        return None
    while heating_states[-1].squared_order > threshold and len(heating_states) < _MAX_STEPS:
        heating_states.append(_sample_state(cell, heating_states[-1].kT * TEMPERATURE_RATIO, sweeps))
    disordering_kT = _interpolate_crossing(heating_states[-2], heating_states[-1], threshold)
    cooling_states = [_sample_state(cell, heating_states[-1].kT * TEMPERATURE_RATIO**2, sweeps)]
    while (ordering_kT := cooling_states[-1].kT / TEMPERATURE_RATIO) > _MAX_UNDERCOOLING * disordering_kT:
        cooling_states.append(_sample_state(cell, ordering_kT, sweeps))
        if cooling_states[-1].squared_order > threshold:
            ordering_kT = _interpolate_crossing(cooling_states[-2], cooling_states[-1], threshold)
            break
        # Antiphase domains and faults suppress the intensity at the ordering wave vector.
        if ordering_kT < disordering_kT and cell.identify_motif(cooling_states[-1].configurations[-_FINAL_SAMPLES:]):
            break
    ordering_kT = min(ordering_kT, disordering_kT)
    midpoint = (disordering_kT + ordering_kT) / 2
    ordered_kT = min(midpoint, disordering_kT / TEMPERATURE_RATIO**_MARGIN_STEPS)
    disordered_kT = max(midpoint, ordering_kT * TEMPERATURE_RATIO**2)
    ordered = min(heating_states[:-1], key=lambda state: abs(state.kT - ordered_kT))
    remaining_motif = cell.identify_motif(heating_states[-1].configurations[-_FINAL_SAMPLES:])
    is_different_phase = (
        remaining_motif is not None
        and remaining_motif.phase != motif.phase
        and not _is_same_star(cell, remaining_motif, motif)
    )
    disordered = min(cooling_states, key=lambda state: abs(state.kT - disordered_kT))
    return HysteresisLoop(
        disordering_kT, ordering_kT, ordered, disordered, remaining_motif if is_different_phase else None
    )
