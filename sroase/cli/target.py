"""Options that define a target order."""

import argparse
from typing import Any

from sroase.cli.paths import as_input_path
from sroase.cli.values import make_list_parser
from sroase.core.errors import InputError
from sroase.lattice.build import LATTICES
from sroase.order.pairtable import Pair, parse_number, parse_pair
from sroase.order.target import SROTarget, SublatticesLike


def add_target_arguments(parser: argparse.ArgumentParser, *, random: bool = False) -> None:
    """Add the options of `read_target`. If the ``random`` alloy is the default, omit two of them."""
    group = parser.add_argument_group("target")
    alternatives = group.add_mutually_exclusive_group(required=not random)
    alternatives.add_argument(
        "--alpha",
        action="extend",
        nargs="+",
        metavar="PAIR=VALUES",
        help="Warren-Cowley parameters by shell, such as Co-Cr=-0.38,0.2 (an empty value is unconstrained), or"
        " by lattice vector, such as Al-Cu=110:-0.17,200:0.1; may be repeated",
    )
    alternatives.add_argument(
        "--target",
        type=as_input_path,
        metavar="FILE",
        help="saved target, or table with the columns pair,shell,alpha or pair,lmn,alpha",
    )
    if random:
        parser.set_defaults(random=None, weights=None)
        return
    alternatives.add_argument(
        "--random", type=int, metavar="SHELLS", help="quasirandom target, with alpha = 0 in this number of shells"
    )
    group.add_argument(
        "--weights",
        type=make_list_parser(float, "2,1"),
        help="weight of each shell, for targets that cannot be met exactly, such as 2,1 (default: equal)",
    )


def read_target(args: argparse.Namespace, composition: SublatticesLike | None) -> SROTarget:
    """Return the target that the options define. Only a saved target includes a composition."""
    if args.target is not None:
        target = SROTarget.read(args.target, composition)
        return target if args.weights is None else target.changed(weights=args.weights)
    if composition is None:
        raise InputError("No composition was given. Put a formula such as CoCrNi right after the command.")
    if args.random is not None:
        return SROTarget.random(composition, args.random, weights=args.weights)
    return SROTarget(composition, _parse_alpha(args.alpha), weights=args.weights)


def apply_target_lattice(args: argparse.Namespace, target: SROTarget | None) -> str:
    """Set missing ``--lattice``, ``--a`` and ``--c`` from a predicted target. Return a note if ``--a`` was set."""
    saved_lattice = {} if target is None or args.structure is not None else target.lattice or {}
    if saved_lattice.get("name") not in LATTICES or args.lattice not in (None, saved_lattice["name"]):
        return ""
    args.lattice = saved_lattice["name"]
    if args.a is not None or not saved_lattice.get("a"):
        return ""
    args.a, args.c = saved_lattice["a"], args.c or saved_lattice.get("c")
    return f"The {args.lattice} lattice has the target's a = {args.a:.4f} A."


def _parse_alpha(options: list[str]) -> dict[Pair, Any]:
    def parse_value(text: str) -> float | None:
        return None if text.strip().lower() in ("", "none", "free") else parse_number(text)

    alpha: dict[Pair, Any] = {}
    for option in options:
        label, equals, text = option.partition("=")
        parts = [part.rpartition(":") for part in text.split(",")]
        if not equals or len({colon for _, colon, _ in parts}) > 1:
            raise InputError(
                f"Cannot read --alpha {option!r}. Write a pair and its values, as Co-Cr=-0.38,0.2 or as "
                "Al-Cu=110:-0.17,200:0.1."
            )
        numbers, pair = [parse_value(number) for _, _, number in parts], parse_pair(label)
        values = dict(zip([vector for vector, _, _ in parts], numbers, strict=True)) if ":" in text else numbers
        if alpha.setdefault(pair, values) != values or len(values) < len(numbers):
            raise InputError(f"--alpha gives {'-'.join(pair)} twice, with different values. Keep one.")
    return alpha
