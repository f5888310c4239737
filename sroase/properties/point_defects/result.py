"""The result of `site_energies`: the energy spectrum of one point defect over a cell."""

import math
from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from ase import Atoms
from ase.units import kB
from scipy.optimize import brentq
from scipy.special import expit

from sroase.core.errors import InputError
from sroase.core.files import PathLike, to_json_compatible
from sroase.core.provenance import propagate_record
from sroase.core.results import BaseResult
from sroase.core.table import Table, format_with_error, write_csv
from sroase.core.validation import validate_positive
from sroase.io.formats import get_output_format
from sroase.io.write import check_output, write
from sroase.properties.point_defects.statistics import Summary

DEFAULT_CONCENTRATION = 0.001

_TITLES = {
    "vacancy": "Formation energies of a vacancy",
    "solute": "Segregation energies of {}, relative to the interior",
    "interstitial": "Energies of interstitial {}",
}
_QUADRATURE_NODES = 15  # Gauss-Hermite nodes over the error of an estimated energy.


def check_occupancy_conditions(temperature_K: float | None, concentration: float) -> None:
    """Raise `InputError` unless ``temperature_K`` and ``concentration`` define an occupancy."""
    if temperature_K is not None:
        validate_positive("temperature_K", temperature_K)
    if validate_positive("concentration", concentration) >= 1:
        raise InputError(f"`concentration` is {concentration:g}. Use a fraction below 1, such as 0.01 for 1 at.%.")


def check_sites_file(path: PathLike) -> None:
    """Raise `InputError` if the format of ``path`` cannot store per-site values."""
    if Path(path).suffix.lower() != ".csv":
        check_output(path)
        if get_output_format(path) != "extxyz":
            raise InputError(f"The format of {path} cannot store per-site energies. Use the suffix .extxyz or .csv.")


def _format_energy(value: float, error: float) -> str:
    return format_with_error(value, math.nan if error < 1e-5 else max(error, 0.001), 3)


