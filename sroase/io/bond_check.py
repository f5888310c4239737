"""Plausibility check of a structure, which compares each atom's shortest bond with the atomic radii."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np
from ase import Atoms
from ase.data import atomic_numbers, covalent_radii, vdw_radii

from sroase.core.errors import InputError
from sroase.core.files import PathLike
from sroase.core.warning import warn
from sroase.lattice.neighbors import MAX_NUMPY_SITES, find_neighbor_distances
from sroase.lattice.supercell_tiling import find_supercell_tiling
from sroase.structure.cell_list import build_atoms_cell_list, find_site_neighbors
from sroase.structure.composition import VACANCY
from sroase.structure.conversion import as_atoms
from sroase.structure.occupancy import SITE_KINDS_ARRAY, get_site_mixtures
from sroase.structure.selection import sample_evenly

# The bond ratio is the length over the sum of the radii: 0.9 to 1.2 in metals. Confusing bohr and angstrom changes it
# by a factor of 1.89, which these limits detect.
MIN_BOND_RATIO, MAX_BOND_RATIO = 0.65, 1.6
_NORMAL_RATIO_RANGE = (0.8, 1.35)  # Narrow enough to be tested with the mean atomic radius.
_OVERLAP_RATIO = 0.5  # Below any real bond. Uranyl has 0.67.
_OVERLAP_RADIUS = 1.3  # In angstrom: the overlap ratio for a metal.
_MAX_EXTENT = 1e7  # In angstrom: 100 times the size of the largest simulations.
_SAMPLE_SIZE = 64
_CHECK_INTERVAL = 20  # In frames.
_MAX_SEARCH_ATOMS, _MIN_SLICE_FRACTION = (
    100_000,
    0.05,
)  # Size of the searched slice: atoms, and minimum fraction of the cell.
_RADII = covalent_radii.copy()
_NOBLE_GASES = [2, 10, 18, 36, 54]
# Noble gases form no bonds. He keeps its small radius, as in a metal.
_RADII[_NOBLE_GASES[1:]] = vdw_radii[_NOBLE_GASES[1:]]


class ShortestBonds(NamedTuple):
    """The bond from each atom ``first`` to its nearest neighbor ``second``, if that is within the search radius."""

    first: np.ndarray
    second: np.ndarray
    length: np.ndarray
    ratio: np.ndarray


def _select_search_slice(atoms: Atoms) -> np.ndarray:
    """Return the mask of the atoms to search: all, or in a large cell a slice around one face.

    A full search would add 50 % to the read time. The slice intersects every face, where duplicates are most common,
    and `find_shells` rejects any overlap elsewhere.
    """
    if len(atoms) <= _MAX_SEARCH_ATOMS:
        return np.ones(len(atoms), dtype=bool)
    axis = atoms.cell.lengths().argmax()
    heights = atoms.positions @ np.linalg.inv(atoms.cell.complete())[:, axis]
    depths = np.abs(heights - (np.round(heights) if atoms.pbc[axis] else heights[0]))
    return depths <= np.quantile(
        depths[:: len(atoms) // _MAX_SEARCH_ATOMS], max(_MAX_SEARCH_ATOMS / len(atoms), _MIN_SLICE_FRACTION)
    )


class BondSearch:
    """Search for the shortest bonds of ``atoms``, excluding vacancies and partially vacant or split sites."""

    def __init__(self, atoms: Atoms, *, min_occupancy: float = 0.9) -> None:
        radii, is_occupied = _RADII[atoms.numbers], atoms.numbers != 0
        for kind, mixture in get_site_mixtures(atoms).items():
            occupancies = {symbol: occupancy for symbol, occupancy in mixture.items() if symbol != VACANCY}
            members = atoms.arrays[SITE_KINDS_ARRAY] == kind
            is_occupied[members] = sum(occupancies.values()) > min_occupancy
            if occupancies:
                species_radii = [_RADII[atomic_numbers[symbol]] for symbol in occupancies]
                radii[members] = np.average(species_radii, weights=list(occupancies.values()))
        self.complete = bool(is_occupied.all())
        is_occupied &= _select_search_slice(atoms)
        self.sites, self._radii = np.flatnonzero(is_occupied), radii
        self._grid = build_atoms_cell_list(atoms, self.sites) if is_occupied.any() else None

    def find_shortest(self, radius: float, sample_size: int | None = None) -> ShortestBonds:
        """Return the shortest bonds within ``radius``, of all atoms or of at most ``sample_size`` atoms."""
        if self._grid is None:
            return ShortestBonds(self.sites, self.sites, np.empty(0), np.empty(0))
        selected = sample_evenly(np.arange(len(self.sites)), sample_size or len(self.sites))
        neighbors = find_site_neighbors(self._grid, selected, radius, 1)
        has_neighbor = neighbors.sites[:, 0] >= 0
        first, second = self.sites[selected[has_neighbor]], self.sites[neighbors.sites[has_neighbor, 0]]
        length = neighbors.distances[has_neighbor, 0]
        return ShortestBonds(first, second, length, length / (self._radii[first] + self._radii[second]))

    def sample_shortest(self) -> ShortestBonds:
        """Return the shortest bonds of a sample of atoms, without a length limit."""
        span = 0.0 if self._grid is None else float(np.linalg.norm(self._grid.cell, axis=1).sum())
        return self.find_shortest(span, _SAMPLE_SIZE)


def compute_median_bond_ratio(atoms: Atoms) -> float:
    """Return the median ratio of the shortest bonds to the summed radii, or 1 if there are no bonds."""
    bond_ratio = BondSearch(as_atoms(atoms), min_occupancy=0).sample_shortest().ratio
    return float(np.median(bond_ratio)) if len(bond_ratio) else 1.0


def _is_normal_supercell(atoms: Atoms) -> bool:
    """Return whether ``atoms`` repeat a small unit with normal bond lengths. This needs no compiled kernel."""
    repeats = find_supercell_tiling(atoms.positions, atoms.cell.array, atoms.pbc, None)
    if repeats is None and len(atoms) > MAX_NUMPY_SITES:
        return False
    unit, bond = build_atoms_cell_list(atoms) if repeats is None else repeats.grid, 2 * _RADII[atoms.numbers].mean()
    nearest = find_neighbor_distances(unit, unit.order, _NORMAL_RATIO_RANGE[1] * bond)[:, 0]
    return bool(
        nearest.min() > _OVERLAP_RADIUS and _NORMAL_RATIO_RANGE[0] < np.median(nearest) / bond < _NORMAL_RATIO_RANGE[1]
    )


def check_bond_lengths(atoms: Atoms) -> str | None:
    """Return a description of implausible bond lengths with a remedy, or None."""
    if max(atoms.positions.max(), -atoms.positions.min(), np.abs(atoms.cell.array).max()) > _MAX_EXTENT:
        return "it spans more than a millimetre. Check its cell and positions."
    try:
        as_atoms(atoms)
    except InputError:
        return None  # The functions that require a cell report this.
    with suppress(InputError):
        if _is_normal_supercell(atoms):
            return None
    try:
        search = BondSearch(atoms)
        sampled_bonds = search.sample_shortest()
        bond_ratio = np.median(sampled_bonds.ratio) if len(sampled_bonds.ratio) else 1.0
        # Data sets contain isolated atoms and dimers, and a partially vacant lattice lacks its shortest bonds.
        is_sparse = not search.complete or (len(atoms) <= 2 and bond_ratio > 2 * MAX_BOND_RATIO)
        if bond_ratio > MAX_BOND_RATIO and not is_sparse or 0 < bond_ratio < MIN_BOND_RATIO:
            return (
                f"its shortest bonds are about {np.median(sampled_bonds.length):.3g} angstrom, "
                f"{bond_ratio:.2g} times what these elements have. Check its elements, and that its lengths are in "
                "angstrom."
            )
        short_bonds = search.find_shortest(_OVERLAP_RADIUS)
    except InputError:
        return "its atoms coincide. Check its cell and positions."
    if not (count := np.count_nonzero(short_bonds.ratio < _OVERLAP_RATIO)):
        return None
    min_index = short_bonds.ratio.argmin()
    return (
        f"atoms {short_bonds.first[min_index]} and {short_bonds.second[min_index]} (counted from 0) overlap, at "
        f"{short_bonds.length[min_index]:.2f} angstrom; at least {count} atoms do. Check for atoms that are "
        "listed twice, as on opposite faces of the cell."
    )


class BondCheck:
    """Warns about the first structure with implausible bond lengths in each file.

    Trajectory frames are correlated, so after `_MAX_SEARCH_ATOMS` atoms only one frame in `_CHECK_INTERVAL` is checked.
    """

    def __init__(self) -> None:
        self._warned_paths: set[PathLike] = set()
        self._frame_count = self._atom_count = 0

    def __call__(self, path: PathLike, atoms: Atoms) -> None:
        is_due = self._atom_count < _MAX_SEARCH_ATOMS or self._frame_count % _CHECK_INTERVAL == 0
        self._frame_count, self._atom_count = self._frame_count + 1, self._atom_count + len(atoms)
        if is_due and path not in self._warned_paths and (problem := check_bond_lengths(atoms)):
            self._warned_paths.add(path)
            warn(f"{path}: {problem}")
