"""Options that define the cell, its sites and its neighbor shells."""

import argparse
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from ase import Atoms

from sroase.cli.files import add_file_arguments, check_structure_outputs, read_structure
from sroase.cli.paths import as_input_path
from sroase.cli.values import make_list_parser, parse_selection
from sroase.core.errors import InputError
from sroase.core.warning import warn
from sroase.design.filling import fill_partial_sublattices
from sroase.io.write import supports_occupancies
from sroase.lattice.build import LATTICES, build_lattice, repeat_cell
from sroase.lattice.shells import ShellOptions
from sroase.structure.occupancy import count_species_amounts
from sroase.structure.sublattices import format_sublattice_list as format_sublattices
from sroase.structure.sublattices import select_sublattices

COMPOSITION_HELP = "a formula such as CoCrNi or Cu85Al15, in which X denotes a vacancy"


def add_cell_arguments(
    parser: argparse.ArgumentParser, *, size: int | str | None, a: str = "estimated from the pure elements"
) -> None:
    """Add the options of `build_cell`. ``size`` and ``a`` are the defaults to show. None omits ``--size``."""
    group = parser.add_argument_group("cell")
    group.add_argument("--lattice", choices=list(LATTICES), help="lattice type of a new cell")
    group.add_argument(
        "--a",
        type=float,
        help=f"lattice constant in angstrom (default: {a}); also scales an ATAT --structure with a = 1",
    )
    group.add_argument("--c", type=float, help="hcp lattice constant c in angstrom (default: the ideal c/a)")
    if size is not None:
        group.add_argument(
            "--size",
            type=make_list_parser(int, "10 or 4x4x2", ",x"),
            help=f"conventional cells per axis, such as 10 or 4x4x2 (default: {size}); also repeats a --structure",
        )
    group.add_argument(
        "--structure",
        type=as_input_path,
        metavar="FILE",
        help="structure file that provides the sites, instead of --lattice",
    )
    add_file_arguments(group)
    parser.set_defaults(size=None, default_size=size)


def build_cell(args: argparse.Namespace, composition: Mapping[str, float] | None) -> Atoms:
    """Read ``--structure``, or build ``--lattice`` with ``composition``."""
    if args.structure is not None:
        # read_structure consumes --a if the file has no length unit.
        atoms = read_structure(args.structure, args) if args.lattice is None else Atoms()
        if conflicts := [name for name in ("lattice", "a", "c") if getattr(args, name) is not None]:
            raise InputError(f"--{conflicts[0]} builds a new lattice, and --structure reads one. Give one of them.")
        return atoms if args.size is None else repeat_cell(atoms, args.size)
    if args.lattice is None:
        raise InputError("No cell was given. Add --lattice fcc (or bcc, hcp, sc, diamond), or --structure FILE.")
    if composition is None:
        raise InputError("No composition was given. Put a formula such as CoCrNi after the command.")
    return build_lattice(args.lattice, args.size or args.default_size, composition, a=args.a, c=args.c)


def add_seed_argument(parser: argparse._ActionsContainer) -> None:
    """Add ``--seed``."""
    parser.add_argument("--seed", type=int, help="random seed (default: generated and reported)")


def add_sites_argument(group: argparse._ActionsContainer) -> None:
    """Add ``--sites``."""
    group.add_argument(
        "--sites",
        type=parse_selection,
        help="sublattices by species (La,Fe), CIF label or number (@2), or atom indices from 0 (0-99,120) "
        "(default: the mixed sublattices)",
    )


def add_shell_arguments(parser: argparse.ArgumentParser) -> argparse._ArgumentGroup:
    """Add the options of `get_shell_options`, and return their group."""
    group = parser.add_argument_group("sites and shells")
    add_sites_argument(group)
    group.add_argument(
        "--cutoffs",
        type=make_list_parser(float, "3.0,3.9"),
        help="outer radius of each shell in angstrom, such as 3.0,3.9 (default: detected)",
    )
    group.add_argument(
        "--coordination",
        type=make_list_parser(int, "12,6"),
        help="coordination number of each shell, such as 12,6 (default: detected)",
    )
    group.add_argument(
        "--reference", type=as_input_path, metavar="FILE", help="ideal structure or unit cell that defines the shells"
    )
    return group


def add_cluster_argument(group: argparse._ActionsContainer, **settings: Any) -> None:
    """Add ``--clusters``."""
    group.add_argument("--clusters", type=make_list_parser(float, "5.7,3.6"), metavar="DIAMETERS", **settings)


def add_pinned_argument(group: argparse._ActionsContainer) -> None:
    """Add ``--pinned``."""
    group.add_argument(
        "--pinned", type=parse_selection, help="sites whose species is fixed, in the syntax of --sites (default: none)"
    )


def check_designed_outputs(args: argparse.Namespace, atoms: Atoms, species: Iterable[str], *paths: str | None) -> None:
    """Raise `InputError` if an output format cannot store ``atoms`` with ``species`` on its ``--sites``."""
    is_spectator = np.ones(len(atoms), dtype=bool)
    for sublattice in select_sublattices(atoms, args.sites):
        is_spectator[sublattice.sites] = False
    check_structure_outputs(args, {*species, *count_species_amounts(atoms, np.flatnonzero(is_spectator))}, *paths)


def get_shell_options(args: argparse.Namespace) -> ShellOptions:
    """Return the keyword arguments of `find_shells`."""
    reference_args = argparse.Namespace(format=None, types=args.types)
    reference = None if args.reference is None else read_structure(args.reference, reference_args)
    return ShellOptions(sites=args.sites, cutoffs=args.cutoffs, coordination=args.coordination, reference=reference)


def fill_partial_occupancies(path: str | None, atoms: Atoms, seed: int) -> None:
    """Fill the remaining partial occupancies, with a warning, if the format of ``path`` cannot store them."""
    if path is not None and not supports_occupancies(path) and (filled := fill_partial_sublattices(atoms, seed)):
        labels = format_sublattices(filled)
        warn(f"{path} cannot store partial occupancies, so these were filled quasirandomly: {labels}.")
