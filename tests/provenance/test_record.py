import csv
import hashlib
import json
import shlex
import shutil
import subprocess
from pathlib import Path

import ase.db
import ase.io
import numpy as np
import pytest

import sroase as sro
from sroase.core.provenance import RECORD_KEY, create_record, describe_value, get_steps, record_operation
from sroase.execution.keys import hash_structure

DATA = Path(__file__).parents[1] / "data"
DESIGN = ["design", "CuNi", "--lattice", "fcc", "--a", "3.56", "--size", "3", "--alpha", "Cu-Ni=-0.1", "--tol", "0.01"]


@pytest.fixture
def report(cli):
    def get_report(path):
        status, output, errors = cli("report", path, "--json")
        assert status == 0, errors
        return json.loads(output)

    return get_report


def get_operations(result):
    return [step["operation"] for step in result["history"]]


def run_commands(cli, monkeypatch, commands):
    Path("replay").mkdir()
    monkeypatch.chdir("replay")
    for command in commands:
        assert cli(*shlex.split(command)[1:])[0] == 0


def design_alloy():
    atoms = sro.build_lattice("fcc", 2, "CuNi", a=3.56)
    designer = sro.ARMCDesigner(atoms, sro.SROTarget("CuNi", {"Cu-Ni": -0.125}))
    designer.run()
    return designer


def test_commands_reproduce_a_chain_without_seeds(cli, report, monkeypatch, files):
    potential_hash = hashlib.sha256(Path(files("Onat2014")[0]).read_bytes()).hexdigest()
    cli(*DESIGN, "-o", "first.data")
    for suffix in ("", ".provenance.json"):
        shutil.move(f"first.data{suffix}", f"renamed.data{suffix}")
    cli("anneal", "renamed.data", "--potential", "Onat2014", "--temperature", 800, "--sweeps", 3, "-o", "hot.extxyz")
    expected, result = ase.io.read("hot.extxyz"), report("hot.extxyz")
    assert get_operations(result) == ["design", "anneal"]
    assert result["history"][1]["potentials"][0]["sha256"] == potential_hash
    assert "temperature 800 K" in result["methods"] and "\\cite{Onat2014}" in result["methods"]
    assert "journal = {J. Phys. Condens. Matter},\n  volume = {26},\n  pages = {035404}" in result["bibtex"]
    run_commands(cli, monkeypatch, result["commands"])
    actual = ase.io.read("hot.extxyz")
    assert (actual.numbers == expected.numbers).all() and (actual.positions == expected.positions).all()


@pytest.mark.parametrize("target", ["target.csv", "target.json"])
def test_history_passes_through_a_target(cli, report, monkeypatch, target):
    cli(*DESIGN, "-o", "cell.cif")
    cli("analyze", "cell.cif", "--shells", 1, "--save-target", target)
    cli(*DESIGN[:8], "--target", target, "--tol", 0.01, "-o", "POSCAR")
    expected, result = Path("POSCAR").read_text(), report("POSCAR")
    assert get_operations(result) == ["design", "analyze", "design"]
    if target.endswith(".csv"):
        assert next(csv.reader(Path(target).read_text().splitlines()))[0] == "pair"
    run_commands(cli, monkeypatch, result["commands"])
    assert Path("POSCAR").read_text() == expected


def test_json_result_has_the_record(cli, report):
    output = cli(*DESIGN, "--json")[1]
    Path("result.json").write_text(output, encoding="utf-16")  # As Windows PowerShell redirects it.
    (step,) = report("result.json")["history"]
    assert (step["seed"], step["version"]) == (json.loads(output)["seed"], sro.__version__)
    assert step["threads"] >= 1 and step["parameters"]["tol"] == 0.01


def test_equal_commands_write_equal_files_under_different_names(cli):
    seed = json.loads(cli(*DESIGN, "--json", "-o", "a.extxyz")[1])["seed"]
    cli(*DESIGN, "--seed", seed, "-o", "b.extxyz")
    assert Path("a.extxyz").read_bytes() == Path("b.extxyz").read_bytes()


def test_stale_sidecar_is_ignored(cli, report):
    cli(*DESIGN, "-o", "POSCAR")
    atoms = ase.io.read("POSCAR")
    ase.io.write("POSCAR", atoms[::-1], sort=True)
    status, _, errors = cli("report", "POSCAR")
    assert status == 2 and "has changed since" in errors
    cli("analyze", "POSCAR", "--save-target", "target.json")
    assert get_operations(report("target.json")) == ["analyze"]


def test_record_survives_ase_and_detects_modification(cli, report):
    name = 'α "50%" \\.extxyz'
    cli(*DESIGN, "-o", "cell.extxyz", "--trajectory", name + ".traj")
    atoms = ase.io.read("cell.extxyz")
    ase.io.write("copy.extxyz", atoms)
    assert [step["parameters"]["trajectory"] for step in report("copy.extxyz")["history"]] == [name + ".traj"]
    atoms.rattle(0.01)
    ase.io.write("rattled.extxyz", atoms)
    assert get_operations(report("rattled.extxyz")) == ["design", "modified"]


