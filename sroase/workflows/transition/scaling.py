"""Finite-size scaling: the crossing point of the scaled order parameters of several cell sizes."""

from collections.abc import Sequence
from itertools import product
from typing import NamedTuple

import numpy as np

from sroase.workflows.transition.cells import PhaseMotif, TemperatureRamp, TransitionContext, run_ramp

_RUN_LENGTH_FACTOR = 10  # Run length in base runs, per temperature and initial state.
_WINDOW = np.array([-0.03, -0.015, 0, 0.015, 0.03])  # Offsets in ln(kT) from the estimate.
_REWEIGHTING_MARGIN = 0.01  # Range in ln(kT) beyond the window in which reweighting is valid.
_MAX_SHIFT = 0.12  # Maximum change in ln(kT) per iteration.
_MAX_ITERATIONS, _JACKKNIFE_BLOCKS = 4, 6
# At a 3D critical point, the squared order parameter decays as L^-(1 + eta) and crossings drift as L^-(omega + 1 / nu).
# These are the Ising exponents; those of the XY and Heisenberg classes are within 6 %.
_ORDER_EXPONENT, _DRIFT_EXPONENT = 1.036, 2.42


class TransitionEstimate(NamedTuple):
    """A transition kT with its ``statistical`` error and the ``finite_size`` error of the extrapolation, in eV."""

    kT: float
    statistical: float
    finite_size: float


def extrapolate_to_limit(values: np.ndarray, errors: np.ndarray, ratio: float) -> TransitionEstimate:
    """Extrapolate two ``values``, of which the second is ``ratio`` times closer to the limit.

    The size of the correction is reported as the finite-size error.
    """
    step = (values[1] - values[0]) / (ratio - 1)
    statistical = np.hypot(ratio * errors[1], errors[0]) / (ratio - 1)
    return TransitionEstimate(float(values[1] + step), float(statistical), float(abs(step)))


