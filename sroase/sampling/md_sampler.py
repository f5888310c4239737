"""Hybrid Monte Carlo and molecular dynamics: sweeps of swaps on a potential, alternating with MD segments."""

from collections.abc import Mapping
from dataclasses import dataclass
from time import perf_counter
from typing import Any

import numpy as np
from ase import Atoms
from ase.units import kB

from sroase.core.progress import Progress
from sroase.core.types import Calculator
from sroase.dynamics.dynamics import Dynamics, MDState, find_free_axes
from sroase.lattice.regions import compute_regions
from sroase.models.model import Setting
from sroase.models.potential import PotentialModel
from sroase.models.potentials.model import LocalModel
from sroase.models.selection import create_potential_model
from sroase.order.counting import count_bonds
from sroase.sampling.lattice_stability import LatticeStabilityMonitor
from sroase.sampling.reservoir import ReservoirState, estimate_initial_potentials
from sroase.sampling.sampler import Sampler, SweepResult
from sroase.structure.sites import set_types

_SWAP_CALLS_PER_SEGMENT = 24  # Calculator calls for swaps between two MD segments, which then add little cost.
# The length of an MD segment, in radians of a typical vibration. It grows with the cost of the swaps.
_LARGE_CELL_SEGMENT_LENGTH = 1.6
_SMALL_CELL_SEGMENT_LENGTH = 2.4
_UNCOMPILED_SEGMENT_LENGTH = 4.8
_LARGE_CELL_ATOM_COUNT = 8000
_VOLUME_MOVE_INTERVAL = 5  # In MD segments. A volume move rebuilds the neighbor lists, which costs about one segment.
_MIN_TEMPERATURE_RATIO = 0.9  # A larger drop in the temperature, or any rise, triggers a new thermalization.
_MAX_WEIGHTED_DEPTH = 4  # Interior layers beyond this depth have equal weight.


@dataclass(frozen=True)
class SamplerState:
    """The complete state between two sweeps. The neighbor shells are built on ``lattice_positions``."""

    md_state: MDState
    types: np.ndarray
    lattice_positions: np.ndarray
    rng_state: Mapping[str, Any]
    kT: float = np.nan
    energy: float = np.nan
    segment_count: int = 0
    trials: int = 0
    accepted: int = 0
    reservoir: ReservoirState | None = None


