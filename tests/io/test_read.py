import argparse
import bz2
import gzip
import lzma
import os
import threading
import tracemalloc
import warnings
from pathlib import Path

import ase.io
import numpy as np
import pytest
from ase.build import bulk
from hypothesis import given, settings
from hypothesis import strategies as st

from sroase.cli.files import add_file_arguments, read_structure
from sroase.core.errors import InputError, SROWarning
from sroase.io.read import iread, read

pytestmark = pytest.mark.filterwarnings("ignore:.*its shortest bonds")  # Many test cells are unphysical.

FORMATS = ["extxyz", "vasp", "cif", "lammps-data", "dump"]


def make_sample_text(atoms, format):
    """Return the text of a file from an independent writer."""
    if format == "dump":
        box = "".join(f"0 {length}\n" for length in atoms.cell.lengths())
        rows = "".join(f"{a.index + 1} {a.symbol} {a.x:.7f} {a.y:.7f} {a.z:.7f}\n" for a in atoms)
        header = f"ITEM: TIMESTEP\n0\nITEM: NUMBER OF ATOMS\n{len(atoms)}\nITEM: BOX BOUNDS pp pp pp\n{box}"
        return f"{header}ITEM: ATOMS id element x y z\n{rows}"
    ase.io.write("sample", atoms, format=format, **({"masses": True} if format == "lammps-data" else {}))
    return Path("sample").read_text()


ENCODERS = {
    "plain": str.encode,
    "Windows": lambda text: text.replace("\n", "\r\n").encode("utf-8-sig"),
    "UTF-16": lambda text: text.encode("utf-16"),
    "no last line end": lambda text: text.rstrip().encode(),
    "blank lines after": lambda text: (text + "\n \n\n").encode(),
    "pasted minus": lambda text: text.replace(" -", " −").encode(),
    "gzip": lambda text: gzip.compress(text.encode()),
    "bzip2": lambda text: bz2.compress(text.encode("utf-16")),
    "xz": lambda text: lzma.compress(text.encode()),
}


@pytest.mark.parametrize("format", FORMATS)
@pytest.mark.parametrize("encode", ENCODERS.values(), ids=ENCODERS)
def test_format_is_detected_in_any_encoding(alloy, assert_same, format, encode):
    Path("mysql run@1 é").write_bytes(encode(make_sample_text(alloy, format)))
    atoms = read("mysql run@1 é")
    assert_same(atoms, alloy)
    assert set(atoms.arrays) <= {"numbers", "positions", "id"}


@pytest.mark.parametrize("name", ["postgres@2.traj", "a.json", "a.db", "XDATCAR", "a.xsf", "a.gen", "a.cfg"])
@pytest.mark.parametrize("is_compressed", [False, True])
def test_ase_formats_are_read(alloy, assert_same, name, is_compressed):
    alloy = alloy[np.argsort(alloy.numbers, kind="stable")]
    ase.io.write("x" + name.replace("@", ""), alloy)
    content = Path("x" + name.replace("@", "")).read_bytes()
    Path(name + ".gz" * is_compressed).write_bytes(gzip.compress(content) if is_compressed else content)
    assert_same(read(name + ".gz" * is_compressed), alloy, 1e-5)


@pytest.mark.parametrize("name", ["film.extxyz", "film.traj"])
def test_index_selects_frames(alloy, name):
    ase.io.write(name, [alloy[: count + 1] for count in range(5)])
    sizes = [1, 2, 3, 4, 5]
    for index in (0, 3, -1, -2, -5):
        assert len(read(name, index=index)) == sizes[index]
    for index, expected in {":": sizes, "1::2": [2, 4], "-2:": [4, 5], ":-3": [1, 2], "::-2": [5, 3, 1]}.items():
        assert [len(atoms) for atoms in iread(name, index=index)] == expected
    for index in (5, -6, "7:"):
        with pytest.raises(InputError, match="5 frame"):
            list(iread(name, index=index))
    for index in ("::0", "first", 1.5, ":"):
        with pytest.raises(InputError, match="index"):
            read(name, index=index)


@pytest.mark.parametrize("format", ["extxyz", "dump"])
@pytest.mark.parametrize("index", [":", "-200:", -1])
def test_memory_does_not_grow_with_the_trajectory(alloy, format, index):
    frame = make_sample_text(alloy.repeat(2), format)

    def measure_peak_memory(frame_count):
        Path("film").write_text(frame * frame_count)
        tracemalloc.start()
        try:
            assert sum(1 for _ in iread("film", index=index)) == (1 if index == -1 else frame_count)
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    assert measure_peak_memory(8) * 1.5 > measure_peak_memory(48)


def test_complete_frames_precede_truncation_error(alloy):
    Path("film").write_text((make_sample_text(alloy, "dump") * 3)[:-200])
    frames = iread("film")
    assert [len(next(frames)), len(next(frames))] == [32, 32]
    with pytest.raises(InputError, match="truncated"):
        next(frames)
    assert len(read("film", index=1)) == 32


