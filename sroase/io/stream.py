"""Line-based streaming of structure files, with line numbers for error messages."""

import bz2
import gzip
import io
import lzma
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import islice
from types import ModuleType
from typing import BinaryIO

import numpy as np
from ase import Atoms

from sroase.core.errors import InputError
from sroase.core.files import PathLike
from sroase.core.text import decode_text, make_binary_file_error, make_read_error, normalize_characters
from sroase.core.warning import warn
from sroase.structure.conversion import MAX_ATOMS

# A frame is parsed only when called, so skipping one is cheap.
Frame = Callable[[], Atoms]

COMPRESSORS: dict[str, ModuleType] = {".gz": gzip, ".bz2": bz2, ".xz": lzma}
_MAGIC: dict[bytes, ModuleType] = {b"\x1f\x8b": gzip, b"BZh": bz2, b"\xfd7zXZ\0": lzma}
_HEAD_BYTES = 2**16
_CHUNK_LINES = 2**15
_FORTRAN_EXPONENT = re.compile(r"(?<![\w.])([0-9]+\.[0-9]*|\.[0-9]+|[0-9]+(?=[dD][-+]))[dD](?=[-+]?[0-9]+\b)")


def detect_compression(path: PathLike) -> ModuleType | None:
    """Return the decompression module for the magic bytes of the file, or None."""
    try:
        with open(path, "rb") as handle:
            start = handle.read(6)
    except (OSError, ValueError) as error:
        raise make_read_error(path, error) from error
    return next((module for magic, module in _MAGIC.items() if start.startswith(magic)), None)


def open_bytes(path: PathLike) -> BinaryIO:
    """Open the decompressed content of the file as a binary stream."""
    return (detect_compression(path) or io).open(path, "rb")


def read_head(path: PathLike) -> bytes:
    """Return the first bytes of the decompressed content, for detecting the encoding and the format."""
    with open_bytes(path) as handle:
        head = handle.read(_HEAD_BYTES)
        is_partial = bool(handle.read(1))
    while is_partial and not head[-1:].isascii():  # End on a character boundary of UTF-8 and UTF-16.
        head = head[:-2]
    return head


@contextmanager
def open_text(path: PathLike) -> Iterator[io.TextIOWrapper]:
    """Open the decompressed content of the file as a text stream in its detected encoding."""
    head = read_head(path)
    if (encoding := decode_text(head)[1]) is None:
        raise make_binary_file_error(path, head)
    encoding = "utf-8-sig" if encoding.startswith("utf-8") else encoding  # Skips a byte order mark.
    with io.TextIOWrapper(open_bytes(path), encoding=encoding, errors="replace") as handle:
        yield handle


def _is_blank(line: str) -> bool:
    return line.lstrip()[:1] in ("", "#", "\x1a")


def normalize_number_text(line: str) -> str:
    """Replace typographic characters and Fortran exponents with the forms that Python parses."""
    return _FORTRAN_EXPONENT.sub(r"\1e", normalize_characters(line))


