"""`strength`: the yield stress of a solid solution, and the contribution of short-range order."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np
from ase import Atoms
from numpy.typing import ArrayLike

from sroase.calculators.catalogue import as_calculator
from sroase.calculators.checks import check_calculator
from sroase.core.docstrings import insert_shared_arguments
from sroase.core.errors import CalculationError, InputError
from sroase.core.files import to_json_compatible
from sroase.core.progress import Progress, create_progress_counter
from sroase.core.results import BaseResult
from sroase.core.table import Table, format_with_error
from sroase.core.types import Calculator, CalculatorLike, DatabaseLike, ExecutorLike, StructureLike
from sroase.core.validation import validate_choice, validate_finite, validate_integer, validate_positive
from sroase.core.warning import attach_warnings, warn
from sroase.dynamics.relax import prepare_atoms
from sroase.execution.batch import label_with_method
from sroase.execution.database import LabelStore
from sroase.execution.executors import check_executor, open_executor
from sroase.execution.label import Label
from sroase.lattice.build import repeat_cell
from sroase.lattice.tiling import choose_repeats, find_repeating_unit
from sroase.properties.faults.filter import DEFAULT_FAULT_STEPS, DEFAULT_SLIP_SYSTEM_COUNT, FaultFilter
from sroase.properties.methods.elastic import ElasticMethod
from sroase.properties.point_defects.host import DefectRunner, RelaxedHost
from sroase.properties.point_defects.partial_quantities import (
    PartialQuantities,
    compute_partial_quantities,
    count_exchange_cells,
)
from sroase.properties.regression import MAX_COMPOUND_SITES
from sroase.properties.solute_theory import THEORIES, SoluteModel
from sroase.structure.conversion import as_atoms
from sroase.structure.derived import build_derived_cell
from sroase.structure.results import count_fixed_shells

DEFAULT_TEMPERATURE_K = 300.0
DEFAULT_STRAIN_RATE = 1e-3  # In 1/s.

_MIN_MISFIT_ATOMS = 100  # A smaller cell is repeated, so that a transmutation is a small perturbation.
_SHUFFLE_COUNT = 4  # Shuffled cells for the variance of the moduli.
_CONTRIBUTION_LABELS = {"yield": "misfit (yield)", "order": "short-range order", "total": "total"}
_LIMITATIONS = {
    "fcc": "It omits grain boundaries, other dislocations, core bonding and thermal softening of the moduli.",
    "bcc": "It omits screw dislocations, which often control the strength of bcc at low temperature, and also grain "
    "boundaries, other dislocations and thermal softening of the moduli.",
}


@dataclass(frozen=True, eq=False, repr=False)
class Strength(BaseResult):
    """Polycrystalline tensile stresses in MPa: ``result["yield"]``, ``result["order"]``, and their sum ``"total"``.

    ``misfit_volumes`` are in cubic angstrom, and ``slip_energy`` (the diffuse antiphase-boundary energy) in mJ/m2.
    ``model`` has the inputs of the theory, its ``shear_stress`` at 0 K and its ``barrier``. ``relaxed`` is the
    stress-free cell.
    """

    model: SoluteModel
    temperature_K: float
    strain_rate: float
    misfit_volumes: dict[str, float]
    misfit_errors: dict[str, float]
    slip_energy: float
    slip_error: float
    relaxed: Atoms
    _misfit_error: float  # Of the mean square misfit volume.
    _shuffled_models: list[SoluteModel]  # With the moduli of shuffled cells.

    @property
    def shear_modulus(self) -> float:
        """The shear modulus used in the theory, in GPa."""
        return self.model.shear_modulus

    @property
    def poisson_ratio(self) -> float:
        """The Poisson ratio used in the theory."""
        return self.model.poisson_ratio

    def yield_at(self, temperature_K: ArrayLike, strain_rate: ArrayLike | None = None) -> np.ndarray:
        """Return ``result["yield"]`` at other temperatures and strain rates."""
        return self.model.yield_stress(temperature_K, self.strain_rate if strain_rate is None else strain_rate)

    def yield_error_at(self, temperature_K: ArrayLike) -> np.ndarray:
        """Return the standard error of `yield_at`, from the misfit volumes and the variance of the moduli."""
        misfits = max(self.model.misfit - self._misfit_error, 0), self.model.misfit + self._misfit_error
        models = (replace(self.model, misfit=misfit) for misfit in misfits)
        low, high = (model.yield_stress(temperature_K, self.strain_rate) for model in models)
        shuffled_stresses = [model.yield_stress(temperature_K, self.strain_rate) for model in self._shuffled_models]
        return np.hypot(
            (high - low) / 2, np.std(shuffled_stresses, axis=0, ddof=1) if len(shuffled_stresses) > 1 else 0
        )

    def _convert_slip_energy(self, energy: float) -> float:
        return 10 * self.model.theory.taylor * energy / self.model.burgers  # 1 mJ/m2 over 1 angstrom is 10 MPa.

    def __getitem__(self, name: str) -> float:
        yield_term = float(self.yield_at(self.temperature_K))
        order_term = self._convert_slip_energy(self.slip_energy)
        return {"yield": yield_term, "order": order_term, "total": yield_term + order_term}[
            validate_choice("strength", name, _CONTRIBUTION_LABELS)
        ]

    def error(self, name: str) -> float:
        """Return the standard error between cells of one alloy. The error of the theory itself is larger."""
        misfit = float(self.yield_error_at(self.temperature_K))
        order = self._convert_slip_energy(self.slip_error)
        return {"yield": misfit, "order": order, "total": math.hypot(misfit, order)}[
            validate_choice("strength", name, _CONTRIBUTION_LABELS)
        ]

    def as_dict(self) -> dict[str, Any]:
        """Return the result as JSON-compatible types."""
        attributes = (
            "temperature_K",
            "strain_rate",
            "misfit_volumes",
            "misfit_errors",
            "slip_energy",
            "slip_error",
            "warnings",
        )
        model_attributes = "lattice", "volume", "burgers", "shear_modulus", "poisson_ratio", "shear_stress", "barrier"
        stresses = {name: self[name] for name in _CONTRIBUTION_LABELS} | {
            f"{name}_error": self.error(name) for name in _CONTRIBUTION_LABELS
        }
        values = {name: getattr(self, name) for name in attributes}
        model_values = {name: getattr(self.model, name) for name in model_attributes}
        return to_json_compatible({"unit": "MPa", **stresses, **values, **model_values})

    def table(self) -> Table:
        def format_row(name: str, value: float, error: float, digits: int, unit: str) -> list[str]:
            return [name, format_with_error(value, error or math.nan, digits), unit]

        model = self.model
        rows = [
            format_row(label, self[name], self.error(name), 0, "MPa") for name, label in _CONTRIBUTION_LABELS.items()
        ]
        rows += [
            format_row(f"misfit volume of {name}", volume, self.misfit_errors[name], 3, "A^3")
            for name, volume in self.misfit_volumes.items()
        ]
        rows += [
            format_row("slip energy", self.slip_energy, self.slip_error, 1, "mJ/m2"),
            format_row("shear modulus", model.shear_modulus, 0, 1, "GPa"),
            format_row("Poisson ratio", model.poisson_ratio, 0, 3, ""),
            format_row("barrier", model.barrier, 0, 2, "eV"),
        ]
        notes = [
            f"The yield stress is by the theory of {model.theory.authors} for edge dislocations in a random alloy.",
            _LIMITATIONS[model.lattice],
            "The order term applies to the first dislocation on a plane. The errors exclude those of the theory.",
        ]
        title = f"Tensile strength of {model.lattice} at {self.temperature_K:g} K and {self.strain_rate:g}/s"
        return Table(["quantity", "value", "unit"], rows, title, notes)


def create_slip_filter(
    atoms: Atoms, calc: Calculator | None, budget: int = DEFAULT_SLIP_SYSTEM_COUNT, steps: int = DEFAULT_FAULT_STEPS
) -> FaultFilter:
    """Return the `FaultFilter` for the slip energy. Raises `InputError` for a cell that the theories do not cover."""
    fault_filter = FaultFilter(atoms, calc=calc, energies="slip", budget=budget, relax_cell=True, steps=steps)
    if fault_filter.lattice not in THEORIES:
        raise InputError(f"The solute theories cover fcc and bcc, but the lattice is {fault_filter.lattice}.")
    return fault_filter


def validate_test_conditions(temperature_K: float, strain_rate: float) -> tuple[float, float]:
    """Return both values as floats, or raise `InputError` if the theory does not cover them."""
    conditions = (
        validate_positive("temperature_K", temperature_K, allow_zero=True),
        validate_positive("strain_rate", strain_rate),
    )
    SoluteModel("fcc", 1.0, 0.0, 1.0, 0.0).yield_stress(*conditions)
    return conditions


def _get_moduli(lattice: str, elastic_label: Label) -> tuple[float, float]:
    """Return the shear modulus and the Poisson ratio in the convention of the theory for ``lattice``."""
    if lattice == "fcc":
        return elastic_label["shear_modulus"], elastic_label["poisson_ratio"]
    shear = math.sqrt(elastic_label["C44"] * (elastic_label["C11"] - elastic_label["C12"]) / 2)
    bulk = elastic_label["bulk_modulus"]
    return shear, (3 * bulk - 2 * shear) / (6 * bulk + 2 * shear)


def _shuffle_repeating_unit(atoms: Atoms, seed: int, *, allow_compound: bool) -> list[Atoms]:
    """Return shuffled copies of the repeating unit of ``atoms``, or none for a pure metal or a compound."""
    unit_cell, rng = find_repeating_unit(atoms, np.zeros(0, dtype=int))[0], np.random.default_rng(seed)
    if len(unit_cell) <= MAX_COMPOUND_SITES and np.ptp(unit_cell.numbers):
        reason = (
            f"The cell repeats after {len(unit_cell)} atoms, so it is an ordered compound and not a solid solution."
        )
        if not allow_compound:
            raise InputError(f"{reason} Solute theory does not apply. Use a larger, disordered cell.")
        warn(f"{reason} The yield stress is that of a random alloy with the given volumes.")
    count = _SHUFFLE_COUNT if len(unit_cell) > MAX_COMPOUND_SITES and np.ptp(unit_cell.numbers) else 0
    return [
        build_derived_cell(unit_cell, unit_cell.positions, unit_cell.cell, rng.permutation(len(unit_cell)))
        for _ in range(count)
    ]


def _parse_volumes(volumes: Mapping[str, float], atoms: Atoms) -> PartialQuantities:
    species = sorted(atoms.symbols.species())
    if not isinstance(volumes, Mapping) or set(species) - set(volumes):
        raise InputError(f"`volumes` must give {', '.join(species)} in cubic angstrom, by symbol, not {volumes!r}.")
    return PartialQuantities.from_exact_values(
        {name: validate_positive(f"The volume of {name}", volumes[name]) for name in species}
    )


def _compute_partial_volumes(runner: DefectRunner, seed: int, designed_shell_count: int) -> PartialQuantities:
    """Return the partial molar volume of each species, from its partial pressure at fixed cell."""
    atoms = runner.host.atoms
    partial_pressures = compute_partial_quantities(
        runner, np.arange(len(atoms)), "pressure", seed, is_designed=designed_shell_count > 0
    )
    volume_per_pressure = (
        atoms.cell.volume / runner.host.compute_bulk_modulus() if len(partial_pressures.species) > 1 else 0.0
    )
    volumes = atoms.cell.volume / len(atoms) + volume_per_pressure * partial_pressures.values
    return replace(partial_pressures, values=volumes, covariance=volume_per_pressure**2 * partial_pressures.covariance)


@attach_warnings
@insert_shared_arguments
def strength(
    atoms: StructureLike,
    calc: CalculatorLike | None = None,
    *,
    temperature_K: float = DEFAULT_TEMPERATURE_K,
    strain_rate: float = DEFAULT_STRAIN_RATE,
    volumes: Mapping[str, float] | None = None,
    shear_modulus: float | None = None,
    poisson_ratio: float | None = None,
    budget: int = DEFAULT_SLIP_SYSTEM_COUNT,
    steps: int = DEFAULT_FAULT_STEPS,
    seed: int = 1,
    database: DatabaseLike = None,
    executor: ExecutorLike = None,
    progress: Progress | None = None,
) -> Strength:
    """Calculate the yield stress of an fcc or bcc solid solution by solute theory, and the contribution of order.

    The cell is relaxed. Its misfit volumes, elastic constants and slip energy are calculated at 0 K.

    Args:
        {atoms}
        {calc}
        temperature_K: The temperature of the tensile test, in kelvin. Default: 300.
        strain_rate: The strain rate of the test, in 1/s. Default: 0.001.
        volumes: The partial molar volume of each species, in cubic angstrom per atom, by symbol. Default: calculated.
        shear_modulus, poisson_ratio: Values to use instead, such as measurements at that temperature. The modulus is in
            GPa. Default: calculated.
        budget: The maximum number of slip systems for the order term. Default: 96.
        steps: The maximum number of force calls per relaxation of a fault or a transmutation. Default: 300.
        seed: Selects the transmuted atoms. Default: 1, so that a repeated call resumes from the database.
        {database}
        {executor}
        {progress}

    Returns:
        A result in MPa, for a polycrystal in tension: ``result["yield"]``, ``result["order"]`` and ``result["total"]``,
        each with an ``error(name)``; ``yield_at(temperature_K, strain_rate)``; and ``misfit_volumes``.

    Example:
        >>> import sroase as sro
        >>> atoms = sro.build_lattice("fcc", 2, "CuNi", a=3.57)
        >>> atoms.symbols = ["Cu", "Ni", "Ni"] * 10 + ["Cu", "Cu"]
        >>> result = sro.strength(atoms, "Onat2014", budget=3)
        >>> result.misfit_volumes["Cu"] > 0, result["yield"] > 0
        (True, True)
    """
    structure = as_atoms(atoms)
    calc, cell = as_calculator(calc, structure), prepare_atoms(structure, periodic=True)
    check_calculator(calc, cell.symbols, stress=True)
    fault_filter, conditions = (
        create_slip_filter(structure, calc, budget, steps),
        validate_test_conditions(temperature_K, strain_rate),
    )
    partial_volumes, seed = (
        None if volumes is None else _parse_volumes(volumes, cell),
        validate_integer("seed", seed, 0),
    )
    if shear_modulus is not None:
        validate_positive("shear_modulus", shear_modulus)
    if poisson_ratio is not None and not -1 < validate_finite("poisson_ratio", poisson_ratio) < 0.5:
        raise InputError(f"`poisson_ratio` is {poisson_ratio:g}. Use a value between -1 and 0.5.")
    check_executor(executor)
    shuffled_cells = _shuffle_repeating_unit(cell, seed, allow_compound=volumes is not None)
    if shear_modulus is not None:
        shuffled_cells = []

    store, method = LabelStore.from_database(database), ElasticMethod(calc, {})
    (elastic_label,) = label_with_method(
        method, [cell], store, 1, advance=create_progress_counter(progress, "elastic constants", 1)
    )
    if not elastic_label.ok or elastic_label.relaxed is None:
        reason = elastic_label.reason.replace(": increase steps or fmax", "").rstrip(".")
        raise CalculationError(f"The theory needs elastic constants, but {reason}. Run 'sroase elastic' for details.")
    relaxed = build_derived_cell(cell, elastic_label.relaxed.positions, elastic_label.relaxed.cell)
    relaxed.info = {}
    supercell = repeat_cell(
        relaxed, choose_repeats(relaxed, len(relaxed), _MIN_MISFIT_ATOMS if np.ptp(cell.numbers) else 1)
    )
    host = RelaxedHost(supercell, calc, store, relax_cell=False, steps=fault_filter.steps)
    task_count = fault_filter.budget + count_exchange_cells(len(cell.symbols.species()))
    with open_executor(host.select_executor(task_count, executor)) as worker_pool:
        partial_volumes = partial_volumes or _compute_partial_volumes(
            DefectRunner(host, worker_pool, progress, stress=True), seed, count_fixed_shells(structure)
        )
        shuffled_labels = label_with_method(
            method,
            shuffled_cells,
            store,
            worker_pool,
            advance=create_progress_counter(progress, "shuffled cells", len(shuffled_cells)),
        )
        fault_energies = fault_filter.run(database=cast(DatabaseLike, store), executor=worker_pool, progress=progress)

    fractions = np.array([cell.symbols.count(name) for name in partial_volumes.species]) / len(cell)
    volume = float(fractions @ partial_volumes.values)
    misfits = partial_volumes.values - volume
    errors = np.sqrt(np.abs(partial_volumes.covariance.diagonal()))

    def build_model(label: Label) -> SoluteModel:
        shear, poisson = _get_moduli(fault_filter.lattice, label)
        moduli = shear_modulus or shear, poisson if poisson_ratio is None else poisson_ratio
        return SoluteModel(fault_filter.lattice, volume, float(fractions @ misfits**2), *moduli)

    misfit_gradient = 2 * fractions * misfits
    return Strength(
        build_model(elastic_label),
        *conditions,
        misfit_volumes=partial_volumes.label_by_species(misfits),
        misfit_errors=partial_volumes.label_by_species(errors),
        slip_energy=fault_energies["slip"],
        slip_error=fault_energies.error("slip"),
        relaxed=relaxed,
        _misfit_error=math.sqrt(abs(misfit_gradient @ partial_volumes.covariance @ misfit_gradient)),
        _shuffled_models=[build_model(label) for label in shuffled_labels if label.ok],
    )
