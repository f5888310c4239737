import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk, fcc111, make_supercell
from ase.neighborlist import neighbor_list
from hypothesis import given
from hypothesis import strategies as st

import sroase as sro

LATTICES = [
    bulk("Ni", a=3.56, cubic=True).repeat((3, 2, 1)),
    bulk("Fe", a=2.87, cubic=True).repeat(3),
    bulk("Ti", a=2.95, c=4.69).repeat((3, 3, 2)),
    bulk("Ni", a=3.56).repeat(3),
    Atoms("Ni", cell=[2.5, 2.9, 3.4, 74, 83, 101], pbc=True).repeat(3),
    fcc111("Ni", (3, 3, 4), a=3.56, vacuum=6),
]


@st.composite
def generate_alloys(draw):
    atoms, rng = draw(st.sampled_from(LATTICES)).copy(), np.random.default_rng(draw(st.integers(0, 10**6)))
    species = ["Ni", "Al", "X", "Co", "Zr", "Fe", "Cr"][: draw(st.integers(2, 7))]
    atoms.symbols = rng.permutation([*species, *rng.choice(species, len(atoms) - len(species))])
    return atoms, rng


def make_ordered_cell(symbols, lattice="fcc"):
    atoms = bulk("Ni", lattice, a=3.57, cubic=True)
    atoms.symbols = symbols
    return atoms


def test_l12_unit_cell_has_analytic_alpha():
    order = sro.warren_cowley(make_ordered_cell("AlNi3"))
    assert order.species == ("Al", "Ni")
    assert order["Al-Ni"] == pytest.approx([-1 / 3, 1])
    assert order["Ni-Ni"] == pytest.approx([1 / 9, -1 / 3])
    assert order["Al-Al"] == pytest.approx([1, -3])
    assert np.array_equal(order["ni-al"], order["Al", "Ni"])


def test_b2_and_l10_have_analytic_alpha():
    assert sro.warren_cowley(make_ordered_cell("FeAl", "bcc"), 4)["Al-Fe"] == pytest.approx([-1, 1, 1, -1])
    assert sro.warren_cowley(make_ordered_cell("Cu2Au2"))["Au-Cu"] == pytest.approx([-1 / 3, 1])


def test_alpha_is_unchanged_in_111_supercell():
    supercell = make_supercell(make_ordered_cell("AlNi3"), [[1, -1, 0], [0, 1, -1], [1, 1, 1]])
    np.testing.assert_allclose(
        sro.warren_cowley(supercell, 4).alpha, sro.warren_cowley(make_ordered_cell("AlNi3").repeat(4), 4).alpha
    )


@given(generate_alloys())
def test_alpha_matches_definition_on_ase_neighbor_list(case):
    atoms, _ = case
    order = sro.warren_cowley(atoms, 3)
    i, j, distance = neighbor_list("ijd", atoms, float(order.shells.cutoffs[-1]))
    symbols, shell = np.array(atoms.get_chemical_symbols()), np.searchsorted(order.shells.cutoffs, distance)
    for (s, a, b), alpha in np.ndenumerate(order.alpha):
        centers, ends = symbols[i[shell == s]] == order.species[a], symbols[j[shell == s]] == order.species[b]
        fraction = np.mean(symbols == order.species[b]) if atoms.pbc.all() else ends.mean()
        assert order.counts[s, a, b] == np.count_nonzero(centers & ends)
        assert alpha == pytest.approx(1 - ends[centers].mean() / fraction, abs=1e-12)


@given(generate_alloys())
def test_alpha_is_unchanged_by_rotation_translation_reordering_and_repeat(case):
    atoms, rng = case
    transformed = atoms.repeat(np.where(atoms.pbc, rng.integers(1, 4, 3), 1))
    transformed.rotate(rng.uniform(0, 360), rng.normal(size=3), rotate_cell=True)
    transformed.translate(rng.uniform(-30, 30, 3))
    transformed = transformed[rng.permutation(len(transformed))]
    np.testing.assert_allclose(sro.warren_cowley(transformed, 3).alpha, sro.warren_cowley(atoms, 3).alpha, atol=1e-12)


@given(generate_alloys())
def test_alpha_satisfies_sum_rules_symmetry_and_upper_bound(case):
    order = sro.warren_cowley(case[0], 3)
    bond_ends = order.counts.sum(axis=1) if not order.shells.uniform else np.tile(order.amounts, (3, 1))
    np.testing.assert_allclose(np.einsum("sij,sj->si", order.alpha, bond_ends), 0, atol=1e-9)
    np.testing.assert_allclose(order.alpha, order.alpha.transpose(0, 2, 1), atol=1e-12)
    assert order.alpha.max() <= 1


@given(generate_alloys())
def test_per_atom_alpha_averages_to_global_value(case):
    order = sro.warren_cowley(case[0])
    arrays = sro.per_atom_alpha(case[0], order)
    assert len(arrays) == len(order.species) * (len(order.species) - 1)
    for name, values in arrays.items():
        shell, first, second = name.removeprefix("alpha").split("_")
        assert values.shape == (len(case[0]),) and values.dtype == float
        assert values.mean() == pytest.approx(order[first, second][int(shell) - 1], abs=1e-12)


def test_per_atom_alpha_identifies_antisites():
    atoms = make_ordered_cell("FeAl", "bcc").repeat(4)
    atoms.symbols[[0, 85]] = ["Al", "Fe"]
    values = sro.per_atom_alpha(atoms, sro.warren_cowley(atoms, 1))["alpha1_Al_Fe"]
    assert np.flatnonzero(values == 1).tolist() == [0, 85] and np.median(values) == -1


def test_sublattice_alpha_matches_extracted_sublattice():
    oxide = bulk("MgO", "rocksalt", a=4.2, cubic=True).repeat(3)
    cations = oxide.symbols == "Mg"
    oxide.symbols[cations] = np.random.default_rng(0).choice(["Mg", "Co", "Ni", "Cu", "Zn"], 108)
    order = sro.warren_cowley(oxide, sites=cations)
    assert "O" not in order.species and order.shells.coordination.tolist() == [12, 6]
    assert np.array_equal(order.alpha, sro.warren_cowley(oxide[cations]).alpha)


def test_alpha_is_nan_for_species_without_bonds():
    atoms = Atoms("NiAlCo", [[0, 0, 0], [2.5, 0, 0], [9, 9, 9]], cell=[20] * 3)
    order = sro.warren_cowley(atoms, cutoffs=[3])
    assert order["Al-Ni"] == [-1] and np.isnan(order["Co-Ni"]).all()


def test_report_includes_counts_shells_and_normalization():
    order = sro.warren_cowley(make_ordered_cell("AlNi3"))
    assert list(order.as_dict()["alpha"]) == ["Al-Al", "Al-Ni", "Ni-Ni"]
    assert "-0.3333" in str(order) and "Al 1, Ni 3" in str(order) and "12 at 2.524 A" in order._repr_html_()
    assert "bond ends" in str(sro.warren_cowley(LATTICES[-1])) and "bond ends" not in str(order)
    with pytest.raises(sro.InputError, match="Co, which is not among Al, Ni"):
        order["Co-Ni"]
