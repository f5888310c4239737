"""sroase fault: the stacking-fault energies of a structure."""

import argparse
import math

from sroase.cli.output import add_figure_arguments
from sroase.cli.properties import add_budget_arguments, add_input_arguments, add_relax_cell_arguments, run_property
from sroase.cli.values import make_list_parser
from sroase.plot.fault import plot_fault
from sroase.properties.faults.filter import DEFAULT_FAULT_STEPS, DEFAULT_SLIP_SYSTEM_COUNT, stacking_fault


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_input_arguments(parser, "periodic fcc, hcp or bcc structure", steps=DEFAULT_FAULT_STEPS)
    parser.add_argument(
        "--energies",
        type=make_list_parser(str, ""),
        help="fault energies to calculate, from intrinsic,unstable,slip (default: all)",
    )
    add_relax_cell_arguments(parser)
    add_budget_arguments(parser, "slip systems", budget=DEFAULT_SLIP_SYSTEM_COUNT, seed=None)
    add_figure_arguments(parser, "fault.png", "the fault curves and the energy distributions")


def run(args: argparse.Namespace) -> int:
    fault = run_property(args, stacking_fault, plot_fault, energies=args.energies, relax_cell=args.relax_cell)
    return int(any(math.isnan(fault[name]) for name in fault.names))
