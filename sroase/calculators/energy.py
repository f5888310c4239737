"""The energy of a lattice configuration from any calculator."""

import numpy as np
from ase import Atoms

from sroase.calculators.checks import get_calculator_name, is_lattice_model
from sroase.core.errors import CalculationError
from sroase.core.types import Calculator
from sroase.structure.conversion import drop_vacancy_markers


def calculate_lattice_energy(atoms: Atoms, calc: Calculator) -> float:
    """Return the energy in eV. Vacancy markers are a species in a lattice model, and are removed otherwise."""
    remove_vacancies = not is_lattice_model(calc) and not atoms.numbers.all()
    energy = float(calc.get_potential_energy(drop_vacancy_markers(atoms) if remove_vacancies else atoms))
    if not np.isfinite(energy):
        raise CalculationError(
            f"{get_calculator_name(calc)} returned an energy of {energy}. Check the lattice constant."
        )
    return energy
