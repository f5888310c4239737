"""`survey`: the effect of equilibrium order on the properties of alloys, with error bars."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import product
from typing import Any

import numpy as np
from ase import Atoms

from sroase.calculators.catalogue import as_calculator
from sroase.calculators.checks import check_calculator, get_calculator_name
from sroase.core.docstrings import insert_shared_arguments
from sroase.core.errors import CalculationError, InputError
from sroase.core.progress import Progress, as_progress, create_progress_counter
from sroase.core.types import Calculator, CalculatorLike, DatabaseLike, ExecutorLike
from sroase.core.validation import validate_choice, validate_integer
from sroase.core.warning import attach_warnings, warn
from sroase.dynamics.site_map import LatticeInstabilityError
from sroase.execution.batch import label_with_methods
from sroase.execution.database import LabelStore
from sroase.execution.executors import check_executor, open_executor
from sroase.execution.label import Label
from sroase.fitting.regression import POOR_R2
from sroase.lattice.build import LATTICES, build_lattice
from sroase.lattice.shells import MAX_SHELLS
from sroase.order.pairs import iter_pairs, to_pair_dict
from sroase.order.target import parse_alloy
from sroase.properties.method import find_property, resolve_methods
from sroase.sampling.montecarlo import check_temperatures
from sroase.structure.composition import VACANCY, CompositionLike, format_composition, round_species_counts
from sroase.workflows.predict.alloy import Alloy as PredictedAlloy
from sroase.workflows.predict.plan import make_plan
from sroase.workflows.predict.request import PredictionRequest
from sroase.workflows.predict.result import Prediction
from sroase.workflows.predict.run import add_progress_prefix
from sroase.workflows.survey.alloy import FittedAlloy, PredictOptions, SurveyAlloy
from sroase.workflows.survey.differences import SampleEstimate, check_size_convergence, get_relative_order_error
from sroase.workflows.survey.result import Survey

CalculatorsLike = CalculatorLike | Sequence[CalculatorLike] | Mapping[str, CalculatorLike]
# Cells with their design errors, by temperature (None for random cells) and size.
_CellGroups = dict[tuple[float | None, int], list[tuple[Atoms, float | None]]]

DEFAULT_CELL_COUNT = 8
_DEFAULT_PROPERTIES = ("energy_per_atom", "C11", "C12", "C44")

_DEFAULT_ATOM_COUNT = 256
_MAX_CELLS = 10_000
_MAX_SIZE = 64  # Conventional cells per edge, which is a million atoms on fcc.
_MAX_DESIGN_ERROR = 0.02  # A larger error in alpha is reported in the notes of the row.


@dataclass(frozen=True)
class _SurveyPlan:
    temperatures: list[float]
    sizes: list[int]
    cells: int
    properties: list[str]


@attach_warnings
@insert_shared_arguments
def survey(
    alloys: CompositionLike | Sequence[CompositionLike],
    calc: CalculatorsLike,
    *,
    temperatures_K: float | Sequence[float],
    lattice: str = "fcc",
    properties: str | Sequence[str] = (),
    sizes: int | Sequence[int] | None = None,
    cells: int = DEFAULT_CELL_COUNT,
    shells: int = 2,
    model: str | None = None,
    precision: float | None = None,
    budget: int | None = None,
    relax: bool = False,
    settings: Mapping[str, Any] | None = None,
    seed: int = 1,
    database: DatabaseLike = None,
    executor: ExecutorLike = None,
    timeout: float | None = None,
    progress: Progress | None = None,
) -> Survey:
    """Calculate the effect of equilibrium order on alloy properties by comparing ordered and random cells.

    Args:
        alloys: A composition, such as ``"CoCrNi"``, or a list of compositions.
        calc: An ASE calculator, or any argument of `get_calculator`. With a list or a dict by name, the survey is
            repeated for each calculator.
        temperatures_K: The temperature at which the order equilibrates, in kelvin, or a list of temperatures.
        lattice: ``"fcc"`` (the default), ``"bcc"`` or ``"hcp"``.
        properties: Properties to compare in addition to the energy, C11, C12 and C44, such as ``"stacking_fault"``,
            ``"vacancy_energy"`` or ``"strength"``. Default: none.
        sizes: Conventional cells per edge, at most 64. Several sizes test convergence. Default: about 256 atoms.
        cells: Number of ordered cells per temperature and size, and of random cells per size. Default: 8.
        shells: Number of shells of V and alpha. Default: 2, with more for V if the data require them.
        model, precision, budget: As in `predict`. ``budget`` counts force calls per temperature. Default: the anneal
            model for EAM and MEAM, and otherwise the thermal fit.
        relax: Equivalent to ``model="relaxed"``. Default: false.
        {settings}
        seed: Default: 1, so that a repeated call resumes from the database.
        {database}
        {executor}
        {timeout}
        {progress}

    Returns:
        A result that prints as a table, with ``write(path)`` and ``rows``: one dict per alloy, potential, temperature
        and size, with entries such as ``C44_difference`` and ``C44_difference_stderr``.

    Example:
        >>> import sroase as sro
        >>> result = sro.survey("CuNi", "Onat2014", temperatures_K=900, sizes=2, cells=2, model="rigid", executor=1)
        >>> result.rows[0]["atoms"], abs(result.rows[0]["C44_difference"]) < 2
        (32, True)
    """
    validate_choice("lattice", lattice, LATTICES)
    check_executor(executor, timeout)
    shells, seed = validate_integer("shells", shells, 1, MAX_SHELLS), validate_integer("seed", seed, 0)
    calculators = _resolve_calculators(calc)
    compositions = [parse_alloy(alloy_spec) for alloy_spec in _as_nonempty_list(alloys, "alloy")]
    edges = (
        [round((_DEFAULT_ATOM_COUNT / LATTICES[lattice][0]) ** (1 / 3))]
        if sizes is None
        else _as_nonempty_list(sizes, "size")
    )
    plan = _SurveyPlan(
        list(dict.fromkeys(check_temperatures(temperatures_K))),
        sorted({validate_integer("size", edge, 1, _MAX_SIZE) for edge in edges}),
        validate_integer("cells", cells, 2, _MAX_CELLS),
        list(dict.fromkeys(map(find_property, [*_DEFAULT_PROPERTIES, *np.ravel(properties).tolist()]))),
    )
    descending_temperatures = sorted(plan.temperatures, reverse=True)
    request = PredictionRequest(
        descending_temperatures[0],
        descending_temperatures,
        model=model,
        shells=shells,
        precision=precision,
        budget=budget,
        relax=relax,
    )
    for composition, calculator in product(compositions, calculators.values()):
        _validate_alloy(SurveyAlloy(composition, lattice, shells, "", seed), calculator, plan, settings)
    report_progress, store = as_progress(progress), LabelStore.from_database(database)
    entries, rows, omissions = [], [], []
    for composition, (name, calculator) in product(compositions, calculators.items()):
        alloy = SurveyAlloy(composition, lattice, shells, "", seed)
        predicted = PredictedAlloy.from_arguments(lattice, composition, None, None, {}, seed)
        alloy = replace(alloy, model=str(make_plan(predicted, calculator, request, use_database=False).model))
        entries.append((alloy, name, calculator))
    with open_executor(executor, timeout) as active_executor:
        for alloy, name, calculator in entries:
            stage = f"{format_composition(alloy.composition)}, {name}"
            advance = create_progress_counter(
                report_progress, stage, 1 + plan.cells * len(plan.sizes) * (1 + len(plan.temperatures))
            )
            calculate = partial(label_with_methods, store=store, executor=active_executor, advance=advance)
            (fit,) = calculate(resolve_methods(calculator, alloy), [alloy.build_unit_cell()])
            if not fit.ok:
                raise CalculationError(f"{stage}: the interactions could not be fitted. {fit.reason}")
            predict_options = PredictOptions(
                precision=precision,
                budget=budget,
                database=store,
                executor=active_executor,
                progress=add_progress_prefix(report_progress, f"{stage}: "),
            )
            fitted, equilibria = FittedAlloy(alloy, fit, calculator, predict_options), {}
            for temperature in plan.temperatures:
                try:
                    equilibria[temperature] = fitted.predict_equilibrium(temperature)
                except LatticeInstabilityError as error:  # Continue with the remaining temperatures and alloys.
                    omissions.append(f"{stage}: {error}")
            methods = resolve_methods(calculator, None, settings, plan.properties)
            if equilibria:
                groups = _build_cell_groups(fitted, plan, equilibria)
                rows += _compare_groups(fitted, name, plan, equilibria, groups, partial(calculate, methods))
    if not rows:
        raise LatticeInstabilityError(omissions[0])
    warn(*[f"The survey omits {reason}" for reason in omissions])
    return Survey(rows, tuple(omissions))


def _as_nonempty_list(value: Any, name: str) -> list[Any]:
    values = list(value) if isinstance(value, list | tuple | range | np.ndarray) else [value]
    if not values:
        raise InputError(f"There is no {name} to survey. Give at least one.")
    return values


def _resolve_calculators(calc: CalculatorsLike) -> dict[str, Calculator]:
    specs = list(calc.values()) if isinstance(calc, Mapping) else calc
    calculators = [as_calculator(spec) for spec in _as_nonempty_list(specs, "calculator")]
    names = [*map(str, calc)] if isinstance(calc, Mapping) else [*map(get_calculator_name, calculators)]
    if len(set(names)) < len(names):
        raise InputError(f"The calculator names {names} are not unique. Remove duplicates, or name them in a dict.")
    return dict(zip(names, calculators, strict=True))


def _validate_alloy(
    alloy: SurveyAlloy, calc: Calculator, plan: _SurveyPlan, settings: Mapping[str, Any] | None
) -> None:
    """Reject invalid input before any calculation starts."""
    if VACANCY in alloy.composition:
        raise InputError("A survey requires fully occupied sites. Remove the vacancies from `alloys`.")
    for method in resolve_methods(calc, None, settings, plan.properties):
        method.check(alloy.build_unit_cell())
    check_calculator(calc, alloy.composition, stress=True)
    for size in plan.sizes:
        round_species_counts(alloy.composition, len(build_lattice(alloy.lattice, size, alloy.composition)))


def _build_cell_groups(fitted: FittedAlloy, plan: _SurveyPlan, equilibria: Mapping[float, Prediction]) -> _CellGroups:
    cell_indices = range(plan.cells)
    groups: _CellGroups = {
        (None, size): [(fitted.build_random_cell(size, index), None) for index in cell_indices] for size in plan.sizes
    }
    for (temperature, equilibrium), size in product(equilibria.items(), plan.sizes):
        groups[temperature, size] = [fitted.build_ordered_cell(equilibrium, size, index) for index in cell_indices]
    return groups


def _compare_groups(
    fitted: FittedAlloy,
    calculator_label: str,
    plan: _SurveyPlan,
    equilibria: Mapping[float, Prediction],
    groups: _CellGroups,
    calculate: Callable[[list[Atoms]], list[Label]],
) -> list[dict[str, Any]]:
    """Return the rows for one alloy and one calculator."""
    label_iterator = iter(calculate([atoms for group in groups.values() for atoms, _ in group]))
    labels = {key: [next(label_iterator) for _ in group] for key, group in groups.items()}

    rows: list[dict[str, Any]] = []
    for temperature, equilibrium in equilibria.items():
        size_series = []
        for size in plan.sizes:
            ordered, random = labels[temperature, size], labels[None, size]
            errors = [error for _, error in groups[temperature, size] if error is not None]
            row = _describe_equilibrium(fitted, calculator_label, equilibrium, size, len(random[0].atoms))
            row |= {"design_error": max(errors, default=None)}
            row |= {
                "ordered_cells": sum(label.ok for label in ordered),
                "random_cells": sum(label.ok for label in random),
            }
            size_series.append(row | {"notes": _collect_notes(row, ordered + random, equilibrium)})
        for quantity in plan.properties:
            _add_property_columns(size_series, quantity, labels, get_relative_order_error(equilibrium.order))
        rows += size_series
    return rows


def _describe_equilibrium(
    fitted: FittedAlloy, calculator_label: str, equilibrium: Prediction, size: int, atom_count: int
) -> dict[str, Any]:
    order = equilibrium.order
    pair = max((pair for pair, _, _ in iter_pairs(order.species, like=False)), key=lambda pair: abs(order[pair][0]))
    interactions = equilibrium.interactions.as_dict()
    return {
        "alloy": format_composition(fitted.alloy.composition),
        "lattice": fitted.alloy.lattice,
        "potential": calculator_label,
        "temperature_K": equilibrium.temperature_K,
        "size": size,
        "atoms": atom_count,
        "seed": fitted.alloy.seed,
        **fitted.lattice_constants,
        "model": equilibrium.model or fitted.alloy.model,
        "r2": fitted.fit["r2"],
        "V_eV": interactions["V_eV"],
        "V_stderr_eV": interactions["stderr_eV"],
        "alpha": to_pair_dict(order.species, order.alpha),
        "alpha_nimm": to_pair_dict(order.species, equilibrium.nimm.alpha),
        "pair": pair,
        "pair_alpha": float(order[pair][0]),
        "pair_alpha_stderr": float(order.error(pair)[0]),
        "pair_alpha_nimm": float(equilibrium.nimm[pair][0]),
        "long_range": equilibrium.monte_carlo.long_range,
        "equilibrated": equilibrium.monte_carlo.equilibrated,
    }


def _collect_notes(row: Mapping[str, Any], labels: Sequence[Label], equilibrium: Prediction) -> list[str]:
    prefix = f"At {row['temperature_K']:g} K"
    budget_notes = [note for note in equilibrium.order.notes if "budget" in note]  # Other notes appear as table flags.
    notes = [f"{prefix}: {note}" for note in (*equilibrium.interactions.notes, *budget_notes)]
    if row["r2"] < POOR_R2:
        notes.append(f"The pair model fits the potential poorly (R2 {row['r2']:.2f}), so the true order may differ.")
    if not row["equilibrated"]:
        notes.append(f"{prefix} Monte Carlo did not reach equilibrium, so the order is that of a quench.")
    if (row["design_error"] or 0) > _MAX_DESIGN_ERROR:
        notes.append(f"{prefix} designs of {row['atoms']} atoms have errors in alpha up to {row['design_error']:.3f}.")
    if reasons := Counter(label.reason for label in labels if not label.ok):
        notes.append(
            f"{prefix} {reasons.total()} of {len(labels)} cells of {row['atoms']} atoms are excluded, which may bias "
            f"the means. Most frequent reason: {reasons.most_common(1)[0][0].rstrip('.')}."
        )
    return notes


def _add_property_columns(
    size_series: list[dict[str, Any]],
    name: str,
    labels: Mapping[tuple[float | None, int], list[Label]],
    relative_order_error: float,
) -> None:
    """Add the columns of one property to the rows of one temperature, which are ordered by increasing size.

    To first order, a difference has the same ``relative_order_error`` as the order that causes it.
    """
    differences = []  # These exclude the error of the order, which is common to all sizes.
    for row in size_series:
        random, ordered = (
            SampleEstimate.from_samples([label[name] for label in labels[temperature, row["size"]] if label.ok])
            for temperature in (None, row["temperature_K"])
        )
        differences.append(ordered - random)
        order_stderr = relative_order_error * abs(differences[-1].value)
        difference = differences[-1] - SampleEstimate(0.0, order_stderr, np.inf)
        row[f"{name}_order_stderr"] = order_stderr
        for group, estimate in {"random": random, "ordered": ordered, "difference": difference}.items():
            row |= {f"{name}_{group}": estimate.value, f"{name}_{group}_stderr": estimate.stderr}
        row |= {f"{name}_p_value": difference.p_value, f"{name}_significant": difference.significant}
    for row, converged in zip(size_series, check_size_convergence(differences), strict=True):
        # Below a transition the order itself depends on the cell size, even if the statistics cannot resolve that.
        row[f"{name}_converged"] = False if row["long_range"] else converged
