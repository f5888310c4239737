"""Property method for the yield stress and the contribution of short-range order."""

import math
from typing import Any

from ase import Atoms

from sroase.core.validation import validate_integer
from sroase.execution.keys import hash_json
from sroase.execution.label import Label
from sroase.execution.task import Task
from sroase.properties.faults.filter import DEFAULT_FAULT_STEPS, DEFAULT_SLIP_SYSTEM_COUNT
from sroase.properties.method import PropertyMethod, Quantity
from sroase.properties.solute_theory import THEORIES
from sroase.properties.strength import (
    DEFAULT_STRAIN_RATE,
    DEFAULT_TEMPERATURE_K,
    create_slip_filter,
    strength,
    validate_test_conditions,
)

_CONTRIBUTIONS = {"yield_strength": "yield", "order_strength": "order", "strength": "total"}


class StrengthMethod(PropertyMethod):
    """Runs `strength` with ``calc`` and ``settings``."""

    provided_properties = dict.fromkeys(_CONTRIBUTIONS, Quantity("MPa", 10.0))
    defaults = {
        "temperature_K": DEFAULT_TEMPERATURE_K,
        "strain_rate": DEFAULT_STRAIN_RATE,
        "budget": DEFAULT_SLIP_SYSTEM_COUNT,
        "steps": DEFAULT_FAULT_STEPS,
    }

    def validate_settings(self, temperature_K: float, strain_rate: float, budget: int, steps: int) -> dict[str, Any]:
        values = (
            *validate_test_conditions(temperature_K, strain_rate),
            validate_integer("budget", budget),
            validate_integer("steps", steps),
        )
        return dict(zip(self.defaults, values, strict=True))

    def check(self, atoms: Atoms) -> None:
        super().check(atoms)
        create_slip_filter(atoms, self.calc)

    def get_task_key(self, task: Task) -> str:
        key = super().get_task_key(task)
        is_bcc = create_slip_filter(task.atoms, self.calc).lattice == "bcc"
        return hash_json([key, THEORIES["bcc"].decay]) if is_bcc else key

    def measure(self, atoms: Atoms) -> Label:
        result = strength(atoms, self.calc, executor=1, **self.settings)
        values = {name: result[term] for name, term in _CONTRIBUTIONS.items()}
        if math.isnan(result["order"]):
            return Label(atoms, values, "unstable", " ".join(result.warnings), result.relaxed)
        errors = {
            f"{name}_error": result.error(term) for name, term in _CONTRIBUTIONS.items() if result.error(term) >= 0
        }
        return Label(atoms, values | errors, relaxed=result.relaxed)


METHOD = StrengthMethod
