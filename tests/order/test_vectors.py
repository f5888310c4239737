"""Alpha by lattice vector, compared with matscipy's neighbor list, and targets and tables by lattice vector."""

from pathlib import Path

import numpy as np
import pytest
from ase.build import bulk, fcc111
from matscipy.neighbours import neighbour_list

import sroase as sro
from sroase.order.vectors import expand_target_vectors

DATA = Path(__file__).parents[1] / "data"


def shuffle_species(atoms, species=("Al", "Cu", "Ni")):
    atoms.symbols = np.random.default_rng(1).choice(species, len(atoms))
    return atoms


def compute_reference_alpha(atoms, axes, label, pair=("Al", "Cu")):
    """Count the bonds whose components in the cubic ``axes`` match ``label``, in any order and with any signs."""
    components = sorted(map(int, label))
    i, j, vectors = neighbour_list("ijD", atoms, np.linalg.norm(components @ axes) + 0.01)
    in_star = (np.sort(abs(np.rint(vectors @ np.linalg.inv(axes))), axis=1) == components).all(axis=1)
    first, second = (atoms.symbols == pair[0])[i[in_star]], (atoms.symbols == pair[1])[j[in_star]]
    return 1 - (first & second).mean() / first.mean() / second.mean()


@pytest.mark.parametrize(
    ("atoms", "unit", "first"),
    [
        (bulk("Cu", a=3.6).repeat((3, 5, 7)), 1.8, ["110", "200", "211"]),
        (bulk("Fe", a=2.9, cubic=True).repeat((2, 4, 5)), 1.45, ["111", "200", "220"]),
        (bulk("Si", a=5.4).repeat(4), 1.35, ["111", "220", "311"]),
    ],
    ids=["fcc", "bcc", "diamond"],
)
def test_alpha_by_vector_matches_brute_force(atoms, unit, first):
    result = sro.alpha_by_vector(shuffle_species(atoms), 11)["Cu-Al"]
    assert list(result)[:3] == first
    assert result == pytest.approx(
        {label: compute_reference_alpha(atoms, unit * np.eye(3), label) for label in result}, abs=1e-12
    )


def test_rotated_displaced_slab_is_counted_on_ideal_sites():
    ideal = shuffle_species(fcc111("Cu", (6, 6, 4), a=3.6, vacuum=9))
    del ideal[50]
    rotation = np.array([[1, -1, 0], [1, 1, -2], [1, 1, 1]]) / np.sqrt([[2], [6], [3]])
    axes = next(
        1.8 * candidate.T
        for candidate in (rotation, rotation * [[1], [-1], [1]])
        if _is_lattice(ideal, 1.8 * candidate.T)
    )
    displaced = ideal.copy()
    displaced.rattle(0.08, seed=1)
    displaced.rotate(25, (1, 2, 3), rotate_cell=True)
    labels = ["110", "330", "411", "442"]
    expected = {label: compute_reference_alpha(ideal, axes, label) for label in labels}
    assert sro.alpha_by_vector(displaced, labels)["Al-Cu"] == pytest.approx(expected, abs=1e-12)


def _is_lattice(atoms, axes):
    steps = (atoms.positions - atoms.positions[0]) @ np.linalg.inv(axes)
    return abs(steps - steps.round()).max() < 1e-6


def test_hcp_basal_and_interplanar_vectors_are_distinct():
    atoms = bulk("Mg", "hcp", a=3.2).repeat(4)
    atoms.symbols = "MgCd" * 64  # Alternate basal planes.
    result = sro.alpha_by_vector(atoms, 2)
    assert result["Cd-Mg"] == {"2/3 1/3 1/2": -1, "1 0 0": 1} and result.coordination.tolist() == [6, 6]
    with pytest.raises(sro.InputError, match="100 is no vector.*'1 0 0'"):
        sro.alpha_by_vector(atoms, ["100"])


def test_vector_count_includes_ties_in_length():
    measured = sro.SROTarget.read(DATA / "cual.csv", "Cu85Al15")
    assert set(sro.alpha_by_vector(bulk("Cu"), 30).vectors) == {*measured.vectors, "550"}


CLEAN_TABLE = "pair,lmn,alpha,error\nAl-Cu,110,-0.172,0.002\nAl-Cu,200,0.101,0.004\n"
TABLES = {
    "origin": CLEAN_TABLE + "Al-Cu,000,1,0\n",
    "origin as a number": CLEAN_TABLE + "Cu-Al,0,1.02,0.01\n",
    "no pair": "Table 2\nlmn;α;σ\n<110>;−0,172;0,002\n<200>;0,101;0,004\n",
    "in brackets": "lmn alpha_lmn\n110 -0.172(2)\n200 0.101(4)\n",
    "plus or minus": "shell,lmn,alpha\n1,110,-0.172 ± 0.002\n2,200,0.101 +/- 0.004\n",
}


