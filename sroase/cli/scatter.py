"""sroase scatter: the diffuse scattering of a structure, a trajectory or a target."""

import argparse
from collections.abc import Iterator

from ase import Atoms

from sroase.cli.alloy import COMPOSITION_HELP, add_sites_argument
from sroase.cli.files import add_file_arguments
from sroase.cli.output import add_figure_arguments, create_progress_bar, emit, save, track_progress
from sroase.cli.paths import as_input_path, as_output_path
from sroase.cli.values import make_list_parser
from sroase.core.errors import InputError
from sroase.core.files import is_document
from sroase.core.text import read_text
from sroase.core.warning import warn
from sroase.io.read import get_natural_sort_key, iread
from sroase.lattice.build import LATTICES, build_lattice
from sroase.order.scattering.factors import RADIATIONS, as_radiation
from sroase.order.scattering.pattern import (
    DEFAULT_EXTENT,
    DEFAULT_POINT_COUNT,
    DiffusePattern,
    diffuse_scattering,
    make_section_steps,
)
from sroase.order.scattering.section import parse_section
from sroase.order.target import SROTarget
from sroase.plot.scattering import plot_scattering
from sroase.structure.conversion import count_site_amounts
from sroase.structure.sites import select_sites


def _parse_factor(text: str) -> tuple[str, complex]:
    symbol, value = text.split("=")
    return symbol.strip(), complex(value.replace("i", "j").replace(" ", ""))


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "file", nargs="*", type=as_input_path, help="structure, or trajectory whose frames are averaged"
    )
    add_file_arguments(parser)
    parser.add_argument(
        "--index", default=":", help="frame index from 0, or a slice such as 100::10 (default: all frames)"
    )
    add_sites_argument(parser)
    scattering = parser.add_argument_group("scattering")
    scattering.add_argument(
        "--radiation", default="neutron", help=f"radiation type: {', '.join(RADIATIONS)} (default: %(default)s)"
    )
    scattering.add_argument(
        "--factors",
        type=make_list_parser(_parse_factor, "Ni=-8.7,Cu=7.7"),
        help="scattering factors that override the tabulated ones, such as Ni=-8.7 or Gd=6.5-13.82i (in fm for"
        " neutrons, electrons for X-rays, angstrom for electrons)",
    )
    scattering.add_argument(
        "--displacements", action="store_true", help="use the actual atomic positions (default: the lattice sites)"
    )
    smooth = scattering.add_mutually_exclusive_group()
    smooth.add_argument(
        "--smooth",
        type=float,
        metavar="RADIUS",
        help="radius in angstrom at which pair correlations are tapered to zero (default: where they reach the noise)",
    )
    smooth.add_argument("--no-smooth", action="store_true", help="evaluate the direct sum, including speckle")
    scattering.add_argument(
        "--no-symmetry", action="store_true", help="do not average over the point group of the lattice"
    )
    section = parser.add_argument_group("section")
    section.add_argument(
        "--plane",
        "--line",
        default="hk0",
        metavar="INDICES",
        help="reciprocal-space plane, such as hk0, hhl or h,k,1/2, or line, such as h00 or 1,k,0 (default: "
        "%(default)s)",
    )
    section.add_argument(
        "--extent",
        type=make_list_parser(float, "4 or --extent=-2,2"),
        default=[DEFAULT_EXTENT],
        help=f"upper limit of each Miller index, or lower and upper limits (default: {DEFAULT_EXTENT:g})",
    )
    section.add_argument(
        "--points",
        type=int,
        default=DEFAULT_POINT_COUNT,
        help="number of points along each index (default: %(default)s)",
    )
    target = parser.add_argument_group("target, alone or compared with the structure")
    target.add_argument(
        "--target",
        type=as_input_path,
        metavar="FILE",
        help="saved target or table of alpha (default: the target of a designed structure)",
    )
    target.add_argument(
        "--composition", help=f"composition for a table: {COMPOSITION_HELP} (default: that of the structure)"
    )
    target.add_argument("--lattice", choices=list(LATTICES), help="lattice type for a target without a structure")
    target.add_argument(
        "--a", type=float, help="lattice constant for --lattice in angstrom (default: estimated from the pure elements)"
    )
    output = parser.add_argument_group("output")
    output.add_argument(
        "-o", "--output", "--csv", type=as_output_path, metavar="FILE", help="write h, k, l and the intensity as CSV"
    )
    add_figure_arguments(output, "scatter.png", "the section")


