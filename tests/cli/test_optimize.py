import json
from pathlib import Path

import pytest
from matplotlib.image import imread

import sroase as sro

BASE_COMMAND = [
    "optimize",
    "CoCrNi",
    "--lattice",
    "fcc",
    "--size",
    2,
    "--potential",
    "Wang2023",
    "--workers",
    1,
    "--seed",
    1,
]


def test_optimized_structure_meets_target_and_rerun_reuses_labels(cli):
    command = [*BASE_COMMAND, "--property", "C11=252", "--tol", 0.1, "--database", "labels.db"]
    status, out, err = cli(
        *command, "-o", "a.extxyz", "--relaxed", "r.data", "--surrogate", "s.json", "--plot", "--json"
    )
    result, atoms = json.loads(out), sro.read("a.extxyz")
    recalculated = sro.ElasticFilter(atoms, calc=sro.get_calculator("Wang2023")).run()
    assert (status, err.count("sroase: "), "wrong sign" in err) == (0, 1, True)
    assert recalculated.info["C11"] == pytest.approx(252, abs=0.1)
    assert result["verified"]["C11"] == pytest.approx(recalculated.info["C11"], abs=1e-3)
    assert sro.read("r.data").get_volume() == pytest.approx(recalculated.get_volume())
    assert sro.Surrogate.read("s.json").predict(atoms)["C11"] == pytest.approx(252, abs=2)
    assert imread("optimize.png").std() > 0 and len(result["trials"]) == result["evaluations"]
    status, out, _ = cli(*command)
    assert status == 0 and "Converged after 0 evaluations" in out


def test_unmet_target_exits_1_and_writes_closest_structure(cli):
    targets = ["--property", "C11=400,energy=min", "--tol", 1, "--tol", "energy=0.002"]
    status, out, _ = cli(*BASE_COMMAND, *targets, "--evaluations", 3, "-o", "a.extxyz", "--json")
    result = json.loads(out)
    assert status == 1 and result["tol"] == {"C11": 1, "energy_per_atom": 0.002} and "range seen" in result["reason"]
    assert sro.read("a.extxyz").info["sro_design"]["verified"]["C11"] == result["range"]["C11"][1]


def test_unverified_structure_is_not_written(cli):
    status, out, _ = cli("optimize", "CuNi", "--lattice", "sc", "--size", 2, "--potential", "EMT", "--workers", 1,
                         "--property", "C11=200", "--evaluations", 2, "--seed", 1, "-o", "a.extxyz")  # fmt: skip
    assert status == 1 and "unstable" in out and not Path("a.extxyz").exists()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--property", "C11"], "C11=252.5"),
        (["--property", "C11=252,5"], "C11=252.5"),
        (["--property", "C13=1"], "Unknown property"),
        (["--property", "C11=252GPa"], "finite number"),
        (["--property", "C11=1", "--property", "c11=2"], "twice"),
        (["--property", "C11=1", "--tol", "-1"], "tol"),
        (["--property", "C11=1", "--potential", "EMT"], "no parameters"),
        (["--property", "C11=1", "--scheduler", "scheduler.json"], "not allowed with"),
        (["--property", "C11=1", "-o", "none/a.extxyz"], "Cannot write"),
        (["--property", "C11=1", "--plot", "a.txt"], "figure file"),
    ],
)
def test_invalid_input_exits_2_with_one_line(cli, options, message):
    status, out, err = cli(*BASE_COMMAND, *options, "--database", "labels.db")
    assert (status, out, err.count("\n")) == (2, "", 1) and message in err
    assert not Path("labels.db").exists()
