"""The cluster table: the sites of each pair, triplet or quadruplet of a cell, grouped by orbit.

`matching.find_clusters` builds it from the bonds of any cell, and `ClusterSpace.build_table` from crystal symmetry.
Species t_p on the cluster sites p have the code sum(t_p K^p), where K is the number of species.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sroase.core.jit import njit_inline, njit_no_alloc


class SiteClusterIndex(NamedTuple):
    """The clusters that contain each site. Those of site n in orbit o start at row ``starts[n * O + o]``.

    A row of ``entries`` contains the weight of n in the cluster code, followed by the cluster sites. The code changes
    by the weight times the change in the type of n, also in a thin cell where n occurs repeatedly in one cluster.
    """

    starts: np.ndarray
    entries: np.ndarray


@njit_inline
def encode_cluster(entries: np.ndarray, row: np.uint64, order: int, types: np.ndarray, base: int) -> int:
    """Return the code of the cluster of ``order`` sites in a row of `SiteClusterIndex`."""
    code = np.int64(types[entries[row, 1]]) + base * np.int64(types[entries[row, 2]])
    if order > 2:
        code += base * base * np.int64(types[entries[row, 3]])
    if order > 3:
        code += base * base * base * np.int64(types[entries[row, 4]])
    return code  # type: ignore[return-value]


@dataclass(frozen=True, eq=False)
class ClusterTable:
    """The clusters of a cell with ``sites`` sites, each listed once. ``table[o]`` is orbit o, (clusters, order).

    Orbit o occupies the rows ``starts[o]`` to ``starts[o + 1]`` and the first ``orders[o]`` columns of
    ``cluster_sites``.
    """

    sites: int
    cluster_sites: np.ndarray
    starts: np.ndarray
    orders: np.ndarray

    @classmethod
    def from_orbits(cls, site_count: int, orbits: Sequence[np.ndarray]) -> "ClusterTable":
        """Build the table from one array of cluster sites per orbit."""
        orders = np.array([clusters.shape[1] for clusters in orbits], dtype=np.int64)
        starts = np.cumsum([0, *map(len, orbits)])
        cluster_sites = np.zeros((starts[-1], orders.max(initial=2)), np.uint32)
        for start, clusters in zip(starts, orbits, strict=False):
            cluster_sites[start : start + len(clusters), : clusters.shape[1]] = clusters
        return cls(site_count, cluster_sites, starts, orders)

    def __len__(self) -> int:
        return len(self.orders)

    def __getitem__(self, orbit: int) -> np.ndarray:
        return self.cluster_sites[self.starts[orbit] : self.starts[orbit + 1], : self.orders[orbit]]

    def __iter__(self) -> Iterator[np.ndarray]:
        return map(self.__getitem__, range(len(self)))

    def count_codes(self, types: np.ndarray, base: int) -> list[np.ndarray]:
        """Return per orbit the number of clusters with each code, (..., K^order), for ``types`` (..., sites)."""
        rows, counts = types.reshape(-1, self.sites), []
        for cluster_sites in self:
            size = base ** cluster_sites.shape[1]
            codes = np.zeros((len(rows), len(cluster_sites)), np.min_scalar_type(size))
            for column in cluster_sites.T[::-1]:
                codes = codes * base + rows[:, column].astype(codes.dtype)
            counts.append(np.reshape([np.bincount(row, minlength=size) for row in codes], (*types.shape[:-1], size)))
        return counts

    def build_site_index(self, base: int) -> SiteClusterIndex:
        """Index the clusters by site, for kernels that change one site at a time among ``base`` species."""
        fits_uint16 = max(self.sites, base ** self.cluster_sites.shape[1]) <= np.iinfo(np.uint16).max
        entries_shape = int(np.diff(self.starts) @ self.orders), self.cluster_sites.shape[1] + 1
        starts = np.zeros(self.sites * len(self) + 2, np.int64)
        entries = np.zeros(entries_shape, "u2" if fits_uint16 else "u4")
        _sort_by_site(self.cluster_sites, self.starts, self.orders, base, starts, entries)
        return SiteClusterIndex(starts[:-1], entries[: starts[-2]])


@njit_no_alloc
def _sort_by_site(
    cluster_sites: np.ndarray,
    orbit_starts: np.ndarray,
    orders: np.ndarray,
    base: int,
    starts: np.ndarray,
    entries: np.ndarray,
) -> None:
    """Counting sort of the clusters by site: the first pass counts, and the second fills ``entries``."""
    for is_fill_pass in range(2):
        for orbit in range(len(orders)):
            for cluster in range(orbit_starts[orbit], orbit_starts[orbit + 1]):
                for p in range(orders[orbit]):
                    site, weight, is_repeated = np.int64(cluster_sites[cluster, p]), 0, False
                    for q in range(orders[orbit] - 1, -1, -1):
                        weight = weight * base + (cluster_sites[cluster, q] == site)
                        is_repeated |= (q < p) & (cluster_sites[cluster, q] == site)
                    row = site * len(orders) + orbit
                    if is_fill_pass and not is_repeated:
                        entries[starts[row + 1], 0] = weight
                        for q in range(orders[orbit]):
                            entries[starts[row + 1], q + 1] = cluster_sites[cluster, q]
                    starts[row + 2 - is_fill_pass] += not is_repeated
        for index in range(2, 0 if is_fill_pass else len(starts)):
            starts[index] += starts[index - 1]
