"""The compiled NEP against nep-adapters, which shares no code with it."""

import json

import numpy as np
import pytest
from ase.build import bulk
from random_nep import create_random_nep
from scipy.special import eval_legendre

import sroase as sro
from sroase.lattice.shells import find_sublattice_shells
from sroase.models.model import Setting
from sroase.models.potentials.nep import network
from sroase.models.potentials.nep.evaluator import NEPEvaluator
from sroase.models.potentials.nep.harmonics import evaluate_harmonics, evaluate_polynomial
from sroase.models.selection import create_energy_model

pytest.importorskip("nep_adapters")
pytestmark = pytest.mark.filterwarnings("ignore::sroase.SROWarning")

VARIANTS = {
    "universal ZBL": {},
    "element-wise ZBL": {"zbl": "1.3 2.6 0.9"},
    "flexible ZBL": {"zbl": "0 0"},
    "element-wise cutoffs": {"cutoff": "4.6 3.2 3.8 3.6 99 99"},
    "version 5 without ZBL": {"tag": "nep5"},
    "all many-body terms": {"l_max": "4 2 1 1 1 1 1"},
}


def iter_hot_cells(elements, rng):
    """One with a vacancy and an interstitial, a triclinic one thinner than the cutoff, and a particle."""
    defective, thin = bulk("Cu", a=3.6, cubic=True).repeat(3), bulk("Cu", "bcc", a=2.9).repeat((1, 2, 7))
    defective.positions[0] = [1.8, 5.4, 5.4]
    particle = defective[:60]
    particle.pbc = False
    for atoms in (defective, thin, particle):
        atoms.symbols = rng.permutation(np.resize(elements, len(atoms)))
        atoms.positions += rng.normal(0, 0.1, atoms.positions.shape)
        yield atoms


def create_model(atoms, calc, rng):
    shells = find_sublattice_shells(atoms, cutoffs=[3.1], sites=np.arange(len(atoms)))
    return create_energy_model(calc, Setting(atoms.copy(), shells, np.arange(len(atoms)), rng))


def assert_matches_library(calc, elements):
    rng = np.random.default_rng(1)
    for atoms in iter_hot_cells(elements, rng):
        model = create_model(atoms, calc, rng)
        assert model.route == "compiled NEP"
        results = model.evaluator.evaluate(atoms)
        assert results.atomic_energies == pytest.approx(calc.get_property("energies", atoms), abs=3e-5)
        assert results.forces == pytest.approx(calc.get_forces(atoms), abs=2e-4, rel=1e-4)
        assert results.stress == pytest.approx(calc.get_stress(atoms), abs=1e-5, rel=1e-4)
        energy = calc.get_potential_energy(atoms)
        for sites in ([0, 1], [0, 9], *rng.permutation(len(atoms))[:6].reshape(3, 2)):
            types, changed = (model.types[sites] + 1) % len(elements), atoms.copy()
            changed.symbols[sites] = [model.species[kind] for kind in types]
            expected = calc.get_potential_energy(changed) - energy
            assert model.cost(np.array(sites), types) == pytest.approx(expected, abs=1e-4)
        model.sweep(0.3, 300)
        model.sweep(0.3, 50, np.zeros(len(elements)))
        atoms.symbols = [model.species[kind] for kind in model.types]
        assert 0 < model.accepted < model.trials
        assert model.energy == pytest.approx(calc.get_potential_energy(atoms), abs=5e-4)


@pytest.mark.parametrize("variant", [*VARIANTS, pytest.param("degree 8", marks=pytest.mark.slow)])
def test_random_potentials_match_the_library(variant, tmp_path):
    assert_matches_library(create_random_nep(tmp_path, **VARIANTS.get(variant, {"l_max": "8 0 1"})), ["Cu", "Ni"])


@pytest.mark.parametrize(
    "name, elements",
    [
        ("Wu2026", ["Co", "Cr", "Ni"]),
        pytest.param("UNEP-v1", ["Al", "Cu", "Mo", "Ni", "V"], marks=pytest.mark.slow),
        pytest.param("NEP89", ["Co", "Cr", "Fe", "Mn", "Ni"], marks=pytest.mark.slow),
    ],
)
def test_published_potentials_match_the_library(name, elements, files):
    files(name)
    assert_matches_library(sro.get_calculator(name), elements)


def test_neighbor_capacity_grows_and_a_distant_atom_needs_no_memory(tmp_path):
    atoms, calc = bulk("Cu", a=3.6, cubic=True).repeat(4), create_random_nep(tmp_path, cutoff="7.5 3.4 99 99")
    atoms.pbc = False
    atoms.rattle(0.1)
    expected = calc.get_forces(atoms[1:])
    atoms.positions[0] = 1e5
    evaluator = NEPEvaluator(calc)
    evaluator.include_elements(["Cu"])
    evaluator._next_check = np.inf  # The library would allocate bins for the whole vacuum.
    assert evaluator.evaluate(atoms).forces[1:] == pytest.approx(expected, abs=2e-4, rel=1e-4)
    assert evaluator.neighbor_capacity > NEPEvaluator.neighbor_capacity


