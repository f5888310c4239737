"""Load a calculator from a potential file. The format is detected from the content, not from the file name."""

import re
from collections.abc import Mapping, Sequence
from itertools import takewhile
from pathlib import Path

from ase.data import chemical_symbols

from sroase.calculators.checks import check_cpu_device
from sroase.calculators.lammps.calculator import LAMMPS
from sroase.calculators.lammps.eam_files import EAMFile, parse_eam
from sroase.calculators.lammps.script import Script, parse_commands
from sroase.calculators.mlip.loaders import load_mace_file
from sroase.calculators.mlip.nep import NEP
from sroase.calculators.mlip.nep_file import is_nep
from sroase.calculators.potential_files import read_potential
from sroase.core.errors import InputError
from sroase.core.types import Calculator

MODEL_SUFFIXES = (".model", ".pt")
_TORCH_MAGIC_BYTES = (b"PK\x03\x04", b"\x80")
_PAIR_COEFF_LINE = re.compile(rb"(?m)^[ \t]*pair_coeff\s")
_NUMERIC_TABLE = re.compile(rb"(?m)(?:^[ \t]*[-+0-9.][-+0-9.eE \t\r]*\n){4}")
_HEADER_BYTES = 20_000
# The commands allowed without trust=True. Others can write files or start programs.
_SAFE_COMMAND = re.compile(
    r"pair_(style|coeff|modify) |kspace_(style|modify) |neigh(bor|_modify) |mass |units metal$"
    r"|variable \w+ (equal|index|string) "
)
_CODE_EXECUTION_KEYWORD = re.compile(r"\b(python|mliappy|unified)\b")
_PAIR_STYLE_BY_SUFFIX = {
    "snapcoeff": "snap", "snapparam": "snap", "pod": "pod", "yace": "pace", "ace": "pace", "mtp": "mlip", "sw": "sw",
    "tersoff": "tersoff", "vashishta": "vashishta", "spline": "meam/spline", "poly": "polymorphic", "rann": "rann",
    "uf3": "uf3", "agni": "agni", "edip": "edip", "airebo": "airebo", "table": "table", "msmeam": "meam/ms",
}  # fmt: skip


def load_calculator_file(
    path: Path,
    *,
    device: str = "cpu",
    trust: bool = False,
    elements: Sequence[str] | None = None,
    charges: Mapping[str, float] | None = None,
) -> Calculator:
    """Load an EAM or NEP file, a MACE model, or a LAMMPS command file whose atom types are ``elements``."""
    if path.suffix in MODEL_SUFFIXES and not path.is_file():
        return load_mace_file(str(path), device=device, trust=trust)
    content = read_potential(path)
    # The comment header of an EAM file may also contain commands, but numeric tables follow it.
    if _PAIR_COEFF_LINE.search(content) and not _NUMERIC_TABLE.search(content[:_HEADER_BYTES]):
        check_cpu_device(path.name, device)
        return _load_command_file(path, parse_commands(content), elements, charges, trust)
    if elements is not None or charges is not None:
        raise InputError(f"{path} is not a file of LAMMPS commands, so --elements and --charges are invalid.")
    if content.startswith(_TORCH_MAGIC_BYTES):
        return load_mace_file(str(path), device=device, trust=trust)
    if is_nep(content):
        return NEP(path, device=device)
    if (eam_file := parse_eam(content, path)) is not None:
        check_cpu_device(path.name, device)
        return _load_eam_file(path, eam_file)
    style = _PAIR_STYLE_BY_SUFFIX.get(path.suffix.lower().lstrip("."))
    hint = f" Its name suggests the pair style {style}." if style else ""
    raise InputError(
        f"{path} is not an EAM or NEP file, a MACE model or a file of LAMMPS commands.{hint} Specify --pair-style, "
        "--pair-coeff and --elements, or use sroase.LAMMPS."
    )


def _load_eam_file(path: Path, eam_file: EAMFile) -> LAMMPS:
    coefficients = "1 1 {file}" if eam_file.style == "eam" else f"* * {{file}} {' '.join(eam_file.elements)}"
    return _set_default_name(
        LAMMPS(eam_file.style, coefficients, elements=eam_file.elements, files={"file": path}), path, eam_file.style
    )


def _load_command_file(
    path: Path, script: Script, elements: Sequence[str] | None, charges: Mapping[str, float] | None, trust: bool
) -> LAMMPS:
    for line in map(" ".join, [] if trust else script):
        if not _SAFE_COMMAND.match(line) or _CODE_EXECUTION_KEYWORD.search(line):
            raise InputError(
                f"{path} has a command that does not define a potential in metal units: {line[:60]!r}. Remove that "
                "line or, if you trust the source, pass --trust (trust=True in get_calculator)."
            )
    file_elements = _infer_type_elements(script)
    if elements is None and not file_elements:
        raise InputError(
            f"{path} does not specify the element of each atom type. List them in order with --elements, or use "
            "sroase.LAMMPS."
        )
    if elements is not None and file_elements and list(elements) != file_elements:
        raise InputError(
            f"{path} maps the atom types to {' '.join(file_elements)}. Use that order, or omit --elements."
        )
    calc = LAMMPS(
        "zero 1",
        "* *",
        elements=elements or file_elements,
        commands=["include {file}"],
        files={"file": path},
        charges=charges,
    )
    return _set_default_name(calc, path, "zero")


def _infer_type_elements(script: Script) -> list[str]:
    """Return the element of each atom type from the ``pair_coeff * *`` lines, or an empty list if any is ambiguous."""
    mappings = []
    for words in script:
        if words[:3] == ["pair_coeff", "*", "*"]:
            trailing_words = takewhile(lambda word: word in [*chemical_symbols[1:], "NULL"], reversed(words))
            if mapping := list(trailing_words)[::-1]:
                mappings.append(mapping)
    symbols_by_type = [set(column) - {"NULL"} for column in zip(*mappings, strict=False)]
    symbols = [column.pop() for column in symbols_by_type if len(column) == 1]
    return symbols if len(set(symbols)) == len(symbols_by_type) else []


def _set_default_name(calc: LAMMPS, path: Path, style: str) -> LAMMPS:
    if calc.potential_name == style:  # Catalogue potentials already have a name.
        calc.potential_name = path.name
    return calc
