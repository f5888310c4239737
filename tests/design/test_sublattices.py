from collections import Counter
from pathlib import Path

import numpy as np
import pytest
from ase import Atoms
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from matscipy.neighbours import neighbour_list
from pymatgen.core import Lattice, Structure
from pymatgen.io.cif import CifWriter

import sroase as sro

DATA = Path(__file__).parents[1] / "data"
SITES = [[0, 0, 0], [0.5, 0.5, 0.5], [0.5, 0.5, 0]]


def build_perovskite(a_site, b_site, anion="O", size=6):
    return Structure.from_spacegroup("Pm-3m", Lattice.cubic(3.9), [a_site, b_site, anion], SITES) * size


def compute_reference_alpha(atoms, first, second, on_second, shell):
    """Return 1 - P(j|i) / c_j from the masks of species i, species j and the sublattice of j."""
    i, j, d = neighbour_list("ijd", atoms, 7.0)
    bonds = first[i] & on_second[j]
    bonds &= np.isclose(d, np.unique(d[bonds].round(4))[shell], atol=1e-3)
    return 1 - second[j[bonds]].mean() / (second.sum() / on_second.sum())


@pytest.mark.parametrize("designer", ["ARMCDesigner", "GradientDesigner"])
def test_designer_meets_pairs_within_and_between_sublattices(designer):
    structure = build_perovskite({"La": 0.5, "Sr": 0.5}, {"Fe": 0.75, "Co": 0.25}, {"O": 0.875}, 8)
    target = sro.SROTarget(structure, {"Co-Sr": [-0.2, 0.0], "La-Sr": -0.1, "Co-X": -0.5})
    design = getattr(sro, designer)(structure, target, seed=1)
    assert design.run(0.005)
    atoms, sublattice_names = design.atoms, np.array([site.species_string for site in structure])
    assert Counter(atoms.symbols) == {"La": 256, "Sr": 256, "Fe": 384, "Co": 128, "O": 1344, "X": 192}
    assert all(len(set(sublattice_names[atoms.symbols == symbol])) == 1 for symbol in target.species)
    order = sro.warren_cowley(atoms)
    for label, shell, expected in target.entries():
        first, second = (atoms.symbols == symbol for symbol in label.split("-"))
        counted = compute_reference_alpha(atoms, first, second, sublattice_names == sublattice_names[second][0], shell)
        assert order[label][shell] == pytest.approx(counted) and counted == pytest.approx(expected, abs=0.005)
    assert "Sublattice @2" in str(design.result)
    assert sro.per_atom_alpha(atoms, order)["alpha1_Co_Sr"].mean() == pytest.approx(order["Co-Sr"][0])


def test_intersublattice_alpha_matches_icet():
    icet = pytest.importorskip("icet")
    design = sro.ARMCDesigner(
        build_perovskite("La", "Fe", size=4), sro.SROTarget("La3Sr:FeCo", {"Co-Sr": -0.25}), seed=1
    )
    assert design.run()
    unit = Atoms("LaFeO3", scaled_positions=[*SITES, [0.5, 0, 0.5], [0, 0.5, 0.5]], cell=[3.9] * 3, pbc=True)
    space = icet.ClusterSpace(unit, [3.5], [["La", "Sr"], ["Co", "Fe"], ["O"], ["O"], ["O"]])
    _, first, second, pair = space.get_cluster_vector(design.atoms)
    assert abs(pair - first * second) == pytest.approx(4 * 0.25 * 0.5 * 0.25)  # 4 c_Sr c_Co |alpha|


def test_species_on_two_sublattices_is_qualified_by_number(tmp_path):
    structure = Structure(Lattice.cubic(2.9), [{"Fe": 0.75, "Al": 0.25}, {"Fe": 0.25, "Al": 0.75}], SITES[:2]) * 8
    with pytest.raises(sro.InputError, match="Fe@1 or Fe@2"):
        sro.SROTarget(structure, {"Fe-Al@1": 0.1})
    target = sro.SROTarget(structure, {"Al@1-Fe@2": -0.25, "Al@1-Fe@1": 0.0625})
    assert target == sro.SROTarget.read(DATA / "target-v2.json")
    design = sro.ARMCDesigner(structure, target, seed=1)
    assert design.run(0.002)
    sro.write(tmp_path / "a.extxyz", design.atoms)
    order = sro.warren_cowley(sro.read(tmp_path / "a.extxyz"))
    assert order["Fe@2-Al@1"][0] == pytest.approx(-0.25, abs=0.002) and order.composition["Al@1"] == 128
    assert sro.SROTarget.from_order(order)["Al@1-Fe@2"][0] == order["Fe@2-Al@1"][0]


