import json
import signal
from pathlib import Path

import numpy as np
import pytest

import sroase as sro
from sroase.sampling.md_sampler import MDSampler

pytestmark = pytest.mark.filterwarnings("ignore::sroase.SROWarning")


def test_each_run_equals_single_run_with_its_seed(alloy, tmp_path):
    atoms = alloy("fcc", 2, "CuNi")
    anneals = sro.anneal(
        atoms, [600, 900], "Onat2014", runs=2, sweeps=4, seed=5, executor=1, restart=tmp_path / "r.json"
    )
    single_run = sro.MonteCarloMD(atoms.copy(), 900, calc="Onat2014", seed=7)
    single_run.run(4)
    assert atoms == alloy("fcc", 2, "CuNi") and anneals.temperatures_K.tolist() == [600, 600, 900, 900]
    assert (
        np.array_equal(anneals["Cu-Ni"][2], single_run.result.order["Cu-Ni"])
        and anneals.structures[2] == single_run.atoms
    )
    assert sorted(path.name for path in tmp_path.iterdir()) == [f"r-{T}K-{n}.json" for T in (600, 900) for n in (1, 2)]
    assert any("not equilibrated" in text for text in anneals.warnings)


def test_command_runs_temperatures_on_workers(alloy, cli):
    sro.write("cell.extxyz", alloy("fcc", 2, "CuNi"))
    command = "anneal --temperature 600,900 cell.extxyz --potential Onat2014 --sweeps 3 --workers 2 --json --plot"
    status, out, err = cli(*command.split(), "-o", "Cu0.5Ni0.5.data", "--quench")
    assert status == 0 and [point["temperature_K"] for point in json.loads(out)["points"]] == [600, 900]
    assert "A sweep takes about" in err and Path("anneal.png").exists()
    quenched = sro.read("Cu0.5Ni0.5-900K.data")
    quenched.calc = sro.get_calculator("Onat2014")
    assert abs(quenched.get_forces()).max() < 0.01 and abs(quenched.get_stress()[:3].mean()) * 160.2 < 0.05


def test_melting_writes_last_structure(alloy, cli):
    sro.write("cell.extxyz", alloy("fcc", 3, "CuNi"))
    command = "anneal cell.extxyz --potential Onat2014 --temperature 4000 --seed 1 -o last.data"
    status, _, err = cli(*command.split())
    assert status == 1 and "melted" in err and "last.data" in err and len(sro.read("last.data")) == 108


@pytest.fixture
def anneal_cli(alloy, cli):
    sro.write("cell.extxyz", alloy("fcc", 3, "CuNi"))
    return lambda arguments, file="cell.extxyz": cli(
        "anneal", file, "--potential", "Onat2014", "--seed", 1, *arguments.split()
    )


@pytest.fixture
def sigterm_above_700_K(monkeypatch):
    original_sweep = MDSampler.run_sweep

    def sweep(sampler, kT):
        if kT > 0.06 and sampler.state.trials:
            signal.raise_signal(signal.SIGTERM)
        return original_sweep(sampler, kT)

    monkeypatch.setattr(MDSampler, "run_sweep", sweep)


def test_potential_is_required(alloy, cli):
    sro.write("cell.extxyz", alloy("fcc", 2, "CoCrNi"))
    status, _, err = cli("anneal", "cell.extxyz", "--temperature", 800)
    assert status == 2 and "Wu2026" in err


def test_failed_run_keeps_an_earlier_result_and_trajectory(anneal_cli):
    anneal_cli("--temperature 800 --sweeps 2 -o result.extxyz --trajectory t.traj")
    contents = [Path(name).read_bytes() for name in ("result.extxyz", "t.traj")]
    status, _, err = anneal_cli("--temperature 8000 -o result.extxyz --trajectory t.traj")
    assert status == 1 and "result.extxyz is unchanged" in err
    assert [Path(name).read_bytes() for name in ("result.extxyz", "t.traj")] == contents


