"""Thread parallelism for compiled kernels, which release the GIL."""

import os
import threading
from collections.abc import Callable, Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from functools import cache

DEFAULT_CHUNK_SIZE = 25_000  # Sites per chunk.
# LocalExecutor and Dask set OMP_NUM_THREADS=1 in workers. Batch schedulers set the last three variables.
_LIMIT_VARIABLES = ("SROASE_NUM_THREADS", "OMP_NUM_THREADS", "SLURM_CPUS_PER_TASK", "NCPUS", "NSLOTS")


@cache
def _count_physical_cores() -> int:
    import loky

    return int(loky.cpu_count(only_physical_cores=True))


def count_usable_cores() -> int:
    """Return the number of physical cores available within the CPU affinity and the container quota."""
    affinity_count = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else _count_physical_cores()
    return 1 if affinity_count == 1 else min(affinity_count, _count_physical_cores())


def get_thread_count() -> int:
    """Return the thread limit from the first valid variable in `_LIMIT_VARIABLES`, or else the core count."""
    for name in _LIMIT_VARIABLES:
        if (value := os.environ.get(name, "").partition(",")[0].strip()).isdecimal() and int(value) > 0:
            return (
                int(value) if name == _LIMIT_VARIABLES[0] or int(value) == 1 else min(int(value), count_usable_cores())
            )
    return count_usable_cores()


@cache
def _get_pool(threads: int, _process_id: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(threads, "sroase-kernel")


def map_threaded[Item, Result](function: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
    """Apply ``function`` to each item on threads, preserving order. No call outlives an exception or Ctrl-C."""
    items = list(items)
    if len(items) < 2 or (threads := get_thread_count()) == 1:
        return [function(item) for item in items]
    futures = []
    pool = _get_pool(threads, os.getpid())  # A forked child needs a new pool.
    try:
        for item in items:
            futures.append(pool.submit(function, item))
        return [future.result() for future in futures]
    except BaseException:
        # Cancel in reverse order, so that no running call waits for an earlier one that was canceled.
        for future in [future for future in futures[::-1] if not future.cancel()]:
            future.exception()
        raise


def map_chunks[Result](
    function: Callable[[int, int], Result], item_count: int, chunk_size: int = DEFAULT_CHUNK_SIZE
) -> list[Result]:
    """Call ``function(start, stop)`` on chunks of ``range(item_count)``. Short chunks keep Ctrl-C responsive."""
    return map_threaded(
        lambda start: function(start, min(start + chunk_size, item_count)), range(0, item_count, chunk_size)
    )


def call_interruptibly[Result](call: Callable[[], Result]) -> Result:
    """Run a blocking library ``call`` on a thread that Ctrl-C abandons. Its data are invalid after an interrupt."""
    future: Future[Result] = Future()

    def run_call() -> None:
        try:
            future.set_result(call())
        except BaseException as error:  # noqa: BLE001 - re-raised in the calling thread
            future.set_exception(error)

    threading.Thread(target=run_call, daemon=True).start()
    return future.result()


def get_used_thread_count() -> int:
    """Return `get_thread_count`, or 1 if no limit is set and no kernel has run. Counting cores takes 0.1 s."""
    is_known = _count_physical_cores.cache_info().currsize or any(name in os.environ for name in _LIMIT_VARIABLES)
    return get_thread_count() if is_known else 1
