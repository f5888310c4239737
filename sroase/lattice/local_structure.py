"""Local structure classification of a single finite-temperature snapshot.

Common neighbor analysis (CNA) fails on thermally displaced atoms, so they are first quenched for a few steps with
generic springs. This removes vibrations and is too short to move a defect. The CNA is adaptive: its cutoff scales with
each atom's coordination shell of 12 neighbors in fcc and hcp, or 14 in bcc. Surface vibrations are too large for the
quench, so a single crystal with a surface is analyzed on its lattice sites.
"""

from dataclasses import dataclass
from functools import cached_property, partial
from hashlib import sha1
from weakref import WeakValueDictionary

import numpy as np

from sroase.core.errors import InputError
from sroase.core.jit import njit_cached, njit_inline, njit_internal, njit_no_alloc
from sroase.core.threads import map_chunks
from sroase.lattice.cutoffs import estimate_bond_statistics
from sroase.lattice.nearest_source import find_nearest_source
from sroase.lattice.site_mapping import map_atoms_to_sites
from sroase.lattice.strain import (
    MAX_ANISOTROPY,
    SMALL_ANISOTROPY,
    StrainedLattice,
    calculate_isotropic_transform,
    identify_crystal,
)
from sroase.structure.cell_list import OVERLAP_DISTANCE, CellList, build_cell_list, find_site_neighbors
from sroase.structure.selection import sample_evenly

STRUCTURE_TYPES = ("other", "fcc", "hcp", "bcc", "surface")
OTHER, FCC, HCP, BCC, SURFACE = range(len(STRUCTURE_TYPES))

_NEIGHBOR_COUNT = 16  # Per atom: the coordination shell and the next few.
_SEARCH_RADIUS = 12.0  # In angstrom: twice the longest bond.
_MISSING_DISTANCE = 1e3  # In angstrom. Padding for missing neighbors.
_SAMPLE_SIZE = 1000
_MIN_SURFACE_ASYMMETRY = 0.25  # Norm of the mean bond direction: 0.35 at a surface, and up to 0.13 next to a vacancy.
_MIN_SURFACE_NEIGHBORS = 3  # An unclassified atom with this many surface neighbors is a surface atom too.
_SURFACE_CUTOFF_FACTOR = 1.05  # Enlarges the cutoff between a subsurface atom and its surface neighbors.
_MIN_HOST_FRACTION = 0.1  # Minimum fraction of the non-surface atoms in the host crystal.
_MIN_ON_LATTICE = 0.99  # Minimum fraction of atoms with a lattice site in a single crystal.
_THIN_FILM = 0.2  # Above this surface fraction, too few coordination shells are complete to identify the host.
_MAX_SHELL_RADIUS = 1.55  # In nearest-neighbor distances. The third shell of bcc is at 1.63.
_MAX_TWIN_NEIGHBORS = 7  # hcp neighbors of a twin-plane atom: 6, or 7 where twins meet. Two adjacent planes give 9.

# Lengths below are in units of the mean distance to the 14 nearest neighbors. They were chosen on Cu, Fe and Mg, and
# benchmarks/regions.py also tests Al, W and Zr. By coordination number: the spring rest length, and the start and end
# of the taper that excludes the next shell.
_SPRINGS = {12: (0.97, 0.85, 1.2), 14: (1.0, 0.9, 1.3)}
_QUENCH_STEPS, _STEP_SIZE, _MOMENTUM = 12, 0.35, 0.65
_MIN_FIRST_STEP = 0.02  # The quench is skipped if the median displacement of the first step is smaller.
_CNA_CUTOFFS = (1.13, 1.3)  # For 12 and 14 neighbors. A global cutoff is less noisy than a per-atom one.
# The cutoff is clamped to within this factor of the per-atom value, as a second phase requires.
_ADAPTIVE_FACTOR = 1.04

_SHELL_MIDPOINT = (1 + 2**0.5) / 2  # Halfway to the next shell, in fcc bond lengths or bcc lattice constants.
_BCC_EDGE = 14 / (8 * 0.75**0.5 + 6)  # The bcc lattice constant over the mean distance of the 14 neighbors.


