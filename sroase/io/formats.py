"""File format detection. The common formats are resolved without the slow import of ``ase.io``."""

import os
import re
from pathlib import Path

from sroase.core.errors import InputError
from sroase.core.files import PathLike
from sroase.core.text import decode_text, make_binary_file_error
from sroase.io.stream import COMPRESSORS, read_head

_COMMON_FORMATS = {
    "extxyz": "extxyz",
    "xyz": "extxyz",
    "vasp": "vasp",
    "poscar": "vasp",
    "contcar": "vasp",
    "cif": "cif",
    "traj": "traj",
    "lammps-data": "lammps-data",
    "lammps": "lammps-data",
    "data": "lammps-data",
    "lmp": "lammps-data",
    "lammps-dump-text": "lammps-dump-text",
    "lammps-dump": "lammps-dump-text",
    "lammpstrj": "lammps-dump-text",
    "dump": "lammps-dump-text",
    "atat": "atat",
    "mlip": "mlip",
}
_SERVER_FORMATS = ("mysql", "postgresql")
_VECTOR = r"[ \t]*(?:[-+.0-9][-+.0-9eEdD]*[ \t]+){2}[-+.0-9].*\n\s*"
_ATAT_NAME = re.compile(r"(?i)(.*[_.-])?(rndstr|lat)\w*\.in|\w*(sqs|str)[\w-]*\.out")
_NUMBERS = r"[ \t]*(?:[-+]?[.0-9][-+.0-9eE]*[ \t]+){2}[-+]?[.0-9][-+.0-9eE]*"  # Three numbers.
_COMMENTS = r"\s*(?:#.*\n\s*)*"
_ROW = _NUMBERS + r"[ \t]*(?:#.*)?\n" + r"(?:[ \t]*(?:#.*)?\n)*"
_SIGNATURES = {
    "mlip": rf"(?i)\A{_COMMENTS}BEGIN_CFG",
    "atat": rf"\A{_COMMENTS}(?:{_NUMBERS}[ \t]{_ROW}|(?:{_ROW}){{3}})(?:{_ROW}){{3}}{_NUMBERS}[ \t]+[A-Za-z]",
    "lammps-dump-text": rf"(?i)\A{_COMMENTS}ITEM: ",
    "lammps-data": r"(?ims)\A(?=.*?^[ \t]*\d+[ \t]+atoms\b)(?=.*?[\d.][ \t]+(?:xlo[ \t]+xhi|avec)\b)",
    "lammps-dump-binary": r"(?s).{8}DUMP(ATOM|CUSTOM)",
    "vasp-xdatcar": r"(?:.*\n){7}\s*Direct configuration=",
    "extxyz": r"(?i)\A\s*\d+[ \t]*\n.*\b(?:lattice|properties)[ \t]*=",
}
# These patterns are ambiguous, so a match that agrees with the file name takes precedence.
_HINTS = {
    "runnerdata": rf"\A{_COMMENTS}begin\s",
    "cif": r"(?ms)\A(?=.*?^data_)(?=.*?^\s*_cell_length_a)",
    "vasp": rf"\A.*\n[ \t]*[-+.0-9].*\n\s*(?:{_VECTOR}){{3}}(?:.*\n){{1,2}}\s*[SsDdCcKk]",
    "extxyz": r"\A\s*\d+[ \t]*\n.*\n[ \t]*\w+[ \t]" + _VECTOR,
}
_CHOICES = "such as extxyz, vasp, cif or lammps-data; 'ase info --formats' lists them all"


def strip_compression_suffix(path: PathLike) -> str:
    """Return the file name without a compression suffix."""
    name = Path(path)
    return name.stem if name.suffix.lower() in COMPRESSORS else name.name


