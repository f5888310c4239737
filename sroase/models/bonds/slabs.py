"""Slab decomposition, for parallel swaps in a large cell.

The site list is divided into slabs, which are paired at random in each pass. Atoms swap within a pair of slabs, and
pairs without a common neighbor run concurrently. The slabs, the pairs and their order depend only on the cell and the
seed. The result therefore equals that of a serial pass over the pairs, in which every swap obeys detailed balance.
"""

import threading
from collections.abc import Callable

import numpy as np

from sroase.core.jit import njit_no_alloc
from sroase.core.threads import map_threaded
from sroase.lattice.shells import Shells
from sroase.models.bonds.kernels import MAX_RUN_LENGTH, SitePool

_SLAB_SIZE = 12_000  # Sites. A pair of slabs is about a millisecond of work, 20 times the dispatch overhead.
_MIN_SLAB_COUNT, _MAX_SLAB_COUNT = 8, 256  # With fewer slabs, all pairs would be adjacent.
_BLOCK_BITS = 8  # Adjacency is tracked in blocks of 2**8 sites.
_RUN_FRACTION_BITS = 7  # A run covers at most about 2**-7 of the sites, so that consecutive swaps are uncorrelated.


def make_pool(sites: np.ndarray, slab_count: int = 1) -> SitePool:
    """``sites`` divided into ``slab_count`` slabs of nearly equal size."""
    slabs = np.array_split(sites.astype(np.uint32), slab_count)
    sizes = np.array([len(slab) for slab in slabs])
    spans = np.c_[np.cumsum(sizes + MAX_RUN_LENGTH) - sizes - MAX_RUN_LENGTH, sizes]
    padded_sites = np.concatenate([np.resize(slab, len(slab) + MAX_RUN_LENGTH) for slab in slabs])
    return SitePool(padded_sites, spans, min(1 << (len(sites) >> _RUN_FRACTION_BITS).bit_length(), MAX_RUN_LENGTH))


def choose_slab_count(site_count: int) -> int:
    """An even number of slabs, or 1 if the cell is too small to run in parallel."""
    slab_count = min(site_count // _SLAB_SIZE, _MAX_SLAB_COUNT) // 2 * 2
    return slab_count if slab_count >= _MIN_SLAB_COUNT else 1


class SlabDecomposition:
    """The ``pool`` of ``sites`` in slabs, and the adjacency matrix of the slabs."""

    def __init__(self, shells: Shells, sites: np.ndarray) -> None:
        self.pool = make_pool(sites, choose_slab_count(len(sites)))
        self.pair_count = len(self.pool.spans) // 2

        def find_adjacent_blocks(span: np.ndarray) -> np.ndarray:
            first, last = self.pool.sites[[span[0], span[0] + span[1] - 1]].tolist()
            block_mask = np.zeros((len(shells.sites) >> _BLOCK_BITS) + 1, dtype=np.float32)
            block_mask[first >> _BLOCK_BITS : (last >> _BLOCK_BITS) + 1] = 1
            _mark_blocks(
                shells.neighbors[shells.offsets[first * len(shells)] : shells.offsets[(last + 1) * len(shells)]],
                block_mask,
            )
            return block_mask

        block_masks = np.array(map_threaded(find_adjacent_blocks, self.pool.spans))
        self._is_adjacent = block_masks @ block_masks.T > 0

    def run_pairs(self, task: Callable[[int, SitePool], None], rng: np.random.Generator) -> None:
        """Draw a new pairing, and call ``task`` with the index and the pool of each pair."""
        pairs = rng.permutation(2 * self.pair_count).reshape(-1, 2)
        conflicts = (
            self._is_adjacent[np.ix_(pairs.ravel(), pairs.ravel())]
            .reshape(self.pair_count, 2, self.pair_count, 2)
            .any(axis=(1, 3))
        )
        # Schedule next the pair whose last conflict is the earliest, which minimizes waiting.
        order, last_conflict = list[int](), np.full(self.pair_count, -1)
        for position in range(self.pair_count):
            order.append(int(last_conflict.argmin()))
            last_conflict[conflicts[order[-1]]] = np.maximum(last_conflict[conflicts[order[-1]]], position)
            last_conflict[order[-1]] = self.pair_count
        finished_events = [threading.Event() for _ in order]
        dependencies = np.tril(conflicts[np.ix_(order, order)], -1)

        def run_pair(position: int) -> None:
            try:
                for dependency in dependencies[position].nonzero()[0].tolist():
                    finished_events[dependency].wait()
                task(position, SitePool(self.pool.sites, self.pool.spans[pairs[order[position]]], self.pool.run_length))
            finally:
                finished_events[position].set()

        map_threaded(run_pair, range(self.pair_count))


@njit_no_alloc
def _mark_blocks(neighbors: np.ndarray, block_mask: np.ndarray) -> None:
    for entry in range(np.uint64(len(neighbors))):
        block_mask[neighbors[entry] >> np.uint32(_BLOCK_BITS)] = 1
