"""Assignment of the compositions of a target to the sublattices of a structure."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from itertools import product

import numpy as np
from ase import Atoms

from sroase.core.errors import InputError
from sroase.core.warning import warn
from sroase.structure.composition import format_composition, round_species_counts
from sroase.structure.occupancy import STATED_VOLUME, find_partial_occupancy
from sroase.structure.sites import SitesLike, select_sites
from sroase.structure.sublattices import (
    Sublattice,
    build_sublattice,
    find_sublattices,
    format_sublattice_list,
    select_sublattices,
)

SublatticeCompositions = Mapping[int, dict[str, float]]

_NONMETALS = {"H", "B", "C", "N", "O", "F", "P", "S", "Cl", "Se", "Br", "I"}
_NEUTRALITY_TOLERANCE = 0.005  # Net charge relative to the sum of absolute charges.
_MAX_SUGGESTED_REPEATS = 40  # Unit cells per edge in the search for a neutral supercell.


def split_composition(
    atoms: Atoms, compositions: SublatticeCompositions, sites: SitesLike | None
) -> SublatticeCompositions:
    """Split a single composition over several mixed sublattices by their current species, if that is unambiguous."""
    if len(compositions) > 1 or len(sublattices := select_sublattices(atoms, sites)) == 1:
        return compositions
    (overall_fractions,) = compositions.values()
    host_numbers = {
        symbol: [sublattice.number for sublattice in sublattices if symbol in sublattice.composition]
        for symbol in overall_fractions
    }
    if (
        any(len(numbers) != 1 for numbers in host_numbers.values())
        or len({numbers[0] for numbers in host_numbers.values()}) == 1
    ):
        return compositions
    split = {
        sublattice.number: {
            symbol: overall_fractions[symbol]
            for symbol in overall_fractions
            if host_numbers[symbol] == [sublattice.number]
        }
        for sublattice in sublattices
    }
    return {number: fractions for number, fractions in split.items() if fractions}


def match_sublattices(
    atoms: Atoms, compositions: SublatticeCompositions, sites: SitesLike | None
) -> tuple[Sublattice, ...]:
    """Return the sublattice of each composition. Several sublattices are renumbered as in ``compositions``."""
    sublattices = select_sublattices(atoms, sites)
    if len(compositions) == 1:
        return (_select_single_sublattice(atoms, sublattices, next(iter(compositions.values())), sites),)
    from scipy.optimize import linear_sum_assignment

    candidates = sublattices if sites is not None or len(sublattices) >= len(compositions) else find_sublattices(atoms)
    overlaps = np.array(
        [[_compute_overlap(fractions, sublattice) for sublattice in candidates] for fractions in compositions.values()]
    )
    # Ties in the overlap are broken by the sublattice number, and then by the order in `sites`.
    same_number = np.equal.outer([*compositions], [sublattice.number for sublattice in candidates])
    rows, columns = linear_sum_assignment(overlaps + 1e-3 * same_number + 1e-6 * np.eye(*overlaps.shape), maximize=True)
    if len(rows) < len(compositions) or (
        not overlaps[rows, columns].all() and (sites is None or len(candidates) > len(compositions))
    ):
        raise InputError(
            f"Cannot assign {' : '.join(map(format_composition, compositions.values()))} to the sublattices "
            f"{format_sublattice_list(candidates)}. Give one composition per sublattice, or name the sublattices in "
            "the same order, as in sites='La:Fe'."
        )
    return tuple(
        replace(candidates[column], number=number) for number, column in zip(compositions, columns, strict=True)
    )


def _compute_overlap(fractions: Mapping[str, float], sublattice: Sublattice) -> float:
    return sum(min(fraction, sublattice.composition.get(symbol, 0)) for symbol, fraction in fractions.items())


def _select_single_sublattice(
    atoms: Atoms, sublattices: tuple[Sublattice, ...], fractions: dict[str, float], sites: SitesLike | None
) -> Sublattice:
    if len(sublattices) == 1:
        replaced_nonmetals = [
            symbol for symbol in sublattices[0].species if symbol in _NONMETALS and symbol not in fractions
        ]
        if sites is None and replaced_nonmetals and sublattices[0].mixed and len(sublattices[0].sites) == len(atoms):
            raise InputError(
                f"The design would replace all atoms, {', '.join(replaced_nonmetals)} included. Select a sublattice "
                f"with `sites`, or pass sites='{','.join(sublattices[0].species)}' to replace all atoms."
            )
        return sublattices[0]
    if sites is not None and not any(sublattice.partial for sublattice in sublattices):
        return build_sublattice(atoms, select_sites(atoms, sites))
    overlapping = [sublattice for sublattice in sublattices if set(fractions) & set(sublattice.species) - {"X"}]
    if len(overlapping) != 1 or sites is None:
        raise InputError(
            f"{format_composition(fractions)} is one composition, but there are several mixed sublattices: "
            f"{format_sublattice_list(sublattices)}. Give one composition per sublattice, separated by colons, omit "
            "it to keep the occupancies, or select one sublattice by number, as in sites='@1'."
        )
    return overlapping[0]


def warn_if_charge_unbalanced(
    atoms: Atoms, sublattices: tuple[Sublattice, ...], compositions: SublatticeCompositions
) -> None:
    """Warn if the partial occupancies are charge neutral, but their rounding to integer atom counts is not."""
    if STATED_VOLUME not in atoms.info or find_partial_occupancy(atoms) is None:
        return
    all_sublattices = find_sublattices(atoms)
    if not all(set(sublattice.species) <= {*sublattice.charges, "X"} for sublattice in all_sublattices):
        return
    if any(
        abs(_compute_overlap(fractions, sublattice) - 1) > 1e-9
        for fractions, sublattice in zip(compositions.values(), sublattices, strict=True)
    ):
        return  # The requested composition differs from the occupancies.

    def sum_charges(scale: float, rounded: bool, signed: bool = True) -> float:
        total = 0.0
        for sublattice in all_sublattices:
            site_count = round(len(sublattice.sites) * scale)
            species_counts = (
                round_species_counts(sublattice.composition, site_count)
                if rounded
                else site_count * np.array([*sublattice.composition.values()])
            )
            charges = np.array([sublattice.charges.get(symbol, 0) for symbol in sublattice.species])
            total += species_counts @ (charges if signed else abs(charges))
        return total

    def is_neutral(scale: float) -> bool:
        try:
            return abs(sum_charges(scale, True)) < 0.5
        except InputError:
            return False

    if abs(sum_charges(1, False)) > _NEUTRALITY_TOLERANCE * sum_charges(1, False, signed=False) or is_neutral(1):
        return
    cell_count = atoms.cell.volume / atoms.info[STATED_VOLUME]
    sizes = sorted(
        (
            size
            for size in product(range(1, _MAX_SUGGESTED_REPEATS), repeat=3)
            if size[0] <= size[1] <= size[2] <= 2 * size[0]
        ),
        key=lambda size: (abs(np.log(np.prod(size) / cell_count)) + np.log(size[2] / size[0]), size),
    )
    size = next((size for size in sizes if is_neutral(np.prod(size) / cell_count)), None)
    remedy = f"A size of {'x'.join(map(str, size))} cells is balanced." if size else "Adjust the occupancies."
    with suppress(InputError):  # A species that rounds to zero atoms is rejected later.
        warn(f"Rounding the occupancies to atoms gives this cell a net charge of {sum_charges(1, True):+.3g}. {remedy}")
