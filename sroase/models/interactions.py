"""Effective interactions, with their uncertainty and provenance."""

from collections.abc import Mapping, Sequence
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sroase.core.errors import InputError
from sroase.core.files import PathLike, is_document, open_document, to_json_compatible, write_document
from sroase.core.provenance import propagate_record
from sroase.core.results import BaseResult
from sroase.core.table import Table, format_with_error, write_csv
from sroase.core.text import read_text
from sroase.core.types import PairLike
from sroase.core.warning import warn
from sroase.lattice.shells import ShellOptions, Shells, find_sublattice_shells
from sroase.models.expansion.basis import Basis
from sroase.models.expansion.coefficients import Expansion, Uncertainty
from sroase.models.model import Setting
from sroase.order.pairs import PairValues, as_lists, get_pair_indices, iter_pairs, parse_values, to_array, to_pair_dict
from sroase.order.pairtable import parse_pair_table

FORMAT_VERSION = 2  # Files with pairs alone are still written as version 1, which older releases open.
TEMPERATURE_SLOPE = 0.5  # Assumed standard deviation of d ln V / d ln T. At 1, V would be entirely vibrational.

_COLUMNS = {"V": 1.0, "V_eV": 1.0, "V_meV": 1e-3}
_TEMPERATURE_TOLERANCE = 0.02  # Relative. Within it, V changes by less than its error.
_COMPOSITION_TOLERANCE = 0.05  # In each atomic fraction, beyond the compositions of a fit.
_MAX_LISTED_TERMS = 6  # Higher-order terms in the printed table.
_MAX_PLAUSIBLE_V = 5.0  # eV/bond. It exceeds any cohesive energy per bond, so larger values are probably in meV.


