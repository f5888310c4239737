"""Formats that are read by ASE, with the same decompression and decoding as the native readers."""

import os
import re
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack
from functools import partial
from pathlib import Path

from ase import Atoms
from ase.units import Bohr

from sroase.core.errors import InputError
from sroase.core.files import PathLike
from sroase.core.text import decode_text
from sroase.core.warning import warn
from sroase.io.bond_check import compute_median_bond_ratio
from sroase.io.elements import Types, infer_element_from_mass, record_type_order, resolve_elements
from sroase.io.formats import strip_compression_suffix
from sroase.io.stream import Frame, detect_compression, open_bytes, open_text, read_head
from sroase.io.vasp_status import mark_failed_steps

_RUNNER_SAMPLE_SIZE = 50  # Number of structures used to detect the units.


def _prepare_input_file(path: PathLike, stack: ExitStack) -> str:
    """Return the path of the decompressed content, recoded to UTF-8 with LF line endings if it is text.

    The path is absolute, because ASE treats a name that starts with 'mysql' or 'postgres' as a server.
    """
    if os.path.isdir(path):
        return os.path.abspath(path)
    head = read_head(path)
    text, encoding = decode_text(head)
    needs_recoding = encoding is not None and text.encode(errors="replace") != head
    if not needs_recoding and not detect_compression(path) and strip_compression_suffix(path) == Path(path).name:
        return os.path.abspath(path)
    temporary_path = os.path.join(
        stack.enter_context(tempfile.TemporaryDirectory(prefix="sroase-")), strip_compression_suffix(path)
    )
    if needs_recoding:
        with open_text(path) as source, open(temporary_path, "w", encoding="utf-8") as recoded:
            shutil.copyfileobj(source, recoded)
    else:
        with open_bytes(path) as content, open(temporary_path, "wb") as decompressed:
            shutil.copyfileobj(content, decompressed)
    return temporary_path


def _read_binary_dump_columns(path: PathLike) -> list[str]:
    """Return the length-prefixed column names in the header of a binary dump. ASE assumes a fixed list."""
    for match in re.finditer(rb"(?s)(?=(.)\0\0\0([a-z][ -~]+))", read_head(path)[:1024]):
        names = match[2][: ord(match[1])].decode().split()
        if "type" in names:
            return names
    raise InputError(f"{path} is a binary dump that names no type column. Write a text dump with id type x y z.")


def _detect_runner_units(path: PathLike, filename: str) -> object:
    """Infer the units from the bond lengths: RuNNer uses bohr and hartree, but n2p2 accepts any units."""
    import ase.io
    from ase.io.runner.runneratoms import Units

    sample = ase.io.read(
        filename, f":{_RUNNER_SAMPLE_SIZE}", "runnerdata", do_not_split_by_at_sign=True, input_units=Units.ASE
    )
    largest = max(sample, key=len, default=None)  # Avoid isolated atoms and dimers.
    if (
        largest is None
        or len(largest) == 1
        and not largest.pbc.any()
        or compute_median_bond_ratio(largest) > Bohr**-0.5
    ):
        return Units.ATOMIC
    warn(f"{path} is read in angstrom and eV: the format fixes no units, and its bonds are too short for bohr.")
    return Units.ASE


def _read_rows(filename: str, format: str) -> Iterator[Atoms]:
    """Yield the rows of an ASE database with their key-value pairs in ``info``, which ``ase.io.iread`` drops."""
    import ase.db

    for row in ase.db.connect(filename, type=format, serial=True).select():
        atoms = row.toatoms()
        atoms.info |= row.key_value_pairs
        yield atoms


def iter_frames(path: PathLike, format: str, types: Types, stack: ExitStack) -> Iterator[Frame]:
    """Yield each frame of a file in any ASE format. The frames stay valid until ``stack`` closes."""
    import ase.io

    filename = _prepare_input_file(path, stack)
    if format == "traj":
        trajectory = stack.enter_context(ase.io.Trajectory(filename))
        yield from (partial(trajectory.__getitem__, index) for index in range(len(trajectory)))
        return

    def build_frame(atoms: Atoms) -> Atoms:
        velocities = atoms.get_velocities()
        if format == "lammps-dump-binary":  # It contains only types, which ASE reads as atomic numbers.
            type_ids = atoms.arrays.pop("type", atoms.numbers.copy())
            atoms.numbers = resolve_elements(path, type_ids, types)
            atoms.set_masses(None)
            record_type_order(atoms, type_ids, types)
        elif (
            format == "cfg" and set(atoms.symbols) == {"C"} and infer_element_from_mass(atoms.get_masses().max()) != "C"
        ):
            # LAMMPS writes C for every type unless dump_modify sets the elements.
            masses, type_ids = atoms.get_masses(), atoms.arrays.pop("type", None)
            if type_ids is not None:
                atoms.numbers = resolve_elements(
                    path, type_ids.astype(int), types, masses=dict(zip(type_ids.astype(int), masses, strict=True))
                )
            else:
                atoms.numbers = resolve_elements(path, masses, {}, masses={mass: mass for mass in set(masses.tolist())})
        if velocities.any():
            atoms.set_velocities(velocities)
        return atoms

    options: dict[str, object] = {}
    if format == "lammps-dump-binary":
        options["colnames"] = _read_binary_dump_columns(path)
    elif format == "runnerdata":
        options["input_units"] = _detect_runner_units(path, filename)
    if format in ("db", "json"):
        structures = _read_rows(filename, format)
    else:
        structures = ase.io.iread(filename, ":", format=format, parallel=False, do_not_split_by_at_sign=True, **options)
    for atoms in mark_failed_steps(structures, filename, format):
        yield partial(build_frame, atoms)
