"""Smoothed diffuse scattering: the Fourier transform of pair correlations, windowed where they fall to noise level.

The channels of a site are its occupation by each species and, optionally, that occupation times its displacement. Only
pair correlations enter, so the Bragg peaks of the average lattice are absent.
"""

from dataclasses import dataclass, replace
from itertools import product

import numpy as np
from ase.geometry import minkowski_reduce

from sroase.core.errors import InputError
from sroase.lattice.bragg import SITE_RADIUS
from sroase.order.scattering.sums import LatticeFrame, WaveVectorGrid
from sroase.order.site_grid import CrystalAxes, SiteGrid

_DEFAULT_LAG_COUNT = 8000  # Neighbors per site. This resolves a tenth of the distance between Bragg peaks.
_MAX_LAG_COUNT = 200_000  # The limit for a user-specified radius.
MIN_SITES = 250  # Total over all frames. With fewer, even strong order may be indistinguishable from noise.
_MAX_NOISE_RATIO = 4.0  # Relative to a random alloy. Stronger distant correlations indicate long-range order.
_ADJACENT_CELLS = np.array(list(product((-1, 0, 1), repeat=3)))


@dataclass(frozen=True, eq=False)
class PairSum:
    """The Fourier sum of ``table[m, a, b]``, the mean product per site of channels a and b at the lag ``lags[m]``.

    ``fractions`` are the atomic fractions, and ``displacement_covariances`` (K, 3, 3) is per species. ``noise[m]`` is
    the variance of a correlation relative to that of a single product. ``radius`` is the cutoff in angstrom.
    """

    lags: np.ndarray
    table: np.ndarray
    fractions: np.ndarray
    rotations: np.ndarray
    noise: np.ndarray
    radius: float = np.inf
    displacement_covariances: np.ndarray | None = None

    def compute_intensity(self, points: WaveVectorGrid, factors: np.ndarray) -> np.ndarray:
        """Return the intensity at ``points`` for the scattering ``factors`` (U, V, K).

        exp(i q . u) is expanded about its mean, the Debye-Waller factor. The first order retains correlations between
        sites. Higher orders (multiphonon scattering) are treated as incoherent.
        """
        amplitudes, multiphonon = factors, np.zeros(())
        if self.displacement_covariances is not None:
            q = 2 * np.pi * points.hkl
            q_dot_u_variance = np.einsum("uvi,kij,uvj->uvk", q, self.displacement_covariances, q)
            multiphonon = (
                np.abs(factors) ** 2 * (1 - np.exp(-q_dot_u_variance) * (1 + q_dot_u_variance))
            ) @ self.fractions
            damped = factors * np.exp(-q_dot_u_variance / 2)
            displacement_amplitudes = 1j * damped[..., None] * q[:, :, None]
            amplitudes = np.concatenate([damped, displacement_amplitudes.reshape(*factors.shape[:2], -1)], axis=-1)
        channel_sums = (points.sum(self.lags, self.table[:, a]) for a in range(self.table.shape[1]))
        terms = (
            amplitudes[..., a].conj() * (channel_sum * amplitudes).sum(axis=-1)
            for a, channel_sum in enumerate(channel_sums)
        )
        return sum(terms, multiphonon).real

    def estimate_relative_error(self, points: WaveVectorGrid) -> np.ndarray:
        """Return the relative error from residual speckle, which is largest at high-symmetry wave vectors."""
        operations = np.unique(np.concatenate([self.rotations, -self.rotations]), axis=0)
        terms = (
            points.transform(np.eye(3) - rotation).sum(self.lags, self.noise[:, None])[..., 0].real
            for rotation in operations
        )
        return np.sqrt(np.maximum(2 * sum(terms, np.zeros(())) / len(operations), 0))


def _evaluate_window(distances: np.ndarray, radius: float) -> np.ndarray:
    """Evaluate a flat-top window, which leaves the alpha of pairs within half of ``radius`` unchanged."""
    return np.sin(np.pi * np.clip(distances / radius, 0.5, 1)) ** 2 * (distances < radius)


