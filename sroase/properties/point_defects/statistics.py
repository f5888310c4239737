"""The mean and standard deviation of site energies, and their standard errors between cells of one alloy.

Sites have common neighbors and the composition is fixed, so std / sqrt(N) overestimates the error severalfold. Instead,
a lattice model is fitted to the energies and evaluated on shuffled cells. The variances from site sampling and from the
chemical potentials are added.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sroase.properties.point_defects.environments import LocalEnvironments, multiply_columns
from sroase.properties.regression import (
    MAX_COMPOUND_SITES,
    compute_scaled_residuals,
    fit_blocks,
    mask_unsupported_blocks,
)

_SHUFFLE_COUNT = 100
_CORRELATED_FRACTION = 0.3  # Of the residual variance, mostly from common bonds. Each residual then affects four sites.


class Summary(NamedTuple):
    """The ``mean`` and standard deviation (``spread``) of a group of ``sites``, with standard errors, in eV."""

    sites: int
    mean: float
    error: float
    spread: float
    spread_error: float


class SoluteReference(NamedTuple):
    """The mask of the reference ``sites`` of a solute.

    On a site of species n, it replaces the species ``replaced[n]``.
    """

    sites: np.ndarray
    replaced: np.ndarray

    def _average_energies(self, energies: np.ndarray, is_same_species: np.ndarray) -> float:
        is_reference = is_same_species & self.sites
        return float(energies[is_reference if is_reference.any() else is_same_species].mean())

    def average_by_species(
        self, energies: np.ndarray, kind_indices: np.ndarray, species: np.ndarray
    ) -> dict[str, float]:
        """Return the mean reference energy per replaced species, over all its sites if none is a reference."""
        replaced = self.replaced[kind_indices]
        return {str(species[kind]): self._average_energies(energies, replaced == kind) for kind in np.unique(replaced)}

    def subtract_from(self, energies: np.ndarray, kind_indices: np.ndarray) -> np.ndarray:
        """Return ``energies`` relative to the mean reference energy of the replaced species."""
        references = [self._average_energies(energies, self.replaced[kind_indices] == kind) for kind in self.replaced]
        return energies - np.array(references)[kind_indices]


@dataclass(frozen=True)
class SiteSpectrum:
    """The ``energies`` of all sites, with masks of those where the defect ``is_stable`` and that were calculated.

    ``kind_indices`` gives each site's species or interstitial kind. A calculated site represents ``weights`` sites, and
    has the cross-validation error ``residuals``. Solute energies are relative to ``reference``. Vacancy energies
    include chemical potentials with the covariance ``potential_covariance``.
    """

    energies: np.ndarray
    is_stable: np.ndarray
    is_calculated: np.ndarray
    classes: np.ndarray
    kind_indices: np.ndarray
    regions: np.ndarray
    weights: np.ndarray
    residuals: np.ndarray
    reference: SoluteReference | None = None
    potential_covariance: np.ndarray | None = None


def _encode_one_hot(labels: np.ndarray, count: int) -> np.ndarray:
    return (labels[:, None] == np.arange(count)).astype(float)


def build_chemical_features(
    environments: LocalEnvironments,
    types: np.ndarray,
    kind_indices: np.ndarray,
    regions: np.ndarray,
    restored_fraction: float = 0.0,
) -> list[np.ndarray]:
    """Return the feature blocks of ``types``, minus ``restored_fraction`` of the mean central bonds."""
    shells, central_bonds, bonds = environments.compute_chemical_features(types)
    blocks = [*shells, *(block - restored_fraction * block.mean(axis=0) for block in central_bonds), *bonds]
    kind_columns = _encode_one_hot(
        kind_indices, len(environments.species) if environments.is_substitutional else kind_indices.max() + 1
    )
    region_columns = _encode_one_hot(regions, regions.max() + 1)
    if not environments.is_substitutional:
        blocks = [multiply_columns(kind_columns, block) for block in blocks]
    return [kind_columns, region_columns, multiply_columns(kind_columns, region_columns), *blocks]


def _iter_shuffled_cells(
    spectrum: SiteSpectrum,
    environments: LocalEnvironments,
    mixing_groups: list[np.ndarray],
    correlated_fraction: float,
    seed: int,
) -> Iterator[tuple[np.ndarray, ...]]:
    """Yield the modeled energies, kind indices and configuration of cells shuffled within each of ``mixing_groups``."""
    rng, rows = np.random.default_rng(seed), np.flatnonzero(spectrum.is_calculated & spectrum.is_stable)
    rows = rows[np.unique(spectrum.classes[rows], return_index=True)[1]]

    def shuffle_types() -> tuple[np.ndarray, np.ndarray]:
        types = environments.types.copy()
        for sites in mixing_groups:
            types[sites] = rng.permutation(types[sites])
        return types, types if environments.is_substitutional else spectrum.kind_indices

    blocks = [
        block[rows]
        for block in build_chemical_features(environments, environments.types, spectrum.kind_indices, spectrum.regions)
    ]
    supported_blocks = mask_unsupported_blocks(
        blocks[1:], build_chemical_features(environments, *shuffle_types(), spectrum.regions)[1:]
    )
    fit = fit_blocks(blocks[0], supported_blocks, spectrum.energies[rows])
    fit_residuals = compute_scaled_residuals(fit, blocks, spectrum.energies[rows], len(rows))
    strata = spectrum.regions * (spectrum.kind_indices.max() + 1) + (
        0 if environments.is_substitutional else spectrum.kind_indices
    )
    squares, counts = (np.bincount(strata[rows], values, strata.max() + 1) for values in (fit_residuals**2, None))
    noise = np.sqrt(squares / np.maximum(counts, 1))[strata]
    # A vacancy removes its central bonds, and the chemical potential restores half of the mean atom's bonds.
    restored_fraction = 0.0 if spectrum.potential_covariance is None else 0.5
    for _ in range(_SHUFFLE_COUNT):
        types, kind_indices = shuffle_types()
        features = build_chemical_features(environments, types, kind_indices, spectrum.regions, restored_fraction)
        energies = np.hstack(features) @ fit.coefficients
        independent_noise = rng.standard_normal(len(kind_indices))
        correlated_noise = environments.sum_over_first_shell(rng.standard_normal(len(types)))
        energies += noise * (
            (1 - correlated_fraction) ** 0.5 * independent_noise + correlated_fraction**0.5 * correlated_noise
        )
        if spectrum.reference is not None:
            energies = spectrum.reference.subtract_from(energies, kind_indices)
        yield energies, kind_indices, types


SiteGroup = tuple[int | None, tuple[int, ...] | None]  # A kind index and a tuple of regions. None selects all.


def summarize_groups(
    spectrum: SiteSpectrum,
    environments: LocalEnvironments,
    mixing_groups: list[np.ndarray],
    groups: list[SiteGroup],
    designed_shell_count: int,
    seed: int,
) -> list[Summary]:
    """Return the summary of each group, for a cell whose order is fixed in ``designed_shell_count`` shells."""

    def get_group_mask(kind_indices: np.ndarray, group: SiteGroup) -> np.ndarray:
        mask = spectrum.is_stable if group[0] is None else spectrum.is_stable & (kind_indices == group[0])
        return mask if group[1] is None else mask & np.isin(spectrum.regions, group[1])

    def compute_moments(values: np.ndarray) -> tuple[float, float]:
        return (values.mean(), values.std()) if len(values) else (math.nan, math.nan)

    replica_variances, distinct_count = np.zeros((len(groups), 2)), environments.distinct_atom_count
    is_mixed = any(np.ptp(environments.types[sites]) for sites in mixing_groups)
    if is_mixed and distinct_count > MAX_COMPOUND_SITES and (spectrum.is_calculated & spectrum.is_stable).any():
        rows, order_rows = [], []
        for energies, kind_indices, types in _iter_shuffled_cells(
            spectrum, environments, mixing_groups, 0.0 if designed_shell_count else _CORRELATED_FRACTION, seed
        ):
            rows.append(np.ravel([compute_moments(energies[get_group_mask(kind_indices, group)]) for group in groups]))
            order_rows.append([1.0, *environments.count_unlike_bonds(types, designed_shell_count)])
        # Remove the variance explained by the designed shells, whose order is fixed.
        moment_table, design = np.ma.masked_invalid(rows), np.array(order_rows)[:, : _SHUFFLE_COUNT // 2]
        moment_table = (moment_table - moment_table.mean(axis=0)).filled(0)
        coefficients, _, rank, _ = np.linalg.lstsq(design, moment_table, rcond=None)
        residual_squares = ((moment_table - design @ coefficients) ** 2).sum(axis=0)
        replica_variances = residual_squares.reshape(-1, 2) / (_SHUFFLE_COUNT - rank)
        # A periodic repeat has the variance of its repeating unit.
        replica_variances *= len(environments.host) / distinct_count
    return [
        _summarize_group(spectrum, get_group_mask(spectrum.kind_indices, group), *variances)
        for group, variances in zip(groups, replica_variances, strict=True)
    ]


def _summarize_group(spectrum: SiteSpectrum, mask: np.ndarray, mean_variance: float, std_variance: float) -> Summary:
    """Summarize one group.

    The sampling variance, by the difference estimator, is added to the variances between cells.
    """
    if not (count := int(mask.sum())):
        return Summary(0, *[math.nan] * 4)
    mean, site_weights = float(spectrum.energies[mask].mean()), mask / count
    deviations, unsampled_weights = spectrum.energies - mean, spectrum.weights - 1
    # Corrects the shrinkage of regression estimates.
    square_residuals = deviations**2 - (deviations - spectrum.residuals) ** 2
    std = math.sqrt(
        max(site_weights @ (deviations**2 + unsampled_weights * square_residuals), site_weights @ deviations**2)
    )

    def compute_sampling_variance(terms: np.ndarray) -> float:
        return float((np.bincount(spectrum.classes, terms * np.sqrt(unsampled_weights * spectrum.weights)) ** 2).sum())

    reference_weights = 0 if spectrum.reference is None else spectrum.reference.sites / spectrum.reference.sites.sum()
    std_weights = site_weights / max(std, 1e-12)
    mean_variance += compute_sampling_variance((site_weights - reference_weights) * spectrum.residuals)
    std_variance += compute_sampling_variance(std_weights * square_residuals / 2)
    if spectrum.potential_covariance is not None:
        mean_gradient, std_gradient = (
            np.bincount(spectrum.kind_indices, weights, len(spectrum.potential_covariance))
            for weights in (site_weights, std_weights * deviations)
        )
        mean_variance += mean_gradient @ spectrum.potential_covariance @ mean_gradient
        std_variance += std_gradient @ spectrum.potential_covariance @ std_gradient
    return Summary(count, mean, math.sqrt(max(mean_variance, 0)), std, math.sqrt(max(std_variance, 0)))
