"""Convert the source of a pattern to lattice frames or, for a target, to pair correlations."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np
from ase import Atoms

from sroase.core.errors import InputError
from sroase.core.types import StructureLike, is_structure
from sroase.core.warning import warn
from sroase.lattice.build import build_lattice
from sroase.order.scattering.correlations import PairSum
from sroase.order.scattering.sums import LatticeFrame
from sroase.order.site_grid import CrystalAxes, SiteGrid, find_site_grid
from sroase.order.target import SROTarget
from sroase.order.vectors import expand_target_vectors
from sroase.structure.composition import VACANCY
from sroase.structure.conversion import as_atoms
from sroase.structure.sites import SitesLike, encode_site_species, get_species_and_types, select_sites


def get_source_structures(source: object, *, displaced: bool) -> Iterable[StructureLike]:
    """Return the structures of ``source``: one structure, the snapshots of a run, a result's atoms, or frames."""
    if is_structure(source):
        return [source]
    if hasattr(source, "snapshots") and not displaced:  # A run stores configurations, but only its last positions.
        return source.snapshots()
    if isinstance(atoms := getattr(source, "atoms", None), Atoms):
        return [atoms]
    if isinstance(source, str | bytes | dict) or not isinstance(source, Iterable):
        raise InputError(
            f"Expected a structure, frames, a run or a target, not {type(source).__name__}. Read a file with "
            "sroase.iread, or SROTarget.read."
        )
    return source


def _require_site_grid(atoms: Atoms, sites: np.ndarray) -> SiteGrid:
    """Return the padded grid of ``sites``, or raise `InputError` if they form no crystal."""
    if (grid := find_site_grid(atoms, sites, padded=True)) is None:
        raise InputError("The atoms form no crystal, so Miller indices are undefined. Quench a high-temperature cell.")
    return grid


class LatticeFrames:
    """An iterator over ``structures`` mapped to their lattice.

    ``species`` are the elements of the first frame and then the vacancy, which any frame may contain.
    """

    def __init__(self, structures: Iterable[StructureLike], sites: SitesLike | None) -> None:
        self._structures, self._sites = structures, sites
        self.species: tuple[str, ...] = ()
        self.notes: dict[str, str] = {}

    def __iter__(self) -> Iterator[LatticeFrame]:
        cached_geometry: tuple[np.ndarray, ...] = ()
        first_axes: CrystalAxes | None = None
        for frame_index, structure in enumerate(self._structures):
            atoms = as_atoms(structure)
            sites = select_sites(atoms, self._sites)
            geometry = (sites, atoms.positions.copy(), atoms.cell.array.copy(), atoms.pbc.copy())
            if not cached_geometry or not all(map(np.array_equal, geometry, cached_geometry)):
                cached_geometry, grid = geometry, _require_site_grid(atoms, sites)
                full_grid, positions = self._add_vacancies(atoms, sites, grid)
            vacancy_count = len(full_grid.atoms) - len(grid.atoms)
            first_axes = first_axes or grid.axes
            present = set(get_species_and_types(atoms, grid.atoms)[0]) - {VACANCY}
            self.species = self.species or (*sorted(present), VACANCY)
            same_lattice = grid.axes.name == first_axes.name and len(grid.axes.rotations) == len(first_axes.rotations)
            if not same_lattice or not present <= set(self.species):
                raise InputError(f"Frame {frame_index} has another lattice or other species than the first. Remove it.")
            types = encode_site_species(atoms, grid.atoms, self.species)
            yield LatticeFrame(full_grid, np.r_[types, np.full(vacancy_count, len(self.species) - 1)], positions)

    def _add_vacancies(self, atoms: Atoms, sites: np.ndarray, grid: SiteGrid) -> tuple[SiteGrid, np.ndarray]:
        """Return the grid with the vacancies of a periodic crystal appended as atoms, and all its site positions."""
        positions = atoms.positions[grid.atoms] @ np.linalg.inv(grid.axes.cell) - grid.displacements
        if len(sites) < len(atoms):
            self.notes["sites"] = f"Only {len(sites)} of the {len(atoms)} atoms are selected as scatterers."
        if len(grid.atoms) < len(sites) and "crystal" not in self.notes:
            self.notes["crystal"] = (
                f"Only {len(grid.atoms)} of {len(sites)} atoms lie on one lattice, as in a cell with several grains or "
                "a fault. The pattern is that of those atoms, in the axes of that lattice."
            )
            warn(self.notes["crystal"])
        if len(grid.periods) < 3 and len(grid.atoms) == len(atoms):
            self.notes["surface"] = (
                "Surface segregation contributes to the pattern. To exclude it, pass the indices of the interior "
                "atoms as sites (in Python, find_regions(atoms).interior)."
            )
        if len(grid.periods) < 3 or len(grid.atoms) < len(sites) or self._sites is not None:
            return grid, positions
        vacant_indices = np.flatnonzero(~grid.map_to_grid(np.ones(len(grid.atoms), dtype=bool)))
        periods = atoms.cell.array @ np.linalg.inv(grid.axes.cell)
        vacancy_positions = (
            grid.get_positions(vacant_indices) - grid.get_positions(grid.grid_indices[:1]) + positions[0]
        )
        vacancy_positions -= np.floor(vacancy_positions @ np.linalg.inv(periods) + 1e-9) @ periods
        full_grid = replace(
            grid,
            atoms=np.r_[grid.atoms, np.full(len(vacant_indices), -1)],
            grid_indices=np.r_[grid.grid_indices, vacant_indices],
            displacements=np.vstack([grid.displacements, np.zeros_like(vacancy_positions)]),
        )
        return full_grid, np.vstack([positions, vacancy_positions])