def _load_target(args: argparse.Namespace, atoms: Atoms | None) -> SROTarget | None:
    """Return the target from ``--target``, or else from the design record of ``atoms``."""
    if args.target is None:
        record = None if atoms is None else atoms.info.get("sro_design")
        return SROTarget.from_saved(record["target"]) if isinstance(record, dict) and "target" in record else None
    composition = args.composition
    if composition is None and atoms is not None and not is_document(read_text(args.target)):
        composition = count_site_amounts(atoms, select_sites(atoms, args.sites))
    if composition is None and not is_document(read_text(args.target)):
        raise InputError(f"{args.target} is a table, which has no composition. Add --composition, such as Cu85Al15.")
    return SROTarget.read(args.target, composition)


def _calculate_target_pattern(args: argparse.Namespace, atoms: Atoms | None) -> DiffusePattern | None:
    if (target := _load_target(args, atoms)) is None:
        return None
    name, lattice = args.lattice or (target.lattice or {}).get("name"), atoms
    if atoms is None and name is None:
        raise InputError("The target has no lattice. Add --lattice fcc (or bcc, hcp, sc, diamond), or a structure.")
    if atoms is None:
        lattice = name if args.a is None else build_lattice(str(name), 1, target.composition, a=args.a)
    factors = dict(args.factors or ())
    return diffuse_scattering(target, args.radiation, factors=factors, lattice=lattice, sites=args.sites)


def _check_options(args: argparse.Namespace) -> None:
    as_radiation(args.radiation)
    make_section_steps(args.extent, args.points, len(parse_section(args.plane)[1]))
    if not args.file and args.target is None:
        raise InputError("No input was given. Give a structure file or --target FILE.")
    if args.file and (args.lattice or args.a is not None):
        raise InputError("--lattice and --a are invalid with a structure file. Remove them.")
    if not args.file and args.displacements:
        raise InputError("--displacements requires a structure file.")


def run(args: argparse.Namespace) -> int:
    _check_options(args)
    last_frame: list[Atoms] = []

    def iter_frames() -> Iterator[Atoms]:
        for atoms in iread(
            sorted(args.file, key=get_natural_sort_key), index=args.index, format=args.format, types=args.types
        ):
            last_frame[:] = [atoms]
            yield atoms

    patterns: dict[str, DiffusePattern] = {}
    if args.file:
        with create_progress_bar("scatter", "frames") as bar:
            patterns["structure"] = diffuse_scattering(
                iter_frames(),
                args.radiation,
                displacements=args.displacements,
                smooth=not args.no_smooth if args.smooth is None else args.smooth,
                symmetry=not args.no_symmetry,
                factors=dict(args.factors or ()),
                sites=args.sites,
                progress=track_progress(bar),
            )
    try:
        if (target_pattern := _calculate_target_pattern(args, last_frame[0] if last_frame else None)) is not None:
            patterns["target"] = target_pattern
    except (InputError, KeyError, TypeError, ValueError) as error:
        if args.target is not None:
            raise
        warn(f"The design target of the structure is omitted: {error}")
    sections = {
        name: pattern.section(args.plane, extent=args.extent, points=args.points) for name, pattern in patterns.items()
    }
    if len({section.unit for section in sections.values()}) > 1:
        warn(f"The target is omitted: it is in Laue units, and the structure in {sections['structure'].unit}.")
        del sections["target"]
    (name, main_section), *other_sections = sections.items()
    data = (
        patterns[name].as_dict()
        | main_section.as_dict()
        | {name: section.as_dict() for name, section in other_sections}
    )
    hint = "" if args.output or args.plot else "Add -o pattern.csv to save the numbers, or --plot to draw them."
    emit(args, data | {"output": args.output, "plot": args.plot}, *sections.values(), hint)
    save(args, args.output, lambda path: main_section.write(path, **dict(other_sections)))
    save(args, args.plot, lambda path: plot_scattering(sections if other_sections else main_section, path))
    return 0
