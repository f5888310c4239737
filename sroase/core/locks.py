"""Locks that prevent concurrent runs from writing the same file.

Each is an operating-system lock on a hidden file next to the output, so it is released even if the process is killed.
"""

import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path

from sroase.core.errors import InputError
from sroase.core.files import PathLike

_lock_scope: ContextVar[tuple[ExitStack, frozenset[Path]] | None] = ContextVar("lock_scope", default=None)


@contextmanager
def lock_files(*paths: PathLike) -> Iterator[None]:
    """Lock ``paths``, and any path passed to `lock_file` within the block, until the block exits."""
    outer_scope = _lock_scope.get()
    with ExitStack() as stack:
        _lock_scope.set((stack, outer_scope[1] if outer_scope else frozenset()))
        stack.callback(_lock_scope.set, outer_scope)
        for path in paths:
            lock_file(path)
        yield


def lock_file(path: PathLike) -> None:
    """Lock ``path`` until the enclosing `lock_files` block exits. Raise `InputError` if another run holds the lock."""
    from filelock import FileLock, Timeout

    if (scope := _lock_scope.get()) is None:
        return
    stack, locked_paths = scope
    target = Path(os.path.realpath(path))
    if target in locked_paths:
        return
    lock_path = target.with_name(f".{target.name[-200:]}.lock")
    try:
        # A soft lock is a marker file, which would outlive a killed job and block its restart on another node.
        stack.enter_context(FileLock(lock_path, timeout=0, fallback_to_soft=False))
    except Timeout:
        raise InputError(f"Another run is writing {path}. Wait for it or stop it, or choose another name.") from None
    except (OSError, NotImplementedError):  # Some network file systems do not support locks.
        pass
    stack.callback(_remove_lock_file, lock_path)
    _lock_scope.set((stack, locked_paths | {target}))


def _remove_lock_file(lock_path: Path) -> None:
    with suppress(OSError):
        lock_path.unlink()
