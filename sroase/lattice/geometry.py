"""The positions on which bonds are counted: the lattice sites of the atoms, where those can be determined."""

from contextlib import suppress
from enum import Enum, auto
from typing import NamedTuple

import numpy as np
from ase import Atoms

from sroase.core.errors import InputError
from sroase.core.types import StructureLike
from sroase.lattice.build import build_conventional_cell
from sroase.lattice.cutoffs import estimate_bond_statistics
from sroase.lattice.local_structure import OTHER, STRUCTURE_TYPES, SURFACE, LocalStructure, analyze_local_structure
from sroase.lattice.reference import match_reference
from sroase.lattice.site_mapping import map_atoms_to_sites
from sroase.lattice.strain import SMALL_ANISOTROPY, StrainedLattice, identify_crystal, identify_lattice, transform_grid
from sroase.lattice.supercell_tiling import SupercellTiling, find_supercell_tiling
from sroase.structure.cell_list import CellList, build_atoms_cell_list, build_cell_list

_IDEAL_TOLERANCE = 1e-4  # Relative bond length variation below which a lattice is ideal.
_MIN_SITES = 4  # A periodic cell with fewer sites is indistinguishable from an ideal lattice.
_MAX_POINT_DEFECT_FRACTION = 0.01  # A larger off-lattice fraction in a metal indicates an extended defect.
_MAX_UNMAPPED_FRACTION = 0.12  # Above this, the fitted lattice is rejected for any crystal.
_MAX_SIMPLE_BASIS = 4  # Sites in a primitive cell, as in double hcp.
_BOND_LENGTHS = {"fcc": 0.5**0.5, "hcp": 1.0, "bcc": 0.75**0.5}  # In lattice constants.
_MAX_CLUSTER_SIZE = 150  # Atoms. A larger particle has enough interior sites to identify its crystal.
_CLUSTER_STRAIN = 0.06  # The bonds of an icosahedron differ by 5 %.
_DUPLICATE_DISTANCE = 0.01  # In angstrom. Overlap distance with explicit cutoffs, small enough for atom-probe data.


class LatticeKind(Enum):
    """The regularity of the lattice that the sites form."""

    UNEXAMINED = auto()  # The positions are ideal, and the defect search has not run.
    REGULAR = auto()  # One lattice describes the sites, or the user has defined the shells.
    IRREGULAR = auto()  # A polycrystal, a glass or a cluster, whose bonds are sorted by length.


class SiteGeometry(NamedTuple):
    """The sites on which bonds are counted, in a ``grid``. ``method`` describes how they were obtained."""

    grid: CellList
    method: str = ""
    unmapped_count: int = 0  # The number of atoms without a lattice site.
    kind: LatticeKind = LatticeKind.REGULAR
    repeats: SupercellTiling | None = None  # If set, the grid holds only the repeating unit.
    host: CellList | None = None  # The ideal crystal that defines the shells when defects would broaden them.
    local: LocalStructure | None = None
    is_simple_lattice: bool = (
        False  # All atoms map to one lattice of equivalent sites, which excludes faults and twins.
    )
    strain: float = 0.0  # Allowed relative variation of the bond lengths within a shell.
    deformation: np.ndarray = np.eye(3)  # Restores the strain that was removed: ``vector @ deformation``.
    to_structure: np.ndarray = np.eye(3)  # Then maps a vector of the reference lattice to the structure's cell.

    def build_full_grid(self) -> CellList:
        """Build the cell list of all sites, also when `grid` holds only the repeating unit."""
        if self.repeats is None:
            return self.grid
        unit, sites, unit_positions, unit_vectors = self.repeats
        positions, groups = np.empty((sites.size, 3)), np.empty(sites.size, np.uint8)
        positions[sites] = np.moveaxis(np.indices(sites.shape[:3]), 0, 3)[..., None, :] @ unit_vectors + unit_positions
        groups[sites] = unit.groups[unit.slots]
        return build_cell_list(positions, unit_vectors * np.array(sites.shape[:3])[:, None], unit.pbc, groups)


