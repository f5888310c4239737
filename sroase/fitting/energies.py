"""Energies of many decorations of one cell, evaluated serially or on an executor."""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from ase import Atoms

from sroase.calculators.energy import calculate_lattice_energy
from sroase.core.progress import Progress, as_progress
from sroase.core.types import Calculator, ExecutorLike
from sroase.dynamics.dynamics import supports_forces
from sroase.dynamics.relax import relax
from sroase.execution.parallel_map import map_parallel
from sroase.structure.conversion import drop_vacancy_markers
from sroase.structure.sites import set_types

_PROBE_DISPLACEMENT = 0.02  # Angstrom, for the finite-difference force constant.
_ATOMS_PER_TASK = 5000  # Amortizes the dispatch of a task. A relaxation counts as 20 single points.


@dataclass(frozen=True)
class CellTemplate:
    """A cell whose ``sites`` can be decorated with any configuration of ``species``."""

    atoms: Atoms
    sites: np.ndarray
    species: tuple[str, ...]

    def decorate(self, types: np.ndarray) -> Atoms:
        """Return a copy with the species indices ``types`` on the sites."""
        atoms = self.atoms.copy()
        set_types(atoms, self.sites, self.species, types)
        return atoms


class CellEnergies(NamedTuple):
    """Per cell: its energy and estimated relaxation energy in eV, and a failure message (empty on success)."""

    energies: np.ndarray
    relaxation_energies: np.ndarray
    problems: list[str]


@dataclass(frozen=True)
class CellEnergyEvaluator:
    """The calculator, relaxation settings and executor that give the energies of decorated cells."""

    calc: Calculator
    relax: bool = False
    relax_cell: bool = False
    executor: ExecutorLike = 1
    progress: Progress | None = None

    def __call__(
        self, template: CellTemplate, configurations: np.ndarray, *, estimate_relaxation: bool = False
    ) -> CellEnergies:
        """Evaluate each row of ``configurations``.

        Relaxation energies are zero unless ``estimate_relaxation`` is set.
        """
        relax_cell = self.relax_cell if self.relax or self.relax_cell else None
        force_constant = (
            _estimate_force_constant(self.calc, template.decorate(configurations[0]))
            if estimate_relaxation and supports_forces(self.calc)
            else np.inf
        )
        batch_size = int(
            np.clip(
                _ATOMS_PER_TASK // (len(template.atoms) * (1 if relax_cell is None else 20)),
                1,
                len(configurations) // 8 + 1,
            )
        )
        report_progress = as_progress(self.progress)
        batches = map_parallel(
            partial(_evaluate_batch, self.calc, template, relax_cell, force_constant),
            np.split(configurations, range(batch_size, len(configurations), batch_size)),
            self.executor,
            progress=lambda _, done, __: report_progress(
                "fit", min(done * batch_size, len(configurations)), len(configurations)
            ),
        )
        energies, relaxation_energies, problems = zip(*(result for batch in batches for result in batch), strict=True)
        return CellEnergies(np.array(energies), np.array(relaxation_energies), list(problems))


def _estimate_force_constant(calc: Calculator, atoms: Atoms) -> float:
    """Return the force constant along the forces in eV/A^2, or infinity if it is not positive."""
    atoms = drop_vacancy_markers(atoms).copy()
    forces = np.array(calc.get_forces(atoms))
    displacements = _PROBE_DISPLACEMENT * forces / max(np.abs(forces).max(), 1e-9)
    atoms.positions += displacements
    force_constant = float(
        np.vdot(displacements, forces - calc.get_forces(atoms)) / max(np.vdot(displacements, displacements), 1e-30)
    )
    return force_constant if force_constant > 0 else np.inf


def _evaluate_batch(
    calc: Calculator, template: CellTemplate, relax_cell: bool | None, force_constant: float, configurations: np.ndarray
) -> list[tuple[float, float, str]]:
    """Return the energy, estimated relaxation energy and failure message of each configuration.

    With ``relax_cell=None`` nothing is relaxed.
    """
    results = []
    for types in configurations:
        atoms, relaxation_energy = template.decorate(types), 0.0
        if force_constant < np.inf:
            relaxation_energy = -float(np.sum(calc.get_forces(drop_vacancy_markers(atoms)) ** 2)) / (2 * force_constant)
        if relax_cell is None:
            results.append((calculate_lattice_energy(atoms, calc), relaxation_energy, ""))
        else:
            result = relax(atoms, calc, relax_cell=relax_cell)
            results.append((result.energy, relaxation_energy, "; ".join(result.problems)))
    return results
