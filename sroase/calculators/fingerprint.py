"""JSON fingerprints for cache keys. Files, arrays, weights and functions are represented by a content hash."""

import ast
import enum
import functools
import hashlib
import linecache
import os
import re
import sys
import types
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from typing import Any

import numpy as np
from ase import Atoms

from sroase.calculators.checks import is_instance_by_name
from sroase.calculators.entries import compute_sha256
from sroase.calculators.lammps.script import resolve_file_argument
from sroase.core.types import Calculator

_MAX_DEPTH = 16
_MAX_INLINE_ARRAY_SIZE = 16  # Larger arrays are hashed.


def get_class_key(cls: Any) -> str:
    """Return the cache key of a class: a ``cache_key`` that it defines (not inherits), or else its import path."""
    if "cache_key" in getattr(cls, "__dict__", ()):
        return str(cls.cache_key)
    module = (getattr(cls, "__module__", None) or "").replace("__mp_main__", "__main__")  # its name in a worker
    return f"{module}.{getattr(cls, '__qualname__', cls.__name__)}"


def _hash_file(path: str | os.PathLike[str]) -> str:
    with open(path, "rb") as handle:
        return "sha256:" + hashlib.file_digest(handle, "sha256").hexdigest()


def _replace_paths_by_hashes(text: str) -> str:
    """Replace each file name in ``text`` by the hash of that file."""
    if re.search(r"[./_\\]", text) and os.path.isfile(text):  # Exclude bare words such as "fcc".
        return _hash_file(text)

    def replace(match: re.Match[str]) -> str:
        path = resolve_file_argument(match[0].strip("\"'"))
        return match[0] if path is None else _hash_file(path)

    is_command = text.lstrip().startswith(("pair_", "include", "* *")) or re.search(r"\s\S*[./]\S*[A-Za-z]", text)
    return re.sub(r""""[^"]*"|'[^']*'|\S+""", replace, text) if is_command else text


def _hash_array(array: np.ndarray) -> str:
    little_endian = np.ascontiguousarray(array, dtype=array.dtype.newbyteorder("<"))
    return f"{array.dtype.name}{list(array.shape)} sha256:{compute_sha256(little_endian.tobytes())}"


def _hash_weights(module: Any) -> dict[str, Any]:
    digest = hashlib.sha256()
    for name, tensor in sorted(module.state_dict().items()):
        if hasattr(tensor, "detach") and "._w3j_" not in name:  # e3nn generates its coupling coefficients
            digest.update(f"{name} {tensor.dtype} {_hash_array(tensor.detach().cpu().double().numpy())}".encode())
    for name, submodule in module.named_modules():  # Cutoffs and normalizations are often float attributes.
        float_attributes = {
            key: value for key, value in vars(submodule).items() if type(value) is float and key[0] != "_"
        }
        digest.update("".join(f"{name}.{key} {value:.9g}" for key, value in sorted(float_attributes.items())).encode())
    return {"class": get_class_key(type(module)), "weights_sha256": digest.hexdigest()}


def iter_code_objects(code: types.CodeType) -> Iterator[types.CodeType]:
    """Yield ``code`` and all nested code objects."""
    yield code
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from iter_code_objects(constant)


@functools.lru_cache(maxsize=256)
def _find_definition(code: types.CodeType, source: str) -> list[object] | None:
    """Return the index of ``code`` among the definitions with its name and first line, and then those definitions.

    Only lambdas on one line produce several definitions. The result is None if ``source`` does not compile to ``code``,
    for example after an imported file was edited.
    """
    name, line = code.co_name, code.co_firstlineno
    with warnings.catch_warnings(action="ignore"), suppress(SyntaxError):
        module = ast.parse(source)
        enclosing_statement = ast.Module(
            [node for node in module.body if node.end_lineno and node.end_lineno >= line][:1], []
        )
        # IPython compiles each statement of a cell separately, which can give other instructions than a file does.
        for tree in (enclosing_statement, module):
            code_objects = iter_code_objects(compile(tree, code.co_filename, "exec", dont_inherit=True))
            candidates = [
                candidate for candidate in code_objects if (candidate.co_name, candidate.co_firstlineno) == (name, line)
            ]
            if code in candidates:
                return [candidates.index(code)] + [
                    ast.unparse(node)
                    for node in ast.walk(tree)
                    if isinstance(node, ast.FunctionDef | ast.AsyncFunctionDef | ast.Lambda)
                    and getattr(node, "name", "<lambda>") == name
                    and min(candidate.lineno for candidate in [node, *getattr(node, "decorator_list", ())]) == line
                ]
    return None


