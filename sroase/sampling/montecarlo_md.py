"""Hybrid Monte Carlo and molecular dynamics: the equilibrium order of a potential, without a fitted model."""

import os
from collections.abc import Generator
from contextlib import closing
from dataclasses import replace
from time import monotonic
from typing import Any, Unpack

import numpy as np
from ase import Atoms

from sroase.calculators.checks import check_calculator, get_calculator_name
from sroase.calculators.identity import describe_calculator
from sroase.core.docstrings import insert_shared_arguments
from sroase.core.errors import InputError
from sroase.core.files import PathLike, check_writable, to_json_compatible
from sroase.core.locks import lock_files
from sroase.core.progress import Progress, as_progress
from sroase.core.run import LogLike, check_run_files, is_file_path
from sroase.core.signals import handle_termination_signals
from sroase.core.types import CalculatorLike, StructureLike, TrajectoryLike
from sroase.core.validation import validate_positive
from sroase.core.warning import warn
from sroase.dynamics.dynamics import supports_forces
from sroase.dynamics.quench import quench as quench_structure
from sroase.execution.keys import hash_json
from sroase.lattice.regions import attach_region_arrays
from sroase.lattice.shells import ShellOptions
from sroase.models.model import Setting
from sroase.order.bins import ByLike
from sroase.order.profile import Profile
from sroase.sampling.averages import Averages
from sroase.sampling.finite_size import estimate_size_bias_with_outer_shells
from sroase.sampling.lattice_stability import LatticeStabilityMonitor, get_ideal_lattice
from sroase.sampling.md_sampler import MDSampler
from sroase.sampling.montecarlo import DEFAULT_COOLING_SWEEPS, MonteCarlo
from sroase.sampling.profiles import RunProfiles
from sroase.sampling.reservoir import describe_composition_errors, validate_reservoir
from sroase.sampling.restart import (
    Restart,
    RunDefinition,
    SavedRun,
    TrajectoryMark,
    calculate_checksum,
    read_restart,
    truncate_trajectory,
    write_restart,
)
from sroase.sampling.sampler import SweepResult
from sroase.structure.composition import CompositionLike, parse_composition
from sroase.structure.results import drop_results
from sroase.structure.sites import SitesLike, list_site_species, set_types

_SAVE_INTERVAL = 20.0  # Seconds between restart files. One is also written at the end of a run.
_MAX_SAVE_TIME_FRACTION = 0.05  # Of the run time. A restart that takes longer to write is saved less often.
_MAX_TEMPERATURE_ERROR = 0.02  # The relative heating by the time step above which the result has a warning.
_ENERGY_DRIFT_NOISE = 3.0  # In kT sqrt(N): the statistical error of the energy drift in a short run.
_OCCUPANCY_PREFIX = "occupancy_"  # Followed by the element symbol, in the name of a per-atom array.
_VELOCITY_ARRAYS = ("momenta", "velocities", "velo", "vel")  # Their names in ASE, LAMMPS, QUIP and GPUMD.
_MIN_STEP = 0.01  # The cost of a sweep grows as 1 / step, and the integration error falls as its square.


