from itertools import product
from types import SimpleNamespace

import ase.db
import numpy as np
import pytest
from ase.build import bulk
from ase.units import kB

import sroase as sro
from sroase.dynamics.site_map import LatticeInstabilityError
from sroase.execution.executors import SerialExecutor
from sroase.order.target import parse_alloy
from sroase.workflows.predict.alloy import Alloy
from sroase.workflows.transition import run
from sroase.workflows.transition.cells import DEFAULT_SWEEPS, AlloySystem, TransitionContext
from sroase.workflows.transition.fits import find_competing_phases, fit_near_transition
from sroase.workflows.transition.search import estimate_ordering_range, find_phase

V = 1000 * kB  # So a temperature in kelvin is a thousand times kT / V.
B2, DEMIXING, L1_0 = 1588.6, 2448.6, 430.0  # The Ising model with first neighbours, at 50:50.


def run_transition(lattice, composition, v, **options):
    options = {"seed": 1, "executor": 1} | options
    return sro.transition(composition, {"Au-Cu": V * np.atleast_1d(v)}, lattice=lattice, **options)


@pytest.fixture(scope="module")
def b2_result():
    interactions = sro.PairInteractions({"Au-Cu": V}, stderr={"Au-Cu": 0.03 * V})
    return sro.transition(
        "CuAu", interactions, lattice="bcc", temperatures_K=(500, 4000), sweeps=40, seed=1, executor=1
    )


def test_short_run_finds_b2(b2_result):
    assert (b2_result.phase, b2_result.first_order, b2_result.wave) == ("B2", False, (1, 0, 0))
    assert b2_result.temperature_K == pytest.approx(B2, rel=0.03)
    assert b2_result.errors["interactions"] == pytest.approx(0.03 * b2_result.temperature_K)
    assert b2_result.error > b2_result.errors["interactions"] and "orders as B2" in str(b2_result)


def test_curves_match_low_and_high_temperature_limits(b2_result):
    assert (
        b2_result.temperatures_K[[0, -1]] == pytest.approx([500, 4000])
        and (np.diff(b2_result.temperatures_K) > 0).all()
    )
    assert b2_result.order_parameter[0] > 0.99 > 0.1 > b2_result.order_parameter[-1]
    assert b2_result.temperatures_K[b2_result.heat_capacity.argmax()] == pytest.approx(B2, rel=0.15)
    # At high temperature, ln Z = ln 2 + 4 ln cosh K + 12 tanh^4 K + ... with K = V / 4kT.
    K, t = 1 / 16, np.tanh(1 / 16)
    series = np.log(2) + 4 * np.log(np.cosh(K)) + 12 * t**4 - K * (4 * t + 48 * t**3 * (1 - t**2))
    assert b2_result.entropy[-1] == pytest.approx(series, abs=0.002) == b2_result.entropy_at(4000)
    assert b2_result.entropy[0] == pytest.approx(0.003, abs=3 * b2_result.errors_of("entropy")[0])  # The third law.
    assert b2_result.errors_of("entropy")[0] < 0.02
    with pytest.raises(sro.InputError, match="known from 500 K"):
        b2_result.entropy_at(300)


def test_figure_shows_curves(b2_result, tmp_path):
    figure = sro.plot_transition(b2_result, tmp_path / "b2.png")
    for axes, values in zip(
        figure.axes, (b2_result.order_parameter, b2_result.heat_capacity, b2_result.entropy), strict=True
    ):
        drawn = np.concatenate([bars.lines[0].get_ydata() for bars in axes.containers]).astype(float)
        assert drawn == pytest.approx(values)


def identify_phase(lattice, composition, v, seed=1):
    alloy = Alloy.from_arguments(lattice, parse_alloy(composition), None, None, {}, seed)
    context = TransitionContext(
        AlloySystem(alloy, sro.PairInteractions({"Au-Cu": v})), DEFAULT_SWEEPS, seed, SerialExecutor(), None
    )
    return find_phase(context, *estimate_ordering_range(context)).motif.phase


PHASES = [
    ("fcc", "Cu3Au", [1, 0.2], "D0_22"),
    ("fcc", "CuAu", [1], "L1_0"),
    ("fcc", "Cu3Au", [1], "L1_2"),
    ("fcc", "CuAu", [1, -0.2], "L1_0"),
    ("fcc", "Cu3Au", [1, -0.2], "L1_2"),
    ("fcc", "CuAu", [1, 0.2], "A2B2"),
    ("fcc", "CuAu", [1, 1], "L1_1"),
    ("fcc", "Cu9Au", [-1], "phase separation"),
    ("fcc", "CuAu", [1.66, 0.37, -1.2, -0.77, -0.35], "phase separation"),  # Like Cu-Ni. L1_1 is metastable.
    ("bcc", "CuAu", [1, 0.4], "B2"),
    ("bcc", "CuAu", [1, 1], "B32"),
    ("hcp", "Cu3Au", [1, -0.2], "D0_19"),
    ("sc", "CuAu", [1], "B1"),
]


