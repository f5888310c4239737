"""Identify the potential of a calculator, so that a stored result is reused only for the same potential.

A calculator is identified by its ``identity()`` method if it has one. Otherwise the key is its class and parameters
and, unless these are known to define the potential, its results for a small fixed probe cell.
"""

import copy
import inspect
from collections.abc import Collection
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
from ase.calculators.emt import EMT

from sroase.calculators.checks import (
    get_subcalculators,
    get_supported_elements,
    is_file_io_calculator,
    is_instance_by_name,
)
from sroase.calculators.fingerprint import compute_fingerprint, get_class_key
from sroase.calculators.lammps.calculator import LAMMPS, MEAM
from sroase.core.errors import InputError
from sroase.core.types import Calculator
from sroase.lattice.build import build_lattice
from sroase.structure.composition import MAX_SPECIES

# Parameters that control execution and do not affect the energy.
_RUNTIME_PARAMETERS = {
    "atoms", "directory", "label", "prefix", "restart", "txt", "log", "logfile", "log_file", "verbose", "keep_alive",
    "tmp_dir", "keep_tmp_files", "comm", "profile", "command", "device", "use_device", "lammps_name",
    "atom_type_masses",
}  # fmt: skip
# The attributes that define each machine-learned calculator.
_MLIP_ATTRIBUTES = {
    "MACECalculator": ("models", "head", "energy_units_to_eV", "length_units_to_A", "external_field"),
    "CHGNetCalculator": ("model", "stress_weight"),
}
PROBE_FAILED = "the probe failed"  # Replaces the results if the calculator cannot evaluate the probe cell.
_MAX_PROBE_DISPLACEMENT = 0.25  # angstrom; broadens the distances to sample all parts of the potential
_PROBE_DIGITS = 9  # Significant digits. Different rounding on another machine only causes a recalculation.


def describe_calculator(calc: Calculator, elements: Collection[str] = ()) -> dict[str, Any]:
    """Return the identity of the potential in ``calc`` as JSON types: its ``name``, ``class`` and ``settings``.

    Files and weights are represented by their SHA-256, not their path. If a probe cell must be evaluated, it contains
    ``elements``, the species that the calculator will be used for.
    """
    if calc is None or isinstance(calc, type):
        raise InputError(f"Expected an ASE calculator, not {calc!r}.")
    class_key = get_class_key(type(calc))
    name = getattr(calc, "potential_name", None) or class_key.rpartition(".")[2]
    return {"name": name, "class": class_key, "settings": _describe_settings(calc, elements)}


def describe_value(value: object, elements: Collection[str] = ()) -> Any:
    """Return the fingerprint of ``value``, with nested calculators described by `describe_calculator`."""
    return compute_fingerprint(value, partial(describe_calculator, elements=elements))


def _describe_settings(calc: Any, elements: Collection[str]) -> Any:
    if callable(getattr(calc, "identity", None)):
        return describe_value(calc.identity(), elements)
    if type(calc) in (LAMMPS, MEAM):
        return copy.deepcopy(dict(calc.parameters))
    if names := next(
        (names for calculator_class, names in _MLIP_ATTRIBUTES.items() if is_instance_by_name(calc, calculator_class)),
        None,
    ):
        return describe_value({name: getattr(calc, name, None) for name in names})
    if subcalculators := get_subcalculators(calc):
        return describe_value({"parts": subcalculators, "weights": calc.mixer.weights}, elements)
    parameters = _collect_parameters(calc)
    if is_instance_by_name(calc, "LAMMPSlib") and len(parameters.get("atom_types") or ()) < 2:
        parameters["atom_types"] = None  # LAMMPSlib sets it in the first calculation.
    # An external program receives only the parameters.
    is_defined_by_parameters = type(calc) is EMT or type(calc).__name__ == "LAMMPSlib" or is_file_io_calculator(calc)
    settings = {"parameters": describe_value(parameters, elements)}
    if not is_defined_by_parameters:
        settings["probe"] = _evaluate_probe_cell(calc, elements)
    return settings


def _collect_parameters(calc: Calculator) -> dict[str, Any]:
    """Return ASE's ``parameters`` and the constructor arguments that are stored as attributes of the same name."""
    attributes = getattr(calc, "__dict__", {})
    names = inspect.signature(type(calc).__init__).parameters
    constructor_arguments = {
        name: attributes[key]
        for name in names
        for key in (f"_{name}", name)
        if key in attributes and name != "parameters"
    }
    parameters = constructor_arguments | dict(getattr(calc, "parameters", None) or {})
    return {name: value for name, value in parameters.items() if name not in _RUNTIME_PARAMETERS}


def _evaluate_probe_cell(calc: Calculator, elements: Collection[str]) -> list[str] | str:
    """Return the energy and the norms of the forces and stress of 32 randomly displaced fcc atoms."""
    symbols = sorted(set(elements) - {"X"}) or (get_supported_elements(calc) or ["Cu"])[:MAX_SPECIES]
    # stable across numpy versions
    atoms, rng = build_lattice("fcc", 2, dict.fromkeys(symbols, 1)), np.random.RandomState(0)
    atoms.symbols = rng.permutation(np.resize(symbols, len(atoms)))
    atoms.positions += rng.uniform(-_MAX_PROBE_DISPLACEMENT, _MAX_PROBE_DISPLACEMENT, atoms.positions.shape)
    with suppress(Exception):  # A copy preserves the caller's results and counters, but may be unsupported.
        calc = copy.deepcopy(calc)
    try:
        if hasattr(calc, "reset"):
            calc.reset()
        results = [calc.get_potential_energy(atoms)]
        for name in sorted({"forces", "stress"} & set(getattr(calc, "implemented_properties", ()))):
            results.append(float(np.linalg.norm(calc.get_property(name, atoms))))
    except Exception:  # noqa: BLE001 - a calculator may raise any exception
        return PROBE_FAILED
    return [f"{value:.{_PROBE_DIGITS}g}" for value in results]
