"""sroase sqs: a special quasirandom structure, or a small cell with a target order."""

import argparse
import math

from ase import Atoms

from sroase.cli.alloy import (
    COMPOSITION_HELP,
    add_cell_arguments,
    add_cluster_argument,
    add_seed_argument,
    add_sites_argument,
    build_cell,
    check_designed_outputs,
    fill_partial_occupancies,
)
from sroase.cli.files import add_type_order_argument, get_lammps_types, save_structure
from sroase.cli.output import NO_OUTPUT_HINT, add_figure_arguments, create_progress_bar, emit, save, track_progress
from sroase.cli.paths import Paths, as_output_path
from sroase.cli.target import add_target_arguments, apply_target_lattice, read_target
from sroase.core.errors import InputError
from sroase.core.files import add_path_tag, is_document
from sroase.core.text import read_text
from sroase.core.validation import validate_integer
from sroase.design.sqs.problem import check_size
from sroase.design.sqs.run import MAX_SQS_CELLS, SHAPES, sqs
from sroase.lattice.build import repeat_cell, validate_per_axis
from sroase.order.target import parse_sublattices
from sroase.plot.clusters import plot_clusters
from sroase.structure.sublattices import select_sublattices


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("composition", nargs="?", help=f"{COMPOSITION_HELP} (default: that of --structure or --target)")
    add_cell_arguments(parser, size="search over cell shapes")
    add_target_arguments(parser, random=True)
    search = parser.add_argument_group("search")
    search.add_argument(
        "--natoms", type=int, help="number of sites in the cell (default: that of --structure or --size)"
    )
    search.add_argument(
        "--shapes",
        choices=SHAPES,
        default=SHAPES[0],
        help="supercell shapes to search; compact cells suit DFT (default: %(default)s)",
    )
    add_cluster_argument(
        search, help="maximum pair, triplet and quadruplet diameters in angstrom (default: chosen from the cell size)"
    )
    add_sites_argument(search)
    search.add_argument(
        "--count", type=int, default=1, help="number of inequivalent cells, written as NAME, NAME-2, ... (default: 1)"
    )
    search.add_argument("--effort", type=float, default=1.0, help="scale factor of the search length (default: 1)")
    search.add_argument(
        "--time-limit", type=float, metavar="SECONDS", help="time limit of the search in seconds (default: none)"
    )
    add_seed_argument(search)
    output = parser.add_argument_group("output")
    output.add_argument(
        "-o",
        "--output",
        type=as_output_path,
        metavar="FILE",
        help="write the cell, as POSCAR, .cif, .extxyz, bestsqs.out or another format",
    )
    add_type_order_argument(output)
    add_figure_arguments(output, "sqs.png", "the deviation of each cluster correlation from its target")


def _build_search_cell(args: argparse.Namespace, composition: dict[str, float] | None) -> Atoms:
    """Build the lattice or read the structure. ``--size`` is validated before the cell is repeated."""
    unit = build_cell(argparse.Namespace(**vars(args) | {"size": None, "default_size": 1}), composition)
    if args.size is None:
        return unit
    check_size(len(unit) * math.prod(validate_per_axis("size", args.size)))
    return repeat_cell(unit, args.size)


def _list_output_paths(args: argparse.Namespace) -> list[str]:
    numbers = range(2, validate_integer("--count", args.count, 1, MAX_SQS_CELLS) + 1)
    return [] if args.output is None else [args.output, *(add_path_tag(args.output, str(number)) for number in numbers)]


def adjust_paths(args: argparse.Namespace, paths: Paths) -> None:
    paths.outputs["output"] = _list_output_paths(args)


def run(args: argparse.Namespace) -> int:
    paths = _list_output_paths(args)
    if args.natoms is not None and args.size is not None:
        raise InputError("--size fixes the cell, and --natoms searches for one. Give one of them.")
    if args.natoms is None and args.size is None and args.structure is None:
        raise InputError("No size was given. Add --natoms 32, or --size 2 for a box of conventional cells.")
    compositions = None if args.composition is None else parse_sublattices(args.composition)
    saved_target = read_target(args, compositions) if args.target and is_document(read_text(args.target)) else None
    compositions, lattice_note = (
        compositions or (saved_target.sublattices if saved_target else None),
        apply_target_lattice(args, saved_target),
    )
    atoms = _build_search_cell(args, next(iter(compositions.values())) if compositions else None)
    compositions = compositions or {
        sublattice.number: sublattice.composition for sublattice in select_sublattices(atoms, args.sites)
    }
    target = saved_target or (read_target(args, compositions) if args.alpha or args.target else None)
    check_designed_outputs(
        args, atoms, [symbol for composition in compositions.values() for symbol in composition], *paths
    )
    names = "clusters", "shapes", "sites", "count", "effort", "time_limit", "seed"
    with create_progress_bar("sqs", "%") as bar:
        options = {name: getattr(args, name) for name in names}
        is_named_lattice = args.lattice is not None and args.size is None
        result = sqs(
            compositions,
            args.lattice if is_named_lattice else atoms,
            args.natoms,
            a=args.a if is_named_lattice else None,
            c=args.c if is_named_lattice else None,
            target=target,
            progress=track_progress(bar),
            **options,
        )
    paths = paths[: len(result.cells)]
    for path, cell in zip(paths, result.cells, strict=False):
        fill_partial_occupancies(path, cell, result.seed)
    types = get_lammps_types(args, args.output, result.cells[0])
    data = result.as_dict() | {"output": args.output, "outputs": paths, "plot": args.plot, "types": types}
    emit(args, data, result.clusters.probabilities(), result, lattice_note, "" if paths else NO_OUTPUT_HINT)
    for path, cell in zip(paths, result.cells, strict=False):
        save_structure(args, path, cell)
    if result.interrupted:
        raise KeyboardInterrupt
    save(args, args.plot, lambda path: plot_clusters(result.clusters, path))
    return 0
