"""Reader for LAMMPS data files.

ASE's reader interprets type numbers as atomic numbers when masses are missing, ignores the labels next to masses, and
is five times slower on 62,500 atoms.
"""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import partial

import numpy as np
from ase import Atoms, units

from sroase.core.errors import InputError
from sroase.core.files import PathLike
from sroase.core.warning import warn
from sroase.io.elements import (
    Types,
    find_unique_values,
    infer_element_from_label,
    infer_element_from_mass,
    record_type_order,
    resolve_elements,
)
from sroase.io.stream import Frame, LineBlock, LineReader

# The columns of each atom style. Three image flags may follow.
_STYLES = {
    "atomic": "id type x y z",
    "charge": "id type q x y z",
    "molecular": "id mol type x y z",
    "full": "id mol type q x y z",
    "sphere": "id type diameter density x y z",
    "dipole": "id type q x y z mux muy muz",
    "spin": "id type x y z spx spy spz sp",
}
# These styles are used only if the file declares them.
_RARE_STYLES = {
    "ellipsoid": "id type flag density x y z",
    "body": "id type flag mass x y z",
    "peri": "id type volume density x y z",
    "line": "id mol type flag density x y z",
    "tri": "id mol type flag density x y z",
    "template": "id mol type index atom x y z",
    "electron": "id type q spin radius x y z",
    "dpd": "id type theta x y z",
    "mdpd": "id type rho x y z",
}
_STYLE_ALIASES = {"bond": "molecular", "angle": "molecular"}
_IMAGE_COLUMNS = ["ix", "iy", "iz"]
# The length in angstrom, the time in fs and the charge in e of each LAMMPS unit style.
_UNIT_STYLES = {
    "metal": (1.0, 1e3, 1.0),
    "real": (1.0, 1.0, 1.0),
    "electron": (units.Bohr, 1.0, 1.0),
    "nano": (10.0, 1e6, 1.0),
    "micro": (1e4, 1e9, 1e-12 * units.C),
    "cgs": (1e8, 1e15, units.C / 2.99792458e9),
    "si": (1e10, 1e15, units.C),
}
_BOX_LINE = re.compile(r"(.*?)\s+([xyz]lo [xyz]hi|xy xz yz|[abc]vec|abc origin)")


def get_velocity_unit(path: PathLike, style: str) -> float:
    """Return the velocity unit of the LAMMPS unit ``style`` in ASE units, or zero for reduced units."""
    if style not in _UNIT_STYLES:
        warn(f"{path} is in {style} units. Its lengths are taken as angstrom, and its velocities are left out.")
        return 0.0
    length, time, _ = _UNIT_STYLES[style]
    return length / (time * units.fs)


def convert_units(atoms: Atoms, style: str) -> None:
    """Convert the lengths and charges of ``atoms`` from the LAMMPS unit ``style`` to angstrom and e."""
    length, _, charge = _UNIT_STYLES.get(style, _UNIT_STYLES["metal"])
    atoms.positions *= length
    atoms.cell.array *= length
    atoms.set_celldisp(atoms.get_celldisp() * length)
    if "initial_charges" in atoms.arrays:
        atoms.arrays["initial_charges"] *= charge


def order_by_id(path: PathLike, ids: np.ndarray) -> np.ndarray:
    """Return the permutation that sorts atoms by ``ids``, which must be unique or all 0."""
    order = np.argsort(ids, kind="stable")
    repeated = ids[order][1:][np.diff(ids[order]) == 0]
    if len(repeated) and ids.any():
        raise InputError(f"{path}: the atom id {repeated[0]} occurs more than once. Give every atom its own id.")
    return order


@dataclass
class _DataFile:
    """The sections of a data file that define a structure."""

    title: str
    counts: dict[str, int] = field(default_factory=dict)
    box: dict[str, np.ndarray] = field(default_factory=dict)
    masses: dict[int, float] = field(default_factory=dict)
    comments: dict[int, str] = field(default_factory=dict)
    labels: dict[int, str] = field(default_factory=dict)
    style: str = ""
    substyles: list[str] = field(default_factory=list)
    atoms: LineBlock | None = None
    velocities: LineBlock | None = None


def iter_frames(lines: LineReader, types: Types) -> Iterator[Frame]:
    """Yield the single structure of a data file."""
    content = _DataFile(lines.read_raw_line() or "")
    if match := re.fullmatch(r"\s*([0-9]+)\s+atoms\s*", content.title):  # The title line is missing.
        content.counts["atoms"] = lines.parse_count(match[1])
    section = ""
    while (line := lines.read_content_line()) is not None:
        text, _, comment = line.partition("#")
        text = " ".join(text.split())
        is_label = section == "masses" and text.split()[0] in content.labels.values()
        if text[0].isalpha() and not is_label and not re.search(r"\s[-+.]?\d", text) and (section or content.box):
            section = text.lower()
            _read_section(lines, content, section, comment)
        elif not section:
            _read_header(lines, content, text.lower())
        elif section in ("atoms", "velocities"):
            raise lines.make_error(
                f"there are more than the {content.counts['atoms']} atoms of the header. Correct it."
            )
        elif section in ("masses", "atom type labels"):
            _read_type(lines, content, section, text.split(), comment)
    if content.atoms is None:
        raise lines.make_error("the file ends without an Atoms section. It is truncated, or not a LAMMPS data file.")
    yield partial(_build_atoms, lines.path, content, content.atoms, types)


