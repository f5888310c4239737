"""Periodic neighbor search with a cell list, for thin, skewed and non-periodic cells too.

General-purpose libraries return pair lists with 64-bit indices, distances and image shifts, which need about ten times
the memory of `fill_neighbor_rows`. That cost and their run time would dominate a design of a million atoms.
"""

from typing import NamedTuple

import numpy as np
from ase import Atoms
from ase.cell import Cell
from ase.geometry import minkowski_reduce

from sroase.core.errors import InputError
from sroase.core.jit import njit_inline, njit_no_alloc
from sroase.core.threads import map_chunks
from sroase.structure.selection import sample_evenly

MAX_NEIGHBORS = 2000
OVERLAP_DISTANCE = 0.2  # In angstrom. Sites that are closer are treated as duplicates.

_INITIAL_CAPACITY = 64  # Neighbors per row in the first search, when the row length is unknown.
_RADIUS_GROWTH = 1.25  # Factor on the search radius for points that have too few neighbors.


class CellList(NamedTuple):
    """Sites sorted into bins along three axes."""

    positions: np.ndarray  # Wrapped positions (N, 3) in bin order. An index in bin order is called a slot.
    order: np.ndarray  # Site index of each slot.
    slots: np.ndarray  # Slot of each site.
    starts: np.ndarray  # First slot of each bin.
    cell: np.ndarray
    to_bins: np.ndarray  # position @ to_bins gives the position in units of bins.
    bins_per_length: np.ndarray
    shape: np.ndarray
    pbc: np.ndarray
    groups: np.ndarray  # Sublattice index of each slot.
    pair: tuple[int, int]  # Sublattice indices (central site, neighbor) for sampling distances.
    overlap: float
    origin: np.ndarray  # Subtracted from all positions, so that they start at zero along non-periodic axes.
    copies: int = 1  # Number of copies of these sites in the structure, if they are its repeating unit.


class NeighborTable(NamedTuple):
    """One row per point, sorted by distance and padded with site -1 and infinite distance."""

    sites: np.ndarray
    distances: np.ndarray
    vectors: np.ndarray


def reduce_cell(cell: np.ndarray, pbc: np.ndarray) -> np.ndarray:
    """Return the Minkowski-reduced cell, with orthogonal unit vectors along non-periodic axes."""
    vectors = np.array(Cell(np.where(pbc[:, None], cell, 0.0)).complete())
    return np.array(minkowski_reduce(vectors, pbc)[0]) if np.count_nonzero(vectors) > 3 and pbc.any() else vectors


