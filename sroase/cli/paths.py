"""The input and output paths of a command, and the check that no output overwrites an input.

A command declares a path by the ``type`` of its argument. Its module may define ``adjust_paths(args, paths)`` to
declare derived paths.
"""

import argparse
import os
import re
from dataclasses import dataclass, field
from itertools import islice

from sroase.core.errors import InputError
from sroase.core.files import SIDECAR_SUFFIX, check_writable, is_same_file
from sroase.core.locks import lock_file


def as_input_path(text: str) -> str:
    """The argument type of a file that is read, or of text that may name such files, as a ``pair_coeff`` line."""
    return text


def as_output_path(text: str) -> str:
    """The argument type of a file that is written, including a restart file."""
    return text


def as_database_path(text: str) -> str:
    """The argument type of a database, which concurrent runs may share."""
    return text


@dataclass
class Paths:
    """The paths of a command, by argument ``dest``."""

    inputs: dict[str, list[str]] = field(default_factory=dict)
    outputs: dict[str, list[str]] = field(default_factory=dict)
    unlocked: set[str] = field(default_factory=set)  # Outputs that are shared, or that worker processes lock.
    replaceable: str | None = None  # The single-frame input structure that --output may replace.


def collect_paths(parser: argparse.ArgumentParser, args: argparse.Namespace) -> Paths:
    """The paths in ``args`` whose arguments in ``parser`` have a path type."""
    paths = Paths()
    for action in parser._actions:
        value = getattr(args, action.dest, None) or []
        values = value if isinstance(value, list) else [value]
        if action.type is as_input_path:
            if len(values) > 1:  # A shell pattern such as POSCAR* also matches the sidecars.
                values[:] = [text for text in values if not text.endswith(SIDECAR_SUFFIX)] or values
            names = [name for text in values for name in (text, *re.split(r"[\s,]+", text))]
            paths.inputs[action.dest] = [name for name in dict.fromkeys(names) if os.path.isfile(name)]
        elif action.type in (as_output_path, as_database_path):
            paths.outputs[action.dest] = [name for name in values if "://" not in name]
            if action.type is as_database_path:
                paths.unlocked.add(action.dest)
    return paths


def check_paths(args: argparse.Namespace, paths: Paths) -> None:
    """Refuse outputs that are not writable, are locked by another run, or would replace an input or one another."""
    inputs = [(dest, name) for dest, names in paths.inputs.items() for name in names]
    checked: list[str] = []
    for dest, outputs in paths.outputs.items():
        for output in outputs:
            check_writable(output)
            if output.endswith(SIDECAR_SUFFIX):
                raise InputError(f"{output}: the suffix {SIDECAR_SUFFIX} is reserved. Choose another name.")
            if any(is_same_file(output, previous) for previous in checked):
                raise InputError(f"{output} is named twice as an output. Use a different name for each output.")
            checked.append(output)
            if any(is_same_file(output, name) for _, name in inputs):
                _check_replacement(args, output, paths.replaceable if dest == "output" else None)
            if dest not in paths.unlocked:
                lock_file(output)


def _check_replacement(args: argparse.Namespace, output: str, replaceable: str | None) -> None:
    from sroase.io.read import iread

    if replaceable is None or not is_same_file(output, replaceable):
        raise InputError(f"{output} is an input of this command, and would be overwritten. Choose another name.")
    if len(list(islice(iread(output, format=args.format, types=args.types), 2))) > 1:
        raise InputError(f"{output} holds several frames, and would be overwritten by one. Choose another name.")
