"""Bit-parallel bond counts of many configurations: a site has one word per species, with one bit per configuration."""

from collections.abc import Collection

import numpy as np

from sroase.core.jit import njit_no_alloc
from sroase.lattice.shells import Shells
from sroase.models.bonds.packed_counts import count_set_bits

MAX_SNAPSHOTS = 64


def sum_bond_counts(shells: Shells, snapshots: Collection[np.ndarray], species_count: int) -> np.ndarray:
    """The sum of `count_bonds` over up to `MAX_SNAPSHOTS` configurations."""
    words = np.zeros((species_count, len(shells.sites)), np.uint64)
    counts = np.zeros((len(shells), species_count, species_count), int)
    _accumulate_counts(shells.offsets, shells.neighbors, np.array(snapshots), words, counts, np.uint64(1))
    unlike = np.triu(counts, 1) + np.triu(counts, 1).swapaxes(1, 2)
    return unlike + np.eye(species_count, dtype=int) * (counts - unlike.sum(axis=2, keepdims=True))


@njit_no_alloc
def _accumulate_counts(
    offsets: np.ndarray, neighbors: np.ndarray, types: np.ndarray, words: np.ndarray, counts: np.ndarray, one: np.uint64
) -> None:
    """Count unlike bonds above the diagonal of ``counts``, and all bond ends on it. For ``one``, see `PairState`."""
    for snapshot in range(len(types)):
        for site in range(types.shape[1]):
            words[types[snapshot, site], site] |= one << np.uint64(snapshot)
    for site in range(types.shape[1]):
        for shell in range(len(counts)):
            first, end = np.uint64(offsets[site * len(counts) + shell]), offsets[site * len(counts) + shell + 1]
            for a in range(len(words)):
                site_word = words[a, site]
                counts[shell, a, a] += count_set_bits(site_word) * (end - np.int64(first))
                for b in range(a + 1, len(words)):
                    total, entry = 0, first
                    while entry < np.uint64(end):
                        total += count_set_bits(site_word & words[np.uint64(b), neighbors[entry]])
                        entry += one
                    counts[shell, a, b] += total
