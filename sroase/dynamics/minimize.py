"""Energy minimization by L-BFGS, preconditioned with a spring model of the Hessian.

ASE's optimizers start each relaxation with no information on the Hessian. Elastic constants need about a dozen
relaxations near one minimum, so the Hessian estimate is a separate object that they share.
"""

import copy
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from ase import Atoms
from ase.calculators.calculator import PropertyNotImplementedError
from ase.stress import voigt_6_to_full_3x3_strain, voigt_6_to_full_3x3_stress
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.linalg import solve_triangular
from scipy.sparse.linalg import cg
from scipy.spatial.distance import pdist

from sroase.core.errors import CalculationError, InputError
from sroase.core.types import Calculator
from sroase.dynamics.backends import create_relaxation_evaluator
from sroase.dynamics.evaluator import Evaluator
from sroase.lattice.bonds import NearestNeighborBonds

UNIT_STRAINS = np.array([voigt_6_to_full_3x3_strain(row) - np.eye(3) for row in np.eye(6)])

_MAX_DISPLACEMENT = 0.15  # angstrom per step
_MIN_DISPLACEMENT = 1e-13  # angstrom: the rounding error of the positions
_MAX_STRAIN = 0.02  # per step
_HISTORY_SIZE = 60  # L-BFGS updates
_SPRING_DECAY = 3.0  # The exponential decay of a spring constant with the relative bond length.
_TRANSVERSE_STIFFNESS = 0.03  # Relative to the longitudinal spring constant.
_INTERSTITIAL_STIFFNESS = 2.0  # In units of the spring constant.
_SYMMETRY_TOLERANCE = 1e-3  # eV/angstrom. It covers positions that a file rounded to 4 decimals.
_ATOM_STIFFNESS = 5.0  # eV/angstrom^2: converts displacements to forces for that comparison
_COMPARED_ATOM_COUNT = 12
_PROBE_DISPLACEMENT = 0.01  # angstrom: the finite difference of a Hessian-vector product
_ESCAPE_DISPLACEMENT = 0.05  # angstrom along an unstable mode
_MAX_PROBE_CALLS = 40
_MIN_ESCAPE_GAIN = 1e-4  # eV. A smaller gain is within the convergence tolerance of the callers.


@dataclass(frozen=True)
class EnergyPoint:
    """The result of one force call. ``x`` is 3N displacements followed by 6 Voigt strains. ``gradient`` is dE/dx."""

    x: np.ndarray
    energy: float
    gradient: np.ndarray
    forces: np.ndarray
    stress: np.ndarray


def get_max_norm(vector: np.ndarray) -> float:
    """The maximum per-atom norm of a displacement or gradient ``vector``."""
    return float(np.linalg.norm(vector[:-6].reshape(-1, 3), axis=1).max(initial=0))


