"""Reader and writer for extended XYZ.

ASE parses the comment line. The columns are handled here, because ASE is four to five times slower on 62,500 atoms, and
importing ``ase.io`` takes longer than designing a small cell.
"""

import re
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from typing import Any, TextIO

import numpy as np
from ase import Atoms
from ase.data import chemical_symbols

from sroase.core.errors import InputError
from sroase.core.text import normalize_characters
from sroase.core.warning import warn
from sroase.io.constraints import apply_fixed_mask, get_fixed_mask
from sroase.io.elements import Types, find_unique_values, resolve_elements
from sroase.io.extxyz_info import decode_info, encode_info
from sroase.io.rows import write_rows
from sroase.io.stream import Frame, LineBlock, LineReader

_COLUMN_DTYPES: dict[str, type] = {"R": float, "I": int, "S": object, "L": object}
_BOOLEANS = {"T": True, "TRUE": True, "1": True, "F": False, "FALSE": False, "0": False}
_PROPERTIES = re.compile(r"[^:]+:[RISL]:[1-9][0-9]{0,3}(:[^:]+:[RISL]:[1-9][0-9]{0,3})*", re.IGNORECASE)
_CANONICAL_KEYS = {"lattice": "Lattice", "properties": "Properties", "pbc": "pbc"}
_ARRAY_ALIASES = {"species": "species", "element": "species", "pos": "pos", "positions": "pos", "charge": "charges"}
_FORMATS = {"f": ("R", "%.10e"), "i": ("I", "%d"), "u": ("I", "%d"), "b": ("L", "%.1s")}
_PER_ATOM_RESULTS = ("forces", "stresses", "charges", "magmoms", "energies")
_RESULTS = ("energy", "free_energy", "stress", "dipole", "magmom")


def iter_frames(lines: LineReader, types: Types) -> Iterator[Frame]:
    """Yield each frame of an XYZ file."""
    line = lines.read_content_line()
    while line is not None:
        atom_count = lines.parse_count(line.partition("#")[0].strip())
        comment = lines.read_raw_line() or ""
        block = lines.read_block(atom_count)
        vectors: list[np.ndarray] = []
        while (line := lines.read_content_line()) is not None and line.startswith("VEC") and len(vectors) < 3:
            vectors.append(lines.parse_floats(line.split()[1:], 3, "a cell vector"))
        yield partial(_build_atoms, comment, block, vectors, types)


def _parse_comment(comment: str, location: str) -> dict[str, Any]:
    if not re.search(r"(?i)\b(lattice|properties)\s*=", comment):
        with suppress(ValueError, IndexError, RecursionError):
            if "=" in comment:
                return decode_info(comment)
        return {"comment": comment.strip()} if comment.strip() else {}
    if '"' not in comment or not re.search(r'(?i)lattice\s*=\s*"[ -~]*?"', comment):
        comment = normalize_characters(comment)
    # The specification also allows the lattice as three bracketed rows, which ASE does not parse.
    nested_lattice = re.compile(r"(?i)(?<!\S)(lattice\s*=\s*)(\[\s*\[.*?\]\s*\])")
    comment = nested_lattice.sub(lambda match: match[1] + '"' + re.sub(r"[][]", " ", match[2]) + '"', comment)
    try:
        info = {_CANONICAL_KEYS.get(key.lower(), key): value for key, value in decode_info(comment).items()}
        if "Lattice" in info:
            info["Lattice"] = np.asarray(info["Lattice"], dtype=float).ravel(order="F").reshape(3, 3)
    except (ValueError, IndexError, RecursionError) as error:
        raise InputError(
            f'{location}: cannot read the comment line ({error}). It needs Lattice="nine numbers", '
            "then key=value pairs."
        ) from error
    for key in ("Lattice", "Properties"):
        if key not in info and re.search(rf"(?i)(?<!\S){key}\s*=", comment):
            raise InputError(f"{location}: an unclosed quote or bracket hides {key}. Close it or remove it.")
    return info


def _parse_booleans(values: np.ndarray, location: str, name: str) -> np.ndarray:
    tokens, inverse = find_unique_values(values.ravel())
    flags = [_BOOLEANS.get(str(token).upper()) for token in tokens]
    if None in flags:
        raise InputError(f"{location}: {name} holds {tokens[flags.index(None)]!r}. Write T or F.")
    return np.array(flags, dtype=bool)[inverse].reshape(values.shape)


