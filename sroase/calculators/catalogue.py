"""Resolve the name or path of a potential to a calculator."""

import difflib
import os
from pathlib import Path
from typing import Any

from ase.calculators.emt import EMT

from sroase.calculators.by_import import IMPORT_PATH, import_calculator
from sroase.calculators.checks import check_cpu_device
from sroase.calculators.entries import DEFAULT_POTENTIAL, CatalogueEntry, load_catalogue
from sroase.calculators.from_file import MODEL_SUFFIXES, load_calculator_file
from sroase.calculators.lammps import eam_files
from sroase.calculators.lammps.calculator import LAMMPS, MEAM
from sroase.calculators.lammps.script import resolve_file_argument
from sroase.calculators.mlip import loaders
from sroase.calculators.mlip.nep import NEP
from sroase.calculators.potential_files import fetch_files
from sroase.core.errors import InputError
from sroase.core.extras import require
from sroase.core.files import PathLike
from sroase.core.types import Calculator, StructureLike

BUILTIN_CALCULATORS = {
    "EMT": "ASE's effective medium theory: Al Cu Ag Au Ni Pd Pt",
    "SevenNet-0": "machine-learned; needs the extra 'sevennet', which ships the weights",
    "CHGNet": "machine-learned; needs the extra 'chgnet', which ships the weights",
    "MACE-MP-0": "machine-learned, in float64; needs the extra 'mace', which downloads the weights",
}
_MLIP_LOADERS = {
    "SevenNet-0": loaders.load_sevennet0,
    "CHGNet": loaders.load_chgnet,
    "MACE-MP-0": loaders.load_mace_mp0,
}
_FILE_SUFFIXES = {*eam_files.EAM_SUFFIXES, *MODEL_SUFFIXES}  # These mark a file name rather than an import path.


def resolve_potential_name(name: str) -> str:
    """Return the canonical spelling of the case-insensitive potential ``name``."""
    canonical_names = {
        canonical_name.lower(): canonical_name for canonical_name in [*load_catalogue(), *BUILTIN_CALCULATORS]
    }
    if name.lower() not in canonical_names:
        suggestions = difflib.get_close_matches(name.lower(), canonical_names, n=1)
        raise InputError(
            f"Unknown potential {name!r}. {f'Did you mean {canonical_names[suggestions[0]]}? ' if suggestions else ''}"
            f"Choose from {', '.join(canonical_names.values())}, or pass a potential file or module:Class."
        )
    return canonical_names[name.lower()]


def get_calculator(
    name: PathLike = DEFAULT_POTENTIAL, *, download: bool = True, device: str = "cpu", trust: bool = False
) -> Calculator:
    """Create an ASE calculator for a potential.

    Catalogue files are searched in the ``SROASE_POTENTIALS`` directories, the lammps wheel and the user's cache.

    Args:
        name: A name from ``sroase potentials``; the path of an EAM, ADP or NEP file, of a MACE model, or of a file of
            LAMMPS commands that names its elements; or the import path of any ASE calculator, such as
            ``"ase.calculators.lj:LennardJones(sigma=2.3)"``. Default: ``"Wang2023"``.
        download: Fetch and verify catalogue files that are not available locally. Default: true.
        device: ``"cpu"``, or ``"cuda"`` for a machine-learned potential. Default: ``"cpu"``.
        trust: Allow a MACE model or a LAMMPS command file to execute code. Default: false.

    Returns:
        The calculator.

    Example:
        >>> import sroase as sro
        >>> sro.get_calculator("Onat2014").elements
        ('Ni', 'Cu')
    """
    if not isinstance(name, str | os.PathLike):
        raise InputError(f"Expected the name or path of a potential, not {name!r}.")
    specifier = os.fspath(name)
    if specifier.lower().endswith(".meam"):
        raise InputError(
            f"{specifier} is one of the two files of a MEAM potential. Load them with sroase.MEAM, or use --pair-style "
            "meam with --pair-coeff and --elements."
        )
    if specifier.lower() not in map(str.lower, [*load_catalogue(), *BUILTIN_CALCULATORS]):
        import_match = IMPORT_PATH.fullmatch(specifier)
        path, has_file_suffix = (
            resolve_file_argument(specifier),
            _FILE_SUFFIXES.intersection(Path(specifier.lower()).suffixes),
        )
        if import_match and not path and not (has_file_suffix and ":" not in specifier):
            if device != "cpu":
                raise InputError(f"device={device!r} is invalid with an import path. Pass it in the call: {specifier}.")
            return import_calculator(import_match["name"], import_match["call"])
        if path or has_file_suffix or os.sep in specifier:
            return load_calculator_file(path or Path(specifier), device=device, trust=trust)
    canonical_name = resolve_potential_name(specifier)
    if canonical_name == "EMT":
        check_cpu_device(canonical_name, device)
        return EMT()
    if canonical_name in _MLIP_LOADERS:
        return _MLIP_LOADERS[canonical_name](download=download, device=device)
    return _create_catalogue_calculator(load_catalogue()[canonical_name], download, device)


def as_calculator(calc: object, atoms: StructureLike | None = None) -> Any:
    """Resolve the argument ``calc``: load a name or path, and replace None by the calculator of ``atoms``."""
    if isinstance(calc, str | os.PathLike):
        return get_calculator(calc)
    return getattr(atoms, "calc", None) if calc is None else calc


def _create_catalogue_calculator(entry: CatalogueEntry, download: bool, device: str) -> Calculator:
    require(*entry.package)  # Check the dependency before any download.
    if entry.pair_style == "nep":
        return NEP(fetch_files(entry, download=download)[0], device=device)
    check_cpu_device(entry.name, device)
    paths = fetch_files(entry, download=download)
    if entry.pair_style == "meam":
        calc: LAMMPS = MEAM(paths[0], paths[1], entry.elements)
    else:
        coefficients = f"* * {{file}} {' '.join(entry.elements)}"
        calc = LAMMPS(entry.pair_style, coefficients, elements=entry.elements, files={"file": paths[0]})
    calc.potential_name = entry.name
    return calc
