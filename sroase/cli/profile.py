"""Options for spatial profiles of composition and order."""

import argparse
from functools import partial

from sroase.cli.output import save
from sroase.cli.paths import as_output_path
from sroase.core.errors import InputError
from sroase.order.profile import Profile
from sroase.plot.profile import plot_profile


def add_profile_arguments(
    group: argparse._ActionsContainer, *, csv: str = "write the --profile as CSV, one row per bin"
) -> None:
    """Add ``--profile``, ``--bin-width`` and ``--csv``, whose help is ``csv``."""
    group.add_argument(
        "--profile",
        metavar="BY",
        help="bin composition and alpha by x, y, z, radius, defect (distance to the nearest), region, or a "
        "per-atom column of the file",
    )
    group.add_argument(
        "--bin-width",
        type=float,
        metavar="WIDTH",
        help="bin width of the --profile in angstrom (default: one atomic layer)",
    )
    group.add_argument("--csv", type=as_output_path, metavar="FILE", help=csv)


def check_profile_arguments(args: argparse.Namespace) -> None:
    """Raise `InputError` for ``--bin-width`` without ``--profile``."""
    if args.profile is None and args.bin_width is not None:
        raise InputError("--bin-width requires --profile, such as --profile z.")


def report_profile(args: argparse.Namespace, profile: Profile) -> None:
    """Write ``--csv`` and ``--plot``."""
    save(args, args.csv, profile.write)
    save(args, args.plot, partial(plot_profile, profile))