@dataclass(frozen=True, eq=False)
class LocalStructure:
    """Per slot of ``grid``: the index into `STRUCTURE_TYPES`, the ``neighbor_indices`` and the quench ``shifts``.

    ``host`` is the index of the majority crystal, if any, and ``bond`` its nearest-neighbor distance in angstrom.
    ``bond`` and ``shifts`` apply after ``transform``, which removes a strain of the given ``anisotropy``.
    """

    grid: CellList
    codes: np.ndarray
    neighbor_indices: np.ndarray
    shifts: np.ndarray
    host: int | None
    bond: float
    transform: np.ndarray
    anisotropy: float

    @cached_property
    def defects(self) -> np.ndarray:
        """The sites whose structure differs from the host. Empty without a host."""
        return np.zeros(0, np.intp) if self.host is None else np.flatnonzero(self.codes != self.host)

    @cached_property
    def nearest_defect(self) -> tuple[np.ndarray, np.ndarray]:
        """The distance from each site to the nearest defect, and the index of that defect."""
        return find_nearest_source(self.grid, self.defects)


_structure_cache: WeakValueDictionary[bytes, LocalStructure] = WeakValueDictionary()


def analyze_local_structure(grid: CellList, *, use_lattice_sites: bool = False) -> LocalStructure:
    """Classify each site. The result is cached for as long as shells, regions or profiles reference it.

    With ``use_lattice_sites``, the result may be binned differently: slot n of ``grid`` is ``result.grid.slots[n]``.
    """
    key = sha1(grid.positions.data, usedforsecurity=False).digest() + grid.cell.tobytes() + grid.pbc.tobytes()
    result = _structure_cache.get(key) or (_structure_cache.get(key + b"sites") if use_lattice_sites else None)
    if result is None:
        indices = np.arange(len(grid.order), dtype=np.int32)
        grid = grid._replace(order=indices, slots=indices)
        result = _analyze_single_crystal(grid) if use_lattice_sites else None
        result = _structure_cache[key if result is None else key + b"sites"] = result or _analyze_sites(grid)
    return result


