from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from ase.build import bulk, fcc111, make_supercell
from ase.calculators.emt import EMT

import sroase as sro
from sroase.fitting.least_squares import fit_least_squares

METHODS = ["regression", "three-energy", "icet"]
SPECIES = ["Co", "Cr", "Ni"]


def get_fit_options(method, cells=40):
    return {"method": method, "seed": 1} | ({} if method == "three-energy" else {"cells": cells})


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("lattice", "a", "shells"), [("fcc", 3.6, 2), ("bcc", 3.2, 2), ("bcc", 3.2, 1)])
def test_each_method_recovers_pair_potential(bond_potential, method, lattice, a, shells):
    calc = bond_potential(SPECIES, [3.0, 4.0][:shells])
    atoms = bulk("Fe", lattice, a=a, cubic=True).repeat(3)
    interactions = sro.fit_interactions(atoms, "Co2Cr3Ni5", calc, shells=shells, **get_fit_options(method))
    assert np.abs(interactions.V - calc.interactions()).max() < 1e-11
    assert method == "three-energy" or interactions.r2 == pytest.approx(1, abs=1e-12)
    assert method != "icet" or interactions.diagnostics["many_body_meV_per_atom"] < 1e-8
    assert set(atoms.symbols) == {"Fe"} and atoms.calc is None


@pytest.mark.parametrize("method", METHODS)
def test_fit_supports_rotated_cell_with_spectators(bond_potential, method):
    oxide = make_supercell(bulk("MgO", "rocksalt", a=4.2), [[4, 0, 0], [1, 4, 0], [0, 0, 4]])
    oxide.rotate(31, (1, 2, 3), rotate_cell=True)
    oxide.translate((0.3, -7, 0.1))
    calc = bond_potential(SPECIES, [3.5, 4.6])
    interactions = sro.fit_interactions(oxide, "CoCrNi", calc, sites="Mg", **get_fit_options(method))
    assert np.abs(interactions.V - calc.interactions()).max() < 1e-11


@pytest.mark.parametrize(
    ("atoms", "cutoffs"),
    [
        (bulk("Co", "hcp", a=2.5, c=4.05).repeat((4, 4, 3)), [3.0, 3.8]),
        (fcc111("Ni", (5, 5, 4), a=3.6, vacuum=8), [3.0, 4.0]),
        (bulk("Ni", a=3.6, cubic=True).repeat(4), [3.0, 4.0, 4.7]),
    ],
    ids=["hcp", "slab", "three shells"],
)
def test_regression_recovers_v_on_other_lattices(bond_potential, atoms, cutoffs):
    calc = bond_potential(["Co", "Cr", "Fe", "Ni"], cutoffs)
    interactions = sro.fit_interactions(atoms, "CoCrFeNi", calc, cutoffs=cutoffs, cells=50, seed=1)
    assert np.abs(interactions.V - calc.interactions()).max() < 1e-11


def test_shrink_reduces_large_ideal_lattice(bond_potential):
    oxide = bulk("MgO", "rocksalt", a=4.2, cubic=True).repeat((7, 7, 8))
    calc = bond_potential(SPECIES, [3.5, 4.6])
    oxide.translate(-0.2)
    reduced, full = (
        sro.fit_interactions(oxide, "CoCrNi", calc, sites="Mg", cells=12, shrink=shrink) for shrink in (True, False)
    )
    assert (reduced.provenance["atoms"], full.provenance["atoms"]) == (512, len(oxide))
    assert np.abs(reduced.V - calc.interactions()).max() < 1e-10
    del oxide[1]
    assert sro.fit_interactions(oxide, "CoCrNi", calc, sites="Mg", cells=12).provenance["atoms"] == len(oxide)


def test_vacancy_markers_are_not_passed_to_calculator(bond_potential):
    calc = bond_potential(["Ni"], [3.0])
    interactions = sro.fit_interactions(
        bulk("Ni", a=3.6, cubic=True).repeat(3), "Ni9X", calc, shells=1, cells=20, seed=1
    )
    assert interactions["Ni-X"] == pytest.approx(calc.U.ravel(), abs=1e-11)


def test_regression_and_icet_agree_for_cocrni():
    atoms, calc = bulk("Ni", a=3.56, cubic=True).repeat(3), sro.get_calculator("Wang2023")
    regression, expansion = (
        sro.fit_interactions(atoms, "CoCrNi", calc, method=method, seed=1) for method in ("regression", "icet")
    )
    for interactions in (regression, expansion):
        assert [1e3 * interactions[pair][0] for pair in ("Co-Cr", "Co-Ni", "Cr-Ni")] == pytest.approx(
            [-28.6, 3.2, 10.4], abs=2
        )
    assert 0.97 < regression.r2 < expansion.diagnostics["r2_expansion"]
    assert 0 < expansion.diagnostics["many_body_share"] < 1.3 * (1 - regression.r2)


def load_potential_or_skip(name):
    try:
        return sro.get_calculator(name, download=False)
    except sro.InputError:
        pytest.skip(f"{name} is not installed")


def test_cuni_interactions_match_reference():
    interactions = sro.fit_interactions(
        bulk("Ni", a=3.567, cubic=True).repeat(3), "CuNi", load_potential_or_skip("Lee2004"), seed=1
    )
    assert 1e3 * interactions["Cu-Ni"] == pytest.approx([-15.8, -1.4], abs=2)


