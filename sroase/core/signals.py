"""Handling of Ctrl-C and of SIGTERM, with which batch schedulers end a job."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from traceback import walk_stack
from types import FrameType
from typing import Any

_RETRY_SECONDS = 0.01
_KERNEL_CALLBACK_MODULE = "numba.core.serialize"  # Kernels turn an exception in this module into SystemError.
_DEFAULT_HANDLERS: dict[int, Any] = {signal.SIGINT: signal.default_int_handler, signal.SIGTERM: signal.SIG_DFL}


def _raise_interrupt(signal_number: int, frame: FrameType | None) -> None:
    if not any(caller.f_globals.get("__name__") == _KERNEL_CALLBACK_MODULE for caller, _ in walk_stack(frame)):
        raise KeyboardInterrupt
    threading.Timer(_RETRY_SECONDS, signal.raise_signal, [signal_number]).start()


@contextmanager
def handle_termination_signals() -> Iterator[None]:
    """Raise `KeyboardInterrupt` at a safe point after SIGINT or SIGTERM, unless a custom handler is installed."""
    is_main_thread = threading.current_thread() is threading.main_thread()
    handled_signals = [
        signal_number
        for signal_number, default in _DEFAULT_HANDLERS.items()
        if is_main_thread and signal.getsignal(signal_number) is default
    ]
    for signal_number in handled_signals:
        signal.signal(signal_number, _raise_interrupt)
    try:
        yield
    finally:
        for signal_number in handled_signals:
            signal.signal(signal_number, _DEFAULT_HANDLERS[signal_number])
