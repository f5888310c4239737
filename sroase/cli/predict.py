"""sroase predict: the equilibrium order of an alloy, from a potential or finished calculations."""

import argparse
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from ase import Atoms

from sroase.cli.alloy import (
    COMPOSITION_HELP,
    add_cell_arguments,
    add_seed_argument,
    add_shell_arguments,
    get_shell_options,
)
from sroase.cli.backend import add_potential_arguments, get_potential_names, load_calculators
from sroase.cli.files import read_structure
from sroase.cli.output import add_figure_arguments, emit, save, track_stages
from sroase.cli.parallel import add_parallel_arguments, open_optional_executor
from sroase.cli.paths import Paths, as_database_path, as_input_path, as_output_path
from sroase.cli.values import make_list_parser
from sroase.core.errors import InputError
from sroase.core.progress import Progress
from sroase.core.warning import capture_warnings, warn
from sroase.fitting.data.files import read_calculations
from sroase.fitting.data.fit import fit_energies
from sroase.fitting.fit import FIT_METHODS
from sroase.io.write import write
from sroase.lattice.regions import compute_regions
from sroase.lattice.shells import find_sublattice_shells
from sroase.models.interactions import PairInteractions
from sroase.models.nimm import compute_kT
from sroase.models.selection import has_local_model
from sroase.order.target import parse_alloy
from sroase.plot.temperature import plot_temperature
from sroase.workflows.predict.comparison import Comparison, compare_potentials
from sroase.workflows.predict.error_propagation import DEFAULT_NEXT_CELL_COUNT
from sroase.workflows.predict.request import DEFAULT_CHECK_SWEEPS, PREDICTION_MODELS
from sroase.workflows.predict.result import Prediction
from sroase.workflows.predict.run import predict

_PLOT_TEMPERATURE_FACTORS = (0.5, 0.6, 0.7, 0.85, 1.2, 1.4, 1.7, 2.0, 2.5)  # Multiples of --temperature.


