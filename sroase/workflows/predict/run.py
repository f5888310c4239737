"""`predict`: find the lattice constant, then either anneal a cell, or fit interactions and sample them."""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import count
from types import EllipsisType
from typing import Unpack

import numpy as np

from sroase.calculators.catalogue import as_calculator
from sroase.calculators.lammps.calculator import LAMMPS
from sroase.calculators.records import find_nearest_record
from sroase.core.docstrings import insert_shared_arguments
from sroase.core.progress import Progress, as_progress, create_progress_counter
from sroase.core.types import Calculator, CalculatorLike, DatabaseLike, ExecutorLike, StructureLike
from sroase.core.validation import resolve_seed
from sroase.core.warning import attach_warnings, warn
from sroase.execution.database import LabelStore
from sroase.execution.executors import check_executor, open_executor
from sroase.fitting.thermal.iterations import THERMAL_FIT_BUDGET, THERMAL_FIT_PRECISION, ExecutionSettings
from sroase.lattice.shells import ShellOptions, validate_shell_options
from sroase.models.interactions import PairInteractions, as_interactions
from sroase.models.nimm import solve_nimm
from sroase.order.target import parse_alloy
from sroase.sampling.averages import Averages, TemperatureScan
from sroase.sampling.montecarlo import check_temperatures
from sroase.structure.composition import CompositionLike
from sroase.workflows.predict.alloy import Alloy
from sroase.workflows.predict.annealing import AnnealBudgetError, anneal_at_temperatures
from sroase.workflows.predict.fitting import fit_at_temperatures
from sroase.workflows.predict.plan import PredictionPlan, make_plan
from sroase.workflows.predict.request import DEFAULT_CHECK_SWEEPS, PredictionContext, PredictionRequest
from sroase.workflows.predict.result import Equilibrium, Prediction
from sroase.workflows.predict.sampling import check_with_md, sample_at_temperatures

# Sweeps of the automatic MC/MD check, by its trigger. Spurious long-range order dissolves slowly.
_AUTOMATIC_CHECK_SWEEPS = {"long-range order": DEFAULT_CHECK_SWEEPS, "clusters": 30}
_MIN_CHECK_CALLS = 10_000  # The remaining budget that the automatic check requires.


