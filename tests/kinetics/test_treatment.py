import json
from dataclasses import replace

import numpy as np
import pytest

import sroase as sro
from sroase.cli.heat_treat import parse_schedule
from sroase.kinetics.treatment import split_schedule

AGAU_OPTIONS = {"lattice": "fcc", "min_temperature_K": 400, "max_temperature_K": 1000, "tolerance": 0.025, "seed": 1}


@pytest.fixture(scope="module")
def agau_model():
    return sro.MigrationModel({"Ag-Au": 0.03}, barriers={"Ag": 0.7, "Au": 0.8}, vacancy_formation_energy=1.0)


def test_holds_integrate_the_rate_along_a_ramp():
    _, durations_s, temperatures_K = np.transpose(split_schedule([(0, 900), (0, 800), (500, 300), (600, 300)]))
    dense_K = np.linspace(800, 300, 100_001)
    assert durations_s.sum() == pytest.approx(600)
    expected = np.trapezoid(np.exp(-30_000 / dense_K), dx=500 / 100_000)
    assert durations_s @ np.exp(-30_000 / temperatures_K) == pytest.approx(expected, rel=0.01, abs=0)


@pytest.mark.slow
def test_cooling_matches_kinetic_monte_carlo_without_swaps(alloy, agau_model):
    atoms, reference = alloy("fcc", 16, "AgAu"), alloy("fcc", 16, "AgAu", seed=1)
    treatment = sro.simulate_heat_treatment(atoms, agau_model, [(0, 1000), (60, 400)], shells=1, seed=1)
    for temperature_K in np.arange(645, 470, -10):  # Order relaxes within 0.1 s at 645 K.
        run = sro.KineticMonteCarlo(reference, temperature_K, model=agau_model, shells=1, seed=int(temperature_K))
        run.run(duration_s=1)
    final_alpha = sro.warren_cowley(atoms, 1)["Ag-Au"]
    assert final_alpha == pytest.approx(sro.warren_cowley(reference, 1)["Ag-Au"], abs=0.01)
    assert final_alpha == pytest.approx(treatment.alpha["Ag-Au"][-1])
    sampler = sro.MonteCarlo(
        reference, treatment.freezing_temperature_K, calc=sro.NIMMCalculator({"Ag-Au": 0.03}), seed=1
    )
    sampler.run(100)
    assert sampler.get_sro()["Ag-Au"] == pytest.approx(final_alpha, abs=0.004)
    assert "equilibrium vacancies" in str(treatment)


def test_year_long_hold_reaches_equilibrium_and_cold_hold_changes_nothing(alloy, agau_model):
    atoms = alloy("fcc", 10, "AgAu")
    numbers = atoms.numbers.copy()
    assert sro.simulate_heat_treatment(atoms, agau_model, [(0, 150), (3e7, 150)], seed=1).freezing_temperature_K is None
    assert np.array_equal(atoms.numbers, numbers)
    treatment = sro.simulate_heat_treatment(atoms, agau_model, [(0, 600), (3e7, 600)], seed=1)
    assert treatment.alpha["Ag-Au"][-1, 0] == pytest.approx(treatment.equilibrium_alpha["Ag-Au"][-1, 0], abs=0.015)
    assert treatment.times_s[-1] == 3e7
    assert not treatment.warnings


def test_coarsening_beyond_max_hops_is_reported(alloy, agau_model):
    model = replace(agau_model, interactions={"Ag-Au": -0.15})
    with pytest.warns(sro.SROWarning, match="swaps"):
        sro.simulate_heat_treatment(alloy("fcc", 8, "AgAu"), model, [(0, 600), (3e7, 600)], max_hops=1e5, seed=1)


@pytest.mark.parametrize(
    "schedule", [[], [(0, 900)], [(5, 900), (1, 300)], [(0, 900), (1, -5)], [(0, 900), (0, 300)], "hot"]
)
def test_invalid_schedule_is_refused(alloy, agau_model, schedule):
    with pytest.raises(sro.InputError, match="schedule"):
        sro.simulate_heat_treatment(alloy("fcc", 4, "AgAu"), agau_model, schedule)


@pytest.mark.parametrize("options", [{}, {"solution_temperature_K": 950, "min_hold_s": 60}])
def test_designed_schedule_gives_the_target_on_another_cell(alloy, agau_model, options):
    design = sro.design_heat_treatment(sro.SROTarget("AgAu", {"Ag-Au": -0.11}), agau_model, **AGAU_OPTIONS, **options)
    assert design.reachable
    assert design.duration_range_s[0] < design.duration_s < min(design.duration_range_s[1], 600)
    assert design.duration_s >= 2 * options.get("min_hold_s", 0)
    treatment = sro.simulate_heat_treatment(alloy("fcc", 14, "AgAu"), agau_model, design.schedule, seed=2)
    assert treatment.alpha["Ag-Au"][-1, 0] == pytest.approx(-0.11, abs=0.025)


def test_unreachable_target_gives_the_closest_treatment(agau_model):
    target = sro.SROTarget("AgAu", {"Ag-Au": {"110": -0.3}})
    with pytest.warns(sro.SROWarning, match="No treatment"):
        design = sro.design_heat_treatment(target, agau_model, max_duration_s=600, **AGAU_OPTIONS)
    assert not design.reachable
    assert design.duration_s <= 600
    assert design.values[0][3] == pytest.approx(-0.11, abs=0.025)  # This takes a few minutes.


def test_schedule_text_has_units():
    assert parse_schedule("0=1400K, 2min=600C,1.5h=300") == [(0, 1400), (120, 873.15), (5400, 300)]


def test_commands_fit_apply_and_design(cli, alloy, agau_model):
    options = "--lattice fcc --potential Onat2014 --temperature 900 --workers 1 -o nickel.json --plot"
    assert cli("barriers", "Ni", *options.split())[0] == 0
    assert sro.MigrationModel.read("nickel.json").barriers["Ni"] == pytest.approx(0.83, abs=0.01)

    replace(agau_model, lattice="fcc", composition="AgAu").write("model.json")
    sro.write("cell.extxyz", alloy("fcc", 6, "AgAu"))
    command = ["heat-treat", "--migration", "model.json", "--seed", "1", "--plot", "--json"]
    status, output, _ = cli(*command, "cell.extxyz", "--schedule", "0s=700K,1min=450K", "-o", "cooled.extxyz")
    assert status == 0
    assert sro.warren_cowley(sro.read("cooled.extxyz"))["Ag-Au"] == pytest.approx(
        json.loads(output)["alpha"]["Ag-Au"][-1]
    )
    report = cli("report", "cooled.extxyz")[1]
    assert "kinetic Monte Carlo" in report and "NIMMCalculator" not in report + output

    sro.SROTarget("AgAu", {"Ag-Au": -0.1}).write("measured.csv")
    status, output, _ = cli(*command, "--target", "measured.csv", "--max-duration", "1min", "--tolerance", "0.03")
    assert status == 0
    assert json.loads(output)["schedule"][-1][0] <= 60
    assert cli(*command, "cell.extxyz", "--schedule", "0s=700K,1m=450K")[0] == 2