def test_elastic_constants_on_the_kernels_match_the_library(alloy, files, monkeypatch):
    files("Wu2026")
    atoms, calc = alloy("fcc", 3, "CoCrNi", a=3.52), sro.get_calculator("Wu2026")
    with monkeypatch.context() as patch:
        patch.setattr(type(calc), "_compute", None)  # Any call through ASE would fail.
        actual = sro.ElasticFilter(atoms.copy(), calc=calc).run()
    monkeypatch.setattr("sroase.dynamics.backends._MIN_RELAXATION_ATOMS", len(atoms) + 1)
    expected = sro.ElasticFilter(atoms.copy(), calc=calc).run()
    assert actual.get_potential_energy() == pytest.approx(expected.get_potential_energy(), abs=1e-4)
    for name in ("C11", "C12", "C44"):
        assert actual.info[name] == pytest.approx(expected.info[name], abs=0.05)


def test_vacancy_markers_have_no_energy(alloy, tmp_path):
    atoms, calc = alloy("fcc", 3, "Cu5Ni4X"), create_random_nep(tmp_path)
    model = create_model(atoms, calc, np.random.default_rng(1))
    model.sweep(0.3, 300)
    atoms.symbols = [model.species[kind] for kind in model.types]
    assert model.route == "compiled NEP" and model.accepted > 0
    assert model.energy == pytest.approx(calc.get_potential_energy(atoms[atoms.numbers > 0]), abs=5e-4)


def test_thread_count_does_not_change_forces_or_swaps(alloy, tmp_path, monkeypatch):
    outcomes = []
    for thread_count in "12":
        monkeypatch.setenv("SROASE_NUM_THREADS", thread_count)
        atoms = alloy("fcc", (20, 11, 11), "CuNi")
        atoms.rattle(0.05)
        model = create_model(atoms, create_random_nep(tmp_path), np.random.default_rng(1))
        model.sweep(0.1, len(atoms))
        assert model.mismatch() == 0
        outcomes.append(np.c_[model.types, model.evaluator.evaluate(model.atoms).forces])
    assert np.array_equal(*outcomes)


def test_a_kernel_that_disagrees_with_the_library_falls_back(alloy, tmp_path, monkeypatch):
    run_kernel = NEPEvaluator._run_force_kernel

    def run_wrong_kernel(self):
        energies, forces, virials = run_kernel(self)
        return energies + 0.01, forces, virials

    monkeypatch.setattr(NEPEvaluator, "_run_force_kernel", run_wrong_kernel)
    atoms, calc = alloy("fcc", 2, "CuNi"), create_random_nep(tmp_path)
    with pytest.warns(sro.SROWarning, match="differ from those of nep-adapters"):
        model = create_model(atoms, calc, np.random.default_rng(1))
    assert model.route != "compiled NEP"
    assert model.energy == pytest.approx(calc.get_potential_energy(atoms), abs=1e-9)


def test_a_potential_without_angular_descriptors_falls_back_with_the_reason(alloy, tmp_path):
    with pytest.warns(sro.SROWarning, match="no angular descriptors"):
        run = sro.MonteCarlo(alloy("fcc", 2, "CuNi"), 800, calc=create_random_nep(tmp_path, l_max="0 0 0"))
    assert not run.route.startswith("compiled")


def test_harmonics_satisfy_the_addition_theorem():
    first, second = (vector / np.linalg.norm(vector) for vector in np.random.default_rng(1).normal(size=(2, 3)))
    products = np.multiply(evaluate_harmonics(80, *first), evaluate_harmonics(80, *second))
    degrees = np.arange(1, 9)
    expected = (2 * degrees + 1) / (4 * np.pi) * eval_legendre(degrees, first @ second)
    assert np.add.reduceat(products, degrees**2 - 1) == pytest.approx(expected, abs=1e-12)


def test_rational_tanh_is_accurate_to_single_precision():
    x = np.linspace(0, 20, 2001)
    clipped = np.minimum(x, network._TANH_LIMIT)
    numerator, denominator = (
        evaluate_polynomial(coefficients, clipped**2)
        for coefficients in (network._TANH_NUMERATOR, network._TANH_DENOMINATOR)
    )
    assert clipped * numerator / denominator == pytest.approx(np.tanh(x), abs=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["MoTaVW-UNEP-v1-1200K", "CoCrNi-NEP89-800K", "CoCrNi-Wu2026-800K"])
def test_equilibrium_order_matches_the_reference(name, alloy, files, request):
    case = json.loads((request.config.rootpath / "tests/data/nep.json").read_text())[name]
    files(case["potential"])
    atoms = alloy(case["lattice"], case["size"], case["composition"], a=case["a"])
    run = sro.MonteCarloMD(atoms, case["temperature_K"], calc=case["potential"], seed=1)
    run.run(400)
    order = run.result.order
    for pair, expected in case["alpha"].items():
        first, second = map(order.species.index, pair.split("-"))
        allowed = 2 * np.hypot(order.stderr[:, first, second], case["stderr"][pair]) + [0.005, 0.01]
        assert (np.abs(order[pair] - expected) <= allowed).all(), (pair, order[pair])
