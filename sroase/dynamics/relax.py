"""Relaxation of the positions and the cell, with checks of convergence and of the lattice."""

from dataclasses import dataclass

import numpy as np
from ase import Atoms
from ase.calculators.singlepoint import SinglePointCalculator
from ase.constraints import FixAtoms, FixCartesian
from ase.stress import voigt_6_to_full_3x3_strain
from ase.units import GPa

from sroase.calculators.catalogue import as_calculator
from sroase.calculators.checks import check_calculator, supports_stress
from sroase.core.docstrings import insert_shared_arguments
from sroase.core.errors import InputError
from sroase.core.results import BaseResult
from sroase.core.table import Table
from sroase.core.types import Calculator, CalculatorLike, StructureLike
from sroase.core.validation import validate_integer, validate_positive
from sroase.core.warning import attach_warnings, warn
from sroase.dynamics.minimize import EnergyObjective, EnergyPoint, Hessian, find_minimum, get_max_norm
from sroase.lattice.bonds import NearestNeighborBonds, check_lattice_preserved
from sroase.structure.conversion import as_atoms, drop_vacancy_markers, find_partial_occupancy

MAX_RESIDUAL_STRESS = 1.0  # GPa. It shifts a fault energy by a few mJ/m2, and a vacancy energy by about 20 meV.


@dataclass(frozen=True, repr=False)
class Relaxation(BaseResult):
    """The relaxed ``atoms`` and their ``energy`` in eV. ``problems`` lists any non-convergence or lattice change."""

    atoms: Atoms
    energy: float
    converged: bool
    problems: tuple[str, ...]
    force_calls: int
    _exported = ("energy", "converged", "problems", "force_calls")

    def table(self) -> Table:
        row = [self.atoms.get_chemical_formula(), self.energy, self.force_calls]
        notes = [f"Flagged: {problem}." for problem in self.problems] or ["Converged. The lattice is unchanged."]
        return Table(["structure", "energy (eV)", "force calls"], [row], "Relaxation", notes, digits=5)


def get_free_mask(atoms: Atoms) -> np.ndarray:
    """The (N, 3) mask of the coordinates that ``FixAtoms`` and ``FixCartesian`` leave free."""
    free_mask = np.ones((len(atoms), 3), dtype=bool)
    for constraint in atoms.constraints:
        if not isinstance(constraint, FixAtoms | FixCartesian):
            raise InputError(
                f"The constraint {type(constraint).__name__} is not supported here, only FixAtoms and FixCartesian. "
                "Remove it with atoms.set_constraint()."
            )
        free_mask[constraint.index] &= ~np.asarray(getattr(constraint, "mask", True))
    return free_mask


def prepare_atoms(structure: StructureLike, *, periodic: bool, keep_constraints: bool = False) -> Atoms:
    """A validated copy for a calculator, without vacancy markers and by default without constraints."""
    atoms = as_atoms(structure)
    if find_partial_occupancy(atoms) is not None:
        raise InputError("The structure has partly occupied sites. Assign one species to each with a designer first.")
    if periodic and not atoms.pbc.all():
        raise InputError(
            "This calculation needs a structure that is periodic in all three directions. Set atoms.pbc = True."
        )
    if atoms.constraints and not keep_constraints:
        warn("The structure's constraints are ignored: every atom may move.")
        atoms = atoms.copy()
        atoms.set_constraint()
    constrained, atoms = atoms, drop_vacancy_markers(atoms)
    if constrained.constraints:
        atoms.set_constraint(constrained[constrained.numbers != 0].constraints)
    if not len(atoms):
        raise InputError("The structure contains only vacancy markers X. Pass one with at least one atom.")
    return atoms


def can_relax_cell(calc: Calculator | None) -> bool:
    """The default of ``relax_cell`` for a bulk cell. It warns if ``calc`` gives no stress."""
    if calc is None or supports_stress(calc):
        return True
    warn("The calculator gives no stress, so the cell is fixed. Relax its size and shape beforehand.")
    return False


def describe_residual_stress(stress: float, quantity: str) -> list[str]:
    """A note if the residual ``stress`` of a fixed cell, in eV/A^3, is large enough to shift ``quantity``."""
    note = f"The cell is fixed at a residual stress of {stress / GPa:.1f} GPa, which shifts {quantity}."
    return [note] if stress / GPa > MAX_RESIDUAL_STRESS else []


