"""Tabulated functions with the cubic interpolation of LAMMPS, so that the energies agree to rounding error."""

import numpy as np

from sroase.core.jit import njit_inline


def fit_cubic_splines(values: np.ndarray) -> np.ndarray:
    """The coefficients (n - 1, ..., 4), in ascending powers, of functions (..., n) on a uniform grid.

    Each interval is a cubic Hermite polynomial. The slopes are five-point differences, or lower-order ones at the ends.
    """
    samples = np.moveaxis(values, -1, 0)
    slopes = np.gradient(samples, axis=0)
    slopes[2:-2] = (samples[:-4] - samples[4:] + 8 * (samples[3:-1] - samples[1:-3])) / 12
    increments, left, right = np.diff(samples, axis=0), slopes[:-1], slopes[1:]
    return np.ascontiguousarray(
        np.stack([samples[:-1], left, 3 * increments - 2 * left - right, left + right - 2 * increments], axis=-1)
    )


@njit_inline
def locate_interval(x: float, interval_count: int) -> tuple[np.uint32, float]:
    """The interval index and the fractional offset of ``x``, in grid steps. Beyond its end a table is constant."""
    index = min(max(int(x), 0), interval_count - 1)
    return np.uint32(index), min(x - index, 1.0)


@njit_inline
def evaluate_spline(table: np.ndarray, index: np.uint32, function: int, offset: float) -> float:
    """Evaluate one ``function`` of ``table`` (intervals, functions, 4) by Horner's rule."""
    column = np.uint32(function)
    leading_terms = table[index, column, 3] * offset + table[index, column, 2]
    return (leading_terms * offset + table[index, column, 1]) * offset + table[index, column, 0]
