"""Mapping of a relaxed or thermal structure to the sites of a user-supplied reference lattice."""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from ase import Atoms
from ase.geometry import minkowski_reduce

from sroase.core.errors import InputError
from sroase.core.types import StructureLike
from sroase.lattice.bragg import align_crystal, find_crystal
from sroase.lattice.crystal import AtomCloud, Crystal
from sroase.lattice.cutoffs import estimate_bond_length
from sroase.lattice.neighbors import OverlapError
from sroase.lattice.site_mapping import SiteMapping, compute_site_keys, map_atoms_to_sites
from sroase.structure.cell_list import build_atoms_cell_list, find_point_neighbors, find_site_neighbors
from sroase.structure.conversion import as_atoms

_MAX_UNIT_CELL_SITES = 100  # A larger reference is treated as a supercell.
_MAX_SITE_DISTANCE = 0.45  # In bond lengths. A site within this distance is the nearest one.


class OffLatticeError(InputError):
    """The atoms do not form the reference lattice."""


class LatticeMatch(NamedTuple):
    """Atom i occupies ``sites[site[i]]``, or no site if ``site[i]`` is -1.

    ``sites`` is the unstrained ideal cell, with the lengths and orientation of the reference and including vacant
    sites. Its species are arbitrary. ``positions`` contains the position of each atom in that cell, which is its site
    if it has one, and ``displacements`` the vector from there to the atom, in angstrom.
    """

    sites: Atoms
    site: np.ndarray
    positions: np.ndarray
    displacements: np.ndarray


def match_lattice(atoms: StructureLike, lattice: StructureLike) -> LatticeMatch:
    """Match a strained, rotated or translated cell of any shape to a unit cell or to its ideal supercell.

    If ``lattice`` is the same cell, ``sites`` is ``lattice`` itself. Species are ignored. Raises `OffLatticeError` if
    the atoms form another lattice or none.
    """
    atoms, lattice = as_atoms(atoms), as_atoms(lattice)
    try:
        estimate_bond_length(lattice)
    except OverlapError as error:
        raise OverlapError(f"In the reference: {error}") from None
    match = _match_same_cell(atoms, lattice)
    if match is None:
        matches = (_match_crystal(atoms, crystal) for crystal in _iter_crystals(lattice))
        for candidate in filter(None, matches):
            match = candidate if match is None or (candidate.site < 0).sum() < (match.site < 0).sum() else match
            if (match.site >= 0).all():
                return match
        match = _match_same_order(atoms, lattice) or match
    if match is None:
        raise OffLatticeError(
            "The atoms sit neither near the sites of the reference nor in its order. Give the unit cell of their "
            "lattice, or the same cell before it was relaxed or heated; or use cutoffs or coordination."
        )
    return match


def match_reference(atoms: Atoms, reference: StructureLike) -> LatticeMatch:
    """As `match_lattice`, but reject a reference supercell that is much larger than the structure."""
    reference = as_atoms(reference)
    if len(reference) > max(_MAX_UNIT_CELL_SITES, len(atoms)) and _get_volume(reference) > 2 * _get_volume(atoms):
        raise InputError(
            f"The reference has {len(reference)} sites and the structure has {len(atoms)}. "
            "Give the unit cell, or the same cell before it was relaxed or heated."
        )
    return match_lattice(atoms, reference)


def snap_to_sites(atoms: Atoms, reference: StructureLike | None = None) -> Atoms:
    """Return a copy with each mapped atom moved to its site in ``reference`` or in the detected lattice."""
    ideal = atoms.copy()
    if reference is not None:
        match = match_reference(atoms, reference)
        ideal.cell, ideal.positions = match.sites.cell, match.positions
    elif mapping := _map_structure(atoms):
        ideal.positions -= mapping.displacements
    return ideal


def _map_structure(
    atoms: Atoms, find_lattice: Callable[[AtomCloud], Crystal | None] = find_crystal
) -> SiteMapping | None:
    return map_atoms_to_sites(atoms.positions, atoms.cell.array, atoms.pbc, estimate_bond_length(atoms), find_lattice)


def _get_volume(atoms: Atoms) -> float:
    return atoms.cell.complete().volume


def _to_minimum_image(lattice: Atoms, scaled: np.ndarray) -> np.ndarray:
    """Convert differences of scaled positions to wrapped Cartesian vectors in the cell of ``lattice``."""
    return (scaled - np.round(scaled) * lattice.pbc) @ lattice.cell.complete().array


def _match_by_index(atoms: Atoms, lattice: Atoms, site_indices: np.ndarray) -> LatticeMatch:
    scaled = atoms.get_scaled_positions(wrap=False) - lattice.get_scaled_positions(wrap=False)[site_indices]
    return LatticeMatch(lattice, site_indices, lattice.positions[site_indices], _to_minimum_image(lattice, scaled))


