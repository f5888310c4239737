"""The result of a design for an `SROTarget`."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from ase import Atoms

from sroase.clusters.triangles import Triangles
from sroase.core.results import BaseResult
from sroase.core.table import Table
from sroase.core.version import __version__
from sroase.order.alpha import WarrenCowley
from sroase.order.pairs import get_pair_indices, iter_pairs
from sroase.order.target import SROTarget


def get_max_alpha_error(target: SROTarget, alpha: np.ndarray) -> float:
    """Return the largest |alpha - target| over the targeted values, or infinity if one of them is undefined."""
    max_error = float(abs(alpha[: target.shells] - target.alpha)[~np.isnan(target.alpha)].max())
    return math.inf if math.isnan(max_error) else max_error


@dataclass(frozen=True, eq=False, repr=False)
class DesignResult(BaseResult):
    """Target and achieved alpha. ``order`` is measured on ``atoms`` by an independent bond count.

    ``reason`` explains a failure to converge. ``stages`` holds the alpha (shells, K, K) of intermediate stages, such as
    ``"soft"`` and ``"projected"`` for the gradient designer.
    """

    atoms: Atoms
    target: SROTarget
    order: WarrenCowley
    tol: float
    seed: int
    reason: str = ""
    stages: dict[str, np.ndarray] = field(default_factory=dict)
    triplets: Triangles | None = None
    triplet_tol: float = 0.0
    warnings: tuple[str, ...] = ()

    @property
    def triplet_error(self) -> float:
        """The largest error in a triplet probability, or zero if the target has no triplets."""
        return self.triplets.distance(self.target.triplets) if self.triplets and self.target.triplets else 0.0

    @property
    def error(self) -> float:
        """The largest absolute error in the targeted alpha."""
        return get_max_alpha_error(self.target, self.order.alpha)

    @property
    def converged(self) -> bool:
        """Whether ``error`` is within ``tol`` and ``triplet_error`` is within ``triplet_tol``."""
        return self.error <= self.tol + 1e-12 and self.triplet_error <= self.triplet_tol

    def as_dict(self) -> dict[str, Any]:
        """Return the result in JSON-compatible types."""
        return {
            "converged": self.converged,
            "error": self.error,
            "tol": self.tol,
            "reason": "" if self.converged else self.reason,
            "seed": self.seed,
            "version": __version__,
            "target": self.target.as_dict(),
            **self.order.as_dict(),
            "alpha": self.target.by_pair(self.order.alpha),
            **({"triplets": self.triplets.as_dict(), "triplet_error": self.triplet_error} if self.triplets else {}),
            **{f"{name}_alpha": self.target.by_pair(alpha) for name, alpha in self.stages.items()},
        }

    def _format_unconstrained_pairs(self) -> list[str]:
        """Return one line per shell with the achieved alpha of the unconstrained pairs."""
        lines: list[str] = []
        for shell, (achieved_alpha, target_alpha) in enumerate(
            zip(self.order.alpha, self.target.alpha, strict=False), 1
        ):
            entries = [
                f"{label} {achieved_alpha[i, j]:+z.3f}"
                for label, i, j in iter_pairs(self.target.species)
                if np.isnan(target_alpha[i, j])
            ]
            lines += [f"Free pairs in shell {shell}: {', '.join(entries)}"] if entries else []
        return lines

    def _format_vector_notes(self) -> list[str]:
        notes = [line for line in self.order.context() if line != self.order.shells.summary()]
        notes.append("All other vectors are unconstrained, and their alpha is not zero in general.")
        if (errors := self.target.errors) is not None:
            is_within_error = abs(self.order.alpha - self.target.alpha) <= errors
            has_error = np.triu(~np.isnan(errors))
            notes.append(
                f"{is_within_error[has_error].sum()} of {has_error.sum()} values are within their measured errors."
            )
        return notes

    def table(self) -> Table:
        rows, errors = [], self.target.errors
        for label, shell, target_alpha in self.target.entries():
            index = (shell, *get_pair_indices(self.target.species, label))
            values = [float(alpha[index]) for alpha in (*self.stages.values(), self.order.alpha)]
            uncertainty = [] if errors is None else [float(errors[index])]
            rows.append(
                [label, self.target.name(shell), target_alpha, *values, values[-1] - target_alpha, *uncertainty]
            )
        status = "Converged" if self.converged else "Missed"
        title = f"{status}: the largest error in alpha is {self.error:.2g} (tol {self.tol:g}, seed {self.seed})"
        notes = (
            self._format_vector_notes()
            if self.target.vectors
            else [*self._format_unconstrained_pairs(), *self.order.context()]
        )
        notes.append("" if self.converged else self.reason)
        if self.triplets is not None:
            title += f", and in a triplet probability {self.triplet_error:.2g}"
            notes.insert(0, str(self.triplets.table(self.order.composition, self.target.triplets)))
        header = ["pair", "lmn" if self.target.vectors else "shell", "target", *self.stages, "achieved", "error"]
        return Table(header if errors is None else [*header, "uncertainty"], rows, title, notes)
