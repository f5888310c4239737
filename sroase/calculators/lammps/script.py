"""The LAMMPS commands of a potential as lists of words, and the files that they reference.

Each file is stored by content under a placeholder in braces, which the engine replaces by a temporary path.
"""

import os
import re
import shlex
from collections.abc import Iterator, Mapping
from pathlib import Path

from ase.data import chemical_symbols

from sroase.calculators.potential_files import list_lammps_directories, read_potential
from sroase.core.errors import InputError
from sroase.core.files import PathLike

Script = list[list[str]]
INCLUDE_SUFFIX = ".include"  # Marks an included command file, whose file arguments are placeholders too.
_MAX_INCLUDE_DEPTH = 8
# Removed SNAP keywords, with the only values that current LAMMPS implements.
_OBSOLETE_SNAP = re.compile(rb"(?m)^[ \t]*(?:diagonalstyle[ \t]+3|gamma[ \t]+1(?:\.0*)?)(?=[\s#]|\Z)")
_LABEL_PREFIX = "sroase-element-"  # Prevents element labels from matching a file or directory.


def split_line(line: object) -> list[str]:
    if not isinstance(line, str) or not line.strip() or not line.replace("\t", " ").isprintable():
        raise InputError(f"A LAMMPS setting must be one line of text, not {line!r}. Pass several as a list.")
    lexer = shlex.shlex(line, posix=True)
    lexer.whitespace_split, lexer.commenters, lexer.escape = True, "", ""
    try:
        return list(lexer)
    except ValueError as error:
        raise InputError(
            f"Cannot split {line!r} into words ({error}). Pass file names with quotes in files=."
        ) from error


def split_lines(lines: object) -> Script:
    return [split_line(line) for line in (lines if isinstance(lines, list | tuple) else [lines])]


def _tokenize_lines(content: bytes) -> Script:
    lines = re.sub(r"&\s*\n", " ", content.decode("utf-8-sig", "replace")).splitlines()
    tokenized_lines = (re.findall(r"""#.*|"[^"]*"|'[^']*'|[^\s#]+""", line) for line in lines)
    return [[word for word in words if word[0] != "#"] for words in tokenized_lines]


def parse_commands(content: bytes) -> Script:
    """Return the commands of a LAMMPS input file, without comments and with continuation lines joined."""
    return [words for words in _tokenize_lines(content) if words]


def resolve_file_argument(word: str, *extra_directories: Path) -> Path | None:
    """Return the file that the argument ``word`` refers to, or None. Numbers and element symbols are never files.

    The search order is the working directory, ``extra_directories``, and the potential directories of LAMMPS.
    """
    if word in chemical_symbols or word == "NULL" or re.fullmatch(r"[\d*.eE+-]+", word):
        return None
    paths = [Path(word), *(directory / word for directory in [*extra_directories, *list_lammps_directories()])]
    return next((path for path in paths if os.path.isfile(path)), None)


def collect_files(script: Script, files: Mapping[str, PathLike]) -> tuple[dict[str, bytes], dict[str, PathLike]]:
    """Replace each file name in ``script`` by a placeholder, and return the contents and paths by placeholder."""
    contents: dict[str, bytes] = {}
    paths: dict[str, PathLike] = {}

    def replace_file_arguments(words: list[str], include_stack: tuple[Path, ...]) -> list[str]:
        is_include, words = words[:1] == ["include"], list(words)
        for index in range(1 if is_include else 2, len(words)):
            word = words[index]
            path: PathLike | None = resolve_file_argument(word, *(file.parent for file in include_stack))
            if re.fullmatch(r"\{\w+\}", word):
                if word[1:-1] not in files:
                    raise InputError(f"{word} names no file. Add files={{{word[1:-1]!r}: path}}.")
                path = files[word[1:-1]]
            if path is not None:
                content = read_potential(path)
                suffix = re.sub(r"[^A-Za-z0-9.]", "", Path(path).suffix)  # some styles read the format from it
                if is_include:
                    content, suffix = process_include(content, (Path(path), *include_stack)), INCLUDE_SUFFIX
                words[index] = f"{{file{len(contents)}{suffix}}}"
                contents[words[index]], paths[words[index]] = content, path
        return words

    def process_include(content: bytes, include_stack: tuple[Path, ...]) -> bytes:
        if len(include_stack) > _MAX_INCLUDE_DEPTH:
            raise InputError(
                f"{include_stack[0]} includes itself, or exceeds the include depth of {_MAX_INCLUDE_DEPTH}. Remove "
                "the cycle."
            )
        return "".join(
            " ".join(replace_file_arguments(words, include_stack)) + "\n" for words in _tokenize_lines(content)
        ).encode()

    script[:] = [replace_file_arguments(words, ()) for words in script]
    return contents, paths


