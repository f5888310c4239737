"""The run loop of designers, Monte Carlo and the closed loop, with the interface of ASE's dynamics."""

import os
import sys
from abc import ABC, abstractmethod
from collections.abc import Callable, Generator, Iterator, Mapping
from contextlib import ExitStack
from functools import cache, partial
from itertools import combinations, islice
from time import perf_counter
from typing import IO, Any, TypeGuard

from ase import Atoms

from sroase.core.errors import InputError
from sroase.core.files import PathLike, check_writable, is_same_file
from sroase.core.observer import Observer
from sroase.core.provenance import RecordsConstruction
from sroase.core.types import TrajectoryLike
from sroase.core.validation import resolve_seed, validate_integer

LogLike = PathLike | IO[str] | None
StepStatus = Mapping[str, str | float]  # The columns of the log.


def is_file_path(value: object) -> TypeGuard[PathLike]:
    """Return whether ``value`` is a file path, as opposed to None, an open file, stdout or the null device."""
    return isinstance(value, str | os.PathLike) and os.fspath(value) not in ("-", os.devnull)


def check_run_files(**files: object) -> None:
    """Raise `InputError` if a path is not writable, or if two arguments refer to the same file."""
    paths = {name: check_writable(path) for name, path in files.items() if is_file_path(path)}
    for first, second in combinations(paths, 2):
        if is_same_file(paths[first], paths[second]):
            raise InputError(f"{first} and {second} are both {files[second]}. Give each a file of its own.")


class Runner(RecordsConstruction, ABC):
    """Advances ``atoms`` in place, and reports each step to observers, a log and a trajectory.

    ``logfile`` is a path (opened for appending), an open file or ``"-"`` for standard output. ``trajectory`` is a path
    or an open ASE trajectory. ``history`` holds one dict per step.
    """

    def __init__(self, atoms: Atoms, *, seed: int | None, logfile: LogLike, trajectory: TrajectoryLike) -> None:
        check_run_files(logfile=logfile, trajectory=trajectory)
        self.atoms = atoms
        self.seed = resolve_seed(seed)
        self.logfile = logfile
        self.trajectory = trajectory
        self.nsteps = 0
        self.history: list[dict[str, Any]] = []
        self._callbacks: list[tuple[Callable[[], object], int]] = []
        self._averaging_observers: list[Any] = []  # Cleared when the averages are reset.
        self._elapsed_seconds = 0.0
        self._initial_frame: Atoms | None = None  # Pending until the trajectory file is opened.
        self._last_written_frame: Atoms | None = None

    @abstractmethod
    def _commit(self) -> None:
        """Write the current state to ``atoms``. Called before callbacks and output, and whenever a run exits."""

    @abstractmethod
    def _get_status(self) -> StepStatus:
        """Return the history and log columns of the current step."""

    def attach(self, function: Any, interval: int = 1, *args: object, **kwargs: object) -> None:
        """Call ``function`` (or its ``write`` method) every ``interval`` steps, or once at step n if ``interval`` is
        -n.

        An interval of 0 selects step 0. An `Observer` receives the structure.
        """
        interval = validate_integer("interval", interval, -sys.maxsize)
        if isinstance(function, Observer):
            self._averaging_observers.append(function)
            function, args = function.observe, (self.atoms,)
        self._callbacks.append((partial(function if callable(function) else function.write, *args, **kwargs), interval))

    def get_number_of_steps(self) -> int:
        """Return the total number of steps over all runs."""
        return self.nsteps

    def _iter_run_loop(
        self, iterator: Iterator[None], steps: int | None, *, commit_each_step: bool
    ) -> Generator[None, None, None]:
        """Advance ``iterator`` by up to ``steps`` steps. With ``commit_each_step``, ``atoms`` is current at every
        yield.
        """
        steps = None if steps is None else validate_integer("steps", steps, 0)
        start_time = perf_counter() - self._elapsed_seconds
        with ExitStack() as stack:
            log = sys.stdout if self.logfile == "-" else self.logfile
            if isinstance(log, str | os.PathLike):
                log = stack.enter_context(open(log, "a", encoding="utf-8"))
            # The file is opened after the first step, so that a run which fails at once keeps an earlier trajectory.
            get_writer = cache(partial(self._open_trajectory, stack))
            try:
                if not self.history:
                    self._record_step(log, get_writer, commit_each_step)
                yield
                for _ in islice(iterator, steps):
                    self.nsteps += 1
                    self._elapsed_seconds = perf_counter() - start_time
                    self._record_step(log, get_writer, commit_each_step)
                    yield
                get_writer()
            finally:
                self._commit()

    def _open_trajectory(self, stack: ExitStack) -> Any:
        if not isinstance(self.trajectory, str | os.PathLike):
            return self.trajectory
        from ase.io.trajectory import TrajectoryWriter

        mode = "a" if self._initial_frame is None else "w"
        writer = stack.enter_context(TrajectoryWriter(self.trajectory, mode, properties=[]))
        if self._initial_frame is not None:
            writer.write(self._initial_frame)
            self._initial_frame = None
        return writer

    def _record_step(self, log: IO[str] | None, get_writer: Callable[[], Any], commit_each_step: bool) -> None:
        status = {"step": self.nsteps, "seconds": self._elapsed_seconds, **self._get_status()}
        self.history.append(status)
        due_callbacks = [
            callback
            for callback, interval in self._callbacks
            if (self.nsteps % interval == 0 if interval > 0 else self.nsteps == -interval)
        ]
        if due_callbacks or commit_each_step or self.trajectory is not None:
            self._commit()
        if log is not None:
            name = type(self).__name__
            if self.nsteps == 0:
                log.write(" " * (len(name) + 1) + "".join(f" {key:>13}" for key in status) + "\n")
            fields = (f"{value:.6g}" if isinstance(value, float) else str(value) for value in status.values())
            log.write(f"{name}:" + "".join(f" {field:>13}" for field in fields) + "\n")
            log.flush()
        if self.nsteps == 0 and isinstance(self.trajectory, str | os.PathLike):
            self._initial_frame = self.atoms.copy()
        elif self.trajectory is not None:
            get_writer().write(self.atoms)
            self._last_written_frame = self.atoms.copy()
        for callback in due_callbacks:
            callback()
