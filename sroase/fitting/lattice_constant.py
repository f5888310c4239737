"""The equilibrium lattice constant of a random alloy at 0 K."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np

from sroase.calculators.checks import get_calculator_name
from sroase.calculators.energy import calculate_lattice_energy
from sroase.core.errors import CalculationError
from sroase.core.types import Calculator
from sroase.fitting.energies import CellTemplate
from sroase.fitting.regression import generate_random_configurations
from sroase.lattice.build import build_lattice, estimate_lattice_constant
from sroase.structure.composition import round_species_counts

_CELL_COUNT = 4
_STRAIN_STEP = 0.003
_MAX_LOG_STRAIN = 0.25  # Search range in ln(a), around the mean of the pure elements.


@dataclass(frozen=True)
class LatticeConstant:
    """Lattice constants in angstrom, with standard errors over the random cells. ``c`` is None except for hcp."""

    a: float
    c: float | None = None
    a_error: float = np.nan
    c_error: float = np.nan


def find_lattice_constant(
    lattice: str,
    size: int | Sequence[int],
    composition: dict[str, float],
    calc: Calculator,
    seed: int,
    on_evaluation: Callable[[], object] = lambda: None,
) -> LatticeConstant:
    """Minimize the energy of random cells on the ideal lattice. ``on_evaluation`` is called once per energy."""
    from scipy.optimize import minimize_scalar

    initial_a, axis_count = estimate_lattice_constant(lattice, composition), 2 if lattice == "hcp" else 1
    atoms = build_lattice(lattice, size, composition, a=initial_a)
    template = CellTemplate(atoms, np.arange(len(atoms)), tuple(composition))
    configurations = generate_random_configurations(
        round_species_counts(composition, len(atoms)), _CELL_COUNT, np.random.default_rng(seed)
    )

    def compute_energy(types: np.ndarray, strain: np.ndarray) -> float:
        cell = template.decorate(types)
        cell.set_cell(cell.cell.array * np.exp(strain[[0, 0, -1]]), scale_atoms=True)
        on_evaluation()
        return calculate_lattice_energy(cell, calc)

    failure = CalculationError(
        f"{get_calculator_name(calc)} gives this {lattice} alloy no energy minimum near a = {initial_a:.2f} A. Set "
        "`a`, or use another lattice or potential."
    )
    coarse_minimum = minimize_scalar(
        lambda x: compute_energy(configurations[0], np.full(axis_count, x)),
        bounds=(-_MAX_LOG_STRAIN, _MAX_LOG_STRAIN),
        options={"xatol": 2e-3},
    )
    stencil = np.array(list(product((-1, 0, 1), repeat=axis_count)))
    quadratic_design = np.c_[
        np.ones(len(stencil)), stencil, (stencil[:, :, None] * stencil[:, None, :]).reshape(len(stencil), -1)
    ]
    strain, minima = np.full(axis_count, coarse_minimum.x), []
    for types in configurations:
        for _ in range(12):
            energies = [compute_energy(types, strain + _STRAIN_STEP * point) for point in stencil]
            coefficients = np.linalg.lstsq(quadratic_design, energies, rcond=None)[0]
            curvature = 2 * coefficients[1 + axis_count :].reshape(axis_count, axis_count)
            if np.linalg.eigvalsh(curvature)[0] <= 1e-9:
                raise failure
            step = -np.linalg.solve(curvature, coefficients[1 : 1 + axis_count])
            strain = strain + _STRAIN_STEP * step / max(1, np.abs(step).max() / 5)
            if np.abs(step).max() < 1:
                break
        if np.abs(step).max() >= 1 or np.abs(strain).max() >= _MAX_LOG_STRAIN:
            raise failure
        minima.append(initial_a * np.exp(strain) * np.array([1, (8 / 3) ** 0.5])[:axis_count])
    mean = np.mean(minima, axis=0).tolist()
    error = (np.std(minima, axis=0, ddof=1) / np.sqrt(_CELL_COUNT)).tolist()
    if axis_count == 1:
        return LatticeConstant(mean[0], None, error[0])
    return LatticeConstant(mean[0], mean[1], error[0], error[1])
