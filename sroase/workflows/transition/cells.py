"""Monte Carlo cells of one alloy, with random or ordered initial states, and their parallel execution."""

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor
from itertools import count
from typing import NamedTuple

import numpy as np
from ase import Atoms

from sroase.core.errors import InputError
from sroase.core.progress import Progress
from sroase.execution.parallel_map import map_parallel
from sroase.lattice.shells import find_sublattice_shells
from sroase.lattice.tiling import tile_with_options
from sroase.models.interactions import PairInteractions
from sroase.models.model import EnergyModel, Setting
from sroase.models.nimm_calculator import NIMMCalculator
from sroase.models.selection import create_energy_model
from sroase.order.phases import PHASE_SEPARATION
from sroase.order.site_grid import SiteGrid, find_site_grid
from sroase.order.waves import ConcentrationWave, get_longest_waves
from sroase.sampling.long_range import find_long_range_spectrum
from sroase.sampling.sampler import Sampler
from sroase.structure.composition import round_species_counts
from sroase.structure.conversion import clear_occupancy
from sroase.structure.sites import set_types
from sroase.workflows.predict.alloy import Alloy

Size = tuple[int, int, int]

DEFAULT_SWEEPS = 600  # Default length of a base run. Longer runs are multiples of it.
SAMPLE_INTERVAL = 2  # Sweeps between samples.


