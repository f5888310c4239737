"""Identify the phase that forms first on cooling, and its approximate transition temperature.

A cell must be commensurate with the ordering wave, so four sizes are cooled. Cooling leaves faults and may miss a
phase, so known superstructures are tested too. The surviving phase with the lowest energy is selected.
"""

from typing import NamedTuple

import numpy as np

from sroase.order.phases import PHASES
from sroase.order.waves import find_spectra
from sroase.sampling.schedule import make_cooling_schedule
from sroase.workflows.transition.cells import (
    AlloySystem,
    PhaseMotif,
    SimulationCell,
    TransitionContext,
    find_wave_period,
)

_PERIODS = (6, 4, 5)  # In unit cells. Every period up to 6 divides one of them.
_MIN_SITES = 250  # Minimum for a cooled cell. Small cells trap few faults.
_LARGE_SITES = 3000  # One additional cell, for long-period waves.
# For a cell that starts in a known phase, which a large cell rarely leaves by a fluctuation.
_SUPERSTRUCTURE_SITES = 1500
_MIN_SOLUTE_COUNT = 40  # A smaller precipitate is indistinguishable from noise.
_MAX_REDUCED_KT, _MIN_REDUCED_KT = 4.0, 0.05  # kT over the standard deviation of random-alloy swap energies.
_MIN_SWEEPS = 40  # Per temperature. Shorter runs nucleate no phase.
_COOLING_RATIO = 0.87  # Ratio of successive temperatures.
_DEGENERACY_TOLERANCE = 1e-3  # Relative to the ordering energy. Of degenerate phases, the simpler one is selected.
_NEAR_DEGENERACY = 0.02  # Relative to the ordering energy. Entropy could reverse a smaller gap, so it is reported.


class QuenchedState(NamedTuple):
    """The ``types`` and ``energy`` (eV/atom) of a quenched cube of ``size`` unit cells."""

    size: int
    types: np.ndarray
    energy: float


class PhaseCandidate(NamedTuple):
    """A ``motif`` that is stable at ``kT``, slightly below its transition.

    ``phases`` holds the lowest-energy state of each surviving phase. Entropy could offset a gap below ``margin``
    (eV/atom).
    """

    motif: PhaseMotif
    kT: float
    phases: dict[str, QuenchedState]
    margin: float


class _Trial(NamedTuple):
    size: int
    kT: float
    sweeps: int
    start: PhaseMotif | None = None


class _TrialOutcome(NamedTuple):
    """The final state of a trial, with the species ``weights`` of its strongest wave."""

    motif: PhaseMotif | None
    weights: np.ndarray
    quenched: QuenchedState
    thermal_energy: float


def _choose_size(system: AlloySystem, period: int, site_count: float = _MIN_SITES) -> int:
    site_count = max(site_count, _MIN_SOLUTE_COUNT / min(system.alloy.fractions.values()))
    return period * int(np.ceil((site_count / system.alloy.unit_site_count) ** (1 / 3) / period - 1e-9))


def estimate_ordering_range(context: TransitionContext) -> tuple[float, float, float]:
    """Return the lower and upper kT at which the alloy can order, and the energy of the random alloy (eV/atom)."""
    cell, rng = (
        SimulationCell(context.system, (_choose_size(context.system, _PERIODS[0]),) * 3, context.draw_seed()),
        np.random.default_rng(0),
    )
    types, swap_energies = cell.model.types, list[float]()
    while len(swap_energies) < 100:
        sites = rng.choice(cell.site_count, 2)
        if types[sites[0]] != types[sites[1]]:
            swap_energies.append(cell.model.cost(sites, types[sites[::-1]]))
    energy_std = float(np.std(swap_energies))
    return _MIN_REDUCED_KT * energy_std, _MAX_REDUCED_KT * energy_std, cell.model.energy / cell.site_count


