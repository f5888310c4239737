"""sroase anneal: hybrid Monte Carlo / molecular dynamics with an interatomic potential."""

import argparse
import os
import sys
from dataclasses import replace
from functools import partial
from typing import Any

from ase import Atoms

from sroase.cli.alloy import add_pinned_argument, add_seed_argument, add_shell_arguments, get_shell_options
from sroase.cli.backend import add_potential_arguments, load_calculator
from sroase.cli.files import (
    add_file_arguments,
    add_type_order_argument,
    check_structure_outputs,
    get_lammps_types,
    read_structure,
    save_structure,
)
from sroase.cli.output import (
    NO_OUTPUT_HINT,
    add_figure_arguments,
    emit,
    format_duration,
    print_diagnostic,
    save,
    track_stages,
)
from sroase.cli.parallel import add_parallel_arguments, open_requested_executor
from sroase.cli.paths import Paths, as_input_path, as_output_path
from sroase.cli.profile import add_profile_arguments, check_profile_arguments, report_profile
from sroase.cli.values import make_list_parser
from sroase.core.errors import CalculationError, InputError
from sroase.core.files import add_path_tag
from sroase.core.provenance import record_seed
from sroase.core.validation import resolve_seed
from sroase.plot.series import plot_anneal
from sroase.plot.temperature import plot_temperature
from sroase.sampling.montecarlo import DEFAULT_COOLING_SWEEPS, DEFAULT_MAX_SWEEPS, DEFAULT_PRECISION
from sroase.sampling.montecarlo_md import MonteCarloMD
from sroase.structure.composition import parse_composition
from sroase.workflows.anneal import AnnealOptions, AnnealRun, RunSpec, list_run_specs, run_anneal, run_anneals

_TYPICAL_SWEEPS = (60, 300)  # Sweeps to convergence, for the time estimate.
_PER_RUN_OUTPUTS = ("output", "save_target", "trajectory", "restart", "csv")  # Written separately for each run.


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", type=as_input_path, help="initial structure; the last frame is used")
    parser.add_argument(
        "--temperature",
        type=make_list_parser(float, "800 or 600,800"),
        required=True,
        metavar="KELVIN",
        help="annealing temperature in K; multiple values, such as 600,800, run in parallel",
    )
    parser.add_argument(
        "--reservoir",
        metavar="FORMULA",
        help="bulk composition for the semi-grand-canonical ensemble (default: fixed composition)",
    )
    parser.add_argument(
        "--fixed-cell", action="store_true", help="keep the cell fixed (default: allow thermal expansion)"
    )
    add_seed_argument(parser)
    add_file_arguments(parser)
    add_potential_arguments(parser, required=True)
    run = parser.add_argument_group("sampling")
    run.add_argument(
        "--sweeps", type=int, help="total number of sweeps, including those before a restart (default: until converged)"
    )
    run.add_argument(
        "--precision",
        type=float,
        default=DEFAULT_PRECISION,
        help="standard error of alpha at convergence (default: %(default)s)",
    )
    run.add_argument(
        "--max-sweeps",
        type=int,
        default=DEFAULT_MAX_SWEEPS,
        help="maximum number of sweeps if not converged (default: %(default)s)",
    )
    run.add_argument(
        "--cool-from",
        type=float,
        metavar="KELVIN",
        help="initial temperature in K of a constant-rate cooling ramp (default: no ramp)",
    )
    run.add_argument(
        "--cooling-sweeps",
        type=int,
        default=DEFAULT_COOLING_SWEEPS,
        help="additional sweeps for the cooling ramp (default: %(default)s)",
    )
    run.add_argument(
        "--step", type=float, default=1.0, help="scale factor of the tuned MD time step, from 0.01 to 1 (default: 1)"
    )
    run.add_argument(
        "--runs", type=int, default=1, help="independent runs per temperature, up to 1000 in total (default: 1)"
    )
    add_parallel_arguments(parser)
    sites = add_shell_arguments(parser)
    sites.add_argument("--shells", type=int, help="number of neighbor shells (default: 2)")
    add_pinned_argument(sites)
    output = parser.add_argument_group("output")
    output.add_argument(
        "-o",
        "--output",
        type=as_output_path,
        metavar="FILE",
        help="write the final structure; extxyz includes the mean site occupancies",
    )
    output.add_argument(
        "--quench", action="store_true", help="relax the output structure at 0 K (default: keep thermal displacements)"
    )
    add_type_order_argument(output)
    add_profile_arguments(output)
    output.add_argument(
        "--save-target",
        type=as_output_path,
        metavar="FILE",
        help="save the mean order, by region or --profile where applicable, for 'design --target'",
    )
    output.add_argument(
        "--trajectory",
        type=as_output_path,
        metavar="FILE",
        help="write the structure after each sweep, as an ASE .traj file",
    )
    output.add_argument(
        "--restart", type=as_output_path, metavar="FILE", help="checkpoint file; the run resumes from it if it exists"
    )
    add_figure_arguments(output, "anneal.png", "the profile, or else alpha against sweeps or temperature")


def adjust_paths(args: argparse.Namespace, paths: Paths) -> None:
    starts = list_run_specs(args.temperature, args.runs, 0)
    if len(starts) == 1:
        paths.replaceable = None if args.restart else args.file
        return
    for name in _PER_RUN_OUTPUTS:
        paths.outputs[name] = [add_path_tag(path, start.tag) for path in paths.outputs[name] for start in starts]
    paths.unlocked |= {"restart", "trajectory"}


