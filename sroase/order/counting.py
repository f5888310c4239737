"""Integer bond counts, and the definition of alpha in terms of them."""

from typing import Any

import numpy as np

from sroase.core.jit import njit_no_alloc
from sroase.lattice.shells import Shells


@njit_no_alloc
def _accumulate_neighbors(
    offsets: np.ndarray, neighbors: np.ndarray, types: np.ndarray, rows: np.ndarray, table: np.ndarray
) -> None:
    """Add each neighbor of each site to ``table[rows[site], shell, species]``."""
    shell_count = table.shape[1]
    for site in range(len(types)):
        for shell in range(shell_count):
            for bond in range(
                np.uint64(offsets[site * shell_count + shell]), np.uint64(offsets[site * shell_count + shell + 1])
            ):
                table[rows[site], shell, types[neighbors[bond]]] += 1


def count_bonds(shells: Shells, types: np.ndarray, species_count: int) -> np.ndarray:
    """Return ``counts[s, i, j]``, the j neighbors of all i sites in shell s. A like bond is counted twice."""
    table = np.zeros((species_count, len(shells), species_count), dtype=np.int64)
    _accumulate_neighbors(shells.offsets, shells.neighbors, types, types, table)
    return np.ascontiguousarray(table.swapaxes(0, 1))


def count_bonds_by_bin(
    shells: Shells, types: np.ndarray, species_count: int, bins: np.ndarray, bin_count: int
) -> np.ndarray:
    """Count the bonds that start in each bin, with shape (bins, shells, K, K). The counts are not symmetric."""
    table = np.zeros((bin_count * species_count, len(shells), species_count), dtype=np.int64)
    _accumulate_neighbors(shells.offsets, shells.neighbors, types, bins.astype(np.int64) * species_count + types, table)
    return table.reshape(bin_count, species_count, len(shells), species_count).swapaxes(1, 2)


def count_neighbor_species(shells: Shells, types: np.ndarray, species_count: int) -> np.ndarray:
    """Count the neighbors of each species around each site, with shape (sites, shells, K)."""
    table = np.zeros((len(types), len(shells), species_count), dtype=np.int16)
    _accumulate_neighbors(shells.offsets, shells.neighbors, types, np.arange(len(types)), table)
    return table


def compute_random_counts(counts: Any, groups: np.ndarray | None = None) -> Any:
    """Return the expected counts (..., shells, K, K) of a random alloy with the same bond ends, in numpy or torch.

    They are S_i E_j / Z, where S_i of all Z bonds start on i and E_j end on j. If ``groups`` gives the sublattice of
    each kind, the three sums include only the bonds between the sublattices of i and j.
    """
    if groups is None or not groups.any():
        start_counts = counts.sum(-1)
        return start_counts[..., :, None] * (counts.sum(-2) / start_counts.sum(-1)[..., None])[..., None, :]
    same_group = (groups[:, None] == groups).astype(float)
    group_matrix = same_group if isinstance(counts, np.ndarray) else counts.new_tensor(same_group)
    start_counts = counts @ group_matrix
    return start_counts * (group_matrix @ counts) / (group_matrix @ start_counts)


def compute_alpha(counts: Any, groups: np.ndarray | None = None) -> Any:
    """Return alpha_ij = 1 - P(j|i) / c_j, where c_j is the fraction of the shell's bond ends on species j.

    This fraction is the concentration if all sites have the same coordination. Otherwise it keeps alpha symmetric, at
    most 1, and zero for a random alloy. A species without bonds in a shell gives NaN. With several sublattices, c_j
    refers to the sublattice of j.
    """
    with np.errstate(invalid="ignore", divide="ignore"):
        return 1 - counts / compute_random_counts(counts, groups)
