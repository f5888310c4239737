"""Storage of labels in an ASE database."""

import math
import os
import re
import sqlite3
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import ase.db
from ase import Atoms
from ase.db.core import Database, reserved_keys, str_represents
from ase.db.row import AtomsRow

from sroase.core.errors import InputError, MissingExtraError
from sroase.core.files import check_writable, to_json_compatible, write_atomically
from sroase.core.types import DatabaseLike
from sroase.core.version import __version__
from sroase.execution.label import Label
from sroase.execution.method import LabelMethod

FORMAT_VERSION = 1
_SERVER_SCHEMES = ("postgresql", "postgres", "mysql", "mariadb")


class LabelStore:
    """One row per label: the input structure with ``label_key``, ``status``, ``potential`` and the values.

    Value keys are lowercase (``c11``), since ASE would parse ``C11`` as a formula. Each label is committed separately,
    so it survives a killed process. Other rows are not modified. Without a database, labels are held in memory.
    """

    def __init__(self, database: DatabaseLike = None) -> None:
        self.name = _mask_password(getattr(database, "filename", database))
        self._memory: dict[str, tuple[str, Label]] = {}
        with self._convert_errors():
            self._db = database if database is None or isinstance(database, Database) else _connect(database)
            if self._db is not None and self._db.count(f"label_format>{FORMAT_VERSION}"):
                raise InputError(f"{self.name} holds labels of a later format than {FORMAT_VERSION}. Upgrade sroase.")

    @classmethod
    def from_database(cls, database: DatabaseLike) -> "LabelStore":
        """Return ``database`` if it is a store, and otherwise open it as one."""
        return database if isinstance(database, cls) else cls(database)

    @contextmanager
    def _convert_errors(self) -> Iterator[None]:
        try:
            yield
        except (sqlite3.Error, OSError) as error:
            raise InputError(
                f"Cannot use {self.name} as an ASE database ({error}). Check the file and the disk, or give a new name."
            ) from error

    def get(self, key: str) -> Label | None:
        """Return the label with ``key``, or None. Among duplicates, prefer one that did not fail."""
        if self._db is None:
            return replace(self._memory[key][1], reused=True) if key in self._memory else None
        with self._convert_errors():
            labels = [self._parse_row(row) for row in self._db.select(label_key=key)]
        return min(labels, key=lambda label: label.status == "failed", default=None)

    def select_labels(self, method: LabelMethod, template: Atoms) -> dict[str, Label]:
        """Return the labels of ``method`` by key, for structures with the size and elements of ``template``, without
        failures.
        """
        method_key, natoms = method.get_method_key(template), len(template)
        if self._db is None:
            keyed_labels = [
                (key, label)
                for key, (stored_method_key, label) in self._memory.items()
                if stored_method_key == method_key
            ]
        else:
            with self._convert_errors():
                rows = self._db.select(method_key=method_key, natoms=natoms)
                keyed_labels = [(row.label_key, self._parse_row(row)) for row in rows]
        return {
            key: replace(label, reused=True)
            for key, label in keyed_labels
            if label.status != "failed" and len(label.atoms) == natoms
        }

    def put(self, key: str, method: LabelMethod, label: Label) -> None:
        """Store ``label``, replacing an earlier failure with the same key."""
        if self._db is None:
            self._memory[key] = method.get_method_key(label.atoms), label
            return
        key_value_pairs: dict[str, float | str] = {
            name.lower(): value
            for name, value in label.values.items()
            if re.fullmatch(r"[a-z]\w*", name.lower(), re.ASCII)
            and name.lower() not in reserved_keys
            and math.isfinite(value)
        }
        key_value_pairs |= {name: _quote_if_numeric(text) for name, text in method.names.items()}
        key_value_pairs |= {
            "label_key": key,
            "method_key": method.get_method_key(label.atoms),
            "status": label.status,
            "label_format": FORMAT_VERSION,
        }
        data = {
            "results": [[name, value] for name, value in to_json_compatible(label.values).items()],
            "reason": label.reason,
            "seconds": label.seconds,
            "settings": method.settings,
            "sroase_version": __version__,
        }
        if label.data:
            data["more"] = label.data
        if (relaxed := label.relaxed) is not None:
            arrays = relaxed.numbers, relaxed.positions, relaxed.cell.array, relaxed.pbc
            data["relaxed"] = dict(zip(("numbers", "positions", "cell", "pbc"), arrays, strict=True))
        with self._convert_errors():
            failed_ids = [row.id for row in self._db.select(label_key=key, status="failed")]
            self._db.write(
                label.atoms.copy(), key_value_pairs=key_value_pairs, data=data, id=min(failed_ids, default=None)
            )

    def _parse_row(self, row: AtomsRow) -> Label:
        try:
            data = row.data
            values = {name: math.nan if value is None else float(value) for name, value in data["results"]}
            relaxed = Atoms(**data["relaxed"]) if "relaxed" in data else None
            return Label(
                row.toatoms(),
                values,
                row["status"],
                data["reason"],
                relaxed,
                data["seconds"],
                reused=True,
                data=data.get("more", {}),
            )
        except (KeyError, AttributeError, TypeError, ValueError) as error:
            raise InputError(f"Row {row.id} of {self.name} is damaged ({error!r}). Delete it with 'ase db'.") from error


def _quote_if_numeric(text: str) -> str:
    """Quote text that ASE would reject because it parses as a number or a boolean."""
    return f"'{text}'" if any(str_represents(text, value_type) for value_type in (bool, int, float)) else text


def _mask_password(text: object) -> str:
    return re.sub(
        r"(://[^:/]*:)\S*@|(password=)[^&\s]*",
        lambda match: match[1] + "***@" if match[1] else match[2] + "***",
        str(text),
    )


def _connect_to_server(url: str) -> Database:
    name = _mask_password(url)
    if not url.startswith(tuple(f"{scheme}://" for scheme in _SERVER_SCHEMES)):
        raise InputError(
            f"ASE knows no database like {name}. Give a .db file, or a URL of {', '.join(_SERVER_SCHEMES)}."
        )
    try:
        database = ase.db.connect(url)
        database.count()
    except ImportError as error:
        raise MissingExtraError(
            f"The database {name} needs ASE's back ends ({error}). Install them with: pip install ase-db-backends"
        ) from error
    except Exception as error:  # noqa: BLE001 - each driver has different exception types
        cause = _mask_password(" ".join(str(error).split()))
        raise InputError(f"Cannot open the database {name} ({cause}). Check the URL and the server.") from None
    return database


def _connect(database: object) -> Database:
    if not isinstance(database, str | os.PathLike):
        raise InputError(f"database must be a file name such as 'labels.db' or an ASE database, not {database!r}.")
    if "://" in os.fspath(database):
        return _connect_to_server(os.fspath(database))
    if Path(database).suffix.lower() in (".json", ".aselmdb"):
        raise InputError(f"Labels are stored in SQLite, and {database} names another format. End the name in .db.")
    path = check_writable(database)
    if not path.exists() or not path.stat().st_size:
        # ASE creates its tables one at a time, so create them atomically.
        with (
            write_atomically(path) as temporary_path,
            ase.db.connect(temporary_path, type="db", use_lock_file=False) as new_database,
        ):
            new_database.count()
    # SQLite does its own locking. ASE's lock file would outlive a killed process and block the rerun.
    return ase.db.connect(path, type="db", use_lock_file=False)
