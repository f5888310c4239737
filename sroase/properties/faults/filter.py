"""`FaultFilter`: stacking-fault energies from any ASE calculator, or from externally computed energies."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import product
from typing import TypedDict, Unpack

import numpy as np
from ase import Atoms
from ase.constraints import FixCartesian
from ase.units import GPa

from sroase.calculators.catalogue import as_calculator
from sroase.calculators.checks import check_calculator
from sroase.calculators.lammps.calculator import LAMMPS
from sroase.core.docstrings import insert_shared_arguments
from sroase.core.errors import CalculationError, InputError
from sroase.core.progress import Progress, create_progress_counter
from sroase.core.provenance import RecordsConstruction
from sroase.core.types import CalculatorLike, DatabaseLike, ExecutorLike, StructureLike
from sroase.core.validation import validate_choice, validate_finite, validate_integer
from sroase.core.warning import attach_warnings, warn
from sroase.dynamics.relax import MAX_RESIDUAL_STRESS, can_relax_cell, describe_residual_stress, prepare_atoms
from sroase.execution.batch import label_with_method, run_tasks
from sroase.execution.database import LabelStore
from sroase.execution.executors import check_executor
from sroase.execution.keys import hash_json, hash_structure
from sroase.execution.label import Label
from sroase.execution.method import LabelMethod
from sroase.lattice.bonds import NearestNeighborBonds, compute_displacements
from sroase.lattice.vacuum import check_vacuum
from sroase.properties.faults.planes import SlipPlaneCell, find_slip_plane_cells, tilt_cell
from sroase.properties.faults.replica_variance import FaultGeometry, ReplicaVariance
from sroase.properties.faults.result import FaultEnergies, SlipSystem
from sroase.properties.faults.slip import (
    FAULT_ENERGY_NAMES,
    FaultTask,
    SlipRelaxation,
    SlipStep,
    UnfaultedRelaxation,
    to_fault_energy,
)
from sroase.structure.conversion import as_atoms
from sroase.structure.derived import build_derived_cell, has_uniform_species_data
from sroase.structure.results import count_fixed_shells

DEFAULT_SLIP_SYSTEM_COUNT = 96  # All slip systems of an fcc cell of 2048 atoms.
DEFAULT_FAULT_STEPS = 300  # Force calls per relaxation.
_MIN_PARALLEL_ATOMS = 200  # For smaller cells, worker startup exceeds the gain.


class FaultOptions(TypedDict, total=False):
    """The settings of `FaultFilter`."""

    energies: str | Sequence[str] | None
    budget: int
    relax_cell: bool | None
    steps: int
    seed: int | None


@insert_shared_arguments
class FaultFilter(RecordsConstruction):
    """Fault energies at 0 K over the slip planes and directions of a periodic fcc, hcp or bcc cell.

    `run` uses a calculator, while `faulted` and `from_energies` support an external code. The input structure is not
    modified. Vacancy markers ``X`` are removed. After `run`, ``relaxed`` is the unfaulted cell.

    Args:
        {atoms}
        {calc}
        {fault_options}

    Example:
        >>> import sroase as sro
        >>> from ase.build import bulk
        >>> faults = sro.FaultFilter(bulk("Cu", a=3.59), energies="intrinsic", budget=1)
        >>> [(len(cell), cell.info["fault"]) for cell in faults.faulted()]
        [(12, 'family 1, no fault'), (12, 'family 1, plane 1, direction 1, intrinsic')]
    """

    def __init__(
        self,
        atoms: StructureLike,
        *,
        calc: CalculatorLike | None = None,
        energies: str | Sequence[str] | None = None,
        budget: int = DEFAULT_SLIP_SYSTEM_COUNT,
        relax_cell: bool | None = None,
        steps: int = DEFAULT_FAULT_STEPS,
        seed: int | None = None,
    ) -> None:
        structure = as_atoms(atoms)
        self._atoms, self.calc = prepare_atoms(structure, periodic=True), as_calculator(calc, structure)
        if problems := check_vacuum(self._atoms):
            raise InputError(f"Fault energies require a bulk cell, but {problems[0]}.")
        self.lattice, self._ideal_atoms, self._plane_cells = find_slip_plane_cells(self._atoms)
        available_names = FAULT_ENERGY_NAMES[self.lattice == "bcc" :]
        requested_names = available_names if energies is None else np.ravel(energies).tolist()
        valid_names = {
            validate_choice(f"fault energy of {self.lattice}", name, available_names)
            for name in requested_names or [""]
        }
        self.energies = tuple(name for name in available_names if name in valid_names)
        self.budget, self.steps = validate_integer("budget", budget), validate_integer("steps", steps, 0)
        self.relax_cell = bool(can_relax_cell(self.calc) if relax_cell is None else relax_cell)
        self._atoms.info, self._designed_shell_count = {}, count_fixed_shells(structure)
        self._is_pure = (
            np.ptp(self._atoms.numbers) == 0 and has_uniform_species_data(self._atoms) and self._is_fully_occupied()
        )
        self.relaxed: Atoms | None = None
        self._systems = list(self._iter_systems(None if seed is None else validate_integer("seed", seed, 0)))[
            : self.budget
        ]

    def _is_fully_occupied(self) -> bool:
        """Return whether all layers have equal atom counts, which indicates that no site is vacant."""
        layer_sizes = [np.bincount(plane_cell.layers) for plane_cell in self._plane_cells]
        return all(np.ptp(sizes) == 0 and len(sizes) > 1 for sizes in layer_sizes)

    def _iter_systems(self, seed: int | None) -> Iterator[SlipSystem]:
        """Yield all planes of all families for one direction, then for the next.

        ``seed`` offsets the starting points.
        """
        rng = np.random.default_rng(seed)
        family_count = len(self._plane_cells)
        direction_count = self._plane_cells[0].fault_vectors.shape[1]

        def rotate_indices(count: int) -> list[int]:
            return np.roll(np.arange(count), 0 if seed is None else rng.integers(count)).tolist()

        planes = {
            family: rotate_indices(1 if self._is_pure else self._plane_cells[family].plane_count)
            for family in rotate_indices(family_count)
        }
        for direction_offset, family in product(rotate_indices(direction_count), planes):
            for plane in planes[family]:
                yield SlipSystem(family, plane, (plane + direction_offset) % direction_count)

    def _get_fault(self, system: SlipSystem, name: str) -> FaultGeometry:
        plane_cell, path_index = self._plane_cells[system.family], (system.plane, system.direction)
        slip_vectors = {
            "intrinsic": plane_cell.fault_vectors[path_index],
            "unstable": plane_cell.fault_vectors[path_index] / 2,
            "slip": plane_cell.burgers_vectors[path_index],
        }
        return system.family, system.plane, slip_vectors[name]

    def _build_result(self, systems: list[SlipSystem], notes: Sequence[str] = ()) -> FaultEnergies:
        result = FaultEnergies(self.lattice, self.energies, systems, self._is_pure, notes=tuple(notes))
        if not self._is_pure:
            variance_model = ReplicaVariance(self._ideal_atoms, self._plane_cells, self._designed_shell_count)
            for name in self.energies:
                values = result.values(name)
                valid_indices = np.flatnonzero(~np.isnan(values))
                result.errors[name] = variance_model.estimate_stderr(
                    [self._get_fault(systems[index], name) for index in valid_indices], values[valid_indices]
                )
        warn(*(f"Faults were excluded: {problem}." for problem in result.problems))
        return result

    @attach_warnings
    def run(
        self, *, database: DatabaseLike = None, executor: ExecutorLike = 1, progress: Progress | None = None
    ) -> FaultEnergies:
        """Relax the structure and then each faulted cell. The arguments are those of `stacking_fault`."""
        check_calculator(self.calc, self._atoms.symbols, stress=self.relax_cell)
        check_executor(executor)
        store = LabelStore.from_database(database)
        advance_progress = create_progress_counter(progress, "faults", len(self._systems))
        (bulk_label,) = label_with_method(
            LabelMethod(self.calc, UnfaultedRelaxation(self.relax_cell, self.steps)), [self._atoms], store, 1
        )
        if not bulk_label.ok or bulk_label.relaxed is None:
            raise CalculationError(self._describe_failure(bulk_label))
        relaxed = self.relaxed = build_derived_cell(self._atoms, bulk_label.relaxed.positions, bulk_label.relaxed.cell)
        deformation = np.linalg.solve(self._atoms.cell.array, relaxed.cell.array)
        plane_cells = [plane_cell.apply_deformation(deformation) for plane_cell in self._plane_cells]
        crystal_key = hash_structure(relaxed, {})
        tasks = [
            _create_fault_task(relaxed, plane_cells[system.family], system, hash_json([crystal_key, system.family]))
            for system in self._systems
        ]
        labels = run_tasks(
            LabelMethod(self.calc, SlipRelaxation(self.energies, self.steps)),
            tasks,
            store,
            executor,
            advance=advance_progress,
        )
        systems = [
            replace(system, values=label.values, problems=label.data["problems"] if label.ok else {"0": label.reason})
            for system, label in zip(self._systems, labels, strict=True)
        ]
        return self._build_result(systems, describe_residual_stress(bulk_label["stress"], "fault energies"))

    def _describe_failure(self, bulk_label: Label) -> str:
        """Return the error message for a failed relaxation of the unfaulted cell."""
        reason, stress = bulk_label.reason.replace(" or fmax", "").rstrip("."), bulk_label["stress"] / GPa
        advice = ""
        if self.relax_cell and "cell left" in reason:
            advice = " To fix the cell, use relax_cell=False (--fixed-cell)."
        elif not self.relax_cell and stress > MAX_RESIDUAL_STRESS:
            advice = f" The residual stress is {stress:.1f} GPa: use relax_cell=True (--relax-cell)."
        return f"In the unfaulted cell, {reason}.{advice}"

    def _iter_external_jobs(self) -> Iterator[tuple[SlipSystem, SlipStep | None, FaultTask]]:
        """Yield each step of each slip system. The unfaulted cell, with step None, precedes each family."""
        started_families = set()
        for system in self._systems:
            task = _create_fault_task(self._atoms, self._plane_cells[system.family], system)
            if system.family not in started_families:
                started_families.add(system.family)
                yield system, None, task
            for step in task.list_steps(self.energies):
                yield system, step, replace(task, atoms=tilt_cell(task.atoms, step.vector))

    def faulted(self) -> Iterator[Atoms]:
        """Yield faulted copies of the input structure for an external code, limited by ``budget``.

        Relax the structure with that code first. Then relax the ions of each copy at fixed cell, with its attached
        constraint, and pass the results to `from_energies`. ``info["fault"]`` describes a copy.
        """
        for system, step, task in self._iter_external_jobs():
            description = (
                f"plane {system.plane + 1}, direction {system.direction + 1}, {step.name}" if step else "no fault"
            )
            faulted_atoms = task.atoms.copy()
            faulted_atoms.info = {"fault": f"family {system.family + 1}, {description}"}
            if step and step.is_constrained:
                faulted_atoms.set_constraint(FixCartesian(np.arange(len(faulted_atoms)), mask=(True, True, False)))
            yield faulted_atoms

    @attach_warnings
    def from_energies(self, results: Iterable[Atoms | float]) -> FaultEnergies:
        """Like `run`, but from external results for the structures of `faulted`, in the same order.

        A result is an energy in eV, or `Atoms` with a calculated energy. With `Atoms`, an unstable fault is detected.
        """
        results = list(results)
        jobs = list(self._iter_external_jobs())
        bond_length = NearestNeighborBonds.from_atoms(self._atoms).length
        if len(results) != len(jobs):
            raise InputError(f"Got {len(results)} results for {len(jobs)} faulted structures. Pass one for each.")
        reference_energies, systems = {}, {system: replace(system, values={}, problems={}) for system in self._systems}
        for number, (result, (system, step, task)) in enumerate(zip(results, jobs, strict=True), 1):
            energy, displacements = _read_external_result(result, task.atoms, number)
            if step is None:
                reference_energies[system.family] = energy
            elif problem := task.find_problem(displacements, bond_length):
                systems[system].problems[step.name] = problem
            else:
                systems[system].values[step.name] = to_fault_energy(
                    energy - reference_energies[system.family], task.atoms
                )
        return self._build_result(list(systems.values()))


def _create_fault_task(atoms: Atoms, plane_cell: SlipPlaneCell, system: SlipSystem, crystal_key: str = "") -> FaultTask:
    path_index, layer_count = (system.plane, system.direction), int(plane_cell.layers.max()) + 1
    return FaultTask(
        plane_cell.build_cell(atoms, system.plane),
        plane_cell.fault_vectors[path_index],
        plane_cell.burgers_vectors[path_index],
        layer_count,
        crystal_key,
    )


def _read_external_result(result: Atoms | float, faulted_atoms: Atoms, number: int) -> tuple[float, np.ndarray]:
    """Return the energy of an external result, and the displacements of its atoms."""
    if not isinstance(result, Atoms):
        return validate_finite(f"Result {number}, unless it is Atoms,", result), np.zeros((len(faulted_atoms), 3))
    if len(result) != len(faulted_atoms) or not np.allclose(
        result.cell.cellpar(), faulted_atoms.cell.cellpar(), atol=1e-3
    ):
        raise InputError(
            f"Result {number} has a different cell or atom count. Keep the order of faulted(), and the cell fixed."
        )
    try:
        energy = result.get_potential_energy()
    except RuntimeError as error:  # Includes ASE's PropertyNotImplementedError.
        raise InputError(f"Result {number} has no energy ({error}). Pass the energies as numbers.") from error
    return energy, compute_displacements(faulted_atoms, result)


@attach_warnings
@insert_shared_arguments
def stacking_fault(
    atoms: StructureLike,
    calc: CalculatorLike | None = None,
    *,
    database: DatabaseLike = None,
    executor: ExecutorLike = None,
    progress: Progress | None = None,
    **options: Unpack[FaultOptions],
) -> FaultEnergies:
    """Calculate the stacking-fault energies of a periodic fcc, hcp or bcc cell over its slip planes.

    Each fault is introduced by tilting the cell, and the ions are relaxed. A fault that is unstable or does not
    converge is flagged and excluded.

    Args:
        {atoms}
        {calc}
        {fault_options}
        {database}
        {executor}
        {progress}

    Returns:
        A result in mJ/m2. ``fault["intrinsic"]`` is a mean, ``fault.error("intrinsic")`` its standard error,
        ``fault.spread("intrinsic")`` the standard deviation between planes, and ``fault.values("intrinsic")`` all
        values.

    Example:
        >>> import sroase as sro
        >>> from ase.build import bulk
        >>> round(sro.stacking_fault(bulk("Ni", a=3.5214), "Wang2023")["intrinsic"])
        125
    """
    fault_filter = FaultFilter(atoms, calc=calc, **options)
    is_small = (
        executor is None and len(fault_filter._atoms) < _MIN_PARALLEL_ATOMS and isinstance(fault_filter.calc, LAMMPS)
    )
    return fault_filter.run(database=database, executor=1 if is_small else executor, progress=progress)
