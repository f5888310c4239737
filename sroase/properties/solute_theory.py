"""Solute strengthening of edge dislocations in a random alloy, from misfit volumes and elastic constants.

The theory for fcc is that of Varvenne, Luque and Curtin (Acta Mater. 118, 164), and that for bcc is by Maresca and
Curtin (Acta Mater. 182, 235). Both are used in their reduced elastic form.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from ase.units import GPa, kB
from numpy.typing import ArrayLike

from sroase.core.errors import InputError

REFERENCE_STRAIN_RATE = 1e4  # In 1/s.

_HALF_STRESS_ACTIVATION = 0.5**1.5  # The reduced temperature kT ln(rate ratio) / barrier at which the stress is halved.


class TheoryConstants(NamedTuple):
    """The prefactors of the ``stress`` and the ``barrier``, the line ``tension`` in G b^2, and the Taylor factor.

    ``volume`` is the atomic volume in b^3. At high temperature the stress decays as exp(-x / ``decay``), where x is kT
    ln(rate ratio) / barrier.
    """

    authors: str
    stress: float
    barrier: float
    tension: float
    taylor: float
    volume: float
    decay: float


THEORIES = {
    "fcc": TheoryConstants(
        "Varvenne, Luque and Curtin",
        0.051 * 0.35,
        0.274 * 5.70,
        0.123,
        3.06,
        0.5**0.5,
        _HALF_STRESS_ACTIVATION / math.log(2),
    ),
    "bcc": TheoryConstants("Maresca and Curtin", 0.040, 2.00, 1 / 12, 3.067, 4 / 27**0.5, 0.55),
}


@dataclass(frozen=True)
class SoluteModel:
    """An alloy with the atomic ``volume`` (A^3), the mean square ``misfit`` volume (A^6), and moduli in GPa."""

    lattice: str
    volume: float
    misfit: float
    shear_modulus: float
    poisson_ratio: float

    @property
    def theory(self) -> TheoryConstants:
        """The constants of the theory for this lattice."""
        return THEORIES[self.lattice]

    @property
    def burgers(self) -> float:
        """The length of the perfect Burgers vector, in angstrom."""
        return (self.volume / self.theory.volume) ** (1 / 3)

    @property
    def _misfit_factor(self) -> float:
        return (((1 + self.poisson_ratio) / (1 - self.poisson_ratio)) ** 2 * self.misfit / self.burgers**6) ** (1 / 3)

    @property
    def shear_stress(self) -> float:
        """The resolved shear stress at 0 K, in MPa."""
        return 1e3 * self.theory.stress * self.theory.tension ** (-1 / 3) * self.shear_modulus * self._misfit_factor**2

    @property
    def barrier(self) -> float:
        """The zero-stress activation barrier of a dislocation segment, in eV."""
        scale = self.shear_modulus * GPa * self.burgers**3
        return self.theory.barrier * self.theory.tension ** (1 / 3) * scale * self._misfit_factor

    def yield_stress(self, temperature_K: ArrayLike, strain_rate: ArrayLike) -> np.ndarray:
        """Return the tensile yield stress of a polycrystal, in MPa.

        Below half of its 0 K value the stress decays exponentially, as longer segments control glide. In fcc the two
        laws are continuous there. In bcc the exponential starts 5 % higher, and is capped so that the stress never
        increases with temperature.
        """
        temperature, rate = np.asarray(temperature_K, dtype=float), np.asarray(strain_rate, dtype=float)
        if not ((temperature >= 0).all() and ((rate > 0) & (rate < REFERENCE_STRAIN_RATE)).all()):
            raise InputError(
                f"The theory requires temperature_K >= 0 and strain rates between 0 and {REFERENCE_STRAIN_RATE:g}/s. "
                "A typical tensile test has strain_rate=0.001."
            )
        activation = kB * temperature * np.log(REFERENCE_STRAIN_RATE / rate) / (self.barrier or math.inf)
        stress_ratio = np.where(
            activation < _HALF_STRESS_ACTIVATION,
            1 - activation ** (2 / 3),
            np.minimum(np.exp(-activation / self.theory.decay), 0.5),
        )
        return self.theory.taylor * self.shear_stress * stress_ratio
