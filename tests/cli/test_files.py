"""Commands never overwrite an input or write two outputs to one file."""

import argparse
import errno
import importlib
import json
import os
import subprocess
import sys
from pathlib import Path

import pytest
from ase.build import bulk
from ase.io import read, write

from sroase.cli.main import COMMANDS
from sroase.cli.paths import as_database_path, as_input_path, as_output_path

DESIGN = "design CuNi --tol 0.1 --seed 1"
OPTIMIZE = "optimize CuNi --property energy=min --potential EMT --workers 1 --evaluations 1 --seed 1"
PREDICT = "predict CuNi --temperature 600 --lattice fcc"
SURVEY = "survey CuNi --lattice fcc --temperature 600"


def read_directory():
    return {path: path.read_bytes() for path in Path().iterdir()}


@pytest.fixture
def files(cli):
    atoms = bulk("Cu", a=3.6, cubic=True).repeat(2)
    atoms.symbols[:16] = "Ni"
    for name in ("one.extxyz", "one.traj", "ideal.extxyz"):
        write(name, atoms)
    write("frames.extxyz", [atoms, atoms])
    Path("alpha.csv").write_text("pair,shell,alpha\nCu-Ni,1,0\n")
    Path("v.csv").write_text("pair,shell,V\nCu-Ni,1,0.01\n")
    os.symlink("one.extxyz", "link.extxyz")
    os.link("one.traj", "hard.traj")
    return read_directory()


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("analyze one.extxyz -o one.extxyz", "is an input"),
        ("analyze frames.extxyz --csv ./frames.extxyz", "is an input"),
        ("analyze one.extxyz --save-target link.extxyz", "is an input"),
        ("analyze one.extxyz --reference ideal.extxyz -o ideal.extxyz", "is an input"),
        ("analyze one.extxyz --csv new.csv --save-target ./new.csv", "named twice"),
        (f"{DESIGN} --structure one.traj --random 1 --trajectory hard.traj", "is an input"),
        (f"{DESIGN} --structure one.traj --random 1 --reference ideal.extxyz -o ideal.extxyz", "is an input"),
        (f"{DESIGN} --structure one.traj --target alpha.csv -o alpha.csv", "is an input"),
        (f"{DESIGN} --structure frames.extxyz --random 1 -o frames.extxyz", "several frames"),
        (f"{DESIGN} --lattice fcc --random 1 -o new.traj --trajectory new.traj", "named twice"),
        ("elastic frames.extxyz --potential EMT -o frames.extxyz", "several frames"),
        ("elastic one.extxyz --potential ideal.extxyz -o ideal.extxyz", "is an input"),
        (f"{OPTIMIZE} --structure one.extxyz --surrogate one.extxyz", "is an input"),
        (f"{OPTIMIZE} --lattice fcc -o new.extxyz --relaxed new.extxyz", "named twice"),
        (f"{OPTIMIZE} --lattice fcc -o labels.db --database labels.db", "named twice"),
        (f"{PREDICT} --interactions v.csv -o v.csv", "is an input"),
        (f"{SURVEY} -o alpha --database alpha.csv", "named twice"),
        (f"{SURVEY} -o alpha --potential EMT,alpha.csv", "is an input"),
    ],
)
def test_path_conflict_is_rejected_without_writing(cli, files, command, message):
    status, out, err = cli(*command.split())
    assert (status, out) == (2, "") and message in err
    assert read_directory() == files


@pytest.mark.parametrize(
    ("command", "info_key"),
    [
        (f"{DESIGN} --random 1 --structure one.extxyz", "sro_design"),
        (f"{OPTIMIZE} --structure one.extxyz", "sro_design"),
        ("elastic one.extxyz --potential EMT", "C11"),
    ],
)
def test_output_may_replace_input_structure(cli, files, command, info_key):
    assert cli(*command.split(), "-o", "one.extxyz")[0] in (0, 1)
    assert info_key in read("one.extxyz").info


@pytest.mark.parametrize("command", COMMANDS)
def test_every_file_argument_is_declared(command):
    parser = argparse.ArgumentParser()
    importlib.import_module(f"sroase.cli.{command.replace('-', '_')}").add_arguments(parser)
    names = ("file", "potential", "pair_coeff", "scheduler", "target")
    actions = [action for action in parser._actions if action.metavar == "FILE" or action.dest in names]
    assert [
        action.dest for action in actions if action.type not in (as_input_path, as_output_path, as_database_path)
    ] == []


@pytest.mark.parametrize("options", [[], ["--json"]])
def test_write_error_keeps_the_result_and_the_other_files(cli, files, monkeypatch, options):
    replace = os.replace

    def replace_or_fail(source, destination):
        if Path(destination).name in full_disk_files:
            raise OSError(errno.ENOSPC, "No space left on device")
        replace(source, destination)

    monkeypatch.setattr(os, "replace", replace_or_fail)
    for failing, other in [("out.extxyz", "target.json"), ("target.json", "out.extxyz")]:
        full_disk_files = [failing]
        status, output, errors = cli(
            *["analyze", "one.extxyz", "-o", "out.extxyz", "--save-target", "target.json"], *options
        )
        assert status == 2 and "Cu-Ni" in (json.loads(output)["alpha"] if options else output)
        assert failing in errors and "No space left" in errors and not Path(failing).exists()
        Path(other).unlink()


def test_closed_stdout_loses_no_file(files):
    reader, writer = os.pipe()
    os.close(reader)
    command = [sys.executable, "-m", "sroase", "analyze", "one.extxyz", "--save-target", "target.json"]
    process = subprocess.run(command, stdout=writer, stderr=subprocess.PIPE, text=True)
    os.close(writer)
    assert process.returncode == 141 and "Error" not in process.stderr and Path("target.json").exists()
