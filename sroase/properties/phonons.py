"""Harmonic phonons through phonopy: dynamical stability, density of states and free energy."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from ase import Atoms, units

from sroase.calculators.catalogue import as_calculator
from sroase.calculators.checks import check_calculator
from sroase.core.docstrings import insert_shared_arguments
from sroase.core.errors import CalculationError
from sroase.core.extras import require
from sroase.core.results import BaseResult
from sroase.core.table import Table
from sroase.core.types import Calculator, CalculatorLike, StructureLike
from sroase.core.validation import validate_integer, validate_positive
from sroase.core.warning import attach_warnings, warn
from sroase.dynamics.relax import Relaxer, prepare_atoms
from sroase.lattice.build import validate_per_axis
from sroase.structure.derived import build_derived_cell, has_uniform_species_data

_SUPERCELL_WIDTH = 10.0  # Angstrom.
_MESH_WIDTH = 40.0  # Angstrom. The default mesh is commensurate with a crystal of this width.
_FREQUENCY_TOLERANCE = 0.02  # THz. The finite-displacement error of the acoustic modes.
_MAX_ATOMS = 4000  # The force constants are a dense matrix.
_MAX_FREQUENCIES = 20_000_000  # The product of q points and modes.
_MAX_Q_POINTS = 1_000_000
_EV_PER_THZ = units._hplanck * 1e12 / units._e


@dataclass(frozen=True, repr=False, eq=False)
class Phonons(BaseResult):
    """The harmonic phonons of the relaxed ``atoms``.

    ``frequencies`` (q points, 3N) are in THz, with imaginary ones negative. The ``weights`` of the q points sum to one.
    ``lowest_frequency`` includes the q points commensurate with the supercell, and excludes the three translations.
    ``phonopy`` is the ``Phonopy`` object with its force constants, for band structures and other analyses.
    """

    atoms: Atoms
    frequencies: np.ndarray
    weights: np.ndarray
    lowest_frequency: float
    phonopy: Any
    unit = "THz"
    _exported = ("stable", "lowest_frequency", "frequencies", "weights", "unit")

    @property
    def stable(self) -> bool:
        """Whether no mode is imaginary."""
        return self.lowest_frequency > -_FREQUENCY_TOLERANCE

    def dos(self, *, width: float = 0.1, points: int = 400) -> tuple[np.ndarray, np.ndarray]:
        """Return frequencies in THz and states/(THz atom), with Gaussian broadening of standard deviation ``width``."""
        width = validate_positive("width", width)
        min_frequency = min(self.frequencies.min(), 0) - 5 * width
        max_frequency = self.frequencies.max() + 5 * width
        grid = np.linspace(min_frequency, max_frequency, validate_integer("points", points, 2, 100_000))
        counts = [
            self.weights @ np.exp(-0.5 * ((self.frequencies - frequency) / width) ** 2).sum(axis=1)
            for frequency in grid
        ]
        return grid, np.array(counts) / (width * math.sqrt(2 * math.pi) * len(self.atoms))

    def free_energy(self, temperature_K: float) -> float:
        """Return the vibrational free energy in eV/atom: the sum of h f / 2 + kT ln(1 - exp(-h f / kT)) over modes."""
        kT = units.kB * validate_positive("temperature_K", temperature_K, allow_zero=True)
        if not self.stable:
            raise CalculationError(
                f"A structure with an imaginary mode ({-self.lowest_frequency:.2f}i THz) has no harmonic free energy. "
                "Perturb the positions and relax the structure to a minimum."
            )
        is_positive = self.frequencies > _FREQUENCY_TOLERANCE
        quanta = np.where(is_positive, self.frequencies, 1.0) * _EV_PER_THZ
        mode_energies = quanta / 2 + (kT * np.log1p(-np.exp(-quanta / kT)) if kT else 0.0)
        return float(self.weights @ (mode_energies * is_positive).sum(axis=1) / len(self.atoms))

    def table(self) -> Table:
        """Return the frequency range and the dynamical stability as a table."""
        rows = [["lowest", self.lowest_frequency], ["highest", float(self.frequencies.max())]]
        note = "Dynamically stable." if self.stable else "Dynamically unstable: a negative frequency is imaginary."
        return Table(["frequency", "THz"], rows, title="Phonons", notes=[note], digits=3)


def _resolve_repeats(name: str, value: int | Sequence[int] | None, atoms: Atoms, width: float) -> list[int]:
    if value is None:
        return [math.ceil(width * reciprocal_length - 1e-6) for reciprocal_length in atoms.cell.reciprocal().lengths()]
    return validate_per_axis(name, value)


def _relax_reference(atoms: Atoms, calc: Calculator, *, relax_cell: bool) -> Atoms:
    """Return the minimum on the lattice of ``atoms``, or the saddle point if relaxation leaves that lattice."""
    relaxer = Relaxer(atoms, calc, cell=relax_cell, fmax=1e-4, steps=1000)
    point, _, problems = relaxer.run()
    saddle = relaxer.objective.first_saddle
    if problems and (saddle is None or relaxer.get_lattice_problems(saddle)):
        raise CalculationError(f"No phonons: {'; '.join(problems)}.")
    if saddle is not None and not problems:
        warn(
            "The symmetric structure is dynamically unstable. These are the phonons of its distorted minimum, which "
            f"is {saddle.energy - point.energy:.3g} eV lower."
        )
    return relaxer.build_atoms(saddle if problems and saddle else point)


@attach_warnings
@insert_shared_arguments
def phonons(
    atoms: StructureLike,
    *,
    calc: CalculatorLike | None = None,
    supercell: int | Sequence[int] | None = None,
    mesh: int | Sequence[int] | None = None,
    displacement: float = 0.01,
    relax_cell: bool = True,
) -> Phonons:
    """Relax a copy of a structure and calculate its harmonic phonons by finite displacements, with phonopy.

    An alloy without symmetry requires six force calls per atom. A failed relaxation raises `CalculationError`.

    Args:
        {atoms}
        {calc}
        supercell: Repeats of the cell, one number or three. Default: enough to be 10 angstrom wide.
        mesh: Divisions of the Brillouin zone, one number or three. Default: those of a crystal 40 angstrom wide.
        displacement: The displacement amplitude in angstrom. Default: 0.01.
        relax_cell: Whether the cell relaxes with the ions. Default: true.

    Returns:
        A result with ``stable``, ``lowest_frequency`` and ``frequencies`` in THz, ``dos()``,
        ``free_energy(temperature_K)`` in eV/atom, and the ``phonopy`` object.

    Example:
        >>> import sroase as sro
        >>> from ase.build import bulk
        >>> sro.phonons(bulk("Cu"), calc="EMT", supercell=2, mesh=4).stable
        True
    """
    calc = as_calculator(calc, atoms)
    structure = prepare_atoms(atoms, periodic=True)
    check_calculator(calc, structure.symbols, stress=relax_cell)
    displacement = validate_positive("displacement", displacement)
    repeats = _resolve_repeats("supercell", supercell, structure, _SUPERCELL_WIDTH)
    divisions = _resolve_repeats("mesh", mesh, structure, _MESH_WIDTH)
    validate_integer("The number of atoms in the supercell", len(structure) * math.prod(repeats), maximum=_MAX_ATOMS)
    max_q_points = min(_MAX_Q_POINTS, _MAX_FREQUENCIES // (3 * len(structure)))
    validate_integer("The number of q points in mesh", math.prod(divisions), 1, max_q_points)
    phonopy, phonopy_atoms = require("phonopy", "phonopy"), require("phonopy.structure.atoms", "phonopy")

    relaxed = _relax_reference(structure, calc, relax_cell=relax_cell)
    cell = phonopy_atoms.PhonopyAtoms(
        symbols=list(relaxed.symbols),
        cell=relaxed.cell.array,
        scaled_positions=relaxed.get_scaled_positions(),
        masses=relaxed.get_masses(),
        magnetic_moments=relaxed.arrays.get("initial_magmoms"),
    )
    # phonopy's symmetry analysis ignores charges, and would treat Fe2+ and Fe3+ as equivalent.
    model = phonopy.Phonopy(
        cell, np.diag(repeats), primitive_matrix=np.eye(3), is_symmetry=has_uniform_species_data(relaxed)
    )
    model.generate_displacements(distance=displacement, is_plusminus=True)
    phonopy_supercell = model.supercell
    parent_indices = [phonopy_supercell.u2u_map[index] for index in phonopy_supercell.s2u_map]
    displaced_atoms = build_derived_cell(relaxed, phonopy_supercell.positions, phonopy_supercell.cell, parent_indices)
    displaced_atoms.calc = calc
    forces = []
    for entry in model.dataset["first_atoms"]:
        displaced_atoms.positions = phonopy_supercell.positions
        displaced_atoms.positions[entry["number"]] += entry["displacement"]
        forces.append(displaced_atoms.get_forces())
    model.forces = np.array(forces, dtype=float)
    model.produce_force_constants(calculate_full_force_constants=False, show_drift=False)
    model.symmetrize_force_constants(show_drift=False)

    # The mesh is shifted off Gamma, where the zero-frequency translations would be missing from the sums.
    model.run_mesh(divisions, shift=[0.5] * 3, is_gamma_center=True, is_mesh_symmetry=False)
    frequencies, weights = np.array(model.mesh.frequencies), model.mesh.weights / model.mesh.weights.sum()
    model.run_qpoints(np.array(list(np.ndindex(*repeats))) / repeats)
    gamma_frequencies, *commensurate_frequencies = model.qpoints.frequencies
    optical = gamma_frequencies[np.argsort(np.abs(gamma_frequencies))[3:]]
    lowest = np.concatenate([optical, np.ravel(commensurate_frequencies), frequencies.ravel()]).min()
    return Phonons(relaxed, frequencies, weights, float(lowest), model)
