"""sroase elastic: the elastic constants of a structure."""

import argparse

from sroase.cli.backend import load_calculator
from sroase.cli.files import (
    add_type_order_argument,
    check_structure_outputs,
    get_lammps_types,
    read_structure,
    save_structure,
)
from sroase.cli.output import emit, track_stages
from sroase.cli.paths import Paths, as_output_path
from sroase.cli.properties import add_input_arguments, describe_calculation
from sroase.core.warning import capture_warnings
from sroase.properties.elastic import ElasticFilter
from sroase.properties.elastic_constants import STENCILS
from sroase.properties.methods.elastic import ElasticMethod

_DEFAULTS = ElasticMethod.defaults


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_input_arguments(parser, "periodic structure", steps=_DEFAULTS["steps"])
    parser.add_argument(
        "--strain", type=float, help="smallest strain amplitude (default: 0.0005, or 0.005 for the four-point stencil)"
    )
    parser.add_argument(
        "--stencil",
        choices=list(STENCILS),
        default=_DEFAULTS["stencil"],
        help="finite-difference stencil (default: %(default)s)",
    )
    parser.add_argument(
        "--clamped", action="store_true", help="calculate clamped-ion constants (default: relax the ions under strain)"
    )
    parser.add_argument(
        "--fixed-cell", action="store_true", help="keep the input cell (default: relax it to zero stress)"
    )
    parser.add_argument(
        "--fmax", type=float, default=_DEFAULTS["fmax"], help="force tolerance in eV/angstrom (default: %(default)s)"
    )
    parser.add_argument(
        "-o", "--output", type=as_output_path, help="write the relaxed structure; extxyz includes the results"
    )
    add_type_order_argument(parser)


def adjust_paths(args: argparse.Namespace, paths: Paths) -> None:
    paths.replaceable = args.file


def run(args: argparse.Namespace) -> int:
    atoms = read_structure(args.file, args)
    check_structure_outputs(args, set(atoms.symbols), args.output)
    calc = load_calculator(args, symbols=atoms.symbols.species())
    options = {name: getattr(args, name) for name in ("strain", "stencil", "clamped", "fmax", "steps")}
    elastic_filter = ElasticFilter(atoms, calc=calc, relax_cell=not args.fixed_cell, **options)
    # The table repeats these warnings.
    with track_stages("elastic") as report, capture_warnings(silent=True) as captured_warnings:
        relaxed = elastic_filter.run(progress=report)
    types = get_lammps_types(args, args.output, relaxed)
    constants = elastic_filter.constants
    data = (
        constants.as_dict() | describe_calculation(relaxed, calc) | {"atoms": len(relaxed), "cell": relaxed.cell.array}
    )
    data |= {
        "force_calls": elastic_filter.force_calls,
        "output": args.output,
        "types": types,
        "warnings": captured_warnings,
    }
    tensor = None if constants.problems else constants.tensor_table()
    emit(args, data, f"{data['formula']} with {data['potential']}", tensor, constants)
    save_structure(args, args.output, relaxed)
    return 0 if constants.stable else 1
