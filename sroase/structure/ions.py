"""Sublattices of a fully occupied compound: the anions, and the cations grouped by anion coordination number."""

import numpy as np
from ase import Atoms
from ase.data import atomic_numbers, covalent_radii

from sroase.structure.selection import sample_evenly

# Possible anions, in order of decreasing electronegativity.
ANIONS = ("F", "O", "Cl", "N", "Br", "I", "S", "C", "Se", "H", "P", "As", "Te", "Sb", "B")

_SAMPLE_SIZE = 500
_SEARCH_RADIUS = 6.0  # In angstrom. Covers the first anion shell of any cation and the gap after it.
# Relative to the sum of covalent radii. An element bonded to a more electronegative anion is a cation (P in PO4).
_MAX_BOND_RATIO = 1.2
# Anion-cation over cation-cation distance, below which anions form a separate sublattice.
_MAX_ANION_DISTANCE_RATIO = 0.92
_MAX_COORDINATION = 8  # Coordinations of 8 to 12 are merged, because tilts and relaxation interconvert them.
_MIN_SUBLATTICE_FRACTION = 0.05  # A coordination with a smaller fraction of the cations is treated as a defect.
_MAX_VALLEY_RATIO = 0.25  # Histogram minimum over the lower peak, below which two coordinations are distinct.


def find_ionic_sublattices(atoms: Atoms) -> list[np.ndarray] | None:
    """Return the sites of each cation sublattice followed by the anion sites, or None for a non-ionic structure."""
    is_anion = _identify_anions(atoms)
    anions, cations = np.flatnonzero(is_anion), np.flatnonzero(~is_anion & (atoms.numbers != 0))
    if len(anions) == 0 or len(cations) == 0:
        return None
    bond_length = np.median(_find_nearest(atoms, sample_evenly(anions, _SAMPLE_SIZE), cations)[0])
    cation_distance = np.median(_find_nearest(atoms, sample_evenly(cations, _SAMPLE_SIZE), cations, 2)[0][:, 1])
    if not bond_length < _MAX_ANION_DISTANCE_RATIO * cation_distance:
        return None
    if len(vacancies := np.flatnonzero(atoms.numbers == 0)):  # A vacancy next to a cation is an anion site.
        to_cation, to_anion = (_find_nearest(atoms, vacancies, candidates)[0][:, 0] for candidates in (cations, anions))
        is_anion[vacancies] = to_cation < to_anion
        anions, cations = np.flatnonzero(is_anion), np.flatnonzero(~is_anion)
    # With few anions, such as interstitials, the coordination number of a cation is random.
    return [*(_split_by_coordination(atoms, cations, anions) if len(anions) >= len(cations) else [cations]), anions]


def _find_nearest(
    atoms: Atoms, sites: np.ndarray, candidates: np.ndarray, count: int = 1, radius: float = _SEARCH_RADIUS
) -> tuple[np.ndarray, np.ndarray]:
    """Return the distances from ``sites`` to the ``count`` nearest ``candidates``, and the indices into those."""
    # Deferred, so that writing a file does not import numba.
    from sroase.structure.cell_list import build_atoms_cell_list, find_point_neighbors

    neighbors = find_point_neighbors(build_atoms_cell_list(atoms, candidates), atoms.positions[sites], radius, count)
    return neighbors.distances, neighbors.sites


def _identify_anions(atoms: Atoms) -> np.ndarray:
    element_counts = np.bincount(atoms.numbers, minlength=len(atomic_numbers))
    is_anion = np.zeros(len(atoms), dtype=bool)
    for number in (atomic_numbers[symbol] for symbol in ANIONS if element_counts[atomic_numbers[symbol]]):
        element_sites, anion_sites = np.flatnonzero(atoms.numbers == number), np.flatnonzero(is_anion)
        if len(anion_sites):
            distances, nearest_indices = _find_nearest(
                atoms, sample_evenly(element_sites, _SAMPLE_SIZE), anion_sites, radius=_SEARCH_RADIUS / 2
            )
            bond_lengths = covalent_radii[number] + covalent_radii[atoms.numbers[anion_sites[nearest_indices]]]
            if np.median(distances / bond_lengths) < _MAX_BOND_RATIO:
                continue
        is_anion[element_sites] = True
    return is_anion


def _split_by_coordination(atoms: Atoms, cations: np.ndarray, anions: np.ndarray) -> list[np.ndarray]:
    """Split the cations at the minima of their coordination histogram. Vacancies only broaden its peaks."""

    def count_coordination(sites: np.ndarray) -> np.ndarray:
        distances = np.minimum(_find_nearest(atoms, sites, anions, 13)[0], _SEARCH_RADIUS)
        return np.minimum((distances[:, 1:] / (distances[:, :-1] + 1e-9)).argmax(axis=1) + 1, _MAX_COORDINATION)

    sample = count_coordination(sample_evenly(cations, _SAMPLE_SIZE))
    fractions = np.bincount(sample, minlength=_MAX_COORDINATION + 1) / len(sample)
    boundaries, peak = [], 0
    for coordination in np.flatnonzero(fractions >= _MIN_SUBLATTICE_FRACTION).tolist():
        valley = fractions[peak + 1 : coordination]
        if peak and len(valley) and valley.min() < _MAX_VALLEY_RATIO * min(fractions[peak], fractions[coordination]):
            boundaries.append(peak + 1 + valley.argmin())
            peak = coordination
        elif fractions[coordination] > fractions[peak]:
            peak = coordination
    if not boundaries:
        return [cations]
    group_indices = np.searchsorted(boundaries, count_coordination(cations), side="right")
    return [cations[group_indices == group] for group in range(len(boundaries), -1, -1)]