def add_model_arguments(group: argparse._ActionsContainer) -> None:
    """Add ``--model`` and its stopping criteria."""
    group.add_argument(
        "--model",
        choices=PREDICTION_MODELS,
        help="energy model (default: anneal for EAM and MEAM, otherwise thermal, unless an option of a 0 K fit is set)",
    )
    group.add_argument(
        "--precision",
        type=float,
        help="target standard error of alpha (default: 0.002 to 0.005 for anneal, 0.007 for thermal)",
    )
    group.add_argument(
        "--budget",
        type=int,
        metavar="CALLS",
        help="maximum number of force calls (default: 6,000,000 / atom count for anneal, 40,000 for thermal)",
    )


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("composition", help=COMPOSITION_HELP)
    parser.add_argument(
        "--temperature", type=float, required=True, metavar="KELVIN", help="equilibration temperature in K"
    )
    add_cell_arguments(
        parser, size="about 2000 sites for anneal, 4000 for interactions", a="relaxed with the potential"
    )
    add_shell_arguments(parser).add_argument(
        "--shells", type=int, help="number of neighbor shells (default: 2 for alpha; selected from the data for V)"
    )
    source = add_potential_arguments(parser, multiple=True, required=True)
    source.add_argument(
        "--interactions",
        type=as_input_path,
        metavar="FILE",
        help="saved interactions or a table of V in eV, instead of a fit",
    )
    source.add_argument(
        "--data",
        type=as_input_path,
        nargs="+",
        metavar="FILE",
        help="fit to existing calculations in these files, or in directories of VASP or ATAT jobs",
    )
    group = parser.add_argument_group("model")
    add_model_arguments(group)
    group.add_argument(
        "--many-body",
        action=argparse.BooleanOptionalAction,
        help="include triplet and quadruplet terms selected from the data (default: yes, unless --shells is set)",
    )
    group.add_argument(
        "--database",
        type=as_database_path,
        metavar="FILE",
        help="ASE database for the anneal and thermal models; a rerun resumes from it (default: none)",
    )
    group.add_argument("--energy-key", metavar="NAME", help="key of the energy in the --data files (default: detected)")
    group.add_argument("--method", choices=FIT_METHODS, help="method of a 0 K fit (default: regression)")
    group.add_argument("--cells", type=int, help="number of random training cells (default: 200, or 10 per parameter)")
    group.add_argument("--relax", action="store_true", help="relax the ions of each training cell")
    add_parallel_arguments(parser)
    sampling = parser.add_argument_group("Monte Carlo")
    sampling.add_argument(
        "--sweeps", type=int, help="lattice Monte Carlo sweeps (default: 2000, or fewer with many-body terms)"
    )
    sampling.add_argument(
        "--scan",
        type=make_list_parser(float, "400,800,1200"),
        metavar="KELVINS",
        help="additional temperatures in K, such as 400,800,1200; each has a separate anneal or thermal fit",
    )
    sampling.add_argument(
        "--check",
        nargs="?",
        type=int,
        const=DEFAULT_CHECK_SWEEPS,
        default=0,
        metavar="SWEEPS",
        help="validate the interactions against MC/MD with the potential (default length: %(const)s sweeps)",
    )
    add_seed_argument(sampling)
    output = parser.add_argument_group("output")
    output.add_argument(
        "-o",
        "--output",
        type=as_output_path,
        metavar="FILE",
        help="save alpha for 'sroase design --target', as .json or .csv",
    )
    output.add_argument(
        "--save-interactions",
        type=as_output_path,
        metavar="FILE",
        help="save the interactions, as .json with all terms or as .csv with V only",
    )
    output.add_argument(
        "--write-cells",
        type=as_output_path,
        metavar="FILE",
        help=f"write the {DEFAULT_NEXT_CELL_COUNT} cells that best discriminate between the candidate models, as "
        "FILE-1, FILE-2, ...",
    )
    add_figure_arguments(output, "predict.png", "alpha against temperature, or for each potential")


def _list_cell_paths(args: argparse.Namespace) -> list[str]:
    if args.write_cells is None:
        return []
    path = Path(args.write_cells)
    return [str(path.with_name(f"{path.stem}-{number + 1}{path.suffix}")) for number in range(DEFAULT_NEXT_CELL_COUNT)]


def adjust_paths(args: argparse.Namespace, paths: Paths) -> None:
    paths.outputs["write_cells"] = _list_cell_paths(args)


def _check_options(args: argparse.Namespace) -> None:
    compute_kT(args.temperature)
    if (args.lattice is None) == (args.structure is None):
        raise InputError("Give either --lattice fcc (or bcc, hcp, sc, diamond) or --structure FILE.")
    if args.check and (args.interactions or args.data):
        raise InputError("--check requires --potential, and is invalid with --interactions or --data.")
    for name in ("method", "model", "cells", "relax", "database") if args.data else ():
        if getattr(args, name) not in (None, False, FIT_METHODS[0]):
            raise InputError(
                f"--{name} is invalid with --data, whose energies are already calculated. Remove it. Use --shells "
                "and --many-body to select the terms of the fit."
            )
    if args.write_cells and not (args.data or args.interactions):
        raise InputError("--write-cells requires --data or --interactions.")
    if len(get_potential_names(args)) > 1 and (args.output or args.save_interactions):
        raise InputError("-o and --save-interactions require one potential. Remove them, or give one --potential.")


def _load_or_fit_interactions(
    args: argparse.Namespace, lattice: str | Atoms, report: Progress
) -> PairInteractions | None:
    if args.data is None:
        return None if args.interactions is None else PairInteractions.read(args.interactions)
    fit_options = {"shells": args.shells, "many_body": args.many_body, "sites": args.sites, "key": args.energy_key}
    structures = read_calculations(args.data, args.format, args.types)
    return fit_energies(structures, args.composition, lattice=lattice, progress=report, **fit_options)


