"""Accuracy of the designers, and their diagnostics for unreachable targets."""

import json
from itertools import combinations
from pathlib import Path

import numpy as np
import pytest
from ase.build import bulk

import sroase as sro

CASES = json.loads((Path(__file__).parents[1] / "data/equilibrium.json").read_text())
BOTH_DESIGNERS = pytest.mark.parametrize("designer", [sro.ARMCDesigner, sro.GradientDesigner])


def build_supercell(kind="fcc", repeat=None):
    return bulk("Ni", kind, a=3.56, cubic=True).repeat(repeat or {"fcc": 10, "bcc": 13}[kind])


def build_equilibrium_target(name, shells=2):
    return sro.SROTarget(CASES[name]["composition"], {pair: row[:shells] for pair, row in CASES[name]["alpha"].items()})


def measure_max_error(atoms, target):
    return np.nanmax(np.abs(sro.warren_cowley(atoms, target.shells).alpha - target.alpha))


@BOTH_DESIGNERS
@pytest.mark.parametrize("name", CASES)
def test_designer_meets_equilibrium_targets(designer, name):
    atoms = build_supercell(CASES[name]["lattice"])
    assert designer(atoms, build_equilibrium_target(name), seed=1).run()
    assert measure_max_error(atoms, build_equilibrium_target(name)) <= 1e-3


@pytest.mark.parametrize("name", ["CuNi-800K", "CoCrNi-500K", "CrFeNi-1100K"])
def test_gradient_descent_converges_without_refinement(name):
    atoms = build_supercell()
    sro.GradientDesigner(atoms, build_equilibrium_target(name), seed=1, polish=False).run()
    assert measure_max_error(atoms, build_equilibrium_target(name)) <= 0.01


@pytest.mark.parametrize("name", CASES)
def test_untargeted_shells_follow_equilibrium(name):
    alpha = []
    for seed in range(4):
        atoms = build_supercell(CASES[name]["lattice"])
        sro.ARMCDesigner(atoms, build_equilibrium_target(name), seed=seed).run()
        alpha.append(sro.warren_cowley(atoms, 4).alpha)
    assert np.nanmax(np.abs(np.mean(alpha, axis=0) - build_equilibrium_target(name, 4).alpha)[2:]) <= 0.008


@pytest.mark.parametrize(
    ("designer", "kind", "target"),
    [
        (sro.ARMCDesigner, "fcc", sro.SROTarget.random("CoCrNi", 8)),
        (sro.GradientDesigner, "fcc", sro.SROTarget.random("CoCrNi", 8)),
        (sro.ARMCDesigner, "fcc", sro.SROTarget.random("CoCrFeMnNi", 8)),
        (sro.ARMCDesigner, "fcc", sro.SROTarget.random("AlCoCrCuFeMnMoNiTiV", 2)),
        (sro.ARMCDesigner, "fcc", build_equilibrium_target("CoCrFeMnNi-1000K", 4)),
        (sro.GradientDesigner, "fcc", build_equilibrium_target("CoCrFeMnNi-1000K", 4)),
        (sro.ARMCDesigner, "fcc", sro.SROTarget("Ni3Al", {"Ni-Al": -0.32})),
        (sro.GradientDesigner, "fcc", sro.SROTarget("CuAu", {"Cu-Au": -0.32})),
        (sro.ARMCDesigner, "bcc", sro.SROTarget("FeAl", {"Fe-Al": -0.95})),
        (sro.ARMCDesigner, "fcc", sro.SROTarget("CuNi", {"Cu-Ni": 0.7})),
        (sro.ARMCDesigner, "fcc", sro.SROTarget("Cu97Al3", {"Al-Cu": [-0.03, 0.05]})),
        (sro.ARMCDesigner, "bcc", sro.SROTarget("MoNbTa", {"Mo-Mo": 0.2, "Nb-Ta": [None, 0.0]})),
    ],
)
def test_designer_meets_large_and_near_bound_targets(designer, kind, target):
    atoms = build_supercell(kind)
    assert designer(atoms, target, seed=1).run()
    assert measure_max_error(atoms, target) <= 1e-3


