"""Training data of a closed loop: verified structures from the database and from new calculations."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, cast

import numpy as np
from ase import Atoms

from sroase.calculators.checks import supports_stress
from sroase.calculators.identity import describe_value
from sroase.core.errors import CalculationError, InputError
from sroase.core.types import Calculator, DatabaseLike, ExecutorLike
from sroase.execution.batch import label_with_method
from sroase.execution.database import LabelStore
from sroase.execution.label import Label
from sroase.execution.method import LabelMethod, PropertyFunction, is_function
from sroase.execution.task import StructureTask
from sroase.properties.method import find_property, resolve_methods
from sroase.workflows.loop.training import ConfigurationSpace


@dataclass(eq=False)
class Trial:
    """One structure and its verified ``values`` (P,), which are NaN unless ``status`` is ``"ok"``.

    ``origin`` is ``"database"``, ``"explore"``, ``"gradient"`` or ``"swap"``. For the last two, ``predicted`` holds the
    surrogate's prediction before the calculation, and ``errors`` its standard deviations.
    """

    types: np.ndarray
    origin: str
    predicted: np.ndarray | None = None
    errors: np.ndarray | None = None
    values: np.ndarray = field(default_factory=lambda: np.zeros(0))
    status: str = "ok"
    reason: str = ""
    relaxed: Atoms | None = None


def _compute_unrelaxed_energy(atoms: Atoms) -> dict[str, float]:
    return {"energy_per_atom": atoms.get_potential_energy() / len(atoms)}


class EnergyMethod(LabelMethod):
    """The unrelaxed energy per atom, for a calculator that does not provide stress."""

    # The description under which these labels are stored. It is part of their cache key: never change it.
    _DESCRIPTION = (
        "970064017c00a0000000000000000000000000000000000000000000a6000000ab0000000000000000007403000000000000000000007c"
        "00a6010000ab0100000000000000007a0b000069015300",
        ("get_potential_energy", "len"), (), "None", "'energy_per_atom'",
    )  # fmt: skip

    def __init__(self, calc: Calculator) -> None:
        super().__init__(calc, _compute_unrelaxed_energy)

    def _describe_function(self, elements: frozenset[str]) -> object:
        return [[self._DESCRIPTION], [], {}]


def _describe_calculator(calc: Calculator | PropertyFunction | None, example: Atoms) -> object:
    return None if is_function(calc) else describe_value(calc, example.symbols.species())


def get_target_names(targets: Mapping[Any, object]) -> list[str]:
    """Return the name of each key of ``targets``: the string itself, or a unique name for a function."""
    names: list[str] = []
    for key in targets:
        name = getattr(key, "__name__", "property").replace("<lambda>", "property") if callable(key) else str(key)
        is_duplicate = callable(key) and (name in names or name in targets)
        names.append(f"{name}{len(names) + 1}" if is_duplicate else name)
    return names


class TrainingData:
    """``trials``, one per distinct structure, each with a value for every key of ``targets``.

    Elastic constants, fault energies and user-defined functions are calculated and stored separately, so that a loop
    with different targets can reuse them.
    """

    def __init__(
        self,
        configuration_space: ConfigurationSpace,
        targets: Mapping[Any, object],
        calc: Calculator | PropertyFunction | None,
        settings: Mapping[str, Any] | None,
        database: DatabaseLike,
    ) -> None:
        self.configuration_space, self.trials, self.evaluation_count = configuration_space, list[Trial](), 0
        self.evaluated_keys: set[bytes] = set()
        self._methods: list[LabelMethod] = []
        self._sources: list[tuple[int, str]] = []  # Method index and value name of each property.
        names = [key if is_function(calc) else find_property(key) for key in targets if not callable(key)]
        if names == ["energy_per_atom"] and calc is not None and not (is_function(calc) or supports_stress(calc)):
            if settings:
                raise InputError("settings is invalid for a calculator without stress, since nothing is relaxed.")
            self._methods.append(EnergyMethod(cast(Calculator, calc)))
        elif names:
            self._methods += resolve_methods(calc, None, settings, None if is_function(calc) else names)
        elif settings:
            raise InputError("`settings` applies to ElasticFilter and FaultFilter, which no target uses. Omit it.")
        method_indices = {
            name: index
            for index, method in enumerate(self._methods)
            for name in getattr(method, "provided_properties", ())
        }
        for key, name in zip(targets, get_target_names(targets), strict=True):
            if callable(key):
                self._methods += resolve_methods(None if is_function(calc) else calc, key)
                self._sources.append((len(self._methods) - 1, name))
            else:
                property_name = names.pop(0)
                self._sources.append((method_indices.get(property_name, 0), property_name))
        example = configuration_space.build_atoms(configuration_space.sites.draw_random_types(np.random.default_rng(0)))
        for method in self._methods:
            method.check(example)
        self._calc, self._calculator_description = calc, _describe_calculator(calc, example)
        self._example, self._store = example, LabelStore.from_database(database)

    @property
    def valid_trials(self) -> list[Trial]:
        """The trials with status ``"ok"``."""
        return [trial for trial in self.trials if trial.status == "ok"]

    def check_calculator(self) -> None:
        """Raise InputError if the calculator parameters have changed, which would make the labels inconsistent."""
        if _describe_calculator(self._calc, self._example) != self._calculator_description:
            raise InputError(
                "The calculator parameters have changed since this loop was created. Create a new ClosedLoop."
            )

    def load(self) -> None:
        """Add the stored labels of this cell in key order, which is independent of their completion order."""
        stored = [self._store.select_labels(method, self._example) for method in self._methods]
        for _, label in sorted(stored[0].items()):
            types = self.configuration_space.extract_types(label.atoms)
            if types is not None and types.tobytes() not in self.evaluated_keys:
                keys = [
                    method.get_task_key(StructureTask(self.configuration_space.build_atoms(types)))
                    for method in self._methods
                ]
                if all(key in labels for key, labels in zip(keys, stored, strict=True)):
                    self._add(Trial(types, "database"), [labels[key] for key, labels in zip(keys, stored, strict=True)])

    def verify(self, trials: list[Trial], executor: ExecutorLike, advance: Callable[[], object]) -> None:
        """Calculate the values of ``trials``, and add them to the training data."""
        structures = [self.configuration_space.build_atoms(trial.types) for trial in trials]
        try:
            labels_by_method = [
                label_with_method(method, structures, self._store, executor, advance=None if index else advance)
                for index, method in enumerate(self._methods)
            ]
        except (KeyboardInterrupt, CalculationError):  # Retain the finished labels, which may include the best one.
            previous_count = len(self.trials)
            self.load()
            self.evaluation_count += len(self.trials) - previous_count
            raise
        for trial, *labels in zip(trials, *labels_by_method, strict=True):
            self._add(trial, labels)
            self.evaluation_count += not all(label.reused for label in labels)

    def _add(self, trial: Trial, labels: list[Label]) -> None:
        trial.values = np.full(len(self._sources), np.nan)
        trial.relaxed = next((label.relaxed for label in labels if label.relaxed is not None), None)
        if invalid_labels := [label for label in labels if not label.ok]:
            trial.status, trial.reason = invalid_labels[0].status, invalid_labels[0].reason
        else:
            for column, (index, name) in enumerate(self._sources):
                values = labels[index].values
                is_only_property = sum(source == index for source, _ in self._sources) == 1
                key = "value" if is_only_property and list(values) == ["value"] else find_property(name, values)
                trial.values[column] = values[key]
        self.trials.append(trial)
        self.evaluated_keys.add(trial.types.tobytes())
