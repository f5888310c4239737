"""Detection of shell cutoffs from the distance histogram of a sample of sites."""

import numpy as np
from ase import Atoms

from sroase.core.errors import InputError
from sroase.core.warning import warn
from sroase.lattice.neighbors import find_neighbor_distances
from sroase.structure.cell_list import MAX_NEIGHBORS, CellList, build_atoms_cell_list
from sroase.structure.selection import sample_evenly

_SAMPLE_SIZE = 400
# Lengths below are in units of the nearest-neighbor distance.
_BIN_WIDTH = 0.002
_MIN_SMOOTHING = 0.0065  # Merges distances within about 3 %, such as the 6 + 6 neighbors of real hcp metals.
_MAX_SHELL_WIDTH = 0.11  # Maximum standard deviation of the distances in one shell.
_MAX_VALLEY_RATIO = 0.15  # Shells are distinct if the histogram drops to this fraction of the lower peak.
_MIN_SHELL_WEIGHT = 0.9  # Bonds per site. A weaker peak is a defect or a thermal tail, and is merged.

# A crystal is ideal if each distance, rounded to these decimals, occurs this often on average.
_DISTANCE_DECIMALS, _MIN_MULTIPLICITY = 6, 3
_MIN_RELATIVE_GAP = 0.03  # In an ideal crystal, this relative gap separates two shells.
_REMEDY = (
    "Define the shells with cutoffs (angstrom), with coordination (neighbors in each shell, such as 12,6 for fcc "
    "or 8,6 for bcc) or with a reference lattice."
)


class NoShellsError(InputError):
    """The distances do not fall into the number of distinct shells asked for."""


def sample_sites(grid: CellList) -> np.ndarray:
    """Return a deterministic sample of sites, taken in bin order to be nearly independent of the atom order."""
    slots = np.flatnonzero(grid.groups == grid.pair[0]) if grid.groups.any() else np.arange(len(grid.order))
    return grid.order[sample_evenly(slots, _SAMPLE_SIZE)].astype(np.int64)


def _get_max_distance(grid: CellList) -> float:
    return np.inf if grid.pbc.any() else float(np.linalg.norm(grid.cell, axis=1).sum())


def _sample_distances(grid: CellList, neighbor_count: int) -> np.ndarray:
    """Return sorted distance rows in which 90 % of the sampled sites have more than ``neighbor_count`` neighbors."""
    radius, sample = 0.9 / grid.bins_per_length.max(), sample_sites(grid)
    while True:
        rows = find_neighbor_distances(grid, sample, radius)
        if rows.shape[1] > neighbor_count and np.isfinite(rows[:, neighbor_count]).mean() > 0.9:
            return rows
        if radius > _get_max_distance(grid):
            raise NoShellsError(
                f"The sites have fewer than {neighbor_count + 1} neighbors. Use a larger or periodic cell."
            )
        radius *= 1.25


def estimate_bond_length(atoms: Atoms, site_count: np.ndarray | slice = slice(None)) -> float:
    """Estimate the nearest-neighbor distance in angstrom, corrected for the bias of the minimum under noise."""
    return estimate_bond_statistics(build_atoms_cell_list(atoms, site_count))[0]


def estimate_bond_statistics(grid: CellList) -> tuple[float, float]:
    """Return the nearest-neighbor distance in angstrom, and the relative standard deviation of one bond."""
    nearest = _sample_distances(grid, 0)[:, 0]
    length_unit = float(np.median(nearest))
    # The shortest of 12 equally noisy bonds has about half the standard deviation of one bond.
    noise = 2.6 * float(np.median(np.abs(nearest - length_unit))) / length_unit
    return length_unit * (1 + 1.5 * noise), noise


def derive_cutoffs_from_counts(grid: CellList, coordination: list[int]) -> np.ndarray:
    """Return the cutoffs that give a typical bulk site the requested ``coordination`` in each shell."""
    ranks = np.cumsum(coordination)
    if ranks[-1] > MAX_NEIGHBORS // 2:
        raise InputError(f"coordination adds up to {ranks[-1]}, and the limit is {MAX_NEIGHBORS // 2}. Reduce it.")
    rows = _sample_distances(grid, int(ranks[-1]))
    rows = rows[np.isfinite(rows[:, ranks[-1]])]
    # Exclude surface sites, which need a larger radius for the same count and are the majority in a thin slab.
    rows = rows[rows[:, ranks[-1] - 1] <= 1.1 * np.quantile(rows[:, ranks[-1] - 1], 0.1)]
    inner, outer = rows[:, ranks - 1], rows[:, ranks]
    if (is_degenerate := np.median(outer - inner, axis=0) < 1e-4).any():
        raise InputError(
            f"coordination={coordination} cuts through a shell: on most sites, neighbors {ranks[is_degenerate][0]} "
            f"and {ranks[is_degenerate][0] + 1} are equidistant. Specify complete shells (12,6 for fcc, 8,6 for bcc), "
            "or `cutoffs`."
        )
    return np.median((inner + outer) / 2, axis=0)


