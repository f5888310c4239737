"""Real spherical harmonics and their rotational invariants. The arithmetic works on numpy arrays and traced values."""

import math
from collections import defaultdict
from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np
from numpy.polynomial import Legendre, Polynomial

type Monomials = dict[tuple[int, ...], float]  # The coefficient of each product of moments, by their indices.


def evaluate_polynomial(coefficients: Sequence[Any], x: Any) -> Any:
    """Horner's rule, with the ``coefficients`` in ascending order."""
    value = coefficients[-1]
    for coefficient in coefficients[-2::-1]:
        value = value * x + coefficient
    return value


def list_orders(moment_count: int) -> list[tuple[int, int]]:
    """The degree l >= 1 and the order m of each moment. A negative m stands for the sine, and the others the cosine."""
    degrees = range(1, math.isqrt(moment_count + 1))
    return [(degree, order) for degree in degrees for order in range(-degree, degree + 1)]


def evaluate_polar_factor(degree: int, order: int, z: Any, *, derivative: int = 0) -> Any:
    """The polynomial in z of an orthonormal harmonic, or its derivative."""
    order = abs(order)
    ratio = math.factorial(degree - order) / math.factorial(degree + order)
    norm = math.sqrt((2 if order else 1) * (2 * degree + 1) / (4 * math.pi) * ratio)
    coefficients = (Legendre.basis(degree).convert(kind=Polynomial).deriv(order + derivative) * norm).coef
    is_odd = (len(coefficients) - 1) % 2
    even_part = evaluate_polynomial(coefficients[is_odd::2].tolist(), z * z)
    return even_part * z if is_odd else even_part


def evaluate_azimuthal_factors(moment_count: int, x: Any, y: Any) -> dict[int, Any]:
    """By order: the real part of (x + iy)^m at m, and its imaginary part at -m."""
    factors = {0: 1.0, 1: x, -1: y}
    for order in range(1, math.isqrt(moment_count + 1) - 1):
        factors[order + 1] = factors[order] * x - factors[-order] * y
        factors[-order - 1] = factors[-order] * x + factors[order] * y
    return factors


def evaluate_harmonics(moment_count: int, x: Any, y: Any, z: Any) -> list[Any]:
    """The harmonics of the unit vector (x, y, z), in the order of `list_orders`."""
    azimuthal = evaluate_azimuthal_factors(moment_count, x, y)
    return [evaluate_polar_factor(degree, order, z) * azimuthal[order] for degree, order in list_orders(moment_count)]


def evaluate_expansion(coefficients: Sequence[Any], x: Any, y: Any, z: Any) -> tuple[Any, Any, Any, Any]:
    """The sum of ``coefficients`` times the harmonics, and its partial derivatives by x, y and z."""
    azimuthal = evaluate_azimuthal_factors(len(coefficients), x, y)
    polar_sums: dict[int, Any] = defaultdict(float)
    polar_slopes: dict[int, Any] = defaultdict(float)
    for coefficient, (degree, order) in zip(coefficients, list_orders(len(coefficients)), strict=True):
        polar_sums[order] += coefficient * evaluate_polar_factor(degree, order, z)
        if abs(order) < degree:
            polar_slopes[order] += coefficient * evaluate_polar_factor(degree, order, z, derivative=1)
    value = sum(polar_sum * azimuthal[order] for order, polar_sum in polar_sums.items())
    by_z = sum(slope * azimuthal[order] for order, slope in polar_slopes.items())
    by_x, by_y = polar_sums[1], polar_sums[-1]
    for order in range(2, max(polar_sums) + 1):  # The derivative of (x + iy)^m is m (x + iy)^(m - 1).
        real, imaginary = order * azimuthal[order - 1], order * azimuthal[1 - order]
        by_x = by_x + polar_sums[order] * real + polar_sums[-order] * imaginary
        by_y = by_y + polar_sums[-order] * real - polar_sums[order] * imaginary
    return value, by_x, by_y, by_z


@cache
def build_invariant(degrees: tuple[int, ...]) -> Monomials:
    """The rotational invariant of two, three or four sets of moments with these ``degrees``, such as (2, 2, 2)."""
    indices = [np.arange(degree**2 - 1, (degree + 1) ** 2 - 1) for degree in degrees]
    if len(degrees) == 2:
        return {(index, index): 1.0 for index in indices[0].tolist()}
    if len(degrees) == 3:
        from scipy.integrate import lebedev_rule

        # Wigner's 3j symbols are the Gaunt coefficients scaled to unit norm, with the sign of the symbol at m = 0.
        directions, weights = lebedev_rule(11)
        harmonics = np.array(evaluate_harmonics((max(degrees) + 1) ** 2 - 1, *directions))
        tensor = np.einsum("ap,bp,cp,p->abc", *(harmonics[rows] for rows in indices), weights)
        tensor *= (-1) ** (sum(degrees) // 2) / np.linalg.norm(tensor)
    else:  # The only invariant of four vectors is the squared norm, squared. The factor is that of the NEP paper.
        tensor = 7 / 15 * np.multiply.outer(np.eye(3), np.eye(3))
    monomials: Monomials = defaultdict(float)
    for position in np.argwhere(np.abs(tensor) > 1e-12):
        factors = sorted(int(rows[row]) for rows, row in zip(indices, position, strict=True))
        monomials[tuple(factors)] += float(tensor[tuple(position)])
    return dict(monomials)
