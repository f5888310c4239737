"""The parts of fitted interactions beyond V: the higher-order coefficients, and the uncertainty of all coefficients."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from sroase.core.errors import InputError
from sroase.models.expansion.basis import Basis, format_term


def _validate_array(document: object, *shape: int) -> np.ndarray:
    values = np.array(document, dtype=float)
    if values.shape[-1:] != shape[-1:] or values.ndim != len(shape) or not np.isfinite(values).all():
        raise InputError(f"The interactions are damaged: their terms need {shape[-1]} finite numbers. Save them again.")
    return values


@dataclass(frozen=True, eq=False)
class Expansion:
    """The ``values`` in eV of the coefficients of ``basis`` that follow V."""

    basis: Basis
    values: np.ndarray

    def compute_term_deviations(self) -> dict[str, float]:
        """The standard deviation in eV of each term's energy in the random alloy."""
        fractions, deviations = np.array([*self.basis.composition.values()]), {}
        coefficients = self.basis.split_by_term(np.r_[np.zeros(self.basis.pair_column_count), self.values])
        for term in self.basis.terms[self.basis.shells :]:
            energies, weights = self.basis.functions[term] @ coefficients[term], fractions
            while len(weights) < len(energies):
                weights = np.kron(weights, fractions)
            deviations[format_term(term)] = float(np.sqrt(weights @ energies**2 / weights.sum()))
        return deviations

    def as_dict(self) -> dict[str, Any]:
        """The terms for JSON."""
        return {"basis": self.basis.as_dict(), "values_eV": self.values.tolist()}

    @classmethod
    def from_dict(cls, document: Mapping[str, Any]) -> Self:
        """The inverse of `as_dict`, with validation."""
        basis = Basis.from_dict(document["basis"])
        return cls(basis, _validate_array(document["values_eV"], len(basis.term_indices) - basis.pair_column_count))


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """Shifts in eV of the coefficients of ``basis``, which contains every candidate term of the fit.

    ``noise.T @ noise`` is the statistical covariance. Each row of ``committee`` is the shift to an alternative model
    that is consistent with the data, and all are equally probable.
    """

    basis: Basis
    noise: np.ndarray
    committee: np.ndarray

    def as_dict(self) -> dict[str, Any]:
        """The shifts for JSON."""
        return {"basis": self.basis.as_dict(), "noise_eV": self.noise.tolist(), "rivals_eV": self.committee.tolist()}

    @classmethod
    def from_dict(cls, document: Mapping[str, Any]) -> Self:
        """The inverse of `as_dict`, with validation."""
        basis = Basis.from_dict(document["basis"])
        return cls(
            basis, *(_validate_array(document[key], -1, len(basis.term_indices)) for key in ("noise_eV", "rivals_eV"))
        )
