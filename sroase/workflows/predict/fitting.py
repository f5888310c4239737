"""The fitting stage of a prediction: interactions from a cell of about 250 sites."""

from dataclasses import replace
from typing import Any

import numpy as np
from ase import Atoms

from sroase.calculators.checks import is_lattice_model
from sroase.core.warning import warn
from sroase.dynamics.site_map import LatticeInstabilityError
from sroase.fitting.energies import CellTemplate
from sroase.fitting.fit import fit_interactions
from sroase.fitting.thermal.alchemical import AlchemicalTask
from sroase.fitting.thermal.iterations import fit_thermal
from sroase.lattice.shells import ShellOptions
from sroase.lattice.tiling import tile_with_options
from sroase.models.interactions import PairInteractions, describe_composition_range
from sroase.order.target import parse_alloy
from sroase.structure.composition import format_composition, round_species_counts
from sroase.structure.conversion import clear_occupancy
from sroase.structure.sites import select_sites
from sroase.workflows.predict.alloy import Alloy
from sroase.workflows.predict.plan import PredictionPlan
from sroase.workflows.predict.request import PredictionContext
from sroase.workflows.predict.result import FIXED_CELL_NOTE

_MIN_FITTED_FRACTION = 0.025  # Rarer solutes are almost never neighbors in random cells, so their V is undetermined.
_MODEL_LIMITATIONS = {
    "rigid": "The rigid model and its error bars omit relaxation, thermal expansion and vibrations. With atomic size "
    "mismatch, alpha can be wrong by a factor of two or in sign.",
    "relaxed": "The relaxed model and its error bars omit thermal expansion and vibrations.",
}


def fit_at_temperatures(context: PredictionContext, plan: PredictionPlan) -> dict[float, PairInteractions]:
    """Return the interactions at each temperature. A scan temperature at which the lattice is unstable is skipped."""
    request, fits = context.request, {}
    if plan.model != "thermal":
        return dict.fromkeys(request.temperatures, request.interactions or _fit_static(context, plan))
    for temperature in sorted(request.temperatures, key=lambda value: value != request.temperature_K):
        try:
            fits[temperature] = _fit_at_temperature(context, temperature)
        except LatticeInstabilityError as error:
            if temperature == request.temperature_K:
                raise
            warn(f"The scan excludes {temperature:g} K. {error}")
    return dict(sorted(fits.items(), reverse=True))


def _build_fit_cell(alloy: Alloy) -> tuple[Atoms, ShellOptions, dict[str, float], tuple[str, ...]]:
    """Return the supercell to fit on, its shell options, the fitted composition, and a note if that was enriched."""
    notes: tuple[str, ...] = ()
    if min(alloy.fractions.values()) < _MIN_FITTED_FRACTION:
        enriched = {name: max(fraction, _MIN_FITTED_FRACTION) for name, fraction in alloy.fractions.items()}
        alloy = replace(alloy, fractions=parse_alloy(enriched))
        notes = (
            f"Fitted on {format_composition(alloy.fractions)}, where solute pairs are frequent enough to determine V.",
        )
    return *tile_with_options(alloy.unit_cell, alloy.fit_size, alloy.options), alloy.fractions, notes


def _describe_coverage(alloy: Alloy, fitted_fractions: dict[str, float]) -> dict[str, Any]:
    """Return the provenance of a fit at ``fitted_fractions``, which is also valid for the more dilute ``alloy``."""
    return describe_composition_range(
        tuple(fitted_fractions), np.array([[*fitted_fractions.values()], [*alloy.fractions.values()]])
    )


def _fit_static(context: PredictionContext, plan: PredictionPlan) -> PairInteractions:
    alloy, request = context.alloy, context.request
    cell, options, fractions, notes = _build_fit_cell(alloy)
    interactions = fit_interactions(
        cell,
        fractions,
        context.calc,
        shells=request.shells,
        many_body=request.many_body,
        method=request.method or "regression",
        cells=plan.cells,
        relax=plan.model == "relaxed",
        seed=alloy.seed,
        executor=context.settings.executor,
        progress=context.settings.progress,
        **options,
    )
    if request.method != "three-energy":
        interactions.notes += notes
    interactions.provenance |= _describe_coverage(alloy, fractions)
    if not is_lattice_model(context.calc):
        interactions.notes += (plan.reason + _MODEL_LIMITATIONS[interactions.provenance["model"]],)
    return interactions


def _fit_at_temperature(context: PredictionContext, temperature_K: float) -> PairInteractions:
    """Run the thermal fit. ``provenance["unit"]`` of the result is the mean unit cell at ``temperature_K``."""
    alloy = context.alloy
    cell, options, fractions, notes = _build_fit_cell(alloy)
    sites = select_sites(cell, options["sites"])
    cell.info = {}
    clear_occupancy(cell, sites)
    template = CellTemplate(cell, sites, tuple(fractions))
    species_counts = round_species_counts(fractions, len(sites))
    initial_task = AlchemicalTask.create_thermalization(
        template, species_counts, temperature_K, expand=not alloy.has_fixed_cell, seed=alloy.seed
    )
    interactions = fit_thermal(initial_task, options, context.calc, context.request.term_options, context.settings)
    unit_cell = alloy.get_strained_unit_cell(cell.cell, interactions.provenance["cell"]).tolist()
    interactions.provenance |= {"composition": fractions, "unit": unit_cell} | _describe_coverage(alloy, fractions)
    interactions.notes += (*notes, FIXED_CELL_NOTE) if alloy.has_fixed_cell else notes
    return interactions
