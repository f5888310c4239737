"""The registry of backends: the force evaluator and the compiled energy model of each class of potential.

A calculator selects its backend with the method ``get_backend()``, which returns a key of `BACKENDS` or a custom
`Backend`. A calculator without that method is called through ASE.
"""

from collections.abc import Callable
from pkgutil import resolve_name
from typing import Any, NamedTuple

from sroase.core.types import Calculator
from sroase.dynamics.evaluator import Evaluator

# The classes are imported on first use, so a run loads neither the kernels nor the libraries of another backend.
_LAMMPS_EVALUATOR = "sroase.dynamics.lammps_evaluator:LammpsEvaluator"
_NEP = "sroase.models.potentials.nep"
BACKENDS = {
    "ase": ("sroase.dynamics.evaluator:Evaluator",),
    "lammps": (_LAMMPS_EVALUATOR,),
    "eam": (_LAMMPS_EVALUATOR, "sroase.models.potentials.eam.model:EamModel"),
    "meam": (_LAMMPS_EVALUATOR, "sroase.models.potentials.meam.model:MeamModel"),
    "nep-cpu": (f"{_NEP}.evaluator:NEPEvaluator", f"{_NEP}.model:NEPModel", f"{_NEP}.evaluator:DoubleNEPEvaluator"),
    "nep-cuda": (f"{_NEP}.cuda:CudaNEPEvaluator", f"{_NEP}.cuda:create_model"),
    # NEPModel rejects this evaluator, with a message that names the unsupported feature of the potential.
    "nep-library": ("sroase.dynamics.evaluator:Evaluator", f"{_NEP}.model:NEPModel"),
}
_MIN_RELAXATION_ATOMS = 100  # On fewer atoms, the setup of an evaluator costs more than it saves.


class Backend(NamedTuple):
    """``evaluator_class(calc)`` is an `Evaluator`, and ``create_model(setting, evaluator)`` a `PotentialModel`.

    Relaxations use ``relaxation_evaluator_class``, which needs double precision. Without it they call the calculator.
    """

    evaluator_class: type[Evaluator] = Evaluator
    create_model: Callable[..., Any] | None = None
    relaxation_evaluator_class: type[Evaluator] | None = None


def get_backend(calc: Calculator) -> Backend:
    """The backend that ``calc`` selects."""
    backend = calc.get_backend() if hasattr(calc, "get_backend") else "ase"
    return Backend(*map(resolve_name, BACKENDS[backend])) if isinstance(backend, str) else backend


def create_evaluator(calc: Calculator, *, threaded: bool = True) -> Evaluator:
    """The fastest `Evaluator` of ``calc``. It uses threads on large structures if ``threaded`` is true."""
    return get_backend(calc).evaluator_class(calc, threaded=threaded)


def create_relaxation_evaluator(calc: Calculator, atom_count: int) -> Evaluator | None:
    """An `Evaluator` that relaxes ``atom_count`` atoms faster than ``calc`` itself does, if there is one."""
    evaluator_class = get_backend(calc).relaxation_evaluator_class if atom_count >= _MIN_RELAXATION_ATOMS else None
    return None if evaluator_class is None else evaluator_class(calc)
