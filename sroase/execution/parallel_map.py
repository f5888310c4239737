"""Parallel map over any executor, which propagates results, warnings and exceptions."""

import pickle
from collections.abc import Callable, Generator, Iterable, Sequence
from concurrent.futures import BrokenExecutor, CancelledError, Executor, Future, as_completed
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from typing import cast

from sroase.core.errors import CalculationError
from sroase.core.progress import Progress, create_progress_counter
from sroase.core.types import ExecutorLike
from sroase.core.warning import capture_warnings, warn
from sroase.execution.executors import SerialExecutor, open_executor
from sroase.execution.serialization import pack, unpack


@dataclass(frozen=True)
class CallOutcome[Result]:
    """The return ``value`` or the ``error`` of one call, and the ``warnings`` captured on the worker."""

    value: Result | None = None
    error: Exception | None = None
    warnings: tuple[str, ...] = ()

    def result(self) -> Result:
        """Return the value, or raise the error."""
        if self.error is not None:
            raise self.error
        return cast(Result, self.value)


def map_parallel[Item, Result](
    function: Callable[[Item], Result],
    items: Iterable[Item],
    executor: ExecutorLike,
    *,
    progress: Progress | None = None,
    stage: str = "tasks",
) -> list[Result]:
    """Apply ``function`` to each item, preserving order. The first exception cancels the rest and is re-raised."""
    items, results = list(items), {}
    advance = create_progress_counter(progress, stage, len(items))
    with (
        open_executor(executor) as active_executor,
        closing(iter_completed(function, items, active_executor)) as outcomes,
    ):
        for index, outcome in outcomes:
            results[index] = outcome.result()
            advance()
    return [results[index] for index in range(len(items))]


def iter_completed[Item, Result](
    function: Callable[[Item], Result], items: Sequence[Item], executor: Executor
) -> Generator[tuple[int, CallOutcome[Result]], None, None]:
    """Yield the index and outcome of each item on completion. Closing the generator cancels the pending items.

    ``function`` is serialized once, with its calculator. Its warnings are emitted in the calling process.
    """
    packed = None if isinstance(executor, SerialExecutor) or not items else _try_to_pack(function)
    if packed is None:
        yield from ((index, _capture_outcome(partial(function, item))) for index, item in enumerate(items))
        return
    futures: dict[Future[CallOutcome[Result]], int] = {}
    executor_error: Exception | None = None
    try:
        try:
            for index, item in enumerate(items):
                futures[executor.submit(_run_on_worker, packed, item)] = index
        except RuntimeError as error:  # Broken or shut down. Submitted tasks may still finish.
            executor_error = error
        for future in as_completed(futures):
            try:
                outcome = future.result()
            except (BrokenExecutor, CancelledError) as error:
                executor_error = error
                continue
            except Exception as error:  # noqa: BLE001 - the exception for a dead worker depends on the executor
                outcome = CallOutcome(error=error)
            warn(*outcome.warnings)
            yield futures[future], outcome
    finally:
        for future in futures:
            future.cancel()
    if executor_error is not None:
        raise CalculationError(
            f"The executor stopped ({describe_error(executor_error)}). Finished results are in the database, "
            "if any: run again."
        )


def describe_error(error: BaseException) -> str:
    """Format an exception as one line."""
    return f"{type(error).__name__}: {' '.join(str(error).split())}"[:1000]


def _try_to_pack(function: object) -> bytes | None:
    try:
        return pack(function)
    except Exception as error:  # noqa: BLE001 - pickling may raise any exception
        warn(
            f"The calculator or function cannot be sent to workers ({describe_error(error)}), so it runs in this "
            "process, with no time limit. Give one that has not been used yet, or executor=1."
        )
        return None


def _capture_outcome[Result](call: Callable[[], Result]) -> CallOutcome[Result]:
    try:
        return CallOutcome(call())
    except Exception as error:  # noqa: BLE001 - user code may raise any exception
        return CallOutcome(error=error)


def _run_on_worker[Result](packed: bytes, item: object) -> CallOutcome[Result]:
    with capture_warnings(silent=True) as captured_warnings:
        outcome: CallOutcome[Result] = _capture_outcome(partial(unpack(packed), item))
    error = outcome.error
    try:
        pickle.loads(pickle.dumps(error))
    except Exception:  # noqa: BLE001 - an exception that cannot be unpickled would break the pool
        error = CalculationError(describe_error(cast(Exception, error)))
    return CallOutcome(outcome.value, error, tuple(captured_warnings))
