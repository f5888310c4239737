import csv
import json
from pathlib import Path

import ase.db
import numpy as np
import pytest
from ase.calculators.emt import EMT
from scipy import stats

import sroase as sro

pytest.importorskip("lammps")

SMALL_SURVEY = {"sizes": 3, "cells": 3, "executor": 1, "model": "rigid"}


@pytest.fixture(scope="module")
def database(tmp_path_factory):
    return tmp_path_factory.mktemp("survey") / "labels.db"


@pytest.fixture(scope="module")
def result(database):
    return sro.survey("CoCrNi", "Wang2023", temperatures_K=[300, 700], database=database, **SMALL_SURVEY)


def test_row_matches_recalculation_of_its_cells(result, database):
    row, calc, groups = result.rows[1], sro.get_calculator("Wang2023"), {"random": [], "ordered": []}
    for stored in ase.db.connect(database).select(natoms=108):
        atoms = stored.toatoms()
        alpha = sro.warren_cowley(atoms)["Co-Cr"][0]
        if alpha < 0.3:  # Excludes the cells of 300 K, whose alpha is much larger.
            group_name = "random" if alpha < 0.05 else "ordered"
            assert alpha == pytest.approx(0 if group_name == "random" else row["pair_alpha"], abs=0.01)
            groups[group_name].append(sro.ElasticFilter(atoms, calc=calc).run().info)
    assert [len(group) for group in groups.values()] == [row["random_cells"], row["ordered_cells"]] == [3, 3]
    for name in ("energy_per_atom", "C11", "C12", "C44"):
        random, ordered = (np.array([info[name] for info in group]) for group in groups.values())
        assert len(set(ordered)) == 3
        assert row[f"{name}_difference"] == pytest.approx(ordered.mean() - random.mean(), abs=1e-4)
        assert row[f"{name}_random_stderr"] == pytest.approx(stats.sem(random), rel=1e-3)
        assert row[f"{name}_significant"] == (stats.ttest_ind(ordered, random, equal_var=False).pvalue < 0.05)


def test_order_lowers_energy_and_phase_separation_is_unconverged(result):
    low_temperature_row, high_temperature_row = result.rows
    assert high_temperature_row["V_eV"]["Co-Cr"][0] == pytest.approx(-0.0286, abs=0.002)
    assert low_temperature_row["energy_per_atom_difference"] < high_temperature_row["energy_per_atom_difference"] < 0
    assert (
        low_temperature_row["long_range"],
        low_temperature_row["C44_converged"],
        low_temperature_row["design_error"],
    ) == ("phase separation", False, None)
    assert (high_temperature_row["long_range"], high_temperature_row["C44_converged"]) == (None, None)
    assert " nc" in str(result).splitlines()[2]
    assert " nc" not in str(result).splitlines()[3]


def test_extended_survey_calculates_only_new_cells(result, database):
    count_rows = ase.db.connect(database).count
    assert count_rows() == 1 + 9
    repeated = sro.survey("CoCrNi", "Wang2023", temperatures_K=700, database=database, **SMALL_SURVEY)
    assert (repeated.rows, count_rows()) == (result.rows[1:], 10)
    steps = []
    options = SMALL_SURVEY | {"sizes": [2, 3], "progress": lambda *step: steps.append(step)}
    extended = sro.survey("CoCrNi", "Wang2023", temperatures_K=700, database=database, **options)
    assert count_rows() == 16
    assert extended.rows[1]["C11_difference"] == result.rows[1]["C11_difference"]
    assert extended.rows[1]["C11_converged"] is not None
    assert steps == [("CoCrNi, Wang2023", done, 13) for done in range(14)]
    assert [list(line.get_ydata()) for line in sro.plot_sizes(extended).axes[1].lines[1:2]] == [
        [row["C11_difference"] for row in extended.rows]
    ]


def test_figure_and_csv_match_rows(result, tmp_path):
    points = [bars.lines[0].get_xdata()[0] for bars in sro.plot_survey(result).axes[3].containers]
    assert points == [row["C44_difference"] for row in result.rows]
    with pytest.raises(sro.InputError, match="one size"):
        sro.plot_sizes(result)
    renamed = type(result)([row | {"potential": "=1+1"} for row in result.rows])
    renamed.write(tmp_path / "s.csv")
    saved = list(csv.DictReader((tmp_path / "s.csv").read_text().splitlines()))
    assert [float(row["C44_difference"]) for row in saved] == points
    assert saved[0]["potential"] == "'=1+1"


