from pathlib import Path

import numpy as np
import pytest
from ase.build import bulk, fcc100
from hypothesis import given
from hypothesis import strategies as st

import sroase as sro
from sroase.order.bounds import compute_min_correlation

TARGET = sro.SROTarget("Co2CrNi", {"Co-Cr": [-0.38, 0.2], "Cr-Ni": [None, 0.0]}, weights=[1, 0.5])


def test_omitted_values_are_unconstrained_and_zero_is_constrained():
    assert TARGET.shells == 2 and TARGET.composition == {"Co": 0.5, "Cr": 0.25, "Ni": 0.25}
    assert TARGET.entries() == [("Co-Cr", 0, -0.38), ("Co-Cr", 1, 0.2), ("Cr-Ni", 1, 0.0)]
    assert np.isnan(TARGET["Co-Ni"]).all()


def test_equality_ignores_order_of_keys_and_pairs():
    alpha = {"Ni-Cr": [None, 0], ("Cr", "Co"): np.array([-0.38, 0.2])}
    assert sro.SROTarget({"Ni": 1, "Cr": 1, "Co": 2}, alpha, weights=[1, 0.5]) == TARGET
    assert sro.SROTarget("CoCrNi", alpha, weights=[1, 0.5]) != TARGET


def test_random_sets_every_unlike_pair_to_zero():
    entries = sro.SROTarget.random("CoCrNi", shells=3).entries()
    assert entries == [(pair, shell, 0) for pair in ("Co-Cr", "Co-Ni", "Cr-Ni") for shell in range(3)]


def test_from_atoms_takes_composition_and_order():
    atoms = bulk("Ni", cubic=True)
    atoms.symbols = "AlNi3"
    target = sro.SROTarget.from_atoms(atoms, shells=3)
    assert target.composition == {"Al": 0.25, "Ni": 0.75}
    assert target["Al-Ni"] == pytest.approx([-1 / 3, 1, -1 / 3])


def test_measured_slab_order_may_exceed_bulk_bounds(tmp_path):
    slab = fcc100("Ni", (4, 4, 3), vacuum=6)
    slab.symbols[[16, 18, 24, 26]] = "Al"
    target = sro.SROTarget.from_atoms(slab, 1)
    with pytest.raises(sro.InputError, match="must lie between"):
        sro.SROTarget(target.composition, target.as_dict()["alpha"])
    target.write(tmp_path / "slab.json")
    assert sro.SROTarget.read(tmp_path / "slab.json") == target


@given(st.integers(2, 5), st.integers(0, 10**6))
def test_bounds_accept_order_of_any_crystal(species, seed):
    atoms, rng = bulk("Fe", cubic=True).repeat((2, 2, 1)), np.random.default_rng(seed)
    symbols = ["Al", "Co", "Cr", "Fe", "Ni"][:species]
    atoms.symbols = rng.permutation([*symbols, *rng.choice(symbols, 8 - species)])
    order = sro.warren_cowley(atoms, 3)
    np.testing.assert_array_equal(sro.SROTarget(order.composition, order.as_dict()["alpha"]).alpha, order.alpha)


def test_json_and_csv_round_trip(tmp_path):
    TARGET.write(tmp_path / "target.json")
    TARGET.write(tmp_path / "target.csv")
    assert sro.SROTarget.read(tmp_path / "target.json") == TARGET
    assert sro.SROTarget.read(tmp_path / "target.csv", composition="Co2CrNi").entries() == TARGET.entries()
    with pytest.raises(sro.InputError, match="no composition"):
        sro.SROTarget.read(tmp_path / "target.csv")


def test_format_version_1_loads():
    assert sro.SROTarget.read(Path(__file__).parents[1] / "data/target-v1.json") == TARGET


@pytest.mark.parametrize(
    ("composition", "alpha", "message"),
    [
        ("CoCrQq", {"Co-Cr": 0.1}, "Unknown element 'Qq'"),
        ("CoCrNi", {"Co-Fe": 0.1}, "Co-Fe has Fe"),
        ("CoCrNi", {"Co-Cr": [0.1, np.nan]}, "Co-Cr in shell 2 must be a finite"),
        ("CoCrNi", {"Co-Cr": "0.1"}, "finite number"),
        ("CoCrNi", {"Co-Cr": 1.01}, "Co-Cr in shell 1 .* between -2 and 1"),
        ("Cu85Al15", {"Cu-Al": -0.2}, "Al-Cu .* between -0.1765 and 1"),
        ("CoCrNi", {"Co-Cr": -0.6, "Co-Ni": -0.6}, "Co-Cr, Co-Ni break the sum rule"),
        ("CuNi", {"Cu-Ni": 0.2, "Cu-Cu": 0.2}, "Cu-Cu, Cu-Ni break the sum rule"),
        ("CuNi", {"Cu-Cu": 0.2, "Ni-Ni": -0.2}, "Cu-Cu, Ni-Ni together break"),
        ("CoCrNi", {"Co-Cr": 0.1, "Cr-Co": 0.2}, "given twice"),
        ("CoCrNi", {"Co-Cr": [0.0] * 25}, "limit is 24"),
        ("CoCrNi", {"Co-Cr": None}, "No alpha"),
        ("CoCrNi", [0.1], "must be a dict"),
        ("Ni", {"Ni-Ni": 0}, "at least two"),
    ],
)
def test_invalid_target_error_names_cause(composition, alpha, message):
    with pytest.raises(sro.InputError, match=message):
        sro.SROTarget(composition, alpha)


@pytest.mark.parametrize("weights", [[1], [1, 0], [1, np.nan]])
def test_invalid_weights_are_rejected(weights):
    with pytest.raises(sro.InputError, match="weight"):
        sro.SROTarget.random("CuNi", 2, weights=weights)


@pytest.mark.parametrize(("symbol", "bound"), [("Ni", -1 / 3), ("Fe", -1)])
@pytest.mark.parametrize("repeat", [3, 7])
def test_min_correlation_matches_fcc_and_bcc_bounds(symbol, bound, repeat):
    shells = sro.find_shells(bulk(symbol, cubic=True).repeat(repeat), 1)
    assert compute_min_correlation(shells, np.ones(1)) == pytest.approx(bound, abs=1e-3)
