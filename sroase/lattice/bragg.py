"""Lattice identification from the diffraction pattern of a patch of displaced atoms.

Displacements reduce the intensity of Bragg peaks without shifting or broadening them, so the peaks determine the
lattice even when the first and second neighbor shells overlap. Lengths are in units of the bond length.
"""

from collections.abc import Iterator
from itertools import product

import numpy as np
from ase.geometry import minkowski_reduce

from sroase.lattice.crystal import AtomCloud, Crystal

SITE_RADIUS = 0.35  # Contains 90 % of the atoms at the melting point, and 25 % of random positions.

_GRID_SPACING = 0.25  # Of the density grid for the FFT.
_GRID_POINTS = 64  # Per axis, which makes the grid 1.5 times as wide as the patch.
# In cycles per bond length: from beyond the shape transform of the patch to fcc (200).
_WAVE_NUMBER_RANGE = (0.35, 1.55)
_MIN_AMPLITUDE = 0.25  # Relative to the forward amplitude. The speckle of a liquid stays below this.
_PEAK_THRESHOLDS = (0.55, 0.3)  # Relative to the strongest peak. The second is used if the first gives no lattice.
_MAX_PEAKS = 60
_MILLER_TOLERANCE = 0.15  # Maximum deviation of the Miller indices from integers.
_MAX_CELL_VOLUME = 80.0  # In cubed bond lengths: about 100 sites, the most that a patch can resolve.
_MIN_OCCUPANCY = 0.15  # Positions with a lower relative occupancy are interstitial sites.
_MIN_MATCHED_FRACTION = 0.8  # Minimum fraction of the patch within `SITE_RADIUS` of a site.
_MAX_STRAIN = 0.2  # Maximum deviatoric principal strain of a reference lattice.
_MAX_SCALE = 1.35  # Maximum isotropic expansion or contraction factor of a reference lattice.