def test_d0_22_is_distinguished_from_l1_2():
    assert identify_phase(*PHASES[0][:3]) == "D0_22"


@pytest.mark.slow
@pytest.mark.parametrize(("case", "seed"), list(zip(PHASES, range(2, 99), strict=False)))
def test_known_ground_states_are_identified(case, seed):
    assert identify_phase(*case[:3], seed) == case[3]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("lattice", "v", "exact", "tolerance", "phase", "first_order"),
    [
        ("bcc", 1, B2, 0.01, "B2", False),
        ("fcc", -1, DEMIXING, 0.01, "phase separation", False),
        ("fcc", 1, L1_0, 0.02, "L1_0", True),
    ],
)
def test_transition_matches_ising_reference(lattice, v, exact, tolerance, phase, first_order):
    result = run_transition(lattice, "CuAu", v)
    assert (result.phase, result.first_order) == (phase, first_order)
    assert result.temperature_K == pytest.approx(exact, rel=tolerance)
    assert abs(result.temperature_K - exact) < 2 * result.error < 2 * tolerance * exact
    if first_order:
        assert result.hysteresis_K[0] < result.temperature_K < result.hysteresis_K[1]
        assert result.entropy_at(625) == pytest.approx(0.528, abs=0.005)
        assert result.entropy[0] == pytest.approx(0, abs=3 * result.errors_of("entropy")[0])


@pytest.mark.slow
def test_solvus_matches_grand_canonical_composition():
    result = run_transition("fcc", "Cu9Au", -1, sweeps=200)
    assert (result.phase, result.first_order, result.species) == ("phase separation", True, ("Au",))
    # At zero chemical potential, the Ising model converges to the edge of its miscibility gap. Each update covers one
    # sublattice.
    bonds = sro.find_shells(sro.build_lattice("fcc", 12, "Cu"), 1).neighbors.reshape(-1, 12)
    spins, rng, fractions = np.ones(len(bonds)), np.random.default_rng(0), []
    for _, sublattice in product(range(600), (slice(n, None, 4) for n in range(4))):
        field = spins[bonds[sublattice]].sum(axis=1) * 1000 / (4 * result.temperature_K)
        spins[sublattice] = np.where(rng.random(len(field)) < 1 / (1 + np.exp(-2 * field)), 1, -1)
        fractions.append((1 - spins.mean()) / 2)
    assert np.mean(fractions[400:]) == pytest.approx(0.1, rel=0.04)  # Equivalent to 0.8 % in temperature.


@pytest.mark.slow
def test_off_stoichiometric_l1_2_is_first_order():
    result = run_transition("fcc", "Cu4Au", [1, -0.2], sweeps=100)
    assert (result.phase, result.first_order) == ("L1_2", True)


@pytest.mark.slow
def test_ternary_sublattice_is_independent_of_worker_count():
    """Ag and Cu have identical interactions, so this is the binary on the fcc lattice of the cations."""
    oxide, v = bulk("CuO", "rocksalt", a=4.2, cubic=True).repeat(2), [0.0, V]
    interactions = {"Ag-Au": v, "Au-Cu": v, "Ag-Cu": 0.0}
    options = {"lattice": oxide, "sites": "Cu", "sweeps": 60, "seed": 1}
    result = sro.transition("AgCuAu2", interactions, executor=2, **options)
    assert result.phase == "L1_1" and result.species in (("Au",), ("Ag", "Cu"))
    assert result.temperature_K == pytest.approx(1000 * 4.5115 / 4, rel=0.03)  # Four simple cubic lattices.
    assert sro.transition("AgCuAu2", interactions, executor=1, **options).temperature_K == result.temperature_K


def test_fit_errors_leave_competing_phase_unresolved():
    """D0_22 lies below L1_2 in proportion to V2, which is one standard error here and then ten."""
    alloy = Alloy.from_arguments("fcc", parse_alloy("Cu3Au"), None, None, {}, 1)

    def build_system(error):
        return AlloySystem(alloy, sro.PairInteractions({"Au-Cu": [1, 0.2]}, stderr={"Au-Cu": [0.1, error]}))

    context = TransitionContext(build_system(0.2), 20, 1, SerialExecutor(), None)
    candidate = find_phase(context, *estimate_ordering_range(context))
    assert candidate.motif.phase == "D0_22" and "L1_2" in find_competing_phases(build_system(0.2), candidate)[1]
    assert "L1_2" not in find_competing_phases(build_system(0.02), candidate)[1]


