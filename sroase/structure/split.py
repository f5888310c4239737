"""Split positions: mutually exclusive, partially occupied positions that represent one off-center site."""

from dataclasses import dataclass

import numpy as np
from ase import Atoms
from ase.data import atomic_numbers, covalent_radii
from ase.geometry import find_mic

from sroase.core.errors import InputError
from sroase.core.warning import warn
from sroase.structure.occupancy import (
    CHARGES,
    LABELS,
    SITE_KINDS_ARRAY,
    STATED_VOLUME,
    Mixture,
    get_site_mixtures,
    record_sites,
)
from sroase.structure.selection import SitesLike, get_selection_names, select_indices

# Two positions are mutually exclusive within this fraction of the sum of their covalent radii. The limits, in angstrom,
# are below the shortest bonds: 1.2 between light atoms, 1.9 from a metal to oxygen, and 0.95 to hydrogen.
_EXCLUSION_RATIO, _MIN_EXCLUSION, _MAX_EXCLUSION, _HYDROGEN_EXCLUSION = 0.6, 1.1, 1.7, 0.7
_EXCESS_TOLERANCE = 0.02  # Rounded occupancies of a group may exceed a sum of 1 by this amount.


@dataclass(frozen=True)
class SplitSites:
    """A structure ``merged`` with one site at the center of each group of split positions.

    Its sites are the original atoms ``retained_indices``. Split position n belongs to the merged site
    ``site_indices[n]``, is displaced from it by ``offsets[n]``, and has ``occupancies[n]``, indexed by atomic number.
    """

    merged: Atoms
    retained_indices: np.ndarray
    site_indices: np.ndarray
    offsets: np.ndarray
    occupancies: np.ndarray

    def map_selection(self, atoms: Atoms, selection: SitesLike | None) -> SitesLike | None:
        """Convert a selection of the original ``atoms`` to one of the merged sites. Names are returned unchanged."""
        if selection is None or isinstance(selection, str) or get_selection_names(selection) is not None:
            return selection
        return np.flatnonzero(np.isin(self.retained_indices, select_indices(atoms, selection)))

    def sample_positions(self, numbers: np.ndarray, seed: int) -> np.ndarray:
        """Draw for each merged site a split position of its element in ``numbers``, weighted by occupancy."""
        weights = self.occupancies[
            np.arange(len(self.site_indices)), numbers[self.site_indices]
        ] + 1e-9 * self.occupancies.sum(axis=1)
        order = np.lexsort((np.random.default_rng(seed).exponential(size=len(weights)) / weights, self.site_indices))
        sites, first = np.unique(self.site_indices[order], return_index=True)
        positions = self.merged.positions.copy()
        positions[sites] += self.offsets[order[first]]
        return positions


def merge_split_sites(atoms: Atoms) -> SplitSites | None:
    """Merge each group of split positions into one site. Return None if there are no split positions."""
    mixtures = get_site_mixtures(atoms)
    vacant_kinds = [kind for kind, mixture in mixtures.items() if len(mixture) > 1 and "X" in mixture]
    if not vacant_kinds:
        return None
    candidates = np.flatnonzero(np.isin(atoms.arrays[SITE_KINDS_ARRAY], vacant_kinds))
    occupancy_table = np.zeros((max(mixtures) + 1, len(atomic_numbers)), dtype=np.float32)
    for kind in vacant_kinds:
        for symbol, occupancy in mixtures[kind].items():
            occupancy_table[kind, atomic_numbers[symbol]] = occupancy * (symbol != "X")
    total_occupancies = occupancy_table.sum(axis=1)[atoms.arrays[SITE_KINDS_ARRAY][candidates]]
    groups = _group_exclusive_positions(atoms, candidates, total_occupancies)
    is_grouped = np.bincount(groups)[groups] > 1
    if not is_grouped.any():
        return None
    members, weights = candidates[is_grouped], total_occupancies[is_grouped]
    _, first, group = np.unique(groups[is_grouped], return_index=True, return_inverse=True)
    representatives = members[first]
    vectors = find_mic(atoms.positions[members] - atoms.positions[representatives[group]], atoms.cell, atoms.pbc)[0]
    centers = np.transpose([np.bincount(group, weights * column) / np.bincount(group, weights) for column in vectors.T])
    retained_indices = np.setdiff1d(np.arange(len(atoms)), np.setdiff1d(members, representatives))
    merged, site_indices = atoms[retained_indices], np.searchsorted(retained_indices, representatives)
    merged.positions[site_indices] += centers
    kinds = atoms.arrays[SITE_KINDS_ARRAY][members]
    _record_groups(
        merged, mixtures, site_indices, np.split(kinds[np.argsort(group)], np.cumsum(np.bincount(group))[:-1])
    )
    return SplitSites(merged, retained_indices, site_indices[group], vectors - centers[group], occupancy_table[kinds])


