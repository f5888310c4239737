"""`transition`: obtain the interactions, locate their transition, and sample the curves around it."""

from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, Unpack

import numpy as np
from ase.units import kB

from sroase.calculators.catalogue import as_calculator
from sroase.calculators.checks import check_calculator
from sroase.core.docstrings import insert_shared_arguments
from sroase.core.errors import InputError
from sroase.core.progress import Progress, as_progress
from sroase.core.types import Calculator, CalculatorLike, DatabaseLike, ExecutorLike, StructureLike
from sroase.core.validation import resolve_seed, validate_integer
from sroase.core.warning import attach_warnings, capture_warnings, warn
from sroase.execution.executors import open_executor
from sroase.lattice.shells import ShellOptions, validate_shell_options
from sroase.lattice.tiling import find_repeating_unit
from sroase.models.interactions import PairInteractions, as_interactions, check_composition
from sroase.models.nimm_calculator import NIMMCalculator
from sroase.order.pairs import to_pair_dict
from sroase.order.phases import PHASE_SEPARATION
from sroase.order.target import parse_alloy
from sroase.order.waves import select_crest_species
from sroase.sampling.montecarlo import check_temperatures
from sroase.structure.composition import CompositionLike
from sroase.structure.sites import select_sites
from sroase.workflows.predict.alloy import Alloy
from sroase.workflows.predict.run import add_progress_prefix, predict
from sroase.workflows.transition.cells import DEFAULT_SWEEPS, AlloySystem, TransitionContext, get_periodic_grid
from sroase.workflows.transition.curves import measure_curves
from sroase.workflows.transition.fits import (
    InteractionFits,
    find_competing_phases,
    fit_near_transition,
    solve_self_consistency,
)
from sroase.workflows.transition.locate import LocatedTransition, choose_curve_size, locate_transition
from sroase.workflows.transition.result import Transition
from sroase.workflows.transition.search import estimate_ordering_range

MANY_BODY_SWEEPS = 75  # Default with triplets: their swaps are 30 times slower, and their fit errors dominate.
_MIN_SWEEPS, _MAX_SWEEPS = 20, 100_000
_ROUGH_SWEEPS = 60  # Pair-only runs that choose the fit temperature for a potential.
_DEFAULT_RANGE = (0.5, 1.6)  # Default range of the curves, relative to the transition temperature.
# Beyond these limits, a calculation would take hours.
_MAX_UNIT_CELL_SITES, _MIN_FRACTION = 64, 0.002
_MAX_RELATIVE_ERROR = 0.2  # Above this, the phase itself is uncertain.