class AlloySystem(NamedTuple):
    """An alloy and its lattice interactions."""

    alloy: Alloy
    interactions: PairInteractions

    def choose_cube_size(self, site_count: float, period: int, above: int = 0) -> int:
        """Return the edge of the cube closest to ``site_count`` sites, as a multiple of ``period`` over ``above``."""
        return max(round((site_count / self.alloy.unit_site_count) ** (1 / 3) / period), above // period + 1) * period


class PhaseMotif(NamedTuple):
    """An ordered ``phase`` with the wave vector ``hkl`` and the species polarization ``weights``.

    ``values`` (p, p, p, sites per unit cell) is largest on the sites of the species with the largest weight. It is None
    for phase separation, whose motif is a single slab.
    """

    phase: str
    hkl: np.ndarray
    weights: np.ndarray
    values: np.ndarray | None

    @property
    def period(self) -> int:
        """The period in unit cells."""
        return 1 if self.values is None else len(self.values)

    def tile_values(self, size: Size, sites_per_cell: int) -> np.ndarray:
        """Return ``values`` for each site of a supercell of ``size``."""
        if self.values is None:
            return np.broadcast_to(np.arange(size[2], dtype=float)[:, None], (*size, sites_per_cell)).ravel()
        return np.tile(self.values, (*np.floor_divide(size, self.period), 1)).ravel()


def get_periodic_grid(atoms: Atoms, sites: np.ndarray) -> SiteGrid:
    """Return the site grid of a defect-free periodic crystal, or raise `InputError`."""
    grid = find_site_grid(atoms, sites)
    if grid is None or len(grid.periods) < 3 or len(grid.atoms) < len(sites):
        raise InputError(
            "A transition requires an infinite crystal. Set lattice to a unit cell without surfaces or defects."
        )
    return grid


def find_wave_period(grid: SiteGrid, size: int, hkl: np.ndarray) -> int:
    """Return the period, in unit cells, of the star of ``hkl``. ``grid`` is a cube of ``size`` unit cells."""
    cycles = grid.axes.get_star(hkl) @ grid.periods.T / size
    return next((n for n in range(1, 4 * size) if np.allclose(n * cycles, np.rint(n * cycles), atol=1e-6)), size)


class SimulationCell:
    """A Monte Carlo supercell of ``size``, initialized in ``motif`` over ``ordered_fraction`` of its length."""

    def __init__(
        self, system: AlloySystem, size: Size, seed: int, motif: PhaseMotif | None = None, ordered_fraction: float = 0.0
    ) -> None:
        alloy = system.alloy
        atoms, options = tile_with_options(alloy.unit_cell, size, alloy.options)
        sites, rng = options["sites"], np.random.default_rng(seed)
        self.size, self.site_count, self.motif = size, len(sites), motif
        self.species_counts = round_species_counts(alloy.fractions, len(sites))
        types = rng.permutation(np.repeat(np.arange(len(self.species_counts)), self.species_counts))
        if motif is not None and ordered_fraction:
            sites_per_cell = len(sites) // int(np.prod(size))
            layers = np.arange(len(sites)) // sites_per_cell % size[2]
            ordered_sites = np.flatnonzero(layers < ordered_fraction * size[2])
            motif_values = motif.tile_values(size, sites_per_cell)[ordered_sites].round(6)
            sorted_sites = ordered_sites[np.lexsort((rng.random(len(ordered_sites)), motif_values))]
            types[sorted_sites] = types[ordered_sites][np.argsort(motif.weights[types[ordered_sites]], kind="stable")]
        set_types(atoms, sites, tuple(alloy.fractions), types)
        clear_occupancy(atoms, sites)
        self.grid = get_periodic_grid(atoms, sites)
        setting = Setting(atoms, find_sublattice_shells(atoms, 1, **options), np.arange(len(sites)), rng, options)
        self.model = create_energy_model(NIMMCalculator(system.interactions, **options), setting)
        self._sampler = Sampler(self.model)
        if motif is not None:
            waves = (
                get_longest_waves(self.grid) if motif.phase == PHASE_SEPARATION else self.grid.axes.get_star(motif.hkl)
            )
            self._observer = ConcentrationWave(self.grid, waves, self.model.species, motif.weights)

    def run_sweeps(self, kT: float, sweeps: int = SAMPLE_INTERVAL) -> None:
        """Run ``sweeps`` sweeps without sampling."""
        self._sampler.run_verified_trials(kT, sweeps * self.site_count)

    def iter_samples(self, kT: float, sample_count: int, sweeps: int = SAMPLE_INTERVAL) -> Iterator[EnergyModel]:
        """Yield the model ``sample_count`` times, at intervals of ``sweeps`` (at least one)."""
        return self._sampler.iter_samples(kT, sample_count, max(1, sweeps) * self.site_count)

    def measure_squared_order(self) -> float:
        """Return the squared order parameter, or NaN without a motif."""
        return np.nan if self.motif is None else self._observer.compute_intensity_fraction(self.model.types)

    def sample(self, kT: float, sweeps: int) -> np.ndarray:
        """Equilibrate, then sample the energy (eV/atom) and the squared order parameter, (samples, 2)."""
        self.run_sweeps(kT, max(1, sweeps // 4))
        models = self.iter_samples(kT, max(2, sweeps // SAMPLE_INTERVAL))
        return np.array([(model.energy / self.site_count, self.measure_squared_order()) for model in models])

    def sample_configurations(self, kT: float, sample_count: int, interval: int) -> list[np.ndarray]:
        """Return ``sample_count`` configurations at intervals of ``interval`` sweeps."""
        return [model.types.copy() for model in self.iter_samples(kT, sample_count, interval)]

    def identify_motif(self, configurations: list[np.ndarray]) -> PhaseMotif | None:
        """Return the motif of ``configurations`` of this cubic cell, or None without long-range order."""
        if (spectrum := find_long_range_spectrum(self.grid, configurations, len(self.species_counts))) is None:
            return None
        (phase, hkl, values, _), size = spectrum.pattern, self.size[0]
        period = find_wave_period(self.grid, size, hkl)
        period = period if size % period == 0 else size
        block = values.reshape(size, size, size, -1)[:period, :period, :period]
        return PhaseMotif(phase, hkl, spectrum.weights, None if phase == PHASE_SEPARATION else block)


class TransitionContext:
    """The ``system``, base run length ``sweeps``, executor and seed sequence of one transition calculation."""

    def __init__(
        self, system: AlloySystem, sweeps: int, seed: int, executor: Executor, progress: Progress | None
    ) -> None:
        self.system, self.sweeps, self._executor, self._progress = system, sweeps, executor, progress
        self._seeds = count(seed << 20)

    def draw_seed(self) -> int:
        """Return an unused seed."""
        return next(self._seeds)

    def map_seeded[Item, Result](
        self, function: Callable[[AlloySystem, Item, int], Result], items: Iterable[Item], stage: str
    ) -> list[Result]:
        """Call ``function(system, item, seed)`` for each item in parallel."""
        system, seeded_items = self.system, [(item, self.draw_seed()) for item in items]
        return map_parallel(
            lambda arguments: function(system, *arguments),
            seeded_items,
            self._executor,
            progress=self._progress,
            stage=stage,
        )


class TemperatureRamp(NamedTuple):
    """``sweeps`` at each of ``kTs`` in a cube of ``size`` unit cells, starting from ``motif`` if ``ordered``."""

    size: int
    kTs: tuple[float, ...]
    sweeps: int
    motif: PhaseMotif | None
    ordered: bool


def run_ramp(system: AlloySystem, ramp: TemperatureRamp, seed: int) -> np.ndarray:
    """Return the output of `SimulationCell.sample` at each temperature."""
    cell = SimulationCell(system, (ramp.size,) * 3, seed, ramp.motif, ramp.ordered)
    return np.array([cell.sample(kT, ramp.sweeps) for kT in ramp.kTs])