def _remove_strain(geometry: SiteGeometry, lattice: StrainedLattice | None) -> SiteGeometry:
    """Remove the strain of ``lattice``, which would split the shells and make them overlap."""
    if lattice is None or lattice.anisotropy < _IDEAL_TOLERANCE:
        return geometry
    grid, repeats, transform = transform_grid(geometry.grid, lattice.transform), geometry.repeats, lattice.transform
    if repeats is not None:
        repeats = SupercellTiling(grid, repeats.sites, repeats.positions @ transform, repeats.cell @ transform)
    method = geometry.method + (f", as strained {lattice.name}" if lattice.anisotropy > SMALL_ANISOTROPY else "")
    deformation = np.linalg.inv(transform) @ geometry.deformation
    return geometry._replace(grid=grid, repeats=repeats, method=method, deformation=deformation)


def _remove_exact_strain(geometry: SiteGeometry, bond_statistics: list[tuple[float, float]]) -> SiteGeometry:
    """Apply `_remove_strain` to ideal sites, using the first sublattice that is identified."""
    grid = geometry.grid
    lattices = (
        identify_lattice(grid._replace(pair=(group, group)), bond) for group, (bond, _) in enumerate(bond_statistics)
    )
    return _remove_strain(geometry, next(filter(None, lattices), None))


def analyze_defects(ideal_geometry: SiteGeometry) -> SiteGeometry:
    """Classify ideal sites with non-uniform coordination: a surface, a vacancy or an unrelaxed boundary."""
    grid = ideal_geometry.grid
    mapping = map_atoms_to_sites(grid.positions, grid.cell, grid.pbc, estimate_bond_statistics(grid)[0])
    unmapped_count = len(grid.order) if mapping is None else int((~mapping.is_mapped).sum())
    has_extended_defect = unmapped_count > _MAX_POINT_DEFECT_FRACTION * len(grid.order)
    if has_extended_defect and (host_geometry := _match_host_crystal(ideal_geometry, quench=False)):
        return host_geometry
    if mapping is None:
        return _mark_irregular(ideal_geometry)
    geometry = ideal_geometry._replace(unmapped_count=unmapped_count * grid.copies, kind=LatticeKind.REGULAR)
    # A film has no bulk site, so its strain is measured on the fitted infinite crystal.
    return geometry if ideal_geometry.method else _remove_strain(geometry, identify_crystal(mapping.crystal))


def _mark_irregular(geometry: SiteGeometry) -> SiteGeometry:
    """Mark the geometry as non-crystalline, as for a glass or a small cluster."""
    is_cluster = (
        len(geometry.grid.order) < _MAX_CLUSTER_SIZE
        and np.mean(analyze_local_structure(geometry.grid).codes == SURFACE) > 0.5
    )
    return geometry._replace(kind=LatticeKind.IRREGULAR, strain=_CLUSTER_STRAIN if is_cluster else 0.0)


def _match_host_crystal(geometry: SiteGeometry, *, quench: bool, max_other_fraction: float = 1) -> SiteGeometry | None:
    """Return the geometry of a crystal with extended defects, or None if it has no fcc, hcp or bcc host."""
    grid = geometry.grid
    local = analyze_local_structure(grid)
    if local.host is None or np.mean(local.codes == OTHER) > max_other_fraction:
        return None
    name, method = STRUCTURE_TYPES[local.host], f", in the {STRUCTURE_TYPES[local.host]} crystal"
    if quench and local.shifts.any():
        quenched_positions = grid.positions + local.shifts @ np.linalg.inv(local.transform)
        grid = build_cell_list(quenched_positions[grid.slots], grid.cell, grid.pbc)
        method += ", displacements averaged out"
    host = _build_host_grid(name, local.bond)
    host_geometry = geometry._replace(grid=grid, method=method, kind=LatticeKind.IRREGULAR, host=host, local=local)
    return _remove_strain(host_geometry, StrainedLattice(name, local.bond, local.transform, local.anisotropy))


def _build_host_grid(lattice: str, bond: float) -> CellList:
    return build_atoms_cell_list(build_conventional_cell(lattice, bond / _BOND_LENGTHS[lattice]))


def _estimate_sublattice_bonds(grid: CellList) -> list[tuple[float, float]]:
    """Return the result of `estimate_bond_statistics` for each sublattice."""
    return [estimate_bond_statistics(grid._replace(pair=(group, group))) for group in range(int(grid.groups.max()) + 1)]


