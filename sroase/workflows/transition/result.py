"""The result of `transition`."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from ase.units import kB
from numpy.typing import ArrayLike

from sroase.core.errors import InputError
from sroase.core.files import PathLike
from sroase.core.results import BaseResult
from sroase.core.table import Table, format_with_error, write_csv
from sroase.models.interactions import PairInteractions
from sroase.order.phases import PHASE_SEPARATION, format_wave_vector
from sroase.structure.composition import format_composition
from sroase.workflows.transition.curves import Branch, Curves

# Each curve, with the suffix that gives its unit in a CSV header.
_QUANTITIES = {
    "order_parameter": "",
    "heat_capacity": "_kB_per_site",
    "entropy": "_kB_per_site",
    "energy": "_eV_per_site",
}
_MAX_ROWS = 12  # Of the printed table.


@dataclass(frozen=True, eq=False, repr=False)
class Transition(BaseResult):
    """The first transition on cooling. If the range contains none, ``temperature_K`` and related fields are None.

    ``error`` combines the ``errors`` from statistics, finite size and the interactions. ``wave`` is the ordering wave
    vector (hkl) of ``species``. ``hysteresis_K`` holds the ordering temperature on cooling and the disordering
    temperature on heating. The curves refer to the stable phase at ``temperatures_K``, and `errors_of` returns their
    errors. The configurational heat capacity and entropy are in k_B/atom, and the energy is in eV/atom.
    """

    composition: dict[str, float]
    range_K: tuple[float, float]
    interactions: PairInteractions
    seed: int
    notes: tuple[str, ...]
    _curves: Curves
    _energy_scale: float  # Energy factor for the change of V between the fit temperature and the transition.
    temperature_K: float | None = None
    errors: dict[str, float] | None = None
    phase: str | None = None
    first_order: bool | None = None
    wave: tuple[float, float, float] | None = None
    species: tuple[str, ...] = ()
    hysteresis_K: tuple[float, float] | None = None

    @property
    def error(self) -> float | None:
        """The standard error of ``temperature_K``, in K."""
        return None if self.errors is None else float(np.linalg.norm(np.nan_to_num([*self.errors.values()])))

    def _clip_to_range(self, branch: Branch) -> Branch:
        temperatures_K = branch.kTs * self._energy_scale / kB
        inside = (temperatures_K > self.range_K[0] * (1 - 1e-9)) & (temperatures_K < self.range_K[1] * (1 + 1e-9))
        return branch.select(np.flatnonzero(inside)[::-1])

    def _get_curve(self, name: str) -> np.ndarray:
        stable = self._clip_to_range(self._curves.stable)
        if name == "entropy":
            return np.array(self._curves.calculate_entropy(stable.kTs))
        energy = stable.energy * self._energy_scale
        return {"order_parameter": stable.order, "heat_capacity": stable.heat_capacity, "energy": energy}[name]

    @property
    def temperatures_K(self) -> np.ndarray:
        """The temperatures of the curves in ascending order, in K."""
        return self._clip_to_range(self._curves.stable).kTs * self._energy_scale / kB

    @property
    def order_parameter(self) -> np.ndarray:
        """The amplitude of the ordering waves, relative to perfect order at this composition."""
        return self._get_curve("order_parameter")[0]

    @property
    def heat_capacity(self) -> np.ndarray:
        """The configurational heat capacity, in k_B/atom."""
        return self._get_curve("heat_capacity")[0]

    @property
    def entropy(self) -> np.ndarray:
        """The configurational entropy, in k_B/atom."""
        return self._get_curve("entropy")[0]

    @property
    def energy(self) -> np.ndarray:
        """The configurational energy, in eV/atom."""
        return self._get_curve("energy")[0]

    def errors_of(self, name: str) -> np.ndarray:
        """Return the standard errors of a curve, such as ``"entropy"``, at fixed interactions."""
        if name not in _QUANTITIES:
            raise InputError(f"Unknown curve {name!r}. Choose from: {', '.join(_QUANTITIES)}.")
        return self._get_curve(name)[1]

    def entropy_at(self, temperature_K: ArrayLike) -> np.ndarray:
        """Interpolate the entropy, in k_B/atom, at any temperature above the lowest one of the curves."""
        kTs = np.asarray(temperature_K, dtype=float) * kB / self._energy_scale
        if not (kTs >= (min_kT := self._curves.stable.kTs.min()) * (1 - 1e-9)).all():
            raise InputError(
                f"The entropy is known from {min_kT * self._energy_scale / kB:.0f} K up. Widen temperatures_K."
            )
        return self._curves.calculate_entropy(kTs.ravel())[0].reshape(kTs.shape)[()]

    def branches(self) -> dict[str, tuple[np.ndarray, np.ndarray]]:
        """Return the temperatures and the order parameter on ``"cooling"`` and on ``"heating"``."""
        branches = {"cooling": self._curves.cooling, "heating": self._curves.heating}
        inside = {name: self._clip_to_range(branch) for name, branch in branches.items() if branch is not None}
        return {name: (branch.kTs * self._energy_scale / kB, branch.order[0]) for name, branch in inside.items()}

    def heading(self) -> str:
        """Return a one-line summary."""
        alloy = format_composition(self.composition)
        if self.temperature_K is None or self.error is None:
            return f"{alloy} has no transition between {self.range_K[0]:.0f} and {self.range_K[1]:.0f} K"
        description = "separates into phases" if self.phase == PHASE_SEPARATION else f"orders as {self.phase}"
        temperature = format_with_error(
            self.temperature_K, self.error, 0 if self.error >= 3 else 1 if self.error > 0.1 else 3
        )
        return f"{alloy} {description} at {temperature} K ({'first order' if self.first_order else 'continuous'})"

    def _get_columns(self) -> dict[str, np.ndarray]:
        return {"temperature_K": self.temperatures_K} | {
            key: values
            for name in _QUANTITIES
            for key, values in zip((name, f"{name}_error"), self._get_curve(name), strict=True)
        }

    def write(self, path: PathLike) -> None:
        """Save the curves and their errors as CSV. Each column name ends in its unit."""
        columns = self._get_columns()
        header = [name + _QUANTITIES.get(name.removesuffix("_error"), "") for name in columns]
        write_csv(path, header, np.transpose([*columns.values()]).tolist())

    def as_dict(self) -> dict[str, Any]:
        """Return the result in JSON types."""
        fields = {name: value for name, value in vars(self).items() if not name.startswith("_")}
        curves = {name: values.tolist() for name, values in self._get_columns().items()}
        return fields | {"error": self.error, "interactions": self.interactions.as_dict(), "curves": curves}

    def table(self) -> Table:
        temperatures, curves = self.temperatures_K, [self._get_curve(name) for name in [*_QUANTITIES][:3]]
        row_indices = np.unique(np.linspace(0, len(temperatures) - 1, _MAX_ROWS).round().astype(int))
        rows = [
            [
                f"{temperatures[index]:.1f}",
                *(format_with_error(curve[0, index], curve[1, index], 3) for curve in curves),
            ]
            for index in row_indices
        ]
        lines = []
        if self.wave is not None and self.errors is not None:
            wave = "longest wavelength" if self.phase == PHASE_SEPARATION else format_wave_vector(self.wave)
            error_terms = [
                f"{error:.2g} K {name.replace('_', ' ')}" for name, error in self.errors.items() if error >= 0
            ]
            lines = [f"Wave vector: {wave}, of {'+'.join(self.species)}", f"Error: {', '.join(error_terms)}"]
        lines += [*self.notes, f"Curves: {self._curves.site_count} sites. Seed: {self.seed}"]
        return Table(["T (K)", "order parameter", "C (k_B/site)", "S (k_B/site)"], rows, self.heading(), lines)
