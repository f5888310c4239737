"""The compiled energy model of pair interactions on a lattice."""

import numpy as np

from sroase.lattice.shells import ShellOptions
from sroase.models.bonds.pair_sampler import PairMetropolisSampler
from sroase.models.interactions import (
    PairInteractions,
    compute_pair_energy,
    describe_extrapolation,
    find_interaction_shells,
)
from sroase.models.model import EnergyModel, Setting
from sroase.order.counting import count_bonds
from sroase.structure.sites import get_species_and_types


class PairModel(EnergyModel):
    """Pair interactions, sampled by a compiled kernel.

    The energy is defined on the shells that ``options`` select. Their sites and species may be a superset of those of
    ``setting.shells``, in which order is measured, so site indices and types are mapped between the two.
    """

    route = "compiled pair interactions"

    def __init__(self, setting: Setting, interactions: PairInteractions, options: ShellOptions) -> None:
        super().__init__(setting)
        atoms, shells = self.atoms, self.shells
        energy_shells = find_interaction_shells(setting, interactions, options)
        species, types = get_species_and_types(atoms, energy_shells.sites)
        self._interactions, self._V = interactions, interactions.matrix(species)
        self._energy_site_indices = energy_shells.sites.searchsorted(shells.sites)
        self._sampler = PairMetropolisSampler(
            energy_shells, types, len(species), self._energy_site_indices[self.movable], self.rng
        )
        self._to_measured_type = np.searchsorted(self.species, species).astype(np.uint8)
        self._to_energy_type = np.searchsorted(species, self.species).astype(np.uint8)
        self._has_same_sites = len(energy_shells.sites) == len(shells.sites)
        self._has_same_bonds = self._has_same_sites and np.array_equal(
            energy_shells.coordination[: len(shells)], shells.coordination
        )
        if self._has_same_sites:
            self.types = self._sampler.types  # Shared, so that a sweep updates it in place.

    def _map_to_energy_sites(self, types: np.ndarray) -> np.ndarray:
        energy_types = self._sampler.types.copy()
        energy_types[self._energy_site_indices] = self._to_energy_type[types]
        return energy_types

    def energy_of(self, types: np.ndarray) -> float:
        bond_counts = count_bonds(self._sampler.shells, self._map_to_energy_sites(types), self._V.shape[-1])
        return compute_pair_energy(self._V, bond_counts)

    @property
    def energy(self) -> float:
        return compute_pair_energy(self._V, self._sampler.counts)

    def commit(self, sites: np.ndarray, types: np.ndarray, cost: float) -> None:
        self.types[sites] = types
        self._sampler.set_types(self._map_to_energy_sites(self.types))

    def sweep(self, kT: float, trials: int, potentials: np.ndarray | None = None) -> None:
        if potentials is not None:
            return super().sweep(kT, trials, potentials)
        sampler = self._sampler
        try:
            sampler.sample(self._V / (-2 * kT), trials)
        finally:
            self.trials, self.accepted = sampler.trials, sampler.accepted
            if not self._has_same_sites:
                self.types = self._to_measured_type[sampler.types[self._energy_site_indices]]

    def counts(self) -> np.ndarray:
        return self._sampler.counts[: len(self.shells)].copy() if self._has_same_bonds else super().counts()

    def limits(self, temperature_K: float) -> tuple[str, ...]:
        species_counts = np.bincount(self.types, minlength=len(self.species))
        return describe_extrapolation(self._interactions, self.species, species_counts, temperature_K)
