"""The stress response of a relaxed structure to small strains, including internal relaxation."""

from dataclasses import dataclass

import numpy as np
from ase.units import GPa

from sroase.dynamics.minimize import EnergyObjective, EnergyPoint, get_max_norm, minimize
from sroase.dynamics.relax import Relaxer
from sroase.properties.elastic_constants import STENCILS, differentiate_stress, format_strain

_TOLERANCE = 0.005  # GPa. The estimated effect of the remaining ionic relaxation on a constant.
_SAME_MINIMUM_DISTANCE = 0.01  # In bond lengths.


@dataclass(frozen=True)
class StrainSeries:
    """The ``points`` of a stencil along one Voigt direction, whose smallest strain is ``strain``."""

    strain: float
    points: list[EnergyPoint]
    error: float
    problem: str | None


class StrainResponse:
    """Applies strains to the ``minimum`` that ``relaxer`` found."""

    def __init__(self, relaxer: Relaxer, minimum: EnergyPoint, *, stencil: str, clamped: bool) -> None:
        relaxed_atoms = relaxer.objective.build_atoms(minimum.x)
        self.objective = EnergyObjective(relaxed_atoms, relaxer.calc)
        self._hessian = relaxer.hessian
        self._hessian.relax_cell = False
        self._hessian.clear_history()
        self._relaxer, self._minimum, self._stencil, self._clamped = relaxer, minimum, stencil, clamped
        self._volume = relaxed_atoms.get_volume()

    def _relax(self, x: np.ndarray, strain: float) -> tuple[EnergyPoint, bool]:
        point = self.objective(x)
        if self._clamped:
            return point, True
        energy_tolerance = 0.5 * self._volume * strain**2 * _TOLERANCE * GPa
        return minimize(
            self.objective,
            self._hessian,
            point,
            lambda _, remaining: remaining <= energy_tolerance,
            self._relaxer.max_steps,
        )

    def _is_reversible(self, point: EnergyPoint) -> bool:
        """Return whether the ions return to the original minimum when the strain is removed."""
        limit = _SAME_MINIMUM_DISTANCE * self._relaxer.bonds.length

        def is_converged(current: EnergyPoint, _: float) -> bool:
            return _get_max_displacement(current.x) < limit or get_max_norm(current.gradient) <= self._relaxer.fmax

        start = self.objective(np.concatenate([point.x[:-6], np.zeros(6)]))
        unloaded, _ = minimize(self.objective, self._hessian, start, is_converged, self._relaxer.max_steps)
        return _get_max_displacement(unloaded.x) < limit

    def compute_column(self, direction: int, strain: float) -> StrainSeries:
        """Apply the stencil along one direction. Each relaxation starts from an extrapolation of the previous ones."""
        points: list[EnergyPoint] = []
        linear, quadratic = np.zeros((2, len(self._minimum.x)))
        for multiple in STENCILS[self._stencil][0]:
            guess = multiple * linear + multiple**2 * quadratic
            guess[-6:] = multiple * strain * np.eye(6)[direction]
            point, converged = self._relax(guess, multiple * strain)
            strain_label = format_strain(direction, multiple * strain)
            if not converged:
                return StrainSeries(
                    strain, points, np.inf, f"the ions did not converge at {strain_label}: increase `steps`"
                )
            # Elastic displacements are small and linear in the strain. Others are tested for reversibility.
            max_displacement = _get_max_displacement(point.x)
            is_large = max_displacement > 5 * abs(multiple) * strain * self._relaxer.bonds.length
            if points and _get_max_displacement(point.x - guess) > 0.25 * max_displacement:
                suspects = [point, points[0]] if len(points) == 1 else [point]
            else:
                suspects = [point] if is_large else []
            for suspect in suspects:
                if max_displacement > 0 and not self._is_reversible(suspect):
                    self._hessian.clear_history()
                    strain_label = format_strain(direction, suspect.x[direction - 6])
                    return StrainSeries(strain, points, np.inf, f"the ions jumped to another minimum at {strain_label}")
            points.append(point)
            if len(points) == 1:
                linear = point.x
            elif len(points) == 2:
                linear, quadratic = (points[0].x - point.x) / 2, (points[0].x + point.x) / 2
        stresses = np.array([point.stress for point in points])
        return StrainSeries(
            strain, points, differentiate_stress(stresses, self._minimum.stress, strain, self._stencil)[1], None
        )

    def compute_derivatives(self, columns: list[StrainSeries]) -> tuple[np.ndarray, np.ndarray]:
        """Return d stress / d strain for the six directions (6, 6), and the error of each (6,), in GPa.

        A residual force f shifts the stress by u.f / V, where u is the ionic displacement per unit strain. Subtracting
        this shift leaves an error of second order in f, so the relaxations can stop after a few steps.
        """
        displacement_rates = np.array(
            [(column.points[0].x - column.points[1].x)[:-6] / (2 * column.strain) for column in columns]
        )

        def correct_stress(point: EnergyPoint) -> np.ndarray:
            return point.stress + displacement_rates @ point.gradient[:-6] / self._volume

        reference_stress = correct_stress(self._minimum)
        derivatives = [
            differentiate_stress(
                np.array([correct_stress(point) for point in column.points]),
                reference_stress,
                column.strain,
                self._stencil,
            )
            for column in columns
        ]
        # The estimate of the remaining relaxation underestimates soft modes.
        min_error = 0.0 if self._clamped else 4 * _TOLERANCE
        return np.array([column for column, _ in derivatives]), np.array(
            [error + min_error for _, error in derivatives]
        )


def _get_max_displacement(x: np.ndarray) -> float:
    displacements = x[:-6].reshape(-1, 3)
    return float(np.linalg.norm(displacements - displacements.mean(axis=0), axis=1).max())
