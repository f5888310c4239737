"""Worker tasks that insert a defect into a relaxed cell and relax it.

A large cell is relaxed in successively larger patches around the defect. Each patch has a buffer of fixed atoms, whose
forces give the far-field energy: the relaxation energy of the remaining cell in a harmonic spring model.
"""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from ase import Atoms
from ase.stress import voigt_6_to_full_3x3_strain

from sroase.core.types import Calculator
from sroase.dynamics.backends import create_evaluator, create_relaxation_evaluator
from sroase.dynamics.evaluator import Evaluator
from sroase.dynamics.minimize import EnergyObjective, EnergyPoint, Hessian, LocalObjective, find_minimum, get_max_norm
from sroase.dynamics.relax import Relaxer, get_free_mask
from sroase.execution.label import Label
from sroase.execution.task import Task
from sroase.lattice.bonds import NearestNeighborBonds, check_lattice_preserved
from sroase.structure.cell_list import reduce_cell
from sroase.structure.species_data import update_species_arrays

FULL_CELL = -1  # The patch level at which the full cell relaxes.

# The mobile and total atom counts of each patch. The buffer is about 1.7 bond lengths thick.
_PATCH_SIZES = ((140, 560), (900, 2000), (6000, 10_000))
_FAR_FIELD_FACTOR = 10  # Atoms in the spring model, relative to those in the patch.
_FAR_FIELD_TOLERANCE = 0.1  # Relative residual force in the spring model. The energy error is about its square.
_ENERGY_TOLERANCE = 5e-5  # eV, on the predicted remaining relaxation energy.
_FMAX = 0.01  # eV/A. A relaxation must meet both tolerances.
_HOST_FMAX = 1e-3  # eV/A, for the defect-free reference cell.
_HOST_STEPS_FACTOR = 10  # Force calls of the host relative to a defect, since boundaries relax slowly.
# At a kink of a tabulated potential the force is discontinuous and never vanishes. A relaxation therefore also ends
# after this many steps without progress, if all forces are below _KINK_FMAX.
_MAX_STALLED_STEPS = 12
_KINK_FMAX = 0.1  # eV/A.
_SYMMETRY_BREAKING_SHIFT = np.array([0.011, 0.017, 0.023])  # Angstrom. Moves an interstitial off a saddle point.
_VERSION = 1  # Increment when the results change, to invalidate stored labels.


def count_patch_levels(atom_count: int) -> int:
    """Return the number of patch sizes that are small enough to save time in a cell of ``atom_count`` atoms."""
    return sum(2 * size <= atom_count for _, size in _PATCH_SIZES)


def _minimize_energy(
    objective: EnergyObjective, hessian: Hessian, start: np.ndarray, fmax: float, steps: int
) -> tuple[EnergyPoint, bool]:
    """Relax from ``start``. Returns the last point, and whether it is a minimum."""
    energies: list[float] = []

    def is_converged(point: EnergyPoint, remaining_energy: float) -> bool:
        energies.append(point.energy)
        max_force = get_max_norm(hessian.project_free(point.gradient))
        is_stalled = (
            len(energies) > _MAX_STALLED_STEPS
            and np.ptp(energies[-1 - _MAX_STALLED_STEPS :]) < _ENERGY_TOLERANCE * fmax / _FMAX
        )
        return bool(
            (remaining_energy < _ENERGY_TOLERANCE and max_force < fmax) or (is_stalled and max_force < _KINK_FMAX)
        )

    point, converged = find_minimum(objective, hessian, np.append(start, np.zeros(6)), is_converged, steps)
    # The line search failed.
    is_at_kink = objective.call_count <= steps and get_max_norm(hessian.project_free(point.gradient)) < _KINK_FMAX
    return point, converged or is_at_kink


@dataclass(frozen=True)
class HostRelaxation:
    """The callable that relaxes the host under its constraints, and records per-atom energies if available."""

    relax_cell: bool
    steps: int
    cache_key = "sroase.properties.sites.relaxation.HostRelaxation"

    def identity(self) -> dict[str, object]:
        """Return the settings that enter the cache key."""
        return {"relax_cell": self.relax_cell, "steps": self.steps, "version": _VERSION}

    def __call__(self, atoms: Atoms) -> Label:
        calc, steps = atoms.calc, _HOST_STEPS_FACTOR * self.steps
        relaxer = Relaxer(atoms, calc, cell=self.relax_cell, fmax=_HOST_FMAX, steps=steps)
        objective = relaxer.objective
        point, converged = _minimize_energy(objective, relaxer.hessian, np.zeros(3 * len(atoms)), _HOST_FMAX, steps)
        forces = point.forces * get_free_mask(atoms)
        relaxed = objective.build_atoms(point.x)
        relaxed.set_constraint()
        values = {
            "energy": point.energy,
            "stress": float(np.abs(point.stress).max()),
            "calls": float(objective.call_count),
        }
        values["pressure"] = -float(point.stress[:3].mean())
        problems = check_lattice_preserved(
            np.zeros((1, 3)), voigt_6_to_full_3x3_strain(point.x[-6:]), relaxer.bonds.length
        )
        if problems or not converged:
            reason = (
                f"a force of {np.abs(forces).max():.2g} eV/angstrom remains after {objective.call_count} force calls"
            )
            return Label(atoms, values, "unstable", "; ".join(problems) or reason)
        has_atomic_energies = "energies" in getattr(calc, "implemented_properties", ())
        data = {"energies": np.array(calc.get_property("energies", relaxed))} if has_atomic_energies else {}
        if (is_kink := np.linalg.norm(forces, axis=1, keepdims=True) > 2 * _HOST_FMAX).any():
            data["kinks"] = forces * is_kink
        return Label(atoms, values, relaxed=relaxed, data=data)


