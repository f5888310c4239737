"""The relaxed host cell of a point defect, and the execution of defect relaxations in it."""

from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import dataclass

import numpy as np
from ase import Atoms

from sroase.core.errors import CalculationError, InputError
from sroase.core.progress import Progress, create_progress_counter
from sroase.core.types import Calculator, ExecutorLike
from sroase.dynamics.relax import get_free_mask
from sroase.execution.batch import label_with_method, run_tasks
from sroase.execution.database import LabelStore
from sroase.execution.label import Label
from sroase.execution.method import LabelMethod
from sroase.execution.task import StructureTask, Task
from sroase.properties.method import update_key_for_saddle_check
from sroase.properties.point_defects.relaxation import FULL_CELL, DefectRelaxation, DefectTask, HostRelaxation
from sroase.structure.derived import build_derived_cell

DEFAULT_DEFECT_STEPS = 300  # Force calls per relaxation.
_TYPICAL_CALLS_PER_DEFECT = 8
_LINEAR_SCALES = (0.998, 1.002)  # Of the cell, for the bulk modulus.
_MIN_PARALLEL_SECONDS = 6.0  # Shorter jobs finish before the workers have started.


class _HostMethod(LabelMethod):
    def get_task_key(self, task: Task) -> str:
        return update_key_for_saddle_check(super().get_task_key(task), task.atoms)


class RelaxedHost:
    """Relaxed ``atoms`` with their ``energy``, ``pressure``, maximum ``stress``, and per-atom ``energies`` or None."""

    def __init__(self, atoms: Atoms, calc: Calculator, store: LabelStore, *, relax_cell: bool, steps: int) -> None:
        method = _HostMethod(calc, HostRelaxation(relax_cell, steps))
        (label,) = label_with_method(method, [atoms], store, 1)
        if isinstance(label.error, InputError):
            raise label.error
        if not label.ok or label.relaxed is None:
            advice = (
                "Increase `steps` (--steps)" if "force calls" in label.reason else "Check the cell and the potential"
            )
            if relax_cell and "left its lattice" in label.reason:
                advice = "To fix the cell, use relax_cell=False (--fixed-cell)"
            raise CalculationError(f"In the defect-free cell, {label.reason.rstrip('.')}. {advice}.")
        self.atoms = build_derived_cell(atoms, label.relaxed.positions, label.relaxed.cell)
        self.fixed_mask = ~get_free_mask(atoms).any(axis=1)
        self.calc, self.store, self.steps, self.key = calc, store, steps, method.get_task_key(StructureTask(atoms))
        self.energy = label["energy"]
        self.stress = label["stress"]
        self._seconds_per_call = label.seconds / label["calls"]
        self.pressure = label["pressure"]
        self.kink_forces = np.asarray(label.data.get("kinks", np.zeros((len(atoms), 3))))
        self.energies = np.asarray(label.data["energies"]) if "energies" in label.data else None

    def compute_bulk_modulus(self) -> float:
        """Return the bulk modulus in eV/A^3, over a pressure range comparable to that of a transmutation."""
        cells = [
            build_derived_cell(self.atoms, self.atoms.positions * scale, self.atoms.cell * scale)
            for scale in _LINEAR_SCALES
        ]
        compressed, expanded = (
            RelaxedHost(cell, self.calc, self.store, relax_cell=False, steps=self.steps) for cell in cells
        )
        return (compressed.pressure - expanded.pressure) / (_LINEAR_SCALES[1] ** 3 - _LINEAR_SCALES[0] ** 3)

    def select_executor(self, task_count: int, executor: ExecutorLike) -> ExecutorLike:
        """Return ``executor``, or 1 (serial) if it is None and the estimated run time is short."""
        return (
            1
            if executor is None
            and task_count * _TYPICAL_CALLS_PER_DEFECT * self._seconds_per_call < _MIN_PARALLEL_SECONDS
            else executor
        )

    def create_substitution(
        self, indices: Sequence[int] | np.ndarray, atomic_number: int, level: int = FULL_CELL
    ) -> DefectTask:
        """Return the task that replaces the atoms ``indices`` with the element ``atomic_number``."""
        marker_atoms = Atoms([atomic_number] * len(indices), self.atoms.positions[list(indices)])
        return DefectTask(marker_atoms, tuple(map(int, indices)), int(atomic_number), level)


@dataclass
class DefectRunner:
    """Runs defect tasks on a ``host``. With ``stress``, their labels include the pressure change."""

    host: RelaxedHost
    executor: Executor
    progress: Progress | None
    stress: bool = False

    def __post_init__(self) -> None:
        host = self.host
        function = DefectRelaxation(host.atoms, host.fixed_mask, host.kink_forces, host.key, host.steps, self.stress)
        self._method = LabelMethod(host.calc, function, elements=host.atoms.symbols.species())

    def __call__(self, tasks: Sequence[DefectTask], stage: str) -> list[Label]:
        advance_progress = create_progress_counter(self.progress, stage, len(tasks)) if tasks else None
        return run_tasks(self._method, tasks, self.host.store, self.executor, advance=advance_progress)