def _enumerate_lags(grid: SiteGrid, radius: float) -> list[tuple[int, int, np.ndarray]]:
    """List the vectors shorter than ``radius`` for each ordered pair (start, end) of basis sites."""
    axes = grid.axes
    max_cell_offsets = (
        np.ceil(radius * np.linalg.norm(np.linalg.inv(axes.primitive @ axes.symmetrized_cell), axis=0)).astype(int) + 1
    )
    cells = (np.indices(2 * max_cell_offsets + 1).reshape(3, -1).T - max_cell_offsets) @ axes.primitive
    lags = []
    for start, end in product(range(len(grid.basis)), repeat=2):
        vectors = cells + grid.basis[end] - grid.basis[start]
        lags.append((start, end, vectors[np.linalg.norm(vectors @ axes.symmetrized_cell, axis=1) < radius]))
    return lags


def _reduce_periods(grid: SiteGrid) -> np.ndarray:
    """Return the Minkowski-reduced periods of the cell in angstrom, with zero rows for nonperiodic axes."""
    periods = np.zeros((3, 3))
    periods[: len(grid.periods)] = grid.periods @ grid.axes.symmetrized_cell
    return np.array(minkowski_reduce(periods, periods.any(axis=1))[0])


def _count_nearest_images(grid: SiteGrid, vectors: np.ndarray) -> np.ndarray:
    """Count the equally short periodic images of each vector. Zero if one is shorter or the vector leaves the grid."""
    shifts = np.unique(_ADJACENT_CELLS @ _reduce_periods(grid), axis=0)
    squared_length_changes = 2 * vectors @ grid.axes.symmetrized_cell @ shifts.T + (shifts**2).sum(axis=1)
    steps, open_axes = np.abs(vectors @ np.linalg.inv(grid.steps)), slice(len(grid.periods), 3)
    inside = (steps[:, open_axes] <= np.array(grid.shape[1:])[open_axes] / 2).all(axis=1)
    return (np.abs(squared_length_changes) < 1e-6).sum(axis=1) * (squared_length_changes > -1e-6).all(axis=1) * inside


def _get_max_distance(grid: SiteGrid) -> float:
    """Return an upper bound in angstrom on the distance between nearest periodic images."""
    return float(np.linalg.norm(_reduce_periods(grid))) / 2 * (1 + 1e-6) if len(grid.periods) == 3 else np.inf


