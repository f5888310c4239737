"""The result of one calculation on one structure."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

from ase import Atoms

from sroase.core.results import BaseResult
from sroase.core.table import Table


@dataclass(frozen=True, eq=False, repr=False)
class Label(BaseResult):
    """The result for the structure ``atoms``. ``label["C11"]`` returns an entry of ``values``, or NaN if it is missing.

    ``status`` is ``"ok"``, ``"unstable"`` (calculated, but unreliable) or ``"failed"`` (an error), and ``reason``
    explains the last two. ``relaxed`` is the relaxed structure that the values refer to, if any. ``reused`` is true for
    a cached label. ``data`` holds non-scalar results. ``error`` is the exception of a calculation that failed in this
    run.
    """

    atoms: Atoms
    values: dict[str, float] = field(default_factory=dict)
    status: str = "ok"
    reason: str = ""
    relaxed: Atoms | None = None
    seconds: float = 0.0
    reused: bool = False
    data: dict[str, Any] = field(default_factory=dict)
    error: Exception | None = None

    _exported = ("values", "status", "reason", "seconds", "reused")

    @property
    def ok(self) -> bool:
        """Whether the status is ``"ok"``."""
        return self.status == "ok"

    def __getitem__(self, name: str) -> float:
        return self.values.get(name, math.nan)

    def merge(self, other: "Label") -> "Label":
        """Combine the values of two labels. The status is ``"ok"`` only if that of both is."""
        return replace(
            other if self.ok else self,
            values=self.values | other.values,
            relaxed=other.relaxed if self.relaxed is None else self.relaxed,
            seconds=self.seconds + other.seconds,
            reused=self.reused and other.reused,
            data=self.data | other.data,
        )

    def table(self) -> Table:
        title = f"Label of {self.atoms.get_chemical_formula()}: {self.status}"
        return Table(["property", "value"], list(self.values.items()), title, [self.reason])
