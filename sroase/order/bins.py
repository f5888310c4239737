"""Assign the atoms of each frame to bins: layers, radial shells, distances from a defect, regions or labels."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np
from ase import Atoms

from sroase.core.errors import InputError
from sroase.core.validation import validate_integer, validate_positive
from sroase.lattice.crystal import AtomCloud
from sroase.lattice.cutoffs import estimate_bond_length
from sroase.lattice.regions import REGIONS, Regions, compute_regions
from sroase.structure.selection import SitesLike

AXES = ("x", "y", "z")
BINNING_MODES = (*AXES, "radius", "defect", "region")
MAX_BINS = 5000

ByLike = str | Sequence[str] | Sequence[float] | np.ndarray

# Lengths are in units of the bond length.
_DEFAULT_WIDTH = 0.7  # The bin width if there are no atomic layers; about one layer spacing.
_HISTOGRAM_STEP = 0.02  # The resolution of the height histogram for layer detection.
# Gaussian widths, tried in order: thermal layers need the first, high-index layers the last.
_SMOOTHING_WIDTHS = (0.12, 0.06, 0.02)
_MIN_LAYERED_FRACTION = 0.9  # Of the atoms, within a quarter spacing of a layer; 0.5 for uniform heights.


class Bins(ABC):
    """``count`` bins, defined by the first frame. They are categories with ``names``, or ranges of a coordinate."""

    title: str
    count: int
    names: np.ndarray | None = None

    @staticmethod
    def create(atoms: Atoms, by: ByLike, width: float | None = None, sites: SitesLike | None = None) -> "Bins":
        """Create the bins of `profile`. Defects are identified among ``sites``."""
        width = None if width is None else validate_positive("width", width)
        if not isinstance(by, str) or by not in BINNING_MODES:
            return _LabelBins(atoms, by, width)
        if by in AXES:
            return _LayerBins(atoms, by, width)
        if by == "radius":
            return _RadialBins(atoms, width, sites)
        return _DepthBins(atoms, width, sites) if by == "defect" else _RegionBins(atoms, width, sites)

    @abstractmethod
    def __call__(self, atoms: Atoms) -> tuple[np.ndarray, np.ndarray]:
        """Return the bin index and the coordinate of each atom."""

    def get_site_classes(self) -> np.ndarray | None:
        """Return `Regions.site_classes` of the last frame, or None if the bins do not depend on defects."""
        return None


def _validate_bin_count(count: float) -> int:
    if count > MAX_BINS:
        raise InputError(
            f"The profile would have {count:,.0f} bins, and the limit is {MAX_BINS:,}. Use a larger width."
        )
    return int(count)


class _LabelBins(Bins):
    def __init__(self, atoms: Atoms, by: ByLike, width: float | None) -> None:
        self._by, self._width = by, width
        self.title = by if isinstance(by, str) else "label"
        labels = self._read_labels(atoms)
        self._keys = np.unique(self._to_keys(labels))
        self.count = _validate_bin_count(len(self._keys))
        self.names = self._keys if width is None else None

    def _read_labels(self, atoms: Atoms) -> np.ndarray:
        if isinstance(self._by, str) and self._by not in atoms.arrays:
            array_names = [name for name, array in atoms.arrays.items() if array.ndim == 1 and name != "numbers"]
            raise InputError(
                f"Cannot bin atoms by={self._by!r}. Choose from {', '.join([*BINNING_MODES, *array_names])}, or "
                "pass one label per atom."
            )
        labels = np.asarray(atoms.arrays[self._by] if isinstance(self._by, str) else self._by)
        if labels.shape != (len(atoms),):
            raise InputError(
                f"The labels have the shape {labels.shape}, for {len(atoms)} atoms. Pass one label per atom."
            )
        labels = labels.astype(str) if labels.dtype.kind in "OS" else labels
        if labels.dtype.kind == "U" and self._width is not None:
            raise InputError(f"width={self._width} requires numeric labels, but these are strings. Omit width.")
        if labels.dtype.kind == "f" and np.isnan(labels).any():
            raise InputError("Some labels are NaN. Assign a finite label to those atoms.")
        return labels

    def _to_keys(self, labels: np.ndarray) -> np.ndarray:
        return labels if self._width is None else np.floor(labels / self._width + 1e-9)

    def __call__(self, atoms: Atoms) -> tuple[np.ndarray, np.ndarray]:
        labels = self._read_labels(atoms)
        index = np.minimum(np.searchsorted(self._keys, self._to_keys(labels)), self.count - 1)
        if self.names is None:
            return index, labels
        if (is_unknown := self._keys[index] != labels).any():
            raise InputError(
                f"The label {labels[is_unknown][0]} is not in the first frame. Use the same labels in all frames."
            )
        return index, index


class _LayerBins(Bins):
    """Layers parallel to two cell vectors, which keeps them intact in a skewed cell. They scale with the cell."""

    def __init__(self, atoms: Atoms, axis: str, width: float | None) -> None:
        normals = atoms.cell.complete().reciprocal().array
        cosines = normals[:, AXES.index(axis)] / np.linalg.norm(normals, axis=1)
        self.title, self._drift = axis, 0.0
        self._axis = int(np.abs(cosines).argmax())
        self._sign = np.sign(cosines[self._axis])
        self._period = float(1 / np.linalg.norm(normals[self._axis])) if atoms.pbc[self._axis] else None
        heights, bond_distance = self._compute_heights(atoms)[0], estimate_bond_length(atoms)
        layers = self._find_layers(heights, bond_distance) if width is None else None
        self._is_layered = layers is not None
        width = width or _DEFAULT_WIDTH * bond_distance
        if layers is not None:
            self._centers = layers
        elif self._period is None:
            self._centers = heights.min() + width * (
                np.arange(_validate_bin_count(np.ptp(heights) // width + 1)) + 0.5 - 1e-6
            )
        else:
            count = _validate_bin_count(max(1, round(self._period / width)))
            self._centers = self._period / count * (np.arange(count) + 0.5 - 1e-6)
        self.count = len(self._centers)

    def _compute_heights(self, atoms: Atoms) -> tuple[np.ndarray, float]:
        """Return the heights scaled to the cell of the first frame, and the factor that converts them to this frame."""
        normal = atoms.cell.complete().reciprocal().array[self._axis] * self._sign
        if self._period is None:
            return atoms.positions @ normal / np.linalg.norm(normal), 1.0
        return atoms.positions @ normal * self._period, float(1 / np.linalg.norm(normal) / self._period)

    def _find_layers(self, heights: np.ndarray, bond_distance: float) -> np.ndarray | None:
        """Return the heights of the atomic layers in angstrom, or None if the atoms do not form layers."""
        from scipy.ndimage import gaussian_filter1d

        origin = heights.min() - bond_distance if self._period is None else 0.0
        span = self._period or np.ptp(heights) + 2 * bond_distance
        histogram_size = validate_integer(
            "The cell length in units of 0.02 bond lengths",
            int(span / bond_distance / _HISTOGRAM_STEP) + 1,
            1,
            1000 * MAX_BINS,
        )
        counts = np.bincount(
            np.floor((heights - origin) / span * histogram_size).astype(int) % histogram_size, minlength=histogram_size
        ).astype(float)
        for sigma in _SMOOTHING_WIDTHS:
            density = gaussian_filter1d(counts, sigma / _HISTOGRAM_STEP, mode="wrap")
            peaks = np.flatnonzero((density > np.roll(density, 1)) & (density >= np.roll(density, -1)))
            peaks = peaks[density[peaks] > 0.2 * np.median(density[peaks])] if len(peaks) else peaks
            if not 0 < len(peaks) <= MAX_BINS:
                continue
            centers = origin + (peaks + 0.5) * span / histogram_size
            spacing = np.median(np.diff(centers)) if len(centers) > 1 else bond_distance
            if self._period is not None:  # A layer on the periodic boundary is the first, on either side.
                centers = np.sort((centers + spacing / 4) % span - spacing / 4)
            deviations = np.abs(self._find_nearest_center(centers, heights)[1])
            if (
                np.mean(deviations < min(spacing / 4, 3 * sigma * bond_distance)) > _MIN_LAYERED_FRACTION
                and np.median(deviations) < spacing / 8
            ):
                return centers
        return None

    def _find_nearest_center(self, centers: np.ndarray, heights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the index of the nearest center to each height, and the signed offset from it."""
        if self._period is not None:
            lower_edge = (centers[0] + centers[-1] - self._period) / 2
            heights = (heights - lower_edge) % self._period + lower_edge
        index = np.searchsorted((centers[1:] + centers[:-1]) / 2, heights)
        return index, heights - centers[index]

    def __call__(self, atoms: Atoms) -> tuple[np.ndarray, np.ndarray]:
        heights, scale = self._compute_heights(atoms)
        for _ in range(2 if self._is_layered else 0):  # Track the rigid drift of the crystal.
            self._drift += np.median(self._find_nearest_center(self._centers, heights - self._drift)[1])
        index, offsets = self._find_nearest_center(self._centers, heights - self._drift)
        return index, (self._centers[index] + offsets + self._drift) * scale


