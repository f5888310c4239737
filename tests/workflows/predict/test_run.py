import pytest
from ase import Atoms

import sroase as sro


@pytest.mark.filterwarnings("ignore:Pairs describe")
@pytest.mark.slow
def test_trace_solute_is_fitted_at_enriched_composition():
    calc = sro.get_calculator("Onat2014")
    result = sro.predict("Cu0.2Ni99.8", calc, temperature_K=900, a=3.52, cells=60, sweeps=200, seed=1)
    assert result.order.composition["Cu"] >= 12 and "Fitted on Cu2.44" in str(result.interactions)
    assert result.target.composition["Cu"] == pytest.approx(0.002)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The budget")
def test_thermal_scan_excludes_molten_temperature():
    with pytest.warns(sro.SROWarning, match="excludes 3000 K.*melted"):
        result = sro.predict(
            "CuNi",
            "Onat2014",
            temperature_K=700,
            temperatures_K=[3000, 1000],
            budget=1600,
            precision=0.001,
            model="thermal",
            size=4,
            sweeps=400,
            seed=1,
            executor=1,
        )
    assert result.scan.temperatures_K.tolist() == [1000, 700] and "budget ended" in str(result.interactions)
    assert not any("belong" in note for point in result.scan for note in point.order.notes)


def test_static_options_select_model_and_report_limitations(bond_potential):
    def get_selected_model(calc, **options):
        result = sro.predict("CuNi", calc, temperature_K=2000, a=3.6, size=3, sweeps=200, seed=1, **options)
        assert "omit" in str(result.interactions)
        return result.as_dict()["model"]

    assert (
        get_selected_model(bond_potential(["Cu", "Ni"], [3.0]))
        == get_selected_model("Onat2014", method="three-energy")
        == "rigid"
    )
    assert get_selected_model("Onat2014", method="three-energy", relax=True) == "relaxed"
    for options in ({"model": "thermal", "cells": 50}, {"model": "rigid", "relax": True}, {"model": "hot"}):
        with pytest.raises(sro.InputError, match="model"):
            sro.predict("CuNi", "Onat2014", temperature_K=800, **options)
    with pytest.raises(sro.InputError, match="does not support vacancies"):
        sro.predict(
            {"Cu": 9, "X": 1},
            "Onat2014",
            temperature_K=800,
            model="thermal",
            lattice=Atoms("Cu", cell=[2.5] * 3, pbc=True),
        )
