"""Parsing of species names, and normalization of their amounts."""

import math
from collections.abc import Iterable, Mapping
from fractions import Fraction

import numpy as np
from ase.data import atomic_numbers

from sroase.core.errors import InputError
from sroase.core.validation import validate_positive

VACANCY = "X"
MAX_SPECIES = 32

_VACANCY_NAMES = {"va", "vac", "vacancy"}


def parse_species(name: object) -> str:
    """Return the chemical symbol for ``name``, ignoring case. ``X``, ``Va`` and ``Vac`` denote a vacancy."""
    text = str(name).strip()
    symbol = VACANCY if text.lower() in _VACANCY_NAMES else text.capitalize()
    if symbol not in atomic_numbers:
        raise InputError(f"Unknown element {text!r}. Use a chemical symbol such as 'Ni', or 'X' for a vacancy.")
    return symbol


def normalize_amounts(amounts: Iterable[tuple[str, float]]) -> dict[str, float]:
    """Return atomic fractions that sum to one, in alphabetical order."""
    totals: dict[str, float] = {}
    for name, amount in amounts:
        symbol = parse_species(name)
        if validate_positive(f"The amount of {symbol}", amount, allow_zero=True) > 0:
            totals[symbol] = totals.get(symbol, 0.0) + float(amount)
    if not 1 <= len(totals) <= MAX_SPECIES:
        raise InputError(f"The composition has {len(totals)} species. The number must be between 1 and {MAX_SPECIES}.")
    total = validate_positive("The sum of the amounts", sum(sorted(totals.values())))
    return {symbol: totals[symbol] / total for symbol in sorted(totals)}


def round_species_counts(composition: Mapping[str, float], site_count: int) -> np.ndarray:
    """Return integer species counts by the largest remainder method, with ties in alphabetical order."""
    exact_counts = [Fraction(fraction).limit_denominator(10**12) * site_count for fraction in composition.values()]
    counts = np.array([math.floor(exact_count) for exact_count in exact_counts], dtype=np.int64)
    by_remainder = sorted(
        range(len(exact_counts)), key=lambda index: math.floor(exact_counts[index]) - exact_counts[index]
    )
    counts[by_remainder[: site_count - counts.sum()]] += 1
    for (symbol, fraction), count in zip(composition.items(), counts, strict=True):
        if count == 0:
            raise InputError(
                f"{symbol} is {fraction:.3g} of the composition, which rounds to no atom on {site_count} sites. "
                f"Use at least {math.ceil(1 / fraction)} sites."
            )
    return counts


def format_composition(composition: Mapping[str, float]) -> str:
    """Format a composition as ``CoCrNi`` if it is equimolar, and otherwise in atomic percent."""
    if np.ptp(list(composition.values())) < 1e-12:
        return "".join(composition)
    return "".join(f"{symbol}{100 * fraction:.4g}" for symbol, fraction in composition.items())
