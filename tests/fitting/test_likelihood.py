import numpy as np

import sroase as sro
from sroase.fitting.candidates import build_candidate_basis
from sroase.fitting.fit_result import TermOptions
from sroase.fitting.likelihood import fit_configurations
from sroase.fitting.response import CanonicalEnsemble
from sroase.models.expansion.terms import CellExpansion

KT = 0.07


def build_terms(fractions):
    atoms = sro.build_lattice("fcc", 4, "Cu")
    shells = sro.find_shells(atoms, 4)
    return CellExpansion(build_candidate_basis(fractions, atoms, shells, cluster_count=2), atoms, shells)


def test_fit_recovers_coefficients_with_calibrated_errors():
    terms, values, z_scores = build_terms({"Cu": 0.7, "Ni": 0.3}), np.array([0.04, -0.01, 0.012, 0, 0.015, 0]), []
    for seed in range(8):
        rng = np.random.default_rng(seed)
        configurations = CanonicalEnsemble(terms, values, np.array([179, 77]), KT, rng).sample_configurations(60)
        fit = fit_configurations([(terms, types) for types in configurations], KT, rng)
        z_scores += ((fit.values - values) / np.sqrt(fit.covariance.diagonal()))[values != 0].tolist()
    assert 0.6 < np.sqrt(np.mean(np.square(z_scores))) < 1.5
    assert fit.prune(TermOptions(), rng).selected_basis.terms == [(1,), (2,), (3,), (1, 1, 1)]
    assert fit.prune(TermOptions(2), rng).selected_basis.terms == [(1,), (2,)]


def test_perfect_order_gives_finite_interactions():
    terms = build_terms({"Au": 0.25, "Cu": 0.75})
    fit = fit_configurations([(terms, (np.arange(256) % 4 > 0).astype(np.uint8))] * 20, KT, np.random.default_rng(1))
    assert fit.values[0] > 0 > fit.values[1] and np.abs(fit.values).max() < 10 * KT
