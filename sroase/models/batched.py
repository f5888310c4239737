"""Batched trial swaps, for a calculator with per-atom energies and a finite interaction range.

A change of species alters only the atomic energies in the interaction region of its site. Changes with disjoint regions
are therefore evaluated in one call, each from the sum over its region.
"""

import numpy as np
from ase.geometry import find_mic

from sroase.calculators.checks import is_lattice_model, supports_atomic_energies
from sroase.core.jit import njit_no_alloc
from sroase.dynamics.evaluator import Evaluator
from sroase.models.model import EnergyModel, Setting
from sroase.models.potential import PotentialModel
from sroase.models.potentials.verlet_list import NeighborListCSR, VerletList

_MIN_SITE_COUNT = 400  # A smaller cell cannot contain several interaction regions of any potential.
_MAX_REGION_FRACTION = 0.08  # Of all atoms. With larger regions, a call evaluates only about one swap.
_ENERGY_RESOLUTION = 1e-9  # eV. A smaller change in an atomic energy is rounding error.
_MAX_LOCALITY_ERROR = 1e-6  # eV. A larger change outside all regions shows that the range is underestimated.
_PROBES_PER_SPECIES = 3  # One calculator call each.
_RANGE_MARGIN = 1.02  # Factor on the measured range.
_RANGE_GROWTH = 1.25  # Factor on a range that proved too short.


@njit_no_alloc
def _select_disjoint_regions(
    neighbor_list: NeighborListCSR, candidates: np.ndarray, regions: np.ndarray, selected: np.ndarray
) -> int:
    """Greedily select ``candidates`` with disjoint regions, and label the atoms of each. Returns the count."""
    count = 0
    for index in range(len(candidates)):
        atom = candidates[index]
        is_free = regions[atom] < 0
        for step in range((neighbor_list.offsets[atom + 1] - neighbor_list.offsets[atom]) * is_free):
            if (
                regions[neighbor_list.atom_indices[neighbor_list.neighbors[neighbor_list.offsets[atom + 1] - 1 - step]]]
                >= 0
            ):
                is_free = False
                break
        if is_free:
            regions[atom], selected[count] = count, index
            for entry in range(neighbor_list.offsets[atom], neighbor_list.offsets[atom + 1]):
                regions[neighbor_list.atom_indices[neighbor_list.neighbors[entry]]] = count
            count += 1
    return count


