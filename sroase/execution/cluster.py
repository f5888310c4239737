"""An executor for Dask clusters."""

import hashlib
import os
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor, Executor, Future, InvalidStateError
from contextlib import contextmanager, nullcontext, suppress
from functools import partial
from typing import TYPE_CHECKING, Any

from sroase.core.errors import InputError, SROWarning
from sroase.core.extras import require
from sroase.core.warning import warn
from sroase.execution.local import make_timeout_error

if TYPE_CHECKING:
    import distributed

_CONNECT_SECONDS = 10
_POLL_SECONDS = 0.5
_NO_WORKER_WARNING_SECONDS = 5.0  # Longer than the start-up of a local cluster.
_MAX_CACHED_PAYLOADS = 4


class DaskExecutor(Executor):
    """Runs tasks on the workers of a Dask ``client``, without closing it.

    A ``bytes`` argument, such as a serialized calculator, is sent once for all tasks. A monitor thread warns if there
    are no workers, enforces timeouts, and fails all tasks if the client disconnects. Dask's ``get_executor()`` does
    none of this, and hides the task keys that a timeout needs.
    """

    _timeout: float | None = None  # Seconds per task. `open_executor` sets it on a shallow copy.

    def __init__(self, client: "distributed.Client") -> None:
        if client.status != "running":
            raise InputError(f"The Dask client is {client.status}. Call this inside its with block, or make a new one.")
        self._client, self._closed = client, threading.Event()
        self._payloads: dict[bytes, distributed.Future] = {}
        self._pending: dict[Future[Any], tuple[distributed.Future, float | None]] = {}
        self._monitor = threading.Thread(target=self._run_monitor, name="sroase-cluster", daemon=True)
        self._monitor.start()

    def _get_payload_future(self, content: bytes) -> "distributed.Future":
        """Return a Dask future of ``content``. Unlike scattered data, it survives the loss of all workers."""
        if content not in self._payloads:
            if len(self._payloads) == _MAX_CACHED_PAYLOADS:
                del self._payloads[next(iter(self._payloads))]
            key = f"calculator-{hashlib.sha256(content).hexdigest()}"
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Sending large graph")
                self._payloads[content] = self._client.submit(partial(bytes, content), key=key)
        return self._payloads[content]

    def submit[Result](self, fn: Callable[..., Result], /, *args: object, **kwargs: object) -> Future[Result]:
        if self._client.status != "running":
            raise BrokenExecutor("The Dask client was closed.")
        arguments = [self._get_payload_future(value) if isinstance(value, bytes) else value for value in args]
        future: Future[Result] = Future()
        remote = self._client.submit(partial(fn, **kwargs), *arguments, pure=False)
        self._pending[future] = remote, self._timeout
        future.add_done_callback(self._remove_pending)
        remote.add_done_callback(partial(_copy_outcome, future))
        return future

    def _remove_pending[Result](self, future: Future[Result]) -> None:
        remote, _ = self._pending.pop(future)
        if not remote.done() and self._client.status == "running":
            remote.cancel()
        if future.cancelled():
            future.set_running_or_notify_cancel()

    def _run_monitor(self) -> None:
        last_available_time, has_warned = time.monotonic(), False
        while not self._closed.wait(_POLL_SECONDS):
            pending = self._pending.copy()
            try:
                if not pending or self._client.nthreads():
                    last_available_time, has_warned = time.monotonic(), False
                self._terminate_timed_out(pending)
            except Exception as error:  # noqa: BLE001 - a lost connection raises many exception types
                for future in pending if self._client.status != "running" else ():
                    _set_exception(
                        future, BrokenExecutor(f"The Dask client was closed, or lost its scheduler: {error}")
                    )
            if not has_warned and time.monotonic() - last_available_time > _NO_WORKER_WARNING_SECONDS:
                has_warned = True
                message = (
                    f"The Dask cluster has no workers, and {len(pending)} tasks wait for one. If its jobs are not just "
                    "queued, start some with cluster.scale, cluster.adapt or 'dask worker'."
                )
                with suppress(SROWarning):  # With warnings as errors, nothing would catch it on this thread.
                    warn(message)

    def _terminate_timed_out(self, pending: "dict[Future[Any], tuple[distributed.Future, float | None]]") -> None:
        timeouts = {remote.key: (future, seconds) for future, (remote, seconds) in pending.items() if seconds}

        # Nested, so it is pickled by value.
        def list_running_tasks(dask_scheduler: Any) -> list[tuple[object, float, str, bool]]:
            workers = dask_scheduler.workers.values()
            return [
                (task.key, elapsed, worker.address, bool(worker.nanny))
                for worker in workers
                for task, elapsed in worker.executing.items()
            ]

        for key, elapsed, address, has_nanny in self._client.run_on_scheduler(list_running_tasks) if timeouts else ():
            if key not in timeouts:
                continue
            future, timeout = timeouts[key]
            if elapsed > timeout:
                _set_exception(future, make_timeout_error(timeout))
                if has_nanny:
                    self._client.restart_workers([address], raise_for_error=False)

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        """Stop the monitor thread and cancel the pending tasks."""
        self._closed.set()
        for future in self._pending.copy():
            future.cancel()
        self._monitor.join()
        self._payloads.clear()


def _set_exception[Result](future: Future[Result], error: BaseException) -> None:
    with suppress(InvalidStateError):  # The future is already done.
        future.set_exception(error)


def _copy_outcome[Result](future: Future[Result], remote: "distributed.Future") -> None:
    """Copy the result or the exception of a Dask future to ``future``."""
    try:
        result = remote.result()
    except BaseException as error:  # noqa: BLE001 - an executor sets every exception on its future
        is_lost = remote.status != "error"
        _set_exception(future, BrokenExecutor(f"Dask abandoned the task: {error}") if is_lost else error)
    else:
        with suppress(InvalidStateError):
            future.set_result(result)


@contextmanager
def open_cluster(scheduler: Any) -> Iterator[DaskExecutor]:
    """Yield the executor of a Dask client, cluster, scheduler address or scheduler file."""
    is_client = hasattr(scheduler, "get_executor")
    with nullcontext(scheduler) if is_client else _connect(scheduler) as client, DaskExecutor(client) as executor:
        yield executor


def _connect(scheduler: Any) -> "distributed.Client":
    distributed = require("distributed", "dask")
    options = {"address": scheduler}
    if isinstance(scheduler, str | os.PathLike):
        scheduler = os.fspath(scheduler)
        if os.path.isfile(scheduler):
            options = {"scheduler_file": scheduler}
        elif ":" not in scheduler:
            raise InputError(
                f"The scheduler {scheduler!r} is neither an address such as tcp://host:8786 nor a scheduler file. "
                "Give the address that 'dask scheduler' prints."
            )
    try:
        return distributed.Client(**options, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, KeyError, RuntimeError) as error:
        raise InputError(f"Cannot reach the Dask scheduler {scheduler} ({error}). Check the address.") from error
