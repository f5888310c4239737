"""A proportional-integral controller that finds the energies which reproduce target cluster counts.

The maximum-entropy structure with specified counts is a thermal sample of some energies conjugate to those counts. The
integral term adjusts an energy for as long as its count is off target, and the proportional term restrains the count in
the meantime.
"""

import numpy as np

from sroase.models.bonds.pair_sampler import PairMetropolisSampler

_MAX_ENERGY = 8.0  # kT. A bond with this energy is effectively forbidden or enforced.
_INTEGRAL_RATE = 0.3  # The fraction of the proportional term that is integrated per sweep. Near 1 it overshoots.
_GAIN_RANGE = (1.0, 8.0)  # From the weakest feedback that restrains alpha to the strongest that does not oscillate.
_SITES_PER_UNIT_GAIN = 16  # Per species and target value, so that the feedback on one swap stays well below kT.
# kT: the maximum restraint energy of a typical swap, which softens the restraints of a small cell.
_MAX_SWAP_ENERGY = 0.3
RAMP_FRACTION = 0.25  # Of the sweeps, during which the restraint centers move from the random alloy to the target.


def estimate_swap_noise(counts: np.ndarray | int, sites: np.ndarray | int) -> np.ndarray:
    """The approximate increase per swap in the summed squared errors of ``counts`` counts, in thermal variances."""
    return 12 * np.maximum(counts, 1) / sites


def compute_restraint_gain(noise: np.ndarray) -> np.ndarray:
    """The stiffness of a restraint on a count, in inverse thermal variances, from `estimate_swap_noise`."""
    return np.minimum(_GAIN_RANGE[1], _MAX_SWAP_ENERGY / noise)


def compute_feedback_gain(sites: int, target_mask: np.ndarray) -> np.ndarray:
    """The ``gain`` of `PairMetropolisSampler.sample` that restrains ``target_mask`` without blocking single swaps."""
    constraint_count = target_mask.shape[-1] * target_mask.sum(axis=(0, 1)).max() + 2
    return float(np.clip(sites / (_SITES_PER_UNIT_GAIN * constraint_count), *_GAIN_RANGE)) * target_mask


class FeedbackController:
    """``energy`` is the integral term of each count, in kT. The proportional term is ``gain`` times its residual."""

    def __init__(self, gain: np.ndarray, *, energy: np.ndarray | None = None, rate: float = _INTEGRAL_RATE) -> None:
        self.gain, self.energy, self._rate = gain, np.zeros(gain.shape) if energy is None else energy, rate

    def integrate_error(self, residual: np.ndarray, rate_factor: float = 1.0) -> None:
        """Add ``residual`` to the integral term. NaN, as for a species without bonds, counts as zero."""
        step = rate_factor * self._rate * self.gain * residual
        step[np.isnan(step)] = 0
        self.energy = np.minimum(np.maximum(self.energy + step, -_MAX_ENERGY), _MAX_ENERGY)

    def sample_with_feedback(
        self, sampler: PairMetropolisSampler, target_alpha: np.ndarray, trials: float, rate_factor: float = 1.0
    ) -> np.ndarray:
        """Sample with feedback towards ``target_alpha``, and integrate the residual. Returns the final alpha."""
        sampler.sample(self.energy, trials, target_alpha=target_alpha, gain=self.gain)
        alpha = sampler.alpha
        self.integrate_error(target_alpha - alpha, rate_factor)
        return alpha
