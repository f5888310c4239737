"""A cluster expansion on one cell: its features, their changes, and Monte Carlo sampling."""

from functools import cached_property

import numpy as np
from ase import Atoms

from sroase.clusters.matching import find_clusters
from sroase.clusters.table import ClusterTable
from sroase.lattice.shells import Shells
from sroase.models.expansion import kernels
from sroase.models.expansion.basis import Basis
from sroase.models.expansion.site_features import measure_site_features
from sroase.models.metropolis import iter_trial_batches
from sroase.models.model import EnergyModel, Setting

_CLUSTERS_PER_CALL = 40_000_000  # Cluster visits between two checks for an interrupt: about 0.1 s.


class CellExpansion:
    """``basis`` on the sites of ``shells``. Types are indices into its species, with one feature per coefficient."""

    def __init__(self, basis: Basis, atoms: Atoms, shells: Shells) -> None:
        self.basis, self.atoms, self.shells, self.species_count = basis, atoms, shells, len(basis.species)
        self.site_features = measure_site_features(atoms, shells, basis.site_features, basis.bulk_coordination)
        bond_sites, shell = np.divmod(
            np.repeat(np.arange(len(shells.offsets) - 1), np.diff(shells.offsets)), len(shells)
        )
        # A bond to a periodic image of the same site is a like bond, with zero energy.
        is_unique = bond_sites < shells.neighbors
        bonds, shell = np.c_[bond_sites[is_unique], shells.neighbors[is_unique]], shell[is_unique]
        larger_clusters = find_clusters(atoms, shells, basis.shapes) if basis.shapes else ()
        self.table = ClusterTable.from_orbits(
            len(shells.sites), [*(bonds[shell == s] for s in range(basis.shells)), *larger_clusters]
        )
        self._orbits = [term for term in basis.terms if not isinstance(term, str)]
        self._site_columns = slice(
            basis.pair_column_count, basis.pair_column_count + len(basis.site_features) * (self.species_count - 1)
        )

    @cached_property
    def clusters(self) -> kernels.Clusters:
        """The cluster table by site, for the kernels."""
        codes = np.cumsum([0, *self.species_count**self.table.orders])
        return kernels.Clusters(
            *self.table.build_site_index(self.species_count),
            self.table.orders,
            codes,
            self.species_count,
            np.arange(len(self.table)),
        )

    def compute_features(self, configurations: np.ndarray) -> np.ndarray:
        """The features of entire cells, for ``configurations`` (M, sites)."""
        counts = self.table.count_codes(configurations, self.species_count)
        blocks = [count @ self.basis.functions[term] for term, count in zip(self._orbits, counts, strict=True)]
        if self.basis.site_features:
            site_block = np.array(
                [(self.site_features.T @ self.basis.contrasts[types]).ravel() for types in configurations]
            )
            blocks.insert(self.basis.shells, site_block)
        return np.hstack(blocks)

    @cached_property
    def _function_table(self) -> tuple[np.ndarray, np.ndarray]:
        """The basis functions of all orbits in one table, and the column range of each orbit."""
        functions, groups = [self.basis.functions[term] for term in self._orbits], self.basis.term_indices
        max_width = max(table.shape[1] for table in functions)
        term_indices = np.array([*map(self.basis.terms.index, self._orbits)])
        stacked = np.vstack([np.pad(table, ((0, 0), (0, max_width - table.shape[1]))) for table in functions])
        return np.ascontiguousarray(stacked), np.asarray(groups.searchsorted(np.c_[term_indices, term_indices + 1]))

    def compute_feature_changes(self, types: np.ndarray, sites: np.ndarray, new_types: np.ndarray) -> np.ndarray:
        """The feature changes (rows, features) from assigning each row of ``new_types`` to one or two ``sites``."""
        changes = np.zeros((len(sites), len(self.basis.term_indices)))
        sites, new_types = np.array(sites, np.int64, order="C"), np.array(new_types, np.int64, order="C")
        kernels.accumulate_changes(
            self.clusters, *self._function_table, types.astype(np.uint8), sites, new_types, changes
        )
        if self.basis.site_features:
            contrast_changes = self.basis.contrasts[new_types] - self.basis.contrasts[types[sites]]
            site_changes = np.einsum("mnp,mnk->mpk", self.site_features[sites], contrast_changes)
            changes[:, self._site_columns] = site_changes.reshape(len(sites), -1)
        return changes

    def tabulate_cluster_energies(self, values: np.ndarray) -> list[np.ndarray]:
        """For each orbit of the table, the energy in eV of each occupation code, for the coefficients ``values``."""
        coefficients = self.basis.split_by_term(values)
        return [self.basis.functions[term] @ coefficients[term] for term in self._orbits]

    def compute_site_field(self, values: np.ndarray) -> np.ndarray:
        """The energy in eV of each species on each site from the site terms, (sites, K)."""
        coefficients = values[self._site_columns].reshape(len(self.basis.site_features), self.species_count - 1)
        return self.site_features @ coefficients @ self.basis.contrasts.T

    def compute_site_energies(self, values: np.ndarray, types: np.ndarray) -> np.ndarray:
        """The energy of each site in eV. The energy of a cluster is divided equally among its sites."""
        site_energies = self.compute_site_field(values)[np.arange(len(types)), types]
        for cluster_sites, energies in zip(self.table, self.tabulate_cluster_energies(values), strict=True):
            order = cluster_sites.shape[1]
            energies_per_site = energies[types[cluster_sites] @ self.species_count ** np.arange(order)] / order
            site_energies += np.bincount(cluster_sites.ravel(), energies_per_site.repeat(order), len(types))
        return site_energies


class ExpansionChain(EnergyModel):
    """The energy of ``terms`` with the coefficients ``values``. Its compiled trials change ``types`` in place."""

    def __init__(
        self,
        terms: CellExpansion,
        values: np.ndarray,
        types: np.ndarray,
        rng: np.random.Generator,
        movable: np.ndarray | None = None,
    ) -> None:
        movable = (np.arange(len(types)) if movable is None else movable).astype(np.uint32)
        super().__init__(Setting(terms.atoms, terms.shells, movable, rng, start=(terms.basis.species, types)))
        self._terms, self._values, energies = terms, values, terms.tabulate_cluster_energies(values)
        clusters = terms.clusters._replace(active=np.flatnonzero([orbit_energies.any() for orbit_energies in energies]))
        self._state = kernels.ExpansionState(
            types, clusters, np.concatenate(energies), terms.compute_site_field(values)
        )
        self._batch_size = 1 + _CLUSTERS_PER_CALL * len(types) // (len(terms.clusters.entries) + len(types))

    def energy_of(self, types: np.ndarray) -> float:
        return float(self._terms.compute_features(types[None])[0] @ self._values)

    def sweep(self, kT: float, trials: int, potentials: np.ndarray | None = None) -> None:
        for batch in iter_trial_batches(self.movable, trials, self._batch_size, kT, potentials, self.rng):
            trial_count, accepted_count, energy_change = kernels.run_trials(self._state, batch)
            self.trials += trial_count
            self.accepted += accepted_count
            self._energy = None if self._energy is None else self._energy + energy_change
