import codecs

import pytest
from hypothesis import given
from hypothesis import strategies as st

from sroase.core import text
from sroase.core.errors import InputError
from sroase.core.text import read_text

TEXT = "pair,shell,α\nCo–Cr,1,−0.38\n"


@pytest.mark.parametrize(
    ("encoding", "mark"), [("utf-8", ""), ("utf-8", "\ufeff"), ("utf-16-le", "\ufeff"), ("utf-16-be", "\ufeff")]
)
@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r", "\r\r\n"])
def test_read_text_decodes_unicode_encodings(tmp_path, encoding, mark, ending):
    (tmp_path / "t").write_bytes((mark + TEXT.replace("\n", ending)).encode(encoding))
    assert read_text(tmp_path / "t") == TEXT


@pytest.mark.parametrize(
    ("encoding", "content"),
    [
        ("cp1252", "Données à Málaga\nCo–Cr"),
        ("cp1252", "Málaga"),
        ("cp1252", "Co-Cr, café"),
        ("mac_roman", "Co–Cr,1,–0.3\r"),
    ],
)
def test_read_text_decodes_code_pages(tmp_path, encoding, content):
    (tmp_path / "t").write_bytes(content.encode(encoding))
    assert read_text(tmp_path / "t") == content.replace("\r", "\n")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"PK\x03\x04\x14\0", "save it as CSV"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", "not a text file"),
        (TEXT.encode("utf-32"), "UTF-8"),
        (TEXT.encode("utf-16-le"), "UTF-8"),
        (TEXT.encode("utf-16")[:-1], "UTF-8"),
    ],
)
def test_binary_files_are_refused(tmp_path, content, message):
    (tmp_path / "t").write_bytes(content)
    with pytest.raises(InputError, match=message):
        read_text(tmp_path / "t")


@pytest.mark.parametrize("name", ["missing.csv", ".", "a\0b"])
def test_unreadable_path_is_rejected(tmp_path, name):
    with pytest.raises(InputError, match="Cannot read"):
        read_text(tmp_path / name)


def test_oversized_file_is_rejected(tmp_path, monkeypatch):
    monkeypatch.setattr(text, "MAX_TEXT_BYTES", 10)
    (tmp_path / "t").write_text("x" * 11)
    with pytest.raises(InputError, match="larger than"):
        read_text(tmp_path / "t")


@given(st.sampled_from([b"", codecs.BOM_UTF8, codecs.BOM_UTF16_BE, codecs.BOM_UTF32_LE]), st.binary())
def test_any_bytes_give_text_or_an_input_error(tmp_path, mark, data):
    (tmp_path / "t").write_bytes(mark + data)
    try:
        assert "\r" not in read_text(tmp_path / "t")
    except InputError as error:
        assert str(tmp_path) in str(error)
