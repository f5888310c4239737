"""sroase transition: the ordering or demixing temperature of an alloy, and the resulting phase."""

import argparse
from typing import Any

from sroase.cli.alloy import (
    COMPOSITION_HELP,
    add_cell_arguments,
    add_seed_argument,
    add_shell_arguments,
    get_shell_options,
)
from sroase.cli.backend import add_potential_arguments, load_calculator
from sroase.cli.files import read_structure
from sroase.cli.output import add_figure_arguments, emit, save, track_stages
from sroase.cli.parallel import add_parallel_arguments, open_optional_executor
from sroase.cli.paths import as_database_path, as_input_path, as_output_path
from sroase.cli.predict import add_model_arguments
from sroase.cli.values import make_list_parser
from sroase.core.errors import InputError
from sroase.models.interactions import PairInteractions
from sroase.order.target import parse_alloy
from sroase.plot.transition import plot_transition
from sroase.workflows.transition.cells import DEFAULT_SWEEPS
from sroase.workflows.transition.run import MANY_BODY_SWEEPS, transition


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("composition", help=COMPOSITION_HELP)
    parser.add_argument(
        "--temperatures",
        "--range",
        type=make_list_parser(float, "300,1200"),
        metavar="KELVINS",
        help="search range in K, such as 300,1200, and any further points for the curves (default: the range "
        "in which the alloy can order)",
    )
    add_cell_arguments(parser, size=None, a="relaxed with the potential")
    add_shell_arguments(parser).add_argument(
        "--shells", type=int, help="number of neighbor shells for a fit of V (default: selected from the data)"
    )
    source = add_potential_arguments(parser, required=True)
    source.add_argument(
        "--interactions",
        type=as_input_path,
        metavar="FILE",
        help="saved interactions or a table of V in eV, instead of a fit",
    )
    fit = parser.add_argument_group("fits to a potential")
    add_model_arguments(fit)
    fit.add_argument(
        "--many-body",
        action=argparse.BooleanOptionalAction,
        help="include triplet terms, which slow down the sampling (default: selected from the data)",
    )
    fit.add_argument(
        "--database",
        type=as_database_path,
        metavar="FILE",
        help="ASE database for the fits; a rerun resumes from it (default: none)",
    )
    add_parallel_arguments(parser)
    sampling = parser.add_argument_group("Monte Carlo")
    sampling.add_argument(
        "--sweeps",
        type=int,
        help=f"sweeps per temperature; longer runs also use larger cells (default: {DEFAULT_SWEEPS}, or "
        f"{MANY_BODY_SWEEPS} with triplets)",
    )
    add_seed_argument(sampling)
    output = parser.add_argument_group("output")
    output.add_argument(
        "-o", "--output", "--csv", type=as_output_path, metavar="FILE", help="write the curves and their errors as CSV"
    )
    output.add_argument(
        "--save-interactions",
        type=as_output_path,
        metavar="FILE",
        help="save the interactions fitted nearest to the transition, as .json or .csv",
    )
    add_figure_arguments(output, "transition.png", "the order parameter, heat capacity and entropy")


def run(args: argparse.Namespace) -> int:
    if (args.lattice is None) == (args.structure is None):
        raise InputError("Give either --lattice fcc (or bcc, hcp, sc, diamond) or --structure FILE.")
    lattice = args.lattice or read_structure(args.structure, args)
    names = "a c sweeps seed shells many_body model precision budget database"
    options: dict[str, Any] = {name: getattr(args, name) for name in names.split()} | dict(get_shell_options(args))
    fractions = parse_alloy(args.composition)
    source = (
        load_calculator(args, symbols=fractions)
        if args.interactions is None
        else PairInteractions.read(args.interactions)
    )
    with track_stages("transition") as report, open_optional_executor(args) as executor:
        options |= {"temperatures_K": args.temperatures, "executor": executor, "progress": report}
        result = transition(args.composition, source, lattice=lattice, **options)
    hint = not (args.output or args.plot) and "Add -o curves.csv to save the curves, or --plot to draw them."
    emit(args, result.as_dict() | {"output": args.output, "plot": args.plot}, result.interactions, result, hint)
    save(args, args.output, result.write)
    save(args, args.save_interactions, result.interactions.write)
    save(args, args.plot, lambda path: plot_transition(result, path))
    return 0
