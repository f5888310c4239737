"""Model selection for a prediction: the most accurate model that the calculator, the alloy and the budget allow."""

import math
from typing import NamedTuple

import numpy as np

from sroase.calculators.checks import check_calculator
from sroase.core.errors import InputError
from sroase.core.types import Calculator
from sroase.core.validation import validate_integer
from sroase.core.warning import warn
from sroase.dynamics.dynamics import supports_forces
from sroase.fitting.regression import resolve_cell_count
from sroase.fitting.thermal.iterations import get_min_thermal_budget
from sroase.lattice.shells import find_sublattice_shells
from sroase.models.interactions import check_composition
from sroase.models.nimm import solve_nimm
from sroase.models.selection import has_local_model
from sroase.structure.composition import VACANCY
from sroase.structure.sites import select_sites
from sroase.workflows.predict.alloy import Alloy
from sroase.workflows.predict.annealing import MIN_ANNEAL_CALLS
from sroase.workflows.predict.request import PredictionRequest
from sroase.workflows.predict.sampling import get_sampled_size

_MAX_ANNEALED_SITES = 250_000
_LATTICE_CONSTANT_CALLS = {"hcp": 150, "cubic": 50}  # Reserved for the lattice constant search.


class PredictionPlan(NamedTuple):
    """The selected ``model``, or None if the request supplies interactions.

    ``reason`` is a sentence that explains why no finite-temperature model is used, with a trailing space, or is empty.
    ``cells`` is the number of cells for a fit at 0 K, or None for the default.
    """

    model: str | None
    reason: str = ""
    cells: int | None = None
    is_budget_limited: bool = False  # Only the budget excludes a finite-temperature model.


def make_plan(
    alloy: Alloy, calc: Calculator, request: PredictionRequest, *, use_database: bool, allow_anneal: bool = True
) -> PredictionPlan:
    """Validate the request and select the model. With ``use_database``, the model must produce storable tasks."""
    if request.interactions is not None:
        check_composition(request.interactions, alloy.fractions)
        solve_nimm(request.interactions, alloy.fractions, request.temperature_K, warn=False)
    if request.interactions is None or calc is not None or request.check:
        check_calculator(calc, alloy.fractions)
    size = get_sampled_size(alloy, request)
    alloy.count_species(size)
    plan = (
        PredictionPlan(None) if request.interactions is not None else _select_model(alloy, calc, request, allow_anneal)
    )
    if plan.model == "anneal":
        validate_integer("The number of sites to anneal (size)", alloy.count_sites(size), 1, _MAX_ANNEALED_SITES)
    if use_database and plan.model not in ("anneal", "thermal"):
        raise InputError(
            f"{plan.reason}`database` stores only anneals and thermal fits, and this run has neither. Omit `database`."
        )
    if plan.is_budget_limited:
        warn(f"{plan.reason}Using the rigid model, which omits relaxation and vibrations.")
    return plan


def _find_unsupported_feature(model: str, alloy: Alloy, calc: Calculator) -> str:
    """Return the feature that the finite-temperature ``model`` does not support, or an empty string."""
    unit_cell = alloy.unit_cell
    spectator_numbers = np.delete(unit_cell.numbers, select_sites(unit_cell, alloy.options.get("sites")))
    if VACANCY in alloy.fractions or (spectator_numbers == 0).any():
        return "vacancies"
    if not supports_forces(calc):
        return "a calculator without forces"
    if model != "anneal" and not find_sublattice_shells(unit_cell, 1, **alloy.options).uniform:
        return "sites of unequal coordination"
    return ""


def _select_model(alloy: Alloy, calc: Calculator, request: PredictionRequest, allow_anneal: bool) -> PredictionPlan:
    reserved_calls = 0
    if alloy.lattice_name and not alloy.has_fixed_cell:
        reserved_calls = _LATTICE_CONSTANT_CALLS["hcp" if alloy.lattice_name == "hcp" else "cubic"]
    available_calls = math.inf if request.budget is None else request.budget - reserved_calls
    model = request.model
    reason = unsupported_feature = ""
    if model is None and not (request.has_static_options or request.relax):
        model = "anneal" if allow_anneal and has_local_model(calc) else "thermal"
    if model in ("anneal", "thermal"):
        min_calls = MIN_ANNEAL_CALLS if model == "anneal" else get_min_thermal_budget(per_atom=False)
        if unsupported_feature := _find_unsupported_feature(model, alloy, calc):
            reason = f"The {model} model does not support {unsupported_feature}. "
            remedy = "Use model='rigid' or 'relaxed'."
        elif available_calls < min_calls:
            reason = (
                f"The {model} model needs a budget of {min_calls + reserved_calls} force calls, not {request.budget}. "
            )
            remedy = "Increase `budget`, or use model='rigid'."
        else:
            return PredictionPlan(model)
        if request.model is not None:
            raise InputError(reason + remedy)
    model = "relaxed" if request.relax or model == "relaxed" else "rigid"
    return PredictionPlan(
        model,
        reason,
        _choose_cell_count(alloy, request, model, available_calls),
        is_budget_limited=bool(reason) and not unsupported_feature,
    )


def _choose_cell_count(alloy: Alloy, request: PredictionRequest, model: str, available_calls: float) -> int | None:
    """Return the number of cells that ``available_calls`` allow for a fit at 0 K, or None for the default."""
    if request.cells is None and available_calls == math.inf:
        return None
    shells = find_sublattice_shells(alloy.unit_cell, request.shells, **alloy.options)
    species_count = len(alloy.fractions)
    unknown_count = len(shells) * math.comb(species_count, 2)
    cell_count = (
        species_count**2
        if request.method == "three-energy"
        else resolve_cell_count(request.cells, unknown_count, alloy.unit_site_count)
    )
    if model == "relaxed" and available_calls < math.inf:
        warn("`budget` does not limit the relaxed model, whose force calls are unpredictable. Set `cells` instead.")
    elif cell_count > available_calls:
        min_calls = cell_count if request.has_static_options else 2 * unknown_count + species_count + 3
        if available_calls < min_calls:
            raise InputError(
                f"`budget` ({request.budget} force calls) is too small for this fit. "
                f"Increase it by at least {min_calls - available_calls:.0f}."
            )
        return int(available_calls)
    return request.cells
