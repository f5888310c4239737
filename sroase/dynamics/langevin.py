"""The Langevin integrator, on arrays of the host (numpy) or of a GPU (CuPy).

It is BAOAB (Leimkuhler and Matthews), whose positions are exact for a harmonic crystal at any stable time step. Every
atom has a mass of 1.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np


class ForceResults(NamedTuple):
    """The energy in eV, the forces (N, 3) in eV/A, and optionally atomic energies and the Voigt stress in eV/A^3."""

    energy: float
    forces: np.ndarray
    atomic_energies: np.ndarray | None = None
    stress: np.ndarray | None = None


@dataclass
class MDSegment:
    """The state and the parameters of consecutive MD steps. ``results`` are evaluated at ``positions``."""

    positions: np.ndarray
    velocities: np.ndarray
    mean_positions: np.ndarray  # An exponential moving average, which is updated in place.
    results: ForceResults
    timestep: float
    damping: float  # The factor on the velocities in each step.
    kT: float
    mean_weight: float  # The weight of one step in mean_positions.
    energy_drift: float = 0.0  # eV: the energy that the discretization error has added.

    def run_steps(
        self,
        step_count: int,
        draw_noise: Callable[[], np.ndarray],
        move_atoms: Callable[[np.ndarray], tuple[np.ndarray, ForceResults]],
    ) -> None:
        """Advance the state by ``step_count`` steps.

        ``draw_noise()`` returns the Gaussian velocity noise (N, 3) for kT = 1. ``move_atoms(positions)`` applies any
        constraints, and returns the positions and their results.
        """
        half_step = self.timestep / 2
        noise_scale = float(np.sqrt((1 - self.damping**2) * self.kT))
        for _ in range(step_count):
            old_positions, old_results = self.positions, self.results
            half_step_velocities = self.velocities + half_step * old_results.forces
            thermostatted_velocities = self.damping * half_step_velocities + noise_scale * draw_noise()
            displacements = half_step * (half_step_velocities + thermostatted_velocities)
            self.positions, self.results = move_atoms(old_positions + displacements)
            self.mean_positions += self.mean_weight * (self.positions - self.mean_positions)
            self.velocities = thermostatted_velocities + half_step * self.results.forces
            # In a harmonic crystal the trapezoid rule gives the work exactly, so the remainder is the step's error.
            work = float(np.vdot(old_results.forces + self.results.forces, self.positions - old_positions)) / 2
            self.energy_drift += self.results.energy - old_results.energy + work
