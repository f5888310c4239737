"""Bayesian model selection for a cluster expansion, with a committee of the competitive models.

The candidate models are nested in the number of shells, the number of clusters and the polynomial degree in
composition. Each is fitted by ridge regression and scored by its evidence. The simplest competitive model is selected,
and the committee is drawn from all of them.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import product
from typing import NamedTuple

import numpy as np

from sroase.core.ridge import UNPENALIZED, fit_bayesian_ridge
from sroase.fitting.candidates import get_prior_scales, get_site_term_mask
from sroase.fitting.fit_result import BASE_SHELL_COUNT, COMMITTEE_SIZE, FitResult, TermOptions, sample_truncation_errors
from sroase.fitting.least_squares import MIN_EXCESS_CELLS, find_independent_columns, fit_least_squares
from sroase.models.expansion.basis import Basis

_CLUSTER_COUNTS = (0, 1, 2, 3, 4, 6, 8, 12, 20, 32)  # Of the candidate models, besides the full count.
_COMPOSITION_DEGREES = (1, 2, 3, 5)
_PRIOR_EXPONENTS = (1.0, 0.4)  # Applied to the prior scales. The smaller suits long-range interactions.
_MAX_LEAST_SQUARES_DEGREE = 4
_LOG_EVIDENCE_THRESHOLD = 3.0  # "Strong" on the scale of Kass and Raftery. Within it, the simpler model is selected.
_EXACT_FIT_TOLERANCE = 1e-7  # Relative to the standard deviation of the energies. An exact fit is not regularized.
_MAX_PRIOR_SCALE = 1e10
_MAX_PRIOR_SCALE_UNDERDETERMINED = 1e5  # With as many columns as cells, any energies could be interpolated.
_MONOMIAL_PRIOR_SCALE = 2.0  # Relative to V: about the sum of the shells beyond the candidates.
_DEGREE_RMSE_RATIO = 0.99  # In least squares, a higher degree must reduce the cross-validated RMSE by this factor.
_REPORTED_RMSE_RATIO = 0.8  # An excluded model is reported if it reduces the cross-validated RMSE by this factor.


@dataclass(frozen=True)
class RegressionData:
    """The energies (``values``) of cells and their ``design`` matrix over ``basis``, whose shells have ``radii``.

    ``free_columns`` and the blocks of ``composition_monomials``, one per degree from 2, are nuisance regressors that
    absorb the order-independent energy.
    """

    basis: Basis
    radii: np.ndarray
    design: np.ndarray
    values: np.ndarray
    free_columns: np.ndarray
    composition_monomials: list[np.ndarray] = field(default_factory=list)

    @cached_property
    def independent_free_columns(self) -> np.ndarray:
        """The linearly independent subset of ``free_columns``."""
        return self.free_columns[:, find_independent_columns(self.free_columns, self.free_columns[:, :0])]

    def get_nuisance_columns(self, degree: int) -> np.ndarray:
        """Return the nuisance regressors up to the polynomial ``degree`` in composition."""
        return np.hstack([self.independent_free_columns, *self.composition_monomials[: degree - 1]])

    def build_ridge_system(
        self, columns: np.ndarray, degree: int, prior_exponent: float = 1.0
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the centered, scaled design of ``columns`` and the nuisance regressors, with scales and groups."""
        nuisance_columns, free_count = self.get_nuisance_columns(degree), self.independent_free_columns.shape[1]
        monomial_count = nuisance_columns.shape[1] - free_count
        term_scales = get_prior_scales(self.basis, self.radii)[columns] ** prior_exponent
        scales = np.r_[term_scales, np.ones(free_count), np.full(monomial_count, _MONOMIAL_PRIOR_SCALE)]
        groups = np.r_[
            get_site_term_mask(self.basis)[columns], np.full(free_count, UNPENALIZED), np.zeros(monomial_count)
        ].astype(int)
        design = np.c_[self.design[:, columns], nuisance_columns] * scales
        design -= design.mean(axis=0)
        design[:, np.abs(design).max(axis=0) < 1e-10 * np.abs(self.design).max()] = 0
        return design, scales, groups

    def select_cells(self, mask: np.ndarray) -> "RegressionData":
        """Return the data of the cells in ``mask``."""
        monomials = [block[mask] for block in self.composition_monomials]
        return RegressionData(
            self.basis, self.radii, self.design[mask], self.values[mask], self.free_columns[mask], monomials
        )

    def find_identifiable_columns(self, basis: Basis) -> np.ndarray:
        """Return the columns of ``basis`` that are linearly independent of their predecessors in these cells."""
        columns = self.basis.find_columns(basis)
        return columns[find_independent_columns(self.design[:, columns], self.independent_free_columns)]


class _CandidateFit(NamedTuple):
    """One fitted model.

    ``values`` and ``covariance`` span all columns, and ``rmse`` is from leave-one-out validation.
    """

    basis: Basis
    degree: int
    prior_exponent: float
    columns: np.ndarray
    values: np.ndarray
    covariance: np.ndarray
    rmse: float
    evidence: float = np.nan


