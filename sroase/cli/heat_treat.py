"""sroase heat-treat: apply a schedule to a structure, or find the schedule for a target order."""

import argparse
import re

from sroase.cli.alloy import add_seed_argument
from sroase.cli.files import (
    add_file_arguments,
    add_type_order_argument,
    check_structure_outputs,
    read_structure,
    save_structure,
)
from sroase.cli.output import add_figure_arguments, emit, save, track_stages
from sroase.cli.paths import Paths, as_input_path, as_output_path
from sroase.core.errors import InputError
from sroase.core.files import is_document
from sroase.core.text import read_text
from sroase.kinetics.geometry import LATTICE_CONSTANTS
from sroase.kinetics.inverse import (
    COOLING_RATE_K_PER_S,
    MAX_TEMPERATURE_K,
    MIN_TEMPERATURE_K,
    TOLERANCE,
    design_heat_treatment,
)
from sroase.kinetics.model import MigrationModel
from sroase.kinetics.treatment import MAX_HOPS, Schedule, simulate_heat_treatment
from sroase.order.target import SROTarget
from sroase.plot.kinetics import plot_heat_treatment, plot_time_temperature

_SECONDS_PER_UNIT = {"": 1, "ms": 1e-3, "s": 1, "min": 60, "h": 3600, "d": 86400, "y": 365.25 * 86400}
_NUMBER = r"\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*"
# Each option of the inverse, and the argument of design_heat_treatment that it sets.
_DESIGN_OPTIONS = {
    "lattice": "lattice",
    "max_duration": "max_duration_s",
    "min_hold": "min_hold_s",
    "min_temperature": "min_temperature_K",
    "max_temperature": "max_temperature_K",
    "solution_temperature": "solution_temperature_K",
    "cooling_rate": "cooling_rate_K_per_s",
    "tolerance": "tolerance",
}


def parse_duration(text: str) -> float:
    """The seconds in a time such as ``110s``, ``30min`` or ``100h``."""
    if (match := re.fullmatch(rf"{_NUMBER}(ms|s|min|h|d|y|)\s*", text)) is None:
        raise argparse.ArgumentTypeError(f"cannot read the time {text!r}; use a unit of ms, s, min, h, d or y, as 100h")
    return float(match[1]) * _SECONDS_PER_UNIT[match[2]]


def parse_temperature(text: str) -> float:
    """The kelvin in a temperature such as ``900``, ``900K`` or ``600C``."""
    if (match := re.fullmatch(rf"{_NUMBER}([Kk]|°?C|)\s*", text)) is None:
        raise argparse.ArgumentTypeError(f"cannot read the temperature {text!r}; write it as 900K or 600C")
    return float(match[1]) + 273.15 * match[2].endswith("C")


