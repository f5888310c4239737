"""`ElasticFilter`: elastic constants from any ASE calculator, or from externally computed stresses."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np
from ase import Atoms
from ase.calculators.singlepoint import SinglePointCalculator
from ase.stress import full_3x3_to_voigt_6_stress, voigt_6_to_full_3x3_strain
from numpy.typing import ArrayLike

from sroase.calculators.catalogue import as_calculator
from sroase.calculators.checks import check_calculator
from sroase.core.docstrings import insert_shared_arguments
from sroase.core.errors import CalculationError, InputError
from sroase.core.progress import Progress, create_progress_counter
from sroase.core.provenance import RecordsConstruction, record_operation
from sroase.core.types import Calculator, CalculatorLike, StructureLike, is_structure
from sroase.core.validation import validate_choice, validate_integer, validate_positive
from sroase.core.warning import warn
from sroase.dynamics.minimize import EnergyPoint
from sroase.dynamics.relax import Relaxer, prepare_atoms
from sroase.lattice.bonds import NearestNeighborBonds, check_lattice_preserved, compute_displacements, find_cubic_axes
from sroase.lattice.vacuum import check_vacuum
from sroase.properties.elastic_constants import STENCILS, ElasticConstants, differentiate_stress, format_strain
from sroase.properties.strain_response import StrainResponse, StrainSeries
from sroase.structure.conversion import as_atoms

_SMALL_STRAIN = 0.0005
_LARGE_STRAIN = 0.005  # For the four-point stencil, and to exceed the noise of electronic-structure codes.
_STRAIN_RANGE = (1e-6, 0.05)
_REFINEMENT_THRESHOLD = 0.15  # GPa. A column with a larger error is repeated at a smaller strain.
_MAX_PLAUSIBLE_CONSTANT = 5000.0  # GPa, several times that of diamond.


@insert_shared_arguments
class ElasticFilter(RecordsConstruction):
    """Elastic constants at 0 K: relax the cell and ions, apply six strains, and differentiate the stress.

    The input structure is not modified. Vacancy markers ``X`` are removed. After `run`, ``constants`` is the result and
    ``force_calls`` the number of calculations.

    Args:
        {atoms}
        {calc}
        strain: The smallest strain, as a fraction. Default: 0.0005, reduced along directions with a nonlinear response;
            0.005 for the four-point stencil and for `strained`. An explicit value is never reduced.
        stencil: ``"central"`` (the default: plus and minus the strain) or ``"four-point"`` (also twice the strain).
        clamped: Displace the ions affinely with the strain, without relaxing them again. Default: false.
        relax_cell: If false, the cell is fixed, and the result is the stress derivative at that cell. Default: true.
        fmax: The force tolerance of the first relaxation, in eV/angstrom. Default: 0.0001.
        steps: The maximum number of force calls per relaxation. Default: 1000.

    Example:
        >>> import sroase as sro
        >>> from ase.build import bulk
        >>> relaxed = sro.ElasticFilter(bulk("Cu"), calc="EMT").run()
        >>> round(relaxed.info["C44"]), relaxed.info["stable"]
        (90, True)
    """

    def __init__(
        self,
        atoms: StructureLike,
        *,
        calc: CalculatorLike | None = None,
        strain: float | None = None,
        stencil: str = "central",
        clamped: bool = False,
        relax_cell: bool = True,
        fmax: float = 1e-4,
        steps: int = 1000,
    ) -> None:
        self._input = as_atoms(atoms)
        self._atoms = prepare_atoms(self._input, periodic=True)
        self._axes = find_cubic_axes(self._input)
        self._vacuum_problems = check_vacuum(self._atoms)
        self._calc = as_calculator(calc)
        self.strain = None if strain is None else validate_positive("strain", strain)
        if self.strain is not None and not _STRAIN_RANGE[0] <= self.strain <= _STRAIN_RANGE[1]:
            raise InputError(
                f"`strain` is {strain:g}. Use a fraction from 1e-6 to 0.05, such as 0.005 for 0.5 percent."
            )
        self.stencil = validate_choice("stencil", stencil, STENCILS)
        self.clamped, self.relax_cell = bool(clamped), bool(relax_cell)
        self.fmax, self.steps = validate_positive("fmax", fmax), validate_integer("steps", steps, 0)
        self.force_calls = 0
        self._constants: ElasticConstants | None = None
        if calc is not None or not _has_results_only(self.calc):
            self._check_calculator()

    @property
    def calc(self) -> Calculator:
        """The calculator that `run` uses."""
        return self._input.calc if self._calc is None else self._calc

    @property
    def constants(self) -> ElasticConstants:
        """The result of the last `run` or `from_stresses`."""
        if self._constants is None:
            raise InputError("No elastic constants have been calculated. Call run() or from_stresses() first.")
        return self._constants

    def _check_calculator(self) -> None:
        check_calculator(self.calc, self._atoms.symbols, stress=True)

    @record_operation
    def run(self, *, progress: Progress | None = None) -> Atoms:
        """Calculate the constants. A flagged result is NaN and issues a warning.

        Args:
            progress: A callback of ``(stage, done, total)``, called after the relaxation and each strain direction.

        Returns:
            The relaxed structure as new atoms. Its ``info`` has ``C11``, ``C12``, ``C44``, ``bulk_modulus``,
            ``shear_modulus``, ``youngs_modulus`` and ``elastic_tensor`` in GPa, ``poisson_ratio``, ``energy_per_atom``
            in eV, ``elastic_error``, ``stable``, ``cubic`` and, if it is flagged, ``elastic_problems``.
        """
        return _warn_if_flagged(self._run(progress))

    def _run(self, progress: Progress | None = None) -> Atoms:
        self._check_calculator()
        self._constants, advance_progress = None, create_progress_counter(progress, "elastic constants", 7)
        if self._vacuum_problems:
            return self._store_constants(self._atoms.copy(), ElasticConstants(problems=self._vacuum_problems))
        relaxer = Relaxer(self._atoms, self.calc, cell=self.relax_cell, fmax=self.fmax, steps=self.steps)
        minimum, _, problems = relaxer.run()
        self.force_calls = relaxer.objective.call_count
        advance_progress()
        constants = ElasticConstants(axes=self._axes, problems=problems)
        return self._store_constants(
            relaxer.build_atoms(minimum), constants if problems else self._measure(relaxer, minimum, advance_progress)
        )

    def _measure(
        self, relaxer: Relaxer, minimum: EnergyPoint, advance_progress: Callable[[], object]
    ) -> ElasticConstants:
        response = StrainResponse(relaxer, minimum, stencil=self.stencil, clamped=self.clamped)
        columns: list[StrainSeries] = []
        for direction in range(6):
            columns.append(self._compute_column(response, direction))
            self.force_calls = relaxer.objective.call_count + response.objective.call_count
            if problem := columns[-1].problem:
                return ElasticConstants(axes=self._axes, problems=(problem,))
            advance_progress()
        energy_per_atom = minimum.energy / len(self._atoms)
        derivatives, errors = response.compute_derivatives(columns)
        return ElasticConstants.from_columns(
            derivatives, errors, minimum.stress, problems=(), axes=self._axes, energy_per_atom=energy_per_atom
        )

    def _compute_column(self, response: StrainResponse, direction: int) -> StrainSeries:
        if self.strain is not None or self.stencil != "central":
            return response.compute_column(direction, self.strain or _LARGE_STRAIN)
        column = response.compute_column(direction, _SMALL_STRAIN)
        if column.error > _REFINEMENT_THRESHOLD:
            refined_column = response.compute_column(direction, _SMALL_STRAIN / 4)
            if refined_column.error < column.error:  # False for a noisy calculator.
                return refined_column
        return column

    def _store_constants(self, atoms: Atoms, constants: ElasticConstants) -> Atoms:
        self._constants = constants
        atoms.info.update(constants.scalars(), elastic_tensor=constants.voigt.ravel())
        atoms.info.pop("elastic_problems", None)
        if constants.problems:
            atoms.info["elastic_problems"] = "; ".join(constants.problems)
        return atoms

    def _list_strains(self) -> list[tuple[int, float]]:
        strain = self.strain or _LARGE_STRAIN
        return [(direction, multiple * strain) for direction in range(6) for multiple in STENCILS[self.stencil][0]]

    def strained(self) -> Iterator[Atoms]:
        """Yield 12 strained copies (24 for "four-point") of the input structure, for an external code.

        Relax the structure with that code first. Then relax the ions of each copy at fixed cell, and pass the results
        to `from_stresses`. ``info["strain"]`` is the Voigt strain of a copy.
        """
        for direction, strain in self._list_strains():
            atoms = self._atoms.copy()
            atoms.info = {"strain": strain * np.eye(6)[direction]}
            atoms.set_cell(atoms.cell.array @ voigt_6_to_full_3x3_strain(atoms.info["strain"]), scale_atoms=True)
            yield atoms

    @record_operation
    def from_stresses(self, results: Iterable[Atoms | ArrayLike]) -> Atoms:
        """Like `run`, but from external results for the structures of `strained`, in the same order.

        A result is either `Atoms` with a calculated stress, or the stress itself: 6 or 3 x 3 numbers in eV per cubic
        angstrom, positive under tension as in ASE.
        """
        results, strains = list(results), self._list_strains()
        if len(results) != len(strains):
            raise InputError(f"Got {len(results)} results for {len(strains)} strained structures. Pass one for each.")
        bond_length = NearestNeighborBonds.from_atoms(self._atoms).length
        stresses, problems = [], list(self._vacuum_problems)
        for result, strained_atoms, strain in zip(results, self.strained(), strains, strict=True):
            strain_label = format_strain(*strain)
            if isinstance(result, Atoms):
                result, displacements = _read_external_result(result, strained_atoms, strain_label)
                problems += [
                    f"{problem} at {strain_label}"
                    for problem in check_lattice_preserved(displacements, np.eye(3), bond_length)
                ]
            stresses.append(_to_voigt_stress(result, strain_label))
        stress_table = np.reshape(stresses, (6, -1, 6))
        reference_stress = np.median(stress_table[:, :2].mean(axis=1), axis=0)
        derivatives = [
            differentiate_stress(rows, reference_stress, strains[0][1], self.stencil) for rows in stress_table
        ]
        columns, errors = np.array([column for column, _ in derivatives]), np.array([error for _, error in derivatives])
        if np.abs(columns).max() > _MAX_PLAUSIBLE_CONSTANT or columns[:3, :3].sum() <= 0:
            raise InputError(
                f"These stresses give a bulk modulus of {columns[:3, :3].mean():.4g} GPa. Pass them in the order of "
                "strained(), in eV per cubic angstrom (GPa times ase.units.GPa), positive under tension."
            )
        constants = ElasticConstants.from_columns(
            columns, errors, reference_stress, problems=tuple(problems), axes=self._axes
        )
        return _warn_if_flagged(self._store_constants(self._atoms.copy(), constants))

    @classmethod
    def screen(cls, structures: Iterable[StructureLike], **options: Any) -> list[Atoms]:
        """Call `run` on each structure, with the constructor ``options``. Filter the results by ``info["stable"]``.

        All input is validated first. A structure whose calculation fails is flagged, and the others still run.
        """
        if is_structure(structures):
            raise InputError("screen takes a list of structures. For one, use ElasticFilter(atoms).run().")
        options["calc"] = as_calculator(options.get("calc"))
        filters = [cls(structure, **options) for structure in structures]
        for elastic_filter in filters:
            elastic_filter._check_calculator()
        screened = []
        for elastic_filter in filters:
            try:
                screened.append(elastic_filter._run())
            except CalculationError as error:
                failed = ElasticConstants(axes=elastic_filter._axes, problems=(str(error).rstrip("."),))
                screened.append(elastic_filter._store_constants(elastic_filter._atoms.copy(), failed))
        return screened


def _has_results_only(calc: Calculator | None) -> bool:
    """Return whether ``calc`` cannot calculate, which is valid for `ElasticFilter.strained`."""
    return calc is None or isinstance(calc, SinglePointCalculator)


def _warn_if_flagged(atoms: Atoms) -> Atoms:
    if "elastic_problems" in atoms.info:
        warn(f"No elastic constants: {atoms.info['elastic_problems']}.")
    return atoms


def _read_external_result(result: Atoms, strained_atoms: Atoms, strain_label: str) -> tuple[np.ndarray, np.ndarray]:
    """Return the stress of ``result`` in the frame of ``strained_atoms``, and the displacements.

    Some codes rotate cells.
    """
    rotation = np.linalg.solve(strained_atoms.cell.array, result.cell.array)
    if len(result) != len(strained_atoms) or not np.allclose(rotation @ rotation.T, np.eye(3), rtol=0, atol=2e-5):
        raise InputError(
            f"The result for {strain_label} has a different cell or atom count. Keep the order of strained(), and the "
            "cell fixed."
        )
    try:
        stress = rotation @ result.get_stress(voigt=False) @ rotation.T
    except RuntimeError as error:  # Includes ASE's PropertyNotImplementedError.
        raise InputError(f"The result for {strain_label} has no stress ({error}). Enable its calculation.") from error
    return stress, compute_displacements(strained_atoms, result)


def _to_voigt_stress(value: ArrayLike, strain_label: str) -> np.ndarray:
    try:
        stress = np.asarray(value, dtype=float)
    except (TypeError, ValueError):
        stress = np.empty(0)
    if stress.shape not in ((6,), (3, 3)) or not np.isfinite(stress).all():
        raise InputError(f"The stress for {strain_label} must be 6 or 3 x 3 finite numbers, or Atoms with a stress.")
    return stress if stress.shape == (6,) else full_3x3_to_voigt_6_stress(stress)
