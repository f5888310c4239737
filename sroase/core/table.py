"""Table output for the terminal, Jupyter and CSV."""

import csv
import html
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from sroase.core.files import PathLike, write_atomically, write_sidecar
from sroase.core.provenance import get_current_steps


def _is_text(value: object) -> bool:
    return isinstance(value, str) and not value.lstrip("+-")[:1].isdigit()


@dataclass
class Table:
    """A table with a header. Floats are printed with ``digits`` decimals, and None and NaN as a dash."""

    header: Sequence[str]
    rows: Sequence[Sequence[object]]
    title: str = ""
    notes: Sequence[str] = ()
    digits: int = 4

    def _format_cell(self, value: object) -> str:
        if value is None or (isinstance(value, float) and math.isnan(value)):
            return "-"
        return f"{value:z.{self.digits}f}" if isinstance(value, float) else str(value)

    def _render(self, table_format: str) -> str:
        from tabulate import tabulate

        alignments = ["left" if all(map(_is_text, column)) else "right" for column in zip(*self.rows, strict=True)]
        cells = [[self._format_cell(value) for value in row] for row in self.rows]
        return tabulate(cells, self.header, table_format, colalign=alignments, disable_numparse=True)

    def __str__(self) -> str:
        return "\n".join(line for line in [self.title, self._render("plain"), *self.notes] if line)

    def _repr_html_(self) -> str:
        title, *notes = (f"<p>{html.escape(text)}</p>" if text else "" for text in [self.title, *self.notes])
        return "".join([title, self._render("html"), *notes])


def format_with_error(value: float, error: float, digits: int = 4) -> str:
    """Format ``value +/- error``, omitting an error that is NaN."""
    if math.isnan(value):
        return "-"
    return f"{value:z.{digits}f}" + ("" if math.isnan(error) else f" +/- {error:.{digits}f}")


def write_csv(path: PathLike, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Stream ``rows`` to a CSV file atomically. Text that a spreadsheet would evaluate gets a leading quote."""

    def format_cell(value: object) -> object:
        if isinstance(value, str) and value.lstrip(" ").startswith(("=", "+", "-", "@", "\t", "\r")):
            return "'" + value
        return "" if isinstance(value, float) and math.isnan(value) else value

    with write_atomically(path) as temporary_path, open(temporary_path, "w", newline="", encoding="utf-8") as handle:
        writer = csv.writer(handle)
        writer.writerow(map(format_cell, header))
        writer.writerows([format_cell(value) for value in row] for row in rows)
    write_sidecar(path, get_current_steps())
