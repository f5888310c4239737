"""The registry of named properties, through which `label`, the closed loop and the survey calculate them."""

import importlib
import pkgutil
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from functools import cache
from typing import Any, ClassVar, NamedTuple

import numpy as np
from ase import Atoms

from sroase.calculators.catalogue import as_calculator
from sroase.calculators.checks import check_calculator
from sroase.core.errors import InputError
from sroase.core.types import Calculator, CalculatorLike
from sroase.core.warning import capture_warnings
from sroase.execution.keys import hash_json, hash_structure
from sroase.execution.label import Label
from sroase.execution.method import LabelMethod, PropertyFunction, is_function
from sroase.execution.task import Task
from sroase.lattice.bonds import NearestNeighborBonds
from sroase.lattice.vacuum import check_vacuum
from sroase.properties import methods
from sroase.properties.point_defects.environments import LocalEnvironments
from sroase.properties.regression import MAX_COMPOUND_SITES

DEFAULT_METHOD = "elastic"
_ABBREVIATIONS = {"energy": "energy_per_atom", "bulk": "bulk_modulus", "shear": "shear_modulus"}


class Quantity(NamedTuple):
    """The ``unit`` of a property, and the default tolerance of a target value."""

    unit: str
    tol: float


def update_key_for_saddle_check(key: str, atoms: Atoms) -> str:
    """Return ``key``, or a new key if a label of ``atoms`` stored without a saddle-point check may be wrong.

    That applies to symmetric structures other than perfect crystals.
    """
    distinct_count = LocalEnvironments(
        atoms, np.zeros(len(atoms)), NearestNeighborBonds.from_atoms(atoms).length, None
    ).distinct_atom_count
    is_symmetric = distinct_count <= 0.75 * len(atoms)  # Even a single mirror plane pairs a quarter of the atoms.
    if not is_symmetric or (distinct_count <= MAX_COMPOUND_SITES and atoms.pbc.all() and not check_vacuum(atoms)):
        return key
    return hash_json([key, "saddle points"])


class PropertyMethod(LabelMethod, ABC):
    """A calculation of ``provided_properties``, of which ``requested_properties`` are needed.

    A subclass defines the ``defaults`` of its settings, and implements `validate_settings` and `measure`. Incrementing
    ``version`` invalidates stored labels.
    """

    provided_properties: ClassVar[dict[str, Quantity]]
    defaults: ClassVar[dict[str, Any]]
    version: ClassVar[int] = 1

    def __init__(self, calc: Calculator | None, settings: Mapping[str, Any], names: Sequence[str] = ()) -> None:
        if not isinstance(settings, Mapping):
            raise InputError(f"`settings` must be a dict, not {settings!r}.")
        if unknown_names := sorted(set(settings) - set(self.defaults)):
            raise InputError(f"Unknown setting {unknown_names[0]!r}. Choose from: {', '.join(self.defaults)}.")
        super().__init__(calc, type(self))
        self.requested_properties = [name for name in self.provided_properties if name in names]
        self.settings = self.validate_settings(**{**self.defaults, **settings})
        check_calculator(calc, (), stress=bool(self.settings.get("relax_cell", True)))

    @abstractmethod
    def validate_settings(self, *args: Any, **settings: Any) -> dict[str, Any]:
        """Return the validated settings, which enter the cache key."""

    def _describe_function(self, elements: frozenset[str]) -> object:
        return [self.version, self.settings]

    def get_task_key(self, task: Task) -> str:
        return update_key_for_saddle_check(
            hash_json([self.get_method_key(task.atoms), hash_structure(task.atoms)]), task.atoms
        )

    def _calculate(self, task: Task) -> object:
        with capture_warnings(silent=True):  # The label records any problem.
            return self.measure(task.atoms.copy())

    @abstractmethod
    def measure(self, atoms: Atoms) -> Atoms | Label:
        """Calculate the properties of ``atoms``, which is a copy of the input structure."""


@cache
def load_property_methods() -> dict[str, type[PropertyMethod]]:
    """Return all property methods by module name."""
    names = sorted(module.name for module in pkgutil.iter_modules(methods.__path__))
    return {name: importlib.import_module(f"{methods.__name__}.{name}").METHOD for name in names}


def get_known_properties() -> dict[str, Quantity]:
    """Return all named properties."""
    return {
        name: quantity
        for method in load_property_methods().values()
        for name, quantity in method.provided_properties.items()
    }


def normalize_property_name(name: object) -> str:
    """Return the canonical form of a property name, ignoring case, spaces and hyphens."""
    text = "_".join(str(name).lower().replace("'", "").replace("-", " ").split())
    return _ABBREVIATIONS.get(text, text)


def find_property(name: object, candidates: Iterable[str] | None = None) -> str:
    """Return the member of ``candidates`` (default: all properties) that matches ``name`` or its abbreviation."""
    candidates = list(get_known_properties() if candidates is None else candidates)
    matches = (
        [name]
        if name in candidates
        else [
            candidate for candidate in candidates if normalize_property_name(candidate) == normalize_property_name(name)
        ]
    )
    if not matches:
        raise InputError(f"Unknown property {name!r}. Choose from: {', '.join(candidates)}.")
    return matches[0]


def resolve_methods(
    calc: CalculatorLike | PropertyFunction | None,
    function: PropertyFunction | None = None,
    settings: Mapping[str, Any] | None = None,
    properties: str | Sequence[str] | None = None,
) -> list[LabelMethod]:
    """Return the methods for these arguments of `label`: ``function``, or the methods that provide ``properties``.

    A key of ``settings`` that names a method contains that method's settings. Other keys go to the first method.
    """
    calculator: Any = as_calculator(calc)
    if function is None and is_function(calculator):
        calculator, function = None, calculator
    if function is not None:
        if settings and callable(function):
            raise InputError("`settings` is invalid with a function. Bind its arguments with functools.partial.")
        if properties is not None:
            raise InputError("`properties` is invalid with a function, which defines its values. Omit one of the two.")
        return [LabelMethod(calculator, function)]
    names = [find_property(name) for name in ([properties] if isinstance(properties, str) else properties or ())]
    method_classes, settings = load_property_methods(), dict(settings or {})
    method_names = [
        key for key, method_class in method_classes.items() if set(names) & set(method_class.provided_properties)
    ]
    method_names = method_names or [DEFAULT_METHOD]
    settings_by_method = {key: settings.pop(key) for key in method_classes if key in settings}
    first_settings = settings_by_method.get(method_names[0], settings)
    settings_by_method[method_names[0]] = (
        settings | first_settings if isinstance(first_settings, dict) else first_settings
    )
    return [method_classes[key](calculator, settings_by_method.get(key, {}), names) for key in method_names]
