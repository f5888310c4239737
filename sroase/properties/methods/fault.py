"""Property method for fault energies."""

import math
from typing import Any

import numpy as np
from ase import Atoms

from sroase.core.validation import validate_integer
from sroase.dynamics.relax import can_relax_cell
from sroase.execution.label import Label
from sroase.properties.faults.filter import DEFAULT_FAULT_STEPS, DEFAULT_SLIP_SYSTEM_COUNT, FaultFilter
from sroase.properties.method import PropertyMethod, Quantity

_ENERGY_NAMES = {"stacking_fault": "intrinsic", "unstable_fault": "unstable", "slip_energy": "slip"}
_MAX_FLAGGED_FRACTION = 0.1  # With more faults excluded, the mean of the remainder is biased.


class FaultMethod(PropertyMethod):
    """Runs `FaultFilter` with ``calc`` and ``settings``, for the requested energies only."""

    provided_properties = dict.fromkeys(_ENERGY_NAMES, Quantity("mJ/m2", 1.0))
    defaults = {"budget": DEFAULT_SLIP_SYSTEM_COUNT, "relax_cell": None, "steps": DEFAULT_FAULT_STEPS}

    def validate_settings(self, budget: int, relax_cell: bool | None, steps: int) -> dict[str, Any]:
        relax_cell = can_relax_cell(self.calc) if relax_cell is None else relax_cell
        settings = {
            "budget": validate_integer("budget", budget),
            "relax_cell": bool(relax_cell),
            "steps": validate_integer("steps", steps, 0),
        }
        return {"energies": [_ENERGY_NAMES[name] for name in self.requested_properties], **settings}

    def check(self, atoms: Atoms) -> None:
        super().check(atoms)
        FaultFilter(atoms, **self.settings)

    def measure(self, atoms: Atoms) -> Label:
        fault_filter = FaultFilter(atoms, calc=self.calc, **self.settings)
        result = fault_filter.run()
        values: dict[str, float] = {}
        for name, energy_name in zip(self.requested_properties, result.names, strict=True):
            values |= {name: result[energy_name], f"{name}_error": result.error(energy_name)}
            values[f"{name}_spread"] = result.spread(energy_name)
        is_flagged = (
            max(np.isnan(result.values(energy_name)).mean() for energy_name in result.names) > _MAX_FLAGGED_FRACTION
        )
        finite_values = {name: value for name, value in values.items() if not math.isnan(value)}
        if is_flagged:
            return Label(atoms, finite_values, "unstable", "; ".join(result.problems), fault_filter.relaxed)
        return Label(atoms, finite_values, relaxed=fault_filter.relaxed)


METHOD = FaultMethod