class PairInteractions(BaseResult):
    """Effective pair interactions V_ij = U_ii + U_jj - 2 U_ij, in eV/bond.

    A positive V favors ordering, and a negative V phase separation. The energy is minus half the sum of V over the
    unlike bonds. ``epi["Co-Cr"]`` has one value per shell, and the attributes ``V[shell, i, j]`` and ``stderr`` are
    indexed by ``species``.

    A fit may add an ``expansion`` with site terms, triplets and quadruplets, which are included in energies and in
    Monte Carlo. Its ``uncertainty`` is a committee of models that fit comparably well, from which `predict` derives its
    errors.

    Args:
        values: For each pair, one value (the first shell) or one value per shell. Omitted values are zero.
        stderr: Their standard errors, in the same form. Default: unknown.
        correlation: The correlation matrix of the errors, over shells and within each over the unlike pairs in
            alphabetical order. Default: the errors are independent.
        provenance: A dict that describes the origin of the values. Default: empty.
        diagnostics: A dict that describes the quality of the fit. Default: empty.
        notes: Sentences on their range of validity. Default: none.

    Example:
        >>> import sroase as sro
        >>> sro.PairInteractions({"Co-Cr": [-0.0286, 0.0057]})["Cr-Co"].tolist()
        [-0.0286, 0.0057]
    """

    cache_key = "sroase.interactions.pairs.PairInteractions"
    expansion: Expansion | None = None
    uncertainty: Uncertainty | None = None

    def __init__(
        self,
        values: Mapping[Any, Any],
        *,
        stderr: Mapping[Any, Any] | None = None,
        correlation: ArrayLike | None = None,
        provenance: Mapping[str, object] | None = None,
        diagnostics: Mapping[str, object] | None = None,
        notes: Sequence[str] = (),
    ) -> None:
        parsed = parse_values(values, "V")
        self.species = tuple(sorted({symbol for pair in parsed for symbol in pair}))
        V_array = to_array(self.species, parsed, "V")
        for (first, second), row in parsed.items():
            if first == second and any(row.values()):
                raise InputError(
                    f"V of {first}-{first} is zero by definition (V_ij = U_ii + U_jj - 2 U_ij). Pass unlike pairs only."
                )
        if len(self.species) < 2:
            raise InputError(f"Pure {self.species[0]} has no interactions. Pass an unlike pair, such as 'Co-Cr'.")
        self.V = np.nan_to_num(V_array)
        self.stderr = np.full_like(V_array, np.nan)
        if stderr and any((errors := parse_values(stderr, "stderr")).values()):
            error_array = to_array(self.species, errors, "stderr")
            if len(error_array) > len(V_array) or (error_array < 0).any():
                raise InputError("stderr has a negative value, or more shells than V. Pass one error for each V.")
            self.stderr[: len(error_array)] = error_array
        size = len(V_array) * len(self.species) * (len(self.species) - 1) // 2
        self.correlation = None if correlation is None else np.array(correlation, dtype=float)
        if self.correlation is not None and (
            self.correlation.shape != (size, size) or not (abs(self.correlation) <= 1).all()
        ):
            raise InputError(f"correlation must be None, or a {size} x {size} matrix of values from -1 to 1.")
        self.V.flags.writeable = self.stderr.flags.writeable = False
        self._listed = ~np.isnan(V_array).all(axis=0)
        self.provenance: dict[str, Any] = to_json_compatible(dict(provenance or {}))
        self.diagnostics: dict[str, Any] = to_json_compatible(dict(diagnostics or {}))
        if not isinstance(notes, list | tuple):
            raise InputError(f"notes must be a list of sentences, not {notes!r}.")
        self.notes = tuple(map(str, notes))
        if (max_V := np.abs(self.V).max()) > _MAX_PLAUSIBLE_V:
            warn(f"The largest |V| is {max_V:g} eV/bond. If the values are in meV, divide them by 1000.")

    @property
    def shells(self) -> int:
        """The number of shells."""
        return len(self.V)

    @property
    def reach(self) -> int:
        """The number of neighbor shells that all terms together need."""
        return self.shells if self.expansion is None else self.expansion.basis.required_shell_count

    def coefficients(self) -> tuple[Basis, np.ndarray]:
        """The basis of all terms, and its coefficients in eV. The first are V, by shell and unlike pair."""
        V = self.V[:, *np.triu_indices(len(self.species), 1)].ravel()
        if self.expansion is None:
            return Basis(dict.fromkeys(self.species, 1 / len(self.species)), self.shells), V
        return self.expansion.basis, np.r_[V, self.expansion.values]

    @property
    def r2(self) -> float | None:
        """The cross-validated R2 of the pair model, or None if it was not fitted to energies."""
        return self.diagnostics.get("r2")

    @property
    def temperature_K(self) -> float | None:
        """The temperature of the fit in kelvin, if the interactions include vibrations."""
        return self.provenance.get("temperature_K") if self.provenance.get("model") in ("thermal", "anneal") else None

    def notes_at(self, temperature_K: float) -> tuple[str, ...]:
        """A note if the interactions were fitted at a temperature other than ``temperature_K``."""
        if self.temperature_K is None or abs(temperature_K / self.temperature_K - 1) <= _TEMPERATURE_TOLERANCE:
            return ()
        return (
            f"These interactions belong to {self.temperature_K:g} K. At other temperatures alpha is an "
            "extrapolation, which only the errors of predict and transition include. Use predict to fit them "
            "at each temperature.",
        )

    def __getitem__(self, pair: PairLike) -> np.ndarray:
        i, j = get_pair_indices(self.species, pair)
        return self.V[:, i, j].copy()

    def error(self, pair: PairLike) -> np.ndarray:
        """The standard error of ``interactions[pair]`` in eV, or NaN where it is unknown."""
        i, j = get_pair_indices(self.species, pair)
        return self.stderr[:, i, j].copy()

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, PairInteractions):
            return False
        (basis, values), (other_basis, other_values) = self.coefficients(), other.coefficients()
        return basis == other_basis and np.array_equal(values, other_values)

    def matrix(self, species: Sequence[str]) -> np.ndarray:
        """V (shells, K, K) for ``species``. An unknown element is an error, and a pair without a value a warning."""
        if absent := [symbol for symbol in species if symbol not in self.species]:
            raise InputError(
                f"The interactions lack {', '.join(absent)}; they cover {', '.join(self.species)}. Add the "
                "missing pairs, or exclude those atoms with sites."
            )
        indices = np.array([self.species.index(symbol) for symbol in species])
        if unspecified := [
            name for name, i, j in iter_pairs(species, like=False) if not self._listed[indices[i], indices[j]]
        ]:
            warn(
                f"The interactions have no V for {', '.join(unspecified)}, so it is zero. Specify 0 if that "
                "is intended."
            )
        return self.V[:, indices[:, None], indices]

    def check_lattice(self, shells: Shells) -> None:
        """Raise `InputError` for a perfect crystal whose coordination numbers differ from those of the fit."""
        fitted_shells = self.provenance.get("shells")
        fitted_coordination = fitted_shells.get("coordination") if isinstance(fitted_shells, dict) else None
        coordination = shells.coordination[: self.shells].tolist()
        # A fit on a cell with defects records mean coordination numbers, which are below those of its crystal.
        if (
            shells.uniform
            and isinstance(fitted_coordination, list)
            and fitted_coordination != coordination
            and not (np.ravel(fitted_coordination) % 1).any()
        ):
            raise InputError(
                f"These interactions were fitted on shells of {fitted_coordination} neighbors, and this "
                f"lattice has {coordination}. Fit them again on this lattice."
            )

    def check_places(self, shells: Shells) -> None:
        """Warn if the sites have surfaces or defects, and the interactions were fitted without any."""
        fitted_shells = self.provenance.get("shells")
        is_bulk_fit = isinstance(fitted_shells, dict) and all(np.ravel(fitted_shells.get("coordination", 0.5)) % 1 == 0)
        if is_bulk_fit and not shells.uniform and "site_terms" not in self.diagnostics:
            warn(
                "These interactions were fitted on the perfect crystal, so they have no segregation energies "
                "for surfaces or defects. Fit them on a cell with such defects."
            )

    def _get_pair_values(self) -> dict[str, list[float | None]]:
        return to_pair_dict(self.species, np.where(self._listed, self.V, np.nan), like=False)

    def as_dict(self) -> dict[str, Any]:
        """The interactions for JSON, in eV."""
        return {
            "V_eV": self._get_pair_values(),
            "stderr_eV": to_pair_dict(self.species, self.stderr, like=False),
            "correlation": to_json_compatible(self.correlation),
            "provenance": self.provenance,
            "diagnostics": self.diagnostics,
            "notes": list(self.notes),
        } | ({} if self.expansion is None else {"expansion": self.expansion.as_dict()})

    def write(self, path: PathLike) -> None:
        """Save as JSON, or, for a name ending in ``.csv``, as a table of the values and errors alone."""
        if Path(path).suffix.lower() != ".csv":
            write_document(path, "interactions", 1 if self.expansion is None else FORMAT_VERSION, to_document(self))
            return
        if self.expansion is not None:
            warn(f"{path} stores V alone, without the site terms and larger clusters. Save as .json to include those.")
        rows = [
            (label, shell + 1, value, float(self.error(label)[shell]))
            for label, row in self._get_pair_values().items()
            for shell, value in enumerate(row)
        ]
        temperature_column = {} if self.temperature_K is None else {"temperature_K": self.temperature_K}
        write_csv(
            path,
            ["pair", "shell", "V_eV", "stderr_eV", *temperature_column],
            [(*row, *temperature_column.values()) for row in rows],
        )

    @classmethod
    @propagate_record
    def read(cls, path: PathLike) -> "PairInteractions":
        """Read a file from `write`, or a table with the columns ``pair``, ``shell`` and ``V_eV`` or ``V_meV``."""
        text = read_text(path)
        if not is_document(text):
            values = parse_pair_table(text, str(path), _COLUMNS)
            _warn_of_gaps(values, path)
            provenance: dict[str, object] = {"method": "table", "file": Path(path).name}
            if ",temperature_K" in text.partition("\n")[0]:
                first_row = next(iter(parse_pair_table(text, str(path), {"temperature_K": 1.0}).values()))
                provenance |= {"model": "thermal", "temperature_K": next(iter(first_row.values()))}
            return cls(as_lists(values), provenance=provenance)
        with open_document(text, path, "interactions", FORMAT_VERSION) as document:
            _warn_of_gaps(parse_values(document["V_eV"], "V"), path)
            return from_document(document, cls)

    def _format_source(self) -> str:
        metadata = self.provenance | self.diagnostics
        parts = [str(metadata[key]) for key in ("method", "potential") if key in metadata]
        templates = {
            "temperature_K": "at {:g} K",
            "cells": "{} cells",
            "atoms": "{} atoms each",
            "force_calls": "{} force calls",
            "seed": "seed {}",
            "r2": "cross-validated R2 {:.3f}",
            "r2_expansion": "with larger clusters {:.3f}",
            "rmse_meV_per_atom": "cross-validated error {:.2g} meV/atom",
            "many_body_meV_per_atom": "many-body residual {:.2g} meV/atom",
            "alpha_error": "largest error in alpha {:.2g}",
        }
        parts += [
            template.format(metadata[key])
            for key, template in templates.items()
            if isinstance(metadata.get(key), int | float)
        ]
        return f"Source: {', '.join(parts)}" if parts else ""

    def table(self) -> Table:
        rows = [
            [
                label,
                *(
                    format_with_error(1e3 * value, 1e3 * error, 2)
                    for value, error in zip(self[label], self.error(label), strict=True)
                ),
            ]
            for label in self._get_pair_values()
        ]
        header = ["pair", *(f"shell {index + 1}" for index in range(self.shells))]
        deviations = {} if self.expansion is None else self.expansion.compute_term_deviations()
        largest_terms = sorted(deviations, key=deviations.__getitem__, reverse=True)[:_MAX_LISTED_TERMS]
        terms = "; ".join(f"{name}: {1e3 * deviations[name]:.2g}" for name in largest_terms)
        if len(deviations) > _MAX_LISTED_TERMS:
            terms += f"; and {len(deviations) - _MAX_LISTED_TERMS} smaller terms"
        lines = [
            terms and f"Higher-order terms, with their standard deviations in meV: {terms}",
            self._format_source(),
            *self.notes,
        ]
        return Table(header, rows, "Pair interactions V in meV (positive orders)", [line for line in lines if line])


