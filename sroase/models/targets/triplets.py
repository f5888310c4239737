"""The deviation from a target with triplets. A feature is the count of one type of bond or triangle."""

from typing import NamedTuple

import numpy as np

from sroase.clusters.table import ClusterTable, SiteClusterIndex, encode_cluster
from sroase.core.jit import njit_inline, njit_no_alloc
from sroase.models.metropolis import TrialBatch, make_metropolis_loop
from sroase.models.model import Setting
from sroase.models.targets.model import HarmonicRestraint, TargetModel
from sroase.order.counting import count_bonds


class TripletState(NamedTuple):
    """``residuals`` are the features minus their targets, and are updated incrementally."""

    kinds: np.ndarray
    offsets: np.ndarray
    neighbors: np.ndarray
    site_triangles: SiteClusterIndex
    bonds: np.ndarray  # The feature index for (shell, species, species).
    triangles: np.ndarray  # The feature index for each occupation code.
    residuals: np.ndarray
    restraint: HarmonicRestraint


class TripletTrialLog(NamedTuple):
    """The ``change`` of the features in a trial, and a buffer for the neighbors of one shell by species."""

    change: np.ndarray
    neighbor_counts: np.ndarray


@njit_inline
def _update_site(state: TripletState, log: TripletTrialLog, site: int, new_kind: int) -> None:
    types, (change, neighbor_counts), (starts, entries) = state.kinds, log, state.site_triangles
    old_kind, shell_count = types[site], len(state.bonds)
    for shell in range(shell_count):
        row = site * shell_count + shell
        for entry in range(np.uint64(state.offsets[row]), np.uint64(state.offsets[row + 1])):
            neighbor_counts[types[state.neighbors[entry]]] += state.neighbors[entry] != site
        for t in range(len(neighbor_counts)):
            change[state.bonds[shell, old_kind, t]] -= neighbor_counts[t]
            change[state.bonds[shell, new_kind, t]] += neighbor_counts[t]
            neighbor_counts[t] = 0
    for entry in range(np.uint64(starts[site]), np.uint64(starts[site + 1])):
        code = encode_cluster(entries, entry, 3, types, len(neighbor_counts))
        change[state.triangles[np.uint64(code)]] -= 1
        change[state.triangles[np.uint64(code + (new_kind - old_kind) * np.int64(entries[entry, 0]))]] += 1
    types[site] = new_kind


@njit_inline
def _apply_change(
    state: TripletState, log: TripletTrialLog, first: int, first_kind: int, second: int, second_kind: int
) -> float:
    _update_site(state, log, first, first_kind)
    _update_site(state, log, second, second_kind)
    (energy, stiffness), change, energy_change = state.restraint, log.change, 0.0
    for k in range(len(change)):
        energy_change += change[k] * (energy[k] + stiffness[k] * (state.residuals[k] + change[k] / 2))
    return energy_change


@njit_inline
def _finish_change(state: TripletState, log: TripletTrialLog, accepted: bool) -> None:
    for k in range(len(log.change)):
        state.residuals[k] += accepted * log.change[k]
        log.change[k] = 0


_metropolis_loop = make_metropolis_loop(_apply_change, _finish_change)


@njit_no_alloc
def _run_trials(state: TripletState, log: TripletTrialLog, batch: TrialBatch) -> tuple[int, int, float]:
    return _metropolis_loop(state, log, batch)


class TripletDistance(TargetModel):
    """The features are the bonds of each shell, followed by the triangles of ``table`` by ``kinds`` (K, K, K).

    ``target_features`` are initially those of the structure.
    """

    def __init__(self, setting: Setting, table: ClusterTable, kinds: np.ndarray) -> None:
        super().__init__(setting)
        self._table, self._kinds, self._upper = table, kinds.ravel("F"), np.triu_indices(len(self.species))
        pair_count, bonds = len(self._upper[0]), np.zeros(kinds.shape[:2], dtype=np.uint32)
        bonds[self._upper] = bonds.T[self._upper] = np.arange(pair_count)
        bonds = bonds + np.arange(len(self.shells), dtype=np.uint32)[:, None, None] * pair_count
        triangles = (self._kinds + len(self.shells) * pair_count).astype(np.uint32)
        self._tables = (
            self.shells.offsets,
            self.shells.neighbors,
            table.build_site_index(len(self.species)),
            bonds,
            triangles,
        )
        self.target_features = self._count_features(self.types)
        self.residuals, self.restraint = (
            np.zeros(len(self.target_features)),
            HarmonicRestraint(*np.zeros((2, len(self.target_features)))),
        )

    def build_features(self, bonds: np.ndarray, triangles: np.ndarray) -> np.ndarray:
        """The feature vector from `count_bonds` and the triangle counts."""
        unique_bonds = bonds / (1 + np.eye(bonds.shape[-1]))
        return np.r_[unique_bonds[:, *self._upper].ravel(), triangles]

    def _count_features(self, types: np.ndarray) -> np.ndarray:
        triangles = np.bincount(self._kinds, self._table.count_codes(types, len(self.species))[0])
        return self.build_features(count_bonds(self.shells, types, len(self.species)), triangles)

    def set_target_features(self, target_features: np.ndarray) -> None:
        """Set the target, and shift the residuals accordingly."""
        self.target_features, self.residuals = target_features, self.residuals + self.target_features - target_features

    def compute_residuals(self, types: np.ndarray) -> np.ndarray:
        return self._count_features(types) - self.target_features

    def run_trial_batch(self, batch: TrialBatch) -> tuple[int, int, float]:
        log = TripletTrialLog(np.zeros(len(self.target_features), np.int32), np.zeros(len(self.species), np.int32))
        return _run_trials(TripletState(self.types, *self._tables, self.residuals, self.restraint), log, batch)
