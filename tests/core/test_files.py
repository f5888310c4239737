import csv
import json

import numpy as np
import pytest

from sroase import InputError, MissingExtraError
from sroase.core.extras import require
from sroase.core.files import check_writable, open_document, write_atomically, write_document
from sroase.core.table import Table, write_csv


@pytest.mark.parametrize("failure", [OSError, KeyboardInterrupt])
def test_failed_write_preserves_existing_file(tmp_path, failure):
    path = tmp_path / "existing.txt"
    path.write_text("old")
    with pytest.raises(failure), write_atomically(path) as temporary_path:
        temporary_path.write_text("half")
        raise failure
    assert path.read_text() == "old" and list(tmp_path.iterdir()) == [path]


def test_write_preserves_symlink_and_permissions(tmp_path):
    real, link = tmp_path / "real.txt", tmp_path / "link.txt"
    real.write_text("old")
    real.chmod(0o640)
    link.symlink_to(real)
    with write_atomically(link) as temporary_path:
        temporary_path.write_text("new")
    assert link.is_symlink() and real.read_text() == "new" and real.stat().st_mode & 0o777 == 0o640


@pytest.mark.parametrize("name", [".", "absent/file.txt"])
def test_unwritable_path_is_rejected(tmp_path, name):
    with pytest.raises(InputError, match="Cannot write"):
        check_writable(tmp_path / name)


def test_documents_are_strict_json(tmp_path):
    write_document(tmp_path / "a.json", "thing", 1, {"values": np.array([1.5, np.nan]), "count": np.int64(3)})
    with open_document((tmp_path / "a.json").read_text(), "a.json", "thing", 2) as saved:
        assert (saved["values"], saved["count"]) == ([1.5, None], 3)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("{", "not valid JSON"),
        ("[]", "not a sroase thing"),
        (json.dumps({"format": "sroase-thing", "format_version": 2}), "Upgrade"),
        (json.dumps({"format": "sroase-thing", "format_version": 1}), "damaged"),
    ],
)
def test_invalid_document_is_rejected(text, message):
    with pytest.raises(InputError, match=message), open_document(text, "a.json", "thing", 1) as saved:
        saved["values"]


def test_tables_align_numbers_and_escape_html():
    table = Table(["pair", "alpha"], [["<b>", -1e-9], ["Co-Cr", float("nan")]], "Title", digits=2)
    assert str(table) == "Title\npair      alpha\n<b>        0.00\nCo-Cr         -"
    assert "<td>&lt;b&gt;" in table._repr_html_()


def test_csv_escapes_formulas(tmp_path):
    write_csv(tmp_path / "a.csv", ["a", "b", "c"], [["=1+1", -0.5, float("nan")]])
    assert list(csv.reader((tmp_path / "a.csv").read_text().splitlines()))[1] == ["'=1+1", "-0.5", ""]


def test_missing_extra_error_has_install_command():
    with pytest.raises(MissingExtraError, match=r"pip install .*\[icet\]"):
        require("sroase.absent", "icet")