def _group_exclusive_positions(atoms: Atoms, candidates: np.ndarray, total_occupancies: np.ndarray) -> np.ndarray:
    """Return a group index for each candidate, equal for mutually exclusive positions."""
    from sroase.structure.cell_list import build_atoms_cell_list, find_close_pairs, label_connected_components

    numbers = atoms.numbers[candidates]
    i, j, distances = find_close_pairs(build_atoms_cell_list(atoms, candidates), _MAX_EXCLUSION)
    exclusion_distances = np.clip(
        _EXCLUSION_RATIO * (covalent_radii[numbers[i]] + covalent_radii[numbers[j]]), _MIN_EXCLUSION, _MAX_EXCLUSION
    )
    exclusion_distances[(numbers[i] == 1) | (numbers[j] == 1)] = _HYDROGEN_EXCLUSION
    # Positions can form chains, as in the channels of an ion conductor. Shorter distances split those into groups.
    for distance_scale in (1.0, 0.8, 0.6):
        is_excluded = distances < exclusion_distances
        groups = label_connected_components(len(candidates), i[is_excluded], j[is_excluded])
        totals = np.bincount(groups, total_occupancies)[groups]
        if totals.max() <= 1 + _EXCESS_TOLERANCE:
            if distance_scale < 1:
                warn(
                    "Partly occupied positions form chains that hold several atoms, so atoms of neighboring groups "
                    f"may come as close as {distances[groups[i] != groups[j]].min():.2f} A. Relax the structure."
                )
            return groups
        exclusion_distances[totals[i] > 1 + _EXCESS_TOLERANCE] *= 0.8
    max_index = totals.argmax()
    raise InputError(
        f"The positions of {atoms.symbols[int(candidates[max_index])]} around atom {candidates[max_index]} are "
        f"too close to be occupied together, yet hold {totals[max_index]:.3g} atoms. Correct their occupancies, or "
        "remove some of them."
    )


def _record_groups(merged: Atoms, mixtures: dict[int, Mixture], sites: np.ndarray, groups: list[np.ndarray]) -> None:
    """Record for each of ``sites`` the summed occupancies, labels and charges of the kinds in its group."""
    kind_groups = [(kind,) for kind in merged.arrays[SITE_KINDS_ARRAY].tolist()]
    for site, group in zip(sites.tolist(), groups, strict=True):
        kind_groups[site] = tuple(sorted(group.tolist()))
    new_kinds = {kind_group: index for index, kind_group in enumerate(dict.fromkeys(kind_groups))}
    merged_mixtures, labels, charges = [], [], []
    for kind_group in new_kinds:
        total: Mixture = {}
        for symbol, occupancy in (item for kind in kind_group for item in mixtures[kind].items() if item[0] != "X"):
            total[symbol] = total.get(symbol, 0.0) + occupancy
        total_occupancy = sum(total.values())
        # Six positions of 0.166 sum to one atom.
        is_full = len(kind_group) > 1 and total_occupancy > 1 - _EXCESS_TOLERANCE / 2
        merged_mixtures.append(
            {symbol: occupancy / (total_occupancy if is_full else 1) for symbol, occupancy in total.items()}
        )
        labels.append(
            [*dict.fromkeys(label for kind in kind_group for label in merged.info.get(LABELS, {}).get(str(kind), ()))]
        )
        charges.append(
            {
                element: charge
                for kind in kind_group
                for element, charge in merged.info.get(CHARGES, {}).get(str(kind), {}).items()
            }
        )
    volume = {name: merged.info[name] for name in [STATED_VOLUME] if name in merged.info}
    record_sites(
        merged, [new_kinds[kind_group] for kind_group in kind_groups], merged_mixtures, labels=labels, charges=charges
    )
    merged.info |= volume if CHARGES in merged.info else {}


def remove_split_positions(atoms: Atoms) -> Atoms:
    """Return ``atoms``, or a copy with one site at the center of each group of split positions."""
    split = merge_split_sites(atoms)
    return atoms if split is None else split.merged
