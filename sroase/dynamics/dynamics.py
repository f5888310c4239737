"""Langevin dynamics and volume moves, for sampling thermal displacements.

Equilibrium order depends only on the distribution of the positions, so the masses, the time step and the friction are
chosen for a short autocorrelation time. The trajectory has no physical time scale.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from ase import Atoms
from ase.stress import voigt_6_to_full_3x3_stress

from sroase.calculators.checks import is_lattice_model
from sroase.core.progress import Progress, create_progress_counter
from sroase.core.types import Calculator
from sroase.dynamics.backends import create_evaluator
from sroase.dynamics.evaluator import constrain_forces, draw_velocity_noise
from sroase.dynamics.langevin import ForceResults, MDSegment
from sroase.lattice.bonds import find_cubic_axes
from sroase.lattice.vacuum import check_vacuum

SEGMENT_STEPS = 5  # MD steps in a segment: about half a typical vibrational period.

# The reduced time step is the time step times a typical angular frequency, in radians. The highest frequency is about a
# third above the typical one, and the stability limit of the Verlet integrator is 2.
_INITIAL_REDUCED_TIMESTEP = 0.7
_REDUCED_TIMESTEP_RANGE = (0.25, 0.8)
_TARGET_TEMPERATURE_ERROR = 0.003  # Relative heating by the discretization error, which scales as timestep^3.
# Friction over the typical frequency. Less removes the heat of swaps too slowly, and more overdamps long-wavelength
# modes.
_FRICTION = 0.3
_THERMALIZATION_FRICTION = 1.2
_INITIAL_FREQUENCY_SQUARED = 20.0  # eV/A^2 at unit mass, as in a hard ceramic: an upper estimate.
_FREQUENCY_DECAY = 0.8  # Decay factor per step of the sums that estimate the frequency.
_MAX_DISPLACEMENT = 0.2  # angstrom per step during thermalization. It limits the response to overlapping atoms.
_MEAN_POSITION_WEIGHT = 0.1  # Weight per radian in the moving average of the positions, which spans about two periods.
_CYCLE_COUNT_RANGE = (4, 16)  # Each thermalization cycle is an MD segment and a volume move.
# Atoms times cycles. The frequency and the pressure of a large cell converge in fewer cycles.
_THERMALIZATION_ATOM_CYCLES = 16_000
_PROBE_STRAIN = 0.005  # Finite difference in log volume.
_MAX_STRAIN = 0.03  # In log volume, per move.
_MAX_EQUILIBRIUM_DEVIATIONS = 6  # Standard deviations of the volume, which equilibrium exceeds once in 5e8 moves.
_MIN_MODULUS = 1.0  # eV/atom: below the bulk modulus times the atomic volume of any metal.
_ORTHOGONALITY_TOLERANCE = 0.1  # angstrom: the maximum projection of the first two cell vectors on the third.


def supports_forces(calc: Calculator) -> bool:
    """Whether ``calc`` provides forces, so that the atoms can be relaxed or integrated."""
    properties = getattr(calc, "implemented_properties", None)
    return not is_lattice_model(calc) and ("forces" in properties if properties else hasattr(calc, "get_forces"))


@dataclass(frozen=True)
class MDState:
    """The state from which `Dynamics` resumes. The fields are copies of its attributes."""

    positions: np.ndarray
    cell: np.ndarray
    velocities: np.ndarray
    mean_positions: np.ndarray
    frequency_squared: float
    reduced_timestep: float
    moduli: np.ndarray
    energy_drift: np.ndarray


class Dynamics:
    """Samples the positions of ``atoms`` at the thermal energy ``kT`` in eV, in place and under their constraints.

    The time step is ``reduced_timestep / sqrt(frequency_squared)``, and only `thermalize` changes it.
    ``mean_positions`` are averaged over the last few periods. Positions are never wrapped into the cell.
    """

    def __init__(self, atoms: Atoms, calc: Calculator, kT: float, rng: np.random.Generator) -> None:
        self.atoms, self.calc, self.kT, self.rng = atoms, calc, kT, rng
        self.evaluator = create_evaluator(calc)
        self.mean_positions = self.evaluator.mean_positions = atoms.positions.copy()
        self.frequency_squared, self.reduced_timestep = _INITIAL_FREQUENCY_SQUARED, _INITIAL_REDUCED_TIMESTEP
        # eV: the heat from the discretization error, and the heat that friction would remove at twice the temperature.
        self.energy_drift = np.zeros(2)
        self.moduli = np.zeros(3)  # eV: d2E/d(ln V)2 for each group of axes, or 0 until it is measured.
        self.velocities = draw_velocity_noise(self.atoms, self.rng) * np.sqrt(kT) if kT else np.zeros((len(atoms), 3))
        self.last_results = ForceResults(np.nan, np.zeros((len(atoms), 3)))  # The energy is NaN if invalidated.

    @property
    def call_count(self) -> int:
        """The number of force calls so far."""
        return self.evaluator.call_count

    def evaluate(self, atoms: Atoms, *, per_atom: bool = False) -> ForceResults:
        """The energy and the forces of an arbitrary structure."""
        return self.evaluator.evaluate(atoms, per_atom=per_atom)

    def refresh_results(self, *, per_atom: bool = False) -> ForceResults:
        """Recompute ``last_results`` after an external change of ``atoms``."""
        self.last_results = self.evaluate(self.atoms, per_atom=per_atom)
        return self.last_results

    def invalidate_cache(self) -> None:
        """Mark ``last_results`` as stale after an external change of ``atoms``."""
        self.last_results = ForceResults(np.nan, *self.last_results[1:])

    def get_state(self) -> MDState:
        """A copy of the current state."""
        arrays = (
            self.atoms.positions.copy(),
            self.atoms.cell.array.copy(),
            self.velocities.copy(),
            self.mean_positions.copy(),
        )
        return MDState(
            *arrays, self.frequency_squared, self.reduced_timestep, self.moduli.copy(), self.energy_drift.copy()
        )

    def restore_state(self, state: MDState) -> None:
        """Restore a state from `get_state`."""
        self.atoms.cell, self.atoms.positions, self.mean_positions[:] = (
            state.cell,
            state.positions,
            state.mean_positions,
        )
        self.velocities, self.frequency_squared, self.reduced_timestep = (
            state.velocities,
            state.frequency_squared,
            state.reduced_timestep,
        )
        self.moduli, self.energy_drift = state.moduli.copy(), state.energy_drift.copy()
        self.invalidate_cache()

    def close(self) -> None:
        """Release the resources of the evaluator."""
        self.evaluator.close()

    def get_forces(self) -> np.ndarray:
        """The current forces in eV/A, with the constraints applied."""
        return constrain_forces(
            self.atoms, self.refresh_results() if np.isnan(self.last_results.energy) else self.last_results
        ).forces

    def _run_segment(self, step_count: int, timestep: float, friction: float) -> None:
        forces = self.get_forces()
        segment = MDSegment(
            positions=self.atoms.get_positions(),
            velocities=self.velocities,
            mean_positions=self.mean_positions,
            results=self.last_results._replace(forces=forces),
            timestep=float(timestep),
            damping=float(np.exp(-friction * self.reduced_timestep)),
            kT=self.kT,
            mean_weight=_MEAN_POSITION_WEIGHT * self.reduced_timestep,
        )
        self.invalidate_cache()
        self.evaluator.run_md_steps(step_count, segment, self.atoms, self.rng)
        self.velocities, self.last_results = segment.velocities, segment.results
        self.energy_drift += (
            segment.energy_drift,
            step_count * 3 * len(self.atoms) * self.kT * _FRICTION * self.reduced_timestep,
        )

    @property
    def relative_temperature_error(self) -> float:
        """The relative temperature increase from the discretization error, since `thermalize`."""
        return float(self.energy_drift[0] / self.energy_drift[1]) if self.energy_drift[1] else 0.0

    def run_md_steps(self, step_count: int = SEGMENT_STEPS) -> None:
        """Integrate ``step_count`` steps with the tuned time step."""
        self._run_segment(step_count, self.reduced_timestep / np.sqrt(self.frequency_squared), _FRICTION)

    def thermalize(self, axes: Sequence[np.ndarray] = (), progress: Progress | None = None) -> None:
        """Equilibrate the atoms at ``kT`` and the cell at zero pressure along ``axes``, and tune the time step.

        ``frequency_squared`` is the RMS force change over the RMS displacement, for the species with the largest ratio.
        ``reduced_timestep`` is the largest that keeps `relative_temperature_error` small. It is shorter for a potential
        with sharp features, such as MEAM.
        """
        cycle_count = int(np.clip(_THERMALIZATION_ATOM_CYCLES // len(self.atoms), *_CYCLE_COUNT_RANGE))
        report_progress = create_progress_counter(progress, "warming", cycle_count)
        squared_sums = np.zeros((2, 1))  # Of the force changes and of the displacements, by atomic number.
        self.reduced_timestep = _INITIAL_REDUCED_TIMESTEP
        self.velocities = draw_velocity_noise(self.atoms, self.rng) * np.sqrt(self.kT)
        for cycle in range(cycle_count):
            if cycle == cycle_count // 2:
                self.energy_drift[:] = 0
            for _ in range(SEGMENT_STEPS):
                forces, positions = self.get_forces(), self.atoms.positions.copy()
                max_timestep = np.sqrt(_MAX_DISPLACEMENT / max(np.abs(forces).max(), 1e-9))
                self._run_segment(
                    1,
                    min(self.reduced_timestep / np.sqrt(self.frequency_squared), max_timestep),
                    _THERMALIZATION_FRICTION,
                )
                changes = self.get_forces() - forces, self.atoms.positions - positions
                squared_sums = _FREQUENCY_DECAY * squared_sums + [
                    np.bincount(self.atoms.numbers, np.einsum("ij,ij->i", change, change)) for change in changes
                ]
                if (is_mobile := squared_sums[1] > 0).any():
                    max_ratio = (squared_sums[0, is_mobile] / squared_sums[1, is_mobile]).max()
                    self.frequency_squared = max(float(np.sqrt(max_ratio)), _INITIAL_FREQUENCY_SQUARED / 100)
            self.sample_volume(axes, equilibrating=True)
            report_progress()
        self.reduced_timestep = float(
            np.clip(
                self.reduced_timestep * np.cbrt(_TARGET_TEMPERATURE_ERROR / max(self.relative_temperature_error, 1e-9)),
                *_REDUCED_TIMESTEP_RANGE,
            )
        )
        self.energy_drift[:] = 0

    def sample_volume(self, axes: Sequence[np.ndarray], *, equilibrating: bool = False) -> None:
        """Make a volume move at zero pressure along each group of ``axes`` (see `find_free_axes`).

        At fixed scaled positions the energy is nearly a parabola in the logarithm of the volume. A Metropolis-Hastings
        move that proposes from the corresponding Gaussian samples the NPT ensemble, and is nearly always accepted.
        While ``equilibrating``, and far from equilibrium, every move is accepted and updates the modulus.
        """
        for group, projector in enumerate(axes):
            if not self.moduli[group]:
                self._apply_newton_step(group, projector, _PROBE_STRAIN, self._compute_virial(projector))
            virial, modulus = self._compute_virial(projector), self.moduli[group]
            strain_deviation = np.sqrt(self.kT / modulus)
            strain = self.rng.normal(virial / modulus, strain_deviation)
            if equilibrating or abs(virial / modulus) >= _MAX_EQUILIBRIUM_DEVIATIONS * strain_deviation:
                self._apply_newton_step(group, projector, float(np.clip(strain, -_MAX_STRAIN, _MAX_STRAIN)), virial)
                continue
            old_results = self.last_results
            old_vectors = self.atoms.cell.array.copy(), self.atoms.get_positions(), self.mean_positions.copy()
            self._apply_strain(projector, strain)
            new_virial = self._compute_virial(projector)
            log_weight_ratio = len(self.atoms) * strain - (self.last_results.energy - old_results.energy) / self.kT
            log_proposal_ratio = (
                ((strain - virial / modulus) ** 2 - (strain + new_virial / modulus) ** 2) / strain_deviation**2 / 2
            )
            if -self.rng.exponential() > log_weight_ratio + log_proposal_ratio:
                self.atoms.cell, self.atoms.positions, self.mean_positions[:] = old_vectors
                self.last_results = old_results
        self.get_forces()

    def _apply_newton_step(self, group: int, projector: np.ndarray, strain: float, virial: float) -> None:
        """Apply ``strain`` unconditionally. If it is large enough to measure the modulus, update that by the secant."""
        self._apply_strain(projector, strain)
        if abs(strain) >= _PROBE_STRAIN:
            self.moduli[group] = max(
                (virial - self._compute_virial(projector)) / strain, _MIN_MODULUS * len(self.atoms)
            )

    def _apply_strain(self, projector: np.ndarray, log_volume: float) -> None:
        """Strain the cell and the atoms along ``projector``, so that ln V changes by ``log_volume``."""
        deformation = np.eye(3) + np.expm1(log_volume / np.trace(projector)) * projector
        for vectors in (self.atoms.cell.array, self.atoms.positions, self.mean_positions):
            vectors[:] = vectors @ deformation
        self.invalidate_cache()

    def _compute_virial(self, projector: np.ndarray) -> float:
        """The pressure along ``projector`` times the volume, in eV. It includes the ideal-gas term N kT."""
        self.get_forces()
        if self.last_results.stress is not None:
            stress = np.vdot(voigt_6_to_full_3x3_stress(self.last_results.stress), projector) / np.trace(projector)
            return len(self.atoms) * self.kT - self.atoms.cell.volume * float(stress)
        results, energies = self.last_results, []
        for strain in (_PROBE_STRAIN, -2 * _PROBE_STRAIN):
            self._apply_strain(projector, strain)
            energies.append(self.evaluator.calculate_energy(self.atoms))
        self._apply_strain(projector, _PROBE_STRAIN)
        self.last_results = results
        return len(self.atoms) * self.kT - (energies[0] - energies[1]) / (2 * _PROBE_STRAIN)


def find_free_axes(atoms: Atoms) -> list[np.ndarray]:
    """Projectors on the groups of axes that expand independently: all three, or a plane and its normal.

    A cell with vacuum or with constraints has none, since a strain would violate the constraints.
    """
    if not atoms.pbc.all() or atoms.constraints or check_vacuum(atoms):
        return []
    normal = atoms.cell[2] / atoms.cell.lengths()[2]
    if np.abs(atoms.cell[:2] @ normal).max() > _ORTHOGONALITY_TOLERANCE or find_cubic_axes(atoms) is not None:
        return [np.eye(3)]
    return [np.eye(3) - np.outer(normal, normal), np.outer(normal, normal)]