@attach_warnings
@insert_shared_arguments
def transition(
    composition: CompositionLike,
    source: PairInteractions | Mapping[Any, Any] | CalculatorLike,
    *,
    lattice: str | StructureLike = "fcc",
    a: float | None = None,
    c: float | None = None,
    temperatures_K: Sequence[float] | None = None,
    sweeps: int | None = None,
    model: str | None = None,
    shells: int | None = None,
    many_body: bool | None = None,
    precision: float | None = None,
    budget: int | None = None,
    seed: int | None = None,
    database: DatabaseLike = None,
    executor: ExecutorLike = None,
    progress: Progress | None = None,
    **options: Unpack[ShellOptions],
) -> Transition:
    """Find the temperature at which an alloy orders or demixes on cooling, with its error, order and phase.

    Args:
        {composition}
        source: `PairInteractions` or their file, a dict of V in eV, or a `NIMMCalculator`. Alternatively a potential,
            as an ASE calculator or any input of `get_calculator`, which `predict` fits near the transition.
        lattice: A name as for `build_lattice`, or the unit cell of a crystal. Default: ``"fcc"``.
        a, c: Fixed lattice constants in angstrom. Default: the equilibrium values of the potential.
        temperatures_K: The limits of the search range and any further points for the curves, in K. Default: the range
            in which the interactions can order the alloy.
        sweeps: The run length per point of the curves. Other runs scale linearly with it, and the site counts with its
            square root. Default: 600, or 75 with many-body terms.
        model, shells, many_body, precision, budget: For each fit of a potential, as for `predict`.
        {seed}
        {database}
        executor: The executor for independent temperatures and sizes, as for `label`. Default: one process per core.
        {progress}
        {shell_options}

    Returns:
        A result that prints as a table. It has ``temperature_K``, ``error``, ``phase``, ``first_order`` and ``wave``,
        which are None if the range holds no transition. ``order_parameter``, ``heat_capacity`` and ``entropy`` are
        arrays over ``temperatures_K``, and ``entropy_at(T)`` interpolates.

    Example:
        >>> import sroase as sro
        >>> result = sro.transition("CuZn", {"Cu-Zn": 0.04}, lattice="bcc", sweeps=30, seed=1, executor=1)
        >>> result.phase, result.first_order, round(result.temperature_K, -2)
        ('B2', False, 700.0)
    """
    seed, progress = resolve_seed(1 if seed is None and database is not None else seed), as_progress(progress)
    sweeps = None if sweeps is None else validate_integer("sweeps", sweeps, _MIN_SWEEPS, _MAX_SWEEPS)
    requested_K = _validate_range(temperatures_K)
    alloy = _reduce_to_primitive(
        Alloy.from_arguments(lattice, parse_alloy(composition), a, c, validate_shell_options(options), seed)
    )
    fit_options = {"model": model, "shells": shells, "many_body": many_body, "precision": precision, "budget": budget}
    if isinstance(source, str | Path) and Path(source).suffix.lower() in (".json", ".csv"):
        source = PairInteractions.read(source)
    source = source.interactions if isinstance(source, NIMMCalculator) else source
    with open_executor(executor) as pool:
        if isinstance(source, PairInteractions | Mapping):
            if unused_options := [
                name for name, value in (fit_options | {"database": database}).items() if value is not None
            ]:
                raise InputError(
                    f"source holds interactions, so nothing is fitted. Remove {', '.join(unused_options)}."
                )
            fits = InteractionFits(as_interactions(source))
            check_composition(fits.nearest, alloy.fractions)
        else:
            check_calculator(calc := as_calculator(source), alloy.fractions)
            predict_options: dict[str, Any] = {
                "lattice": lattice,
                "a": a,
                "c": c,
                "seed": seed,
                "database": database,
                **options,
            }
            predict_options |= fit_options | ({} if executor is None else {"executor": pool})
            limits = (requested_K[0], requested_K[-1]) if requested_K else (0.0, np.inf)
            fits = fit_near_transition(
                partial(_fit_interactions, alloy, calc, progress, predict_options),
                partial(_estimate_from_pairs, alloy, pool, progress),
                *limits,
            )
        sweeps = sweeps or (DEFAULT_SWEEPS if fits.nearest.expansion is None else MANY_BODY_SWEEPS)
        with capture_warnings(silent=True) as captured_warnings:  # Hundreds of cells would repeat each warning.
            result = _calculate_transition(
                TransitionContext(AlloySystem(alloy, fits.nearest), sweeps, seed, pool, progress), fits, requested_K
            )
    warn(*captured_warnings)
    return result


def _validate_range(temperatures_K: Sequence[float] | None) -> list[float]:
    requested_K = [] if temperatures_K is None else sorted(set(check_temperatures(temperatures_K)))
    if len(requested_K) == 1:
        raise InputError("temperatures_K needs at least two temperatures: the lower and upper limit, in K.")
    return requested_K


def _reduce_to_primitive(alloy: Alloy) -> Alloy:
    """Reduce ``alloy`` to its primitive cell, and check that cells of several sizes are affordable."""
    sites = select_sites(alloy.unit_cell, alloy.options.get("sites"))
    get_periodic_grid(alloy.unit_cell, sites)
    if alloy.lattice_name is None and "reference" not in alloy.options:
        unit, sites = find_repeating_unit(alloy.unit_cell, sites)
        alloy = replace(alloy, unit_cell=unit, options=alloy.options | ShellOptions(sites=sites))
    if len(sites) > _MAX_UNIT_CELL_SITES:
        raise InputError(
            f"The primitive cell of lattice has {len(sites)} sites, and the limit is {_MAX_UNIT_CELL_SITES}. Give its"
            " ideal unit cell or its name."
        )
    if (min_fraction := min(alloy.fractions.values())) < _MIN_FRACTION:
        raise InputError(
            f"An atomic fraction of {min_fraction:.2g} is too dilute to form a precipitate in the cell. The limit is "
            f"{_MIN_FRACTION}."
        )
    return alloy


def _fit_interactions(
    alloy: Alloy, calc: Calculator, progress: Progress, options: dict[str, Any], temperature_K: float
) -> tuple[PairInteractions, bool]:
    report = add_progress_prefix(progress, f"at {temperature_K:.0f} K, ")
    prediction = predict(alloy.fractions, calc, temperature_K=temperature_K, progress=report, **options)
    return prediction.interactions, prediction.monte_carlo.long_range is not None


def _estimate_from_pairs(alloy: Alloy, pool: Executor, progress: Progress, interactions: PairInteractions) -> float:
    pairs = PairInteractions(to_pair_dict(interactions.species, interactions.V, like=False))
    with capture_warnings(silent=True):
        located = locate_transition(
            TransitionContext(AlloySystem(alloy, pairs), _ROUGH_SWEEPS, alloy.seed, pool, progress)
        )
    return 0.0 if located is None else located.estimate.kT / kB


