"""Compiled changes of species in a cluster expansion."""

from typing import NamedTuple

import numpy as np

from sroase.clusters.table import encode_cluster
from sroase.core.jit import njit_inline, njit_internal, njit_no_alloc
from sroase.models.metropolis import TrialBatch, make_metropolis_loop


class Clusters(NamedTuple):
    """The clusters of each site, as listed by `SiteClusterIndex`. The table rows of orbit o start at ``codes[o]``."""

    starts: np.ndarray
    entries: np.ndarray
    orders: np.ndarray
    codes: np.ndarray
    species: int
    active: np.ndarray  # The orbits with a non-zero energy.


class ExpansionState(NamedTuple):
    """``energies`` has one value per occupation code, and ``field`` one per site and species, in eV."""

    kinds: np.ndarray
    clusters: Clusters
    energies: np.ndarray
    field: np.ndarray


@njit_internal
def update_site(state: ExpansionState, site: int, new_type: int) -> float:
    types, clusters, energies = state.kinds, state.clusters, state.energies
    type_change, orbit_count = new_type - np.int64(types[site]), len(clusters.orders)
    energy_change = state.field[site, new_type] - state.field[site, types[site]]
    for index in range(len(clusters.active)):
        orbit = clusters.active[index]
        row, order, first_code = site * orbit_count + orbit, clusters.orders[orbit], clusters.codes[orbit]
        for entry in range(np.uint64(clusters.starts[row]), np.uint64(clusters.starts[row + 1])):
            code = first_code + encode_cluster(clusters.entries, np.uint64(entry), order, types, clusters.species)
            energy_change += (
                energies[np.uint64(code + type_change * np.int64(clusters.entries[entry, 0]))]
                - energies[np.uint64(code)]
            )
    types[site] = new_type
    return energy_change


@njit_inline
def _apply_change(state: ExpansionState, _: None, first: int, first_kind: int, second: int, second_kind: int) -> float:
    energy_change = update_site(state, first, first_kind)
    return energy_change if second == first else energy_change + update_site(state, second, second_kind)


@njit_inline
def _finish_change(state: ExpansionState, _: None, accepted: bool) -> None:
    """There is nothing to revert except the kinds."""


_metropolis_loop = make_metropolis_loop(_apply_change, _finish_change)


@njit_no_alloc
def run_trials(state: ExpansionState, batch: TrialBatch) -> tuple[int, int, float]:
    """Run the Metropolis loop."""
    return _metropolis_loop(state, None, batch)


@njit_no_alloc
def accumulate_changes(
    clusters: Clusters,
    functions: np.ndarray,
    columns: np.ndarray,
    types: np.ndarray,
    sites: np.ndarray,
    new_types: np.ndarray,
    output: np.ndarray,
) -> None:
    """Add to each row of ``output`` the feature change from assigning that row of ``new_types`` to ``sites``.

    ``functions`` has one row per code. For orbit o it fills the columns from ``columns[o, 0]`` to ``columns[o, 1]``.
    """
    orbit_count = len(clusters.orders)
    for change in range(len(sites)):
        first_type = np.int64(types[sites[change, 0]])
        for position in range(sites.shape[1]):
            site = sites[change, position]
            type_change = new_types[change, position] - np.int64(types[site])
            for orbit in range(orbit_count):
                row, order, first_column = site * orbit_count + orbit, clusters.orders[orbit], columns[orbit, 0]
                for entry in range(np.uint64(clusters.starts[row]), np.uint64(clusters.starts[row + 1])):
                    code = clusters.codes[orbit] + encode_cluster(
                        clusters.entries, np.uint64(entry), order, types, clusters.species
                    )
                    new_code = code + type_change * np.int64(clusters.entries[entry, 0])
                    for column in range(columns[orbit, 1] - first_column):
                        output[change, first_column + column] += functions[new_code, column] - functions[code, column]
            if position + 1 < sites.shape[1]:
                types[site] = new_types[change, position]
        types[sites[change, 0]] = first_type
