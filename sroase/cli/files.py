"""Structure input and output for commands."""

import argparse
from collections.abc import Collection, Iterable

from ase import Atoms

from sroase.cli.output import save
from sroase.core.errors import InputError
from sroase.core.files import PathLike
from sroase.core.validation import validate_positive
from sroase.core.warning import capture_warnings, warn
from sroase.io.atat import GUESSED_UNIT, set_length_unit
from sroase.io.elements import parse_types
from sroase.io.formats import get_output_format
from sroase.io.read import read
from sroase.io.write import check_output, get_type_order, write
from sroase.structure.composition import VACANCY
from sroase.structure.conversion import as_atoms
from sroase.structure.sites import list_site_species


def add_file_arguments(parser: argparse._ActionsContainer) -> None:
    """Add ``--types`` and ``--format``."""
    parser.add_argument(
        "--types",
        metavar="ELEMENTS",
        help="elements of LAMMPS atom types or placeholder labels: in order (Co,Cr,Ni), by number (2=Cr; from "
        "0 for MLIP) or by label (A=Co)",
    )
    parser.add_argument(
        "--format", help="ASE format name of the input file (default: detected from its content and name)"
    )


def add_type_order_argument(group: argparse._ActionsContainer) -> None:
    """Add ``--type-order``, for `check_structure_outputs` and `save_structure`."""
    group.add_argument(
        "--type-order",
        metavar="ELEMENTS",
        help="element order of LAMMPS types or POSCAR groups in the output (default: that of --types or of a "
        "LAMMPS input, or else alphabetical)",
    )


def _get_output_types(args: argparse.Namespace, species: Iterable[str]) -> str | None:
    input_types = parse_types(args.types)
    covers_species = [*input_types] == [*range(1, len(input_types) + 1)] and set(species) - {VACANCY} <= set(
        input_types.values()
    )
    return args.type_order or (args.types if covers_species else None)


def check_structure_outputs(args: argparse.Namespace, species: Collection[str], *paths: str | None) -> None:
    """Raise `InputError` if an output format cannot store a structure of ``species``."""
    for path in filter(None, paths):
        check_output(path, types=_get_output_types(args, species), species=species)


def get_lammps_types(args: argparse.Namespace, path: str | None, atoms: Atoms) -> list[str] | None:
    """Return the elements of the atom types, for ``pair_coeff``, or None unless ``path`` is a LAMMPS data file."""
    is_lammps = path is not None and get_output_format(path) == "lammps-data"
    return get_type_order(atoms, _get_output_types(args, list_site_species(atoms))) if is_lammps else None


def save_structure(args: argparse.Namespace, path: str | None, atoms: Atoms) -> None:
    """Call `save` for a structure, applying ``--type-order``."""
    types = get_lammps_types(args, path, atoms)
    detail = f", with the types {' '.join(types)}" if types else ""
    save(args, path, lambda name: write(name, atoms, types=_get_output_types(args, list_site_species(atoms))), detail)


def read_structure(path: PathLike, args: argparse.Namespace) -> Atoms:
    """Read the last frame with the options of `add_file_arguments`, and check that it has a cell.

    If the file has no length unit, as is usual for ATAT, ``--a`` provides it and is then reset to None.
    """
    with capture_warnings(silent=True) as captured_warnings:
        atoms = read(path, format=args.format, types=args.types)
    if GUESSED_UNIT in atoms.info and getattr(args, "a", None) is not None:
        set_length_unit(atoms, validate_positive("--a", args.a))
        args.a, captured_warnings = None, [message for message in captured_warnings if "--a" not in message]
    atoms.info.pop(GUESSED_UNIT, None)
    warn(*captured_warnings)
    try:
        return as_atoms(atoms)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