@dataclass
class LineBlock:
    """Consecutive lines with one atom each, possibly interleaved with blank lines and comments."""

    path: PathLike
    first_line_number: int
    lines: list[str]

    def get_first_row(self) -> list[str]:
        """Return the tokens of the first atom line."""
        return next(
            (normalize_number_text(line).partition("#")[0].split() for line in self.lines if not _is_blank(line)), []
        )

    def parse_columns(self, dtypes: Sequence[type], description: str, *, allow_extra: bool = False) -> list[np.ndarray]:
        """Return one array per entry of ``dtypes`` (float, int or object). ``allow_extra`` ignores further columns."""
        dtype = np.dtype([(f"f{index}", column_dtype) for index, column_dtype in enumerate(dtypes)])

        def load(lines: Sequence[str]) -> np.ndarray | None:
            try:
                return np.loadtxt(lines, dtype=dtype, ndmin=1, usecols=range(len(dtypes)) if allow_extra else None)
            except ValueError:
                return None

        table = load(self.lines)
        if table is None:
            lines = [normalize_number_text(line) for line in self.lines]
            table = load(lines)
        if table is None:
            rows = [(number, line) for number, line in enumerate(lines, self.first_line_number) if not _is_blank(line)]
            while len(rows) > 1:
                half = rows[: len(rows) // 2]
                rows = half if load([line for _, line in half]) is None else rows[len(half) :]
            number, line = rows[0]
            remedy = "Write decimal points, not commas." if re.search(r"\d,\d", line) else "Correct the line."
            raise InputError(
                f"{self.path}, line {number}: expected {len(dtypes)} columns ({description}) and found "
                f"{line.strip()[:100]!r}. {remedy if line.endswith(chr(10)) else 'The file may be truncated.'}"
            )
        return [table[f"f{index}"] for index in range(len(dtypes))]


class LineReader:
    """A text stream that tracks its line number."""

    def __init__(self, path: PathLike, handle: Iterator[str]) -> None:
        self.path = path
        self.number = 0
        self._last_line = ""
        self._handle = handle

    def make_error(self, message: str) -> InputError:
        """Return an `InputError` located at the last line read."""
        return InputError(f"{self.path}, line {self.number}: {message}")

    def check_line_ending(self) -> None:
        """Warn if the line read last ends in a value without a newline, which truncation could have shortened."""
        if re.fullmatch(r"[^#\n]*[^#\s\x1a]", self._last_line):
            warn(
                f"{self.path}, line {self.number}: the file ends at {self._last_line.split()[-1]!r} without a newline. "
                "Check that it is not truncated."
            )

    def read_raw_line(self) -> str | None:
        """Return the next line unmodified, or None at the end of the file."""
        line = next(self._handle, None)
        if line is not None:
            self.number, self._last_line = self.number + 1, line
        return line

    def read_content_line(self) -> str | None:
        """Return the next line that is not blank or a comment, stripped, or None at the end of the file."""
        while (line := self.read_raw_line()) is not None:
            if not _is_blank(line := normalize_number_text(line)):
                return line.strip()
        return None

    def require_line(self, description: str) -> str:
        """Return the next content line, or raise an error that names the missing ``description``."""
        line = self.read_content_line()
        if line is None:
            raise self.make_error(f"the file ends before {description}. It is truncated: copy or write it again.")
        return line

    def parse_floats(self, tokens: Sequence[str], count: int, description: str) -> np.ndarray:
        """Parse ``tokens`` of the current line as exactly ``count`` finite floats."""
        try:
            values = np.array([float(token) for token in tokens])
        except ValueError:
            values = np.array([np.nan])
        if len(values) != count or not np.isfinite(values).all():
            raise self.make_error(f"expected {description} and found {' '.join(tokens)[:100]!r}. Correct the line.")
        return values

    def parse_count(self, token: str, description: str = "the number of atoms") -> int:
        """Parse ``token`` of the current line as an integer from 0 to `MAX_ATOMS`."""
        if not re.fullmatch(r"\+?[0-9]{1,12}", token):
            raise self.make_error(
                f"expected {description} and found {token[:60]!r}. Check the line and any count before it."
            )
        if int(token) > MAX_ATOMS:
            raise self.make_error(
                f"{description} is {int(token):,}, and the limit is {MAX_ATOMS:,}. Use a smaller structure."
            )
        return int(token)

    def read_block(self, count: int, description: str = "atoms") -> LineBlock:
        """Read the next ``count`` content lines."""
        block = LineBlock(self.path, self.number + 1, [])
        remaining_count = count
        while remaining_count:
            lines = list(islice(self._handle, min(remaining_count, _CHUNK_LINES)))
            if not lines:
                raise self.make_error(
                    f"the file ends after {count - remaining_count} of {count} {description}. It is truncated, or its "
                    "count is wrong: copy or write it again."
                )
            self.number, self._last_line = self.number + len(lines), lines[-1]
            block.lines += lines
            may_have_blanks = any(map(str.isspace, lines)) or "#" in "".join(lines)
            remaining_count -= len(lines) - (sum(map(_is_blank, lines)) if may_have_blanks else 0)
        self.check_line_ending()
        return block
