"""First-order transitions from two-phase coexistence, which is free of hysteresis.

An elongated cell starts half ordered. Temperature feedback pins the interfaces: it heats the cell when the ordered slab
grows and cools it when the slab shrinks. The mean temperature is the coexistence temperature.
"""

from collections.abc import Sequence
from functools import partial
from itertools import product

import numpy as np

from sroase.workflows.transition.cells import (
    SAMPLE_INTERVAL,
    AlloySystem,
    PhaseMotif,
    SimulationCell,
    TransitionContext,
)
from sroase.workflows.transition.hysteresis import HysteresisLoop
from sroase.workflows.transition.scaling import TransitionEstimate, extrapolate_to_limit

_RUN_LENGTH_FACTOR = 8  # Run length in base runs.
_EQUILIBRATION_SWEEPS = 20  # Before the feedback starts, so that each phase reaches its mean energy.
ASPECT_RATIO = 3  # Cell length divided by cell width.
_TARGET_FRACTIONS = (0.25, 0.38, 0.52, 0.65)  # Set points of the ordered phase fraction.
_FEEDBACK_GAIN = 0.2  # Change in ln(kT) per unit error of the ordered fraction.
_TUNING_STAGES = 6  # Initial stages, each of which recenters the feedback.
_SIGNIFICANCE = 3.0  # Standard errors.


def _run_pinned_interface(
    system: AlloySystem, setting: tuple[int, float], seed: int, motif: PhaseMotif, loop: HysteresisLoop, sweeps: int
) -> np.ndarray:
    """Return the mean kT and ordered fraction for ``setting`` = (width, target fraction). Energy gives the fraction."""
    (width, target_fraction), center_kT = setting, loop.midpoint
    latent_heat = loop.disordered.energy - loop.ordered.energy
    cell = SimulationCell(system, (width, width, ASPECT_RATIO * width), seed, motif, ordered_fraction=0.5)
    cell.run_sweeps(center_kT, _EQUILIBRATION_SWEEPS)

    def run_feedback(sample_count: int) -> np.ndarray:
        history = np.empty((max(2, sample_count), 2))
        for row in history:
            ordered_fraction = (loop.disordered.energy - cell.model.energy / cell.site_count) / latent_heat
            kT = center_kT * np.exp(_FEEDBACK_GAIN * np.clip(ordered_fraction - target_fraction, -1, 1))
            row[:] = kT, ordered_fraction
            cell.run_sweeps(kT)
        return history

    for _ in range(_TUNING_STAGES):
        center_kT = float(run_feedback(sweeps // SAMPLE_INTERVAL // (3 * _TUNING_STAGES))[:, 0].mean())
    return run_feedback(sweeps // SAMPLE_INTERVAL).mean(axis=0)


def estimate_coexistence(
    context: TransitionContext, motif: PhaseMotif, widths: Sequence[int], loop: HysteresisLoop
) -> tuple[TransitionEstimate, bool]:
    """Estimate the transition from two cell ``widths``, and return whether the phases coexist over a temperature range.

    They do if their compositions differ. The transition is then the upper limit of that range, where the ordered slab
    vanishes.
    """
    run_pinned = partial(_run_pinned_interface, motif=motif, loop=loop, sweeps=_RUN_LENGTH_FACTOR * context.sweeps)
    kTs, fractions = np.transpose(
        context.map_seeded(run_pinned, product(widths[::-1], _TARGET_FRACTIONS), "phase coexistence")[::-1]
    )
    # Flat interfaces stay pinned for longer than a run, so the errors come from the scatter between runs.
    design = np.c_[np.repeat(np.eye(2), len(_TARGET_FRACTIONS), axis=0), fractions - fractions.mean()]
    coefficients = np.linalg.lstsq(design, kTs, rcond=None)[0]
    noise = np.linalg.norm(kTs - design @ coefficients) / (len(kTs) - len(coefficients)) ** 0.5
    errors = noise * np.sqrt(np.diag(np.linalg.pinv(design.T @ design)))
    estimate = extrapolate_to_limit(coefficients[:2], errors[:2], (widths[1] / widths[0]) ** 2)
    kT_shift = -float(coefficients[2] * fractions.mean())
    if -coefficients[2] < _SIGNIFICANCE * errors[2]:
        return estimate._replace(finite_size=float(np.hypot(estimate.finite_size, max(kT_shift, 0) / 2))), False
    statistical = np.hypot(estimate.statistical, errors[2] * fractions.mean())
    finite_size = np.hypot(estimate.finite_size, kT_shift / 2)  # The lever rule is not quite linear.
    return TransitionEstimate(estimate.kT + kT_shift, float(statistical), float(finite_size)), True