def _validate_format(format: str, action: str) -> str:
    """Return the ASE name of ``format`` if it supports ``action``, which is "read" or "write"."""
    name = str(format).strip().lower().lstrip(".")
    name = _COMMON_FORMATS.get(name, name)
    if name in _COMMON_FORMATS and (action == "read" or name != "mlip"):
        return name
    from ase.io.formats import UnknownFileTypeError, ioformats

    try:
        if name in ioformats and name not in _SERVER_FORMATS and getattr(ioformats[name], f"can_{action}"):
            return name
    except UnknownFileTypeError as error:
        raise InputError(f"Cannot {action} the format {name!r}: {error}. Install what it needs.") from error
    raise InputError(f"Cannot {action} the format {format!r}. Choose one {_CHOICES}.")


def _detect_by_magic(head: bytes) -> str | None:
    """Return the format whose ASE magic pattern matches ``head``, or None."""
    from ase.io.formats import ioformats

    return next((format.name for format in ioformats.values() if format.match_magic(head)), None)


def _detect_by_name(name: str, head: bytes = b"") -> str | None:
    """Return the format from the suffix, a name such as POSCAR_relaxed or data.CoCrNi, or the magic in ``head``."""
    suffix = Path(name).suffix.lower().lstrip(".")
    if _ATAT_NAME.fullmatch(name):
        return "atat"
    is_poscar = re.search("POSCAR|CONTCAR", name.upper())
    if suffix in _COMMON_FORMATS or (is_poscar and not suffix):
        return _COMMON_FORMATS.get(suffix, "vasp")
    from ase.io.formats import extension2format, ioformats

    candidates = [format for format in ioformats.values() if format.match_name(name) and format.name != "vasp"]
    candidates += [ioformats[magic_format]] if head and (magic_format := _detect_by_magic(head)) else []
    candidates += [formats[suffix] for formats in (extension2format, ioformats) if suffix in formats]
    if candidates:
        return candidates[0].name
    return "vasp" if is_poscar else _COMMON_FORMATS.get(name.partition(".")[0].lower())


def get_output_format(path: PathLike, format: str | None = None) -> str:
    """Return the ASE name of the format that `write` uses for ``path``."""
    format = _detect_by_name(strip_compression_suffix(path)) if format is None else format
    if format is None:
        raise InputError(
            f"Cannot tell the format of {path} from its name. Use the suffix .extxyz, .data, .cif or .vasp, or pass "
            "format= in Python."
        )
    return _validate_format(format, "write")


def detect_input_format(path: PathLike, format: str | None = None) -> str:
    """Return the ASE name of the format of an existing file. Content takes precedence over the name."""
    if os.path.isdir(path):
        if format is None and not Path(path, "metadata.json").is_file():
            raise InputError(f"{path} is a directory. Specify a structure file.")
        return _validate_format(format or "bundletrajectory", "read")
    head = read_head(path)
    if head.startswith(b"PickleTrajectory"):
        raise InputError(f"{path} is an old pickled trajectory, which could run code. Convert it with ASE first.")
    text, encoding = decode_text(head)
    if encoding and not text.strip():
        raise InputError(f"{path} is empty. Check that the program that writes it has finished.")
    if format is not None:
        return _validate_format(format, "read")
    for name, signature in _SIGNATURES.items():
        if re.match(signature, text[:16384] or head[:32].decode("latin-1")):
            return name
    detected = _detect_by_name(strip_compression_suffix(path), text.encode() or head)
    # For these formats, content overrides the name.
    if detected is None or (detected in _COMMON_FORMATS and detected != "traj"):
        content_matches = [name for name, hint in _HINTS.items() if re.match(hint, text[:16384])]
        if detected not in content_matches:
            detected = next(iter(content_matches), None) or _detect_by_magic(text.encode() or head) or detected
    if detected is None:
        if encoding is None:
            raise make_binary_file_error(path, head)
        raise InputError(f"Cannot tell the format of {path}. Name it with --format (format= in Python), {_CHOICES}.")
    return _validate_format(detected, "read")
