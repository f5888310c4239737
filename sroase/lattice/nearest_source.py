"""Linear-time search for the nearest source site of every site, at any distance.

A radial search would scale with the cube of that distance. Instead, the cell is bisected recursively, and each box
retains only the candidates that can be nearest to some point in it.
"""

from itertools import product

import numpy as np

from sroase.core.jit import njit_cached, njit_inline
from sroase.structure.cell_list import CellList

_MAX_LEAF_BINS = 8  # Smaller boxes are not bisected.
_MAX_DEPTH = 100  # Exceeds the bisection depth of any grid.


def find_nearest_source(grid: CellList, sources: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the distance from each site to the nearest of ``sources``, and that source. All indices are slots."""
    distances, nearest = np.full(len(grid.order), np.inf), np.full(len(grid.order), -1, np.int32)
    if len(sources):
        shifts = np.zeros((32, 3))  # The lowest five bits of a candidate encode its periodic image.
        images = np.array(list(product(*((-1, 0, 1) if periodic else (0,) for periodic in grid.pbc))))
        shifts[: len(images)] = images @ grid.cell
        candidates = (32 * sources.astype(np.uint32)[:, None] + np.arange(len(images), dtype=np.uint32)).ravel()
        _search_boxes(grid, shifts, candidates, distances, nearest)
    return distances, nearest


@njit_inline
def _compute_distance_squared(grid: CellList, shifts: np.ndarray, candidate: int, point: np.ndarray) -> float:
    distance_squared = 0.0
    for axis in range(3):
        distance_squared += (grid.positions[candidate >> 5, axis] + shifts[candidate & 31, axis] - point[axis]) ** 2
    return distance_squared


@njit_inline
def _find_closest(
    grid: CellList, shifts: np.ndarray, candidates: np.ndarray, count: int, point: np.ndarray
) -> tuple[int, float]:
    best, min_squared = candidates[0], np.inf
    for index in range(count):
        distance_squared = _compute_distance_squared(grid, shifts, candidates[index], point)
        if distance_squared < min_squared:
            best, min_squared = candidates[index], distance_squared
    return best, min_squared


@njit_inline
def _prune_candidates(grid: CellList, shifts: np.ndarray, candidates: np.ndarray, count: int, box: np.ndarray) -> int:
    """Move to the front the candidates that can be nearest somewhere in ``box`` (three edges, then the center)."""
    best, min_squared = _find_closest(grid, shifts, candidates, count, box[3])
    retained_count = 0
    for index in range(count):
        candidate, max_reduction = candidates[index], 0.0
        for edge in range(3):
            projection = 0.0
            for axis in range(3):
                separation = grid.positions[candidate >> 5, axis] - grid.positions[best >> 5, axis]
                projection += (separation + shifts[candidate & 31, axis] - shifts[best & 31, axis]) * box[edge, axis]
            max_reduction += abs(projection)
        if _compute_distance_squared(grid, shifts, candidate, box[3]) <= min_squared + max_reduction + 1e-9:
            candidates[index], candidates[retained_count] = candidates[retained_count], candidate
            retained_count += 1
    return retained_count


@njit_cached
def _search_boxes(
    grid: CellList, shifts: np.ndarray, candidates: np.ndarray, distances: np.ndarray, nearest: np.ndarray
) -> None:
    # A stack row holds three start bins, three stop bins and the candidate count.
    stack, box = np.zeros((_MAX_DEPTH, 7), np.int64), np.empty((4, 3))
    for axis in range(3):
        stack[0, 3 + axis] = grid.shape[axis]
    stack[0, 6], top = len(candidates), 0
    while top >= 0:
        node, bin_count, longest_axis = stack[top], 1, 0
        for axis in range(3):
            box[3, axis] = 0.0
        for edge in range(3):
            bin_count *= node[3 + edge] - node[edge]
            if node[3 + edge] - node[edge] > node[3 + longest_axis] - node[longest_axis]:
                longest_axis = edge
            for axis in range(3):
                step = grid.cell[edge, axis] / grid.shape[edge]
                box[edge, axis] = step * (node[3 + edge] - node[edge])
                box[3, axis] += step * (node[3 + edge] + node[edge]) / 2
        node[6] = _prune_candidates(grid, shifts, candidates, node[6], box)
        if bin_count > _MAX_LEAF_BINS:
            for column in range(7):
                stack[top + 1, column] = node[column]
            node[longest_axis] = stack[top + 1, 3 + longest_axis] = (node[longest_axis] + node[3 + longest_axis]) // 2
            top += 1
            continue
        for a in range(node[0], node[3]):
            for b in range(node[1], node[4]):
                row = (a * grid.shape[1] + b) * grid.shape[2]
                for slot in range(grid.starts[row + node[2]], grid.starts[row + node[5]]):
                    best, min_squared = _find_closest(grid, shifts, candidates, node[6], grid.positions[slot])
                    nearest[slot], distances[slot] = best >> 5, np.sqrt(min_squared)
        top -= 1
