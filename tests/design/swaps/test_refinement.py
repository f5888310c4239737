import numpy as np
import pytest
from ase.build import bulk, fcc111

import sroase as sro
from sroase.design.swaps.multi_swap import UNBOUNDED_COUNT, MultiSwapSearch, SearchBreadth
from sroase.design.swaps.refinement import BondCountRefiner
from sroase.models.bonds.pair_sampler import PairMetropolisSampler
from sroase.order.counting import compute_alpha, count_bonds


def build_random_sampler(atoms, species_count, shells, pinned=0):
    rng = np.random.default_rng(1)
    types = rng.permutation(np.arange(len(atoms)) % species_count).astype(np.uint8)
    return PairMetropolisSampler(
        sro.find_shells(atoms, shells), types, species_count, np.arange(pinned, len(atoms)), rng
    ), rng


@pytest.mark.parametrize("repeat", [(1, 1, 24), (1, 4, 6), 4])
@pytest.mark.parametrize("levels", [2, 3])
def test_multi_swap_matches_requested_counts_for_bonded_sites(repeat, levels):
    sampler, rng = build_random_sampler(bulk("Ni", cubic=True).repeat(repeat), 3, 2)
    types, (first, second) = sampler.types, (np.flatnonzero(sampler.types == k) for k in (0, 2))

    def compute_features(swapped_sites):
        swapped = types.copy()
        swapped[swapped_sites] = 2 - types[swapped_sites]
        change = count_bonds(sampler.shells, swapped, 3) - sampler.counts
        return np.c_[-change[:, 0, 0], -change[:, 0, 1], change[:, 2, 2], change[:, 0, 2]]

    expected = compute_features(np.r_[first[:2], second[:2]])
    swapped_sites, violation_count = MultiSwapSearch(sampler, first, second, expected, expected).find_multiple_swaps(
        SearchBreadth(levels), rng
    )
    assert violation_count == 0 and np.array_equal(compute_features(swapped_sites), expected)
    assert (
        MultiSwapSearch(sampler, first, second, expected * 0 - UNBOUNDED_COUNT, expected * 0 + UNBOUNDED_COUNT)
        .find_single_swap()[0]
        .size
        == 0
    )


@pytest.mark.parametrize("atoms", [bulk("Fe", cubic=True).repeat(6), fcc111("Ni", (8, 8, 8), vacuum=6)])
def test_refinement_recovers_all_counts_of_known_structure(atoms):
    sampler, rng = build_random_sampler(atoms, 4, 2, pinned=20)
    counts, types = sampler.counts.copy(), sampler.types.copy()
    degrees = sampler.shells.degrees()
    bulk_sites = np.flatnonzero((degrees == degrees.max(axis=0)).all(axis=1))[20:]
    shuffled = types.copy()
    shuffled[bulk_sites] = rng.permutation(types[bulk_sites])
    sampler.set_types(shuffled)
    assert np.abs(sampler.counts - counts).max() > 10
    list(BondCountRefiner(sampler, compute_alpha(counts), np.full(counts.shape, 1e-9), rng).iter_steps())
    assert np.array_equal(count_bonds(sampler.shells, sampler.types, 4), counts)
    assert np.array_equal(sampler.types[:20], types[:20]) and sorted(sampler.types) == sorted(types)
