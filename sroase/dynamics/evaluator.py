"""The force evaluator: energies, forces and MD steps of a structure that changes incrementally."""

import numpy as np
from ase import Atoms

from sroase.calculators.checks import get_calculator_name
from sroase.calculators.energy import calculate_lattice_energy
from sroase.core.errors import CalculationError
from sroase.core.types import Calculator
from sroase.dynamics.langevin import ForceResults, MDSegment


def draw_velocity_noise(atoms: Atoms, rng: np.random.Generator) -> np.ndarray:
    """Standard normal velocities that satisfy the constraints of ``atoms``, or else have zero total momentum."""
    noise = rng.standard_normal((len(atoms), 3))
    for constraint in atoms.constraints:
        constraint.adjust_momenta(atoms, noise)
    return noise if atoms.constraints else noise - np.ones(len(noise)) @ noise / len(noise)


def constrain_forces(atoms: Atoms, results: ForceResults) -> ForceResults:
    """``results`` with the constraints of ``atoms`` applied to a copy of the forces."""
    for constraint in atoms.constraints:
        results = results._replace(forces=results.forces.copy())
        constraint.adjust_forces(atoms, results.forces)
    return results


class Evaluator:
    """Calls ``calc`` through ASE. ``mean_positions`` are those about which the atoms vibrate, if they are known.

    A subclass is a faster implementation of the same potential, which may use threads if ``threaded`` is true.
    """

    precision = 3e-6  # eV: the rounding error in the energy change of one swap.

    def __init__(self, calc: Calculator, *, threaded: bool = True) -> None:
        self.calc, self.threaded, self.call_count = calc, threaded, 0
        self.mean_positions: np.ndarray | None = None

    def evaluate(self, atoms: Atoms, *, per_atom: bool = False) -> ForceResults:
        """The energy and the forces of ``atoms``, and the atomic energies if ``per_atom`` is true."""
        atomic_energies = np.array(self.calc.get_property("energies", atoms)) if per_atom else None
        self.call_count += 1
        forces = np.array(self.calc.get_forces(atoms))
        return self._validate_finite(
            ForceResults(float(self.calc.get_potential_energy(atoms)), forces, atomic_energies)
        )

    def _validate_finite(self, results: ForceResults) -> ForceResults:
        if not (np.isfinite(results.energy) and np.isfinite(results.forces).all()):
            raise CalculationError(
                f"{get_calculator_name(self.calc)} returned a non-finite energy or force. Check the lattice constant."
            )
        return results

    def run_md_steps(self, step_count: int, segment: MDSegment, atoms: Atoms, rng: np.random.Generator) -> None:
        """Advance ``segment`` and ``atoms``. A subclass may keep the arrays on a GPU until the last step."""

        def move_atoms(positions: np.ndarray) -> tuple[np.ndarray, ForceResults]:
            atoms.set_positions(positions)
            return atoms.get_positions(), constrain_forces(atoms, self.evaluate(atoms))

        segment.run_steps(step_count, lambda: draw_velocity_noise(atoms, rng), move_atoms)

    def reset_mean_positions(self, mean_positions: np.ndarray) -> None:
        """Discard cached structures. The atoms of subsequent structures stay near ``mean_positions``."""
        self.mean_positions = mean_positions

    def calculate_energy(self, atoms: Atoms) -> float:
        """The potential energy in eV, without forces."""
        self.call_count += 1
        return calculate_lattice_energy(atoms, self.calc)

    def calculate_atomic_energies(self, atoms: Atoms) -> np.ndarray:
        """The atomic energies in eV, without forces."""
        self.call_count += 1
        return np.array(self.calc.get_property("energies", atoms))

    def calculate_reference_energy(self, atoms: Atoms) -> float:
        """`calculate_energy`, without any optimization that has not been verified for this potential."""
        return self.calculate_energy(atoms)

    def drop_unverified_optimizations(self) -> bool:
        """Disable the unverified optimizations. Returns whether any was enabled."""
        return False

    def close(self) -> None:
        """Release the resources of the evaluator."""


def is_same_structure(first: Atoms, second: Atoms) -> bool:
    """Whether the species, the positions and the cell are exactly equal."""
    pairs = (first.numbers, second.numbers), (first.positions, second.positions), (first.cell.array, second.cell.array)
    return all(np.array_equal(*pair) for pair in pairs)
