"""Targets with triplets, checked against matscipy's neighbor list."""

from collections import Counter
from itertools import combinations
from pathlib import Path

import numpy as np
import pytest
from matscipy.neighbours import neighbour_list

import sroase as sro


def compute_triplet_probabilities(atoms, bond, base):
    """Return the probabilities, by sorted species, of an apex with two bonds whose ends are within ``base``."""
    i, j, vectors = neighbour_list("ijD", atoms, bond)
    symbols, counts = atoms.get_chemical_symbols(), Counter()
    for apex, arms in enumerate(np.split(np.arange(len(i)), np.searchsorted(i, np.arange(1, len(atoms))))):
        for p, q in combinations(arms, 2):
            if sum((vectors[p] - vectors[q]) ** 2) < base**2:
                counts[tuple(sorted(symbols[n] for n in (apex, j[p], j[q])))] += 1
    return np.array([counts[key] for key in sorted(counts)]) / counts.total()


def build_alloy_with_motifs(alloy, lattice, size):
    """Convert sites to Cr where the neighboring Cr fraction is extreme, which no pair interaction reproduces."""
    atoms, rng = alloy(lattice, size, "CoCrNi"), np.random.default_rng(0)
    i, j = neighbour_list("ij", atoms, 3.3)
    for site in rng.permutation(len(atoms)):
        neighbor_numbers = atoms.numbers[j[i == site]]
        if abs((neighbor_numbers == 24).mean() - 0.3) > 0.2 and rng.random() < 0.6:
            atoms.numbers[site] = 24
    return atoms


@pytest.mark.parametrize(("lattice", "sizes", "base"), [("fcc", (6, 9), 3.0), ("bcc", (7, 12), 3.8)])
def test_design_reproduces_triplet_probabilities(alloy, lattice, sizes, base):
    source, atoms = build_alloy_with_motifs(alloy, lattice, sizes[0]), alloy(lattice, sizes[1], "CoCrNi")
    errors = []
    for triplets in (False, True):
        designer = sro.ARMCDesigner(atoms, sro.SROTarget.from_atoms(source, 2, triplets=triplets), seed=1)
        assert designer.run()
        errors.append(
            np.abs(
                compute_triplet_probabilities(atoms, 3.3, base) - compute_triplet_probabilities(source, 3.3, base)
            ).max()
        )
    assert errors[1] < 8e-4 < 2e-3 < errors[0]
    assert "Cr-Cr-Cr" in str(designer.result)


def test_untargeted_shells_match_thermal_order(alloy, cocrni):
    source = alloy("fcc", 20, "CoCrNi")
    source.calc = sro.NIMMCalculator(cocrni)
    sro.MonteCarlo(source, temperature_K=600, seed=1).run(100)
    atoms = alloy("fcc", 12, "CoCrNi")
    assert sro.ARMCDesigner(atoms, sro.SROTarget.from_atoms(source, 2, triplets=True), seed=1).run()
    assert sro.warren_cowley(atoms, 4).alpha == pytest.approx(sro.warren_cowley(source, 4).alpha, abs=0.015)


def test_unit_cell_target_round_trips_and_matches_stored_sample(tmp_path):
    unit = sro.build_lattice("fcc", 1, "Cu", a=3.75)
    unit.symbols = "AuCuCuCu"
    target = sro.SROTarget.from_atoms(unit, 1, triplets=True)
    assert target.triplets.shares == {"Au-Au-Au": 0, "Au-Au-Cu": 0, "Au-Cu-Cu": 0.75, "Cu-Cu-Cu": 0.25}
    target.write(tmp_path / "t.json")
    assert sro.SROTarget.read(tmp_path / "t.json") == target != sro.SROTarget.from_atoms(unit, 1)
    assert sro.SROTarget.read(Path(__file__).parents[1] / "data/target-v2-triplets.json") == target
    target.coordination = None  # Otherwise the coordination check rejects bcc before the triplet check does.
    for call, message in [
        (lambda: target.write(tmp_path / "t.csv"), "json"),
        (lambda: sro.SROTarget.read(tmp_path / "t.json", "CuAu"), "no other composition"),
        (lambda: sro.ARMCDesigner(unit, target), "too thin"),
        (lambda: sro.GradientDesigner(unit.repeat(4), target), "ARMCDesigner"),
        (lambda: sro.ARMCDesigner(sro.build_lattice("bcc", 5, "Cu"), target), "no such triangle"),
    ]:
        with pytest.raises(sro.InputError, match=message):
            call()


def test_command_reproduces_triplet_probabilities(cli, alloy):
    sro.write("small.extxyz", source := build_alloy_with_motifs(alloy, "fcc", 5))
    assert cli("analyze", "small.extxyz", "--triplets", "--save-target", "t.json")[0] == 0
    command = "design --target t.json --lattice fcc --a 3.6 --size 10 --seed 1 -o big.extxyz"
    assert cli(*command.split())[0] == 0
    assert compute_triplet_probabilities(sro.read("big.extxyz"), 3.3, 3) == pytest.approx(
        compute_triplet_probabilities(source, 3.3, 3), abs=6e-4
    )
