"""LAMMPS files written by hand or by other programs."""

from pathlib import Path

import numpy as np
import pytest

from sroase.core.errors import InputError, SROWarning
from sroase.io.elements import parse_types
from sroase.io.read import read

pytestmark = pytest.mark.filterwarnings("ignore:.*its shortest bonds")  # Many test cells are unphysical.

MASSES = "1 58.933\n2 51.996\n3 58.693"
POSITIONS = [[0.5, 0.0, 0.0], [1.5, 1.0, 0.0], [2.5, 2.0, 3.0]]


def write_data_file(masses=MASSES, type_ids=(1, 2, 3), row="{id} {type} {xyz}", style="", count=3):
    """Write a data file with the atom ids in the order 3, 1, 2."""
    rows = [row.format(id=i + 1, type=type_ids[i], xyz=" ".join(map(str, POSITIONS[i]))) for i in (2, 0, 1)]
    header = f"title\n\n{count} atoms\n3 atom types\n0 4 xlo xhi\n0 5 ylo yhi\n0 6 zlo zhi\n\n"
    header += f"Masses\n\n{masses}\n\n" if masses else ""
    Path("in.txt").write_text(f"{header}Atoms {style}\n\n" + "\n".join(rows) + "\n")
    return "in.txt"


def write_dump_file(columns="id type x y z", rows=("2 2 1 1 1", "1 1 0 0 0"), flags="pp pp pp", count=2):
    header = f"ITEM: TIMESTEP\n5\nITEM: NUMBER OF ATOMS\n{count}\nITEM: BOX BOUNDS {flags}\n0 4\n0 4\n0 4\n"
    Path("in.txt").write_text(f"{header}ITEM: ATOMS {columns}\n" + "\n".join(rows) + "\n")
    return "in.txt"


@pytest.mark.parametrize(
    "masses",
    [
        MASSES,
        "1 58.933\n3 58.693\n2 51.996",
        "1 58.9\n2 52\n3 58.71",
        "1 1.0 # Co\n2 1.0 #CR\n3 1.0 # nickel",
        "1 58.933 # Co2+\n2 51.996 # in amu\n3 58.693 # Ni_fixed",
    ],
)
def test_elements_are_read_from_masses_and_labels(masses):
    assert read(write_data_file(masses)).get_chemical_symbols() == ["Co", "Cr", "Ni"]


@pytest.mark.parametrize(
    "masses", ["", "1 1.0\n2 1.0\n3 4.0", "1 59\n2 52\n3 58.69", "1 58.69 # Co\n2 52\n3 58.69", "1 58.93\n2 52"]
)
def test_ambiguous_elements_are_rejected(masses):
    with pytest.raises(InputError, match="--types"):
        read(write_data_file(masses))


def test_unused_first_type_needs_no_element():
    expected = ["Ni", "Cr", "Ni"]
    assert read(write_data_file("1 1.0\n2 51.996\n3 58.693", type_ids=(3, 2, 3))).get_chemical_symbols() == expected
    for types in ("Co,Cr,Ni", "2=Cr, 3=Ni", {3: "ni", 2: "Cr"}):
        assert read(write_data_file("", type_ids=(3, 2, 3)), types=types).get_chemical_symbols() == expected
    with pytest.raises(InputError, match="no element for type 3"):
        read("in.txt", types="Cr,Ni")


def test_types_override_file_with_warning():
    with pytest.warns(SROWarning, match="type 1 as Co; it is read as Fe"):
        assert read(write_data_file(), types="Fe,Cr,Ni").symbols[0] == "Fe"


@pytest.mark.parametrize("types", ["", "Co,2=Cr", "-1=Co", "1=Co,1=Cr", "Co,Qq", {"Co": 1}, {"Co", "Cr"}, 3])
def test_malformed_types_are_rejected(types):
    with pytest.raises(InputError):
        parse_types(types)


def test_zero_based_types_are_rejected():
    with pytest.raises(InputError, match="count from 1"):
        read(write_data_file(), types="0=Co,1=Cr,2=Ni")


@pytest.mark.parametrize("is_declared", [True, False])
@pytest.mark.parametrize("images", ["", " 1 0 -1"])
@pytest.mark.parametrize(
    ("style", "row"),
    [
        ("atomic", "{id} {type} {xyz}"),
        ("charge", "{id} {type} -1.5 {xyz}"),
        ("charge", "{id} {type} 0 {xyz}"),
        ("molecular", "{id} 1 {type} {xyz}"),
        ("full", "{id} 7 {type} 0.5 {xyz}"),
        ("spin", "{id} {type} {xyz} 0.0 0.0 1.0 2.2"),
    ],
)
def test_atom_styles_are_detected(style, row, images, is_declared):
    path = write_data_file(row=row + images, style=f"# {style}" * is_declared)
    if style == "spin" and not is_declared:  # The dipole style has the same column count.
        with pytest.raises(InputError, match="atom style cannot be told"):
            read(path)
        return
    atoms = read(path)
    assert atoms.get_chemical_symbols() == ["Co", "Cr", "Ni"]
    np.testing.assert_allclose(atoms.positions, np.add(POSITIONS, [4, 0, -6] if images else 0))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"count": 4}, "3 of 4 atoms"),
        ({"count": 2}, "line 19: there are more than the 2 atoms"),
        ({"type_ids": (1, 2, 4)}, "type '4'"),
        ({"row": "1 {type} {xyz}"}, "id 1 occurs more than once"),
        ({"row": "{id} {type} 0 {xyz}", "style": "# atomic"}, "line 17: expected 5 columns"),
        ({"row": "{id} {type} 0,5 1 1"}, "line 17.*decimal points"),
        ({"row": "{id} {type} nan 1 1"}, "NaN"),
    ],
)
def test_invalid_data_file_is_rejected(options, message):
    with pytest.raises(InputError, match=message):
        read(write_data_file(**options))


def test_dump_without_elements_requires_types():
    with pytest.raises(InputError, match="type 1, 2.*--types"):
        read(write_dump_file())
    with pytest.raises(InputError, match="--types"):
        read(write_dump_file("id type element x y z", ["1 1 C 0 0 0", "2 2 C 1 1 1"]))


def test_dump_sorts_ids_and_keeps_boundaries_and_extra_columns():
    atoms = read(
        write_dump_file("id type x y z c_pe[1]", ["9 2 1 1 1 -4.5", "4 1 0 0 0 -3"], "pp fs pp"), types="Cu Ni"
    )
    assert atoms.get_chemical_symbols() == ["Cu", "Ni"]
    assert atoms.pbc.tolist() == [True, False, True]
    assert atoms.arrays["id"].tolist() == [4, 9]
    assert atoms.arrays["c_pe[1]"].tolist() == [-3, -4.5]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"count": 1}, "line 11: expected 'ITEM:'"),
        ({"count": 3}, "2 of 3 atoms"),
        ({"columns": "id type vx vy vz"}, "no positions"),
        ({"columns": "id q x y z"}, "no type or element"),
    ],
)
def test_invalid_dump_is_rejected(options, message):
    with pytest.raises(InputError, match=message):
        read(write_dump_file(**options), types="Cu,Ni")