def test_error_is_strictly_below_tol():
    """Here tol is an integer number of bonds, so an error at the boundary could exceed it by round-off."""
    target = sro.SROTarget("CuNi", {"Cu-Ni": [0.079, 0.026]})
    for seed in range(6):
        atoms = build_supercell()
        sro.GradientDesigner(atoms, target, seed=seed).run()
        assert measure_max_error(atoms, target) < 0.99999e-3


@pytest.mark.parametrize("atoms", [bulk("Ni").repeat(4), build_supercell(repeat=(2, 2, 4))])
def test_quinary_on_64_sites_is_within_one_bond(atoms):
    design = sro.ARMCDesigner(atoms, sro.SROTarget.random("CoCrFeMnNi", 1), seed=1)
    design.run()
    assert "Co 13, Cr 13, Fe 13, Mn 13, Ni 12" in str(design.result)
    assert design.result.error < 64 / (12 * 13 * 12)  # One bond.


@BOTH_DESIGNERS
def test_tolerance_below_one_bond_stops_at_nearest_integer_count(designer):
    design = designer(build_supercell(repeat=3), sro.SROTarget("CuNi", {"Cu-Ni": -0.1}), seed=1)
    assert not design.run(tol=1e-6)
    # A binary has an even number of unlike bonds, of which a random alloy has 324.
    assert design.result.error == pytest.approx(np.abs(1 - np.arange(0, 648, 2) / 324 + 0.1).min())
    assert "integer bond counts allow" in design.result.reason and design.nsteps < 200


@pytest.mark.parametrize("target_alpha", [-0.5, -0.1, 0.03, 0.9])
def test_small_cell_matches_enumerated_optimum(target_alpha):
    from sroase.order.counting import compute_alpha, count_bonds

    design = sro.ARMCDesigner(build_supercell(repeat=(1, 1, 3)), sro.SROTarget("CuNi", {"Cu-Ni": target_alpha}), seed=1)
    design.run()
    states = [np.isin(np.arange(12), selected_sites).astype(np.uint8) for selected_sites in combinations(range(12), 6)]
    alpha = compute_alpha(np.array([count_bonds(design.shells, types, 2) for types in states]))[:, 0, 0, 1]
    assert design.result.error == pytest.approx(np.abs(alpha - target_alpha).min())


@BOTH_DESIGNERS
def test_result_reports_frustration(designer):
    design = designer(build_supercell(repeat=4), sro.SROTarget("CuAu", {"Cu-Au": -1}), seed=1)
    assert not design.run()
    assert "frustration" in design.result.reason and "-0.333" in design.result.reason
    assert design.result.order["Au-Cu"] == pytest.approx([-1 / 3], abs=0.015)
    assert str(design.result).startswith("Missed") and design.result.as_dict()["reason"] == design.result.reason


def test_weights_prioritize_conflicting_shells():
    """Perfect B2 order in the first shell forces +1 in the second."""
    errors = []
    for weights in ([100, 1], [1, 100]):
        target = sro.SROTarget("FeAl", {"Fe-Al": [-0.9, 0.0]}, weights=weights)
        design = sro.ARMCDesigner(build_supercell("bcc", 4), target, seed=1)
        assert not design.run() and "infeasible" in design.result.reason
        errors.append(np.abs(design.result.order["Al-Fe"] - [-0.9, 0]))
    assert errors[0][0] < errors[1][0] and errors[1][1] < errors[0][1]


def test_fixed_temperature_fails_on_large_cell():
    design = sro.ARMCDesigner(
        build_supercell(), build_equilibrium_target("CoCrNi-500K"), temperature=1e-3, sweeps=30, seed=1
    )
    assert not design.run() and design.result.error > 0.2 and "fixed temperature" in design.result.reason