def _expand_to_all_columns(
    data: RegressionData, columns: np.ndarray, values: np.ndarray, covariance: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Embed the leading ``values`` and ``covariance``, which belong to ``columns``, in the full basis."""
    selector = np.eye(data.design.shape[1])[columns]
    count = len(columns)
    return values[:count] @ selector, selector.T @ covariance[:count, :count] @ selector


def _fit_ridge(
    data: RegressionData, basis: Basis, degree: int, prior_exponent: float, columns: np.ndarray | None = None
) -> _CandidateFit:
    columns = data.basis.find_columns(basis) if columns is None else columns
    design, scales, groups = data.build_ridge_system(columns, degree, prior_exponent)
    values = data.values - data.values.mean()
    max_scale = _MAX_PRIOR_SCALE_UNDERDETERMINED if design.shape[1] + 1 >= len(values) else _MAX_PRIOR_SCALE
    fit = fit_bayesian_ridge(
        design, values, groups, min_variance_ratio=1.0, max_variance_ratio=max_scale, constraint_count=1
    )
    leverage = np.sum(design @ fit.covariance * design, axis=1) / fit.noise + 1 / len(values)
    residuals = (values - design @ fit.coefficients) / np.maximum(1 - leverage, 1e-9)
    expanded = _expand_to_all_columns(
        data, columns, fit.coefficients * scales, fit.covariance * np.outer(scales, scales)
    )
    return _CandidateFit(
        basis, degree, prior_exponent, columns, *expanded, float(np.sqrt(np.mean(residuals**2))), fit.evidence
    )


def _fit_unregularized(data: RegressionData, basis: Basis) -> _CandidateFit:
    """Fit by least squares, with the degree in composition selected by cross-validation."""
    columns = data.find_identifiable_columns(basis)
    design = data.design[:, columns]
    best_fit, best_degree = fit_least_squares(np.c_[design, data.independent_free_columns], data.values), 1
    for degree in range(2, min(len(data.composition_monomials) + 1, _MAX_LEAST_SQUARES_DEGREE) + 1):
        nuisance_columns = data.get_nuisance_columns(degree)
        if (
            len(design) > len(columns) + nuisance_columns.shape[1] + MIN_EXCESS_CELLS
            and find_independent_columns(design, nuisance_columns).all()
        ):
            fit = fit_least_squares(np.c_[design, nuisance_columns], data.values)
            if fit.rmse < _DEGREE_RMSE_RATIO * best_fit.rmse:
                best_fit, best_degree = fit, degree
    expanded = _expand_to_all_columns(data, columns, best_fit.coefficients, best_fit.covariance)
    return _CandidateFit(basis, best_degree, 1.0, columns, *expanded, best_fit.rmse)


def _fit_candidates(data: RegressionData, term_options: TermOptions) -> list[_CandidateFit]:
    basis = data.basis
    shell_counts = range(min(BASE_SHELL_COUNT, basis.shells, term_options.shells or BASE_SHELL_COUNT), basis.shells + 1)
    degrees = sorted({min(degree, len(data.composition_monomials) + 1) for degree in _COMPOSITION_DEGREES})
    cluster_counts = sorted(
        {min(cluster_count, len(basis.shapes)) for cluster_count in (*_CLUSTER_COUNTS, len(basis.shapes))}
    )
    bases = [
        replace(basis, shells=shell_count, shapes=basis.shapes[:cluster_count])
        for shell_count, cluster_count in product(shell_counts, cluster_counts)
    ]
    return [_fit_ridge(data, *settings) for settings in product(bases, degrees, _PRIOR_EXPONENTS)]


def _draw_committee(
    selected_fit: _CandidateFit, candidate_fits: list[_CandidateFit], cell_count: int, rng: np.random.Generator
) -> np.ndarray:
    """Return the deviations from ``selected_fit`` of models that are drawn according to their evidence.

    All candidates are misspecified, so the log evidence is divided by its standard error between data sets, which grows
    as the square root of ``cell_count``. Otherwise a large data set would exclude a model that predicts almost equally
    well.
    """
    evidence = np.array([fit.evidence for fit in candidate_fits])
    weights = np.exp((evidence - evidence.max()) / max(1, np.sqrt(cell_count / 2)))
    drawn_indices = np.cumsum(weights / weights.sum()).searchsorted((np.arange(COMMITTEE_SIZE) + 0.5) / COMMITTEE_SIZE)
    deviations = []
    for index, count in zip(*np.unique(drawn_indices, return_counts=True), strict=True):
        fit = candidate_fits[index]
        truncation_errors = sample_truncation_errors(
            fit.covariance, np.setdiff1d(fit.columns, selected_fit.columns), count, rng
        )
        deviations.append(fit.values - selected_fit.values + truncation_errors)
    return rng.permutation(np.vstack(deviations))


def describe_terms(basis: Basis) -> str:
    """Return a summary of the terms, such as "2 shells, 1 triplet"."""
    counts = {"shell": basis.shells} | {
        name: sum(len(orbit) == edge_count for orbit in basis.shapes)
        for name, edge_count in (("triplet", 3), ("quadruplet", 6))
    }
    return ", ".join(f"{count} {name}" + ("s" if count > 1 else "") for name, count in counts.items() if count)


def select_model(
    data: RegressionData, term_options: TermOptions, *, per_atom_factor: float = 1.0, sufficient_r2: float | None = None
) -> FitResult:
    """Select and fit the model that ``term_options`` allows. ``per_atom_factor`` converts a value to eV/atom.

    Shells beyond the second are excluded if a model without them reaches a cross-validated R2 of ``sufficient_r2``.
    """
    candidate_fits = _fit_candidates(data, term_options)
    allowed_fits = [
        fit
        for fit in candidate_fits
        if term_options.shells in (None, fit.basis.shells) and (term_options.allows_clusters or not fit.basis.shapes)
    ]
    short_range_fits = [fit for fit in allowed_fits if fit.basis.shells <= BASE_SHELL_COUNT]
    if sufficient_r2 is not None and any(
        fit.rmse**2 <= (1 - sufficient_r2) * data.values.var() for fit in short_range_fits
    ):
        allowed_fits = short_range_fits
    best_evidence = max(fit.evidence for fit in allowed_fits)
    competitive_fits = [fit for fit in allowed_fits if fit.evidence >= best_evidence - _LOG_EVIDENCE_THRESHOLD]
    simplest_fit = min(
        competitive_fits,
        key=lambda fit: (len(fit.columns) + data.get_nuisance_columns(fit.degree).shape[1], -fit.evidence),
    )
    columns = data.find_identifiable_columns(simplest_fit.basis)
    identifiable_terms = [data.basis.terms[group] for group in data.basis.term_indices[columns]]
    site_terms = tuple(site_term for site_term in simplest_fit.basis.site_features if site_term in identifiable_terms)
    basis = replace(
        simplest_fit.basis,
        site_features=site_terms,
        shapes=tuple(orbit for orbit in simplest_fit.basis.shapes if orbit in identifiable_terms),
    )
    selected_fit = _fit_ridge(data, basis, simplest_fit.degree, simplest_fit.prior_exponent, columns)
    is_overdetermined = len(data.values) >= len(columns) + data.independent_free_columns.shape[1] + 1 + MIN_EXCESS_CELLS
    is_exact = selected_fit.rmse <= _EXACT_FIT_TOLERANCE * data.values.std()
    if is_overdetermined and (is_exact or (term_options.shells and not basis.shapes and not basis.site_features)):
        selected_fit = _fit_unregularized(data, basis)
    max_site_term = np.abs(selected_fit.values[get_site_term_mask(data.basis)]).max(initial=0)
    if is_exact and max_site_term <= _EXACT_FIT_TOLERANCE * np.abs(selected_fit.values).max():
        basis = replace(basis, site_features=())
    pair_fit = (
        _fit_ridge(data, replace(basis, shapes=()), selected_fit.degree, selected_fit.prior_exponent)
        if basis.shapes
        else selected_fit
    )
    # R2 is relative to a fit on composition alone, so that it measures the ordering energy.
    baseline_rmse = fit_least_squares(
        np.c_[data.get_nuisance_columns(selected_fit.degree), np.zeros(len(data.values))], data.values
    ).rmse
    r2 = [
        1 - fit.rmse**2 / baseline_rmse**2 if baseline_rmse > 1e-13 * abs(data.values).max() else 1.0
        for fit in (pair_fit, selected_fit)
    ]
    diagnostics: dict[str, object] = {
        "r2": r2[0],
        "rmse_meV_per_atom": 1e3 * selected_fit.rmse * per_atom_factor,
        "terms": describe_terms(basis),
        "chosen_shells": term_options.shells is None,
        "composition_degree": selected_fit.degree,
    }

    if basis.shapes:
        diagnostics["r2_expansion"] = r2[1]
    committee = _draw_committee(selected_fit, candidate_fits, len(data.values), np.random.default_rng(0))
    notes = []
    best_fit = max(candidate_fits, key=lambda fit: fit.evidence)
    if (
        sufficient_r2 is None
        and not is_exact
        and best_fit.rmse < _REPORTED_RMSE_RATIO * selected_fit.rmse
        and best_fit.evidence > best_evidence + _LOG_EVIDENCE_THRESHOLD
    ):
        notes.append(
            f"A model with {describe_terms(best_fit.basis)} fits these energies better: its cross-validated RMSE is "
            f"{1e3 * best_fit.rmse * per_atom_factor:.2g} meV/atom, against "
            f"{1e3 * selected_fit.rmse * per_atom_factor:.2g}. The "
            "error bars include the difference. Omit `shells` and `many_body` to select it."
        )
    return FitResult(
        data.basis, basis, selected_fit.values, selected_fit.covariance, committee, diagnostics, tuple(notes)
    )