class MDSampler(Sampler):
    """Samples the species on the sites of a `Setting`, and the positions of all atoms.

    A sweep is atomic: after an error or an interrupt, the next one starts from ``state`` again. With ``fractions``, one
    per species, the ensemble is semi-grand-canonical. ``step`` is a factor on the tuned time step.
    """

    model: PotentialModel

    def __init__(
        self,
        setting: Setting,
        calc: Calculator,
        monitor: LatticeStabilityMonitor,
        *,
        expand: bool,
        step: float,
        fractions: np.ndarray | None,
        progress: Progress,
    ) -> None:
        self.monitor, self.fractions, self._timestep_factor, self._progress = monitor, fractions, step, progress
        self._setting, self.axes = setting, find_free_axes(setting.atoms) if expand else []
        self.dynamics = Dynamics(setting.atoms, calc, 0.0, setting.rng)
        super().__init__(create_potential_model(setting, self.dynamics.evaluator))
        self.state = SamplerState(
            self.dynamics.get_state(),
            self.model.types.copy(),
            monitor.lattice.positions,
            setting.rng.bit_generator.state,
        )
        self._is_synchronized = True  # Whether the model and the dynamics match ``state``.

    @property
    def types(self) -> np.ndarray:
        return self.state.types

    def enable_multiple_passes(self) -> None:
        """Make several swap passes before each MD segment, where swaps are compiled, and average their bond counts.

        Each pass is a sample of equilibrium and costs less than the forces, so alpha reaches a given error about three
        times sooner.
        """
        if isinstance(self.model, LocalModel):
            self.model.pass_count = self.model.passes_per_segment

    def resume(self, state: SamplerState) -> None:
        """Resume from ``state``, as read from a restart file."""
        self.state, self._is_synchronized = state, False
        self.monitor.mean_atoms = self.get_mean_structure()
        self.monitor.regions = compute_regions(self.monitor.mean_atoms, self.monitor.shells.sites)
        if not np.array_equal(state.lattice_positions, self.monitor.lattice.positions):
            lattice = self.monitor.lattice.copy()
            lattice.positions = state.lattice_positions
            self.monitor.rebuild_shells(lattice)

    def _restore_state(self) -> None:
        state, model = self.state, self.model
        self.dynamics.restore_state(state.md_state)
        set_types(self.dynamics.atoms, model.shells.sites, model.species, state.types)
        model.reset_types(state.types)
        model.trials, model.accepted, model.rng.bit_generator.state = state.trials, state.accepted, state.rng_state

    def _plan_sweep(self) -> tuple[int, int, int]:
        """The number of MD segments per sweep, of trials before each segment, and of steps in each."""
        site_count, calls_per_trial = len(self.model.movable), self.model.calls_per_trial
        segment_count = max(1, round(site_count * calls_per_trial / _SWAP_CALLS_PER_SEGMENT))
        length = (
            _SMALL_CELL_SEGMENT_LENGTH
            if len(self.dynamics.atoms) < _LARGE_CELL_ATOM_COUNT
            else _LARGE_CELL_SEGMENT_LENGTH
        )
        if calls_per_trial:
            length = _UNCOMPILED_SEGMENT_LENGTH
        return segment_count, -(-site_count // segment_count), max(1, round(length / self.dynamics.reduced_timestep))

    def estimate_calls_per_sweep(self) -> float:
        """The approximate number of calculator calls per sweep."""
        segment_count, trial_count, step_count = self._plan_sweep()
        volume_calls = 3 * len(self.axes) / _VOLUME_MOVE_INTERVAL
        return segment_count * (trial_count * self.model.calls_per_trial + step_count + 1 + volume_calls)

    def estimate_sweep_time(self) -> float:
        """The approximate time of a sweep in seconds, from a timed force call."""
        atoms, evaluate = self.dynamics.atoms.copy(), self.dynamics.evaluate
        evaluate(atoms)
        atoms.positions[0] += 1e-3
        start = perf_counter()
        evaluate(atoms)
        return (perf_counter() - start) * (self.estimate_calls_per_sweep() + self.model.compiled_sweep_cost)

    def find_interior_sites(self) -> np.ndarray:
        """The indices of the movable sites that are far from any defect.

        Deeper sites are repeated, as a weight, since the shallow ones may still be affected by the defect.
        """
        movable, regions = self.model.movable, self.monitor.regions
        atom_indices = self.model.shells.sites[movable]
        if not (is_interior := regions.interior[atom_indices]).any():
            return movable
        depth = regions.depth[atom_indices[is_interior]]
        return np.repeat(movable[is_interior], np.minimum(1 + depth - depth.min(), _MAX_WEIGHTED_DEPTH))

    def _thermalize(self, kT: float) -> None:
        dynamics = self.dynamics
        dynamics.thermalize(self.axes, self._progress)
        dynamics.reduced_timestep *= self._timestep_factor
        self.monitor.update(dynamics.atoms, dynamics.mean_positions, kT / kB, force_check=True)

    def run_sweep(self, kT: float) -> SweepResult:
        """One trial per movable site, interleaved with MD segments and volume moves."""
        dynamics, state = self.dynamics, self.state
        if not self._is_synchronized:
            self._restore_state()
        dynamics.kT, self._is_synchronized = kT, False
        reservoir, chemical_potentials = state.reservoir, None
        if not _MIN_TEMPERATURE_RATIO * state.kT <= kT <= state.kT:
            self._thermalize(kT)
        segment_count, trial_count, step_count = self._plan_sweep()
        for segment in range(state.segment_count + 1, state.segment_count + segment_count + 1):
            dynamics.get_forces()
            self.model.notify_moved(dynamics.last_results.energy)
            if self.fractions is not None:
                reservoir = reservoir or estimate_initial_potentials(
                    self.model, self.find_interior_sites(), self.fractions, kT
                )
                chemical_potentials = reservoir.get_potentials(kT)
            self.run_verified_trials(kT, trial_count, chemical_potentials)
            dynamics.invalidate_cache()
            dynamics.run_md_steps(step_count)
            if segment % _VOLUME_MOVE_INTERVAL == 0:
                dynamics.sample_volume(self.axes)
        self.monitor.update(dynamics.atoms, dynamics.mean_positions, kT / kB)
        model, shells = self.model, self.monitor.shells
        if reservoir is not None and self.fractions is not None:
            reservoir = reservoir.update_from_types(model.types[self.find_interior_sites()], self.fractions, kT)
        counts = count_bonds(shells, model.types, len(model.species))
        if isinstance(model, LocalModel) and model.pass_count > 1:
            earlier_counts = [count_bonds(shells, types, len(model.species)) for types in model.types_by_pass[:-1]]
            counts = np.mean([*earlier_counts, counts], axis=0)
        types, energy = model.types.copy(), dynamics.last_results.energy
        self.state = SamplerState(
            md_state=dynamics.get_state(),
            types=types,
            lattice_positions=self.monitor.lattice.positions,
            rng_state=model.rng.bit_generator.state,
            kT=kT,
            energy=energy,
            segment_count=segment,
            trials=model.trials,
            accepted=model.accepted,
            reservoir=reservoir,
        )
        self._is_synchronized = True
        return SweepResult(counts, energy, model.trials, model.accepted, types, chemical_potentials)

    def get_mean_structure(self) -> Atoms:
        """The structure of ``state``, with the atoms at their mean positions."""
        atoms, md_state = self._setting.atoms.copy(), self.state.md_state
        atoms.cell, atoms.positions = md_state.cell, md_state.mean_positions
        set_types(atoms, self.model.shells.sites, self.model.species, self.types)
        return atoms
