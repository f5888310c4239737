"""Fault energies over the slip planes of a cell: their mean, standard error and standard deviation."""

import math
from collections import Counter
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from sroase.core.files import to_json_compatible
from sroase.core.results import BaseResult
from sroase.core.table import Table, format_with_error
from sroase.core.validation import validate_choice

_ENERGY_LABELS = {"intrinsic": "intrinsic fault", "unstable": "unstable fault", "slip": "diffuse antiphase boundary"}
_CURVE_POINTS = 201


@dataclass(frozen=True, eq=False)
class SlipSystem:
    """One direction on one plane of a family, with the energies (``values``) of its steps in mJ/m2."""

    family: int
    plane: int
    direction: int
    values: dict[str, float] = field(default_factory=dict)
    problems: dict[str, str] = field(default_factory=dict)

    def curve(self, end: str) -> np.ndarray | None:
        """Return the generalized stacking-fault curve up to the step ``end``: a clamped spline on a uniform grid."""
        from scipy.interpolate import CubicSpline

        points = sorted((float(name), value) for name, value in self.values.items() if name[0] == "0")
        if not points or end not in self.values or any(name[0] == "0" for name in self.problems):
            return None
        spline = CubicSpline(*zip((0, 0), *points, (1, self.values[end]), strict=True), bc_type="clamped")
        return spline(np.linspace(0, 1, _CURVE_POINTS))


@dataclass(frozen=True, eq=False, repr=False)
class FaultEnergies(BaseResult):
    """Fault energies in mJ/m2: ``fault["intrinsic"]`` is the mean over ``systems``, and `error` its standard error.

    ``names`` lists those of ``"intrinsic"``, ``"unstable"`` and ``"slip"`` that were requested and exist for the
    lattice. ``pure`` is true if all planes are equivalent.
    """

    lattice: str
    names: tuple[str, ...]
    systems: list[SlipSystem]
    pure: bool = False
    errors: dict[str, float] = field(default_factory=dict)
    notes: tuple[str, ...] = ()

    def curves(self) -> list[np.ndarray | None]:
        """Return the generalized stacking-fault curve of each slip system."""
        return [system.curve("slip" if self.lattice == "bcc" else "intrinsic") for system in self.systems]

    def values(self, name: str) -> np.ndarray:
        """Return the energy of each slip system, with NaN for flagged ones."""
        if validate_choice(f"fault energy of this {self.lattice} cell", name, self.names) == "unstable":
            return np.array([np.nan if curve is None else curve.max() for curve in self.curves()])
        return np.array([system.values.get(name, np.nan) for system in self.systems])

    def _get_valid_values(self, name: str) -> np.ndarray:
        values = self.values(name)
        return values[~np.isnan(values)]

    def __getitem__(self, name: str) -> float:
        return float(values.mean()) if len(values := self._get_valid_values(name)) else math.nan

    def spread(self, name: str) -> float:
        """Return the standard deviation between slip systems. It decreases with the area of the planes."""
        values = self._get_valid_values(name)
        if len(values) > 1:
            return float(values.std(ddof=1))
        return 0.0 if self.pure else math.nan

    def error(self, name: str) -> float:
        """Return the standard error of the mean: its standard deviation between equivalently prepared cells."""
        return self.errors.get(validate_choice("fault energy", name, self.names), 0.0)

    @property
    def problems(self) -> tuple[str, ...]:
        """The most frequent reasons for excluding faults, with their counts."""
        reasons = Counter(reason for system in self.systems for reason in set(system.problems.values()))
        return tuple(
            f"on {count} of {len(self.systems)} slip systems, {reason}" for reason, count in reasons.most_common(3)
        )

    def as_dict(self) -> dict[str, Any]:
        """Return the result as JSON-compatible types."""
        statistics = {"mean": self.__getitem__, "error": self.error, "spread": self.spread, "values": self.values}
        energies = {name: {key: compute(name) for key, compute in statistics.items()} for name in self.names}
        systems = [{key: getattr(system, key) for key in ("family", "plane", "direction")} for system in self.systems]
        messages = {"problems": self.problems, "notes": self.notes}
        return to_json_compatible(
            {"lattice": self.lattice, "unit": "mJ/m2", **energies, "systems": systems, **messages}
        )

    def table(self) -> Table:
        rows = [
            [_ENERGY_LABELS[name], format_with_error(self[name], self.error(name) or math.nan, 1), self.spread(name)]
            + [len(self._get_valid_values(name))]
            for name in self.names
        ]
        planes = {"fcc": "{111}", "hcp": "basal", "bcc": "{110}"}[self.lattice]
        notes = [
            *(f"Flagged and excluded, which may bias the mean: {reason}." for reason in self.problems),
            *self.notes,
        ]
        if any(map(math.isnan, self.errors.values())):
            notes.append("A standard error requires at least three planes.")
        title = f"Fault energies on the {planes} planes of {self.lattice}, in mJ/m2"
        return Table(["energy", "mean", "std. dev.", "faults"], rows, title, notes, digits=1)
