"""Terminal output of commands: results, diagnostics and progress."""

import argparse
import json
import os
import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from time import monotonic
from typing import Any

from tqdm import tqdm

from sroase.cli.paths import as_output_path
from sroase.core.errors import InputError
from sroase.core.files import to_json_compatible
from sroase.core.progress import Progress
from sroase.core.provenance import RECORD_KEY, create_record, get_current_steps
from sroase.core.warning import get_captured_warnings
from sroase.plot.figure import check_figure

NO_OUTPUT_HINT = "No structure was written. Add -o FILE."
_LOG_INTERVAL_SECONDS = 60.0  # Between progress lines when stderr is not a terminal.
_TIME_UNITS = (("days", 86400), ("hours", 3600), ("minutes", 60))


def format_duration(seconds: float) -> str:
    """Format a duration with two significant digits and a suitable unit."""
    unit, unit_seconds = next(
        ((unit, unit_seconds) for unit, unit_seconds in _TIME_UNITS if seconds >= 2 * unit_seconds), ("s", 1)
    )
    return f"{float(f'{seconds / unit_seconds:.2g}'):g} {unit}"


def emit(args: argparse.Namespace, data: Mapping[str, Any], *text: object) -> None:
    """Print the tables and lines of ``text``. Under ``--json``, `print_json_on_exit` prints ``data`` instead."""
    args.outcome.data = data
    if names := _get_potential_names():
        text = (*text, f"Potential: {names}")
    _print_text(args, "\n\n".join(str(part) for part in text if part) + "\n")


def save(args: argparse.Namespace, path: str | None, writer: Callable[[str], object], detail: str = "") -> None:
    """Call ``writer(path)`` unless ``path`` is None. A failure sets exit status 2 and does not raise."""
    if path is None:
        return
    try:
        writer(path)
    except (OSError, InputError) as error:
        print_diagnostic("error", f"{path} was not written: {getattr(error, 'strerror', None) or error}")
        args.outcome.status = 2
    else:
        _print_text(args, f"Wrote {path}{detail}")


@dataclass
class CommandOutcome:
    """The JSON result of a command, and the exit status of a failure to print or write it."""

    data: Mapping[str, Any] | None = None
    status: int = 0


@contextmanager
def print_json_on_exit(args: argparse.Namespace) -> Iterator[None]:
    """Print the JSON result when the block exits, even by an exception, so that it includes the writers' warnings."""
    args.outcome = CommandOutcome()
    try:
        yield
    finally:
        if args.json and (data := args.outcome.data) is not None:
            warnings = list(dict.fromkeys([*get_captured_warnings(), *data.get("warnings", ())]))
            origin = {RECORD_KEY: create_record(get_current_steps()), "warnings": warnings}
            potential = {"potential": names} if (names := _get_potential_names()) else {}
            _print(args.outcome, json.dumps(to_json_compatible(potential | dict(data) | origin)))


def _get_potential_names() -> str:
    return ", ".join(potential["name"] for step in get_current_steps()[-1:] for potential in step["potentials"])


def print_diagnostic(kind: str, message: object) -> None:
    """Print one line on standard error."""
    with suppress(OSError):
        print(f"sroase: {kind}: {' '.join(str(message).split())}", file=sys.stderr)


def _print_text(args: argparse.Namespace, text: str) -> None:
    if not args.json:
        _print(args.outcome, text)


def _print(outcome: CommandOutcome, text: str) -> None:
    try:
        print(text, flush=True)
    except OSError as error:  # A closed pipe or a full disk on stdout must not prevent the output files.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        if isinstance(error, BrokenPipeError):
            outcome.status = outcome.status or 141
        else:
            print_diagnostic("error", f"Cannot write to standard output: {error.strerror}")
            outcome.status = 2


def create_progress_bar(description: str, unit: str) -> tqdm:
    """Create a progress bar on standard error, which is shown only on a terminal."""
    return tqdm(desc=description, unit=f" {unit}", file=sys.stderr, disable=None, leave=False)


def track_progress(bar: tqdm) -> Progress:
    """Return a ``progress`` callback that updates ``bar``, for an operation with a single stage."""

    def report(_stage: str, done: int, total: int | None) -> None:
        bar.total = total
        bar.update(done - bar.n)

    return report


@contextmanager
def track_stages(description: str) -> Iterator[Progress]:
    """Yield a ``progress`` callback that shows one bar per stage, or periodic log lines without a terminal."""
    with create_progress_bar(description, "steps") as bar:
        next_log_time = monotonic() + _LOG_INTERVAL_SECONDS

        def report(stage: str, done: int, total: int | None) -> None:
            nonlocal next_log_time
            if bar.disable:
                if monotonic() > next_log_time:
                    next_log_time = monotonic() + _LOG_INTERVAL_SECONDS
                    print(f"sroase: {stage}: {done}" + (f" of {total}" if total else ""), file=sys.stderr, flush=True)
                return
            if bar.desc != stage:
                bar.set_description_str(stage, refresh=False)
                bar.reset(total)
            bar.update(max(0, done - bar.n))

        yield report


def add_figure_arguments(
    parser: argparse._ActionsContainer, default_path: str, description: str, *, gui: bool = False
) -> None:
    """Add ``--plot`` with the default file ``default_path``, and ``--gui`` if ``gui`` is true."""
    parser.add_argument(
        "--plot",
        type=as_output_path,
        nargs="?",
        const=default_path,
        metavar="FILE",
        help=f"plot {description} (default file: {default_path})",
    )
    if gui:
        parser.add_argument("--gui", action="store_true", help="open the result in ase gui, colored by per-atom alpha")


def check_figure_arguments(args: argparse.Namespace) -> None:
    """Raise `InputError` if ``--plot`` is not writable, or if ``--gui`` has no display."""
    check_figure(getattr(args, "plot", None))
    if getattr(args, "gui", False):
        from sroase.plot.gui import check_display

        check_display()
