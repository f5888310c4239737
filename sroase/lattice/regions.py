"""Crystalline regions, defects, and the distance of each atom from the nearest defect."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from ase import Atoms

from sroase.core.docstrings import insert_shared_arguments
from sroase.core.results import BaseResult
from sroase.core.table import Table
from sroase.core.types import StructureLike
from sroase.core.warning import attach_warnings, warn
from sroase.lattice.local_structure import (
    BCC,
    FCC,
    HCP,
    STRUCTURE_TYPES,
    SURFACE,
    LocalStructure,
    analyze_local_structure,
)
from sroase.lattice.nearest_source import find_nearest_source
from sroase.lattice.supercell_tiling import find_supercell_tiling
from sroase.structure.cell_list import build_atoms_cell_list, build_cell_list, label_connected_components
from sroase.structure.conversion import as_atoms
from sroase.structure.results import REGION_ARRAYS
from sroase.structure.selection import SitesLike
from sroase.structure.sublattices import select_sublattices

REGIONS = ("interior", "near", *STRUCTURE_TYPES[1:], STRUCTURE_TYPES[0])

# Depth is the distance in discrete steps, in bond lengths. The boundaries at 1.2, 1.9 and 2.6 lie between the layers
# below the low-index surfaces of fcc and bcc.
_FIRST_DEPTH, _DEPTH_STEP = 0.5, 0.7
_MAX_NEAR_DEPTH = 2  # Deeper sites are interior.
_MAX_SEGREGATION_DEPTH = 3  # Maximum depth at which a defect may affect the composition.
# Atoms. Each surface and each defect of this size has its own composition. Smaller ones are pooled.
_MIN_EXTENDED_SIZE = 30
_LINK_NEIGHBOR_COUNT = 8  # Two defect atoms are connected if one is among this many nearest neighbors of the other.


@dataclass(frozen=True, eq=False, repr=False)
class Regions(BaseResult):
    """The local structure of each atom, as returned by `find_regions`. Every array has one entry per atom.

    ``host`` is the majority crystal, where single hcp planes count as fcc twins, and ``bond`` is its nearest-neighbor
    distance in angstrom. Without a host, there are no defects and ``bond`` is NaN.
    """

    host: str | None
    bond: float
    _local: LocalStructure
    _slots: np.ndarray  # The slot of each atom in ``_local``.

    @cached_property
    def codes(self) -> np.ndarray:
        """The index of each atom's `kind` in (other, fcc, hcp, bcc, surface)."""
        return self._local.codes[self._slots]

    @cached_property
    def kind(self) -> np.ndarray:
        """``"fcc"``, ``"hcp"``, ``"bcc"``, ``"surface"`` or ``"other"``."""
        return np.array(STRUCTURE_TYPES)[self.codes]

    @property
    def crystalline(self) -> float:
        """The fraction of the atoms that are fcc, hcp or bcc."""
        return float(np.isin(self.codes, (FCC, HCP, BCC)).mean())

    @cached_property
    def defects(self) -> np.ndarray:
        """The mask of the atoms whose structure differs from the host."""
        return np.zeros(len(self._slots), bool) if self.host is None else self.codes != STRUCTURE_TYPES.index(self.host)

    @cached_property
    def distance(self) -> np.ndarray:
        """The distance in angstrom to the nearest of the `defects`, or infinity if there are none."""
        return self._local.nearest_defect[0][self._slots]

    @cached_property
    def depth(self) -> np.ndarray:
        """`distance` in steps of about one atomic layer, from 0 on the defects. A perfect crystal is all interior."""
        if not len(self._local.defects):
            return np.full(len(self._slots), _MAX_SEGREGATION_DEPTH + 1)
        return np.maximum(np.ceil((self.distance / self.bond - _FIRST_DEPTH) / _DEPTH_STEP).astype(int), ~self.defects)

    @cached_property
    def interior(self) -> np.ndarray:
        """The mask of the host atoms more than two layers from any defect, or else of the deepest ones."""
        return self.depth >= min(_MAX_NEAR_DEPTH + 1, self.depth.max())

    @cached_property
    def region_codes(self) -> np.ndarray:
        """The index of each atom's `region` in `REGIONS`."""
        region_by_type = np.array([REGIONS.index(kind) for kind in STRUCTURE_TYPES])
        return np.where(self.defects, region_by_type[self.codes], ~self.interior)

    @cached_property
    def region(self) -> np.ndarray:
        """``"interior"`` or ``"near"`` for a host atom, and its `kind` for a defect atom."""
        return np.array(REGIONS)[self.region_codes]

    @cached_property
    def site_classes(self) -> np.ndarray:
        """The class index of each site, by nearest defect, its type and depth. Classes may differ in composition."""
        if not len(sources := self._local.defects):
            return np.zeros(len(self._slots), np.intp)
        codes, source_indices = self._local.codes, np.zeros(len(self._local.codes), np.intp)
        source_indices[sources] = np.arange(len(sources))
        neighbor_indices = self._local.neighbor_indices[sources, :_LINK_NEIGHBOR_COUNT]
        first, rank = np.nonzero(codes[neighbor_indices] == codes[sources, None])
        group = label_connected_components(len(sources), first, source_indices[neighbor_indices[first, rank]])
        defect_sizes = np.bincount(group)[group] * len(self._slots) / len(codes)
        group = np.where(
            (defect_sizes >= _MIN_EXTENDED_SIZE) | (codes[sources] == SURFACE),
            group + len(STRUCTURE_TYPES),
            codes[sources],
        )
        defect = group[source_indices[self._local.nearest_defect[1][self._slots]]]
        keys = np.where(self.depth <= _MAX_SEGREGATION_DEPTH, 1 + defect * (_MAX_SEGREGATION_DEPTH + 1) + self.depth, 0)
        return (np.cumsum(np.bincount(keys) > 0) - 1)[keys]

    def as_dict(self) -> dict[str, Any]:
        """Return the host and the number of atoms of each kind as a JSON-compatible dict."""
        counts = np.bincount(self.codes).tolist()
        return {
            "host": self.host,
            "atoms": {kind: count for kind, count in zip(STRUCTURE_TYPES, counts, strict=False) if count},
        }

    def table(self) -> Table:
        counts = sorted(self.as_dict()["atoms"].items(), key=lambda item: -item[1])
        rows = [[kind, count, count / len(self.codes)] for kind, count in counts]
        return Table(["kind", "atoms", "share"], rows, f"Local structure, in a host of {self.host or 'no crystal'}")


