"""Locate the transition of one set of interactions, by the method that suits its order."""

from typing import NamedTuple

import numpy as np

from sroase.order.phases import PHASE_SEPARATION
from sroase.order.site_grid import SiteGrid
from sroase.order.waves import get_longest_waves
from sroase.workflows.transition.cells import DEFAULT_SWEEPS, PhaseMotif, SimulationCell, TransitionContext
from sroase.workflows.transition.coexistence import ASPECT_RATIO, estimate_coexistence
from sroase.workflows.transition.hysteresis import TEMPERATURE_RATIO, HysteresisLoop, run_hysteresis_loop
from sroase.workflows.transition.scaling import TransitionEstimate, extrapolate_to_limit, run_finite_size_scaling
from sroase.workflows.transition.search import PhaseCandidate, estimate_ordering_range, find_phase
from sroase.workflows.transition.solvus import estimate_solvus

_SCALING_SITES = (250, 1000, 3500)  # Site counts for finite-size scaling.
_CURVE_SITES = 12_000  # For first-order curves, which faults and early nucleation smear in smaller cells.
_COEXISTENCE_SITES = (1400, 7000)  # Site counts of cubes with the widths of the coexistence cells.
_MIN_SOLUTE_COUNT = 70  # Minimum count of the rarest species in the largest cube.
_FIRST_ORDER_HYSTERESIS = TEMPERATURE_RATIO**2.5  # Wider than critical slowing down can cause.
_FIRST_ORDER_EXPONENT = 0.5  # Heat-capacity exponent that separates continuous from first-order transitions.
_OFF_CRITICAL_SKEWNESS = 0.75  # Above this, a slab of the new phase is stable at the transition.
_FIRST_ORDER_SKEWNESS = 0.3  # Threshold for a nonzero cubic invariant. L1_2 has 1.15, and Pt2Mo 0.71.
_MIN_DEMIXING_RATIO = 0.93  # Demixing temperature of 1000 sites over that of 3500, below which larger cubes are used.
_LARGE_SCALING_SITES = (1000, 3500, 11_000)
_MIN_FINITE_SIZE_RATIO = 0.5  # Lower bound on a small cell's transition temperature, relative to the infinite crystal.


class LocatedTransition(NamedTuple):
    """``size`` is the cube edge of the hysteresis ``loop``, and ``method`` names the estimator."""

    motif: PhaseMotif
    estimate: TransitionEstimate
    first_order: bool
    method: str
    size: int
    loop: HysteresisLoop
    candidate: PhaseCandidate
    next_phase: tuple[str, float] | None  # The next phase on cooling, and its approximate kT.


def _choose_sizes(
    context: TransitionContext, period: int, site_counts: tuple[int, ...], min_scale: float = 1.0
) -> list[int]:
    """Return increasing cube edges, multiples of ``period``, with approximately ``site_counts`` sites.

    The counts scale with the square root of the run length, bounded below by ``min_scale``, and grow for dilute alloys.
    """
    sizes, size_scale = [0], max((context.sweeps / DEFAULT_SWEEPS) ** 0.5, min_scale)
    size_scale *= max(1, _MIN_SOLUTE_COUNT / min(context.system.alloy.fractions.values()) / _SCALING_SITES[-1])
    for count in site_counts:
        sizes.append(context.system.choose_cube_size(count * size_scale, period, above=sizes[-1]))
    return sizes[1:]


def choose_curve_size(context: TransitionContext, located: LocatedTransition | None) -> int:
    """Return the cube edge, in unit cells, for `measure_curves`."""
    if located is None:
        return _choose_sizes(context, 2, _SCALING_SITES)[-1]
    return (
        _choose_sizes(context, located.motif.period, (_CURVE_SITES,), 0.2)[0] if located.first_order else located.size
    )


def _calculate_skewness(grid: SiteGrid, motif: PhaseMotif, configurations: list[np.ndarray]) -> float:
    """Return the skewness of the concentration field, filtered to the ordering waves or the long-wavelength ones.

    By Landau's criterion, a nonzero value implies a first-order transition. For phase separation, it vanishes at the
    critical composition, where both phases form in equal amounts.
    """
    from scipy.fft import fftn, ifftn

    axes, hkl = grid.axes, grid.get_hkl(np.arange(np.prod(grid.shape[1:])))
    if motif.phase == PHASE_SEPARATION:
        wave_mask = axes.get_bragg_distances(hkl) < 2.1 * axes.get_bragg_distances(get_longest_waves(grid)).max()
    else:
        wave_mask = np.any([axes.get_bragg_distances(hkl - wave) < 1e-6 for wave in axes.get_star(motif.hkl)], axis=0)
    waves = fftn(np.array([grid.map_to_grid(motif.weights[types]) for types in configurations]), axes=(2, 3, 4))
    fields = ifftn(waves * wave_mask.reshape(grid.shape[1:]), axes=(2, 3, 4)).real
    fields -= fields.mean()
    return float(abs(np.mean(fields**3)) / np.mean(fields**2) ** 1.5)