@attach_warnings
@insert_shared_arguments
def predict(
    composition: CompositionLike,
    calc: CalculatorLike | None = None,
    *,
    temperature_K: float,
    lattice: str | StructureLike = "fcc",
    a: float | None = None,
    c: float | None = None,
    interactions: PairInteractions | None = None,
    model: str | None = None,
    shells: int | None = None,
    many_body: bool | None = None,
    precision: float | None = None,
    budget: int | None = None,
    method: str | None = None,
    cells: int | None = None,
    relax: bool = False,
    size: int | Sequence[int] | None = None,
    sweeps: int | None = None,
    temperatures_K: Sequence[float] = (),
    check: bool | int = False,
    seed: int | None = None,
    database: DatabaseLike = None,
    executor: ExecutorLike | EllipsisType = ...,
    progress: Progress | None = None,
    **options: Unpack[ShellOptions],
) -> Prediction:
    """Predict the equilibrium order of an alloy on a potential, and the interactions that reproduce it.

    Raises `CalculationError` if the crystal melts or transforms at that temperature.

    Args:
        {composition}
        calc: An ASE calculator, or any argument of `get_calculator`. Not needed with ``interactions``.
        temperature_K: The temperature in kelvin.
        lattice: A name as for `build_lattice`, or a structure. Default: ``"fcc"``.
        a, c: Lattice constants in angstrom, at which the cell is fixed. Default: those of the potential.
        interactions: `PairInteractions` to use instead of a fit. Default: none.
        model: ``"anneal"`` runs `MonteCarloMD` on the potential, and ``"thermal"`` fits interactions to the vibrating
            crystal in far fewer calls. ``"relaxed"`` and ``"rigid"`` are fits at 0 K. Default: anneal for EAM, MEAM and
            NEP, and otherwise thermal; a fit at 0 K if one of its options is set, or if neither is possible.
        shells: The number of shells of V and of alpha. Default: 2 for alpha, and selected from the data for V.
        many_body: Add the triplets and quadruplets that the data support. Default: true, unless ``shells`` is set.
        precision: The target statistical error of first-shell alpha. Default: 0.007 for the thermal fit, and 0.002 for
            an anneal, relaxed to 0.005 if convergence is slow.
        budget: The maximum number of force calls per temperature, excluding ``check``. Default: 40,000 for the thermal
            fit, and six million divided by the atom count for an anneal.
        method, cells, relax: As for `fit_interactions`, for the models at 0 K.
        size: The unit cells along each axis. Default: about 2000 sites for an anneal, or fewer for a loose
            ``precision``, and 4000 for Monte Carlo on interactions.
        sweeps: The sweeps of Monte Carlo on interactions. Default: 2000, or fewer with many-body terms.
        temperatures_K: Additional temperatures for ``scan``, each with a separate anneal or thermal fit. Default: none.
        check: Compare the interactions with `MonteCarloMD` on about 250 sites, for 100 sweeps or this many. Default:
            only for a thermal fit with long-range order or strong many-body terms, if the budget allows it.
        seed: An integer that makes the run reproducible. Default: random, or 1 with a ``database``.
        {database}
        executor: Where the calculations run, as for `label`. Default: on all cores for the thermal fit or a scan of a
            LAMMPS potential, and otherwise in this process.
        {progress}
        {shell_options}

    Returns:
        A result that prints as a table. ``order`` is alpha, whose error has a ``statistical`` and a ``systematic``
        part, and ``target`` the same for a designer. It also has ``interactions``, ``scan``, ``check``, ``nimm``,
        ``atoms`` and ``record``, the catalogue's nearest comparison of this potential with published alpha.

    Example:
        >>> import sroase as sro
        >>> result = sro.predict("CuNi", "Onat2014", temperature_K=800, precision=0.01, seed=1)
        >>> bool(abs(result.order["Cu-Ni"][0] + 0.055) < 0.02)
        True
    """
    temperatures = sorted({*check_temperatures([temperature_K, *np.ravel(temperatures_K).tolist()])}, reverse=True)
    request = PredictionRequest(
        float(temperature_K),
        temperatures,
        interactions=None if interactions is None else as_interactions(interactions),
        model=model,
        shells=shells,
        many_body=many_body,
        precision=precision,
        budget=budget,
        method=method,
        cells=cells,
        relax=relax,
        size=size,
        sweeps=sweeps,
        check=DEFAULT_CHECK_SWEEPS * check if isinstance(check, bool) else check,
    )
    seed = resolve_seed(1 if seed is None and database is not None else seed)
    alloy = Alloy.from_arguments(lattice, parse_alloy(composition), a, c, validate_shell_options(options), seed)
    calculator, report_progress = as_calculator(calc), as_progress(progress)
    check_executor(1 if executor is ... else executor)
    plan = make_plan(alloy, calculator, request, use_database=database is not None)
    store = LabelStore.from_database(database)

    alloy, used_calls = _optimize_lattice(alloy, calculator, report_progress)
    if executor is ...:
        is_parallel = plan.model == "thermal" or (plan.model == "anneal" and len(temperatures) > 1)
        executor = None if is_parallel and isinstance(calculator, LAMMPS) else 1
    with open_executor(1 if plan.model is None else executor) as worker_pool:
        settings = ExecutionSettings(
            precision or THERMAL_FIT_PRECISION,
            (budget or THERMAL_FIT_BUDGET) - used_calls,
            store,
            worker_pool,
            report_progress,
        )
        context = PredictionContext(alloy, calculator, request, settings)
        plan, equilibria = _compute_equilibria(context, plan)
    equilibria = {
        temperature: replace(equilibrium, is_size_requested=size is not None)
        for temperature, equilibrium in equilibria.items()
    }
    equilibria[request.temperature_K], check_averages = _apply_md_check(
        context, plan, equilibria[request.temperature_K]
    )
    result = _build_prediction(alloy, plan, equilibria, request.temperature_K, check_averages)
    potential_name = result.interactions.provenance.get("potential", "")
    return replace(result, record=find_nearest_record(potential_name, alloy.fractions, request.temperature_K))


def _optimize_lattice(alloy: Alloy, calc: Calculator | None, progress: Progress) -> tuple[Alloy, int]:
    """Return the alloy at the lattice constant of ``calc``, unless it has one, and the number of calls used."""
    if alloy.lattice_name is None or alloy.has_fixed_cell or calc is None:
        return alloy, 0
    advance_progress, call_counter = create_progress_counter(progress, "lattice constant", 1), count()
    alloy = alloy.optimize_lattice_constant(calc, call_counter.__next__)
    advance_progress()
    return alloy, next(call_counter)