class Relaxer:
    """The relaxation of one structure. Its ``hessian`` can be reused for relaxations near the same minimum."""

    def __init__(self, atoms: Atoms, calc: Calculator, *, cell: bool, fmax: float, steps: int) -> None:
        self.bonds = NearestNeighborBonds.from_atoms(atoms)
        if (min_distance := np.linalg.norm(self.bonds.vectors, axis=2).min(initial=np.inf)) < 0.3:
            raise InputError(
                f"Two atoms are only {min_distance:.2f} angstrom apart. Remove the overlap, or check the units."
            )
        if hasattr(calc, "reset"):
            calc.reset()  # Clears neighbor lists and other state from earlier structures.
        self.objective = EnergyObjective(atoms, calc)
        self.hessian = Hessian(self.bonds, cell=cell, free_mask=get_free_mask(atoms))
        self.calc, self.cell, self.fmax, self.max_steps = calc, cell, fmax, steps

    def _is_converged(self, point: EnergyPoint, _: float) -> bool:
        # Stress times the squared bond length is a force, so fmax applies to both.
        stress = np.abs(point.stress).max() * self.bonds.length**2 if self.cell else 0.0
        return max(get_max_norm(self.hessian.project_free(point.gradient)), stress) <= self.fmax

    def get_lattice_problems(self, point: EnergyPoint) -> tuple[str, ...]:
        """Descriptions of the deviations of ``point`` from the initial lattice."""
        deformation = voigt_6_to_full_3x3_strain(point.x[-6:])
        return check_lattice_preserved(point.x[:-6].reshape(-1, 3), deformation, self.bonds.length)

    def run(self) -> tuple[EnergyPoint, bool, tuple[str, ...]]:
        """Minimize the energy. Returns the final point, whether it converged, and its problems."""
        x = np.zeros(3 * len(self.objective.initial_atoms) + 6)
        point, converged = find_minimum(self.objective, self.hessian, x, self._is_converged, self.max_steps)
        problems = self.get_lattice_problems(point)
        if not converged:
            residual = f"largest force {get_max_norm(self.hessian.project_free(point.gradient)):.1e} eV/angstrom"
            problems = (f"the relaxation did not converge ({residual}): increase steps or fmax", *problems)
        return point, converged, problems

    def build_atoms(self, point: EnergyPoint) -> Atoms:
        """A copy of the structure at ``point``, with its energy, forces and stress attached."""
        atoms = self.objective.build_atoms(point.x)
        stress = point.stress if self.objective.has_stress else None
        atoms.calc = SinglePointCalculator(atoms, energy=point.energy, forces=point.forces, stress=stress)
        return atoms


@attach_warnings
@insert_shared_arguments
def relax(
    atoms: StructureLike,
    calc: CalculatorLike | None = None,
    *,
    relax_cell: bool = True,
    fmax: float = 1e-3,
    steps: int = 1000,
) -> Relaxation:
    """Relax a copy of a structure, and check its convergence and its lattice. Vacancy markers ``X`` are removed.

    ``FixAtoms`` and ``FixCartesian`` apply. A symmetric structure does not stay on a saddle point of its positions.

    Args:
        {atoms}
        {calc}
        relax_cell: Relax the shape and volume too, to zero stress. Default: true.
        fmax: The bound in eV/angstrom on the forces, and on the stress times the squared bond length. Default: 0.001.
        steps: The maximum number of force calls, apart from up to 40 in each saddle-point check. Default: 1000.

    Returns:
        The relaxed ``atoms``, their ``energy`` in eV, ``converged``, and ``problems``, which is normally empty.

    Example:
        >>> import sroase as sro
        >>> from ase.build import bulk
        >>> round(float(sro.relax(bulk("Cu", cubic=True), "EMT").atoms.cell[0, 0]), 2)
        3.59
    """
    structure, calc = prepare_atoms(atoms, periodic=relax_cell, keep_constraints=True), as_calculator(calc, atoms)
    check_calculator(calc, structure.symbols, stress=relax_cell)
    relaxer = Relaxer(
        structure,
        calc,
        cell=relax_cell,
        fmax=validate_positive("fmax", fmax),
        steps=validate_integer("steps", steps, 0),
    )
    point, converged, problems = relaxer.run()
    return Relaxation(relaxer.build_atoms(point), point.energy, converged, problems, relaxer.objective.call_count)
