"""The result of a fit, its pruning, and its conversion to `PairInteractions`."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from typing import Self, cast

import numpy as np

from sroase.calculators.identity import describe_calculator
from sroase.core.types import Calculator
from sroase.core.warning import warn
from sroase.lattice.shells import Shells
from sroase.models.expansion.basis import Basis
from sroase.models.expansion.coefficients import Expansion, Uncertainty
from sroase.models.interactions import PairInteractions
from sroase.order.pairs import iter_pairs

COMMITTEE_SIZE = 64  # Models drawn from the posterior. They determine an error bar to about 10 %.
BASE_SHELL_COUNT = 2  # Pair shells that every model has by default.
MIN_PRIOR_SCALE = 0.25  # Lower bound on the prior scale of a term, as a fraction of its noise.

_SIGNIFICANCE_LEVEL = 0.01  # A term is retained if its p-value is below this.
_PROVENANCE_KEYS = ("cells", "atoms")  # Diagnostics that are stored in the provenance.
_STORED_DIGITS = 4  # Significant digits of the largest stored deviation.


@dataclass(frozen=True)
class TermOptions:
    """Constraints on the terms: the number of pair ``shells``, and whether ``many_body`` terms are allowed."""

    shells: int | None = None
    many_body: bool | None = None

    @property
    def allows_clusters(self) -> bool:
        """Whether triplets and quadruplets may be selected. By default, setting ``shells`` selects pairs only."""
        return self.shells is None if self.many_body is None else self.many_body


@dataclass(frozen=True)
class FitResult:
    """Coefficients in eV over the columns of ``candidate_basis``. The model has the terms of ``selected_basis``.

    ``covariance`` is the statistical covariance of ``values``, if known. Each row of ``committee`` is the deviation of
    another plausible model from ``values``.
    """

    candidate_basis: Basis
    selected_basis: Basis
    values: np.ndarray
    covariance: np.ndarray | None = None
    committee: np.ndarray | None = None
    diagnostics: dict[str, object] = field(default_factory=dict)
    notes: tuple[str, ...] = ()

    @classmethod
    def from_pairs(cls, species: tuple[str, ...], V: np.ndarray, covariance: np.ndarray | None = None) -> Self:
        """Create a result from V alone, of shape (shells, unlike pairs)."""
        basis = Basis(dict.fromkeys(species, 1 / len(species)), len(V))
        return cls(basis, basis, V.ravel(), covariance)

    @property
    def r2(self) -> tuple[float, float]:
        """The cross-validated R2 of a fit to energies: with pair terms only, and with all terms."""
        diagnostics = cast(dict[str, float], self.diagnostics)
        return diagnostics["r2"], diagnostics.get("r2_expansion", diagnostics["r2"])

    def annotate(self, *notes: str, **diagnostics: object) -> Self:
        """Return a copy with additional notes and diagnostics."""
        return replace(self, notes=(*self.notes, *notes), diagnostics=self.diagnostics | diagnostics)

    def prune(self, term_options: TermOptions, rng: np.random.Generator) -> Self:
        """Drop the terms that a chi-squared test cannot distinguish from zero.

        The remaining coefficients are conditioned on the dropped ones being zero. The committee represents the
        resulting error.
        """
        from scipy.special import chdtrc

        basis, values, covariance = self.candidate_basis, self.values, self.covariance
        assert covariance is not None
        significant_terms = []
        for term_index, term in enumerate(basis.terms):
            in_term = basis.term_indices == term_index
            precision = np.linalg.pinv(covariance[np.ix_(in_term, in_term)], hermitian=True)
            chi_squared = values[in_term] @ precision @ values[in_term]
            if chdtrc(in_term.sum(), chi_squared) < _SIGNIFICANCE_LEVEL:
                significant_terms.append(term)
        significant_shells = [shell for shell in range(1, basis.shells + 1) if (shell,) in significant_terms]
        shell_count = max([BASE_SHELL_COUNT, *significant_shells])
        orbits = tuple(orbit for orbit in basis.shapes if orbit in significant_terms and term_options.allows_clusters)
        selected_basis = replace(basis, shells=term_options.shells or min(shell_count, basis.shells), shapes=orbits)
        dropped_columns = np.setdiff1d(np.arange(len(values)), basis.find_columns(selected_basis))
        regression_matrix = _get_regression_matrix(covariance, dropped_columns)
        pruned_values = values - regression_matrix @ values[dropped_columns]
        committee = values - pruned_values + sample_truncation_errors(covariance, dropped_columns, COMMITTEE_SIZE, rng)
        return replace(
            self,
            selected_basis=selected_basis,
            values=pruned_values,
            covariance=covariance - regression_matrix @ covariance[dropped_columns],
            committee=committee,
        )

    def to_interactions(self, shells: Shells, provenance: Mapping[str, object]) -> PairInteractions:
        """Return the fit as `PairInteractions` on ``shells``, and issue its notes as warnings."""
        basis = self.selected_basis
        pair_column_count = basis.pair_column_count
        provenance = {**provenance, "shells": shells.select_shells(slice(basis.shells)).as_dict()}
        labels = [label for label, _, _ in iter_pairs(basis.species, like=False)]
        values = self.values[self.candidate_basis.find_columns(basis)]
        stderr = correlation = None
        if self.covariance is not None:
            selection_covariance = (
                0 if self.committee is None else self.committee.T @ self.committee / len(self.committee)
            )
            covariance = self.covariance + selection_covariance
            errors = np.sqrt(np.abs(covariance.diagonal()[:pair_column_count]))
            stderr = dict(zip(labels, errors.reshape(basis.shells, -1).T, strict=True))
            pair_covariance = covariance[:pair_column_count, :pair_column_count]
            correlation = np.clip(pair_covariance / (np.outer(errors, errors) + 1e-300), -1, 1).round(4)
        warn(*self.notes)
        interactions = PairInteractions(
            dict(zip(labels, values[:pair_column_count].reshape(basis.shells, -1).T, strict=True)),
            stderr=stderr,
            correlation=correlation,
            provenance=provenance | {key: value for key, value in self.diagnostics.items() if key in _PROVENANCE_KEYS},
            diagnostics={key: value for key, value in self.diagnostics.items() if key not in _PROVENANCE_KEYS}
            | ({"site_terms": [*basis.site_features]} if self.candidate_basis.site_features else {}),
            notes=self.notes,
        )
        if len(values) > pair_column_count:
            interactions.expansion = Expansion(basis, values[pair_column_count:])
        if self.covariance is not None and self.committee is not None:
            noise_modes = decompose_covariance(self.covariance)
            # A random projection preserves the expected covariance and limits the file size.
            if len(noise_modes) > COMMITTEE_SIZE:
                projection = np.random.default_rng(0).normal(size=(COMMITTEE_SIZE, len(noise_modes)))
                noise_modes = projection @ noise_modes / np.sqrt(COMMITTEE_SIZE)
            interactions.uncertainty = Uncertainty(
                self.candidate_basis, _round_deviations(noise_modes), _round_deviations(self.committee)
            )
        return interactions


def get_potential_provenance(calc: Calculator, elements: Collection[str]) -> dict[str, object]:
    """Return the provenance entries that identify the source of the energies."""
    description = describe_calculator(calc, elements)
    return {"potential": description["name"], "calculator": description}


def _round_deviations(deviations: np.ndarray) -> np.ndarray:
    exponent = int(np.log10(max(np.abs(deviations).max(), 1e-12)))
    return deviations.round(_STORED_DIGITS - exponent) + 0.0  # Adding 0.0 converts -0.0 to 0.0.


def decompose_covariance(covariance: np.ndarray) -> np.ndarray:
    """Return a matrix R of minimal row count (at least 1) with R.T @ R equal to ``covariance``."""
    eigenvalues, eigenvectors = np.linalg.eigh(covariance)
    threshold = min(1e-12 * eigenvalues[-1], eigenvalues[-1])  # Retains the largest eigenvalue even if it is negative.
    modes = (eigenvectors * np.sqrt(np.maximum(eigenvalues, 0))).T[eigenvalues >= threshold]
    return modes[: max(1, np.sum(eigenvalues > 0))]  # A zero covariance gives one row.


def _get_regression_matrix(covariance: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Return the derivative of each coefficient's conditional mean with respect to the coefficients ``columns``."""
    scale = np.sqrt(np.maximum(covariance.diagonal()[columns], 1e-300))
    inverse = np.linalg.pinv(covariance[np.ix_(columns, columns)] / np.outer(scale, scale), 1e-13, hermitian=True)
    return covariance[:, columns] / scale @ inverse / scale


def sample_truncation_errors(
    covariance: np.ndarray, dropped_columns: np.ndarray, count: int, rng: np.random.Generator
) -> np.ndarray:
    """Draw ``count`` samples of the coefficient error that is explained by the unknown ``dropped_columns``."""
    factor = decompose_covariance(_get_regression_matrix(covariance, dropped_columns) @ covariance[dropped_columns])
    return rng.normal(size=(count, len(factor))) @ factor