def _add_temperature_scan(args: argparse.Namespace, result: Prediction, options: dict[str, Any]) -> Prediction:
    """Add a temperature scan with fixed interactions to ``result``. Warn if they are specific to one temperature."""
    scan_options = {name: options[name] for name in ("lattice", "a", "c", "size", "sweeps", *get_shell_options(args))}
    scan_options |= {
        "temperatures_K": np.round(np.array(_PLOT_TEMPERATURE_FACTORS) * args.temperature, 6).tolist(),
        "seed": result.seed,
    }
    with capture_warnings(silent=True):
        scan_result = predict(
            args.composition, temperature_K=args.temperature, interactions=result.interactions, **scan_options
        )
    warn(*result.interactions.notes_at(_PLOT_TEMPERATURE_FACTORS[0] * args.temperature))
    return replace(result, scan=scan_result.scan)


def _report_prediction(args: argparse.Namespace, result: Prediction, options: dict[str, Any]) -> None:
    """Print ``result`` and write its files, before the slower temperature scan for ``--plot``."""
    paths = {"output": args.output, "plot": args.plot}
    hint = not (args.output or args.plot) and "Add -o target.json to save a target for 'sroase design', or --plot."
    scan = len(result.scan) > 1 and result.scan
    emit(args, result.as_dict() | paths, result.heading(), result.interactions, result, scan, hint)
    save(args, args.output, lambda path: result.target.write(path), ", for 'sroase design --target'")
    save(args, args.save_interactions, result.interactions.write)
    for path, atoms in zip(_list_cell_paths(args), result.next_cells() if args.write_cells else (), strict=False):
        save(args, path, partial(write, atoms=atoms))
    if args.plot is not None and not args.scan:
        result = _add_temperature_scan(args, result, options)
        emit(args, result.as_dict() | paths, result.scan)
    interactions = None if args.scan and result.model in ("anneal", "thermal") else result.interactions
    plot = partial(plot_temperature, result.scan, temperature_K=args.temperature, interactions=interactions)
    save(args, args.plot, partial(plot, title=result.heading()))


def run(args: argparse.Namespace) -> int:
    _check_options(args)
    lattice = args.lattice or read_structure(args.structure, args)
    if isinstance(lattice, Atoms) and Path(args.output or "").suffix.lower() == ".csv":
        shells = find_sublattice_shells(lattice, 1, **get_shell_options(args))
        if not shells.uniform and compute_regions(lattice, shells.sublattices or None).defects.any():
            raise InputError(
                f"A cell with defects gives a target by region, which {args.output} cannot store. Use .json."
            )
    names = "a c size sweeps seed shells model precision budget database method cells relax check"
    options: dict[str, Any] = {name: getattr(args, name) for name in names.split()} | dict(get_shell_options(args))
    options |= {
        "lattice": lattice,
        "temperature_K": args.temperature,
        "many_body": None if args.data else args.many_body,
    }
    with track_stages("predict") as report, open_optional_executor(args) as executor:
        interactions = _load_or_fit_interactions(args, lattice, report)
        calcs = load_calculators(args, symbols=parse_alloy(args.composition)) if interactions is None else []
        # By default, slow work runs on all cores, and a single anneal runs in this process with threads.
        use_all_cores = args.relax or args.model == "relaxed" or not all(map(has_local_model, calcs))
        options |= {
            "temperatures_K": args.scan or (),
            "executor": executor or (None if use_all_cores else ...),
            "progress": report,
        }
        if len(calcs) > 1:
            result: Comparison | Prediction = compare_potentials(args.composition, calcs, **options)
        else:
            result = predict(args.composition, *calcs, interactions=interactions, **options)
    if isinstance(result, Comparison):
        emit(args, result.as_dict() | {"plot": args.plot}, result)
        save(args, args.plot, result.plot)
    else:
        _report_prediction(args, result, options)
    return 0
