"""Numba decorators with on-disk caching, and random numbers for compiled kernels."""

import gc
import hashlib
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils, event, types
from numba.extending import intrinsic


@cache
def _hash_package() -> str:
    digest = hashlib.sha256()
    for path in sorted(Path(__file__).parents[1].rglob("*.py")):
        digest.update(path.read_bytes())
    return digest.hexdigest()


def enable_disk_cache(kernel: Any) -> Any:
    """Cache a numba dispatcher on disk, for this exact source of the package. A failure to do so is ignored.

    numba itself invalidates a kernel only when its own file changes, and not when a function that it calls does.
    """
    try:
        kernel.enable_caching()
    except RuntimeError:  # There is no writable cache directory.
        return kernel
    cache_file = kernel._cache._cache_file
    cache_file._version += _hash_package()  # numba compares this before it unpickles the index.

    @contextmanager
    def ignore_io_errors() -> Iterator[None]:
        try:
            yield
        except OSError:  # The index is written first, so it may now name a data file of an older version.
            with suppress(OSError):
                Path(cache_file._index_path).unlink()

    kernel._cache._guard_against_spurious_io_errors = ignore_io_errors
    return kernel


def njit_cached(function: Callable[..., Any], **options: bool) -> Callable[..., Any]:
    """Compile ``function`` on first use, and cache it on disk."""
    settings: dict[str, Any] = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True, **options}
    return enable_disk_cache(numba.njit(**settings)(function))


def njit_no_alloc(function: Callable[..., Any]) -> Callable[..., Any]:
    """`njit_cached` without reference counting, which is faster. ``function`` must not allocate arrays."""
    return njit_cached(function, _nrt=False)


def njit_internal(function: Callable[..., Any], **options: bool) -> Callable[..., Any]:
    """`njit_no_alloc` for a function that only kernels call."""
    settings: dict[str, Any] = {"_nrt": False, "no_cfunc_wrapper": True, **options}
    # The CUDA simulator calls these functions from Python.
    settings["no_cpython_wrapper"] = not numba.config.ENABLE_CUDASIM
    return numba.njit(error_model="numpy", **settings)(function)


def njit_inline(function: Callable[..., Any]) -> Callable[..., Any]:
    """`njit_internal` with inlining by LLVM, which compiles several times faster than numba's inlining."""
    return njit_internal(function, forceinline=True)


class _GarbageCollectionPause(event.Listener):
    """Disables garbage collection during compilation, where it would take about 10 % of the time."""

    _depth, _was_enabled = 0, False

    def on_start(self, _: event.Event) -> None:
        if not self._depth:
            self._was_enabled = gc.isenabled()
        self._depth += 1
        gc.disable()

    def on_end(self, _: event.Event) -> None:
        self._depth -= 1
        if self._was_enabled and not self._depth:
            gc.enable()


event.register("numba:compile", _GarbageCollectionPause())


class _FirstCompileListener(event.Listener):
    def __init__(self, callback: Callable[[], object]) -> None:
        self._pending_callbacks = [callback]

    def on_start(self, _: event.Event) -> None:
        while self._pending_callbacks:
            self._pending_callbacks.pop()()

    def on_end(self, _: event.Event) -> None:
        """Required by the abstract base class."""


def notify_on_first_compile(callback: Callable[[], object]) -> AbstractContextManager[object]:
    """Return a context manager that calls ``callback`` once, at the first compilation of an uncached kernel."""
    return event.install_listener("numba:compile", _FirstCompileListener(callback))


@njit_inline
def draw_random_bits(state: np.uint64) -> tuple[np.uint64, np.uint64]:
    """Return the next SplitMix64 state and 64 random bits. After editing this, delete all kernel caches."""
    state += np.uint64(0x9E3779B97F4A7C15)
    bits = (state ^ (state >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return state, bits ^ (bits >> np.uint64(31))


@njit_inline
def draw_uniform(state: np.uint64) -> tuple[np.uint64, float]:
    """Return the next state and a uniform random number in [0, 1)."""
    state, bits = draw_random_bits(state)
    return state, np.int64(bits >> np.uint64(11)) * 2.0**-53


def _define_prefetch(_: Any, array: Any, row: Any) -> tuple[Any, Callable[..., Any]]:
    """Prefetch ``array[row]`` into the data cache, so that the memory latencies of many rows overlap."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> None:
        array_struct = context.make_array(array)(context, builder, values[0])
        offset = builder.mul(
            context.cast(builder, values[1], row, types.intp), builder.extract_value(array_struct.strides, 0)
        )
        address = builder.gep(builder.bitcast(array_struct.data, cgutils.voidptr_t), [offset])
        function_type = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, *[cgutils.int32_t] * 3])
        flags = map(cgutils.int32_t, (0, 3, 1))  # Read access, highest locality, data cache.
        function = builder.module.declare_intrinsic("llvm.prefetch", [cgutils.voidptr_t], function_type)
        builder.call(function, [address, *flags])

    return types.void(array, row), build


prefetch: Callable[..., Any] = intrinsic(_define_prefetch)
