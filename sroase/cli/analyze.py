"""sroase analyze: the short-range order of a structure or a trajectory."""

import argparse
from collections.abc import Callable
from dataclasses import replace
from functools import partial

from sroase.cli.alloy import add_cluster_argument, add_shell_arguments, get_shell_options
from sroase.cli.files import add_file_arguments
from sroase.cli.output import add_figure_arguments, create_progress_bar, emit, save
from sroase.cli.paths import as_input_path, as_output_path
from sroase.cli.profile import add_profile_arguments, check_profile_arguments
from sroase.core.errors import InputError
from sroase.io.formats import get_output_format
from sroase.io.read import get_natural_sort_key, iread, parse_index
from sroase.io.write import check_output, write
from sroase.order.alpha import SEGREGATION_WARNING, annotate_per_atom_alpha, warn_if_segregated
from sroase.order.clusters import count_clusters
from sroase.order.frames import process_frames
from sroase.order.profile import DefectProfileObserver, ProfileObserver
from sroase.order.region_target import RegionTarget
from sroase.order.series import OrderObserver
from sroase.order.target import SROTarget
from sroase.order.vectors import alpha_by_vector
from sroase.plot.clusters import plot_clusters
from sroase.plot.gui import view
from sroase.plot.order import plot_order
from sroase.plot.profile import plot_profile
from sroase.plot.series import plot_trajectory


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "file",
        type=as_input_path,
        nargs="+",
        help="structure or trajectory; multiple files form one trajectory, in numerical order",
    )
    add_file_arguments(parser)
    parser.add_argument(
        "--index",
        default=":",
        help="frame index from 0, or a slice such as 100::10 or --index=-5: (default: all frames)",
    )
    add_shell_arguments(parser).add_argument("--shells", type=int, help="number of neighbor shells (default: 2)")
    add_cluster_argument(
        parser,
        nargs="?",
        const=[],
        help="score the last frame as in 'sroase sqs', with these maximum pair, triplet and quadruplet diameters "
        "in angstrom (default: chosen from the cell size)",
    )
    output = parser.add_argument_group("output")
    output.add_argument(
        "-o",
        "--output",
        type=as_output_path,
        metavar="FILE",
        help="write the last frame with per-atom alpha and defect labels, as .extxyz",
    )
    add_profile_arguments(output, csv="write alpha as CSV, one row per frame, or the --profile")
    output.add_argument(
        "--save-target",
        type=as_output_path,
        metavar="FILE",
        help="save the order of the last frame (by region if segregated), or the --profile, for 'design --target'",
    )
    output.add_argument(
        "--triplets", action="store_true", help="also count the smallest triplets, and include them in the target"
    )
    output.add_argument(
        "--vectors",
        type=int,
        metavar="N",
        help="also resolve alpha by the N shortest lattice vectors, and include them in the target",
    )
    add_figure_arguments(
        output, "alpha.png", "alpha and an atomic layer, alpha along a trajectory, or the --profile", gui=True
    )


def run(args: argparse.Namespace) -> int:
    check_profile_arguments(args)
    if args.save_target and sum([args.triplets, args.vectors is not None, args.profile is not None]) > 1:
        raise InputError("--save-target supports only one of --triplets, --vectors and --profile. Use separate runs.")
    if args.output is not None:
        check_output(args.output)
        if get_output_format(args.output, None) != "extxyz":
            raise InputError(f"The format of {args.output} cannot store per-atom alpha. Use the extension .extxyz.")
    options, files = get_shell_options(args), sorted(args.file, key=get_natural_sort_key)
    read_options = {"index": args.index, "format": args.format, "types": args.types}
    order_observer = OrderObserver(args.shells, **options)
    has_profile = args.profile is not None
    profile_observer = (
        ProfileObserver(args.profile, order_observer.shells, width=args.bin_width)
        if has_profile
        else DefectProfileObserver(order_observer.shells)
    )
    with create_progress_bar("analyze", "frames") as bar:
        process_frames(
            iread(files, **read_options), order_observer.observe, profile_observer.observe, lambda _: bar.update()
        )
    series = order_observer.result()
    atoms, last_order = series.atoms, warn_if_segregated(series.atoms, series.order)
    series = replace(series, frames=_get_frame_indices(args.index, len(series)), order=last_order)
    data, tables = series.as_dict(), list[object]()
    if len(series) == 1:
        tables.append(last_order)
    elif not has_profile:  # A long per-frame table would obscure the profile.
        tables.append(series)
    get_target: Callable[[], SROTarget | RegionTarget] = partial(SROTarget.from_order, last_order)
    plot = partial(plot_order, atoms, last_order) if len(series) == 1 else partial(plot_trajectory, series)
    if len(profile_observer.series):
        profile = profile_observer.result(discard=0)
        data["profile" if has_profile else "regions"] = profile.as_dict()
        tables.append(profile)
        if has_profile or SEGREGATION_WARNING in last_order.notes:  # Cell-averaged alpha cannot reproduce segregation.
            get_target = partial(RegionTarget.from_profile, profile)
    if args.triplets:
        target = SROTarget.from_atoms(atoms, args.shells, triplets=True, **options)
        assert target.triplets is not None
        data["triplets"], get_target = target.triplets.as_dict(), lambda: target
        tables.append(target.triplets.table(target.composition))
    if args.vectors is not None:
        vectors = alpha_by_vector(atoms, args.vectors, sites=args.sites, reference=options["reference"])
        data["by_vector"], get_target = vectors.as_dict(), lambda: vectors.target
        tables.append(vectors)
    if args.clusters is not None:
        clusters = count_clusters(atoms, args.clusters or None, sites=args.sites)
        data, plot = data | clusters.as_dict(), partial(plot_clusters, clusters)
        tables += [clusters.probabilities(), clusters]
    emit(args, data, *tables)
    save(args, args.output, lambda path: write(path, annotate_per_atom_alpha(atoms, last_order)))
    save(args, args.csv, profile.write if has_profile else series.write)
    save(args, args.save_target, lambda path: get_target().write(path))
    save(args, args.plot, partial(plot_profile, profile) if has_profile else plot)
    if args.gui:
        view(iread(files, **read_options), args.shells, **options)
    return 0


def _get_frame_indices(text: str, count: int) -> range:
    """Return the file indices of the frames that ``--index`` selects. A negative index counts from the end."""
    index = parse_index(text)
    start, step = (index, 1) if isinstance(index, int) else (index.start, index.step or 1)
    start = (0 if step > 0 else -1) if start is None else start
    return range(start, start + count * step, step)