def test_unstable_cells_give_nan_differences():
    survey_result = sro.survey("CoCrNi", "Wang2023", temperatures_K=700, settings={"steps": 1}, **SMALL_SURVEY)
    assert not survey_result.complete
    assert np.isnan(survey_result.rows[0]["C11_difference"])
    assert "6 of 6 cells" in str(survey_result)


def test_command_surveys_two_potentials(cli):
    line = "survey CuNi --lattice fcc --temperature 1500 --sizes 2 --cells 2 --potential Onat2014,EMT --workers 2"
    line += " --model rigid"
    status, out, _ = cli(*line.split(), "--json")
    rows = json.loads(out)["rows"]
    assert (status, [row["potential"] for row in rows]) == (0, ["Onat2014", "EMT"])
    assert abs(rows[0]["C11_random"] - rows[1]["C11_random"]) > 1
    assert json.loads(Path("survey.json").read_text())["rows"] == rows
    expected_names = ["survey.csv", "survey.csv.provenance.json", "survey.db", "survey.json", "survey.png"]
    assert sorted(path.name for path in Path().iterdir()) == expected_names


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"alloys": ["CuNi", "CuZr"]}, "Zr"),
        ({"alloys": []}, "no alloy"),
        ({"alloys": "Cu"}, "Pure Cu"),
        ({"alloys": "CuNiX"}, "vacancies"),
        ({"alloys": "Cu999Ni1"}, "Ni"),
        ({"calc": [EMT(), EMT()]}, "dict"),
        ({"calc": None}, "calculator"),
        ({"temperatures_K": [300, 0]}, "above zero"),
        ({"cells": 1}, "at least 2"),
        ({"sizes": [3, 10**6]}, "limit"),
        ({"lattice": "fc"}, "fcc"),
        ({"settings": {"stain": 0.1}}, "stain"),
    ],
)
def test_survey_rejects_invalid_input_before_calculating(changes, cause):
    steps = []
    defaults = {"alloys": "CuNi", "calc": EMT(), "temperatures_K": 300, "progress": lambda *step: steps.append(step)}
    with pytest.raises(sro.InputError, match=cause):
        sro.survey(**defaults | changes)
    assert steps == []


def test_default_model_anneals_at_each_temperature():
    survey_result = sro.survey(
        "CuNi", "Onat2014", temperatures_K=[600, 1000], sizes=2, cells=2, precision=0.02, executor=1
    )
    low_temperature_row, high_temperature_row = survey_result.rows
    assert low_temperature_row["model"] == "anneal" and low_temperature_row["V_eV"] != high_temperature_row["V_eV"]


def test_small_budget_falls_back_to_rigid_fit_with_warning():
    with pytest.warns(sro.SROWarning, match="budget"):
        survey_result = sro.survey("CuNi", "Onat2014", temperatures_K=900, sizes=2, cells=2, budget=300, executor=1)
    assert survey_result.rows[0]["model"] == "rigid" and "budget" in survey_result.warnings[0]


def test_melting_omits_only_its_row():
    options = {"sizes": 2, "cells": 2, "precision": 0.02, "executor": 1}
    with pytest.warns(sro.SROWarning, match="omits .*3000 K.*melted"):
        survey_result = sro.survey("CuNi", "Onat2014", temperatures_K=[3000, 800], **options)
    assert [row["temperature_K"] for row in survey_result.rows] == [800] and not survey_result.complete


def test_command_requires_a_potential(cli):
    status, output, errors = cli("survey", "CoCrNi", "--lattice", "fcc", "--temperature", 800)
    assert (status, output) == (2, "") and "--potential is required" in errors and "Wu2026" in errors
    assert not list(Path().iterdir())


def test_survey_rejects_size_above_limit():
    with pytest.raises(sro.InputError, match="size.*64"):
        sro.survey("CuNi", "Onat2014", temperatures_K=900, sizes=200)
