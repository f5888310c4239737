"""Neighbor lists in 32-bit CSR form, sorted by shell. Overlapping sites raise `OverlapError`."""

import numpy as np

from sroase.core.errors import InputError
from sroase.structure.cell_list import (
    MAX_NEIGHBORS,
    CellList,
    count_periodic_images,
    fill_neighbor_rows,
    find_site_neighbors,
    make_neighbor_limit_error,
)

MAX_NUMPY_SITES = 64  # Up to this size, a numpy search is as fast as the kernel and needs no compilation.
_MAX_CANDIDATES = 1_000_000  # Limits the memory of the numpy search.
_CHUNK_SIZE = 100_000  # Sites per kernel call, so that Ctrl-C is handled promptly.


class OverlapError(InputError):
    """Two sites are within the overlap distance, and so are duplicates."""


def _make_overlap_error(grid: CellList, first: int, second: int) -> InputError:
    return OverlapError(
        f"Sites {first} and {second} overlap: they are less than {grid.overlap} angstrom apart, counting periodic "
        "images. Remove the duplicate, or correct the cell."
    )


def find_unit_bonds(grid: CellList, radius: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return both site indices and the vector of each bond of a small grid, sorted by the first site."""
    positions = grid.positions[grid.slots]
    separations = positions - positions[:, None]
    separations -= (np.round(separations @ grid.to_bins / grid.shape) * grid.pbc) @ grid.cell
    max_shifts = np.where(grid.pbc, radius * grid.bins_per_length / grid.shape + 0.5 + 1e-6, 0).astype(int)
    images = (np.indices(2 * max_shifts + 1).reshape(3, -1).T - max_shifts) @ grid.cell
    distances_squared = (separations**2).sum(axis=2)[..., None] + 2 * separations @ images.T + (images**2).sum(axis=1)
    distances_squared[np.arange(len(positions)), np.arange(len(positions)), len(images) // 2] = np.inf
    first, second, image = np.nonzero(distances_squared <= radius**2)
    if len(first) and np.bincount(first).max() > MAX_NEIGHBORS:
        raise make_neighbor_limit_error(radius)
    if distances_squared.min() < min(grid.overlap, radius) ** 2:
        raise _make_overlap_error(
            grid, *map(int, np.unravel_index(distances_squared.argmin(), distances_squared.shape)[:2])
        )
    return first, second, separations[first, second] + images[image]


def find_neighbor_vectors(grid: CellList, sites: np.ndarray, radius: float) -> tuple[np.ndarray, np.ndarray]:
    """The distances and vectors from ``sites`` to their neighbors on the sublattice ``grid.pair[1]`` within ``radius``.

    Each site has one row, sorted by distance and padded with infinite distances.
    """
    cells = count_periodic_images(grid, radius)
    if len(grid.order) <= MAX_NUMPY_SITES and len(grid.order) ** 2 * (cells + 2).prod() < _MAX_CANDIDATES:
        first, second, bond_vectors = find_unit_bonds(grid, radius)
        counts = np.bincount(first, minlength=len(grid.order))
        is_bond = np.arange(counts.max(initial=1)) < counts[:, None]
        neighbor_indices, vectors = np.full(is_bond.shape, -1), np.zeros((*is_bond.shape, 3))
        neighbor_indices[is_bond], vectors[is_bond] = second, bond_vectors
        neighbor_indices, vectors = neighbor_indices[sites], vectors[sites]
        distances = np.sqrt(np.einsum("nka,nka->nk", vectors, vectors))
    else:
        neighbor_indices, distances, vectors = find_site_neighbors(grid, sites, radius)
        if (overlapping := np.flatnonzero(distances[:, 0] < grid.overlap)).size:
            raise _make_overlap_error(grid, sites[overlapping[0]], neighbor_indices[overlapping[0], 0])
        if not grid.groups.any():
            return distances, vectors
    is_bond = (neighbor_indices >= 0) & (grid.groups[grid.slots[neighbor_indices]] == grid.pair[1])
    distances = np.where(is_bond, distances, np.inf)
    by_distance = np.arange(len(sites))[:, None], distances.argsort(axis=1)[:, : is_bond.sum(axis=1).max(initial=1)]
    return distances[by_distance], vectors[by_distance]


def find_neighbor_distances(grid: CellList, sites: np.ndarray, radius: float) -> np.ndarray:
    """Return only the distances of `find_neighbor_vectors`."""
    return find_neighbor_vectors(grid, sites, radius)[0]


def match_bond_vectors(
    grid: CellList, cutoffs: np.ndarray, sites: np.ndarray, rows: np.ndarray, neighbors: np.ndarray
) -> np.ndarray:
    """The vector of each bond of ``sites``. Bond b leads to ``neighbors[b]``, and ``rows[b]`` is n * S + s for the
    shell s of ``sites[n]``. Periodic images of one neighbor get distinct vectors.
    """
    cutoffs, groups = np.array(cutoffs, ndmin=3), grid.groups[grid.slots]
    candidates = find_site_neighbors(grid, sites, float(cutoffs.max()))
    first, _ = is_bond = np.nonzero(candidates.sites >= 0)
    second, distances, vectors = (array[is_bond] for array in candidates)
    shells = (distances[:, None] > cutoffs[groups[sites[first]], groups[second]]).sum(axis=1)
    candidate_keys = np.where(
        shells < cutoffs.shape[-1], (first * cutoffs.shape[-1] + shells) * len(groups) + second, -1
    )
    # Longest first, because the inner shells may have been dropped from the list.
    candidate_order = np.lexsort((-distances, candidate_keys))
    keys = rows * len(groups) + neighbors
    order = np.argsort(keys, kind="stable")
    image_ranks = np.arange(len(keys)) - np.searchsorted(keys[order], keys[order])
    matches = np.empty(len(keys), np.intp)
    matches[order] = candidate_order[np.searchsorted(candidate_keys[candidate_order], keys[order]) + image_ranks]
    return vectors[matches]


def build_neighbor_rows(
    grid: CellList, cutoffs: np.ndarray, expected_count: int, row_count: int | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Build the CSR list in which shell s of site n is ``neighbors[offsets[n * S + s] : offsets[n * S + s + 1]]``.

    ``cutoffs`` (G, G, S) are the outer shell radii for each pair of sublattices. ``row_count`` restricts the list to
    the first sites.
    """
    site_count, cutoffs = len(grid.order) if row_count is None else row_count, np.array(cutoffs, ndmin=3)
    offsets = np.zeros(site_count * cutoffs.shape[-1] + 1, dtype=np.int64)
    neighbors = np.empty(int(1.05 * expected_count) + MAX_NEIGHBORS, dtype=np.uint32)
    site = 0
    while site < site_count:
        stop = min(site_count, site + _CHUNK_SIZE)
        site, status = fill_neighbor_rows(grid, site, stop, cutoffs, offsets, neighbors)
        if status != -1:
            raise _make_overlap_error(grid, site, status) if status >= 0 else make_neighbor_limit_error(cutoffs.max())
        if site < stop:
            neighbors = np.concatenate([neighbors, np.empty(len(neighbors) // 2 + MAX_NEIGHBORS, dtype=np.uint32)])
    return offsets, neighbors[: offsets[-1]]
