"""Selection of the fastest exact energy model for a calculator."""

from sroase.calculators.checks import check_calculator, get_calculator_name
from sroase.core.types import Calculator
from sroase.core.warning import warn
from sroase.dynamics.backends import create_evaluator, get_backend
from sroase.dynamics.evaluator import Evaluator
from sroase.models.batched import create_calculator_model
from sroase.models.model import EnergyModel, Setting
from sroase.models.potential import PotentialModel
from sroase.models.potentials.model import UnsupportedPotentialError


def has_local_model(calc: Calculator) -> bool:
    """Whether ``calc`` has compiled swaps, which cost about as much as the MD steps of an anneal."""
    return get_backend(calc).create_model is not None


def create_potential_model(setting: Setting, evaluator: Evaluator) -> PotentialModel:
    """The compiled model of the evaluator's potential, or else the model that needs the fewest calculator calls."""
    check_calculator(evaluator.calc, {*setting.atoms.symbols.species(), *setting.guests})
    if (create_model := get_backend(evaluator.calc).create_model) is None:
        return create_calculator_model(setting, evaluator)
    try:
        return create_model(setting, evaluator)
    except UnsupportedPotentialError as reason:
        model = create_calculator_model(setting, evaluator)
        name = get_calculator_name(evaluator.calc)
        model.remarks = (
            f"{name} has no compiled swaps, since {reason}. A slower exact method is used: {model.route}.",
        )
        warn(*model.remarks)
        return model


def create_energy_model(calc: Calculator, setting: Setting) -> EnergyModel:
    """The lattice model that ``calc`` returns from ``energy_model(setting)``, or else the model of its backend."""
    lattice_model = calc.energy_model(setting) if hasattr(calc, "energy_model") else None
    return lattice_model or create_potential_model(setting, create_evaluator(calc))