@pytest.mark.parametrize("format", FORMATS)
def test_truncation_at_any_offset_is_detected(alloy, assert_same, format):
    alloy = alloy[:3]
    text = make_sample_text(alloy, format)
    for length in range(len(text)):
        Path("cut").write_text(text[:length])
        with warnings.catch_warnings():
            warnings.simplefilter("error", SROWarning)
            try:
                atoms = read("cut", format=format)
            except InputError, SROWarning:
                continue
        assert_same(atoms, alloy)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
@pytest.mark.parametrize("padding", range(3))
def test_encoding_is_detected_when_the_head_ends_inside_a_character(encoding, padding):
    comment = "x" * padding + "é" * 30 + "−" * 40_000
    Path("a.xyz").write_text(f"1\n{comment}\nNi −1 0 0\n", encoding=encoding)
    atoms = read("a.xyz")
    assert atoms.positions[0, 0] == -1 and atoms.info["comment"] == comment


@pytest.mark.parametrize("format", FORMATS)
def test_missing_final_newline_gives_the_structure_and_a_warning(alloy, assert_same, format):
    Path("file").write_text(make_sample_text(alloy, format).rstrip())
    with pytest.warns(SROWarning, match="without a newline"):
        assert_same(read("file"), alloy)


def test_truncated_archive_is_rejected(alloy):
    Path("a.extxyz.gz").write_bytes(gzip.compress(make_sample_text(alloy, "extxyz").encode())[:-30])
    with pytest.raises(InputError, match="file is complete"):
        read("a.extxyz.gz")


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("format", FORMATS)
@settings(max_examples=60)
@given(
    relative_offset=st.floats(0, 1),
    length=st.integers(0, 30),
    insert=st.binary() | st.text('09-.e \n#"=').map(str.encode),
)
def test_arbitrary_bytes_give_structure_or_input_error(format, relative_offset, length, insert):
    content = make_sample_text(bulk("NiAl", "cesiumchloride", a=2.9), format).encode()
    start = int(relative_offset * len(content))
    for damaged in (content[:start] + insert + content[start + length :], insert):
        Path("damaged").write_bytes(damaged)
        try:
            atoms = read("damaged", format=format if length % 2 else None)
        except InputError as error:
            assert "damaged" in str(error)
        else:
            assert len(atoms.get_chemical_symbols()) > 0 and np.isfinite(atoms.positions).all()


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (b"", {}, "is empty"),
        (b"some notes\n", {}, "--format"),
        (b"PickleTrajectory\x80\x02}.", {"format": "traj"}, "pickled"),
        (b"1\n\nNi 0 0 0\n", {"format": "nonsense"}, "format 'nonsense'"),
        (b"1\n\nNi 0 0 0\n", {"format": "mysql"}, "format 'mysql'"),
        (b"999999999999\n\nNi 0 0 0\n", {}, "limit"),
    ],
)
def test_invalid_file_is_rejected(content, options, message):
    Path("file").write_bytes(content)
    with pytest.raises(InputError, match=message):
        read("file", **options)


@pytest.mark.parametrize(("path", "message"), [("missing.xyz", "No such file"), (".", "directory"), (3, "file name")])
def test_invalid_path_is_rejected(path, message):
    with pytest.raises(InputError, match=message):
        read(path)


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="needs named pipes")
def test_named_pipe_is_read(alloy, assert_same):
    os.mkfifo("pipe")
    threading.Thread(target=Path("pipe").write_text, args=[make_sample_text(alloy, "dump")], daemon=True).start()
    assert_same(read("pipe"), alloy)


def test_only_redundant_arrays_are_dropped(alloy):
    alloy.set_masses("defaults")
    alloy.arrays["type"] = np.unique(alloy.numbers, return_inverse=True)[1] + 1
    ase.io.write("a.traj", alloy)
    ase.io.write("a.xyz", alloy)
    assert set(read("a.traj").arrays) == set(read("a.xyz").arrays) == {"numbers", "positions"}
    alloy.arrays["masses"][0], alloy.arrays["type"][0] = 62, 4
    ase.io.write("a.xyz", alloy)
    assert {"masses", "type"} < set(read("a.xyz").arrays)


def test_command_line_passes_types_and_format():
    parser = argparse.ArgumentParser()
    add_file_arguments(parser)
    args = parser.parse_args(["--types", "Co,Cr", "--format", "xyz"])
    Path("a.cif").write_text('2\nLattice="3 0 0 0 3 0 0 0 3"\n2 0 0 0\n1 1 1 1\n')
    assert read_structure("a.cif", args).get_chemical_symbols() == ["Cr", "Co"]
    Path("a.cif").write_text("1\n\n1 0 0 0\n")
    with pytest.raises(InputError, match="a.cif: The structure has no cell"):
        read_structure("a.cif", args)
