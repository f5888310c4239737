"""The path of an atom into a vacancy, by a climbing-image nudged elastic band (NEB).

Each image is relaxed in the hyperplane normal to the band by the preconditioned minimizer. The climbing image moves to
the maximum of a cubic interpolation of the energies and slopes, which also finds the higher peak of a path with two.
"""

from dataclasses import dataclass, field, replace
from itertools import pairwise

import numpy as np
from ase import Atoms
from ase.geometry import find_mic
from numpy.typing import ArrayLike
from scipy.interpolate import CubicHermiteSpline

from sroase.calculators.catalogue import as_calculator
from sroase.calculators.checks import check_calculator
from sroase.core.docstrings import insert_shared_arguments
from sroase.core.errors import CalculationError, InputError
from sroase.core.results import BaseResult
from sroase.core.table import Table
from sroase.core.types import CalculatorLike, StructureLike
from sroase.core.validation import validate_integer, validate_positive
from sroase.core.warning import attach_warnings
from sroase.dynamics.backends import create_evaluator
from sroase.dynamics.evaluator import Evaluator
from sroase.dynamics.minimize import EnergyPoint, Hessian, LocalObjective, get_max_norm, minimize
from sroase.dynamics.relax import get_free_mask
from sroase.lattice.bonds import NearestNeighborBonds, check_lattice_preserved
from sroase.structure.conversion import as_atoms

IMAGE_COUNT, FMAX, MAX_STEPS = 5, 0.03, 200

_ENERGY_TOLERANCE = 1e-3  # eV, of the end states and the saddle point.
_BAND_TOLERANCE_FACTOR = 5  # The images that do not climb only guide the one that does, and converge less tightly.
_MAX_CLIMBING_STEPS = 20
_MIN_TANGENT_LENGTH = 0.1  # angstrom. The direction of a shorter chord is dominated by relaxation noise.
_MAX_SLIDE = 0.15  # In bond lengths. An image in which an atom relaxes further has left its part of the band.
_MAX_KINK_FORCE = 0.3  # eV/angstrom. At a kink of a potential, no step lowers the energy and a force remains.
_MAX_INTERMEDIATE_DEPTH = 0.05  # eV below both end states.
_SYMMETRY_BREAKING = np.array([0.023, 0.037, 0.051])  # angstrom, added to the jumping atom in each image.


@dataclass(frozen=True, eq=False, repr=False)
class MigrationPath(BaseResult):
    """The jump of an atom of ``species`` into a vacancy. The relaxed ``images`` include both end states.

    ``energies`` are in eV above the initial state, at ``distances`` in angstrom along the band.
    """

    species: str
    energies: np.ndarray
    distances: np.ndarray
    force_calls: int
    images: list[Atoms] = field(default_factory=list)

    _exported = ("species", "barrier", "energy_change", "energies", "distances", "force_calls")

    @property
    def barrier(self) -> float:
        """The saddle-point energy above the initial state, in eV."""
        return float(self.energies.max())

    @property
    def energy_change(self) -> float:
        """The final energy minus the initial energy, in eV."""
        return float(self.energies[-1])

    def table(self) -> Table:
        title = f"Jump of {self.species}: barrier {self.barrier:.3f} eV, energy change {self.energy_change:z.3f} eV"
        return Table(["distance (A)", "energy (eV)"], np.c_[self.distances, self.energies].tolist(), title, digits=3)


