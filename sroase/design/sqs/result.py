"""The result of an SQS search."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from ase import Atoms

from sroase.core.results import BaseResult
from sroase.core.table import Table
from sroase.core.version import __version__
from sroase.order.clusters import ClusterOrder
from sroase.structure.formula import count_element_amounts, format_amounts


@dataclass(frozen=True, eq=False, repr=False)
class SQSResult(BaseResult):
    """The best cell, ``atoms``, with its ``clusters``, and all requested ``cells`` with their ``scores``.

    ``optimal`` is true if provably no cell has a lower score. ``reason`` states why the search ended.
    """

    cells: list[Atoms]
    scores: list[float]
    clusters: ClusterOrder
    optimal: bool
    interrupted: bool
    reason: str
    shapes: str
    seed: int

    @property
    def atoms(self) -> Atoms:
        """The cell with the lowest score."""
        return self.cells[0]

    @property
    def score(self) -> float:
        """The mcsqs score of the best cell. Lower is better."""
        return self.scores[0]

    def as_dict(self) -> dict[str, Any]:
        """Return the result in JSON-compatible types."""
        fields = {name: getattr(self, name) for name in ("scores", "optimal", "reason", "shapes", "seed")}
        cell = {"formula": format_amounts(count_element_amounts(self.atoms)), "cell": self.atoms.cell.array.tolist()}
        return self.clusters.as_dict() | fields | cell | {"version": __version__}

    def table(self) -> Table:
        lengths, angles = np.split(self.atoms.cell.cellpar(), 2)
        notes = [
            f"{format_amounts(count_element_amounts(self.atoms))} in a cell of "
            f"{' x '.join(f'{x:.2f}' for x in lengths)} A, with "
            f"angles of {', '.join(f'{x:.0f}' for x in angles)} degrees (seed {self.seed})",
            f"Searched {self.shapes}. {self.reason}",
        ]
        if len(self.cells) > 1:
            notes.append(f"Scores of all cells: {', '.join(f'{score:.4f}' for score in self.scores)}")
        return replace(self.clusters.table(), notes=notes)
