"""Scattering factors of the elements, from gemmi's copy of the International Tables, volume C."""

import numbers
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from sroase.core.errors import InputError
from sroase.core.validation import validate_choice, validate_finite
from sroase.structure.composition import VACANCY

RADIATIONS = {"neutron": "Neutron", "xray": "X-ray", "electron": "Electron"}
_MAX_GAUSSIAN_COUNT = 5
_MAX_SIN_THETA_OVER_LAMBDA = 2.0  # 1/angstrom: the range of the Gaussian fits to the form factors.
# Imaginary parts of the coherent scattering lengths in fm at 1.798 angstrom, which gemmi omits. They are listed for
# these natural elements only: V. F. Sears, Neutron News 3(3), 29 (1992).
_IMAGINARY_LENGTHS = {"B": -0.213, "Cd": -0.70, "In": -0.0539, "Sm": -1.65, "Eu": -1.26, "Gd": -13.82, "Dy": -0.276}


def as_radiation(name: str) -> str:
    """Return the key of `RADIATIONS` for ``name``, ignoring case, hyphens and a plural s."""
    normalized = name.lower().replace("-", "").removesuffix("s") if isinstance(name, str) else name
    return normalized if normalized in list(RADIATIONS) else validate_choice("radiation", name, RADIATIONS)


class ScatteringFactors:
    """Scattering factors of ``species``: in fm for neutrons, electrons for X-rays and angstrom for electrons.

    ``overrides`` replaces tabulated values by real or complex constants. ``can_cross`` is whether two factors may be
    equal at some wave vector, as for electrons, or for an X-ray form factor and a constant.
    """

    def __init__(self, species: Sequence[str], radiation: str, overrides: Mapping[str, complex] | None = None) -> None:
        overrides = dict(overrides or {})
        if unknown_species := sorted(set(overrides) - set(species)):
            raise InputError(
                f"factors includes {', '.join(unknown_species)}, but the alloy contains only {', '.join(species)}."
            )
        amplitudes = np.zeros((len(species), _MAX_GAUSSIAN_COUNT), complex)
        self._widths = np.zeros((len(species), _MAX_GAUSSIAN_COUNT))
        for row, symbol in enumerate(species):
            if symbol in overrides:
                is_number = isinstance(overrides[symbol], numbers.Complex) and not isinstance(overrides[symbol], bool)
                validate_finite(f"The factor of {symbol}", abs(overrides[symbol]) if is_number else overrides[symbol])
                amplitudes[row, 0] = overrides[symbol]
            elif symbol != VACANCY:
                coefficients, widths = _get_gaussian_coefficients(symbol, radiation)
                amplitudes[row, : len(coefficients)], self._widths[row, : len(widths)] = coefficients, widths
                amplitudes[row, 0] += 1j * _IMAGINARY_LENGTHS.get(symbol, 0) * (radiation == "neutron")
        self._amplitudes = amplitudes if amplitudes.imag.any() else amplitudes.real
        self.can_cross = bool(self._widths.any() and (radiation == "electron" or overrides))
        if (amplitudes == amplitudes[0]).all():
            raise InputError(
                f"{' and '.join(species)} have equal scattering factors, so there is no contrast. Choose another "
                "radiation or other factors."
            )

    def __call__(self, lengths: np.ndarray) -> np.ndarray:
        """Evaluate the factors at ``lengths`` = 1 / d = 2 sin(theta) / lambda. The species are the last axis."""
        if self._widths.any() and lengths.max() / 2 > _MAX_SIN_THETA_OVER_LAMBDA:
            raise InputError(
                f"sin(theta)/lambda reaches {lengths.max() / 2:.3g}/angstrom, and the tabulated form factors are valid "
                f"up to {_MAX_SIN_THETA_OVER_LAMBDA:g}. Decrease extent or the Miller indices."
            )
        return (self._amplitudes * np.exp(-self._widths * (lengths[..., None, None] / 2) ** 2)).sum(axis=-1)


def _get_gaussian_coefficients(symbol: str, radiation: str) -> tuple[list[float], list[float]]:
    import gemmi

    element = gemmi.Element(symbol)
    table: Any = {"neutron": element.neutron92, "xray": element.it92, "electron": element.c4322}[radiation]
    coefficients = [] if table is None else table.get_coefs()
    if not any(coefficients):
        raise InputError(f"The tables have no {radiation} scattering factor of {symbol}. Specify it in factors.")
    half = len(coefficients) // 2
    return coefficients[:half] + coefficients[2 * half :], coefficients[half : 2 * half]
