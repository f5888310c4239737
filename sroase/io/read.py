"""Reading structures and trajectories."""

import glob
import numbers
import os
import re
import shutil
import stat
import tempfile
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from operator import call
from pathlib import Path
from typing import cast

import numpy as np
from ase import Atoms
from ase.data import atomic_masses, chemical_symbols

from sroase.core.errors import InputError
from sroase.core.files import SIDECAR_SUFFIX, PathLike, restore_record
from sroase.core.warning import warn
from sroase.io import ase_formats, atat, extxyz, lammps_data, lammps_dump, mlip, poscar
from sroase.io.bond_check import BondCheck
from sroase.io.elements import Types, TypesLike, parse_types, reject_type_zero, resolve_elements
from sroase.io.formats import detect_input_format
from sroase.io.stream import Frame, LineReader, open_text
from sroase.structure.conversion import find_partial_occupancy
from sroase.structure.occupancy import LABELS


def _iter_cif_frames(lines: LineReader, types: Types) -> Iterator[Frame]:
    from sroase.io.cif import iter_frames  # Deferred, because gemmi is slow to import.

    return iter_frames(lines, types)


_ONE_BASED_FORMATS = ("lammps-data", "lammps-dump-text", "lammps-dump-binary")
_READERS = {
    "extxyz": extxyz.iter_frames,
    "cif": _iter_cif_frames,
    "vasp": poscar.iter_frames,
    "vasp-xdatcar": poscar.iter_xdatcar_frames,
    "atat": atat.iter_frames,
    "mlip": mlip.iter_frames,
    "lammps-data": lammps_data.iter_frames,
    "lammps-dump-text": lammps_dump.iter_frames,
}


def read(path: PathLike, *, index: int | str = -1, format: str | None = None, types: TypesLike = None) -> Atoms:
    """Read one structure from a file in any format that ASE reads, optionally compressed.

    Args:
        path: The file. The name is literal: ``@`` does not select a frame.
        index: The frame, counted from 0. The default is the last.
        format: The ASE format name. Default: detected from the content and the file name.
        types: The elements of numbered atom types: ``["Co", "Cr"]``, ``"Co,Cr"``, ``{2: "Cr"}`` or ``"2=Cr"``.
            Without it they come from the file's labels or masses.

    Returns:
        ASE ``Atoms``.

    Example:
        >>> import sroase as sro
        >>> sro.write("nickel.data", sro.build_lattice("fcc", 2, "Ni"))
        >>> sro.read("nickel.data").get_chemical_formula()
        'Ni32'
    """
    if isinstance(parse_index(index), slice):
        raise InputError(f"read gives one structure, and the index {index!r} is a range. Use iread for several.")
    (atoms,) = iread(path, index=index, format=format, types=types)
    return atoms


def iread(
    path: PathLike | Sequence[PathLike],
    *,
    index: int | str | slice = ":",
    format: str | None = None,
    types: TypesLike = None,
) -> Iterator[Atoms]:
    """Iterate over the frames of a trajectory, with one frame in memory at a time.

    Args:
        path: A file, or several files of one trajectory as a list or a pattern such as ``"md.*.dump"``, whose matches
            are sorted numerically. The directory of an ATAT run gives its finished jobs, with their energies.
        index: A frame, or a slice such as ``"100::10"``. Default: all. A negative step buffers the selected frames.
        format: The ASE format name. Default: detected from the content and the file name.
        types: The elements of numbered atom types, as for `read`. Default: from the file's labels or masses.

    Returns:
        An iterator of ASE ``Atoms``.

    Example:
        >>> import sroase as sro
        >>> sro.write("nickel.extxyz", sro.build_lattice("fcc", 2, "Ni"))
        >>> [len(atoms) for atoms in sro.iread("nickel.extxyz")]
        [32]
    """
    paths = cast(list[PathLike], list(path) if isinstance(path, list | tuple) and path else [path])
    if invalid_paths := [item for item in paths if not isinstance(item, str | os.PathLike)]:
        raise InputError(f"Expected a file name, not {type(invalid_paths[0]).__name__}. Give a str or a Path.")
    return _iter_structures(
        [match for item in paths for match in _expand_path(item)], parse_index(index), format, parse_types(types)
    )


