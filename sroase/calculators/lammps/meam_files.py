"""Parse the library and parameter files of a MEAM potential, and infer the order of its elements."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, field

from sroase.core.errors import InputError

_FIELDS_PER_ELEMENT = 19
_INTEGER_FIELDS = (2, 3, 18)  # coordination, atomic number and ibar
_ALPHA, _ALAT, _ESUB = 5, 10, 11
# re / alat of each reference lattice; 1 for the others
_BOND_LENGTH_RATIOS = {"fcc": 0.5**0.5, "bcc": 0.75**0.5, "dia": 0.75**0.5 / 2, "dia3": 0.75**0.5 / 2}
_SETTING = re.compile(r"(\w+)\s*(?:\(([\d\s,]+)\))?\s*=?\s*(\S+)")

Library = dict[str, list[str]]


@dataclass
class MEAMSettings:
    """The numeric ``values`` of a parameter file by keyword and indices, and its reference ``lattices`` by indices."""

    values: dict[tuple[str, tuple[int, ...]], float] = field(default_factory=dict)
    lattices: dict[tuple[int, ...], str] = field(default_factory=dict)

    @property
    def highest_index(self) -> int:
        """The largest element index in the file."""
        return max((index for _, indices in self.values for index in indices), default=0)

    @property
    def skin(self) -> float:
        """The distance in angstrom beyond the cutoff at which an atom can still screen a bond."""
        c_max = max([2.8, *(value for (key, _), value in self.values.items() if key == "Cmax")])
        return self.values.get(("rc", ()), 4.0) * (c_max / math.sqrt(4 * (c_max - 1)) - 1)


def _read_content_lines(content: bytes) -> list[str]:
    lines = (line.partition("#")[0].strip() for line in content.decode("utf-8-sig", "replace").splitlines())
    return [line for line in lines if line]


def _parse_finite_float(word: str) -> float:
    number = float(word)
    if not math.isfinite(number):
        raise ValueError(f"{word} is not finite")
    return number


def parse_library(content: bytes, source: object) -> Library:
    """Return the fields of each element. Integers written as 72.000, which LAMMPS rejects, are normalized."""
    words = " ".join(_read_content_lines(content)).split()
    library: Library = {}
    try:
        if not words or len(words) % _FIELDS_PER_ELEMENT:
            raise ValueError(f"{len(words)} values, where each element has {_FIELDS_PER_ELEMENT}")
        for start in range(0, len(words), _FIELDS_PER_ELEMENT):
            record = words[start : start + _FIELDS_PER_ELEMENT]
            numbers = {index: _parse_finite_float(record[index]) for index in range(2, _FIELDS_PER_ELEMENT)}
            for index in _INTEGER_FIELDS:
                if numbers[index].is_integer():
                    record[index] = str(int(numbers[index]))
            library.setdefault(record[0].strip("'\""), record)
    except ValueError as error:
        raise InputError(
            f"{source} is damaged or is not a MEAM library file ({error}). "
            "Pass the library first and the parameters second, or get a fresh copy."
        ) from error
    return library


def format_library(library: Library, labels: Sequence[str]) -> bytes:
    """Return a library file with only the elements ``labels``."""
    return "".join(" ".join(library[label]) + "\n" for label in labels).encode()


def parse_settings(content: bytes, source: object) -> MEAMSettings:
    """Parse the ``content`` of a parameter file. ``source`` names it in error messages."""
    settings = MEAMSettings()
    for line in _read_content_lines(content):
        try:
            match = _SETTING.match(line)
            if match is None:
                raise ValueError(line)
            indices = tuple(map(int, re.findall(r"\d+", match[2] or "")))
            if match[1] == "lattce":
                settings.lattices[indices] = match[3].strip("'\"")
            else:
                settings.values[match[1], indices] = _parse_finite_float(match[3])
        except ValueError as error:
            raise InputError(
                f"{source} is damaged or is not a MEAM parameter file (at {line[:40]!r}). Get a fresh copy."
            ) from error
    return settings


def find_matching_elements(library: Library, settings: MEAMSettings, index: int) -> list[str]:
    """Return the library elements that match Ec, re and alpha of element ``index``; none if these are not set."""
    parameter_values = {key: settings.values.get((key, (index, index))) for key in ("Ec", "re", "alpha")}
    matching_labels = []
    for label, record in library.items():
        library_values = {
            "Ec": float(record[_ESUB]),
            "re": float(record[_ALAT]) * _BOND_LENGTH_RATIOS.get(record[1].strip("'\""), 1.0),
            "alpha": float(record[_ALPHA]),
        }
        agreements = [
            math.isclose(value, library_values[key], rel_tol=1e-3) for key, value in parameter_values.items() if value
        ]
        if agreements and all(agreements):
            matching_labels.append(label)
    return matching_labels


def find_documented_order(library: Library, *contents: bytes) -> list[str] | None:
    """Return the element order of a ``pair_coeff`` example in the comments of the files, or None."""
    for content in contents:
        for example in re.findall(r"pair_coeff\s+\*\s+\*\s+\S+(.*)", content.decode("utf-8", "replace")):
            words = example.split()
            count = next((index for index, word in enumerate(words) if word not in library), 0)
            if count and words[count] != "NULL":
                return words[:count]
    return None
