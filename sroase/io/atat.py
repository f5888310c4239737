"""Reader and writer for ATAT files: rndstr.in and lat.in with partial occupancies, bestsqs.out and str.out.

ASE supports none of them.
"""

import re
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import TextIO

import numpy as np
from ase import Atoms
from ase.calculators.singlepoint import SinglePointCalculator
from ase.cell import Cell
from ase.data import chemical_symbols

from sroase.core.errors import InputError
from sroase.core.files import PathLike
from sroase.core.text import read_text
from sroase.core.warning import warn
from sroase.io.elements import Types, resolve_elements
from sroase.io.rows import write_rows
from sroase.io.stream import Frame, LineReader, normalize_number_text
from sroase.structure.occupancy import (
    SITE_KINDS_ARRAY,
    Mixture,
    get_site_mixtures,
    record_sites,
    restore_exact_fractions,
)

GUESSED_UNIT = "guessed_unit"  # Key of `Atoms.info`: the length unit in angstrom that was estimated for the file.
_JOB_FILENAME = re.compile(r"str(_relax)?\.out")  # In the directory of one job.
_OCCUPANCY_TOLERANCE = 0.0101  # A sum this close to 1 is normalized, because ATAT lists vacancies explicitly.


def _split_tokens(line: str) -> list[str]:
    return line.partition("#")[0].split()


def _read_vector(lines: LineReader, description: str) -> np.ndarray:
    return lines.parse_floats(_split_tokens(lines.require_line(description)), 3, f"three numbers for {description}")


def _parse_occupancy(lines: LineReader, name: str, text: str) -> float:
    terms = text.split("/", 1)
    numerator, denominator, *_ = *lines.parse_floats(terms, len(terms), f"the occupancy of {name}"), 1.0
    if numerator < 0 or denominator <= 0:
        raise lines.make_error(f"the occupancy of {name} is {text}, but must be between 0 and 1.")
    return float(numerator / denominator)


def _parse_mixture(lines: LineReader, text: str) -> Mixture:
    """Parse ``Nb=0.5,Ta=1/2``. Species without a value divide the remainder equally, and duplicates are summed."""
    items = re.split(r"[\s,;]+|/(?![0-9])", re.sub(r"\s*[=:]\s*", "=", text.strip(",; ")))
    entries = [item.partition("=") for item in items]
    if malformed_names := [name for name, _, _ in entries if re.search(r"\.[0-9]+\)?$", name)]:
        raise lines.make_error(f"{malformed_names[0]!r} is no species. Write a mixture as Nb=0.5,Ta=0.5.")
    explicit_occupancies = [
        _parse_occupancy(lines, name, occupancy) if equals else None for name, equals, occupancy in entries
    ]
    default_occupancy = max(1 - sum(filter(None, explicit_occupancies)), 0) / max(explicit_occupancies.count(None), 1)
    occupancies = [default_occupancy if occupancy is None else occupancy for occupancy in explicit_occupancies]
    total = sum(occupancies := restore_exact_fractions(occupancies) or occupancies)
    if total > 1 + _OCCUPANCY_TOLERANCE:
        raise lines.make_error(f"the occupancies in {text!r} add up to more than 1. Correct them.")
    if total < 1 - _OCCUPANCY_TOLERANCE:
        warn(
            f"{lines.path}: the occupancies in {text!r} add up to {total:g}, and the remainder is read as vacancies "
            "(Vac)."
        )
    mixture: Mixture = {}
    for (name, _, _), occupancy in zip(entries, occupancies, strict=True):
        mixture[name] = mixture.get(name, 0.0) + (occupancy if total < 1 - _OCCUPANCY_TOLERANCE else occupancy / total)
    return mixture


def iter_frames(lines: LineReader, types: Types) -> Iterator[Frame]:
    """Yield each structure. In a file with several, each is terminated by ``end``."""
    while (line := lines.read_content_line()) is not None:
        if len(tokens := _split_tokens(line)) == 6:
            axes = Cell.fromcellpar(lines.parse_floats(tokens, 6, "a, b, c and three angles")).array
        else:
            first = lines.parse_floats(tokens, 3, "three or six numbers")
            axes = np.array([first, *(_read_vector(lines, "an axis") for _ in "bc")])
        cell = np.array([_read_vector(lines, "a lattice vector") for _ in "abc"]) @ axes
        if not np.linalg.det(cell):
            raise lines.make_error("the three lattice vectors lie in one plane. Correct them.")
        positions, texts, mixtures = [], [], dict[str, Mixture]()
        while (line := lines.read_content_line()) is not None and line.lower() != "end":
            *numbers, text = [*line.partition("#")[0].strip().split(None, 3), ""][:4]
            positions.append(lines.parse_floats(numbers, 3, "a position and its species"))
            if not text:
                raise lines.make_error("the position has no species. Add one, or a mixture such as Nb=0.5,Ta=0.5.")
            texts.append(text)
            mixtures[text] = mixtures.get(text) or _parse_mixture(lines, text)
        if not positions:
            raise lines.make_error("the file ends before its atoms. It is truncated: copy or write it again.")
        if line is None and texts[-1] not in texts[:-1]:  # The format has no counts, so a new species may be truncated.
            lines.check_line_ending()
        atoms = Atoms(positions=np.array(positions) @ axes, cell=cell, pbc=True)
        yield partial(_build_atoms, lines.path, atoms, texts, mixtures, types)


