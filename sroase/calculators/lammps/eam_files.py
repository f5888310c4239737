"""Detect the pair style of an EAM file. The formats have the same header, so the table lengths are compared."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from ase.data import chemical_symbols

from sroase.core.errors import InputError
from sroase.core.warning import warn

EAM_SUFFIXES = (".eam", ".alloy", ".fs", ".setfl", ".set", ".adp", ".cdeam", ".he")
_STYLE_BY_SUFFIX = {
    ".adp": "adp",
    ".cdeam": "eam/cd",
    ".he": "eam/he",
}  # If truncated, these formats resemble a simpler one.
_NUMBER = re.compile(r"[-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?")
_MAX_CUTOFF = 50.0  # angstrom
_MIN_GRID_STEP = 1e-12
_HEADER_BYTES = 20_000
_ELEMENT_HEADER = 0  # In a list of table lengths, marks the header line of an element.

Rows = list[list[str]]


@dataclass(frozen=True)
class EAMFile:
    """The pair ``style`` of a file, the ``elements`` among its labels, and the ``trailing_rows`` after its tables."""

    style: str
    elements: list[str]
    trailing_rows: Rows


def _split_rows(lines: Sequence[str]) -> Rows:
    return [words for line in lines if (words := line.partition("#")[0].split())]


def _is_numeric(words: Sequence[str]) -> bool:
    return all(map(_NUMBER.fullmatch, words))


def _skip_tables(rows: Rows, lengths: Sequence[int]) -> Rows | None:
    """Return the rows after tables of these ``lengths``, or None if they do not fit. Each table starts a new line."""
    row_offsets, row_index = np.cumsum([0, *map(len, rows)]), 0
    for length in lengths:
        if length == _ELEMENT_HEADER:
            if row_index >= len(rows) or len(rows[row_index]) < 2 or not _is_numeric(rows[row_index][:2]):
                return None
            row_index += 1
        elif (row_index := int(np.searchsorted(row_offsets, row_offsets[row_index] + length))) > len(rows):
            return None
    return rows[row_index:]


def _is_valid_grid(words: Sequence[str]) -> bool:
    """Return whether ``words`` are valid values of Nrho, drho, Nr, dr and the cutoff."""
    if len(words) < 5 or not _is_numeric(words[:5]):
        return False
    return min(map(float, words[:4])) > _MIN_GRID_STEP and 0 < float(words[4]) < _MAX_CUTOFF


def has_valid_grid(content: bytes) -> bool:
    """Return whether the setfl or funcfl header has grid steps and a cutoff that are safe to pass to LAMMPS."""
    lines = content[:_HEADER_BYTES].decode("latin-1").splitlines()
    return any(map(_is_valid_grid, [*_split_rows(lines[3:])[1:2], *_split_rows(lines[1:])[1:2]]))


def _parse_setfl(lines: Sequence[str]) -> EAMFile | None:
    """Parse a multi-element file with the layout that leaves the fewest trailing rows."""
    (count, *labels), grid_fields, *rows = _split_rows(lines[3:])
    element_count, density_count, distance_count = int(count), int(grid_fields[0]), int(grid_fields[2])
    if len(labels) != element_count or not _is_valid_grid(grid_fields):
        return None
    embedding_tables, pair_tables = (
        [_ELEMENT_HEADER, density_count],
        [distance_count] * (element_count * (element_count + 1) // 2),
    )
    # In eam/he, a sixth field is the maximum density of a table that starts below zero.
    fs_style = "eam/he" if len(grid_fields) > 5 and _is_numeric(grid_fields[5:6]) else "eam/fs"
    layouts = {
        "eam/alloy": [*embedding_tables, distance_count] * element_count + pair_tables,
        fs_style: (embedding_tables + [distance_count] * element_count) * element_count + pair_tables,
        "adp": [*embedding_tables, distance_count] * element_count + 3 * pair_tables,
    }
    if element_count == 1 and fs_style == "eam/he":
        del layouts["eam/alloy"]
    trailing_by_style = {
        style: trailing_rows
        for style, lengths in layouts.items()
        if (trailing_rows := _skip_tables(rows, lengths)) is not None
    }
    style = min(trailing_by_style, key=lambda style: len(trailing_by_style[style]))
    trailing_rows = trailing_by_style[style]
    if (
        style == "eam/alloy"
        and element_count == 2
        and trailing_rows
        and trailing_rows[-1][0] == str(len(trailing_rows[-1]) - 2)
        and _is_numeric(trailing_rows[-1])
    ):
        style, trailing_rows = (
            "eam/cd",
            trailing_rows[:-1],
        )  # the degree and coefficients of the concentration polynomial
    if sum(len(row) for row in trailing_rows if _is_numeric(row)) >= distance_count / 2:
        return None
    # Labels that are not elements, such as X for an average atom, cannot occur in a structure.
    return EAMFile(style, [label for label in dict.fromkeys(labels) if label in chemical_symbols[1:]], trailing_rows)


def _parse_funcfl(lines: Sequence[str]) -> EAMFile | None:
    """Parse a single-element file."""
    (atomic_number, *_), grid_fields, *rows = _split_rows(lines[1:])
    distance_count = int(grid_fields[2])
    trailing_rows = _skip_tables(rows, [int(grid_fields[0]), distance_count, distance_count])
    if (
        trailing_rows is None
        or not _is_valid_grid(grid_fields)
        or int(atomic_number) < 1
        or sum(map(len, filter(_is_numeric, trailing_rows))) >= distance_count / 2
    ):
        return None
    return EAMFile("eam", [chemical_symbols[int(atomic_number)]], trailing_rows)


def parse_eam(content: bytes, path: Path) -> EAMFile | None:
    """Parse an EAM file. For other content, return None, or raise `InputError` if ``path`` has an EAM suffix."""
    lines = re.split("\r\n?|\n", content.decode("latin-1"))
    for parse_format in (_parse_setfl, _parse_funcfl):
        try:
            eam_file = parse_format(lines)
        except (ValueError, IndexError):
            continue
        if eam_file and eam_file.elements:
            _check_completeness(eam_file, path)
            return eam_file
    if set(path.name.lower().replace(".", " .").split()) & set(EAM_SUFFIXES):
        raise InputError(
            f"{path} is not a complete EAM or ADP file with element names. Specify its pair style, coefficients and "
            "elements with --pair-style or sroase.LAMMPS."
        )
    return None


def _check_completeness(eam_file: EAMFile, path: Path) -> None:
    remedy = "If that is wrong, specify the style with --pair-style or sroase.LAMMPS."
    if (expected_style := _STYLE_BY_SUFFIX.get(path.suffix.lower(), eam_file.style)) != eam_file.style:
        raise InputError(
            f"{path} is named as {expected_style} but contains {eam_file.style}, so it may be truncated. {remedy}"
        )
    if unused_count := sum(map(len, filter(_is_numeric, eam_file.trailing_rows))):
        warn(f"{path} is read as {eam_file.style}, which leaves {unused_count} numbers at its end unused. {remedy}")
