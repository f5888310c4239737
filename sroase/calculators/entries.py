"""The entries of the catalogue of published potentials, and identification of their files by hash."""

import hashlib
import tomllib
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from importlib import resources

DEFAULT_POTENTIAL = "Wang2023"  # For properties only: commands that calculate order have no default.


@dataclass(frozen=True)
class CatalogueEntry:
    """A published potential. ``files`` maps each file name to its SHA-256, or to None if no hash is pinned."""

    name: str
    pair_style: str
    elements: tuple[str, ...]
    files: dict[str, str | None]
    citation: str
    doi: str | None = None
    url: str | None = None

    @property
    def package(self) -> tuple[str, str]:
        """The module that evaluates the potential, and the optional dependency group that installs it."""
        return ("nep_adapters", "nep") if self.pair_style == "nep" else ("lammps", "lammps")


@cache
def load_catalogue() -> dict[str, CatalogueEntry]:
    """Return the catalogue entries by name."""
    source = resources.files("sroase.calculators") / "catalogue.toml"
    catalogue = {}
    for name, fields in tomllib.loads(source.read_text(encoding="utf-8")).items():
        files = {file["name"]: file.get("sha256") for file in fields.pop("files")}
        catalogue[name] = CatalogueEntry(name=name, files=files, elements=tuple(fields.pop("elements")), **fields)
    return catalogue


def compute_sha256(content: bytes) -> str:
    """Return the hexadecimal SHA-256 digest of ``content``."""
    return hashlib.sha256(content).hexdigest()


def has_hash(content: bytes, expected: str | None) -> bool:
    """Return whether ``content`` has the ``expected`` SHA-256, with either Unix or Windows line endings."""
    unix_content = content.replace(b"\r\n", b"\n")
    return any(
        compute_sha256(variant) == expected for variant in (content, unix_content, unix_content.replace(b"\n", b"\r\n"))
    )


def find_entry_by_contents(contents: Sequence[bytes]) -> CatalogueEntry | None:
    """Return the catalogue entry whose files have exactly these ``contents``, or None."""
    candidates = (entry for entry in load_catalogue().values() if len(entry.files) == len(contents))
    return next((entry for entry in candidates if all(map(has_hash, contents, entry.files.values()))), None)