def _find_ordering_kT(system: AlloySystem, task: tuple[int, np.ndarray, int], seed: int) -> float:
    """Cool through ``kTs``, and return the second consecutive one with long-range order, or zero."""
    size, kTs, sweeps = task
    cell, was_ordered = SimulationCell(system, (size,) * 3, seed), False
    for kT in kTs:
        cell.run_sweeps(kT, sweeps)
        is_ordered = cell.identify_motif(cell.sample_configurations(kT, 8, sweeps // 8)) is not None
        if is_ordered and was_ordered:
            return float(kT)
        was_ordered = is_ordered
    return 0.0


def _run_trial(system: AlloySystem, trial: _Trial, seed: int) -> _TrialOutcome:
    size, kT, sweeps, start = trial
    cell, species_count = (
        SimulationCell(system, (size,) * 3, seed, start, ordered_fraction=1.0),
        len(system.alloy.fractions),
    )
    initial_energy = np.inf if start is None else cell.model.energy  # A quench may add defects.
    for anneal_kT in make_cooling_schedule(2 * kT, kT, 20) if start is None else [kT] * 2:
        cell.run_sweeps(anneal_kT, sweeps)
    configurations = cell.sample_configurations(kT, 8, sweeps // 8)
    motif = cell.identify_motif(configurations)
    strongest = motif or max(
        find_spectra(cell.grid, configurations, species_count), key=lambda spectrum: spectrum.intensities.max()
    )
    thermal_energy = cell.model.energy / cell.site_count
    for quench_kT in make_cooling_schedule(kT, kT / 10, 10):
        cell.run_sweeps(quench_kT, sweeps // 4 + 1)
    # Penalize the rounding of the composition, which could otherwise lower the energy.
    rounding = np.abs(cell.species_counts / cell.site_count / np.array([*system.alloy.fractions.values()]) - 1).max()
    energy = min(initial_energy, cell.model.energy) / cell.site_count
    return _TrialOutcome(
        motif, strongest.weights, QuenchedState(size, cell.model.types, energy + abs(energy) * rounding), thermal_energy
    )


def _list_superstructures(context: TransitionContext, weights: np.ndarray) -> list[PhaseMotif]:
    """Return the motifs of the named superstructures. A lattice with a basis has none."""
    size = _PERIODS[0]
    grid, motifs = SimulationCell(context.system, (size,) * 3, context.draw_seed()).grid, []
    positions = grid.get_positions(grid.grid_indices)
    for phase in PHASES.get(grid.axes.name, ()) if len(grid.basis) == 1 else ():
        wave = np.array(phase.waves[0])
        if (period := find_wave_period(grid, size, wave)) <= size:
            values = phase.compute_site_amplitudes(positions).reshape(size, size, size, -1)[:period, :period, :period]
            motifs.append(PhaseMotif(phase.name, grid.axes.get_star(wave)[0], weights, values))
    return motifs


def find_phase(
    context: TransitionContext, lower_kT: float, upper_kT: float, random_energy: float
) -> PhaseCandidate | None:
    """Return the first phase that forms on cooling from ``upper_kT`` to ``lower_kT``, or None."""
    sizes, sweeps = [_choose_size(context.system, period) for period in _PERIODS], max(_MIN_SWEEPS, context.sweeps // 5)
    sizes.append(
        _choose_size(context.system, 2, max(_LARGE_SITES, 2 * context.system.alloy.unit_site_count * min(sizes) ** 3))
    )
    kTs = make_cooling_schedule(upper_kT, lower_kT, 2 + int(np.log(lower_kT / upper_kT) / np.log(_COOLING_RATIO)))
    kT = max(lower_kT, *context.map_seeded(_find_ordering_kT, [(size, kTs, sweeps) for size in sizes], "cooling"))
    cooled_outcomes = context.map_seeded(_run_trial, [_Trial(size, kT, sweeps) for size in sizes], "phases")
    superstructures = _list_superstructures(
        context, min(cooled_outcomes, key=lambda outcome: outcome.quenched.energy).weights
    )
    trials = [
        _Trial(_choose_size(context.system, max(motif.period, 2), _SUPERSTRUCTURE_SITES), kT, sweeps, motif)
        for motif in superstructures
    ]
    seeded_outcomes = context.map_seeded(_run_trial, trials, "known phases")
    # An ordered state with a higher energy than the disordered one is metastable.
    disordered_energy = min(
        (outcome.thermal_energy for outcome in cooled_outcomes if outcome.motif is None), default=np.inf
    )
    survivors = [
        (start._replace(weights=outcome.motif.weights), outcome.quenched)
        for start, outcome in zip(superstructures, seeded_outcomes, strict=True)
        if outcome.motif is not None
        and outcome.motif.phase == start.phase
        and outcome.thermal_energy < disordered_energy
    ]
    survivors += [(outcome.motif, outcome.quenched) for outcome in cooled_outcomes if outcome.motif is not None]
    min_energy = min(outcome.quenched.energy for outcome in (*cooled_outcomes, *seeded_outcomes))
    ordering_energy = abs(random_energy - min_energy)
    # A kinetically frozen phase lies far above the lowest energy that cooling reached.
    survivors = [
        (motif, quenched)
        for motif, quenched in survivors
        if quenched.energy < min_energy + _NEAR_DEGENERACY * ordering_energy or kT > lower_kT
    ]
    if not survivors:
        return None
    min_survivor_energy = min(quenched.energy for _, quenched in survivors)
    phase = next(
        motif.phase
        for motif, quenched in survivors
        if quenched.energy <= min_survivor_energy + _DEGENERACY_TOLERANCE * ordering_energy
    )
    best_states = {motif.phase: quenched for motif, quenched in sorted(survivors, key=lambda pair: -pair[1].energy)}
    return PhaseCandidate(
        next(motif for motif, _ in survivors if motif.phase == phase),
        kT,
        best_states,
        _NEAR_DEGENERACY * ordering_energy,
    )
