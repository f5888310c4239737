"""sroase potentials: list the catalogue, rank its potentials for an alloy, or fetch from it."""

import argparse
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import asdict
from importlib.util import find_spec
from typing import Any

from sroase.calculators.catalogue import BUILTIN_CALCULATORS, resolve_potential_name
from sroase.calculators.checks import format_elements
from sroase.calculators.entries import DEFAULT_POTENTIAL, CatalogueEntry, load_catalogue
from sroase.calculators.potential_files import SEARCH_PATH_VARIABLE, fetch_files, find_files
from sroase.calculators.records import Record, get_known_issues, get_records, rank_potentials
from sroase.cli.output import emit
from sroase.core.errors import InputError
from sroase.core.table import Table
from sroase.structure.composition import parse_composition

_DETAIL_KEYS = ("pair_style", "citation", "doi", "url", "folder", "caution")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "names",
        nargs="*",
        metavar="NAME",
        help="potentials to show, or an alloy formula to rank the potentials for (default: list all)",
    )
    parser.add_argument("--fetch", action="store_true", help="download and verify the named potentials if missing")


def _describe_entry(entry: CatalogueEntry) -> dict[str, Any]:
    try:
        paths, problem = find_files(entry), None
    except InputError as error:
        paths, problem = None, str(error)
    module, extra = entry.package
    if paths:
        status = "ready" if find_spec(module) is not None else f"needs {extra}"
    elif problem:
        status = "damaged"
    else:
        status = "download" if entry.url else f"needs {extra}"
    availability = {"status": status, "folder": paths[0].parent if paths else None, "problem": problem}
    issues = get_known_issues(entry.name, entry.elements)
    faults = [{"elements": pair.split("-"), "text": text} for pair, text in issues.items()]
    validation = {"faults": faults, "caution": " ".join(issues.values()) or None}
    return (
        asdict(entry) | validation | {"records": [*map(asdict, get_records(entry.name, entry.elements))]} | availability
    )


def _tabulate_records(records: Sequence[Record]) -> Table | None:
    """Tabulate alpha with one row per alloy, temperature and pair, and one column per potential."""
    names = list(dict.fromkeys(record.potential for record in records))
    values: dict[tuple[str, float, str], dict[str, float | None]] = {}
    for record in records:
        for pair, alpha in record.alpha.items():
            row = values.setdefault((record.alloy, record.temperature_K, pair), {})
            row |= {"reference": record.reference.get(pair), record.potential: alpha}
    rows = [
        [alloy, f"{temperature_K:g}", pair, *map(row.get, ["reference", *names])]
        for (alloy, temperature_K, pair), row in sorted(values.items())
    ]
    notes = list(dict.fromkeys(f"{record.alloy}: {record.citation}" for record in records if record.citation))
    header = ["alloy", "T (K)", "pair", "reference", *names]
    return Table(header, rows, "First-shell alpha by MC/MD", notes, digits=3) if rows else None


def _emit_ranking(args: argparse.Namespace, composition: dict[str, float]) -> None:
    candidates = rank_potentials(composition)
    records = [record for candidate in candidates for record in get_records(candidate.name, composition)]
    rows = [[row.name, row.rms_error, row.reference_alloy or "-", " ".join(row.wrong_signs)] for row in candidates]
    title = f"Potentials for {args.names[0]}, by the RMS error of first-shell alpha against published values"
    ranking = Table(["name", "RMS error", "in alloy", "wrong sign"], rows, title, digits=3)
    data = {"composition": composition, "ranking": [*map(asdict, candidates)], "records": [*map(asdict, records)]}
    emit(args, data, ranking, _tabulate_records(records))


def _format_details(record: dict[str, Any]) -> str:
    lines = [record["name"], f"  elements: {' '.join(record['elements'])}"]
    lines += [f"  {key}: {record[key]}" for key in _DETAIL_KEYS if record[key]]
    lines += [f"  {name}: sha256 {digest or 'not pinned'}" for name, digest in record["files"].items()]
    return "\n".join([*lines, f"  status: {record['problem'] or record['status']}"])


def run(args: argparse.Namespace) -> int:
    if args.fetch and not args.names:
        raise InputError("--fetch requires a potential name, as in: sroase potentials Choi2018 --fetch")
    composition = None
    if len(args.names) == 1 and not args.fetch:
        with suppress(InputError):  # No potential's name is a formula.
            composition = parse_composition(args.names[0])
    if composition:
        _emit_ranking(args, composition)
        return 0
    names = [resolve_potential_name(name) for name in args.names] or [*load_catalogue(), *BUILTIN_CALCULATORS]
    selected_entries = [load_catalogue()[name] for name in names if name in load_catalogue()]
    other_calculators = {name: BUILTIN_CALCULATORS[name] for name in names if name in BUILTIN_CALCULATORS}
    if args.fetch:
        if other_calculators:
            raise InputError(
                f"{', '.join(other_calculators)} has no files in the catalogue: its Python package provides them."
            )
        for entry in selected_entries:
            fetch_files(entry)
    records = [_describe_entry(entry) for entry in selected_entries]
    data = {"default": DEFAULT_POTENTIAL, "potentials": records, "others": other_calculators}
    other_summaries = "\n".join(f"{name}: {summary}" for name, summary in other_calculators.items())
    if args.names:
        validation = [record for entry in selected_entries for record in get_records(entry.name, entry.elements)]
        emit(args, data, *map(_format_details, records), _tabulate_records(validation), other_summaries)
    else:
        rows = [[row["name"], row["pair_style"], format_elements(row["elements"]), row["status"]] for row in records]
        notes = [f"'sroase potentials ALLOY' ranks them. Files are also searched for in {SEARCH_PATH_VARIABLE}."]
        notes += [row["caution"] for row in records if row["caution"]]
        emit(args, data, Table(["name", "pair_style", "elements", "status"], rows, notes=notes), other_summaries)
    return 0