class EnergyObjective:
    """The energy as a function of the atomic displacements and of a strain that is applied after them.

    An ``evaluator`` of ``calc`` is called instead of it. By default that is the one of its backend, if any.
    """

    def __init__(self, atoms: Atoms, calc: Calculator, evaluator: Evaluator | None = None) -> None:
        self._evaluator = evaluator or create_relaxation_evaluator(calc, len(atoms))
        self.initial_atoms = atoms
        self.call_count = 0
        self.first_saddle: EnergyPoint | None = None  # The first saddle point that `find_minimum` escaped from.
        self._working_atoms = atoms.copy()
        self._working_atoms.calc, self._working_atoms.constraints = calc, []  # `Hessian` applies the constraints.
        self.has_stress = bool(atoms.pbc.all()) and "stress" in getattr(calc, "implemented_properties", ["stress"])
        self._is_force_consistent = "free_energy" in getattr(calc, "implemented_properties", ())

    def _set_coordinates(self, atoms: Atoms, x: np.ndarray) -> np.ndarray:
        deformation = voigt_6_to_full_3x3_strain(x[-6:])
        atoms.cell[:] = self.initial_atoms.cell.array @ deformation
        atoms.positions = (self.initial_atoms.positions + x[:-6].reshape(-1, 3)) @ deformation
        return deformation

    def build_atoms(self, x: np.ndarray) -> Atoms:
        """A copy of the structure at the coordinates ``x``."""
        atoms = self.initial_atoms.copy()
        self._set_coordinates(atoms, x)
        return atoms

    def _evaluate(self) -> tuple[float, np.ndarray, np.ndarray]:
        """The energy, forces and stress of the working copy."""
        atoms = self._working_atoms
        self.call_count += 1
        if self._evaluator is not None:
            if self.call_count == 1:
                self._evaluator.reset_mean_positions(atoms.positions.copy())
            results = self._evaluator.evaluate(atoms)
            stress = results.stress if self.has_stress and results.stress is not None else np.zeros(6)
            return results.energy, results.forces, stress
        try:
            stress = np.asarray(atoms.get_stress(), dtype=float) if self.has_stress else np.zeros(6)
            forces = np.asarray(atoms.get_forces(), dtype=float)
        except PropertyNotImplementedError as error:
            raise InputError(
                f"The calculator lacks forces or stress ({error}). Use one that implements them."
            ) from error
        try:
            energy = float(atoms.get_potential_energy(force_consistent=self._is_force_consistent))
        except PropertyNotImplementedError:
            self._is_force_consistent = False
            energy = float(atoms.get_potential_energy())
        if not (np.isfinite(energy) and np.isfinite(forces).all() and np.isfinite(stress).all()):
            raise CalculationError("The calculator returned a NaN or infinite result. Check for overlapping atoms.")
        return energy, forces, stress

    def __call__(self, x: np.ndarray) -> EnergyPoint:
        atoms = self._working_atoms
        deformation = self._set_coordinates(atoms, x)
        energy, forces, stress = self._evaluate()
        virial = abs(np.linalg.det(atoms.cell.array)) * np.linalg.solve(deformation, voigt_6_to_full_3x3_stress(stress))
        driving_forces = (forces - forces.mean(axis=0)) @ deformation  # A net force is numerical noise.
        gradient = np.concatenate([-driving_forces.ravel(), (UNIT_STRAINS * virial).sum(axis=(1, 2))])
        return EnergyPoint(x, energy, gradient, forces, stress)


class LocalObjective(EnergyObjective):
    """The energy in a fixed cell, as a function of the displacements of the atoms ``mobile_indices`` alone.

    The constant ``residual_forces`` are subtracted, so that the relaxation which they would cause is excluded.
    """

    def __init__(
        self,
        atoms: Atoms,
        calc: Calculator,
        mobile_indices: np.ndarray,
        residual_forces: np.ndarray | None = None,
        *,
        stress: bool = False,
        evaluator: Evaluator | None = None,
    ) -> None:
        super().__init__(atoms, calc, evaluator)
        self.mobile_indices = mobile_indices
        self.residual_forces = np.zeros((len(atoms), 3)) if residual_forces is None else residual_forces
        self.has_stress &= stress

    def _set_coordinates(self, atoms: Atoms, x: np.ndarray) -> np.ndarray:
        atoms.positions[self.mobile_indices] = self.initial_atoms.positions[self.mobile_indices] + x[:-6].reshape(-1, 3)
        return np.eye(3)

    def __call__(self, x: np.ndarray) -> EnergyPoint:
        self._set_coordinates(self._working_atoms, x)
        energy, forces, stress = self._evaluate()
        forces = forces - self.residual_forces
        driving_forces = (
            forces - forces.mean(axis=0) if len(self.mobile_indices) == len(forces) else forces[self.mobile_indices]
        )
        residual_work = float(self.residual_forces[self.mobile_indices].ravel() @ x[:-6])
        return EnergyPoint(
            x, energy + residual_work, np.concatenate([-driving_forces.ravel(), np.zeros(6)]), forces, stress
        )