def describe_composition_range(species: Sequence[str], fractions: np.ndarray) -> dict[str, Any]:
    """The provenance entry of a fit that covers the compositions ``fractions`` (M, K)."""
    limits = np.c_[fractions.min(axis=0), fractions.max(axis=0)]
    return {"composition_range": dict(zip(species, limits.tolist(), strict=True))}


def find_composition_problem(provenance: Mapping[str, Any], fractions: Mapping[str, float]) -> str:
    """A sentence if ``fractions`` lie outside the compositions of the fit with this ``provenance``, or else ""."""
    fitted = provenance.get("composition_range", provenance.get("composition"))
    if not isinstance(fitted, dict) or provenance.get("method") == "three-energy":  # That fit has no composition.
        return ""
    for symbol, limits in fitted.items():
        low, high, fraction = np.min(limits), np.max(limits), fractions.get(symbol, 0.0)
        if not low - _COMPOSITION_TOLERANCE - 1e-9 <= fraction <= high + _COMPOSITION_TOLERANCE + 1e-9:
            covered = " to ".join(dict.fromkeys(f"{limit:.3g}" for limit in (low, high)))
            return (
                f"V depends on composition, and the fit covers an atomic fraction of {symbol} of {covered}, which is "
                f"more than {_COMPOSITION_TOLERANCE} from {fraction:.3g}."
            )
    return ""


