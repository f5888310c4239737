"""The sampler, which runs sweeps of an energy model and verifies its energy."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from sroase.core.warning import warn
from sroase.models.model import EnergyModel

_CHECK_INTERVAL = 10  # In sweeps. With fixed positions, an error of the model appears in the first sweep.


class SweepResult(NamedTuple):
    """The state after a sweep.

    ``trials`` and ``accepted`` are cumulative. ``potentials`` are the reservoir's, in eV.
    """

    counts: np.ndarray
    energy: float
    trials: int
    accepted: int
    types: np.ndarray
    potentials: np.ndarray | None = None


class Sampler:
    """Samples the species at fixed positions. ``warnings`` record each fallback to a slower model."""

    def __init__(self, model: EnergyModel) -> None:
        self.model, self.warnings = model, list(model.remarks)
        self._sweep_count = 0

    @property
    def types(self) -> np.ndarray:
        """The species indices of the last consistent state."""
        return self.model.types

    def run_verified_trials(self, kT: float, trial_count: int, potentials: np.ndarray | None = None) -> None:
        """Run ``trial_count`` trials. If the model's energy drifts, revert them and repeat them with its fallback."""
        while True:
            model = self.model
            types, counters = model.types.copy(), (model.trials, model.accepted)
            model.sweep(kT, trial_count, potentials)
            if not (drift := model.mismatch()) or (fallback_model := model.fallback(types)) is None:
                return
            self.model, (fallback_model.trials, fallback_model.accepted) = fallback_model, counters
            if fallback_model.route != model.route:
                self.warnings.append(
                    f"The energy from '{model.route}' differs from the calculator's by {drift:.2g} eV. Those "
                    f"swaps were reverted, and the run continues with a slower exact method: {fallback_model.route}."
                )
                warn(self.warnings[-1])

    def iter_samples(self, kT: float, sample_count: int, trials_per_sample: int) -> Iterator[EnergyModel]:
        """Yield the model ``sample_count`` times, each after ``trials_per_sample`` trials. No bonds are counted."""
        for _ in range(sample_count):
            self.run_verified_trials(kT, trials_per_sample)
            yield self.model

    def run_sweep(self, kT: float) -> SweepResult:
        """One trial per movable site."""
        run_trials = self.model.sweep if self._sweep_count % _CHECK_INTERVAL else self.run_verified_trials
        run_trials(kT, len(self.model.movable))
        self._sweep_count += 1
        model = self.model
        return SweepResult(model.counts(), model.energy, model.trials, model.accepted, model.types)