def build_target_pair_sum(
    target: SROTarget, lattice: str | StructureLike | None, sites: SitesLike | None
) -> tuple[CrystalAxes, PairSum]:
    """Return the axes of ``lattice`` and the pair correlations of ``target`` on it. Free values are set to zero."""
    target_lattice = target.lattice or {}
    if len(target.sublattices) > 1:
        raise InputError(
            "The target has several sublattices, but a pattern refers to one. Design a cell, and select one with sites."
        )
    if lattice is None and not target_lattice:
        raise InputError("The target has no lattice. Pass a name such as lattice='fcc', or a structure.")
    if lattice is None or isinstance(lattice, str):
        name = lattice or target_lattice["name"]
        lengths = {key: target_lattice.get(key) for key in "ac"} if name == target_lattice.get("name") else {}
        lattice = build_lattice(name, 1, target.composition, **lengths)
    atoms = as_atoms(lattice)
    grid = _require_site_grid(atoms, select_sites(atoms, sites))
    axes, fractions = grid.axes, np.array([*target.composition.values()])
    unit_cell = Atoms(
        positions=grid.basis @ axes.symmetrized_cell, cell=axes.primitive @ axes.symmetrized_cell, pbc=True
    )
    unit_cell.numbers[:] = atoms.numbers[grid.atoms].max()
    vectors, site_fractions, alpha = expand_target_vectors(target, unit_cell)
    unlike_pairs = np.concatenate(
        [np.ones((1, *alpha.shape[1:])), np.nan_to_num(alpha) * site_fractions[:, None, None]]
    )
    unlike_pairs *= np.outer(fractions, fractions) * (1 - np.eye(len(fractions)))
    table = (
        unlike_pairs.sum(axis=2)[:, :, None] * np.eye(len(fractions)) - unlike_pairs
    )  # Like pairs follow from the sum rule.
    lags = np.vstack([np.zeros(3), vectors @ np.linalg.inv(axes.symmetrized_cell)])
    return axes, PairSum(lags, table, fractions, np.eye(3)[None], np.zeros(len(lags)))
