"""The deviation from a target by region, from the bonds that start in each region."""

from typing import NamedTuple

import numpy as np

from sroase.core.jit import njit_inline, njit_no_alloc
from sroase.models.metropolis import TrialBatch, make_metropolis_loop
from sroase.models.model import Setting
from sroase.models.targets.model import HarmonicRestraint, TargetModel
from sroase.order.counting import compute_random_counts, count_bonds_by_bin


class RegionState(NamedTuple):
    """The kind and region of each site. The target of ``counts`` (R, S, K, K) is ``target_ratio`` times random."""

    kinds: np.ndarray
    regions: np.ndarray
    offsets: np.ndarray
    neighbors: np.ndarray
    counts: np.ndarray
    target_ratio: np.ndarray
    restraint: HarmonicRestraint


class RegionTrialLog(NamedTuple):
    """The ``change`` of the counts in a trial, and the list of the regions that it ``touched``."""

    change: np.ndarray
    touched_count: np.ndarray
    touched: np.ndarray
    is_touched: np.ndarray
    costs: np.ndarray  # (2, R): the energy of each region before and after the trial
    ends: np.ndarray  # (2, K): the bonds that start and that end on each species


@njit_inline
def _mark_region(log: RegionTrialLog, region: np.uint16) -> None:
    if not log.is_touched[region]:
        log.is_touched[region], log.touched[log.touched_count[0]] = True, region
        log.touched_count[0] += 1


@njit_inline
def _update_site(state: RegionState, log: RegionTrialLog, site: int, new_kind: np.uint8) -> None:
    change, old_kind, region, shell_count = log.change, state.kinds[site], state.regions[site], state.counts.shape[1]
    _mark_region(log, region)
    for shell in range(np.uint64(shell_count)):
        row = site * shell_count + np.int64(shell)
        for entry in range(np.uint64(state.offsets[row]), np.uint64(state.offsets[row + 1])):
            neighbor = state.neighbors[entry]
            neighbor_region, neighbor_kind = state.regions[neighbor], state.kinds[neighbor]
            change[region, shell, old_kind, neighbor_kind] -= 1
            if neighbor == site:  # A periodic image of the site, whose bond is listed from both ends.
                change[region, shell, new_kind, new_kind] += 1
                continue
            change[region, shell, new_kind, neighbor_kind] += 1
            change[neighbor_region, shell, neighbor_kind, old_kind] -= 1
            change[neighbor_region, shell, neighbor_kind, new_kind] += 1
            _mark_region(log, neighbor_region)
    state.kinds[site] = new_kind


@njit_inline
def _compute_region_energy(state: RegionState, log: RegionTrialLog, r: np.uint64) -> float:
    """The restraint energy of region ``r`` after the change, in kT."""
    counts, change, ends, (energy, stiffness) = state.counts, log.change, log.ends, state.restraint
    species_count, total = np.uint64(counts.shape[2]), 0.0
    for s in range(np.uint64(counts.shape[1])):
        bond_count = 0.0
        for i in range(species_count):
            starting = ending = 0
            for j in range(species_count):
                starting += counts[r, s, i, j] + change[r, s, i, j]
                ending += counts[r, s, j, i] + change[r, s, j, i]
            ends[0, i], ends[1, i], bond_count = starting, ending, bond_count + starting
        scale = 1 / max(bond_count, 1.0)
        for i in range(species_count):
            for j in range(i, species_count):
                target = state.target_ratio[r, s, i, j] * ends[0, i] * ends[1, j] * scale
                x = counts[r, s, i, j] + change[r, s, i, j] - target
                total += x * (energy[r, s, i, j] + stiffness[r, s, i, j] * x / 2)
    return total


@njit_inline
def _apply_change(
    state: RegionState, log: RegionTrialLog, first: int, first_kind: int, second: int, second_kind: int
) -> float:
    log.touched_count[0], energy_change = 0, 0.0
    _update_site(state, log, first, np.uint8(first_kind))
    _update_site(state, log, second, np.uint8(second_kind))
    for index in range(log.touched_count[0]):
        r = np.uint64(log.touched[index])
        log.costs[1, r] = _compute_region_energy(state, log, r)
        energy_change += log.costs[1, r] - log.costs[0, r]
    return energy_change


@njit_inline
def _finish_change(state: RegionState, log: RegionTrialLog, accepted: bool) -> None:
    for index in range(log.touched_count[0]):
        r = np.uint64(log.touched[index])
        log.is_touched[r], log.costs[0, r] = False, log.costs[int(accepted), r]
        for s in range(np.uint64(state.counts.shape[1])):
            for t in range(np.uint64(state.counts.shape[2])):
                for u in range(np.uint64(state.counts.shape[2])):
                    state.counts[r, s, t, u] += accepted * log.change[r, s, t, u]
                    log.change[r, s, t, u] = 0


_metropolis_loop = make_metropolis_loop(_apply_change, _finish_change)


@njit_no_alloc
def _run_trials(state: RegionState, log: RegionTrialLog, batch: TrialBatch) -> tuple[int, int, float]:
    for region in range(len(state.counts)):
        log.costs[0, region] = _compute_region_energy(state, log, np.uint64(region))
    return _metropolis_loop(state, log, batch)


class RegionDistance(TargetModel):
    """Site n is in the region ``regions[n]``. The target of ``bonds`` is ``target_ratio`` times the random counts."""

    def __init__(self, setting: Setting, regions: np.ndarray, region_count: int) -> None:
        super().__init__(setting)
        self._regions, self._region_count = regions, region_count
        self.bonds = self.count_region_bonds(self.types)
        self.target_ratio, self.restraint = (
            np.ones(self.bonds.shape),
            HarmonicRestraint(*np.zeros((2, *self.bonds.shape))),
        )
        region_arrays = np.zeros(1, np.int64), np.zeros(region_count, np.int64), np.zeros(region_count, np.bool_)
        self._log = RegionTrialLog(
            np.zeros_like(self.bonds), *region_arrays, np.zeros((2, region_count)), np.zeros((2, len(self.species)))
        )

    def count_region_bonds(self, types: np.ndarray) -> np.ndarray:
        """A full recount of the bonds that start in each region, (R, S, K, K)."""
        return np.ascontiguousarray(
            count_bonds_by_bin(self.shells, types, len(self.species), self._regions, self._region_count)
        )

    def compute_residuals(self, types: np.ndarray) -> np.ndarray:
        bonds = self.count_region_bonds(types)
        with np.errstate(invalid="ignore"):
            return np.triu(bonds - self.target_ratio * np.nan_to_num(compute_random_counts(bonds)))

    def run_trial_batch(self, batch: TrialBatch) -> tuple[int, int, float]:
        lattice = self._regions, self.shells.offsets, self.shells.neighbors
        return _run_trials(
            RegionState(self.types, *lattice, self.bonds, self.target_ratio, self.restraint), self._log, batch
        )
