"""The solvus: phase separation away from the critical composition.

A canonical cell stays supersaturated far below the solvus, because of the interface energy of a precipitate. A flat
slab of the new phase is therefore added, and temperature feedback brings the matrix to the nominal composition.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from sroase.core.statistics import estimate_standard_error
from sroase.workflows.transition.cells import (
    SAMPLE_INTERVAL,
    AlloySystem,
    PhaseMotif,
    SimulationCell,
    TransitionContext,
)
from sroase.workflows.transition.coexistence import ASPECT_RATIO
from sroase.workflows.transition.scaling import TransitionEstimate, extrapolate_to_limit

_RUN_LENGTH_FACTOR = 12  # Run length in base runs.
_SLAB_FRACTION = 0.3  # Volume fraction of the new phase.
# Distances from the slab center, in cell lengths: the limit of its core and the start of the matrix.
_CORE_DISTANCE, _MATRIX_DISTANCE = 0.08, 0.3
_FEEDBACK_GAIN = 0.003  # Change in ln(kT) per sample and per unit relative excess of solute in the matrix.
_PRELIMINARY_RUNS = 3  # Short runs that determine the composition of the new phase.


def _run_feedback(
    cell: SimulationCell, weights: np.ndarray, kT: float, sample_count: int
) -> tuple[np.ndarray, np.ndarray]:
    """Run the feedback loop. Return the kT of each sample, and the mean composition of the slab core."""
    sites_per_cell = len(cell.grid.atoms) // np.prod(cell.size)
    layer_positions, species_count = np.arange(cell.size[2]) / cell.size[2], len(weights)
    bin_offsets = np.arange(cell.site_count) // sites_per_cell % len(layer_positions) * species_count
    kTs, core = np.empty(max(2, sample_count)), np.zeros(species_count)
    for index in range(len(kTs)):
        cell.run_sweeps(kT)
        counts = np.bincount(bin_offsets + cell.model.types, minlength=len(layer_positions) * species_count).reshape(
            -1, species_count
        )
        slab_center = np.angle(counts @ weights @ np.exp(2j * np.pi * layer_positions)) / (2 * np.pi)
        distances = np.abs((layer_positions - slab_center + 0.5) % 1 - 0.5)
        matrix = counts[distances > _MATRIX_DISTANCE].sum(axis=0)
        core += counts[distances <= max(_CORE_DISTANCE, distances.min())].sum(axis=0)
        # The weights have a mean of zero in the alloy, so this is the relative excess of solute.
        kTs[index] = kT = kT * np.exp(-_FEEDBACK_GAIN * np.clip(matrix @ weights / matrix.sum() * weights.max(), -1, 1))
    return kTs, core / core.sum()


def _estimate_saturation(
    system: AlloySystem, width: int, seed: int, motif: PhaseMotif, kT: float, sweeps: int
) -> tuple[float, float]:
    """Return the mean saturation kT of one cell, and its standard error."""
    nominal, sample_count = np.array([*system.alloy.fractions.values()]), sweeps // SAMPLE_INTERVAL
    core = nominal * np.maximum(motif.weights, 0)
    for length in [sample_count // (2 * _PRELIMINARY_RUNS)] * _PRELIMINARY_RUNS + [sample_count]:
        overall_fractions = (1 - _SLAB_FRACTION) * nominal + _SLAB_FRACTION * core / core.sum()
        enriched_alloy = replace(
            system.alloy, fractions=dict(zip(system.alloy.fractions, overall_fractions.tolist(), strict=True))
        )
        cell = SimulationCell(
            system._replace(alloy=enriched_alloy),
            (width, width, ASPECT_RATIO * width),
            seed,
            motif,
            ordered_fraction=1.0,
        )
        cell.run_sweeps(kT, sweeps // 30 + 1)
        kTs, core = _run_feedback(cell, motif.weights, kT, length)
        kT = float(kTs[len(kTs) // 2 :].mean())
    equilibrated_kTs = kTs[len(kTs) // 6 :, None]
    return float(equilibrated_kTs.mean()), float(estimate_standard_error(equilibrated_kTs)[0][0])


def estimate_solvus(
    context: TransitionContext, motif: PhaseMotif, widths: Sequence[int], initial_kT: float
) -> TransitionEstimate:
    """Estimate the solvus by extrapolation from two cell ``widths``."""
    estimate_saturation = partial(
        _estimate_saturation, motif=motif, kT=initial_kT, sweeps=_RUN_LENGTH_FACTOR * context.sweeps
    )
    kTs, errors = np.transpose(context.map_seeded(estimate_saturation, widths[::-1], "phase coexistence")[::-1])
    return extrapolate_to_limit(kTs, errors, (widths[1] / widths[0]) ** 2)
