"""Scaling the rates of a migration model to measured tracer diffusivities."""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from sroase.core.docstrings import insert_shared_arguments
from sroase.core.errors import CalculationError, InputError
from sroase.core.types import StructureLike
from sroase.core.validation import resolve_seed, validate_choice, validate_positive
from sroase.core.warning import attach_warnings
from sroase.kinetics.model import MigrationModel, validate_model
from sroase.kinetics.montecarlo import KineticMonteCarlo
from sroase.models.nimm import compute_kT
from sroase.structure.conversion import as_atoms

_HOP_COUNT = 1_000_000  # Of each run.
_MAX_ITERATIONS = 20
_TOLERANCE = 0.03  # In ln D.


def _fit_log_factors(
    model: MigrationModel, atoms: StructureLike, temperature_K: float, measured: Mapping[str, float], seed: int
) -> np.ndarray:
    """ln of the factor on each species' rates that gives the ``measured`` values. The others get the mean factor."""
    cell, log_factors = as_atoms(atoms).copy(), np.zeros(len(model.species))
    if not isinstance(measured, Mapping) or not measured:
        raise InputError(f"diffusivities must be a dict such as {{1200: {{'Ni': 7e-17}}}}, but contains {measured!r}.")
    symbols = [
        validate_choice("species in diffusivities", symbol, sorted(cell.symbols.species())) for symbol in measured
    ]
    log_values = np.log([validate_positive(f"The diffusivity of {symbol}", measured[symbol]) for symbol in symbols])
    for iteration in range(_MAX_ITERATIONS):
        frequencies = {s: model.get_attempt_frequency(s) for s in model.species}
        # A common factor only rescales time, so the run keeps the frequencies within their valid range.
        relative_factors = np.exp(log_factors - log_factors.max())
        frequencies = {s: frequencies[s] * factor for s, factor in zip(model.species, relative_factors, strict=True)}
        trial_model = replace(model, attempt_frequency_THz=frequencies)
        run = KineticMonteCarlo(cell, temperature_K, model=trial_model, shells=1, seed=seed + iteration)
        run.run(max(_HOP_COUNT // len(cell), 50))
        result = run.result
        values, errors = np.array([(result.diffusivities[s], result.diffusivity_errors[s]) for s in symbols]).T
        if not (values > 0).all():
            break
        residuals = log_values - np.log(values) - log_factors.max()
        log_factors += residuals.mean()
        log_factors[np.searchsorted(model.species, symbols)] += residuals - residuals.mean()
        if (np.abs(residuals - residuals.mean()) < np.hypot(_TOLERANCE, errors / values)).all():
            return log_factors
    raise CalculationError(
        f"No jump rates give the diffusivities at {temperature_K:g} K: one species cannot move that much faster "
        "than the atoms that block it. Check the values, or give fewer species."
    )


@attach_warnings
@insert_shared_arguments
def scale_migration_model(
    model: MigrationModel,
    atoms: StructureLike,
    diffusivities: Mapping[float, Mapping[str, float]],
    *,
    uncertainty_factor: float = 2.0,
    seed: int | None = None,
) -> MigrationModel:
    """A copy of ``model`` whose kinetic Monte Carlo gives measured tracer diffusivities.

    One temperature scales the attempt frequencies. Several also shift the barriers, by an Arrhenius fit. The
    equilibrium order does not change.

    Args:
        model: The `MigrationModel`.
        atoms: A cell of the measured alloy, with its lattice constant. It is not changed.
        diffusivities: In m^2/s, as ``{kelvin: {species: value}}``. A species without a value is scaled by the mean.
        uncertainty_factor: Of the measurements. It replaces that of the vacancy concentration. Default: 2.
        {seed}

    Returns:
        The scaled `MigrationModel`.

    Example:
        >>> import sroase as sro
        >>> model = sro.MigrationModel(None, barriers={"Ni": 1.05}, vacancy_formation_energy=1.8)
        >>> nickel = sro.build_lattice("fcc", 8, "Ni", a=3.52)
        >>> scaled = sro.scale_migration_model(model, nickel, {1000: {"Ni": 2.3e-19}, 1400: {"Ni": 4.4e-15}}, seed=1)
        >>> round(scaled.barriers["Ni"], 1)
        1.2
    """
    model, seed = validate_model(model), resolve_seed(seed)
    if not isinstance(diffusivities, Mapping) or not diffusivities:
        raise InputError(f"diffusivities must be a dict such as {{1200: {{'Ni': 7e-17}}}}, not {diffusivities!r}.")
    betas = np.array([1 / compute_kT(temperature_K) for temperature_K in diffusivities])
    log_factors = np.array([_fit_log_factors(model, atoms, *item, seed) for item in diffusivities.items()])
    slopes = np.polyfit(betas, log_factors, 1)[0] if len(betas) > 1 else np.zeros(len(model.species))
    intercepts = log_factors.mean(axis=0) - slopes * betas.mean()
    return replace(
        model,
        barriers={
            s: np.subtract(model.barriers[s], slope).tolist() for s, slope in zip(model.species, slopes, strict=True)
        },
        attempt_frequency_THz={
            s: model.get_attempt_frequency(s) * math.exp(value)
            for s, value in zip(model.species, intercepts, strict=True)
        },
        vacancy_uncertainty_factor=uncertainty_factor,
        diagnostics={**model.diagnostics, "measured_diffusivities": diffusivities},
    )