def check_composition(interactions: PairInteractions, fractions: Mapping[str, float]) -> None:
    """Raise `InputError` for an element or a composition that the fit of ``interactions`` does not cover."""
    interactions.matrix(tuple(fractions))
    if problem := find_composition_problem(interactions.provenance, fractions):
        raise InputError(
            f"{problem} Fit at this composition, or give V alone (a .csv table or a dict) to assume it is constant."
        )


def describe_extrapolation(
    interactions: PairInteractions, species: Sequence[str], amounts: np.ndarray, temperature_K: float
) -> tuple[str, ...]:
    """Notes on using ``interactions`` away from the temperature or the composition (``amounts``) of their fit."""
    problem = find_composition_problem(
        interactions.provenance, dict(zip(species, amounts / amounts.sum(), strict=True))
    )
    return interactions.notes_at(temperature_K) + ((f"{problem} Fit at this composition.",) if problem else ())


def to_document(interactions: PairInteractions) -> dict[str, Any]:
    """The complete content of an interactions file."""
    uncertainty = interactions.uncertainty
    return interactions.as_dict() | ({} if uncertainty is None else {"uncertainty": uncertainty.as_dict()})


def from_document(document: Mapping[str, Any], cls: type[PairInteractions] = PairInteractions) -> PairInteractions:
    """The inverse of `to_document`."""
    extras: dict[str, Any] = {key: document.get(key) for key in ("correlation", "provenance", "diagnostics")}
    interactions = cls(document["V_eV"], stderr=document.get("stderr_eV"), notes=document.get("notes", []), **extras)
    interactions.expansion = Expansion.from_dict(document["expansion"]) if "expansion" in document else None
    interactions.uncertainty = Uncertainty.from_dict(document["uncertainty"]) if "uncertainty" in document else None
    basis = interactions.coefficients()[0]
    candidate_basis = basis if interactions.uncertainty is None else interactions.uncertainty.basis
    if not (
        basis.species == candidate_basis.species == interactions.species
        and basis.shells == interactions.shells
        and {*basis.terms} <= {*candidate_basis.terms}
    ):
        raise InputError("The interactions are damaged: V and the higher-order terms are inconsistent. Fit them again.")
    return interactions


