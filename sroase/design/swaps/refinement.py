"""Final refinement of the bond counts for a target with many values.

One swap changes dozens of bond counts by a few bonds each, so annealing cannot bring all of them within one or two
bonds simultaneously. The species are therefore corrected one at a time. Swaps of species a with b bring all counts of a
within bounds, keep those of the preceding species within bounds, and transfer the errors to b.
"""

from collections.abc import Generator, Iterator

import numpy as np

from sroase.design.swaps.multi_swap import UNBOUNDED_COUNT, MultiSwapSearch, SearchBreadth
from sroase.models.bonds.pair_sampler import PairMetropolisSampler
from sroase.order.counting import compute_random_counts

_MAX_SITES_PER_SPECIES = 1000  # Size of the random subset in which swaps are searched.
_MAX_SINGLE_SWAPS = 100  # Per species.
_MAX_PASSES = 12  # Passes over all species, each in a different order.
_SEARCH_LIMIT_RANGE = (2, 16)  # Bounds on the searches per species, which number half of its constrained values.
_MAX_FAILED_SPECIES = 4  # Species that may reach their search limit before the refinement stops.
# The refinement also stops if more bounds than this are still violated after this many searches.
_MAX_VIOLATIONS, _EARLY_STOP_SEARCHES = 2, 6
# A broad search takes three times as long, but satisfies bounds that narrow searches cannot.
_BREADTH_BY_SEARCH_COUNT = {
    0: SearchBreadth(2),
    1: SearchBreadth(3),
    3: SearchBreadth(3, 6000, 40),
    10: SearchBreadth(4, 6000, 40),
}
_ORDER_JITTER = 1.5  # Species whose counts are within this factor are processed in random order.
_MAX_TOLERANCE = 9  # Exceeds any error in alpha, and keeps the arithmetic finite.


