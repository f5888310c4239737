"""Format-specific behavior of extxyz, POSCAR and CIF."""

from pathlib import Path

import ase.io
import numpy as np
import pytest
from ase.calculators.singlepoint import SinglePointCalculator
from ase.constraints import FixAtoms, FixBondLength, FixCartesian, FixedLine, FixedPlane, FixScaled
from hypothesis import given, settings
from hypothesis import strategies as st

from sroase.core.errors import InputError, SROWarning
from sroase.io.read import read
from sroase.io.write import write
from sroase.structure.composition import parse_composition
from sroase.structure.conversion import find_partial_occupancy

pytestmark = pytest.mark.filterwarnings("ignore:.*its shortest bonds")  # Many test cells are unphysical.


def read_from_text(text, name, **options):
    Path(name).write_text(text, encoding="utf-8")
    return read(name, **options)


def test_extxyz_info_round_trips_with_both_readers(alloy):
    design = {"target": {"Co-Cr": [-0.38, None]}, "alpha": {"Co-Cr": [-0.379]}, "seed": 2**100, "version": "0.1"}
    json_values = {"sro_design": design, "none": None, "symbol": "F", "seed": 2**63, "digits": "007", "empty": ""}
    json_values |= {"odd key": 'a "b" \\ c=d\nÅ', "flag": False, "small": 1e-300, "elements": ["F", "Ni"]}
    alloy.info = {**json_values, "arrays": {"a": np.arange(2)}, "vector": np.array([0.1, 2]), "ragged": [[1], [2, 3]]}
    write("a.extxyz", alloy)
    for info in (read("a.extxyz").info, ase.io.read("a.extxyz").info):
        assert {key: info[key] for key in json_values} == json_values
        assert info["arrays"] == {"a": [0, 1]}
        assert info["vector"].tolist() == [0.1, 2]
    assert read("a.extxyz").info["ragged"] == [[1], [2, 3]]


SCALARS = st.none() | st.booleans() | st.integers() | st.floats(allow_nan=False) | st.text() | st.text("TF1e ,[]'")


@settings(max_examples=100)
@given(SCALARS | st.lists(SCALARS) | st.dictionaries(st.text(), st.recursive(SCALARS, st.lists, max_leaves=4)))
def test_extxyz_round_trips_json_compatible_values(alloy, value):
    alloy.info = {"before": 1, "value": value, "after": "x"}
    write("a.extxyz", alloy[:1])
    assert repr(read("a.extxyz").info) == repr(alloy.info)


def test_extxyz_warns_about_unsupported_data(alloy):
    alloy.info["thing"] = object()
    alloy.arrays["note"] = np.array(["two words"] * len(alloy))
    with pytest.warns(SROWarning) as caught:
        write("a.extxyz", alloy)
    assert ["'note'" in str(caught[0].message), "'thing'" in str(caught[1].message)] == [True, True]
    assert len(ase.io.read("a.extxyz")) == len(alloy)


@pytest.mark.parametrize(("writer", "reader"), [(write, ase.io.read), (ase.io.write, read), (write, read)])
def test_extxyz_arrays_and_results_agree_with_ase(alloy, assert_same, writer, reader):
    rng = np.random.default_rng(0)
    alloy.set_cell([[7, 0, 1], [2, 7, 0], [0, 3, 7]])
    alloy.pbc = [True, False, True]
    arrays = {"alpha": rng.random(32), "tags": np.arange(32), "on": np.arange(32) > 4, "v": rng.random((32, 2))}
    alloy.arrays |= arrays
    results = {"energy": -1.5, "forces": rng.random((32, 3)), "stress": np.arange(6.0)}
    alloy.calc = SinglePointCalculator(alloy, **results)
    writer("a.extxyz", alloy)
    atoms = reader("a.extxyz")
    assert_same(atoms, alloy)
    assert atoms.pbc.tolist() == [True, False, True]
    for name, values in (arrays | results).items():
        np.testing.assert_allclose((atoms.arrays | atoms.calc.results)[name], values, atol=1e-8)


@pytest.mark.parametrize("name", ["a.extxyz", "a.traj"])
def test_stale_results_are_not_written(alloy, name):
    alloy.calc = SinglePointCalculator(alloy, energy=-1.5)
    write(name, alloy)
    assert read(name).get_potential_energy() == -1.5
    alloy.symbols[0] = "Fe"
    write(name, alloy)
    assert read(name).calc is None


