"""sroase design: a structure with a target short-range order."""

import argparse
from contextlib import suppress
from typing import Any

from ase import Atoms

from sroase.cli.alloy import (
    COMPOSITION_HELP,
    add_cell_arguments,
    add_pinned_argument,
    add_seed_argument,
    add_shell_arguments,
    build_cell,
    check_designed_outputs,
    fill_partial_occupancies,
    get_shell_options,
)
from sroase.cli.files import add_type_order_argument, get_lammps_types, save_structure
from sroase.cli.output import NO_OUTPUT_HINT, add_figure_arguments, create_progress_bar, emit, save
from sroase.cli.paths import Paths, as_input_path, as_output_path
from sroase.cli.target import add_target_arguments, apply_target_lattice, read_target
from sroase.core.errors import InputError
from sroase.core.files import is_document
from sroase.core.text import read_text
from sroase.core.validation import validate_positive
from sroase.design.designer import DEFAULT_TOL, OrderDesigner
from sroase.design.regions.designer import RegionDesigner
from sroase.design.swaps.armc import ARMCDesigner
from sroase.io.write import check_output
from sroase.order.region_target import RegionTarget, is_region_target_file
from sroase.order.target import SROTarget
from sroase.plot.gui import view
from sroase.plot.order import plot_design
from sroase.structure.formula import count_element_amounts, format_amounts
from sroase.structure.split import remove_split_positions
from sroase.structure.sublattice_species import strip_sublattice_number
from sroase.structure.sublattices import select_sublattices

_PAPER_TEMPERATURE = 1e-3


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "composition",
        nargs="?",
        help=f"{COMPOSITION_HELP}; separate sublattices by colons, as in La3Sr2:Fe4Co (default: that of a saved"
        " --target, or else of --structure)",
    )
    add_cell_arguments(parser, size=10, a="that of a predicted --target, or else from the pure elements")
    add_target_arguments(parser)
    sites = add_shell_arguments(parser)
    add_pinned_argument(sites)
    method = parser.add_argument_group("method")
    method.add_argument(
        "--method",
        choices=["armc", "gradient", "hybrid"],
        default="armc",
        help="optimizer: swap annealing, gradient descent, or gradient descent with a free-energy term (default: armc)",
    )
    method.add_argument(
        "--tol", type=float, default=DEFAULT_TOL, help="maximum absolute error in alpha (default: %(default)s)"
    )
    method.add_argument("--steps", type=int, help="maximum number of steps (default: until converged or stalled)")
    add_seed_argument(method)
    method.add_argument(
        "--no-polish", action="store_true", help="skip the final swap refinement of the gradient and hybrid methods"
    )
    method.add_argument("--paper", action="store_true", help="use the settings of the source paper, for comparison")
    method.add_argument(
        "--interactions",
        type=as_input_path,
        metavar="FILE",
        help="pair interactions for the hybrid method, as saved by 'sroase predict'",
    )
    method.add_argument(
        "--temperature", type=float, metavar="KELVIN", help="temperature in K of the free energy in the hybrid method"
    )
    output = parser.add_argument_group("output")
    output.add_argument(
        "-o",
        "--output",
        type=as_output_path,
        metavar="FILE",
        help="write the structure, as .extxyz, .data, POSCAR, .cif or another format",
    )
    add_type_order_argument(output)
    output.add_argument(
        "--trajectory",
        type=as_output_path,
        metavar="FILE",
        help="write the best structure at each step, as an ASE .traj file",
    )
    add_figure_arguments(output, "design.png", "alpha, an atomic layer and the convergence", gui=True)


def adjust_paths(args: argparse.Namespace, paths: Paths) -> None:
    paths.replaceable = args.structure


