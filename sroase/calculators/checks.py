"""Query the capabilities of a calculator, and validate it before a calculation starts."""

from collections.abc import Collection, Iterable
from typing import Any

import numpy as np
from ase import Atoms
from ase.calculators import emt
from ase.calculators.singlepoint import SinglePointCalculator
from ase.data import chemical_symbols
from ase.formula import Formula

from sroase.calculators.entries import load_catalogue
from sroase.calculators.records import describe_candidates, get_known_issues
from sroase.core.errors import InputError
from sroase.core.provenance import record_potential
from sroase.core.types import Calculator
from sroase.core.warning import warn


def is_instance_by_name(calc: object, *names: str) -> bool:
    """Return whether ``calc`` derives from a class in ``names``, without importing the package of that class."""
    return any(base_class.__name__ in names for base_class in type(calc).__mro__)


def get_calculator_name(calc: Calculator) -> str:
    """Return the short name of ``calc`` for messages and provenance records."""
    return getattr(calc, "potential_name", None) or type(calc).__name__


def get_subcalculators(calc: Calculator) -> list[Calculator]:
    """Return the component calculators of an ASE sum or average, or an empty list for any other calculator."""
    return list(getattr(getattr(calc, "mixer", None), "calcs", []))


def is_file_io_calculator(calc: Calculator | None) -> bool:
    """Return whether ``calc`` runs an external program through input and output files, as DFT calculators do."""
    return is_instance_by_name(calc, "FileIOCalculator", "GenericFileIOCalculator", "Vasp")


def get_supported_elements(calc: Any) -> list[str] | None:
    """Return the elements that ``calc`` has parameters for, or None if it does not declare them."""
    if isinstance(calc, emt.EMT):
        return list(emt.parameters)
    if is_instance_by_name(calc, "MACECalculator"):
        return [chemical_symbols[int(number)] for number in calc.z_table.zs]
    if is_instance_by_name(calc, "CHGNetCalculator"):
        return chemical_symbols[1 : calc.model.atom_embedding.embedding.num_embeddings + 1]
    declared = (
        calc.parameters.get("atom_types") if is_instance_by_name(calc, "LAMMPSlib") else getattr(calc, "elements", None)
    )
    if isinstance(declared, list | tuple | dict | set | frozenset) and declared:
        symbols = [
            chemical_symbols[element] if element in range(len(chemical_symbols)) else element for element in declared
        ]
        if all(symbol in chemical_symbols for symbol in symbols):
            return [str(symbol) for symbol in symbols]
    return None


def supports_stress(calc: object) -> bool:
    """Return whether ``calc`` implements the stress."""
    properties = getattr(calc, "implemented_properties", None)
    return "stress" in properties if properties else hasattr(calc, "get_stress")


def supports_atomic_energies(calc: Calculator, atoms: Atoms) -> bool:
    """Return whether ``calc`` provides per-atom energies.

    Some calculators declare ``energies`` without returning them, so the property is requested for ``atoms``. ASE caches
    the result, so this costs no extra force call if ``atoms`` is evaluated immediately before or after.
    """
    if "energies" not in getattr(calc, "implemented_properties", ()):
        return False
    try:
        return np.shape(calc.get_property("energies", atoms)) == (len(atoms),)
    except (NotImplementedError, KeyError):
        return False


def check_cpu_device(name: str, device: str) -> None:
    """Raise `InputError` unless ``device`` is the CPU. The potential ``name`` has no GPU backend."""
    if device != "cpu":
        raise InputError(
            f"{name} has no GPU backend, so device={device!r} is invalid. Use the default device 'cpu', or a "
            "machine-learned potential such as NEP89."
        )


def format_elements(symbols: Collection[str]) -> str:
    """Join ``symbols``, abbreviating a list of 20 or more."""
    return " ".join(symbols) if len(symbols) < 20 else f"{' '.join([*symbols][:3])} ... ({len(symbols)} elements)"


def check_elements(name: str, supported: Collection[str], symbols: Iterable[str]) -> None:
    """Raise `InputError` if ``symbols`` contains an element that the potential ``name`` does not support."""
    missing = sorted(set(symbols) - set(supported))
    if missing == ["X"]:
        raise InputError(f"{name} does not accept the vacancy markers X. Remove them: del atoms[atoms.numbers == 0].")
    if missing:
        raise InputError(
            f"{name} has no parameters for {', '.join(missing)}; it covers {format_elements(supported)}. "
            "Choose another potential: 'sroase potentials' lists them."
        )


def is_lattice_model(calc: Calculator) -> bool:
    """Whether ``calc`` declares that its energy depends only on the site occupations, as that of a pair model does."""
    return getattr(calc, "lattice_model", False) is True


def _report_potential(calc: Calculator, symbols: Collection[str]) -> None:
    """Add the potential to the provenance record, and warn of its known issues in an alloy of ``symbols``."""
    name = get_calculator_name(calc)
    entry = load_catalogue().get(name)
    file_hashes = getattr(calc, "file_hashes", None) or (entry.files.values() if entry else ())
    record_potential(name, " ".join(filter(None, file_hashes)) or None, *((entry.citation, entry.doi) if entry else ()))
    warn(*get_known_issues(name, symbols).values())


def check_calculator(calc: Calculator | None, symbols: str | Iterable[str], *, stress: bool = False) -> None:
    """Validate that ``calc`` is an ASE calculator that supports ``symbols`` and, if requested, the ``stress``.

    Every operation calls this first, so it also records the potential and reports its known issues. Vacancy markers
    ``X`` in ``symbols`` are ignored.
    """
    example = "such as sroase.get_calculator(name)"
    elements = set(Formula(symbols).count() if isinstance(symbols, str) else symbols) - {"X"}
    if calc is None:
        raise InputError(
            "There is no calculator. Pass a potential name or an ASE calculator as calc or, for one structure, as "
            f"atoms.calc. {describe_candidates(elements)}"
        )
    if isinstance(calc, type) or not hasattr(calc, "get_potential_energy") or hasattr(calc, "positions"):
        raise InputError(f"Expected an ASE calculator, {example}, not {calc!r}.")
    if isinstance(calc, SinglePointCalculator):
        raise InputError(f"The calculator only holds stored results. Use one that evaluates a potential, {example}.")
    name = get_calculator_name(calc)
    if (
        is_instance_by_name(calc, "LAMMPSlib")
        and not getattr(calc, "parameters", {}).get("atom_types")
        and len(elements) > 1
    ):
        raise InputError(
            "LAMMPSlib without atom_types numbers the species as they first appear, which gives wrong energies. "
            "Set atom_types in the order of pair_coeff, or use sroase.LAMMPS."
        )
    if (supported := get_supported_elements(calc)) is not None:
        check_elements(name, supported, elements)
    for subcalculator in get_subcalculators(calc):
        if not isinstance(subcalculator, SinglePointCalculator):
            check_calculator(subcalculator, elements)
    if stress and not supports_stress(calc):
        raise InputError(
            f"{name} provides no stress, which this operation requires. Use a calculator that does, {example}."
        )
    if not is_lattice_model(calc):  # Its interactions are an input, which carries the record of their potential.
        _report_potential(calc, elements)