def get_natural_sort_key(path: PathLike) -> list[int | str]:
    """Return a key that sorts md.9 before md.10."""
    return [int(part) if index % 2 else part for index, part in enumerate(re.split("([0-9]+)", os.fspath(path)))]


def _expand_path(path: PathLike) -> list[PathLike]:
    if os.path.isdir(path):
        return [*sorted(atat.list_finished_jobs(path), key=get_natural_sort_key)] or [path]
    matches = [] if os.path.lexists(path) else glob.glob(os.fspath(path))
    return [*sorted((match for match in matches if not match.endswith(SIDECAR_SUFFIX)), key=get_natural_sort_key)] or [
        path
    ]


def parse_index(index: object) -> int | slice:
    """Convert an integer, a slice or its string form to an integer or a slice."""
    parsed = index
    if isinstance(index, str) and re.fullmatch(r"-?[0-9]+|(-?[0-9]+)?(:(-?[0-9]+)?){1,2}", index.strip()):
        parts = [int(part) if part else None for part in index.strip().split(":")]
        parsed = parts[0] if len(parts) == 1 else slice(*parts)
    if isinstance(parsed, numbers.Integral):
        return int(parsed)
    if isinstance(parsed, slice) and parsed.step != 0:
        limits = (parsed.start, parsed.stop, parsed.step)
        if all(limit is None or isinstance(limit, numbers.Integral) for limit in limits):
            return parsed
    raise InputError(f"Cannot read the frame index {index!r}. Give a number, or a range such as '100::10'.")


@contextmanager
def _translate_errors(path: PathLike, format: str | None, *, is_explicit: bool) -> Iterator[None]:
    """Convert to `InputError` the many exception types that ASE and the decompressors raise on a damaged file."""
    try:
        yield
    except (InputError, MemoryError, Warning):
        raise
    except Exception as error:
        # The message of a failed lookup or assertion is not useful to a user.
        cause = f" ({str(error)[:200]})" if isinstance(error, ValueError | OSError | EOFError) and str(error) else ""
        remedy = " and in that format" if is_explicit else ", or name its format with --format (format= in Python)"
        format_text = f" as {format}" if format else ""
        raise InputError(
            f"Cannot read {path}{format_text}: its content is invalid{cause}. Check that the file is complete{remedy}."
        ) from error


def _ensure_rereadable(path: PathLike, stack: ExitStack) -> PathLike:
    """Return ``path``, or a temporary copy if it is a pipe, which can be read only once."""
    if not os.path.exists(path) or not stat.S_ISFIFO(os.stat(path).st_mode):
        return path
    temporary_path = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="sroase-")), Path(path).name)
    with open(path, "rb") as pipe, open(temporary_path, "wb") as handle:
        shutil.copyfileobj(pipe, handle)
    return temporary_path


def _iter_structures(paths: list[PathLike], index: int | slice, format: str | None, types: Types) -> Iterator[Atoms]:
    is_explicit, check_bonds = format is not None, BondCheck()
    with ExitStack() as stack:
        with _translate_errors(paths[0], format, is_explicit=is_explicit):
            paths = [_ensure_rereadable(path, stack) for path in paths]

        def build_frame(path: PathLike, format_name: str, frame: Frame) -> Atoms:
            with _translate_errors(path, format_name, is_explicit=is_explicit), np.errstate(all="ignore"):
                atoms = _validate_frame(path, frame(), types)
                check_bonds(path, atoms)
                restore_record(path, atoms)
            if format_name == "atat" and atat.GUESSED_UNIT in atoms.info:
                warn(
                    f"{path} is not in angstrom. Its unit of length is taken as {atoms.info[atat.GUESSED_UNIT]:.2f} "
                    "angstrom, from the sizes of its atoms. To choose it, give --a, or put it in the file."
                )
            return atoms

        def scan_frames() -> Iterator[Frame]:
            for path in paths:
                with _translate_errors(path, format, is_explicit=is_explicit):
                    format_name = detect_input_format(path, format)
                if format_name in _ONE_BASED_FORMATS:
                    reject_type_zero(path, types)
                with _translate_errors(path, format_name, is_explicit=is_explicit), ExitStack() as file_stack:
                    if format_name in _READERS:
                        frames = _READERS[format_name](
                            LineReader(path, file_stack.enter_context(open_text(path))), types
                        )
                    else:
                        frames = ase_formats.iter_frames(path, format_name, types, stack)
                    yield from map(partial(partial, build_frame, path, format_name), frames)

        yield from map(
            call, _select_frames(paths[0] if len(paths) == 1 else f"{paths[0]} and the rest", scan_frames, index)
        )


