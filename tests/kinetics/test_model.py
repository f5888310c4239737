from dataclasses import replace
from pathlib import Path

import ase.db
import numpy as np
import pytest
from ase.units import kB

import sroase as sro
from sroase.kinetics.geometry import JumpLattice, get_jump_environments
from sroase.kinetics.model import EnvironmentTerms, calculate_effective_rate
from sroase.kinetics.regression import JumpSample, fit_environment
from sroase.kinetics.walk import VacancyWalk
from sroase.workflows import migration

DATA = Path(__file__).parents[1] / "data"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"barriers": {"Ni": 105}}, "kJ/mol"),
        ({"barriers": {"Ni": -1}}, "barriers"),
        ({"barriers": [1.0]}, "dict by element"),
        ({"attempt_frequency_THz": 1e13}, "in THz"),
        ({"vacancy_concentration": None}, "exactly one"),
        ({"vacancy_formation_energy": 1.5}, "exactly one"),
        ({"vacancy_concentration": 0.5}, "independent vacancies"),
        ({"window_energies": {"Ni": {"Cu": 0.1}}}, "window_energies"),
    ],
)
def test_invalid_model_is_refused(options, message):
    with pytest.raises(sro.InputError, match=message):
        sro.MigrationModel(None, **{"barriers": {"Ni": 1.0}, "vacancy_concentration": 1e-9} | options)


def test_vacancy_concentration_averages_boltzmann_factors():
    model = sro.MigrationModel(
        None, barriers={"Ni": 1}, vacancy_formation_energy=[1.2, 1.6], vacancy_formation_entropy_kB=2
    )
    expected = np.exp(2) * np.exp(-np.array([1.2, 1.6]) / (kB * 800)).mean()
    assert model.get_vacancy_concentration(800) == pytest.approx(expected, abs=0, rel=1e-9)
    assert "equilibrium vacancies" in model.describe_times(800)


def test_effective_rate_has_the_known_limits():
    assert calculate_effective_rate(2.0, 4) == pytest.approx(0, abs=1e-6)  # The geometric mean, by duality.
    assert calculate_effective_rate(0.1, 12) == pytest.approx(0.1**2 * (1 / 2 - 2 / 12), rel=0.01)


def test_stored_model_opens_and_round_trips(alloy, tmp_path):
    model = sro.MigrationModel.read(DATA / "migration-v1.json")
    model.write(tmp_path / "copy.json")
    assert sro.MigrationModel.read(tmp_path / "copy.json").as_dict() == model.as_dict()
    # The coefficients belong to orbits by their order, so a change of that order would change this sum.
    atoms = sro.build_lattice("fcc", 4, "Cu")
    atoms.symbols[np.flatnonzero(np.arange(256) ** 2 % 7 == 1)] = "Ni"
    walk = VacancyWalk(atoms, model, 1, np.random.default_rng(0))
    assert np.square(walk.calculate_barriers(walk.types, 0)).sum() == pytest.approx(5.41822, abs=1e-4)
    (tmp_path / "copy.json").write_text((DATA / "migration-v1.json").read_text().replace('"fcc"', '"bcc"'))
    with pytest.raises(sro.InputError, match="environment terms"):
        sro.MigrationModel.read(tmp_path / "copy.json")