def patch_legacy_files(script: Script, contents: Mapping[str, bytes]) -> dict[str, bytes]:
    """Return ``contents`` without the legacy lines that current LAMMPS rejects. The energies are unchanged."""
    styles = " ".join(get_active_commands(script, contents)[0])
    if "eam/cd" in styles:  # It reads its polynomial from the last line, and crashes if that is blank.
        return {placeholder: content.rstrip() + b"\n" for placeholder, content in contents.items()}
    if "snap" in styles:
        return {placeholder: _OBSOLETE_SNAP.sub(b"#", content) for placeholder, content in contents.items()}
    return dict(contents)


def restore_paths(message: str, contents: Mapping[str, bytes], paths: Mapping[str, PathLike]) -> str:
    """Restore the user's ``paths``, line numbers and element labels in a LAMMPS error ``message``."""
    if match := re.search(r"MEAM parameter file (\{\S+\}):(\d+)", message):  # LAMMPS skips blank and comment lines.
        lines = contents[match[1]].split(b"\n")
        line_numbers = [number for number, line in enumerate(lines, 1) if line.partition(b"#")[0].strip()]
        message = message.replace(match[0], f"MEAM parameter file {match[1]}:{line_numbers[: int(match[2])][-1]}")
    for placeholder, path in paths.items():
        message = message.replace(placeholder, os.fspath(path))
    return message.replace(_LABEL_PREFIX, "")


def needs_charges(script: Script, contents: Mapping[str, bytes]) -> bool:
    """Return whether the potential has a Coulomb term and no charge equilibration fix."""
    commands = get_active_commands(script, contents)
    has_qeq_fix = any(words[0] == "fix" and "qeq" in "".join(words[3:4]) for words in commands)
    return any("coul" in word for word in commands[0] if word not in contents) and not has_qeq_fix


def rename_meam_labels(script: Script, contents: Mapping[str, bytes]) -> tuple[Script, dict[str, bytes]]:
    """Return the script and contents with a prefix on the element labels of each MEAM library.

    LAMMPS ends the element list at the first word that it can open as a path, such as a directory named ``Ni``.
    """
    script, contents = [list(words) for words in script], dict(contents)
    for words in script:
        style = words[3] if len(words) > 3 and words[3] not in contents else script[0][1]
        file_indices = [index for index, word in enumerate(words) if word in contents or word == "NULL"]
        if (
            words[0] == "pair_coeff"
            and style.startswith("meam")
            and len(file_indices) > 1
            and words[file_indices[0]] in contents
        ):
            library = words[file_indices[0]]
            labels = set(words[file_indices[0] + 1 : file_indices[1]])
            for label in labels:
                record_pattern = rb"(?m)^(\W*?)(?=%b['\"]?\s)" % re.escape(label.encode())
                contents[library] = re.sub(record_pattern, rb"\1" + _LABEL_PREFIX.encode(), contents[library])
            words[:] = [_LABEL_PREFIX + word if word in labels else word for word in words]
    return script, contents


def get_active_commands(script: Script, contents: Mapping[str, bytes]) -> Script:
    """Return the commands from the last ``pair_style`` on, with included files expanded."""

    def expand_includes(lines: Script) -> Iterator[list[str]]:
        for words in filter(None, lines):
            if words[0] == "include" and words[-1] in contents:
                yield from expand_includes([line.split() for line in contents[words[-1]].decode().splitlines()])
            else:
                yield words

    commands = list(expand_includes(script))
    return commands[max(index for index, words in enumerate(commands) if words[0] == "pair_style") :]
