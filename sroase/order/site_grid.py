"""Map the sites of a crystal onto a regular grid for FFTs, and determine its axes and symmetry.

Vectors are in units of the conventional cell and wave vectors are Miller indices, so a phase is 2 pi hkl . x.
"""

import warnings
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np
from ase import Atoms
from ase.geometry import minkowski_reduce

from sroase.lattice.bragg import SITE_RADIUS, find_crystal
from sroase.lattice.crystal import AtomCloud, Crystal
from sroase.lattice.cutoffs import estimate_bond_length
from sroase.lattice.site_mapping import SiteMapping, map_atoms_to_sites
from sroase.lattice.strain import identify_crystal
from sroase.structure.selection import sample_evenly

# by space group and basis size
_LATTICE_NAMES = {(225, 1): "fcc", (229, 1): "bcc", (221, 1): "sc", (194, 2): "hcp", (227, 2): "diamond"}
_SYMMETRY_TOLERANCE = 0.15  # In bond lengths. A cubic lattice with a 7 % ordering strain, as in CuAu, is still cubic.
_GRAIN_SEED_COUNT = 6
_MAX_FIT_ATOMS = 3000
_ADJACENT_CELLS = np.array(list(product((0, -1, 1), repeat=3)))


@dataclass(frozen=True, eq=False)
class CrystalAxes:
    """The conventional ``cell`` of a crystal in angstrom, and its Laue group, which takes x to ``rotations[r] @ x``.

    ``name`` is ``"fcc"``, ``"bcc"``, ``"hcp"``, ``"sc"``, ``"diamond"`` or empty. ``primitive`` is the primitive cell.
    """

    name: str
    cell: np.ndarray
    rotations: np.ndarray
    primitive: np.ndarray
    bond: float

    @classmethod
    def from_crystal(cls, crystal: Crystal) -> "CrystalAxes":
        """Return the axes of ``crystal``, choosing the conventional cell that is best aligned with x, y and z."""
        import spglib

        lattice = identify_crystal(crystal)
        unstrained_cell = crystal.cell if lattice is None else crystal.cell @ lattice.transform
        spglib_cell: Any = (unstrained_cell, crystal.basis, np.ones(len(crystal.basis), dtype=int))
        with warnings.catch_warnings(action="ignore", category=DeprecationWarning):  # from spglib's error handling
            dataset: Any = spglib.get_symmetry_dataset(spglib_cell, symprec=_SYMMETRY_TOLERANCE * crystal.bond)
        transformation = dataset.transformation_matrix
        rotations = np.rint(transformation @ dataset.rotations @ np.linalg.inv(transformation))
        rotations = np.unique(np.concatenate([rotations, -rotations]) + 0.0, axis=0)
        equivalent_cells = rotations.transpose(0, 2, 1) @ np.linalg.solve(transformation.T, crystal.cell)
        cell = equivalent_cells[np.einsum("rii->r", equivalent_cells).argmax()]
        name = _LATTICE_NAMES.get((dataset.number, len(crystal.basis)), "")
        return cls(name, cell, rotations, crystal.cell @ np.linalg.inv(cell), crystal.bond)

    @cached_property
    def symmetrized_cell(self) -> np.ndarray:
        """``cell`` with its metric averaged over the Laue group. Its orientation is arbitrary; it defines lengths."""
        metric = self.rotations.transpose(0, 2, 1) @ self.cell @ self.cell.T @ self.rotations
        return np.linalg.cholesky(metric.mean(axis=0))

    def get_reciprocal_lengths(self, hkl: np.ndarray) -> np.ndarray:
        """Return the length 1 / d of each wave vector, in 1/angstrom."""
        return np.linalg.norm(hkl @ np.linalg.inv(self.symmetrized_cell).T, axis=-1)

    @cached_property
    def _reciprocal_basis(self) -> np.ndarray:
        return np.rint(
            minkowski_reduce(np.linalg.inv(self.primitive @ self.symmetrized_cell).T)[0] @ self.symmetrized_cell.T
        )

    def get_aliases(self, hkl: np.ndarray) -> np.ndarray:
        """Return 27 lattice-equivalent wave vectors for each of ``hkl`` (..., 3), including the shortest."""
        reduced = hkl - np.rint(hkl @ np.linalg.inv(self._reciprocal_basis)) @ self._reciprocal_basis
        return reduced[..., None, :] + _ADJACENT_CELLS @ self._reciprocal_basis

    def get_bragg_distances(self, hkl: np.ndarray) -> np.ndarray:
        """Return the distance of each wave vector from the nearest Bragg peak, in cycles per bond length."""
        return self.get_reciprocal_lengths(self.get_aliases(hkl)).min(axis=-1) * self.bond

    def get_star(self, hkl: np.ndarray) -> np.ndarray:
        """Return the distinct symmetry equivalents of ``hkl``. The first has the conventional form, like (1 1/2 0)."""
        equivalents = self.get_aliases(hkl @ self.rotations).reshape(-1, 3)
        lengths = self.get_reciprocal_lengths(equivalents)
        equivalents = equivalents[lengths < lengths.min() + 1e-7]
        equivalents = equivalents[np.lexsort((*-equivalents.round(7).T[::-1], (equivalents < -1e-7).any(axis=1)))]
        keys = (equivalents @ self.primitive.T + 1e-7) % 1
        return equivalents[np.sort(np.unique(keys.round(5), axis=0, return_index=True)[1])] + 0.0


