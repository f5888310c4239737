import dataclasses
import json
import shlex
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest

import sroase as sro
from sroase.sampling.restart import STORED_FIELDS

DATA = Path(__file__).parents[1] / "data"
COMMAND = shlex.split("anneal cell.extxyz --potential Onat2014 --temperature 800 --restart r.json --json --seed 1")


def create_run(atoms, path, temperature_K=800, **options):
    return sro.MonteCarloMD(atoms, temperature_K, calc="Onat2014", restart=path, seed=1, **options)


@pytest.mark.parametrize(("version", "sweeps"), [(1, 2), (2, 3), (3, 3)])
def test_restart_of_each_format_resumes(alloy, tmp_path, version, sweeps):
    path = shutil.copy(DATA / f"anneal-v{version}.restart", tmp_path)
    for run_count in (1, 2):
        run = create_run(alloy("fcc", 2, "CuNi"), path)
        run.run(1)
        assert len(run.get_alpha_series()) == run.nsteps == sweeps + run_count
        assert run.result.occupancy["Cu"].sum() == pytest.approx(16)


def test_stored_keys_are_frozen(alloy, tmp_path):
    create_run(alloy("fcc", 2, "CuNi"), tmp_path / "r", reservoir="Ni3Cu").run(1)
    document = json.loads((tmp_path / "r").read_text())
    state = document["state"]
    assert {*document} >= {
        "start",
        "settings",
        "state",
        "samples",
        "temperature_K",
        "seed",
        "history",
        "observed",
        "cooled",
    }
    assert {*document["samples"]} == {"counts", "totals", "snapshots", "stride", "occupancy", "potentials"}
    assert {*state} >= {"motion", "types", "lattice", "random", "kT", "energy", "flights", "trials", "accepted"}
    assert {*state["motion"]} >= {"positions", "cell", "velocities", "centres", "stiffness", "phase", "heating"}
    assert {*state["potentials"]} == {"learnt", "miss", "turns"}
    assert {*document["settings"]} == {
        "the potential",
        "the sites, or those that are pinned",
        "the shells",
        "whether the cell expands",
        "the periodic directions",
        "the constraints",
        "the reservoir",
        "the time step",
    }
    for cls, names in STORED_FIELDS.items():
        assert {*names.values()} == {field.name for field in dataclasses.fields(cls)}


def test_resumed_run_equals_uninterrupted_run(alloy, tmp_path):
    options = {"reservoir": "Ni3Cu", "profile": "z", "cool_from_K": 1000, "cooling_sweeps": 3}
    uninterrupted = create_run(alloy("fcc", 2, "CuNi"), None, **options)
    uninterrupted.run(9)
    for sweeps in (2, 3, 4):
        resumed = create_run(alloy("fcc", 2, "CuNi"), tmp_path / "r", **options)
        resumed.run(sweeps)
    assert np.array_equal(resumed.get_alpha_series(), uninterrupted.get_alpha_series(), equal_nan=True)
    assert resumed.atoms.positions == pytest.approx(uninterrupted.atoms.positions, abs=1e-8)
    assert np.array_equal(resumed.result.occupancy["Cu"], uninterrupted.result.occupancy["Cu"])
    assert np.array_equal(resumed.result.profile.fraction["Cu"], uninterrupted.result.profile.fraction["Cu"])
    assert np.array_equal(resumed.result.cooling.alpha, uninterrupted.result.cooling.alpha)
    assert create_run(resumed.atoms, tmp_path / "r", **options).nsteps == 9


def test_resume_warns_of_ignored_options_and_cools_to_new_temperature(alloy, tmp_path):
    create_run(alloy("fcc", 2, "CuNi"), path := tmp_path / "r").run(2)
    cooling = {"cool_from_K": 1000, "cooling_sweeps": 4}
    with pytest.warns(sro.SROWarning, match="without this profile"):
        create_run(alloy("fcc", 2, "CuNi"), path, profile="z")
    with pytest.warns(sro.SROWarning, match="is not cooled"):
        (run := create_run(alloy("fcc", 2, "CuNi"), path, **cooling)).run(1)
    assert run.sweeps == len(run.get_alpha_series()) == 3
    with pytest.warns(sro.SROWarning, match="samples stay in the file"):
        create_run(alloy("fcc", 2, "CuNi"), path, 600, **cooling).run(2)
    (run := create_run(alloy("fcc", 2, "CuNi"), path, 600, **cooling)).run(3)
    assert [step["temperature_K"] for step in run.history[3:]] == pytest.approx([800, 1000, 900, 800, 700, 600])