def _analyze_single_crystal(grid: CellList) -> LocalStructure | None:
    """Classify the lattice sites if ``grid`` is a thermal or thin single crystal with a surface, or return None."""
    sample = find_site_neighbors(grid, sample_evenly(grid.order, _SAMPLE_SIZE // 4), _SEARCH_RADIUS, _NEIGHBOR_COUNT)
    is_undercoordinated = sample.distances[:, 11] > _MAX_SHELL_RADIUS * np.median(sample.distances[:, 0])
    surface_fraction = np.mean(is_undercoordinated | _is_surface_site(sample.vectors.swapaxes(1, 2)))
    is_exact = np.allclose(sample.distances[:, 0], sample.distances[0, 0])
    if surface_fraction <= (_THIN_FILM if is_exact else 0):
        return None
    try:
        placement = map_atoms_to_sites(grid.positions, grid.cell, grid.pbc, estimate_bond_statistics(grid)[0])
    except InputError:  # Isolated or overlapping atoms.
        return None
    if placement is None or placement.is_mapped.mean() < _MIN_ON_LATTICE or len(placement.crystal.basis) > 2:
        return None
    if (lattice := identify_crystal(placement.crystal)) is None or lattice.name not in STRUCTURE_TYPES:
        return None
    return _analyze_sites(build_cell_list(grid.positions - placement.displacements, grid.cell, grid.pbc), lattice)


def _find_host(codes: np.ndarray, neighbor_indices: np.ndarray) -> int | None:
    """Return the majority crystal, or None if too few atoms are crystalline. Single hcp planes are fcc twins."""
    counts = np.bincount(codes, minlength=len(STRUCTURE_TYPES))
    majority_type = FCC + int(counts[FCC:SURFACE].argmax())
    if counts[majority_type] <= _MIN_HOST_FRACTION * counts[:SURFACE].sum():
        return None
    if majority_type == HCP and counts[FCC]:
        is_hcp = codes[neighbor_indices[sample_evenly(np.flatnonzero(codes == HCP), _SAMPLE_SIZE), :12]] == HCP
        return HCP if np.median(is_hcp.sum(axis=1)) > _MAX_TWIN_NEIGHBORS else FCC
    return majority_type


def _analyze_sites(grid: CellList, lattice: StrainedLattice | None = None) -> LocalStructure:
    """Classify the sites of ``grid``. If ``lattice`` is given, they are the ideal sites of that single crystal."""
    site_count = len(grid.order)
    neighbor_indices, vectors = _find_neighbors(grid)
    sample = sample_evenly(np.arange(site_count), _SAMPLE_SIZE)
    bulk_sample = sample[~_is_surface_site(vectors[sample])]
    sample = bulk_sample if len(bulk_sample) else sample
    gaps = np.median(np.diff(np.linalg.norm(vectors[sample], axis=1), axis=1), axis=0)
    coordination = 12 if gaps[11] > gaps[13] else 14
    transform, anisotropy = (
        lattice[2:] if lattice else calculate_isotropic_transform(vectors[sample, :, :coordination].mT)
    )
    if anisotropy > SMALL_ANISOTROPY and (lattice or anisotropy < MAX_ANISOTROPY):
        vectors = transform.astype(np.float32) @ vectors
    else:
        transform, anisotropy = np.eye(3), 0.0
    length = float(np.quantile(np.sort(np.linalg.norm(vectors[sample], axis=1))[:, :14].mean(axis=1), 0.25))
    shifts = (
        np.zeros((site_count, 3), np.float32)
        if lattice
        else _quench(neighbor_indices, vectors, coordination, length, sample)
    )
    codes, bonds = np.zeros(site_count, np.uint8), np.zeros(site_count, np.float32)
    arguments = neighbor_indices, vectors, shifts, length, codes, bonds
    map_chunks(
        lambda *chunk: _classify_sites(
            *arguments, *chunk, _allocate_bond_buffer(), _allocate_bond_buffer(), np.empty(_NEIGHBOR_COUNT, np.int64)
        ),
        site_count,
    )
    if lattice:  # The 8 + 4 neighbors within a thin bcc film have the topology of fcc.
        is_host = codes == STRUCTURE_TYPES.index(lattice.name)
        codes[~is_host] = OTHER if is_host.any() else SURFACE
    # One or two isolated defect atoms are thermal noise.
    elif (host := _find_host(codes, neighbor_indices)) is not None:
        defects = np.flatnonzero(codes != host)
        is_isolated = (codes[neighbor_indices[defects, :12]] != host).sum(axis=1) < 2
        codes[defects[is_isolated & ~_is_surface_site(vectors[defects])]] = host
    unclassified = np.flatnonzero(codes == OTHER)
    codes[unclassified[_is_surface_site(vectors[unclassified])]] = SURFACE
    host = STRUCTURE_TYPES.index(lattice.name) if lattice else _find_host(codes, neighbor_indices)
    is_surface_neighbor = codes[neighbor_indices[unclassified, : 14 if host == BCC else 12]] == SURFACE
    near_surface = unclassified[is_surface_neighbor.sum(axis=1) >= _MIN_SURFACE_NEIGHBORS]
    subsurface = near_surface[codes[near_surface] == OTHER]
    codes[near_surface] = SURFACE
    host = host if lattice else _find_host(codes, neighbor_indices)
    bond = lattice.bond if lattice else np.nan if host is None else float(np.median(bonds[codes == host]))
    result = LocalStructure(grid, codes, neighbor_indices, shifts, host, bond, transform, anisotropy)
    if host is not None and not lattice:
        codes[_find_intact_subsurface(result, vectors, host, subsurface)] = host
    return result


def _find_intact_subsurface(
    structure: LocalStructure, vectors: np.ndarray, host: int, subsurface: np.ndarray
) -> np.ndarray:
    """Return the ``subsurface`` sites with a complete coordination shell of host and surface atoms.

    Neither a quench nor a short time average removes large surface vibrations, which distort the CNA of the layer
    below.
    """
    neighbor_indices = structure.neighbor_indices[subsurface]
    bonds = vectors[subsurface].swapaxes(1, 2) + structure.shifts[neighbor_indices] - structure.shifts[subsurface, None]
    coordination, cutoff = (14, _SHELL_MIDPOINT / 0.75**0.5) if host == BCC else (12, _SHELL_MIDPOINT)
    is_in_shell = np.linalg.norm(bonds, axis=2) < _SURFACE_CUTOFF_FACTOR * cutoff * structure.bond
    is_complete = is_in_shell.sum(axis=1) >= coordination
    return subsurface[is_complete & np.isin(structure.codes[neighbor_indices[:, :12]], (host, SURFACE)).all(axis=1)]


def _find_neighbors(grid: CellList) -> tuple[np.ndarray, np.ndarray]:
    """Return the nearest neighbors of each site, (N, 16), and the bond vectors, (N, 3, 16)."""
    all_sites = np.arange(len(grid.order), dtype=np.int32)
    slot_grid = grid._replace(order=all_sites, slots=all_sites)
    neighbor_indices = np.empty((len(all_sites), _NEIGHBOR_COUNT), np.int32)
    vectors = np.empty((len(all_sites), 3, _NEIGHBOR_COUNT), np.float32)

    def fill_chunk(first: int, end: int) -> None:  # Only one chunk is held in double precision.
        table = find_site_neighbors(slot_grid, all_sites[first:end], _SEARCH_RADIUS, _NEIGHBOR_COUNT)
        neighbor_indices[first:end], vectors[first:end] = table.sites, table.vectors.swapaxes(1, 2)

    map_chunks(fill_chunk, len(all_sites))
    incomplete_sites, missing_ranks = np.nonzero(neighbor_indices < 0)
    neighbor_indices[incomplete_sites, missing_ranks] = incomplete_sites
    vectors[incomplete_sites, :, missing_ranks] = _MISSING_DISTANCE
    return neighbor_indices, vectors


def _is_surface_site(vectors: np.ndarray) -> np.ndarray:
    """Return the mask of the sites whose neighbors lie mostly on one side."""
    directions = vectors / np.sqrt(np.einsum("nak,nak->nk", vectors, vectors) + 1e-12)[:, None]
    return np.linalg.norm(directions.mean(axis=2), axis=1) > _MIN_SURFACE_ASYMMETRY


def _quench(
    neighbor_indices: np.ndarray, vectors: np.ndarray, coordination: int, length: float, sample: np.ndarray
) -> np.ndarray:
    """Return the site displacements after a damped descent on harmonic springs."""
    shifts, velocities = np.zeros((2, len(neighbor_indices), 3), np.float32)
    springs = np.array(_SPRINGS[coordination], np.float32) * np.float32(length)
    for step in range(_QUENCH_STEPS):
        map_chunks(
            lambda *chunk: _update_velocities(
                neighbor_indices, vectors, shifts, velocities, springs, *chunk, _allocate_bond_buffer()
            ),
            len(shifts),
        )
        if step == 0 and np.median(np.linalg.norm(velocities[sample], axis=1)) < _MIN_FIRST_STEP * length:
            break
        shifts[:] += velocities
    shifts[np.linalg.norm(vectors[:, :, 0], axis=1) < OVERLAP_DISTANCE] = 0  # Duplicate sites must stay detectable.
    return shifts


def _allocate_bond_buffer() -> np.ndarray:
    """Allocate the output of `_fill_bonds`. Allocation inside a kernel would increase its compile time."""
    return np.empty((4, _NEIGHBOR_COUNT), np.float32)


@njit_inline
def _fill_bonds(
    neighbor_indices: np.ndarray, vectors: np.ndarray, shifts: np.ndarray, site: int, out: np.ndarray
) -> None:
    """Fill the rows of ``out`` with x, y, z and the squared length of the bonds of ``site`` after ``shifts``."""
    for k in range(_NEIGHBOR_COUNT):
        neighbor = np.uint32(neighbor_indices[site, k])
        for axis in range(3):
            out[axis, k] = shifts[neighbor, axis]
    x, y, z = shifts[site, 0], shifts[site, 1], shifts[site, 2]
    for k in range(_NEIGHBOR_COUNT):
        out[0, k] += vectors[site, 0, k] - x
        out[1, k] += vectors[site, 1, k] - y
        out[2, k] += vectors[site, 2, k] - z
        out[3, k] = out[0, k] ** 2 + out[1, k] ** 2 + out[2, k] ** 2


@partial(njit_cached, fastmath=True, _nrt=False)
def _update_velocities(
    neighbor_indices: np.ndarray,
    vectors: np.ndarray,
    shifts: np.ndarray,
    velocities: np.ndarray,
    springs: np.ndarray,
    first: int,
    end: int,
    bonds: np.ndarray,
) -> None:
    rest_length, taper_end, slope = springs[0], springs[2], np.float32(1) / (springs[2] - springs[1])
    for site in range(first, end):
        _fill_bonds(neighbor_indices, vectors, shifts, site, bonds)
        x = y = z = np.float32(0)
        for k in range(vectors.shape[2]):
            length = np.sqrt(bonds[3, k]) + np.float32(1e-6)
            force_factor = (
                (length - rest_length) / length * min(np.float32(1), max(np.float32(0), (taper_end - length) * slope))
            )
            x, y, z = x + force_factor * bonds[0, k], y + force_factor * bonds[1, k], z + force_factor * bonds[2, k]
        velocities[site, 0] = _MOMENTUM * velocities[site, 0] + _STEP_SIZE * x
        velocities[site, 1] = _MOMENTUM * velocities[site, 1] + _STEP_SIZE * y
        velocities[site, 2] = _MOMENTUM * velocities[site, 2] + _STEP_SIZE * z


@njit_inline
def _count_bits(mask: int) -> int:
    count = 0
    while mask:
        mask &= mask - 1
        count += 1
    return count


@njit_internal
def _classify_common_neighbors(
    sorted_bonds: np.ndarray, coordination: int, cutoff: float, adjacency: np.ndarray
) -> int:
    """Return the structure type from the CNA signatures of the bonds in one coordination shell."""
    for k in range(coordination):
        adjacency[k] = 0
        for j in range(k):
            dx, dy = sorted_bonds[0, k] - sorted_bonds[0, j], sorted_bonds[1, k] - sorted_bonds[1, j]
            distance_squared = dx**2 + dy**2
            is_bonded = np.int64(distance_squared + (sorted_bonds[2, k] - sorted_bonds[2, j]) ** 2 < cutoff * cutoff)
            adjacency[k] |= is_bonded << j
            adjacency[j] |= is_bonded << k
    count_422 = count_666 = 0
    for k in range(coordination):
        common_count, degree_sum, max_degree, remaining = _count_bits(adjacency[k]), 0, 0, adjacency[k]
        while remaining:
            degree = _count_bits(adjacency[_count_bits((remaining & -remaining) - 1)] & adjacency[k])
            degree_sum = degree_sum + degree
            max_degree = max(max_degree, degree)
            remaining = remaining & (remaining - 1)
        if coordination == 12 and (common_count != 4 or degree_sum != 4):  # Neither 421 nor 422.
            return OTHER
        # Neither 444 nor 666.
        if coordination == 14 and ((common_count != 4 and common_count != 6) or degree_sum != 2 * common_count):
            return OTHER
        count_422, count_666 = count_422 + (max_degree == 2), count_666 + (common_count == 6)
    if coordination == 14:
        return BCC if count_666 == 8 else OTHER
    return FCC if count_422 == 0 else HCP if count_422 == 6 else OTHER


@njit_no_alloc
def _classify_sites(
    neighbor_indices: np.ndarray,
    vectors: np.ndarray,
    shifts: np.ndarray,
    length: float,
    codes: np.ndarray,
    lengths: np.ndarray,
    first: int,
    end: int,
    bonds: np.ndarray,
    sorted_bonds: np.ndarray,
    adjacency: np.ndarray,
) -> None:
    for site in range(first, end):
        _fill_bonds(neighbor_indices, vectors, shifts, site, bonds)
        for k in range(_NEIGHBOR_COUNT):
            rank = 0
            for j in range(_NEIGHBOR_COUNT):
                rank += (bonds[3, j] < bonds[3, k]) | ((bonds[3, j] == bonds[3, k]) & (j < k))
            for row in range(4):
                sorted_bonds[row, rank] = bonds[row, k]
        coordination = (
            12 if sorted_bonds[3, 12] / sorted_bonds[3, 11] > sorted_bonds[3, 14] / sorted_bonds[3, 13] else 14
        )
        mean = 0.0
        for k in range(coordination):
            mean += np.sqrt(sorted_bonds[3, k]) / coordination
        cutoff = mean * (_SHELL_MIDPOINT if coordination == 12 else _SHELL_MIDPOINT * _BCC_EDGE)
        cutoff = min(
            max(length * _CNA_CUTOFFS[int(coordination == 14)], cutoff / _ADAPTIVE_FACTOR), cutoff * _ADAPTIVE_FACTOR
        )
        if sorted_bonds[3, coordination - 1] < cutoff**2 < sorted_bonds[3, coordination]:
            codes[site] = _classify_common_neighbors(sorted_bonds, coordination, cutoff, adjacency)
            lengths[site] = mean if coordination == 12 else mean * _BCC_EDGE * 0.75**0.5