def run(args: argparse.Namespace) -> int:
    check_profile_arguments(args)
    if args.profile is None and args.csv is not None:
        raise InputError("--csv requires --profile, such as --profile z.")
    if args.quench and args.output is None:
        raise InputError("--quench requires an output structure. Add -o FILE.")
    starts = list_run_specs(args.temperature, args.runs, resolve_seed(args.seed))
    atoms = read_structure(args.file, args)
    species = {*atoms.symbols.species(), *(() if args.reservoir is None else parse_composition(args.reservoir))}
    check_structure_outputs(args, species, args.output)
    names = "shells", "restart", "pinned", "trajectory", "reservoir", "cooling_sweeps", "step", "profile", "bin_width"
    sampler_options = {name: getattr(args, name) for name in names} | get_shell_options(args)
    sampler_options |= {
        "calc": load_calculator(args, symbols=species),
        "expand": not args.fixed_cell,
        "cool_from_K": args.cool_from,
    }
    options = AnnealOptions(args.sweeps, args.precision, args.max_sweeps, args.quench, sampler_options)
    error = (_run_single if len(starts) == 1 else _run_multiple)(args, atoms, options, starts)
    if error is not None:
        raise error
    return 0


def _check_and_print_estimate(args: argparse.Namespace, sampler: MonteCarloMD) -> None:
    if (args.profile is not None or sampler.has_defects) and (args.save_target or "").lower().endswith(".csv"):
        raise InputError(f"A target by region or by --profile is saved as JSON. End {args.save_target!r} in .json.")
    sweep_seconds, remaining_ramp_sweeps = sampler.estimate(), sampler.cooling_sweeps - sampler.sweeps
    if args.sweeps is not None:
        estimate = f"the run about {format_duration(sweep_seconds * max(0, args.sweeps + remaining_ramp_sweeps))}"
    else:
        low, high = (
            format_duration(sweep_seconds * (count + max(remaining_ramp_sweeps, 0))) for count in _TYPICAL_SWEEPS
        )
        estimate = f"convergence typically {low} to {high}"
    summary = f"{len(sampler.atoms):,} atoms by {sampler.route}"
    print(
        f"sroase: {summary}. A sweep takes about {format_duration(sweep_seconds)}, and {estimate}.",
        file=sys.stderr,
        flush=True,
    )


def _save_run(args: argparse.Namespace, run: AnnealRun) -> None:
    """Write the output files of ``run``, if it has a result."""
    if (result := run.result) is None or run.structure is None:
        return
    if run.spec.tag:
        paths = {name: add_path_tag(path, run.spec.tag) for name in _PER_RUN_OUTPUTS if (path := getattr(args, name))}
        args = argparse.Namespace(**vars(args) | paths | {"plot": None})
    save_structure(args, args.output, run.structure)
    save(args, args.save_target, lambda path: result.get_target().write(path))
    if result.profile is not None:
        report_profile(args, result.profile)
    elif run.alpha_series is not None:
        save(args, args.plot, partial(plot_anneal, result, run.alpha_series))


def _run_single(
    args: argparse.Namespace, atoms: Atoms, options: AnnealOptions, starts: list[RunSpec]
) -> BaseException | None:
    with track_stages("anneal") as progress:
        options = replace(options, sampler_options=options.sampler_options | {"progress": progress})
        run = run_anneal(atoms, options, starts[0]._replace(tag=""), partial(_check_and_print_estimate, args))
    assert run.structure is not None
    record_seed(run.spec.seed)
    if run.result is not None:
        types = get_lammps_types(args, args.output, run.structure)
        data = {"seed": run.spec.seed, "cell": run.structure.cell.array, "output": args.output, "types": types}
        hint = f" {NO_OUTPUT_HINT}" if args.output is None else ""
        emit(args, run.result.as_dict() | data, run.result, f"Seed {run.spec.seed}.{hint}")
        _save_run(args, run)
    elif args.output is not None and os.path.exists(args.output):
        print_diagnostic("note", f"The run has no result, so {args.output} is unchanged.")
    elif args.output is not None and (run.structure != atoms or isinstance(run.error, CalculationError)):
        save_structure(args, args.output, run.structure)
        print_diagnostic("note", f"The run has no result. {args.output} holds the last structure before it stopped.")
    else:
        print_diagnostic("note", "The run stopped before it had a result, so no result was written.")
    return run.error


def _run_multiple(
    args: argparse.Namespace, atoms: Atoms, options: AnnealOptions, starts: list[RunSpec]
) -> BaseException | None:
    probe_options: dict[str, Any] = options.sampler_options | {
        "restart": None,
        "trajectory": None,
        "seed": starts[0].seed,
    }
    _check_and_print_estimate(args, MonteCarloMD(atoms.copy(), max(args.temperature), **probe_options))
    with track_stages("anneal") as progress, open_requested_executor(args) as executor:
        anneals, error = run_anneals(atoms, options, starts, executor, progress, partial(_save_run, args))
    if anneals is not None:
        outputs = [args.output and add_path_tag(args.output, start.tag) for start in anneals.starts]
        emit(args, anneals.as_dict() | {"outputs": outputs}, anneals)
        save(args, args.plot, partial(plot_temperature, anneals))
    return error
