"""Parsing of compositions from a formula, a dict of amounts or a structure."""

import re
from collections.abc import Mapping

from ase.data import atomic_numbers

from sroase.core.errors import InputError
from sroase.core.types import StructureLike, is_structure
from sroase.structure.conversion import count_site_amounts
from sroase.structure.species import MAX_SPECIES as MAX_SPECIES
from sroase.structure.species import VACANCY as VACANCY
from sroase.structure.species import format_composition as format_composition
from sroase.structure.species import normalize_amounts
from sroase.structure.species import parse_species as parse_species
from sroase.structure.species import round_species_counts as round_species_counts

CompositionLike = str | Mapping[str, float] | StructureLike

_MAX_STABLE_NUMBER = 83  # Bismuth. Heavier elements are excluded so that CN means a carbonitride, not copernicium.
_FORMULA_TERM = re.compile(r"(Vacancy|Vac|[A-Z][a-z]?)([0-9]+\.?[0-9]*|\.[0-9]+)?[-\s]*")


def parse_composition(composition: CompositionLike) -> dict[str, float]:
    """Return normalized atomic fractions in alphabetical order.

    For a structure, partial occupancies take precedence over the chemical symbols.
    """
    if isinstance(composition, str):
        amounts = _parse_formula(composition)
    elif isinstance(composition, Mapping):
        amounts = list(composition.items())
    elif is_structure(composition):
        amounts = list(count_site_amounts(composition).items())
    else:
        raise InputError(f"composition must be a formula such as 'CoCrNi' or a dict of amounts, not {composition!r}.")
    return normalize_amounts(amounts)


def _parse_formula(formula: str) -> list[tuple[str, float]]:
    text = formula.strip()
    if "(" in text:
        raise InputError(
            f"Brackets in {formula!r} are ambiguous: the amount could apply to each element or to their sum. Specify "
            "one amount per element, such as 'Co31.3Cr31.3Ni31.4Al6'."
        )
    if not text or _FORMULA_TERM.sub("", text):
        raise InputError(
            f"Cannot read the composition {formula!r}. Write capitalised symbols with optional amounts, "
            "such as 'CoCrNi' or 'Cu85Al15'."
        )
    for first, second in re.findall(r"(?=([A-Z])([A-Z])(?![a-z]))", text):
        if 0 < atomic_numbers.get(first + second.lower(), 0) <= _MAX_STABLE_NUMBER:
            raise InputError(
                f"{first}{second} in {formula!r} would be {first} and {second}, and may be a typo for "
                f"{first}{second.lower()}. Write {first}{second.lower()}, or {first}1{second} if both are meant."
            )
    return [(symbol, float(amount or 1)) for symbol, amount in _FORMULA_TERM.findall(text)]