class _MultipleHistogram:
    """Ferrenberg-Swendsen multiple-histogram reweighting of ``samples`` (runs, n, 2) taken at ``kTs``."""

    def __init__(self, kTs: np.ndarray, samples: np.ndarray, site_count: int) -> None:
        from scipy.optimize import minimize
        from scipy.special import logsumexp

        energies = (samples[..., 0] - samples[..., 0].mean()) * site_count
        energy_std = energies.std() + 1e-12
        _, bin_indices = np.unique(np.rint(energies.ravel() / energy_std * 50), return_inverse=True)
        counts = np.bincount(bin_indices)
        self._energies = np.bincount(bin_indices, energies.ravel()) / counts
        self._squared_orders, self._site_count = np.bincount(bin_indices, samples[..., 1].ravel()) / counts, site_count
        reduced_energies, normalized_counts = np.outer(1 / kTs, self._energies), counts / energies.shape[1]

        def evaluate_objective(free_energies: np.ndarray) -> tuple[float, np.ndarray]:
            terms = free_energies[:, None] - reduced_energies
            totals = logsumexp(terms, axis=0)
            return totals @ normalized_counts - free_energies.sum(), np.exp(terms - totals) @ normalized_counts - 1

        free_energies = minimize(evaluate_objective, np.zeros(len(kTs)), jac=True).x
        self._log_density = np.log(counts) - logsumexp(free_energies[:, None] - reduced_energies, axis=0)

    def evaluate(self, kTs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the mean squared order parameter and the heat capacity (k_B/atom) at ``kTs``."""
        from scipy.special import softmax

        weights = softmax(self._log_density - np.outer(1 / kTs, self._energies), axis=1)
        variance = weights @ self._energies**2 - (weights @ self._energies) ** 2
        return weights @ self._squared_orders, variance / kTs**2 / self._site_count


def _find_crossing(kTs: np.ndarray, gap: np.ndarray) -> float:
    """Return the downward zero crossing of ``gap`` nearest the center of ``kTs``, or else its extrapolation."""
    crossing_indices, middle = np.flatnonzero((gap[:-1] > 0) & (gap[1:] <= 0)), len(kTs) // 2
    if len(crossing_indices):
        index = crossing_indices[np.abs(crossing_indices - middle).argmin()]
        return float(np.interp(0, gap[[index + 1, index]], kTs[[index + 1, index]]))
    slope, intercept = np.polyfit(np.log(kTs / kTs[middle]), gap, 1)
    return float(kTs[middle] * np.exp(np.clip(intercept / max(-slope, 1e-9), -_MAX_SHIFT, _MAX_SHIFT)))


def _find_crossings(kTs: np.ndarray, runs: np.ndarray, site_counts: np.ndarray) -> tuple[np.ndarray, float]:
    """Return the crossings of successive sizes, and the heat-capacity exponent. ``runs`` is (sizes, kTs, n, 2)."""
    dense_kTs = np.geomspace(kTs.min() * np.exp(-_REWEIGHTING_MARGIN), kTs.max() * np.exp(_REWEIGHTING_MARGIN), 200)
    averages = [
        _MultipleHistogram(kTs, samples, site_count).evaluate(dense_kTs)
        for samples, site_count in zip(runs, site_counts, strict=True)
    ]
    squared_orders, heat_capacities = np.transpose(averages, (1, 0, 2))
    gaps = np.diff(np.log(squared_orders * site_counts[:, None] ** (_ORDER_EXPONENT / 3)), axis=0)
    peak_exponent = np.log(heat_capacities[-1].max() / heat_capacities[-2].max()) / np.log(
        site_counts[-1] / site_counts[-2]
    )
    return np.array([_find_crossing(dense_kTs, gap) for gap in gaps]), float(peak_exponent)


def run_finite_size_scaling(
    context: TransitionContext, motif: PhaseMotif, sizes: Sequence[int], kT_estimate: float
) -> tuple[TransitionEstimate, float]:
    """Sample three ``sizes`` around ``kT_estimate`` from ordered and random states, until the largest two cross in the
    window.

    Also return the exponent of the heat-capacity peak against the site count: 1 at a first-order transition, and about
    0.2 at a continuous one.
    """
    site_counts, sweeps = (
        context.system.alloy.unit_site_count * np.array(sizes) ** 3,
        _RUN_LENGTH_FACTOR * context.sweeps,
    )
    for _ in range(_MAX_ITERATIONS):
        starts = list(product((kT_estimate * np.exp(_WINDOW)).tolist(), (True, False)))
        ramps = [TemperatureRamp(size, (kT,), sweeps, motif, ordered) for size in sizes[::-1] for kT, ordered in starts]
        runs = np.reshape(context.map_seeded(run_ramp, ramps, "finite-size scaling"), (len(sizes), len(starts), -1, 2))[
            ::-1
        ]
        kTs = np.array([kT for kT, _ in starts])
        crossings, peak_exponent = _find_crossings(kTs, runs, site_counts)
        overshoot = max(abs(np.log(crossings[-1] / kT_estimate)) - _WINDOW[-1] - _REWEIGHTING_MARGIN, 0)
        kT_estimate = float(crossings[-1])
        if not overshoot:
            break
    ratio = (sizes[2] / sizes[0]) ** (_DRIFT_EXPONENT / 2)
    block_indices = np.arange(runs.shape[2]) * _JACKKNIFE_BLOCKS // runs.shape[2]
    jackknife_crossings = (
        _find_crossings(kTs, runs[:, :, block_indices != omitted], site_counts)[0]
        for omitted in range(_JACKKNIFE_BLOCKS)
    )
    limits = [extrapolate_to_limit(replicate, np.zeros(2), ratio).kT for replicate in jackknife_crossings]
    kT, _, drift = extrapolate_to_limit(crossings, np.zeros(2), ratio)
    jackknife_error = float(np.std(limits) * (_JACKKNIFE_BLOCKS - 1) ** 0.5)
    return TransitionEstimate(kT, jackknife_error, float(np.hypot(drift, 2 * overshoot * kT))), peak_exponent
