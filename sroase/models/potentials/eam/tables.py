"""The tabulated functions of an EAM potential, read from the same files as LAMMPS reads."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from sroase.calculators.lammps.calculator import LAMMPS
from sroase.calculators.lammps.script import get_active_commands
from sroase.models.potentials.model import UnsupportedPotentialError
from sroase.models.potentials.splines import fit_cubic_splines

_HARTREE_BOHR = 27.2 * 0.529  # eV angstrom, with the rounding of the single-element (funcfl) format.


class EAMTables(NamedTuple):
    """Spline coefficients of the ``embedding`` energy of each kind, and of the distinct ``radial`` functions.

    The radial function ``density_columns[a, b]`` is the density that kind a contributes at kind b. The function
    ``pair_columns[a, b]`` is their pair energy times the distance. The embedding energy is linear above
    ``max_density``.
    """

    embedding: np.ndarray
    radial: np.ndarray
    density_columns: np.ndarray
    pair_columns: np.ndarray
    inverse_density_step: float
    inverse_length_step: float
    max_density: float
    cutoff: float


class _Grid(NamedTuple):
    density_count: int
    density_step: float
    length_count: int
    length_step: float
    cutoff: float


def _tokenize_lines(content: bytes, header_line_count: int) -> Iterator[list[str]]:
    lines = content.decode("latin-1").split("\n")[header_line_count:]
    return filter(None, (line.partition("#")[0].split() for line in lines))


def _parse_grid(words: list[str]) -> _Grid:
    return _Grid(int(words[0]), float(words[1]), int(words[2]), float(words[3]), float(words[4]))


def _read_values(lines: Iterator[list[str]], count: int) -> np.ndarray:
    """Read ``count`` numbers. Like LAMMPS, discard the rest of the last line: published files rely on that."""
    words: list[str] = []
    while len(words) < count:
        words += next(lines)
    return np.array(words[:count], dtype=float)


def _build_tables(grid: _Grid, embedding: list, density: list[list], pair: list[list], max_density: float) -> EAMTables:
    """Build the splines from lists by kind. A function that occurs several times is stored once."""
    radial = {id(function): function for rows in (density, pair) for row in rows for function in row}
    columns = {key: column for column, key in enumerate(radial)}
    density_columns, pair_columns = (
        np.array([[columns[id(function)] for function in row] for row in rows], np.uint8) for rows in (density, pair)
    )
    inverse_steps = 1 / grid.density_step, 1 / grid.length_step
    return EAMTables(
        fit_cubic_splines(np.array(embedding)),
        fit_cubic_splines(np.array([*radial.values()])),
        density_columns,
        pair_columns,
        *inverse_steps,
        max_density,
        grid.cutoff,
    )


def _parse_setfl(content: bytes, labels: Sequence[str], *, has_pair_densities: bool) -> EAMTables:
    """Parse a setfl file, in the ``eam/fs`` variant if ``has_pair_densities`` is true."""
    lines = _tokenize_lines(content, 3)
    names, grid, embedding, density = next(lines)[1:], _parse_grid(next(lines)), [], []
    for _ in names:
        next(lines)
        embedding.append(_read_values(lines, grid.density_count))
        density.append(
            [_read_values(lines, grid.length_count) for _ in names]
            if has_pair_densities
            else [_read_values(lines, grid.length_count)] * len(names)
        )
    pair = [[_read_values(lines, grid.length_count) for _ in range(row + 1)] for row in range(len(names))]
    indices = [names.index(label) for label in labels]
    return _build_tables(
        grid,
        [embedding[a] for a in indices],
        [[density[a][b] for b in indices] for a in indices],
        [[pair[max(a, b)][min(a, b)] for b in indices] for a in indices],
        (grid.density_count - 1) * grid.density_step,
    )


def _interpolate_values(values: np.ndarray, step: float, count: int, new_step: float) -> np.ndarray:
    """Resample on ``count`` points by four-point Lagrange interpolation."""
    x = np.arange(count) * new_step / step
    knots = np.clip(x.astype(int), 1, len(values) - 3)
    offsets = np.minimum(x - knots, 2)
    weights = (
        -offsets * (offsets - 1) * (offsets - 2) / 6,
        (offsets * offsets - 1) * (offsets - 2) / 2,
        -offsets * (offsets + 1) * (offsets - 2) / 2,
        offsets * (offsets * offsets - 1) / 6,
    )
    return np.sum([weight * values[knots + shift] for shift, weight in enumerate(weights, -1)], axis=0)


def _parse_funcfl(contents: Sequence[bytes], type_indices: Sequence[int]) -> EAMTables:
    """Parse one funcfl file per atom type. Like LAMMPS, resample all of them on the coarsest grid."""
    files = []
    for content in contents:
        lines = _tokenize_lines(content, 2)
        grid = _parse_grid(next(lines))
        files.append(
            (grid, [_read_values(lines, count) for count in (grid.density_count, grid.length_count, grid.length_count)])
        )
    grids = [grid for grid, _ in files]
    density_step, length_step = max(grid.density_step for grid in grids), max(grid.length_step for grid in grids)
    max_density = max((grid.density_count - 1) * grid.density_step for grid in grids)
    max_length = max((grid.length_count - 1) * grid.length_step for grid in grids)
    density_count, length_count = round(max_density / density_step), round(max_length / length_step)
    embedding, charge, density = [], [], []
    for grid, tables in (files[index] for index in type_indices):
        embedding.append(_interpolate_values(tables[0], grid.density_step, density_count, density_step))
        charge.append(_interpolate_values(tables[1], grid.length_step, length_count, length_step))
        density.append(
            [_interpolate_values(tables[2], grid.length_step, length_count, length_step)] * len(type_indices)
        )
    common_grid = _Grid(density_count, density_step, length_count, length_step, max(grid.cutoff for grid in grids))
    return _build_tables(
        common_grid, embedding, density, [[_HARTREE_BOHR * a * b for b in charge] for a in charge], max_density
    )


def read_eam_tables(calc: LAMMPS, style: str, elements: Sequence[str]) -> EAMTables:
    """The tables of ``calc`` for ``elements``, in that order."""
    coefficients = [words[1:] for words in get_active_commands(calc.script, calc.contents) if words[0] == "pair_coeff"]
    type_indices = [calc.elements.index(symbol) for symbol in elements]
    try:
        if style != "eam":
            _, _, file, *labels = coefficients[-1]
            return _parse_setfl(
                calc.contents[file], [labels[index] for index in type_indices], has_pair_densities=style == "eam/fs"
            )
        files: dict[int, bytes] = {}
        for type_range, _, file in coefficients:
            low, wildcard, high = type_range.partition("*")
            types = range(int(low or 1), int(high or len(calc.elements)) + 1) if wildcard else [int(low)]
            files |= dict.fromkeys(types, calc.contents[file])
        return _parse_funcfl([files[kind + 1] for kind in range(len(calc.elements))], type_indices)
    except (ValueError, LookupError, StopIteration) as error:
        raise UnsupportedPotentialError(f"the kernel cannot parse its tables ({error})") from error