class _Band(LocalObjective):
    """The energy surface of a band. Displacements along the hyperplane's ``normal`` have no effect."""

    def __init__(self, atoms: Atoms, evaluator: Evaluator, fmax: float, max_steps: int) -> None:
        super().__init__(atoms, evaluator.calc, np.arange(len(atoms)), evaluator=evaluator)
        self.evaluator, self.fmax, self.max_steps = evaluator, fmax, max_steps
        self.bonds = NearestNeighborBonds.from_atoms(atoms)
        self.hessian = Hessian(self.bonds, cell=False, free_mask=get_free_mask(atoms))
        self.normal, self.offset = np.zeros(3 * len(atoms) + 6), 0.0

    def __call__(self, x: np.ndarray) -> EnergyPoint:
        return self.project(replace(super().__call__(self.constrain(x)), x=x))

    def constrain(self, x: np.ndarray) -> np.ndarray:
        """``x`` projected onto the hyperplane."""
        return x - (x @ self.normal - self.offset) * self.normal

    def calculate_normal(self, chord: np.ndarray) -> np.ndarray:
        """The unit normal to ``chord`` in the metric of springs between neighbors.

        In the Cartesian metric, an image near the saddle point slides off it by exciting soft elastic modes.
        """
        displacements, weights = chord[:-6].reshape(-1, 3), self.bonds.compute_weights(3.0)[2]
        stretches = weights[..., None] * (displacements[:, None] - displacements[self.bonds.neighbor_indices])
        forces = stretches.sum(axis=1)
        np.subtract.at(forces, self.bonds.neighbor_indices, stretches)
        normal = self.hessian.project_free(np.append(forces, np.zeros(6)))
        return normal / np.linalg.norm(normal)

    def get_gradient(self, point: EnergyPoint) -> np.ndarray:
        """The full gradient at ``point``, for the coordinates that are free."""
        forces = point.forces if self.initial_atoms.constraints else point.forces - point.forces.mean(axis=0)
        return self.hessian.project_free(np.append(-forces, np.zeros(6)))

    def project(self, point: EnergyPoint) -> EnergyPoint:
        """``point`` with the gradient projected onto the hyperplane."""
        gradient = self.get_gradient(point)
        return replace(point, gradient=gradient - gradient @ self.normal * self.normal)

    def relax_image(
        self, start: np.ndarray | EnergyPoint, chord: np.ndarray | None = None, factor: float = 1
    ) -> EnergyPoint:
        """Relax from ``start`` normal to ``chord``, to ``factor`` times the force tolerance."""
        x = start.x if isinstance(start, EnergyPoint) else start
        self.normal = np.zeros_like(x) if chord is None else self.calculate_normal(chord)
        self.offset = float(x @ self.normal)
        self.evaluator.reset_mean_positions(self.initial_atoms.positions + x[:-6].reshape(-1, 3))
        self.hessian.clear_history()
        max_calls = self.call_count + self.max_steps

        def is_converged(point: EnergyPoint, gain: float) -> bool:
            return get_max_norm(point.gradient) < factor * self.fmax and gain < factor**2 * _ENERGY_TOLERANCE / 2

        point = self.project(start) if isinstance(start, EnergyPoint) else self(x)
        point, converged = minimize(self, self.hessian, point, is_converged, self.max_steps)
        max_force = get_max_norm(point.gradient)
        if not converged and (self.call_count >= max_calls or max_force > factor * _MAX_KINK_FORCE):
            raise CalculationError(
                f"An image did not converge: a force of {max_force:.2g} eV/angstrom remains. Increase steps "
                f"({self.max_steps}) or fmax ({self.fmax:g})."
            )
        return replace(point, x=self.constrain(point.x))

    def relax_between(self, images: list[EnergyPoint], index: int, factor: float) -> EnergyPoint:
        """Relax one image normal to the band. It is kept as it was if it would slide towards one of its neighbors."""
        previous, image, following = images[index - 1 : index + 2]
        relaxed = self.relax_image(image, following.x - previous.x, factor)
        return relaxed if get_max_norm(relaxed.x - image.x) < _MAX_SLIDE * self.bonds.length else image

    def relax_end_state(self, x: np.ndarray, sites: np.ndarray, name: str) -> EnergyPoint:
        """Relax from ``x``, and raise `CalculationError` if the atoms do not stay near the displacements ``sites``."""
        point = self.relax_image(x)
        if problems := check_lattice_preserved((point.x - sites)[:-6].reshape(-1, 3), np.eye(3), self.bonds.length):
            raise CalculationError(f"The {name} state of the jump is unstable: {problems[0]}.")
        return point

    def find_peak(self, first: EnergyPoint, second: EnergyPoint) -> tuple[float, float]:
        """The highest interpolated energy between two images, and its position as a fraction of their distance."""
        slopes = [self.get_gradient(point) @ (second.x - first.x) for point in (first, second)]
        fractions = np.linspace(0, 1, 201)
        energies = CubicHermiteSpline([0, 1], [first.energy, second.energy], slopes)(fractions)
        return float(energies.max()), float(fractions[energies.argmax()])

    def find_saddle(self, images: list[EnergyPoint]) -> EnergyPoint:
        """Climb from the relaxed ``images``. Earlier positions of the climbing image bracket the saddle point."""
        points, is_refined = list(images), [False] * len(images)
        chords = [second.x - first.x for first, second in pairwise(points)]
        for _ in range(_MAX_CLIMBING_STEPS):
            peaks = [self.find_peak(*pair) for pair in pairwise(points)]
            index = int(np.argmax([energy for energy, _ in peaks]))
            peak_energy, fraction = peaks[index]
            top = index + (points[index + 1].energy > points[index].energy)
            chord = points[index + 1].x - points[index].x
            is_short = np.linalg.norm(chord) < _MIN_TANGENT_LENGTH
            if peak_energy - points[top].energy < _ENERGY_TOLERANCE:
                if is_refined[top] or top in (0, len(points) - 1):
                    return points[top]
                points[top], is_refined[top] = self.relax_image(points[top], chords[index]), True
                continue
            chords[index : index + 1] = [chords[index] if is_short else chord] * 2
            points.insert(index + 1, self.relax_image(points[index].x + fraction * chord, chords[index]))
            is_refined.insert(index + 1, True)
        raise CalculationError(f"The climbing image found no saddle point in {_MAX_CLIMBING_STEPS} steps.")


