"""One- and two-dimensional sections through a diffuse scattering pattern."""

import re
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import numpy as np

from sroase.core.errors import InputError
from sroase.core.files import PathLike
from sroase.core.results import BaseResult
from sroase.core.table import Table, format_with_error, write_csv

LAUE_UNITS = "Laue units"
_NUMBER = r"\d{1,6}(?:\.\d{1,12}|/[1-9]\d{0,5})?"
_TERM = rf"([+-]?)({_NUMBER})?([hkl])?"
_INDEX = r"-?(?:[hkl]|\d(?:\.\d+|/\d)?)"
_MAX_LISTED_PEAKS = 5


def parse_section(text: str) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Return the origin of a section such as ``hk0`` or ``1+h,1-h,1/2``, and the direction of each variable."""
    parse_error = InputError(
        f"Cannot read the section {text!r}. Write three indices with two letters for a plane (hk0, hhl, h,k,1/2) or "
        "with one for a line (h00, 1,k,0)."
    )
    normalized = str(text).lower().strip("()[] ")
    compact_match = re.fullmatch(f"({_INDEX})" * 3, normalized)
    indices = (
        compact_match.groups()
        if compact_match
        else normalized.replace(" ", "").split(",")
        if "," in normalized
        else normalized.split()
    )
    if len(indices) != 3:
        raise parse_error
    vectors = {"": np.zeros(3)}
    for axis, index in enumerate(indices):
        for term in re.split(r"(?<=.)(?=[+-])", index):
            match = re.fullmatch(_TERM, term)
            if match is None or not (match[2] or match[3]):
                raise parse_error
            vectors.setdefault(match[3] or "", np.zeros(3))[axis] += float(Fraction(match[1] + (match[2] or "1")))
    origin = vectors.pop("")
    if len(vectors) not in (1, 2) or np.linalg.matrix_rank([*vectors.values()]) < len(vectors):
        raise parse_error
    return origin, vectors


@dataclass(frozen=True, eq=False, repr=False)
class Section(BaseResult):
    """``intensity`` and its ``error`` in ``unit`` at the wave vectors ``hkl``, with one axis per variable of ``name``.

    Each variable takes the values ``steps``. ``directions`` holds its reciprocal vector in 1/angstrom.
    """

    name: str
    steps: np.ndarray
    directions: dict[str, np.ndarray]
    hkl: np.ndarray
    intensity: np.ndarray
    error: np.ndarray
    description: tuple[str, ...]
    unit: str = LAUE_UNITS

    def peaks(self) -> list[tuple[np.ndarray, float, float]]:
        """List hkl, intensity and error of the highest maxima above 1 Laue unit. Equal maxima are listed once."""
        from scipy.ndimage import maximum_filter

        is_peak = maximum_filter(self.intensity, 3, mode="nearest") <= self.intensity + 1e-9
        is_peak &= self.intensity >= min(float(self.unit == LAUE_UNITS), self.intensity.max())
        hkl, values, errors = self.hkl[is_peak], self.intensity[is_peak], self.error[is_peak]
        order = np.lexsort((-hkl[:, 0], np.linalg.norm(hkl, axis=1).round(6)))
        order = order[np.unique(-values[order].round(4), return_index=True)[1]]
        return [(hkl[index], float(values[index]), float(errors[index])) for index in order[:_MAX_LISTED_PEAKS]]

    def as_dict(self) -> dict[str, Any]:
        """Return the section as JSON types. The first axis of ``intensity`` is the first variable."""
        peaks = [{"hkl": hkl.tolist(), "intensity": value, "error": error} for hkl, value, error in self.peaks()]
        return {
            "section": self.name,
            "letters": list(self.directions),
            "steps": self.steps.tolist(),
            "intensity": self.intensity.tolist(),
            "error": self.error.tolist(),
            "unit": self.unit,
            "peaks": peaks,
            "description": list(self.description),
        }

    def table(self) -> Table:
        decimals = 2 if self.unit == LAUE_UNITS else 4
        rows = [
            [*hkl.tolist(), format_with_error(value, error or np.nan, decimals)] for hkl, value, error in self.peaks()
        ]
        title = f"{self.description[0]}: the highest maxima on {self.name}"
        return Table(["h", "k", "l", self.unit], rows, title, self.description[1:], digits=3)

    def write(self, path: PathLike, **others: "Section") -> None:
        """Save as CSV, with one row per wave vector. Each of ``others``, on the same grid, adds an intensity column."""
        columns = [self.intensity, self.error, *(section.intensity for section in others.values())]
        rows = np.c_[self.hkl.reshape(-1, 3).round(10) + 0.0, np.reshape(columns, (len(columns), -1)).T]
        write_csv(path, ["h", "k", "l", "intensity", "error", *others], rows.tolist())
