"""Conversions of values by species pair and shell, as used for alpha, targets and interactions."""

import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from sroase.core.errors import InputError
from sroase.core.files import to_json_compatible
from sroase.core.text import normalize_characters
from sroase.core.types import PairLike
from sroase.core.validation import validate_finite, validate_integer
from sroase.lattice.shells import MAX_SHELLS
from sroase.order.labels import parse_label
from sroase.order.pairtable import Pair, parse_pair
from sroase.structure.sublattice_species import SublatticeSpecies, parse_sublattice_species

DIRECTED_NOTE = (
    "A-B counts the bonds that start on A in the region, relative to the fraction of B at the region's bond ends."
)

PairValues = dict[Pair, dict[int, float]]


def get_pair_indices(species: Sequence[str], label: PairLike) -> tuple[int, int]:
    """Return the indices in ``species`` of the two members of a pair such as ``"Co-Cr"``."""
    first, second = parse_pair(label)
    for symbol in (first, second):
        if matching_kinds := [name for name in species if name.startswith(f"{symbol}@")]:
            raise InputError(f"{symbol} occupies several sublattices. Specify {' or '.join(matching_kinds)}.")
        if symbol not in species:
            raise InputError(
                f"The pair {first}-{second} has {symbol}, which is not among {', '.join(species)}. "
                "Correct the pair or the composition."
            )
    return species.index(first), species.index(second)


def iter_pairs(species: Sequence[str], *, like: bool = True) -> Iterator[tuple[str, int, int]]:
    """Yield the label and indices of each unordered pair in alphabetical order, including like pairs if ``like``."""
    for i, first in enumerate(species):
        for j in range(i if like else i + 1, len(species)):
            yield f"{first}-{species[j]}", i, j


def to_pair_dict(species: Sequence[str], values: np.ndarray, *, like: bool = True) -> dict[str, list[float | None]]:
    """Convert an array (shells, K, K) to one list per pair, with None for NaN. All-NaN pairs are omitted."""
    return {
        label: [None if np.isnan(value) else float(value) for value in values[:, i, j]]
        for label, i, j in iter_pairs(species, like=like)
        if not np.isnan(values[:, i, j]).all()
    }


def get_directed_indices(species: Sequence[str], kinds: SublatticeSpecies | None, pair: PairLike) -> tuple[int, int]:
    """Return the indices in ``species`` of the members of ``pair``, in their written order."""
    names = parse_pair(pair)
    words = re.findall(r"[\w@]+", normalize_characters(pair).replace("_", " ")) if isinstance(pair, str) else pair
    is_sorted = (
        parse_sublattice_species(words[0]) == names[0]
        if len(words) == 2
        else words[0].lower().startswith("".join(names).lower())
    )
    first, second = (name if kinds is None else kinds.normalize_name(name) for name in names[:: 1 if is_sorted else -1])
    get_pair_indices(species, (first, second))  # Validates both names.
    return species.index(first), species.index(second)


def iter_directed_pairs(species: Sequence[str]) -> Iterator[tuple[str, int, int]]:
    """Yield the label and indices of each ordered pair."""
    for i, j in np.ndindex(len(species), len(species)):
        yield f"{species[i]}-{species[j]}", i, j


def to_directed_dict(species: Sequence[str], values: np.ndarray) -> dict[str, list[float | None]]:
    """Convert an array (..., K, K) to nested lists for each ordered pair, with None for NaN."""
    return {label: to_json_compatible(values[..., i, j]) for label, i, j in iter_directed_pairs(species)}


def to_vector_dict(
    species: Sequence[str], labels: Sequence[str], values: np.ndarray, *, like: bool = True
) -> dict[str, dict[str, float]]:
    """Convert an array (vectors, K, K) to one dict per pair, keyed by the vector ``labels``. NaN is omitted."""
    return {
        pair: {label: value for label, value in zip(labels, row, strict=True) if value is not None}
        for pair, row in to_pair_dict(species, values, like=like).items()
    }


def parse_vector_values(user_values: Mapping[Any, Any], name: str) -> dict[Pair, dict[str, float]]:
    """Parse ``{"Al-Cu": {"110": -0.1}}`` into values by sorted pair and canonical vector label."""
    values: dict[Pair, dict[str, float]] = {}
    for pair, row in user_values.items():
        if not isinstance(row, Mapping):
            raise InputError(f"{name} of {pair} is by shell, and that of another pair by vector. Use one form for all.")
        pair_values = values.setdefault(parse_pair(pair), {})
        for label, item in row.items():
            if item is not None:
                value = validate_finite(f"{name} of {pair} at {label}", item)
                if pair_values.setdefault(parse_label(label), value) != value:
                    raise InputError(f"{pair} is given twice at {label}, with different values. Keep one.")
    return values


def parse_values(user_values: Mapping[Any, Any], name: str) -> PairValues:
    """Parse ``{"Co-Cr": 0.1, "Cr-Ni": [None, 0.2]}`` into values by sorted pair and shell number (from 1)."""
    if not isinstance(user_values, Mapping):
        raise InputError(f"{name} must be a dict such as {{'Co-Cr': [-0.1, 0.05]}}, not {user_values!r}.")
    values: PairValues = {}
    for label, shell_values in user_values.items():
        pair = parse_pair(label)
        row = values.setdefault(pair, {})
        shell_values = shell_values.tolist() if isinstance(shell_values, np.ndarray) else shell_values
        for shell, item in enumerate(shell_values if isinstance(shell_values, list | tuple) else [shell_values], 1):
            if item is not None:
                value = validate_finite(f"{name} of {'-'.join(pair)} in shell {shell}", item)
                if row.setdefault(shell, value) != value:
                    raise InputError(
                        f"{'-'.join(pair)} is given twice for shell {shell}, as {row[shell]} and {value}. Keep one."
                    )
    return values


def as_lists(values: PairValues, max_shells: int = MAX_SHELLS) -> dict[str, list[float | None]]:
    """Convert ``values`` to one list per pair. This is the inverse of `parse_values`."""
    shell_count = validate_integer(
        "The number of shells", max((shell for row in values.values() for shell in row), default=1), 1, max_shells
    )
    return {"-".join(pair): [row.get(shell + 1) for shell in range(shell_count)] for pair, row in values.items()}


def to_array(species: Sequence[str], values: PairValues, name: str, max_shells: int = MAX_SHELLS) -> np.ndarray:
    """Convert ``values`` to a symmetric array (shells, K, K), with NaN where no value is set."""
    if not any(values.values()):
        raise InputError(f"No {name} is given. Set a value for at least one pair.")
    lists = as_lists(values, max_shells)
    array = np.full((len(next(iter(lists.values()))), len(species), len(species)), np.nan)
    for label, row in lists.items():
        i, j = get_pair_indices(species, label)
        array[:, i, j] = array[:, j, i] = np.array(row, dtype=float)
    return array
