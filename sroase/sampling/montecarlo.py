"""Canonical Monte Carlo on a fixed lattice."""

from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from contextlib import closing
from dataclasses import replace
from typing import Any, Unpack

import numpy as np
from ase import Atoms
from ase.units import kB

from sroase.calculators.catalogue import as_calculator
from sroase.calculators.checks import check_calculator
from sroase.core.docstrings import insert_shared_arguments
from sroase.core.errors import InputError
from sroase.core.provenance import propagate_record
from sroase.core.run import LogLike, Runner
from sroase.core.types import CalculatorLike, StructureLike, TrajectoryLike
from sroase.core.validation import validate_integer, validate_positive
from sroase.core.warning import capture_warnings, warn
from sroase.lattice.shells import ShellOptions, find_shells, validate_shell_options
from sroase.models.model import EnergyModel, Setting
from sroase.models.nimm import compute_kT
from sroase.models.nimm_calculator import NIMMCalculator
from sroase.models.selection import create_energy_model
from sroase.order.alpha import WarrenCowley, warn_if_segregated
from sroase.order.counting import compute_alpha
from sroase.order.profile import Profile
from sroase.order.region_target import RegionTarget
from sroase.order.target import SROTarget
from sroase.sampling.averages import Averages, CoolingRamp, SampleRecord, TemperatureScan
from sroase.sampling.profiles import RunProfiles
from sroase.sampling.sampler import Sampler, SweepResult
from sroase.structure.conversion import as_atoms
from sroase.structure.sites import SitesLike, get_species_and_types, select_indices, select_sites, set_types

DEFAULT_SWEEPS = 1000
DEFAULT_COOLING_SWEEPS = 100
MAX_SWEEPS = 10**7  # Every sweep adds about a kilobyte to the samples and the history.
DEFAULT_MAX_SWEEPS, DEFAULT_PRECISION = 2000, 0.01  # The defaults of `MonteCarlo.settle`.
_MIN_AVERAGED_SWEEPS = 50  # Fewer sweeps can hide a long autocorrelation time, which underestimates the error.
_CHECK_GROWTH_FACTOR = 1.1  # Convergence is tested whenever the run has grown by this factor.


def check_temperatures(temperatures_K: float | Iterable[float]) -> list[float]:
    """``temperatures_K`` as a non-empty list of positive floats."""
    values = np.ravel(np.array(list(temperatures_K) if np.iterable(temperatures_K) else temperatures_K, dtype=object))
    if not len(values):
        raise InputError("There is no temperature to scan: temperatures_K is empty. Pass at least one, in kelvin.")
    for value in values:
        compute_kT(value)
    return [float(value) for value in values]