def build_site_geometry(
    atoms: Atoms,
    sites: np.ndarray,
    groups: np.ndarray | None,
    reference: StructureLike | None,
    *,
    use_raw_positions: bool,
) -> SiteGeometry:
    """Return the geometry of ``sites``: on ``reference``, at the raw positions, or on the lattice that they form."""
    if reference is not None:
        match = match_reference(atoms, reference)
        grid = build_cell_list(match.positions[sites], match.sites.cell.array, match.sites.pbc, groups)
        geometry = SiteGeometry(grid, ", on the reference lattice", int((match.site[sites] < 0).sum()))
        geometry = geometry._replace(to_structure=np.linalg.solve(match.sites.cell.complete(), atoms.cell.complete()))
        return geometry if use_raw_positions else _remove_exact_strain(geometry, _estimate_sublattice_bonds(grid))
    positions, cell = atoms.positions if len(sites) == len(atoms) else atoms.positions[sites], atoms.cell.array
    exact_kind = LatticeKind.UNEXAMINED if groups is None and len(sites) >= _MIN_SITES else LatticeKind.REGULAR
    if (repeats := find_supercell_tiling(positions, cell, atoms.pbc, groups)) is not None:
        with suppress(InputError):  # The full search below reports the error with the user's atom indices.
            if _is_ideal(bond_statistics := _estimate_sublattice_bonds(repeats.grid)):
                geometry = SiteGeometry(repeats.grid, repeats=repeats)
                return (
                    geometry
                    if use_raw_positions
                    else _remove_exact_strain(geometry._replace(kind=exact_kind), bond_statistics)
                )
    grid = build_cell_list(positions, cell, atoms.pbc, groups)
    if use_raw_positions:
        return SiteGeometry(grid._replace(overlap=_DUPLICATE_DISTANCE))
    if _is_ideal(bond_statistics := _estimate_sublattice_bonds(grid)) or len(sites) < _MIN_SITES:
        return _remove_exact_strain(SiteGeometry(grid, kind=exact_kind), bond_statistics)
    # Map each sublattice separately, since its basis is smaller than that of the compound.
    ideal_positions, unmapped_count, host, is_simple, lattice = positions.copy(), 0, None, True, None
    for group, (bond, _) in enumerate(bond_statistics):
        group_sites = slice(None) if groups is None else groups == group
        mapping = map_atoms_to_sites(positions[group_sites], cell, atoms.pbc, bond)
        unmapped_fraction = 1.0 if mapping is None else np.mean(~mapping.is_mapped)
        lattice = lattice or (identify_crystal(mapping.crystal) if mapping else None)
        # A yielding crystal can be periodic within a small cell, with a large basis of displaced sites.
        is_modulated = mapping is not None and lattice is None and len(mapping.crystal.basis) > _MAX_SIMPLE_BASIS
        max_other_fraction = 1 if unmapped_fraction > _MAX_POINT_DEFECT_FRACTION else 0.5
        has_defects = groups is None and (unmapped_fraction > _MAX_POINT_DEFECT_FRACTION or is_modulated)
        if has_defects and (
            host_geometry := _match_host_crystal(SiteGeometry(grid), quench=True, max_other_fraction=max_other_fraction)
        ):
            return host_geometry
        if mapping is None or unmapped_fraction > _MAX_UNMAPPED_FRACTION:
            return _mark_irregular(SiteGeometry(grid))
        if groups is None and len(mapping.periods) < 3 and lattice and lattice.name in _BOND_LENGTHS:
            host = _build_host_grid(lattice.name, lattice.bond)
        ideal_positions[group_sites] -= mapping.displacements
        unmapped_count += int((~mapping.is_mapped).sum())
        is_simple &= not unmapped_count and len(mapping.crystal.basis) <= 2
    if np.abs(ideal_positions - positions).max() < _IDEAL_TOLERANCE and not unmapped_count:
        return _remove_strain(SiteGeometry(grid, is_simple_lattice=is_simple), lattice)
    grid, method = (
        build_cell_list(ideal_positions, cell, atoms.pbc, groups),
        ", displacements averaged out to lattice sites",
    )
    return _remove_strain(SiteGeometry(grid, method, unmapped_count, host=host, is_simple_lattice=is_simple), lattice)


def _is_ideal(bond_statistics: list[tuple[float, float]]) -> bool:
    """Return whether the bond statistics are those of an ideal lattice, not a relaxed or thermal one."""
    return max(noise for _, noise in bond_statistics) < _IDEAL_TOLERANCE
