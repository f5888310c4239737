"""sroase optimize: a structure with a target property, verified by the potential."""

import argparse
from contextlib import suppress
from typing import Any

from sroase.cli.alloy import (
    COMPOSITION_HELP,
    add_cell_arguments,
    add_pinned_argument,
    add_seed_argument,
    add_shell_arguments,
    build_cell,
    check_designed_outputs,
    get_shell_options,
)
from sroase.cli.backend import add_potential_arguments, load_calculator
from sroase.cli.files import add_type_order_argument, get_lammps_types, save_structure
from sroase.cli.output import NO_OUTPUT_HINT, add_figure_arguments, create_progress_bar, emit, save, track_progress
from sroase.cli.parallel import add_parallel_arguments, open_requested_executor
from sroase.cli.paths import Paths, as_database_path, as_output_path
from sroase.cli.properties import describe_calculation
from sroase.core.errors import InputError
from sroase.core.validation import validate_integer
from sroase.core.warning import capture_warnings, warn
from sroase.order.target import parse_alloy
from sroase.properties.method import find_property, get_known_properties
from sroase.structure.conversion import count_site_amounts
from sroase.structure.sites import select_sites
from sroase.surrogate.targets import PropertyTargets


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("composition", nargs="?", help=f"{COMPOSITION_HELP} (default: that of the --structure)")
    parser.add_argument(
        "--property",
        action="append",
        required=True,
        metavar="NAME=VALUE",
        help=f"target such as C11=252 or stacking_fault=max; repeatable. Names: {', '.join(get_known_properties())}",
    )
    parser.add_argument(
        "--tol",
        action="append",
        default=[],
        metavar="[NAME=]VALUE",
        help="tolerance of all properties, or of the named one (default: 0.5 GPa, 0.001 eV/atom, 1 mJ/m2)",
    )
    add_potential_arguments(parser)
    add_cell_arguments(parser, size=3)
    sites = add_shell_arguments(parser)
    add_pinned_argument(sites)
    sites.add_argument(
        "--shells", type=int, help="neighbor shells in the surrogate's descriptor (default: up to two bond lengths)"
    )
    loop = parser.add_argument_group("closed loop")
    loop.add_argument(
        "--evaluations", type=int, default=100, help="maximum number of new calculations (default: %(default)s)"
    )
    loop.add_argument("--batch", type=int, default=4, help="structures calculated per iteration (default: %(default)s)")
    loop.add_argument(
        "--model",
        choices=["gp", "mlp"],
        default="gp",
        help="surrogate model: Gaussian process or multilayer perceptron (default: %(default)s)",
    )
    loop.add_argument(
        "--database",
        type=as_database_path,
        metavar="FILE",
        help="ASE database that stores the labels; a rerun resumes from it (default: none)",
    )
    add_seed_argument(loop)
    add_parallel_arguments(parser)
    output = parser.add_argument_group("output")
    output.add_argument(
        "-o",
        "--output",
        type=as_output_path,
        metavar="FILE",
        help="write the best structure, on the unrelaxed input sites",
    )
    output.add_argument(
        "--relaxed", type=as_output_path, metavar="FILE", help="write the best structure after relaxation"
    )
    add_type_order_argument(output)
    output.add_argument(
        "--surrogate", type=as_output_path, metavar="FILE", help="save the final surrogate model as JSON"
    )
    add_figure_arguments(output, "optimize.png", "predicted against verified values")


def _parse_property_values(option: str, texts: list[str], *, allow_unnamed: bool = False) -> dict[str, Any]:
    """Parse NAME=VALUE entries by canonical property name. With ``allow_unnamed``, a lone value has the key ``""``."""
    values: dict[str, Any] = {}
    for entry in (part for text in texts for part in text.split(",")):
        name, equals, text = (part.strip() for part in entry.rpartition("="))
        if not (equals or allow_unnamed):
            raise InputError(f"Cannot read {option} {entry!r}. Write it as C11=252.5 or C44=max, without a unit.")
        name = find_property(name) if equals else ""
        if name in values:
            raise InputError(f"{option} gives {name or 'a value for all'} twice. Keep one, and use a decimal point.")
        try:
            values[name] = float(text)
        except ValueError:
            values[name] = text
    return values


def adjust_paths(args: argparse.Namespace, paths: Paths) -> None:
    paths.replaceable = args.structure


def run(args: argparse.Namespace) -> int:
    targets, tol = (
        _parse_property_values("--property", args.property),
        _parse_property_values("--tol", args.tol, allow_unnamed=True),
    )
    tol = dict.fromkeys(targets, tol.pop("", None)) | tol
    PropertyTargets(targets).set_tolerance(tol)
    validate_integer("--evaluations", args.evaluations, 0)
    composition = None if args.composition is None else parse_alloy(args.composition)
    atoms = build_cell(args, composition)
    composition = composition or parse_alloy(count_site_amounts(atoms, select_sites(atoms, args.sites)))
    check_designed_outputs(args, atoms, composition, args.output, args.relaxed)
    calc = load_calculator(args, symbols=composition)

    from sroase.workflows.loop.closed_loop import ClosedLoop  # Imports torch, so it follows input validation.

    options = {name: getattr(args, name) for name in ("database", "batch", "model", "shells", "seed", "pinned")}
    options |= get_shell_options(args)
    interrupted, captured_warnings = True, list[str]()
    with create_progress_bar("optimize", "evaluations") as bar:
        loop = ClosedLoop(atoms, composition, targets, calc, progress=track_progress(bar), **options)
        loop.attach(lambda: bar.set_postfix({name: f"{loop.history[-1][name]:.5g}" for name in targets}))
        with (
            suppress(KeyboardInterrupt),
            open_requested_executor(args) as loop.executor,
            capture_warnings(silent=True) as captured_warnings,
        ):
            loop.run(tol, args.evaluations)
            interrupted = False
    result = loop.result
    warn(*(message for message in captured_warnings if message != result.reason))  # The table states the reason.
    # Only verified structures are written.
    output, relaxed = (None, None) if result.relaxed is None else (args.output, args.relaxed)
    surrogate_path = None if result.surrogate is None else args.surrogate
    files = {"output": output, "relaxed": relaxed, "surrogate_file": surrogate_path, "plot": args.plot}
    types = get_lammps_types(args, output, atoms) or get_lammps_types(args, relaxed, atoms)
    data = result.as_dict() | describe_calculation(atoms, calc) | {"database": args.database, "types": types, **files}
    note = "" if output or relaxed or result.relaxed is None else NO_OUTPUT_HINT
    emit(args, data, result, result.surrogate, note)
    if result.relaxed is not None:
        save_structure(args, output, result.atoms)
        save_structure(args, relaxed, result.relaxed)
    if result.surrogate is not None:
        save(args, surrogate_path, result.surrogate.write)
    save(args, args.plot, result.plot)
    if interrupted:
        raise KeyboardInterrupt
    return 0 if result.converged else 1
