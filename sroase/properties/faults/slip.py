"""Worker tasks that calculate the energies of slip along one direction of one plane."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from ase import Atoms
from ase.units import J, m

from sroase.dynamics.minimize import EnergyObjective, EnergyPoint, Hessian, find_minimum
from sroase.dynamics.relax import relax
from sroase.execution.label import Label
from sroase.execution.task import Task
from sroase.lattice.bonds import NearestNeighborBonds, check_lattice_preserved
from sroase.properties.faults.planes import tilt_cell

MJ_PER_M2 = 1e-3 * J / m**2  # In eV/A^2.
FAULT_ENERGY_NAMES = ("intrinsic", "unstable", "slip")
# Points of the slip path that bracket the unstable fault.
_PATH_FRACTIONS = {"close-packed": (0.4, 0.55, 0.7), "bcc": (0.35, 0.5, 0.65)}
_ENERGY_TOLERANCE = 0.02  # mJ/m2, on the predicted remaining relaxation energy.
_FMAX = 0.02  # eV/A. A relaxation must meet both tolerances.
_BULK_FMAX = 1e-3  # eV/A, for the unfaulted reference cell.
_MAX_LAYER_SHEAR = 0.3  # Relative displacement of adjacent layers, as a fraction of the fault vector.
_MAX_FAMILIES = 6  # Of slip planes in one cell.
_VERSION = 1  # Increment when the results change, to invalidate stored labels.


class SlipStep(NamedTuple):
    """One faulted cell: its ``name``, its slip ``vector``, and whether atoms relax only normal to the plane."""

    name: str
    vector: np.ndarray
    is_constrained: bool


@dataclass(frozen=True, eq=False)
class FaultTask(Task):
    """A cell of ``layer_count`` layers, to be faulted at its top. Tasks with one ``crystal_key`` have the same crystal.

    ``fault_vector`` leads to the next stable stacking, and ``burgers_vector`` is a perfect Burgers vector.
    """

    fault_vector: np.ndarray
    burgers_vector: np.ndarray
    layer_count: int
    crystal_key: str = ""

    def get_key_fields(self) -> dict[str, object]:
        return {
            "path": self.fault_vector,
            "perfect": self.burgers_vector,
            "layers": self.layer_count,
            "stack": self.crystal_key,
        }

    def list_steps(self, energies: Sequence[str]) -> list[SlipStep]:
        """Return the faulted cells that ``energies`` require. Intermediate ones are named by their path fraction."""
        is_bcc, needs_curve = np.array_equal(self.fault_vector, self.burgers_vector), "unstable" in energies
        fractions = _PATH_FRACTIONS["bcc" if is_bcc else "close-packed"] if needs_curve else ()
        steps = [SlipStep(str(fraction), fraction * self.fault_vector, True) for fraction in fractions]
        if not is_bcc and (needs_curve or "intrinsic" in energies):
            steps.append(SlipStep("intrinsic", self.fault_vector, False))
        if "slip" in energies or (is_bcc and needs_curve):
            steps.append(SlipStep("slip", self.burgers_vector, False))
        return steps

    def find_problem(self, displacements: np.ndarray, bond_length: float) -> str:
        """Return the reason why ``displacements`` invalidate the fault, or an empty string."""
        heights = self.atoms.positions[:, 2] / self.atoms.cell[2, 2]
        layer_indices = np.clip(heights * self.layer_count, 0, self.layer_count - 1).astype(int)
        layer_shifts = np.array(
            [displacements[layer_indices == layer, :2].mean(axis=0) for layer in np.unique(layer_indices)]
        )
        layer_shears = np.linalg.norm(layer_shifts - np.roll(layer_shifts, 1, axis=0), axis=1)
        if layer_shears.max() > _MAX_LAYER_SHEAR * np.linalg.norm(self.fault_vector):
            return "the fault is unstable against further slip"
        return "".join(check_lattice_preserved(displacements, np.eye(3), bond_length))


def to_fault_energy(energy: float, atoms: Atoms) -> float:
    """Convert an energy in eV to mJ/m2, on the plane of the first two cell vectors."""
    return float(energy / np.linalg.norm(np.cross(*atoms.cell[:2])) / MJ_PER_M2)


@dataclass(frozen=True)
class UnfaultedRelaxation:
    """The callable that relaxes the unfaulted reference cell."""

    relax_cell: bool
    steps: int
    cache_key = "sroase.properties.faults.slip.Unfaulted"

    def identity(self) -> dict[str, object]:
        """Return the settings that enter the cache key."""
        return {"relax_cell": self.relax_cell, "steps": self.steps, "version": _VERSION}

    def __call__(self, atoms: Atoms) -> Label:
        relaxation = relax(atoms, relax_cell=self.relax_cell, fmax=_BULK_FMAX, steps=self.steps)
        stress = relaxation.atoms.calc.results.get("stress", np.zeros(6))
        relaxed = Atoms(
            numbers=atoms.numbers, positions=relaxation.atoms.positions, cell=relaxation.atoms.cell, pbc=True
        )
        status = "unstable" if relaxation.problems else "ok"
        return Label(atoms, {"stress": float(np.abs(stress).max())}, status, "; ".join(relaxation.problems), relaxed)


@dataclass(frozen=True)
class SlipRelaxation:
    """The callable that executes a `FaultTask`.

    Its label has each `SlipStep`'s energy in mJ/m2, or a problem in ``data``.
    """

    energies: tuple[str, ...]
    steps: int
    _reference_cache: dict[str, tuple[float, float, dict[bool, Hessian]]] = field(default_factory=dict, compare=False)
    cache_key = "sroase.properties.faults.slip.Slip"

    def identity(self) -> dict[str, object]:
        """Return the settings that enter the cache key."""
        return {"energies": self.energies, "steps": self.steps, "version": _VERSION}

    def _get_reference(self, atoms: Atoms, crystal_key: str) -> tuple[float, float, dict[bool, Hessian]]:
        """Return the unfaulted energy, the bond length, and the preconditioners without and with constraints."""
        if crystal_key not in self._reference_cache:
            if len(self._reference_cache) >= _MAX_FAMILIES:
                self._reference_cache.clear()
            bonds = NearestNeighborBonds.from_atoms(atoms)
            energy = EnergyObjective(atoms, atoms.calc)(np.zeros(3 * len(atoms) + 6)).energy
            hessians = {
                is_constrained: Hessian(bonds, cell=False, free_mask=[not is_constrained, not is_constrained, True])
                for is_constrained in {"unstable" in self.energies, False}
            }
            self._reference_cache[crystal_key] = energy, bonds.length, hessians
        return self._reference_cache[crystal_key]

    def __call__(self, task: FaultTask) -> Label:
        atoms = task.atoms
        zero_displacement = np.zeros(3 * len(atoms) + 6)
        reference_energy, bond_length, initial_hessians = self._get_reference(atoms, task.crystal_key)
        # Copied, since minimization updates them and each task must be reproducible.
        hessians = {is_constrained: copy.copy(initial) for is_constrained, initial in initial_hessians.items()}

        def is_converged(point: EnergyPoint, remaining_energy: float) -> bool:
            return (
                to_fault_energy(remaining_energy, atoms) < _ENERGY_TOLERANCE
                and np.abs(hessian.project_free(point.gradient)).max() < _FMAX
            )

        values, problems, start = {}, {}, zero_displacement
        for name, vector, is_constrained in task.list_steps(self.energies):
            objective, hessian = EnergyObjective(tilt_cell(atoms, vector), atoms.calc), hessians[is_constrained]
            hessian.clear_history()
            point, converged = find_minimum(
                objective, hessian, start if is_constrained else zero_displacement, is_converged, self.steps
            )
            start, displacements = point.x, point.x[:-6].reshape(-1, 3)
            problem = task.find_problem(displacements, bond_length)
            if problem or not converged:
                problems[name] = problem or "the relaxation did not converge: increase `steps`"
            else:
                values[name] = to_fault_energy(point.energy - reference_energy, atoms)
        return Label(atoms, values, data={"problems": problems})
