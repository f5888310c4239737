"""Options that select the interatomic potential."""

import argparse
import os
import re
from collections.abc import Collection

from sroase.calculators.catalogue import get_calculator
from sroase.calculators.checks import check_calculator, check_cpu_device, get_calculator_name
from sroase.calculators.entries import DEFAULT_POTENTIAL
from sroase.calculators.from_file import load_calculator_file
from sroase.calculators.lammps.calculator import LAMMPS
from sroase.calculators.lammps.script import resolve_file_argument
from sroase.calculators.records import describe_candidates
from sroase.cli.paths import as_input_path
from sroase.core.errors import InputError
from sroase.core.types import Calculator


def _parse_charges(text: str) -> dict[str, float]:
    try:
        assignments = re.sub(r"\s*=\s*", "=", text).replace(",", " ").split()
        pairs = [assignment.split("=") for assignment in assignments]
        return {symbol: float(charge) for symbol, charge in pairs}
    except ValueError:
        raise argparse.ArgumentTypeError(f"expected charges such as Li=1,Ga=3,O=-2, not {text!r}") from None


def add_potential_arguments(
    parser: argparse.ArgumentParser, *, multiple: bool = False, required: bool = False
) -> argparse._ActionsContainer:
    """Add the options of `load_calculator`, and return their mutually exclusive group for further alternatives.

    With ``multiple``, ``--potential`` may be repeated, for `load_calculators`. With ``required``, there is no default
    potential, as in every command that calculates order.
    """
    group = parser.add_argument_group("potential")
    alternatives = group.add_mutually_exclusive_group()
    parser.set_defaults(default_potentials=[] if required else [DEFAULT_POTENTIAL])
    repeat_help = "; repeat it to compare potentials" if multiple else ""
    default_help = "no default: 'sroase potentials ALLOY' ranks them" if required else f"default: {DEFAULT_POTENTIAL}"
    alternatives.add_argument(
        "--potential",
        type=as_input_path,
        action="append" if multiple else "store",
        metavar="NAME",
        help="name from 'sroase potentials'; an EAM or NEP file, a MACE model or a LAMMPS input file; or "
        f"module:Class of an ASE calculator{repeat_help} ({default_help})",
    )
    alternatives.add_argument(
        "--pair-style",
        type=as_input_path,
        metavar="STYLE",
        help="LAMMPS pair style; requires --pair-coeff and --elements",
    )
    group.add_argument(
        "--pair-coeff",
        type=as_input_path,
        action="append",
        metavar="LINE",
        help="arguments of a LAMMPS pair_coeff command; may be repeated",
    )
    group.add_argument(
        "--elements", metavar="SYMBOLS", help="elements of the LAMMPS atom types 1, 2, ..., such as Au,Cu"
    )
    group.add_argument(
        "--charges", type=_parse_charges, help="charges in e for a LAMMPS Coulomb style, such as Li=1,Ga=3,O=-2"
    )
    group.add_argument("--device", default="cpu", help="cpu, or cuda for a machine-learned potential (default: cpu)")
    group.add_argument("--trust", action="store_true", help="allow a potential file to execute embedded code")
    return alternatives


def get_potential_names(args: argparse.Namespace) -> list[str]:
    """Return the distinct ``--potential`` values. If repeatable, they are also split at commas outside parentheses."""
    if isinstance(args.potential, str):
        return [args.potential]
    values = args.potential or args.default_potentials
    name_groups = ([text] if os.path.isfile(text) else re.split(r",(?![^(]*\))", text) for text in values)
    return list(dict.fromkeys(name.strip() for names in name_groups for name in names))


def _create_calculator(args: argparse.Namespace, name: str) -> Calculator:
    if not (args.pair_style or args.pair_coeff or args.elements or args.charges):
        return get_calculator(name, device=args.device, trust=args.trust)
    check_cpu_device(name, args.device)
    if args.pair_style and args.pair_coeff and args.elements:
        return LAMMPS(args.pair_style, args.pair_coeff, elements=args.elements, charges=args.charges)
    if args.pair_style or args.pair_coeff or not (path := resolve_file_argument(name)):
        raise InputError(
            "--pair-style, --pair-coeff and --elements go together. Give all three, or --potential. --elements and "
            "--charges are also valid with a file of LAMMPS commands as --potential."
        )
    elements = args.elements and args.elements.replace(",", " ").split()
    return load_calculator_file(path, trust=args.trust, elements=elements, charges=args.charges)


def load_calculators(args: argparse.Namespace, *, symbols: Collection[str] = ()) -> list[Calculator]:
    """Load a uniquely named calculator for each ``--potential``.

    Each is checked against ``symbols``, which adds it to the provenance record and reports its known issues.
    """
    names = [args.pair_style] if args.pair_style else get_potential_names(args)
    if not names:
        raise InputError(
            f"--potential is required, since no potential is a safe default for order. {describe_candidates(symbols)}"
        )
    calculators = {name: _create_calculator(args, name) for name in names}
    display_names = [get_calculator_name(calc) for calc in calculators.values()]
    for name, calc in calculators.items():
        if display_names.count(get_calculator_name(calc)) > 1:  # For example, two files named nep.txt.
            vars(calc)["potential_name"] = name
        check_calculator(calc, symbols)
    return list(calculators.values())


def load_calculator(args: argparse.Namespace, *, symbols: Collection[str] = ()) -> Calculator:
    """Load the calculator of a command that takes one potential. See `load_calculators`."""
    return load_calculators(args, symbols=symbols)[0]
