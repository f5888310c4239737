import json
import signal
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from ase.units import kB
from scipy.spatial.transform import Rotation

import sroase as sro
from sroase.kinetics.geometry import get_jump_environments
from sroase.kinetics.model import EnvironmentTerms
from sroase.kinetics.walk import VacancyWalk

DATA = Path(__file__).parents[1] / "data"
KT = kB * 900


def create_model(interactions=None, **options):
    return sro.MigrationModel(interactions, **{"barriers": {"Ni": 1.0}, "vacancy_concentration": 1e-9} | options)


@pytest.mark.parametrize(
    ("lattice", "size", "expected"), [("fcc", 10, 0.78145), ("bcc", 13, 0.72719), ("hcp", 13, 0.7813)]
)
def test_pure_metal_has_exact_correlation_factor_and_diffusivity(lattice, size, expected):
    atoms = sro.build_lattice(lattice, size, "Ni", a=3.0)
    run = sro.KineticMonteCarlo(atoms, 900, model=create_model(), seed=1)
    run.run(400)
    result, squared_a = run.result, 9e-20 * (2 if lattice == "hcp" else 1)
    assert result.correlation_factors["Ni"] == pytest.approx(expected, rel=0.01)
    assert result.diffusivities["Ni"] == pytest.approx(expected * squared_a * 1e4 * np.exp(-1 / KT), rel=0.01, abs=0)
    assert 0 < result.correlation_factor_errors["Ni"] < 0.005


def test_random_alloy_correlation_factors(alloy):
    model = create_model(barriers={"Ni": 1.0, "Cu": 1 - KT * np.log(10)})
    run = sro.KineticMonteCarlo(alloy("fcc", 10, "CuNi"), 900, model=model, seed=1)
    run.run(800)
    assert run.result.correlation_factors == pytest.approx({"Cu": 0.547, "Ni": 0.896}, rel=0.02)


@pytest.mark.slow
@pytest.mark.parametrize(("w1", "w2", "w4", "expected"), [(1, 10, 1, 0.2634), (2, 5, 2, 0.3815)])
def test_five_frequency_model(w1, w2, w4, expected):
    atoms = sro.build_lattice("fcc", 10, "Ni")
    atoms.symbols[np.flatnonzero((np.rint(atoms.get_scaled_positions() * 20) % 10 == 0).all(axis=1))] = "Cu"
    model = create_model(
        {"Cu-X": 4 * KT * np.log(w4), "Cu-Ni": 0},  # w3 = 1 / w4
        barriers={"Ni": 1.0, "Cu": 1 - KT * np.log(w2)},
        window_energies={"Ni": {"Cu": -KT * np.log(w1)}},
    )
    run = sro.KineticMonteCarlo(atoms, 900, model=model, shells=1, seed=1)
    run.run(8000)
    assert run.result.correlation_factors["Cu"] == pytest.approx(expected, rel=0.03)


@pytest.mark.parametrize(("lattice", "size"), [("fcc", 4), ("bcc", 5), ("hcp", (6, 6, 4))])
def test_rates_obey_detailed_balance_with_the_calculator_energy(alloy, lattice, size):
    rng, environments = np.random.default_rng(0), get_jump_environments(lattice)
    shapes = (3, 3), (3, len(environments.orbit_distances), 3), (3, environments.pair_orbits.max() + 1, 3, 3)
    terms = EnvironmentTerms(np.zeros(shapes[0]), *(rng.normal(0, 0.03, shape) for shape in shapes[1:]))
    interactions = {pair: rng.normal(0, 0.05, 4) for pair in ("Co-Cr", "Co-Ni", "Cr-Ni", "Co-X", "Cr-X", "Ni-X")}
    barriers = dict.fromkeys(("Co", "Cr", "Ni"), (1.0, 1.1) if lattice == "hcp" else 1.0)
    model = create_model(interactions, barriers=barriers, lattice=lattice, environment=terms)
    atoms = alloy(lattice, size, "CoCrNi")
    atoms = atoms[rng.permutation(len(atoms))]
    atoms.set_cell(atoms.cell.array @ Rotation.random(rng=rng).as_matrix(), scale_atoms=True)
    check_detailed_balance(atoms, model)


