"""Species qualified by sublattice. A species on several sublattices has a number in its name, as in ``Fe@2``."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from sroase.core.errors import InputError
from sroase.structure.species import parse_species


class SublatticeSpecies(NamedTuple):
    """Species ``names`` in alphabetical order. Species k is on the sublattice numbered ``numbers[groups[k]]``."""

    names: tuple[str, ...]
    groups: np.ndarray
    numbers: tuple[int, ...]

    @classmethod
    def from_sublattices(cls, species: Mapping[int, Iterable[str]]) -> "SublatticeSpecies":
        """Build from the chemical symbols of each sublattice, keyed by sublattice number."""
        entries = [
            (symbol, number, group) for group, (number, symbols) in enumerate(species.items()) for symbol in symbols
        ]
        occurrences = Counter(symbol for symbol, _, _ in entries)
        named_entries = sorted(
            (symbol if occurrences[symbol] == 1 else f"{symbol}@{number}", group) for symbol, number, group in entries
        )
        return cls(
            tuple(name for name, _ in named_entries), np.array([group for _, group in named_entries]), tuple(species)
        )

    def list_members(self) -> list[np.ndarray]:
        """Return the species indices of each sublattice."""
        return [np.flatnonzero(self.groups == group) for group in range(len(self.numbers))]

    def map_values(self, values: Sequence[Mapping[str, float]]) -> dict[str, float]:
        """Convert one ``{symbol: value}`` mapping per sublattice to a mapping keyed by qualified name."""
        return {
            name: values[group][strip_sublattice_number(name)]
            for name, group in zip(self.names, self.groups, strict=True)
        }

    def normalize_name(self, name: str) -> str:
        """Return ``name`` without its sublattice number, if that is correct but redundant."""
        symbol, _, number = name.partition("@")
        is_redundant = symbol in self.names and number == str(self.numbers[self.groups[self.names.index(symbol)]])
        return symbol if is_redundant else name


def strip_sublattice_number(name: str) -> str:
    """Return the chemical symbol of a qualified name such as ``Fe@2``."""
    return name.partition("@")[0]


def parse_sublattice_species(name: object) -> str:
    """As `parse_species`, with an optional sublattice number."""
    symbol, separator, number = str(name).strip().partition("@")
    if separator and not (number.isascii() and number.isdecimal()):
        raise InputError(f"Cannot read {name!r}. Put the number of a sublattice after the @, as in Fe@2.")
    return parse_species(symbol) + (f"@{int(number)}" if separator else "")
