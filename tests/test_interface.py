"""Conventions shared by the public classes and functions."""

import json

import numpy as np
import pytest
from ase.build import bulk
from ase.calculators.emt import EMT

import sroase as sro
from sroase.execution.executors import SerialExecutor

pytestmark = pytest.mark.filterwarnings("ignore::sroase.SROWarning")


def build_cell(size=1):
    atoms = bulk("Cu", a=3.57, cubic=True).repeat(size)
    atoms.symbols[::2] = "Ni"
    return atoms


def sample_energy(calc):
    sampler = sro.MonteCarlo(build_cell(2), 500, calc=calc, seed=1)
    sampler.run(1)
    return sampler.result.energy


def run_closed_loop(calc, **options):
    loop = sro.ClosedLoop(build_cell(), "CuNi", {"energy": "min"}, calc, executor=1, seed=1, **options)
    loop.run(evaluations=2)
    return loop.result["energy"]


def fit_first_shell(calc, **options):
    return sro.fit_interactions(build_cell(2), "CuNi", calc, shells=1, cells=12, seed=1, **options).V[0, 0, 1]


CALCULATOR_CALLS = {
    "relax": lambda calc: sro.relax(build_cell(), calc).energy,
    "ElasticFilter": lambda calc: sro.ElasticFilter(build_cell(), calc=calc).run().info["C11"],
    "screen": lambda calc: sro.ElasticFilter.screen([build_cell()], calc=calc)[0].info["C11"],
    "phonons": lambda calc: sro.phonons(bulk("Cu"), calc=calc, supercell=2, mesh=2).lowest_frequency,
    "label": lambda calc: sro.label([build_cell()], calc, executor=1)[0]["C11"],
    "training_set": lambda calc: sro.training_set(build_cell(), "CuNi", calc, count=1, executor=1, seed=1)[0]["C11"],
    "fit_interactions": fit_first_shell,
    "MonteCarlo": sample_energy,
    "ClosedLoop": run_closed_loop,
}


@pytest.mark.parametrize("calculate", CALCULATOR_CALLS.values(), ids=CALCULATOR_CALLS)
def test_calc_accepts_catalogue_name(calculate):
    assert calculate("emt") == calculate(EMT())
    with pytest.raises(sro.InputError, match="Unknown potential"):
        calculate("Nobody1999")


def test_relax_defaults_to_attached_calculator():
    atoms = build_cell()
    atoms.calc = EMT()
    assert (
        sro.relax(atoms).energy == sro.relax(build_cell(), EMT(), relax_cell=True).energy < atoms.get_potential_energy()
    )


def test_fit_is_independent_of_executor():
    assert fit_first_shell("EMT", executor=1) == fit_first_shell("EMT", executor=None)


def test_gradient_designer_accepts_shells_none():
    assert len(sro.GradientDesigner(build_cell(2), sro.SROTarget.random("CuNi", 1), shells=None).shells) == 1


PROGRESS_CALLS = {
    "analyze_trajectory": lambda progress: sro.analyze_trajectory([build_cell(2)] * 3, progress=progress),
    "ElasticFilter": lambda progress: sro.ElasticFilter(build_cell(), calc="EMT").run(progress=progress),
    "fit_interactions": lambda progress: fit_first_shell("EMT", progress=progress),
    "fit on an executor": lambda progress: fit_first_shell("EMT", progress=progress, executor=SerialExecutor()),
    "label": lambda progress: sro.label([build_cell()] * 2, len, executor=1, progress=progress),
    "training_set": lambda progress: sro.training_set(
        build_cell(), "CuNi", len, count=2, executor=1, progress=progress
    ),
    "ClosedLoop": lambda progress: run_closed_loop("EMT", progress=progress),
    "predict": lambda progress: sro.predict(
        "CuNi", "EMT", temperature_K=900, shells=1, cells=6, size=3, sweeps=20, seed=1, progress=progress
    ),
}


@pytest.mark.parametrize("operation", PROGRESS_CALLS.values(), ids=PROGRESS_CALLS)
def test_progress_increases_from_zero_to_total(operation):
    stages = {}
    operation(lambda stage, done, total: stages.setdefault((stage, total), []).append(done))
    assert stages
    for (stage, total), done in stages.items():
        assert isinstance(stage, str) and (done[0], done[-1]) == (0, total) and (np.diff(done) > 0).all()
    with pytest.raises(sro.InputError, match="progress must be a function"):
        operation(True)


def test_results_convert_to_table_and_json():
    pairs, atoms = {"Cu-Ni": 0.01}, build_cell(2)
    scan = sro.MonteCarlo(atoms, 900, calc=sro.NIMMCalculator(pairs), seed=1).scan([900, 800], 20)
    labels = sro.training_set(
        atoms, "CuNi", lambda structure: sro.warren_cowley(structure)["Cu-Ni"][0], count=6, executor=1, seed=1
    )
    surrogate, relaxed = sro.Surrogate.fit(labels, "value"), sro.relax(build_cell(), "EMT")
    nimm, predicted = sro.solve_nimm(pairs, "CuNi", 900), surrogate.predict(atoms)
    modes = sro.phonons(bulk("Cu"), calc="EMT", supercell=2, mesh=2)
    for result, extract, expected in [
        (scan, lambda data: data["points"][1]["alpha"]["Cu-Ni"][0], scan["Cu-Ni"][1, 0]),
        (nimm, lambda data: data["alpha"]["Cu-Ni"][0], nimm["Cu-Ni"][0]),
        (labels[0], lambda data: data["values"]["value"], labels[0]["value"]),
        (surrogate, lambda data: data["rmse"], surrogate.rmse),
        (predicted, lambda data: data["errors"]["value"], predicted.error("value")),
        (relaxed, lambda data: data["energy"], relaxed.energy),
        (modes, lambda data: data["lowest_frequency"], modes.lowest_frequency),
    ]:
        assert extract(json.loads(json.dumps(result.as_dict()))) == expected
        assert repr(result) == str(result.table()) and "<table>" in result._repr_html_()


def test_plot_rejects_wrong_argument_type():
    with pytest.raises(sro.InputError, match="path is the third argument"):
        sro.plot_order(build_cell(), "order.png")
    with pytest.raises(sro.InputError, match="not a ClosedLoop"):
        sro.plot_design(sro.ClosedLoop(build_cell(), "CuNi", {"energy": "min"}, "EMT"))
