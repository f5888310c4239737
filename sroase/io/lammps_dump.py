"""Streaming reader for LAMMPS text dumps.

ASE's reader interprets type numbers as atomic numbers, accepts a truncated frame, and fails on a ``typelabel`` column.
"""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
from ase import Atoms

from sroase.core.errors import InputError
from sroase.io.elements import Types, find_unique_values, record_type_order, resolve_elements
from sroase.io.lammps_data import build_restricted_cell, convert_units, get_velocity_unit, order_by_id
from sroase.io.stream import Frame, LineBlock, LineReader

_MAX_TYPES = 1000
_STRING_COLUMNS = ("type", "element", "typelabel")
_COORDINATE_SUFFIXES = ("", "u", "s", "su")  # Suffixes of x, y and z: wrapped, unwrapped, scaled, scaled and unwrapped.
_ARRAY_NAMES = {"q": "initial_charges", "mol": "mol-id"}


class _Box(NamedTuple):
    cell: np.ndarray
    origin: np.ndarray
    pbc: list[bool]


def iter_frames(lines: LineReader, types: Types) -> Iterator[Frame]:
    """Yield each frame of a dump."""
    info: dict[str, float] = {}
    atom_count = box = None
    units = "metal"  # Only the first frame declares the units.
    while (line := lines.read_content_line()) is not None:
        tokens = line.split()
        item = " ".join(tokens[1:]).upper()
        if tokens[0].upper() != "ITEM:":
            raise lines.make_error(f"expected 'ITEM:' and found {line[:60]!r}. Check the number of atoms of the frame.")
        if item == "TIMESTEP":
            step = lines.require_line("the time step").split()[:1]
            info["timestep"] = int(lines.parse_floats(step, 1, "the time step")[0])
        elif item == "TIME":
            info["time"] = float(lines.parse_floats(lines.require_line("the time").split(), 1, "the time")[0])
        elif item == "UNITS":
            units = lines.require_line("the units")
        elif item == "NUMBER OF ATOMS":
            atom_count = lines.parse_count(lines.require_line("the number of atoms"))
        elif item.startswith("BOX BOUNDS"):
            box = _read_box(lines, item.lower().split()[2:])
        elif item.startswith("ATOMS") and atom_count is not None and box is not None:
            yield partial(_build_atoms, lines.read_block(atom_count), tokens[2:], box, info, units, types)
            info, atom_count, box = {}, None, None
        else:
            raise lines.make_error(f"unexpected item {line[:60]!r}. Write the dump in the style 'atom' or 'custom'.")
    if info or atom_count is not None or box is not None:
        raise lines.make_error(
            "the file ends before the atoms of its last frame. It is truncated: copy or write it again."
        )


def compute_tilt_extents(xy: float, xz: float, yz: float) -> np.ndarray:
    """Return the offsets (3, 2) of the orthogonal bounding box, which a dump stores, from the triclinic bounds."""
    return np.array([(min(shifts), max(shifts)) for shifts in ((0, xy, xz, xy + xz), (0, yz), (0,))])


def _read_box(lines: LineReader, flags: list[str]) -> _Box:
    width = 4 if "abc" in flags else 3 if "xy" in flags else 2
    rows = np.array(
        [lines.parse_floats(lines.require_line("the box").split(), width, f"{width} box numbers") for _ in range(3)]
    )
    if width == 4:
        cell, origin = rows[:, :3], rows[:, 3]
    else:
        tilts = rows[:, 2] if width == 3 else np.zeros(3)
        cell, origin = build_restricted_cell(lines.path, rows[:, :2] - compute_tilt_extents(*tilts), tilts)
    boundary = [flag == "pp" for flag in flags if len(flag) == 2 and set(flag) <= set("pfsm")]
    return _Box(cell, origin, boundary if len(boundary) == 3 else [True] * 3)


