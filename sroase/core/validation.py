"""Validation of scalar arguments, with uniform error messages."""

import math
import numbers
import secrets
from collections.abc import Collection

from sroase.core.errors import InputError
from sroase.core.provenance import record_seed


def validate_finite(name: str, value: object) -> float:
    """Return ``value`` as a float. Raise `InputError` unless it is a finite number."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not math.isfinite(value):
        raise InputError(f"{name} must be a finite number, not {value!r}.")
    return float(value)


def validate_positive(name: str, value: object, *, allow_zero: bool = False) -> float:
    """Return ``value`` as a float. Raise `InputError` unless it is finite and positive, or an allowed zero."""
    number = validate_finite(name, value)
    if number < 0 or (number == 0 and not allow_zero):
        raise InputError(f"{name} must be {'zero or more' if allow_zero else 'above zero'}, not {number:g}.")
    return number


def validate_integer(name: str, value: object, minimum: int = 1, maximum: int | None = None) -> int:
    """Return ``value`` as an int. Raise `InputError` unless it is an integer within the inclusive bounds."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise InputError(f"{name} must be an integer, not {value!r}.")
    number = int(value)
    if number < minimum:
        raise InputError(f"{name} must be at least {minimum}, not {number}.")
    if maximum is not None and number > maximum:
        raise InputError(f"{name} is {number:,}, and the limit is {maximum:,}. Use a smaller value.")
    return number


def validate_choice(name: str, value: object, options: Collection[str]) -> str:
    """Return ``value``. Raise `InputError` unless it is one of ``options``."""
    if not isinstance(value, str) or value not in options:
        raise InputError(f"Unknown {name} {value!r}. Choose from: {', '.join(options)}.")
    return value


def resolve_seed(seed: object) -> int:
    """Validate ``seed``. If it is None, generate a seed and add it to the provenance record."""
    if seed is not None:
        return validate_integer("seed", seed, 0)
    record_seed(generated_seed := secrets.randbits(31), replace=False)
    return generated_seed
