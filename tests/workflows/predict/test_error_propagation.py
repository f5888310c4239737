import re
import warnings

import numpy as np
import pytest

import sroase as sro


def test_fit_error_matches_derivative_of_alpha():
    def predict_order(v):
        interactions = sro.PairInteractions({"Cu-Ni": v}, stderr={"Cu-Ni": 0.002})
        return sro.predict("Cu3Ni", temperature_K=900, interactions=interactions, size=6, seed=1)

    slope = (predict_order(-0.025).order["Cu-Ni"][0] - predict_order(-0.015).order["Cu-Ni"][0]) / 0.01
    assert predict_order(-0.02).fit_stderr[0, 0, 1] == pytest.approx(0.002 * slope, rel=0.15)


@pytest.mark.slow
def test_fit_error_includes_correlation():
    def compute_error(correlation):
        values = {"Cu-Ni": [0.01, 0.005], "Cu-Pd": 0.0, "Ni-Pd": 0.0}
        matrix = np.eye(6)
        matrix[0, 3] = matrix[3, 0] = correlation
        interactions = sro.PairInteractions(values, stderr={"Cu-Ni": [0.001, 0.001]}, correlation=matrix)
        result = sro.predict("CuNi", temperature_K=900, interactions=interactions, size=4, sweeps=20000, seed=1)
        return result.fit_stderr[0, 0, 1]

    def compute_alpha(sign):
        interactions = {"Cu-Ni": [0.01 + 0.005 * sign, 0.005 + 0.005 * sign]}
        return sro.predict("CuNi", temperature_K=900, interactions=interactions, size=6, sweeps=6000, seed=1).order[
            "Cu-Ni"
        ][0]

    assert compute_error(1) == pytest.approx((compute_alpha(-1) - compute_alpha(1)) / 10, rel=0.1)
    assert compute_error(1) < compute_error(0) < compute_error(-1)


def test_finite_size_bias_is_estimated():
    interactions, options = {"Cu-Ni": [-0.015, 0, 0]}, {"temperature_K": 800, "seed": 1}
    with pytest.warns(sro.SROWarning, match="on 108 sites is about") as records:
        small = sro.predict("CuNi", interactions=interactions, size=3, sweeps=4000, **options)
    large = sro.predict("CuNi", interactions=interactions, sweeps=300, **options)
    estimated_bias = float(re.search(r"about (\S+) below", str(records[0].message))[1])
    assert estimated_bias == pytest.approx(large.order["Cu-Ni"][0] - small.order["Cu-Ni"][0], rel=0.3)
    assert not small.systematic.any() and 0 < large.systematic[0, 0, 1] < 0.001
    assert large.order.stderr == pytest.approx(np.hypot(large.statistical, large.systematic))


def test_next_cells_resolve_aliased_shells():
    """In a 16-site bcc cell, shell 4 is aliased with shell 1. The true model has both."""
    true_model, rng = sro.NIMMCalculator({"Mo-Ta": [0.03, 0.03, 0.02, 0.015]}), np.random.default_rng(1)

    def fit_and_predict(cells):
        for atoms in cells:
            atoms.info["energy"] = true_model.get_potential_energy(atoms)
        with warnings.catch_warnings(action="ignore"):
            return sro.predict("MoTa", interactions=sro.fit_energies(cells, "MoTa", lattice="bcc"), **options)

    options = {"temperature_K": 1000, "lattice": "bcc", "a": 3.2, "size": 6, "sweeps": 300, "seed": 1}
    cells = [sro.build_lattice("bcc", 2, "Mo", a=3.2) for _ in range(14)]
    for atoms in cells:
        atoms.symbols[rng.random(16) < 0.5] = "Ta"
    before = fit_and_predict(cells)
    after = fit_and_predict(cells + before.next_cells())
    exact = sro.predict("MoTa", interactions=true_model.interactions, **options)
    errors = [abs(result.order["Mo-Ta"][0] - exact.order["Mo-Ta"][0]) for result in (before, after)]
    print(errors, before.systematic[0, 0, 1], after.systematic[0, 0, 1])
    assert 0.03 < errors[0] < 3 * before.systematic[0, 0, 1] and errors[1] < 0.005
    assert after.systematic[0, 0, 1] < before.systematic[0, 0, 1] / 3


@pytest.mark.filterwarnings("ignore::sroase.SROWarning")
def test_error_covers_extrapolation_in_temperature():
    """Weak order is proportional to V, so its relative error is that of V: 0.5 ln(T / T_fit)."""
    provenance = {"model": "thermal", "temperature_K": 800}
    interactions = sro.PairInteractions({"Cu-Ni": 0.02}, stderr={"Cu-Ni": 1e-4}, provenance=provenance)
    result = sro.predict("CuNi", interactions=interactions, temperature_K=1200, size=5, sweeps=600, seed=1)
    assert result.systematic[0, 0, 1] == pytest.approx(0.5 * np.log(1.5) * -result.order["Cu-Ni"][0], rel=0.3)
