"""Storage of partial occupancies, site labels and oxidation states on `Atoms`.

The format is ASE's: the array ``spacegroup_kinds`` assigns a kind to each site, and ``info["occupancy"]`` maps each
kind to its mixture. Labels and charges are keyed by kind too, so all three survive ``repeat`` and slicing.
"""

from collections.abc import Mapping, Sequence

import numpy as np
from ase import Atoms
from ase.data import atomic_numbers, chemical_symbols

from sroase.core.errors import InputError

SITE_KINDS_ARRAY = "spacegroup_kinds"
LABELS, CHARGES = "site_labels", "site_charges"
STATED_VOLUME = "stated_volume"  # Volume of the input cell, the unit for charge-balance messages.

Mixture = dict[str, float]

_VACANCY_TOLERANCE = 1e-3  # CIF files round thirds to 0.333, so a smaller deficit is not a vacancy.
_EXCESS_TOLERANCE = 1e-2  # Occupancies with two decimals may exceed a sum of 1 by this amount.
# The species count is tried too. Larger denominators would mistake a real 1 % deficit for rounding.
_DENOMINATORS = (3, 6, 7, 8, 9)
_ROUNDING_TOLERANCE = 0.0067  # Error of two thirds written as 0.66.
_MAX_LABELS = 200  # A file with more labels names individual atoms of a supercell, not sublattices.


def record_sites(
    atoms: Atoms,
    kinds: Sequence[int] | np.ndarray,
    mixtures: Sequence[Mapping[str, float]],
    *,
    labels: Sequence[Sequence[str]] | None = None,
    charges: Sequence[Mapping[str, float]] | None = None,
) -> None:
    """Assign ``kinds[n]`` to site n, and set its symbol to the majority species.

    The other arguments have one entry per kind. The remainder of a mixture is vacancy.
    """
    labels = labels if labels is not None and len(set(map(tuple, labels))) <= _MAX_LABELS else [()] * len(mixtures)
    charges = charges or [{}] * len(mixtures)
    kind_by_key: dict[tuple[tuple[tuple[str, float], ...], tuple[str, ...], tuple[tuple[str, float], ...]], int] = {}
    merged_kinds = [
        kind_by_key.setdefault(
            (tuple(sorted(mixture.items())), tuple(names), tuple(sorted(site_charges.items()))), len(kind_by_key)
        )
        for mixture, names, site_charges in zip(mixtures, labels, charges, strict=True)
    ]
    majority_numbers = [atomic_numbers[max(mixture, key=mixture.__getitem__, default="X")] for mixture in mixtures]
    atoms.numbers = np.array(majority_numbers)[kinds]
    _delete_site_records(atoms)
    atoms.arrays[SITE_KINDS_ARRAY] = np.array(merged_kinds)[kinds]
    atoms.info["occupancy"] = {str(kind): dict(key[0]) for key, kind in kind_by_key.items()}
    if find_partial_occupancy(atoms) is None:
        del atoms.info["occupancy"]
    elif any(charges):
        atoms.info[CHARGES] = {str(kind): dict(key[2]) for key, kind in kind_by_key.items()}
        atoms.info[STATED_VOLUME] = float(atoms.cell.volume)
    if any(labels):
        atoms.info[LABELS] = {str(kind): list(key[1]) for key, kind in kind_by_key.items()}
    elif "occupancy" not in atoms.info:
        del atoms.arrays[SITE_KINDS_ARRAY]


def _delete_site_records(atoms: Atoms) -> None:
    atoms.arrays.pop(SITE_KINDS_ARRAY, None)
    for name in ("occupancy", LABELS, CHARGES, STATED_VOLUME):
        atoms.info.pop(name, None)


def get_site_mixtures(atoms: Atoms) -> dict[int, Mixture]:
    """Return the mixture of each site kind present, with vacancies as ``X``. Empty if none is recorded."""
    record = atoms.info.get("occupancy")
    if not isinstance(record, dict) or SITE_KINDS_ARRAY not in atoms.arrays:
        return {}
    present_kinds, mixtures = set(np.unique(atoms.arrays[SITE_KINDS_ARRAY]).tolist()), {}
    for kind, stored_mixture in record.items():
        occupancies = {symbol: float(occupancy) for symbol, occupancy in stored_mixture.items() if occupancy > 0}
        vacancy_fraction = 1 - sum(occupancies.values())
        if vacancy_fraction < -_EXCESS_TOLERANCE * (1 + 1e-9):
            raise InputError(f"The occupancies {occupancies} of one site add up to more than 1. Correct them.")
        if vacancy_fraction > _VACANCY_TOLERANCE * (1 + 1e-9) and not restore_exact_fractions(
            list(occupancies.values())
        ):
            occupancies["X"] = occupancies.get("X", 0.0) + vacancy_fraction
        if int(kind) in present_kinds:
            mixtures[int(kind)] = occupancies
    return mixtures