def _read_header(lines: LineReader, content: _DataFile, text: str) -> None:
    if match := _BOX_LINE.fullmatch(text):
        count = 2 if "lo" in match[2] else 3
        content.box[match[2]] = lines.parse_floats(match[1].split(), count, f"{count} numbers before {match[2]!r}")
    elif match := re.fullmatch(r"(\S+) (atoms|atom types|bonds)", text):
        content.counts[match[2]] = lines.parse_count(match[1], f"the number of {match[2]}")
    elif (content.counts or content.box) and not re.fullmatch(r"[0-9]+ [a-z /]+", text):
        raise lines.make_error(f"{text[:60]!r} is not a line of a LAMMPS data header. Correct it, or start it with #.")


def _read_section(lines: LineReader, content: _DataFile, section: str, comment: str) -> None:
    if section not in ("atoms", "velocities"):
        return
    if not content.counts.get("atoms"):
        raise lines.make_error("the header counts no atoms. Add a line such as '4000 atoms' under the title.")
    if getattr(content, section) is not None:
        raise lines.make_error(f"there is a second {section.title()} section. Keep one structure in a data file.")
    setattr(content, section, lines.read_block(content.counts["atoms"], section))
    if section == "atoms":
        content.style, *content.substyles = re.split("[^a-z]+", comment.strip().lower().replace("/kk", ""))


def _read_type(lines: LineReader, content: _DataFile, section: str, tokens: list[str], comment: str) -> None:
    if section == "atom type labels":
        content.labels[lines.parse_count(tokens[0], "a type number")] = " ".join(tokens[1:])
        return
    by_label = {label: number for number, label in content.labels.items()}
    type_id = by_label.get(tokens[0]) or lines.parse_count(tokens[0], "a type number")
    mass = float(lines.parse_floats(tokens[1:2], 1, "a type and its mass")[0])
    if content.masses.setdefault(type_id, mass) != mass:
        raise lines.make_error(f"type {type_id} has a second mass. Keep one.")
    content.comments[type_id] = comment.strip("# ") or " ".join(tokens[2:])