@pytest.mark.parametrize(
    "text",
    [
        '2\nlattice="3 0 0 1 3 0 0 0 3" properties=species:S:1:pos:R:3\nNI 0 0 0\nal 1.5D0 1 1\n',
        "2\nLattice=[[3, 0, 0], [1, 3, 0], [0, 0, 3]]\nNi 0 0 0 7\n\nAl 1.5 1 1 7\n",
        "2\nLattice=“3 0 0 1 3 0 0 0 3” Properties=pos:R:3:Z:I:1\n0 0 0 28\n1.5 1 1 13\n",
        "2\nit's a comment\nNi1 0 0 0\nAl1 1.5 1 1\nVEC1 3 0 0\nVEC2 1 3 0\nVEC3 0 0 3\n",
    ],
)
def test_xyz_dialects_are_read(text):
    atoms = read_from_text(text, "a.xyz")
    assert atoms.get_chemical_symbols() == ["Ni", "Al"]
    assert atoms.cell[1].tolist() == [1, 3, 0] and atoms.pbc.all()
    assert atoms.positions[1].tolist() == [1.5, 1, 1]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1\n\nNi 0 0 0\nNi 1 1 1\n", "line 4: expected the number of atoms"),
        ('1\nLattice="3 0 0"\nNi 0 0 0\n', "line 2.*nine numbers"),
        ('1\nit\'s Lattice="3 0 0 0 3 0 0 0 3"\nNi 0 0 0\n', "line 2.*hides Lattice"),
        ("1\nProperties=species:S:1:pos:R:3\nNi 7 0 0 0\n", "line 3: expected 4 columns"),
        ("2\n\n1 0 0 0\n2 1 1 1\n", "--types"),
        ("2\nProperties=species:S:1:pos:R:3:type:I:1\nH 0 0 0 1\nHe 1 1 1 2\n", "--types"),
    ],
)
def test_invalid_xyz_is_rejected(text, message):
    with pytest.raises(InputError, match=message):
        read_from_text(text, "a.xyz")


def get_constrained_forces(atoms):
    forces = np.ones((len(atoms), 3))
    for constraint in atoms.constraints:
        constraint.adjust_forces(atoms, forces)
    return forces.round(8)


@pytest.mark.parametrize("name", ["POSCAR", "a.extxyz"])
@pytest.mark.parametrize("reader", [read, ase.io.read])
def test_constraints_survive_reordering(alloy, assert_same, name, reader):
    alloy.constraints = [FixAtoms([0, 7]), FixCartesian([1, 2], [1, 0, 0]), FixScaled(4, [0, 1, 1])]
    alloy.constraints += [FixedLine(5, [0, 0, 1]), FixedPlane(6, [0, 1, 0])]
    alloy.set_velocities(np.random.default_rng(0).random((32, 3)))
    alloy.symbols[3] = "X"
    write(name, alloy, vacancies=False)
    order = np.argsort(alloy.get_chemical_symbols(), kind="stable") if name == "POSCAR" else np.arange(32)
    order = order[order != 3]
    atoms = reader(name)
    assert_same(atoms, alloy[order])
    np.testing.assert_array_equal(get_constrained_forces(atoms), get_constrained_forces(alloy)[order])
    np.testing.assert_allclose(atoms.get_velocities(), alloy.get_velocities()[order], atol=1e-8)


def test_unsupported_constraint_warns(alloy):
    alloy.constraints = [FixBondLength(0, 1), FixedLine(2, [1, 1, 0])]
    with pytest.warns(SROWarning, match="FixBondLengths, FixedLine"):
        write("POSCAR", alloy)


def test_poscar_groups_species(alloy):
    write("POSCAR", alloy)
    assert Path("POSCAR").read_text().splitlines()[5:7] == ["Co Cr Ni", "12 7 13"]
    write("POSCAR", alloy, types="Ni,Fe,Co,Cr")
    assert Path("POSCAR").read_text().splitlines()[5:7] == ["Ni Co Cr", "13 12 7"]


def make_poscar(title="t", scale="3", symbols="Ni Al\n", counts="1 1", body="Direct\n0 0 0\n0.5 0.5 0.5\n"):
    return f"{title}\n{scale}\n1 0 0\n0 1 0\n0 0 1\n{symbols}{counts}\n{body}"


@pytest.mark.parametrize(
    "options",
    [
        {"title": "", "scale": "-27"},
        {"scale": "3 3 3", "body": "cart\n0 0 0 Ni\n.5 .5 .5! Al\n"},
        {"scale": "3 ! a", "symbols": "Ni_pv/6a2f AL ! POTCAR\n", "counts": "1 1 ! two"},
        {"symbols": "Ni\nAl\n", "counts": "1\n1"},
        {"title": "Ni Al relaxed", "symbols": ""},
        {"body": "Direct\n0 0 0\n0.5 0.5 0.5\n\n0 0 0\n0 0 0\n"},
        {"body": "sel\nd\n0 0 0 t t t\n0.5 0.5 0.5 .TRUE. T T\n"},
    ],
)
def test_poscar_dialects_are_read(options):
    atoms = read_from_text(make_poscar(**options), "CONTCAR")
    assert atoms.get_chemical_symbols() == ["Ni", "Al"]
    np.testing.assert_allclose([atoms.cell.lengths(), atoms.positions[1]], [[3] * 3, [1.5] * 3])
    assert not atoms.constraints


