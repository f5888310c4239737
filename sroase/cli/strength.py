"""sroase strength: misfit volumes and the yield stress from solute-strengthening theory."""

import argparse
import math

from sroase.cli.output import add_figure_arguments
from sroase.cli.properties import add_budget_arguments, add_input_arguments, run_property
from sroase.plot.strength import plot_strength
from sroase.properties.faults.filter import DEFAULT_FAULT_STEPS, DEFAULT_SLIP_SYSTEM_COUNT
from sroase.properties.strength import DEFAULT_STRAIN_RATE, DEFAULT_TEMPERATURE_K, strength


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_input_arguments(parser, "periodic fcc or bcc structure", steps=DEFAULT_FAULT_STEPS)
    parser.add_argument(
        "--temperature", type=float, default=DEFAULT_TEMPERATURE_K, help="test temperature in K (default: %(default)g)"
    )
    parser.add_argument(
        "--strain-rate", type=float, default=DEFAULT_STRAIN_RATE, help="strain rate in 1/s (default: %(default)g)"
    )
    parser.add_argument("--shear-modulus", type=float, metavar="GPA", help="shear modulus in GPa (default: calculated)")
    parser.add_argument("--poisson-ratio", type=float, metavar="RATIO", help="Poisson's ratio (default: calculated)")
    add_budget_arguments(parser, "slip systems", budget=DEFAULT_SLIP_SYSTEM_COUNT, seed=1)
    add_figure_arguments(parser, "strength.png", "the yield stress against temperature")


def run(args: argparse.Namespace) -> int:
    options = {name: getattr(args, name) for name in ("strain_rate", "shear_modulus", "poisson_ratio")}
    result = run_property(args, strength, plot_strength, temperature_K=args.temperature, **options)
    return int(math.isnan(result["total"]))