def _build_atoms(path: PathLike, atoms: Atoms, texts: list[str], mixtures: dict[str, Mixture], types: Types) -> Atoms:
    # Deferred, so that writing a file does not import numba.
    from sroase.io.bond_check import MIN_BOND_RATIO, compute_median_bond_ratio

    names = sorted({name for mixture in mixtures.values() for name in mixture})
    number_by_name = dict(zip(names, resolve_elements(path, np.array(names, dtype=object), types), strict=True))
    occupancies: list[Mixture] = [{} for _ in mixtures]
    for element_mixture, mixture in zip(occupancies, mixtures.values(), strict=True):
        for name, occupancy in mixture.items():
            if number_by_name[name] and occupancy:
                symbol = chemical_symbols[number_by_name[name]]
                element_mixture[symbol] = element_mixture.get(symbol, 0) + occupancy
    kinds = {text: kind for kind, text in enumerate(mixtures)}
    record_sites(atoms, [kinds[text] for text in texts], occupancies)
    if 0 < (stretch := compute_median_bond_ratio(atoms)) < MIN_BOND_RATIO:
        atoms.set_cell(atoms.cell / stretch, scale_atoms=True)
        atoms.info[GUESSED_UNIT] = 1 / stretch
    if _JOB_FILENAME.fullmatch(Path(path).name) and (energy := _read_job_energy(Path(path).parent)) is not None:
        atoms.calc = SinglePointCalculator(atoms, energy=energy)
    return atoms


def set_length_unit(atoms: Atoms, unit: float) -> None:
    """Rescale ``atoms`` from the estimated length unit to ``unit`` angstrom."""
    atoms.set_cell(atoms.cell * unit / atoms.info.pop(GUESSED_UNIT), scale_atoms=True)


def _read_job_energy(directory: Path) -> float | None:
    """Return the total energy of the job in ``directory``, or None if it is unfinished or marked as failed."""
    if not (directory / "energy").is_file() or (directory / "error").exists():
        return None
    try:
        (energy,) = map(float, normalize_number_text(read_text(directory / "energy")).split())
    except ValueError:
        return None
    return energy if np.isfinite(energy) else None


def list_finished_jobs(run_directory: PathLike) -> list[Path]:
    """Return the str.out of each job that has an energy. Empty if ``run_directory`` is not an ATAT run."""
    jobs = [*Path(run_directory).glob("*/str.out")] or [*Path(run_directory).glob("str.out")]
    finished = [job for job in jobs if _read_job_energy(job.parent) is not None]
    if jobs and not finished:
        raise InputError(
            f"No job in {run_directory} has a number in a file 'energy', and no file 'error'. Wait for the jobs to "
            "finish."
        )
    if skipped_jobs := sorted(job.parent.name for job in set(jobs) - set(finished)):
        warn(
            f"{len(skipped_jobs)} jobs of {run_directory} failed or have no energy yet, and are left out: "
            f"{', '.join(skipped_jobs)}."
        )
    return finished


def write_atat(handle: TextIO, atoms: Atoms, *, with_occupancies: bool = True) -> None:
    """Write ``atoms`` in scaled coordinates, with partial occupancies and with vacancies as ``Vac``."""
    names = np.array(["Vac", *chemical_symbols[1:]], dtype=object)[atoms.numbers]
    for kind, mixture in get_site_mixtures(atoms).items():
        if len(mixture) > 1:
            occupancies = {"Vac" if symbol == "X" else symbol: occupancy for symbol, occupancy in mixture.items()}
            items = [
                f"{name}={occupancy:.10g}" if with_occupancies else name for name, occupancy in occupancies.items()
            ]
            names[atoms.arrays[SITE_KINDS_ARRAY] == kind] = ",".join(items)
    write_rows(handle, ["%.12f"] * 3, list(np.vstack([atoms.cell.array, np.eye(3)]).T))
    write_rows(handle, ["%.12f"] * 3 + ["%s"], [*atoms.get_scaled_positions(wrap=False).T, names])