def detect_cutoffs(grid: CellList, shell_count: int, extra_count: int = 0, strain: float = 0.0) -> np.ndarray:
    """Return the cutoffs of ``shell_count`` shells, and of up to ``extra_count`` more if those are distinct too.

    Bond lengths with a relative difference up to ``strain`` belong to one shell, even in an ideal crystal.
    """
    length_unit, noise = estimate_bond_statistics(grid)
    requested_count, noise = shell_count + extra_count, max(noise, strain)
    radius = np.sqrt(requested_count + 1) + 0.12 + 2 * noise
    while True:
        rows = find_neighbor_distances(grid, sample_sites(grid), radius * length_unit) / length_unit
        distances = np.sort(rows[np.isfinite(rows)])
        boundaries, shallow_valleys = _find_valleys(distances, len(rows), noise, grid.copies)
        if radius * length_unit > _get_max_distance(grid):
            boundaries.append(distances[-1] + 0.1)
            break
        if (
            len(boundaries) >= requested_count
            or distances[-1] - max(boundaries, default=1) > 1
            or rows.shape[1] > MAX_NEIGHBORS / 3
        ):
            break
        radius *= 1.2
    shell_distances = np.split(distances, np.searchsorted(distances, boundaries))
    distinct_count = _count_distinct(shell_distances[: len(boundaries)], len(rows), shallow_valleys)
    sample_size = len(distances) * min(grid.copies, _SAMPLE_SIZE / len(rows))
    if (
        distinct_count < shell_count
        and len(np.unique(distances.round(_DISTANCE_DECIMALS))) < sample_size / _MIN_MULTIPLICITY
    ):
        # An ideal crystal of low symmetry has no deep valleys, but still has gaps between its distances.
        gaps = np.flatnonzero(np.diff(distances) > _MIN_RELATIVE_GAP * distances[:-1])
        if len(gaps) >= shell_count:
            return (distances[gaps[:requested_count]] + distances[gaps[:requested_count] + 1]) / 2 * length_unit
    if distinct_count < shell_count:
        resolved = (
            f"Only {distinct_count} of the {shell_count} requested shells are" if distinct_count else "No shells are"
        )
        raise NoShellsError(
            f"{resolved} distinct in the distances between sites, as in a liquid, a glass or a hot crystal. {_REMEDY}"
        )
    for index, group_distances in enumerate(shell_distances[:shell_count]):
        if group_distances.std() > max(1.75 * shell_distances[0].std(), 0.025):
            warn(f"Shell {index + 1} is much broader than the first, and may be two that overlap. {_REMEDY}")
    return np.array(boundaries[: min(requested_count, distinct_count)]) * length_unit


def _count_distinct(shell_distances: list[np.ndarray], site_count: int, shallow_valleys: list[float]) -> int:
    """Return the number of leading distance groups that are each a plausible crystal shell."""
    for index, group_distances in enumerate(shell_distances):
        # The kissing number of equal spheres is 12.
        is_overcoordinated = index == 0 and len(group_distances) > 12.4 * site_count
        if (
            is_overcoordinated
            or group_distances.std() > _MAX_SHELL_WIDTH
            or any(group_distances[0] < valley < group_distances[-1] for valley in shallow_valleys)
        ):
            return index
    return len(shell_distances)


def _find_valleys(distances: np.ndarray, site_count: int, noise: float, copies: int) -> tuple[list[float], list[float]]:
    """Return the deep valleys of the smoothed histogram, and the shallow ones between two significant peaks."""
    counts = np.bincount((distances / _BIN_WIDTH).astype(int), minlength=int(distances[-1] / _BIN_WIDTH) + 2)
    kernel_width = max(_MIN_SMOOTHING, (0.3 + 2 / (site_count * copies)) * noise) / _BIN_WIDTH
    kernel = np.exp(-0.5 * (np.arange(-int(4 * kernel_width), int(4 * kernel_width) + 1) / kernel_width) ** 2)
    density = np.convolve(counts, kernel)[len(kernel) // 2 :][: len(counts)]
    cumulative_weight = np.concatenate([[0], np.cumsum(counts)]) / site_count
    peaks = list(np.flatnonzero((density[1:-1] > density[:-2]) & (density[1:-1] >= density[2:])) + 1)
    shallow_valleys: list[float] = []
    while len(peaks) > 1:
        minima = []
        for left, right in zip(peaks, peaks[1:], strict=False):
            lowest = np.flatnonzero(density[left:right] == density[left:right].min())
            minima.append(left + int(lowest[len(lowest) // 2]))
        peak_weights = np.diff(cumulative_weight[[0, *minima, -1]])
        depth = density[minima] / np.minimum(density[peaks[:-1]], density[peaks[1:]])
        spacing = np.diff(peaks) * _BIN_WIDTH
        merge_index = int(depth.argmax())
        if depth[merge_index] > _MAX_VALLEY_RATIO:
            if (
                depth[merge_index] < 0.8
                and spacing[merge_index] > 0.1
                and min(peak_weights[merge_index : merge_index + 2]) > 1.5
            ):
                shallow_valleys.append(float(minima[merge_index] * _BIN_WIDTH))
        elif peak_weights.min() < _MIN_SHELL_WEIGHT:
            weakest_peak = int(peak_weights.argmin())
            merge_index = min(
                (side for side in (weakest_peak - 1, weakest_peak) if 0 <= side < len(minima)), key=spacing.__getitem__
            )
        else:
            return [(minimum + 0.5) * _BIN_WIDTH for minimum in minima], shallow_valleys
        del peaks[merge_index if density[peaks[merge_index]] < density[peaks[merge_index + 1]] else merge_index + 1]
    return [], shallow_valleys
