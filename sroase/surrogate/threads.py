"""Single-threaded linear algebra for small arrays."""

import functools
from collections.abc import Iterator
from contextlib import contextmanager

import torch
from threadpoolctl import ThreadpoolController

_get_threadpool_controller = functools.cache(ThreadpoolController)  # Library discovery takes longer than a small fit.


@contextmanager
def limit_to_one_thread() -> Iterator[None]:
    """Limit torch and BLAS to one thread. More are no faster on small arrays, and change the round-off."""
    previous_count = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        with _get_threadpool_controller().limit(limits=1, user_api="blas"):
            yield
    finally:
        torch.set_num_threads(previous_count)
