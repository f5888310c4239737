"""Validation records, the known issues derived from them, and the reporting of those issues."""

import pytest
from ase.calculators.mixing import SumCalculator

import sroase as sro
from sroase.calculators.checks import check_calculator
from sroase.calculators.entries import load_catalogue
from sroase.calculators.records import find_nearest_record, get_known_issues, get_records, rank_potentials, read_alloys
from sroase.core.provenance import RECORD_KEY
from sroase.structure.composition import parse_composition


def test_records_name_catalogue_entries_and_match_reference_temperatures():
    for alloy, table in read_alloys().items():
        for name, measurements in table["potentials"].items():
            assert set(parse_composition(alloy)) <= set(load_catalogue()[name].elements)
            for temperature, alpha in measurements.items():
                assert "reference" not in table or set(alpha) == set(table["reference"][temperature])


@pytest.mark.parametrize(
    ("name", "symbols", "expected"),
    [
        ("Wang2023", "Co Cr Ni", ["Co-Cr"]),
        ("Choi2018", "Co Cr Fe", ["Co-Cr"]),
        ("NEP89", "Cr Ni", ["Cr-Ni"]),
        ("NEP89", "Al Cu", []),
        ("Wang2023", "Co Ni V", []),
        ("Wu2026", "Co Cr Ni", []),
        ("EMT", "Co Cr Ni", []),
    ],
)
def test_known_issues_list_pairs_with_wrong_sign(name, symbols, expected):
    assert list(get_known_issues(name, symbols.split())) == expected


def test_ranking_is_by_rms_error():
    candidates = rank_potentials(["Co", "Cr", "Ni"])
    records = get_records("Wu2026", ["Co", "Cr", "Ni"])
    squares = [(record.alpha[pair] - value) ** 2 for record in records for pair, value in record.reference.items()]
    assert candidates[0].name == "Wu2026" and "UNEP-v1" not in [candidate.name for candidate in candidates]
    assert candidates[0].rms_error == pytest.approx((sum(squares) / len(squares)) ** 0.5)


def test_nearest_record_is_by_composition_then_temperature():
    assert find_nearest_record("NEP89", {"Cu": 0.8, "Al": 0.1, "Cr": 0.05, "Ni": 0.05}, 800).alloy == "Cu85Al15"
    record = find_nearest_record("NEP89", {"Cu": 0.05, "Al": 0.05, "Cr": 0.3, "Ni": 0.6}, 780)
    assert (record.alloy, record.temperature_K, record.reference) == ("CoCrNi", 800, {"Cr-Ni": -0.094})
    assert find_nearest_record("NEP89", ["Mo", "Ta"], 1500) is None


def test_operation_records_the_potential_and_reports_its_known_issues(alloy):
    with pytest.warns(sro.SROWarning, match="Wang2023 gives Co-Cr .* wrong sign"):
        relaxed = sro.ElasticFilter(alloy("fcc", 2, "CoCrNi"), calc="Wang2023", clamped=True).run()
    entry = load_catalogue()["Wang2023"]
    assert all(text in relaxed.info[RECORD_KEY] for text in (entry.name, entry.doi, *entry.files.values()))


def test_sum_calculator_reports_issues_of_components(wang):
    with pytest.warns(sro.SROWarning, match="Wang2023 gives Co-Cr"):
        check_calculator(SumCalculator([wang]), "CoCrNi")


def test_missing_calculator_lists_the_candidates():
    with pytest.raises(sro.InputError, match=r"Wu2026 \(RMS error .*Wang2023 \([^)]*wrong sign of Co-Cr"):
        check_calculator(None, "CoCrNi")
