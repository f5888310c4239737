"""The result of a design by region."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from ase import Atoms

from sroase.core.results import BaseResult
from sroase.core.table import Table
from sroase.core.version import __version__
from sroase.order.pairs import iter_pairs, to_pair_dict
from sroase.order.region_target import RegionTarget


@dataclass(frozen=True, eq=False, repr=False)
class RegionResult(BaseResult):
    """Species counts ``amounts[region, i]`` and ``alpha[region, shell, i, j]``, measured on ``atoms``.

    ``allowed`` is the tolerance of each value: the largest of ``tol``, two bonds and the target's uncertainty. It is
    NaN for a value that is unconstrained or has no bonds in this cell. ``reason`` explains a failure to converge.
    """

    atoms: Atoms
    target: RegionTarget
    amounts: np.ndarray
    alpha: np.ndarray
    allowed: np.ndarray
    tol: float
    seed: int
    reason: str
    warnings: tuple[str, ...] = ()

    @property
    def _errors(self) -> np.ndarray:
        return np.where(np.isnan(self.allowed), 0, abs(self.alpha - self.target.alpha))

    @property
    def error(self) -> float:
        """The largest absolute error in the targeted alpha."""
        return float(self._errors.max())

    @property
    def converged(self) -> bool:
        """Whether every error is within ``allowed``."""
        return not (self._errors > self.allowed).any()

    def as_dict(self) -> dict[str, Any]:
        """Return the result in JSON-compatible types."""
        species = self.target.species
        regions = {
            name: {"counts": dict(zip(species, amounts.tolist(), strict=True))}
            | {"alpha": to_pair_dict(species, alpha), "allowed": to_pair_dict(species, allowed)}
            for name, amounts, alpha, allowed in zip(
                self.target.names, self.amounts, self.alpha, self.allowed, strict=True
            )
            if amounts.any()
        }
        convergence = {
            "converged": self.converged,
            "error": self.error,
            "reason": "" if self.converged else self.reason,
        }
        metadata = {"tol": self.tol, "seed": self.seed, "version": __version__, "target": self.target.as_dict()}
        counts = dict(zip(species, self.amounts.sum(axis=0).tolist(), strict=True))
        return convergence | metadata | {"counts": counts, "regions": regions}

    def table(self) -> Table:
        target, rows = self.target, []
        for region in np.flatnonzero(self.amounts.any(axis=1)):
            species_counts = self.amounts[region]
            region_columns = [
                target.names[region],
                int(species_counts.sum()),
                *(species_counts / species_counts.sum()).tolist(),
            ]
            pair_rows: list[list[Any]] = [
                [
                    pair,
                    shell + 1,
                    *(float(array[region, shell, i, j]) for array in (target.alpha, self.alpha, self.allowed)),
                ]
                for pair, i, j in iter_pairs(target.species)
                for shell in range(target.shells)
                if not np.isnan(self.allowed[region, shell, i, j])
            ]
            rows += [
                [*(region_columns if n == 0 else [""] * len(region_columns)), *row]
                for n, row in enumerate(pair_rows or [[None] * 5])
            ]
        status = "Converged" if self.converged else "Missed"
        totals = zip(target.species, self.amounts.sum(axis=0), strict=True)
        notes = [
            f"Atoms: {', '.join(f'{symbol} {count}' for symbol, count in totals)} (sum over the regions).",
            f"The allowed error is the largest of tol ({self.tol:g}), two bonds and the target's uncertainty.",
            "" if self.converged else self.reason,
        ]
        header = [target.by, "atoms", *target.species, "pair", "shell", "target", "achieved", "allowed"]
        detail = "all errors are within the allowed values, and " if self.converged else ""
        title = f"{status}: {detail}the largest error in alpha is {self.error:.2g} (seed {self.seed})"
        return Table(header, rows, title, notes)