@dataclass(frozen=True, eq=False)
class SiteGrid:
    """Atom ``atoms[n]`` occupies flat index ``grid_indices[n]`` of an array of ``shape`` (basis, n1, n2, n3).

    Site (k, m) is at ``basis[k] + m @ steps``. The first ``len(periods)`` axes are periodic.
    """

    axes: CrystalAxes
    basis: np.ndarray
    steps: np.ndarray
    periods: np.ndarray
    shape: tuple[int, ...]
    atoms: np.ndarray
    grid_indices: np.ndarray
    displacements: np.ndarray

    def select_atoms(self, mask: np.ndarray) -> "SiteGrid":
        """Return the grid with only those ``atoms`` for which ``mask`` is true."""
        return replace(
            self, atoms=self.atoms[mask], grid_indices=self.grid_indices[mask], displacements=self.displacements[mask]
        )

    def map_to_grid(self, values: np.ndarray) -> np.ndarray:
        """Scatter one value per atom into an array of ``shape``, with zero on empty sites."""
        field = np.zeros(np.prod(self.shape), values.dtype)
        field[self.grid_indices] = values
        return field.reshape(self.shape)

    def get_positions(self, grid_indices: np.ndarray) -> np.ndarray:
        """Return the positions of the sites at ``grid_indices``."""
        basis_indices, *cells = np.unravel_index(grid_indices, self.shape)
        return self.basis[basis_indices] + np.transpose(cells) @ self.steps

    def get_hkl(self, flat_indices: np.ndarray) -> np.ndarray:
        """Return the Miller indices for ``flat_indices`` into the FFT over the three cell axes."""
        return (
            np.transpose(np.unravel_index(flat_indices, self.shape[1:])) / self.shape[1:] @ np.linalg.inv(self.steps).T
        )


