import argparse
import json
from pathlib import Path

import pytest
from ase import Atoms

from sroase.calculators.checks import get_calculator_name
from sroase.cli.backend import add_potential_arguments, load_calculator, load_calculators
from sroase.core.errors import InputError


def test_listing_reports_availability(cli, tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    monkeypatch.setenv("SROASE_POTENTIALS", str(tmp_path))
    (tmp_path / "NiCu.meam").write_text("rc = 4")
    status, out, _ = cli("potentials", "--json")
    records = {record["name"]: record for record in json.loads(out)["potentials"]}
    assert status == 0 and len(records) == 11
    assert [records[name]["status"] for name in ("Wang2023", "Choi2018", "Lee2004")] == ["ready", "download", "damaged"]
    assert records["Choi2018"]["elements"] == ["Co", "Ni", "Cr", "Fe", "Mn"]
    assert all(name in cli("potentials")[1] for name in [*records, "MACE-MP-0"])
    assert "10.1038/s41524-017-0060-9" in cli("potentials", "choi2018")[1]


@pytest.mark.parametrize("arguments", [["--fetch"], ["Nobody1999"], ["EMT", "--fetch"]])
def test_invalid_request_exits_2_with_one_line(cli, arguments):
    status, out, err = cli("potentials", *arguments)
    assert (status, out, err.count("\n")) == (2, "", 1)


def test_no_potential_is_ready_without_lammps(cli, monkeypatch):
    assert "ready" in cli("potentials")[1]
    monkeypatch.setattr("sroase.cli.potentials.find_spec", lambda name: None)
    assert "ready" not in cli("potentials")[1]


def parse(*arguments, several=True, required=False):
    parser = argparse.ArgumentParser()
    add_potential_arguments(parser, multiple=several, required=required)
    return parser.parse_args([str(argument) for argument in arguments])


def test_multiple_potentials_get_unique_names(tmp_path):
    def load_names(*arguments):
        return [get_calculator_name(calc) for calc in load_calculators(parse(*arguments))]

    assert load_names() == ["Wang2023"]
    assert load_names("--potential", "emt,Onat2014", "--potential", "Wang2023") == ["EMT", "Onat2014", "Wang2023"]
    specifications = [f"ase.calculators.lj:LennardJones(sigma={sigma}, rc=5)" for sigma in (2, 3)]
    assert load_names("--potential", specifications[0], "--potential", specifications[1]) == specifications


def test_elements_define_types_of_lammps_input():
    path = Path(__file__).parents[1] / "data" / "programs" / "morse_plain.lmp"
    calc = load_calculator(parse("--potential", path, "--elements", "Cu,Ni", several=False))
    assert calc.get_potential_energy(Atoms("CuNi", [[0, 0, 0], [0, 0, 2.6]])) == pytest.approx(-0.33)


def test_alloy_ranks_the_candidates(cli):
    status, out, _ = cli("potentials", "CoCrNi", "--json")
    ranking = {row["name"]: row for row in json.loads(out)["ranking"]}
    assert status == 0 and next(iter(ranking)) == "Wu2026" and ranking["NEP89"]["wrong_signs"] == ["Cr-Ni"]
    assert "-0.129" in cli("potentials", "CoCrNi")[1]


def test_required_potential_has_no_default():
    with pytest.raises(InputError, match=r"--potential is required.*Wu2026"):
        load_calculators(parse(required=True), symbols=["Co", "Cr", "Ni"])


@pytest.mark.parametrize(
    "arguments",
    [
        ["--potential", "Wang2023"],
        ["--potential", "EMT"],
        ["--potential", "CuNi.eam.alloy"],
        ["--potential", "ase.calculators.emt:EMT"],
        ["--pair-style", "lj/cut 5", "--pair-coeff", "* * 1 1", "--elements", "Ar"],
    ],
)
def test_device_is_refused_without_a_gpu_backend(arguments):
    with pytest.raises(InputError, match="device='cuda' is invalid"):
        load_calculator(parse(*arguments, "--device", "cuda"))


def test_charges_apply_to_pair_style_and_lammps_input(tmp_path):
    (tmp_path / "ions.lmp").write_text("pair_style coul/cut 10\npair_coeff * *\n")
    for arguments in (["--potential", tmp_path / "ions.lmp"], ["--pair-style", "coul/cut 10", "--pair-coeff", "* *"]):
        calc = load_calculator(parse(*arguments, "--elements", "Mg,Cl", "--charges", "Mg = +2, Cl=-1"))
        assert calc.get_potential_energy(Atoms("MgCl", [[0, 0, 0], [0, 0, 2]])) == pytest.approx(-14.3996, abs=1e-3)