@insert_shared_arguments
class MonteCarlo(Runner):
    """Samples the equilibrium order by swapping the species of ``atoms`` in place, at fixed composition and positions.

    ``run(sweeps)`` makes one trial swap per site in each sweep, and `get_sro` returns the mean alpha with standard
    errors. Samples accumulate over runs, until the temperature or the structure is changed.

    Args:
        {atoms}
        temperature_K: The temperature in kelvin. Default: that of a `NIMMCalculator`.
        calc: A `NIMMCalculator`, which runs compiled, or any other ASE calculator or catalogue name, which is called
            once per trial. Default: the calculator of the structure.
        model: A subclass of `EnergyModel`, instead of ``calc``. Default: the fastest that is exact for ``calc``.
        shells: The number of shells of alpha to measure. Default: those of the pair model, or else 2.
        {cooling}
        {seed}
        {pinned}
        {logfile}
        {trajectory}
        {shell_options}

    Example:
        >>> import sroase as sro
        >>> atoms = sro.build_lattice("fcc", 4, "CuNi")
        >>> atoms.symbols = "CuNi" * 128
        >>> sampler = sro.MonteCarlo(atoms, 900, calc=sro.NIMMCalculator({"Cu-Ni": 0.03}), seed=1)
        >>> sampler.run(500)
        >>> round(float(sampler.get_sro()["Cu-Ni"][0]), 1)
        -0.1
    """

    _is_converging = False  # True during `settle`, whose total sweep count is unknown.
    _guests: tuple[str, ...] = ()  # Absent species that a reservoir may supply.

    def __init__(
        self,
        atoms: StructureLike,
        temperature_K: float | None = None,
        *,
        calc: CalculatorLike | None = None,
        model: Callable[[Setting], EnergyModel] | None = None,
        shells: int | None = None,
        cool_from_K: float | None = None,
        cooling_sweeps: int = DEFAULT_COOLING_SWEEPS,
        pinned: SitesLike | None = None,
        seed: int | None = None,
        logfile: LogLike = None,
        trajectory: TrajectoryLike = None,
        **options: Unpack[ShellOptions],
    ) -> None:
        super().__init__(as_atoms(atoms), seed=seed, logfile=logfile, trajectory=trajectory)
        self._user_calc, self._shell_count, self._options = as_calculator(calc), shells, validate_shell_options(options)
        self._pinned = np.zeros(0, dtype=int) if pinned is None else select_indices(self.atoms, pinned, "pinned")
        self._rng = np.random.default_rng(self.seed)
        self._model_factory = model
        if model is None:
            check_calculator(self.calc, self.atoms.symbols.species())
        if temperature_K is None and isinstance(self.calc, NIMMCalculator):
            temperature_K = self.calc.temperature_K
        if temperature_K is None:
            raise InputError("There is no temperature. Pass temperature_K.")
        self.temperature_K = temperature_K
        if cool_from_K is not None:
            if (initial_kT := compute_kT(cool_from_K)) <= self._kT:
                raise InputError(f"cool_from_K ({cool_from_K:g} K) must be above temperature_K ({temperature_K:g} K).")
            sweep_count = validate_integer("cooling_sweeps", cooling_sweeps, 1, MAX_SWEEPS)
            self._ramp = np.linspace(initial_kT, self._kT, sweep_count, endpoint=False)
        self._prepare()

    @property
    def calc(self) -> Any:
        """The calculator that provides the energy."""
        return self.atoms.calc if self._user_calc is None else self._user_calc

    @property
    def temperature_K(self) -> float:
        """The temperature in kelvin. Setting it discards the samples."""
        return self._temperature

    @temperature_K.setter
    def temperature_K(self, value: float) -> None:
        self._kT, self._temperature = compute_kT(value), float(value)
        self._ramp = np.zeros(0)  # kT in eV of each cooling sweep. Those sweeps are not averaged.
        self._cooled_sweep_count = 0
        self._cooling_samples: list[tuple[float, np.ndarray]] = []  # The temperature in K, and the bond counts.
        self._reset_samples()

    def _reset_samples(self) -> None:
        self._samples = SampleRecord()
        self._result: Averages | None = None
        for observer in self._averaging_observers:
            observer.clear()

    def _get_structure_arrays(self) -> tuple[np.ndarray, ...]:
        return self.atoms.numbers, self.atoms.positions, self.atoms.cell.array, self.atoms.pbc

    def _prepare(self) -> None:
        atoms, calc, shell_count, options = self.atoms, self.calc, self._shell_count, self._options
        if isinstance(calc, NIMMCalculator):
            has_shell_options = options.keys() & {"cutoffs", "coordination"}
            shell_count = calc.interactions.shells if shell_count is None and not has_shell_options else shell_count
            cleared_options = ShellOptions(cutoffs=None, coordination=None) if has_shell_options else ShellOptions()
            options = validate_shell_options(calc.options | cleared_options | options)
        if isinstance(calc, NIMMCalculator) and atoms.symbols.species() <= set(calc.interactions.species):
            options = {"sites": np.arange(len(atoms))} | options  # The interactions cover all atoms.
        # The sites are selected on the real structure. On the ideal lattice, an adsorbed atom would be mistaken for an
        # alloy atom.
        self._lattice, sites = self._get_ideal_lattice(), select_sites(atoms, options.get("sites"))
        self.shells = find_shells(self._lattice, shell_count, **options | ShellOptions(sites=sites))
        species, types = get_species_and_types(atoms, self.shells.sites)
        movable = np.flatnonzero(~np.isin(self.shells.sites, self._pinned))
        movable_species = {species[index] for index in np.unique(types[movable])}
        if len({*movable_species, *self._guests}) < 2 or not len(movable):
            contents = f"only {species[types[movable[0]]]}" if len(movable) else "no atom"
            raise InputError(
                f"The movable sites contain {contents}, so there is nothing to sample. Assign the alloy to "
                "them first, with atoms.symbols or a designer."
            )
        self._sampler = self._create_sampler(movable)
        self._prepared_arrays, self._prepared_calc = [array.copy() for array in self._get_structure_arrays()], calc
        self._cooling_samples = []
        self._reset_samples()
        self._last_sweep: SweepResult | None = None

    def _get_ideal_lattice(self) -> Atoms:
        """The structure on which bonds are counted."""
        return self.atoms

    def _create_sampler(self, movable: np.ndarray) -> Sampler:
        setting = Setting(self.atoms.copy(), self.shells, movable, self._rng, self._options)
        return Sampler(
            create_energy_model(self.calc, setting) if self._model_factory is None else self._model_factory(setting)
        )

    def _commit(self) -> None:
        set_types(self.atoms, self.shells.sites, self._sampler.model.species, self._sampler.types)
        self._prepared_arrays[0][self.shells.sites] = self.atoms.numbers[self.shells.sites]

    def _get_status(self) -> dict[str, Any]:
        state = self._last_sweep or self._sampler.model
        acceptance = state.accepted / max(state.trials, 1)
        on_ramp = len(self._ramp) and not len(self._samples)
        temperature = self._ramp[max(self._cooled_sweep_count - 1, 0)] / kB if on_ramp else self._temperature
        return {"temperature_K": temperature, "energy": state.energy, "acceptance": acceptance}

    def _run_sweep(self, kT: float) -> SweepResult:
        return self._sampler.run_sweep(kT)

    def _record_sweep(self, sweep: SweepResult) -> None:
        self._samples.add_sweep(*sweep)

    def _iter_sweeps(self) -> Iterator[None]:
        while True:
            if self._cooled_sweep_count < len(self._ramp):
                self._last_sweep = self._run_sweep(float(self._ramp[self._cooled_sweep_count]))
                self._cooling_samples.append(
                    (self._ramp[self._cooled_sweep_count] / kB, self._last_sweep.counts.copy())
                )
                self._cooled_sweep_count += 1
            else:
                self._last_sweep = self._run_sweep(self._kT)
                if len(self._ramp) and not len(self._samples):
                    self._reset_samples()
                self._record_sweep(self._last_sweep)
            self._result = None
            yield

    def _start_run(self, steps: int, commit_each_step: bool) -> Generator[None, None, None]:
        steps, self._is_converging = validate_integer("steps", steps, 0), False
        if self.calc is not self._prepared_calc or not all(
            map(np.array_equal, self._get_structure_arrays(), self._prepared_arrays)
        ):
            self._prepare()
        return self._iter_run_loop(self._iter_sweeps(), steps, commit_each_step=commit_each_step)

    @property
    def trials(self) -> int:
        """The number of trial swaps of unlike atoms so far."""
        return self._sampler.model.trials

    def irun(self, steps: int = DEFAULT_SWEEPS) -> Iterator[None]:
        """Like `run`, but yields at the start and after every sweep, with ``atoms`` up to date."""
        return self._start_run(steps, commit_each_step=True)

    def run(self, steps: int = DEFAULT_SWEEPS) -> None:
        """Run ``steps`` more sweeps."""
        for _ in self._start_run(validate_integer("steps", steps, 0, MAX_SWEEPS), commit_each_step=False):
            pass

    def settle(self, *, precision: float = DEFAULT_PRECISION, most: int = DEFAULT_MAX_SWEEPS) -> bool:
        """Run until alpha is stationary with a standard error below ``precision``, for at most ``most`` sweeps.

        Returns whether alpha has converged, and warns if it has not.
        """
        precision, next_check = validate_positive("precision", precision), _MIN_AVERAGED_SWEEPS
        remaining_sweeps = max(0, self.cooling_sweeps + validate_integer("most", most) - self.sweeps)
        with closing(self._start_run(remaining_sweeps, commit_each_step=False)) as steps:
            self._is_converging = True
            for _ in steps:
                if len(self._samples) >= next_check:
                    if self._is_converged(precision):
                        return True
                    next_check = int(_CHECK_GROWTH_FACTOR * len(self._samples))
        if not (is_converged := len(self._samples) > 0 and self._is_converged(precision)):
            warn(
                f"alpha has not converged to precision={precision:g} in {self.sweeps} sweeps. Increase the "
                f"maximum number of sweeps ({most}) or the value of precision."
            )
        return is_converged

    def _is_converged(self, precision: float) -> bool:
        convergence = self._samples.check_convergence(self._temperature)
        has_enough_sweeps = len(self._samples) - convergence.start >= _MIN_AVERAGED_SWEEPS
        return has_enough_sweeps and convergence.warning is None and bool(convergence.max_unlike_error <= precision)

    @property
    def route(self) -> str:
        """The method that evaluates the swaps, such as ``"compiled EAM"``."""
        return self._sampler.model.route

    @property
    def cooling_sweeps(self) -> int:
        """The number of initial sweeps on the cooling ramp, which are not averaged."""
        return len(self._ramp)

    @property
    def sweeps(self) -> int:
        """The number of sweeps at the current temperature, including those of the cooling ramp to it."""
        return len(self._samples) + self._cooled_sweep_count

    @property
    def result(self) -> Averages:
        """The means after equilibration at the current temperature, with standard errors and diagnostics."""
        if not len(self._samples):
            raise InputError(f"There are no samples at {self._temperature:g} K. Call run first.")
        if self._result is None:
            self._result = self._compute_averages()
        return self._result

    def _compute_averages(self) -> Averages:
        model, (last_frame,) = self._sampler.model, self._build_frames(self._samples.get_snapshots()[-1:])
        notes = model.limits(self._temperature)
        result = self._samples.compute_averages(self._lattice, self.shells, model.species, self._temperature, notes)
        regions, profile = self._compute_profiles(result.sweeps - result.discarded)
        with capture_warnings(silent=True) as captured_warnings:
            order = result.order if regions is None else warn_if_segregated(last_frame, result.order)
        warnings = (*result.warnings, *captured_warnings, *self._sampler.warnings)
        if self._cooling_samples:
            temperatures_K, counts = map(np.array, zip(*self._cooling_samples, strict=True))
            result = replace(result, cooling=CoolingRamp(model.species, temperatures_K, compute_alpha(counts)))
        return replace(result, order=order, route=self.route, regions=regions, profile=profile, warnings=warnings)

    def _compute_profiles(self, sweeps: int) -> tuple[Profile | None, Profile | None]:
        """The profile by region and the requested one. They use the snapshots, since they cost more than a sweep."""
        if self.shells.uniform:
            return None, None
        profiles = RunProfiles(self._lattice, lambda _: self.shells, self._sampler.model.species)
        for frame in self.snapshots() if profiles else ():
            profiles.observe(frame)
        return profiles.compute_profiles(sweeps)

    @propagate_record
    def snapshots(self) -> list[Atoms]:
        """A few configurations from the second half of the run, on the lattice sites."""
        return self._build_frames(self._samples.get_snapshots())

    def _build_frames(self, arrangements: list[np.ndarray]) -> list[Atoms]:
        frames = [self._lattice.copy() for _ in arrangements]
        for frame, types in zip(frames, arrangements, strict=True):
            set_types(frame, self.shells.sites, self._sampler.model.species, types)
        return frames

    def get_sro(self) -> WarrenCowley:
        """The mean alpha after equilibration, with standard errors that allow for autocorrelation.

        It warns if the run is too short, or shows long-range order or phase separation.
        """
        warn(*self.result.order.notes)
        return self.result.order

    @propagate_record
    def get_target(self) -> SROTarget | RegionTarget:
        """The mean alpha as a target for a designer. A cell with defects gives a target by region."""
        order, regions = self.get_sro(), self.result.regions
        return SROTarget.from_order(order) if regions is None else RegionTarget.from_profile(regions)

    def get_alpha_series(self) -> np.ndarray:
        """alpha after each sweep at the current temperature, (sweeps, shells, K, K)."""
        return self._samples.get_alpha_series()

    def scan(self, temperatures_K: Sequence[float], steps: int = DEFAULT_SWEEPS) -> TemperatureScan:
        """Run ``steps`` sweeps at each temperature, continuing from the last structure. Descending order anneals."""
        temperatures, steps, points = check_temperatures(temperatures_K), validate_integer("steps", steps), []
        for temperature in temperatures:
            self.temperature_K = temperature
            self.run(steps)
            points.append(self.result)
        warn(*dict.fromkeys(note for point in points for note in point.order.notes))
        return TemperatureScan(tuple(points))
