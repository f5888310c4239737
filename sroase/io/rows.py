"""Vectorized formatting of numeric columns as lines of text.

Each column is converted to a byte matrix with one row per line, padded with zero bytes that are removed at the end.
"""

import re
from collections.abc import Sequence
from typing import TextIO

import numpy as np

from sroase.core.threads import DEFAULT_CHUNK_SIZE, map_chunks

_DIGITS_PER_LOOKUP = 4
_DIGIT_TABLE = (
    np.arange(10**_DIGITS_PER_LOOKUP)[:, None] // 10 ** np.arange(_DIGITS_PER_LOOKUP)[::-1] % 10 + ord("0")
).astype(np.uint8)
_MAX_MAGNITUDE = 1e15  # Within this magnitude and `_MAX_DECIMALS`, the integer and fractional parts are exact integers.
_MAX_DECIMALS = 12
_BATCH_SIZE = 8 * DEFAULT_CHUNK_SIZE  # Number of lines in memory at a time.


def write_rows(handle: TextIO, formats: Sequence[str], columns: Sequence[np.ndarray]) -> None:
    """Write columns of equal length as lines, with the same output as the ``%`` ``formats``."""
    for start in range(0, len(columns[0]), _BATCH_SIZE):
        handle.writelines(_format_lines(formats, [column[start : start + _BATCH_SIZE] for column in columns]))


def _format_lines(formats: Sequence[str], columns: Sequence[np.ndarray]) -> list[str]:
    def format_chunk(first: int, end: int) -> str:
        parts = []
        for column_format, column in zip(formats, columns, strict=True):
            parts += [*_format_column(column_format, column[first:end]), _repeat_character(end - first, " ")]
        return np.hstack([*parts[:-1], _repeat_character(end - first, "\n")]).tobytes().translate(None, b"\0").decode()

    return map_chunks(format_chunk, len(columns[0]))


def _repeat_character(row_count: int, character: str) -> np.ndarray:
    return np.full((row_count, 1), ord(character), np.uint8)


def _format_column(column_format: str, values: np.ndarray) -> list[np.ndarray]:
    fixed_point = re.fullmatch(r"%(\d*)(?:d|\.([1-9]\d*)f)", column_format)
    decimals = int(fixed_point[2] or 0) if fixed_point else 0
    if not fixed_point or decimals > _MAX_DECIMALS or not abs(values.astype(float)).max() < _MAX_MAGNITUDE:
        items = values.tolist()
        if values.dtype.kind == "f":
            return [_encode_strings([column_format % item for item in items])]
        index_by_item = {item: index for index, item in enumerate(dict.fromkeys(items))}
        encoded = _encode_strings([column_format % item for item in index_by_item])
        return [encoded.take(list(map(index_by_item.__getitem__, items)), axis=0)]
    magnitudes = abs(values.astype(float))
    integer_parts = np.floor(magnitudes)
    fraction = np.rint((magnitudes - integer_parts) * 10**decimals) if decimals else 0 * integer_parts
    carry = fraction == 10**decimals
    integer_parts += carry
    width = int(fixed_point[1] or 0) - decimals - bool(decimals)
    integer_digits = _format_integers(integer_parts.astype(np.int64), np.signbit(values), width)
    fractional_parts = (fraction * ~carry).astype(np.int64)
    if not decimals:
        return [integer_digits]
    return [integer_digits, _repeat_character(len(values), "."), _format_digits(fractional_parts, decimals)]


def _encode_strings(items: list[str]) -> np.ndarray:
    return np.array([item.encode() for item in items]).view(np.uint8).reshape(len(items), -1)


def _format_digits(numbers: np.ndarray, digit_count: int) -> np.ndarray:
    """Return the last ``digit_count`` digits of each number as bytes."""
    groups = np.empty((len(numbers), -(-digit_count // _DIGITS_PER_LOOKUP)), np.uint32)
    for group in range(groups.shape[1])[::-1]:
        quotients = numbers // 10**_DIGITS_PER_LOOKUP
        groups[:, group] = _DIGIT_TABLE.view(np.uint32).take(numbers - quotients * 10**_DIGITS_PER_LOOKUP)
        numbers = quotients
    return groups.view(np.uint8)[:, -digit_count:]


def _format_integers(numbers: np.ndarray, negative: np.ndarray, width: int) -> np.ndarray:
    """Format integers with their signs and without leading zeros, right-aligned to ``width``."""
    digit_count = max(len(str(numbers.max())) + 1, width)
    table, previous_is_digit = _format_digits(numbers, digit_count), np.ones(len(numbers), bool)
    for exponent in range(1, digit_count):
        is_digit = numbers >= 10**exponent if 10**exponent < _MAX_MAGNITUDE * 10 else np.zeros(len(numbers), bool)
        padding = np.where(negative & previous_is_digit, np.uint8(ord("-")), np.uint8(ord(" ") * (exponent < width)))
        table[:, -1 - exponent], previous_is_digit = np.where(is_digit, table[:, -1 - exponent], padding), is_digit
    return table
