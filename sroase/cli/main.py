"""Entry point: dispatches the subcommand, and converts errors to a one-line message and an exit status."""

import argparse
import importlib
import os
import re
import sys
import warnings
from collections.abc import Sequence
from functools import partial
from itertools import pairwise
from types import ModuleType
from typing import NoReturn

from sroase.cli.output import check_figure_arguments, print_diagnostic, print_json_on_exit
from sroase.cli.paths import Paths, check_paths, collect_paths
from sroase.core.errors import CalculationError, InputError, MissingExtraError, SROWarning
from sroase.core.files import hash_file
from sroase.core.locks import lock_files
from sroase.core.provenance import Operation, create_step, describe_value, use_operation
from sroase.core.signals import handle_termination_signals
from sroase.core.version import __version__
from sroase.core.warning import capture_warnings

# Each is a module of this package with add_arguments(parser) and run(args) -> exit status.
COMMANDS = {
    "design": "design a structure with a target short-range order",
    "sqs": "generate a special quasirandom structure, or a small cell with a target order",
    "analyze": "measure the short-range order of a structure or a trajectory",
    "predict": "predict the equilibrium order from a potential and a temperature",
    "anneal": "equilibrate a structure by hybrid Monte Carlo / molecular dynamics",
    "scatter": "calculate the diffuse scattering of a structure, a trajectory or a target",
    "transition": "find the ordering or demixing temperature of an alloy, and the resulting phase",
    "barriers": "fit a vacancy migration model to the NEB barriers of a potential",
    "heat-treat": "simulate a heat treatment, or find the one that gives a target order",
    "elastic": "calculate the elastic constants of a structure",
    "fault": "calculate stacking-fault energies, averaged over slip systems",
    "sites": "calculate the site energies of a vacancy, a solute or an interstitial",
    "strength": "calculate misfit volumes and the yield stress from solute-strengthening theory",
    "optimize": "design a structure with a target property, verified with the potential",
    "survey": "compare the properties of ordered and random cells of multiple alloys",
    "report": "print the provenance of a file: history, commands, methods and references",
    "potentials": "list, rank or download the potentials of the catalogue",
}


_MAX_HASHED_BYTES = 2**28
_COMPILE_NOTICE = "sroase: compiling kernels for this machine, which takes several seconds; later runs use the cache"


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See '{self.prog} --help'.")


def build_parser(selected_commands: Sequence[str]) -> argparse.ArgumentParser:
    """Build the parser with the options of ``selected_commands`` only, so that the others are not imported."""
    parser = _Parser(prog="sroase", description="Design chemical short-range order in alloys.", allow_abbrev=False)
    parser.add_argument("--version", action="version", version=f"sroase {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, summary in COMMANDS.items():
        command = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        if name in selected_commands:
            module = importlib.import_module(f"sroase.cli.{name.replace('-', '_')}")
            module.add_arguments(command)
            command.add_argument("--json", action="store_true", help="print the result as JSON")
            command.set_defaults(run=partial(_run_command, module, command))
    return parser


def _create_operation(
    parser: argparse.ArgumentParser, args: argparse.Namespace, argv: Sequence[str], paths: Paths
) -> Operation:
    options = {action.dest for action in parser._actions} - {"json"}
    parameters = {
        name: value for name, value in vars(args).items() if name in options and (value is not None or name == "seed")
    }
    arguments = [part for text in argv for part in (text.split("=", 1) if re.match(r"--[\w-]+=[^-]", text) else [text])]
    # The step has the seed, so a run that is repeated with its generated seed writes an identical file.
    arguments = [
        text for previous, text in pairwise(["", *arguments]) if "--seed" not in (previous, text) and text != "--json"
    ]
    names = dict.fromkeys(name for names in paths.inputs.values() for name in names)
    inputs = [
        {"path": name, "sha256": hash_file(name) if os.path.getsize(name) <= _MAX_HASHED_BYTES else None}
        for name in names
        if os.access(name, os.R_OK)
    ]
    return Operation(
        create_step(args.command, parameters) | {"arguments": [*map(describe_value, arguments)], "inputs": inputs}
    )


def _run_command(
    module: ModuleType, parser: argparse.ArgumentParser, args: argparse.Namespace, argv: Sequence[str]
) -> int:
    paths = collect_paths(parser, args)
    if hasattr(module, "adjust_paths"):
        module.adjust_paths(args, paths)
    check_paths(args, paths)
    if getattr(args, "trajectory", None) is not None and not args.trajectory.endswith(".traj"):
        raise InputError(f"--trajectory is written in ASE's own format. End {args.trajectory!r} in .traj.")
    check_figure_arguments(args)
    with use_operation(_create_operation(parser, args, argv, paths)), print_json_on_exit(args):
        status = module.run(args)
    return int(args.outcome.status or status)


def _show_warning(message: Warning | str, category: type[Warning], *_: object, **__: object) -> None:
    if not issubclass(category, DeprecationWarning):
        print_diagnostic("warning", message)


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command. Return 0 on success, 1 for an unmet target, 2 for invalid input and 130 after an interrupt."""
    is_entry_point, argv = argv is None, sys.argv[1:] if argv is None else argv
    with warnings.catch_warnings(), capture_warnings(), handle_termination_signals(), lock_files():
        warnings.simplefilter("default", SROWarning)
        warnings.showwarning = _show_warning
        try:
            args = build_parser(argv[:1]).parse_args(argv)
            from sroase.core.jit import notify_on_first_compile

            with notify_on_first_compile(
                lambda: is_entry_point and print(_COMPILE_NOTICE, file=sys.stderr, flush=True)
            ):
                return int(args.run(args, argv))
        except BrokenPipeError:
            return 141
        except (InputError, MissingExtraError, OSError) as error:
            print_diagnostic("error", error)
            return 2
        except MemoryError:
            print_diagnostic("error", "Out of memory. Use fewer atoms or fewer shells.")
            return 2
        except CalculationError as error:
            print_diagnostic("error", error)
            return 1
        except KeyboardInterrupt:
            print_diagnostic("stopped", "interrupted")
            return 130
