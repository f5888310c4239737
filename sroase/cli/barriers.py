"""sroase barriers: fit a migration model to the NEB barriers of a potential."""

import argparse
from typing import Any

from sroase.cli.alloy import COMPOSITION_HELP, add_seed_argument
from sroase.cli.backend import add_potential_arguments, load_calculator
from sroase.cli.output import add_figure_arguments, emit, save, track_stages
from sroase.cli.parallel import add_parallel_arguments, open_optional_executor
from sroase.cli.paths import as_database_path, as_input_path, as_output_path
from sroase.cli.values import make_list_parser
from sroase.kinetics.geometry import LATTICE_CONSTANTS
from sroase.models.interactions import PairInteractions
from sroase.plot.kinetics import plot_barriers
from sroase.structure.composition import parse_composition
from sroase.workflows.migration import PATH_COUNT, fit_migration_model


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("composition", help=COMPOSITION_HELP)
    parser.add_argument(
        "--temperature", type=float, required=True, metavar="KELVIN", help="temperature of the interactions, in K"
    )
    cell = parser.add_argument_group("NEB cell")
    cell.add_argument("--lattice", choices=list(LATTICE_CONSTANTS), required=True, help="lattice type")
    cell.add_argument("--a", type=float, help="lattice constant in angstrom (default: relaxed with the potential)")
    cell.add_argument("--c", type=float, help="hcp lattice constant c in angstrom (default: relaxed with --a)")
    cell.add_argument(
        "--size",
        type=make_list_parser(int, "4 or 6x6x4", ",x"),
        help="conventional cells per axis (default: about 250 sites)",
    )
    add_potential_arguments(parser, required=True)
    fit = parser.add_argument_group("fit")
    fit.add_argument("--paths", type=int, default=PATH_COUNT, help="number of NEB paths (default: %(default)s)")
    fit.add_argument(
        "--interactions",
        type=as_input_path,
        metavar="FILE",
        help="saved interactions (default: as from 'sroase predict')",
    )
    fit.add_argument("--attempt-frequency", type=float, default=10.0, metavar="THZ", help="in THz (default: 10)")
    vacancies = fit.add_mutually_exclusive_group()
    vacancies.add_argument(
        "--vacancy-concentration", type=float, metavar="FRACTION", help="fixed value (default: equilibrium vacancies)"
    )
    vacancies.add_argument(
        "--vacancy-formation-energy", type=float, metavar="EV", help="in eV (default: calculated with the potential)"
    )
    fit.add_argument(
        "--database",
        type=as_database_path,
        metavar="FILE",
        help="ASE database that stores each path; a rerun resumes from it (default: none)",
    )
    add_seed_argument(fit)
    add_parallel_arguments(parser)
    parser.add_argument("-o", "--output", type=as_output_path, metavar="FILE", help="write the migration model as JSON")
    add_figure_arguments(parser, "barriers.png", "the fitted barriers against those of NEB")


def run(args: argparse.Namespace) -> int:
    calc = load_calculator(args, symbols=parse_composition(args.composition))
    names = "lattice a c size vacancy_concentration vacancy_formation_energy seed database"
    options: dict[str, Any] = {name: getattr(args, name) for name in names.split()}
    options |= {"path_count": args.paths, "attempt_frequency_THz": args.attempt_frequency}
    options["interactions"] = args.interactions and PairInteractions.read(args.interactions)
    with track_stages("barriers") as report, open_optional_executor(args) as executor:
        model = fit_migration_model(
            args.composition, calc, temperature_K=args.temperature, executor=executor, progress=report, **options
        )
    hint = not args.output and "Add -o migration.json to save the model for 'sroase heat-treat'."
    emit(args, model.as_dict() | {"output": args.output, "plot": args.plot}, model.interactions, model, hint)
    save(args, args.output, model.write)
    save(args, args.plot, lambda path: plot_barriers(model, path))
    return 0
