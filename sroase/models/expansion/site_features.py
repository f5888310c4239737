"""Site features: descriptors of the local environment of a site, which are zero in the perfect crystal.

They do not identify sites, so a fit on one slab, particle or boundary transfers to others of the same type.
"""

from collections.abc import Sequence

import numpy as np
from ase import Atoms

from sroase.lattice.bonds import NearestNeighborBonds
from sroase.lattice.shells import Shells

# These names are keys of the interactions file.
SITE_FEATURES = (
    "missing 1",  # The number of missing neighbors in the first shell.
    "missing 2",
    "below",  # The mean of "missing 1" over the nearest neighbors.
    "missing squared",  # The energy of edges and corners is superlinear in their broken bonds.
    "missing 3",  # The first shell that detects a stacking fault or a twin.
    "stretch",  # The strain of the mean bond length.
    "squeeze",  # The strain of the shortest bond.
    "further below",
    "stretch squared",
    "stretch beside",
    "missing 4",
)
_STRAIN_UNIT = 0.05  # The strain that is scaled to 1, like one missing neighbor.
_SQUARE_SCALE = 4  # The number of missing neighbors at which "missing squared" equals "missing 1".


def count_required_shells(feature: str) -> int:
    """The number of neighbor shells that ``feature`` needs."""
    return int(feature[-1]) if feature[-1].isdigit() else 1


def find_bulk_coordination(shells: Shells) -> tuple[int, ...]:
    """The bulk coordination of each shell: the largest that is at least a quarter as frequent as the mode."""
    degrees = shells.degrees()
    histograms = [np.bincount(column) for column in degrees.T]
    return tuple(int(np.flatnonzero(counts >= counts.max() / 4)[-1]) or 1 for counts in histograms)


def measure_site_features(atoms: Atoms, shells: Shells, names: Sequence[str], bulk: Sequence[int]) -> np.ndarray:
    """The features ``names`` of each site, (sites, names)."""
    degrees, shell_count = shells.degrees(), min(len(bulk), len(shells))
    missing = np.subtract(bulk[:shell_count], degrees[:, :shell_count], dtype=float)
    if not names or not missing.any():  # Bond strain is then thermal or from size misfit.
        return np.zeros((len(degrees), len(names)))
    bond_sites, nearest = np.repeat(np.arange(len(degrees)), degrees[:, 0]), shells.select_shells(slice(1)).neighbors

    def average_over_neighbors(values: np.ndarray) -> np.ndarray:
        return np.bincount(bond_sites, values[nearest], len(values)) / np.maximum(degrees[:, 0], 1)

    features = {f"missing {shell + 1}": column for shell, column in enumerate(missing.T)}
    features |= {"missing squared": missing[:, 0] ** 2 / _SQUARE_SCALE, "below": average_over_neighbors(missing[:, 0])}
    features["further below"] = average_over_neighbors(features["below"])
    if not features.keys() >= set(names):
        mean_strain, min_strain = _measure_bond_strains(atoms[shells.sites], degrees[:, 0])
        features |= {"stretch": mean_strain, "squeeze": min_strain, "stretch squared": mean_strain**2}
        features["stretch beside"] = average_over_neighbors(mean_strain)
    return np.transpose([features[name] for name in names])


def _measure_bond_strains(sites: Atoms, neighbor_counts: np.ndarray) -> np.ndarray:
    """The scaled strain of the mean and of the shortest bond of each site, relative to the median site, (2, sites)."""
    lengths = np.linalg.norm(NearestNeighborBonds.from_atoms(sites).vectors, axis=-1)
    is_bond = np.arange(lengths.shape[1]) < np.maximum(neighbor_counts, 1)[:, None]
    mean_and_min = np.array([(lengths * is_bond).sum(axis=1) / is_bond.sum(axis=1), lengths[:, 0]])
    return (mean_and_min / np.median(mean_and_min, axis=1, keepdims=True) - 1).round(5) / _STRAIN_UNIT
