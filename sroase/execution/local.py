"""An executor with local worker processes."""

import multiprocessing
import os
import re
import signal
import threading
from collections.abc import Callable
from concurrent.futures import BrokenExecutor, Executor, Future, ThreadPoolExecutor, wait
from contextlib import suppress
from functools import partial
from multiprocessing import resource_tracker
from multiprocessing.connection import Connection
from typing import TYPE_CHECKING

from sroase.core.errors import CalculationError
from sroase.core.threads import count_usable_cores
from sroase.core.validation import validate_integer

if TYPE_CHECKING:
    from loky import ProcessPoolExecutor

MAX_WORKERS = 4096
_IS_POSIX = os.name == "posix"
_MAX_ATTEMPTS = 3
_THREAD_VARIABLES = (
    "SROASE_NUM_THREADS",
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
    "NUMBA_NUM_THREADS",
    "NUMEXPR_NUM_THREADS",
)
# Rank variables of mpiexec and srun. A worker that inherited them would initialize MPI as the same rank and abort.
_LAUNCHER_VARIABLES = (
    *("PMI_", "PMIX_", "HYDI_", "MPI_LOCAL", "MPIR_CVAR_CH3_INTERFACE_HOSTNAME", "SLURM_STEP_ID", "SLURM_STEPID"),
    *("OMPI_COMM_WORLD_", "OMPI_UNIVERSE_", "OMPI_APP_CTX_", "OMPI_MCA_orte_", "OMPI_MCA_ess", "OMPI_MCA_pmix"),
)


def make_timeout_error(timeout: float) -> CalculationError:
    """Return the error for a task that exceeded ``timeout`` seconds."""
    return CalculationError(f"Stopped at the time limit of {timeout:g} s. Increase timeout, or check the structure.")


class LocalExecutor(Executor):
    """A ``concurrent.futures.Executor`` with local worker processes.

    Workers start on demand without importing the main script, and accept lambdas and local functions. If a worker dies,
    it is replaced and its task is retried, for up to three attempts. Workers always exit with the parent process.

    Args:
        workers: The maximum number of processes. Default: the core count divided by ``threads``.
        threads: The number of threads per process. Default: 1.

    Example:
        >>> import sroase as sro
        >>> with sro.LocalExecutor(1) as pool:
        ...     pool.submit(lambda: 6 * 7).result()
        42
    """

    _timeout: float | None = None  # Seconds per task. `open_executor` sets it on a shallow copy.

    def __init__(self, workers: int | None = None, *, threads: int = 1) -> None:
        self.threads = validate_integer("threads", threads)
        worker_count = max(1, count_usable_cores() // self.threads) if workers is None else workers
        self.workers = validate_integer("workers", worker_count, 1, MAX_WORKERS)
        # One dead worker breaks its entire pool, so each worker has a separate pool and a supervisor thread.
        self._supervisors = ThreadPoolExecutor(self.workers, "sroase-worker")
        self._pools: dict[int, ProcessPoolExecutor] = {}
        self._lock, self._stopped = threading.Lock(), threading.Event()
        self._parent_pipe = multiprocessing.Pipe(duplex=False)

    def submit[Result](self, fn: Callable[..., Result], /, *args: object, **kwargs: object) -> Future[Result]:
        """Schedule ``fn(*args, **kwargs)`` on a worker process, and return its future."""
        return self._supervisors.submit(self._run_with_retries, partial(fn, *args, **kwargs), self._timeout)

    def _send[Result](self, task: "partial[Result]") -> Future[Result]:
        """Submit ``task`` to this thread's worker process, which is started if necessary."""
        from loky import ProcessPoolExecutor

        with self._lock:
            if self._stopped.is_set():
                raise BrokenExecutor("The workers were stopped.")
            if (thread_id := threading.get_ident()) not in self._pools:
                environment = dict.fromkeys(_THREAD_VARIABLES, str(self.threads))
                self._pools[thread_id] = ProcessPoolExecutor(
                    1, initializer=_start_worker, initargs=self._parent_pipe[:1], env=environment
                )
            return self._pools[thread_id].submit(task)

    def _terminate_worker(self) -> None:
        with self._lock:
            pool = self._pools.pop(threading.get_ident(), None)
        if pool is not None:
            pool.shutdown(kill_workers=True)

    def _run_with_retries[Result](self, task: "partial[Result]", timeout: float | None) -> Result:
        from loky.process_executor import TerminatedWorkerError

        if _IS_POSIX:  # Workers inherit this signal mask. Starting the resource tracker later would reset it.
            resource_tracker.ensure_running()
            signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
        for _ in range(_MAX_ATTEMPTS):
            try:
                if timeout is None:
                    return self._send(task).result()
                # Exclude start-up and imports from the timeout.
                self._send(partial(callable, task.func)).result()
                if wait([future := self._send(task)], timeout).done:
                    return future.result()
                self._terminate_worker()
                raise make_timeout_error(timeout)
            except TerminatedWorkerError as error:
                self._terminate_worker()
                exit_codes = "".join(f" with {code}" for code in re.findall(r"\{(\w+\(-?\d+\))", str(error)))
            except BrokenExecutor:
                self._terminate_worker()
                raise
        raise CalculationError(
            f"The worker process died on this task {_MAX_ATTEMPTS} times{exit_codes}. SIGKILL usually "
            "indicates insufficient memory, and any other code a crash of the calculator. Run with one worker"
            " to see its error message."
        )

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        """Stop the workers after their tasks finish. With ``cancel_futures``, kill them immediately."""
        self._supervisors.shutdown(wait=False, cancel_futures=cancel_futures)
        if cancel_futures or wait:
            self._close(kill=cancel_futures)
        else:
            threading.Thread(target=self._close, kwargs={"kill": False}).start()

    def _close(self, *, kill: bool) -> None:
        if not kill:
            self._supervisors.shutdown()
        with self._lock:
            self._stopped.set()
            pools = [self._pools.pop(thread_id) for thread_id in list(self._pools)]
        for pool in pools:
            pool.shutdown(kill_workers=kill)
        self._supervisors.shutdown()

    def __exit__(self, exception_type: type[BaseException] | None, *_: object) -> None:
        self.shutdown(cancel_futures=exception_type is not None)


def _start_worker(parent_pipe: Connection) -> None:
    """Ignore Ctrl-C in this worker, and exit when ``parent_pipe`` closes, as it does if the parent is killed."""

    def wait_for_parent_exit() -> None:
        with suppress(EOFError, OSError):
            parent_pipe.recv_bytes()
        os._exit(1)

    for name in [name for name in os.environ if name.startswith(_LAUNCHER_VARIABLES)]:
        del os.environ[name]
    signal.signal(signal.SIGINT, lambda *_: None)  # SIG_IGN would be inherited by a calculator's subprocesses.
    if _IS_POSIX:
        signal.pthread_sigmask(signal.SIG_UNBLOCK, {signal.SIGINT})
    threading.Thread(target=wait_for_parent_exit, daemon=True).start()
