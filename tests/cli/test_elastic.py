import json
import os

import ase.io
import pytest
from ase.build import bulk


def test_default_potential_gives_nickel_constants(cli):
    bulk("Ni", a=3.6).write("POSCAR")
    status, out, err = cli("elastic", "POSCAR", "--json", "-o", "relaxed.extxyz")
    data = json.loads(out)
    assert (status, err, data["potential"], data["stable"], data["problems"]) == (0, "", "Wang2023", True, [])
    assert [data["C11"], data["C12"], data["voigt"][5][5]] == pytest.approx([261.23, 150.76, 131.72], abs=0.03)
    assert ase.io.read("relaxed.extxyz").info["C44"] == data["C44"]
    assert sorted(os.listdir()) == ["POSCAR", "relaxed.extxyz"]
    status, out, _ = cli("elastic", "POSCAR", "--stencil", "four-point", "--clamped")
    assert status == 0 and "131.7" in out and "Stable" in out


def test_unconverged_or_unstable_result_exits_1(cli):
    bulk("Ni", a=3.7).write("far.extxyz")
    status, out, _ = cli("elastic", "far.extxyz", "--potential", "emt", "--steps", 1, "--json")
    data = json.loads(out)
    assert status == 1 and data["C11"] is None and data["voigt"][0][0] is None and "converge" in data["problems"][0]
    bulk("Ni", "sc", a=2.4).write("simple.extxyz")
    status, out, _ = cli("elastic", "simple.extxyz", "--potential", "EMT")
    assert status == 1 and "Unstable" in out


@pytest.mark.parametrize(
    "arguments, message",
    [
        (["cu.extxyz"], "no parameters for Cu"),
        (["absent.extxyz"], "absent.extxyz"),
        (["cu.extxyz", "--potential", "Wang"], "Unknown potential"),
        (["cu.extxyz", "--potential", "EMT", "--strain", "1"], "fraction"),
        (["cu.extxyz", "--potential", "EMT", "-o", "no/directory.extxyz"], "Cannot write"),
    ],
)
def test_invalid_input_exits_2_with_one_line(cli, arguments, message):
    bulk("Cu").write("cu.extxyz")
    status, out, err = cli("elastic", *arguments)
    assert (status, out, err.count("\n")) == (2, "", 1) and message in err
