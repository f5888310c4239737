"""Updating of species-dependent per-atom arrays when species are substituted."""

import numpy as np
from ase import Atoms
from ase.data import atomic_masses, chemical_symbols

from sroase.core.warning import warn
from sroase.structure.occupancy import SITE_KINDS_ARRAY
from sroase.structure.results import REGION_ARRAYS
from sroase.structure.sublattices import SUBLATTICE_ARRAY

# These arrays are never treated as species-dependent.
_SITE_ARRAYS = (
    "numbers",
    "positions",
    "momenta",
    "id",
    "tags",
    "mol-id",
    "forces",
    SITE_KINDS_ARRAY,
    SUBLATTICE_ARRAY,
    *REGION_ARRAYS,
)
_MASS_ARRAYS = ("masses", "mass")
_CHARGE_ARRAY = "initial_charges"


def _update_charges(atoms: Atoms, sites: np.ndarray, changed_sites: np.ndarray, numbers: np.ndarray) -> None:
    """Assign the charges of the elements ``numbers`` to ``changed_sites``.

    The charge of each element is looked up on ``sites``, and then in the entire cell. If neither gives one charge per
    element, all charges are removed, since a Coulomb sum over the old ones would be wrong.
    """
    charges = atoms.arrays[_CHARGE_ARRAY]
    for indices in (sites, np.arange(len(atoms))):
        occupied = indices[atoms.numbers[indices] != 0]
        charge_by_number = np.r_[0.0, np.full(len(chemical_symbols) - 1, np.nan)]  # A vacancy has no charge.
        charge_by_number[atoms.numbers[occupied]] = charges[occupied]
        is_unique = np.array_equal(charge_by_number[atoms.numbers[occupied]], charges[occupied])
        if is_unique and np.isfinite(charge_by_number[numbers]).all():
            charges[changed_sites] = charge_by_number[numbers]
            return
    del atoms.arrays[_CHARGE_ARRAY]
    warn(
        "The structure's initial_charges were removed, since they do not give one charge for each substituted species. "
        "For a Coulomb potential, give charges= to sroase.LAMMPS, or --charges."
    )


def update_species_arrays(atoms: Atoms, sites: np.ndarray, changed_sites: np.ndarray, numbers: np.ndarray) -> None:
    """Assign the per-species data of the elements ``numbers`` to ``changed_sites``, before the substitution.

    An array is species-dependent if, on ``sites``, it is constant within each species and differs between species.
    Masses and charges are always species-dependent.
    """
    if _CHARGE_ARRAY in atoms.arrays and atoms.arrays[_CHARGE_ARRAY].any():
        _update_charges(atoms, sites, changed_sites, numbers)
    if not (names := [name for name in atoms.arrays if name not in (*_SITE_ARRAYS, _CHARGE_ARRAY)]):
        return
    representatives = np.full(len(chemical_symbols), -1)  # One site of each species, by atomic number.
    representatives[atoms.numbers[sites]] = sites
    has_representative = representatives[numbers] >= 0
    occupied_sites = sites[atoms.numbers[sites] != 0]
    for name in names:
        array = atoms.arrays[name]
        if name.lower() in _MASS_ARRAYS and array.ndim == 1 and array.dtype.kind == "f":
            array[changed_sites] = np.where(has_representative, array[representatives[numbers]], atomic_masses[numbers])
        elif (
            # With one atom per species, any array would appear to be species-dependent.
            len(occupied_sites) > (representatives >= 0).sum()
            and (array[occupied_sites] != array[occupied_sites[:1]]).any()
            and np.array_equal(array[occupied_sites], array[representatives[atoms.numbers[occupied_sites]]])
        ):
            array[changed_sites[has_representative]] = array[representatives[numbers[has_representative]]]
            new_numbers = np.unique(numbers[~has_representative])
            if new_symbols := ", ".join(chemical_symbols[number] for number in new_numbers if number):
                warn(
                    f"The array {name!r} has a value for each species, but none for {new_symbols}. Set it for those "
                    "atoms."
                )
