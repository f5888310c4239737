"""Selection of one sublattice, and access to the species on its sites."""

from collections.abc import Sequence

import numpy as np
from ase import Atoms
from ase.data import atomic_numbers

from sroase.core.errors import InputError
from sroase.structure.occupancy import find_partial_occupancy
from sroase.structure.results import drop_results
from sroase.structure.selection import SitesLike as SitesLike
from sroase.structure.selection import get_selection_names
from sroase.structure.selection import select_indices as select_indices
from sroase.structure.species_data import update_species_arrays
from sroase.structure.sublattice_species import strip_sublattice_number
from sroase.structure.sublattices import format_sublattice_list, select_sublattices


def select_sites(atoms: Atoms, sites: SitesLike | None) -> np.ndarray:
    """Return the site indices of one sublattice. The default is the mixed sublattice, or else all atoms."""
    if sites is not None and get_selection_names(sites) is None and len(indices := select_indices(atoms, sites)):
        return indices
    sublattices = select_sublattices(atoms, sites)
    if len(sublattices) > 1 and (sites is None or any(sublattice.partial for sublattice in sublattices)):
        raise InputError(
            "The structure has several mixed sublattices, but only one is supported here. Choose it with sites: "
            f"{format_sublattice_list(sublattices)}."
        )
    if len(sublattices) == 1:
        return sublattices[0].sites
    return np.sort(np.concatenate([sublattice.sites for sublattice in sublattices]))


def list_site_species(atoms: Atoms, sites: np.ndarray | slice = slice(None)) -> tuple[str, ...]:
    """Return the species on ``sites`` (default: all atoms) in alphabetical order."""
    element_counts = np.bincount(atoms.numbers[sites], minlength=len(atomic_numbers))
    return tuple(sorted(symbol for symbol, number in atomic_numbers.items() if element_counts[number]))


def encode_site_species(atoms: Atoms, sites: np.ndarray, species: Sequence[str]) -> np.ndarray:
    """Return the index into ``species`` for each of ``sites``."""
    lookup = np.full(len(atomic_numbers), 255, dtype=np.uint8)
    lookup[[atomic_numbers[symbol] for symbol in species]] = np.arange(len(species))
    types = lookup[atoms.numbers[sites]]
    if (types == 255).any():
        unknown_symbol = atoms.symbols[int(sites[types.argmax()])]
        raise InputError(
            f"The structure has {unknown_symbol} on a site where only {', '.join(species)} are expected. Exclude "
            "those atoms with `sites`, or add the element."
        )
    return types


def get_species_and_types(atoms: Atoms, sites: np.ndarray) -> tuple[tuple[str, ...], np.ndarray]:
    """Return the species on ``sites`` and the species index of each site, which must be fully occupied."""
    if "occupancy" in atoms.info and find_partial_occupancy(atoms[sites]) is not None:
        raise InputError("These sites are partly occupied. Design them first, so that each holds one species.")
    species = list_site_species(atoms, sites)
    return species, encode_site_species(atoms, sites, species)


def set_types(atoms: Atoms, sites: np.ndarray, species: Sequence[str], types: np.ndarray) -> None:
    """Assign ``species[types]`` to ``sites``, update per-species arrays and drop stale results. Momenta stay."""
    numbers = np.array([atomic_numbers[strip_sublattice_number(name)] for name in species])[types]
    changed = atoms.numbers[sites] != numbers
    if changed.any():
        drop_results(atoms)
        update_species_arrays(atoms, sites, sites[changed], numbers[changed])
        atoms.numbers[sites] = numbers
