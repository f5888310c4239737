"""Kinetic Monte Carlo at one temperature, with the run loop of the other samplers."""

import math
import os
import signal
import threading
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager
from typing import Any

import numpy as np

from sroase.core.docstrings import insert_shared_arguments
from sroase.core.errors import CalculationError, InputError
from sroase.core.files import PathLike, open_document, write_document
from sroase.core.progress import Progress, as_progress
from sroase.core.run import LogLike, Runner, check_run_files
from sroase.core.signals import handle_termination_signals
from sroase.core.text import read_text
from sroase.core.types import StructureLike, TrajectoryLike
from sroase.core.validation import validate_integer, validate_positive
from sroase.core.warning import warn
from sroase.execution.keys import hash_json
from sroase.kinetics.model import MigrationModel, validate_model
from sroase.kinetics.transport import KineticResult, KineticSamples, format_duration
from sroase.kinetics.walk import VacancyWalk
from sroase.sampling.montecarlo import MAX_SWEEPS
from sroase.sampling.restart import decode_arrays, encode_arrays
from sroase.structure.conversion import as_atoms
from sroase.structure.sites import set_types

FORMAT_VERSION = 1
DEFAULT_STEPS = 200
MAX_HOPS = 2_000_000_000

_EARLY_STEPS, _SAMPLES_PER_EARLY_STEP = 12, 8  # Order changes fastest in the first steps.
_PROJECTION_FRACTION = 0.002  # Of max_hops, which are made before their rate is extrapolated.
_SAVE_INTERVAL_S = 60


@contextmanager
def _defer_signals() -> Iterator[None]:
    """Deliver SIGINT and SIGTERM when the block has ended."""
    received: list[int] = []
    numbers = (signal.SIGINT, signal.SIGTERM) if threading.current_thread() is threading.main_thread() else ()
    handlers = {number: signal.signal(number, lambda number, _: received.append(number)) for number in numbers}
    try:
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
        for received_number in received:
            signal.raise_signal(received_number)


