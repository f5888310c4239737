"""The designer for a `RegionTarget`: sampling with feedback on the bond energies of each region, then annealing."""

from collections.abc import Iterator
from typing import Unpack

import numpy as np

from sroase.core.docstrings import insert_shared_arguments
from sroase.core.errors import InputError
from sroase.core.run import StepStatus
from sroase.core.types import StructureLike
from sroase.core.validation import validate_integer
from sroase.core.warning import capture_warnings
from sroase.design.designer import Designer, DesignOptions
from sroase.design.matching import match_sublattices
from sroase.design.regions.result import RegionResult
from sroase.design.swaps.search import DEFAULT_SAMPLING_SWEEPS
from sroase.models.bonds.controller import (
    RAMP_FRACTION,
    FeedbackController,
    compute_restraint_gain,
    estimate_swap_noise,
)
from sroase.models.targets.model import HarmonicRestraint
from sroase.models.targets.regions import RegionDistance
from sroase.order.bins import ByLike
from sroase.order.counting import compute_alpha, compute_random_counts
from sroase.order.region_target import RegionTarget
from sroase.sampling.schedule import make_cooling_schedule
from sroase.structure.conversion import as_atoms
from sroase.structure.split import merge_split_sites

_MIN_TOLERANCE_BONDS = 2  # Lower limit on the tolerance of a bond count, since one swap changes it by several bonds.
_MIN_TRIALS_PER_SWEEP = 300
_ANNEAL_STAGES, _SWEEPS_PER_STAGE, _MIN_TRIALS_PER_STAGE = 14, 0.1, 3000
_FINAL_RESTRAINT_ENERGY = 12.0  # In kT, for an error equal to the tolerance at the last annealing stage.
_EFFORTS = (1, 4, 16, 64)  # Length of each anneal relative to the first.
_MAX_ANNEAL_TRIALS = 50_000_000  # About 10 s. No further anneal is started if it would exceed this.