@insert_shared_arguments
class MonteCarloMD(MonteCarlo):
    """`MonteCarlo` directly on an interatomic potential, with molecular dynamics between the swaps, for any cell.

    The species, positions and cell of ``atoms`` change in place, subject to its constraints. Swaps on EAM and MEAM are
    compiled, so that a sweep takes as long as a few force calls. The dynamics samples positions and has no physical
    time scale, so any velocities are removed from ``atoms``. If the crystal melts or transforms, `CalculationError` is
    raised and ``atoms`` is left as it was after the last complete sweep.

    Args:
        {atoms}
        temperature_K: The temperature in kelvin.
        {calc}
        shells: The number of shells of alpha to measure. Default: 2.
        expand: Sample the volume at zero pressure. The cell shape is fixed, except for c/a of a non-cubic lattice.
            A cell with vacuum or with constraints has a fixed volume. Default: true.
        reservoir: The composition of a bulk alloy, such as ``"Ni3Cu"``, for the semi-grand-canonical ensemble. The
            interior keeps that composition despite segregation to defects. Default: the composition is fixed.
        profile: Also measure a profile of composition and order, with this argument ``by`` of `profile`. Default: none.
        bin_width: The bin width of that profile, in angstrom. Default: about one atomic layer.
        {cooling}
        step: A factor on the time step, which is tuned before the first sweep: from 0.01 to 1. Default: 1.
        restart: A file that stores the state and the samples of each temperature. If it exists, the run resumes from
            it. Default: none.
        {progress}
        {seed}
        {pinned}
        {logfile}
        {trajectory}
        {shell_options}

    Example:
        >>> import sroase as sro
        >>> atoms = sro.build_lattice("fcc", 3, "CuNi")
        >>> atoms.symbols = "CuNi" * 54
        >>> run = sro.MonteCarloMD(atoms, 800, calc="Onat2014", seed=1)
        >>> run.run(5)
        >>> run.get_alpha_series().shape
        (5, 2, 2, 2)
    """

    _sampler: MDSampler
    _profiles: RunProfiles

    def __init__(
        self,
        atoms: StructureLike,
        temperature_K: float,
        *,
        calc: CalculatorLike | None = None,
        shells: int | None = None,
        expand: bool = True,
        reservoir: CompositionLike | None = None,
        profile: ByLike | None = None,
        bin_width: float | None = None,
        cool_from_K: float | None = None,
        cooling_sweeps: int = DEFAULT_COOLING_SWEEPS,
        step: float = 1.0,
        restart: PathLike | None = None,
        progress: Progress | None = None,
        pinned: SitesLike | None = None,
        seed: int | None = None,
        logfile: LogLike = None,
        trajectory: TrajectoryLike = None,
        **options: Unpack[ShellOptions],
    ) -> None:
        check_run_files(restart=restart, logfile=logfile, trajectory=trajectory)
        self.expand, self.restart = bool(expand), None if restart is None else check_writable(restart)
        self.reservoir = None if reservoir is None else parse_composition(reservoir)
        self._guests, self._progress = tuple(self.reservoir or ()), as_progress(progress)
        self._timestep_factor = validate_positive("step", step)
        self._reference = ShellOptions(reference=options.pop("reference", None))
        self._binning, self._has_warned = (profile, bin_width), False
        if not _MIN_STEP <= self._timestep_factor <= 1:
            raise InputError(f"step is a factor on the tuned time step. It must be from {_MIN_STEP} to 1, not {step}.")
        run_options: dict[str, Any] = {"pinned": pinned, "seed": seed, "logfile": logfile, "trajectory": trajectory}
        run_options |= {"cool_from_K": cool_from_K, "cooling_sweeps": cooling_sweeps}
        super().__init__(atoms, temperature_K, calc=calc, shells=shells, **run_options, **options)
        self._next_save = monotonic() + _SAVE_INTERVAL
        if self.restart is not None and os.path.exists(self.restart):
            self._resume(self.restart)

    def _get_ideal_lattice(self) -> Atoms:
        if not self.atoms.numbers.all():
            raise InputError(
                "MonteCarloMD does not support vacancy markers X. Remove them: del atoms[atoms.numbers == 0]."
            )
        return get_ideal_lattice(self.atoms, self._reference)

    def _create_sampler(self, movable: np.ndarray) -> MDSampler:
        check_calculator(self.calc, self.atoms.symbols.species())
        if not supports_forces(self.calc):
            raise InputError(
                f"{get_calculator_name(self.calc)} gives no forces, which the dynamics needs. Use MonteCarlo."
            )
        atoms = self.atoms.copy()
        if atoms.constraints:
            atoms.set_masses(np.ones(len(atoms)))  # Some constraints read the masses, and Dynamics uses unit masses.
        present_species = list_site_species(atoms, self.shells.sites)
        sampler = MDSampler(
            Setting(atoms, self.shells, movable, self._rng, guests=self._guests),
            self.calc,
            LatticeStabilityMonitor(self._lattice, self.shells, self._options | self._reference),
            expand=self.expand,
            step=self._timestep_factor,
            fractions=None if self.reservoir is None else validate_reservoir(self.reservoir, present_species),
            progress=self._progress,
        )
        self._profiles = RunProfiles(self.atoms, lambda _: self.shells, sampler.model.species, *self._binning)
        self._averaging_observers.append(self._profiles)
        self._restart = None if self.restart is None else Restart(self._describe_run())
        return sampler

    def _commit(self) -> None:
        sampler, md_state = self._sampler, self._sampler.state.md_state
        set_types(self.atoms, self.shells.sites, sampler.model.species, sampler.types)
        if not np.array_equal(self.atoms.positions, md_state.positions):
            drop_results(self.atoms)
            for name in _VELOCITY_ARRAYS:
                self.atoms.arrays.pop(name, None)
        self.atoms.cell, self.atoms.positions = md_state.cell, md_state.positions
        self._prepared_arrays = [array.copy() for array in self._get_structure_arrays()]

    def _get_status(self) -> dict[str, Any]:
        state = self._sampler.state
        self._last_sweep = self._last_sweep or SweepResult(
            np.zeros(0), state.energy, state.trials, state.accepted, state.types
        )
        return super()._get_status() | {"volume": abs(float(np.linalg.det(state.md_state.cell)))}

    def _run_sweep(self, kT: float) -> SweepResult:
        sweep, monitor = self._sampler.run_sweep(kT), self._sampler.monitor
        if monitor.shells is not self.shells:
            self._lattice, self.shells = monitor.lattice, monitor.shells
            self._samples.drop_snapshots()
        return sweep

    def _record_sweep(self, sweep: SweepResult) -> None:
        super()._record_sweep(sweep)
        if self._profiles:  # Mean positions, since thermal displacements mask real defects and mimic others.
            (frame,), mean_atoms = self._build_frames([sweep.types]), self._sampler.monitor.mean_atoms
            frame.cell, frame.positions = mean_atoms.cell, mean_atoms.positions
            self._profiles.observe(frame)

    def _is_converged(self, precision: float) -> bool:
        return not self._sampler.monitor.failed_check_count and super()._is_converged(precision)

    def _compute_profiles(self, sweeps: int) -> tuple[Profile | None, Profile | None]:
        return self._profiles.compute_profiles(sweeps)

    def _start_run(self, steps: int, commit_each_step: bool) -> Generator[None, None, None]:
        return self._iter_with_checkpoints(super()._start_run(steps, commit_each_step), steps)

    def _iter_with_checkpoints(self, sweeps: Generator[None, None, None], total: int) -> Generator[None, None, None]:
        with (
            lock_files(*filter(is_file_path, (self.restart, self.trajectory))),
            handle_termination_signals(),
            closing(sweeps),
        ):
            if self._restart and is_file_path(self.trajectory) and self._last_written_frame is None:
                truncate_trajectory(self.trajectory, self._restart)
            try:
                for sweep_count, _ in enumerate(sweeps):
                    if sweep_count:
                        self._progress("sweeps", sweep_count, None if self._is_converging else total)
                    if monotonic() > self._next_save:
                        self._save_restart()
                    yield
            except KeyboardInterrupt:
                if self.restart is not None and not self._sampler.state.segment_count:
                    warn(f"The run was interrupted during its first sweep, so {self.restart} was not written.")
                raise
            finally:
                self._save_restart()

    @property
    def has_defects(self) -> bool:
        """Whether the cell has defects, in which case its result and its target are resolved by region."""
        return self._profiles.has_regions

    @property
    def trials(self) -> int:
        """The number of trial swaps of unlike atoms so far."""
        return self._sampler.state.trials

    @property
    def calls(self) -> int:
        """The number of calculator calls so far."""
        return self._sampler.dynamics.call_count

    @property
    def calls_a_sweep(self) -> float:
        """The approximate number of calculator calls per sweep, with the current ``route``."""
        return self._sampler.estimate_calls_per_sweep()

    def estimate(self) -> float:
        """The approximate time of one sweep, in seconds. The estimate costs two force calls."""
        return self._sampler.estimate_sweep_time()

    def _compute_averages(self) -> Averages:
        sampler, result = self._sampler, super()._compute_averages()
        interior_atoms = self.shells.sites[sampler.find_interior_sites()]
        notes = describe_composition_errors(
            result, interior_atoms, self.shells.sites[sampler.model.movable], self.reservoir
        )
        if result.size_bias is not None:
            snapshots = self._samples.get_snapshots(result.discarded)
            size_bias = estimate_size_bias_with_outer_shells(result.order, self._lattice, snapshots, self._options)
            result = replace(result, size_bias=size_bias)
        energy_drift, reference_heat = sampler.state.md_state.energy_drift
        if (
            energy_drift
            > _MAX_TEMPERATURE_ERROR * reference_heat + _ENERGY_DRIFT_NOISE * np.sqrt(len(self.atoms)) * self._kT
        ):
            notes.append(
                f"The time step raises the temperature by {energy_drift / reference_heat:.0%}. Run again with "
                f"step={self._timestep_factor / 2:g}."
            )
        if check_count := sampler.monitor.failed_check_count:
            notes.append(
                f"Over half of the crystal had lost its structure in the last {check_count} sweeps, so it may "
                "be melting or transforming. Run at least 10 more sweeps to confirm or exclude that."
            )
            result = replace(result, equilibrated=False)
        if self.reservoir is None and not self._has_warned:
            self._has_warned = bool(notes)
            warn(*notes)
        order = replace(result.order, notes=(*result.order.notes, *notes))
        result = replace(result, order=order, warnings=(*result.warnings, *notes))
        if self.reservoir is None:
            return result
        mean = self._samples.chemical_potentials.average(result.discarded)
        reference_species = np.argmax([*self.reservoir.values()])
        values, errors = (
            dict(zip(self.reservoir, matrix[:, reference_species].tolist(), strict=True)) for matrix in mean[:2]
        )
        return replace(result, chemical_potentials=values, chemical_potential_errors=errors)

    def get_structure(self, *, quench: bool = False) -> Atoms:
        """A copy of ``atoms`` with the per-atom arrays ``occupancy_Cu`` and so on, and with the labels of any defects.

        With ``quench``, the copy is relaxed at 0 K under its constraints, including the cell if that expands.
        """
        atoms, sampler = self.atoms.copy(), self._sampler
        if quench:
            quenched = sampler.get_mean_structure()
            quench_structure(quenched, self.calc, sampler.axes, self._progress)
            atoms.cell, atoms.positions = quenched.cell, quenched.positions
            atoms.arrays.pop("momenta", None)
        atoms.arrays = {name: array for name, array in atoms.arrays.items() if not name.startswith(_OCCUPANCY_PREFIX)}
        if len(self._samples):
            atoms.arrays |= {_OCCUPANCY_PREFIX + name: occupancy for name, occupancy in self.result.occupancy.items()}
        return attach_region_arrays(atoms, None if quench else sampler.monitor.regions)

    def _describe_run(self) -> RunDefinition:
        atoms, shells, pinned = self.atoms, self.shells, self._pinned.tolist()
        calc = describe_calculator(self.calc, {*atoms.symbols.species(), *self._guests})
        potential = [calc["class"], calc["settings"]]
        site_description = shells.sites.tolist(), shells.coordination.tolist(), pinned
        settings = {
            "the potential": potential,
            "sites or pinned": [site_description[0], pinned],
            "the shells": [
                len(shells),
                *(to_json_compatible(self._options.get(name)) for name in ("cutoffs", "coordination")),
            ],
            "whether the cell expands": self.expand,
            "pbc": atoms.pbc.tolist(),
            "the constraints": [
                to_json_compatible(constraint.todict()) if hasattr(constraint, "todict") else ""
                for constraint in atoms.constraints
            ],
            "the reservoir": self.reservoir,
            "step": self._timestep_factor,
        }
        format_1_hash = hash_json([*potential, atoms.get_chemical_formula(), site_description, self.expand])
        hashes = {name: hash_json(value) for name, value in settings.items()}
        return RunDefinition(
            Atoms(numbers=atoms.numbers, positions=atoms.positions, cell=atoms.cell, pbc=atoms.pbc),
            hashes,
            format_1_hash,
            self.expand,
        )

    def _save_restart(self) -> None:
        if self.restart is None or self._restart is None or not self._sampler.state.segment_count:
            return
        start = monotonic()
        if self._last_written_frame is not None and is_file_path(self.trajectory):
            checksum = calculate_checksum(self._last_written_frame.positions)
            self._restart.trajectory = TrajectoryMark(os.path.basename(self.trajectory), checksum)
        saved = SavedRun(
            self._sampler.state,
            self._samples,
            self.temperature_K,
            self.seed,
            list(self.history),
            self._profiles.as_dict(),
            self._cooled_sweep_count,
            self._cooling_samples,
        )
        write_restart(self.restart, self._restart, saved)
        self._next_save = monotonic() + max(_SAVE_INTERVAL, (monotonic() - start) / _MAX_SAVE_TIME_FRACTION)

    def _resume(self, path: PathLike) -> None:
        assert self._restart is not None
        self._restart = read_restart(path, self._restart.definition, self._sampler)
        saved = self._restart.runs.get(self.temperature_K, self._restart.latest)
        assert saved is not None
        self._sampler.resume(saved.state)
        self._lattice, self.shells = self._sampler.monitor.lattice, self._sampler.monitor.shells
        self.seed, self.history = saved.seed, list(saved.history)
        self.nsteps, self._elapsed_seconds = len(saved.history) - 1, saved.history[-1]["seconds"]
        if saved.temperature_K == self.temperature_K:
            self._restore_samples(path, saved)
        else:
            warn(
                f"{path} was run at {saved.temperature_K:g} K. Its structure is the initial one at "
                f"{self.temperature_K:g} K. Its {len(saved.samples)} samples stay in the file, for a run at "
                f"{saved.temperature_K:g} K to resume."
            )
        self._commit()

    def _restore_samples(self, path: PathLike, saved: SavedRun) -> None:
        self._samples, self._cooled_sweep_count = saved.samples, min(saved.cooled_sweep_count, len(self._ramp))
        self._cooling_samples = saved.cooling_samples
        if len(saved.samples) and self._cooled_sweep_count < len(self._ramp):
            self._ramp = self._ramp[: self._cooled_sweep_count]
            warn(
                f"{path} has samples at this temperature, so the run is not cooled. To apply cool_from_K, use a "
                "new restart file."
            )
        if not self._profiles.restore(saved.profile_series) and len(saved.samples):
            warn(f"{path} was run without this profile, which covers only the sweeps after its {len(saved.samples)}.")


def enable_multiple_passes(run: MonteCarloMD) -> None:
    """Apply `MDSampler.enable_multiple_passes` to ``run``, before its first sweep. It is not a public option."""
    run._sampler.enable_multiple_passes()