@pytest.mark.parametrize(("lattice", "size"), [("fcc", 4), ("bcc", 5), ("hcp", (6, 6, 4))])
def test_regression_recovers_a_known_model(alloy, lattice, size):
    rng, environments, cell = np.random.default_rng(0), get_jump_environments(lattice), alloy(lattice, size, "CuNi")
    shapes = (3, 2), (2, len(environments.orbit_distances), 2), (2, environments.pair_orbits.max() + 1, 2, 2)
    terms = EnvironmentTerms(*(rng.normal(0, 0.02, shape) for shape in shapes))
    options = {"barriers": {"Cu": 2.0, "Ni": 2.2}, "vacancy_concentration": 1e-9, "composition": "CuNi"}
    exact_model = sro.MigrationModel({"Cu-Ni": [0.03, -0.01]}, lattice=lattice, environment=terms, **options)
    walk, jump_lattice, samples = VacancyWalk(cell, exact_model, 1, rng), JumpLattice(cell, 1), []
    for jump in rng.integers(len(jump_lattice.reverse), size=220):
        types, source = rng.permutation(walk.types), jump_lattice.neighbors[0, jump]
        types[0] = types[source]
        barrier = walk.calculate_barriers(types, 0)[jump]
        change = barrier - walk.calculate_barriers(types, source)[jump_lattice.reverse[jump]]
        samples.append(JumpSample(types, 0, jump, barrier, change))
    model = fit_environment(replace(exact_model, environment=None), cell, samples)
    assert model.cross_validated_error < 1e-3
    types = rng.permutation(walk.types)
    barriers = VacancyWalk(cell, model, 1, rng).calculate_barriers(types, 5)
    assert barriers == pytest.approx(walk.calculate_barriers(types, 5), abs=1e-3)


def test_fit_reports_failed_paths_and_resumes_from_the_database(tmp_path, monkeypatch):
    relax_band, call_count = migration.relax_band, 0

    def fail_first_path(*arguments):
        nonlocal call_count
        if (call_count := call_count + 1) == 1:
            raise sro.CalculationError("The final state of the jump is unstable: atoms left their sites.")
        return relax_band(*arguments)

    def fit_model():
        options = {"interactions": {"Cu-Ni": -0.01}, "vacancy_formation_energy": 1.3, "database": tmp_path / "paths.db"}
        with pytest.warns(sro.SROWarning, match="1 of 12 NEB paths failed"):
            return sro.fit_migration_model(
                "CuNi", "Onat2014", temperature_K=900, a=3.57, size=3, path_count=12, executor=1, **options
            )

    monkeypatch.setattr(migration, "relax_band", fail_first_path)
    model = fit_model()
    assert len(model.diagnostics["barriers"]) == 11
    assert model.barriers == pytest.approx({"Cu": 0.75, "Ni": 0.75}, abs=0.1)
    assert fit_model().as_dict() == model.as_dict()
    assert call_count == ase.db.connect(tmp_path / "paths.db").count() == 12


def test_scaling_reproduces_measured_diffusivities(alloy):
    model = sro.MigrationModel(None, barriers={"Cu": 1.0, "Ni": 1.0}, vacancy_formation_energy=1.5)
    atoms, measured = alloy("fcc", 8, "CuNi"), {"Cu": 6e-17, "Ni": 2e-17}
    scaled_model = sro.scale_migration_model(model, atoms, {1100: measured}, seed=1)
    run = sro.KineticMonteCarlo(atoms, 1100, model=scaled_model, seed=2)
    run.run(500)
    assert run.result.diffusivities == pytest.approx(measured, rel=0.05, abs=0)
    assert run.result.time_factor < model.get_time_factor(1100) / 4


def test_scaling_at_two_temperatures_gives_the_activation_energy():
    """Self-diffusion of Ni has Q = 287 kJ/mol, or 2.975 eV, and D0 = 2.26e-4 m^2/s."""
    model = sro.MigrationModel(None, barriers={"Ni": 1.0}, vacancy_formation_energy=1.8)
    measured = {T: {"Ni": 2.26e-4 * np.exp(-2.975 / (kB * T))} for T in (1000, 1500)}
    scaled_model = sro.scale_migration_model(model, sro.build_lattice("fcc", 8, "Ni", a=3.52), measured, seed=1)
    assert scaled_model.barriers["Ni"] == pytest.approx(2.975 - 1.8, abs=0.005)
    assert scaled_model.attempt_frequency_THz["Ni"] == pytest.approx(2.26e-4 / (0.78145 * 3.52**2 * 1e-8), rel=0.05)
