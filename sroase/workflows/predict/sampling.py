"""The sampling stage of a prediction: lattice Monte Carlo on the interactions, and its validation by MC/MD."""

from dataclasses import replace
from itertools import islice
from typing import NamedTuple

import numpy as np

from sroase.core.progress import create_progress_counter
from sroase.core.warning import warn
from sroase.models.interactions import PairInteractions
from sroase.models.nimm import compute_kT
from sroase.models.nimm_calculator import NIMMCalculator
from sroase.order.alpha import WarrenCowley
from sroase.sampling.averages import Averages
from sroase.sampling.montecarlo import MonteCarlo
from sroase.sampling.montecarlo_md import MonteCarloMD
from sroase.sampling.schedule import make_cooling_schedule
from sroase.workflows.predict.alloy import Alloy, Size
from sroase.workflows.predict.error_propagation import propagate_fit_errors
from sroase.workflows.predict.request import PredictionContext, PredictionRequest
from sroase.workflows.predict.result import Equilibrium

_SAMPLED_SITES = 4000
# The default is the maximum divided by (1 + many-body orbits). The error in alpha is below 0.001.
_SWEEP_RANGE = (150, 2000)
_SCAN_SWEEP_DIVISOR = 4  # For the additional temperatures of a scan.
_COOLING_STAGES = 8  # Gradual cooling avoids the antiphase boundaries that a quench would freeze in.
_COOLING_SWEEP_DIVISOR = 40  # For each cooling stage.
_DISAGREEMENT_SIGMAS = 3.0  # Standard errors of the difference beyond which the check fails.
_WIDENING_SIGMAS = 2.0  # Beyond this, the difference is added to the error bar.
_MIN_STDERR = 1e-3  # In alpha, since two frozen runs have zero error.
_DISAGREEMENT = (
    "these interactions describe the alloy poorly, and their error bars are widened by the difference. Prefer the "
    "MC/MD result, and extend it with 'sroase anneal' or MonteCarloMD."
)


def get_sampled_size(alloy: Alloy, request: PredictionRequest) -> Size:
    """Return the repeats of the cell for lattice Monte Carlo."""
    return alloy.choose_size(_SAMPLED_SITES) if request.size is None else request.size