def build_cell_list(
    positions: np.ndarray, cell: np.ndarray, pbc: np.ndarray, groups: np.ndarray | None = None
) -> CellList:
    """Sort ``positions`` into bins. Cell vectors along non-periodic axes are ignored."""
    vectors, origin = reduce_cell(cell, pbc), np.zeros(3)
    scaled = positions @ np.linalg.inv(vectors)
    for axis in range(3):
        column = scaled[:, axis]
        if pbc[axis]:
            column -= np.floor(column)
        else:
            extent = np.ptp(column) + 1.0
            origin += column.min() * vectors[axis]
            column[:] = (column - column.min()) / extent
            vectors[axis] *= extent
    inverse = np.linalg.inv(vectors)
    heights = 1 / np.linalg.norm(inverse, axis=0)
    bin_size = min(4.5, 1.6 * (abs(np.linalg.det(vectors)) / len(positions)) ** (1 / 3))
    while np.prod(np.maximum(1, heights // bin_size)) > 8 * len(positions) + 1000:
        bin_size *= 1.3
    shape = np.maximum(1, heights // bin_size).astype(np.int64)
    bins = np.ravel_multi_index(tuple((scaled * shape).astype(np.intp).T), tuple(shape), mode="clip")
    order, slots = np.argsort(bins, kind="stable").astype(np.int32), np.empty(len(bins), np.int32)
    slots[order] = np.arange(len(bins))
    starts = np.r_[0, np.bincount(bins, minlength=shape.prod()).cumsum()].astype(np.int32)
    wrapped = scaled.take(order, axis=0) @ vectors
    to_bins = np.ascontiguousarray(inverse * shape)
    sorted_groups = np.zeros(len(order), np.uint8) if groups is None else groups.astype(np.uint8)[order]
    geometry = vectors, to_bins, shape / heights, shape, np.array(pbc)
    return CellList(wrapped, order, slots, starts, *geometry, sorted_groups, (0, 0), OVERLAP_DISTANCE, origin)


def build_atoms_cell_list(atoms: Atoms, sites: np.ndarray | slice = slice(None)) -> CellList:
    """Build the cell list of ``sites`` (default: all atoms) in the cell of ``atoms``."""
    return build_cell_list(atoms.positions[sites], atoms.cell.array, atoms.pbc)


@njit_inline
def _get_bin_range(grid: CellList, point: np.ndarray, axis: int, radius: float) -> tuple[int, int]:
    center = 0.0
    for index in range(3):
        center += point[index] * grid.to_bins[index, axis]
    half_width = min(radius * grid.bins_per_length[axis], 1e9) + 1e-6
    low, high = int(np.floor(center - half_width)), int(np.floor(center + half_width))
    if grid.pbc[axis]:
        return low, high
    return max(low, 0), min(high, grid.shape[axis] - 1)


@njit_inline
def _gather_neighbors(
    grid: CellList,
    point: np.ndarray,
    self_slot: int,
    radius: float,
    neighbor_slots: np.ndarray,
    distances_squared: np.ndarray,
    vectors: np.ndarray,
) -> int:
    """Store the slot and squared distance of each image within ``radius``.

    ``self_slot`` is the slot of ``point`` itself. Bond vectors are stored unless ``vectors`` is empty. Returns the
    neighbor count, or -1 if the buffers overflow.
    """
    positions, cell, starts = grid.positions, grid.cell, grid.starts
    na, nb, nc = grid.shape[0], grid.shape[1], grid.shape[2]
    # numba would compile a separate specialization for each integer literal.
    low_a, high_a = _get_bin_range(grid, point, np.int64(0), radius)
    low_b, high_b = _get_bin_range(grid, point, np.int64(1), radius)
    low_c, high_c = _get_bin_range(grid, point, np.int64(2), radius)
    count, radius_squared = 0, radius * radius
    for a in range(low_a, high_a + 1):
        ia = 0 if 0 <= a < na else a // na
        for b in range(low_b, high_b + 1):
            ib = 0 if 0 <= b < nb else b // nb
            row = ((a - ia * na) * nb + b - ib * nb) * nc
            c = low_c
            while c <= high_c:
                ic = 0 if 0 <= c < nc else c // nc
                last = min(high_c, ic * nc + nc - 1)
                x = point[0] - (ia * cell[0, 0] + ib * cell[1, 0] + ic * cell[2, 0])
                y = point[1] - (ia * cell[0, 1] + ib * cell[1, 1] + ic * cell[2, 1])
                z = point[2] - (ia * cell[0, 2] + ib * cell[1, 2] + ic * cell[2, 2])
                excluded_slot = self_slot if ia == 0 and ib == 0 and ic == 0 else -1
                first_new = count
                for slot in range(starts[row + c - ic * nc], starts[row + last - ic * nc + 1]):
                    unsigned_slot = np.uint32(slot)
                    distance_squared = (
                        (positions[unsigned_slot, 0] - x) ** 2
                        + (positions[unsigned_slot, 1] - y) ** 2
                        + (positions[unsigned_slot, 2] - z) ** 2
                    )
                    neighbor_slots[np.uint32(count)], distances_squared[np.uint32(count)] = slot, distance_squared
                    count += (distance_squared <= radius_squared) & (slot != excluded_slot)
                    if count == len(neighbor_slots):
                        return -1
                for index in range(first_new, count if len(vectors) else 0):
                    vectors[index, 0] = positions[neighbor_slots[index], 0] - x
                    vectors[index, 1] = positions[neighbor_slots[index], 1] - y
                    vectors[index, 2] = positions[neighbor_slots[index], 2] - z
                c = last + 1
    return count


def count_periodic_images(grid: CellList, radius: float) -> np.ndarray:
    """Return the number of cells that a sphere of ``radius`` spans along each periodic axis."""
    cells = np.clip(2 * radius * grid.bins_per_length / grid.shape, 1, 1e9)[grid.pbc]
    if cells.prod() > 10 * MAX_NEIGHBORS:  # Iterating over this many images could take hours.
        raise make_neighbor_limit_error(radius)
    return cells


def make_neighbor_limit_error(radius: float) -> InputError:
    """Return the error for a site with more than `MAX_NEIGHBORS` neighbors."""
    return InputError(
        f"A site has more than {MAX_NEIGHBORS} neighbors within {radius:.3g} angstrom, which is the limit. Reduce "
        "`shells` or `cutoffs`, and check that positions are in angstrom and do not overlap."
    )


def _allocate_buffers(vector_count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Allocate the buffers of `_gather_neighbors`. Allocation inside a kernel would increase its compile time."""
    return np.empty(MAX_NEIGHBORS + 1, np.int32), np.empty(MAX_NEIGHBORS + 1), np.empty((vector_count, 3))


def fill_neighbor_rows(
    grid: CellList, start: int, stop: int, cutoffs: np.ndarray, offsets: np.ndarray, neighbors: np.ndarray
) -> tuple[int, int]:
    """Fill the CSR rows of the sites from ``start`` to ``stop``.

    Returns the first unfilled site and a status: -1 for no error, -2 for too many neighbors, or the index of an
    overlapping site.
    """
    buffers = np.empty(MAX_NEIGHBORS + 1, np.int64), np.empty(cutoffs.shape[-1] + 1, np.int64), *_allocate_buffers(0)
    return _fill_rows(grid, start, stop, cutoffs**2, cutoffs[..., -1].max(axis=1), offsets, neighbors, buffers)


@njit_no_alloc
def _fill_rows(
    grid: CellList,
    start: int,
    stop: int,
    cutoffs_squared: np.ndarray,
    max_radii: np.ndarray,
    offsets: np.ndarray,
    neighbors: np.ndarray,
    buffers: tuple[np.ndarray, ...],
) -> tuple[int, int]:
    shell_count = cutoffs_squared.shape[-1]
    shell_indices, cursor, neighbor_slots, distances_squared, vectors = buffers
    for site in range(start, stop):
        site_group = grid.groups[grid.slots[site]]
        slot, radius = grid.slots[site], max_radii[site_group]
        count = _gather_neighbors(grid, grid.positions[slot], slot, radius, neighbor_slots, distances_squared, vectors)
        if count < 0:
            return site, -2
        if offsets[site * shell_count] + count > len(neighbors):
            return site, -1
        for shell in range(shell_count):
            cursor[shell] = 0
        for index in range(count):
            if distances_squared[index] < grid.overlap**2:
                return site, grid.order[neighbor_slots[index]]
            shell, neighbor_group = 0, grid.groups[neighbor_slots[index]]
            for cutoff_index in range(shell_count):  # The index shell_count means that the pair is not a bond.
                shell += distances_squared[index] > cutoffs_squared[site_group, neighbor_group, cutoff_index]
            shell_indices[index] = shell
            cursor[shell] += 1
        for shell in range(shell_count):
            begin = offsets[site * shell_count + shell]
            offsets[site * shell_count + shell + 1] = begin + cursor[shell]
            cursor[shell] = begin
        for index in range(count):
            if shell_indices[index] < shell_count:
                neighbors[cursor[shell_indices[index]]] = grid.order[neighbor_slots[index]]
                cursor[shell_indices[index]] += 1
    return stop, -1


@njit_no_alloc
def _fill_nearest(
    grid: CellList,
    points: np.ndarray,
    self_slots: np.ndarray,
    radius: float,
    table: NeighborTable,
    buffers: tuple[np.ndarray, ...],
) -> int:
    """Fill ``table`` with the nearest neighbors. Return the largest neighbor count, or -1 on overflow."""
    (neighbor_slots, distances_squared, vectors), max_count = buffers, 0
    for row in range(len(points)):
        count = _gather_neighbors(
            grid, points[row], self_slots[row], radius, neighbor_slots, distances_squared, vectors
        )
        if count < 0:
            return -1
        max_count = max(max_count, count)
        for index in range(count):
            rank = 0  # Rank by counting, which is branch-free and faster than sorting.
            for other_index in range(count):
                rank += distances_squared[other_index] < distances_squared[index]
            while rank < table.sites.shape[1] and table.sites[row, rank] >= 0:  # Skip ranks filled by ties.
                rank += 1
            if rank < table.sites.shape[1]:
                table.sites[row, rank] = grid.order[neighbor_slots[index]]
                table.distances[row, rank] = np.sqrt(distances_squared[index])
                for axis in range(3):
                    table.vectors[row, rank, axis] = vectors[index, axis]
    return max_count


def _search_radius(
    grid: CellList, points: np.ndarray, self_slots: np.ndarray, radius: float, count: int
) -> tuple[NeighborTable, int]:
    count_periodic_images(grid, radius)
    shape = len(points), count
    table = NeighborTable(np.full(shape, -1, np.int32), np.full(shape, np.inf), np.zeros((*shape, 3)))

    def fill_chunk(first: int, end: int) -> int:
        chunk = NeighborTable(*(array[first:end] for array in table))
        buffers = _allocate_buffers(MAX_NEIGHBORS + 1)
        return int(_fill_nearest(grid, points[first:end], self_slots[first:end], float(radius), chunk, buffers))

    max_counts = map_chunks(fill_chunk, len(points))
    if -1 in max_counts:
        raise make_neighbor_limit_error(radius)
    return table, max(max_counts, default=0)


def _find_nearest(
    grid: CellList, points: np.ndarray, self_slots: np.ndarray, reach: float, count: int | None
) -> NeighborTable:
    if count is None:
        table, max_count = _search_radius(grid, points, self_slots, reach, _INITIAL_CAPACITY)
        if max_count > _INITIAL_CAPACITY:
            table = _search_radius(grid, points, self_slots, reach, max_count)[0]
        return NeighborTable(*(array[:, : max(max_count, 1)] for array in table))
    radius = 1 / grid.bins_per_length.max()
    if len(points) > 10 * _INITIAL_CAPACITY:  # Estimate from a sample a radius that suffices for 75 % of the points.
        sample = sample_evenly(np.arange(len(points)), _INITIAL_CAPACITY)
        outer_distances = _find_nearest(grid, points[sample], self_slots[sample], reach, count).distances[:, -1]
        radius = 1.05 * np.sort(outer_distances)[_INITIAL_CAPACITY * 3 // 4] + 1e-3
    table = _search_radius(grid, points, self_slots, min(radius, reach), count)[0]
    while radius < reach and (incomplete_rows := np.flatnonzero(table.sites[:, -1] < 0)).size:
        radius *= _RADIUS_GROWTH
        extended_table = _search_radius(
            grid, points[incomplete_rows], self_slots[incomplete_rows], min(radius, reach), count
        )[0]
        for array, extended_rows in zip(table, extended_table, strict=True):
            array[incomplete_rows] = extended_rows
    return table


def find_site_neighbors(
    grid: CellList, sites: np.ndarray, max_radius: float, count: int | None = None
) -> NeighborTable:
    """Return all neighbors of ``sites`` within ``max_radius``, or the ``count`` nearest."""
    slots = grid.slots[sites]
    return _find_nearest(grid, grid.positions[slots], slots, max_radius, count)


def find_point_neighbors(
    grid: CellList, points: np.ndarray, max_radius: float, count: int | None = None
) -> NeighborTable:
    """As `find_site_neighbors`, for arbitrary ``points``. A site at the point itself is included."""
    return _find_nearest(grid, points - grid.origin, np.full(len(points), -1, np.int32), max_radius, count)


def find_close_pairs(grid: CellList, max_radius: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return both site indices and the distance of each ordered pair within ``max_radius``."""
    table = find_site_neighbors(grid, np.arange(len(grid.order)), max_radius)
    is_neighbor = table.sites >= 0
    return np.nonzero(is_neighbor)[0], table.sites[is_neighbor], table.distances[is_neighbor]


def label_connected_components(site_count: int, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return the component index of each site in the graph with the edges (``first``, ``second``)."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    adjacency = coo_array((np.ones(len(first)), (first, second)), (site_count, site_count))
    return connected_components(adjacency, directed=False)[1]