@dataclass(frozen=True, eq=False, repr=False)
class SiteEnergies(BaseResult):
    """The ``energies`` in eV of ``element`` as a ``defect`` at each of the ``positions`` in the relaxed ``atoms``.

    Per site, ``kinds`` is the species or the interstitial geometry, ``regions`` the structural region, ``distance`` the
    distance to the nearest defect, ``neighbors`` the first-shell count of each species, and ``spacing`` the mean
    neighbor distance. ``estimate_errors`` applies to the ``estimated`` energies. For a defect that has `moved`,
    ``ends_on`` is the kind of its final site, and the site is excluded from all summaries.

    ``sites["Cr"]``, ``sites["octahedral"]`` or ``sites["surface"]`` is the `Summary` of a group. Of the ``calculated``
    sites, ``local`` were relaxed in a patch, with the validated error ``local_error``. Solute energies are relative to
    ``reference``, the substitution energy in the interior by replaced species.
    """

    defect: str
    element: str
    atoms: Atoms
    positions: np.ndarray
    energies: np.ndarray
    estimated: np.ndarray
    estimate_errors: np.ndarray
    kinds: np.ndarray
    regions: np.ndarray
    distance: np.ndarray
    neighbors: dict[str, np.ndarray]
    spacing: np.ndarray
    ends_on: np.ndarray
    groups: dict[str, Summary]
    chemical_potentials: dict[str, float]
    chemical_potential_errors: dict[str, float]
    reference: dict[str, float]
    calculated: int
    local: int
    local_error: float
    temperature_K: float | None
    concentration: float
    # Of each estimate, given that the defect stays on its site.
    _fit_errors: np.ndarray = field(repr=False)
    _interior_weights: np.ndarray = field(repr=False)  # Weight of each site in the interior concentration.
    _exported = (
        *("defect", "element", "mean", "error", "spread", "spread_error", "chemical_potentials"),
        *("chemical_potential_errors", "reference", "calculated", "cross_validated_error", "local", "local_error"),
        *("temperature_K", "concentration", "positions", "energies", "estimated", "moved", "kinds", "regions"),
        "warnings",
    )

    def __getitem__(self, group: str) -> Summary:
        if group not in self.groups:
            raise InputError(f"Unknown site group {group!r}. Choose from: {', '.join(self.groups)}.")
        return self.groups[group]

    @property
    def mean(self) -> float:
        """The mean energy over all sites on which the defect is stable."""
        return self["all"].mean

    @property
    def error(self) -> float:
        """The standard error of `mean`: its standard deviation between equivalently prepared cells."""
        return self["all"].error

    @property
    def spread(self) -> float:
        """The standard deviation between the sites."""
        return self["all"].spread

    @property
    def spread_error(self) -> float:
        """The standard error of `spread`."""
        return self["all"].spread_error

    @property
    def moved(self) -> np.ndarray:
        """Per site, whether the defect relaxed to another site."""
        return self.ends_on != ""

    @property
    def cross_validated_error(self) -> float:
        """The root mean square error of an estimated energy, or NaN if there is none."""
        return float(np.sqrt(np.mean(self.estimate_errors[self.estimated] ** 2))) if self.estimated.any() else math.nan

    def occupancy(self, temperature_K: float, concentration: float | None = None) -> np.ndarray:
        """Return the equilibrium occupation probability of each site, for non-interacting defects.

        A solute or interstitial has ``concentration`` per atom in the interior. The vacancy concentration is
        unconstrained.
        """
        concentration = self.concentration if concentration is None else concentration
        check_occupancy_conditions(validate_positive("temperature_K", temperature_K), concentration)
        nodes, weights = np.polynomial.hermite_e.hermegauss(_QUADRATURE_NODES if self.estimated.any() else 1)
        reduced_energies = (self.energies[:, None] + self._fit_errors[:, None] * nodes) / (kB * temperature_K)

        def compute_occupancy(potential: float) -> np.ndarray:
            return expit(potential - reduced_energies) @ weights / weights.sum() * ~self.moved

        if self.defect == "vacancy":
            return compute_occupancy(0.0)
        low = reduced_energies.min() + math.log(concentration) - 10
        high = reduced_energies.max() + 50
        if compute_occupancy(high) @ self._interior_weights <= concentration:
            raise InputError(f"The interior has too few sites for `concentration` ({concentration:g}). Decrease it.")
        return compute_occupancy(
            brentq(lambda potential: compute_occupancy(potential) @ self._interior_weights - concentration, low, high)
        )

    def _get_group_mask(self, group: str) -> np.ndarray:
        combined_groups = {
            "all": np.ones(len(self.kinds), bool),
            "defects": ~np.isin(self.regions, ("interior", "near")),
        }
        return combined_groups.get(group, (self.kinds == group) | (self.regions == group)) & ~self.moved

    def _get_group_occupancies(self) -> dict[str, float]:
        if self.temperature_K is None:
            return {}
        occupancy = self.occupancy(self.temperature_K)
        return {
            name: float(occupancy[self._get_group_mask(name)].mean())
            for name, summary in self.groups.items()
            if summary.sites
        }

    def _get_columns(self) -> dict[str, np.ndarray]:
        columns = {"site_energy": self.energies, "estimated": self.estimated, "estimate_error": self.estimate_errors}
        columns |= {"moved": self.moved, "site_kind": self.kinds, "site_region": self.regions}
        if self.temperature_K is not None:
            columns["site_occupancy"] = self.occupancy(self.temperature_K)
        return columns

    @propagate_record
    def as_atoms(self) -> Atoms:
        """Return the relaxed cell with per-atom arrays such as ``site_energy``.

        Interstitial sites are appended as X.
        """
        atoms, host_count = self.atoms.copy(), len(self.atoms) if self.defect == "interstitial" else 0
        if host_count:
            atoms += Atoms(numbers=np.zeros(len(self.positions), dtype=int), positions=self.positions)
        atoms.info = {"defect": self.defect, "element": self.element}
        for name, values in self._get_columns().items():
            fill_value = {"f": np.nan, "b": False, "U": "atom"}[values.dtype.kind]
            atoms.arrays[name] = np.concatenate([np.full(host_count, fill_value), values])
        return atoms

    def write(self, path: PathLike) -> None:
        """Write the per-site values: `as_atoms` as extxyz, or a table if ``path`` ends in ``.csv``."""
        check_sites_file(path)
        if Path(path).suffix.lower() != ".csv":
            write(path, self.as_atoms())
            return
        columns = dict(zip("xyz", self.positions.T, strict=True)) | self._get_columns()
        columns |= {f"neighbors_{name}": counts for name, counts in self.neighbors.items()}
        write_csv(path, list(columns), zip(*(values.tolist() for values in columns.values()), strict=True))

    def as_dict(self) -> dict[str, Any]:
        """Return the result as JSON-compatible types."""
        groups = {name: summary._asdict() for name, summary in self.groups.items()}
        return (
            to_json_compatible({"unit": "eV", "groups": groups, "occupancy": self._get_group_occupancies()})
            | super().as_dict()
        )

    def _format_notes(self) -> list[str]:
        notes, errors = [], self.chemical_potential_errors
        if self.chemical_potentials:
            entries = (f"{name} {_format_energy(mu, errors[name])}" for name, mu in self.chemical_potentials.items())
            notes.append(f"Chemical potentials: {', '.join(entries)}.")
        if self.reference:
            entries = (f"{energy:.3f} eV replacing {name}" for name, energy in self.reference.items())
            notes.append(f"Substitution energy of {self.element} in the interior: {', '.join(entries)}.")
        notes.append(f"Calculated: {self.calculated} distinct of {len(self.energies)} sites.")
        if self.estimated.any():
            error = self.cross_validated_error
            notes.append(f"Estimated: {self.estimated.sum()}, with a cross-validated error of {error:.3f} eV each.")
        if self.local:
            notes.append(
                f"Relaxed in a patch: {self.local}. The most strained agree with the full cell to "
                f"{1e3 * self.local_error:.1f} meV."
            )
        moves = Counter(zip(self.kinds[self.moved], self.ends_on[self.moved], strict=True))
        notes += [f"Excluded: {count} {old} sites, whose defect moves to {new}." for (old, new), count in moves.items()]
        if self.temperature_K is not None:
            condition = "" if self.defect == "vacancy" else f", with {self.concentration:g} per atom in the interior"
            notes.append(f"Occupancy: per site, at {self.temperature_K:g} K{condition}.")
        return notes

    def table(self) -> Table:
        occupancies, rows = self._get_group_occupancies(), []
        for name, summary in self.groups.items():
            is_duplicate = [entry[:2] for entry in self.groups.values()].count(summary[:2]) != 1
            if name not in ("all", "defects") or not is_duplicate:
                pairs = (summary.mean, summary.error), (summary.spread, summary.spread_error)
                rows.append(
                    [name, summary.sites, *(_format_energy(*pair) for pair in pairs), f"{occupancies.get(name, 0):.2g}"]
                )
        header = ["group", "sites", "mean", "std. dev.", "occupancy"][: 5 if occupancies else 4]
        title = f"{_TITLES[self.defect].format(self.element)}, in eV"
        return Table(header, [row[: len(header)] for row in rows], title, self._format_notes())
