"""Mapping between atom types and elements, for reading and writing."""

import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from ase import Atoms
from ase.data import atomic_masses, atomic_names, atomic_numbers, chemical_symbols

from sroase.core.errors import InputError
from sroase.core.files import PathLike
from sroase.core.warning import warn
from sroase.structure.composition import VACANCY, parse_species

TypesLike = str | Sequence[str] | Mapping[int, str] | Mapping[str, str] | None
Types = Mapping[int | str, str]  # The element of each type, by its number or its label.

TYPE_ORDER = "lammps_types"  # Key of `Atoms.info`: the elements in the type order of the source file.
_SYMBOL_BY_NAME = {name.lower(): symbol for name, symbol in zip(atomic_names, chemical_symbols, strict=True) if name}
_SYMBOL_BY_NAME |= {"aluminum": "Al", "cesium": "Cs"}
# Masses are not unique beyond Pu, and that of Po equals that of Bi.
_NUMBERS_WITH_UNIQUE_MASS = np.array([number for number in range(1, 95) if number != 84])


def parse_types(types: TypesLike) -> dict[int | str, str]:
    """Parse a list, ``"Co,Cr,Ni"``, a dict, ``"2=Cr,3=Ni"`` or ``"A=Co,B=Cr"`` to ``{type: symbol}``."""
    if types is None:
        return {}
    usage = "List the elements in type order (Co,Cr,Ni), or number them all (2=Cr,3=Ni)."
    entries: Sequence[Sequence[Any]]
    if isinstance(types, str):
        tokens = re.findall(r"[^\s,;]+", re.sub(r"\s*[=:]\s*", "=", types))
        entries = [token.split("=") for token in tokens] if "=" in "".join(tokens) else list(enumerate(tokens, 1))
    elif isinstance(types, Mapping):
        entries = list(types.items())
    else:
        is_ordered = isinstance(types, Iterable) and not isinstance(types, set | frozenset)
        entries = list(enumerate(types, 1)) if is_ordered else []
    if entries and all(len(entry) == 2 and re.fullmatch(r"[A-Za-z_]\S*", str(entry[0])) for entry in entries):
        return {str(label): parse_species(name) for label, name in entries}
    if not entries or not all(
        len(entry) == 2 and re.fullmatch("0|[1-9][0-9]{0,5}", str(entry[0])) for entry in entries
    ):
        raise InputError(f"Cannot read the types {types!r}. {usage}")
    parsed: dict[int | str, str] = {int(number): parse_species(name) for number, name in entries}
    if len(parsed) < len(entries):
        raise InputError(f"The types {types!r} give one number twice. {usage}")
    return dict(sorted(parsed.items()))


def reject_type_zero(path: PathLike, types: Types) -> None:
    """Reject zero-based ``types``, which would be off by one for a LAMMPS file."""
    if 0 in types:
        raise InputError(f"The types of {path} count from 1, and those given from 0. List the elements in order.")


def order_species(species: Iterable[str], types: TypesLike) -> list[str]:
    """Return the elements in type order: ``types``, which must cover ``species``, or else alphabetical order."""
    present = sorted({parse_species(symbol) for symbol in species})
    user_types = parse_types(types)
    if not user_types or any(isinstance(key, str) for key in user_types):
        return present
    if set(user_types) != set(range(1, len(user_types) + 1)):
        missing_type = min(set(range(1, len(user_types) + 1)) - set(user_types))
        raise InputError(f"The types name no element for type {missing_type}. To write a file, list every type from 1.")
    order = list(user_types.values())
    if missing := [symbol for symbol in present if symbol not in order]:
        raise InputError(f"The types {','.join(order)} lack {', '.join(missing)}. List every element of the structure.")
    return order


def infer_element_from_label(label: str) -> str | None:
    """Return the element in a label such as ``Ni``, ``NI``, ``Ni2+``, ``Ni_fixed`` or ``nickel``, or None."""
    match = re.match(r"[\s\"']*([A-Za-z]+)(.*)", label)
    if not match:
        return None
    token, suffix = match.groups()
    if token.lower() in _SYMBOL_BY_NAME:
        return _SYMBOL_BY_NAME[token.lower()]
    if re.match(r"\s+[A-Za-z]", suffix) and not token.istitle():  # Prose, such as "in amu".
        return None
    try:
        return parse_species(token)
    except InputError:
        return None


def infer_element_from_mass(mass: float) -> str | None:
    """Return the element that ``mass`` identifies uniquely, or None: 58.7 is Ni, but 59 and 1.0 are ambiguous."""
    mass_differences = np.abs(atomic_masses[_NUMBERS_WITH_UNIQUE_MASS] - mass)
    nearest, second = np.argsort(mass_differences)[:2]
    is_ambiguous = float(mass).is_integer() and (mass_differences[second] <= 0.5 or mass < 7)
    if (
        is_ambiguous
        or not mass_differences[nearest] <= max(0.003, 0.0015 * mass)
        or mass_differences[second] < 2 * mass_differences[nearest]
    ):
        return None
    return chemical_symbols[_NUMBERS_WITH_UNIQUE_MASS[nearest]]


