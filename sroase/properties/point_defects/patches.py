"""Adaptive selection of the patch that relaxes around each defect, validated against full-cell relaxations."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from sroase.core.warning import warn
from sroase.execution.label import Label
from sroase.properties.point_defects.host import DefectRunner
from sroase.properties.point_defects.relaxation import FULL_CELL, DefectTask, count_patch_levels

_ENERGY_TOLERANCE = 0.002  # eV, between a patch and the full cell. Patches are selected for half of it.

_PILOT_COUNT = 5  # Sites that first relax the full cell, to calibrate the patches.
_CHECK_COUNT = 3  # Sites with the largest far-field energy that are then repeated in the full cell.
_MAX_ITERATIONS = 3
_MIN_RELATIVE_ERROR = 0.1  # Of the far-field energy from the spring model.
_MAX_INELASTIC_FRACTION = 0.25  # Of the full-cell relaxations. Above it, patches are disabled.
_SCALE_RANGE = (0.2, 5.0)  # Of the far-field energy. Outside it, the spring model is invalid.


@dataclass(frozen=True)
class _PatchCalibration:
    """Full-cell energy = patch energy - ``scale`` * far-field energy, valid if the latter is below ``limit``."""

    scale: float
    limit: float

    @classmethod
    def fit(cls, full_labels: list[Label], level: int) -> "_PatchCalibration":
        energies, far_field_energies = (
            np.array([label.data["patches"][level] for label in full_labels]).reshape(-1, 2).T
        )
        patch_errors = energies - [label["change"] for label in full_labels]
        if not len(full_labels):
            return cls(1.0, -1.0)
        scale = float(np.clip(np.median(patch_errors / (far_field_energies + 1e-9)), *_SCALE_RANGE))
        residuals = np.abs(patch_errors - scale * far_field_energies)
        inelastic_flags = [cls(scale, 0).is_inelastic(label, level) for label in full_labels]
        if np.mean(inelastic_flags) > _MAX_INELASTIC_FRACTION:  # For example, with a long-range potential.
            return cls(scale, -1.0)
        is_significant = (residuals > _ENERGY_TOLERANCE / 4) & ~np.array(inelastic_flags)
        relative_errors = (residuals / (far_field_energies + 1e-9))[is_significant]
        return cls(scale, _ENERGY_TOLERANCE / 2 / relative_errors.max(initial=_MIN_RELATIVE_ERROR * scale))

    def is_inelastic(self, full_label: Label, level: int) -> bool:
        """Return whether the full-cell energy is not elastic, as when a distant boundary rearranges."""
        energy, far_field_energy = full_label.data["patches"][level]
        correction = self.scale * far_field_energy
        return bool(abs(energy - correction - full_label["change"]) > max(_ENERGY_TOLERANCE, 2 * correction))

    def correct_energy(self, label: Label, level: int) -> float:
        """Return the full-cell energy estimated from the patch, or NaN if the patch is too small."""
        energy, far_field_energy = label.data["patches"][level] if label.ok else (math.nan, math.inf)
        return energy - self.scale * far_field_energy if far_field_energy <= self.limit else math.nan


@dataclass(frozen=True)
class SiteRelaxations:
    """The ``labels`` and ``energies`` of sites.

    ``patch_site_count`` used a patch, with at most ``patch_error`` when checked.
    """

    labels: list[Label]
    energies: np.ndarray
    patch_site_count: int = 0
    patch_error: float = math.nan


def relax_sites(
    runner: DefectRunner, create_task: Callable[[int, int], DefectTask], site_count: int
) -> SiteRelaxations:
    """Relax ``create_task(site, level)`` for each site, in the smallest patch that reproduces the full cell."""
    level_count = count_patch_levels(len(runner.host.atoms))
    pilot_count = site_count if not level_count or site_count <= _PILOT_COUNT + _CHECK_COUNT else _PILOT_COUNT
    labels = dict(enumerate(runner([create_task(site, FULL_CELL) for site in range(pilot_count)], "sites")))
    site_levels, energies, patch_error = dict.fromkeys(labels, FULL_CELL), np.full(site_count, np.nan), math.nan

    def run_sites(sites: list[int], level: int, stage: str) -> None:
        labels.update(zip(sites, runner([create_task(site, level) for site in sites], stage), strict=True))
        site_levels.update(dict.fromkeys(sites, level))

    for iteration in range(_MAX_ITERATIONS + 1):
        full_labels = [labels[site] for site, level in site_levels.items() if level == FULL_CELL and labels[site].ok]
        calibrations = [_PatchCalibration.fit(full_labels, level) for level in range(level_count)]
        pending_sites = [site for site in range(site_count) if site_levels.get(site) != FULL_CELL]
        for level, calibration in enumerate(calibrations if iteration < _MAX_ITERATIONS else ()):
            if calibration.limit > 0:
                run_sites(
                    [site for site in pending_sites if site_levels.get(site, -1) < level],
                    level,
                    f"sites, patch {level + 1}",
                )
                for site in pending_sites:
                    energies[site] = (
                        calibration.correct_energy(labels[site], level) if site_levels[site] == level else math.nan
                    )
                pending_sites = [site for site in pending_sites if math.isnan(energies[site])]
        run_sites(pending_sites, FULL_CELL, "sites, full cell")
        patch_sites = [site for site, level in site_levels.items() if level != FULL_CELL]
        checked_sites = sorted(patch_sites, key=lambda site: -labels[site].data["patches"][-1][1])[:_CHECK_COUNT]
        checked_levels = {site: site_levels[site] for site in checked_sites}
        run_sites(checked_sites, FULL_CELL, "checks")
        elastic_sites = [
            site
            for site in checked_sites
            if labels[site].ok
            and not calibrations[checked_levels[site]].is_inelastic(labels[site], checked_levels[site])
        ]
        patch_error = max((abs(energies[site] - labels[site]["change"]) for site in elastic_sites), default=math.inf)
        if not checked_sites or (patch_error <= _ENERGY_TOLERANCE and len(elastic_sites) >= len(checked_sites) - 1):
            break
    full_labels = [labels[site] for site, level in site_levels.items() if level == FULL_CELL and labels[site].ok]
    for site, level in site_levels.items():
        if level == FULL_CELL:
            energies[site] = labels[site]["change"]
    patch_site_count = sum(level != FULL_CELL for level in site_levels.values())
    if patch_site_count and (
        inelastic_count := sum(calibrations[-1].is_inelastic(label, level_count - 1) for label in full_labels)
    ):
        warn(
            f"In {inelastic_count} of {len(full_labels)} full-cell relaxations, atoms rearranged far from the defect, "
            "which a patch cannot capture. The cell is marginally stable: anneal and relax it first."
        )
    return SiteRelaxations(
        [labels[site] for site in range(site_count)],
        energies,
        patch_site_count,
        patch_error if patch_site_count else math.nan,
    )