class BondCountRefiner:
    """Brings every alpha of ``sampler`` within ``tolerances`` of ``target_alpha``, both of shape (S, K, K)."""

    def __init__(
        self, sampler: PairMetropolisSampler, target_alpha: np.ndarray, tolerances: np.ndarray, rng: np.random.Generator
    ) -> None:
        self.sampler, self.rng = sampler, rng
        expected = np.nan_to_num(compute_random_counts(sampler.counts, sampler.groups))
        is_unconstrained, finite_tolerances = np.isinf(tolerances), np.minimum(tolerances, _MAX_TOLERANCE)
        self.low = np.where(
            is_unconstrained, -UNBOUNDED_COUNT, np.ceil((1 - target_alpha - finite_tolerances) * expected)
        ).astype(np.int64)
        self.high = np.where(
            is_unconstrained, UNBOUNDED_COUNT, np.floor((1 - target_alpha + finite_tolerances) * expected)
        ).astype(np.int64)
        # With few constraints, a failed search indicates that no solution exists. With many, a retry may succeed.
        self.max_searches_per_species = int(
            np.clip((~is_unconstrained).sum(axis=(0, 1)).max() // 2, *_SEARCH_LIMIT_RANGE)
        )
        self.remaining_searches = _MAX_FAILED_SPECIES * self.max_searches_per_species + target_alpha.shape[-1]

    def iter_steps(self) -> Iterator[None]:
        """Refine until all counts are within bounds or a limit is reached. Intermediate structures may be worse."""
        sampler, rng = self.sampler, self.rng
        if not len(sampler.movable) or (self.low > self.high).any():
            return
        site_classes = np.c_[
            sampler.shells.count_sublattice_neighbors()[sampler.movable].reshape(len(sampler.movable), -1),
            sampler.groups[sampler.types[sampler.movable]],
        ]
        for _ in range(_MAX_PASSES * (sampler.groups.max() + 1)):
            # Swaps between sites of equal coordination conserve the bond ends of each species, and thus the bounds.
            sites = sampler.movable[(site_classes == site_classes[rng.integers(len(site_classes))]).all(axis=1)].astype(
                np.int64
            )
            species_counts = np.bincount(sampler.types[sites], minlength=self.low.shape[-1])
            # Dilute species come first. Near ties are broken at random, so that the passes differ.
            species_order = [
                k
                for k in np.argsort(species_counts * rng.uniform(1, _ORDER_JITTER, len(species_counts)))
                if species_counts[k]
            ]
            for position, (a, b) in enumerate(zip(species_order, species_order[1:], strict=False)):
                is_constrained = np.isin(np.arange(len(species_counts)), species_order[position:], invert=True) | (
                    b == species_order[-1]
                )
                if not (yield from self._refine_species(sites, (a, b), is_constrained)):
                    break
            if self.remaining_searches <= 0 or ((self.low <= sampler.counts) & (sampler.counts <= self.high)).all():
                return

    def _get_feature_bounds(self, pair: tuple[int, int], is_constrained: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the lower and upper bounds on the features of a `MultiSwapSearch`, each of shape (S, K + 1)."""
        a, b = pair
        min_change, max_change = self.low - self.sampler.counts, self.high - self.sampler.counts
        low, high = -max_change[:, a], -min_change[:, a]
        low[:, b], high[:, b] = -UNBOUNDED_COUNT, UNBOUNDED_COUNT
        is_other_constrained = is_constrained & (np.arange(len(is_constrained)) != a)
        low = np.where(is_other_constrained, np.maximum(low, min_change[:, b]), low)
        high = np.where(is_other_constrained, np.minimum(high, max_change[:, b]), high)
        return np.c_[low, min_change[:, a, b]], np.c_[high, max_change[:, a, b]]

    def _refine_species(
        self, sites: np.ndarray, pair: tuple[int, int], is_constrained: np.ndarray
    ) -> Generator[None, None, bool]:
        """Apply single swaps while they help, and otherwise sets of swaps. Return whether the bounds were met."""
        types, multi_swap = self.sampler.types, None
        search_count, min_violations = 0, UNBOUNDED_COUNT
        for _ in range(self.max_searches_per_species + _MAX_SINGLE_SWAPS):
            low, high = self._get_feature_bounds(pair, is_constrained)
            if (low <= 0).all() and (high >= 0).all():
                return True
            if search_count >= _EARLY_STOP_SEARCHES and min_violations > _MAX_VIOLATIONS:
                self.remaining_searches = 0
            if (
                (low > high).any()
                or _has_parity_conflict(low, high, pair, self.sampler.groups)
                or search_count == self.max_searches_per_species
                or self.remaining_searches <= 0
            ):
                break
            swapped_sites = sites[:0]
            if multi_swap is None:
                sites_a, sites_b = (
                    self.rng.permutation(sites[types[sites] == k])[:_MAX_SITES_PER_SPECIES] for k in pair
                )
                multi_swap = MultiSwapSearch(self.sampler, sites_a, sites_b, low, high)
                swapped_sites, _ = multi_swap.find_single_swap()
            if len(swapped_sites) == 0:
                breadth = _BREADTH_BY_SEARCH_COUNT[max(n for n in _BREADTH_BY_SEARCH_COUNT if n <= search_count)]
                swapped_sites, violation_count = multi_swap.find_multiple_swaps(breadth, self.rng)
                search_count, min_violations = search_count + 1, min(min_violations, violation_count)
                self.remaining_searches -= 1
            if len(swapped_sites):
                types[swapped_sites], multi_swap = sum(pair) - types[swapped_sites], None
                self.sampler.set_types(types)
            yield
        return False


def _has_parity_conflict(low: np.ndarray, high: np.ndarray, pair: tuple[int, int], groups: np.ndarray) -> bool:
    """Return whether a shell fixes all unlike counts of species a at a sum that implies half a like bond."""
    excluded_columns = [*pair, *np.flatnonzero(groups != groups[pair[0]])]
    low, high = np.delete(low, excluded_columns, axis=1), np.delete(high, excluded_columns, axis=1)
    return bool(((low == high).all(axis=1) & (low.sum(axis=1) % 2 == 1)).any())