def test_poor_pair_fit_warns():
    with pytest.warns(sro.SROWarning, match="poorly"):
        interactions = sro.fit_interactions(
            bulk("Ni", a=3.56, cubic=True).repeat(3), "CoCrNi", load_potential_or_skip("Sharifi2025"), seed=1
        )
    assert interactions.r2 < 0.5


def test_least_squares_errors_match_brute_force():
    rng = np.random.default_rng(0)
    design = rng.normal(size=(60, 3))
    values = design @ [1, 2, 3] + rng.normal(size=(300, 60)) * (0.3 + design[:, 0] ** 2) + 7
    fits = [fit_least_squares(design, row) for row in values]
    reported_stderr = np.sqrt(np.mean([fit.covariance.diagonal() for fit in fits], axis=0))
    assert reported_stderr == pytest.approx(np.std([fit.coefficients for fit in fits], axis=0), rel=0.25)
    full_design, y = np.c_[design, np.ones(60)], values[0]
    residuals = []
    for row in range(60):
        coefficients = np.linalg.lstsq(np.delete(full_design, row, 0), np.delete(y, row), None)[0]
        residuals.append(y[row] - full_design[row] @ coefficients)
    assert fits[0].r2 == pytest.approx(1 - np.mean(np.square(residuals)) / y.var())


def test_relaxed_v_matches_ase():
    from ase.filters import FrechetCellFilter
    from ase.optimize import BFGS

    def compute_energy(symbols):
        atoms = bulk("Cu", a=3.7, cubic=True)
        atoms.symbols, atoms.calc = symbols, EMT()
        BFGS(FrechetCellFilter(atoms), logfile=None).run(1e-4)
        return atoms.get_potential_energy() / 4

    lattice = bulk("Cu", a=3.7, cubic=True)
    interactions = sro.fit_interactions(lattice, "CuPd", EMT(), shells=1, method="three-energy", relax_cell=True)
    assert interactions["Cu-Pd"] == pytest.approx(
        [(compute_energy("Cu4") + compute_energy("Pd4") - 2 * compute_energy("Cu2Pd2")) / 4], abs=1e-5
    )


@pytest.mark.filterwarnings("ignore:Pairs describe")
def test_fit_is_independent_of_executor():
    from distributed import Client

    from sroase.execution.local import LocalExecutor

    def fit(**fit_options):
        atoms = bulk("Cu", a=3.85, cubic=True).repeat(2)
        return sro.fit_interactions(atoms, "AuCu", EMT(), shells=1, cells=8, seed=3, **fit_options)

    progress_calls = []
    relaxed = fit(relax=True, progress=lambda *arguments: progress_calls.append(arguments))
    rigid = fit()
    assert progress_calls[-1] == ("fit", 8, 8) and np.abs(relaxed.V - rigid.V).max() > 1e-3
    with ThreadPoolExecutor(3) as threads, LocalExecutor(1) as process:
        assert fit(relax=True, executor=threads) == relaxed
        assert fit(executor=process) == rigid == fit(executor=2)
    with Client(processes=False, n_workers=1, threads_per_worker=2, dashboard_address=None) as client:
        assert fit(executor=client.get_executor()) == rigid == fit(executor=client)


def test_unstable_lattice_raises():
    calc = sro.get_calculator("Wang2023")
    with pytest.raises(sro.CalculationError, match="failed to relax"):
        sro.fit_interactions(bulk("Cu", "sc", a=2.5).repeat(3), "CoCr", calc, shells=1, cells=5, relax=True, seed=1)


class ForbiddenCalculator(EMT):
    def calculate(self, *_):
        raise AssertionError("Invalid input must be rejected before any energy is calculated.")


FCC = bulk("Cu", a=3.6, cubic=True)


def build_rattled_cell():
    atoms = FCC.repeat(3)
    atoms.rattle(0.04)
    return atoms


@pytest.mark.parametrize(
    ("atoms", "composition", "options", "message"),
    [
        (FCC.repeat(3), "CuNiPd", {"cells": 7}, "too few.*at least 10"),
        (FCC.repeat(3), "CuNiPd", {"cells": 12, "method": "icet"}, "too few"),
        (FCC, "CuNi", {}, "larger cell"),
        (FCC.repeat(3), "Cu99Ni", {}, "less dilute"),
        (FCC.repeat(3), "CuFe", {}, "no parameters for Fe"),
        (FCC.repeat(3), "Cu", {}, "two species"),
        (FCC.repeat(3), "CuNi", {"method": "magic"}, "Unknown method"),
        (FCC.repeat(3), "CuNi", {"executor": [4]}, "executor"),
        (FCC, "CuNi", {"method": "three-energy", "shells": 3}, "two shells"),
        (bulk("Cu", "hcp", a=2.5).repeat(3), "CuNi", {"method": "three-energy"}, "fcc or bcc"),
        (build_rattled_cell(), "CuNi", {"method": "three-energy"}, "ideal"),
        (build_rattled_cell(), "CuNi", {"method": "icet"}, "ideal"),
    ],
)
def test_fit_rejects_invalid_input(atoms, composition, options, message):
    with pytest.raises(sro.InputError, match=message):
        sro.fit_interactions(atoms, composition, ForbiddenCalculator(), **options)