def find_bragg_peaks(cloud: AtomCloud) -> tuple[np.ndarray, np.ndarray]:
    """Return the peak wave vectors in cycles per angstrom and their amplitudes, strongest first."""
    from scipy.fft import rfftn

    patch, step = cloud.patch, _GRID_SPACING * cloud.bond
    density = np.zeros((_GRID_POINTS,) * 3, dtype=np.float32)
    np.add.at(density, tuple(np.rint(patch / step).astype(int).T % _GRID_POINTS), 1 / len(patch))
    pattern = np.abs(rfftn(density))
    grid_indices = np.argwhere(pattern > 0.6 * _MIN_AMPLITUDE)  # Discretization reduces a peak by up to 40 %.
    wave_vectors = ((grid_indices + _GRID_POINTS // 2) % _GRID_POINTS - _GRID_POINTS // 2) / (_GRID_POINTS * step)
    lengths = np.linalg.norm(wave_vectors, axis=1) * cloud.bond
    is_peak = (lengths > _WAVE_NUMBER_RANGE[0]) & (lengths < _WAVE_NUMBER_RANGE[1])
    for shift in product((-1, 0, 1), repeat=3):
        adjacent_indices = (grid_indices + shift) % _GRID_POINTS
        adjacent_indices[:, 2] = np.clip(grid_indices[:, 2] + shift[2], 0, _GRID_POINTS // 2)
        is_peak &= pattern[tuple(grid_indices.T)] >= pattern[tuple(adjacent_indices.T)]
    strongest = np.argsort(-pattern[tuple(grid_indices[is_peak].T)], kind="stable")[:_MAX_PEAKS]
    wave_vectors = wave_vectors[is_peak][strongest]
    centered = patch - patch.mean(axis=0)
    for _ in range(2):  # Newton steps to the maximum of each peak.
        phase_factors = np.exp(2j * np.pi * wave_vectors @ centered.T)
        amplitudes = phase_factors.mean(axis=1)
        phase_residuals = (phase_factors / amplitudes[:, None]).imag
        wave_vectors = wave_vectors - phase_residuals @ np.linalg.pinv(centered, rcond=1e-3).T / (2 * np.pi)
    order = np.argsort(-np.abs(amplitudes), kind="stable")[: np.count_nonzero(np.abs(amplitudes) > _MIN_AMPLITUDE)]
    return wave_vectors[order], np.abs(amplitudes[order])


def _select_independent(wave_vectors: np.ndarray) -> np.ndarray | None:
    """Return the first three wave vectors that are clearly non-coplanar, or None."""
    selected = np.zeros((0, 3))
    for wave_vector in wave_vectors:
        orthogonal_component = wave_vector - wave_vector @ np.linalg.pinv(selected) @ selected
        if np.linalg.norm(orthogonal_component) > 0.35 * np.linalg.norm(wave_vector):
            selected = np.vstack([selected, wave_vector])
            if len(selected) == 3:
                return selected
    return None


def _fit_cell(wave_vectors: np.ndarray, bond_length: float) -> np.ndarray | None:
    """Return the smallest cell with integer Miller indices for all peaks, by a 3D Euclidean algorithm."""
    reciprocal = _select_independent(wave_vectors)
    while reciprocal is not None and abs(np.linalg.det(reciprocal * bond_length)) > 1 / _MAX_CELL_VOLUME:
        reciprocal = np.array(minkowski_reduce(reciprocal)[0])
        indices = wave_vectors @ np.linalg.inv(reciprocal)
        residuals = indices - np.rint(indices)
        if np.abs(residuals).max() < _MILLER_TOLERANCE:
            reciprocal = np.linalg.lstsq(np.rint(indices), wave_vectors, rcond=None)[0]
            return np.array(minkowski_reduce(np.linalg.inv(reciprocal).T)[0])
        residual = residuals[np.abs(residuals).max(axis=1).argmax()]
        reciprocal[np.abs(residual).argmax()] = residual @ reciprocal
    return None


def _find_basis(cloud: AtomCloud, cell: np.ndarray) -> np.ndarray:
    """Return the scaled positions of the density maxima of the patch folded into ``cell``."""
    scaled = cloud.patch @ np.linalg.inv(cell)
    basis: list[np.ndarray] = []
    min_count = 0.0
    while len(scaled):
        separations = scaled - scaled[:24, None]  # The 24 atoms nearest to the seed suffice to locate the next maximum.
        separations -= np.rint(separations)
        is_near = ((separations @ cell) ** 2).sum(axis=2) < (SITE_RADIUS * cloud.bond) ** 2
        best = is_near.sum(axis=1).argmax()
        if is_near[best].sum() <= min_count:
            break
        min_count = min_count or _MIN_OCCUPANCY * is_near[best].sum()
        basis.append(scaled[best] + separations[best, is_near[best]].mean(axis=0))
        separations = scaled - basis[-1]
        scaled = scaled[
            np.linalg.norm((separations - np.rint(separations)) @ cell, axis=1) > 1.6 * SITE_RADIUS * cloud.bond
        ]
    return np.array(basis)


def _compute_matched_fraction(crystal: Crystal, positions: np.ndarray) -> float:
    return float(np.mean(np.linalg.norm(crystal.compute_site_offsets(positions), axis=1) < SITE_RADIUS * crystal.bond))


def find_crystal(cloud: AtomCloud) -> Crystal | None:
    """Return the lattice of the patch, of any symmetry, or None if it is not crystalline."""
    wave_vectors, amplitudes = find_bragg_peaks(cloud)
    for threshold in _PEAK_THRESHOLDS:
        cell = _fit_cell(wave_vectors[amplitudes > threshold * amplitudes.max(initial=0)], cloud.bond)
        if cell is not None and (crystal := Crystal(cell, _find_basis(cloud, cell))).bond > 0.7 * cloud.bond:
            crystal = crystal.fit_to_positions(cloud.patch, SITE_RADIUS * crystal.bond)
            if _compute_matched_fraction(crystal, cloud.patch) > _MIN_MATCHED_FRACTION:
                return crystal
    return None


def _iter_deformations(crystal: Crystal, wave_vectors: np.ndarray) -> Iterator[np.ndarray]:
    """Yield the linear maps of strong peaks of ``crystal`` onto ``wave_vectors``, by increasing strain and rotation."""
    reciprocal = np.linalg.inv(crystal.cell).T
    max_indices = np.ceil(np.linalg.norm(crystal.cell, axis=1) * _WAVE_NUMBER_RANGE[1] / crystal.bond).astype(int)
    indices = np.array(list(product(*(range(-limit, limit + 1) for limit in max_indices))))
    lengths = np.linalg.norm(indices @ reciprocal, axis=1) * crystal.bond
    # The Debye-Waller factor attenuates short wavelengths most.
    strengths = np.abs(np.exp(2j * np.pi * indices @ crystal.basis.T).mean(axis=1)) * np.exp(-0.2 * lengths**2)
    order = np.argsort(-strengths.round(6), kind="stable")
    is_in_range = (lengths[order] > _WAVE_NUMBER_RANGE[0]) & (lengths[order] < _WAVE_NUMBER_RANGE[1])
    reference_vectors = _select_independent(indices[order][is_in_range] @ reciprocal)
    if reference_vectors is None:
        return
    wave_vectors = np.vstack([wave_vectors[:15], -wave_vectors[:15]])
    triples = wave_vectors[np.indices((len(wave_vectors),) * 3).reshape(3, -1).T]
    products = np.einsum("nij,nkj->nik", triples, triples) / np.einsum("nij,nij->n", triples, triples)[:, None, None]
    reference_products = reference_vectors @ reference_vectors.T / (reference_vectors**2).sum()
    triples = triples[np.abs(products - reference_products).max(axis=(1, 2)) < _MAX_STRAIN / 2]
    maps = np.linalg.solve(reference_vectors, triples)  # Maps of the reciprocal lattice.
    stretches = np.log(np.linalg.svd(maps, compute_uv=False) + 1e-12)
    log_scales = stretches.mean(axis=1)
    strains = np.abs(stretches - log_scales[:, None]).max(axis=1)
    for index in np.lexsort((-np.trace(maps, axis1=1, axis2=2), (strains + np.abs(log_scales) / 4).round(2))):
        if strains[index] < _MAX_STRAIN and abs(log_scales[index]) < np.log(_MAX_SCALE):
            yield np.linalg.inv(maps[index]).T


def align_crystal(cloud: AtomCloud, crystal: Crystal) -> Crystal | None:
    """Rotate, strain and translate ``crystal`` onto the patch. Return None if the patch has another lattice."""
    probes = cloud.patch[:150]
    best, best_fraction = None, _MIN_MATCHED_FRACTION
    for deformation in _iter_deformations(crystal, find_bragg_peaks(cloud)[0]):
        deformed = Crystal(crystal.cell @ deformation, crystal.basis)
        # Try the seed on each basis site. The median offset of its neighbors gives its displacement.
        starts = deformed.basis @ deformed.cell
        offsets = deformed.compute_site_offsets((starts[:, None] + probes).reshape(-1, 3)).reshape(len(starts), -1, 3)
        site = offsets.var(axis=1).sum(axis=1).argmin()
        aligned = deformed.translate(np.median(offsets[site], axis=0) - starts[site])
        aligned = aligned.fit_to_positions(cloud.patch, SITE_RADIUS * aligned.bond)
        if (fraction := _compute_matched_fraction(aligned, cloud.patch)) > best_fraction:
            best, best_fraction = aligned, fraction
        if best_fraction > 0.95:
            break
    return best
