"""Periodic images as explicit points, so that a kernel treats thin, triclinic and open cells alike."""

from types import ModuleType

import numpy as np
from ase import Atoms

from sroase.structure.cell_list import reduce_cell


def add_periodic_images(
    positions: np.ndarray, atoms: Atoms, radius: float, xp: ModuleType = np
) -> tuple[np.ndarray, np.ndarray]:
    """The atom index and the position of each point, in arrays of ``xp``, which is numpy or CuPy.

    The points are ``positions`` wrapped into the cell of ``atoms``, followed by their images up to ``radius`` outside.
    """
    cell = reduce_cell(atoms.cell.array, atoms.pbc)
    inverse = np.linalg.inv(cell)
    atom_indices, scaled = xp.arange(len(positions), dtype=np.uint32), positions @ xp.asarray(inverse)
    scaled -= xp.floor(scaled) * xp.asarray(atoms.pbc)
    for axis in np.flatnonzero(atoms.pbc).tolist():
        margin = float(radius * np.linalg.norm(inverse[:, axis]))
        shifts = [sign * count for count in range(1, int(margin) + 2) for sign in (1, -1)]
        sources = [xp.flatnonzero(abs(scaled[:, axis] + (shift - 0.5)) <= 0.5 + margin) for shift in shifts]
        images = [
            scaled[rows] + xp.asarray(shift * np.eye(3)[axis]) for shift, rows in zip(shifts, sources, strict=True)
        ]
        atom_indices = xp.concatenate([atom_indices, *(atom_indices[rows] for rows in sources)])
        scaled = xp.concatenate([scaled, *images])
    return atom_indices, scaled @ xp.asarray(cell)
