"""Stoichiometry check for readers, designers and writers."""

from collections.abc import Mapping

from ase import Atoms

from sroase.core.errors import InputError
from sroase.structure.occupancy import count_species_amounts


def count_element_amounts(atoms: Atoms) -> dict[str, float]:
    """Return the number of atoms of each element, weighted by occupancy and excluding vacancies."""
    return {symbol: amount for symbol, amount in count_species_amounts(atoms).items() if symbol != "X"}


def format_amounts(amounts: Mapping[str, float]) -> str:
    """Format ``amounts`` as a formula in alphabetical order, such as ``Co25Fe100O375``."""
    return "".join(f"{symbol}{round(amounts[symbol], 3):.10g}" for symbol in sorted(amounts)) or "no atom"


def check_formula(
    actual: Atoms | Mapping[str, float],
    expected: Atoms | Mapping[str, float],
    subject: str,
    *,
    rounding: float | Mapping[str, float] = 0.0,
    remedy: str = "Check the occupancies and the choice of sites.",
) -> None:
    """Raise `InputError` if ``actual`` differs from ``expected`` by more than ``rounding`` atoms of any element.

    ``subject`` starts the message, for example ``"The design"`` or a path. Vacancies are not compared.
    """
    actual_amounts, expected_amounts = (
        count_element_amounts(value) if isinstance(value, Atoms) else {key: value[key] for key in value if key != "X"}
        for value in (actual, expected)
    )
    for symbol in sorted({*actual_amounts, *expected_amounts}):
        tolerance = rounding.get(symbol, 0.0) if isinstance(rounding, Mapping) else rounding
        if abs(actual_amounts.get(symbol, 0) - expected_amounts.get(symbol, 0)) > tolerance + 1e-6:
            raise InputError(
                f"{subject} holds {format_amounts(actual_amounts)}, where {format_amounts(expected_amounts)} is "
                f"expected. {remedy}"
            )
