"""The homogeneous strain of a lattice, from the vectors to the nearest neighbors.

In fcc, hcp, bcc, sc and diamond, the second moment M of the bond vectors of a coordination shell is isotropic. So in
a strained lattice, the map M^(-1/2), scaled to preserve the volume, removes the strain.
"""

from typing import NamedTuple

import numpy as np

from sroase.lattice.crystal import Crystal
from sroase.lattice.neighbors import find_neighbor_vectors
from sroase.structure.cell_list import CellList, build_cell_list
from sroase.structure.selection import sample_evenly

# The anisotropy of a strain is ln(largest stretch / smallest stretch).
SMALL_ANISOTROPY = 0.03  # Up to here, the shells are distinct without a correction.
MAX_ANISOTROPY = 0.16  # Below half of the Bain path between fcc and bcc, which is ln(2) / 2.
_MAX_FCC_ANISOTROPY = 0.22  # Away from that path, fcc keeps its 12 neighbors further.
_MAX_HCP_ELONGATION = 0.12  # Of one axis against both others. Zinc, at 0.128, is a lattice with 6 + 6 neighbors.
_MAX_MISFIT = 0.04  # Relative error of a bond length after the strain is removed.
_MIN_GAP = 1.2  # Ratio of the next distance to the longest bond of the coordination shell.
_SEARCH_RADIUS = 1.6  # In nearest-neighbor distances.
_SAMPLE_SIZE = 32

# The sorted bond lengths of each coordination shell, in nearest-neighbor distances. hcp has those of fcc.
_BOND_LENGTHS = {
    "fcc": np.ones(12),
    "bcc": np.repeat([1, 2 / 3**0.5], [8, 6]),
    "sc": np.ones(6),
    "diamond": np.ones(4),
}


class StrainedLattice(NamedTuple):
    """``positions @ transform`` form the lattice ``name``, with the nearest-neighbor distance ``bond`` in angstrom."""

    name: str
    bond: float
    transform: np.ndarray
    anisotropy: float


def calculate_isotropic_transform(bond_vectors: np.ndarray) -> tuple[np.ndarray, float]:
    """Return the map that makes the second moment of ``bond_vectors`` (..., 3) isotropic, and its anisotropy."""
    vectors = bond_vectors.reshape(-1, 3).astype(float)
    moments, axes = np.linalg.eigh(vectors.T @ vectors)
    strains = np.log(np.maximum(moments, 1e-12)) / 2
    return axes * np.exp(strains.mean() - strains) @ axes.T, float(strains[-1] - strains[0])


def identify_lattice(grid: CellList, nearest_distance: float) -> StrainedLattice | None:
    """Identify the lattice of sublattice ``grid.pair[0]`` as a moderately strained known one, or return None."""
    sample = grid.order[sample_evenly(np.flatnonzero(grid.groups == grid.pair[0]), _SAMPLE_SIZE)]
    distances, vectors = find_neighbor_vectors(grid, sample, _SEARCH_RADIUS * nearest_distance)
    lattice = _fit_lattice("fcc", distances, vectors)
    if lattice is not None and lattice.anisotropy < MAX_ANISOTROPY:
        return lattice
    if lattice is not None and lattice.name == "fcc":  # Halfway along the Bain path, a lattice is neither fcc nor bcc.
        bcc_anisotropy = calculate_isotropic_transform(vectors[:, :14])[1]
        if lattice.anisotropy < _MAX_FCC_ANISOTROPY < bcc_anisotropy:
            return lattice
    lattices = filter(None, (_fit_lattice(name, distances, vectors) for name in ("bcc", "sc", "diamond")))
    return next((lattice for lattice in lattices if lattice.anisotropy < MAX_ANISOTROPY), None)


def _fit_lattice(name: str, distances: np.ndarray, vectors: np.ndarray) -> StrainedLattice | None:
    """Fit the strain that gives the bulk sites the coordination shell of lattice ``name``, or return None."""
    ideal_lengths = _BOND_LENGTHS[name]
    count = len(ideal_lengths)
    if not np.isfinite(distances[:, count - 1 : count]).any():
        return None
    is_bulk = distances[:, count - 1] < (1 + _MAX_MISFIT) * distances[:, count - 1].min()
    transform, anisotropy = calculate_isotropic_transform(vectors[is_bulk, :count])
    unstrained = vectors[is_bulk] @ transform
    lengths = np.where(np.isfinite(distances[is_bulk]), np.linalg.norm(unstrained, axis=2), np.inf)
    ratios = np.sort(lengths[:, :count], axis=1) / ideal_lengths
    bond = float(ratios.mean())
    has_gap = lengths[:, count:].min(initial=np.inf) > _MIN_GAP * bond * ideal_lengths[-1]
    if not has_gap or np.abs(ratios / bond - 1).max() > _MAX_MISFIT:
        return None
    if name == "fcc" and not _is_centrosymmetric(unstrained[:, :count] / bond):
        elongation = np.diff(np.log(np.linalg.eigvalsh(transform)))[0]
        return StrainedLattice("hcp", bond, transform, anisotropy) if elongation < _MAX_HCP_ELONGATION else None
    return StrainedLattice(name, bond, transform, anisotropy)


def _is_centrosymmetric(unit_vectors: np.ndarray) -> bool:
    """Return whether most sites have an opposite for each bond. In hcp, the smallest pair sum has length 0.58."""
    sums = np.linalg.norm(unit_vectors[:, :, None] + unit_vectors[:, None], axis=3)
    return bool(np.median(sums.min(axis=2).max(axis=1)) < 0.3)


def identify_crystal(crystal: Crystal) -> StrainedLattice | None:
    """Apply `identify_lattice` to an infinite crystal."""
    return identify_lattice(build_cell_list(crystal.basis @ crystal.cell, crystal.cell, np.ones(3, bool)), crystal.bond)


def transform_grid(grid: CellList, transform: np.ndarray) -> CellList:
    """Apply a linear map to all positions of ``grid``. Each site stays in its bin."""
    to_bins = np.linalg.inv(transform) @ grid.to_bins
    return grid._replace(
        positions=grid.positions @ transform,
        cell=grid.cell @ transform,
        origin=grid.origin @ transform,
        to_bins=to_bins,
        bins_per_length=np.linalg.norm(to_bins, axis=0),
    )
