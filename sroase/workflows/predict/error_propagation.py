"""Propagation of the errors of the interactions to alpha, and selection of the cells that would reduce them."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from ase import Atoms

from sroase.core.statistics import estimate_standard_error
from sroase.core.warning import capture_warnings
from sroase.fitting.fit_result import decompose_covariance
from sroase.fitting.response import CanonicalEnsemble, compute_alpha_response, compute_alpha_series
from sroase.lattice.shells import find_extended_shells
from sroase.models.expansion.site_features import count_required_shells
from sroase.models.expansion.terms import CellExpansion
from sroase.models.interactions import TEMPERATURE_SLOPE, PairInteractions
from sroase.models.nimm import compute_kT
from sroase.order.pairs import iter_pairs
from sroase.structure.sites import encode_site_species, set_types
from sroase.workflows.predict.alloy import Alloy, Size

DEFAULT_NEXT_CELL_COUNT = 8

_SITE_COUNT = 500  # Of the cell for error propagation. The errors depend only weakly on it.
_SAMPLE_COUNTS = (100, 400, 3000)  # For the linear response: the absolute minimum, then the target range.
_MAX_CLUSTER_EVALUATIONS = 50_000_000  # Over all samples.
_NEGLIGIBLE_DEVIATION = 1e-5  # In kT. Smaller deviations indicate an exact fit.
_FROZEN_DEVIATION = 0.02  # In kT. Smaller deviations do not change a frozen cell.
_LINEAR_RESPONSE_LIMIT = 0.02  # In alpha. Above this error, committee members are sampled explicitly.
_DISAGREEMENT_THRESHOLD = 0.03  # In alpha. Above this error, a note reports the disagreement.
_SAMPLED_MEMBER_COUNT = 16
_EQUILIBRATION_SWEEPS, _PRODUCTION_SWEEPS = 40, 100  # Per sampled committee member.
_NEXT_CELL_SITES = 48  # About the smallest cell that resolves four shells, and affordable in DFT.


class FitErrors(NamedTuple):
    """Standard errors of alpha, (S, K, K), from the statistical ``noise`` of a fit and from ``model`` selection."""

    noise: np.ndarray
    model: np.ndarray
    notes: tuple[str, ...] = ()


@dataclass(frozen=True)
class ModelCommittee:
    """Interactions on one cell, over all candidate terms of their fit. The deviations are as in `Uncertainty`."""

    atoms: Atoms
    terms: CellExpansion
    species_counts: np.ndarray
    values: np.ndarray
    noise: np.ndarray
    member_deviations: np.ndarray
    rng: np.random.Generator

    @classmethod
    def from_interactions(
        cls, alloy: Alloy, interactions: PairInteractions, size: Size, shells: int
    ) -> "ModelCommittee":
        model_basis, values = interactions.coefficients()
        if (uncertainty := interactions.uncertainty) is not None:
            candidate_basis, noise, deviations = uncertainty.basis, uncertainty.noise, uncertainty.committee
        else:
            errors = np.nan_to_num(interactions.stderr[:, *np.triu_indices(len(model_basis.species), 1)]).ravel()
            correlation = np.eye(len(errors)) if interactions.correlation is None else interactions.correlation
            noise = np.pad(decompose_covariance(correlation) * errors, ((0, 0), (0, len(values) - len(errors))))
            candidate_basis, deviations = model_basis, np.zeros((1, len(values)))
        atoms, options = alloy.build_random_cell(size)
        required_shells = max(model_basis.required_shell_count, shells)
        with capture_warnings(silent=True):
            cell_shells = find_extended_shells(
                atoms,
                required_shells,
                extra_count=max(candidate_basis.required_shell_count - required_shells, 0),
                **options,
            )
        basis = replace(  # User-defined shells may be fewer than those of the fit.
            candidate_basis,
            shells=min(candidate_basis.shells, len(cell_shells)),
            site_features=tuple(
                site_term
                for site_term in candidate_basis.site_features
                if count_required_shells(site_term) <= len(cell_shells)
            ),
            shapes=tuple(orbit for orbit in candidate_basis.shapes if max(orbit) <= len(cell_shells)),
        )
        padded_values, columns = np.zeros(len(basis.term_indices)), candidate_basis.find_columns(basis)
        padded_values[basis.find_columns(model_basis)] = values
        species_counts = np.bincount(
            encode_site_species(atoms, cell_shells.sites, basis.species), minlength=len(basis.species)
        )
        terms, rng = CellExpansion(basis, atoms, cell_shells), np.random.default_rng(alloy.seed)
        return cls(atoms, terms, species_counts, padded_values, noise[:, columns], deviations[:, columns], rng)

    def create_ensemble(self, kT: float, shift: np.ndarray | float = 0.0) -> CanonicalEnsemble:
        """Return the canonical ensemble of the coefficients ``values + shift``."""
        return CanonicalEnsemble(self.terms, self.values + shift, self.species_counts, kT, self.rng)


def propagate_fit_errors(
    alloy: Alloy,
    interactions: PairInteractions,
    size: Size,
    temperature_K: float,
    shell_count: int,
    sweeps: int,
    *,
    is_frozen: bool,
    linear_only: bool = False,
) -> FitErrors:
    """Return the errors of alpha due to ``interactions``, or NaN if those have no errors.

    In a cell that ``is_frozen`` the linear response vanishes, although committee members may still differ. With
    ``linear_only``, members are never sampled explicitly.
    """
    kT = compute_kT(temperature_K)
    zeros = np.zeros((shell_count, len(alloy.fractions), len(alloy.fractions)))
    if interactions.uncertainty is None and np.isnan(interactions.stderr).all():
        return FitErrors(zeros + np.nan, zeros + np.nan)
    reduced_size = np.minimum(size, alloy.choose_size(_SITE_COUNT)).tolist()
    committee = ModelCommittee.from_interactions(alloy, interactions, reduced_size, shell_count)
    if interactions.temperature_K and interactions.notes_at(temperature_K):
        drift = TEMPERATURE_SLOPE * np.log(temperature_K / interactions.temperature_K) * committee.values
        committee = replace(
            committee,
            member_deviations=committee.member_deviations
            + np.outer(np.resize([1, -1], len(committee.member_deviations)), drift),
        )
    method_error = float(interactions.diagnostics.get("alpha_method_error", 0))
    if max(np.abs(committee.noise).max(), np.abs(committee.member_deviations).max()) < _NEGLIGIBLE_DEVIATION * kT:
        return FitErrors(zeros, zeros + method_error)
    reported_entries = np.ix_(np.arange(shell_count), *[np.flatnonzero(committee.species_counts)] * 2)
    ensemble = committee.create_ensemble(kT)
    max_samples = _MAX_CLUSTER_EVALUATIONS // len(committee.terms.table.cluster_sites)
    configurations = ensemble.sample_configurations(
        max(_SAMPLE_COUNTS[0], min(int(np.clip(sweeps, *_SAMPLE_COUNTS[1:])), max_samples))
    )
    alpha_response = compute_alpha_response(committee.terms, configurations, kT)[reported_entries]
    noise = np.linalg.norm(alpha_response @ committee.noise.T, axis=-1)
    alpha_deviations = np.moveaxis(alpha_response @ committee.member_deviations.T, -1, 0)
    is_unlike = ~np.eye(len(alloy.fractions), dtype=bool)
    notes = []
    variance = np.mean(alpha_deviations**2, axis=0)
    is_nonlinear = is_frozen and np.abs(committee.member_deviations).max(axis=1).mean() > _FROZEN_DEVIATION * kT
    if not linear_only and (is_nonlinear or np.sqrt(variance[0, is_unlike].max()) > _LINEAR_RESPONSE_LIMIT):
        series = np.nan_to_num(compute_alpha_series(committee.terms, configurations))
        runs = (
            ensemble.shift_coefficients(shift).sample_configurations(_EQUILIBRATION_SWEEPS + _PRODUCTION_SWEEPS)
            for shift in committee.member_deviations[:_SAMPLED_MEMBER_COUNT]
        )
        alphas = np.array(
            [
                compute_alpha_series(committee.terms, run[_EQUILIBRATION_SWEEPS:]).mean(axis=0)[reported_entries]
                for run in runs
            ]
        )
        # Subtract the sampling variance of these short runs. Below that level, linear response is more accurate.
        errors = estimate_standard_error(series.reshape(len(configurations), -1))[0].reshape(series.shape[1:])[
            reported_entries
        ]
        sampling_variance = errors**2 * (1 + len(configurations) / _PRODUCTION_SWEEPS)
        mean_alpha = series.mean(axis=0)[reported_entries]
        variance = np.maximum(
            np.mean((alphas - mean_alpha) ** 2, axis=0) - sampling_variance, np.minimum(variance, sampling_variance)
        )
        notes = _describe_disagreement(alloy, interactions, np.r_[[mean_alpha], alphas][:, 0], np.sqrt(variance[0]))
    return FitErrors(noise, np.sqrt(variance + method_error**2), tuple(notes))


def _describe_disagreement(
    alloy: Alloy, interactions: PairInteractions, alphas: np.ndarray, alpha_std: np.ndarray
) -> list[str]:
    """Return a note if the first-shell ``alphas`` (models, K, K) have a large standard deviation ``alpha_std``."""
    label, i, j = max(iter_pairs(tuple(alloy.fractions), like=False), key=lambda pair: alpha_std[pair[1:]])
    if alpha_std[i, j] <= _DISAGREEMENT_THRESHOLD:
        return []
    low, high = alphas[:, i, j].min(), alphas[:, i, j].max()
    remedy = "Increase `cells` or `budget` to narrow the range, or use model='anneal', which selects no terms."
    if interactions.provenance.get("method") == "finished calculations":
        site_count = alloy.unit_site_count * int(np.prod(_choose_next_cell_size(alloy)))
        remedy = (
            f"To resolve this, calculate the {DEFAULT_NEXT_CELL_COUNT} cells of {site_count} sites whose energies the "
            "models disagree on most, and refit. Get them with --write-cells FILE or the result's next_cells()."
        )
    sign_note = ", so its sign is undetermined" if low < 0 < high else ""
    return [
        f"Models of comparable evidence disagree: first-shell alpha of {label} ranges from {low:.2f} to "
        f"{high:.2f}{sign_note}. The error bars include this. {remedy}"
    ]


def _choose_next_cell_size(alloy: Alloy) -> list[int]:
    size, heights = np.ones(3, dtype=int), 1 / alloy.unit_cell.cell.complete().reciprocal().lengths()
    while alloy.unit_cell.pbc.any() and alloy.unit_site_count * size.prod() < max(
        _NEXT_CELL_SITES, 2 / min(alloy.fractions.values())
    ):
        size[np.where(alloy.unit_cell.pbc, size * heights, np.inf).round(6).argmin()] += 1
    return size.tolist()


def select_next_cells(alloy: Alloy, interactions: PairInteractions, temperature_K: float, count: int) -> list[Atoms]:
    """Greedily select the ``count`` configurations of largest posterior energy variance among committee samples."""
    committee = ModelCommittee.from_interactions(alloy, interactions, _choose_next_cell_size(alloy), 1)
    kT = compute_kT(temperature_K)
    deviations = committee.member_deviations[: max(_SAMPLED_MEMBER_COUNT, count)]
    samples_per_ensemble = 1 + 2 * count // len(deviations)
    samples = [
        committee.create_ensemble(factor * kT, shift).sample_configurations(samples_per_ensemble, 5)
        for shift in deviations
        for factor in (1, 10)
    ]
    configurations = np.unique(np.vstack(samples), axis=0)
    totals = committee.terms.compute_features(configurations)
    totals -= totals.mean(axis=0)
    energy_deviations = (
        totals @ np.r_[committee.noise, committee.member_deviations / np.sqrt(len(committee.member_deviations))].T
    )
    noise_variance = (
        1e-3 * (interactions.diagnostics.get("rmse_meV_per_atom") or 0) * configurations.shape[1]
    ) ** 2 + 1e-12
    covariance = energy_deviations @ energy_deviations.T
    cells = []
    is_selected = np.zeros(len(configurations), dtype=bool)
    for _ in range(min(count, len(configurations))):
        best_index = np.where(is_selected, -np.inf, covariance.diagonal()).argmax()
        row = covariance[best_index]
        covariance -= np.outer(row, row) / (row[best_index] + noise_variance)
        is_selected[best_index] = True
        cells.append(committee.atoms.copy())
        set_types(cells[-1], committee.terms.shells.sites, committee.terms.basis.species, configurations[best_index])
    return cells
