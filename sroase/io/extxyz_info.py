"""Lossless encoding of ``atoms.info`` on the comment line of an extxyz file.

ASE's writer converts None to True, the string "F" to False and large integers to floats, and drops dicts of arrays.
Such values are written as ``_JSON``, which ASE's reader decodes too.
"""

import json
import os
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from sroase.core.warning import warn
from sroase.io.stream import normalize_number_text

_MATRIX_KEYS = ("stress", "virial")
_FROM_VOIGT = [0, 5, 4, 5, 1, 3, 4, 3, 2]
_RESERVED_KEYS = ("Lattice", "Properties", "pbc")
_BARE_STRING = re.compile(r"[A-Za-z_][A-Za-z0-9_.+-]*")
_VALUE = re.compile(r'=\s*(?:"(?:\\.|[^"\\])*"|\S+)')
_AMBIGUOUS_STRING = re.compile(r"(?i)(t|f|true|false|nan|inf|infinity)\b|_JSON|_LIST")


def _quote(text: str) -> str:
    return text if _BARE_STRING.fullmatch(text) else '"' + text.replace("\\", "\\\\").replace('"', '\\"') + '"'


def _to_json_compatible(value: object) -> object:
    if isinstance(value, np.ndarray | np.generic):
        return _to_json_compatible(value.tolist())
    if isinstance(value, Mapping):
        return {str(key): _to_json_compatible(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_to_json_compatible(item) for item in value]
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    return getattr(value, "symbol", value) if type(value).__name__ == "Spacegroup" else value


def _format_scalar(value: bool | float) -> str:
    return "FT"[value] if isinstance(value, bool) else repr(value)


def _encode(key: str, value: object) -> str:
    if key in _MATRIX_KEYS:
        matrix = np.asarray(value, dtype=float)
        matrix = matrix[_FROM_VOIGT] if matrix.shape == (6,) else matrix
        value = matrix.reshape(3, 3).ravel(order="F")
    if isinstance(value, np.ndarray) and value.ndim == 1 and len(value) > 1 and value.dtype.kind in "ifb":
        return '"' + " ".join(map(_format_scalar, value.tolist())) + '"'
    value = _to_json_compatible(value)
    if isinstance(value, float) or (isinstance(value, int) and abs(value) < 2**63):
        return _format_scalar(value)
    text = value if isinstance(value, str) and value.isascii() and value.isprintable() else ""
    if _BARE_STRING.match(text) and not _AMBIGUOUS_STRING.match(text):
        return _quote(text)
    if isinstance(value, list) and _as_array(value) is None:
        value = {"_list": value}  # ASE cannot read a top-level ragged list.
    return _quote("_JSON " + json.dumps(value))


def encode_info(info: Mapping[str, Any]) -> list[str]:
    """Return ``key=value`` for each entry. An entry that cannot be encoded is omitted with a warning."""
    entries = []
    for key, value in info.items():
        try:
            if key in _RESERVED_KEYS or not str(key) or not str(key).isprintable():
                raise ValueError("the format does not allow this name")
            entries.append(f"{_quote(str(key))}={_encode(key, value)}")
        except (TypeError, ValueError, RecursionError) as error:
            warn(f"atoms.info[{key!r}] is left out of the file: {error}.")
    return entries


def _expand_voigt(entry: re.Match[str]) -> str:
    """Expand six Voigt components, which many programs write, to the nine that ASE requires."""
    components = entry[2].replace(",", " ").split()
    return f'{entry[1]}="{" ".join(components[index] for index in _FROM_VOIGT)}"' if len(components) == 6 else entry[0]


def _convert_fortran_numbers(value: re.Match[str]) -> str:
    return normalize_number_text(value[0]) if re.fullmatch(r'=[-+.,0-9eEdD"\s]+', value[0]) else value[0]


def decode_info(line: str) -> dict[str, Any]:
    """Parse a comment line to a dict, with scalars as built-in Python types."""
    from ase.io.extxyz import key_val_str_to_dict

    # Escape JSON lists, since ASE would convert every numeric list to an array.
    escaped = re.sub(r'="_JSON (?=\[)', '="_LIST ', _VALUE.sub(_convert_fortran_numbers, line))
    escaped = re.sub(r'(?<!\S)(stress|virial)="([^"]*)"', _expand_voigt, escaped)
    info = key_val_str_to_dict(escaped) if line.strip() else {}
    for key, value in info.items():
        if isinstance(value, str) and value.startswith("_LIST "):
            info[key] = _to_matrix_or_list(json.loads(value.removeprefix("_LIST ")))
        elif isinstance(value, dict) and list(value) == ["_list"]:
            info[key] = value["_list"]
        elif isinstance(value, np.generic) or (isinstance(value, np.ndarray) and value.ndim == 0):
            info[key] = value.item()
    return info


def _to_matrix_or_list(values: list[object]) -> list[object] | np.ndarray:
    """Convert nested numeric lists to a matrix, as ASE does. Flat arrays are never JSON, so flat lists stay."""
    array = _as_array(values)
    return array if array is not None and array.ndim > 1 and array.dtype.kind in "ifb" else values


def _as_array(values: list[object]) -> np.ndarray | None:
    try:
        return np.array(values)
    except ValueError:
        return None
