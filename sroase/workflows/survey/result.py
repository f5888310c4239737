"""The result of a survey, as a table, CSV or JSON."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from sroase.core.files import PathLike, write_document
from sroase.core.results import BaseResult
from sroase.core.table import Table, format_with_error, write_csv
from sroase.plot.survey import get_display_format, list_compared_properties

FORMAT_VERSION = 1

_FLAG_DESCRIPTIONS = {
    "ns": "not significant at the 5 % level (Welch's t test)",
    "nc": "not converged in size",
    "LRO": "long-range order in Monte Carlo; the cells are annealed at their own size instead of designed",
    "PS": "phase separation in Monte Carlo; the cells are annealed at their own size instead of designed",
}
_STATE_LABELS = {None: "SRO", "long-range order": "LRO", "phase separation": "PS"}


@dataclass(frozen=True, eq=False, repr=False)
class Survey(BaseResult):
    """``rows`` holds one dict per alloy, potential, temperature and size. ``+`` concatenates two surveys.

    For a property such as ``C11``, a row has ``C11_random``, ``C11_ordered`` and ``C11_difference``, each with a
    ``_stderr``, and also ``C11_p_value``, ``C11_significant`` and ``C11_converged`` (None if unknown). The error of the
    difference includes ``C11_order_stderr``, which is propagated from the error of the predicted order. ``left_out``
    lists the cases that have no row because the crystal melted or transformed. Energies are in eV, elastic constants in
    GPa, fault energies in mJ/m2 and strengths in MPa.
    """

    rows: list[dict[str, Any]]
    left_out: tuple[str, ...] = ()

    def __add__(self, other: "Survey") -> "Survey":
        return Survey(self.rows + other.rows, self.left_out + other.left_out)

    @property
    def complete(self) -> bool:
        """Whether no row is omitted and every difference is defined."""
        values = (row[f"{name}_difference"] for row in self.rows for name in list_compared_properties([row]))
        return not self.left_out and not any(map(math.isnan, values))

    def write(self, path: PathLike) -> None:
        """Write JSON, or for a ``.csv`` path a table without the interactions and the full alpha."""
        if Path(path).suffix.lower() != ".csv":
            write_document(path, "survey", FORMAT_VERSION, self.as_dict())
            return
        flat_rows = [row | {"notes": " ".join(row["notes"])} for row in self.rows]
        header = [*{name: None for row in flat_rows for name, value in row.items() if not isinstance(value, dict)}]
        write_csv(path, header, ([row.get(name) for name in header] for row in flat_rows))

    def table(self) -> Table:
        header = ["alloy", "potential", "T (K)", "atoms", "cells", "R2", "state", "pair", "alpha", "NIMM"]
        rows = [
            [
                *(row["alloy"], row["potential"], f"{row['temperature_K']:g}", row["atoms"]),
                *(f"{row['ordered_cells']}+{row['random_cells']}", row["r2"], _STATE_LABELS[row["long_range"]]),
                *(row["pair"], row["pair_alpha"], row["pair_alpha_nimm"]),
                *(_format_difference(row, name) for name in list_compared_properties(self.rows)),
            ]
            for row in self.rows
        ]
        words = {word for row in rows for cell in row for word in str(cell).split()}
        notes = ["cells: ordered + random; pair: the strongest in the first shell, with its alpha by Monte Carlo"]
        notes += [f"{flag}: {description}" for flag, description in _FLAG_DESCRIPTIONS.items() if flag in words]
        if any(row["C11_converged"] is None for row in self.rows):
            notes.append("Size convergence is unknown for rows with only one cell size.")
        notes += dict.fromkeys(
            f"{row['alloy']}, {row['potential']}: {note}" for row in self.rows for note in row["notes"]
        )
        notes += [f"Omitted: {reason}" for reason in self.left_out]
        title = "Ordered minus random cells, with standard errors"
        header += [
            f"d{symbol} ({unit})".removesuffix(" ()")
            for symbol, unit, _ in map(get_display_format, list_compared_properties(self.rows))
        ]
        return Table(header, rows, title, notes, digits=2)


def _format_difference(row: Mapping[str, Any], name: str) -> str:
    """Format the difference in a property with its error, flagged if it is not significant or not converged."""
    value, stderr = (
        get_display_format(name)[2] * row.get(f"{name}_difference{suffix}", math.nan) for suffix in ("", "_stderr")
    )
    if math.isnan(value):
        return "-"
    flags = {"ns": not row[f"{name}_significant"], "nc": row[f"{name}_converged"] is False}
    digits = 4 if stderr < 0.00095 else 2 if stderr < 0.095 else 1
    return " ".join([format_with_error(value, stderr, digits), *(flag for flag, applies in flags.items() if applies)])
