"""Readers for POSCAR, CONTCAR and XDATCAR files, and the POSCAR writer.

Without raising an error, ASE's readers guess elements from arbitrary words in the title, ignore surplus atoms, read a
lowercase flag as free, and treat the negative volume of an XDATCAR as a scale factor. The writer groups atoms in the
order of `types`, and is twice as fast as ASE's.
"""

import re
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import TextIO

import numpy as np
from ase import Atoms, units
from ase.data import atomic_numbers

from sroase.core.errors import InputError
from sroase.core.text import read_text
from sroase.io.constraints import apply_fixed_mask, get_fixed_mask
from sroase.io.elements import Types, infer_element_from_label, map_placeholder_types
from sroase.io.rows import write_rows
from sroase.io.stream import Frame, LineBlock, LineReader

_NUMBER = re.compile(r"[-+]?\.?[0-9]")


def _read_tokens(lines: LineReader, description: str) -> list[str]:
    """Return the tokens of the next non-empty line, without its comment."""
    while not (tokens := re.split("[!#]", lines.require_line(description))[0].split()):
        pass
    return tokens


def _read_cell(lines: LineReader) -> tuple[np.ndarray, np.ndarray]:
    """Return the cell, and the scale factors for Cartesian positions."""
    tokens = _read_tokens(lines, "the scale factor")
    count = 3 if len(tokens) > 2 and all(map(_NUMBER.match, tokens[:3])) else 1
    scale = lines.parse_floats(tokens[:count], count, "the scale factor (the title takes exactly one line)")
    if not scale.all() or (count == 3 and (scale < 0).any()):
        raise lines.make_error("the scale is zero or mixes signs. Give one factor, a negative volume or three factors.")
    cell = np.array([lines.parse_floats(_read_tokens(lines, "the cell")[:3], 3, "a cell vector") for _ in range(3)])
    if not np.linalg.det(cell):
        raise lines.make_error("the three cell vectors lie in one plane. Correct them.")
    if scale[0] < 0:
        scale = np.cbrt(-scale / abs(np.linalg.det(cell)))
    return cell * scale, scale


def _infer_vasp4_symbols(lines: LineReader, title: str, counts: Sequence[int], types: Types) -> list[str]:
    """Return the elements of a VASP 4 file from ``types``, an adjacent POTCAR, or a title that lists them."""
    if all(type_id in types for type_id in range(1, len(counts) + 1)):
        return [types[type_id] for type_id in range(1, len(counts) + 1)]
    potcar = Path(lines.path).with_name("POTCAR")
    candidates = [re.findall(r"TITEL\s*=\s*\S+\s+([A-Z][a-z]?)", read_text(potcar))] if potcar.is_file() else []
    tokens = title.split()
    symbol_count = next((index for index, token in enumerate(tokens) if token not in atomic_numbers), len(tokens))
    candidates.append(tokens[:symbol_count])
    terms = re.findall(r"([A-Z][a-z]?)([0-9]+)", title)
    if [int(amount) for _, amount in terms] == list(counts):
        candidates.append([symbol for symbol, _ in terms])
    for symbols in candidates:
        if len(symbols) == len(counts) and set(symbols) <= set(atomic_numbers):
            return symbols
    raise lines.make_error(
        f"the file does not name the elements of its {len(counts)} groups of atoms. Add a line of symbols above "
        "this one, or give them in order, as in --types Co,Cr,Ni (types= in Python)."
    )


def _read_numbers(lines: LineReader, title: str, types: Types) -> tuple[list[int], list[int], str]:
    """Return the atomic number and count of each group, and the next keyword. VASP wraps both lists at 20 entries."""
    labels: list[str] = []
    while not _NUMBER.match((tokens := _read_tokens(lines, "the numbers of atoms"))[0]):
        labels += tokens
    symbol_by_label = map_placeholder_types(labels, types, in_order=True)
    symbols = [
        (symbol_by_label[label] if label in symbol_by_label else infer_element_from_label(label)) or ""
        for label in labels
    ]
    if "" in symbols:
        remedy = "The given types name none for it." if types else "Write its symbol, or map the labels with --types."
        raise InputError(
            f"{lines.path}, line {lines.number - 1}: {labels[symbols.index('')][:40]!r} is not an element. {remedy}"
        )
    counts: list[int] = []
    while True:
        end = next((index for index, token in enumerate(tokens) if not _NUMBER.match(token)), len(tokens))
        counts += [lines.parse_count(token, "a number of atoms") for token in tokens[:end]]
        if not symbols:
            symbols = _infer_vasp4_symbols(lines, title, counts, types)
        if len(counts) >= len(symbols) or not _NUMBER.match((tokens := _read_tokens(lines, "the positions"))[0]):
            break
    if len(counts) != len(symbols) or not sum(counts):
        raise lines.make_error(
            f"there are {len(symbols)} elements and the counts {counts}. Give one count per element."
        )
    return [atomic_numbers[symbol] for symbol in symbols], counts, _read_tokens(lines, "the positions")[0].lower()


