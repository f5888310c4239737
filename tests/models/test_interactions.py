import json
from pathlib import Path

import numpy as np
import pytest

import sroase as sro

SAMPLE = Path(__file__).parents[1] / "data" / "interactions-v1.json"


def test_interactions_accept_any_pair_order_and_missing_shells():
    epi = sro.PairInteractions({"Ni-Cr": 0.01, ("Cr", "Co"): [-0.03, 0.005], "Co-Ni": [None, 0.002]})
    assert epi.species == ("Co", "Cr", "Ni")
    assert [epi[pair].tolist() for pair in ("Cr-Ni", "Co-Cr", "Ni-Co")] == [[0.01, 0], [-0.03, 0.005], [0, 0.002]]
    assert epi.matrix(["Ni", "Cr"]).tolist() == [[[0, 0.01], [0.01, 0]], [[0, 0], [0, 0]]]


def test_format_1_sample_is_read():
    epi = sro.PairInteractions.read(SAMPLE)
    saved = json.loads(SAMPLE.read_text())
    assert epi["Cr-Co"].tolist() == saved["V_eV"]["Co-Cr"]
    assert epi.error("Co-Ni").tolist() == saved["stderr_eV"]["Co-Ni"]
    assert (epi.provenance["potential"], epi.provenance["seed"]) == ("Wang2023", 1)
    assert "R2 0.984" in str(epi) and "-28.26 +/- 0.34" in str(epi)


def test_json_and_csv_round_trip(tmp_path):
    epi = sro.PairInteractions.read(SAMPLE)
    epi.write(tmp_path / "v.json")
    epi.write(tmp_path / "v.csv")
    assert sro.PairInteractions.read(tmp_path / "v.json").as_dict() == epi.as_dict()
    assert sro.PairInteractions.read(tmp_path / "v.csv") == epi


def test_csv_in_mev_is_converted_to_ev(tmp_path):
    (tmp_path / "v.csv").write_text("Pair;Shell;V (meV)\nCo–Cr;1;−28,6\nCo–Cr;2;5,7\n", encoding="utf-16")
    assert sro.PairInteractions.read(tmp_path / "v.csv")["Co-Cr"] == pytest.approx([-0.0286, 0.0057], abs=1e-15)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"format_version": 3}, "Upgrade"),
        ({"format": "sroase-target"}, "not a sroase interactions"),
        ({"V_eV": {"Co-Cr": ["big"]}}, "finite number"),
        ({"provenance": [1]}, "damaged"),
        ({"correlation": [[1]]}, "6 x 6"),
        ({"notes": "text"}, "list"),
    ],
)
def test_damaged_file_raises_input_error(tmp_path, change, message):
    (tmp_path / "v.json").write_text(json.dumps(json.loads(SAMPLE.read_text()) | change))
    with pytest.raises(sro.InputError, match=message):
        sro.PairInteractions.read(tmp_path / "v.json")


@pytest.mark.parametrize(
    ("values", "message"),
    [({}, "No V"), ({"Co-Co": 0.1}, "zero by definition"), ({"Co-Cr": np.nan}, "finite"), ([0.1], "dict")],
)
def test_invalid_values_raise_input_error(values, message):
    with pytest.raises(sro.InputError, match=message):
        sro.PairInteractions(values)


def test_suspicious_interactions_warn_or_raise(alloy, tmp_path):
    (tmp_path / "v.csv").write_text("pair,shell,V\nCo-Cr,1,\nCo-Cr,2,0.005\n")
    with pytest.warns(sro.SROWarning, match="no V for Co-Cr in shell 1"):
        sro.PairInteractions.read(tmp_path / "v.csv")
    with pytest.warns(sro.SROWarning, match="meV"):
        sro.PairInteractions({"Co-Cr": -28.6})
    with pytest.warns(sro.SROWarning, match="no V for Cr-Ni"):
        sro.solve_nimm({"Co-Cr": 0.01, "Co-Ni": 0.0}, "CoCrNi", 1000)
    with pytest.raises(sro.InputError, match="fitted on shells"):
        sro.NIMMCalculator(sro.PairInteractions.read(SAMPLE)).get_potential_energy(alloy("bcc", 3, "CoCrNi"))