class BatchedModel(PotentialModel):
    """The interaction region of a site contains the atoms within ``interaction_range``, in angstrom."""

    route = "batched trial swaps from per-atom energies"

    def __init__(self, setting: Setting, evaluator: Evaluator, interaction_range: float) -> None:
        super().__init__(setting, evaluator)
        self.interaction_range, self._verlet_list = interaction_range, VerletList(interaction_range)
        self._locality_error = 0.0
        self.region_fraction = (
            len(self._verlet_list.get_neighbor_list(self.atoms, None).neighbors) / len(self.atoms) ** 2
        )
        self.calls_per_trial = 4 * self.region_fraction  # Regions cover about half of the cell, and a swap needs two.

    def _select_independent_sites(self, neighbor_list: NeighborListCSR) -> tuple[np.ndarray, np.ndarray]:
        """Sites with disjoint regions, selected independently of the species, and each atom's region index or -1.

        Selecting them in order along a random direction packs them twice as densely as a random order does.
        """
        atom_indices = self.shells.sites[self.movable]
        order = np.argsort(neighbor_list.points[atom_indices] @ self.rng.normal(size=3))
        order = np.roll(order, self.rng.integers(len(order)))
        regions, selected = np.full(len(self.atoms), -1), np.empty(len(order), np.int64)
        count = _select_disjoint_regions(neighbor_list, atom_indices[order], regions, selected)
        return self.movable[order[selected[:count]]], regions

    def _draw_partners(self, types: np.ndarray) -> np.ndarray:
        """A random pairing with the maximum number of unlike pairs. Its probability is invariant under its swaps."""
        order = np.lexsort((self.rng.random(len(types)), self.rng.permutation(len(self.species))[types]))
        partners, half = np.arange(len(types)), len(types) // 2
        partners[order[:half]], partners[order[len(types) - half :]] = order[len(types) - half :], order[:half]
        return partners

    def sweep(self, kT: float, trials: int, potentials: np.ndarray | None = None) -> None:
        neighbor_list, target_trial_count = self._verlet_list.get_neighbor_list(self.atoms, None), self.trials + trials
        energy, atomic_energies = self.energy, self.evaluator.calculate_atomic_energies(self.assign_types(self.types))
        for _ in range(trials):  # Bounded, since a batch in a dilute alloy may contain no unlike pair.
            sites, regions = self._select_independent_sites(neighbor_list)
            old_types = self.types[sites]
            if potentials is None:
                partners = self._draw_partners(old_types)
                new_types, move_indices = old_types[partners], np.minimum(partners, np.arange(len(sites)))
                potential_changes = np.zeros(len(sites))
            else:
                new_types = (old_types + self.rng.integers(1, len(self.species), len(sites))) % len(self.species)
                move_indices, potential_changes = np.arange(len(sites)), potentials[new_types] - potentials[old_types]
            if (new_types == old_types).all():
                continue
            trial_types = self.types.copy()
            trial_types[sites] = new_types
            atomic_changes = self.evaluator.calculate_atomic_energies(self.assign_types(trial_types)) - atomic_energies
            self._locality_error = max(self._locality_error, np.abs(atomic_changes[regions < 0]).max(initial=0))
            energy_changes = np.bincount(move_indices, np.bincount(regions + 1, atomic_changes)[1:], len(sites))
            is_trial = np.bincount(move_indices, new_types != old_types, len(sites)) > 0
            is_accepted = is_trial & (energy_changes - potential_changes < kT * self.rng.exponential(size=len(sites)))
            atomic_energies += atomic_changes * np.append(is_accepted[move_indices], False)[regions]
            self.types[sites] = np.where(is_accepted[move_indices], new_types, old_types)
            self._energy = energy = energy + energy_changes[is_accepted].sum()
            self.trials, self.accepted = self.trials + int(is_trial.sum()), self.accepted + int(is_accepted.sum())
            if self.trials >= target_trial_count or self._locality_error > _MAX_LOCALITY_ERROR:
                return

    def mismatch(self) -> float:
        return super().mismatch() or (self._locality_error if self._locality_error > _MAX_LOCALITY_ERROR else 0.0)

    def fallback(self, types: np.ndarray) -> EnergyModel:
        growth = (
            1
            if self._locality_error <= _MAX_LOCALITY_ERROR and self.evaluator.drop_unverified_optimizations()
            else _RANGE_GROWTH
        )
        return create_calculator_model(self.make_setting(types), self.evaluator, growth * self.interaction_range)


def _measure_interaction_range(model: PotentialModel) -> float:
    """The maximum distance at which a change of species alters an atomic energy, measured on random sites."""
    atomic_energies, interaction_range = model.evaluator.calculate_atomic_energies(model.assign_types(model.types)), 0.0
    species_count = len(model.species)
    for probe, site in enumerate(model.rng.choice(model.movable, _PROBES_PER_SPECIES * species_count)):
        trial_types = model.types.copy()
        trial_types[site] = (trial_types[site] + 1 + probe % (species_count - 1)) % species_count
        is_affected = (
            np.abs(model.evaluator.calculate_atomic_energies(model.assign_types(trial_types)) - atomic_energies)
            > _ENERGY_RESOLUTION
        )
        atoms = model.assign_types(model.types)
        if is_affected.mean() > _MAX_REGION_FRACTION:
            return np.inf
        separations = atoms.positions[is_affected] - atoms.positions[model.shells.sites[site]]
        interaction_range = max(
            interaction_range, find_mic(separations, atoms.cell, atoms.pbc)[1].max() if is_affected.any() else 0.0
        )
    return _RANGE_MARGIN * interaction_range or np.inf


def create_calculator_model(
    setting: Setting, evaluator: Evaluator, interaction_range: float | None = None
) -> PotentialModel:
    """The model with the fewest calculator calls. The range defaults to ``calc.reach``, or else is measured."""
    unbatched, calc = PotentialModel(setting, evaluator), evaluator.calc
    if len(setting.movable) < _MIN_SITE_COUNT or is_lattice_model(calc) or not setting.atoms.numbers.all():
        return unbatched
    if not supports_atomic_energies(calc, setting.atoms):
        return unbatched
    interaction_range = interaction_range or getattr(calc, "reach", None) or _measure_interaction_range(unbatched)
    if interaction_range > np.linalg.norm(np.ptp(setting.atoms.positions, axis=0)) / 4:
        return unbatched
    batched = BatchedModel(setting, evaluator, interaction_range)
    return batched if batched.region_fraction <= _MAX_REGION_FRACTION else unbatched
