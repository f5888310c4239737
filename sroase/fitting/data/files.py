"""Readers for training data: structure files, job directories and pymatgen entries."""

import json
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from ase import Atoms

from sroase.core.errors import InputError
from sroase.core.files import PathLike
from sroase.core.warning import warn
from sroase.fitting.data.cells import SOURCE_INFO_KEY
from sroase.io.elements import TypesLike
from sroase.io.read import get_natural_sort_key, iread
from sroase.io.stream import open_text

# In order of preference. Each job directory is read from one of them.
_VASP_OUTPUTS = [name + suffix for name in ("OUTCAR", "vasprun.xml") for suffix in ("", ".gz", ".bz2", ".xz")]


def _find_job_outputs(path: Path) -> list[Path]:
    """Return one output file per VASP job at any depth under ``path``. Other paths pass through to `iread`."""
    if not path.is_dir() or any(path.glob("*/str.out")) or (path / "str.out").exists():
        return [path]
    outputs = []
    for directory, _, names in path.walk():
        if available := [name for name in _VASP_OUTPUTS if name in names]:
            outputs.append(directory / available[0])
        elif "INCAR" in names and directory != path:
            warn(f"{directory} is excluded: it has an INCAR, but no OUTCAR or vasprun.xml.")
    return sorted(outputs, key=get_natural_sort_key) or [path]


def _find_entries(document: object) -> Iterator[Mapping[str, Any]]:
    """Yield each object with a ``structure`` key in a JSON document, at any depth."""
    if isinstance(document, dict) and "structure" in document:
        yield document
    elif isinstance(document, dict | list):
        for child in document.values() if isinstance(document, dict) else document:
            yield from _find_entries(child)


def convert_entry(entry: Mapping[str, Any]) -> Atoms:
    """Convert a serialized ``ComputedStructureEntry``, with its uncorrected energy and ``data`` in ``info``.

    pymatgen's decoder is not used, since it imports any module that the file names.
    """
    sites = entry["structure"]["sites"]
    symbols = [species["element"] for (species,) in (site["species"] for site in sites)]
    cell, info = entry["structure"]["lattice"]["matrix"], {**(entry.get("data") or {}), "energy": entry.get("energy")}
    return Atoms(symbols, scaled_positions=[site["abc"] for site in sites], cell=cell, pbc=True, info=info)


def _read_entries(path: Path) -> list[Atoms]:
    """Return the pymatgen entries of a JSON file, or an empty list for any other file, such as ASE's JSON."""
    if ".json" not in path.name.lower() or not path.is_file():
        return []
    try:
        with open_text(path) as handle:
            return [convert_entry(entry) for entry in _find_entries(json.load(handle))]
    except (KeyError, TypeError, ValueError, EOFError, OSError) as error:
        raise InputError(
            f"Cannot read {path} as pymatgen entries ({error}). Each needs an ordered structure and an energy."
        ) from error


def read_calculations(paths: Sequence[PathLike], format: str | None = None, types: TypesLike = None) -> Iterator[Atoms]:
    """Yield the structures under ``paths``. If there are several files, an unreadable one is skipped with a warning."""
    files = [file for path in paths for file in _find_job_outputs(Path(path))]
    errors: list[InputError] = []
    for file in files:
        try:
            frames = _read_entries(file) or list(iread(file, format=format, types=types))
        except InputError as error:
            if len(files) == 1 or not file.exists():
                raise
            errors.append(error)
            warn(f"{file} is excluded (possibly a failed job). {error}")
            continue
        for index, atoms in enumerate(frames if len(files) > 1 else ()):
            atoms.info[SOURCE_INFO_KEY] = str(file) if len(frames) == 1 else f"{file}@{index}"
        yield from frames
    if len(errors) == len(files):
        raise errors[0]
