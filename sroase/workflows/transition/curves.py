"""The order parameter, heat capacity and entropy against temperature, on cooling and on heating."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sroase.core.statistics import estimate_standard_error
from sroase.workflows.transition.cells import SimulationCell, TemperatureRamp, TransitionContext, run_ramp
from sroase.workflows.transition.locate import LocatedTransition

_RELATIVE_OFFSETS = np.array([0.01, 0.02, 0.035, 0.05, 0.075, 0.1, 0.15, 0.2, 0.3])  # From the transition.
_GRID_POINT_COUNT = 16  # Geometrically spaced temperatures over the range.
# Multiples of the maximum temperature, from which the entropy is integrated.
_HIGH_TEMPERATURE_FACTORS = np.array([1.25, 1.6, 2.2, 3.3, 6.5, 1e3])
_OVERSHOOT = 1.16  # Each branch extends beyond the transition by this factor, to show the hysteresis.


class Branch(NamedTuple):
    """Thermal averages at descending ``kTs``. Row 0 is the mean and row 1 its error. The energy is in eV/atom."""

    kTs: np.ndarray
    energy: np.ndarray
    heat_capacity: np.ndarray
    order: np.ndarray

    def select(self, selection: np.ndarray) -> "Branch":
        """Return the branch at the temperatures in ``selection``."""
        return Branch(*(values[..., selection] for values in self))

    def integrate_entropy(self, kTs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the integral of dE / kT from the first temperature to each of ``kTs``, and its error.

        The energy is interpolated by a cubic Hermite spline, whose slopes come from the heat capacity.
        """
        from scipy.interpolate import CubicHermiteSpline

        betas, target_betas = 1 / self.kTs, 1 / kTs
        # Column 0 is the energy. Each further column propagates the error of one point.
        values = np.c_[self.energy[0], np.diag(self.energy[1])]
        slopes = np.zeros_like(values)
        slopes[:, 0] = -self.heat_capacity[0] / betas**2
        spline = CubicHermiteSpline(betas, values, slopes)
        entropy_change = (
            target_betas[:, None] * spline(target_betas) - betas[0] * values[0] - spline.antiderivative()(target_betas)
        )
        return entropy_change[:, 0], np.linalg.norm(entropy_change[:, 1:], axis=1)


def _build_branch(kTs: np.ndarray, samples: np.ndarray, site_count: int) -> Branch:
    energy = samples[..., 0]
    heat_capacity = ((energy - energy.mean(axis=1, keepdims=True)) / kTs[:, None]) ** 2 * site_count
    observables = (energy, heat_capacity, samples[..., 1] ** 0.5)
    means = ([series.mean(axis=1), estimate_standard_error(np.nan_to_num(series).T)[0]] for series in observables)
    return Branch(kTs, *map(np.array, means)).select(np.argsort(-kTs))


@dataclass(frozen=True, eq=False)
class Curves:
    """The ``cooling`` and ``heating`` branches of a cell. The cooling branch is stable above ``transition_kT``.

    ``ideal_entropy`` is that of the random alloy, in k_B/atom, and ``relative_error`` is that of ``transition_kT``.
    """

    site_count: int
    ideal_entropy: float
    cooling: Branch
    heating: Branch | None = None
    transition_kT: float = 0.0
    relative_error: float = 0.0

    def _split_at_transition(self) -> tuple[Branch, Branch | None]:
        above = self.cooling.select(self.cooling.kTs >= self.transition_kT)
        return above, self.heating and self.heating.select(self.heating.kTs <= self.transition_kT)

    @property
    def stable(self) -> Branch:
        """The branch of the stable phase at each temperature."""
        above, below = self._split_at_transition()
        if below is None:
            return above
        return Branch(*(np.concatenate([hot, cold[..., 1:]], axis=-1) for hot, cold in zip(above, below, strict=True)))

    @property
    def latent_heat(self) -> float:
        """The latent heat, in eV/atom."""
        above, below = self._split_at_transition()
        return 0.0 if below is None else float(above.energy[0, -1] - below.energy[0, 0])

    def calculate_entropy(self, kTs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the entropy in k_B/atom and its error. Equal free energies at the transition join the two branches."""
        above, below = self._split_at_transition()
        entropy_change, error = above.integrate_entropy(np.maximum(kTs, self.transition_kT))
        if below is not None:
            cold_gain, cold_error = below.integrate_entropy(np.minimum(kTs, self.transition_kT))
            is_below, entropy_jump = kTs < self.transition_kT, self.latent_heat / self.transition_kT
            entropy_change = entropy_change + is_below * (cold_gain - entropy_jump)
            error = np.hypot(error, is_below * np.hypot(cold_error, entropy_jump * self.relative_error))
        return self.ideal_entropy + entropy_change, error


def measure_curves(
    context: TransitionContext,
    located: LocatedTransition | None,
    size: int,
    kT_range: Sequence[float],
    extra_kTs: Sequence[float],
) -> Curves:
    """Sample the curves over ``kT_range`` and at ``extra_kTs``, in a cube of ``size`` unit cells."""
    fractions = np.array([*context.system.alloy.fractions.values()])
    site_count, ideal_entropy = context.system.alloy.unit_site_count * size**3, float(-fractions @ np.log(fractions))
    kT = 0.0 if located is None else located.estimate.kT
    required_kTs = np.r_[
        kT_range, extra_kTs, [] if located is None else kT * np.r_[1, 1 - _RELATIVE_OFFSETS, 1 + _RELATIVE_OFFSETS]
    ]
    grid_kTs = np.geomspace(required_kTs.min(), required_kTs.max(), _GRID_POINT_COUNT)
    grid_kTs = grid_kTs[np.abs(np.log(grid_kTs[:, None] / required_kTs)).min(axis=1) > _RELATIVE_OFFSETS[3]]
    kTs = np.unique(np.r_[required_kTs, grid_kTs])
    kTs = np.r_[kTs, kTs[-1] * _HIGH_TEMPERATURE_FACTORS]
    if located is None:
        ramps = [TemperatureRamp(size, tuple(kTs[::-1]), context.sweeps, None, False)]
    else:
        cooling_kTs, heating_kTs = kTs[kTs > kT / _OVERSHOOT][::-1], kTs[kTs < kT * _OVERSHOOT]
        ramps = [
            TemperatureRamp(size, tuple(ramp_kTs), context.sweeps, located.motif, ramp_kTs is heating_kTs)
            for ramp_kTs in (cooling_kTs, heating_kTs)
        ]
    runs = context.map_seeded(run_ramp, ramps, "curves")
    if located is not None:
        ordered_cell = SimulationCell(context.system, (size,) * 3, context.draw_seed(), located.motif, 1.0)
        perfect_order = ordered_cell.measure_squared_order()
        runs = [samples / [1, perfect_order] for samples in runs]
    branches = [
        _build_branch(np.array(ramp.kTs), samples, site_count) for ramp, samples in zip(ramps, runs, strict=True)
    ]
    if located is None:
        return Curves(site_count, ideal_entropy, branches[0])
    return Curves(site_count, ideal_entropy, branches[0], branches[1], kT, float(np.hypot(*located.estimate[1:])) / kT)
