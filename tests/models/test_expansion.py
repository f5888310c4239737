import json
from itertools import product
from pathlib import Path

import numpy as np
import pytest
from ase.build import bulk, fcc100

import sroase as sro
from sroase.fitting.candidates import build_candidate_basis
from sroase.fitting.regression import generate_random_configurations
from sroase.models.expansion.model import estimate_layer_fraction_shifts
from sroase.models.expansion.terms import CellExpansion, ExpansionChain

SAMPLE = Path(__file__).parents[1] / "data" / "interactions-v2.json"
FRACTIONS = {"Co": 0.5, "Cr": 0.3, "Ni": 0.2}


def build_expansion(atoms, fractions=FRACTIONS):
    shells = sro.find_shells(atoms, 3)
    return CellExpansion(build_candidate_basis(fractions, atoms, shells, cluster_count=5), atoms, shells)


@pytest.mark.parametrize(
    "atoms",
    [bulk("Fe", cubic=True).repeat(4), bulk("Ni").repeat((1, 2, 5)), fcc100("Ni", (3, 3, 5), vacuum=6)],
    ids=["bulk", "thin cell", "slab"],
)
def test_feature_changes_and_site_energies_match_totals(atoms):
    terms, rng = build_expansion(atoms), np.random.default_rng(1)
    old_types, values = rng.integers(3, size=len(atoms), dtype=np.uint8), rng.normal(size=len(terms.basis.term_indices))
    for sites in ([7], [0, 1], [3, 8]):
        new_types = old_types.copy()
        new_types[sites] = (old_types[sites] + 1) % 3
        difference = np.diff(terms.compute_features(np.array([old_types, new_types])), axis=0)
        assert terms.compute_feature_changes(old_types, np.array([sites]), new_types[None, sites]) == pytest.approx(
            difference, abs=1e-10
        )
    assert terms.compute_site_energies(values, old_types).sum() == pytest.approx(
        terms.compute_features(old_types[None])[0] @ values
    )


def test_larger_clusters_are_orthogonal_to_pairs_in_random_alloy():
    basis, fractions = build_expansion(bulk("Ni", cubic=True).repeat(3)).basis, np.array([*FRACTIONS.values()])
    assert {len(shape) for shape in basis.shapes} == {3, 6}
    for shape in basis.shapes:
        functions = basis.functions[shape]
        assert np.abs(np.tensordot(fractions, functions.reshape(3, -1), 1)).max() < 1e-14
        assert np.linalg.matrix_rank(functions) == functions.shape[1]


@pytest.mark.parametrize("potentials", [None, [0.0, 0.05]], ids=["canonical", "semi-grand-canonical"])
def test_chain_matches_enumeration(potentials):
    terms, rng = build_expansion(fcc100("Ni", (2, 2, 3), vacuum=6), {"Cu": 0.5, "Ni": 0.5}), np.random.default_rng(2)
    values, kT = rng.normal(0, 0.02, len(terms.basis.term_indices)), 0.1
    configurations = np.array(
        [row for row in product((0, 1), repeat=12) if potentials or sum(row) == 5], dtype=np.uint8
    )
    totals = terms.compute_features(configurations)
    weights = np.exp(-(totals @ values - (potentials or [0, 0])[1] * configurations.sum(axis=1)) / kT)
    start = generate_random_configurations(np.array([7, 5]), 1, rng)[0]
    chain, rows = ExpansionChain(terms, values, start.copy(), rng), []
    start_energy = chain.energy
    for _ in range(4000):
        chain.sweep(kT, 36, potentials)
        rows.append(chain.types.copy())
    features = terms.compute_features(np.array(rows))
    assert (
        abs(features.mean(axis=0) - weights @ totals / weights.sum()) <= 6 * features.std(axis=0) / 4000**0.5 + 1e-9
    ).all()
    assert chain.energy - start_energy == pytest.approx(
        (features[-1] - terms.compute_features(start[None])[0]) @ values
    )


