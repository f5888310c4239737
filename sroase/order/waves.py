"""Concentration waves: the dominant wave of a configuration, its ordered phase, and its intensity during a run.

A wave assigns each species a weight w, with mean 0 and variance 1 over the N sites. Its intensity is |sum of w exp(2 pi
i hkl . x)|^2 / N, which is 1 in a random alloy. All intensities sum to N, so an intensity divided by N is the fraction
of the variance that the wave explains.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from ase import Atoms
from ase.geometry import minkowski_reduce

from sroase.core.observer import Observer
from sroase.order.phases import PHASE_SEPARATION, PHASES, format_wave_vector
from sroase.order.site_grid import SiteGrid
from sroase.structure.sites import encode_site_species

_FALSE_POSITIVE_RATE = 1e-3  # The probability that a random alloy has a significant wave.
_MAX_PEAKS = 400  # The number of peaks used to identify the phase.
# Cycles per bond length: the shift of a peak by domains about 7 bonds wide. Ordering wave vectors are farther apart.
_DOMAIN_PEAK_SHIFT = 0.14
_MAX_SEPARATION_WAVENUMBER = 0.4  # Cycles per bond length. Thinner layers count as a superstructure.
_QUARTER_SKEWNESS = 2 / 3**0.5  # The skewness of a 1:3 site pattern. That of a 1:1 pattern is zero.


def select_crest_species(weights: np.ndarray) -> np.ndarray:
    """Return a mask of the species enriched at the maxima of a wave with these ``weights``: the minority side."""
    return weights > weights.max() / 3


class OrderingPattern(NamedTuple):
    """The ``phase`` formed by the significant waves, and its wave vector ``hkl`` (zero for phase separation).

    ``values`` is the sum of these waves on each site. ``skewness`` measures the imbalance of its two site classes.
    """

    phase: str
    hkl: np.ndarray
    values: np.ndarray
    skewness: float


@dataclass(frozen=True, eq=False)
class Spectrum:
    """The concentration waves for one set of species ``weights``, at the atomic ``fractions``.

    ``intensities`` is the mean over the configurations, flattened as in `SiteGrid.get_hkl`. ``amplitudes`` are those of
    the last configuration, per basis site.
    """

    grid: SiteGrid
    fractions: np.ndarray
    weights: np.ndarray
    intensities: np.ndarray
    amplitudes: np.ndarray

    @cached_property
    def peaks(self) -> np.ndarray:
        """The flat indices of the strongest waves, by decreasing intensity."""
        count = min(_MAX_PEAKS, len(self.intensities))
        indices = np.argpartition(-self.intensities, count - 1)[:count]
        return indices[np.argsort(-self.intensities[indices], kind="stable")]

    @property
    def noise(self) -> float:
        """The intensity that the strongest wave of a random alloy exceeds with probability `_FALSE_POSITIVE_RATE`."""
        from scipy.special import gammainccinv

        return float(
            gammainccinv(self.grid.shape[0] * (len(self.weights) - 1), _FALSE_POSITIVE_RATE / len(self.intensities))
        )

    @cached_property
    def pattern(self) -> OrderingPattern:
        """The phase whose wave vector star contains the largest significant intensity."""
        from scipy.fft import ifftn

        grid, axes = self.grid, self.grid.axes
        significant = self.peaks[self.intensities[self.peaks] >= min(self.noise, self.intensities.max() / 2)]
        hkl, phases = grid.get_hkl(significant), PHASES.get(axes.name, ())
        # Phase separation has the longest wavelengths of the cell, in phase on all basis sites.
        max_period = np.linalg.norm(grid.periods @ axes.cell, axis=1).max(initial=0) / axes.bond
        system_size = max_period if len(grid.periods) == 3 else len(grid.atoms) ** (1 / 3)
        is_long_wave = axes.get_bragg_distances(hkl) < np.clip(
            1.5 / system_size, _DOMAIN_PEAK_SHIFT, _MAX_SEPARATION_WAVENUMBER
        )
        basis_amplitudes = self.amplitudes.reshape(len(grid.basis), -1)[:, significant]
        is_long_wave &= np.abs(basis_amplitudes.sum(axis=0)) ** 2 >= 0.99 * (np.abs(basis_amplitudes) ** 2).sum(axis=0)
        stars = [
            (axes.get_star(np.array(phase.waves[0])), _DOMAIN_PEAK_SHIFT if phase.special else 1e-6) for phase in phases
        ]
        stars.append((axes.get_star(hkl[0]), 1e-6))
        star_masks = [
            ~is_long_wave & (axes.get_bragg_distances(hkl[:, None] - star).min(axis=1) < tolerance)
            for star, tolerance in stars
        ]
        best_index = (
            int(np.argmax([self.intensities[significant[mask]].sum() for mask in (is_long_wave, *star_masks)])) - 1
        )

        filtered = np.zeros_like(self.amplitudes)
        selected = significant[is_long_wave if best_index < 0 else ~is_long_wave]
        filtered.reshape(len(filtered), -1)[:, selected] = self.amplitudes.reshape(len(filtered), -1)[:, selected]
        values = ifftn(filtered, axes=(1, 2, 3)).real.ravel()[grid.grid_indices].astype(float)
        skewness = float(abs(np.mean(values**2 * values)) / max(np.mean(values**2) ** 1.5, 1e-30))
        if best_index < 0:
            return OrderingPattern(PHASE_SEPARATION, np.zeros(3), values, skewness)
        wave = stars[best_index][0][0]
        same_wave_phases = [
            phase for phase, (star, _) in zip(phases, stars, strict=False) if np.allclose(star[0], wave)
        ]
        matching_phases = [
            phase for phase in same_wave_phases if (len(phase.waves) > 1) == (skewness > _QUARTER_SKEWNESS / 2)
        ] or same_wave_phases
        return OrderingPattern(
            matching_phases[0].name if matching_phases else f"{format_wave_vector(wave)} superstructure",
            wave,
            values,
            skewness,
        )


def find_spectra(grid: SiteGrid, configurations: Sequence[np.ndarray], species_count: int) -> list[Spectrum]:
    """Return the spectra of ``configurations``, each an array of species indices for the atoms of ``grid``.

    There is one spectrum for each distinct peak of a species. Its weights are the leading eigenvector of the
    species-species intensity matrix at that peak.
    """
    from scipy.fft import fftn

    site_count, basis_size = len(grid.atoms), len(grid.basis)
    sample_fractions = np.array([np.bincount(types, minlength=species_count) for types in configurations]) / site_count
    fractions = sample_fractions.mean(axis=0)
    present = np.flatnonzero(fractions)
    if len(present) < 2:
        return []
    sqrt_fractions = np.sqrt(fractions[present])
    independent_species = present[:-1]  # The field of the last species is minus the sum of the others.
    fields = [
        [
            grid.map_to_grid((types == species_index) - np.float32(composition[species_index]))
            for species_index in independent_species
        ]
        for types, composition in zip(configurations, sample_fractions, strict=True)
    ]
    amplitudes = fftn(np.array(fields), axes=(3, 4, 5), overwrite_x=True)
    amplitudes = np.concatenate([amplitudes, -amplitudes.sum(axis=1, keepdims=True)], axis=1)
    flat_amplitudes = amplitudes.reshape(*amplitudes.shape[:3], -1)
    modes = []
    for peak in {
        int(_compute_mean_power(flat_amplitudes[:, species_index]).argmax())
        for species_index in range(len(present) if len(independent_species) > 1 else 1)
    }:
        peak_amplitudes = flat_amplitudes[..., peak] / sqrt_fractions[:, None]
        mode = (
            np.linalg.eigh(np.einsum("tib,tjb->ij", peak_amplitudes, peak_amplitudes.conj()).real)[1][:, -1]
            / sqrt_fractions
        )
        modes.append(mode * np.sign(mode[np.abs(mode).round(5).argmax()]))
    spectra = []
    for mode in modes:
        weights = np.zeros(species_count)
        weights[present] = mode
        mode_amplitudes = np.tensordot(mode.astype(np.float32), flat_amplitudes, (0, 1))
        intensities = _compute_mean_power(mode_amplitudes) * (basis_size / site_count)
        spectra.append(Spectrum(grid, fractions, weights, intensities, mode_amplitudes[-1].reshape(grid.shape)))
    return spectra


def _compute_mean_power(amplitudes: np.ndarray) -> np.ndarray:
    """Return the squared amplitudes, averaged over configurations (axis 0) and summed over the basis (axis 1)."""
    return (amplitudes.real**2 + amplitudes.imag**2).sum(axis=(0, 1)) / len(amplitudes)


class ConcentrationWave(Observer):
    """The fraction of the total intensity in the wave vectors ``waves``, for ``species`` with these ``weights``.

    For a complete star this is the squared order parameter, which is 1 in perfect B2, L1_0 or L1_2.
    """

    def __init__(self, grid: SiteGrid, waves: np.ndarray, species: Sequence[str], weights: np.ndarray) -> None:
        self.grid, self.species, self._weights = grid, species, weights.astype(np.float32)
        angles = 2 * np.pi * waves @ grid.get_positions(grid.grid_indices).T
        on_basis = grid.grid_indices // np.prod(grid.shape[1:]) == np.arange(len(grid.basis))[:, None, None]
        projections = (np.vstack([np.cos(angles), np.sin(angles)]) * on_basis).reshape(-1, len(grid.atoms))
        projections -= projections.mean(axis=1, keepdims=True)  # Removes the mean composition.
        self._projections = (projections * len(grid.basis) ** 0.5 / len(grid.atoms)).astype(np.float32)

    def compute_intensity_fraction(self, types: np.ndarray) -> float:
        """Return the intensity fraction of ``types``, the species indices of the atoms of the grid."""
        amplitudes = self._projections @ self._weights.take(types)
        return float(amplitudes @ amplitudes)

    def measure(self, atoms: Atoms) -> float:
        return self.compute_intensity_fraction(encode_site_species(atoms, self.grid.atoms, self.species))


def get_longest_waves(grid: SiteGrid) -> np.ndarray:
    """Return the longest waves along each axis of a periodic cell, with both signs. They detect phase separation."""
    waves = np.linalg.inv(minkowski_reduce(grid.periods @ grid.axes.cell)[0]).T @ grid.axes.cell.T
    return np.vstack([waves, -waves])
