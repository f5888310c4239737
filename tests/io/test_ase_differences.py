"""The files that ASE misreads without an error, which justify each reader beside ASE's.

If ASE's assertion fails here after an upgrade, that reader may no longer be needed.
"""

from pathlib import Path

import ase.io
import pytest

import sroase as sro

DUMP = "ITEM: TIMESTEP\n0\nITEM: NUMBER OF ATOMS\n2\nITEM: BOX BOUNDS pp pp pp\n0 3\n0 3\n0 3\nITEM: ATOMS "
DATA = "title\n\n2 atoms\n2 atom types\n0 3 xlo xhi\n0 3 ylo yhi\n0 3 zlo zhi\n\n"
DATA_ATOMS = "Atoms # atomic\n\n1 1 0 0 0\n2 2 1.5 1.5 1.5\n"
AXES = "1 0 0\n0 1 0\n0 0 1\n"
POSITIONS = "0 0 0\n0.5 0.5 0.5\n"


@pytest.mark.parametrize(
    ("format", "text", "ase_formula", "message"),
    [
        ("lammps-dump-text", DUMP + "id type x y z\n1 1 0 0 0\n2 2 1.5 1.5 1.5\n", "HHe", "--types"),
        ("lammps-dump-text", DUMP + "id element x y z\n1 Ni 0 0 0\n", "Ni", "1 of 2 atoms"),
        ("lammps-data", DATA + DATA_ATOMS, "HHe", "--types"),
        ("vasp", f"B2 In Water\n3\n{AXES}1 1\nDirect\n{POSITIONS}", "BIn", "--types"),
        ("vasp", f"title\n3\n{AXES}Ni\n1\nDirect\n{POSITIONS}", "Ni", "more positions"),
    ],
)
def test_incomplete_file_is_refused(format, text, ase_formula, message):
    Path("file").write_text(text)
    assert ase.io.read("file", format=format).get_chemical_formula() == ase_formula
    with pytest.raises(sro.InputError, match=message):
        sro.read("file")


def test_elements_are_read_from_mass_comments():
    Path("file").write_text(f"{DATA}Masses\n\n1 1.0 # Ni\n2 1.0 # Al\n\n{DATA_ATOMS}")
    assert (
        sro.read("file").get_chemical_formula()
        == "AlNi"
        != ase.io.read("file", format="lammps-data").get_chemical_formula()
    )


def test_negative_xdatcar_scale_is_a_volume():
    Path("XDATCAR").write_text(f"title\n-27\n{AXES}Ni Al\n1 1\nDirect configuration= 1\n{POSITIONS}")
    assert sro.read("XDATCAR").get_volume() == pytest.approx(27) != ase.io.read("XDATCAR").get_volume()


@pytest.mark.filterwarnings("ignore")
def test_spinel_without_origin_choice_has_its_formula():
    path = Path(__file__).parents[1] / "data" / "programs" / "spinel_origin2.cif"
    assert sro.read(path).get_chemical_formula() == "Al16Mg8O32" != ase.io.read(path).get_chemical_formula()
