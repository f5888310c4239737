"""sroase sites: the site energies of one point defect in a structure."""

import argparse

from sroase.cli.output import add_figure_arguments
from sroase.cli.paths import as_output_path
from sroase.cli.properties import add_budget_arguments, add_input_arguments, add_relax_cell_arguments, run_property
from sroase.core.errors import InputError
from sroase.plot.sites import plot_sites
from sroase.properties.point_defects.host import DEFAULT_DEFECT_STEPS
from sroase.properties.point_defects.result import DEFAULT_CONCENTRATION, check_sites_file
from sroase.properties.point_defects.run import DEFAULT_SITE_BUDGET, site_energies


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_input_arguments(parser, "host structure", steps=DEFAULT_DEFECT_STEPS)
    defect = parser.add_argument_group("defect").add_mutually_exclusive_group(required=True)
    defect.add_argument("--vacancy", action="store_true", help="calculate vacancy formation energies")
    defect.add_argument(
        "--solute", metavar="ELEMENT", help="calculate segregation energies of this substitutional element"
    )
    defect.add_argument(
        "--interstitial", metavar="ELEMENT", help="calculate energies of this element on interstitial sites"
    )
    add_relax_cell_arguments(parser)
    parser.add_argument(
        "--chemical-potentials",
        metavar="LIST",
        help="chemical potentials in eV, such as H=-2.37 or Cu=-3.5,Ni=-4.4 (default: those of the alloy, and H=0)",
    )
    parser.add_argument(
        "--temperature",
        type=float,
        metavar="KELVIN",
        help="temperature in K at which to report the site occupancies (default: none)",
    )
    parser.add_argument(
        "--concentration",
        type=float,
        default=DEFAULT_CONCENTRATION,
        help="bulk atomic fraction of the solute or interstitial, for the occupancies (default: %(default)s)",
    )
    add_budget_arguments(parser, "sites", budget=DEFAULT_SITE_BUDGET, seed=1)
    parser.add_argument(
        "-o", "--output", type=as_output_path, metavar="FILE", help="write the energy of each site, as .extxyz or .csv"
    )
    add_figure_arguments(parser, "sites.png", "the energy spectrum and its dependence on the local environment")


def _parse_chemical_potentials(text: str | None) -> dict[str, float] | None:
    try:
        entries = [entry.split("=") for entry in (text or "").split(",") if text]
        return {name.strip(): float(value) for name, value in entries} or None
    except ValueError:
        raise InputError(f"Cannot read --chemical-potentials {text!r}. Write it as Cu=-3.5,Ni=-4.4.") from None


def run(args: argparse.Namespace) -> int:
    if args.output is not None:
        check_sites_file(args.output)
    run_property(
        args,
        site_energies,
        plot_sites,
        defect="X" if args.vacancy else args.solute or args.interstitial,
        interstitial=args.interstitial is not None,
        relax_cell=args.relax_cell,
        chemical_potentials=_parse_chemical_potentials(args.chemical_potentials),
        temperature_K=args.temperature,
        concentration=args.concentration,
    )
    return 0