def relax_band(
    atoms: Atoms,
    evaluator: Evaluator,
    atom_index: int,
    jump_vector: np.ndarray,
    image_count: int = IMAGE_COUNT,
    fmax: float = FMAX,
    max_steps: int = MAX_STEPS,
) -> MigrationPath:
    """`calculate_migration_path` for validated input, where the atom moves by ``jump_vector``."""
    band = _Band(atoms, evaluator, fmax, max_steps)

    def displace_atom(vector: np.ndarray) -> np.ndarray:
        displacements = np.zeros((len(atoms), 3))
        displacements[atom_index] = vector
        return np.append(displacements, np.zeros(6))

    origin, jump = displace_atom(np.zeros(3)), displace_atom(jump_vector)
    initial = band.relax_end_state(origin, origin, "initial")
    remaining_jump = displace_atom(jump_vector - initial.x[3 * atom_index : 3 * atom_index + 3])
    final = band.relax_end_state(initial.x + remaining_jump, jump, "final")
    images, perturbation = [initial], displace_atom(_SYMMETRY_BREAKING)
    perturbation -= perturbation @ jump * jump / (jump @ jump)
    for remaining_count in range(image_count + 1, 1, -1):
        start = images[-1].x + (final.x - images[-1].x) / remaining_count + perturbation
        image = band.relax_image(start, final.x - initial.x, _BAND_TOLERANCE_FACTOR)
        if get_max_norm(image.x - start) > _MAX_SLIDE * band.bonds.length:  # The atom alone is a stiffer coordinate.
            image = band.relax_image(start, jump, _BAND_TOLERANCE_FACTOR)
        images.append(image)
    images.append(final)
    for index in range(1, image_count + 1):
        images[index] = band.relax_between(images, index, _BAND_TOLERANCE_FACTOR)
    saddle = band.find_saddle(images)
    if saddle is initial or saddle is final:
        raise CalculationError("The path has no barrier, so one of its end states is not a minimum.")
    depth = min(initial.energy, final.energy) - min(image.energy for image in images)
    if depth > _MAX_INTERMEDIATE_DEPTH:
        raise CalculationError(f"The path passes through a state {depth:.2f} eV below both of its end states.")
    images[1 + int(np.argmin([np.linalg.norm(image.x - saddle.x) for image in images[1:-1]]))] = saddle
    for index in [index for index, image in enumerate(images[1:-1], 1) if image.energy > saddle.energy]:
        images[index] = band.relax_between(images, index, 1)
    distances = np.cumsum([0, *(np.linalg.norm(second.x - first.x) for first, second in pairwise(images))])
    energies = np.array([image.energy - initial.energy for image in images])
    frames = [band.build_atoms(image.x) for image in images]
    return MigrationPath(atoms.symbols[atom_index], energies, distances, band.call_count, frames)


