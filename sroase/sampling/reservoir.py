"""The chemical potentials at which the interior of a cell has the composition of a bulk alloy.

They are determined in the cell itself, so they include its actual strain. The initial estimate comes from the energy
changes of single substitutions. Stochastic approximation then corrects it after each sweep, with a gain that decreases
whenever the residual changes sign (Kesten's rule).
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import softmax

from sroase.core.errors import InputError
from sroase.models.potential import PotentialModel
from sroase.sampling.averages import Averages

_SAMPLED_SITE_COUNTS = (16, 200)  # Sites in the initial estimate, without and with compiled swaps.
_ITERATIONS = 200  # Fixed-point iterations of that estimate.
_INTEGRAL_FRACTION = 0.25  # Of each correction. The rest acts for one sweep only, and damps oscillations.
_GAIN_SCALE, _GAIN_EXPONENT = 30.0, 0.6  # gain = (1 + sign_changes / scale)^-exponent
_MAX_RESIDUAL = 4.0  # Relative residuals of a concentration are clipped to this value.
_COMPOSITION_TOLERANCE = 0.01  # In the depth-weighted atomic fraction of each species in the interior.
_PLATEAU_TOLERANCE = 0.02  # In the unweighted fraction, whose shallow layers may be affected by a defect.
_DEPLETION_THRESHOLDS = (0.03, 0.2)  # The absolute and the relative decrease of a fraction that count as depletion.
_SIGNIFICANCE_SIGMAS = 3.0


@dataclass(frozen=True)
class ReservoirState:
    """The ``integral`` term in eV, the last relative ``residual``, and the number of its ``sign_changes``."""

    integral: np.ndarray
    residual: np.ndarray
    sign_changes: int = 0

    def get_potentials(self, kT: float) -> np.ndarray:
        """The chemical potentials in eV for the next sweep."""
        return self.integral + self._compute_correction(kT)

    def _compute_correction(self, kT: float) -> np.ndarray:
        return kT * self.residual * (1 + self.sign_changes / _GAIN_SCALE) ** -_GAIN_EXPONENT

    def update_from_types(self, interior_types: np.ndarray, fractions: np.ndarray, kT: float) -> "ReservoirState":
        """The next state, after a sweep that produced ``interior_types`` for the target ``fractions``."""
        measured_fractions = np.bincount(interior_types, minlength=len(fractions)) / len(interior_types)
        residual = np.maximum(1 - measured_fractions / fractions, -_MAX_RESIDUAL)
        integral = self.integral + _INTEGRAL_FRACTION * self._compute_correction(kT)
        return ReservoirState(integral, residual, self.sign_changes + int(residual @ self.residual < 0))


def estimate_initial_potentials(
    model: PotentialModel, interior: np.ndarray, fractions: np.ndarray, kT: float
) -> ReservoirState:
    """The potentials at which a sample of ``interior`` sites, treated as independent, has the target ``fractions``."""
    sites = model.rng.permutation(interior)[: _SAMPLED_SITE_COUNTS[model.calls_per_trial == 0], None]
    energy_changes = np.array(
        [[model.cost(site, np.array([new_type])) for new_type in range(len(fractions))] for site in sites]
    )
    potentials = energy_changes.mean(axis=0)
    for _ in range(_ITERATIONS):
        mean_occupancy = softmax((potentials - energy_changes) / kT, axis=1).mean(axis=0)
        potentials += kT * np.log(fractions / np.maximum(mean_occupancy, 1e-9))
    return ReservoirState(potentials, np.zeros(len(fractions)))


def validate_reservoir(reservoir: dict[str, float], present_species: Sequence[str]) -> np.ndarray:
    """The atomic fractions of ``reservoir``, which must contain all of ``present_species``."""
    if len(reservoir) < 2 or "X" in reservoir:
        raise InputError("reservoir must be an alloy of at least two elements, without vacancies, such as 'Ni3Cu'.")
    if missing_species := sorted(set(present_species) - set(reservoir)):
        raise InputError(
            f"The reservoir has no {', '.join(missing_species)}, which the cell would lose. Add it to reservoir, or "
            "exclude those atoms with sites."
        )
    return np.array([*reservoir.values()])


def describe_composition_errors(
    result: Averages, interior: np.ndarray, movable: np.ndarray, reservoir: dict[str, float] | None
) -> list[str]:
    """A note if the composition of ``interior`` differs from ``reservoir``, or without one from that of ``movable``.

    Both are atom indices. Deeper atoms are repeated in ``interior``, as a weight.
    """
    gradient_notes = []
    for name in result.order.species:
        fraction, unweighted = (result.occupancy[name][atoms].mean() for atoms in (interior, np.unique(interior)))
        target = result.occupancy[name][movable].mean() if reservoir is None else reservoir[name]
        sample_count = len(np.unique(interior)) * (result.sweeps - result.discarded) / result.correlation
        prefix = f"The deep interior contains {100 * fraction:.1f} % {name}"
        if reservoir is not None and abs(fraction - target) > _COMPOSITION_TOLERANCE:
            return [
                f"{prefix}, and the reservoir {100 * target:.1f} %. Run more sweeps. If the difference "
                "persists, the alloy may be in a two-phase region at this temperature."
            ]
        noise = _SIGNIFICANCE_SIGMAS * np.sqrt(target * (1 - target) / sample_count)
        if reservoir is not None and abs(unweighted - target) > max(_PLATEAU_TOLERANCE, noise):
            gradient_notes.append(
                f"{prefix}, like the reservoir, but the entire interior {100 * unweighted:.1f} %: the "
                "segregation profile extends far into the crystal. Use a thicker cell, in which the profile "
                "reaches a plateau."
            )
        threshold = min(_DEPLETION_THRESHOLDS[0], _DEPLETION_THRESHOLDS[1] * target)
        if reservoir is None and target - fraction > max(threshold, noise):
            return [
                f"{prefix}, and the entire cell {100 * target:.1f} %: the bulk is depleted by segregation. "
                "Anneal with a reservoir (sroase anneal --reservoir) to keep the interior at the bulk composition."
            ]
    return gradient_notes[:1]
