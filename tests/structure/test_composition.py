import numpy as np
import pytest
from ase.build import bulk
from hypothesis import given
from hypothesis import strategies as st

import sroase as sro
from sroase.structure.composition import parse_composition, round_species_counts
from sroase.structure.occupancy import record_sites
from sroase.structure.sites import select_sites, set_types

OXIDE = bulk("MgO", "rocksalt", a=4.2).repeat((3, 1, 1))


@pytest.mark.parametrize(
    "composition", ["Cu85Al15", "Al15Cu85", "Cu0.85 Al0.15", "Al3-Cu17", {"cu": 17, "AL": 3, "Ni": 0}, "Cu10Al3Cu7"]
)
def test_parse_composition_accepts_equivalent_forms(composition):
    assert list(parse_composition(composition).items()) == [("Al", pytest.approx(0.15)), ("Cu", pytest.approx(0.85))]


def test_parse_composition_distinguishes_vacancy_from_vanadium():
    assert list(parse_composition("V9Va1")) == list(parse_composition({"V": 9, "vac": 1})) == ["V", "X"]


@pytest.mark.parametrize(
    ("composition", "message"),
    [
        ("CoQq", "Unknown element 'Qq'"),
        ("cocrni", "capitalised"),
        ("", "Cannot read"),
        ({"Co": -1, "Ni": 2}, "zero or more"),
        ({"Co": np.nan}, "finite"),
        ({}, "0 species"),
        (3, "formula"),
    ],
)
def test_parse_composition_rejects_invalid_input(composition, message):
    with pytest.raises(sro.InputError, match=message):
        parse_composition(composition)


def test_species_counts_use_largest_remainder_with_alphabetical_ties():
    assert round_species_counts(parse_composition("NiCrCo"), 32).tolist() == [11, 11, 10]
    with pytest.raises(sro.InputError, match="at least 100 sites"):
        round_species_counts(parse_composition("Cu99Al1"), 32)


@given(st.lists(st.floats(1, 20), min_size=2, max_size=5), st.integers(100, 10**8))
def test_species_counts_sum_to_site_count_within_one_atom(amounts, site_count):
    composition = parse_composition(dict(zip(["Al", "Co", "Cr", "Fe", "Ni"], amounts, strict=False)))
    counts = round_species_counts(composition, site_count)
    assert counts.sum() == site_count
    assert np.abs(counts - site_count * np.array(list(composition.values()))).max() < 1


@pytest.mark.parametrize("lattice", ["fcc", "bcc", "hcp", "sc", "diamond"])
def test_build_lattice_matches_ase(lattice):
    shape = {"c": 4.9} if lattice == "hcp" else {}
    actual = sro.build_lattice(lattice, (2, 3, 1), {"Ni": 1.0}, a=3.1, **shape)
    expected = bulk("Ni", lattice, a=3.1, **(shape or {"cubic": True})).repeat((2, 3, 1))
    assert actual.pbc.all() and actual.symbols.formula == expected.symbols.formula
    np.testing.assert_allclose(actual.cell, expected.cell, atol=1e-12)
    np.testing.assert_allclose(actual.positions, expected.positions, atol=1e-12)


def test_default_lattice_constant_preserves_atomic_volume():
    atoms = sro.build_lattice("bcc", 1, {"Cu": 0.5, "Ni": 0.5})
    assert atoms.get_volume() / 2 == pytest.approx((bulk("Cu").get_volume() + bulk("Ni").get_volume()) / 2)


@pytest.mark.parametrize(
    ("lattice", "size", "options", "message"),
    [
        ("fcc", 10**4, {}, "limit"),
        ("fcc", 0, {}, "at least 1"),
        ("fcc", (2, 2), {}, "or three"),
        ("fcc", 2, {"a": np.nan}, "finite"),
        ("fcc", 2, {"c": 4.0}, "hcp only"),
        ("fct", 2, {}, "Choose from"),
    ],
)
def test_build_lattice_rejects_invalid_input(lattice, size, options, message):
    with pytest.raises(sro.InputError, match=message):
        sro.build_lattice(lattice, size, {"Ni": 1.0}, **options)


@pytest.mark.parametrize(
    "sites", ["Mg", ["mg"], {"Mg"}, [4, 0, 2], (0, 2, -2), {0, 2, 4}, range(0, 6, 2), OXIDE.symbols == "Mg"]
)
def test_select_sites_accepts_equivalent_forms(sites):
    assert select_sites(OXIDE, sites).tolist() == [0, 2, 4]


@pytest.mark.parametrize(
    ("sites", "message"),
    [
        ("Ni", "holds only Mg, O"),
        ([6], "outside"),
        ([1, 0, 1, 0, 1, 0], "boolean"),
        ([True, False], "2 entries"),
        ([], "no atom"),
        ([0.5], "whole-number"),
        ([[0], [1, 2]], "flat list"),
    ],
)
def test_select_sites_rejects_invalid_input(sites, message):
    with pytest.raises(sro.InputError, match=message):
        select_sites(OXIDE, sites)


def test_set_types_updates_custom_masses():
    atoms = bulk("Ni", cubic=True)
    atoms.set_masses([60.0] * 4)
    set_types(atoms, np.arange(4), ["Al", "Ni"], np.array([0, 1, 1, 0]))
    assert atoms.get_masses() == pytest.approx([26.9815, 60, 60, 26.9815], abs=1e-3)


@pytest.mark.parametrize(
    ("occupancies", "vacancy_fraction"),
    [([0.33] * 3, 0), ([0.33, 0.33, 0.17, 0.17], 0), ([0.33, 0.33], 0.34), ([0.5, 0.49], 0.01)],
)
def test_rounded_occupancies_leave_no_vacancy(occupancies, vacancy_fraction):
    atoms = bulk("Nb")
    record_sites(atoms, [0], [dict(zip(["Nb", "Ta", "Ti", "Zr"], occupancies, strict=False))])
    assert parse_composition(atoms).get("X", 0) == pytest.approx(vacancy_fraction)
