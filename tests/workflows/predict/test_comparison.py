import json
from pathlib import Path

import pytest

import sroase as sro

FAST_OPTIONS = {"temperature_K": 1500, "a": 3.6, "cells": 10, "shells": 1, "size": 5, "sweeps": 200, "seed": 1}


def test_sign_disagreement_is_reported_and_plotted():
    values = {"ordering": 0.03, "similar": 0.031, "clustering": -0.02}
    calcs = {name: sro.NIMMCalculator({"Cu-Ni": V}) for name, V in values.items()}
    with pytest.warns(
        sro.SROWarning, match=r"the sign of Cu-Ni \(-0.0\d on (ordering|similar), \+0.0\d on clustering\)"
    ):
        comparison = sro.compare_potentials("CuNi", calcs, **FAST_OPTIONS)
    assert [comparison[name].interactions["Cu-Ni"][0] for name in comparison] == pytest.approx([*values.values()])
    bars = [bar.get_height() for bar in comparison.plot().axes[0].patches]
    assert bars == [comparison[name].order["Cu-Ni"][0] for name in values] and "in sign" in str(comparison)
    del calcs["clustering"]
    assert not sro.compare_potentials("CuNi", calcs, **FAST_OPTIONS).disagreements


def test_failed_potential_does_not_abort_comparison(bond_potential):
    with pytest.warns(sro.SROWarning, match="flat gave no result.*no energy minimum"):
        calcs = {"flat": sro.NIMMCalculator({"Cu-Ni": 0.0}), "EAM": "Onat2014"}
        comparison = sro.compare_potentials("CuNi", calcs, **FAST_OPTIONS | {"a": None})
    assert list(comparison) == ["EAM"] and list(comparison.failures) == ["flat"]


def test_command_writes_one_table_and_one_figure(cli):
    command = "predict CuNi --lattice fcc --a 3.56 --temperature 1200 --method three-energy --size 4 --sweeps 100"
    potentials = ["--potential", "Onat2014", "--potential", "EMT"]
    assert cli(*command.split(), *potentials, "-o", "t.json")[0] == 2
    status, out, _ = cli(*command.split(), *potentials, "--workers", 1, "--plot", "--json")
    assert status == 0 and list(json.loads(out)["predictions"]) == ["Onat2014", "EMT"] and Path("predict.png").exists()


@pytest.mark.parametrize(("calcs", "message"), [("Onat2014", "list of potentials"), (["Wang2023", "Onat2014"], "Cu")])
def test_invalid_calculators_are_rejected(calcs, message):
    with pytest.raises(sro.InputError, match=message):
        sro.compare_potentials("CuNi", calcs, temperature_K=800)


@pytest.mark.filterwarnings("ignore::sroase.SROWarning")
def test_table_states_model_limitations_once():
    comparison = sro.compare_potentials(
        "CuNi", ["Onat2014", "EMT"], temperature_K=900, cells=12, size=4, sweeps=50, seed=1
    )
    assert str(comparison).count("The rigid model and its error bars omit") == 1