@attach_warnings
@insert_shared_arguments
def calculate_migration_path(
    atoms: StructureLike,
    calc: CalculatorLike | None = None,
    *,
    atom_index: int,
    vacancy_position: ArrayLike,
    image_count: int = IMAGE_COUNT,
    fmax: float = FMAX,
    steps: int = MAX_STEPS,
) -> MigrationPath:
    """The minimum-energy path of an atom into a vacancy, by climbing-image NEB in the fixed cell.

    Both end states are relaxed first. `CalculationError` is raised if one of them is unstable, or if the band does not
    converge. The structure is copied, markers ``X`` are dropped, and ``FixAtoms`` is respected.

    Args:
        {atoms}
        {calc}
        atom_index: The index of the jumping atom, from 0.
        vacancy_position: The Cartesian position of the vacant site in angstrom. Its nearest periodic image is used.
        image_count: The number of images between the end states. Default: 5.
        fmax: The force tolerance normal to the band at the saddle point, in eV/angstrom. Default: 0.03.
        steps: The maximum number of force calls in one relaxation of an image. Default: 200.

    Returns:
        A result with ``barrier``, ``energy_change`` and the ``energies`` of the ``images``, in eV.

    Example:
        >>> import sroase as sro
        >>> atoms = sro.build_lattice("fcc", 3, "Ni", a=3.52)
        >>> del atoms[0]
        >>> path = sro.calculate_migration_path(atoms, "Onat2014", atom_index=0, vacancy_position=[0, 0, 0])
        >>> round(path.barrier, 1)
        0.8
    """
    structure = as_atoms(atoms)
    calc, atom_index = as_calculator(calc, structure), validate_integer("atom_index", atom_index, 0)
    is_atom = structure.numbers != 0
    if atom_index >= len(structure) or not is_atom[atom_index] or not get_free_mask(structure)[atom_index].all():
        raise InputError(f"atom_index={atom_index} must select a free atom among the {len(structure)} sites.")
    atoms, atom_index = structure[is_atom], int(is_atom[:atom_index].sum())
    check_calculator(calc, atoms.symbols)
    position = np.asarray(vacancy_position)
    if position.shape != (3,) or position.dtype.kind not in "iuf" or not np.isfinite(position).all():
        raise InputError(f"vacancy_position must be three finite coordinates in angstrom, not {vacancy_position!r}.")
    vectors, distances = find_mic(position - atoms.positions, atoms.cell, atoms.pbc)
    bond_length = NearestNeighborBonds.from_atoms(atoms, sample=True).length
    if distances.min() < bond_length / 2:
        raise InputError(f"vacancy_position is occupied by atom {distances.argmin()}. Delete that atom first.")
    if distances[atom_index] > 1.5 * bond_length:
        raise InputError(
            f"The atom at atom_index is {distances[atom_index]:.2f} angstrom from vacancy_position, and the bond "
            f"length is {bond_length:.2f}. Select a neighbor of the vacancy."
        )
    settings = (
        validate_integer("image_count", image_count, 1, 100),
        validate_positive("fmax", fmax),
        validate_integer("steps", steps),
    )
    evaluator = create_evaluator(calc)
    try:
        return relax_band(atoms, evaluator, atom_index, vectors[atom_index], *settings)
    finally:
        evaluator.close()
