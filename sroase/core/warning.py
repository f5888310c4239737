"""Warnings that point to the caller's line, and are captured for results and for ``--json``."""

import functools
import inspect
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from sroase.core.errors import SROWarning
from sroase.core.provenance import record_operation

_listeners: ContextVar[tuple[list[str], ...]] = ContextVar("listeners", default=())
_silent: ContextVar[bool] = ContextVar("silent", default=False)


def _find_user_stacklevel() -> int:
    """Return the ``stacklevel`` of the first frame outside this package, relative to the caller."""
    level, frame = 0, inspect.currentframe()
    while frame is not None and frame.f_globals.get("__name__", "").partition(".")[0] in ("sroase", "contextlib"):
        level, frame = level + 1, frame.f_back
    return level


def warn(*messages: str, immediate: bool = False) -> None:
    """Emit each message as an `SROWarning`. A message should state the limitation and the remedy.

    An ``immediate`` warning, such as one about a long wait, is emitted even in a silent `capture_warnings` block.
    """
    for message in messages:
        for captured_warnings in _listeners.get():
            if message not in captured_warnings:
                captured_warnings.append(message)
        if immediate or not _silent.get():
            warnings.warn(message, SROWarning, stacklevel=_find_user_stacklevel())


@contextmanager
def capture_warnings(*, silent: bool = False) -> Iterator[list[str]]:
    """Yield a list that receives the warnings of the block. If ``silent``, they are not emitted or passed outward."""
    captured_warnings: list[str] = []
    listeners_token = _listeners.set((captured_warnings,) if silent else (*_listeners.get(), captured_warnings))
    silent_token = _silent.set(silent or _silent.get())
    try:
        yield captured_warnings
    finally:
        _silent.reset(silent_token)
        _listeners.reset(listeners_token)


def get_captured_warnings() -> list[str]:
    """Return the warnings of the outermost active `capture_warnings` block."""
    return list(next(iter(_listeners.get()), ()))


def attach_warnings[**Arguments, Result](function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Decorate a public operation, so that its result has the ``warnings`` of the call and a provenance record."""

    @functools.wraps(function)
    def call_with_capture(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        with capture_warnings() as captured_warnings:
            result = function(*args, **kwargs)
        messages = tuple(dict.fromkeys([*getattr(result, "warnings", ()), *captured_warnings]))
        object.__setattr__(result, "warnings", messages)  # Most results are frozen.
        return result

    return record_operation(call_with_capture)