@pytest.mark.parametrize("text", TABLES.values(), ids=TABLES)
def test_measured_table_variants_load_and_round_trip(tmp_path, text):
    (tmp_path / "t.csv").write_text(text, encoding="utf-8")
    target = sro.SROTarget.read(tmp_path / "t.csv", "Cu85Al15")
    assert target["Cu-Al"] == {"110": -0.172, "200": 0.101}
    assert target.errors[:, 0, 1].tolist() == [0.002, 0.004] and target.weights.tolist() == [1, 0.25]
    for name in ("again.csv", "again.json"):
        target.write(tmp_path / name)
        assert sro.SROTarget.read(tmp_path / name, "Cu85Al15") == target
    assert sro.SROTarget.read(DATA / "target-v3-vectors.json") == target


def test_table_accepts_separate_lmn_columns(tmp_path):
    (tmp_path / "t.csv").write_text("l,m,n,alpha\n0,0,0,1.3\n1,1,0,-0.1\n10,1,1,0\n")
    with pytest.warns(sro.SROWarning, match="at 000 is 1.3"):
        assert sro.SROTarget.read(tmp_path / "t.csv", "CuAu")["Au-Cu"] == {"1 1 0": -0.1, "10 1 1": 0}


@pytest.mark.parametrize("designer", [sro.ARMCDesigner, sro.GradientDesigner])
def test_designers_distinguish_330_from_411(designer):
    atoms, expected = sro.build_lattice("fcc", 7, "Cu", a=3.6), {"110": -0.1, "330": -0.04, "411": 0.03}
    design = designer(atoms, sro.SROTarget("AlCu2Ni", {"Al-Cu": expected}), seed=1)
    assert design.run() and "411" in str(design.result)
    assert {label: compute_reference_alpha(atoms, 1.8 * np.eye(3), label) for label in expected} == pytest.approx(
        expected, abs=1e-3
    )
    assert design.result.as_dict()["alpha"]["Al-Cu"] == sro.alpha_by_vector(atoms, [*expected])["Al-Cu"]


@pytest.mark.slow
def test_design_reproduces_cual_neutron_data(cli):
    cell = ["--lattice", "fcc", "--a", "3.66", "--size", "15", "--seed", "1"]
    assert cli("design", "Cu85Al15", *cell, "--target", DATA / "cual.csv", "-o", "x.extxyz")[0] == 0
    expected = sro.SROTarget.read(DATA / "cual.csv", "Cu85Al15")["Al-Cu"]
    assert sro.alpha_by_vector(sro.read("x.extxyz"), [*expected])["Al-Cu"] == pytest.approx(expected, abs=1e-3)


def test_infeasible_vector_target_reports_cause():
    with pytest.raises(sro.InputError, match="Al-Cu at 110 is -0.2, but"):
        sro.SROTarget("Cu85Al15", {"Al-Cu": {"110": -0.2}})
    sro.SROTarget("Cu85Al15", {"Al-Cu": {"110": -0.18}}, errors={"Al-Cu": {"110": 0.01}})
    atoms = sro.build_lattice("bcc", 4, "Fe")
    design = sro.ARMCDesigner(atoms, sro.SROTarget("FeAl", {"Al-Fe": {"111": -0.9, "200": 0}}), seed=1)
    assert not design.run() and "intensity would be negative" in design.result.reason
    for alpha, message in [({"110": 0.1}, "110 is no vector"), ({"200": 0.1, "020": 0.1}, "equal by symmetry")]:
        with pytest.raises(sro.InputError, match=message):
            sro.ARMCDesigner(atoms, sro.SROTarget("FeAl", {"Al-Fe": alpha}))
    with pytest.raises(sro.InputError, match="by vector"):
        sro.invert_sro(design.target, 500)


def test_shell_and_vector_targets_expand_to_same_vectors():
    for alpha in ([-0.1, 0.2], {"110": -0.1, "200": 0.2}):
        vectors, weights, values = expand_target_vectors(sro.SROTarget("Cu3Au", {"Au-Cu": alpha}), bulk("Cu", a=2.0))
        assert np.linalg.norm(vectors, axis=1) == pytest.approx([2**0.5] * 12 + [2] * 6) and (weights == 1).all()
        assert values[[0, -1], 0] == pytest.approx(np.array([[0.3, -0.1], [-0.6, 0.2]]))
