"""The base class of calculators that call a compiled library in the current process."""

import threading
from typing import Any

import numpy as np
from ase import Atoms
from ase.calculators.calculator import Calculator, all_changes

from sroase.core.errors import InputError


class LibraryCalculator[Engine](Calculator):
    """Subclasses implement `_compute`, which restarts ``_engine`` if it is None, as it is after unpickling."""

    implemented_properties = ["energy", "free_energy", "energies", "forces", "stress"]

    def __init__(self) -> None:
        super().__init__()
        self._lock = threading.RLock()
        self._engine: Engine | None = None

    def _compute(self, atoms: Atoms) -> dict[str, Any]:
        raise NotImplementedError

    def check_state(self, atoms: Atoms, tol: float = 1e-15) -> list[str]:
        """List the changes since the last call. An exact comparison is several times faster than ASE's."""
        previous = self.atoms
        if previous is None:
            return list(all_changes)
        pairs = {
            "positions": (previous.positions, atoms.positions),
            "numbers": (previous.numbers, atoms.numbers),
            "cell": (previous.cell.array, atoms.cell.array),
            "pbc": (previous.pbc, atoms.pbc),
            "initial_charges": (previous.get_initial_charges(), atoms.get_initial_charges()),
        }
        return [name for name, (old_value, new_value) in pairs.items() if not np.array_equal(old_value, new_value)]

    def get_property(self, name: str, atoms: Atoms | None = None, allow_calculation: bool = True) -> Any:
        """Return one property. A lock serializes calls from different threads."""
        with self._lock:
            return super().get_property(name, atoms, allow_calculation)

    def calculate(self, atoms: Atoms | None = None, properties: object = None, system_changes: object = None) -> None:
        """Compute all implemented properties."""
        with self._lock:
            self.results = {}
            if atoms is not None:
                self.atoms = atoms.copy()
            if self.atoms is None or not len(self.atoms):
                raise InputError("There are no atoms to calculate. Pass a non-empty structure.")
            self.results = self._compute(self.atoms)

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_engine": None, "_lock": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _lock=threading.RLock())
