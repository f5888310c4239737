"""The result of a closed loop."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from ase import Atoms

from sroase.core.files import PathLike, to_json_compatible
from sroase.core.results import BaseResult
from sroase.core.table import Table
from sroase.core.version import __version__
from sroase.properties.method import find_property
from sroase.surrogate.model import Surrogate
from sroase.surrogate.targets import choose_decimal_digits, get_unit_and_tolerance
from sroase.workflows.loop.training_data import Trial

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_TITLES = {"converged": "Converged", "out of reach": "Out of reach", "failed": "Failed"}


@dataclass(frozen=True, eq=False, repr=False)
class LoopResult(BaseResult):
    """``result["C11"]`` is the verified value of the best structure, ``atoms``, whose relaxed form is ``relaxed``.

    ``status`` is ``"converged"``, ``"out of reach"``, ``"unfinished"`` (more evaluations may help), ``"exhausted"``
    (the cell has no other configuration) or ``"failed"`` (no structure could be verified). ``reason`` explains
    nonconvergence. ``ranges`` holds the minimum and maximum verified value of each property. ``evaluations`` counts the
    structures that this loop calculated, whereas ``trials`` also includes those from the database.
    """

    atoms: Atoms
    relaxed: Atoms | None
    targets: dict[str, float | str]
    values: dict[str, float]
    tol: dict[str, float]
    status: str
    reason: str
    evaluations: int
    trials: list[Trial]
    surrogate: Surrogate | None
    seed: int
    warnings: tuple[str, ...] = ()

    def __getitem__(self, name: str) -> float:
        return self.values[find_property(name, self.values)]

    @property
    def converged(self) -> bool:
        """Whether the targets were met."""
        return self.status == "converged"

    @property
    def ranges(self) -> dict[str, tuple[float, float]]:
        """The minimum and maximum verified value of each property."""
        rows = [trial.values for trial in self.trials if trial.status == "ok"] or [np.full(len(self.targets), np.nan)]
        return {name: (float(min(x)), float(max(x))) for name, x in zip(self.targets, np.array(rows).T, strict=True)}

    def _count_trials(self) -> dict[str, int]:
        statuses = [trial.status for trial in self.trials]
        counts = {"evaluations": self.evaluations, "reused": len(self.trials) - self.evaluations}
        return counts | {status: statuses.count(status) for status in ("unstable", "failed")}

    def as_dict(self) -> dict[str, Any]:
        """Return the result in JSON-compatible types."""

        def to_named_values(values: np.ndarray | None) -> dict[str, float] | None:
            return None if values is None else dict(zip(self.targets, values.tolist(), strict=True))

        trials = [
            {
                "origin": trial.origin,
                "predicted": to_named_values(trial.predicted),
                "verified": to_named_values(trial.values),
                "status": trial.status,
            }
            | ({"reason": trial.reason} if trial.reason else {})
            for trial in self.trials
        ]
        return to_json_compatible(
            {
                "converged": self.converged,
                "status": self.status,
                "reason": self.reason,
                "targets": self.targets,
                "verified": self.values,
                "tol": self.tol,
                "range": self.ranges,
                "units": {name: get_unit_and_tolerance(name)[0] for name in self.targets},
                **self._count_trials(),
                "surrogate": None if self.surrogate is None else self.surrogate.as_dict(),
                "seed": self.seed,
                "version": __version__,
                "trials": trials,
            }
        )

    def table(self) -> Table:
        rows = []
        for name, target_value in self.targets.items():
            value, error = (
                self.values[name],
                np.nan if isinstance(target_value, str) else self.values[name] - target_value,
            )
            numbers = [value, error, self.tol[name], *self.ranges[name]]
            cells = [None if np.isnan(x) else f"{x:z.{choose_decimal_digits(self.tol[name])}f}" for x in numbers]
            rows.append(
                [
                    name,
                    target_value if isinstance(target_value, str) else f"{target_value:g}",
                    *cells,
                    get_unit_and_tolerance(name)[0],
                ]
            )
        counts = self._count_trials()
        count_labels = {"reused": "more from the database", "unstable": "unstable", "failed": "failed"}
        extras = [f"{counts[name]} {text}" for name, text in count_labels.items() if counts[name]]
        title = f"{_TITLES.get(self.status, 'Missed')} after {self.evaluations} evaluations"
        title += f" ({', '.join([*extras, f'seed {self.seed}'])})"
        header = ["property", "target", "verified", "error", "tol", "lowest seen", "highest seen", "unit"]
        return Table(header, rows, title, [self.reason])

    def plot(self, path: PathLike | None = None) -> "Figure":
        """Plot predicted against verified values and the convergence history, and save to ``path`` if given."""
        from sroase.plot.loop import plot_loop

        return plot_loop(self, path)
