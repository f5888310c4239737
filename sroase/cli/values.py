"""Argparse types for list-valued options."""

import argparse
import re
from collections.abc import Callable

from sroase.structure.conversion import MAX_ATOMS


def make_list_parser[T](item_type: Callable[[str], T], example: str, separators: str = ",") -> Callable[[str], list[T]]:
    """Return an argparse type for a list of ``item_type``. ``example`` appears in its error message."""

    def parse(text: str) -> list[T]:
        try:
            return [item_type(part) for part in re.split(f"[{separators}]", text)]
        except ValueError:
            raise argparse.ArgumentTypeError(f"cannot read {text!r}; write it as {example}") from None

    return parse


def parse_selection(text: str) -> str | list[int]:
    """Parse sublattice names (``Mg,Ca``), or zero-based atom indices with inclusive ranges (``0-99,120``)."""
    if not text.strip()[:1].isdigit():
        return text
    indices: list[int] = []
    for part in text.split(","):
        match = re.fullmatch(r"\s*(\d{1,9})\s*(?:-\s*(\d{1,9})\s*)?", part)
        if match is None or not int(match[1]) <= int(match[2] or match[1]) < MAX_ATOMS:
            raise argparse.ArgumentTypeError(f"cannot read {part!r}; give symbols (Mg,Ca) or indices (0-99,120)")
        indices += range(int(match[1]), int(match[2] or match[1]) + 1)
    return indices