def test_melted_run_does_not_discard_the_others(anneal_cli):
    status, out, err = anneal_cli(
        "--temperature 600,5000,800 --sweeps 3 --workers 1 --json -o o.xyz --save-target t.json"
    )
    assert status == 1 and "5000K failed" in err and json.loads(out)["outputs"] == ["o-600K.xyz", "o-800K.xyz"]
    assert sorted(path.name for path in Path().glob("*K.*")) == [
        "o-600K.xyz",
        "o-800K.xyz",
        "t-600K.json",
        "t-800K.json",
    ]


def test_anneal_returns_the_finished_runs_unless_all_fail(alloy):
    anneals = sro.anneal(alloy("fcc", 3, "CuNi"), [5000, 600], "Onat2014", sweeps=3, seed=1, executor=1)
    assert anneals.temperatures_K.tolist() == [600] and any("melted" in text for text in anneals.warnings)
    with pytest.raises(sro.CalculationError, match="melted"):
        sro.anneal(alloy("fcc", 3, "CuNi"), 5000, "Onat2014", sweeps=3, seed=1, executor=1)


def test_sigterm_keeps_the_finished_runs(alloy, anneal_cli, sigterm_above_700_K):
    status, out, _ = anneal_cli("--temperature 600,800,900 --sweeps 3 --workers 1 --json -o o.xyz")
    assert status == 130 and [point["sweeps"] for point in json.loads(out)["points"]] == [3, 1]
    assert sorted(path.name for path in Path().glob("o-*.xyz")) == ["o-600K.xyz", "o-800K.xyz"]
    with pytest.raises(KeyboardInterrupt) as caught:
        sro.anneal(alloy("fcc", 2, "CuNi"), [600, 800, 900], "Onat2014", sweeps=3, seed=1, executor=1)
    assert [point.sweeps for point in caught.value.result] == [3, 1]


def test_paths_of_every_run_are_checked(alloy, anneal_cli):
    alloy("fcc", 2, "CuNi").write("run-600K.traj")
    status, _, err = anneal_cli("--temperature 600,800 --trajectory run.traj", "run-600K.traj")
    assert status == 2 and "run-600K.traj is an input" in err
    status, _, err = anneal_cli("--temperature 600,800 --restart s.json --save-target s.json")
    assert status == 2 and "s-600K.json is named twice" in err


@pytest.mark.parametrize(
    ("option", "limit"),
    [
        ("--runs 100000000", "1,000"),
        ("--step 1e-9", "0.01"),
        ("--sweeps 100000000000", "10,000,000"),
        ("--cool-from 900 --cooling-sweeps 100000000000", "10,000,000"),
    ],
)
def test_excessive_run_length_is_rejected(anneal_cli, option, limit):
    status, _, err = anneal_cli(f"--temperature 800 {option}")
    assert status == 2 and limit in err


def test_cooling_ramp_is_reported(anneal_cli):
    arguments = "--temperature 600 --cool-from 1000 --cooling-sweeps 4 --sweeps 2 --trajectory t.traj"
    cooling = json.loads(anneal_cli(f"{arguments} --json")[1])["cooling"]
    expected = [sro.warren_cowley(frame)["Cu-Ni"] for frame in list(sro.iread("t.traj"))[1:5]]
    assert cooling["temperatures_K"] == pytest.approx([1000, 900, 800, 700])
    assert cooling["alpha"]["Cu-Ni"] == pytest.approx(np.array(expected))
    rows = [line.split() for line in anneal_cli(f"{arguments} --plot ramp.svg")[1].splitlines()]
    assert ["900", "1", f"{expected[1][0]:z.3f}"] in rows and "cooling from 1000 K" in Path("ramp.svg").read_text()


def test_systematic_error_covers_the_bias_of_a_small_cell(alloy):
    anneals = sro.anneal(alloy("fcc", 4, "CuNi", a=3.56), 800, "Onat2014", sweeps=200, seed=1, executor=1)
    result, large_cell_alpha = anneals.points[0].as_dict(), -0.045
    alpha, stderr, systematic = (result[key]["Cu-Ni"][0] for key in ("alpha", "stderr", "systematic"))
    assert 3 * stderr < large_cell_alpha - alpha < 2 * np.hypot(stderr, systematic) < 0.025
    assert any("systematic error" in text for text in anneals.warnings)
