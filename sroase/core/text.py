"""Decoding of text files, and normalization of typographic characters."""

import re

from sroase.core.errors import InputError
from sroase.core.files import PathLike, load_sidecar_steps

MAX_TEXT_BYTES = 64 * 2**20
_CONTROL_CHARACTER = re.compile("[\x00-\x08\x0e-\x19\x1c-\x1f]")
_WORKBOOK_SIGNATURES = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")  # .xlsx and .ods; .xls

_DASHES = "\u2010\u2011\u2012\u2013\u2014\u2015\u2212\u02d7\u2796\ufe58\ufe63"
_SPACES = "\xa0\u2002\u2003\u2007\u2009\u200a\u202f\u3000"
_INVISIBLE = "\u200b\u200c\u200d\u200e\u200f\u202a\u202c\u2060\ufeff\x1a"
_TYPOGRAPHY = {
    **dict.fromkeys(map(ord, _DASHES), "-"),
    **dict.fromkeys(map(ord, _SPACES), " "),
    **dict.fromkeys(map(ord, _INVISIBLE), ""),
    **dict.fromkeys(map(ord, "“”„"), '"'),
    **{code: chr(code - 0xFEE0) for code in range(0xFF01, 0xFF5F)},  # Full-width forms of ASCII.
}


def normalize_characters(text: str) -> str:
    """Replace typographic dashes, spaces and quotes in ``text`` by their ASCII equivalents."""
    return text if text.isascii() and "\x1a" not in text else text.translate(_TYPOGRAPHY)


def decode_text(data: bytes) -> tuple[str, str | None]:
    """Return ``data`` as text with ``\\n`` line endings, and its encoding. The encoding is None for binary data."""
    from ftfy import guess_bytes

    try:
        text, encoding = guess_bytes(data)
    except UnicodeError:
        return "", None
    if _CONTROL_CHARACTER.search(text[:4096]):
        return "", None
    return re.sub("\r\r\n|\r\n?|[\x85\u2028\u2029]", "\n", text.lstrip("\ufeff")), encoding


def make_binary_file_error(path: PathLike, head: bytes) -> InputError:
    """Return the error for a binary file that starts with the bytes ``head``."""
    if head.startswith(_WORKBOOK_SIGNATURES):
        return InputError(
            f"{path} is a spreadsheet workbook or a zip archive. Open it and save it as CSV, or unpack it."
        )
    return InputError(f"{path} is not a text file. Check the name, or save it as plain text in UTF-8.")


def make_read_error(path: PathLike, error: Exception) -> InputError:
    """Return the error for a file that cannot be opened."""
    return InputError(f"Cannot read {path}: {getattr(error, 'strerror', None) or error}. Check the file name.")


def read_text(path: PathLike) -> str:
    """Read a text file of at most `MAX_TEXT_BYTES`, and normalize its line endings to ``\\n``."""
    try:
        with open(path, "rb") as handle:
            data = handle.read(MAX_TEXT_BYTES + 1)
    except (OSError, ValueError) as error:
        raise make_read_error(path, error) from error
    if len(data) > MAX_TEXT_BYTES:
        raise InputError(f"{path} is larger than {MAX_TEXT_BYTES // 2**20} MB. Check that it is the right file.")
    text, encoding = decode_text(data)
    if encoding is None:
        raise make_binary_file_error(path, data)
    load_sidecar_steps(path)
    return text