def _select_frames(path: PathLike, scan_frames: Callable[[], Iterator[Frame]], index: int | slice) -> Iterator[Frame]:
    """Yield the frames at ``index``. A negative index other than -1 needs an extra pass to count the frames."""
    if index == -1:
        last = deque(scan_frames(), maxlen=1)
        if not last:
            raise _make_missing_frame_error(path, index, 0)
        yield last.pop()
        return
    index_slice = slice(index, index + 1) if isinstance(index, int) else index
    length = 2**62
    if any(part is not None and part < 0 for part in (index_slice.start, index_slice.stop, index_slice.step)):
        length = sum(1 for _ in scan_frames())
    selected = range(length)[index_slice]
    frame_count, has_match = 0, False
    buffered_frames = []
    for frame_count, frame in enumerate(scan_frames(), 1):
        if frame_count - 1 in selected:
            has_match = True
            if selected.step > 0:
                yield frame
            else:
                buffered_frames.append(frame)
        if selected and frame_count > max(selected[0], selected[-1]):
            break
    yield from reversed(buffered_frames)
    if not has_match:
        raise _make_missing_frame_error(path, index, frame_count)


def _make_missing_frame_error(path: PathLike, index: int | slice, frame_count: int) -> InputError:
    if not frame_count:
        return InputError(f"{path} holds no structure. Check that it is a complete structure file.")
    if isinstance(index, slice):
        parts = ["" if part is None else str(part) for part in (index.start, index.stop, index.step)]
        return InputError(
            f"The range {':'.join(parts)} selects none of the {frame_count} frames of {path}. Indices start at 0."
        )
    return InputError(f"{path} has {frame_count} frame(s), so there is no frame {index}. Indices start at 0.")


def _validate_frame(path: PathLike, atoms: Atoms, types: Types) -> Atoms:
    """Validate a frame, and drop the arrays that duplicate its species and would become stale when those change."""
    if not len(atoms):
        raise InputError(f"{path} holds a structure without atoms. Check that it is a complete structure file.")
    is_finite = np.isfinite(atoms.positions).all(axis=1)
    if not (is_finite.all() and np.isfinite(atoms.cell.array).all()):
        description = "the cell" if is_finite.all() else f"the position of atom {is_finite.argmin() + 1}"
        raise InputError(f"{path}: {description} is NaN or infinite. Check the run that wrote it.")
    if atoms.numbers.min() < 0 or atoms.numbers.max() >= len(chemical_symbols):
        raise InputError(f"{path} has atomic numbers of no element. Correct them.")
    masses = atoms.arrays.get("masses")
    if masses is not None and masses.ndim == 1 and np.allclose(masses, atomic_masses[atoms.numbers], rtol=1e-3):
        del atoms.arrays["masses"]
    if (
        "spacegroup_kinds" in atoms.arrays
        and LABELS not in atoms.info
        and "occupancy" in atoms.info
        and find_partial_occupancy(atoms) is None
    ):
        del atoms.arrays["spacegroup_kinds"], atoms.info["occupancy"]
    type_ids = atoms.arrays.get("type")
    if type_ids is not None and type_ids.ndim == 1 and type_ids.dtype.kind == "i":
        # Types that ASE previously misread as H and He.
        if np.array_equal(type_ids, atoms.numbers) and (types or 2 in type_ids):
            atoms.numbers = resolve_elements(path, type_ids, types)
        if len(np.unique(type_ids * 256 + atoms.numbers)) == len(np.unique(type_ids)) == len(np.unique(atoms.numbers)):
            del atoms.arrays["type"]
    return atoms
