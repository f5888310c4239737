"""Cluster functions as flat arrays, for the SQS kernels."""

from typing import NamedTuple

import numpy as np

from sroase.clusters.correlations import ClusterSpace, OrbitLayout

_MAX_TABULATED_ORBITS = 16  # Pair orbits evaluated through `PairEnvironments`. Each needs one byte per pair of sites.


class CorrelationTables(NamedTuple):
    """A flattened `ClusterSpace` with its target. Each ``*_starts`` array holds the offset of each block.

    A block of ``functions`` converts the ``row_counts`` cluster counts of an orbit into its correlations. After the
    blocks of all orbits, the leading pair orbits each have a second block, from `_tabulate_swap_functions`.
    """

    scale: OrbitLayout
    base: int
    lookup: np.ndarray
    lookup_starts: np.ndarray
    functions: np.ndarray  # Divided by the number of clusters in the cell.
    function_starts: np.ndarray
    row_counts: np.ndarray
    reference_deviations: np.ndarray  # Deviations from the target with the first species on every site.

    @classmethod
    def from_cluster_space(
        cls, space: ClusterSpace, target_correlations: np.ndarray, cell_count: int
    ) -> "CorrelationTables":
        """Build the tables for supercells of ``cell_count`` primitive cells."""
        decorations, orbits = space.decorations, space.orbits
        functions = [
            decoration.functions / (cell_count * len(orbit.members))
            for decoration, orbit in zip(decorations, orbits, strict=True)
        ]
        tabulated_orbits = range(min(int((space.scale.orders == 2).sum()), _MAX_TABULATED_ORBITS))
        blocks = [block.T for block in functions]
        blocks += [_tabulate_swap_functions(functions[n], decorations[n].lookup, space.base) for n in tabulated_orbits]
        lookups = [decoration.lookup.astype(np.uint32) for decoration in decorations]
        return cls(
            space.scale,
            space.base,
            np.concatenate(lookups, None),
            np.cumsum([0, *map(np.size, lookups)]),
            np.concatenate(blocks, None),
            np.cumsum([0, *map(np.size, blocks)]),
            np.array([block.shape[-1] for block in blocks]),
            np.concatenate([decoration.functions[0] for decoration in decorations]) - target_correlations,
        )


class PairEnvironments(NamedTuple):
    """Per-site counts from which a trial swap evaluates pair orbits without visiting their clusters.

    ``pair_multiplicities[i, j, orbit]`` counts the pairs that join sites i and j. ``neighbor_counts[i, orbit]`` holds
    an unused entry, the number of pairs of i with its periodic images, and the neighbor count of each species. If the
    two sites of a pair are inequivalent, each has its own species counts.
    """

    neighbor_counts: np.ndarray
    pair_multiplicities: np.ndarray


def _tabulate_swap_functions(functions: np.ndarray, lookup: np.ndarray, base: int) -> np.ndarray:
    """Return the change in each correlation for a swap of species a and b, indexed (a, b, correlation, row).

    Row 0 is the coefficient of the number of pairs that join the two sites. The other rows are the coefficients of the
    differences between their neighbor counts in `PairEnvironments`.
    """
    pairs = functions[lookup.reshape(base, base)].transpose(0, 2, 1)  # (second site, correlation, first site)
    like, reversed_pairs = np.einsum("aka->ak", pairs), pairs.transpose(2, 1, 0)
    bond_correction = (pairs + reversed_pairs).transpose(0, 2, 1) - like - like[:, None]
    ends = (
        [like[..., None], reversed_pairs]
        if np.allclose(pairs, reversed_pairs, atol=1e-15)
        else [like[..., None], reversed_pairs, pairs]
    )
    return np.concatenate([bond_correction[..., None], *(end - end[:, None] for end in ends)], axis=-1)
