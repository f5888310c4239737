import itertools

import numpy as np
import pytest
import torch
from ase.build import bulk
from ase.neighborlist import neighbor_list

import sroase as sro
from sroase.surrogate.descriptor import count_descriptor_shells


def build_random_alloy(lattice, size, species=("Co", "Cr", "Ni")):
    atoms = sro.build_lattice(lattice, size, {"Ni": 1.0})
    atoms.symbols = np.random.default_rng(3).choice(species, len(atoms))
    return atoms


def test_paper_descriptor_has_twelve_features():
    atoms, descriptor = build_random_alloy("fcc", 3), sro.Descriptor("CoCrNi", 2, triplets=False)
    order = sro.warren_cowley(atoms, 2)
    c = order.amounts / len(atoms)
    alpha = [order[pair][shell] for shell in (0, 1) for pair in ("Co-Cr", "Co-Ni", "Cr-Ni")]
    assert descriptor.measure(atoms) == pytest.approx([*c, *alpha, *(c * (1 - c))], abs=1e-12)
    assert len(descriptor) == 12 and descriptor.names[4] == "alpha1 Co-Ni"


@pytest.mark.parametrize("periodic", [True, (True, True, False)])
def test_triplet_features_match_count_by_angle(periodic):
    atoms, descriptor = build_random_alloy("fcc", 3), sro.Descriptor("CoCrNi")
    atoms.pbc = periodic
    d = np.array([atoms.symbols == symbol for symbol in descriptor.species], dtype=float).T
    d -= d.mean(axis=0)
    apex, end, vectors = neighbor_list("ijD", atoms, 3.0)
    products = {60: [], 90: [], 120: [], 180: []}
    for site in range(len(atoms)):
        for first, second in itertools.permutations(np.flatnonzero(apex == site), 2):
            cosine = vectors[first] @ vectors[second] / (vectors[first] @ vectors[first])
            products[round(np.degrees(np.arccos(cosine.clip(-1, 1))))].append(
                d[site, 1] * d[end[first], 0] * d[end[second], 2]
            )
    features = dict(zip(descriptor.names, descriptor.measure(atoms), strict=True))
    for shell, angle in enumerate(products, 1):
        assert features[f"triplet{shell} Cr:Co-Ni"] == pytest.approx(np.mean(products[angle]), abs=1e-12)


@pytest.mark.parametrize(("lattice", "size", "shells"), [("fcc", 3, 4), ("bcc", 4, 5), ("hcp", 5, 6)])
def test_descriptor_is_invariant_to_cell_size_and_atom_order(lattice, size, shells):
    atoms = build_random_alloy(lattice, size)
    assert count_descriptor_shells(atoms) == shells
    descriptor = sro.Descriptor("CoCrNi", shells)
    larger = atoms.repeat((2, 1, 1))[np.random.default_rng(0).permutation(2 * len(atoms))]
    assert descriptor.measure(larger) == pytest.approx(descriptor.measure(atoms), abs=1e-12)


def test_descriptor_gradient_matches_finite_differences():
    descriptor, atoms = sro.Descriptor("CoCrNi", 2), build_random_alloy("fcc", (1, 1, 3))
    counter = sro.SoftCounter(sro.find_shells(atoms, 2))
    logits = torch.from_numpy(np.random.default_rng(0).normal(size=(2, 12, 3))).requires_grad_()
    assert torch.autograd.gradcheck(lambda x: descriptor(x.softmax(-1), counter), logits, fast_mode=True)


def test_descriptor_excludes_other_sublattices():
    oxide = bulk("MgO", "rocksalt", a=4.2, cubic=True).repeat(2)
    oxide.symbols[np.flatnonzero(oxide.symbols == "Mg")[::3]] = "Ca"
    descriptor = sro.Descriptor("CaMg")
    assert descriptor.measure(oxide) == pytest.approx(descriptor.measure(oxide[oxide.numbers != 8]), abs=1e-12)
    with pytest.raises(sro.InputError, match="contains none"):
        sro.Descriptor("CuNi").measure(oxide)
