"""Mapping of the atoms of a thermal, relaxed or defective crystal to lattice sites, which may stay vacant."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sroase.lattice.bragg import SITE_RADIUS, find_crystal
from sroase.lattice.crystal import AtomCloud, Crystal
from sroase.structure.cell_list import find_point_neighbors, find_site_neighbors
from sroase.structure.selection import sample_evenly

# Lengths are in bond lengths.
_MAX_SEEDS = 4  # Several patches are tried, since one may lie on a boundary.
_FIT_ATOMS = 3000  # Enough to determine the lattice out to the radius of the next fit.
_RADIUS_GROWTH = 2.5
_MAX_DISPLACEMENT = 0.8  # Maximum distance to the site of a reassigned atom.
_REASSIGNMENT_RADIUS = 3.5  # Atoms within this distance of a conflict may shift to adjacent sites to resolve it.
# A displaced atom with this many displaced neighbors is off the lattice, not merely thermally displaced.
_MIN_OFF_LATTICE_NEIGHBORS = 5
_MAX_UNMAPPED_FRACTION = 0.3  # Above this, a single lattice does not describe the structure.


class SiteMapping(NamedTuple):
    """The assignment of atoms to the sites of ``crystal``."""

    crystal: Crystal
    periods: np.ndarray  # The periodic cell vectors, as integer multiples of the vectors of ``crystal``.
    cell_indices: np.ndarray  # n and k of each atom's site, as defined by `Crystal`.
    basis_indices: np.ndarray
    displacements: np.ndarray  # From the site to the atom, or zero for an unmapped atom.
    is_mapped: np.ndarray


def map_atoms_to_sites(
    positions: np.ndarray,
    cell: np.ndarray,
    pbc: np.ndarray,
    bond_length: float,
    find_lattice: Callable[[AtomCloud], Crystal | None] = find_crystal,
) -> SiteMapping | None:
    """Map each atom to a site, or return None unless they form a single crystal. ``bond_length`` is an estimate."""
    for attempt in range(_MAX_SEEDS):
        cloud = AtomCloud.from_seed(
            int((attempt + 1) * 0.6180339887 % 1 * len(positions)), positions, cell, pbc, bond_length
        )
        crystal = find_lattice(cloud)
        extended = None if crystal is None else _extend_lattice(crystal, cloud)
        if extended is not None:
            return _assign_sites(*extended, cloud)
    return None


def _extend_lattice(crystal: Crystal, cloud: AtomCloud) -> tuple[Crystal, np.ndarray] | None:
    """Extend the lattice of the patch to all atoms. Also return the periods in units of its cell vectors."""
    radius, sample = float(np.linalg.norm(cloud.patch[-1])), cloud.patch
    while radius < cloud.distances.max():
        radius *= _RADIUS_GROWTH
        within = np.flatnonzero(cloud.distances < radius)
        sample = cloud.positions[sample_evenly(within, _FIT_ATOMS)]
        crystal = crystal.fit_to_positions(np.vstack([cloud.patch, sample]), SITE_RADIUS * crystal.bond)
    periods = np.rint(cloud.periods @ np.linalg.inv(crystal.cell))
    misfit = cloud.periods - periods @ crystal.cell
    if (np.linalg.norm(misfit, axis=1) > SITE_RADIUS * crystal.bond).any() or not periods.any(axis=1).all():
        return None
    crystal = Crystal(crystal.cell + np.linalg.pinv(periods) @ misfit, crystal.basis)
    offsets = crystal.compute_site_offsets(sample)
    if np.mean(np.linalg.norm(offsets, axis=1) > SITE_RADIUS * crystal.bond) > _MAX_UNMAPPED_FRACTION:
        return None
    return crystal.translate(np.median(offsets, axis=0)), periods


def compute_site_keys(periods: np.ndarray, cell_indices: np.ndarray, basis_indices: np.ndarray) -> np.ndarray:
    """Return an integer key per site that is equal only for periodic images. Keys are valid within one call."""
    wrapped = (cell_indices - np.floor(cell_indices @ np.linalg.pinv(periods) + 1e-7) @ periods).astype(np.int64)
    keys = basis_indices.astype(np.int64)
    for column in wrapped.T:
        keys = keys * (np.ptp(column) + 1) + column - column.min()
    return keys


def _assign_sites(crystal: Crystal, periods: np.ndarray, cloud: AtomCloud) -> SiteMapping | None:
    cell_indices, basis_indices = crystal.find_nearest_sites(cloud.positions)
    distances = (
        np.linalg.norm(cloud.positions - crystal.get_site_positions(cell_indices, basis_indices), axis=1) / crystal.bond
    )
    is_mapped = ~_find_off_lattice_regions(cloud, distances, crystal.bond)
    keys = compute_site_keys(periods, cell_indices, basis_indices)
    order = np.argsort(keys)
    duplicates = np.flatnonzero(keys[order][1:] == keys[order][:-1])
    conflicting = np.union1d(order[duplicates], order[duplicates + 1])
    if (~is_mapped).sum() + len(duplicates) > _MAX_UNMAPPED_FRACTION * len(is_mapped):
        return None
    if len(conflicting := conflicting[is_mapped[conflicting]]):
        _resolve_conflicts(crystal, periods, cloud, conflicting, cell_indices, basis_indices, is_mapped)
    displacements = (cloud.positions - crystal.get_site_positions(cell_indices, basis_indices)) * is_mapped[:, None]
    return SiteMapping(crystal, periods, cell_indices, basis_indices, displacements, is_mapped)


def _find_off_lattice_regions(cloud: AtomCloud, distances: np.ndarray, bond_length: float) -> np.ndarray:
    """Return the mask of the atoms in or next to a region of large displacements, such as a fault or a melt."""
    is_off_lattice = np.zeros(len(distances), dtype=bool)
    displaced = np.flatnonzero(
        distances > max(SITE_RADIUS, 2.3 * np.median(distances))
    )  # 0.5 % of a thermal distribution.
    if len(displaced) > _MIN_OFF_LATTICE_NEIGHBORS:
        grid = cloud.build_subset_grid(displaced)
        neighbors = find_site_neighbors(grid, np.arange(len(displaced)), 1.3 * bond_length, _MIN_OFF_LATTICE_NEIGHBORS)
        region_cores = displaced[neighbors.sites[:, -1] >= 0]
        if len(region_cores):
            is_off_lattice[_find_atoms_within(cloud, region_cores, 1.1 * bond_length)] = True
    return is_off_lattice


def _find_atoms_within(cloud: AtomCloud, centers: np.ndarray, radius: float) -> np.ndarray:
    """Return the atoms within ``radius`` of any of ``centers``."""
    return np.flatnonzero(
        find_point_neighbors(cloud.build_subset_grid(centers), cloud.positions, radius, 1).sites[:, 0] >= 0
    )


def _resolve_conflicts(
    crystal: Crystal,
    periods: np.ndarray,
    cloud: AtomCloud,
    conflicting: np.ndarray,
    cell_indices: np.ndarray,
    basis_indices: np.ndarray,
    is_mapped: np.ndarray,
) -> None:
    """Give the atoms around ``conflicting`` distinct sites by minimum-weight matching of squared displacements.

    The last three arguments are updated in place.
    """
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import min_weight_full_bipartite_matching

    candidate_count = 4
    local_atoms = _find_atoms_within(cloud, conflicting, _REASSIGNMENT_RADIUS * crystal.bond)
    local_atoms = local_atoms[is_mapped[local_atoms]]
    candidate_cells, candidate_bases = crystal.find_nearest_sites(cloud.positions[local_atoms], candidate_count)
    candidate_atoms = np.repeat(np.arange(len(local_atoms)), candidate_count)
    offsets = cloud.positions[local_atoms][candidate_atoms] - crystal.get_site_positions(
        candidate_cells, candidate_bases
    )
    costs = (offsets**2).sum(axis=1) / crystal.bond**2
    is_fixed = is_mapped.copy()
    is_fixed[local_atoms] = False
    keys = compute_site_keys(
        periods,
        np.vstack([candidate_cells, cell_indices[is_fixed]]),
        np.concatenate([candidate_bases, basis_indices[is_fixed]]),
    )
    keys, occupied_keys = keys[: len(candidate_atoms)], keys[len(candidate_atoms) :]
    allowed = np.flatnonzero((costs < _MAX_DISPLACEMENT**2) & ~np.isin(keys, occupied_keys))
    sites, columns = np.unique(keys[allowed], return_inverse=True)
    # In a thin cell, two candidates may be images of one site. Keep the nearer one.
    pairs, first = np.unique(candidate_atoms[allowed] * len(sites) + columns, return_index=True)
    allowed, columns, atom_indices = allowed[first], columns[first], np.arange(len(local_atoms))
    # One extra column per atom represents no site, at a higher cost than any chain of reassignments.
    weights = np.concatenate([1 + costs[allowed], np.full(len(local_atoms), 1 + _REASSIGNMENT_RADIUS)])
    graph = csr_array(
        (weights, (np.r_[candidate_atoms[allowed], atom_indices], np.r_[columns, len(sites) + atom_indices]))
    )
    assignment = min_weight_full_bipartite_matching(graph)[1]
    has_site = assignment < len(sites)
    assigned_candidates = allowed[np.searchsorted(pairs, atom_indices[has_site] * len(sites) + assignment[has_site])]
    cell_indices[local_atoms[has_site]] = candidate_cells[assigned_candidates]
    basis_indices[local_atoms[has_site]] = candidate_bases[assigned_candidates]
    is_mapped[local_atoms] = has_site
