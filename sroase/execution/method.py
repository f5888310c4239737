"""The labeling method: its cache key, and the calculation of one task on a worker."""

import numbers
import secrets
import sys
import time
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
from ase import Atoms
from threadpoolctl import ThreadpoolController

from sroase.calculators.catalogue import as_calculator
from sroase.calculators.checks import check_calculator, get_calculator_name, is_file_io_calculator, is_instance_by_name
from sroase.calculators.identity import PROBE_FAILED, describe_calculator
from sroase.core.errors import InputError
from sroase.core.types import Calculator, CalculatorLike
from sroase.execution.keys import describe_function, hash_json, hash_structure
from sroase.execution.label import Label
from sroase.execution.task import Task
from sroase.structure.conversion import drop_vacancy_markers

PropertyFunction = Callable[[Atoms], object]


def is_function(calc: object) -> bool:
    """Return whether ``calc`` is a function of ``Atoms`` that replaces a calculator."""
    return callable(calc) and not isinstance(calc, type) and not hasattr(calc, "get_potential_energy")


def resolve_calculator(
    atoms: Atoms, calc: CalculatorLike | PropertyFunction | None
) -> Calculator | PropertyFunction | None:
    """Return ``calc``, or else the calculator of ``atoms`` unless that is a ``SinglePointCalculator``."""
    return as_calculator(calc, None if is_instance_by_name(atoms.calc, "SinglePointCalculator") else atoms)


@lru_cache(maxsize=1)
def _get_thread_controller(_module_count: int) -> ThreadpoolController:
    """Locating the thread pools costs as much as a small calculation, so repeat it only after new imports."""
    return ThreadpoolController()


class LabelMethod:
    """Applies ``function`` to a `Task`, or to ``Atoms``, with the calculator ``calc`` attached. ``calc`` may be None.

    The function returns a number, a dict of numbers, ``Atoms`` with numbers in ``info``, or a `Label`. For a callable
    object, ``identity()`` and the class's ``cache_key`` define the cache key. ``elements`` lists the elements that the
    function uses in addition to those of the structure.
    """

    def __init__(
        self, calc: Calculator | None, function: Callable[..., object], *, elements: Iterable[str] = ()
    ) -> None:
        if not callable(function):
            raise InputError(f"A property must be a function of Atoms, not {function!r}.")
        if calc is not None:
            check_calculator(calc, ())
        self.calc: Any = calc
        self.function, self._elements = function, frozenset(elements)
        self.settings: dict[str, Any] = {}
        self._keys: dict[frozenset[str], str] = {}

    def _describe_function(self, elements: frozenset[str]) -> object:
        return describe_function(self.function, elements)

    def get_method_key(self, atoms: Atoms) -> str:
        """Hash all inputs except the structure, for the elements of ``atoms``."""
        elements = self._elements | atoms.symbols.species()
        if elements not in self._keys:
            calc = None if self.calc is None else describe_calculator(self.calc, elements)
            description = [calc and (calc["class"], calc["settings"]), self._describe_function(elements)]
            # A calculator that cannot be identified gets a random key, so its labels are never reused.
            self._keys[elements] = hash_json(secrets.token_hex() if PROBE_FAILED in repr(description) else description)
        return self._keys[elements]

    @property
    def names(self) -> dict[str, str]:
        """The human-readable names of the potential and the method, for the database."""
        function_name = getattr(self.function, "__name__", type(self.function).__name__)
        potential = "no calculator" if self.calc is None else get_calculator_name(self.calc)
        return {"potential": potential, "method": function_name}

    def get_task_key(self, task: Task) -> str:
        """Return the cache key of ``task``."""
        return hash_json([self.get_method_key(task.atoms), hash_structure(task.atoms, task.get_key_fields())])

    def check(self, atoms: Atoms) -> None:
        """Raise `InputError` if the calculator does not support the elements of ``atoms``."""
        if self.calc is not None:
            check_calculator(self.calc, atoms.symbols)

    def __call__(self, keyed_task: tuple[str, Task], threads: int) -> Label:
        """Calculate the label of a (cache key, task) pair with at most ``threads`` threads."""
        key, task = keyed_task
        start_time, directory = time.perf_counter(), getattr(self.calc, "directory", ".")
        needs_directory = is_file_io_calculator(self.calc)
        try:
            if needs_directory:  # Workers must not share input and output files.
                self.calc.directory = Path(directory, key)
            with _get_thread_controller(len(sys.modules)).limit(limits=threads):
                label = _convert_to_label(task.atoms, self._calculate(task))
        finally:
            if needs_directory:
                self.calc.directory = directory
        return replace(label, seconds=time.perf_counter() - start_time)

    def _calculate(self, task: Task) -> object:
        atoms = task.atoms.copy()
        if self.calc is not None:
            if hasattr(self.calc, "reset"):
                self.calc.reset()  # The label must not depend on the worker's previous tasks.
            if "forces" in getattr(self.calc, "implemented_properties", ("forces",)):
                atoms = drop_vacancy_markers(atoms)  # Only lattice models accept vacancy sites.
            atoms.calc = self.calc
        return task.apply_function(self.function, atoms)


def _convert_to_label(atoms: Atoms, result: object) -> Label:
    """Convert the return value of a method's function to a label of ``atoms``."""
    if isinstance(result, Label):
        return result
    relaxed = None
    if isinstance(result, Atoms):
        relaxed = Atoms(numbers=result.numbers, positions=result.positions, cell=result.cell, pbc=result.pbc)
        result = result.info
    outputs: Mapping[Any, Any] = result if isinstance(result, Mapping) else {"value": result}
    scalars = {
        str(name): item.item() if getattr(item, "shape", None) in ((), (1,)) else item for name, item in outputs.items()
    }
    values = {name: float(item) for name, item in scalars.items() if isinstance(item, numbers.Real)}
    values = {name: value for name, value in values.items() if name not in ("stable", "cubic")}
    if not values:
        raise InputError(f"The function returned {result!r:.80}. It must return a number or a dict of numbers.")
    reason = str(scalars.get("elastic_problems", ""))
    if not reason and scalars.get("stable", True) in (False, 0):
        reason = "some strain lowers the energy" if "C11" in values else "the function marked it as not stable"
    if not reason and not np.isfinite(list(values.values())).all():
        reason = "a value is NaN or infinite"
    return Label(atoms, values, "unstable" if reason else "ok", reason, relaxed)
