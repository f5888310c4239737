"""Cache keys of stored labels: hashes of the structure and of the labeling method."""

import dis
import functools
import hashlib
import inspect
import json
import os
import types
from collections.abc import Collection, Mapping
from itertools import pairwise
from typing import Any

import numpy as np
from ase import Atoms

from sroase.calculators.fingerprint import hash_function, iter_code_objects
from sroase.calculators.identity import describe_calculator, describe_value

_MUTATING_METHODS = frozenset(
    {"append", "extend", "add", "update", "setdefault", "insert", "pop", "clear", "put", "write"}
)


def hash_json(value: object) -> str:
    """Hash JSON data. The hash starts with a letter, because ASE rejects text that parses as a number."""
    return "h" + hashlib.sha256(json.dumps(value, sort_keys=True, default=repr).encode()).hexdigest()[:32]


def hash_structure(atoms: Atoms, details: Mapping[str, object] | None = None) -> str:
    """Hash the cell and the per-atom arrays, rounded to 1e-8. With ``details``, include it and the constraints."""

    def round_array(array: np.ndarray) -> object:
        return (np.round(array, 8) + 0.0 if array.dtype.kind == "f" else array).tolist()

    arrays = {
        name: round_array(array) for name, array in {**atoms.arrays, "cell": atoms.cell.array, "pbc": atoms.pbc}.items()
    }
    return hash_json([arrays, None if details is None else describe_value([details, atoms.constraints])])


def _find_input_names(code: types.CodeType) -> list[str]:
    """Return the nonlocal variables that ``code`` reads, except those that it modifies, such as counters and logs."""
    read, modified = set(), set()
    for instruction, successor in pairwise(
        step for nested_code in iter_code_objects(code) for step in dis.get_instructions(nested_code)
    ):
        if instruction.opname in ("LOAD_GLOBAL", "LOAD_NAME", "LOAD_DEREF"):
            read.add(instruction.argval)
            if successor.opname == "LOAD_ATTR" and successor.argval in _MUTATING_METHODS:
                modified.add(instruction.argval)
        elif instruction.opname in ("STORE_GLOBAL", "STORE_DEREF"):
            modified.add(instruction.argval)
    return sorted(read - modified)


def _find_members(cls: type, modules: Collection[object]) -> dict[str, object]:
    """Return ``__call__`` of the class ``cls``, and its methods, properties and constants defined in ``modules``."""
    members: dict[str, object] = {}
    for base in reversed([base for base in cls.__mro__ if base.__module__ in modules]):
        for name, attribute in vars(base).items():
            member = getattr(attribute, "fget", getattr(attribute, "__func__", attribute))
            code = getattr(inspect.unwrap(member), "__code__", None) if callable(member) else None
            # The methods that Python generates for dataclasses and annotations have other qualified names.
            is_method = code is not None and code.co_qualname.endswith(f"{base.__name__}.{name}")
            if is_method or (isinstance(member, int | float | str | tuple) and not name.startswith("_")):
                members[name] = member
    call = getattr(cls, "__call__", None)  # noqa: B004
    return members | ({"__call__": call} if isinstance(call, types.FunctionType) else {})


def describe_function(function: Any, elements: Collection[str] = (), _callers: tuple[object, ...] = ()) -> Any:
    """Describe a function by its source, its defaults, and the variables and functions that it reads from its module.

    The description therefore depends on a calculator that is a global variable. A path contributes only its name, since
    the file may be a log. An object with an ``identity()`` method is described by that method.
    """
    if isinstance(function, str | os.PathLike):
        return os.fspath(function)
    if callable(getattr(function, "identity", None)) and not isinstance(function, type | types.ModuleType):
        return describe_calculator(function, elements)
    if any(function is caller for caller in _callers):
        return "itself"
    chain = (*_callers, function)
    describe = functools.partial(describe_function, elements=elements, _callers=chain)
    if isinstance(function, functools.partial):
        keywords = {name: describe(value) for name, value in function.keywords.items()}
        return [describe(function.func), [*map(describe, function.args)], keywords]
    if isinstance(function, types.MethodType):
        return [describe(function.__func__), describe(function.__self__)]
    modules = [
        getattr(item, "__module__", None)
        for item in chain
        if callable(item) and not isinstance(item, type | functools.partial)
    ]
    user_modules = {"__main__", *modules[:1]}
    if not isinstance(function, types.FunctionType):
        members = _find_members(function if isinstance(function, type) else type(function), user_modules)
        return [
            describe_value(function, elements),
            {name: describe(member) for name, member in members.items()} or None,
        ]
    scope = dict(function.__globals__) if function.__module__ in user_modules else {}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        try:
            scope[name] = cell.cell_contents
        except ValueError:  # not assigned yet
            scope.pop(name, None)
    defaults = [*(function.__defaults__ or ()), *(function.__kwdefaults__ or {}).values()]
    inputs = {name: describe(scope[name]) for name in _find_input_names(function.__code__) if name in scope}
    return [hash_function(function), [*map(describe, defaults)], inputs]