def _pop_vector(columns: dict[str, np.ndarray], pattern: str) -> np.ndarray | None:
    names = [pattern.format(axis) for axis in "xyz"]
    return np.column_stack([columns.pop(name) for name in names]) if set(names) <= set(columns) else None


def _pop_atomic_numbers(block: LineBlock, columns: dict[str, np.ndarray], types: Types) -> np.ndarray:
    """Remove the type, element, typelabel and mass columns, and return the atomic numbers that they define."""
    type_ids, element, label, mass = (columns.pop(name, None) for name in (*_STRING_COLUMNS, "mass"))
    if element is not None and type_ids is not None and set(element) == {"C"} and (types or len(set(type_ids)) > 1):
        element = None  # LAMMPS writes C for every type unless dump_modify sets the elements.
    names = label if element is None else element
    if type_ids is None and names is not None:
        return resolve_elements(block.path, names, {})
    if type_ids is None and mass is not None:
        return resolve_elements(block.path, mass, {}, masses={value: value for value in np.unique(mass).tolist()})
    if type_ids is None:
        raise InputError(
            f"{block.path}, line {block.first_line_number - 1}: the dump has no type or element column. Dump one."
        )
    tokens, inverse = find_unique_values(type_ids)
    representatives = np.zeros(len(tokens), dtype=np.int64)
    representatives[inverse] = np.arange(len(type_ids))
    if names is not None and (names != names[representatives][inverse]).any():
        return resolve_elements(block.path, names, {})
    keys = [int(token) if token.isdecimal() else token for token in tokens]
    labels = None if names is None else dict(zip(keys, names[representatives], strict=True))
    masses = None if mass is None or element is not None else dict(zip(keys, mass[representatives], strict=True))
    return resolve_elements(block.path, np.array(tokens, dtype=object), types, labels=labels, masses=masses)[inverse]


def _build_atoms(
    block: LineBlock, names: list[str], box: _Box, info: dict[str, float], units: str, types: Types
) -> Atoms:
    location = f"{block.path}, line {block.first_line_number - 1}"
    if not block.lines:
        raise InputError(f"{location}: the frame has no atoms. Choose another frame.")
    names = [name if "_" in name else name.lower() for name in names]
    suffix = next((ending for ending in _COORDINATE_SUFFIXES if {axis + ending for axis in "xyz"} <= set(names)), None)
    if suffix is None:
        raise InputError(f"{location}: the columns {' '.join(names)!r} hold no positions. Dump x y z as well.")
    dtypes = [object if name in _STRING_COLUMNS else int if name in ("id", "mol") else float for name in names]
    columns = dict(zip(names, block.parse_columns(dtypes, " ".join(names)), strict=True))
    order = order_by_id(block.path, columns["id"]) if "id" in columns else slice(None)
    tokens, inverse = find_unique_values(columns["type"]) if "type" in columns else ([""], order)
    numbers = _pop_atomic_numbers(block, columns, types)
    coordinates = {ending: _pop_vector(columns, "{}" + ending) for ending in _COORDINATE_SUFFIXES}
    positions = coordinates[suffix]
    assert positions is not None
    if "s" in suffix:
        positions = positions @ box.cell + box.origin
    atoms = Atoms(positions=positions[order], info=info, cell=box.cell, celldisp=box.origin, pbc=box.pbc)
    atoms.numbers = numbers[order]
    if all(token.isdecimal() and 0 < int(token) <= _MAX_TYPES for token in tokens):
        record_type_order(atoms, np.array(tokens, dtype=int)[inverse][order], types)
    unit = get_velocity_unit(block.path, units)
    velocities = _pop_vector(columns, "v{}")
    if velocities is not None and unit:
        atoms.set_velocities(velocities[order] * unit)
    for name, values in columns.items():
        atoms.arrays.setdefault(_ARRAY_NAMES.get(name, name), np.array(values[order]))
    convert_units(atoms, units)
    return atoms
