"""The samples of a Monte Carlo run, and their averages at one or several temperatures."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
from ase import Atoms
from ase.data import atomic_numbers
from ase.units import kB

from sroase.core.files import to_json_compatible
from sroase.core.observer import BlockedSeries
from sroase.core.provenance import propagate_record
from sroase.core.results import BaseResult
from sroase.core.statistics import detect_equilibration, estimate_standard_error
from sroase.core.table import Table, format_with_error
from sroase.core.types import PairLike
from sroase.lattice.shells import Shells
from sroase.order.alpha import WarrenCowley
from sroase.order.counting import compute_alpha
from sroase.order.pairs import iter_pairs, to_pair_dict
from sroase.order.profile import Profile
from sroase.order.region_target import RegionTarget
from sroase.order.target import SROTarget
from sroase.sampling.finite_size import estimate_size_bias
from sroase.sampling.long_range import detect_long_range_order

_MIN_INDEPENDENT_SAMPLES = 10  # With fewer, neither the equilibration test nor the standard error is reliable.
_MIN_SNAPSHOT_COUNT = 8
_TYPES = np.arange(256, dtype=np.uint8)[:, None]
_OCCUPANCY_ROWS = 128  # Resolves the equilibration period. More rows would slow down a lattice sweep.
# In a large cell the noise is so small that a negligible drift inflates the statistical inefficiency. So alpha also
# counts as converged if the two halves of at least this many sweeps agree within this tolerance.
_DRIFT_TOLERANCE, _MIN_DRIFT_SWEEPS = 0.002, 30
_COOLING_ROWS = 10  # The printed table averages the cooling ramp over this many blocks of sweeps.


@dataclass(frozen=True, eq=False, repr=False)
class CoolingRamp(BaseResult):
    """``temperatures_K`` and ``alpha`` (sweeps, shells, K, K) after each cooling sweep. alpha may lag equilibrium."""

    species: tuple[str, ...]
    temperatures_K: np.ndarray
    alpha: np.ndarray

    def as_dict(self) -> dict[str, Any]:
        """The result for JSON: for each pair, a row per sweep and a column per shell."""
        alpha = {label: self.alpha[:, :, i, j] for label, i, j in iter_pairs(self.species)}
        return to_json_compatible({"temperatures_K": self.temperatures_K, "alpha": alpha})

    def table(self) -> Table:
        pairs = list(iter_pairs(self.species, like=False))
        rows = [
            [
                f"{self.temperatures_K[block].mean():.0f}",
                len(block),
                *(float(self.alpha[block, 0, i, j].mean()) for _, i, j in pairs),
            ]
            for block in np.array_split(np.arange(len(self.alpha)), min(_COOLING_ROWS, len(self.alpha)))
        ]
        header = ["mean T (K)", "sweeps", *(label for label, _, _ in pairs)]
        return Table(header, rows, "First-shell alpha along the cooling ramp, which may lag equilibrium", digits=3)


@dataclass(frozen=True, eq=False, repr=False)
class Averages(BaseResult):
    """Means at ``temperature_K`` over ``sweeps`` sweeps, excluding the first ``discarded``. ``order`` holds alpha.

    ``energy`` is in eV/atom and ``heat_capacity`` in k_B/atom. ``correlation`` is the largest statistical inefficiency,
    in sweeps per independent sample. ``long_range`` is None, ``"long-range order"`` or ``"phase separation"``, and
    ``phase`` is the name of that phase. ``route`` is the method that evaluated the swaps.

    ``occupancy["Cu"]`` is, for each atom, the fraction of the averaged sweeps in which it was Cu. With a reservoir,
    ``chemical_potentials`` are in eV relative to its majority species, for atoms of equal mass. In a cell with defects,
    ``regions`` is the profile that separates segregation from order. ``profile`` is the requested profile.

    The errors of ``order`` are statistical. ``size_bias`` (K, K) is the estimated excess of alpha over that of an
    infinite cell, and `systematic` is its magnitude. ``cooling`` holds alpha along the ramp from ``cool_from_K``.
    """

    temperature_K: float
    order: WarrenCowley
    energy: float
    energy_error: float
    heat_capacity: float
    heat_capacity_error: float
    sweeps: int
    discarded: int
    correlation: float
    acceptance: float
    equilibrated: bool
    long_range: str | None
    phase: str | None = None
    route: str = ""
    occupancy: dict[str, np.ndarray] = field(default_factory=dict)
    chemical_potentials: dict[str, float] | None = None
    chemical_potential_errors: dict[str, float] | None = None
    regions: Profile | None = None
    profile: Profile | None = None
    warnings: tuple[str, ...] = ()
    size_bias: np.ndarray | None = None  # Not estimated with a reservoir or with long-range order.
    cooling: CoolingRamp | None = None

    @property
    def systematic(self) -> np.ndarray:
        """The finite-size error of alpha, (shells, K, K). A longer run does not reduce it."""
        return np.zeros_like(self.order.alpha) + (0 if self.size_bias is None else np.abs(self.size_bias))

    @propagate_record
    def get_target(self) -> SROTarget | RegionTarget:
        """The result as a target for a designer: by ``profile``, or else by region if the cell has defects."""
        profile = self.profile or self.regions
        return SROTarget.from_order(self.order) if profile is None else RegionTarget.from_profile(profile)

    def as_dict(self) -> dict[str, Any]:
        """The result for JSON, without the ``occupancy`` of each atom."""
        fields = {key: item for key, item in vars(self).items() if key not in ("order", "occupancy", "size_bias")}
        if self.size_bias is not None:
            fields["systematic"] = to_pair_dict(self.order.species, self.systematic)
        return to_json_compatible({"notes": [], **self.order.as_dict(), **fields})

    def summary(self) -> str:
        """A one-line summary of the run."""
        return (
            f"Monte Carlo: {self.sweeps} sweeps of {len(self.order.shells.sites)} sites, the first "
            f"{self.discarded} discarded; statistical inefficiency {self.correlation:.1f}; "
            f"{self.acceptance:.0%} of swaps accepted"
        )

    def table(self) -> Table:
        table = self.order.table()
        energy = f"Energy: {format_with_error(self.energy, self.energy_error, 6)} eV/atom"
        lines = [self.summary(), *([f"Route: {self.route}"] if self.route else []), energy]
        if self.chemical_potentials and (errors := self.chemical_potential_errors):
            entries = (
                f"{name} {format_with_error(value, errors[name])}" for name, value in self.chemical_potentials.items()
            )
            lines.append(f"Chemical potentials in eV: {', '.join(entries)}")
        if self.size_bias is not None:
            table.header = [*table.header, "systematic"]
            pairs = zip(table.rows, iter_pairs(self.order.species), strict=True)
            table.rows = [[*row, f"+/- {self.systematic[0, i, j]:.4f}"] for row, (_, i, j) in pairs]
            lines.insert(0, "The systematic error is the finite-size error, which is the same in every shell.")
        title = f"Warren-Cowley alpha at {self.temperature_K:g} K"
        if self.regions is not None:
            title += ", over the whole cell"
        title = "\n\n".join(
            [*(str(section) for section in (self.cooling, self.profile, self.regions) if section is not None), title]
        )
        return Table(table.header, table.rows, title, [*lines, *table.notes])


@dataclass(frozen=True, eq=False, repr=False)
class TemperatureScan(BaseResult):
    """`Averages` at several temperatures. ``scan["Co-Cr"]`` is alpha as (temperatures, shells)."""

    points: tuple[Averages, ...]

    @property
    def temperatures_K(self) -> np.ndarray:
        """The temperatures in the order of the runs."""
        return np.array([point.temperature_K for point in self.points])

    def __getitem__(self, pair: PairLike) -> np.ndarray:
        return np.array([point.order[pair] for point in self.points])

    def __iter__(self) -> Iterator[Averages]:
        return iter(self.points)

    def __len__(self) -> int:
        return len(self.points)

    def error(self, pair: PairLike) -> np.ndarray:
        """The standard error of ``scan[pair]``."""
        return np.array([point.order.error(pair) for point in self.points])

    def as_dict(self) -> dict[str, Any]:
        """The result for JSON, with one entry of ``points`` per temperature."""
        return {"points": [point.as_dict() for point in self.points]}

    def table(self) -> Table:
        pairs = [label for label, _, _ in iter_pairs(self.points[0].order.species, like=False)]
        has_systematic = any(point.size_bias is not None for point in self.points)
        rows = [
            [
                f"{point.temperature_K:g}",
                *(float(point.order[pair][0]) for pair in pairs),
                max(float(point.order.error(pair)[0]) for pair in pairs),
                *([float(np.triu(point.systematic[0], 1).max())] if has_systematic else []),
                format_with_error(point.heat_capacity, point.heat_capacity_error, 3),
                ", ".join(filter(None, [point.long_range, "" if point.equilibrated else "not equilibrated"])),
            ]
            for point in self.points
        ]
        errors = ["largest error", "systematic"] if has_systematic else ["largest error"]
        return Table(["T (K)", *pairs, *errors, "C (k_B/atom)", "remark"], rows, "First-shell alpha by Monte Carlo")


class Convergence(NamedTuple):
    """The result of the equilibration test. ``warning`` is None if the run has converged.

    ``start`` is the number of sweeps to discard. ``errors`` are the standard errors of the energy and of each alpha.
    ``correlation`` is the largest statistical inefficiency.
    """

    start: int
    errors: np.ndarray
    max_unlike_error: float
    correlation: float
    acceptance: float
    warning: str | None


class SampleRecord:
    """The samples of all sweeps at one temperature."""

    def __init__(self) -> None:
        self._counts: list[np.ndarray] = []
        self._totals: list[tuple[float, int, int]] = []
        self._snapshots: dict[int, np.ndarray] = {}
        self._stride = 1
        self._occupancy, self.chemical_potentials = BlockedSeries(_OCCUPANCY_ROWS), BlockedSeries()

    def __len__(self) -> int:
        return len(self._totals)

    def add_sweep(
        self,
        counts: np.ndarray,
        energy: float,
        trials: int,
        accepted: int,
        types: np.ndarray,
        potentials: np.ndarray | None = None,
    ) -> None:
        """Record one sweep. The retained snapshots are evenly spaced, and their number is bounded."""
        self._counts[len(self._totals) :] = [counts]
        self._occupancy.add(types == _TYPES[: counts.shape[-1]])
        if potentials is not None:
            self.chemical_potentials.add(potentials[:, None] - potentials)
        self._totals.append((energy, trials, accepted))
        if (sweeps := len(self._totals)) % self._stride == 0 or not self._snapshots:
            self._snapshots[sweeps] = types.copy()
            if len(self._snapshots) >= 4 * _MIN_SNAPSHOT_COUNT:
                self._stride *= 2
                self._snapshots = {
                    sweep: snapshot for sweep, snapshot in self._snapshots.items() if sweep % self._stride == 0
                }

    def drop_snapshots(self) -> None:
        """Discard the snapshots, which no longer match the sites after atoms have hopped."""
        self._snapshots = {}

    def get_snapshots(self, discard: int | None = None) -> list[np.ndarray]:
        """The stored types after the first ``discard`` sweeps. Default: those of the second half of the run."""
        discard = len(self) // 2 if discard is None else discard
        return [types for sweep, types in self._snapshots.items() if sweep > discard] or [*self._snapshots.values()]

    def get_alpha_series(self) -> np.ndarray:
        """alpha after each sweep, (sweeps, S, K, K)."""
        return compute_alpha(np.array(self._counts[: len(self)])) if len(self) else np.zeros((0, 0, 0, 0))

    def as_dict(self) -> dict[str, Any]:
        """The complete record, for a restart file."""
        series = {"occupancy": self._occupancy.as_dict(), "potentials": self.chemical_potentials.as_dict()}
        snapshots = {"snapshots": self._snapshots, "stride": self._stride}
        return {"counts": np.array(self._counts), "totals": np.array(self._totals), **snapshots, **series}

    @classmethod
    def from_format_1(cls, saved: dict[str, Any], types: np.ndarray) -> "SampleRecord":
        """Read a restart of format 1. That has no occupancy, so the final ``types`` are used instead."""
        samples = cls()
        for counts, (energy, trials, accepted) in zip(saved["counts"], saved["totals"], strict=True):
            samples.add_sweep(np.array(counts), energy, trials, accepted, types)
        samples._occupancy = BlockedSeries()
        samples._occupancy.add(types == _TYPES[: len(counts[0])])
        return samples

    @classmethod
    def from_dict(cls, saved: dict[str, Any]) -> "SampleRecord":
        """The inverse of `as_dict`."""
        samples = cls()
        samples._counts, samples._totals = list(saved["counts"]), [*map(tuple, saved["totals"])]
        samples._snapshots = {int(sweep): types for sweep, types in saved["snapshots"].items()}
        samples._stride = int(saved["stride"])
        samples._occupancy.restore(saved["occupancy"])
        samples.chemical_potentials.restore(saved["potentials"])
        return samples

    def check_convergence(self, temperature_K: float) -> Convergence:
        """Detect the end of equilibration, and test whether the remaining samples are sufficient."""
        sweep_count, alpha, totals = len(self), self.get_alpha_series(), np.array(self._totals)
        rows, columns = np.triu_indices(alpha.shape[-1])
        series = np.c_[totals[:, 0], np.nan_to_num(alpha[:, :, rows, columns]).reshape(sweep_count, -1)]
        potentials = (
            self.chemical_potentials.values()[:, 0] if len(self.chemical_potentials) == sweep_count else series[:, :0]
        )
        start = detect_equilibration(np.c_[series, potentials] if len(potentials) == sweep_count else series)
        start += -start % self._occupancy.stride  # The occupancy is then averaged over the same sweeps.
        errors, inefficiencies = estimate_standard_error(series[start:])
        trials, accepted = totals[-1, 1:] - totals[start, 1:]
        is_unlike = np.r_[False, np.tile(rows != columns, alpha.shape[1])]
        types, warning = self.get_snapshots()[-1], None
        if (sweep_count - start) / inefficiencies.max() < _MIN_INDEPENDENT_SAMPLES:
            first_half, second_half = np.array_split(series[start:], 2)
            drift = np.abs(second_half.mean(axis=0) - first_half.mean(axis=0)) if len(second_half) else errors
            errors = np.maximum(errors, drift)
            if sweep_count - start < _MIN_DRIFT_SWEEPS or errors[is_unlike].max() > _DRIFT_TOLERANCE:
                warning = (
                    f"Monte Carlo at {temperature_K:g} K is not equilibrated: its {sweep_count} sweeps "
                    f"contain fewer than {_MIN_INDEPENDENT_SAMPLES} independent samples, so the errors may be "
                    "too small. Run more sweeps."
                )
        if trials and not accepted:
            warning = (
                f"Monte Carlo at {temperature_K:g} K is frozen: it accepted 0 of {trials:.0f} swaps, so it is not "
                "equilibrated and more sweeps are unlikely to help. Cool from a higher temperature (cool_from_K, or "
                "sroase anneal --cool-from), or sample a fitted lattice model with MonteCarlo."
            )
        elif warning is None and accepted < len(types) - np.bincount(types).max():
            warning = (
                f"Monte Carlo at {temperature_K:g} K is frozen: it accepted {accepted:.0f} of {trials:.0f} swaps, so "
                "it may not be equilibrated. Cool from a higher temperature (cool_from_K, or sroase anneal "
                "--cool-from)."
            )
        acceptance = float(accepted / trials if trials else totals[-1, 2] / max(totals[-1, 1], 1))
        return Convergence(start, errors, errors[is_unlike].max(), float(inefficiencies.max()), acceptance, warning)

    def _compute_occupancy(
        self, atoms: Atoms, sites: np.ndarray, species: Sequence[str], start: int
    ) -> dict[str, np.ndarray]:
        mean_occupancies = self._occupancy.mean(max(0, start - len(self) + len(self._occupancy)))
        occupancy = {
            name: (atoms.numbers == atomic_numbers[name]) * 1.0 for name in sorted({*species, *atoms.symbols.species()})
        }
        for name, mean_occupancy in zip(species, mean_occupancies, strict=True):
            occupancy[name][sites] = mean_occupancy
        return occupancy

    def compute_averages(
        self,
        atoms: Atoms,
        shells: Shells,
        species: tuple[str, ...],
        temperature_K: float,
        model_notes: Sequence[str] = (),
    ) -> Averages:
        """Discard the equilibration period and average the rest. ``model_notes`` are appended to the notes."""
        start, errors, _, correlation, acceptance, warning = self.check_convergence(temperature_K)
        site_count = len(shells.sites)
        alpha, energy = self.get_alpha_series()[start:], np.array(self._totals)[start:, 0]
        stderr, (rows, columns) = np.zeros(alpha.shape[1:]), np.triu_indices(len(species))
        stderr[:, rows, columns] = stderr[:, columns, rows] = errors[1:].reshape(len(shells), -1)
        heat_capacities = ((energy - energy.mean()) / (kB * temperature_K)) ** 2 / site_count
        if len(self.chemical_potentials):  # With a reservoir, the energy variance includes composition fluctuations.
            heat_capacities *= np.nan
        occupancy = self._compute_occupancy(atoms, shells.sites, species, start)
        species_counts = np.round([occupancy[name][shells.sites].sum() for name in species]).astype(int)
        order = WarrenCowley(
            species, species_counts, np.ma.masked_invalid(alpha).mean(axis=0).filled(np.nan), shells, stderr=stderr
        )
        # A large cell needs fewer snapshots, and their Fourier transforms are slow.
        long_range = detect_long_range_order(atoms, order, self.get_snapshots()[-max(1, 20_000 // site_count) :])
        notes = (
            *filter(None, [warning, long_range and f"At {temperature_K:g} K {long_range.description}"]),
            *model_notes,
        )
        has_size_bias = not long_range and not len(self.chemical_potentials)
        return Averages(
            temperature_K=temperature_K,
            order=replace(order, notes=notes),
            energy=float(energy.mean() / site_count),
            energy_error=float(errors[0] / site_count),
            heat_capacity=float(heat_capacities.mean()),
            heat_capacity_error=float(
                estimate_standard_error(heat_capacities[:, None])[0][0] if np.isfinite(heat_capacities[0]) else np.nan
            ),
            sweeps=len(self),
            discarded=start,
            correlation=correlation,
            acceptance=acceptance,
            equilibrated=warning is None,
            long_range=long_range.kind if long_range else None,
            phase=long_range.phase if long_range else None,
            occupancy=occupancy,
            warnings=notes,
            size_bias=estimate_size_bias(order.alpha, shells.coordination, species_counts) if has_size_bias else None,
        )