@insert_shared_arguments
class KineticMonteCarlo(Runner):
    """Simulates diffusion by a vacancy in physical time, and changes the species of ``atoms`` in place.

    The run adds its own vacancy, and ``atoms`` keeps its positions and its composition. Runs add up, until the
    temperature or the structure is changed. `result` has alpha against time and the transport coefficients.

    Args:
        atoms: A periodic fcc, bcc or hcp crystal without defects, as ASE ``Atoms`` or a pymatgen ``Structure``.
        temperature_K: The temperature in kelvin.
        model: The `MigrationModel`.
        shells: The number of shells of alpha to measure. Default: 2.
        {seed}
        restart: A file that the run is saved to every minute and when it ends. If it exists, the run resumes from it.
            Default: none.
        {progress}
        {logfile}
        {trajectory}

    Example:
        >>> import sroase as sro
        >>> model = sro.MigrationModel(None, barriers={"Ni": 1.05}, vacancy_formation_energy=1.8)
        >>> run = sro.KineticMonteCarlo(sro.build_lattice("fcc", 10, "Ni"), 1200, model=model, seed=1)
        >>> run.run(200)
        >>> abs(run.result.correlation_factors["Ni"] - 0.781) < 0.01
        True
    """

    def __init__(
        self,
        atoms: StructureLike,
        temperature_K: float,
        *,
        model: MigrationModel,
        shells: int = 2,
        seed: int | None = None,
        restart: PathLike | None = None,
        progress: Progress | None = None,
        logfile: LogLike = None,
        trajectory: TrajectoryLike = None,
    ) -> None:
        check_run_files(restart=restart, logfile=logfile, trajectory=trajectory)
        super().__init__(as_atoms(atoms), seed=seed, logfile=logfile, trajectory=trajectory)
        self.model, self.restart, self._progress = validate_model(model), restart, as_progress(progress)
        self._shell_count, self._rng = validate_integer("shells", shells), np.random.default_rng(self.seed)
        self._prepare(temperature_K)
        self._start_key = hash_json(self._walk.types.tolist())
        if restart is not None and os.path.exists(restart):
            self._read_restart(restart)

    def _prepare(self, temperature_K: float) -> None:
        walk = VacancyWalk(self.atoms, self.model, self._shell_count, self._rng)
        walk.set_temperature(temperature_K)
        self._walk, self._samples, self._committed_atoms = walk, KineticSamples.start(walk), self.atoms.copy()
        for observer in self._averaging_observers:
            observer.clear()

    @property
    def temperature_K(self) -> float:
        """The temperature. Setting it resets the time and the samples."""
        return self._walk.temperature_K

    @temperature_K.setter
    def temperature_K(self, value: float) -> None:
        self._prepare(value)

    @property
    def time_s(self) -> float:
        """The physical time at the present temperature, in seconds."""
        return float(self._samples.times_s[-1])

    @property
    def result(self) -> KineticResult:
        """alpha against time, the relaxation times, the tracer diffusivities and the correlation factors."""
        if len(self._samples.times_s) < 2:
            raise InputError("No step has been made at this temperature. Call run first.")
        return self._samples.create_result(self._walk)

    def _commit(self) -> None:
        set_types(self.atoms, self._walk.shells.sites, self._walk.species, self._walk.types)
        self._committed_atoms.numbers[:] = self.atoms.numbers

    def _get_status(self) -> dict[str, Any]:
        return {"temperature_K": self.temperature_K, "time_s": self.time_s, "hops": self._walk.hop_count}

    def _iterate_steps(self, end_time_s: float, max_hops: int) -> Iterator[None]:
        walk, samples, start_time_s, start_hops = self._walk, self._samples, self.time_s, self._walk.hop_count
        while self.time_s < end_time_s:
            step_end = len(samples.step_rows) * len(walk)
            is_early = len(samples.step_rows) <= _EARLY_STEPS
            sample_hops = -(-len(walk) // _SAMPLES_PER_EARLY_STEP) if is_early else len(walk)
            with _defer_signals():  # Hops without their time and their sample would corrupt the run.
                while walk.hop_count < step_end and (remaining_s := end_time_s - self.time_s) > 0:
                    elapsed_s = walk.advance(min(sample_hops, step_end - walk.hop_count), remaining_s)
                    time_s = self.time_s + elapsed_s if elapsed_s < remaining_s else end_time_s
                    samples.add(walk, time_s, is_step=walk.hop_count >= step_end)
            yield
            hop_count, fraction = (
                walk.hop_count - start_hops,
                (self.time_s - start_time_s) / (end_time_s - start_time_s),
            )
            if self.time_s < end_time_s < math.inf and hop_count > max_hops * max(fraction, _PROJECTION_FRACTION):
                cause = " ".join(samples.describe_trapping(walk))
                raise CalculationError(
                    f"duration_s needs more than max_hops={max_hops:.2g} hops: {hop_count:.2g} of them took "
                    f"{format_duration(self.time_s - start_time_s)}, and the run stopped there. Increase max_hops, or "
                    f"use simulate_heat_treatment, which samples equilibrium directly. {cause}".strip()
                )

    def _run(self, steps: int | None, duration_s: float | None, max_hops: float, *, watched: bool) -> Iterator[None]:
        if steps is not None and duration_s is not None:
            raise InputError("Give either steps or duration_s, not both.")
        if self.atoms != self._committed_atoms:
            self._prepare(self.temperature_K)
        if duration_s is None:
            steps, end_time_s = (
                validate_integer("steps", DEFAULT_STEPS if steps is None else steps, 0, MAX_SWEEPS),
                math.inf,
            )
        else:
            end_time_s = self.time_s + validate_positive("duration_s", duration_s, allow_zero=True)
        work = self._iterate_steps(end_time_s, int(validate_positive("max_hops", max_hops)))
        saved_at = time.monotonic()
        try:
            with closing(self._iter_run_loop(work, steps, commit_each_step=watched)) as driver:
                for step_count, _ in enumerate(driver):
                    self._progress("steps", step_count, steps)
                    if time.monotonic() - saved_at > _SAVE_INTERVAL_S:
                        self._write_restart()
                        saved_at = time.monotonic()
                    yield
        finally:
            self._write_restart()
        warn(*self._samples.describe_trapping(self._walk))

    def irun(
        self, steps: int | None = None, *, duration_s: float | None = None, max_hops: float = MAX_HOPS
    ) -> Iterator[None]:
        """Like `run`, but yields at the start and after every step, with ``atoms`` up to date."""
        return self._run(steps, duration_s, max_hops, watched=True)

    def run(self, steps: int | None = None, *, duration_s: float | None = None, max_hops: float = MAX_HOPS) -> None:
        """Make ``steps`` more steps of one hop per site (default: 200), or advance the time by ``duration_s``.

        A duration that would take more than ``max_hops`` hops raises `CalculationError` as soon as that is known.
        """
        with handle_termination_signals():
            for _ in self._run(steps, duration_s, max_hops, watched=False):
                pass

    def _get_setting_keys(self) -> dict[str, str]:
        model = {name: value for name, value in self.model.as_dict().items() if name != "diagnostics"}
        return {
            "model": hash_json(model),
            "temperature_K": hash_json(self.temperature_K),
            "shells": hash_json(self._shell_count),
            "lattice": hash_json(self._walk.lattice.neighbors[:, :3].tolist()),
        }

    def _write_restart(self) -> None:
        if self.restart is not None:
            arrays = {"state": self._walk.state._asdict(), "samples": self._samples.as_dict()}
            arrays |= {
                "observed": {str(i): observer.series.as_dict() for i, observer in enumerate(self._averaging_observers)}
            }
            content = {"settings": self._get_setting_keys(), "start": self._start_key, "seed": self.seed}
            content |= {"history": self.history, "atom_types": encode_arrays(self._walk.atom_types)}
            write_document(self.restart, "kinetic-restart", FORMAT_VERSION, content | encode_arrays(arrays))

    def _read_restart(self, path: PathLike) -> None:
        walk = self._walk
        with open_document(read_text(path), path, "kinetic-restart", FORMAT_VERSION) as document:
            stored = decode_arrays(document)
            differences = [name for name, key in self._get_setting_keys().items() if stored["settings"][name] != key]
            stored_types = stored["state"]["types"]
            is_final = not differences and np.sum(stored_types != walk.types) == 1
            if differences or not (is_final or stored["start"] == self._start_key):
                raise InputError(
                    f"{path} belongs to a run that differs in {' and '.join(differences) or 'atoms'}. Start as that "
                    "run was started, or give restart another name."
                )
            walk.restore_state(stored["state"], stored["atom_types"])
            self._samples, self._start_key = KineticSamples.from_dict(stored["samples"]), stored["start"]
            self.seed, self.history, self.nsteps = stored["seed"], stored["history"], max(len(stored["history"]) - 1, 0)
            self._stored_series = stored["observed"]
        self._commit()

    _stored_series: dict[str, Any] | None = None

    def attach(self, function: Any, interval: int = 1, *args: object, **kwargs: object) -> None:
        """As for `MonteCarlo`. After a restart, an `Observer` continues the series of the one attached in its turn."""
        index = len(self._averaging_observers)
        super().attach(function, interval, *args, **kwargs)
        if len(self._averaging_observers) > index and (series := (self._stored_series or {}).get(str(index))):
            function.series.restore(series)
