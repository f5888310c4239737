import errno
import gzip
import os
import subprocess
import sys
from pathlib import Path

import ase.io
import numpy as np
import pytest

from sroase.core.errors import InputError
from sroase.io import lammps_write
from sroase.io.read import read
from sroase.io.write import check_output, get_output_format, get_type_order, write

pytestmark = pytest.mark.filterwarnings("ignore:.*its shortest bonds")  # Many test cells are unphysical.

NAMES = {
    "a.extxyz": "extxyz",
    "POSCAR.xyz": "extxyz",
    "POSCAR": "vasp",
    "CONTCAR.old": "vasp",
    "a.CIF": "cif",
    "a.data": "lammps-data",
    "data.CoCrNi": "lammps-data",
    "a@1.lmp.gz": "lammps-data",
    "a.vasp.bz2": "vasp",
    "a.xyz.xz": "extxyz",
    "a.traj": "traj",
    "a.json": "json",
    "a.xsf": "xsf",
}


@pytest.mark.parametrize(("name", "format"), NAMES.items())
def test_output_is_readable_by_ase_and_input_is_unchanged(alloy, assert_same, name, format):
    before = alloy.copy()
    write(name, alloy)
    assert get_output_format(name) == format
    assert alloy == before and not alloy.info and os.listdir() == [name]
    if format == "vasp":
        alloy = alloy[np.argsort(alloy.get_chemical_symbols(), kind="stable")]
    assert_same(ase.io.read(name, format=format, do_not_split_by_at_sign=True), alloy)
    assert_same(read(name), alloy)


def test_binary_format_is_compressed(alloy):
    write("a.traj.gz", alloy)
    Path("a.traj").write_bytes(gzip.decompress(Path("a.traj.gz").read_bytes()))
    assert ase.io.read("a.traj") == alloy


@pytest.mark.parametrize("name", ["a.data", "POSCAR", "a.cif"])
def test_left_handed_cell_is_not_mirrored(alloy, name):
    atoms = alloy[[2, 1, 0, 3]]
    atoms.positions = [[1, 1, 1], [2, 1, 1], [1, 2.2, 1], [1, 1, 2.4]]
    atoms.cell = atoms.cell[[1, 0, 2]]
    write(name, atoms)
    restored = read(name)
    assert restored.cell.handedness == 1 and atoms.cell.handedness == -1
    assert np.linalg.det(restored.get_distances(0, [1, 2, 3], mic=True, vector=True)) == pytest.approx(1.2 * 1.4)


@pytest.mark.parametrize(
    ("name", "keeps_vacancies"),
    [("a.extxyz", True), ("a.traj", True), ("a.data", False), ("POSCAR", False), ("a.cif", False)],
)
def test_vacancies_follow_format_default_and_option(alloy, name, keeps_vacancies):
    alloy.symbols[:2] = "X"
    for option, expected in ((None, keeps_vacancies), (True, True), (False, False)):
        write(name, alloy, vacancies=option)
        atoms = read(name)
        assert (len(atoms), atoms.symbols.count("X")) == ((32, 2) if expected else (30, 0))


def test_type_order_determines_masses_section(alloy):
    alloy.symbols[5] = "X"
    alloy.set_masses([58.6934] * 32)  # The masses of pure nickel.
    assert get_type_order(alloy) == ["Co", "Cr", "Ni"]
    assert get_type_order(alloy, "ni,Fe,Cr,Co") == ["Ni", "Fe", "Cr", "Co"]
    write("a.data", alloy, types="Ni,Fe,Cr,Co")
    assert "1 58.6934 # Ni\n2 55.845 # Fe\n3 51.9961 # Cr\n4 58.933194 # Co\n" in Path("a.data").read_text()


def test_pymatgen_structure_is_written():
    core = pytest.importorskip("pymatgen.core")
    structure = core.Structure(np.eye(3) * 2.9, ["Ni", "Al"], [[0, 0, 0], [0.5, 0.5, 0.5]])
    write("POSCAR", structure)
    assert core.Structure.from_file("POSCAR") == structure


@pytest.mark.parametrize(
    ("path", "options", "message"),
    [
        ("missing/a.xyz", {}, "Check its directory"),
        (".", {}, "directory"),
        ("a.nonsense", {}, "Cannot tell the format"),
        ("a.mlip", {}, "Cannot write the format"),
        ("a", {"format": "nonsense"}, "Cannot write the format"),
        ("a.data", {"types": "Co,Cr"}, "lack Ni"),
        ("a.data", {"types": "1=Co,2=Cr,4=Ni"}, "type 3"),
    ],
)
def test_invalid_output_is_rejected_before_writing(alloy, path, options, message):
    with pytest.raises(InputError, match=message):
        check_output(path, species=["Co", "Cr", "Ni", "X"], **options)
    with pytest.raises(InputError, match=message):
        write(path, alloy, **options)
    assert not os.listdir()


def test_failed_write_preserves_existing_file(alloy, monkeypatch):
    def raise_disk_full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    Path("a.data").write_text("old")
    monkeypatch.setattr(lammps_write, "write_rows", raise_disk_full)
    with pytest.raises(InputError, match="No space left"):
        write("a.data", alloy)
    assert Path("a.data").read_text() == "old" and os.listdir() == ["a.data"]


def test_common_formats_are_written_without_the_slow_imports():
    script = (
        "import sys; from ase import Atoms; from sroase.io.write import write\n"
        "for name in ('a.extxyz', 'a.data', 'POSCAR'): write(name, Atoms('Ni', cell=[3, 3, 3], pbc=True))\n"
        "print(sorted({'ase.io', 'scipy', 'torch'} & set(sys.modules)))"
    )
    assert subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stdout == "[]\n"
