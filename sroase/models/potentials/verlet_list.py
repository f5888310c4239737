"""Verlet neighbor lists with explicit periodic images, so that kernels need no minimum-image convention."""

from typing import NamedTuple

import numpy as np
from ase import Atoms

from sroase.dynamics.verlet_skin import VerletSkin
from sroase.lattice.neighbors import build_neighbor_rows
from sroase.models.potentials.images import add_periodic_images
from sroase.structure.cell_list import build_cell_list

# Fractions of the cutoff. Near neighbors are listed first, since they screen most MEAM bonds.
_SORTING_RADII = (0.6, 0.8)


class NeighborListCSR(NamedTuple):
    """The neighbors of atom n are the ``points`` with the indices ``neighbors[offsets[n] : offsets[n + 1]]``.

    A row contains all points within the cutoff and some within the skin. Point m is an image of atom
    ``atom_indices[m]``, and the first N points are the atoms themselves.
    """

    offsets: np.ndarray
    neighbors: np.ndarray
    atom_indices: np.ndarray
    points: np.ndarray
    max_neighbor_count: int


class VerletList:
    """A neighbor list of moving atoms, which is rebuilt when the skin is exceeded."""

    def __init__(self, cutoff: float) -> None:
        self.cutoff = cutoff
        self._cached: tuple[VerletSkin, NeighborListCSR] | None = None

    def get_neighbor_list(self, atoms: Atoms, mean_positions: np.ndarray | None) -> NeighborListCSR:
        """The list at the current positions of ``atoms``. Without ``mean_positions`` it has no skin."""
        if self._cached is None or not self._cached[0].is_valid(atoms, self.cutoff):
            self._cached = None  # Frees the old list before the new one is allocated.
            self._cached = self._build_list(atoms, VerletSkin(atoms, mean_positions))
        neighbor_list = self._cached[1]
        shifts = neighbor_list.points @ atoms.cell.complete().array
        return neighbor_list._replace(points=atoms.positions.take(neighbor_list.atom_indices, axis=0) + shifts)

    def _build_list(self, atoms: Atoms, verlet_skin: VerletSkin) -> tuple[VerletSkin, NeighborListCSR]:
        """Build a list whose ``points`` are the shifts from each atom to its image, in units of the cell vectors."""
        radius = self.cutoff + verlet_skin.skin
        atom_indices, points = add_periodic_images(verlet_skin.positions, atoms, radius)
        grid = build_cell_list(points, np.zeros((3, 3)), np.zeros(3, dtype=bool))._replace(overlap=0.0)
        number_density = 0.09  # atoms/angstrom^3 in a dense metal. It sets only the initial capacity.
        expected_entry_count = int(len(atoms) * min(4 / 3 * np.pi * radius**3 * number_density, len(points)))
        offsets, neighbors = build_neighbor_rows(
            grid, np.append(self.cutoff * np.array(_SORTING_RADII), radius), expected_entry_count, row_count=len(atoms)
        )
        shifts = np.round((points - verlet_skin.positions[atom_indices]) @ np.linalg.inv(verlet_skin.cell))
        offsets = offsets[:: len(_SORTING_RADII) + 1].copy()
        return verlet_skin, NeighborListCSR(offsets, neighbors, atom_indices, shifts, int(np.diff(offsets).max()))