class Hessian:
    """An estimate of the Hessian: springs between neighbors, with L-BFGS updates from the previous steps.

    The cell relaxes if ``cell`` is true. ``free_mask``, which broadcasts to (N, 3), selects the free coordinates.
    """

    def __init__(self, bonds: NearestNeighborBonds, *, cell: bool, free_mask: ArrayLike = True) -> None:
        directions, lengths, weights = bonds.compute_weights(_SPRING_DECAY)
        atom_count, neighbor_count = bonds.neighbor_indices.shape
        blocks = directions[..., :, None] * directions[..., None, :] + _TRANSVERSE_STIFFNESS * np.eye(3)
        blocks = (weights[..., None, None] * blocks).reshape(-1, 3, 3)
        self._free_mask = np.broadcast_to(free_mask, (atom_count, 3)).ravel()
        bond_indices = np.arange(atom_count * neighbor_count)
        start_atoms, end_atoms = np.repeat(np.arange(atom_count), neighbor_count), bonds.neighbor_indices.ravel()
        shape = (len(bond_indices), atom_count)
        incidence = sparse.csr_array((np.ones(len(bond_indices)), (bond_indices, start_atoms)), shape)
        incidence -= sparse.csr_array((np.ones(len(bond_indices)), (bond_indices, end_atoms)), shape)
        bond_extensions = sparse.kron(incidence, sparse.eye_array(3), format="csr") @ sparse.diags_array(
            1.0 * self._free_mask
        )
        springs = sparse.bsr_array(
            (blocks / 2, bond_indices, np.arange(len(bond_indices) + 1)), (3 * len(bond_indices),) * 2
        ).tocsr()
        self._position_block = (
            bond_extensions.T @ springs @ bond_extensions + 0.02 * sparse.eye_array(3 * atom_count)
        ).tocsr()
        self._position_block.eliminate_zeros()
        strain_projections = np.einsum("nki,aij,nkj->nka", directions, UNIT_STRAINS, directions).reshape(-1, 6)
        strain_weights = (weights * lengths**2).ravel() / 2
        isotropic_block = np.diag([1, 1, 1, 0.5, 0.5, 0.5]) * (
            _TRANSVERSE_STIFFNESS * strain_weights.sum() / 3 + 0.02 * atom_count
        )
        self._strain_block = strain_projections.T * strain_weights @ strain_projections + isotropic_block
        self.relax_cell = cell
        self.stiffness = 2.0  # eV/angstrom^2: the spring constant
        self.clear_history()

    def select_atoms(self, atom_indices: np.ndarray, interstitial_count: int = 0) -> "Hessian":
        """The spring model of ``atom_indices`` with all other atoms fixed, followed by new interstitial atoms."""
        reduced = copy.copy(self)
        coordinates = (3 * atom_indices[:, None] + np.arange(3)).ravel()
        if not np.array_equal(coordinates, np.arange(self._position_block.shape[0])):
            reduced._position_block = self._position_block[coordinates][:, coordinates]
        if interstitial_count:
            interstitial_block = _INTERSTITIAL_STIFFNESS * sparse.eye_array(3 * interstitial_count, format="csr")
            reduced._position_block = sparse.block_diag([reduced._position_block, interstitial_block], format="csr")
        reduced._free_mask = np.append(self._free_mask[coordinates], np.ones(3 * interstitial_count, dtype=bool))
        reduced.clear_history()
        return reduced

    def clear_history(self) -> None:
        """Discard the L-BFGS updates, and keep the spring model."""
        self._steps = self._gradient_changes = np.empty((0, self._position_block.shape[0] + 6))
        self._step_products = np.empty((0, 0))  # Upper triangular: step i times gradient change j, for j >= i.

    def project_free(self, vector: np.ndarray) -> np.ndarray:
        """``vector`` with its fixed components set to zero."""
        return np.concatenate([vector[:-6] * self._free_mask, vector[-6:] * self.relax_cell])

    def update_history(self, step: np.ndarray, gradient_change: np.ndarray) -> bool:
        """Add the L-BFGS update of one ``step``. Returns False, and adds none, if the curvature is not positive."""
        gradient_change = self.project_free(gradient_change)
        model_curvature = step[:-6] @ (self._position_block @ step[:-6]) + step[-6:] @ self._strain_block @ step[-6:]
        if step @ gradient_change <= 1e-4 * self.stiffness * model_curvature:
            return False
        # Late steps are dominated by soft modes, so their weight in the spring constant decreases.
        self.stiffness *= np.clip(step @ gradient_change / (model_curvature * self.stiffness), 0.25, 4) ** (
            1 / (1 + len(self._steps))
        )
        self._steps = np.vstack([self._steps[1 - _HISTORY_SIZE :], step])
        self._gradient_changes = np.vstack([self._gradient_changes[1 - _HISTORY_SIZE :], gradient_change])
        self._step_products = np.pad(self._step_products[1 - _HISTORY_SIZE :, 1 - _HISTORY_SIZE :], (0, 1))
        self._step_products[:, -1] = self._steps @ gradient_change
        return True

    def compute_newton_step(self, gradient: np.ndarray, rtol: float = 0.02) -> np.ndarray:
        """The step to the estimated minimum: the two-loop recursion of L-BFGS, as two triangular solves."""
        gradient = self.project_free(gradient)
        steps, gradient_changes, products = self._steps, self._gradient_changes, self._step_products
        if len(steps):
            coefficients = solve_triangular(products, steps @ gradient, check_finite=False)
            gradient = gradient - coefficients @ gradient_changes
        displacements = cg(self._position_block, gradient[:-6], rtol=rtol, maxiter=200)[0]
        solution = np.concatenate([displacements, np.linalg.solve(self._strain_block, gradient[-6:])]) / self.stiffness
        if len(steps):
            right_side = products.diagonal() * coefficients - gradient_changes @ solution
            solution += solve_triangular(products, right_side, trans="T", check_finite=False) @ steps
        return -solution

    def find_unstable_mode(self, objective: EnergyObjective, point: EnergyPoint) -> np.ndarray | None:
        """A displacement of the atoms along which ``objective`` has negative curvature at ``point``, or None.

        Conjugate gradients, preconditioned by the springs, solve H x = b for a random b. The residual cannot fall
        below b's component along an unstable mode unless a search direction has negative curvature, so convergence
        shows that there is no such mode. Each iteration takes one force call.
        """
        noise = np.random.default_rng(0).standard_normal((len(self._free_mask) // 3, 3))
        if noise.size == point.forces.size and self._free_mask.all():
            noise -= noise.mean(axis=0)  # rigid translations
        residual, direction, norms = noise.ravel() * self._free_mask, np.zeros(noise.size), [np.inf]
        for _ in range(_MAX_PROBE_CALLS):
            preconditioned = cg(self._position_block, residual, rtol=0.02, maxiter=200)[0]
            norms.append(residual @ preconditioned)
            if norms[-1] <= 1e-3 * norms[1] / max(noise.size, 1):  # 3 % of the amplitude of one mode
                break
            direction = preconditioned + norms[-1] / norms[-2] * direction
            mode = np.append(direction, np.zeros(6))
            scale = _PROBE_DISPLACEMENT / get_max_norm(mode)
            product = self.project_free(objective(point.x + scale * mode).gradient - point.gradient)[:-6] / scale
            product += 0.005 * self.stiffness * (self._position_block @ direction)  # makes free rotations positive
            if direction @ product < 0:
                return mode / get_max_norm(mode) * np.copysign(1, -mode @ point.gradient)
            residual = residual - norms[-1] / (direction @ product) * product
        return None


def minimize(
    objective: EnergyObjective,
    hessian: Hessian,
    point: EnergyPoint,
    is_converged: Callable[[EnergyPoint, float], bool],
    max_steps: int,
) -> tuple[EnergyPoint, bool]:
    """Minimize from ``point`` with at most ``max_steps`` force calls. Returns the last point and whether it converged.

    ``is_converged`` receives a point and an estimate of its energy above the minimum, in eV.
    """
    max_calls = objective.call_count + max_steps
    step_scale, failed_search_count = 1.0, 0
    while True:
        step = hessian.compute_newton_step(point.gradient)
        if point.gradient @ step > 0:
            hessian.clear_history()
            step = hessian.compute_newton_step(point.gradient)
        if is_converged(point, -0.5 * step_scale * float(point.gradient @ step)):
            return point, True
        step *= step_scale
        step /= max(1.0, get_max_norm(step) / _MAX_DISPLACEMENT, np.abs(step[-6:]).max() / _MAX_STRAIN)
        for _ in range(6):
            if objective.call_count >= max_calls or failed_search_count > 3 or np.abs(step).max() < _MIN_DISPLACEMENT:
                return point, False
            trial = objective(point.x + step)
            is_convex = hessian.update_history(step, trial.gradient - point.gradient)
            initial_slope, final_slope = point.gradient @ step, trial.gradient @ step
            energy_change = trial.energy - point.energy
            # Near the minimum the energy change is below its rounding error, so the slopes decide.
            if energy_change < 0 or (
                initial_slope + final_slope < 0 and energy_change < 1e-6 * max(abs(point.energy), len(point.forces))
            ):
                point, step_scale = trial, 1.0 if is_convex else min(3 * step_scale, 1e3)
                break
            step = step * (np.clip(initial_slope / (initial_slope - final_slope), 0.1, 0.5) if final_slope > 0 else 0.3)
        else:
            failed_search_count += 1
            hessian.clear_history()


def is_possibly_symmetric(forces: np.ndarray, displacements: np.ndarray) -> bool:
    """Whether a symmetry may have confined a descent with these initial ``forces`` and total ``displacements``.

    Equivalent atoms have equal force and displacement magnitudes, and atoms on mirror planes have coplanar forces.
    A start that was converged already counts too, since all its forces are equal within the tolerance.
    """
    magnitudes = np.linalg.norm([forces, _ATOM_STIFFNESS * displacements], axis=2).T
    indices = np.argsort(magnitudes[:, 0])[-_COMPARED_ATOM_COUNT:]
    out_of_plane_force = np.linalg.svd(forces[indices], compute_uv=False)[2:].sum()
    return bool(pdist(magnitudes[indices], "chebyshev").min(initial=out_of_plane_force) < _SYMMETRY_TOLERANCE)


def find_minimum(
    objective: EnergyObjective,
    hessian: Hessian,
    x: np.ndarray,
    is_converged: Callable[[EnergyPoint, float], bool],
    max_steps: int,
) -> tuple[EnergyPoint, bool]:
    """`minimize` from ``x``, and continue from any saddle point of the atomic positions.

    Descent preserves symmetry, so a symmetric start can converge to a saddle point. Only such a start gets the
    curvature check, whose force calls do not count towards ``max_steps``. The stability of the cell is not checked.
    """
    start = objective(x)
    max_calls = objective.call_count + max_steps
    point, converged = minimize(objective, hessian, start, is_converged, max_steps)
    needs_check = is_possibly_symmetric(
        hessian.project_free(start.gradient)[:-6].reshape(-1, 3), (point.x - x)[:-6].reshape(-1, 3)
    )
    while converged and needs_check:
        remaining_steps = max_calls - objective.call_count
        if (mode := hessian.find_unstable_mode(objective, point)) is None:
            break
        max_calls = objective.call_count + remaining_steps
        hessian.clear_history()
        displaced = objective(point.x + _ESCAPE_DISPLACEMENT * mode)
        new_point, converged = minimize(objective, hessian, displaced, is_converged, remaining_steps - 1)
        if new_point.energy > point.energy - _MIN_ESCAPE_GAIN:  # Noise in the forces can mimic negative curvature.
            return point, converged or objective.call_count < max_calls
        objective.first_saddle, point = objective.first_saddle or point, new_point
    return point, converged