def find_interaction_shells(setting: Setting, interactions: PairInteractions, options: ShellOptions) -> Shells:
    """The shells of the energy, for a calculator with these ``options``. They include the measured sites."""
    inherited_options = ShellOptions() if options.keys() & {"cutoffs", "coordination"} else setting.options
    merged_options = inherited_options | ShellOptions(sites=None) | options
    if merged_options["sites"] is None:  # Atoms without interactions are spectators.
        is_covered = setting.atoms.symbols.species() <= set(interactions.species)
        merged_options["sites"] = np.arange(len(setting.atoms)) if is_covered else setting.shells.sites
    energy_shells = find_sublattice_shells(setting.atoms, interactions.reach, **merged_options)
    interactions.check_lattice(energy_shells)
    if not np.isin(setting.shells.sites, energy_shells.sites).all():
        raise InputError("sites contains atoms that the calculator's sites exclude. Pass the same sites to both.")
    return energy_shells


def _warn_of_gaps(values: PairValues, path: PathLike) -> None:
    """Warn of a pair with an outer shell but no inner one, which is usually an omission."""
    for pair, row in values.items():
        if (shell := next(n for n in count(1) if n not in row)) <= len(row):
            warn(
                f"{path} has no V for {'-'.join(pair)} in shell {shell}, so it is zero. Specify 0 if that is intended."
            )


def as_interactions(value: object) -> PairInteractions:
    """``value`` if it is `PairInteractions`, or else those built from a dict."""
    if isinstance(value, PairInteractions):
        return value
    if isinstance(value, Mapping):
        return PairInteractions(value)
    raise InputError(
        f"Expected PairInteractions, not {type(value).__name__}. Get them from fit_interactions or "
        "PairInteractions.read, or give a dict such as {'Co-Cr': [-0.03, 0.01]}."
    )


def compute_pair_energy(V: np.ndarray, counts: np.ndarray) -> float:
    """-(1/2) sum of V over the unlike bonds in ``counts`` (S, K, K), which lists each from both ends."""
    return -0.25 * float(np.vdot(V, counts[: len(V)]))
