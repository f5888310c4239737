"""Tiling of a cell, and reduction of a supercell to its repeating unit."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from ase import Atoms

from sroase.lattice.build import repeat_cell
from sroase.structure.cell_list import build_atoms_cell_list, find_point_neighbors
from sroase.structure.conversion import as_atoms
from sroase.structure.sites import select_sites

_TOLERANCE = 1e-4  # In angstrom.


def choose_repeats(unit: Atoms, unit_site_count: int, min_site_count: float) -> list[int]:
    """Return the repeats of ``unit`` that give a compact cell with at least ``min_site_count`` sites."""
    repeats, heights = np.ones(3, dtype=int), 1 / unit.cell.complete().reciprocal().lengths()
    while unit_site_count * repeats.prod() < min_site_count and unit.pbc.any():
        lengths = np.where(unit.pbc, repeats * heights, np.inf)
        repeats[lengths < lengths.min() * (1 + 1e-6)] += 1
    return repeats.tolist()


def tile_with_options(unit: Atoms, size: int | Sequence[int], options: Any) -> tuple[Atoms, Any]:
    """Return the repeated ``unit``, and the `find_shells` options adapted to it."""
    marked = unit.copy()
    marked.set_constraint()
    marked.set_array("sroase_site", np.isin(np.arange(len(unit)), select_sites(unit, options.get("sites"))))
    atoms = repeat_cell(marked, size)
    options = options | {"sites": np.flatnonzero(atoms.arrays.pop("sroase_site"))}
    if "reference" in options:
        options["reference"] = repeat_cell(as_atoms(options["reference"]), size)
    return atoms, options


def find_repeating_unit(atoms: Atoms, sites: np.ndarray) -> tuple[Atoms, np.ndarray]:
    """Return the smallest cell that tiles ``atoms``, ignoring the species on ``sites``, and its part of ``sites``."""
    numbers = atoms.numbers.copy()
    numbers[sites] = -1
    site_data = np.c_[numbers, atoms.get_initial_charges(), atoms.get_initial_magnetic_moments()]
    cell = atoms.cell.complete()
    lengths, scaled = cell.lengths(), cell.scaled_positions(atoms.positions - atoms.positions[0])

    def is_invariant(atom_slice: slice, shift: np.ndarray) -> bool:
        shifted_positions = atoms.positions[atom_slice] + shift @ cell.array
        neighbor_indices = find_point_neighbors(grid, shifted_positions, _TOLERANCE, 1).sites[:, 0]
        return bool(neighbor_indices.min() >= 0 and np.array_equal(site_data[atom_slice], site_data[neighbor_indices]))

    grid, repeat_counts = build_atoms_cell_list(atoms), np.ones(3, dtype=int)
    for axis in np.flatnonzero(atoms.pbc):
        for repeat_count in range(int(lengths[axis]), 1, -1):
            shift = np.eye(3)[axis] / repeat_count
            if len(sites) % repeat_count == 0 and is_invariant(slice(1), shift) and is_invariant(slice(None), shift):
                repeat_counts[axis] = repeat_count
                break
    is_in_unit = (((scaled + 10 * _TOLERANCE / lengths) % 1) * repeat_counts < 1).all(axis=1)
    if is_in_unit.sum() * repeat_counts.prod() != len(atoms):
        return atoms, sites
    unit = atoms[is_in_unit]
    unit.set_cell(atoms.cell.array / repeat_counts[:, None])
    return unit, np.flatnonzero(numbers[is_in_unit] == -1)
