"""Labels of lattice vectors in the notation of diffuse scattering: 110, 411, or 2/3 1/3 1/2."""

import re
from collections.abc import Sequence
from fractions import Fraction

from sroase.core.errors import InputError
from sroase.core.text import normalize_characters

ORIGIN = "000"
MAX_VECTORS = 100

_COMPONENT = re.compile(r"-?([0-9]{1,3}(/[1-9][0-9]?)?|[0-9]{0,3}\.[0-9]{1,16})")
_MAX_DENOMINATOR = 12
_FRACTION_TOLERANCE = 0.02  # For rounding a component to a multiple of 1/4 or 1/6.


def parse_label(label: object) -> str:
    """Return the canonical form of ``"110"``, ``"<1 1 0>"``, ``"1-10"``, ``(10, 1, 1)`` or ``"2/3,1/3,1/2"``."""
    text = " ".join(map(str, label)) if isinstance(label, tuple | list) else str(label)
    parts = re.split(r"[\s,;]+", normalize_characters(text).strip(" \t'\"()[]{}<>⟨⟩"))
    if len(parts) == 1:
        joined = re.sub(r"\.0+$", "", parts[0])  # Spreadsheets convert 110 to 110.0, and 000 to 0.
        parts = ["0"] * 3 if joined == "0" else re.findall("-?.", joined)
        if len(parts) == 3 and all(map(_COMPONENT.fullmatch, parts)):
            return "".join(parts)
    if len(parts) != 3 or not all(map(_COMPONENT.fullmatch, parts)):
        raise InputError(
            f"Cannot read the lattice vector {text[:40]!r}. Write three digits such as 110, or three numbers with "
            "spaces between them, such as '10 1 1'."
        )
    return " ".join(parts) if any(map(Fraction, parts)) else ORIGIN


def parse_components(label: str) -> list[float]:
    """Return the three components of a canonical ``label``."""
    return [float(Fraction(part)) for part in (label.split() if " " in label else re.findall("-?.", label))]


def _format_component(value: float) -> str:
    simple_fraction = min((Fraction(round(value * n), n) for n in (4, 6)), key=lambda fraction: abs(fraction - value))
    if abs(simple_fraction - value) < _FRACTION_TOLERANCE:
        return str(simple_fraction)
    nearest_fraction = Fraction(value).limit_denominator(_MAX_DENOMINATOR)
    return str(nearest_fraction) if abs(nearest_fraction - value) < 1e-3 else f"{value:.3f}"


def format_vector_label(vector: Sequence[float], *, joined: bool) -> str:
    """Format ``vector`` as a label. With ``joined``, three single digits are written without spaces."""
    parts = [_format_component(value) for value in vector]
    return ("" if joined and all(len(part) == 1 for part in parts) else " ").join(parts)