class _DefectBins(Bins):
    """Bins that depend on the regions of each frame, which are recomputed only if the positions change."""

    def __init__(self, atoms: Atoms, width: float | None, sites: SitesLike | None) -> None:
        self._width, self._sites = width, sites
        self._cached_regions: tuple[np.ndarray, Regions] | None = None
        self.count = self._initialize_bins(atoms)

    @abstractmethod
    def _initialize_bins(self, atoms: Atoms) -> int:
        """Define the bins from the first frame, and return their number."""

    def _get_regions(self, atoms: Atoms) -> Regions:
        """Return the regions of ``atoms``."""
        if self._cached_regions is None or not np.array_equal(self._cached_regions[0], atoms.positions):
            self._cached_regions = atoms.positions.copy(), compute_regions(atoms, self._sites)
        return self._cached_regions[1]

    def get_site_classes(self) -> np.ndarray | None:
        return None if self._cached_regions is None else self._cached_regions[1].site_classes

    def _require_host_crystal(self, atoms: Atoms) -> Regions:
        if (regions := self._get_regions(atoms)).host is None:
            raise InputError(
                "Almost no atom is in an fcc, hcp or bcc environment, so defects cannot be identified. Set by to x, "
                "y, z, radius or custom labels."
            )
        return regions


class _RadialBins(_DefectBins):
    """Bins of the distance from the center of a particle or bulk cell, the axis of a wire, or a slab's midplane."""

    title = "radius"

    def _initialize_bins(self, atoms: Atoms) -> int:
        self._bond = estimate_bond_length(atoms)
        self._step = self._width or _DEFAULT_WIDTH * self._bond
        return _validate_bin_count(self._compute_radii(atoms).max() // self._step + 1)

    def _compute_radii(self, atoms: Atoms) -> np.ndarray:
        body = AtomCloud.from_seed(0, atoms.positions, atoms.cell.array, atoms.pbc, self._bond)
        if len(body.periods) == 3:
            return np.linalg.norm((atoms.get_scaled_positions() - 0.5) @ atoms.cell.array, axis=1)
        offsets = body.positions - body.positions.mean(axis=0)
        return np.linalg.norm(offsets - offsets @ np.linalg.pinv(body.periods) @ body.periods, axis=1)

    def __call__(self, atoms: Atoms) -> tuple[np.ndarray, np.ndarray]:
        self._get_regions(atoms)
        radii = self._compute_radii(atoms)
        return np.minimum(radii // self._step, self.count - 1).astype(int), radii


class _DepthBins(_DefectBins):
    """Bin 0 holds the defects, and the others are steps in distance. The last bin includes all larger distances."""

    title = "distance from a defect"

    def _initialize_bins(self, atoms: Atoms) -> int:
        if not self._require_host_crystal(atoms).defects.any():
            raise InputError("The cell has no defect to measure distances from. Set by to x, y, z or custom labels.")
        return _validate_bin_count(self._compute_depth_indices(self._get_regions(atoms)).max() + 1)

    def _compute_depth_indices(self, regions: Regions) -> np.ndarray:
        return regions.depth if self._width is None else np.ceil(regions.distance / self._width - 1e-9)

    def __call__(self, atoms: Atoms) -> tuple[np.ndarray, np.ndarray]:
        regions = self._get_regions(atoms)
        if regions.host is None:  # A molten frame is entirely defective.
            return np.zeros(len(atoms), int), np.zeros(len(atoms))
        if not regions.defects.any():  # The defects have annealed out, so all atoms are in the deepest bin.
            return np.full(len(atoms), self.count - 1), np.full(len(atoms), np.nan)
        return np.minimum(self._compute_depth_indices(regions), self.count - 1).astype(int), regions.distance


class _RegionBins(_DefectBins):
    title, names = "region", np.array(REGIONS)

    def _initialize_bins(self, atoms: Atoms) -> int:
        if self._width is not None:
            raise InputError(f"width={self._width} is invalid with by='region'. Omit width, or use by='defect'.")
        self._require_host_crystal(atoms)
        return len(REGIONS)

    def __call__(self, atoms: Atoms) -> tuple[np.ndarray, np.ndarray]:
        regions = self._get_regions(atoms)  # A frame without a host crystal is molten.
        codes = regions.region_codes if regions.host else np.full(len(atoms), REGIONS.index("other"))
        return codes, codes