def _round_species_counts(fractions: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Return the species counts of each region by the largest remainder method. A dilute species may get zero."""
    exact = fractions * sizes[:, None]
    species_counts = np.floor(exact + 1e-9).astype(np.int64)
    ranks = np.argsort(species_counts - exact, axis=1, kind="stable").argsort(axis=1)
    return species_counts + (ranks < (sizes - species_counts.sum(axis=1))[:, None])


@insert_shared_arguments
class RegionDesigner(Designer):
    """Designer for cells whose composition and order vary by region, as near a surface or a grain boundary.

    The interface is that of `ARMCDesigner`. The composition of each region is rounded to integer atom counts, which
    determine the overall composition. ``regions`` holds the index in ``target.names`` of each site in ``shells.sites``.

    Args:
        {atoms}
        target: The `RegionTarget`.
        labels: Region name of each atom. Default: the regions are identified according to ``target.by``.
        sweeps: Number of sampling sweeps, each with one trial swap per site. Default: 60.
        {seed}
        {pinned}
        {logfile}
        {trajectory}
        {shell_options}

    Example:
        >>> import sroase as sro
        >>> from ase.build import fcc111
        >>> slab = fcc111("Ni", (8, 8, 12), vacuum=8)
        >>> bulk = sro.SROTarget("CuNi3", {"Cu-Ni": 0.05})
        >>> target = sro.RegionTarget({"surface": "Cu", "near": "CuNi", "interior": bulk})
        >>> sro.RegionDesigner(slab, target, seed=1).run()
        True
        >>> sro.profile(slab, by="region").fraction["Cu"].tolist()
        [0.25, 0.5, 1.0]
    """

    _reorders_sites = True

    def __init__(
        self,
        atoms: StructureLike,
        target: RegionTarget,
        *,
        labels: ByLike | None = None,
        sweeps: int = DEFAULT_SAMPLING_SWEEPS,
        **options: Unpack[DesignOptions],
    ) -> None:
        if not isinstance(target, RegionTarget):
            raise InputError(f"`target` must be a RegionTarget, not {type(target).__name__}. Use ARMCDesigner.")
        if merge_split_sites(atoms := as_atoms(atoms)) is not None:
            raise InputError(
                "Regions are undefined for a structure with split positions. Run ARMCDesigner on it first."
            )
        self.target, self.sweeps, species = target, validate_integer("sweeps", sweeps), target.species
        with capture_warnings(silent=True):  # Designer.__init__ repeats this call and emits its warnings.
            (sublattice,) = match_sublattices(
                atoms, {1: dict.fromkeys(species, 1 / len(species))}, options.get("sites")
            )
        regions = np.zeros(len(atoms), np.uint16)
        with capture_warnings() as assignment_warnings:
            regions[sublattice.sites] = target.assign(atoms, labels, sublattice.sites)
        self._region_sizes = np.bincount(regions[sublattice.sites], minlength=len(target.names))
        self._species_counts = _round_species_counts(target.fractions, self._region_sizes)
        if not (totals := self._species_counts.sum(axis=0)).all():
            raise InputError(f"No region of this cell gets an atom of {species[totals.argmin()]}. Use a larger cell.")
        with capture_warnings() as shell_warnings:
            super().__init__(atoms, dict(zip(species, totals / totals.sum(), strict=True)), target.shells, **options)
        self._captured_warnings = (*assignment_warnings, *shell_warnings)
        self.regions, movable = regions[self._sites.indices], self._sites.movable
        movable = movable[np.argsort(self.regions[movable], kind="stable")]
        self._movable_by_region = np.split(
            movable, np.bincount(self.regions[movable], minlength=len(self._region_sizes)).cumsum()[:-1]
        )
        self._model = RegionDistance(
            self._sites.build_model_setting(self._draw_random_types(), self._rng), self.regions, len(self._region_sizes)
        )
        self._best_types, self._best_counts = self._model.types.copy(), self._model.bonds.copy()
        self._stage, self._reason = "start", ""

    def _draw_random_types(self) -> np.ndarray:
        """Return random types with the exact species counts in each region."""
        types, movable_counts = self._sites.pinned_types.copy(), self._species_counts.copy()
        pinned = np.delete(np.arange(len(types)), self._sites.movable)
        np.subtract.at(movable_counts, (self.regions[pinned], types[pinned]), 1)
        for name, movable_sites, species_counts in zip(
            self.target.names, self._movable_by_region, movable_counts, strict=True
        ):
            if species_counts.min() < 0:
                raise InputError(
                    f"More pinned sites of the region {name} hold {self.target.species[species_counts.argmin()]} "
                    "than its composition has. Pin fewer sites, or change the composition."
                )
            types[movable_sites] = self._rng.permutation(np.repeat(np.arange(len(species_counts)), species_counts))
        return types

    def _get_random_counts(self, counts: np.ndarray) -> np.ndarray:
        """Return the random-alloy bond counts, with NaN for pairs that are unconstrained or have no bonds."""
        with np.errstate(invalid="ignore"):
            expected_counts = compute_random_counts(counts)
        return np.where((expected_counts > 0) & ~np.isnan(self.target.alpha), expected_counts, np.nan)

    def _get_search_tolerances(self, counts: np.ndarray) -> np.ndarray:
        """Return the error in each alpha at which annealing stops."""
        return np.maximum(self.tol * (1 - 1e-7), _MIN_TOLERANCE_BONDS / self._get_random_counts(counts))

    def _get_accepted_tolerances(self, counts: np.ndarray) -> np.ndarray:
        return np.maximum(self._get_search_tolerances(counts), np.nan_to_num(self.target.errors))

    def _get_scaled_errors(self, counts: np.ndarray, tolerances: np.ndarray | float) -> np.ndarray:
        return np.nan_to_num(abs(1 - counts / self._get_random_counts(counts) - self.target.alpha) / tolerances)

    def _run_trials(self, restraint: HarmonicRestraint, trial_counts: np.ndarray) -> None:
        """Run ``trial_counts`` swaps in each region, and record the structure unless it is worse than the best."""
        model = self._model
        model.restraint = restraint
        for movable_sites, count in zip(self._movable_by_region, trial_counts.astype(int).tolist(), strict=True):
            if count and len(movable_sites) > 1:
                model.movable = movable_sites
                model.sweep(1, count)
        if max(self._get_relative_errors(model.bonds).max(), 1) <= max(
            self._get_relative_errors(self._best_counts).max(), 1
        ):
            self._best_types, self._best_counts = model.types.copy(), model.bonds.copy()

    def _get_relative_errors(self, counts: np.ndarray) -> np.ndarray:
        """Return the error in each alpha in units of its accepted tolerance."""
        return self._get_scaled_errors(counts, self._get_accepted_tolerances(counts))

    def _iter_steps(self) -> Iterator[None]:
        counts, target_alpha = self._model.bonds, np.nan_to_num(self.target.alpha)
        target_mask, self._reason = ~np.isnan(self._get_random_counts(counts)), ""
        if not target_mask.any():
            return
        gain = compute_restraint_gain(
            estimate_swap_noise(target_mask.sum(axis=(1, 2, 3)), np.maximum(self._region_sizes, 1))
        )[:, None, None, None]
        controller, self._stage = (
            FeedbackController(gain * target_mask / np.fmax(self._get_random_counts(counts), 1)),
            "sample",
        )
        for sweep in range(1, self.sweeps + 1):
            ratio = self._model.target_ratio = 1 - target_alpha * min(1, sweep / (RAMP_FRACTION * self.sweeps))
            self._run_trials(
                HarmonicRestraint(controller.energy, controller.gain),
                np.maximum(self._region_sizes, _MIN_TRIALS_PER_SWEEP),
            )
            controller.integrate_error(counts - ratio * self._get_random_counts(counts))
            yield
        self._model.target_ratio, self._stage, total_trials = 1 - target_alpha, "anneal", 0.0
        final_stiffness = np.nan_to_num(
            2 * _FINAL_RESTRAINT_ENERGY / (self._get_search_tolerances(counts) * self._get_random_counts(counts)) ** 2
        )
        for effort in _EFFORTS:
            for progress in make_cooling_schedule(
                0, 1, _ANNEAL_STAGES, linear=True
            ):  # The stiffness increases geometrically.
                is_unconverged = (self._get_scaled_errors(counts, self._get_search_tolerances(counts)) > 1).any(
                    axis=(1, 2, 3)
                )
                if not is_unconverged.any():
                    return
                trial_counts = (
                    is_unconverged * effort * np.maximum(_SWEEPS_PER_STAGE * self._region_sizes, _MIN_TRIALS_PER_STAGE)
                )
                stiffness = controller.gain ** (1 - progress) * np.maximum(final_stiffness, controller.gain) ** progress
                self._run_trials(HarmonicRestraint(controller.energy, stiffness), trial_counts)
                total_trials += trial_counts.sum()
                yield
            if self.converged() or total_trials * _EFFORTS[1] > _MAX_ANNEAL_TRIALS:
                break
        worst_region = self._get_relative_errors(self._best_counts).max(axis=(1, 2, 3)).argmax()
        self._reason = (
            f"The region {self.target.names[worst_region]} of {self._region_sizes[worst_region]} sites has the "
            "largest error. It may be too small for the number of target values, or have bonds to a region with a "
            "conflicting target. Use a larger cell, increase `tol`, or constrain fewer values."
        )

    def _get_best_types(self) -> np.ndarray:
        return self._best_types

    def _get_max_error(self) -> float:
        return float(self._get_scaled_errors(self._best_counts, 1.0).max())

    def converged(self) -> bool:
        """Return whether every error is within the largest of ``tol``, two bonds and the target's uncertainty."""
        return bool(self._get_relative_errors(self._best_counts).max() <= 1)

    def _get_status(self) -> StepStatus:
        return {"stage": self._stage, "error": self._get_max_error()}

    def _get_design_record(self) -> dict[str, object]:
        return {"target": self.target.as_dict(), "error": self._get_max_error(), "converged": self.converged()}

    @property
    def result(self) -> RegionResult:
        """Target and achieved alpha in each region of the best structure, from an independent bond count."""
        counts, species_counts = (
            self._model.count_region_bonds(self._get_best_types()),
            np.zeros_like(self._species_counts),
        )
        np.add.at(species_counts, (self.regions, self._get_best_types()), 1)
        reason = self._reason or "The run was stopped before convergence. Run again, or increase `steps`."
        measured = species_counts, compute_alpha(counts), self._get_accepted_tolerances(counts)
        return RegionResult(self.atoms, self.target, *measured, self.tol, self.seed, reason, self._captured_warnings)
