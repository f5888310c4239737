"""The validation records of the catalogue: each potential's first-shell alpha beside a published reference."""

import math
import tomllib
from collections import Counter
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from functools import cache
from importlib import resources
from typing import Any

from sroase.calculators.entries import load_catalogue
from sroase.structure.composition import parse_composition

MIN_SIGNIFICANT_ALPHA = 0.05  # A smaller |alpha| counts as no order, so its sign is not compared.


@dataclass(frozen=True)
class Record:
    """First-shell ``alpha`` of a potential by pair, and the ``reference`` values, which are empty if none are known."""

    potential: str
    alloy: str
    temperature_K: float
    alpha: dict[str, float]
    reference: dict[str, float]
    citation: str | None

    def __str__(self) -> str:
        values = ", ".join(f"{pair} {self.alpha[pair]:+.3f} ({value:+.3f})" for pair, value in self.reference.items())
        return (
            f"First-shell alpha of {self.potential} in {self.alloy} at {self.temperature_K:g} K, with the reference "
            f"in parentheses: {values}. The reference is {self.citation}."
        )


@cache
def read_alloys() -> dict[str, dict[str, Any]]:
    """Return the tables of ``records.toml`` by formula."""
    return tomllib.loads((resources.files("sroase.calculators") / "records.toml").read_text(encoding="utf-8"))


def get_records(name: str, symbols: Collection[str]) -> list[Record]:
    """Return the records of the potential ``name``, restricted to the pairs among ``symbols``."""
    records = []
    for alloy, table in read_alloys().items():
        for temperature, all_pairs in table["potentials"].get(name, {}).items():
            if alpha := {pair: value for pair, value in all_pairs.items() if set(pair.split("-")) <= set(symbols)}:
                published = table.get("reference", {}).get(temperature, {})
                reference = {pair: value for pair, value in published.items() if pair in alpha}
                records.append(Record(name, alloy, float(temperature), alpha, reference, table.get("citation")))
    return records


def _get_nearest_alloy_records(name: str, composition: Iterable[str]) -> list[Record]:
    """Return the records with a reference for the alloy nearest to ``composition`` (symbols, or amounts by symbol)."""
    species_counts = Counter(composition)
    records = [record for record in get_records(name, species_counts) if record.reference]

    def get_overlap(alloy: str) -> float:
        return sum(
            min(value, species_counts[symbol] / species_counts.total())
            for symbol, value in parse_composition(alloy).items()
        )

    nearest_alloy = max((record.alloy for record in records), key=get_overlap, default=None)
    return [record for record in records if record.alloy == nearest_alloy]


def find_nearest_record(name: str, composition: Iterable[str], temperature_K: float) -> Record | None:
    """Return the record nearest in composition and then in temperature, or None if no reference has a common pair."""
    records = _get_nearest_alloy_records(name, composition)
    return min(records, key=lambda record: abs(record.temperature_K - temperature_K), default=None)


def get_known_issues(name: str, symbols: Collection[str]) -> dict[str, str]:
    """Return a message for each pair among ``symbols`` whose alpha has the opposite sign to a reference."""
    issues: dict[str, str] = {}
    for record in get_records(name, symbols):
        for pair, reference in record.reference.items():
            alpha = record.alpha[pair]
            if alpha * reference < 0 and min(abs(alpha), abs(reference)) >= MIN_SIGNIFICANT_ALPHA:
                issues.setdefault(
                    pair,
                    f"{name} gives {pair} short-range order the wrong sign: in {record.alloy} at "
                    f"{record.temperature_K:g} K its first-shell alpha is {alpha:+.2f}, and the reference is "
                    f"{reference:+.2f}. 'sroase potentials {record.alloy}' ranks the alternatives.",
                )
    return issues


@dataclass(frozen=True)
class Candidate:
    """A potential for an alloy, with the RMS error of its alpha in the nearest ``reference_alloy``, if there is one."""

    name: str
    rms_error: float | None
    reference_alloy: str | None
    wrong_signs: list[str]

    def __str__(self) -> str:
        error = "no record" if self.rms_error is None else f"RMS error {self.rms_error:.3f} in {self.reference_alloy}"
        return f"{self.name} ({', '.join([error, *(f'wrong sign of {pair}' for pair in self.wrong_signs)])})"


def rank_potentials(composition: Collection[str]) -> list[Candidate]:
    """List the catalogue potentials that cover ``composition`` by increasing error, with unvalidated ones last."""
    candidates = []
    for name, entry in load_catalogue().items():
        if set(composition) <= {*entry.elements, "X"}:
            records = _get_nearest_alloy_records(name, composition)
            errors = [record.alpha[pair] - value for record in records for pair, value in record.reference.items()]
            rms_error = math.hypot(*errors) / math.sqrt(len(errors)) if errors else None
            wrong_signs = list(get_known_issues(name, composition))
            candidates.append(Candidate(name, rms_error, records[0].alloy if records else None, wrong_signs))
    return sorted(candidates, key=lambda candidate: math.inf if candidate.rms_error is None else candidate.rms_error)


def describe_candidates(composition: Collection[str]) -> str:
    """Describe the catalogue potentials for ``composition`` and their errors, as the remedy for a missing potential."""
    if not composition:
        return "'sroase potentials ALLOY' ranks the potentials for an alloy."
    candidates = "; ".join(map(str, rank_potentials(composition))) or "none"
    return (
        f"The catalogue's potentials for {'-'.join(sorted(set(composition)))}, with the error of their first-shell "
        f"alpha against published values: {candidates}. 'sroase potentials' also lists universal ones."
    )
