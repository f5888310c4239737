"""Sublattices: disjoint groups of sites with separate compositions, between which atoms are not exchanged."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from ase import Atoms

from sroase.core.errors import InputError
from sroase.structure.ions import find_ionic_sublattices
from sroase.structure.occupancy import (
    CHARGES,
    LABELS,
    SITE_KINDS_ARRAY,
    count_species_amounts,
    find_partial_occupancy,
    get_site_mixtures,
)
from sroase.structure.selection import SitesLike, get_selection_names, select_indices
from sroase.structure.species import format_composition, normalize_amounts, parse_species, round_species_counts

SUBLATTICE_ARRAY = "sro_sublattice"  # Per-atom array in which a design stores the sublattice numbers.


@dataclass(frozen=True, eq=False)
class Sublattice:
    """A group of ``sites`` (atom indices) and its ``composition`` (atomic fractions, with ``X`` for vacancies).

    ``labels`` are CIF site labels, and ``charges`` the specified oxidation states. ``partial`` is true if the sites
    have partial occupancies that are not yet realized as atoms.
    """

    number: int
    sites: np.ndarray = field(repr=False)
    composition: dict[str, float]
    labels: tuple[str, ...] = ()
    charges: dict[str, float] = field(default_factory=dict)
    partial: bool = False

    @property
    def species(self) -> tuple[str, ...]:
        """The species in alphabetical order."""
        return tuple(self.composition)

    @property
    def mixed(self) -> bool:
        """Whether the sublattice has more than one species."""
        return len(self.composition) > 1

    def compute_counts(self) -> np.ndarray:
        """Return the integer number of atoms of each species."""
        return round_species_counts(self.composition, len(self.sites))

    def as_dict(self) -> dict[str, Any]:
        """Return a JSON-compatible dict."""
        labels = {"labels": list(self.labels)} if self.labels else {}
        return {"number": self.number, "sites": len(self.sites), "composition": dict(self.composition), **labels}

    def __str__(self) -> str:
        labels = f" ({', '.join(self.labels)})" if self.labels else ""
        return f"@{self.number}{labels}: {format_composition(self.composition)} on {len(self.sites)} sites"


def build_sublattice(atoms: Atoms, sites: np.ndarray, number: int = 1) -> Sublattice:
    """Build one sublattice from ``sites``, with their composition, labels and charges."""
    kinds = np.unique(atoms.arrays[SITE_KINDS_ARRAY][sites]).tolist() if SITE_KINDS_ARRAY in atoms.arrays else []
    labels = [label for kind in kinds for label in atoms.info.get(LABELS, {}).get(str(kind), ())]
    charges = {
        symbol: charge for kind in kinds for symbol, charge in atoms.info.get(CHARGES, {}).get(str(kind), {}).items()
    }
    amounts, mixtures = count_species_amounts(atoms, sites), get_site_mixtures(atoms)
    composition = {symbol: amount / sum(amounts.values()) for symbol, amount in amounts.items()}
    is_partial = any(len(mixtures.get(kind, ())) > 1 for kind in kinds)
    return Sublattice(number, sites, composition, tuple(dict.fromkeys(labels)), charges, is_partial)


def find_sublattices(atoms: Atoms, sites: SitesLike | None = None) -> tuple[Sublattice, ...]:
    """Partition the atoms into sublattices, numbering the mixed ones first.

    In order of precedence, the partition comes from ``sites``, the record of a design, equal partial occupancies, or
    the anions and cations of a compound. Otherwise all atoms form one sublattice.
    """
    if sites is not None:
        selected = select_sublattices(atoms, sites)
        selected_sites = np.concatenate([sublattice.sites for sublattice in selected])
        remaining_groups = [
            remaining_sites
            for sublattice in find_sublattices(atoms)
            if len(remaining_sites := np.setdiff1d(sublattice.sites, selected_sites))
        ]
        numbers = sorted(
            set(range(1, len(selected) + len(remaining_groups) + 1)) - {sublattice.number for sublattice in selected}
        )
        unselected = [
            build_sublattice(atoms, remaining_sites, number)
            for remaining_sites, number in zip(remaining_groups, numbers, strict=False)
        ]
        return tuple(sorted([*selected, *unselected], key=lambda sublattice: sublattice.number))
    if (recorded := atoms.arrays.get(SUBLATTICE_ARRAY)) is not None:
        return tuple(build_sublattice(atoms, np.flatnonzero(recorded == n), n) for n in np.unique(recorded).tolist())
    groups = _group_by_occupancy(atoms) or find_ionic_sublattices(atoms) or [np.arange(len(atoms))]
    sublattices = sorted(
        (build_sublattice(atoms, group) for group in groups), key=lambda sublattice: not sublattice.mixed
    )
    return tuple(replace(sublattice, number=number) for number, sublattice in enumerate(sublattices, 1))


def _group_by_occupancy(atoms: Atoms) -> list[np.ndarray]:
    if find_partial_occupancy(atoms) is None:
        return []
    group_keys = atoms.numbers.copy()  # Fully occupied sites are keyed by atomic number, and mixtures by negative keys.
    key_by_mixture: dict[tuple[tuple[str, float], ...], int] = {}
    for kind, occupancies in get_site_mixtures(atoms).items():
        if len(occupancies) > 1:
            mixture = tuple(
                (symbol, round(occupancy, 9)) for symbol, occupancy in normalize_amounts(occupancies.items()).items()
            )
            group_keys[atoms.arrays[SITE_KINDS_ARRAY] == kind] = key_by_mixture.setdefault(
                mixture, -1 - len(key_by_mixture)
            )
    values, first = np.unique(group_keys, return_index=True)
    return [np.flatnonzero(group_keys == value) for value in values[np.argsort(first)]]


def select_sublattices(atoms: Atoms, sites: SitesLike | None = None) -> tuple[Sublattice, ...]:
    """Return the sublattices that ``sites`` selects or defines.

    The default is the partially occupied sublattices, or else the mixed ones, or else all atoms as one. Each
    colon-separated part, as in ``"Ni,Co:Al,Ti"``, or each item of a list of selections defines one sublattice.
    """
    if isinstance(sites, tuple) and sites and isinstance(sites[0], Sublattice):
        return sites
    if (selections := _split_selection(sites)) is not None:
        groups = [
            np.sort(np.concatenate([sublattice.sites for sublattice in select_sublattices(atoms, selection)]))
            for selection in selections
        ]
        if np.bincount(np.concatenate(groups)).max() > 1:
            raise InputError("sites puts an atom on two sublattices. Select each atom once, by indices if necessary.")
        return tuple(build_sublattice(atoms, group, number) for number, group in enumerate(groups, 1))
    names = None if sites is None else get_selection_names(sites)
    if sites is not None and names is None:
        return _select_by_indices(atoms, select_indices(atoms, sites))
    sublattices = find_sublattices(atoms)
    if names is not None:
        return _select_by_names(atoms, sublattices, names)
    if disordered := _filter_disordered(sublattices):
        return tuple(disordered)
    return sublattices if len(sublattices) == 1 else (build_sublattice(atoms, np.arange(len(atoms))),)


def _split_selection(sites: SitesLike | None) -> Sequence[SitesLike] | None:
    if isinstance(sites, str):
        return sites.split(":") if ":" in sites else None
    if not (isinstance(sites, list | tuple) and sites):
        return None
    return sites if all(isinstance(selection, list | tuple | range | np.ndarray) for selection in sites) else None


def _select_by_indices(atoms: Atoms, indices: np.ndarray) -> tuple[Sublattice, ...]:
    """Return ``indices`` as one sublattice, or as several if they have different mixtures."""
    if len(indices) == 0:
        raise InputError("sites selects no atom. Give a symbol, indices or a mask with at least one site.")
    if find_partial_occupancy(atoms) is None:
        return (build_sublattice(atoms, indices),)
    intersections = [
        (np.intersect1d(sublattice.sites, indices), sublattice.number) for sublattice in find_sublattices(atoms)
    ]
    sublattices = tuple(build_sublattice(atoms, sites, number) for sites, number in intersections if len(sites))
    return sublattices if any(sublattice.partial for sublattice in sublattices) else (build_sublattice(atoms, indices),)


def _select_by_names(atoms: Atoms, sublattices: Sequence[Sublattice], names: list[str]) -> tuple[Sublattice, ...]:
    """Return the sublattices that match symbols, labels or sublattice numbers.

    On fully occupied sites, names select only their own atoms if the structure has a single sublattice or if several
    names match the same sublattice.
    """
    names_by_sublattice: dict[Sublattice, list[str]] = {}
    for name in names:
        for sublattice in _match_sublattices(sublattices, name):
            names_by_sublattice.setdefault(sublattice, []).append(name)
    selected = []
    for sublattice, matched_names in sorted(names_by_sublattice.items(), key=lambda item: item[0].number):
        if (
            sublattice.partial
            or any(name[0] == "@" for name in matched_names)
            or (len(sublattices) > 1 and len(matched_names) == 1)
        ):
            selected.append(sublattice)
        else:
            selected.append(
                build_sublattice(
                    atoms, np.intersect1d(sublattice.sites, select_indices(atoms, matched_names)), sublattice.number
                )
            )
    return tuple(selected)


def _match_sublattices(sublattices: Sequence[Sublattice], name: str) -> list[Sublattice]:
    """Return the sublattices that match ``name``. A symbol prefers partially occupied ones, then mixed ones."""
    if numbered := [sublattice for sublattice in sublattices if name == f"@{sublattice.number}"]:
        return numbered
    try:
        symbol = parse_species(name)
    except InputError:
        if labeled := [sublattice for sublattice in sublattices if name in sublattice.labels]:
            return labeled
        raise InputError(
            f"sites names {name!r}, which is no element, label or number of a sublattice. These are "
            f"{format_sublattice_list(sublattices)}."
        ) from None
    containing = [sublattice for sublattice in sublattices if symbol in sublattice.composition]
    if not containing:
        present_symbols = ", ".join(sorted({symbol for sublattice in sublattices for symbol in sublattice.species}))
        raise InputError(
            f"sites names {symbol}, but the structure holds only {present_symbols}. Name the atoms that are on those "
            "sites now."
        )
    return _filter_disordered(containing) or containing


def _filter_disordered(sublattices: Sequence[Sublattice]) -> list[Sublattice]:
    """Return the partially occupied sublattices, or else the mixed ones."""
    partially_occupied = [sublattice for sublattice in sublattices if sublattice.partial]
    return partially_occupied or [sublattice for sublattice in sublattices if sublattice.mixed]


def format_sublattice_list(sublattices: Iterable[Sublattice]) -> str:
    """Format the sublattices on one line."""
    return "; ".join(map(str, sublattices))


def record_sublattices(atoms: Atoms, sublattices: Iterable[Sublattice]) -> None:
    """Store each site's sublattice number on ``atoms``, since it may not be recoverable from the species."""
    numbers = np.zeros(len(atoms), dtype=np.int64)
    for sublattice in sublattices:
        numbers[sublattice.sites] = sublattice.number
    atoms.arrays[SUBLATTICE_ARRAY] = numbers