def hash_function(function: types.FunctionType) -> str:
    """Hash the source of ``function``, ignoring comments and layout.

    If the source is unavailable, as under ``python -c``, hash the bytecode, which is specific to a Python version.
    """
    code = function.__code__
    linecache.checkcache(code.co_filename)
    content = _find_definition(code, "".join(linecache.getlines(code.co_filename, function.__globals__)))
    if content is None or len(content) == 1:
        content = [sys.implementation.cache_tag, *map(_describe_bytecode, iter_code_objects(code))]
    return compute_sha256(repr(content).encode())


def _describe_bytecode(code: types.CodeType) -> list[object]:
    constants = [
        sorted(map(repr, constant)) if isinstance(constant, frozenset) else constant
        for constant in code.co_consts
        if not isinstance(constant, types.CodeType)
    ]
    return [code.co_code, code.co_exceptiontable, code.co_names, code.co_varnames, code.co_freevars, constants]


def compute_fingerprint(
    item: Any, describe_calculator: Callable[[Calculator], Any], ancestor_ids: tuple[int, ...] = ()
) -> Any:
    """Convert ``item`` to JSON types, using ``describe_calculator`` for nested calculators.

    ``ancestor_ids`` are the ids of the enclosing containers, which detect reference cycles.
    """
    if isinstance(item, np.generic):
        item = item.item()
    if isinstance(item, enum.Enum):
        return str(item)
    if isinstance(item, bool | int | None):
        return item
    if isinstance(item, float | complex):
        return item if isinstance(item, float) and np.isfinite(item) else repr(item)
    if isinstance(item, os.PathLike):
        return _hash_file(item) if os.path.isfile(item) else os.fspath(item)
    if isinstance(item, str):
        return _replace_paths_by_hashes(item)
    if isinstance(item, bytes):
        return "sha256:" + compute_sha256(item)
    if isinstance(item, type | types.BuiltinFunctionType | types.ModuleType | np.ufunc):
        return get_class_key(item)
    if id(item) in ancestor_ids or len(ancestor_ids) > _MAX_DEPTH:
        return get_class_key(type(item))
    if is_instance_by_name(item, "BaseCalculator"):
        return describe_calculator(item)
    convert = functools.partial(
        compute_fingerprint, describe_calculator=describe_calculator, ancestor_ids=(*ancestor_ids, id(item))
    )
    if isinstance(item, np.ndarray):
        return (
            convert(item.tolist()) if item.size <= _MAX_INLINE_ARRAY_SIZE or item.dtype.hasobject else _hash_array(item)
        )
    if isinstance(item, Mapping):
        return dict(sorted((str(key), convert(value)) for key, value in item.items()))
    if isinstance(item, list | tuple):
        return [*map(convert, item)]
    if isinstance(item, set | frozenset):
        return sorted(map(convert, item), key=repr)
    if isinstance(item, Atoms):
        return convert([item.numbers, item.positions, item.cell.array, item.pbc])
    if is_instance_by_name(item, "UnivariateSpline"):  # Its attributes include uninitialized workspace.
        return convert([item.get_knots(), item.get_coeffs()])
    if is_instance_by_name(item, "Tensor"):
        return _hash_array(item.detach().cpu().double().numpy())
    if is_instance_by_name(item, "Module") and hasattr(item, "state_dict"):
        return _hash_weights(item)
    if isinstance(item, functools.partial):
        return convert([item.func, item.args, item.keywords])
    if isinstance(item, types.MethodType):
        return convert([item.__func__, item.__self__])
    if isinstance(item, types.FunctionType):
        closure_values = [cell.cell_contents for cell in item.__closure__ or ()]
        global_floats = {
            name: value for name in item.__code__.co_names if type(value := item.__globals__.get(name)) is float
        }
        return {
            "code": hash_function(item),
            "with": convert([item.__defaults__, item.__kwdefaults__, closure_values, global_floats]),
        }
    slots = [name for base in type(item).__mro__ for name in vars(base).get("__slots__", ()) if hasattr(item, name)]
    attributes = {name: getattr(item, name) for name in slots} | getattr(item, "__dict__", {})
    attributes = {name: value for name, value in attributes.items() if not name.startswith("__")}
    return {"class": get_class_key(type(item)), **convert(attributes)}