def _plan_demixing_scaling(
    context: TransitionContext, motif: PhaseMotif, cube_sizes: list[int], loop: HysteresisLoop
) -> tuple[list[int], float]:
    """Return the cube edges and initial kT for scaling. Long-range interactions suppress demixing in small cells."""
    system, sweeps, min_kT = context.system, context.sweeps // 3, _MIN_DEMIXING_RATIO * loop.disordering_kT
    small_loop = run_hysteresis_loop(system, cube_sizes[1], motif, min_kT, sweeps, context.draw_seed())
    if small_loop is not None and small_loop.disordering_kT > min_kT:
        return cube_sizes, loop.midpoint
    sizes = _choose_sizes(context, 1, _LARGE_SCALING_SITES)
    large_loop = run_hysteresis_loop(system, sizes[-1], motif, loop.disordering_kT, sweeps, context.draw_seed()) or loop
    kTs = np.array([loop.disordering_kT, large_loop.disordering_kT])
    return sizes, extrapolate_to_limit(kTs, np.zeros(2), (sizes[-1] / cube_sizes[-1]) ** 2).kT


def _run_largest_loop(context: TransitionContext, motif: PhaseMotif, kT: float) -> HysteresisLoop | None:
    size = _choose_sizes(context, motif.period, _SCALING_SITES)[-1]
    return run_hysteresis_loop(context.system, size, motif, kT, context.sweeps // 3, context.draw_seed())


def locate_transition(context: TransitionContext, min_kT: float = 0.0) -> LocatedTransition | None:
    """Locate the first transition on cooling. Return None if there is none above ``min_kT`` or the freezing limit."""
    lower_kT, upper_kT, random_energy = estimate_ordering_range(context)
    lower_kT = max(lower_kT, _MIN_FINITE_SIZE_RATIO * min_kT)
    if lower_kT >= upper_kT or (candidate := find_phase(context, lower_kT, upper_kT, random_energy)) is None:
        return None
    if (loop := _run_largest_loop(context, candidate.motif, candidate.kT)) is None:
        return None
    next_phase = None
    # The ground state may form from another ordered phase, as D0_3 does from B2.
    while (
        loop.remaining_motif
        and (upper_loop := _run_largest_loop(context, loop.remaining_motif, loop.disordering_kT))
        and upper_loop.midpoint > loop.disordering_kT
    ):
        next_phase = (candidate.motif.phase, loop.midpoint)
        candidate, loop = PhaseCandidate(loop.remaining_motif, loop.disordering_kT, {}, 0.0), upper_loop
    motif, system = candidate.motif, context.system
    cube_sizes = _choose_sizes(context, motif.period, _SCALING_SITES)
    widths = _choose_sizes(context, motif.period, _COEXISTENCE_SITES, 0.2)

    def build_result(
        estimate: TransitionEstimate, first_order: bool, method: str, unit_cell_counts: list[int]
    ) -> LocatedTransition:
        cells = ", ".join(f"{count * system.alloy.unit_site_count}" for count in unit_cell_counts)
        description = f"{method}, in cells of {cells} sites"
        return LocatedTransition(motif, estimate, first_order, description, cube_sizes[-1], loop, candidate, next_phase)

    long_cells = [ASPECT_RATIO * width**3 for width in widths]
    skewness = _calculate_skewness(
        SimulationCell(system, (cube_sizes[-1],) * 3, context.draw_seed()).grid, motif, loop.ordered.configurations
    )
    if motif.phase == PHASE_SEPARATION and skewness > _OFF_CRITICAL_SKEWNESS:
        estimate = estimate_solvus(context, motif, widths, loop.disordering_kT)
        return build_result(estimate, True, "solubility limit at a flat interface", long_cells)
    if motif.phase == PHASE_SEPARATION or (
        skewness < _FIRST_ORDER_SKEWNESS and loop.disordering_kT < _FIRST_ORDER_HYSTERESIS * loop.ordering_kT
    ):
        sizes, initial_kT = (
            _plan_demixing_scaling(context, motif, cube_sizes, loop)
            if motif.phase == PHASE_SEPARATION
            else (cube_sizes, loop.midpoint)
        )
        estimate, peak_exponent = run_finite_size_scaling(context, motif, sizes, initial_kT)
        # In a canonical cell that demixes, the heat-capacity peak also grows because of the interfaces.
        if motif.phase == PHASE_SEPARATION or peak_exponent < _FIRST_ORDER_EXPONENT:
            return build_result(estimate, False, "finite-size scaling", [size**3 for size in sizes])
    estimate, has_two_phase_region = estimate_coexistence(context, motif, widths, loop)
    # An estimate far outside the loop means that one phase vanished and the feedback diverged.
    if not loop.ordering_kT / TEMPERATURE_RATIO**4 < estimate.kT < loop.disordering_kT * TEMPERATURE_RATIO**8:
        estimate = TransitionEstimate(
            loop.midpoint,
            0.0,
            (loop.disordering_kT - loop.ordering_kT) / 2 + (TEMPERATURE_RATIO**2 - 1) * loop.disordering_kT,
        )
        return build_result(estimate, True, "midpoint of the hysteresis loop", [cube_sizes[-1] ** 3])
    method = "upper limit of the two-phase region" if has_two_phase_region else "two-phase coexistence"
    return build_result(estimate, True, method, long_cells)
