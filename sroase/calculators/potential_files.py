"""Locate the files of a catalogue entry on the search path, in the lammps wheel or the cache, or download them."""

import http.client
import importlib.util
import os
import urllib.request
from collections.abc import Iterator
from pathlib import Path

from sroase.calculators.entries import CatalogueEntry, has_hash
from sroase.calculators.lammps.meam_files import parse_library
from sroase.core.errors import InputError
from sroase.core.extras import require
from sroase.core.files import PathLike, write_atomically
from sroase.core.warning import warn

SEARCH_PATH_VARIABLE = "SROASE_POTENTIALS"
_MAX_DOWNLOAD_BYTES = 64 << 20
_GENERIC_NAME = "nep.txt"  # GPUMD's default file name: a different hash is a different model, not corruption.
_MAX_SEARCH_DEPTH = 3
_TIMEOUT_SECONDS = 30


def read_potential(path: PathLike) -> bytes:
    """Return the content of a potential file, which must be a non-empty regular file."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"Expected the path of a potential file, not {path!r}.")
    if not os.path.isfile(path):
        raise InputError(f"There is no potential file {os.path.abspath(path)!r}. Check the path.")
    try:
        content = Path(path).read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read the potential file {path}: {error.strerror}. Check its permissions.") from error
    if not content.strip():
        raise InputError(f"The potential file {path} is empty. Get a fresh copy.")
    return content


def get_cache_directory(entry: CatalogueEntry) -> Path:
    """Return the directory for the downloaded files of ``entry``."""
    return Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"), "sroase", "potentials", entry.name)


def list_lammps_directories() -> list[Path]:
    """Return the potential directories of LAMMPS: those in ``LAMMPS_POTENTIALS``, then that of the wheel."""
    spec = importlib.util.find_spec("lammps")
    packages = spec.submodule_search_locations or [] if spec else []
    user_directories = filter(None, os.environ.get("LAMMPS_POTENTIALS", "").split(os.pathsep))
    return [*map(Path, user_directories), *(Path(package, "share", "lammps", "potentials") for package in packages)]


def _iter_search_directories() -> Iterator[Path]:
    for root in filter(None, os.environ.get(SEARCH_PATH_VARIABLE, "").split(os.pathsep)):
        root_path = Path(os.path.abspath(os.path.expanduser(root)))
        for directory, children, _ in os.walk(root_path, followlinks=True):
            at_max_depth = len(Path(directory).relative_to(root_path).parts) >= _MAX_SEARCH_DEPTH
            children[:] = [] if at_max_depth else sorted(child for child in children if not child.startswith("."))
            yield Path(directory)


def _describe_file_error(entry: CatalogueEntry, directory: Path) -> str | None:
    for name, expected_hash in entry.files.items():
        if not os.path.isfile(directory / name):
            return f"{directory / name} is missing"
        if expected_hash and not has_hash(read_potential(directory / name), expected_hash):
            return f"{directory / name} is damaged or edited (its SHA-256 is not {expected_hash})"
    library, library_hash = next(iter(entry.files.items()))
    if entry.pair_style == "meam" and not library_hash:  # Without a hash, the element list identifies the library.
        records = parse_library(read_potential(directory / library), directory / library)
        if set(records) != set(entry.elements):
            return (
                f"{directory / library} is the library of another potential (expected exactly "
                f"{' '.join(entry.elements)})"
            )
    return None


def find_files(entry: CatalogueEntry) -> list[Path] | None:
    """Return the verified local files of ``entry``, or None. Raise `InputError` if the only user copy is corrupt."""
    # Many potentials name their first file library.meam, so the last file identifies the entry.
    identifying_name = list(entry.files)[-1]
    cache_directory = get_cache_directory(entry)
    problems = []
    for directory in [*_iter_search_directories(), *list_lammps_directories(), cache_directory]:
        if not os.path.isfile(directory / identifying_name):
            continue
        try:
            problem = _describe_file_error(entry, directory)
        except InputError as error:
            problem = str(error).rstrip(".")
        if problem is None:
            return [directory / name for name in entry.files]
        if (
            directory != cache_directory and identifying_name != _GENERIC_NAME
        ):  # A corrupt cached file is downloaded again.
            problems.append(problem)
    if problems:
        raise InputError(
            f"Cannot use {entry.name}: {problems[0]}. Replace it with the published file, "
            "or load a modified version with sroase.MEAM or sroase.LAMMPS."
        )
    return None


def fetch_files(entry: CatalogueEntry, *, download: bool = True) -> list[Path]:
    """Return the verified files of ``entry``, downloading them into the cache if there is no local copy."""
    paths = find_files(entry)
    if paths is not None:
        return paths
    directory = get_cache_directory(entry)
    remedy = f"Put {' and '.join(entry.files)} in {directory}, or in a directory listed in {SEARCH_PATH_VARIABLE}."
    if entry.url is None:
        require("lammps", "lammps")
        raise InputError(f"{entry.name} ships in the potentials directory of LAMMPS, which was not found. {remedy}")
    remedy += f" They are at {' and '.join(f'{entry.url}/{name}' for name in entry.files)}"
    if not download:
        raise InputError(f"{entry.name} is not available locally. {remedy}")
    try:
        directory.mkdir(parents=True, exist_ok=True)
        contents = {
            name: _download(f"{entry.url}/{name}", expected_hash) for name, expected_hash in entry.files.items()
        }
    except (OSError, http.client.HTTPException, InputError) as error:
        raise InputError(f"Could not download {entry.name} ({error}). {remedy}") from error
    for name, content in contents.items():
        with write_atomically(directory / name) as temporary_path:
            temporary_path.write_bytes(content)
    if None in entry.files.values():
        warn(f"{entry.name} has no published hash, so the files downloaded to {directory} could not be verified.")
    return [directory / name for name in entry.files]


def _download(url: str, expected_hash: str | None) -> bytes:
    with urllib.request.urlopen(url, timeout=_TIMEOUT_SECONDS) as response:
        content = response.read(_MAX_DOWNLOAD_BYTES + 1)
        content_length = response.headers.get("Content-Length", "")
    if len(content) > _MAX_DOWNLOAD_BYTES:
        raise InputError(f"{url} exceeds the limit of {_MAX_DOWNLOAD_BYTES} bytes")
    if content_length.isdecimal() and int(content_length) != len(content):
        raise InputError(f"{url} was truncated")
    if expected_hash and not has_hash(content, expected_hash):
        raise InputError(f"{url} does not have the SHA-256 {expected_hash}")
    if content.lstrip()[:1] in (b"", b"<"):
        raise InputError(f"{url} returned an empty file or a web page")
    return content