def run(args: argparse.Namespace) -> int:
    _check_options(args)
    atoms, target, lattice_note = _build_cell_and_target(args)
    check_designed_outputs(args, atoms, map(strip_sublattice_number, target.species), args.output)
    designer = _create_designer(args, atoms, target)
    interrupted = True
    with create_progress_bar("design", "steps") as bar, suppress(KeyboardInterrupt):
        if not bar.disable:
            designer.attach(lambda: bar.set_postfix(error=designer.history[-1]["error"], refresh=False))
            designer.attach(bar.update)
        designer.run(args.tol, args.steps)
        interrupted = False
    result = designer.result
    fill_partial_occupancies(args.output, atoms, designer.seed)
    formula, types = format_amounts(count_element_amounts(atoms)), get_lammps_types(args, args.output, atoms)
    data = {"method": args.method, "output": args.output, "plot": args.plot, "types": types, "formula": formula}
    notes = [
        lattice_note,
        f"Formula: {formula}" if designer.shells.sublattices else "",
        "" if args.output else NO_OUTPUT_HINT,
    ]
    emit(args, result.as_dict() | data, result, "\n".join(filter(None, notes)))
    save_structure(args, args.output, atoms)
    if interrupted:
        raise KeyboardInterrupt
    save(args, args.plot, lambda path: plot_design(designer, path))
    if args.gui:
        view(designer)
    return 0 if result.converged else 1


def _check_options(args: argparse.Namespace) -> None:
    validate_positive("--tol", args.tol, allow_zero=True)
    is_hybrid = args.method == "hybrid"
    if (args.interactions is not None) != is_hybrid or (args.temperature is not None) != is_hybrid:
        raise InputError(
            "--method hybrid, --interactions and --temperature require each other. Give all three, or none."
        )
    if args.no_polish and args.method == "armc":
        raise InputError("--no-polish is invalid with --method armc. Add --method gradient, or remove it.")
    if args.output is not None:
        check_output(args.output, types=args.type_order)


def _build_cell_and_target(args: argparse.Namespace) -> tuple[Atoms, SROTarget | RegionTarget, str]:
    """Return the cell, the target and a note on the lattice. The target is validated before a large cell is built."""
    if args.target is not None and is_region_target_file(args.target):
        if args.composition is not None or args.weights is not None or args.method != "armc" or args.paper:
            raise InputError(
                f"{args.target} is a target by region, which defines its compositions and method. Remove the "
                "composition, --weights, --method and --paper."
            )
        region_target = RegionTarget.read(args.target)
        return build_cell(args, dict.fromkeys(region_target.species, 1.0)), region_target, ""
    if args.composition is not None or args.structure is None or (args.target and is_document(read_text(args.target))):
        target = read_target(args, args.composition)
        lattice_note = apply_target_lattice(args, target)
        return build_cell(args, target.composition), target, lattice_note
    atoms = build_cell(args, None)
    sublattices = select_sublattices(remove_split_positions(atoms), args.sites)
    return atoms, read_target(args, {sublattice.number: sublattice.composition for sublattice in sublattices}), ""


def _create_designer(
    args: argparse.Namespace, atoms: Atoms, target: SROTarget | RegionTarget
) -> OrderDesigner | RegionDesigner:
    options: dict[str, Any] = {"seed": args.seed, "pinned": args.pinned, "trajectory": args.trajectory}
    options |= get_shell_options(args)
    if isinstance(target, RegionTarget):
        return RegionDesigner(atoms, target, **options)
    if args.method == "armc":
        return ARMCDesigner(atoms, target, temperature=_PAPER_TEMPERATURE if args.paper else None, **options)

    from sroase.design.gradient.descent import GradientSettings
    from sroase.design.gradient.designer import GradientDesigner

    if args.method == "hybrid":
        from sroase.design.gradient.hybrid import free_energy_loss
        from sroase.models.interactions import PairInteractions

        options["losses"] = [free_energy_loss(PairInteractions.read(args.interactions), temperature_K=args.temperature)]
    settings = GradientSettings.paper() if args.paper else None
    return GradientDesigner(atoms, target, polish=not (args.no_polish or args.paper), settings=settings, **options)