def test_triplets_enter_the_rates(alloy):
    interactions = sro.PairInteractions.read(DATA / "interactions-v2.json")
    assert interactions.expansion.basis.shapes
    atoms = alloy("fcc", 5, dict.fromkeys(interactions.species, 1))
    model = create_model(interactions, barriers=dict.fromkeys(interactions.species, 1.0))
    walk, (basis, _) = VacancyWalk(atoms, model, 1, np.random.default_rng(0)), interactions.coefficients()
    pair_model = replace(model, interactions={pair: interactions[pair] for pair in interactions.as_dict()["V_eV"]})
    pair_walk = VacancyWalk(atoms, pair_model, 1, np.random.default_rng(0))
    types, source = walk.types, walk.lattice.neighbors[0, 0]
    change = 2 * (walk.calculate_barriers(types, 0) - pair_walk.calculate_barriers(types, 0))[0]

    def calculate_mean_energy(atom_site, vacant_site):  # A vacancy has the many-body energy of the mean atom.
        energies = []
        for symbol in basis.species:
            cell = atoms.copy()
            cell.symbols[[atom_site, vacant_site]] = [atoms.symbols[int(source)], symbol]
            calculators = (sro.NIMMCalculator(item.interactions) for item in (model, pair_model))
            energies.append(np.subtract(*(calc.get_potential_energy(cell) for calc in calculators)))
        return np.average(energies, weights=[*basis.composition.values()])

    assert abs(change) > 1e-4
    assert change == pytest.approx(calculate_mean_energy(0, source) - calculate_mean_energy(source, 0), abs=1e-5)


def check_detailed_balance(atoms, model):
    walk, calc = VacancyWalk(atoms, model, 1, np.random.default_rng(0)), sro.NIMMCalculator(model.interactions)

    def calculate_energy(types, vacancy):
        atoms.symbols = np.array(walk.species)[types]
        atoms.numbers[vacancy] = 0
        return calc.get_potential_energy(atoms)

    for vacancy in range(4):
        for jump, source in enumerate(walk.lattice.neighbors[vacancy]):
            before, after = walk.types, walk.types
            after[vacancy] = before[source]
            forward = walk.calculate_barriers(before, vacancy)[jump]
            backward = walk.calculate_barriers(after, source)[walk.lattice.reverse[jump]]
            expected = calculate_energy(after, source) - calculate_energy(before, vacancy)
            assert forward - backward == pytest.approx(expected, abs=1e-5)


@pytest.mark.slow
def test_alpha_against_time_matches_an_independent_program(alloy):
    case = json.loads((DATA / "kinetics.json").read_text())
    model, results = create_model(case["interactions"], barriers=case["barriers"]), []
    for seed in range(12):
        run = sro.KineticMonteCarlo(alloy("fcc", 20, "CoCrNi", seed=seed), 900, model=model, shells=1, seed=seed)
        run.run(duration_s=41)
        results.append(run.result)
        assert run.result.times_s[-1] == 41
    for pair, expected in case["alpha"].items():
        values = [np.interp(case["times_s"][:3], result.times_s, result.alpha[pair][:, 0]) for result in results]
        assert np.mean(values, axis=0) == pytest.approx(expected[:3], abs=0.005)


def test_long_time_alpha_matches_swap_monte_carlo(alloy, cocrni_model):
    atoms = alloy("fcc", 8, "CoCrNi")
    formula, positions = atoms.get_chemical_formula(), atoms.positions.copy()
    run = sro.KineticMonteCarlo(atoms, 900, model=cocrni_model, seed=1)
    run.run(1000)
    assert atoms.get_chemical_formula() == formula
    assert np.array_equal(atoms.positions, positions)
    assert sro.warren_cowley(atoms)["Co-Cr"] == pytest.approx(run.result.alpha["Cr-Co"][-1])
    sampler = sro.MonteCarlo(atoms, 900, calc=sro.NIMMCalculator(cocrni_model.interactions), shells=2, seed=1)
    sampler.run(1000)
    for pair in ("Co-Cr", "Co-Ni", "Cr-Ni"):
        assert run.result.alpha[pair][250:].mean(axis=0) == pytest.approx(sampler.get_sro()[pair], abs=0.005)
    # In tests/data/kinetics.json, Co-Cr makes 1 - 1/e of its change in about 7.5 s at a vacancy concentration of 1e-9.
    assert run.result.relaxation_times_s["Co-Cr"] == pytest.approx(7.5e-9 / run.result.vacancy_concentration, rel=0.6)


def test_round_trips_are_drawn_at_once_with_exact_statistics():
    """A solute that exchanges 1e6 times faster than its host has f = 7 F3 + 2 over 2e6, with 7 F3 = 5.15."""
    atoms = sro.build_lattice("fcc", 6, "Ni")
    atoms.symbols[0] = "Cu"
    model = create_model(barriers={"Ni": 1.5, "Cu": 1.5 - KT * np.log(1e6)})
    run = sro.KineticMonteCarlo(atoms, 900, model=model, shells=1, seed=1)
    run.run(4000)
    assert run.result.correlation_factors["Cu"] == pytest.approx(7.15 / 2e6, rel=0.15)
    assert run.result.times_s[-1] == pytest.approx(4000 / (12e4 * np.exp(-1.5 / KT)), rel=0.02)