@pytest.mark.parametrize("name", ["cell.extxyz", "cell.traj", "cell.data.gz"])
def test_python_operations_accumulate(report, name):
    designer = design_alloy()
    before = dict(designer.atoms.info)
    sro.write(name, sro.relax(designer.atoms, "EMT", fmax=0.05).atoms)
    design, relaxation = report(name)["history"][-2:]
    assert (design["operation"], design["seed"]) == ("ARMCDesigner", designer.seed)
    assert design["parameters"]["target"]["alpha"] == {"Cu-Ni": [-0.125]}
    assert (relaxation["parameters"]["fmax"], relaxation["potentials"][0]["name"]) == (0.05, "EMT")
    assert get_steps(sro.read(name)) == report(name)["history"]
    assert designer.atoms.info == before


def test_python_results_pass_the_record_to_their_files(report):
    sro.SROTarget.from_order(sro.warren_cowley(design_alloy().atoms, shells=1)).write("target.csv")
    assert get_operations(report("target.csv"))[-2:] == ["ARMCDesigner", "warren_cowley"]
    atoms = sro.build_lattice("fcc", 2, "CuNi", a=3.56)
    sro.ARMCDesigner(atoms, sro.SROTarget.read("target.csv", "CuNi")).run()
    assert [step["operation"] for step in get_steps(atoms)][-2:] == ["warren_cowley", "ARMCDesigner"]


def test_record_does_not_change_the_cache_key(tmp_path):
    atoms = design_alloy().atoms
    without_record = atoms.copy()
    del without_record.info[RECORD_KEY]
    assert hash_structure(atoms) == hash_structure(without_record)
    for structure in (atoms, without_record):
        sro.label([structure], "EMT", properties=["energy_per_atom"], database=tmp_path / "labels.db", executor=1)
    assert ase.db.connect(tmp_path / "labels.db").count() == 1


@pytest.mark.parametrize(
    "value",
    [
        "postgresql://ada:hunter2@db.invalid/labels",
        "--database=mysql://ada:a@b/hunter2@db.invalid/labels",
        "postgresql://db.invalid/labels?password=hunter2&sslmode=require",
        "module:Class(api_key='a hunter2')",
        {"settings": {"password": "hunter2"}},
    ],
)
def test_credentials_are_redacted(value):
    assert "hunter2" not in json.dumps(describe_value(value))


def test_command_arguments_are_redacted(cli):
    output = cli(*DESIGN, "--json", "--format", "x://ada:hunter2@db.invalid")[1]
    assert "db.invalid" in output and "hunter2" not in output


def test_record_text_stays_text_in_the_script(report):
    arguments = ["design", "$(touch injected)", "a'; touch injected; '", "b\ntouch injected"]
    steps = [
        {"operation": "design", "arguments": arguments, "parameters": {}, "threads": "1; touch injected"},
        {"operation": "relax\ntouch injected"},
    ]
    Path("result.json").write_text(json.dumps({RECORD_KEY: create_record(steps)}))
    script = 'sroase() { printf "%s\\n" "$@"; }\n' + report("result.json")["script"]
    output = subprocess.run(["bash", "-c", script], capture_output=True, text=True, check=True).stdout
    assert output.splitlines()[:3] == arguments[:3] and not Path("injected").exists()


@pytest.mark.parametrize(
    "record",
    [{"format_version": 2, "steps": []}, [], {"format_version": 1, "steps": [{"operation": "a", "inputs": 1}]}],
)
def test_damaged_or_later_record_is_refused(cli, record):
    Path("result.json").write_text(json.dumps({RECORD_KEY: record}))
    status, _, errors = cli("report", "result.json")
    assert status == 2 and "damaged" in errors


def test_history_length_is_bounded():
    atoms = design_alloy().atoms
    copy_atoms = record_operation(lambda atoms, seed: atoms.copy())
    for seed in range(110):
        atoms = copy_atoms(atoms, seed)
    steps = get_steps(atoms)
    assert len(steps) == 100 and steps[50] == {"operation": "omitted"} and steps[-1]["seed"] == 109
    assert describe_value(np.zeros(1000)) == "<1000 items>"


def test_stored_samples_report_their_history(report):
    (step,) = report(DATA / "design-v1.extxyz")["history"]
    assert (step["operation"], step["seed"], step["version"]) == ("ARMCDesigner", 1, "0.1.0")
    assert get_operations(report(DATA / "target-v1.json")) == ["write sroase-target"]
    assert get_operations(report(DATA / "provenance-v1.extxyz")) == ["design"]
    assert report(DATA / "provenance-v1.csv")["commands"][-1].endswith("--save-target provenance-v1.csv")


def test_history_passes_through_interactions(cli, report):
    expected = sro.PairInteractions.read(DATA / "interactions-v1.json")
    options = ["--lattice", "fcc", "--temperature", "900", "--size", 3, "--sweeps", 20, "--save-interactions", "v.json"]
    for source in (DATA / "interactions-v1.json", "v.json"):
        assert cli("predict", "".join(expected.species), "--interactions", source, *options)[0] == 0
        options[-1] = "copy.json"
    assert get_operations(report("copy.json")) == ["predict", "predict"]
    assert sro.PairInteractions.read("copy.json").provenance == expected.provenance != {}
