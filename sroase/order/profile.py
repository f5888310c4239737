"""Spatial profiles of composition and order for a structure, a trajectory or a run."""

from collections.abc import Iterable, Sequence, Sized
from dataclasses import dataclass
from typing import Any, Unpack

import numpy as np
from ase import Atoms

from sroase.core.docstrings import insert_shared_arguments
from sroase.core.errors import InputError
from sroase.core.files import PathLike, to_json_compatible
from sroase.core.observer import Observer
from sroase.core.progress import Progress, create_progress_counter
from sroase.core.results import BaseResult
from sroase.core.statistics import detect_equilibration, estimate_standard_error
from sroase.core.table import Table, format_with_error, write_csv
from sroase.core.types import PairLike, StructureLike
from sroase.core.validation import validate_integer
from sroase.core.warning import attach_warnings, warn
from sroase.lattice.local_structure import OTHER
from sroase.lattice.regions import compute_regions
from sroase.lattice.shells import ShellOptions
from sroase.order.alpha import get_kind_indices, get_site_types
from sroase.order.bins import Bins, ByLike
from sroase.order.counting import compute_random_counts, count_bonds_by_bin
from sroase.order.frames import ShellsLike, as_frames, expand_species_axes, make_shell_finder, process_frames
from sroase.order.pairs import DIRECTED_NOTE, get_directed_indices, iter_directed_pairs, iter_pairs, to_directed_dict
from sroase.order.segregation import partition_by_segregation
from sroase.structure.sublattice_species import SublatticeSpecies

_MIN_INDEPENDENT_SAMPLES = 10  # Error estimates from fewer samples are unreliable.
_MIN_MEAN_ATOM_COUNT = 0.5  # A defect bin with a lower mean occupancy is dropped.
_MIN_FAULTED_FRACTION = 0.002  # Of the atoms in a second crystal structure; above the level of thermal noise.


