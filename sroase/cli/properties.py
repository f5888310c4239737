"""Options and driver shared by the commands that calculate a property of one structure."""

import argparse
from collections.abc import Callable
from typing import Any

from ase import Atoms

from sroase.calculators.identity import describe_calculator
from sroase.cli.backend import add_potential_arguments, load_calculator
from sroase.cli.files import add_file_arguments, read_structure
from sroase.cli.output import emit, save, track_stages
from sroase.cli.parallel import add_parallel_arguments, open_optional_executor
from sroase.cli.paths import as_database_path, as_input_path
from sroase.core.results import BaseResult
from sroase.core.types import Calculator


def add_input_arguments(parser: argparse.ArgumentParser, structure: str, *, steps: int) -> None:
    """Add the input file, whose help text is ``structure``, the potential and ``--steps``."""
    parser.add_argument("file", type=as_input_path, help=f"{structure}; the last frame is used")
    add_potential_arguments(parser)
    add_file_arguments(parser)
    parser.add_argument(
        "--steps", type=int, default=steps, help="maximum number of force calls per relaxation (default: %(default)s)"
    )


def add_budget_arguments(parser: argparse.ArgumentParser, item_name: str, *, budget: int, seed: int | None) -> None:
    """Add the budget, seed, database and executor options for a sample of ``item_name``, such as "sites"."""
    parser.add_argument(
        "--budget", type=int, default=budget, help=f"maximum number of {item_name} to calculate (default: %(default)s)"
    )
    parser.add_argument(
        "--seed",
        type=int,
        default=seed,
        help=f"random seed of the sample of {item_name} (default: a fixed sample, so that a rerun resumes)",
    )
    parser.add_argument(
        "--database",
        type=as_database_path,
        metavar="FILE",
        help=f"ASE database that stores the {item_name}; a rerun resumes from it (default: none)",
    )
    add_parallel_arguments(parser)


def add_relax_cell_arguments(parser: argparse.ArgumentParser) -> None:
    """Add ``--relax-cell`` and ``--fixed-cell``, which set ``relax_cell``. It is None without either."""
    group = parser.add_mutually_exclusive_group()
    group.add_argument(
        "--relax-cell",
        action="store_const",
        const=True,
        help="relax the cell shape and volume first (default for a bulk cell)",
    )
    group.add_argument("--fixed-cell", dest="relax_cell", action="store_const", const=False, help="keep the input cell")


def describe_calculation(atoms: Atoms, calc: Calculator) -> dict[str, Any]:
    """Return the formula and the potential, for ``--json``."""
    potential = describe_calculator(calc)
    return {"formula": atoms.get_chemical_formula(), "potential": potential["name"], "calculator": potential}


def run_property[Result: BaseResult](
    args: argparse.Namespace, calculate: Callable[..., Result], plot: Callable[[Result, str], object], **options: Any
) -> Result:
    """Call ``calculate`` with the arguments of `add_budget_arguments` and ``options``, and report its result."""
    atoms, calc = read_structure(args.file, args), load_calculator(args)
    options |= {name: getattr(args, name) for name in ("budget", "steps", "seed", "database")}
    with track_stages(calculate.__name__) as report, open_optional_executor(args) as executor:
        result = calculate(atoms, calc=calc, executor=executor, progress=report, **options)
    paths = {name: getattr(args, name) for name in ("output", "plot") if name in args}
    data = result.as_dict() | describe_calculation(atoms, calc) | paths | {"warnings": result.warnings}
    emit(args, data, f"{data['formula']} with {data['potential']}", result)
    save(args, paths.get("output"), lambda path: result.write(path))  # type: ignore[attr-defined]
    save(args, args.plot, lambda path: plot(result, path))
    return result