def find_unique_values(values: np.ndarray) -> tuple[list[Any], np.ndarray]:
    """Return the unique values and the inverse indices. For strings, this is much faster than ``np.unique``."""
    if values.dtype != object:
        unique, inverse = np.unique(values, return_inverse=True)
        return unique.tolist(), inverse
    index = {value: position for position, value in enumerate(dict.fromkeys(values))}
    return list(index), np.fromiter(map(index.__getitem__, values), dtype=np.int64, count=len(values))


def map_placeholder_types(labels: Sequence[object], types: Types, *, in_order: bool = False) -> Types:
    """Return ``types`` keyed by label if the labels are placeholders such as Type_2 or A, B, C; otherwise unchanged.

    A label is numbered by its trailing digits or its letter, or else by its position if ``in_order`` is true.
    """
    tokens = [label for label in labels if isinstance(label, str) and not label.isdecimal()]
    if not types or len(tokens) < len(labels) or set(tokens) & set(types) or all(map(infer_element_from_label, tokens)):
        return types
    tokens = [token for token in dict.fromkeys(tokens) if infer_element_from_label(token) != VACANCY]
    endings = [re.search("[0-9]+$", token) for token in tokens]
    if all(endings):
        numbers = [int(ending[0]) for ending in endings if ending]
        numbers = [number + (0 in numbers and 0 not in types) for number in numbers]
    elif all(re.fullmatch("([a-z]_)?[A-Za-z]", token) for token in tokens) and not in_order:
        numbers = [ord(token[-1].upper()) - ord("A") + 1 for token in tokens]
    else:
        numbers = list(range(1, len(tokens) + 1)) if in_order else []
    return {token: types.get(number, "") for token, number in zip(tokens, numbers, strict=False)} or types


def record_type_order(atoms: Atoms, type_ids: np.ndarray, known_elements: Mapping[int | str, str | None]) -> None:
    """Store the elements in type order, from the ``type_ids`` of the atoms and ``known_elements`` of unused types."""
    representatives = np.zeros(type_ids.max() + 1, dtype=int)
    representatives[type_ids] = np.arange(len(type_ids))
    order = {type_id: symbol for type_id, symbol in known_elements.items() if isinstance(type_id, int)}
    order |= {
        int(type_id): atoms.symbols[representatives[type_id]] for type_id in np.flatnonzero(np.bincount(type_ids))
    }
    symbols = [order.get(type_id) for type_id in range(1, max(key for key in order if order[key]) + 1)]
    if all(symbols) and symbols != sorted(set(atoms.symbols.species())) and len(set(symbols)) == len(symbols):
        atoms.info[TYPE_ORDER] = ",".join(map(str, symbols))


def resolve_elements(
    path: PathLike,
    type_ids: np.ndarray,
    types: Types,
    *,
    labels: Mapping[Any, str] | None = None,
    masses: Mapping[Any, float] | None = None,
) -> np.ndarray:
    """Return the atomic number of each atom, from its type number or label in ``type_ids``.

    ``types`` takes precedence. Otherwise the label and the mass of a type are used, and must agree.
    """
    unique, inverse = find_unique_values(type_ids)
    symbols, unknown, user_types = [], [], types
    types = map_placeholder_types(unique, types)
    for type_id in unique:
        key = int(type_id) if re.fullmatch("[0-9]{1,9}", str(type_id)) else type_id
        label = (labels or {}).get(key, "" if isinstance(key, int) else str(key))
        mass = (masses or {}).get(key)
        label_symbol, mass_symbol = (
            infer_element_from_label(label),
            None if mass is None else infer_element_from_mass(mass),
        )
        if key in types and not isinstance(key, int):
            label_symbol = mass_symbol = None  # The label is a placeholder, even if it is a valid chemical symbol.
        elif label in types:
            key = label
        elif key in types:
            if (label_symbol or mass_symbol) and types[key] not in (label_symbol, mass_symbol):
                warn(f"{path} marks type {key} as {label_symbol or mass_symbol}; it is read as {types[key]}, as given.")
        elif label_symbol and mass_symbol and label_symbol not in (mass_symbol, VACANCY):
            raise InputError(
                f"{path}: type {key} is labeled {label_symbol} but has the mass of {mass_symbol} ({mass:g}). "
                "Correct the file, or give the elements in type order with --types (types= in Python)."
            )
        symbols.append(types.get(key) or label_symbol or mass_symbol or "")
        if not symbols[-1]:
            unknown.append((str(key) if isinstance(key, int) else repr(key)) + (f" (mass {mass:g})" if mass else ""))
    if unknown:
        unknown_text = ", ".join(sorted(unknown, key=lambda text: (len(text), text))[:8])
        cause = "The given types name no element for" if user_types else "The file does not say which element is"
        remedy = "Give the elements in type order, as in --types Co,Cr,Ni (types= in Python), or"
        remedy = "List one for every type, or give them" if user_types else remedy
        raise InputError(
            f"{path}: {cause} type {unknown_text}. {remedy} by number or label, as in 2=Cr,3=Ni or A=Co,B=Cr."
        )
    return np.array([atomic_numbers[symbol] for symbol in symbols], dtype=np.int64)[inverse]