@attach_warnings
@insert_shared_arguments
def find_regions(atoms: StructureLike, *, sites: SitesLike | None = None) -> Regions:
    """Classify the local crystal structure of each atom to find surfaces, boundaries, faults and dislocations.

    It accepts a finite-temperature snapshot without relaxation, and scales linearly with the number of atoms.

    Args:
        {atoms}
        sites: The sublattice to analyze, as in `warren_cowley`. Other atoms get the values of the nearest
            of its sites. Default: the largest mixed sublattice, which in a metal is all atoms.

    Returns:
        The regions. For each atom, ``kind`` is ``"fcc"``, ``"hcp"``, ``"bcc"``, ``"surface"`` or ``"other"``, and
        ``distance`` is the distance in angstrom to the nearest atom outside the ``host`` crystal. ``defects`` and
        ``interior`` are masks.

    Example:
        >>> import sroase as sro
        >>> from ase.build import fcc111
        >>> regions = sro.find_regions(fcc111("Ni", (1, 1, 5), vacuum=8))
        >>> regions.kind.tolist()
        ['surface', 'fcc', 'fcc', 'fcc', 'surface']
        >>> regions.distance.round(1).tolist()
        [0.0, 2.5, 4.3, 2.5, 0.0]
    """
    regions = compute_regions(as_atoms(atoms), sites)
    if regions.host is None:
        warn("Hardly any atom is in an fcc, hcp or bcc crystal, so none counts as a defect. Supply custom labels.")
    return regions


def compute_regions(atoms: Atoms, sites: SitesLike | None = None) -> Regions:
    """As `find_regions`, without the warning for a structure that has no host crystal."""
    sublattice_sites = max((sublattice.sites for sublattice in select_sublattices(atoms, sites)), key=len)
    positions = atoms.positions if len(sublattice_sites) == len(atoms) else atoms.positions[sublattice_sites]
    if len(sublattice_sites) == len(atoms) and (
        repeats := find_supercell_tiling(positions, atoms.cell.array, atoms.pbc, None)
    ):
        grid, slots = repeats.grid, np.empty(len(atoms), np.int32)
        slots[repeats.sites] = grid.slots
    else:
        grid = build_cell_list(positions, atoms.cell.array, atoms.pbc)
        slots = (
            grid.slots
            if len(sublattice_sites) == len(atoms)
            else grid.slots[_find_nearest_site(atoms, sublattice_sites)]
        )
    local = analyze_local_structure(grid, use_lattice_sites=True)
    return Regions(
        None if local.host is None else STRUCTURE_TYPES[local.host], local.bond, local, local.grid.slots[slots]
    )


def _find_nearest_site(atoms: Atoms, sites: np.ndarray) -> np.ndarray:
    """Return for each atom the index of the nearest site in the sorted array ``sites``."""
    grid = build_atoms_cell_list(atoms)
    return np.searchsorted(sites, grid.order[find_nearest_source(grid, grid.slots[sites])[1][grid.slots]])


def attach_region_arrays(atoms: Atoms, regions: Regions | None = None) -> Atoms:
    """Return a copy with the ``regions`` labels as per-atom arrays, if it has any defect."""
    regions, copy = regions or compute_regions(atoms), atoms.copy()
    for name in REGION_ARRAYS:
        copy.arrays.pop(name, None)
    if regions.defects.any():
        copy.arrays |= dict(
            zip(REGION_ARRAYS, (regions.kind, regions.codes.astype(int), regions.distance), strict=True)
        )
    return copy
