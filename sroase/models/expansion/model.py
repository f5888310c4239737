"""The compiled energy model of interactions with site terms, triplets or quadruplets."""

import numpy as np

from sroase.lattice.shells import ShellOptions
from sroase.models.expansion.terms import CellExpansion, ExpansionChain
from sroase.models.interactions import PairInteractions, describe_extrapolation, find_interaction_shells
from sroase.models.model import EnergyModel, Setting
from sroase.models.nimm import compute_kT
from sroase.structure.sites import encode_site_species, get_species_and_types

_MAX_FRACTION_ERROR = 0.05  # In the atomic fraction of a layer. A larger uncertainty is reported.
_MAX_SAMPLED_SITES = 20_000
_MIN_LAYER_SITES = 6  # Smaller layers are not evaluated.
_SCALING_ITERATIONS = 200  # Sinkhorn iterations, which impose the composition on the site probabilities.


class ExpansionModel(EnergyModel):
    """The energy is defined on the shells that ``options`` select, which may differ from the measured shells."""

    route = "compiled lattice terms"

    def __init__(self, setting: Setting, interactions: PairInteractions, options: ShellOptions) -> None:
        super().__init__(setting)
        energy_shells = find_interaction_shells(setting, interactions, options)
        interactions.matrix(sorted({*get_species_and_types(self.atoms, energy_shells.sites)[0], *self.species}))
        (basis, self._values), self._interactions = interactions.coefficients(), interactions
        self._terms = CellExpansion(basis, self.atoms, energy_shells)
        self._site_indices = energy_shells.sites.searchsorted(self.shells.sites)
        self._to_basis_type = np.searchsorted(basis.species, self.species).astype(np.uint8)
        self._to_measured_type = np.searchsorted(self.species, basis.species).astype(np.uint8)
        types = encode_site_species(self.atoms, energy_shells.sites, basis.species)
        self._chain = ExpansionChain(self._terms, self._values, types, self.rng, self._site_indices[self.movable])

    def energy_of(self, types: np.ndarray) -> float:
        basis_types = self._chain.types.copy()
        basis_types[self._site_indices] = self._to_basis_type[types]
        return self._chain.energy_of(basis_types)

    @property
    def energy(self) -> float:
        return self._chain.energy

    def commit(self, sites: np.ndarray, types: np.ndarray, cost: float) -> None:
        self._chain.commit(self._site_indices[sites], self._to_basis_type[types], cost)
        self.types[sites] = types

    def sweep(self, kT: float, trials: int, potentials: np.ndarray | None = None) -> None:
        chain, basis_potentials = self._chain, None
        if potentials is not None:  # An absent species is never proposed.
            basis_potentials = np.full(self._terms.species_count, -np.inf)
            basis_potentials[self._to_basis_type] = potentials
        try:
            chain.sweep(kT, trials, basis_potentials)
        finally:
            self.trials, self.accepted = chain.trials, chain.accepted
            self.types[:] = self._to_measured_type[chain.types[self._site_indices]]

    def limits(self, temperature_K: float) -> tuple[str, ...]:
        species_counts = np.bincount(self.types, minlength=len(self.species))
        notes = describe_extrapolation(self._interactions, self.species, species_counts, temperature_K)
        return notes + self._describe_segregation_error(temperature_K)

    def _describe_segregation_error(self, temperature_K: float) -> tuple[str, ...]:
        """A note if the bias of the fit, or twice its standard error, changes the composition of a layer noticeably."""
        terms, uncertainty = self._terms, self._interactions.uncertainty
        if uncertainty is None or not terms.site_features.any():
            return ()
        stored_bias = np.array(self._interactions.diagnostics.get("left_out_eV", ()), dtype=float)
        bias = stored_bias if stored_bias.shape == self._values.shape else np.zeros(len(self._values))
        shifts = np.vstack([bias, 2 * uncertainty.noise[:, uncertainty.basis.find_columns(terms.basis)]])
        fraction_shifts = estimate_layer_fraction_shifts(
            terms, self._values, shifts, self._chain.types, compute_kT(temperature_K)
        )
        errors = np.linalg.norm(fraction_shifts, axis=0)
        layer, species_index = np.unravel_index(errors.argmax(), errors.shape)
        if errors.max() <= _MAX_FRACTION_ERROR:
            return ()
        is_bias_dominant = abs(fraction_shifts[0, layer, species_index]) > errors.max() / np.sqrt(2)
        cause = (
            "the atoms relax, and a fit at 0 K omits part of that and all vibrations"
            if is_bias_dominant
            else "the fit had too few data"
        )
        return (
            f"The atomic fraction of {terms.basis.species[species_index]} in a layer at a defect is uncertain by "
            f"{errors.max():.2f} or more at {temperature_K:g} K. The site terms are uncertain because {cause}. "
            "Anneal the cell on the potential itself, with predict or MonteCarloMD.",
        )


def _assign_layers(terms: CellExpansion) -> np.ndarray:
    """A layer index for each site, from its missing neighbors and its distance to an under-coordinated site."""
    missing = terms.basis.bulk_coordination[0] - terms.shells.degrees()[:, 0]
    bond_sites = np.repeat(np.arange(len(missing)), terms.shells.degrees()[:, 0])
    nearest, depth = terms.shells.select_shells(slice(1)).neighbors, (missing != 0) * 1
    for layer in (2, 3):
        depth[(depth == 0) & (np.bincount(bond_sites, depth[nearest] > 0, len(depth)) > 0)] = layer
    return np.unique(np.c_[missing, depth], axis=0, return_inverse=True)[1].ravel()


def estimate_layer_fraction_shifts(
    terms: CellExpansion, values: np.ndarray, shifts: np.ndarray, types: np.ndarray, kT: float
) -> np.ndarray:
    """The change in each layer's atomic fractions for each of the coefficient ``shifts``, (shifts, layers, K).

    Sites respond independently in the environment that ``types`` defines, at fixed overall composition.
    """
    sites, K = np.arange(0, len(types), 1 + len(types) // _MAX_SAMPLED_SITES), terms.species_count
    feature_changes = terms.compute_feature_changes(
        types, sites.repeat(K)[:, None], np.tile(np.arange(K), len(sites))[:, None]
    )
    reduced_energies = (feature_changes @ values).reshape(-1, K) / kT
    species_counts = np.bincount(types[sites], minlength=K)
    probabilities = np.exp(np.maximum(reduced_energies.min(axis=1, keepdims=True) - reduced_energies, -100))
    for _ in range(_SCALING_ITERATIONS):
        probabilities *= species_counts / np.maximum(probabilities.sum(axis=0), 1e-300)
        probabilities /= probabilities.sum(axis=1, keepdims=True)
    susceptibility = probabilities[:, :, None] * (np.eye(K) - probabilities[:, None, :])
    responses = -np.einsum("nij,njs->sni", susceptibility, (feature_changes @ shifts.T).reshape(len(sites), K, -1) / kT)
    responses -= np.einsum(
        "nij,sj->sni", susceptibility, responses.sum(axis=1) @ np.linalg.pinv(susceptibility.sum(axis=0), 1e-9)
    )
    layers = _assign_layers(terms)[sites]
    large_layers = np.flatnonzero(np.bincount(layers) >= min(_MIN_LAYER_SITES, int(np.bincount(layers).max())))
    return np.stack([responses[:, layers == layer].mean(axis=1) for layer in large_layers], axis=1)