def _read_arrays(block: LineBlock, properties: object, location: str) -> dict[str, np.ndarray]:
    layout = "species:S:1:pos:R:3" if properties is None else str(properties)
    if not _PROPERTIES.fullmatch(layout):
        raise InputError(f"{location}: cannot read Properties={layout[:80]}. Write it as species:S:1:pos:R:3.")
    parts = layout.split(":")
    fields = list(zip(parts[::3], map(str.upper, parts[1::3]), map(int, parts[2::3]), strict=True))
    dtypes = [_COLUMN_DTYPES[type_code] for _, type_code, width in fields for _ in range(width)]
    columns = iter(block.parse_columns(dtypes, layout, allow_extra=properties is None))
    arrays = {}
    for name, type_code, width in fields:
        values = np.column_stack([next(columns) for _ in range(width)]) if width > 1 else next(columns).copy()
        arrays[_ARRAY_ALIASES.get(name.lower(), name)] = (
            _parse_booleans(values, location, name) if type_code == "L" else values
        )
    return arrays


def _build_atoms(comment: str, block: LineBlock, vectors: list[np.ndarray], types: Types) -> Atoms:
    from ase.io.extxyz import set_calc_and_arrays

    location = f"{block.path}, line {block.first_line_number - 1}"
    if not block.lines:
        raise InputError(f"{location}: the frame has no atoms. Choose another frame.")
    info = _parse_comment(comment, location)
    arrays = _read_arrays(block, info.pop("Properties", None), location)
    if "pos" not in arrays or not {"species", "Z", "type"} & set(arrays):
        raise InputError(f"{location}: Properties needs species and positions, as in species:S:1:pos:R:3.")
    cell = info.pop("Lattice", np.array([*vectors, *np.zeros((3 - len(vectors), 3))]))
    pbc = _parse_booleans(np.array(info.pop("pbc", cell.any(axis=1))), location, "pbc")
    if pbc.shape not in ((), (3,)):
        raise InputError(f'{location}: pbc needs three flags. Write it as pbc="T T F".')
    atoms = Atoms(positions=arrays.pop("pos"), cell=cell, pbc=pbc, info=info)
    species = arrays.pop("species", None)
    if "Z" in arrays:
        atoms.numbers = arrays.pop("Z")
    else:
        atoms.numbers = resolve_elements(block.path, arrays.pop("type") if species is None else species, types)
    if "move_mask" in arrays:
        fixed = ~np.broadcast_to(arrays.pop("move_mask").astype(bool).reshape(len(atoms), -1), (len(atoms), 3))
        apply_fixed_mask(atoms, fixed, scaled=False)
    set_calc_and_arrays(atoms, arrays)
    return atoms


def get_current_results(atoms: Atoms) -> dict[str, Any]:
    """Return the cached results of the calculator if they are valid for ``atoms``, without calculating."""
    calc = atoms.calc
    if not getattr(calc, "results", None) or not hasattr(calc, "check_state") or calc.check_state(atoms):
        return {}
    return calc.results


def write_extxyz(handle: TextIO, atoms: Atoms) -> None:
    """Write one frame, with its arrays, info, fixed atoms and any results of its calculator."""
    results = get_current_results(atoms)
    arrays = {name: array for name, array in atoms.arrays.items() if name not in ("numbers", "positions")}
    arrays |= {name: np.asarray(results[name]) for name in _PER_ATOM_RESULTS if name in results}
    fixed = get_fixed_mask(atoms, "extxyz", scaled=False)
    if fixed.any():
        arrays["move_mask"] = ~fixed[:, 0] if (fixed == fixed[:, :1]).all() else ~fixed
    properties = ["species:S:1:pos:R:3"]
    formats = ["%-2s", *["%17.12f"] * 3]
    columns = [np.array(chemical_symbols)[atoms.numbers], *atoms.positions.T]
    for name, array in arrays.items():
        type_code, column_format = _FORMATS.get(array.dtype.kind, ("S", "%s"))
        table = array.reshape(len(atoms), -1)
        if type_code == "S":
            table = table.astype(str)
        has_invalid_strings = type_code == "S" and not all(
            re.fullmatch(r"[^\s#]+", token) for token in set(table.ravel().tolist())
        )
        if (
            has_invalid_strings
            or not table.size
            or name in ("species", "pos", "Z")
            or not re.fullmatch(r"[^\s:=\"'\\]+", name)
        ):
            warn(f"The array {name!r} is left out of the file: extxyz cannot hold its name or its values.")
            continue
        properties.append(f"{name}:{type_code}:{table.shape[1]}")
        formats += [column_format] * table.shape[1]
        columns += list(table.T)
    layout = ":".join(properties)
    entries = [
        'Lattice="' + " ".join(map(repr, atoms.cell.array.ravel().tolist())) + '"',
        f'Properties="{layout}"' if re.search(r"[][{}]", layout) else f"Properties={layout}",
        *encode_info(atoms.info | {name: results[name] for name in _RESULTS if name in results}),
        'pbc="' + " ".join("FT"[flag] for flag in atoms.pbc.tolist()) + '"',
    ]
    handle.write(f"{len(atoms)}\n{' '.join(entries)}\n")
    write_rows(handle, formats, columns)
