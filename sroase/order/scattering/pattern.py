"""The diffuse scattering pattern of a structure, a trajectory, a run or a target."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import chain
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sroase.core.docstrings import insert_shared_arguments
from sroase.core.errors import InputError
from sroase.core.progress import Progress, create_progress_counter
from sroase.core.provenance import propagate_record
from sroase.core.results import BaseResult
from sroase.core.run import Runner
from sroase.core.table import Table
from sroase.core.types import StructureLike
from sroase.core.validation import validate_finite, validate_integer, validate_positive
from sroase.core.warning import attach_warnings, warn
from sroase.order.scattering.correlations import MIN_SITES, PairCorrelations, PairSum
from sroase.order.scattering.factors import RADIATIONS, ScatteringFactors, as_radiation
from sroase.order.scattering.section import LAUE_UNITS, Section, parse_section
from sroase.order.scattering.sources import LatticeFrames, build_target_pair_sum, get_source_structures
from sroase.order.scattering.sums import DirectSum, WaveVectorGrid
from sroase.order.site_grid import CrystalAxes
from sroase.order.target import SROTarget
from sroase.structure.composition import format_composition
from sroase.structure.sites import SitesLike

DEFAULT_EXTENT, DEFAULT_POINT_COUNT = 2.0, 121
_MAX_SECTION_POINTS = 1_100_000
_MAX_MILLER_INDEX = 1000
_MIN_DISPLACEMENT = 1e-5  # In units of the conventional cell. Smaller displacements are rounding errors.
_ELECTRON_WARNING = (
    "This electron pattern includes the occupancies alone. Measured spots such as 1/2{311} of fcc arise largely from "
    "displacements, so it is not comparable to them. Relax the cell and set displacements=True."
)


@dataclass(frozen=True, eq=False, repr=False)
class DiffusePattern(BaseResult):
    """Diffuse intensity in Laue units, in which a random alloy on a rigid lattice gives 1.

    Miller indices refer to the conventional ``cell``. ``description`` states the source and the averaging method.
    With displacements, electron patterns are in units of ``<|f|^2>`` instead, because their Laue unit can vanish.
    """

    radiation: str
    composition: dict[str, float]
    displacements: bool
    description: tuple[str, ...]
    _axes: CrystalAxes
    _factors: ScatteringFactors
    _sum: PairSum | DirectSum
    _unit: str = LAUE_UNITS
    _min_intensity: float = 0.0  # Clips the negative ringing of a windowed sum. Targets are not clipped.

    @property
    def cell(self) -> np.ndarray:
        """The conventional cell in angstrom, in the axes of the structure."""
        return self._axes.cell

    def laue(self, hkl: ArrayLike) -> np.ndarray:
        """Return the intensity unit: in fm^2 for neutrons, electrons^2 for X-rays and angstrom^2 for electrons.

        It is the Laue unit ``<|f - <f>|^2>``, or ``<|f|^2>`` for electrons with displacements.
        """
        factors = self._get_factors(_validate_hkl(hkl), centered=self._unit == LAUE_UNITS)
        return np.abs(factors) ** 2 @ [*self.composition.values()]

    def _get_factors(self, hkl: np.ndarray, *, centered: bool) -> np.ndarray:
        factors = self._factors(self._axes.get_reciprocal_lengths(hkl))
        return factors - (factors @ [*self.composition.values()])[..., None] if centered else factors

    def _compute_intensity(self, points: WaveVectorGrid) -> np.ndarray:
        # Occupancies scatter through f - <f> alone. Subtracting first avoids cancellation where two factors cross.
        factors = self._get_factors(_validate_hkl(points.hkl), centered=not self.displacements)
        return self._sum.compute_intensity(points, factors) / self.laue(points.hkl)

    def at(self, hkl: ArrayLike) -> np.ndarray:
        """Return the intensity at one wave vector (h, k, l), or at an array of them."""
        wave_vectors = _validate_hkl(hkl)
        intensity = self._compute_intensity(WaveVectorGrid(wave_vectors.reshape(-1, 3), np.zeros((1, 3))))
        return np.maximum(intensity, self._min_intensity).reshape(wave_vectors.shape[:-1])[()]

    def error(self, hkl: ArrayLike) -> np.ndarray:
        """Return the standard error of `at` from residual speckle. It is zero for a target or a direct sum."""
        wave_vectors = _validate_hkl(hkl)
        points = WaveVectorGrid(wave_vectors.reshape(-1, 3), np.zeros((1, 3)))
        return (np.abs(self._compute_intensity(points)) * self._sum.estimate_relative_error(points)).reshape(
            wave_vectors.shape[:-1]
        )[()]

    @propagate_record
    def section(
        self, name: str = "hk0", *, extent: float | Sequence[float] = DEFAULT_EXTENT, points: int = DEFAULT_POINT_COUNT
    ) -> Section:
        """Evaluate a plane such as ``"hk0"``, ``"hhl"`` or ``"h,k,1/2"``, or a line such as ``"h00"`` or ``"1,k,0"``.

        Each variable takes ``points`` values from 0 to ``extent``, or between the two values of ``extent``.
        """
        origin, directions = parse_section(name)
        steps = make_section_steps(extent, points, len(directions))
        first, *second = (np.outer(steps, direction) for direction in directions.values())
        grid = WaveVectorGrid(origin + first, second[0] if second else np.zeros((1, 3)))
        intensity = self._compute_intensity(grid)
        shape = (len(steps),) * len(directions)
        error = np.abs(intensity) * self._sum.estimate_relative_error(grid)
        reciprocal_directions = {
            letter: np.linalg.solve(self._axes.symmetrized_cell, direction) for letter, direction in directions.items()
        }
        hkl = grid.hkl.reshape(*shape, 3)
        intensity = np.maximum(intensity, self._min_intensity).reshape(shape)
        return Section(
            name, steps, reciprocal_directions, hkl, intensity, error.reshape(shape), self.description, self._unit
        )

    def as_dict(self) -> dict[str, Any]:
        """Return the settings as JSON types. Use `section` for the intensities."""
        return {
            "radiation": self.radiation,
            "composition": self.composition,
            "lattice": self._axes.name or None,
            "cell": self.cell.tolist(),
            "displacements": self.displacements,
            "unit": self._unit,
            "description": list(self.description),
        }

    def table(self) -> Table:
        return self.section(points=25).table()


def _validate_hkl(hkl: ArrayLike) -> np.ndarray:
    try:
        wave_vectors = np.asarray(hkl, dtype=float)
    except (TypeError, ValueError):
        wave_vectors = np.zeros(0)
    if wave_vectors.shape[-1:] != (3,) or not wave_vectors.size or not np.isfinite(wave_vectors).all():
        raise InputError("hkl must be three finite Miller indices, such as [1, 0.5, 0], or an array of them.")
    if (largest := np.abs(wave_vectors).max()) > _MAX_MILLER_INDEX:
        raise InputError(f"A Miller index is {largest:g}, and the limit is {_MAX_MILLER_INDEX}.")
    return wave_vectors


def make_section_steps(extent: float | Sequence[float], points: int, dimension: int) -> np.ndarray:
    """Return the values of each variable of a section with ``dimension`` variables."""
    limits = [validate_finite("extent", limit) for limit in np.ravel(np.array(extent, dtype=object))]
    limits = [0.0, *limits] if len(limits) == 1 else limits
    if len(limits) != 2 or limits[0] >= limits[1]:
        raise InputError(f"extent must be a number above zero, or two increasing numbers, not {extent!r}.")
    if max(map(abs, limits)) > _MAX_MILLER_INDEX:
        raise InputError(f"extent is {max(limits, key=abs):g}, and the limit of a Miller index is {_MAX_MILLER_INDEX}.")
    return np.linspace(
        limits[0], limits[1], validate_integer("points", points, 2, int(_MAX_SECTION_POINTS ** (1 / dimension)))
    )


@attach_warnings
@insert_shared_arguments
def diffuse_scattering(
    source: StructureLike | Iterable[StructureLike] | Runner | SROTarget,
    radiation: str = "neutron",
    *,
    displacements: bool = False,
    smooth: bool | float = True,
    symmetry: bool = True,
    factors: Mapping[str, complex] | None = None,
    lattice: str | StructureLike | None = None,
    sites: SitesLike | None = None,
    progress: Progress | None = None,
) -> DiffusePattern:
    """Compute the kinematic diffuse scattering of a crystal, without the Bragg peaks of its average lattice.

    Args:
        source: A structure; the frames of a trajectory, as a list or from `iread`; a Monte Carlo run, for its mean; or
            an `SROTarget`, for the values that it sets.
        radiation: ``"neutron"`` (the default), ``"xray"`` or ``"electron"``.
        displacements: Use the actual atomic positions. Default: false, which uses the ideal lattice sites.
        smooth: True (the default) removes speckle by excluding distant pairs at the noise level. A number
            sets that cutoff in angstrom. False gives the direct sum over the atoms.
        symmetry: Average over the rotations of the lattice. Default: true.
        factors: Scattering factors that override the tables, as ``{"Ni": -8.7}`` for an isotope or
            ``{"Gd": 6.5 - 13.82j}`` for an absorber. Default: none.
        lattice: For a target, a name as in `build_lattice`, or a structure. Default: ``source.lattice``.
        sites: The sublattice or the atoms that scatter, as for `warren_cowley`. Default: the mixed sublattice.
        {progress}

    Returns:
        The pattern. ``at(hkl)`` gives the intensity in Laue units and ``error(hkl)`` its standard error.
        ``section("hk0")`` gives a plane or a line, which has ``hkl``, ``intensity`` and ``write(path)``.

    Example:
        >>> import sroase as sro
        >>> target = sro.SROTarget("Cu3Au", {"Au-Cu": -0.1})
        >>> round(float(sro.diffuse_scattering(target, lattice="fcc").at([1, 1, 0])), 2)
        1.4
    """
    radiation = as_radiation(radiation)
    radius = None if isinstance(smooth, bool | np.bool_) else validate_positive("smooth", smooth)
    if isinstance(source, SROTarget):
        if displacements:
            raise InputError("A target has no displacements. Design a cell and relax it, or omit displacements.")
        axes, pair_sum = build_target_pair_sum(source, lattice, sites)
        description = (
            f"{RADIATIONS[radiation]} diffuse scattering of the target for {format_composition(source.composition)}",
            "Occupancies only, from the values that the target sets. Free values count as zero, so it may be negative.",
        )
        scattering_factors = ScatteringFactors(source.species, radiation, factors)
        composition = dict(source.composition)
        pattern = DiffusePattern(
            radiation, composition, False, description, axes, scattering_factors, pair_sum, _min_intensity=-np.inf
        )
    elif lattice is not None:
        raise InputError("lattice is valid only for a target, since that of a structure is detected. Omit lattice.")
    else:
        frames = LatticeFrames(get_source_structures(source, displaced=displacements), sites)
        pattern = _compute_from_frames(
            frames, radiation, factors, radius or bool(smooth), symmetry, displacements, progress
        )
    if radiation == "electron" and not displacements:
        warn(_ELECTRON_WARNING)
    return pattern


def _compute_from_frames(
    frames: LatticeFrames,
    radiation: str,
    factors: Mapping[str, complex] | None,
    smooth: bool | float,
    symmetry: bool,
    displaced: bool,
    progress: Progress | None,
) -> DiffusePattern:
    advance = create_progress_counter(progress, "frames", None)
    remaining_frames = iter(frames)
    if (first_frame := next(remaining_frames, None)) is None:
        raise InputError("source contains no frame. Check the file and the index.")
    axes, species = first_frame.grid.axes, frames.species
    ScatteringFactors(species, radiation, factors)  # Validates the arguments before a long trajectory is read.
    rotations = axes.rotations if symmetry else np.eye(3)[None]
    radius = None if isinstance(smooth, bool) else smooth
    correlations = PairCorrelations(first_frame.grid, len(species), radius, displaced=displaced) if smooth else None
    stored_frames, volumes = [], []
    species_counts = np.zeros(len(species))
    max_displacement = 0.0
    for frame in chain([first_frame], remaining_frames):
        if correlations is None:
            stored_frames.append(frame)
        else:
            correlations.add(frame)
        species_counts += np.bincount(frame.types, minlength=len(species))
        volumes.append(abs(np.linalg.det(frame.grid.axes.cell)))
        max_displacement = max(max_displacement, np.abs(frame.grid.displacements).max())
        advance()
    if not species_counts[-1]:  # No frame has a vacancy.
        species, species_counts = species[:-1], species_counts[:-1]
        if correlations is not None:
            correlations.drop_vacancy()
    if len(species) < 2:
        raise InputError(f"Pure {species[0]} has no chemical order, and no Laue unit. Pass an alloy.")
    frame_count = len(volumes)
    scale = np.cbrt(np.mean(volumes) / volumes[0])
    axes = replace(axes, cell=axes.cell * scale)
    scattering_factors = ScatteringFactors(species, radiation, factors)
    if displaced and max_displacement < _MIN_DISPLACEMENT:
        warn("The atoms are exactly on their sites, so displacements has no effect. Relax the cell, or use MD frames.")
    if smooth is True and species_counts.sum() < MIN_SITES:
        warn(
            f"{species_counts.sum():.0f} sites are too few to distinguish order from speckle, so every pair is "
            "included and "
            "the error is large. Use more frames or a larger cell, or repeat an ordered one."
        )
    intensity_sum = (
        DirectSum(stored_frames, rotations, displaced)
        if correlations is None
        else correlations.smooth(rotations, scale)
    )
    composition = dict(zip(species, (species_counts / species_counts.sum()).tolist(), strict=True))
    method_notes = [
        f"{len(first_frame.types)} sites" + (f" in {frame_count} frames" if frame_count > 1 else ""),
        "averaged over symmetry" if symmetry else "not averaged over symmetry",
        f"smoothed with a pair cutoff of {intensity_sum.radius:.1f} A"
        if isinstance(intensity_sum, PairSum)
        else "not smoothed",
    ]
    if isinstance(intensity_sum, PairSum) and radius is None and intensity_sum.radius < axes.bond:
        method_notes[-1] = "smoothed flat, since no pair correlation exceeds the noise"
    description = (
        f"{RADIATIONS[radiation]} diffuse scattering of {format_composition(composition)}",
        f"{'Occupancies and displacements' if displaced else 'Occupancies only'}: {', '.join(method_notes)}.",
        *frames.notes.values(),
    )
    unit = "units of <|f|^2>" if displaced and scattering_factors.can_cross else LAUE_UNITS
    return DiffusePattern(radiation, composition, displaced, description, axes, scattering_factors, intensity_sum, unit)
