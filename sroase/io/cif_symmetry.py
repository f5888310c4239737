"""The symmetry operations of a CIF file, in each setting that is consistent with it."""

import re
from fractions import Fraction
from typing import NamedTuple

import gemmi
import numpy as np
from ase.cell import Cell
from gemmi import cif

from sroase.core.errors import InputError
from sroase.core.files import PathLike
from sroase.core.warning import warn

_METRIC_TOLERANCE = 0.02  # Relative change of the metric under an operation, to allow for rounded cell parameters.
_TRANSLATION_TOLERANCE = 0.01  # In scaled coordinates, to allow for rounded translations.
_TRANSLATION_TERM = re.compile(r"(?:^|(?<=,)|[-+])[0-9.]+(?:/[0-9]+)?(?=[-+,]|$)")


class Setting(NamedTuple):
    """``operations`` are affine matrices (M, 4, 4) on scaled positions."""

    name: str
    operations: np.ndarray


def get_tag_values(block: cif.Block, *tags: str) -> list[str]:
    """Return the values of the first non-empty tag, looped or not. An unknown value is an empty string."""
    value_lists = ([cif.as_string(value).strip() for value in block.find_values(tag)] for tag in tags)
    return next(filter(None, value_lists), [])


def _get_first_value(block: cif.Block, *tags: str) -> str:
    return next((value for tag in tags for value in get_tag_values(block, tag) if value), "")


def _build_setting(name: str, operations: gemmi.GroupOps | list[gemmi.Op]) -> Setting:
    return Setting(name, np.array([operation.float_seitz() for operation in operations]))


def _is_compatible(setting: Setting, cell: Cell) -> bool:
    """Return whether the operations preserve the metric of ``cell``."""
    metric, rotations = cell.array @ cell.array.T, setting.operations[:, :3, :3]
    change = rotations.transpose(0, 2, 1) @ metric @ rotations - metric
    return bool((np.abs(change) <= _METRIC_TOLERANCE * np.outer(cell.lengths(), cell.lengths())).all())


def _parse_operation(text: str) -> np.ndarray:
    """Parse an operation with an arbitrary translation to an affine matrix (4, 4)."""
    text = "".join(text.split())
    matrix = np.array(gemmi.Op(_TRANSLATION_TERM.sub("", text)).float_seitz())
    matrix[:3, 3] = [float(sum(map(Fraction, _TRANSLATION_TERM.findall(row)))) for row in text.split(",")]
    return matrix


def _is_closed(operations: np.ndarray) -> bool:
    """Return whether every product of two ``operations`` is among them, modulo lattice translations."""
    for operation in operations:
        differences = (operation @ operations)[:, None, :3] - operations[:, :3]
        differences[..., 3] -= differences[..., 3].round()
        if not (np.abs(differences) < _TRANSLATION_TOLERANCE).all(axis=(2, 3)).any(axis=1).all():
            return False
    return True


def _read_listed_setting(path: PathLike, block: cif.Block) -> Setting | None:
    """Return the group of the listed operations, or None if the file lists none."""

    def read_magnetic(list_name: str) -> list[str]:  # Without the time reversal suffix.
        return [
            ",".join(text.split(",")[:3]) for text in get_tag_values(block, f"_space_group_symop_magn_{list_name}_xyz")
        ]

    texts = get_tag_values(block, "_space_group_symop_operation_xyz", "_symmetry_equiv_pos_as_xyz")
    centerings = ["x,y,z"]
    if not texts:
        texts, centerings = read_magnetic("operation"), read_magnetic("centering") or centerings
    if not texts:
        return None
    try:
        operations = [gemmi.Op(centering) * gemmi.Op(text) for centering in centerings for text in texts]
    except RuntimeError:  # gemmi supports only translations in multiples of 1/24, which a shifted origin violates.
        matrices = np.array([_parse_operation(a) @ _parse_operation(b) for a in centerings for b in texts])
        if not _is_closed(matrices):
            raise ValueError("the operations do not form a group") from None
        return Setting("its operations", matrices)
    distinct = {operation.wrap().triplet(): operation for operation in operations}
    group = gemmi.GroupOps([gemmi.Op(), *(operation for text, operation in distinct.items() if text != "x,y,z")])
    group.add_missing_elements()
    if len(group) <= len(distinct):
        return _build_setting("its operations", list(distinct.values()))
    warn(f"{path} lists {len(distinct)} symmetry operations, which imply {len(group)}. All of those are applied.")
    return _build_setting("its operations", group)


def _find_named_settings(path: PathLike, block: cif.Block, cell: Cell) -> list[Setting]:
    """Return the settings of the space group name or number that are compatible with ``cell``."""
    name = _get_first_value(block, "_space_group_name_H-M_alt", "_symmetry_space_group_name_H-M")
    name = name or _get_first_value(block, "_space_group_IT_number", "_symmetry_Int_Tables_number")
    if not name and re.search(r"(?im)^_(parent_)?space_group_(magn|ssg|symop|name)\S*\s+[^?.\s]", block.as_string()):
        raise ValueError("it gives neither operations in three dimensions nor an ordinary space group")
    suffix = re.fullmatch(r"(.*[^ :])\s+([SZ])", name)  # The ICSD suffixes for origin choices 1 and 2.
    name = f"{suffix[1]}:{1 + (suffix[2] == 'Z')}" if suffix else name or "P 1"
    group = gemmi.find_spacegroup_by_name(name, *cell.angles()[::2])
    if group is None:
        raise ValueError(f"the space group {name!r} is unknown")
    named_groups = [group]
    if group.ext in ("1", "2") and ":" not in name:
        origin = _get_first_value(block, "_space_group_IT_coordinate_system_code")[:1]
        named_groups = [
            gemmi.SpaceGroup(f"{group.hm}:{candidate}") for candidate in ([origin] if origin in ("1", "2") else "21")
        ]
    candidates = [_build_setting(candidate.xhm(), candidate.operations()) for candidate in named_groups]
    if _is_compatible(candidates[0], cell):
        return candidates
    # Neither a number nor a short symbol specifies the axes.
    alternatives = (
        _build_setting(candidate.xhm(), candidate.operations())
        for candidate in gemmi.spacegroup_table()
        if candidate.number == group.number
    )
    compatible = [candidate for candidate in alternatives if _is_compatible(candidate, cell)]
    if len(compatible) == 1 and not name.isdecimal():
        warn(f"The cell of {path} does not have the axes of {name}, so it is read in the setting {compatible[0].name}.")
    return compatible or candidates


def find_settings(path: PathLike, block: cif.Block, cell: Cell) -> list[Setting]:
    """Return one setting, or several if the file does not specify the origin or the axes."""
    try:
        hall = _get_first_value(block, "_space_group_name_Hall", "_symmetry_space_group_name_Hall")
        if listed_setting := _read_listed_setting(path, block):
            candidates = [listed_setting]
        elif hall:
            candidates = [_build_setting(hall, gemmi.symops_from_hall(hall))]
        else:
            candidates = _find_named_settings(path, block, cell)
    except (ValueError, RuntimeError, ZeroDivisionError) as error:
        raise InputError(
            f"{path}: cannot read its symmetry ({error}). List the operations, or correct them."
        ) from error
    if not _is_compatible(candidates[0], cell):
        warn(f"The cell of {path} does not have the symmetry of {candidates[0].name}. Check its lengths and angles.")
    return candidates