def _calculate_transition(context: TransitionContext, fits: InteractionFits, requested_K: list[float]) -> Transition:
    alloy, fit_K = context.system.alloy, fits.nearest.temperature_K
    located = locate_transition(context, kB * requested_K[0] if requested_K else 0.0)
    energy_scale, relative_error = (
        (1.0, np.nan) if located is None else solve_self_consistency(context.system, located, fits.secondary)
    )
    kT_to_kelvin = energy_scale / kB
    if requested_K:
        range_K = requested_K[0], requested_K[-1]
    elif located is None:
        lower_kT, upper_kT, _ = estimate_ordering_range(context)
        if upper_kT < 1e-12:
            raise InputError("No swap changes the energy, so the alloy is random at any temperature. Check V.")
        range_K = lower_kT * kT_to_kelvin, upper_kT * kT_to_kelvin
    else:
        range_K = (
            _DEFAULT_RANGE[0] * located.estimate.kT * kT_to_kelvin,
            _DEFAULT_RANGE[1] * located.estimate.kT * kT_to_kelvin,
        )
    size = choose_curve_size(context, located)
    curves = measure_curves(
        context, located, size, np.divide(range_K, kT_to_kelvin).tolist(), np.divide(requested_K, kT_to_kelvin).tolist()
    )
    result = Transition(alloy.fractions, range_K, fits.nearest, alloy.seed, (), curves, energy_scale)
    if located is None:
        return replace(result, notes=("The alloy has short-range order only.",))
    temperature = located.estimate.kT * kT_to_kelvin
    if not range_K[0] <= temperature <= range_K[1]:
        side = "above" if temperature > range_K[1] else "below"
        note = f"The transition to {located.motif.phase} is {side} the range, at {temperature:.0f} K."
        return replace(result, notes=(note,))
    errors = {
        "statistical": located.estimate.statistical * kT_to_kelvin,
        "finite_size": located.estimate.finite_size * kT_to_kelvin,
    }
    if fit_K is not None and fits.secondary is None and fits.nearest.notes_at(temperature):
        warn(
            f"The interactions were fitted at {fit_K:g} K, so the error includes an assumed change of V "
            f"between there and {temperature:.0f} K. To reduce it, pass the potential as source, or refit at "
            "that temperature."
        )
    near_degenerate, unresolved = find_competing_phases(context.system, located.candidate)
    if unresolved:
        warn(
            f"The errors of the interactions cannot distinguish {located.motif.phase} from {' or '.join(unresolved)}. "
            "Refit with a smaller precision, or relax those phases with the potential."
        )
    elif relative_error > _MAX_RELATIVE_ERROR:
        warn(
            f"The interactions contribute a relative error of {relative_error:.0%}, so the phase is uncertain too. "
            "Refit with a smaller precision."
        )
    return replace(
        result,
        notes=_format_notes(located, fits, kT_to_kelvin, near_degenerate),
        temperature_K=temperature,
        errors=errors | {"interactions": relative_error * temperature},
        phase=located.motif.phase,
        first_order=located.first_order,
        wave=tuple(located.motif.hkl.round(9).tolist()),
        species=tuple(np.array([*alloy.fractions])[select_crest_species(located.motif.weights)].tolist()),
        hysteresis_K=(located.loop.ordering_kT * kT_to_kelvin, located.loop.disordering_kT * kT_to_kelvin),
    )


def _format_notes(
    located: LocatedTransition, fits: InteractionFits, kT_to_kelvin: float, near_degenerate: list[str]
) -> tuple[str, ...]:
    disordering_K, ordering_K = located.loop.disordering_kT * kT_to_kelvin, located.loop.ordering_kT * kT_to_kelvin
    notes = [f"Method: {located.method}"]
    if located.first_order and located.motif.phase == PHASE_SEPARATION:
        notes.append(
            "The interface energy of a precipitate delays demixing in a finite cell, so the curves change at "
            f"{disordering_K:.0f} K."
        )
    elif located.first_order:
        notes.append(
            f"Hysteresis: disorders at {disordering_K:.0f} K on heating, and orders at {ordering_K:.0f} K on cooling."
        )
    if located.next_phase is not None:
        phase, kT = located.next_phase
        notes.append(f"On further cooling it transforms to {phase}, near {kT * kT_to_kelvin:.0f} K.")
    if near_degenerate:
        notes.append(f"Nearly degenerate phases, which entropy may stabilize: {', '.join(near_degenerate)}.")
    if fits.secondary is not None:
        temperatures = sorted(f"{fit.temperature_K:.0f}" for fit in fits if fit is not None)
        notes.append(
            f"The interactions were fitted to the disordered alloy at {' and '.join(temperatures)} K. The "
            "error excludes that of the potential, and strain or vibrational contributions specific to the "
            "new phase."
        )
    return tuple(notes)
