"""The primitive cell and symmetry of a parent lattice, independent of the species on its mixed sites.

A site is four integers: three primitive cell indices and a basis index.
"""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
from ase import Atoms
from ase.geometry import minkowski_reduce

from sroase.core.errors import InputError
from sroase.lattice.crystal import Crystal
from sroase.lattice.tiling import find_repeating_unit

_TRANSLATION_TOLERANCE = 0.01  # In angstrom. Allows for coordinates with four decimals.
_ROTATION_TOLERANCE = 0.1  # In angstrom. Allows for the small shear of a relaxed cell.
_MAX_UNFOLDED_ATOMS = 200  # The time of spglib is quadratic, so a larger cell is first reduced to its repeating unit.
_MAX_ATOMS = 20_000  # After that reduction.


@dataclass(frozen=True, eq=False)
class PrimitiveCell:
    """A primitive ``crystal`` with the axes and origin of the structure that it was derived from.

    Basis site k is equivalent to atom ``representatives[k]`` of that structure, and belongs to the mixed sublattice
    ``groups[k]`` (-1 for none). Operation r maps the site (n, k) to ``(rotations[r] @ n, 0) + images[r, k]``.
    """

    crystal: Crystal
    groups: np.ndarray
    representatives: np.ndarray
    rotations: np.ndarray
    images: np.ndarray

    @property
    def spacing(self) -> float:
        """The cube root of the volume per mixed site, in angstrom."""
        return float(abs(np.linalg.det(self.crystal.cell)) / (self.groups >= 0).sum()) ** (1 / 3)

    def locate(self, positions: np.ndarray) -> np.ndarray:
        """Return the site nearest to each position, (N, 4)."""
        return np.column_stack(self.crystal.find_nearest_sites(positions)).astype(np.int64)

    def get_supercell_matrix(self, cell: np.ndarray) -> np.ndarray:
        """Return the integer matrix that expresses ``cell`` in the primitive vectors."""
        return np.rint(cell @ np.linalg.inv(self.crystal.cell)).astype(np.int64)

    def apply_operations(self, sites: np.ndarray) -> np.ndarray:
        """Return the images of ``sites`` (n, 4) under all operations, (R, n, 4)."""
        mapped_sites = self.images[:, sites[:, 3]].copy()
        mapped_sites[..., :3] += sites[:, :3] @ self.rotations.transpose(0, 2, 1)
        return mapped_sites

    def symmetrize_cell(self) -> np.ndarray:
        """Return a primitive cell with the symmetrized metric. Its orientation is arbitrary."""
        metric = self.crystal.cell @ self.crystal.cell.T
        return np.linalg.cholesky((self.rotations.transpose(0, 2, 1) @ metric @ self.rotations).mean(axis=0))


def find_primitive_cell(atoms: Atoms, groups: np.ndarray) -> PrimitiveCell:
    """Find the primitive cell of an ideal crystal with atom n on the mixed sublattice ``groups[n]`` (-1 for none)."""
    if not atoms.pbc.all():
        raise InputError("Clusters need a cell that is periodic along all three axes. Set atoms.pbc = True.")
    moments = atoms.get_initial_magnetic_moments().reshape(len(atoms), -1)
    fixed_site_data = np.c_[atoms.numbers, atoms.get_initial_charges(), moments] * (groups < 0)[:, None]
    labels = np.unique(np.c_[groups, fixed_site_data], axis=0, return_inverse=True)[1].ravel()
    unit = Atoms(labels, atoms.positions, cell=atoms.cell, pbc=True, tags=np.arange(len(atoms)))
    if len(unit) > _MAX_UNFOLDED_ATOMS:
        unit = find_repeating_unit(unit, np.zeros(0, dtype=int))[0]
    if len(unit) > _MAX_ATOMS:
        raise InputError(f"These {len(atoms):,} sites repeat no small cell, so clusters are undefined. Use a crystal.")
    dataset = _call_spglib(
        "get_symmetry_dataset", unit.cell.array, unit.positions, unit.numbers, _TRANSLATION_TOLERANCE
    )
    supercell_matrix = np.rint(atoms.cell.array @ np.linalg.inv(minkowski_reduce(dataset.primitive_lattice)[0]))
    cell = np.linalg.solve(supercell_matrix, atoms.cell.array)
    cell = cell * np.sign(np.linalg.det(cell))
    representatives = unit.get_tags()[np.unique(dataset.mapping_to_primitive, return_index=True)[1]]
    scaled = atoms.positions[representatives] @ np.linalg.inv(cell)
    crystal = Crystal(cell, scaled - np.floor(scaled + 1e-9))
    symmetry = _call_spglib("get_symmetry", cell, crystal.basis @ cell, labels[representatives], _ROTATION_TOLERANCE)
    rotations = symmetry["rotations"].astype(np.int64)
    transformed = crystal.basis @ rotations.transpose(0, 2, 1) + symmetry["translations"][:, None]
    images = np.column_stack(crystal.find_nearest_sites(transformed.reshape(-1, 3) @ cell)).astype(np.int64)
    return PrimitiveCell(
        crystal, groups[representatives], representatives, rotations, images.reshape(len(rotations), -1, 4)
    )


def _call_spglib(function: str, cell: np.ndarray, positions: np.ndarray, labels: np.ndarray, tolerance: float) -> Any:
    import spglib

    # spglib warns about its own error reporting.
    with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
        result = getattr(spglib, function)((cell, positions @ np.linalg.inv(cell), labels), symprec=tolerance)
    if result is None:
        raise InputError("The symmetry of the structure cannot be found. Check that no two sites overlap.")
    return result
