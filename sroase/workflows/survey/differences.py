"""Differences between groups of independent cells, and their statistical significance."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sroase.order.alpha import WarrenCowley

_SIGNIFICANCE_LEVEL = 0.05


@dataclass(frozen=True)
class SampleEstimate:
    """A value with its standard error and degrees of freedom. All are NaN if there are too few samples."""

    value: float
    stderr: float
    degrees_of_freedom: float

    @classmethod
    def from_samples(cls, values: Sequence[float]) -> "SampleEstimate":
        """Return the mean of independent ``values``, or NaN for fewer than two, whose error is undefined."""
        if len(values) < 2:
            return cls(math.nan, math.nan, math.nan)
        return cls(float(np.mean(values)), float(np.std(values, ddof=1)) / math.sqrt(len(values)), len(values) - 1)

    def __sub__(self, other: "SampleEstimate") -> "SampleEstimate":
        """Return the difference of independent estimates, with the Welch-Satterthwaite degrees of freedom."""
        stderr = math.hypot(self.stderr, other.stderr)
        welch_terms = [
            (estimate.stderr / stderr if stderr else 0.5**0.5) ** 4 / estimate.degrees_of_freedom
            for estimate in (self, other)
        ]
        return SampleEstimate(self.value - other.value, stderr, 1 / sum(welch_terms) if any(welch_terms) else math.inf)

    @property
    def p_value(self) -> float:
        """The two-sided p-value of Student's t test against a true value of zero."""
        from scipy.special import stdtr

        if self.stderr == 0:
            return float(self.value == 0)
        return float(2 * stdtr(self.degrees_of_freedom, -abs(self.value) / self.stderr))

    @property
    def significant(self) -> bool:
        """Whether the value differs from zero at the 5 % level."""
        return self.p_value < _SIGNIFICANCE_LEVEL


def check_size_convergence(series: Sequence[SampleEstimate]) -> list[bool | None]:
    """Return whether each estimate agrees with that of the largest cell, and the largest with the second largest.

    ``series`` is ordered by increasing cell size. An entry is None if no comparison is possible.
    """
    valid_indices = [index for index, estimate in enumerate(series) if not math.isnan(estimate.value)]
    converged: list[bool | None] = [None] * len(series)
    for index in valid_indices if len(valid_indices) > 1 else ():
        reference_index = valid_indices[-2] if index == valid_indices[-1] else valid_indices[-1]
        converged[index] = not (series[index] - series[reference_index]).significant
    return converged


def get_relative_order_error(order: WarrenCowley) -> float:
    """Return the relative standard error of alpha, with each unlike pair and shell weighted by its bond count."""
    bond_weights = order.shells.coordination[:, None, None] * np.triu(np.outer(order.amounts, order.amounts), 1)
    stderr = np.zeros_like(order.alpha) if order.stderr is None else order.stderr
    return float(np.sqrt(np.nansum(bond_weights * stderr**2) / np.nansum(bond_weights * order.alpha**2)))
