"""Expansion of the atom site rows of a CIF file by symmetry into sites with mixtures."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from ase import Atoms

from sroase.structure.cell_list import build_cell_list, find_close_pairs, label_connected_components
from sroase.structure.occupancy import record_sites

# In angstrom. Images within the first distance are one site. So are those within the second if their total occupancy
# would exceed 1, which indicates rounded coordinates rather than a split position.
_SITE_TOLERANCE, _ROUNDING_TOLERANCE = 0.03, 0.45
_MAX_OCCUPANCY = 1.02


class AtomSiteRow(NamedTuple):
    """One row of the ``_atom_site`` loop."""

    label: str
    symbol: str
    charge: float | None
    occupancy: float


def _group_points(scaled: np.ndarray, cell: np.ndarray, tolerance: float) -> np.ndarray:
    """Return for each point the first index of its single-linkage cluster at the distance ``tolerance``."""
    starts, ends, _ = find_close_pairs(build_cell_list(scaled @ cell, cell, np.ones(3, dtype=bool)), tolerance)
    _, first, cluster = np.unique(
        label_connected_components(len(scaled), starts, ends), return_index=True, return_inverse=True
    )
    return first[cluster]


def _expand_orbit(point: np.ndarray, operations: np.ndarray, cell: np.ndarray, total_occupancy: float) -> np.ndarray:
    """Return the distinct symmetry images of ``point``, whose rows sum to ``total_occupancy``."""
    images = operations[:, :3, :3] @ point + operations[:, :3, 3]
    exact_groups, loose_groups = (
        _group_points(images, cell, tolerance) for tolerance in (_SITE_TOLERANCE, _ROUNDING_TOLERANCE)
    )
    is_rounded = total_occupancy * len(set(exact_groups)) / len(set(loose_groups)) > _MAX_OCCUPANCY
    representatives = loose_groups if is_rounded else exact_groups
    separations = images - images[representatives]
    sums = np.transpose([np.bincount(representatives, column) for column in (separations - np.round(separations)).T])
    first = np.unique(representatives)
    return images[first] + sums[first] / np.bincount(representatives)[first, None]


def _remove_duplicate_rows(rows: list[AtomSiteRow]) -> list[AtomSiteRow]:
    """Return the rows of one site, without duplicates if their occupancies sum to more than 1."""
    return (
        rows if sum(row.occupancy for row in rows) <= _MAX_OCCUPANCY else list({row[1:]: row for row in rows}.values())
    )


def expand_sites(rows: Sequence[AtomSiteRow], scaled: np.ndarray, operations: np.ndarray, cell: np.ndarray) -> Atoms:
    """Build all sites of the cell. ``operations`` are affine matrices (M, 4, 4) that act on ``scaled`` positions."""
    row_indices, points = np.arange(len(rows)), scaled
    if len(operations) > 1:
        position_groups = _group_points(scaled, cell, _SITE_TOLERANCE)
        total_occupancy = np.bincount(position_groups, [row.occupancy for row in rows])[position_groups]
        orbits = [
            _expand_orbit(point, operations, cell, occupancy)
            for point, occupancy in zip(scaled, total_occupancy, strict=True)
        ]
        row_indices, points = np.repeat(row_indices, [*map(len, orbits)]), np.vstack(orbits)
    first, site_indices = np.unique(_group_points(points, cell, _SITE_TOLERANCE), return_inverse=True)
    members: list[list[int]] = [[] for _ in first]
    for site_index, row_index in zip(site_indices.tolist(), row_indices.tolist(), strict=True):
        members[site_index].append(row_index)
    kinds = {key: kind for kind, key in enumerate(dict.fromkeys(map(tuple, members)))}
    mixtures, labels, charges = [], [], []
    for key in kinds:
        site_rows = [row for row in _remove_duplicate_rows([rows[row_index] for row_index in key]) if row.occupancy > 0]
        mixture = {
            row.symbol: sum(site_row.occupancy for site_row in site_rows if site_row.symbol == row.symbol)
            for row in site_rows
        }
        mean_charges: dict[str, float] = {}
        for row in site_rows:
            if row.charge is not None:
                mean_charges[row.symbol] = (
                    mean_charges.get(row.symbol, 0.0) + row.charge * row.occupancy / mixture[row.symbol]
                )
        mixtures.append(mixture)
        labels.append([row.label for row in site_rows])
        charges.append(mean_charges)
    wrapped = (points[first] + 1e-9) % 1 - 1e-9 if len(operations) > 1 else points[first]
    atoms = Atoms(scaled_positions=wrapped, cell=cell, pbc=True)
    # Without symmetry or mixtures, a label identifies a single atom rather than a sublattice.
    has_sublattice_labels = len(operations) > 1 or any(row.occupancy < 1 for row in rows)
    record_sites(
        atoms,
        [kinds[tuple(key)] for key in members],
        mixtures,
        labels=labels if has_sublattice_labels else None,
        charges=charges,
    )
    return atoms
