"""Writers for LAMMPS data files in the atomic style and for text dumps, in metal units.

ASE's writer leaves atoms outside a non-periodic box, which LAMMPS rejects, and is slow for large structures.
"""

import re
from collections.abc import Sequence
from typing import TextIO

import numpy as np
from ase import Atoms
from ase.data import atomic_masses, atomic_numbers, chemical_symbols

from sroase.core.version import __version__
from sroase.core.warning import warn
from sroase.io.elements import find_unique_values, infer_element_from_mass
from sroase.io.lammps_data import get_velocity_unit
from sroase.io.lammps_dump import compute_tilt_extents
from sroase.io.rows import write_rows

_VACUUM_MARGIN = 5.0  # In angstrom, on each side of a non-periodic box that must be enlarged.
_TOLERANCE = 1e-10
_MAX_CATEGORIES = 20
_COLUMN_NAMES = {"initial_charges": "q", "mol-id": "mol"}  # LAMMPS column names of ASE arrays.
_EXCLUDED_ARRAYS = ("numbers", "positions", "momenta", "masses", "id", "type", "element", *"xyz")
_REGION_ARRAY = "region_kind"  # The local structure label of each atom.


def _build_box(atoms: Atoms) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the cell, origin and rotation of an equivalent box that every LAMMPS version accepts."""
    cell = atoms.cell.complete().array
    rotation, upper = np.linalg.qr(cell.T)
    rotation = rotation * np.sign(np.diag(upper))
    cell = np.tril(cell @ rotation)
    cell[np.abs(cell) < 1e-14 * np.abs(cell).max()] = 0.0

    origin = np.zeros(3)
    inverse = np.linalg.inv(cell)
    for axis in np.flatnonzero(~atoms.pbc).tolist():
        scaled = atoms.positions @ (rotation @ inverse[:, axis])
        low, high = scaled.min(), scaled.max()
        if low < _TOLERANCE or high > 1 - _TOLERANCE:
            fits_in_cell = high - low < 1 - 1e-3 and atoms.cell[axis].any()
            length = 1.0 if fits_in_cell else high - low + 2 * _VACUUM_MARGIN * np.linalg.norm(inverse[:, axis])
            origin += (low + high - length) / 2 * cell[axis]
            cell[axis] *= length

    for row, axis in ((2, 1), (2, 0), (1, 0)):
        if atoms.pbc[axis]:
            half = cell[axis, axis] / 2
            if abs(cell[row, axis]) > half * (1 + _TOLERANCE):
                cell[row] -= np.round(cell[row, axis] / cell[axis, axis]) * cell[axis]
            cell[row, axis] = np.clip(cell[row, axis], -half, half)
    return cell, origin, rotation


def _get_type_mass(symbol: str, masses: np.ndarray) -> float:
    """Return the common value of ``masses``, as for an isotope, unless it is the mass of another element."""
    if len(masses) and np.ptp(masses) == 0 and infer_element_from_mass(masses[0]) in (None, symbol):
        return masses[0]
    return atomic_masses[atomic_numbers[symbol]]


def _wrap_positions(atoms: Atoms, cell: np.ndarray, origin: np.ndarray, rotation: np.ndarray) -> np.ndarray:
    positions = atoms.positions @ rotation
    return positions - (np.floor((positions - origin) @ np.linalg.inv(cell) + _TOLERANCE) * atoms.pbc) @ cell


def _is_categorical(array: np.ndarray | None) -> bool:
    """Return whether ``array`` has one simple string per atom, with few distinct values."""
    if array is None or array.ndim > 1 or array.dtype.kind not in "UO":
        return False
    categories = find_unique_values(array.astype(object))[0]
    return len(categories) <= _MAX_CATEGORIES and all(
        re.fullmatch(r"[\w.+-]+", str(category), re.ASCII) for category in categories
    )


def _get_type_ids(atoms: Atoms, order: Sequence[str]) -> np.ndarray:
    """Return the type of each atom. An element that occurs twice in ``order`` gets its first type."""
    table = np.zeros(len(atomic_masses), dtype=np.int64)
    for type_id, symbol in reversed(list(enumerate(order, 1))):
        table[atomic_numbers[symbol]] = type_id
    return table[atoms.numbers]


def write_data(handle: TextIO, atoms: Atoms, order: Sequence[str]) -> None:
    """Write ``atoms`` in their original order, with ``order[0]`` as type 1. The cell must be right-handed."""
    cell, origin, rotation = _build_box(atoms)
    positions, type_ids = _wrap_positions(atoms, cell, origin, rotation), _get_type_ids(atoms, order)
    boundary = " ".join("p" if periodic else "f" for periodic in atoms.pbc)
    header = [
        f"LAMMPS data file from sroase {__version__}: units = metal, boundary {boundary}, types {' '.join(order)}",
        "",
        f"{len(atoms)} atoms",
        f"{len(order)} atom types",
        "",
    ]
    for name, low, length in zip("xyz", origin, np.diag(cell), strict=True):
        header.append(f"{low} {low + length} {name}lo {name}hi")
    if np.tril(cell, -1).any():
        header.append(f"{cell[1, 0]} {cell[2, 0]} {cell[2, 1]} xy xz yz")
    header += ["", "Masses", ""]
    masses = atoms.get_masses()
    for type_id, symbol in enumerate(order, 1):
        header.append(f"{type_id} {_get_type_mass(symbol, masses[type_ids == type_id]):.10g} # {symbol}")
    handle.write("\n".join([*header, "", "Atoms # atomic", "", ""]))
    ids = np.arange(1, len(atoms) + 1)
    # Labels are comments: the atomic style has no column for them, and another style would need other input commands.
    regions = [atoms.arrays[_REGION_ARRAY]] if _is_categorical(atoms.arrays.get(_REGION_ARRAY)) else []
    write_rows(
        handle, ["%d", "%d", *["%.12f"] * 3, *["# %s" for _ in regions]], [ids, type_ids, *positions.T, *regions]
    )
    if atoms.get_momenta().any():
        handle.write("\nVelocities\n\n")
        velocities = atoms.get_velocities() @ rotation / get_velocity_unit("", "metal")
        write_rows(handle, ["%d", *["%.10e"] * 3], [ids, *velocities.T])


def _build_dump_columns(atoms: Atoms, rotation: np.ndarray) -> dict[str, np.ndarray]:
    """Convert the per-atom arrays to numeric columns. Strings are one-hot encoded, as in region_kind_fcc."""
    columns: dict[str, np.ndarray] = {}
    if atoms.get_momenta().any():
        velocities = atoms.get_velocities() @ rotation / get_velocity_unit("", "metal")
        columns |= dict(zip(["vx", "vy", "vz"], velocities.T, strict=True))
    for name, array in atoms.arrays.items():
        if name in _EXCLUDED_ARRAYS:
            continue
        name = re.sub(r"[^!-~]|#", "_", _COLUMN_NAMES.get(name, name))
        if _is_categorical(array):
            columns |= {f"{name}_{category}": array == category for category in sorted(set(array.tolist()), key=str)}
        elif array.dtype.kind not in "fiub":
            warn(f"The array {name!r} is left out of the file: a dump holds numbers. Write .extxyz to keep it.")
        elif array.ndim == 1:
            columns[name] = array
        else:
            columns |= {f"{name}[{n}]": column for n, column in enumerate(array.reshape(len(atoms), -1).T, 1)}
    return columns


def write_dump(handle: TextIO, atoms: Atoms, order: Sequence[str]) -> None:
    """Write one frame in the box of `write_data`, with columns for the per-atom arrays."""
    cell, origin, rotation = _build_box(atoms)
    tilts = xy, xz, yz = cell[[1, 2, 2], [0, 0, 1]]
    bounds = np.column_stack([origin, origin + np.diag(cell)]) + compute_tilt_extents(xy, xz, yz)
    flags = " ".join("pp" if periodic else "ff" for periodic in atoms.pbc)
    handle.write(f"ITEM: TIMESTEP\n{int(atoms.info.get('timestep', 0))}\nITEM: NUMBER OF ATOMS\n{len(atoms)}\n")
    handle.write(f"ITEM: BOX BOUNDS xy xz yz {flags}\n" if tilts.any() else f"ITEM: BOX BOUNDS {flags}\n")
    box = [*bounds.T, tilts] if tilts.any() else [*bounds.T]
    write_rows(handle, ["%.12f"] * len(box), box)
    columns = _build_dump_columns(atoms, rotation)
    handle.write(f"ITEM: ATOMS {' '.join(['id type element x y z', *columns])}\n")
    formats = ["%.10e" if column.dtype.kind == "f" else "%d" for column in columns.values()]
    identity_columns = [
        np.arange(1, len(atoms) + 1),
        _get_type_ids(atoms, order),
        np.array(chemical_symbols)[atoms.numbers],
    ]
    positions = _wrap_positions(atoms, cell, origin, rotation)
    write_rows(
        handle, ["%d", "%d", "%s", *["%.12f"] * 3, *formats], [*identity_columns, *positions.T, *columns.values()]
    )