def _build_cell(path: PathLike, box: Mapping[str, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Return the cell and its origin."""
    is_general_triclinic = "avec" in box
    required_keys = ["avec", "bvec", "cvec"] if is_general_triclinic else ["xlo xhi", "ylo yhi", "zlo zhi"]
    if missing := [name for name in required_keys if name not in box]:
        raise InputError(f"{path}: the header has no {missing[0]!r} line. Add it to give the box.")
    rows = np.array([box[name] for name in required_keys])
    if is_general_triclinic:
        return rows, box.get("abc origin", np.zeros(3))
    return build_restricted_cell(path, rows, box.get("xy xz yz", np.zeros(3)))


def build_restricted_cell(path: PathLike, bounds: np.ndarray, tilts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the cell and origin of a restricted triclinic box with ``bounds`` (3, 2) and ``tilts`` xy, xz, yz."""
    if (bounds[:, 1] <= bounds[:, 0]).any():
        raise InputError(f"{path}: an upper bound of the box is not above the lower one. Correct the box.")
    cell = np.diag(bounds[:, 1] - bounds[:, 0])
    cell[[1, 2, 2], [0, 0, 1]] = tilts
    return cell, bounds[:, 0]


def _parse_atom_columns(block: LineBlock, names: list[str], content: _DataFile) -> dict[str, np.ndarray]:
    """Parse the Atoms section with the column ``names``, and validate the atom types."""
    dtypes = [object if name == "type" else int if name in ("id", "mol", *_IMAGE_COLUMNS) else float for name in names]
    columns = dict(zip(names, block.parse_columns(dtypes, " ".join(names)), strict=True))
    tokens, inverse = find_unique_values(columns["type"])
    by_label = {label: number for number, label in content.labels.items()}
    numbers = [by_label.get(token) or (int(token) if re.fullmatch("[0-9]{1,9}", token) else 0) for token in tokens]
    max_type = content.counts.get("atom types", max(numbers))
    for token, number in zip(tokens, numbers, strict=True):
        if not 1 <= number <= max_type:
            raise InputError(
                f"{block.path}: an atom has the type {token!r}, and the header declares types 1 to {max_type}. "
                "Correct the types, or name the atom style, as in 'Atoms # charge'."
            )
    columns["type"] = np.array(numbers)[inverse]
    return columns


def _list_hybrid_columns(row: list[str], substyles: list[str]) -> list[str]:
    """Return the column names of a hybrid style: atomic, then those of the declared substyles, then image flags."""
    substyle_columns = [(_STYLES | _RARE_STYLES).get(_STYLE_ALIASES.get(style, style), "") for style in substyles]
    names = list(dict.fromkeys(" ".join([_STYLES["atomic"], *substyle_columns]).split()))
    has_image_flags = len(row) >= len(names) + 3 and all(re.fullmatch("[-+]?[0-9]+", token) for token in row[-3:])
    images = _IMAGE_COLUMNS if has_image_flags else []
    return names + [f"column{n}" for n in range(len(names), len(row) - len(images))] + images


def _read_atoms(block: LineBlock, content: _DataFile) -> dict[str, np.ndarray]:
    """Parse the Atoms section in the declared style, or else in the only consistent style."""
    if content.style == "hybrid":
        return _parse_atom_columns(block, _list_hybrid_columns(block.get_first_row(), content.substyles), content)
    declared_style, width = _STYLE_ALIASES.get(content.style, content.style), len(block.get_first_row())
    all_styles = _STYLES | _RARE_STYLES
    candidates, errors = {}, []
    for style in [declared_style] if declared_style in all_styles else _STYLES:
        names = all_styles[style].split()
        if style == declared_style or width in (len(names), len(names) + 3):
            try:
                candidates[style] = _parse_atom_columns(
                    block, names + _IMAGE_COLUMNS if width == len(names) + 3 else names, content
                )
            except InputError as error:
                errors.append(error)
    # Exclude styles by the other sections: bonds require molecule ids, and spheres have no Masses section.
    if content.counts.get("bonds") and declared_style not in all_styles:
        candidates = {style: columns for style, columns in candidates.items() if "mol" in columns}
    if content.masses and len(candidates) > 1:
        candidates.pop("sphere", None)
    # Three trailing integers are image flags, not a moment.
    if any("ix" in columns for columns in candidates.values()):
        candidates = {style: columns for style, columns in candidates.items() if "ix" in columns}
    complete_candidates = [
        candidate
        for candidate in candidates.values()
        if len(np.unique(candidate["type"])) == content.counts.get("atom types")
    ]
    if len(complete_candidates) == 1:  # The other styles would leave declared types without atoms.
        return complete_candidates[0]
    if len(candidates) == 1:
        return candidates.popitem()[1]
    if errors and not candidates:
        raise errors[0]
    raise InputError(
        f"{block.path}, line {block.first_line_number - 1}: the atom style cannot be told from {width} columns. "
        f"Name it on this line, as in 'Atoms # charge'; choose from {', '.join(candidates or all_styles)}."
    )


def _build_atoms(path: PathLike, content: _DataFile, block: LineBlock, types: Types) -> Atoms:
    cell, origin = _build_cell(path, content.box)
    columns = _read_atoms(block, content)
    order = order_by_id(path, columns["id"])
    labels = content.comments | content.labels
    numbers = resolve_elements(path, columns["type"], types, labels=labels, masses=content.masses)
    positions = np.column_stack([columns[name] for name in "xyz"])
    if "ix" in columns:
        positions += np.column_stack([columns[name] for name in _IMAGE_COLUMNS]) @ cell
    boundary = re.search(r"\bboundary ([pfsm])\w? ([pfsm])\w? ([pfsm])", content.title)
    pbc = [flag == "p" for flag in boundary.groups()] if boundary else True
    atoms = Atoms(positions=positions[order], cell=cell, celldisp=origin, pbc=pbc)
    atoms.numbers = numbers[order]
    known_elements: dict[int | str, str | None] = {
        type_id: types.get(type_id)
        or infer_element_from_label(labels.get(type_id, ""))
        or infer_element_from_mass(mass)
        for type_id, mass in content.masses.items()
    }
    record_type_order(atoms, columns["type"][order], {**types, **known_elements})
    for column, name in (("id", "id"), ("mol", "mol-id"), ("q", "initial_charges")):
        if column in columns:
            atoms.arrays[name] = columns[column][order]
    style = match[1] if (match := re.search(r"\bunits = (\w+)", content.title)) else "metal"
    convert_units(atoms, style)
    unit = get_velocity_unit(path, style)
    if content.velocities is not None and unit:
        ids, *velocities = content.velocities.parse_columns([int, float, float, float], "id vx vy vz", allow_extra=True)
        order = order_by_id(path, ids)
        if not np.array_equal(ids[order], atoms.arrays["id"]):
            raise InputError(f"{path}: Velocities and Atoms list different ids. Correct or remove the velocities.")
        atoms.set_velocities(np.column_stack(velocities)[order] * unit)
    return atoms
