"""Cluster correlations and SQS search, checked against icet, closed forms and enumeration."""

import json
from itertools import combinations
from pathlib import Path

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk, make_supercell

import sroase as sro
from sroase.clusters.correlations import compute_mcsqs_score
from sroase.design.sqs import kernels, search
from sroase.lattice.primitive_cell import find_primitive_cell
from sroase.lattice.supercells import enumerate_supercells

LOW_EFFORT = {"effort": 0.02, "seed": 1}


def compute_reference_score(*arguments):
    pytest.importorskip("icet")
    from icet_score import compute_icet_score

    return compute_icet_score(*arguments)


def build_perovskite():
    scaled = [[0, 0, 0], [0.5, 0.5, 0.5], [0.5, 0.5, 0], [0.5, 0, 0.5], [0, 0.5, 0.5]]
    return Atoms("LaFeO3", scaled_positions=scaled, cell=[3.9] * 3, pbc=True)


@pytest.mark.parametrize(
    ("lattice", "cells", "published"), [("fcc", 16, 58), ("fcc", 8, 20), ("bcc", 12, 41), ("hcp", 4, 11), ("sc", 8, 24)]
)
def test_shape_count_matches_hart_and_forcade(lattice, cells, published):
    unit = sro.build_lattice(lattice, 1, "Cu")
    shapes, complete = enumerate_supercells(
        find_primitive_cell(unit, np.zeros(len(unit), int)), cells, np.random.default_rng(0)
    )
    assert complete and len(shapes) == published


@pytest.mark.parametrize("lattice", ["fcc", "bcc", "hcp"])
@pytest.mark.parametrize("species", [["Cu", "Au"], ["Ni", "Cr", "Co"], ["Al", "W", "Fe", "Cr", "Ti"]])
def test_score_matches_icet(lattice, species):
    unit = bulk("Ni", lattice, a={"fcc": 3.5, "bcc": 2.9, "hcp": 2.5}[lattice], covera=1.62)
    atoms = make_supercell(unit, [[1, 1, 0], [0, 3, 1], [2, 0, 4]])  # thin, so that clusters wrap onto themselves
    atoms.symbols = np.random.default_rng(1).permutation(np.resize([*species, species[0]], len(atoms)))
    clusters = [5.2, 3.7, 3.0]
    assert sro.count_clusters(atoms, clusters).score == pytest.approx(
        compute_reference_score(atoms, unit, clusters), abs=1e-9
    )


def test_l12_probabilities_are_invariant_to_displacement_and_rotation():
    atoms = bulk("Cu", a=3.75, cubic=True).repeat(3)
    atoms.symbols = "AuCuCuCu" * 27
    atoms.rattle(0.08, seed=1)
    atoms.rotate(33, (1, 2, 3), rotate_cell=True)
    cluster_order = sro.count_clusters(atoms, [3.9, 2.8, 2.8])
    assert cluster_order["Au-Cu"] == pytest.approx([0.5, 0]) and cluster_order["Cu-Cu-Cu"] == pytest.approx([0.25])
    assert cluster_order["Cu-Au-Cu-Cu"] == pytest.approx([1])
    assert cluster_order.as_dict()["clusters"][2]["random"]["Cu-Cu-Cu"] == pytest.approx(27 / 64)


def test_enumeration_matches_brute_force():
    atoms, clusters = bulk("Cu", "bcc", a=3).repeat((1, 3, 3)), [4.5, 3.1]
    scores = []
    for zinc_sites in combinations(range(9), 3):
        atoms.symbols = ["Zn" if n in zinc_sites else "Cu" for n in range(9)]
        scores.append(sro.count_clusters(atoms, clusters).score)
    original = atoms.copy()
    result = sro.sqs("Cu2Zn", atoms, clusters=clusters)
    assert result.optimal and result.score == pytest.approx(min(scores))
    assert atoms == original and np.array_equal(result.atoms.positions, atoms.positions)


def test_sixteen_sites_have_seven_exact_shells():
    result = sro.sqs("CuAu", "fcc", 16, a=3.8, shapes="all")
    assert result.optimal and np.abs(sro.warren_cowley(result.atoms.repeat(4), 7).alpha).max() < 1e-9


def test_sqs_scores_below_atat_and_preserves_axes_and_origin():
    case = json.loads((Path(__file__).parents[1] / "data/sqs-scores.json").read_text())["cells"][4]
    unit = bulk("Cu", a=3.6)
    unit.rotate(20, (1, 0, 2), rotate_cell=True)
    unit.translate([0.3, 0.1, 0.2])
    clusters = np.array(case["diameters"]) * 3.6 / 2**0.5
    result = sro.sqs("CuAu", unit, 32, clusters=clusters, shapes="all", effort=0.1, seed=1)
    for vectors in (result.atoms.cell.array, result.atoms.positions - unit.positions):
        coordinates = unit.cell.scaled_positions(vectors)
        assert coordinates == pytest.approx(coordinates.round(), abs=1e-8)
    assert (
        result.score == pytest.approx(compute_reference_score(result.atoms, unit, clusters))
        and result.score < case["score"]
    )


