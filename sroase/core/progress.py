"""The progress callback of long-running operations."""

from collections.abc import Callable
from itertools import count

from sroase.core.errors import InputError

Progress = Callable[[str, int, int | None], object]  # (stage, completed count, total count or None)


def as_progress(progress: Progress | None) -> Progress:
    """Validate ``progress``, and replace None by a no-op callback."""
    if progress is not None and not callable(progress):
        raise InputError(f"progress must be a function of (stage, done, total), such as print, not {progress!r}.")
    return (lambda *_: None) if progress is None else progress


def create_progress_counter(progress: Progress | None, stage: str, total: int | None) -> Callable[[], object]:
    """Report the start of ``stage``, and return a function to call after each completed item."""
    report, done = as_progress(progress), count(1)
    report(stage, 0, total)
    return lambda: report(stage, next(done), total)
