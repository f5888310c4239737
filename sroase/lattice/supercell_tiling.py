"""Detection of an ideal supercell as a tiling of a small unit, whose bonds determine those of all sites."""

from typing import NamedTuple

import numpy as np

from sroase.core.threads import map_chunks
from sroase.lattice.neighbors import MAX_NUMPY_SITES, find_unit_bonds
from sroase.structure.cell_list import CellList, build_cell_list

_POSITION_TOLERANCE = 1e-6  # In angstrom. Accepts coordinates with eight decimals, and rejects any relaxed cell.
_BOUNDARY_OFFSET = 0.0123  # Scaled offset of the unit boundary from the first site, chosen to avoid lattice planes.
# Hash a scaled position to a number that is distinct for each site of the unit.
_HASH_WEIGHTS = np.sqrt([2.0, 3.0, 5.0])


class SupercellTiling(NamedTuple):
    """The ``grid`` of the repeating unit. ``sites[a, b, c, n]`` is the copy of its site n in the unit (a, b, c)."""

    grid: CellList
    sites: np.ndarray
    positions: np.ndarray
    cell: np.ndarray


def find_supercell_tiling(
    positions: np.ndarray, cell: np.ndarray, pbc: np.ndarray, groups: np.ndarray | None
) -> SupercellTiling | None:
    """Return the tiling if the cell repeats a unit along its own axes, with sites in any order, or None."""
    if not pbc.all() or len(positions) <= MAX_NUMPY_SITES:
        return None
    groups = np.zeros(len(positions), np.uint8) if groups is None else groups
    scaled = np.linalg.inv(cell).T @ positions.T
    scaled -= scaled[:, :1].copy()
    is_in_plane = np.array(
        [
            abs(row - row.round()) * length < _POSITION_TOLERANCE
            for row, length in zip(scaled, _compute_row_norms(cell), strict=True)
        ]
    )
    is_in_plane &= groups == groups[0]
    repeat_counts = np.array([np.count_nonzero(is_in_plane[axis - 1] & is_in_plane[axis - 2]) for axis in range(3)])
    unit_size, remainder = divmod(len(positions), int(repeat_counts.prod()))
    if remainder or unit_size > MAX_NUMPY_SITES:
        return None
    unit_cell, unit_indices = cell / repeat_counts[:, None], np.zeros(len(positions), np.int64)
    for row, repeat_count in zip(scaled, repeat_counts, strict=True):
        row *= repeat_count
        cell_indices = np.floor(row + _BOUNDARY_OFFSET)
        row -= cell_indices
        unit_indices = unit_indices * repeat_count + cell_indices.astype(np.int64) % repeat_count
    unit_sites, key = np.flatnonzero(unit_indices == 0), _HASH_WEIGHTS @ scaled
    if len(unit_sites) != unit_size:
        return None
    unit_sites = unit_sites[np.argsort(key[unit_sites])]
    basis_indices = np.searchsorted((key[unit_sites[1:]] + key[unit_sites[:-1]]) / 2, key)
    deviations = np.array([abs(row - row[unit_sites][basis_indices]).max() for row in scaled])
    deviations *= _compute_row_norms(unit_cell)
    sites = np.full(len(positions), -1, np.int32)
    sites[unit_indices * unit_size + basis_indices] = np.arange(len(positions))
    if deviations.max() > _POSITION_TOLERANCE or sites.min() < 0 or (groups != groups[unit_sites][basis_indices]).any():
        return None
    unit_positions = scaled[:, unit_sites].T @ unit_cell
    grid = build_cell_list(unit_positions, unit_cell, pbc, groups[unit_sites])._replace(
        copies=int(repeat_counts.prod())
    )
    return SupercellTiling(grid, sites.reshape(*repeat_counts, unit_size), unit_positions, unit_cell)


def _compute_row_norms(cell: np.ndarray) -> np.ndarray:
    return np.linalg.norm(cell, axis=1)


def tile_neighbor_rows(repeats: SupercellTiling, cutoffs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Build the CSR list of `build_neighbor_rows` for the supercell from the bonds of its unit."""
    grid, sites, shell_count = repeats.grid, repeats.sites, cutoffs.shape[-1]
    first_sites, second_sites, vectors = find_unit_bonds(grid, float(cutoffs.max()))
    groups, unit_size = grid.groups[grid.slots], sites.shape[-1]
    shell = (_compute_row_norms(vectors)[:, None] > cutoffs[groups[first_sites], groups[second_sites]]).sum(axis=1)
    retained = np.flatnonzero(shell < shell_count)
    retained = retained[np.lexsort((shell[retained], first_sites[retained]))]
    first_sites = first_sites[retained]
    second_sites = second_sites[retained]
    vectors = vectors[retained]
    shell = shell[retained]
    unit_shifts = np.round(
        (repeats.positions[first_sites] + vectors - repeats.positions[second_sites]) @ np.linalg.inv(repeats.cell)
    )
    # After padding with periodic images, each neighbor is at a fixed offset from its site in the flat array.
    margin = abs(unit_shifts).max(axis=0, initial=0).astype(int)
    padded = np.pad(sites.view(np.uint32), [*zip(margin, margin, strict=True), (0, 0)], mode="wrap")
    inner = tuple(slice(edge, edge + repeat_count) for edge, repeat_count in zip(margin, sites.shape, strict=False))
    padded_indices = np.empty(sites.size, np.intp)
    padded_indices[sites] = np.arange(padded.size).reshape(padded.shape)[inner]
    row_indices = first_sites * shell_count + shell
    degrees = np.bincount(row_indices, minlength=unit_size * shell_count).reshape(unit_size, shell_count)
    is_bond = np.arange(degrees.sum(axis=1).max()) < degrees.sum(axis=1)[:, None]
    strides, index_offsets = np.cumprod(padded.shape[:0:-1])[::-1], np.zeros(is_bond.shape, np.intp)
    index_offsets[is_bond] = unit_shifts @ strides + second_sites - first_sites
    basis_indices, offsets = padded_indices % unit_size, np.zeros(sites.size * shell_count + 1, np.int64)
    np.cumsum(degrees.take(basis_indices, axis=0), out=offsets[1:])
    neighbors = np.empty(offsets[-1], np.uint32)

    def fill_chunk(first: int, end: int) -> None:
        indices = index_offsets.take(basis_indices[first:end], axis=0)
        indices += padded_indices[first:end, None]
        indices = indices.ravel() if is_bond.all() else indices[is_bond[basis_indices[first:end]]]
        padded.take(indices, out=neighbors[offsets[first * shell_count] : offsets[end * shell_count]], mode="clip")

    map_chunks(fill_chunk, sites.size)
    return offsets, neighbors