def restore_exact_fractions(occupancies: Sequence[float]) -> list[float] | None:
    """Return simple fractions that sum to 1 and round to ``occupancies`` (1/3 for 0.33), or None."""
    if len(occupancies) > 1 and abs(sum(occupancies) - 1) > 1e-9:
        for denominator in (len(occupancies), *_DENOMINATORS):
            numerators = [round(occupancy * denominator) for occupancy in occupancies]
            exact = [numerator / denominator for numerator in numerators]
            # A fraction that is exact with two decimals must match exactly: 0.49 is not 1/2.
            matches = (
                abs(occupancy - value) < (_ROUNDING_TOLERANCE if 100 * numerator % denominator else 1e-9)
                for occupancy, value, numerator in zip(occupancies, exact, numerators, strict=True)
            )
            if sum(numerators) == denominator and all(matches):
                return exact
    return None


def find_partial_occupancy(atoms: Atoms) -> tuple[np.ndarray, list[Mixture]] | None:
    """Return the mask of partially occupied sites and their distinct mixtures, or None."""
    partial_mixtures = {
        kind: occupancies for kind, occupancies in get_site_mixtures(atoms).items() if len(occupancies) > 1
    }
    if not partial_mixtures:
        return None
    distinct_mixtures = {tuple(sorted(occupancies.items())): occupancies for occupancies in partial_mixtures.values()}
    return np.isin(atoms.arrays[SITE_KINDS_ARRAY], list(partial_mixtures)), list(distinct_mixtures.values())


def count_species_amounts(atoms: Atoms, sites: np.ndarray | slice = slice(None)) -> dict[str, float]:
    """Return the amount of each species on ``sites``, weighted by occupancy and including vacancies ``X``."""
    numbers, amounts = atoms.numbers[sites], dict[str, float]()
    partial_mixtures = {kind: mixture for kind, mixture in get_site_mixtures(atoms).items() if len(mixture) > 1}
    if partial_mixtures:
        kinds = atoms.arrays[SITE_KINDS_ARRAY][sites]
        numbers = numbers[~np.isin(kinds, list(partial_mixtures))]
        for kind, occupancies in partial_mixtures.items():
            scale = np.count_nonzero(kinds == kind) / sum(occupancies.values())
            for symbol, occupancy in occupancies.items():
                amounts[symbol] = amounts.get(symbol, 0.0) + occupancy * scale
    for symbol, count in zip(chemical_symbols, np.bincount(numbers).tolist(), strict=False):
        amounts[symbol] = amounts.get(symbol, 0.0) + count
    return {symbol: float(amounts[symbol]) for symbol in sorted(amounts) if amounts[symbol] > 0}


def clear_occupancy(atoms: Atoms, sites: np.ndarray) -> None:
    """Record that each of ``sites`` is fully occupied by its current species."""
    # ASE stores this record for fully occupied CIF files too, and would write the old species from it.
    if not isinstance(atoms.info.get("occupancy"), dict) or SITE_KINDS_ARRAY not in atoms.arrays:
        return
    records = {name: dict(atoms.info[name]) for name in ("occupancy", LABELS, CHARGES) if name in atoms.info}
    kinds, first_new_kind = atoms.arrays[SITE_KINDS_ARRAY], max(map(int, records["occupancy"]), default=0) + 1
    pairs, pair_indices = np.unique(kinds[sites] * len(chemical_symbols) + atoms.numbers[sites], return_inverse=True)
    for new_kind, pair in enumerate(pairs.tolist(), first_new_kind):
        old_kind, number = divmod(pair, len(chemical_symbols))
        for record in records.values():
            record[str(new_kind)] = record.get(str(old_kind), {})
        records["occupancy"][str(new_kind)] = {chemical_symbols[number]: 1.0}
    kinds[sites] = first_new_kind + pair_indices
    for name, record in records.items():
        atoms.info[name] = {str(kind): record[str(kind)] for kind in np.unique(kinds) if str(kind) in record}
    if find_partial_occupancy(atoms) is None:
        _delete_site_records(atoms)