def test_upper_of_two_close_transitions_is_reported(tmp_path):
    """In a cell of 8192 sites, the wave of B2 rises at about 480 K, and that of D0_3 at 450 K."""
    sro.PairInteractions({"Al-Fe": [0.08, 0.04]}).write(tmp_path / "v.json")
    result = sro.transition("Fe72Al28", tmp_path / "v.json", lattice="bcc", sweeps=100, seed=1, executor=1)
    assert result.phase == "B2" and result.temperature_K == pytest.approx(480, abs=20)
    assert "transforms to D0_3, near 4" in str(result)


def test_transition_returns_none_outside_range():
    result = run_transition("fcc", "CuAu", 0.1, temperatures_K=[300, 900], sweeps=20)
    assert result.temperature_K is result.error is result.phase is result.first_order is None
    assert "no transition between 300 and 900 K" in str(result) and result.entropy_at(600) == pytest.approx(
        0.69, abs=0.005
    )
    assert len(sro.plot_transition(result).axes) == 2


def make_thermal_interactions(temperature):
    """Interactions that weaken on heating, so that B2 forms at 1000 K."""
    v = V * 1000 / B2 * (1 - 0.5 * (temperature / 1000 - 1))
    return sro.PairInteractions({"Au-Cu": v}, provenance={"model": "thermal", "temperature_K": temperature})


@pytest.mark.slow
def test_temperature_dependent_interactions_are_self_consistent(monkeypatch):
    def predict(*_, temperature_K, **__):
        return SimpleNamespace(
            interactions=make_thermal_interactions(temperature_K), monte_carlo=SimpleNamespace(long_range=None)
        )

    monkeypatch.setattr(run, "predict", predict)
    result = sro.transition("CuAu", "EMT", lattice="bcc", sweeps=150, seed=1, executor=1)
    assert result.temperature_K == pytest.approx(1000, rel=0.01) and result.interactions.temperature_K > 1100
    assert result.temperatures_K[result.heat_capacity.argmax()] == pytest.approx(1000, rel=0.06)
    with pytest.warns(sro.SROWarning, match="fitted at 1500 K"):
        sro.transition("CuAu", make_thermal_interactions(1500), lattice="bcc", sweeps=20, seed=1, executor=1)


@pytest.mark.slow
def test_rerun_reuses_stored_fits(tmp_path):
    pytest.importorskip("lammps")
    options = {"model": "thermal", "shells": 2, "precision": 0.05, "sweeps": 20, "database": tmp_path / "fits.db"}
    first = sro.transition("CuNi", "Onat2014", executor=1, **options)
    rows = len(ase.db.connect(tmp_path / "fits.db"))
    assert sro.transition("CuNi", "Onat2014", executor=1, **options).heading() == first.heading()
    assert len(ase.db.connect(tmp_path / "fits.db")) == rows > 0


def test_fits_approach_transition_and_stop_at_melting():
    def fit(temperature, melting=np.inf, ordering=0):
        if temperature > melting:
            raise LatticeInstabilityError("It melted.")
        return make_thermal_interactions(temperature), temperature < ordering

    def estimate_transition(interactions):
        return interactions.V.max() / V * B2

    fits = fit_near_transition(fit, estimate_transition, 0, np.inf)
    assert (
        1 < fits.nearest.temperature_K / estimate_transition(fits.nearest) < 1.5 and fits.secondary.temperature_K == 800
    )
    noisy = fit_near_transition(fit, lambda interactions: estimate_transition(interactions) + 3, 0, np.inf)
    assert noisy.nearest.temperature_K == fits.nearest.temperature_K
    with pytest.warns(sro.SROWarning, match="melts or transforms"):
        assert fit_near_transition(lambda T: fit(T, 900), estimate_transition, 0, np.inf).nearest.temperature_K == 800
    assert fit_near_transition(lambda T: fit(T, 700), lambda _: 0, 0, np.inf).nearest.temperature_K < 250
    assert 400 < fit_near_transition(lambda T: fit(T, ordering=400), lambda _: 0, 0, np.inf).nearest.temperature_K < 600
    with pytest.raises(LatticeInstabilityError):
        fit_near_transition(lambda T: fit(T, 100), estimate_transition, 0, np.inf)


def test_invalid_input_is_rejected():
    slab = bulk("Cu", cubic=True).repeat(3)
    slab.center(vacuum=8, axis=2)
    for options, message in [
        ({"temperatures_K": [500]}, "two temperatures"),
        ({"temperatures_K": [-5, 500]}, "above zero"),
        ({"sweeps": 3}, "at least 20"),
        ({"budget": 100}, "Remove budget"),
        ({"lattice": slab}, "infinite crystal"),
        ({"composition": "Cu"}, "Pure Cu"),
        ({"composition": "CuNi"}, "lack Ni"),
        ({"composition": "Cu9999Au"}, "too dilute"),
        ({"v": 0}, "random at any temperature"),
    ]:
        with pytest.raises(sro.InputError, match=message):
            run_transition(**{"lattice": "fcc", "composition": "CuAu", "v": 1} | options)