def _apply_selective_dynamics(atoms: Atoms, block: LineBlock, flags: Sequence[np.ndarray]) -> None:
    letters = np.char.upper(np.char.lstrip(np.column_stack(flags).astype(str), ".")).astype("U1")
    if not np.isin(letters, ["T", "F"]).all():
        raise InputError(f"{block.path}: selective dynamics needs three flags after each position. Write T or F.")
    apply_fixed_mask(atoms, letters == "F", scaled=True)


def _read_velocities(lines: LineReader, atoms: Atoms) -> None:
    """Read the optional lattice velocities, and the atomic velocities after a blank or 'Cartesian' line."""
    line = (lines.read_raw_line() or "").strip()
    if _NUMBER.match(line):
        raise lines.make_error(
            f"there are more positions than the {len(atoms)} that the counts add up to. Correct them."
        )
    if line[:1] in ("L", "l"):
        lines.read_block(7, "lines of lattice velocities")
        line = (lines.read_raw_line() or "").strip()
    first_line = lines.read_raw_line() or ""
    if line[:1].lower() in ("", "c", "k") and len(first_line.split()) == 3 and _NUMBER.match(first_line.lstrip()):
        remaining_lines = lines.read_block(len(atoms) - 1, "further velocities")
        block = LineBlock(lines.path, remaining_lines.first_line_number - 1, [first_line, *remaining_lines.lines])
        velocities = block.parse_columns([float] * 3, "a velocity")
        if np.any(velocities):
            atoms.set_velocities(np.column_stack(velocities) / units.fs)


def iter_frames(lines: LineReader, types: Types) -> Iterator[Frame]:
    """Yield the single structure of a POSCAR file."""
    title = lines.read_raw_line() or ""
    cell, scale = _read_cell(lines)
    numbers, counts, mode = _read_numbers(lines, title, types)
    is_selective = mode.startswith("s")
    if is_selective:
        mode = _read_tokens(lines, "the positions")[0].lower()
    if mode[0] not in "dfck":
        raise lines.make_error(f"expected 'Direct' or 'Cartesian' and found {mode[:40]!r}. Add that line.")
    block = lines.read_block(sum(counts))
    block.lines = [line.replace("!", " #") for line in block.lines]
    flags = ["T/F"] * 3 if is_selective else []
    columns = block.parse_columns([float] * 3 + [object] * len(flags), " ".join([*"xyz", *flags]), allow_extra=True)
    if len(columns[0]) != sum(counts):
        raise lines.make_error(
            f"there are {len(columns[0])} positions for {sum(counts)} atoms. Remove the lines with '!'."
        )
    positions = np.column_stack(columns[:3])
    atoms = Atoms(positions=positions * scale if mode[0] in "ck" else positions @ cell, cell=cell, pbc=True)
    atoms.numbers = np.repeat(numbers, counts)
    _read_velocities(lines, atoms)
    if is_selective:
        _apply_selective_dynamics(atoms, block, columns[3:])
    yield lambda: atoms


def iter_xdatcar_frames(lines: LineReader, types: Types) -> Iterator[Frame]:
    """Yield each frame of an XDATCAR file. With a variable cell, the header is repeated for each frame."""
    line = lines.read_raw_line()
    while line is not None:
        if not re.match(r"(?i)\s*direct\s+configuration", line):
            cell, _ = _read_cell(lines)
            numbers, counts, _ = _read_numbers(lines, line, types)
        yield partial(_build_xdatcar_frame, lines.read_block(sum(counts)), cell, np.repeat(numbers, counts))
        line = lines.read_content_line()


def _build_xdatcar_frame(block: LineBlock, cell: np.ndarray, numbers: np.ndarray) -> Atoms:
    scaled = np.column_stack(block.parse_columns([float] * 3, "x y z", allow_extra=True))
    return Atoms(numbers=numbers, scaled_positions=scaled, cell=cell, pbc=True)


def write_poscar(handle: TextIO, atoms: Atoms, order: Sequence[str]) -> None:
    """Write ``atoms`` grouped by species in ``order``; atoms of one species keep their order."""
    groups = {symbol: np.flatnonzero(atoms.numbers == atomic_numbers[symbol]) for symbol in order}
    groups = {symbol: members for symbol, members in groups.items() if len(members)}
    indices = np.concatenate(list(groups.values()))
    cell = atoms.cell.array
    fixed = get_fixed_mask(atoms, "POSCAR", scaled=True)[indices]
    handle.write(f"{' '.join(groups)}\n1.0\n")
    write_rows(handle, ["%22.16f"] * 3, list(cell.T))
    handle.write(f"{' '.join(groups)}\n{' '.join(str(len(members)) for members in groups.values())}\n")
    handle.write("Selective dynamics\nDirect\n" if fixed.any() else "Direct\n")
    flags = list(np.where(fixed, "F", "T").T) if fixed.any() else []
    scaled = atoms.positions[indices] @ np.linalg.inv(cell)
    write_rows(handle, ["%20.16f"] * 3 + ["%s"] * len(flags), [*scaled.T, *flags])
    if atoms.get_momenta().any():
        handle.write("\n")
        write_rows(handle, ["%.10e"] * 3, list(atoms.get_velocities()[indices].T * units.fs))