@dataclass(frozen=True, eq=False, repr=False)
class Profile(BaseResult):
    """Composition and alpha in each bin, as returned by `profile`. Bins that are always empty are omitted.

    ``bins`` holds labels, or the mean coordinate of each bin in angstrom, and ``atoms`` the mean atom count per bin.
    ``fraction["Cu"]`` has one value per bin. ``result["Cu-Ni"]`` has shape (bins, shells), for the bonds that start on
    Cu. With several ``samples``, ``fraction_error["Cu"]`` and ``error("Cu-Ni")`` are their standard errors.
    """

    by: str
    labelled: bool
    species: tuple[str, ...]
    bins: np.ndarray
    atoms: np.ndarray
    fraction: dict[str, np.ndarray]
    fraction_error: dict[str, np.ndarray]
    alpha: np.ndarray
    stderr: np.ndarray
    samples: int
    notes: tuple[str, ...] = ()
    kinds: SublatticeSpecies | None = None
    width: float | None = None  # The requested width, for binning another cell identically.

    def __getitem__(self, pair: PairLike) -> np.ndarray:
        i, j = get_directed_indices(self.species, self.kinds, pair)
        return self.alpha[:, :, i, j].copy()

    def error(self, pair: PairLike) -> np.ndarray:
        """Return the standard error of ``result[pair]``, which is zero for a single structure."""
        i, j = get_directed_indices(self.species, self.kinds, pair)
        return self.stderr[:, :, i, j].copy()

    def as_dict(self) -> dict[str, Any]:
        """Return the result as JSON types. Each list has one entry per bin."""
        data = {name: getattr(self, name) for name in ("by", "samples", "bins", "atoms", "fraction", "fraction_error")}
        alpha, stderr = (to_directed_dict(self.species, values) for values in (self.alpha, self.stderr))
        return to_json_compatible(data | {"alpha": alpha, "stderr": stderr, "notes": self.notes})

    def _list_columns(
        self, pairs: Iterable[tuple[str, int, int]], shell_count: int
    ) -> list[tuple[str, np.ndarray, np.ndarray]]:
        """List the name, values and standard errors of each quantity."""
        columns = [(name, self.fraction[name], self.fraction_error[name]) for name in self.species]
        for label, i, j in pairs:
            for shell in range(shell_count):
                columns.append((f"{label} {shell + 1}", self.alpha[:, shell, i, j], self.stderr[:, shell, i, j]))
        return columns

    def table(self) -> Table:
        is_transposed = self.by == "region"
        pairs, shell_count = list(iter_pairs(self.species, like=False)), self.alpha.shape[1]
        shell_count = shell_count if is_transposed or len(pairs) == 1 else 1
        columns = [
            [
                self.by if self.labelled else f"{self.by} (A)",
                *(value if self.labelled else f"{value:z.2f}" for value in self.bins),
            ],
            ["atoms", *(f"{count:.0f}" if self.samples == 1 else f"{count:.1f}" for count in self.atoms)],
        ]
        for name, values, errors in self._list_columns(pairs, shell_count):
            errors = errors if self.samples > 1 else errors * np.nan
            columns.append(
                [name, *(format_with_error(value, error, 3) for value, error in zip(values, errors, strict=True))]
            )
        header, *rows = [list(map(str, row)) for row in (columns if is_transposed else zip(*columns, strict=True))]
        title = f"Atomic fractions, and alpha of each pair and shell, by {self.by}"
        notes = ["Near is within two layers of a defect."] if is_transposed and "near" in self.bins else []
        return Table(
            header,
            rows,
            title + (f", over {self.samples} samples" if self.samples > 1 else ""),
            [*notes, DIRECTED_NOTE, *self.notes],
        )

    def write(self, path: PathLike) -> None:
        """Save as CSV, with one row per bin and columns for the fractions, each pair and shell, and their errors."""
        columns = {"atoms": self.atoms}
        for name, values, errors in self._list_columns(iter_directed_pairs(self.species), self.alpha.shape[1]):
            columns |= {name: values, f"{name} error": errors}
        rows = zip(*(values.tolist() for values in (self.bins, *columns.values())), strict=True)
        write_csv(path, [self.by, *columns], rows)


