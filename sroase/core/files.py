"""Atomic writes, versioned JSON documents and provenance sidecar files."""

import hashlib
import json
import math
import os
import re
import shutil
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from sroase.core.errors import InputError
from sroase.core.provenance import (
    RECORD_KEY,
    Step,
    add_input_steps,
    attach_steps,
    create_record,
    get_current_steps,
    get_steps,
    parse_record,
)
from sroase.core.version import __version__
from sroase.core.warning import warn

if TYPE_CHECKING:
    from ase import Atoms

PathLike = str | os.PathLike[str]
SIDECAR_SUFFIX = ".provenance.json"


def check_writable(path: PathLike) -> Path:
    """Raise `InputError` unless ``path`` is a writable file path. Return it with symbolic links resolved."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"Expected a file name, not {type(path).__name__}. Check the order of the arguments.")
    target = Path(os.path.realpath(path))
    try:
        if target.exists() and not target.is_file():
            raise InputError(f"Cannot write {path}: it is a directory or a device. Give a file name.")
        if target.exists() and not os.access(target, os.W_OK):
            raise InputError(f"Cannot write {path}: the file is read-only. Choose another name.")
        with tempfile.TemporaryFile(dir=target.parent):
            pass
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}. Check its directory.") from error
    return target


def is_same_file(first: PathLike, second: PathLike) -> bool:
    """Return whether two paths refer to the same file, which need not exist."""
    try:
        return os.path.samefile(first, second)
    except OSError:
        return os.path.normcase(os.path.realpath(first)) == os.path.normcase(os.path.realpath(second))


def add_path_tag(path: PathLike, tag: str) -> str:
    """Insert ``-tag`` before the extension of ``path``. Dots in a stem such as ``Nb0.5Ta0.5`` are preserved."""
    pattern = r"(?s)(.+?)((?:\.[A-Za-z][\w-]*)?(?:\.(?:gz|bz2|xz))?)"
    stem, extension = re.fullmatch(pattern, os.fspath(path)).groups()  # type: ignore[union-attr]
    return f"{stem}-{tag}{extension}"


@contextmanager
def write_atomically(path: PathLike) -> Iterator[Path]:
    """Yield a temporary path with the same file name, which replaces ``path`` only if the block succeeds."""
    target = check_writable(path)
    try:
        with tempfile.TemporaryDirectory(dir=target.parent, prefix=".sroase-") as directory:
            temporary_path = Path(directory, Path(path).name)
            yield temporary_path
            with open(temporary_path, "rb+") as handle:
                os.fsync(handle.fileno())
            if target.exists():
                shutil.copymode(target, temporary_path)
            os.replace(temporary_path, target)
    except OSError as error:
        if error.errno is not None and (error.filename is None or ".sroase-" in str(error.filename)):
            raise OSError(error.errno, error.strerror, os.fspath(path)) from error
        raise


def to_json_compatible(value: Any) -> Any:
    """Convert ``value`` to strict JSON types: arrays to lists, results to dicts, and NaN and infinity to None."""
    if hasattr(value, "as_dict"):
        value = value.as_dict()
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): to_json_compatible(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [to_json_compatible(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def write_document(path: PathLike, kind: str, version: int, content: Mapping[str, Any]) -> None:
    """Write ``content`` as JSON, with its kind, its format version and the history of the running operation."""
    document = {"format": f"sroase-{kind}", "format_version": version, "sroase_version": __version__, **content}
    if steps := get_current_steps():
        document[RECORD_KEY] = create_record(steps, path)
    with write_atomically(path) as temporary_path:
        temporary_path.write_text(json.dumps(to_json_compatible(document), indent=1) + "\n", encoding="utf-8")


def is_document(text: str) -> bool:
    """Return whether ``text`` is JSON, possibly malformed, as opposed to a table."""
    return text.lstrip().startswith("{") or '"format_version"' in text


@contextmanager
def open_document(text: str, source: PathLike, kind: str, version: int) -> Iterator[dict[str, Any]]:
    """Parse the output of `write_document`. A missing or mistyped field within the block raises `InputError`."""
    try:
        document = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{source} is not valid JSON ({error}). Save it again.") from error
    stored_format = document.get("format") if isinstance(document, dict) else None
    if stored_format != f"sroase-{kind}":
        raise InputError(
            f"{source} is not a sroase {kind} file (its format is {stored_format!r}). Give one saved by sroase."
        )
    if not isinstance(document.get("format_version"), int):
        raise InputError(f"{source} is damaged: its format_version is not an integer. Save it again.")
    if document["format_version"] not in range(1, version + 1):
        raise InputError(
            f"{source} has format version {document.get('format_version')!r}, and this sroase reads up to {version}. "
            "Upgrade sroase."
        )
    add_input_steps(os.fspath(source), parse_record(document.get(RECORD_KEY), source))
    try:
        yield document
    except InputError:
        raise
    except (KeyError, IndexError, TypeError, ValueError, AttributeError, OverflowError) as error:
        raise InputError(f"{source} is damaged ({type(error).__name__}: {error}). Save it again.") from error


def hash_file(path: PathLike) -> str:
    """Return the hexadecimal SHA-256 hash of a file."""
    with open(path, "rb") as handle:
        return hashlib.file_digest(handle, "sha256").hexdigest()


def write_sidecar(path: PathLike, steps: list[Step]) -> None:
    """Write ``steps`` and the hash of ``path`` to a sidecar file, for formats that cannot embed the record."""
    if not steps:
        return
    try:
        with write_atomically(os.path.realpath(path) + SIDECAR_SUFFIX) as temporary_path:
            content = {
                "size": os.path.getsize(path),
                "sha256": hash_file(path),
                RECORD_KEY: create_record(steps, path),
            }
            temporary_path.write_text(json.dumps(content, indent=1) + "\n", encoding="utf-8")
    except (OSError, InputError) as error:
        warn(f"{path} was written without its provenance record: {error}")


def read_sidecar(path: PathLike) -> dict[str, Any] | None:
    """Return the sidecar record of ``path``, or None if it is missing or the file has changed since."""
    with suppress(OSError, ValueError, KeyError, TypeError, RecursionError):
        content = json.loads(Path(os.path.realpath(path) + SIDECAR_SUFFIX).read_bytes())
        # Compare sizes first: this runs for each frame of a trajectory that may have replaced the file.
        if content["size"] == os.path.getsize(path) and content["sha256"] == hash_file(path):
            return dict(content[RECORD_KEY])
    return None


def load_sidecar_steps(path: PathLike) -> None:
    """Add the history in the sidecar of the input ``path`` to the running operation."""
    add_input_steps(os.fspath(path), parse_record(read_sidecar(path), path))


def restore_record(path: PathLike, atoms: "Atoms") -> None:
    """Attach the embedded or sidecar history of ``path`` to ``atoms`` and add it to the running operation."""
    record = read_sidecar(path)
    if steps := parse_record(record or create_record(get_steps(atoms)), path):
        if record is not None or RECORD_KEY in atoms.info:
            attach_steps(atoms, steps)
        add_input_steps(os.fspath(path), steps)