def parse_schedule(text: str) -> Schedule:
    """The points of a schedule such as ``0s=1400K,110s=300K``."""
    points = [part.partition("=") for part in text.split(",")]
    if not all(separator for _, separator, _ in points):
        raise argparse.ArgumentTypeError(f"cannot read {text!r}; write it as 0s=1400K,110s=300K")
    return [(parse_duration(time), parse_temperature(temperature)) for time, _, temperature in points]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", nargs="?", type=as_input_path, help="structure to which --schedule is applied")
    parser.add_argument(
        "--migration",
        type=as_input_path,
        required=True,
        metavar="FILE",
        help="migration model, as from 'sroase barriers'",
    )
    mode = parser.add_mutually_exclusive_group(required=True)
    mode.add_argument(
        "--schedule",
        type=parse_schedule,
        metavar="POINTS",
        help="times from the start and temperatures, linear in between, such as 0s=1400K,110s=300K or 0h=600C,2h=600C",
    )
    mode.add_argument("--target", type=as_input_path, metavar="FILE", help="find the schedule for this target or table")
    add_file_arguments(parser)
    limits = parser.add_argument_group("with --target")
    limits.add_argument("--composition", help="composition of a table (default: that of the model)")
    limits.add_argument("--lattice", choices=list(LATTICE_CONSTANTS), help="lattice type (default: that of the model)")
    limits.add_argument("--max-duration", type=parse_duration, metavar="TIME", help="such as 100h (default: 24h)")
    limits.add_argument("--min-hold", type=parse_duration, metavar="TIME", help="shortest anneal (default: 0s)")
    for name, description in {
        "min": f"temperature at which the quench ends (default: {MIN_TEMPERATURE_K:g}K)",
        "max": f"highest temperature, below the solidus (default: {MAX_TEMPERATURE_K:g}K)",
        "solution": "begin with a hold at this temperature (default: the alloy starts random)",
    }.items():
        limits.add_argument(f"--{name}-temperature", type=parse_temperature, metavar="KELVIN", help=description)
    limits.add_argument(
        "--cooling-rate", type=float, metavar="RATE", help=f"of the quench, in K/s (default: {COOLING_RATE_K_PER_S:g})"
    )
    limits.add_argument("--tolerance", type=float, help=f"largest deviation of any alpha (default: {TOLERANCE})")
    parser.add_argument(
        "--max-hops",
        type=float,
        default=MAX_HOPS,
        metavar="N",
        help="limit on the vacancy hops (default: %(default).2g)",
    )
    add_seed_argument(parser)
    output = parser.add_argument_group("output")
    output.add_argument("-o", "--output", type=as_output_path, metavar="FILE", help="write the final structure")
    add_type_order_argument(output)
    add_figure_arguments(output, "heat-treat.png", "alpha against time, or the time-temperature diagram of --target")


def adjust_paths(args: argparse.Namespace, paths: Paths) -> None:
    paths.replaceable = args.file


def _apply_schedule(args: argparse.Namespace, model: MigrationModel) -> int:
    if unused := [name for name in (*_DESIGN_OPTIONS, "composition") if getattr(args, name) is not None]:
        raise InputError(f"--{unused[0].replace('_', '-')} applies to --target, not to --schedule. Remove it.")
    atoms = read_structure(args.file, args)
    check_structure_outputs(args, atoms.symbols.species(), args.output)
    with track_stages("heat-treat") as report:
        result = simulate_heat_treatment(
            atoms, model, args.schedule, max_hops=args.max_hops, seed=args.seed, progress=report
        )
    hint = not args.output and "Add -o cooled.extxyz to save the final structure."
    emit(args, result.as_dict() | {"output": args.output, "plot": args.plot}, result, hint)
    save_structure(args, args.output, atoms)
    save(args, args.plot, lambda path: plot_heat_treatment(result, path))
    return 0


def _design_schedule(args: argparse.Namespace, model: MigrationModel) -> int:
    default_composition = None if is_document(read_text(args.target)) else model.composition
    target = SROTarget.read(args.target, args.composition or default_composition)
    check_structure_outputs(args, target.species, args.output)
    options = {
        keyword: value for name, keyword in _DESIGN_OPTIONS.items() if (value := getattr(args, name)) is not None
    }
    with track_stages("heat-treat") as report:
        design = design_heat_treatment(
            target, model, max_hops=args.max_hops, seed=args.seed, progress=report, **options
        )
    points = ",".join(f"{time_s:.6g}s={temperature_K:.1f}K" for time_s, temperature_K in design.schedule)
    emit(args, design.as_dict() | {"output": args.output, "plot": args.plot}, design, f"--schedule {points}")
    save_structure(args, args.output, design.atoms)
    save(args, args.plot, lambda path: plot_time_temperature(design, path))
    return 0 if design.reachable else 1


def run(args: argparse.Namespace) -> int:
    if (args.file is None) != (args.schedule is None):
        raise InputError("Give a structure file with --schedule, and none with --target.")
    model = MigrationModel.read(args.migration)
    return _design_schedule(args, model) if args.schedule is None else _apply_schedule(args, model)