class PairCorrelations:
    """Accumulates pair correlations over frames in constant memory.

    ``radius`` is the cutoff in angstrom, or None to select it from the data. The last of the ``species_count`` species
    is the vacancy. Distances are accumulated at the lattice constant of the first ``grid``.
    """

    def __init__(self, grid: SiteGrid, species_count: int, radius: float | None, *, displaced: bool) -> None:
        from scipy.spatial import KDTree

        self._axes: CrystalAxes = grid.axes
        site_volume = abs(np.linalg.det(grid.axes.primitive @ grid.axes.cell)) / len(grid.basis)
        default_radius, max_radius = (
            (3 * count * site_volume / (4 * np.pi)) ** (1 / 3) for count in (_DEFAULT_LAG_COUNT, _MAX_LAG_COUNT)
        )
        if radius is not None and radius > max_radius:
            raise InputError(
                f"smooth is {radius:g} A, and the limit is {max_radius:.0f} A. Use smooth=False to disable smoothing."
            )
        self._radius, self._max_distance = radius, radius or min(default_radius, _get_max_distance(grid))
        self._common_max_distance = self._max_distance  # The distance covered by all frames.
        vectors = np.vstack([pair_vectors for _, _, pair_vectors in _enumerate_lags(grid, self._max_distance)])
        duplicate_groups = KDTree(vectors @ grid.axes.symmetrized_cell).query_ball_point(
            vectors @ grid.axes.symmetrized_cell, SITE_RADIUS * grid.axes.bond / 2
        )
        self._lags = vectors[np.unique([min(group) for group in duplicate_groups])]
        self._tree = KDTree(self._lags @ grid.axes.symmetrized_cell)
        self._species_count, self._displaced, self._frame_count = species_count, displaced, 0
        channel_count = species_count * (4 if displaced else 1)
        self._sums, self._pair_counts = (
            np.zeros((len(self._lags), channel_count, channel_count)),
            np.zeros(len(self._lags)),
        )
        self._site_fractions, self._species_counts = np.zeros(len(self._lags)), np.zeros(species_count)

    def _find_lag_indices(self, vectors: np.ndarray) -> np.ndarray:
        """Return the lag index of each vector, or the number of lags if it matches none."""
        return self._tree.query(
            vectors @ self._axes.symmetrized_cell, distance_upper_bound=SITE_RADIUS * self._axes.bond
        )[1]

    def _compute_channels(self, frame: LatticeFrame) -> np.ndarray:
        channels = (frame.types == np.arange(self._species_count)[:, None]).astype(np.float32)
        if self._displaced:
            displacement_channels = channels[:, None] * frame.grid.displacements.T.astype(np.float32)
            channels = np.vstack([channels, displacement_channels.reshape(-1, len(frame.types))])
        return channels - channels.mean(axis=1, keepdims=True, dtype=float).astype(np.float32)

    def add(self, frame: LatticeFrame) -> None:
        """Accumulate the pair correlations of one frame with FFTs."""
        from scipy.fft import irfftn, rfftn

        grid = replace(frame.grid, axes=replace(frame.grid.axes, cell=self._axes.cell))
        shape, channels = grid.shape[1:], self._compute_channels(frame)
        active = np.flatnonzero(channels.any(axis=1))
        transforms = np.array([rfftn(grid.map_to_grid(channels[index]), axes=(1, 2, 3)) for index in active])
        occupancy_transform = rfftn(grid.map_to_grid(np.ones(len(grid.atoms))), axes=(1, 2, 3))
        for start, end, vectors in _enumerate_lags(grid, self._max_distance):
            lag_indices, image_counts = self._find_lag_indices(vectors), _count_nearest_images(grid, vectors)
            is_valid = (lag_indices < len(self._lags)) & (image_counts > 0)
            steps = (vectors[is_valid] - grid.basis[end] + grid.basis[start]) @ np.linalg.inv(grid.steps)
            grid_indices = np.ravel_multi_index(np.rint(steps).astype(int).T, shape, mode="wrap")
            lag_indices = lag_indices[is_valid]
            self._pair_counts[lag_indices] += (
                irfftn(occupancy_transform[start].conj() * occupancy_transform[end], shape)
                .ravel()[grid_indices]
                .round()
            )
            self._site_fractions[lag_indices] += 1 / len(grid.basis)
            for a, transform in zip(active, transforms, strict=True):
                sums = irfftn(transform[start].conj() * transforms[:, end], shape).reshape(len(transforms), -1)
                self._sums[lag_indices[:, None], a, active] += (sums[:, grid_indices] / image_counts[is_valid]).T
        self._species_counts += np.bincount(frame.types, minlength=self._species_count)
        self._frame_count += 1
        self._common_max_distance = self._radius or min(self._common_max_distance, _get_max_distance(grid))

    def drop_vacancy(self) -> None:
        """Remove the channels of the last species, after the last frame."""
        self._species_count -= 1
        channel_count = self._sums.shape[1]
        indices = np.r_[: self._species_count, self._species_count + 1 : channel_count - 3 * self._displaced]
        self._sums, self._species_counts = self._sums[:, indices][:, :, indices], self._species_counts[:-1]

    def _symmetrize(self, rotations: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """Return for each lag the mean product, the fraction of sites with it, its pair count and its star size."""
        sums = np.zeros_like(self._sums)
        pair_counts, site_fractions, stabilizer_sizes = np.zeros((3, len(self._lags)))
        channel_rotation, species_count = np.eye(sums.shape[1]), self._species_count
        for rotation in rotations:
            lag_indices = self._find_lag_indices(self._lags @ rotation.T)
            valid = np.flatnonzero(lag_indices < len(lag_indices))
            if self._displaced:
                channel_rotation[species_count:, species_count:] = np.kron(np.eye(species_count), rotation)
            sums[lag_indices[valid]] += channel_rotation @ self._sums[valid] @ channel_rotation.T
            pair_counts[lag_indices[valid]] += self._pair_counts[valid]
            site_fractions[lag_indices[valid]] = np.maximum(
                site_fractions[lag_indices[valid]], self._site_fractions[valid] / self._frame_count
            )
            stabilizer_sizes += lag_indices == np.arange(len(lag_indices))
        pair_counts = np.where(pair_counts > 0, pair_counts, np.inf)
        return (
            sums / pair_counts[:, None, None],
            site_fractions,
            pair_counts / len(rotations),
            len(rotations) / stabilizer_sizes,
        )

    def smooth(self, rotations: np.ndarray, scale: float) -> PairSum:
        """Return the symmetrized, windowed correlations at ``scale`` times the lattice constant of the first frame.

        The window is flat up to the last significant pair (Politis), selected by the Hannan-Quinn criterion. The noise
        has the lag dependence of a random alloy and the magnitude of the distant correlations, so the frames need not
        be independent.
        """
        means, site_fractions, pair_counts, star_sizes = self._symmetrize(rotations)
        distances = np.linalg.norm(self._lags @ self._axes.symmetrized_cell, axis=1)
        site_fractions[distances >= self._common_max_distance], pair_counts[distances >= self._common_max_distance] = (
            0,
            np.inf,
        )
        on_site = means[distances.argmin()]
        fractions = self._species_counts / self._species_counts.sum()
        channel_scales = np.sqrt(
            np.maximum(np.diag(on_site), 1e-12)
        )  # The floor handles the rounding noise of an ideal lattice.
        squared_correlations = ((means / np.outer(channel_scales, channel_scales)) ** 2).sum(axis=(1, 2)) / (
            np.diag(on_site) > 1e-12
        ).sum() ** 2
        random_variance = (distances > 0) * (2 if len(rotations) > 1 else 1) / (pair_counts * star_sizes)
        is_distant = (distances > distances[np.isfinite(pair_counts)].max() / 2) & (random_variance > 0)
        noise_ratio = (
            np.average(
                squared_correlations[is_distant] / random_variance[is_distant], weights=1 / star_sizes[is_distant]
            )
            if is_distant.any()
            else 1.0
        )
        noise_ratio = min(noise_ratio, _MAX_NOISE_RATIO * self._frame_count)
        penalty = (
            2 * np.log(np.log(max(self._species_counts.sum() / self._frame_count, 16))) * noise_ratio * random_variance
        )
        order = np.argsort(distances, kind="stable")
        flat_radius = distances[order[np.cumsum((site_fractions * (squared_correlations - penalty))[order]).argmax()]]
        radius = float(np.clip(2 * flat_radius, self._axes.bond / 2, self._common_max_distance))
        if self._radius:
            radius = self._radius / scale
        elif self._species_counts.sum() < MIN_SITES:  # The window is flat over every pair of the cell.
            radius = 2 * distances[np.isfinite(pair_counts)].max() + self._axes.bond / 2
        window = _evaluate_window(distances, radius) * site_fractions
        # Correlations increase the variance (Bartlett's formula). Any further excess is due to correlated frames.
        inefficiency = np.clip(
            noise_ratio * squared_correlations[distances.argmin()] / (window @ squared_correlations),
            1,
            self._frame_count,
        )
        # Even if no pair is significant, the error includes the nearest pairs.
        noise = (
            (distances > 0)
            * inefficiency
            * (_evaluate_window(distances, max(radius, 2 * self._axes.bond)) * site_fractions) ** 2
            / pair_counts
        )
        covariances = None
        if self._displaced:
            displacement_block = on_site[self._species_count :, self._species_count :].reshape(
                self._species_count, 3, self._species_count, 3
            )
            covariances = np.einsum("kikj->kij", displacement_block) / np.maximum(fractions, 1e-30)[:, None, None]
        is_retained = (window > 0) | (noise > 0)
        table = means[is_retained] * window[is_retained, None, None]
        return PairSum(
            self._lags[is_retained], table, fractions, rotations, noise[is_retained], radius * scale, covariances
        )