class ProfileObserver(Observer):
    """Accumulates a `Profile`. The arguments are those of `profile`, but ``shells`` may also be precomputed.

    ``species`` are reported even if they occur in no frame.
    """

    def __init__(
        self,
        by: ByLike = "z",
        shells: ShellsLike = None,
        *,
        width: float | None = None,
        species: Sequence[str] | None = None,
        **options: Unpack[ShellOptions],
    ) -> None:
        self._by, self._width, self._shells = by, width, make_shell_finder(shells, **options)
        self._bins: Bins | None = None
        self._kinds = SublatticeSpecies.from_sublattices({1: species or ()})

    def measure(self, atoms: Atoms) -> np.ndarray:
        """Return a sample of shape (bins, 2 + 2 shells, K, K).

        Along axis 1 are the atom counts and the summed coordinates (both diagonal), the bond counts of each shell, and
        the expected bond counts of a random alloy.
        """
        shells = self._shells(atoms)
        species, _, frame_kinds = get_site_types(atoms, shells)
        if frame_kinds is not None and self._bins is None:
            self._kinds = frame_kinds
        elif frame_kinds is None and not set(species) <= set(previous_names := self._kinds.names):
            self._kinds = SublatticeSpecies.from_sublattices({1: {*previous_names, *species}})
            self.series.rows = [
                expand_species_axes(row, previous_names, self._kinds.names, 0.0) for row in self.series.rows
            ]
        bins = self._bins = self._bins or Bins.create(atoms, self._by, self._width, shells.sublattices or None)
        kinds = self._kinds
        types = get_kind_indices(atoms, shells, kinds)
        species_count = len(kinds.names)
        bin_indices, coordinates = (values[shells.sites] for values in bins(atoms))
        site_classes = bins.get_site_classes() if shells.groups is None else None
        subgroups = (
            bin_indices
            if site_classes is None
            else partition_by_segregation(bin_indices, site_classes[shells.sites], types)
        )
        counts = count_bonds_by_bin(shells, types, species_count, subgroups, subgroups.max() + 1)
        with np.errstate(invalid="ignore"):
            expected = np.nan_to_num(compute_random_counts(counts, kinds.groups))
        subgroup_bins = np.zeros(len(counts), np.intp)
        subgroup_bins[subgroups] = bin_indices
        sample = np.zeros((bins.count, 2 + 2 * len(shells), species_count, species_count))
        np.add.at(sample[:, 2:], subgroup_bins, np.concatenate([counts, expected], axis=1))
        for row, weights in enumerate((None, coordinates)):
            sums = np.bincount(bin_indices * species_count + types, weights, bins.count * species_count)
            sample[:, row, range(species_count), range(species_count)] = sums.reshape(-1, species_count)
        return sample

    @attach_warnings
    def result(self, discard: int | None = None) -> Profile:
        """Average the samples after the first ``discard``. By default, the equilibration period is discarded."""
        if self._bins is None or not len(self.series):
            raise InputError("Nothing has been observed yet. Attach the observer and run, or pass frames to it.")
        bins, kinds = self._bins, self._kinds
        stride, rows = self.series.stride, self.series.values()
        if discard is None:
            first_row = detect_equilibration(rows[:, :, 0].sum(axis=2).reshape(len(rows), -1))
        else:
            first_row = (validate_integer("discard", discard, 0) + stride - 1) // stride
            if first_row >= len(rows):
                raise InputError(f"discard={discard} leaves none of the {len(self.series)} samples. Decrease discard.")
        is_populated = rows[first_row:, :, 0].any(axis=(0, 2, 3))
        if bins.get_site_classes() is not None and len(rows) > 1:  # Drop bins that only thermal fluctuations populate.
            is_populated &= rows[first_row:, :, 0].sum(axis=(2, 3)).mean(axis=0) >= _MIN_MEAN_ATOM_COUNT
        rows = rows[first_row:, is_populated]
        species_counts, coordinate_sums = rows[:, :, 0].sum(axis=2), rows[:, :, 1].sum(axis=(2, 3))
        fractions, fraction_errors, inefficiency = _estimate_ratio(
            species_counts, species_counts @ (kinds.groups[:, None] == kinds.groups)
        )
        ratio, errors, _ = _estimate_ratio(*np.split(rows[:, :, 2:], 2, axis=2))
        counts_with_coordinate = species_counts.sum(axis=2) * np.isfinite(coordinate_sums)
        with np.errstate(invalid="ignore"):
            bin_values = (
                np.nansum(coordinate_sums, axis=0) / counts_with_coordinate.sum(axis=0)
                if bins.names is None
                else bins.names[is_populated]
            )
        notes = []
        if len(rows) > 1 and (independent_count := len(rows) / inefficiency) < _MIN_INDEPENDENT_SAMPLES:
            notes.append(
                f"The profile has about {independent_count:.0f} independent samples, fewer than "
                f"{_MIN_INDEPENDENT_SAMPLES}, so its error bars "
                "may be too small. Use a longer run, and discard its start if the composition is still changing."
            )
        warn(*notes)
        return Profile(
            by=bins.title,
            labelled=bins.names is not None,
            species=kinds.names,
            bins=bin_values,
            atoms=species_counts.sum(axis=2).mean(axis=0),
            fraction=dict(zip(kinds.names, fractions.T, strict=True)),
            fraction_error=dict(zip(kinds.names, fraction_errors.T, strict=True)),
            alpha=1 - ratio,
            stderr=errors,
            samples=len(rows) * stride,
            notes=tuple(notes),
            width=self._width,
            kinds=kinds if kinds.groups.any() else None,
        )


