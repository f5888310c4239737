from itertools import combinations

import numpy as np
import pytest
from ase.build import bulk, fcc111
from hypothesis import given
from hypothesis import strategies as st

import sroase as sro
from sroase.models.bonds.pair_sampler import AlphaBias, PairMetropolisSampler
from sroase.order.counting import compute_alpha, count_bonds

SHELLS = [
    sro.find_shells(bulk("Ni", cubic=True).repeat(6)),
    sro.find_shells(bulk("Ni", cubic=True).repeat((1, 1, 4)), 4),
    sro.find_shells(bulk("Fe").repeat((2, 3, 3)), 3),
    sro.find_shells(fcc111("Ni", (3, 3, 4), vacuum=6), 3),
]


@given(st.sampled_from(SHELLS), st.integers(2, 12), st.integers(0, 10**6))
def test_running_counts_equal_recount(shells, species, seed):
    rng, sites = np.random.default_rng(seed), len(shells.sites)
    start = rng.permutation(np.arange(sites) % species).astype(np.uint8)
    sampler = PairMetropolisSampler(shells, start.copy(), species, np.arange(3, sites), rng)
    bias = AlphaBias(sampler.counts.shape)
    bias.stiffness[:] = 0.01
    for run_moves in (lambda: sampler.sample(bias.energy + 0.1, 500), lambda: sampler.run_biased_sampling(bias, 500)):
        initial_accepted = sampler.accepted
        run_moves()
        assert sampler.accepted > initial_accepted
        assert np.array_equal(sampler.counts, count_bonds(shells, sampler.types, species))
    assert np.array_equal(sampler.types[:3], start[:3]) and sorted(sampler.types) == sorted(start)


@pytest.mark.parametrize("atoms", [bulk("Ni", cubic=True).repeat((1, 1, 3)), fcc111("Ni", (2, 2, 3), vacuum=6)])
@pytest.mark.parametrize("is_biased", [False, True])
def test_swaps_sample_the_boltzmann_distribution(atoms, is_biased):
    shells = sro.find_shells(atoms)
    bias = AlphaBias((2, 2, 2))
    bias.energy[:, [0, 1], [1, 0]] = [[0.15], [-0.1]]
    bias.center[0], bias.stiffness[0] = -0.2, 6.0 * is_biased
    states = [np.isin(np.arange(12), indices).astype(np.uint8) for indices in combinations(range(12), 5)]
    counts = np.array([count_bonds(shells, types, 2) for types in states])
    costs = np.triu(bias.stiffness * (compute_alpha(counts) - bias.center) ** 2).sum(axis=(1, 2, 3))
    weights = np.exp(-costs - counts[:, :, 0, 1] @ [0.15, -0.1])
    exact = np.average(counts[:, :, 0, 1], axis=0, weights=weights)

    sampler, samples = PairMetropolisSampler(shells, states[0], 2, np.arange(12), np.random.default_rng(1)), []
    for _ in range(4000):
        sampler.run_biased_sampling(bias, 100) if is_biased else sampler.sample(bias.energy, 100)
        samples.append(sampler.counts[:, 0, 1].copy())
    error = np.std(samples, axis=0) / len(samples) ** 0.5
    assert (np.abs(np.mean(samples, axis=0) - exact) < 4 * error).all()
    assert np.abs(counts[:, 0, 0, 1].mean() - exact[0]) > 10 * error[0]


@pytest.fixture(scope="module")
def long_cell():
    return sro.find_shells(bulk("Fe", cubic=True).repeat((500, 10, 10)), 1)


def sample_in_slabs(shells, energy, sweeps, **feedback):
    rng, sites = np.random.default_rng(3), len(shells.sites)
    sampler = PairMetropolisSampler(
        shells, rng.permutation(np.arange(sites) % 2).astype(np.uint8), 2, np.arange(sites), rng
    )
    assert sampler._sublattices[0][1].pair_count > 1
    alphas = []
    for _ in range(sweeps):
        sampler.sample(np.array([[[0, energy], [energy, 0]]]), sites, **feedback)
        alphas.append(sampler.alpha[0, 0, 1])
    assert np.array_equal(sampler.counts, count_bonds(shells, sampler.types, 2))
    return sampler.types, alphas


def test_result_is_independent_of_thread_count(long_cell, monkeypatch):
    structures = []
    for threads in "125":
        monkeypatch.setenv("SROASE_NUM_THREADS", threads)
        feedback = {"target_alpha": np.full((1, 2, 2), -0.1), "gain": 4.0 * (1 - np.eye(2))[None]}
        structures.append(sample_in_slabs(long_cell, -0.1, 6, **feedback)[0])
    assert np.array_equal(structures[0], structures[1]) and np.array_equal(structures[0], structures[2])


def test_threaded_sweeps_match_ising_series(long_cell, monkeypatch):
    monkeypatch.setenv("SROASE_NUM_THREADS", "2")
    alphas, v = sample_in_slabs(long_cell, -0.12, 250)[1][30:], np.tanh(0.06)
    # Each bond of bcc lies on 12 squares and 222 hexagons.
    series = v + (1 - v**2) * (12 * v**3 + 222 * v**5)
    assert np.mean(alphas) == pytest.approx(-series, abs=4e-4) and series - v > 2e-3
