"""sroase survey: property differences between ordered and random cells of multiple alloys."""

import argparse
from pathlib import Path

from sroase.cli.backend import add_potential_arguments, load_calculators
from sroase.cli.output import emit, save, track_stages
from sroase.cli.parallel import add_parallel_arguments, open_requested_executor
from sroase.cli.paths import Paths, as_database_path
from sroase.cli.predict import add_model_arguments
from sroase.cli.values import make_list_parser
from sroase.lattice.build import LATTICES
from sroase.order.target import parse_alloy
from sroase.plot.survey import plot_sizes, plot_survey
from sroase.workflows.survey.run import DEFAULT_CELL_COUNT, survey


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("alloys", nargs="+", metavar="ALLOY", help="formulas such as CoCrNi or Cu85Al15")
    parser.add_argument("--lattice", help="lattice type of all alloys", choices=list(LATTICES), required=True)
    parser.add_argument(
        "--temperature",
        type=make_list_parser(float, "300,1000"),
        required=True,
        metavar="KELVINS",
        help="equilibration temperatures in K, such as 300,1000",
    )
    add_potential_arguments(parser, multiple=True, required=True)
    parser.add_argument(
        "--sizes",
        type=make_list_parser(int, "3,4,5"),
        help="conventional cells per edge; multiple values, such as 3,4,5, test convergence (default: about 256 atoms)",
    )
    parser.add_argument(
        "--cells",
        type=int,
        default=DEFAULT_CELL_COUNT,
        help="independent cells for each of the ordered and random states (default: %(default)s)",
    )
    parser.add_argument(
        "--shells", type=int, default=2, help="number of neighbor shells for V and alpha (default: %(default)s)"
    )
    parser.add_argument(
        "--property",
        action="append",
        default=[],
        metavar="NAME",
        help="additional property to compare, such as stacking_fault, vacancy_energy or strength; may be repeated",
    )
    add_model_arguments(parser)
    parser.add_argument("--relax", action="store_true", help="fit the interactions to cells with relaxed ions")
    parser.add_argument(
        "--strain",
        type=float,
        help="smallest strain amplitude for the elastic constants (default: as in 'sroase elastic')",
    )
    parser.add_argument(
        "--seed", type=int, default=1, help="random seed (default: %(default)s, so that a rerun resumes)"
    )
    add_parallel_arguments(parser)
    parser.add_argument(
        "-o", "--output", default="survey", metavar="NAME", help="write NAME.csv, .json and .png (default: survey)"
    )
    parser.add_argument(
        "--database",
        type=as_database_path,
        metavar="FILE",
        help="ASE database that stores finished calculations; a rerun resumes from it (default: NAME.db)",
    )


def _get_output_paths(args: argparse.Namespace) -> tuple[dict[str, str], str]:
    """Return the paths of the result files by kind, and the path of the database."""
    output = Path(args.output)
    stem = str(output.with_suffix("")) if output.suffix.lower() in (".csv", ".json", ".png") else args.output
    files = {kind: f"{stem}.{kind}" for kind in ("csv", "json", "png")}
    if len(set(args.sizes or ())) > 1:
        files["sizes"] = f"{stem}-sizes.png"
    return files, args.database or f"{stem}.db"


def adjust_paths(args: argparse.Namespace, paths: Paths) -> None:
    files, database = _get_output_paths(args)
    paths.outputs |= {"output": list(files.values()), "database": [] if "://" in database else [database]}


def run(args: argparse.Namespace) -> int:
    files, database = _get_output_paths(args)
    options = {name: getattr(args, name) for name in ("lattice", "sizes", "cells", "shells", "relax", "seed")}
    options |= {name: getattr(args, name) for name in ("model", "precision", "budget")}
    calculators = load_calculators(args, symbols={symbol for alloy in args.alloys for symbol in parse_alloy(alloy)})
    options |= {"properties": args.property, "database": database, "settings": {"strain": args.strain}}
    with track_stages("survey") as report, open_requested_executor(args) as executor:
        result = survey(
            args.alloys, calculators, temperatures_K=args.temperature, executor=executor, progress=report, **options
        )
    emit(args, result.as_dict() | {"files": list(files.values())}, result)
    save(args, files["csv"], result.write)
    save(args, files["json"], result.write)
    save(args, files["png"], lambda path: plot_survey(result, path))
    save(args, files.get("sizes"), lambda path: plot_sizes(result, path))
    return 0 if result.complete else 1