def test_mismatched_restart_error_names_difference(alloy, tmp_path):
    create_run(alloy("fcc", 2, "CuNi"), path := tmp_path / "r").run(1)
    shifted = alloy("fcc", 2, "CuNi")
    shifted.positions[3] += 0.1
    for atoms, options, difference in [
        (alloy("fcc", 2, "CuNi", seed=1), {}, r"the species of \d+ atoms"),
        (alloy("fcc", 2, "CuNi", a=3.66), {}, "the cell, whose edges were 7.200"),
        (alloy("fcc", 3, "CuNi"), {}, "the number of atoms, which was 32"),
        (shifted, {}, "the positions of 1 atoms"),
        (alloy("fcc", 2, "CuNi"), {"expand": False}, "whether the cell expands"),
        (alloy("fcc", 2, "CuNi"), {"reservoir": "CuNi"}, "the reservoir"),
    ]:
        with pytest.raises(sro.InputError, match=difference):
            create_run(atoms, path, **options)
    with pytest.warns(sro.SROWarning, match="was run at 800 K.*1 samples stay in the file"):
        create_run(alloy("fcc", 2, "CuNi"), path, 900)
    path.write_text(path.read_text().replace('"<f8"', '"O"'))
    with pytest.raises(sro.InputError, match="damaged"):
        create_run(alloy("fcc", 2, "CuNi"), path)


def test_trajectory_is_truncated_to_last_save(alloy, tmp_path):
    path, trajectory = tmp_path / "r", tmp_path / "t.traj"
    run = create_run(alloy("fcc", 2, "CuNi"), path, trajectory=trajectory)
    run.run(2)
    saved = path.read_bytes()
    run.run(3)
    path.write_bytes(saved)  # Simulates a process that was killed before its next save.
    create_run(alloy("fcc", 2, "CuNi"), path, trajectory=trajectory).run(1)
    assert len(list(sro.iread(trajectory))) == 4


@pytest.mark.filterwarnings("ignore::sroase.SROWarning")
def test_restart_keeps_the_samples_and_frames_of_every_temperature(alloy, tmp_path):
    series = {}
    for temperature_K, sweeps in [(800, 4), (80, 2), (800, 1), (80, 0)]:
        run = create_run(alloy("fcc", 2, "CuNi"), tmp_path / "r", temperature_K, trajectory=tmp_path / "t.traj")
        run.run(sweeps)
        earlier = series.setdefault(temperature_K, run.get_alpha_series())
        assert np.array_equal(run.get_alpha_series()[: len(earlier)], earlier)
        assert run.sweeps == len(earlier) + ((temperature_K, sweeps) == (800, 1))
    assert len(list(sro.iread(tmp_path / "t.traj"))) == 1 + 4 + 2 + 1


@pytest.mark.parametrize(("other_temperature_K", "other_sweeps"), [(600, 6), (600, 1), (800, 6)])
@pytest.mark.parametrize("restart_trajectory", ["restart.traj", None])
def test_restart_rejects_trajectory_of_another_run(
    alloy, tmp_path, other_temperature_K, other_sweeps, restart_trajectory
):
    other_trajectory = tmp_path / "other.traj"
    create_run(alloy("fcc", 2, "CuNi"), None, other_temperature_K, trajectory=other_trajectory).run(other_sweeps)
    content = other_trajectory.read_bytes()
    create_run(
        alloy("fcc", 2, "CuNi"), tmp_path / "r", trajectory=restart_trajectory and tmp_path / restart_trajectory
    ).run(2)
    with pytest.raises(sro.InputError, match="not the trajectory of this restart"):
        create_run(alloy("fcc", 2, "CuNi"), tmp_path / "r", trajectory=other_trajectory).run(1)
    assert other_trajectory.read_bytes() == content


def test_restart_and_trajectory_must_be_different_files(alloy, tmp_path):
    with pytest.raises(sro.InputError, match="restart and trajectory are both"):
        create_run(alloy("fcc", 2, "CuNi"), tmp_path / "r", trajectory=tmp_path / "r")


def test_sigterm_during_the_first_sweep_is_reported(alloy, cli, monkeypatch):
    sro.write("cell.extxyz", alloy("fcc", 2, "CuNi"))
    monkeypatch.setattr(
        "sroase.sampling.md_sampler.MDSampler.run_sweep", lambda *_: signal.raise_signal(signal.SIGTERM)
    )
    status, _, err = cli(*COMMAND, "-o", "o.xyz")
    assert status == 130 and "r.json was not written" in err and "no result was written" in err
    assert [path.name for path in Path().iterdir()] == ["cell.extxyz"]


def test_sigterm_saves_restart_and_concurrent_run_is_rejected(alloy, cli):
    sro.write("cell.extxyz", alloy("fcc", 2, "CuNi"))
    arguments = [
        sys.executable,
        "-m",
        "sroase",
        *COMMAND,
        "--sweeps",
        "1000000",
        "--trajectory",
        "t.traj",
        "-o",
        "o.xyz",
    ]
    with subprocess.Popen(arguments, stdout=subprocess.PIPE, text=True) as process:
        try:
            while process.poll() is None and not (Path("t.traj").exists() and Path("t.traj").stat().st_size > 10_000):
                time.sleep(0.1)
            status, _, err = cli(*COMMAND, "--sweeps", 1)
        finally:
            process.send_signal(signal.SIGTERM)
        sweeps = json.loads(process.communicate()[0])["sweeps"]
    assert status == 2 and "Another run is writing r.json" in err and process.returncode == 130
    assert json.loads(cli(*COMMAND, "--sweeps", sweeps + 1)[1])["sweeps"] == sweeps + 1
    assert sorted(path.name for path in Path().iterdir()) == ["cell.extxyz", "o.xyz", "r.json", "t.traj"]