def _match_same_cell(atoms: Atoms, lattice: Atoms) -> LatticeMatch | None:
    """Match each atom to its nearest site after scaling to the same cell, if that mapping is one-to-one."""
    stretches = np.linalg.svd(np.linalg.solve(lattice.cell.complete(), atoms.cell.complete()), compute_uv=False)
    if len(lattice) < len(atoms) or (len(lattice) > len(atoms) and np.abs(np.log(stretches)).max() > 0.15):
        return None
    max_distance = _MAX_SITE_DISTANCE * estimate_bond_length(lattice)
    if len(lattice) == len(atoms):
        match = _match_by_index(atoms, lattice, np.arange(len(atoms)))
        if np.linalg.norm(match.displacements, axis=1).max() <= max_distance and np.ptp(np.log(stretches)) < 0.3:
            return match
    scaled = atoms.get_scaled_positions(wrap=False) @ lattice.cell.complete().array
    nearest = (
        find_point_neighbors(build_atoms_cell_list(lattice), scaled, 4 * max_distance, 1).sites[:, 0].astype(np.intp)
    )
    match = _match_by_index(atoms, lattice, nearest)
    is_match = (
        np.mean(np.linalg.norm(match.displacements, axis=1) < max_distance) > 0.9 and np.ptp(np.log(stretches)) < 0.3
    )
    return match if is_match and nearest.min() >= 0 and np.bincount(nearest).max() == 1 else None


def _match_same_order(atoms: Atoms, lattice: Atoms) -> LatticeMatch | None:
    """Match atom n to site n, as around a dislocation, provided that nearest neighbors have stayed close."""
    # In a tiny cell, all atoms are neighbors.
    if len(lattice) != len(atoms) or len(atoms) <= _MAX_UNIT_CELL_SITES // 4:
        return None
    ideal, actual = lattice.get_scaled_positions(wrap=False), atoms.get_scaled_positions(wrap=False)
    probes = np.arange(0, len(atoms), max(1, len(atoms) // 2000))
    neighbor_indices = find_site_neighbors(
        build_atoms_cell_list(lattice), probes, 2 * estimate_bond_length(lattice), 1
    ).sites[:, 0]
    ideal_distances, actual_distances = (
        np.linalg.norm(_to_minimum_image(lattice, scaled[probes] - scaled[neighbor_indices]), axis=1)
        for scaled in (ideal, actual)
    )
    keeps_neighbors = np.mean(actual_distances < 1.5 * ideal_distances) > 0.95
    return _match_by_index(atoms, lattice, np.arange(len(atoms))) if keeps_neighbors else None


def _iter_crystals(lattice: Atoms) -> Iterator[Crystal]:
    """Yield the crystal from symmetry analysis, then from diffraction, which also fills vacancies of the reference."""
    import spglib

    if len(lattice) <= _MAX_UNIT_CELL_SITES and lattice.cell.rank == 3:
        sites: Any = (lattice.cell.array, lattice.get_scaled_positions(), np.ones(len(lattice), dtype=int))
        primitive: Any = spglib.standardize_cell(sites, to_primitive=True, no_idealize=True, symprec=1e-3) or sites
        cell = np.array(minkowski_reduce(primitive[0])[0])
        yield Crystal(cell, primitive[1] @ primitive[0] @ np.linalg.inv(cell))
    if mapping := _map_structure(lattice):
        yield mapping.crystal


def _match_crystal(atoms: Atoms, crystal: Crystal) -> LatticeMatch | None:
    mapping = _map_structure(atoms, partial(align_crystal, crystal=crystal))
    if mapping is None:
        return None
    to_reference = np.linalg.solve(mapping.crystal.cell, crystal.cell)
    positions, is_mapped = (atoms.positions - mapping.displacements) @ to_reference, mapping.is_mapped
    first = is_mapped.argmax()
    positions += (
        crystal.get_site_positions(mapping.cell_indices[first], mapping.basis_indices[first]) - positions[first]
    )
    site_positions = np.vstack([positions[is_mapped], crystal.get_site_positions(*_find_vacant_sites(mapping))])
    sites = Atoms(positions=site_positions, cell=atoms.cell.array @ to_reference, pbc=atoms.pbc)
    sites.numbers[:] = atoms.numbers[first]
    return LatticeMatch(
        sites, np.where(is_mapped, np.cumsum(is_mapped) - 1, -1), positions, mapping.displacements @ to_reference
    )


def _find_vacant_sites(mapping: SiteMapping) -> tuple[np.ndarray, np.ndarray]:
    """Return n and k of the vacant sites. Empty for a slab or a particle, which has infinitely many."""
    periods, is_mapped, basis_size = mapping.periods, mapping.is_mapped, len(mapping.crystal.basis)
    if len(periods) < 3 or round(abs(np.linalg.det(periods))) * basis_size == is_mapped.sum():
        return np.zeros((0, 3)), np.zeros(0, dtype=int)
    corners = np.array(list(product((0, 1), repeat=3))) @ periods
    cells = np.indices((np.ptp(corners, axis=0) + 1).astype(int)).reshape(3, -1).T + corners.min(axis=0)
    cells = cells[~np.floor(cells @ np.linalg.inv(periods) + 1e-7).any(axis=1)]
    cell_indices, basis_indices = np.repeat(cells, basis_size, axis=0), np.tile(np.arange(basis_size), len(cells))
    keys = compute_site_keys(
        periods,
        np.vstack([cell_indices, mapping.cell_indices[is_mapped]]),
        np.r_[basis_indices, mapping.basis_indices[is_mapped]],
    )
    is_vacant = ~np.isin(keys[: len(basis_indices)], keys[len(basis_indices) :])
    return cell_indices[is_vacant], basis_indices[is_vacant]
