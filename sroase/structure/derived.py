"""Construction of one cell from another, preserving charges, magnetic moments and other per-atom data."""

import numpy as np
from ase import Atoms
from numpy.typing import ArrayLike

from sroase.structure.results import REGION_ARRAYS


def build_derived_cell(atoms: Atoms, positions: ArrayLike, cell: ArrayLike, parents: ArrayLike | None = None) -> Atoms:
    """Return atoms at ``positions`` in ``cell``, where atom n is a copy of atom ``parents[n]`` (default: n).

    Per-atom arrays and ``info`` are copied. Constraints and the calculator depend on the geometry and are dropped.
    """
    derived = atoms.copy()
    derived.set_constraint()
    if parents is not None:
        derived = derived[np.asarray(parents)]
    derived.set_cell(cell)
    derived.positions = positions
    return derived


def has_uniform_species_data(atoms: Atoms) -> bool:
    """Return whether all atoms of a species have equal per-atom data, as a symmetry search assumes."""
    _, first_indices, species_indices = np.unique(atoms.numbers, return_index=True, return_inverse=True)
    ignored_arrays = ("positions", "momenta", "forces", "id", *REGION_ARRAYS)  # Not used by any potential.
    return all(
        np.array_equal(array, array[first_indices[species_indices]])
        for name, array in atoms.arrays.items()
        if name not in ignored_arrays
    )
