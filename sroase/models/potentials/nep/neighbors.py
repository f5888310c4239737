"""Neighbors from a cell list that is rebuilt for each force call, on the host or on the GPU.

A Verlet list with its skin would take 700 bytes per atom, and the GPU would wait for the host to build it.
"""

import math
from types import ModuleType
from typing import NamedTuple

import numpy as np
from ase import Atoms

from sroase.core.errors import CalculationError
from sroase.core.jit import njit_inline
from sroase.models.potentials.images import add_periodic_images

_BIN_SHAPE = np.array([1 / 2, 1 / 2, 1 / 8])  # In cutoffs. Bins along z are contiguous, so thin ones cost nothing.
_MAX_BINS_PER_POINT = 8  # The bins grow if a vacuum would need more.


class BinnedPoints(NamedTuple):
    """Atoms and their periodic images, sorted by bin. Bin b has the ``points`` from ``starts[b]`` to ``starts[b + 1]``.

    Point p is an image of atom ``atom_indices[p]``, and atom n itself is point ``point_indices[n]``.
    """

    points: np.ndarray
    atom_indices: np.ndarray
    point_indices: np.ndarray
    starts: np.ndarray
    y_bin_count: int
    z_bin_count: int
    bin_width: float  # Angstrom, along x and y.
    bin_height: float


def bin_points(positions: np.ndarray, atoms: Atoms, cutoff: float, xp: ModuleType) -> BinnedPoints:
    """Sort ``positions`` in the cell of ``atoms`` into bins, with empty ones up to ``cutoff`` around them."""
    atom_indices, points = add_periodic_images(positions, atoms, cutoff, xp)
    lower, upper = np.array([[float(points[:, axis].min()), float(points[:, axis].max())] for axis in range(3)]).T
    if not np.isfinite(extents := upper - lower + 2.02 * cutoff).all():
        raise CalculationError("The positions are not finite. Check the structure for atoms that overlap.")
    sizes = cutoff * _BIN_SHAPE
    while np.prod(extents // sizes + 1) > _MAX_BINS_PER_POINT * len(points) + 10_000:
        sizes *= 2
    shape = (extents // sizes + 1).astype(int).tolist()
    points -= xp.asarray(lower - 1.01 * cutoff)
    x_bins, y_bins, z_bins = ((points[:, axis] / sizes[axis]).astype(np.int64) for axis in range(3))
    bins = (x_bins * shape[1] + y_bins) * shape[2] + z_bins
    order = xp.argsort(bins, kind="stable")
    point_indices = xp.empty(len(order), np.uint32)
    point_indices[order] = xp.arange(len(order), dtype=np.uint32)
    starts = xp.cumsum(xp.bincount(bins + 1, minlength=math.prod(shape) + 1)).astype(np.uint32)
    geometry = shape[1], shape[2], float(sizes[0]), float(sizes[2])
    return BinnedPoints(points.take(order, axis=0), atom_indices[order], point_indices, starts, *geometry)


@njit_inline
def list_neighbors(binned: BinnedPoints, atom: np.uint32, cutoff: float, inner_cutoff: float, row: np.ndarray) -> int:
    """Write the points within ``cutoff`` of an atom into ``row``, with those within ``inner_cutoff`` first.

    Returns their number, or -1 if ``row`` is too short. The loop over points has no branch to mispredict.
    """
    points, center, width = binned.points, binned.point_indices[atom], binned.bin_width
    bins_per_height = 1 / binned.bin_height
    x, y, z = points[center, 0], points[center, 1], points[center, 2]
    inner_count, outer_start = np.uint64(0), np.uint64(len(row) - 1)
    for x_bin in range(int((x - cutoff) / width), int((x + cutoff) / width) + 1):
        x_gap = max(abs(x - (x_bin + 0.5) * width) - width / 2, 0.0)
        for y_bin in range(int((y - cutoff) / width), int((y + cutoff) / width) + 1):
            y_gap = max(abs(y - (y_bin + 0.5) * width) - width / 2, 0.0)
            squared_height = cutoff * cutoff - x_gap * x_gap - y_gap * y_gap
            if squared_height <= 0:
                continue
            column, height = (x_bin * binned.y_bin_count + y_bin) * binned.z_bin_count, math.sqrt(squared_height)
            first = binned.starts[np.uint64(column + int((z - height) * bins_per_height))]
            end = binned.starts[np.uint64(column + int((z + height) * bins_per_height) + 1)]
            if end - first > outer_start - inner_count:
                return -1
            for point in range(first, end):
                dx, dy, dz = points[point, 0] - x, points[point, 1] - y, points[point, 2] - z
                squared_length = dx * dx + dy * dy + dz * dz
                is_inner = squared_length < inner_cutoff * inner_cutoff
                row[inner_count] = row[outer_start] = point
                inner_count += np.uint64(is_inner & (point != center))
                outer_start -= np.uint64((squared_length < cutoff * cutoff) & (not is_inner))
    count = int(np.int64(inner_count))
    for index in range(np.int64(outer_start) + 1, len(row)):
        row[np.uint64(count)] = row[np.uint64(index)]
        count += 1
    return count
