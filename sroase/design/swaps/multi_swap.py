"""Sets of swaps that change many bond counts by prescribed amounts, by Wagner's generalized birthday algorithm.

The best single swaps are combined into pairs, the best pairs into sets of four, and so on. Each level selects from
millions of sums, which reduces the residual further.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from sroase.core.jit import njit_cached
from sroase.models.bonds.pair_sampler import PairMetropolisSampler
from sroase.order.counting import count_neighbor_species

UNBOUNDED_COUNT = 1 << 40  # Bound of an unconstrained count.

_MAX_SINGLE_SWAPS = 1 << 15  # Single swaps that are combined into pairs.
_MAX_SWAP_PAIRS = 150_000
_MIN_FEATURES_FOR_BUCKETS = (
    8  # Fewer remaining features are matched without buckets, for which a small cell has too few swap pairs.
)
_DISTANCE_BLOCK_SIZE = 200_000  # Distances per matrix product, chosen to fit in the CPU cache.
_SPARSE_SHELL_FRACTION = (
    0.002  # A shell that joins a smaller fraction of all site pairs rarely has a bond within a set of swaps.
)
_NEAREST_CANDIDATES = 200  # Candidates that are evaluated although no bond correction can bring them within bounds.
_MIN_VARIANCE = 0.1  # Avoids division by zero for a constant feature.
_WIDTH_OFFSET = 0.7  # Subtracted from the squared interval width, which triples the weight of a single-valued interval.
_VALUES_PER_STD = 2.3  # Effective number of distinct feature values per standard deviation.
_SPLIT_NOISE = 0.15  # Random offset of the two half targets, in standard deviations, so that repeated searches differ.
_VARIANCE_RATIO_PER_LEVEL = 0.3  # Fraction of the variance that remains after one level.
_QUANTIZATION_STEPS = (
    16,
    24,
)  # Integer steps per unit of weighted distance, for which int16 and float32 sums are exact.


class SearchBreadth(NamedTuple):
    """Size of a search that combines 2^``levels`` swaps and retains ``sums_per_level`` sums at each level.

    Additional features may hash the swap pairs into ``bucket_count`` buckets, and only equal buckets are compared.
    """

    levels: int
    sums_per_level: int = 2000
    bucket_count: int = 10


class MultiSwapSearch:
    """Search for swaps between ``sites_a`` (species a) and ``sites_b`` (species b) with prescribed feature changes.

    The features (S, K + 1) are the bond counts transferred from a to b, followed by the change in the a-b count. Each
    must lie between ``low`` and ``high``. A candidate is a row of site indices, padded with -1.
    """

    def __init__(
        self,
        sampler: PairMetropolisSampler,
        sites_a: np.ndarray,
        sites_b: np.ndarray,
        low: np.ndarray,
        high: np.ndarray,
    ) -> None:
        self.shells, self.sites_a, self.sites_b = sampler.shells, sites_a, sites_b
        a, b = int(sampler.types[sites_a[0]]), int(sampler.types[sites_b[0]])
        bounded = high - low < UNBOUNDED_COUNT
        self.low, self.high, (self.feature_shells, column) = low[bounded], high[bounded], np.nonzero(bounded)
        self.center, self.width = (self.low + self.high) / 2, self.high - self.low + 1
        # Features are additive over sites, apart from this correction per end of a bond between two swapped sites.
        self.bond_corrections = (column == b).astype(np.int16) - (column == a) - (column == low.shape[1] - 1)
        self._is_sparse_shell = self.shells.coordination[self.feature_shells] < _SPARSE_SHELL_FRACTION * len(
            sampler.types
        )
        self.signs = np.zeros(len(sampler.types), dtype=np.int16)
        self.signs[sites_a], self.signs[sites_b] = 1, -1
        neighbor_counts = count_neighbor_species(self.shells, sampler.types, low.shape[1] - 1)[np.r_[sites_a, sites_b]]
        features = np.concatenate([neighbor_counts, neighbor_counts[..., [a]] - neighbor_counts[..., [b]]], axis=-1)
        features[..., [a, b]] *= 2
        self.features_a, self.features_b = np.split(features[:, bounded], [len(sites_a)])
        self.feature_std = np.sqrt(self.features_a.var(axis=0) + self.features_b.var(axis=0) + _MIN_VARIANCE)
        # Features with narrow intervals get the largest weights.
        self.feature_weights = 1 / np.sqrt(self.width**2 - _WIDTH_OFFSET)

    @cached_property
    def _single_swaps(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The best swaps, their features and their quantized features. The first is a null swap, for shorter sets."""
        x, y = _build_distance_factors(self.features_a - self.center / 4, self.features_b, self._get_level_weights(0))
        i, j = np.divmod(_find_smallest_indices((x @ y).ravel(), _MAX_SINGLE_SWAPS), len(self.sites_b))
        swaps = np.r_[[[-1, -1]], np.c_[self.sites_a[i], self.sites_b[j]]]
        changes = np.r_[0 * self.features_a[:1], self.features_a[i] - self.features_b[j]]
        return (
            swaps,
            changes,
            np.round(changes * (_QUANTIZATION_STEPS[0] * self._get_level_weights(1)).astype(np.float32)).astype(
                np.int16
            ),
        )

    def find_single_swap(self) -> tuple[np.ndarray, int]:
        """Return the sites of the best swap, if it is an improvement, and the minimum number of violated bounds."""
        j = _find_nearest_rows(
            self.features_a - self.center, self.features_b, self.feature_weights, 0 * self.sites_a, 0 * self.sites_b
        )[1]
        return self._select_candidate(np.c_[self.sites_a, self.sites_b[j]], self.features_a - self.features_b[j])

    def find_multiple_swaps(self, breadth: SearchBreadth, rng: np.random.Generator) -> tuple[np.ndarray, int]:
        """Return the same as `find_single_swap`, for a set of swaps."""
        # The narrowest features are matched exactly by hashing: at the pair level as many as leave enough matches, and
        # at the next level a few more. Higher levels preserve them.
        hashable = np.argsort(self.width / self.feature_std, kind="stable")
        hashable = hashable[(self.bond_corrections[hashable] == 0) | self._is_sparse_shell[hashable]]
        value_counts = 1 + _VALUES_PER_STD * self.feature_std
        pair_features = hashable[np.cumprod(value_counts[hashable]) < len(self._single_swaps[0]) ** 2 / _MAX_SWAP_PAIRS]
        remaining = hashable[len(pair_features) :]
        bucket_features = remaining[
            (np.cumprod(value_counts[remaining]) < breadth.bucket_count) & (len(remaining) >= _MIN_FEATURES_FOR_BUCKETS)
        ]
        target, exact_features = self.center.copy(), np.r_[pair_features, bucket_features]
        target[exact_features] = rng.integers(self.low[exact_features], self.high[exact_features] + 1)
        return self._select_candidate(
            *self._combine_swaps(breadth, target, (pair_features, bucket_features), self.feature_weights, rng)
        )

    def _combine_swaps(
        self,
        breadth: SearchBreadth,
        target: np.ndarray,
        hashed_features: tuple[np.ndarray, np.ndarray],
        weights: np.ndarray,
        rng: np.random.Generator,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return sets of swaps whose features are close to ``target``, and those features without bond corrections."""
        level = breadth.levels
        hashed, exact_features = hashed_features[level > 1], np.concatenate(hashed_features)
        hash_coefficients = rng.integers(2**63, size=len(hashed))

        def hash_rows(rows: np.ndarray) -> np.ndarray:
            return rows[..., hashed].astype(np.int64) @ hash_coefficients

        if level == 1:
            swaps, changes, points = self._single_swaps
            pair_indices, squared_distances = _find_matching_pairs(
                hash_rows(changes),
                hash_rows(target[None])[0],
                points,
                np.round(_QUANTIZATION_STEPS[0] * weights * target).astype(np.int16),
            )
            pair_indices = pair_indices[_find_smallest_indices(squared_distances, breadth.sums_per_level)]
            return swaps[pair_indices].reshape(-1, 4), changes[pair_indices[:, 0]] + changes[pair_indices[:, 1]]
        half_target = target / 2 + _SPLIT_NOISE * self.feature_std * rng.standard_normal(len(target))
        half_target[exact_features] = np.round(half_target[exact_features])
        halves = []
        for partial_target in (half_target, target - half_target):
            sites, changes = self._combine_swaps(
                breadth._replace(levels=level - 1),
                partial_target,
                hashed_features,
                self._get_level_weights(level - 1),
                rng,
            )
            corrections, valid = self._compute_bond_corrections(sites)
            halves.append((sites[valid], changes[valid], (changes + corrections)[valid]))
        (left_sites, left, left_corrected), (right_sites, right, right_corrected) = halves
        required, available, weights = (
            np.delete(rows, exact_features, axis=-1) for rows in (target - left_corrected, right_corrected, weights)
        )
        i, j = _find_nearest_rows(required, available, weights, hash_rows(target - left), hash_rows(right))
        return np.c_[left_sites[i], right_sites[j]], left[i] + right[j]

    def _get_level_weights(self, level: int) -> np.ndarray:
        """Return the feature weights for a partial sum, allowing for the variance that later levels can remove."""
        return 1 / np.sqrt(self.feature_std**2 * _VARIANCE_RATIO_PER_LEVEL**level + 0.25 / self.feature_weights**2)

    def _compute_bond_corrections(self, sites: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the feature corrections for bonds within each row of ``sites``, and whether its sites are distinct."""
        bond_ends, valid = _count_internal_bonds(
            sites, self.signs, self.shells.offsets, self.shells.neighbors, len(self.shells)
        )
        return bond_ends[:, self.feature_shells] * self.bond_corrections, valid

    def _select_candidate(self, sites: np.ndarray, changes: np.ndarray) -> tuple[np.ndarray, int]:
        is_promising = ((self.low <= changes) & (changes <= self.high) | (self.bond_corrections != 0)).all(axis=1)
        is_promising[
            _find_smallest_indices(
                (((changes - self.center) * self.feature_weights) ** 2).sum(axis=1), _NEAREST_CANDIDATES
            )
        ] = True
        sites, changes = sites[is_promising], changes[is_promising]
        corrections, valid = self._compute_bond_corrections(sites)
        # The null move is first, so it wins ties.
        sites, changes = np.r_[np.full((1, sites.shape[1]), -1), sites[valid]], (changes + corrections)[valid]
        changes = np.r_[0 * self.features_a[:1], changes]
        violation_counts = np.count_nonzero((changes < self.low) | (changes > self.high), axis=1)
        best_sites = sites[
            np.where(
                violation_counts == 0, -1, (((changes - self.center) * self.feature_weights) ** 2).sum(axis=1)
            ).argmin()
        ]
        return best_sites[best_sites >= 0], int(violation_counts.min())


def _build_distance_factors(left: np.ndarray, right: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return two matrices whose product holds the weighted squared distances between the rows.

    Their entries are small integers, so the product is exact and the result does not depend on the BLAS library.
    """
    origin = np.round(right.mean(axis=0))
    x, y = (np.round(_QUANTIZATION_STEPS[1] * weights * (rows - origin)) for rows in (left, right))
    x, y = np.c_[-2 * x, (x * x).sum(axis=1), np.ones(len(x))], np.c_[y, np.ones(len(y)), (y * y).sum(axis=1)]
    return x.astype(np.float32), np.ascontiguousarray(y.T, dtype=np.float32)


def _find_nearest_rows(
    left: np.ndarray, right: np.ndarray, weights: np.ndarray, left_keys: np.ndarray, right_keys: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the indices of the ``left`` rows whose key occurs in ``right``, and of the nearest such row for each."""
    nearest = np.full(len(left), -1)
    if len(left) and len(right):
        x, y = _build_distance_factors(left, right, weights / weights.max(initial=1e-9))
        for key in np.intersect1d(left_keys, right_keys):
            left_indices, right_indices = np.flatnonzero(left_keys == key), np.flatnonzero(right_keys == key)
            columns, block_rows = y.take(right_indices, axis=1), 1 + _DISTANCE_BLOCK_SIZE // len(right_indices)
            for rows in (left_indices[start : start + block_rows] for start in range(0, len(left_indices), block_rows)):
                nearest[rows] = right_indices[(x[rows] @ columns).argmin(axis=1)]
    return np.flatnonzero(nearest >= 0), nearest[nearest >= 0]


def _find_smallest_indices(values: np.ndarray, count: int) -> np.ndarray:
    """Return the indices of the ``count`` smallest values, in ascending order of value."""
    indices = np.flatnonzero(values <= (np.partition(values, count)[count] if count < len(values) else np.inf))
    return indices[np.argsort(values[indices], kind="stable")[:count]]


@njit_cached
def _count_internal_bonds(
    rows: np.ndarray, signs: np.ndarray, offsets: np.ndarray, neighbors: np.ndarray, shell_count: int
) -> tuple[np.ndarray, np.ndarray]:
    bond_ends, valid = np.zeros((len(rows), shell_count), np.int16), np.ones(len(rows), np.bool_)
    marked_signs = np.zeros(len(signs), np.int16)
    stride = np.uint64(
        shell_count > 0
    )  # A literal 1 as the step would make LLVM emit gather instructions, which are slower.
    for row in range(len(rows)):
        has_bond = 0
        for column in range(rows.shape[1]):  # Most rows contain no bond, which a single pass establishes.
            site = rows[row, column]
            if site >= 0:
                valid[row] &= marked_signs[site] == 0
                marked_signs[site] = signs[site]
                index = np.uint64(offsets[site * shell_count])
                while index < np.uint64(offsets[site * shell_count + shell_count]):
                    has_bond |= marked_signs[neighbors[index]]
                    index += stride
        for column in range(rows.shape[1] if has_bond and valid[row] else 0):
            site = rows[row, column]
            for shell in range(shell_count if site >= 0 else 0):
                total, index = 0, np.uint64(offsets[site * shell_count + shell])
                while index < np.uint64(offsets[site * shell_count + shell + 1]):
                    total += marked_signs[neighbors[index]]
                    index += stride
                bond_ends[row, shell] += signs[site] * total
        for column in range(rows.shape[1]):
            marked_signs[rows[row, column]] = 0
    return bond_ends, valid


@njit_cached
def _find_matching_pairs(
    keys: np.ndarray, target_key: int, points: np.ndarray, target: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the first pairs whose ``keys`` sum to ``target_key``, and their squared distances from ``target``."""
    bucket_heads, next_in_bucket = np.full(4 * _MAX_SINGLE_SWAPS, -1, np.int32), np.empty(len(keys), np.int32)
    pairs, squared_distances, count = np.empty((_MAX_SWAP_PAIRS, 2), np.int32), np.empty(_MAX_SWAP_PAIRS, np.int32), 0
    for i in range(len(keys)):
        bucket = (keys[i] >> 32) & (len(bucket_heads) - 1)
        next_in_bucket[i], bucket_heads[bucket] = bucket_heads[bucket], i
        j = bucket_heads[((target_key - keys[i]) >> 32) & (len(bucket_heads) - 1)]
        while j >= 0 and count < _MAX_SWAP_PAIRS:
            if keys[i] + keys[j] == target_key:
                total = 0
                for column in range(np.uint64(points.shape[1])):
                    total += (points[np.uint32(i), column] + points[np.uint32(j), column] - target[column]) ** 2
                pairs[count, 0], pairs[count, 1], squared_distances[count] = i, j, total
                count += 1
            j = next_in_bucket[j]
    return pairs[:count], squared_distances[:count]