def _estimate_ratio(numerator: np.ndarray, denominator: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    """Return the ratio of the means of two series, its first-order standard error, and the statistical inefficiency.

    Unlike the mean of the ratios, it is defined for a bin that is sometimes empty.
    """
    with np.errstate(invalid="ignore", divide="ignore"):
        ratio = numerator.mean(axis=0) / denominator.mean(axis=0)
        residuals = np.nan_to_num((numerator - ratio * denominator) / denominator.mean(axis=0))
    errors, inefficiencies = estimate_standard_error(residuals.reshape(len(numerator), -1))
    valid_inefficiencies = inefficiencies[
        errors > 0
    ]  # The median ignores bins with a long autocorrelation time by chance.
    inefficiency = float(np.median(valid_inefficiencies) if len(valid_inefficiencies) else 1)
    errors = np.nan_to_num(errors.reshape(ratio.shape)) + 0 * ratio  # NaN where the ratio is undefined
    return ratio, errors, inefficiency


class DefectProfileObserver(ProfileObserver):
    """Accumulates the profile by region if the first frame has defects. Otherwise its series stays empty."""

    def __init__(self, shells: ShellsLike = None, **options: Unpack[ShellOptions]) -> None:
        super().__init__("region", shells, **options)
        self._has_defects: bool | None = None

    def observe(self, atoms: Atoms) -> None:
        shells = self._shells(atoms)
        if self._has_defects is None and shells.is_defect_free:
            self._has_defects = False
        if self._has_defects is None:
            regions = compute_regions(atoms, shells.sublattices or None)
            # With uniform coordination, only faults and twins are defects; other labels are thermal noise.
            is_faulted = np.mean(regions.defects & (regions.codes != OTHER)) > _MIN_FAULTED_FRACTION
            self._has_defects = bool(is_faulted if shells.uniform else regions.defects.any())
        if self._has_defects:
            super().observe(atoms)


@attach_warnings
@insert_shared_arguments
def profile(
    frames: StructureLike | Iterable[StructureLike],
    by: ByLike = "z",
    shells: int | None = None,
    *,
    width: float | None = None,
    discard: int = 0,
    progress: Progress | None = None,
    **options: Unpack[ShellOptions],
) -> Profile:
    """Compute composition and alpha by layer, radius, distance from a defect, or custom labels.

    Alpha refers to the bonds that start in each bin, relative to the composition at their two ends. Segregation alone
    therefore gives no order in any bin. For several frames, the errors account for autocorrelation.

    Args:
        frames: A structure, or several as a list or from `iread`.
        by: ``"x"``, ``"y"`` or ``"z"`` for layers; ``"radius"``; ``"defect"`` for the distance from the nearest one;
            ``"region"`` for the interior and each kind of defect; or a label for each atom, or the name of their array.
        shells: The number of shells. Default: 2, or as many as ``cutoffs`` or ``coordination`` define.
        width: The bin width, in angstrom or in the unit of the labels. Default: one atomic layer, or one label.
        discard: The number of frames to skip at the start. Default: none.
        {progress}
        {shell_options}

    Returns:
        The profile, with a row for each of its ``bins`` in ascending order. ``fraction["Cu"]`` is an atomic fraction,
        and ``result["Cu-Ni"]`` is alpha with a column for each shell. ``fraction_error["Cu"]`` and ``error("Cu-Ni")``
        are standard errors, and ``write(path)`` saves a CSV file.

    Example:
        >>> import sroase as sro
        >>> from ase.build import fcc111
        >>> slab = fcc111("Ni", (2, 2, 4), vacuum=8)
        >>> slab.symbols[-6:] = "Cu"
        >>> sro.profile(slab, by="z").fraction["Cu"].tolist()
        [0.0, 0.0, 0.5, 1.0]
    """
    observer, frames = ProfileObserver(by, shells, width=width, **options), as_frames(frames)
    validate_integer("discard", discard, 0)
    advance = create_progress_counter(progress, "frames", len(frames) if isinstance(frames, Sized) else None)
    process_frames(frames, observer.observe, lambda _: advance())
    return observer.result(discard)
