import json
from pathlib import Path

import numpy as np
import pytest

import sroase as sro


def read_curves(path):
    rows = [line for line in Path(path).read_text().splitlines() if not line.startswith("#")]
    return np.genfromtxt(rows, delimiter=",", names=True)


@pytest.mark.slow
def test_saved_interactions_give_first_order_transition(cli):
    sro.PairInteractions({"Au-Cu": [0.05, -0.01]}).write("v.json")
    arguments = (
        "transition Cu3Au --lattice fcc --interactions v.json --sweeps 20 --seed 1 --workers 1 -o t.csv --plot --json"
    )
    status, out, _ = cli(*arguments.split())
    data = json.loads(out)
    assert status == 0 and (data["phase"], data["first_order"], data["wave"]) == ("L1_2", True, [1, 0, 0])
    assert data["temperature_K"] == pytest.approx(0.73 * 0.05 / 8.617e-5, rel=0.1)
    assert read_curves("t.csv")["entropy_kB_per_site"] == pytest.approx(data["curves"]["entropy"])
    assert Path("transition.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("CuNi", "--lattice"),
        ("CuNi --lattice fcc", "--potential is required"),
        ("CuNi --lattice fcc --potential EMT --temperatures 500", "two temperatures"),
        ("CuNi --lattice fcc --plot a.doc", "extension"),
        ("CuNi --lattice fcc --size 4", "--size"),
        ("CuNi --lattice fcc --potential EMT --sweeps 1000000000", "limit is 100,000"),
    ],
)
def test_invalid_input_exits_2(cli, arguments, message):
    status, _, err = cli("transition", *arguments.split())
    assert status == 2 and message in err


def test_range_without_transition_writes_curves(cli):
    sro.PairInteractions({"Au-Cu": 0.002}).write("v.csv")
    arguments = (
        "transition CuAu --lattice bcc --interactions v.csv --temperatures 300,900 --sweeps 20 --workers 1 -o t.csv"
    )
    status, out, _ = cli(*arguments.split())
    assert status == 0 and "no transition between 300 and 900 K" in out and "Wrote t.csv" in out
    curves = read_curves("t.csv")
    assert curves["temperature_K"][[0, -1]] == pytest.approx([300, 900])
    assert curves["entropy_kB_per_site"] == pytest.approx(np.log(2), abs=0.005)
    assert curves["energy_eV_per_site"] == pytest.approx(-0.002, rel=0.05)  # Two unlike bonds per site, at -V / 2.
    assert {"heat_capacity_kB_per_site", "heat_capacity_error_kB_per_site"} < set(curves.dtype.names)