def _compute_equilibria(
    context: PredictionContext, plan: PredictionPlan
) -> tuple[PredictionPlan, dict[float, Equilibrium]]:
    """Return the final plan and the order at each temperature.

    An anneal falls back to a fit if swaps are too costly.
    """
    if plan.model == "anneal":
        try:
            return plan, anneal_at_temperatures(context)
        except AnnealBudgetError:
            if context.request.model is not None:
                raise
            plan = make_plan(context.alloy, context.calc, context.request, use_database=False, allow_anneal=False)
    return plan, sample_at_temperatures(context, fit_at_temperatures(context, plan))


def _apply_md_check(
    context: PredictionContext, plan: PredictionPlan, equilibrium: Equilibrium
) -> tuple[Equilibrium, Averages | None]:
    """Run the MC/MD check if it is requested or triggered.

    Returns the updated ``equilibrium`` and the check's averages.
    """
    diagnostics, sweeps, available_calls = equilibrium.interactions.diagnostics, context.request.check, math.inf
    # A fit samples only configurations near its equilibrium. For strong order, the potential may favor others.
    trigger = (
        "long-range order" if equilibrium.sampled.long_range else "clusters" if diagnostics.get("many_body") else None
    )
    if plan.model != "thermal":
        trigger = None
    if (
        not sweeps
        and trigger
        and (available_calls := context.settings.budget - diagnostics["force_calls"]) >= _MIN_CHECK_CALLS
    ):
        sweeps = _AUTOMATIC_CHECK_SWEEPS[trigger]
    if not sweeps:
        return equilibrium, None
    check = check_with_md(context, equilibrium.interactions, sweeps, available_calls)
    # MC/MD is more reliable if it disagrees with the fit, or if the fit sampled no disorder.
    is_corrected = trigger == "long-range order" or (trigger and check.error[0].any())
    error = (
        np.hypot(check.error, np.nan_to_num(np.asarray(check.averages.order.stderr))) if is_corrected else check.error
    )
    if plan.model != "anneal":
        errors = equilibrium.errors._replace(model=np.hypot(np.nan_to_num(equilibrium.errors.model), error))
        equilibrium = replace(equilibrium, errors=errors, correction=check.difference if is_corrected else None)
    return equilibrium, check.averages


def _build_prediction(
    alloy: Alloy,
    plan: PredictionPlan,
    equilibria: dict[float, Equilibrium],
    temperature_K: float,
    check: Averages | None,
) -> Prediction:
    equilibrium, constant = equilibria[temperature_K], alloy.constant
    if plan.model in ("anneal", "thermal") and not alloy.has_fixed_cell:
        provenance = equilibrium.interactions.provenance
        constant = alloy.get_lattice_constant(provenance["unit"], provenance["volume_stderr"])
        if plan.model == "thermal":
            deformation = np.linalg.pinv(alloy.unit_cell.cell.array) @ provenance["unit"]
            equilibrium.atoms.set_cell(equilibrium.atoms.cell.array @ deformation, scale_atoms=True)
    order, errors = equilibrium.averages.order, equilibrium.errors
    warn(*order.notes)
    return Prediction(
        composition=alloy.fractions,
        temperature_K=temperature_K,
        lattice=alloy.lattice_name,
        constant=constant,
        model=plan.model,
        interactions=equilibrium.interactions,
        # The table shows its note.
        nimm=solve_nimm(equilibrium.interactions, alloy.fractions, temperature_K, warn=False),
        order=order,
        monte_carlo=equilibrium.sampled,
        statistical=equilibrium.statistical,
        systematic=equilibrium.systematic,
        fit_stderr=np.hypot(errors.noise, errors.model),
        scan=TemperatureScan(tuple(point.averages for point in equilibria.values())),
        atoms=equilibrium.atoms,
        seed=alloy.seed,
        check=check,
        _alloy=alloy,
    )


def add_progress_prefix(progress: Progress, prefix: str) -> Progress:
    """Return a ``progress`` callback that adds ``prefix`` to each stage name, for one of several predictions."""
    return lambda stage, done, total: progress(prefix + stage, done, total)
