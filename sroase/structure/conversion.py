"""Conversion of ASE and pymatgen structures to validated `Atoms`, with vacancies and partial occupancies."""

from contextlib import suppress
from typing import Any

import numpy as np
from ase import Atoms
from ase.data import chemical_symbols

from sroase.core.errors import InputError
from sroase.core.types import StructureLike, is_structure
from sroase.structure.occupancy import clear_occupancy as clear_occupancy
from sroase.structure.occupancy import count_species_amounts, record_sites
from sroase.structure.occupancy import find_partial_occupancy as find_partial_occupancy
from sroase.structure.sites import select_sites
from sroase.structure.split import remove_split_positions

MAX_ATOMS = 100_000_000
# The pymatgen site properties that potentials use.
_ASE_ARRAY_NAMES = {"magmom": "initial_magmoms", "charge": "initial_charges"}


def as_atoms(structure: StructureLike) -> Atoms:
    """Return a validated `Atoms`: the same object, or a new one for a pymatgen `Structure`."""
    if not isinstance(structure, Atoms):
        if not is_structure(structure):
            raise InputError(
                f"Expected ASE Atoms or a pymatgen Structure, not {type(structure).__name__}. "
                "Read a file with sroase.read."
            )
        structure = _from_pymatgen(structure)
    if not 0 < len(structure) <= MAX_ATOMS:
        raise InputError(f"The structure has {len(structure):,} atoms. The number must be between 1 and {MAX_ATOMS:,}.")
    if not (np.isfinite(structure.positions).all() and np.isfinite(structure.cell.array).all()):
        raise InputError("The structure has NaN or infinite positions or cell vectors. Check its source.")
    periodic_vectors = structure.cell.array[structure.pbc]
    is_single_point = structure.cell.rank == 0 and not np.ptp(structure.positions, axis=0).any()
    is_degenerate = len(periodic_vectors) and np.linalg.matrix_rank(periodic_vectors, tol=1e-6) < len(periodic_vectors)
    if is_single_point or is_degenerate:
        raise InputError(
            "The structure has no cell, or a flat one, along a periodic direction. Set atoms.cell, or for a particle "
            "set atoms.pbc = False."
        )
    return structure


def _from_pymatgen(structure: Any) -> Atoms:
    lattice = structure.lattice
    atoms = Atoms(["X"] * len(structure), positions=structure.cart_coords, cell=lattice.matrix, pbc=lattice.pbc)
    mixtures, charges = (
        zip(*map(_get_occupancies_and_charges, structure.species_and_occu), strict=True) if len(atoms) else ((), ())
    )
    # pymatgen's default label is the species string, which is redundant.
    labels = [[site.label] if site.label != site.species_string else [] for site in structure]
    if len(atoms):
        record_sites(
            atoms, np.arange(len(atoms)), mixtures, labels=None if structure.is_ordered else labels, charges=charges
        )
    if any(charges) and structure.is_ordered:  # A site property named "charge" overrides this below.
        atoms.set_initial_charges([sum(site.values()) for site in charges])
    for name, values in structure.site_properties.items():
        if name == "selective_dynamics":
            atoms.set_constraint(_convert_selective_dynamics(values))
            continue
        with suppress(ValueError):  # Skip ragged values, which numpy cannot convert.
            array = np.array(
                [0 if value is None else value for value in values] if name in _ASE_ARRAY_NAMES else values
            )
            if array.dtype.kind in "biufU":
                atoms.arrays[_ASE_ARRAY_NAMES.get(name, name)] = (
                    array.astype(float) if name in _ASE_ARRAY_NAMES else array
                )
    return atoms


def _get_occupancies_and_charges(composition: Any) -> tuple[dict[str, float], dict[str, float]]:
    """Return the occupancy of each element on a pymatgen site, and its mean oxidation state if specified."""
    occupancies: dict[str, float] = {}
    charges: dict[str, float] = {}
    for species, amount in composition.items():
        symbol = species.symbol if species.symbol in chemical_symbols else "X"
        occupancies[symbol] = occupancies.get(symbol, 0.0) + float(amount)
        if (oxidation_state := getattr(species, "oxi_state", None)) is not None:
            charges[symbol] = charges.get(symbol, 0.0) + float(amount * oxidation_state)
    return occupancies, {symbol: round(total / occupancies[symbol], 9) for symbol, total in charges.items()}


def _convert_selective_dynamics(movable_flags: list[Any]) -> list[Any]:
    """Convert VASP selective dynamics flags to ASE constraints."""
    from ase.constraints import FixAtoms, FixScaled

    fixed = ~np.array([[True] * 3 if flags is None else flags for flags in movable_flags], dtype=bool)
    partial_constraints = [
        FixScaled(index, fixed[index]) for index in np.flatnonzero(fixed.any(axis=1) & ~fixed.all(axis=1))
    ]
    return [FixAtoms(mask=fixed.all(axis=1)), *partial_constraints] if fixed.all(axis=1).any() else partial_constraints


def count_site_amounts(structure: StructureLike, sites: np.ndarray | None = None) -> dict[str, float]:
    """Return the amount of each species on ``sites`` (default: the result of `select_sites`)."""
    atoms = as_atoms(structure) if sites is not None else remove_split_positions(as_atoms(structure))
    return count_species_amounts(atoms, select_sites(atoms, sites))


def drop_vacancy_markers(atoms: Atoms) -> Atoms:
    """Return a copy without the vacancy markers ``X``, for use in a calculator."""
    return atoms[atoms.numbers != 0] if (atoms.numbers == 0).any() else atoms.copy()
