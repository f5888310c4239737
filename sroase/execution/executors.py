"""Conversion of the ``executor`` argument to a `concurrent.futures.Executor`."""

import copy
import multiprocessing
import numbers
import os
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, Future
from contextlib import AbstractContextManager, contextmanager, nullcontext

from sroase.core.errors import InputError
from sroase.core.types import ExecutorLike
from sroase.core.validation import validate_integer, validate_positive
from sroase.execution.cluster import DaskExecutor, open_cluster
from sroase.execution.local import MAX_WORKERS, LocalExecutor


class SerialExecutor(Executor):
    """Runs each task in this process, during `submit`. Nothing is pickled."""

    def submit[Result](self, fn: Callable[..., Result], /, *args: object, **kwargs: object) -> Future[Result]:
        future: Future[Result] = Future()
        try:
            future.set_result(fn(*args, **kwargs))
        except Exception as error:  # noqa: BLE001 - an executor sets every exception on its future
            future.set_exception(error)
        return future


def check_executor(executor: ExecutorLike, timeout: float | None = None) -> None:
    """Validate the arguments of `open_executor` without starting any worker."""
    if timeout is not None:
        validate_positive("timeout", timeout)
        if isinstance(executor, Executor) and not isinstance(executor, LocalExecutor | DaskExecutor):
            raise InputError(
                f"A {type(executor).__name__} cannot stop a running task. For a timeout, give a number of workers, a "
                "LocalExecutor or a Dask cluster."
            )
    if isinstance(executor, numbers.Number):
        validate_integer("The number of workers", executor, 1, MAX_WORKERS)
    elif isinstance(executor, type) or not (
        executor is None
        or isinstance(executor, str | os.PathLike | Executor)
        or hasattr(executor, "get_executor")
        or hasattr(executor, "scheduler_address")
    ):
        raise InputError(
            "executor must be a number of workers, a concurrent.futures.Executor, a Dask client or cluster, or the "
            f"address of a Dask scheduler, not {executor!r}."
        )


@contextmanager
def open_executor(executor: ExecutorLike = None, timeout: float | None = None) -> Iterator[Executor]:
    """Yield ``executor`` as an `Executor`. Only executors that are created here are shut down on exit.

    None selects one process per core, an int that many processes, and 1 the current process. A string is a Dask
    scheduler address or scheduler file. ``timeout`` limits each task, in seconds, and always requires a worker process.
    """
    check_executor(executor, timeout)
    # A daemon process cannot start child processes.
    is_serial = executor == 1 or (executor is None and multiprocessing.current_process().daemon)
    context: AbstractContextManager[Executor]
    if isinstance(executor, Executor):
        context = nullcontext(executor)
    elif is_serial and timeout is None:
        context = SerialExecutor()
    elif executor is None or isinstance(executor, numbers.Number):
        context = LocalExecutor(executor)  # type: ignore[arg-type]
    else:
        context = open_cluster(executor)
    with context as base_executor:
        active_executor = base_executor
        if timeout is not None and isinstance(base_executor, LocalExecutor | DaskExecutor):
            active_executor = copy.copy(base_executor)  # Shares the workers, without changing the caller's timeout.
            active_executor._timeout = timeout
        yield active_executor