def test_sublattices_of_ordered_compound_are_inferred_from_ions():
    designer = sro.ARMCDesigner(build_perovskite("La", "Fe"), sro.SROTarget.random("LaSr:FeCo"), seed=1)
    designer.run()
    without_metadata = Atoms(designer.atoms.numbers, designer.atoms.positions, cell=designer.atoms.cell, pbc=True)
    without_metadata.rattle(0.1, seed=1)
    assert np.array_equal(sro.warren_cowley(without_metadata).alpha, designer.result.order.alpha)
    assert sro.warren_cowley(without_metadata, sites="Sr").composition == {"La": 108, "Sr": 108}


def test_target_enforces_intersublattice_bounds():
    with pytest.raises(sro.InputError, match="between -1.5 and 1"):
        sro.SROTarget("La3Sr2:Fe4Co", {"Co-Sr": -2})
    with pytest.raises(sro.InputError, match="sum rule"):
        sro.SROTarget("La3Sr2:Fe4Co", {"Co-Sr": -0.2, "Co-La": -0.2})


def test_rounded_occupancies_warn_of_net_charge():
    def build_designer(size):
        structure = build_perovskite({"La3+": 0.8, "Sr2+": 0.2}, "Ga3+", {"O2-": 29 / 30}, size)
        return sro.ARMCDesigner(structure, sro.SROTarget.random(structure, 1))

    with pytest.warns(sro.SROWarning, match="charge of [-+]1.*is balanced"):
        build_designer(3)


def test_partial_occupancies_require_supporting_format(tmp_path):
    structure = build_perovskite({"La": 0.6, "Sr": 0.4}, "Fe", {"O": 0.9}, 1)
    for name in ("a.cif", "a.extxyz", "rndstr.in"):
        sro.write(tmp_path / name, structure)
        assert sro.SROTarget.random(sro.read(tmp_path / name)) == sro.SROTarget.random(structure)
    for name in ("POSCAR", "a.data", "a.traj"):
        with pytest.raises(sro.InputError, match="no partial occupancies"):
            sro.write(tmp_path / name, structure)


def test_cif_is_checked_against_its_formula(tmp_path):
    text = (DATA / "files" / "origin2.cif").read_text()
    (tmp_path / "open.cif").write_text(text.replace(" :2", ""))
    assert len(sro.read(tmp_path / "open.cif")) == 56
    (tmp_path / "wrong.cif").write_text(text.replace(":2", ":1"))
    with pytest.raises(sro.InputError, match="where Al8Cr8Mg8O32 is expected"):
        sro.read(tmp_path / "wrong.cif")


CELLS = {2: (5, 6, 7, 80, 95, 100), 15: (6, 7, 8, 90, 100, 90), 74: (6, 7, 8, 90, 90, 90), 142: (8, 8, 9, 90, 90, 90)}
CELLS |= {194: (8, 8, 9, 90, 90, 120), 230: (11, 11, 11, 90, 90, 90)}
POINTS = st.tuples(*[st.sampled_from([0, 0.25, 0.5, 0.137, 0.319, 0.411])] * 3)


@settings(max_examples=25)
@pytest.mark.filterwarnings("ignore")
@given(st.integers(1, 230), POINTS, POINTS, st.integers(2, 8), st.integers(2, 8), st.integers(2, 3))
def test_formula_matches_pymatgen_for_any_space_group(
    tmp_path_factory, group, first_position, second_position, first, second, size
):
    from sroase.cli.main import main

    lattice = Lattice.from_parameters(*CELLS[min(last for last in CELLS if last >= group)])
    mixtures = [{"Ni": first / 10, "Co": 1 - first / 10}, {"Al": second / 10}]
    structure = Structure.from_spacegroup(group, lattice, mixtures, [first_position, second_position])
    assume(len(structure) < 100 and (structure.distance_matrix + 9 * np.eye(len(structure))).min() > 1.8)
    directory = tmp_path_factory.mktemp("group")
    CifWriter(structure, symprec=0.01, refine_struct=False).write_file(directory / "in.cif")
    arguments = f"--structure {directory}/in.cif --size {size} --random 1 --steps 3 -o {directory}/POSCAR"
    assert main(["design", *arguments.split()]) in (0, 1)
    atoms = sro.read(directory / "POSCAR")
    for symbol, amount in structure.composition.as_dict().items():
        assert abs(atoms.symbols.count(symbol) - amount * size**3) <= 0.5 + 1e-6
    assert len(neighbour_list("i", atoms, 1.7)) == 0
