"""Detection of vacuum in a periodic cell, as around a slab, a wire or a particle."""

import itertools

import numpy as np
from ase import Atoms
from ase.geometry import minkowski_reduce

from sroase.lattice.bonds import NearestNeighborBonds

# An empty layer is vacuum if it exceeds both limits. The gaps of graphite and MoS2 are below 3.5 angstrom.
_MAX_GAP = 4.0  # In angstrom.
_MAX_GAP_IN_BONDS = 1.3  # For large atoms. No interplanar spacing exceeds one bond length.


def check_vacuum(atoms: Atoms) -> tuple[str, ...]:
    """Return a message if an empty layer crosses the periodic cell of ``atoms``, or else an empty tuple."""
    reduced_reciprocal = np.linalg.inv(minkowski_reduce(atoms.cell.array)[0]).T
    miller_indices = np.array([indices for indices in itertools.product((-1, 0, 1), repeat=3) if indices > (0, 0, 0)])
    plane_normals = np.vstack([miller_indices @ reduced_reciprocal, atoms.cell.reciprocal()])
    heights = np.sort(atoms.positions @ plane_normals.T % 1.0, axis=0)
    gaps = np.diff(heights, axis=0, append=heights[:1] + 1).max(axis=0) / np.linalg.norm(plane_normals, axis=1)
    if gaps.max() <= _MAX_GAP or gaps.max() <= _MAX_GAP_IN_BONDS * _estimate_bond_length(atoms):
        return ()
    return (f"the cell holds vacuum, an empty layer {gaps.max():.1f} angstrom thick: give a cell of the bulk crystal",)


def _estimate_bond_length(atoms: Atoms) -> float:
    """Return the median bond length in angstrom, or zero for isolated atoms."""
    length = NearestNeighborBonds.from_atoms(atoms, sample=True).length
    return length if length < 1.5 * _MAX_GAP else 0.0  # Cs has the longest bond, 5.3 angstrom.
