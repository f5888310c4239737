"""The energy model of an arbitrary calculator, with one call per trial. The faster models subclass it."""

from dataclasses import replace

import numpy as np
from ase import Atoms
from ase.data import atomic_numbers

from sroase.dynamics.evaluator import Evaluator
from sroase.models.model import EnergyModel, Setting
from sroase.structure.sites import set_types

_RELATIVE_TOLERANCE = 1e-11  # Relative to the total energy.
_SPECIES_DEPENDENT_ARRAYS = {"initial_charges", "initial_magmoms"}


class PotentialModel(EnergyModel):
    """The total energy from a calculator, through its ``evaluator``."""

    route = "one calculator call per swap"
    compiled_sweep_cost = 0.0  # The time of the compiled part of one sweep of swaps, in force calls.
    calls_per_trial = 1.0  # Calculator calls.

    def __init__(self, setting: Setting, evaluator: Evaluator) -> None:
        super().__init__(setting)
        self._setting, self.evaluator = setting, evaluator
        self._numbers = np.array([atomic_numbers[symbol] for symbol in self.species])
        self._accepted_at_last_check = 0

    def assign_types(self, types: np.ndarray) -> Atoms:
        """Assign ``types`` to the sites of ``atoms`` in place, and return ``atoms``."""
        if _SPECIES_DEPENDENT_ARRAYS & self.atoms.arrays.keys():
            set_types(self.atoms, self.shells.sites, self.species, types)
        else:
            self.atoms.numbers[self.shells.sites] = self._numbers[types]
        return self.atoms

    def energy_of(self, types: np.ndarray) -> float:
        return self.evaluator.calculate_energy(self.assign_types(types))

    def notify_moved(self, energy: float | None = None) -> None:
        """Register a change in the positions of ``atoms``, with the new ``energy`` in eV if it is known."""
        self._energy = energy

    def reset_types(self, types: np.ndarray) -> None:
        """Reset the model to ``types``, after an error or from a restart file."""
        self.types = types.copy()
        self.assign_types(types)
        self.notify_moved()

    def mismatch(self) -> float:
        accumulated_energy, swap_count = self.energy, self.accepted - self._accepted_at_last_check
        self._energy = self.evaluator.calculate_reference_energy(self.assign_types(self.types))
        self._accepted_at_last_check = self.accepted
        drift = abs(accumulated_energy - self._energy)
        tolerance = self.evaluator.precision * np.sqrt(max(swap_count, 0) + 1) + _RELATIVE_TOLERANCE * abs(self._energy)
        return 0.0 if drift <= tolerance else drift

    def fallback(self, types: np.ndarray) -> EnergyModel | None:
        had_optimizations = self.evaluator.drop_unverified_optimizations()
        return PotentialModel(self.make_setting(types), self.evaluator) if had_optimizations else None

    def make_setting(self, types: np.ndarray) -> Setting:
        """A copy of the setting with ``types`` assigned to its atoms."""
        return replace(self._setting, atoms=self.assign_types(types), guests=self.species)
