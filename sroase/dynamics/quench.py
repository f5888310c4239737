"""Relaxation of an annealed structure at 0 K."""

from collections.abc import Sequence
from contextlib import closing
from typing import Any

import numpy as np
from ase import Atoms
from ase.calculators.calculator import BaseCalculator
from ase.constraints import FixAtoms, FixCartesian

from sroase.core.progress import Progress, create_progress_counter
from sroase.core.types import Calculator
from sroase.core.warning import warn
from sroase.dynamics.dynamics import Dynamics
from sroase.dynamics.minimize import is_possibly_symmetric
from sroase.dynamics.relax import Relaxer

_FMAX = 0.01  # eV/angstrom: about 1/30 of the thermal forces at room temperature.
_STRAIN_TOLERANCE = 2e-4  # The change in log volume below which the cell has converged.
_MAX_CYCLES = 10  # Each cycle relaxes the cell and then the positions.
_MAX_STEPS_PER_CYCLE = 100
_HISTORY_SIZE = 10  # ASE's default L-BFGS history would take gigabytes in a large cell.


class _DynamicsCalculator(BaseCalculator):
    """Adapts `Dynamics` to ASE's optimizers."""

    implemented_properties = ["energy", "forces"]

    def __init__(self, dynamics: Dynamics) -> None:
        super().__init__()
        self._dynamics = dynamics

    def calculate(self, atoms: Atoms, properties: Any, system_changes: Any) -> None:
        self._dynamics.mean_positions[:] = atoms.positions
        results = self._dynamics.refresh_results()
        self.results = {"energy": results.energy, "forces": results.forces}


def _relax_from_saddle(atoms: Atoms, calc: Calculator) -> bool:
    """Move ``atoms`` to a minimum with `Relaxer`, if that supports their constraints. True if they moved."""
    if not all(isinstance(constraint, FixAtoms | FixCartesian) for constraint in atoms.constraints):
        atoms.rattle(0.02)  # angstrom
        return True
    point = Relaxer(atoms, calc, cell=False, fmax=_FMAX, steps=_MAX_CYCLES * _MAX_STEPS_PER_CYCLE).run()[0]
    atoms.positions += point.x[:-6].reshape(-1, 3)
    return bool(point.x.any())


def quench(atoms: Atoms, calc: Calculator, axes: Sequence[np.ndarray], progress: Progress | None = None) -> None:
    """Relax ``atoms`` in place, under their constraints, and the cell to zero pressure along ``axes``."""
    from ase.optimize import LBFGS

    report_progress = create_progress_counter(progress, "quench", None)
    with closing(Dynamics(atoms, calc, 0.0, np.random.default_rng(0))) as dynamics:
        atoms.calc = _DynamicsCalculator(dynamics)
        for cycle in range(_MAX_CYCLES):
            previous_cell = atoms.cell.array.copy()
            dynamics.sample_volume(axes)
            optimizer = LBFGS(atoms, logfile=None, memory=_HISTORY_SIZE)
            optimizer.attach(report_progress)
            forces, positions = atoms.get_forces(), atoms.positions.copy()
            converged = optimizer.run(_FMAX, _MAX_STEPS_PER_CYCLE)
            if cycle == 0 and is_possibly_symmetric(
                forces, atoms.positions - positions
            ):  # False for a thermalized cell.
                converged &= not _relax_from_saddle(atoms, calc)
            if converged and np.allclose(
                atoms.cell, previous_cell, rtol=0, atol=_STRAIN_TOLERANCE / 3 * previous_cell.max()
            ):
                break
        else:
            max_force = np.linalg.norm(atoms.get_forces(), axis=1).max()
            warn(
                f"The quench did not converge: the maximum force is {max_force:.2g} eV/A. Relax the structure further."
            )
        atoms.calc = None
