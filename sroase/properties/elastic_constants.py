"""The elastic tensor from finite differences of the stress, and the derived moduli."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from ase.units import GPa

from sroase.core.errors import CalculationError
from sroase.core.extras import require
from sroase.core.results import BaseResult
from sroase.core.table import Table, format_with_error

# Per finite-difference stencil: its strains, in units of the smallest, and the weights of their stresses.
STENCILS = {
    "central": ((1, -1), (1 / 2, -1 / 2)),
    "four-point": ((1, -1, 2, -2), (8 / 12, -8 / 12, -1 / 12, 1 / 12)),
}
_VOIGT_INDEX = np.array([[0, 5, 4], [5, 1, 3], [4, 3, 2]])
_ROWS, _COLUMNS = np.array([0, 1, 2, 1, 0, 0]), np.array([0, 1, 2, 2, 2, 1])
_NORMAL_COMPONENTS = np.array([1.0, 1, 1, 0, 0, 0])
_MAX_RELATIVE_ERROR = 0.02
_VOIGT_LABELS = ("xx", "yy", "zz", "yz", "xz", "xy")


def format_strain(direction: int, strain: float) -> str:
    """Return a description of a Voigt strain for messages."""
    return f"{100 * strain:+.3g} percent {_VOIGT_LABELS[direction]} strain"


def differentiate_stress(
    stresses: np.ndarray, reference_stress: np.ndarray, strain: float, stencil: str
) -> tuple[np.ndarray, float]:
    """Return one column of the tensor and its truncation error, both in GPa.

    ``stresses`` (strains, 6) are in the order of the stencil, and ``reference_stress`` is that at zero strain.
    """
    column = np.array(STENCILS[stencil][1]) @ stresses / strain / GPa
    if stencil == "four-point":
        return column, float(np.abs(column - (stresses[0] - stresses[1]) / (2 * strain * GPa)).max())
    # The one-sided slopes differ by d, the third-order constant times the strain. If the constants grow geometrically
    # with order, the truncation error of a central difference is d^2 / 6 C. A safety factor of 2 applies.
    slope_difference = np.abs(stresses[0] + stresses[1] - 2 * reference_stress).max() / strain / GPa
    return column, float(min(slope_difference**2 / (3 * max(np.abs(column).max(), 1e-9)), slope_difference / 2))


@dataclass(frozen=True, repr=False, eq=False)
class ElasticConstants(BaseResult):
    """Elastic constants in GPa. With any ``problems``, all constants and moduli are NaN and ``stable`` is false.

    ``axes`` has the cubic axes as rows, or is None for a non-cubic lattice. ``error`` estimates the numerical error of
    one entry, excluding the error of the potential and the variance between cells. ``unchecked`` is the raw tensor, for
    diagnosis.
    """

    unchecked: np.ndarray = field(default_factory=lambda: np.full((6, 6), np.nan))
    error: float = math.nan
    axes: np.ndarray | None = None
    energy_per_atom: float = math.nan
    problems: tuple[str, ...] = ()

    @classmethod
    def from_columns(
        cls,
        columns: np.ndarray,
        errors: np.ndarray,
        reference_stress: np.ndarray,
        *,
        problems: tuple[str, ...],
        **fields: Any,
    ) -> "ElasticConstants":
        """Create the symmetrized tensor from the stress derivatives ``columns[direction]`` at ``reference_stress``."""
        tensor = columns.T
        # After the prestress correction, any asymmetry is numerical error.
        prestress_corrected = tensor + np.outer(reference_stress / GPa, _NORMAL_COMPONENTS)
        error = float(np.hypot(errors.max(), np.abs(prestress_corrected - prestress_corrected.T).max() / 2))
        if not problems and error > _MAX_RELATIVE_ERROR * np.abs(tensor).max():
            problems = (f"the stress is noisy or nonlinear in the strain (error {error:.1f} GPa): change `strain`",)
        return cls((tensor + tensor.T) / 2, error, problems=problems, **fields)

    @property
    def voigt(self) -> np.ndarray:
        """The 6 x 6 tensor in the Cartesian frame of the structure, ordered xx, yy, zz, yz, xz, xy."""
        return np.full((6, 6), np.nan) if self.problems else self.unchecked.copy()

    @property
    def crystal_voigt(self) -> np.ndarray:
        """The tensor in the frame of the cubic axes, or `voigt` for a non-cubic lattice."""
        if self.axes is None:
            return self.voigt
        tensor = self.voigt[_VOIGT_INDEX[:, :, None, None], _VOIGT_INDEX]
        for _ in range(4):
            tensor = np.tensordot(tensor, self.axes, (0, 1))
        return tensor[_ROWS[:, None], _COLUMNS[:, None], _ROWS, _COLUMNS]

    @property
    def C11(self) -> float:
        """The mean of C11, C22 and C33 in the cubic frame."""
        return _average_cubic_constants(self.crystal_voigt)[0]

    @property
    def C12(self) -> float:
        """The mean of C12, C13 and C23 in the cubic frame."""
        return _average_cubic_constants(self.crystal_voigt)[1]

    @property
    def C44(self) -> float:
        """The mean of C44, C55 and C66 in the cubic frame."""
        return _average_cubic_constants(self.crystal_voigt)[2]

    @property
    def stable(self) -> bool:
        """Born's stability criterion: whether the tensor is positive definite."""
        return not self.problems and bool(np.linalg.eigvalsh(self.unchecked)[0] > 0)

    def _compute_hill_moduli(self) -> tuple[float, float]:
        c11, c12, c44 = _average_cubic_constants(self.voigt)
        if not self.stable:
            return (c11 + 2 * c12) / 3, math.nan
        s11, s12, s44 = _average_cubic_constants(np.linalg.inv(self.unchecked))
        bulk = (c11 + 2 * c12) / 3 + 1 / (3 * s11 + 6 * s12)
        shear = (c11 - c12 + 3 * c44) / 5 + 5 / (4 * s11 - 4 * s12 + 3 * s44)
        return bulk / 2, shear / 2

    @property
    def bulk_modulus(self) -> float:
        """The polycrystalline Hill average, or the Voigt average for an unstable crystal."""
        return self._compute_hill_moduli()[0]

    @property
    def shear_modulus(self) -> float:
        """The polycrystalline Hill average, or NaN for an unstable crystal."""
        return self._compute_hill_moduli()[1]

    @property
    def youngs_modulus(self) -> float:
        """9 B G / (3 B + G)."""
        bulk, shear = self._compute_hill_moduli()
        return 9 * bulk * shear / (3 * bulk + shear)

    @property
    def poisson_ratio(self) -> float:
        """(3 B - 2 G) / (6 B + 2 G)."""
        bulk, shear = self._compute_hill_moduli()
        return (3 * bulk - 2 * shear) / (6 * bulk + 2 * shear)

    def scalars(self) -> dict[str, Any]:
        """Return all scalar results by name."""
        names = "C11", "C12", "C44", "bulk_modulus", "shear_modulus", "youngs_modulus", "poisson_ratio"
        return {
            **{name: getattr(self, name) for name in names},
            "energy_per_atom": math.nan if self.problems else self.energy_per_atom,
            "elastic_error": self.error,
            "stable": self.stable,
            "cubic": self.axes is not None,
        }

    def as_dict(self) -> dict[str, Any]:
        """Return all results as built-in Python types."""
        tensors = {"voigt": self.voigt.tolist(), "crystal_voigt": self.crystal_voigt.tolist()}
        return {**self.scalars(), **tensors, "problems": list(self.problems), "unit": "GPa"}

    def to_pymatgen(self) -> Any:
        """Return `voigt` as a pymatgen ``ElasticTensor``, in GPa."""
        if self.problems:
            raise CalculationError(f"The elastic tensor is invalid: {'; '.join(self.problems)}.")
        return require("pymatgen.analysis.elasticity", "pymatgen").ElasticTensor.from_voigt(self.voigt)

    def tensor_table(self) -> Table:
        """Return `voigt` as a table."""
        rows = [[label, *row] for label, row in zip(_VOIGT_LABELS, self.voigt.tolist(), strict=True)]
        return Table(["", *_VOIGT_LABELS], rows, title="Elastic tensor in the frame of the structure (GPa)", digits=2)

    def table(self) -> Table:
        """Return the averaged constants, the moduli and the stability as a table."""
        rows = [[name, format_with_error(getattr(self, name), self.error, 2), "GPa"] for name in ("C11", "C12", "C44")]
        rows += [
            ["bulk modulus", format_with_error(self.bulk_modulus, math.nan, 2), "GPa"],
            ["shear modulus", format_with_error(self.shear_modulus, math.nan, 2), "GPa"],
            ["Young's modulus", format_with_error(self.youngs_modulus, math.nan, 2), "GPa"],
            ["Poisson ratio", format_with_error(self.poisson_ratio, math.nan, 3), ""],
            ["energy", format_with_error(self.scalars()["energy_per_atom"], math.nan, 5), "eV/atom"],
        ]
        notes = [f"Flagged: {problem}." for problem in self.problems]
        if not notes:
            notes.append("Stable by Born's criterion." if self.stable else "Unstable by Born's criterion.")
            if self.axes is None:
                notes.append("The lattice is not cubic: C11, C12 and C44 are averages over x, y and z.")
        return Table(["property", "value", "unit"], rows, title="Elastic constants", notes=notes)


def _average_cubic_constants(tensor: np.ndarray) -> tuple[float, float, float]:
    normal_block = tensor[:3, :3]
    return (
        float(normal_block.trace() / 3),
        float((normal_block.sum() - normal_block.trace()) / 6),
        float(tensor[3:, 3:].trace() / 3),
    )
