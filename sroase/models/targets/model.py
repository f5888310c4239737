"""The base class of the target models: harmonic restraints on cluster counts, and swaps under them."""

from abc import abstractmethod
from typing import NamedTuple

import numpy as np

from sroase.models.metropolis import TrialBatch, iter_trial_batches
from sroase.models.model import EnergyModel

_TRIALS_PER_CALL = 150_000  # Trials between two checks for an interrupt.


class HarmonicRestraint(NamedTuple):
    """A count that exceeds its target by x has the energy ``x * (energy + stiffness * x / 2)``, in kT."""

    energy: np.ndarray
    stiffness: np.ndarray


class TargetModel(EnergyModel):
    """The energy of ``restraint``. It is not cached, since a designer changes the restraint between sweeps."""

    route = "compiled distance from a target"
    restraint: HarmonicRestraint

    @abstractmethod
    def compute_residuals(self, types: np.ndarray) -> np.ndarray:
        """Each count minus its target, from a full recount of ``types``."""

    @abstractmethod
    def run_trial_batch(self, batch: TrialBatch) -> tuple[int, int, float]:
        """Run the Metropolis loop."""

    def energy_of(self, types: np.ndarray) -> float:
        residuals = self.compute_residuals(types)
        return float(np.vdot(residuals, self.restraint.energy + self.restraint.stiffness * residuals / 2))

    @property
    def energy(self) -> float:
        return self.energy_of(self.types)

    def sweep(self, kT: float, trials: int, potentials: np.ndarray | None = None) -> None:
        """``trials`` counts all draws of two sites, including like pairs, as the budget of a designer does."""
        fractions = np.bincount(self.types[self.movable]) / len(self.movable)
        unlike_trials = round(trials * float(1 - fractions @ fractions))
        for batch in iter_trial_batches(self.movable, unlike_trials, _TRIALS_PER_CALL, kT, potentials, self.rng):
            trial_count, accepted_count, _ = self.run_trial_batch(batch)
            self.trials, self.accepted = self.trials + trial_count, self.accepted + accepted_count
