import numpy as np
import pytest
from ase.units import kB
from hypothesis import given
from hypothesis import strategies as st

import sroase as sro
from sroase.order.pairs import to_pair_dict

pytestmark = pytest.mark.filterwarnings("ignore:NIMM is outside")

T = 600.0
kT = kB * T
ELEMENTS = ["Al", "Co", "Cr", "Cu", "Fe", "Mn", "Mo", "Ni", "Ti", "V"]


@given(st.integers(0, 10**6), st.integers(2, 10), st.sampled_from([0.5, 5]), st.booleans(), st.booleans())
def test_inversion_round_trips_through_nimm(seed, species_count, strength, dilute, like):
    rng, species = np.random.default_rng(seed), ELEMENTS[:species_count]
    upper = np.triu(rng.uniform(-strength, strength, (2, species_count, species_count)), 1) * kT
    V, concentrations = upper + upper.transpose(0, 2, 1), rng.uniform(0.5, 1, species_count)
    concentrations[0] *= 0.01 if dilute else 1
    alpha = sro.solve_nimm(V, concentrations, T).alpha
    interactions = sro.invert_sro(
        sro.SROTarget(dict(zip(species, concentrations, strict=True)), to_pair_dict(species, alpha, like=like)), T
    )
    assert np.abs(interactions.V - V).max() < 1e-8 * kT
    assert interactions.diagnostics["converged"] and interactions.diagnostics["alpha_error"] < 1e-10


def test_unset_pairs_have_zero_interaction():
    interactions = sro.invert_sro(sro.SROTarget("CoCrNi", {"Co-Cr": [None, -0.2]}), T)
    assert np.count_nonzero(interactions.V) == 2
    assert sro.solve_nimm(interactions, "CoCrNi", T)["Co-Cr"] == pytest.approx([0, -0.2], abs=1e-12)


def test_like_pair_target_is_reproduced():
    interactions = sro.invert_sro(sro.SROTarget("CoCrNi", {"Cr-Cr": 0.4}), T)
    assert sro.solve_nimm(interactions, "CoCrNi", T)["Cr-Cr"] == pytest.approx([0.4], abs=1e-12)
    assert interactions["Co-Cr"] == interactions["Cr-Ni"] > interactions["Co-Ni"] == 0


def test_boundary_and_infeasible_targets_warn():
    with pytest.warns(sro.SROWarning, match="unbounded"):
        sro.invert_sro(sro.SROTarget("Ni3Al", {"Al-Ni": -1 / 3}), T)
    with pytest.warns(sro.SROWarning, match="No V reproduces"):
        interactions = sro.invert_sro(sro.SROTarget("CuNi", {"Cu-Ni": 0.1, "Cu-Cu": -0.1005}), T)
    assert not interactions.diagnostics["converged"]


@pytest.mark.parametrize("lattice", ["fcc", "bcc"])
def test_inversion_round_trips_through_monte_carlo(alloy, cocrni, lattice):
    atoms = alloy(lattice, 7, "CoCrNi")
    mc = sro.MonteCarlo(atoms, T, calc=sro.NIMMCalculator(cocrni), seed=1)
    mc.run(2000)
    original = atoms.copy()
    unrefined = sro.invert_sro(mc.get_sro(), T)
    refined = sro.invert_sro(mc.get_sro(), T, refine=atoms, seed=2)
    assert refined.diagnostics["converged"] and atoms == original
    for pair in ("Co-Cr", "Co-Ni", "Cr-Ni"):
        assert (np.abs(refined[pair] - cocrni[pair]) < 3.5 * refined.error(pair)).all()
        assert refined.error(pair).max() < 5e-4
    assert np.abs(unrefined.V - cocrni.V).max() > 5 * np.abs(refined.V - cocrni.V).max()


def test_frustrated_target_does_not_converge(alloy):
    with pytest.warns(sro.SROWarning) as records:
        interactions = sro.invert_sro(
            sro.SROTarget("CuNi", {"Cu-Ni": -0.6}), T, refine=alloy("fcc", 4, "Cu"), sweeps=100, seed=1
        )
    assert not interactions.diagnostics["converged"] and any(
        "from the target" in str(record.message) for record in records
    )


def test_inversion_rejects_invalid_input():
    target = sro.SROTarget("CuNi", {"Cu-Ni": 0.1})
    for call, message in [
        (lambda: sro.invert_sro(target, 0), "above zero"),
        (lambda: sro.invert_sro({"Cu-Ni": 0.1}, T), "SROTarget"),
        (lambda: sro.invert_sro(target, T, refine=True), "needs a lattice"),
        (lambda: sro.invert_sro(sro.SROTarget("CuNi", {"Cu-Ni": 1}), T), "infinite"),
    ]:
        with pytest.raises(sro.InputError, match=message):
            call()
