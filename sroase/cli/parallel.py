"""Options for parallel execution."""

import argparse
from concurrent.futures import Executor
from contextlib import AbstractContextManager, nullcontext

from sroase.cli.paths import as_input_path
from sroase.core.validation import validate_integer
from sroase.execution.executors import open_executor


def add_parallel_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the options of `open_requested_executor`."""
    group = parser.add_mutually_exclusive_group()
    group.add_argument(
        "--workers", type=int, metavar="N", help="number of local worker processes (default: one per core)"
    )
    group.add_argument(
        "--scheduler",
        type=as_input_path,
        metavar="ADDRESS",
        help="Dask scheduler address, such as tcp://host:8786, or scheduler file",
    )
    parser.add_argument(
        "--timeout", type=float, metavar="SECONDS", help="time limit per calculation in seconds (default: none)"
    )


def open_requested_executor(args: argparse.Namespace) -> AbstractContextManager[Executor]:
    """Return a context manager for the executor that the options select. Local workers start on demand."""
    if args.scheduler is not None:
        return open_executor(args.scheduler, args.timeout)
    return open_executor(None if args.workers is None else validate_integer("--workers", args.workers), args.timeout)


def open_optional_executor(args: argparse.Namespace) -> AbstractContextManager[Executor | None]:
    """Like `open_requested_executor`, but yield None if no option is set, so that the operation chooses."""
    return nullcontext() if args.workers is args.scheduler is args.timeout is None else open_requested_executor(args)
