"""The provenance record: the list of steps that produced a result. docs/provenance.md specifies the format.

The outermost running operation defines the step, and nested operations only add to it. ``Atoms`` store their record in
``info``. Other objects use a registry, so that the record affects neither their equality nor cache keys.
"""

import functools
import inspect
import json
import math
import os
import re
import sys
import weakref
import zlib
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any
from urllib.parse import unquote

import numpy as np

from sroase.core.threads import get_used_thread_count
from sroase.core.version import __version__

type Step = dict[str, Any]

FORMAT_VERSION = 1
RECORD_KEY = "sro_provenance"  # In atoms.info and in JSON. Saved interactions have an unrelated key "provenance".
_FILE_NAME_PLACEHOLDER = "<this file>"  # Replaces a file's own name in its record, so that the file can be renamed.
_MAX_STEPS = 100
_MAX_ITEMS = 100  # A longer list or dict in a parameter is recorded by its length.
_SECRET = r"\w*(?:password|passwd|token|secret|api_?key)\w*"
_SECRET_ASSIGNMENT = re.compile(rf"""(?i)\b({_SECRET}\s*=\s*)("[^"]*"|'[^']*'|[^&\s]+)""")

_registry: dict[int, list[Step]] = {}


@dataclass
class Operation:
    """A running operation: its step, which may be empty, and the steps of its inputs by file name or object id."""

    step: Step = field(default_factory=dict)
    inherited: dict[object, list[Step]] = field(default_factory=dict)

    def get_steps(self) -> list[Step]:
        """Return the inherited steps without duplicates, followed by the step of this operation."""
        steps: list[Step] = []
        for history in self.inherited.values():
            steps += [step for step in history if step not in steps]
        if "operation" in self.step:
            lists = {name: describe_value(self.step[name]) for name in ("potentials", "methods")}
            if "seed" in self.step["parameters"]:
                self.step["parameters"]["seed"] = self.step["seed"]
            steps.append(self.step | lists | {"threads": get_used_thread_count()})
        if len(steps) > _MAX_STEPS:
            steps[_MAX_STEPS // 2 : 1 - _MAX_STEPS // 2] = [{"operation": "omitted"}]
        return steps


_current: ContextVar[Operation | None] = ContextVar("operation", default=None)


@contextmanager
def use_operation(operation: Operation) -> Iterator[None]:
    """Make ``operation`` the running operation within the block."""
    token = _current.set(operation)
    try:
        yield
    finally:
        _current.reset(token)


def create_step(name: str, parameters: Mapping[str, Any]) -> Step:
    """Create the step of a new operation."""
    json_parameters = describe_value(parameters)
    origin = {"operation": name, "version": __version__, "parameters": json_parameters}
    return origin | {"seed": json_parameters.get("seed"), "potentials": [], "methods": []}


def describe_value(value: Any, depth: int = 8) -> Any:
    """Convert ``value`` to JSON types of bounded size, without credentials. Other objects become a class name."""
    if isinstance(value, np.generic) or (isinstance(value, np.ndarray) and value.size <= _MAX_ITEMS):
        value = value.tolist()
    if isinstance(value, str | os.PathLike):
        text = re.sub(r"(?s)(?<=://).*@", "***@", os.fsdecode(value))
        return _SECRET_ASSIGNMENT.sub(r"\1***", text)
    if value is None or isinstance(value, int | float):
        return str(value) if isinstance(value, float) and not math.isfinite(value) else value
    if isinstance(value, Mapping | list | tuple | np.ndarray) and len(value) > _MAX_ITEMS:
        return f"<{len(value)} items>"
    if depth and isinstance(value, Mapping):
        return {
            str(key): "***" if re.fullmatch(_SECRET, str(key), re.IGNORECASE) else describe_value(item, depth - 1)
            for key, item in value.items()
        }
    if depth and isinstance(value, list | tuple):
        return [describe_value(item, depth - 1) for item in value]
    if depth and _is_sroase_object(value) and hasattr(value, "read") and hasattr(value, "as_dict"):  # Such as a target.
        return describe_value(value.as_dict(), depth - 1)
    return f"<{type(value).__name__}>"


def map_strings(value: Any, function: Callable[[str], str]) -> Any:
    """Return a copy of a JSON value with ``function`` applied to every string, including keys."""
    if isinstance(value, dict):
        return {map_strings(key, function): map_strings(item, function) for key, item in value.items()}
    if isinstance(value, list):
        return [map_strings(item, function) for item in value]
    return function(value) if isinstance(value, str) else value


def _append_to_step(name: str, *items: Any) -> None:
    if (operation := _current.get()) is not None:
        values = operation.step.setdefault(name, [])
        values.extend(item for item in items if item not in values)


def record_seed(seed: int, *, replace: bool = True) -> None:
    """Record the seed that reproduces the operation. Without ``replace``, a seed that is already recorded stays."""
    if (operation := _current.get()) is not None and (replace or operation.step.get("seed") is None):
        operation.step["seed"] = seed


def record_potential(name: str, sha256: str | None, citation: str | None = None, doi: str | None = None) -> None:
    """Record a potential. ``sha256`` is the hash of its file, or None if it has no file."""
    _append_to_step("potentials", {"name": name, "sha256": sha256, "citation": citation, "doi": doi})


def record_methods(*names: str) -> None:
    """Record the methods that ran, by their ``names`` in ``sroase/cli/methods.toml``."""
    _append_to_step("methods", *names)


def add_input_steps(source: object, steps: list[Step]) -> None:
    """Add the history of the input ``source`` to the running operation."""
    if steps and (operation := _current.get()) is not None:
        operation.inherited[source] = steps


def get_current_steps() -> list[Step]:
    """Return the history of the running operation, or an empty list if there is none."""
    return [] if (operation := _current.get()) is None else operation.get_steps()


def create_record(steps: list[Step], path: str | os.PathLike[str] | None = None) -> dict[str, Any]:
    """Return the stored form of ``steps`` for the file ``path``."""
    if path is not None:
        name = os.fspath(path)
        placeholder = os.path.join(os.path.dirname(name), _FILE_NAME_PLACEHOLDER)
        steps = map_strings(steps, lambda text: placeholder if text == name else text)
    return {"format_version": FORMAT_VERSION, "steps": steps}


def parse_record(record: Any, path: str | os.PathLike[str] | None = None) -> list[Step]:
    """Return the steps of a record read from ``path``. A malformed or newer record gives one "unreadable" step."""
    if record is None:
        return []
    steps = record.get("steps") if isinstance(record, dict) and record.get("format_version") == FORMAT_VERSION else None
    if not isinstance(steps, list) or not all(isinstance(step, dict) and "operation" in step for step in steps):
        return [{"operation": "unreadable"}]
    if path is None:
        return steps
    return map_strings(steps, lambda text: describe_value(path) if text.endswith(_FILE_NAME_PLACEHOLDER) else text)


def _calculate_checksum(atoms: Any) -> list[float]:
    """Return the CRC-32 of the species and the norm of the positions and cell, which tolerates rounding in files."""
    coordinates = np.concatenate([atoms.positions, atoms.cell.array])
    return [zlib.crc32(atoms.numbers.astype(np.uint8).tobytes()), math.sqrt(np.square(coordinates).sum())]


def _is_atoms(value: object) -> bool:
    return hasattr(type(value), "get_atomic_numbers") and isinstance(getattr(value, "info", None), dict)


def _is_sroase_object(value: object) -> bool:
    return type(value).__module__.startswith("sroase.")


def get_steps(value: Any) -> list[Step]:
    """Return the history of a structure or a result, with a final "modified" step if the checksum differs."""
    if not _is_atoms(value):
        return _registry.get(id(value), [])
    if RECORD_KEY not in value.info:
        design = value.info.get("sro_design")
        if not isinstance(design, dict):
            return []
        origin = {"operation": design.get("designer"), "version": design.get("version"), "seed": design.get("seed")}
        return [describe_value(origin | {"parameters": {"target": design.get("target")}})]
    record: Any = {}
    with suppress(ValueError, RecursionError):
        record = json.loads(unquote(str(value.info[RECORD_KEY]).removeprefix("json ")))
    steps = parse_record(record)
    with suppress(TypeError, ValueError, KeyError, IndexError):
        (species, norm), (stored_species, stored_norm) = _calculate_checksum(value), record["checksum"]
        if species != stored_species or not math.isclose(norm, stored_norm, rel_tol=1e-8):
            return [*steps, {"operation": "modified"}]
    return steps


def attach_steps(value: Any, steps: list[Step], path: str | os.PathLike[str] | None = None) -> None:
    """Make ``steps`` the history of a structure or a result. ``path`` is the file that the structure is written to."""
    if _is_atoms(value):
        # A string, since Atoms.copy() deep-copies info. It has no backslash, which ASE's extxyz writer does not escape.
        text = json.dumps(create_record(steps, path) | {"checksum": _calculate_checksum(value)})
        value.info = value.info | {RECORD_KEY: "json " + text.replace("%", "%25").replace("\\", "%5C")}
        return
    with suppress(TypeError):  # A named tuple has no weak reference.
        if id(value) not in _registry:
            weakref.finalize(value, _registry.pop, id(value), None)
        _registry[id(value)] = steps


def _find_results(value: Any, depth: int = 3) -> Iterator[Any]:
    """Yield the structures and sroase objects in ``value``, its public attributes and its lists."""
    children: Iterable[Any] = ()
    if _is_atoms(value):
        yield value
    elif isinstance(value, list | tuple):
        children = value if value and (_is_atoms(value[0]) or _is_sroase_object(value[0])) else ()
    elif _is_sroase_object(value):
        yield value
        children = [item for name, item in getattr(value, "__dict__", {}).items() if not name.startswith("_")]
    for child in children if depth else ():
        yield from _find_results(child, depth - 1)


def _start_operation(name: str | None, function: Callable[..., Any], args: Any, kwargs: Any) -> Operation:
    operation = Operation(inherited={id(value): get_steps(value) for value in (*args, *kwargs.values())})
    if name is not None:
        with suppress(TypeError):  # The call itself reports wrong arguments.
            bound = _get_signature(function).bind(*args, **kwargs)
            bound.apply_defaults()
            parameters = {key: value for key, value in bound.arguments.items() if key not in ("self", "options")}
            operation.step = create_step(name, parameters | bound.arguments.get("options", {}))
    return operation


_get_signature = functools.cache(inspect.signature)


def _wrap[**Arguments, Result](function: Callable[Arguments, Result], name: str | None) -> Callable[Arguments, Result]:
    @functools.wraps(function)
    def call_with_record(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        if _current.get() is not None:
            record_methods(*filter(None, [name]))
            return function(*args, **kwargs)
        with use_operation(operation := _start_operation(name, function, args, kwargs)):
            result = function(*args, **kwargs)
        if steps := operation.get_steps():
            inputs = {id(item) for value in (*args, *kwargs.values()) for item in _find_results(value)}
            for item in _find_results(result):
                if id(item) not in inputs:
                    attach_steps(item, steps)
        return result

    return call_with_record


def record_operation[**Arguments, Result](function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Decorate a public operation, so that its result has the history of its arguments followed by this call."""
    return _wrap(function, function.__qualname__)


def propagate_record[**Arguments, Result](function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Decorate a reader, writer or conversion, so that it passes on the history of its inputs and adds no step."""
    return _wrap(function, None)


class RecordsConstruction:
    """A base for stateful operations: the constructor call of a subclass is the step.

    ``_commit`` attaches the history to ``self.atoms``, and ``result`` and the methods in `_OUTPUTS` pass it on.
    """

    _OUTPUTS = ("get_structure", "write")

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        decorators: dict[str, Any] = {"__init__": _record_constructor, "_commit": _record_commit}
        for name, decorator in (decorators | dict.fromkeys(cls._OUTPUTS, propagate_record)).items():
            if name in vars(cls):
                setattr(cls, name, decorator(vars(cls)[name]))
        if isinstance(result := vars(cls).get("result"), property):
            cls.result = result.getter(propagate_record(result.fget))  # type: ignore[attr-defined, arg-type]


def _record_constructor(constructor: Callable[..., None]) -> Callable[..., None]:
    @functools.wraps(constructor)
    def call_with_record(self: Any, *args: Any, **kwargs: Any) -> None:
        name = type(self).__name__
        record_methods(name)
        self._operation = _current.get() or _start_operation(name, constructor, (self, *args), kwargs)
        with use_operation(self._operation):
            constructor(self, *args, **kwargs)
        attach_steps(self, self._operation.get_steps())

    return call_with_record


def _record_commit(commit: Callable[[Any], None]) -> Callable[[Any], None]:
    @functools.wraps(commit)
    def call_with_record(self: Any) -> None:
        commit(self)
        step = self._operation.step
        if step.get("operation") == type(self).__name__:
            step["step_count"] = self.nsteps
        if isinstance(sys.exception(), KeyboardInterrupt):
            step["interrupted"] = True
        for value in (self, self.atoms):
            attach_steps(value, self._operation.get_steps())

    return call_with_record