def test_poscar_without_symbols_takes_types_or_a_potcar():
    text = make_poscar(title="B2 In Water", symbols="")
    with pytest.raises(InputError, match="--types"):
        read_from_text(text, "POSCAR")
    assert read("POSCAR", types="Fe,Al").get_chemical_symbols() == ["Fe", "Al"]
    Path("POTCAR").write_text("TITEL  = PAW_PBE Ni_pv 06Sep2000\nTITEL  = PAW_PBE Al 04Jan2001\n")
    assert read("POSCAR").get_chemical_symbols() == ["Ni", "Al"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"counts": "1 2"}, "2 of 3 atoms"),
        ({"counts": "2"}, "2 elements"),
        ({"symbols": "Ni\n", "counts": "1"}, "line 10: there are more positions"),
        ({"symbols": "A B\n"}, "line 6: 'A' is not an element"),
        ({"scale": "3,5"}, "line 2: expected the scale"),
        ({"body": "0 0 0\n0.5 0.5 0.5\n"}, "line 8: expected 'Direct'"),
        ({"body": "Selective\nDirect\n0 0 0\n0.5 0.5 0.5\n"}, "line 10: expected 6 columns"),
    ],
)
def test_invalid_poscar_is_rejected(options, message):
    with pytest.raises(InputError, match=message):
        read_from_text(make_poscar(**options), "POSCAR")


def make_cif(group, sites):
    lengths = "".join(f"_cell_length_{axis} 4.2(1)\n" for axis in "abc")
    angles = "".join(f"_cell_angle_{name} 90\n" for name in ("alpha", "beta", "gamma"))
    loop = "".join(f"_atom_site_{name}\n" for name in ("label", "fract_x", "fract_y", "fract_z", "occupancy"))
    return f"data_a\n{lengths}{angles}_symmetry_space_group_name_H-M '{group}'\nloop_\n{loop}{sites}"


@pytest.mark.parametrize(("group", "copies"), [("F m -3 m", 4), ("P 1", 1)])
def test_cif_partial_occupancies_give_sites_and_composition(group, copies):
    atoms = read_from_text(make_cif(group, "NI1 0 0 0 0.5\nCO1 0 0 0 0.25\nO1 0.5 0.5 0.5 1\n"), "a.cif")
    for name in ("b.cif", "b.extxyz", None):
        assert len(atoms) == 2 * copies
        assert find_partial_occupancy(atoms)[0].tolist() == (atoms.numbers != 8).tolist()
        assert parse_composition(atoms) == {"Co": 0.25, "Ni": 0.5, "X": 0.25}
        if name:
            write(name, atoms)
            atoms = read(name)


def test_cif_formula_disambiguates_uppercase_labels():
    text = make_cif("P 1", "CO1 0 0 0 1\nOS1 0.5 0.5 0.5 1\n").replace("loop_", "_chemical_formula_sum 'Co O'\nloop_")
    assert read_from_text(text, "a.cif").get_chemical_symbols() == ["Co", "O"]


def make_cif_with_operations(operations):
    loop = "loop_\n_symmetry_equiv_pos_as_xyz\n" + "".join(f"'{text}'\n" for text in operations)
    return make_cif("P 1", "Ni1 0.4 0.4 0.1 1\n").replace("loop_", loop + "loop_")


@pytest.mark.parametrize("operation", ["-x, -y+137/500, z+1/2", "-X,0.274-Y,1/2+Z", "-x, -y-363/500, z+.5"])
def test_cif_operations_allow_arbitrary_origin(operation):
    atoms = read_from_text(make_cif_with_operations(["x, y, z", operation]), "a.cif")
    assert atoms.get_scaled_positions() == pytest.approx(np.array([[0.4, 0.4, 0.1], [0.6, 0.874, 0.6]]))


@pytest.mark.parametrize("operation", ["-y+137/500, x, z", "-x, -y+137/0, z", "-x, -y+137/500", "-x, 0.274, z"])
def test_invalid_cif_operations_with_arbitrary_origin_are_rejected(operation):
    with pytest.raises(InputError, match="cannot read its symmetry"):
        read_from_text(make_cif_with_operations(["x, y, z", operation]), "a.cif")


def test_cif_row_with_surplus_value_is_rejected():
    with pytest.raises(InputError, match="does not match its loop"):
        read_from_text(make_cif("P 1", "Ni1 0 0 0 1\nAl1 0.5 0.5 0.5 1 7\n"), "a.cif")


def test_large_cif_respects_line_limit(alloy, assert_same):
    alloy = alloy.repeat(4)
    write("a.cif", alloy)
    assert max(map(len, Path("a.cif").read_text().splitlines())) <= 2048
    assert_same(read("a.cif"), alloy)