def test_two_sublattice_score_matches_icet():
    result = sro.sqs("LaSr:FeCo", build_perovskite(), 40, clusters=[5.6, 4.0], **LOW_EFFORT)
    assert result.atoms.get_chemical_formula() == "Co4Fe4La4O24Sr4"
    symbols = [["La", "Sr"], ["Fe", "Co"], ["O"], ["O"], ["O"]]
    assert result.score == pytest.approx(compute_reference_score(result.atoms, build_perovskite(), [5.6, 4.0], symbols))
    assert sro.count_clusters(result.atoms, [5.6, 4.0]).score == pytest.approx(result.score)


def test_sqs_is_independent_of_thread_count(monkeypatch):
    cells = []
    for threads in "13":
        monkeypatch.setenv("SROASE_NUM_THREADS", threads)
        cells.append(sro.sqs("CoCrNi", "fcc", 36, **LOW_EFFORT).atoms)
    assert cells[0] == cells[1] and cells[0].cell.lengths().max() < 1.7 * cells[0].cell.lengths().min()


def test_several_cells_are_inequivalent():
    matcher = pytest.importorskip("pymatgen.analysis.structure_matcher").StructureMatcher(stol=0.01, ltol=0.01)
    from pymatgen.io.ase import AseAtomsAdaptor

    result = sro.sqs("CuAu", "fcc", 12, count=4, **LOW_EFFORT)
    assert result.scores == pytest.approx(sorted(result.scores))
    assert len(matcher.group_structures([AseAtomsAdaptor.get_structure(cell) for cell in result.cells])) == 4


def test_sqs_matches_target_order():
    result = sro.sqs(sro.SROTarget("Cu3Au", {"Cu-Au": [-1 / 9, 1 / 9]}), "fcc", 32, **LOW_EFFORT)
    assert sro.warren_cowley(result.atoms.repeat(2))["Cu-Au"] == pytest.approx([-1 / 9, 1 / 9], abs=1e-9)


def test_interrupt_and_time_limit_return_best_cell():
    calls = []

    def raise_on_third_call(*report):
        calls.append(report)
        if len(calls) == 3:
            raise KeyboardInterrupt

    result = sro.sqs("CoCrNi", "fcc", 36, seed=1, progress=raise_on_third_call)
    assert result.interrupted and result.score < -2.3 and result.atoms.get_chemical_formula() == "Co12Cr12Ni12"
    assert "time limit" in sro.sqs("CoCrNi", "fcc", 108, effort=1e6, time_limit=0.3).reason


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        (("CoCrNi", "fcc", 32), {}, "30 and 33"),
        (("CuZn", "hcp", 7), {}, "6 and 8"),
        (("CuZn", "fcc"), {}, "natoms=32"),
        (("CuZn", "fcc", 10**6), {}, "design"),
        (("CuZn", "fcc", 32), {"clusters": [1.0]}, "angstrom"),
        (("CuZn", "fcc", 32), {"clusters": [8, 1e9]}, "too many triplets"),
        (("AlCoCrCuFeMnNiTi", "fcc", 32), {"clusters": [5, 5, 5]}, "too many correlations"),
        (("Cu", "fcc", 32), {}, "no chemical order"),
    ],
)
def test_sqs_rejects_invalid_input(arguments, options, message):
    with pytest.raises(sro.InputError, match=message):
        sro.sqs(*arguments, **options)


def test_sqs_command_score_matches_analyze(cli):
    command = "sqs CuAu --lattice fcc --a 3.8 --natoms 12 --count 2 --effort 0.02 -o POSCAR --plot --json"
    status, out, _ = cli(*command.split())
    assert status == 0 and json.loads(out)["optimal"] and Path("sqs.png").exists() and len(sro.read("POSCAR-2")) == 12
    assert json.loads(cli("analyze", "POSCAR", "--json", "--clusters")[1])["score"] == pytest.approx(
        json.loads(out)["score"]
    )


@pytest.mark.parametrize(
    "case",
    [("CoCrNi", "fcc", 24), ("TiZrHf", "hcp", 24), (["NaK", "ClBrI"], bulk("NaCl", "rocksalt", a=5.6), 24)],
    ids=["fcc", "hcp", "asymmetric pairs"],
)
def test_incremental_score_matches_full_recount(case, monkeypatch):
    """Thin shapes join sites to their periodic images, and these diameters exceed the tabulated pair orbits."""
    score_pairs = []

    def anneal_and_record(tables, cell, parameters, types, best_types):
        objective, work = kernels.anneal(tables, cell, parameters, types, best_types)
        if len(parameters.orbit_sequence) == len(tables.scale.orders):
            score_pairs.append(
                (objective, compute_mcsqs_score(tables.scale, kernels.compute_deviations(tables, cell, best_types)))
            )
        return objective, work

    monkeypatch.setattr(search, "anneal", anneal_and_record)
    sro.sqs(*case, clusters=[10.5, 4.1], shapes="all", effort=0.02, seed=1)
    assert len(score_pairs) > 5
    assert np.array(score_pairs)[:, 0] == pytest.approx(np.array(score_pairs)[:, 1], abs=1e-8)