@dataclass(frozen=True, eq=False)
class DefectTask(Task):
    """Replacement of the host atoms ``replaced`` with the element ``atomic_number``, or their removal if that is 0.

    If ``replaced`` is empty, the element is inserted. ``atoms`` marks the defect positions. ``level`` is the largest
    patch to relax, or `FULL_CELL`.
    """

    replaced: tuple[int, ...]
    atomic_number: int
    level: int = FULL_CELL

    def get_key_fields(self) -> dict[str, object]:
        return {"replaced": self.replaced, "number": self.atomic_number, "level": self.level}


@dataclass(frozen=True, eq=False)
class DefectRelaxation:
    """The callable that executes a `DefectTask`. Its label has the energy change relative to the relaxed ``host``.

    ``data["patches"]`` has the energy and the far-field energy of each patch, and ``data["place"]`` the final defect
    position. With ``stress``, the label also has the ``pressure`` change. The host's residual forces are subtracted,
    except the ``kink_forces`` at kinks of the potential, which are physical.
    """

    host: Atoms
    fixed_mask: np.ndarray
    kink_forces: np.ndarray
    host_key: str
    steps: int
    stress: bool = False
    _full_cell_reference: list[EnergyPoint] = field(default_factory=list)
    _evaluators: list[Evaluator] = field(default_factory=list)
    cache_key = "sroase.properties.sites.relaxation.DefectRelaxation"

    def identity(self) -> dict[str, object]:
        """Return the settings that enter the cache key."""
        return {"host": self.host_key, "steps": self.steps, "stress": self.stress, "version": _VERSION}

    @cached_property
    def _spring_model(self) -> Hessian:
        return Hessian(NearestNeighborBonds.from_atoms(self.host), cell=False)

    @cached_property
    def _cell(self) -> np.ndarray:
        return reduce_cell(self.host.cell.array, self.host.pbc)

    def _get_minimum_image_vectors(self, position: np.ndarray, indices: np.ndarray | slice = slice(None)) -> np.ndarray:
        """Return the vectors from ``position`` to the nearest images of the host atoms ``indices``."""
        scaled_vectors = (self.host.positions[indices] - position) @ np.linalg.inv(self._cell)
        return (scaled_vectors - np.round(scaled_vectors) * self.host.pbc) @ self._cell

    def _create_patch(
        self, atoms: Atoms, calc: Calculator, mobile_indices: np.ndarray, residual_forces: np.ndarray | None = None
    ) -> LocalObjective:
        """Create the objective of a patch.

        All patches share one evaluator. That of EAM reuses its neighbor list, which costs more than its forces.
        """
        if not self._evaluators:
            is_eam = hasattr(calc, "get_backend") and calc.get_backend() == "eam"
            evaluator = (
                create_evaluator(calc, threaded=False) if is_eam else create_relaxation_evaluator(calc, len(atoms))
            )
            self._evaluators.extend(filter(None, [evaluator]))
        return LocalObjective(
            atoms,
            calc,
            mobile_indices,
            residual_forces,
            stress=self.stress,
            evaluator=next(iter(self._evaluators), None),
        )

    def _evaluate_reference(self, atoms: Atoms, calc: Calculator) -> EnergyPoint:
        """Return the energy and forces of a defect-free part of the host. The full-cell result is cached."""
        is_full_cell = len(atoms) == len(self.host)
        if is_full_cell and self._full_cell_reference:
            return self._full_cell_reference[0]
        point = LocalObjective(atoms, calc, np.zeros(0, dtype=int), stress=self.stress)(np.zeros(6))
        if is_full_cell:
            self._full_cell_reference.append(point)
        return point

    def _relax(
        self, task: DefectTask, patch_indices: np.ndarray, core_indices: np.ndarray, displacements: np.ndarray
    ) -> tuple[EnergyPoint, EnergyPoint, np.ndarray, bool]:
        """Relax the atoms ``core_indices`` of a patch.

        ``displacements`` is updated, and its last row is an inserted atom's.

        Returns the defect-free and the relaxed patch, the force on each host atom, and whether it converged.
        """
        calc, atoms, added_count = task.atoms.calc, self.host[patch_indices], int(not task.replaced)
        reference = self._evaluate_reference(atoms, calc)
        residual_forces = reference.forces - self.kink_forces[patch_indices]
        if added_count:  # Inserted as a marker. Its element and charge are set below.
            atoms += Atoms([0], task.atoms.positions + _SYMMETRY_BREAKING_SHIFT)
            patch_indices = np.append(patch_indices, len(self.host))
            residual_forces = np.vstack([residual_forces, np.zeros(3)])
        is_replaced = np.isin(patch_indices, task.replaced or len(self.host))
        if task.atomic_number:
            numbers = np.full(is_replaced.sum(), task.atomic_number)
            update_species_arrays(atoms, np.arange(len(atoms)), np.flatnonzero(is_replaced), numbers)
            atoms.numbers[is_replaced] = numbers
        else:
            atoms = atoms[~is_replaced]
            patch_indices = patch_indices[~is_replaced]
            residual_forces = residual_forces[~is_replaced]
        mobile_indices = np.flatnonzero(
            np.isin(patch_indices, core_indices[~self.fixed_mask[core_indices]]) | (patch_indices == len(self.host))
        )
        hessian = self._spring_model.select_atoms(
            patch_indices[mobile_indices[: len(mobile_indices) - added_count]], added_count
        )
        patch = self._create_patch(atoms, calc, mobile_indices, residual_forces)
        minimum, converged = _minimize_energy(
            patch, hessian, displacements[patch_indices[mobile_indices]], _FMAX, self.steps
        )
        displacements[patch_indices[mobile_indices]] = minimum.x[:-6].reshape(-1, 3)
        forces = np.zeros_like(displacements)
        forces[patch_indices] = minimum.forces
        return reference, minimum, forces[:-1] - self.kink_forces * forces[:-1].any(axis=1, keepdims=True), converged

    def _compute_far_field_energy(self, forces: np.ndarray, indices: np.ndarray) -> float:
        """Return the relaxation energy of the spring model on the atoms ``indices`` under ``forces``."""
        indices = np.sort(indices[~self.fixed_mask[indices]])
        net_forces = forces[indices] - forces[indices].mean(axis=0) if len(indices) == len(forces) else forces[indices]
        gradient = np.concatenate([-net_forces.ravel(), np.zeros(6)])
        return -0.5 * float(
            gradient @ self._spring_model.select_atoms(indices).compute_newton_step(gradient, _FAR_FIELD_TOLERANCE)
        )

    def _locate_defect(self, task: DefectTask, displacements: np.ndarray, nearby_indices: np.ndarray) -> np.ndarray:
        """Return the final defect position.

        A vacancy has moved if an atom ends nearer to the vacant site than to its origin.
        """
        site = (
            self.host.positions[task.replaced[0]]
            if task.replaced
            else task.atoms.positions[0] + _SYMMETRY_BREAKING_SHIFT
        )
        displacements = displacements - displacements[nearby_indices].mean(axis=0)  # Removes rigid translation.
        if task.atomic_number:
            return site + displacements[task.replaced[0] if task.replaced else -1]
        vectors = self._get_minimum_image_vectors(site, nearby_indices)
        shifts = displacements[nearby_indices]
        has_jumped = np.linalg.norm(vectors + shifts, axis=1) < np.linalg.norm(shifts, axis=1)
        return site + vectors[has_jumped][0] if has_jumped.any() else site

    def __call__(self, task: DefectTask) -> Label:
        all_indices = np.arange(len(self.host))
        displacements = np.zeros((len(self.host) + 1, 3))
        patches = []
        vectors = self._get_minimum_image_vectors(
            self.host.positions[task.replaced[0]] if task.replaced else task.atoms.positions[0]
        )
        by_distance = np.argsort(np.einsum("ni,ni->n", vectors, vectors).round(6), kind="stable")
        level_count = count_patch_levels(len(self.host)) if task.level == FULL_CELL else task.level + 1
        for core_size, patch_size in _PATCH_SIZES[: level_count if len(task.replaced) < 2 else 0]:
            reference, minimum, forces, converged = self._relax(
                task, by_distance[:patch_size], by_distance[:core_size], displacements
            )
            patches.append(
                [
                    minimum.energy - reference.energy,
                    self._compute_far_field_energy(forces, by_distance[: _FAR_FIELD_FACTOR * patch_size]),
                ]
            )
        if task.level == FULL_CELL:
            reference, minimum, _, converged = self._relax(task, all_indices, all_indices, displacements)
        if not converged:
            return Label(task.atoms, {}, "unstable", f"the relaxation did not converge in {self.steps} force calls")
        values = {"change": minimum.energy - reference.energy}
        if self.stress:
            values["pressure"] = float(reference.stress[:3].mean() - minimum.stress[:3].mean())
        position = self._locate_defect(task, displacements, by_distance[: _PATCH_SIZES[0][0]])
        return Label(task.atoms, values, data={"patches": patches, "place": position.tolist()})