def test_layer_fraction_shift_matches_independent_sites():
    slab = fcc100("Ni", (4, 4, 8), vacuum=6)
    terms = build_expansion(slab, {"Cu": 0.5, "Ni": 0.5})
    shift = np.eye(len(terms.basis.term_indices))[terms.basis.pair_column_count] * 1e-3
    field, types = (
        terms.compute_site_field(shift),
        generate_random_configurations(np.array([64, 64]), 1, np.random.default_rng(1))[0],
    )
    fraction_shifts = estimate_layer_fraction_shifts(terms, 0 * shift, shift[None], types, 0.1)[0, :, 0]
    # A quarter of the sites are on the surface, and the fixed composition shifts the others oppositely.
    assert fraction_shifts.min() == pytest.approx(-0.75 * np.ptp(field[:, 0] - field[:, 1]) / (4 * 0.1))


def test_stored_sample_round_trips_with_same_energy(tmp_path):
    epi, slab = sro.PairInteractions.read(SAMPLE), fcc100("Ni", (3, 3, 6), a=3.58, vacuum=8)
    slab.symbols = (["Co", "Cr", "Ni", "Ni", "Cr"] * 11)[:54]
    saved = json.loads(SAMPLE.read_text())
    assert epi.expansion.basis.site_features and epi.expansion.basis.shapes and "site (missing 1)" in str(epi)
    assert sro.NIMMCalculator(epi).get_potential_energy(slab) == pytest.approx(saved["provenance"]["test_energy"])
    epi.write(tmp_path / "v.json")
    rewritten = json.loads((tmp_path / "v.json").read_text())
    assert rewritten | {"sroase_version": ""} == saved | {"sroase_version": ""}
    with pytest.warns(sro.SROWarning, match="V alone"):
        epi.write(tmp_path / "v.csv")
    assert sro.PairInteractions.read(tmp_path / "v.csv") != epi == sro.PairInteractions.read(tmp_path / "v.json")


def test_pair_only_interactions_are_saved_as_format_1(cocrni, tmp_path):
    cocrni.write(tmp_path / "v.json")
    assert json.loads((tmp_path / "v.json").read_text())["format_version"] == 1


@pytest.mark.parametrize(
    ("section", "key", "value"),
    [
        ("expansion", "values_eV", [1.0]),
        ("uncertainty", "rivals_eV", [[None]]),
        ("uncertainty", "noise_eV", []),
        ("basis", "shapes", [[1, 1]]),
        ("basis", "places", ["unknown"]),
        ("basis", "bulk", []),
        ("basis", "composition", {"Co": 1, "Cr": 1, "Fe": 1}),
    ],
)
def test_damaged_terms_raise_input_error(tmp_path, section, key, value):
    saved = json.loads(SAMPLE.read_text())
    (saved["expansion"] if section == "basis" else saved)[section][key] = value
    (tmp_path / "v.json").write_text(json.dumps(saved))
    with pytest.raises(sro.InputError, match="again"):
        sro.PairInteractions.read(tmp_path / "v.json")


@pytest.mark.filterwarnings("ignore::sroase.SROWarning")
def test_monte_carlo_supports_pinned_atoms_and_species_subset():
    slab, calc = fcc100("Ni", (3, 3, 6), a=3.58, vacuum=8), sro.NIMMCalculator(sro.PairInteractions.read(SAMPLE))
    slab.symbols = "CrNi" * 27
    run = sro.MonteCarlo(slab, 900, calc=calc, pinned=range(9), seed=1)
    run.run(20)
    assert run.result.route == "compiled lattice terms" and str(slab.symbols[:9]) == "CrNi" * 4 + "Cr"
    assert run.history[-1]["energy"] == pytest.approx(calc.get_potential_energy(slab))


def test_bulk_fit_warns_on_slab():
    slab = fcc100("Ni", (3, 3, 4), a=3.56, vacuum=8)
    slab.symbols = "CoCrNi" * 12
    with pytest.warns(sro.SROWarning, match="fitted on the perfect crystal"):
        sro.MonteCarlo(
            slab, 900, calc=sro.NIMMCalculator(sro.PairInteractions.read(SAMPLE.with_stem("interactions-v1")))
        )