def test_trapped_vacancy_is_reported_and_does_not_hang():
    atoms = sro.build_lattice("fcc", 6, "Ni")
    atoms.symbols[0] = "Cu"
    options = {"barriers": {"Ni": 1.0, "Cu": 3.0}, "window_energies": {"Ni": {"Cu": -0.5}}}
    run = sro.KineticMonteCarlo(atoms, 900, model=create_model({"Cu-X": 2.0, "Cu-Ni": 0}, **options), seed=1)
    with pytest.raises(sro.CalculationError, match=r"max_hops.*trapped"):
        run.run(duration_s=1e6, max_hops=1e8)
    with pytest.warns(sro.SROWarning, match="trapped"):
        run.run(10)


def test_frozen_alloy_passes_time_without_hops(alloy, cocrni_model):
    run = sro.KineticMonteCarlo(alloy("fcc", 4, "CoCrNi"), 4, model=cocrni_model, seed=1)
    run.run(duration_s=1e9)
    assert (run.result.times_s[-1], run.result.hop_count) == (1e9, 0)
    with pytest.raises(sro.CalculationError, match="immobile"):
        run.run(1)


def test_interrupted_run_resumes_exactly(alloy, cocrni_model, tmp_path):
    def create_run(**options):
        return sro.KineticMonteCarlo(alloy("fcc", 4, "CoCrNi"), 900, model=cocrni_model, **options)

    def interrupt():
        raise KeyboardInterrupt

    expected, first = create_run(seed=1), create_run(seed=1, restart=tmp_path / "run.restart")
    expected.run(60)
    first.attach(interrupt, -35)
    with pytest.raises(KeyboardInterrupt):
        first.run(60)
    resumed = create_run(restart=tmp_path / "run.restart")
    resumed.run(60 - resumed.nsteps)
    assert resumed.result.as_dict() == expected.result.as_dict()
    assert resumed.atoms == expected.atoms
    with pytest.raises(sro.InputError, match="differs in temperature_K"):
        sro.KineticMonteCarlo(first.atoms, 800, model=cocrni_model, restart=tmp_path / "run.restart")


def test_signal_during_hops_keeps_their_time(alloy, cocrni_model, monkeypatch):
    expected, run = (sro.KineticMonteCarlo(alloy("fcc", 4, "CoCrNi"), 900, model=cocrni_model, seed=1) for _ in "ab")
    expected.run(3)
    advance = VacancyWalk.advance

    def advance_and_interrupt(*arguments):
        elapsed_s = advance(*arguments)
        signal.raise_signal(signal.SIGTERM)  # A background job inherits SIGINT as ignored.
        return elapsed_s

    with monkeypatch.context() as patch:
        patch.setattr(VacancyWalk, "advance", advance_and_interrupt)
        with pytest.raises(KeyboardInterrupt):
            run.run(3)
    run.run(2)
    assert run.result.as_dict() == expected.result.as_dict()


def test_stored_restart_opens(alloy, cocrni_model, tmp_path):
    path = tmp_path / "run.restart"
    path.write_bytes((DATA / "kinetic-v1.restart").read_bytes())
    run = sro.KineticMonteCarlo(alloy("fcc", 3, "CoCrNi"), 900, model=cocrni_model, shells=1, restart=path)
    assert run.nsteps == 2
    assert run.result.hop_count >= 216


def test_thermal_displacements_do_not_change_the_run(alloy, cocrni_model):
    atoms = alloy("fcc", 6, "CoCrNi")
    atoms.rattle(0.08, seed=1)
    run = sro.KineticMonteCarlo(atoms, 900, model=cocrni_model, seed=1)
    run.run(100)
    assert run.result.alpha["Co-Cr"][-50:, 0].mean() == pytest.approx(-0.15, abs=0.02)


def test_unsupported_structures_are_refused(alloy, cocrni_model):
    slab = alloy("fcc", 4, "CoCrNi")
    slab.center(vacuum=8, axis=2)
    cases = [
        (slab, "periodic fcc"),
        (alloy("fcc", 4, "CoCrNi")[1:], "every site"),
        (alloy("sc", 5, "CoCrNi"), "periodic fcc"),
        (alloy("fcc", (4, 4, 1), "CoCrNi"), "Repeat the cell"),
        (alloy("fcc", 4, "CoCrFe"), "no barrier for Fe"),
    ]
    for atoms, message in cases:
        with pytest.raises(sro.InputError, match=message):
            sro.KineticMonteCarlo(atoms, 900, model=cocrni_model)