def _get_sweep_count(request: PredictionRequest, interactions: PairInteractions) -> int:
    return request.sweeps or max(_SWEEP_RANGE[0], _SWEEP_RANGE[1] // (1 + len(interactions.coefficients()[0].shapes)))


def _create_cooled_sampler(
    alloy: Alloy, interactions: PairInteractions, size: Size, temperature_K: float, sweeps: int
) -> MonteCarlo:
    """Return a sampler of a random alloy that was cooled in stages to ``temperature_K``, for a run of ``sweeps``."""
    atoms, options = alloy.build_random_cell(size)
    sampler = MonteCarlo(atoms, temperature_K, calc=NIMMCalculator(interactions, **options), seed=alloy.seed)
    # For K species, any transition is below about kT = z |V| / 2K.
    coupling = sampler.shells.coordination @ np.abs(interactions.V).max(axis=(1, 2))
    initial_K = max(2 * temperature_K, coupling / (2 * len(interactions.species) * compute_kT(1)))
    for stage_K in make_cooling_schedule(initial_K, temperature_K, _COOLING_STAGES + 1)[:-1].tolist():
        sampler.temperature_K = stage_K
        sampler.run(sweeps // _COOLING_SWEEP_DIVISOR)
    sampler.temperature_K = temperature_K
    return sampler


def _sample_equilibrium(
    alloy: Alloy, sampler: MonteCarlo, size: Size, sweeps: int, shell_count: int, *, linear_only: bool
) -> Equilibrium:
    sampler.run(sweeps)
    result, interactions = sampler.result, sampler.calc.interactions
    shell_count, is_frozen = min(shell_count, interactions.shells), result.long_range is not None
    errors = propagate_fit_errors(
        alloy,
        interactions,
        size,
        result.temperature_K,
        shell_count,
        sweeps,
        is_frozen=is_frozen,
        linear_only=linear_only,
    )
    return Equilibrium.from_samples(interactions, result, sampler.atoms, shell_count, errors)


def sample_at_temperatures(context: PredictionContext, fits: dict[float, PairInteractions]) -> dict[float, Equilibrium]:
    """Run lattice Monte Carlo at each temperature of ``fits``."""
    alloy, request, progress = context.alloy, context.request, context.settings.progress
    main_temperature, size = request.temperature_K, get_sampled_size(alloy, request)
    shell_count = request.count_reported_shells(fits[main_temperature])
    advance_progress = create_progress_counter(progress, "Monte Carlo", len(fits))
    equilibria = {}
    # A separate sampler, so that a scan does not change the main result.
    scan_sampler: MonteCarlo | None = None
    for temperature, interactions in fits.items():
        sweeps = _get_sweep_count(request, interactions)
        if temperature == main_temperature:
            sampler = _create_cooled_sampler(alloy, interactions, size, main_temperature, sweeps)
            equilibria[temperature] = _sample_equilibrium(alloy, sampler, size, sweeps, shell_count, linear_only=False)
        else:
            if scan_sampler is None or scan_sampler.calc.interactions is not interactions:
                scan_sampler = _create_cooled_sampler(
                    alloy, interactions, size, temperature, 0 if interactions is fits[main_temperature] else sweeps
                )
            scan_sampler.temperature_K = temperature
            equilibria[temperature] = _sample_equilibrium(
                alloy, scan_sampler, size, -(-sweeps // _SCAN_SWEEP_DIVISOR), shell_count, linear_only=True
            )
        advance_progress()
    warn(
        *dict.fromkeys(
            note for temperature, interactions in fits.items() for note in interactions.notes_at(temperature)
        )
    )
    return equilibria


class MDCheck(NamedTuple):
    """The MC/MD ``averages``, their ``difference`` from the prediction, and the implied ``error`` of the prediction."""

    averages: Averages
    difference: np.ndarray
    error: np.ndarray


def check_with_md(context: PredictionContext, interactions: PairInteractions, sweeps: int, max_calls: float) -> MDCheck:
    """Run MC/MD on a small cell from its predicted order, for ``sweeps`` sweeps or until ``max_calls``."""
    alloy, request = context.alloy, context.request
    temperature = request.temperature_K
    shell_count = request.count_reported_shells(interactions)
    lattice_sweeps = _get_sweep_count(request, interactions)
    sampler = _create_cooled_sampler(alloy, interactions, alloy.fit_size, temperature, lattice_sweeps)
    equilibrium = _sample_equilibrium(alloy, sampler, alloy.fit_size, lattice_sweeps, shell_count, linear_only=True)
    predicted = equilibrium.averages.order
    shell_options = sampler.calc.options
    run = MonteCarloMD(
        sampler.atoms,
        temperature,
        calc=context.calc,
        shells=shell_count,
        expand=not alloy.has_fixed_cell,
        seed=alloy.seed,
        **shell_options,
    )
    advance_progress = create_progress_counter(context.settings.progress, "MC/MD", sweeps)
    for _ in islice(run.irun(sweeps), 1, None):
        advance_progress()
        if run.calls + 2 * run.calls_a_sweep > max_calls:
            break
    return _compare(run.result, predicted)


def _compare(result: Averages, predicted: WarrenCowley) -> MDCheck:
    assert result.order.stderr is not None and predicted.stderr is not None
    signed_difference = np.nan_to_num(result.order.alpha - predicted.alpha)
    difference = np.abs(signed_difference)
    stderr = np.maximum(np.hypot(np.nan_to_num(result.order.stderr), predicted.stderr), _MIN_STDERR)
    is_unlike = ~np.eye(len(predicted.species), dtype=bool)
    is_consistent = (difference <= _DISAGREEMENT_SIGMAS * stderr)[:, is_unlike].all()
    verdict = (
        f"On the same {len(predicted.shells.sites)} sites, the prediction and MC/MD differ by up to "
        f"{difference[:, is_unlike].max():.3f}, or {(difference / stderr)[:, is_unlike].max():.1f} standard errors: "
    ) + ("they agree." if is_consistent else _DISAGREEMENT)
    if not is_consistent:
        warn(verdict)
    is_significant = (difference > _WIDENING_SIGMAS * stderr) | (not is_consistent)
    excess_error = np.sqrt(np.maximum(difference**2 - stderr**2, 0)) * is_significant
    return MDCheck(
        replace(result, order=replace(result.order, notes=(*result.order.notes, verdict))),
        signed_difference,
        excess_error,
    )