def find_site_grid(atoms: Atoms, sites: np.ndarray, *, padded: bool = False) -> SiteGrid | None:
    """Return the grid of the ``sites`` in one crystal, or in one grain of a polycrystal. None if there is no crystal.

    With ``padded``, a nonperiodic axis is twice as long as the crystal, so that no pair wraps around.
    """
    positions, cell = atoms.positions[sites], atoms.cell.array
    bond = estimate_bond_length(atoms, sites)
    mapping = map_atoms_to_sites(positions, cell, atoms.pbc, bond) or _find_largest_grain(
        positions, cell, atoms.pbc, bond
    )
    if mapping is None:
        return None
    axes, on_lattice = CrystalAxes.from_crystal(mapping.crystal), mapping.is_mapped
    lengths, basis_change = _diagonalize_periods(mapping.periods)
    cells = mapping.cell_indices[on_lattice].astype(np.int64) @ basis_change
    cells[:, len(lengths) :] -= cells[:, len(lengths) :].min(axis=0)
    extents = cells[:, len(lengths) :].max(axis=0) + 1
    # A multiple of four layers puts the wave vectors of the common superstructures on the grid.
    shape = (len(mapping.crystal.basis), *lengths, *(2 * extents if padded else -(-extents // 4) * 4).tolist())
    grid_indices = np.ravel_multi_index((mapping.basis_indices[on_lattice], *cells.T), shape, mode="wrap")
    basis_indices = mapping.basis_indices[on_lattice]
    displacements = mapping.displacements[on_lattice] @ np.linalg.inv(axes.cell)
    counts = np.maximum(np.bincount(basis_indices, minlength=shape[0]), 1)
    mean_displacements = np.transpose(
        [np.bincount(basis_indices, column, shape[0]) / counts for column in displacements.T]
    )
    basis = mapping.crystal.basis @ axes.primitive + mean_displacements
    displacements = displacements - mean_displacements[basis_indices]
    steps = np.linalg.solve(basis_change, axes.primitive)
    return SiteGrid(
        axes, basis, steps, mapping.periods @ axes.primitive, shape, sites[on_lattice], grid_indices, displacements
    )


def _diagonalize_periods(periods: np.ndarray) -> tuple[list[int], np.ndarray]:
    """Diagonalize ``periods`` as for the Smith normal form, and return the axis lengths and the change of basis."""
    rows, basis_change = periods.astype(np.int64), np.eye(3, dtype=np.int64)
    for n in range(len(rows)):
        while np.count_nonzero(rows[n:, n]) + np.count_nonzero(rows[n, n:]) > 2 or not rows[n, n]:
            submatrix = np.abs(rows[n:, n:])
            i, j = n + np.argwhere(submatrix == submatrix[submatrix > 0].min())[0]
            rows[[n, i]] = rows[[i, n]]
            rows[:, [n, j]], basis_change[:, [n, j]] = rows[:, [j, n]], basis_change[:, [j, n]]
            rows[n + 1 :] -= np.outer(rows[n + 1 :, n] // rows[n, n], rows[n])
            quotients = rows[n, n + 1 :] // rows[n, n]
            rows[:, n + 1 :] -= np.outer(rows[:, n], quotients)
            basis_change[:, n + 1 :] -= np.outer(basis_change[:, n], quotients)
    return np.abs(np.diagonal(rows)).tolist(), basis_change


def _find_largest_grain(positions: np.ndarray, cell: np.ndarray, pbc: np.ndarray, bond: float) -> SiteMapping | None:
    """Return the largest grain around `_GRAIN_SEED_COUNT` seed atoms, as a nonperiodic particle."""
    bodies = (
        AtomCloud.from_seed(seed, positions, cell, pbc, bond)
        for seed in sample_evenly(np.arange(len(positions)), _GRAIN_SEED_COUNT)
    )
    grains = (_fit_grain(crystal, body) for body in bodies if (crystal := find_crystal(body)) is not None)
    return max(
        (grain for grain in grains if grain.is_mapped.any()), key=lambda grain: grain.is_mapped.sum(), default=None
    )


def _fit_grain(crystal: Crystal, body: AtomCloud) -> SiteMapping:
    """Map the atoms of a grain to ``crystal``. Atoms with few mapped neighbors are coincidences, and are excluded."""
    from scipy.spatial import KDTree

    radius = float(np.linalg.norm(body.patch[-1]))
    while (radius := 2 * radius) < body.distances.max():
        sample = body.positions[sample_evenly(np.flatnonzero(body.distances < radius), _MAX_FIT_ATOMS)]
        crystal = crystal.fit_to_positions(np.vstack([body.patch, sample]), SITE_RADIUS * crystal.bond / 2)
    cell_indices, basis_indices = crystal.find_nearest_sites(body.positions)
    ideal_positions = crystal.get_site_positions(cell_indices, basis_indices)
    on_lattice = np.linalg.norm(body.positions - ideal_positions, axis=1) < SITE_RADIUS * crystal.bond * 2 / 3
    neighbor_counts = KDTree(ideal_positions[on_lattice]).query_ball_point(
        ideal_positions[on_lattice], 1.2 * crystal.bond, return_length=True
    )
    on_lattice[on_lattice] = neighbor_counts > 0.75 * neighbor_counts.max(initial=0)
    return SiteMapping(
        crystal,
        np.zeros((0, 3)),
        cell_indices,
        basis_indices,
        (body.positions - ideal_positions) * on_lattice[:, None],
        on_lattice,
    )
