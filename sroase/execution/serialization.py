"""Serialization of a function and its calculator for worker processes."""

import pickle
import sys
import sysconfig
import threading
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from functools import partial
from typing import Any

import cloudpickle

_MAX_DEPTH = 3  # Nesting levels searched for code: a partial, its method and that method's calculator.
_thread_cache = threading.local()


def _iter_members(item: object, depth: int) -> Iterator[object]:
    """Yield ``item`` and, recursively, the members of partials and sroase objects."""
    yield item
    if isinstance(item, partial):
        members = [item.func, *item.args, *item.keywords.values()]
    else:
        members = list(getattr(item, "__dict__", {}).values()) if type(item).__module__.startswith("sroase.") else []
    for member in members if depth else ():
        yield from _iter_members(member, depth - 1)


def pack(function: object) -> bytes:
    """Pickle ``function``. Code outside installed packages is pickled by value, since a worker may not find it."""
    modules = [sys.modules.get(getattr(item, "__module__", None) or "") for item in _iter_members(function, _MAX_DEPTH)]
    library_paths = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))
    local_modules = {
        module
        for module in modules
        if module is not None
        and not (getattr(module, "__file__", None) or library_paths[0]).startswith(library_paths)
        and module.__name__.partition(".")[0] not in ("__main__", "sroase", "ase")
        and module.__name__ not in cloudpickle.list_registry_pickle_by_value()
    }
    with suppress(TypeError, pickle.PicklingError), ExitStack() as stack:
        for module in local_modules:
            cloudpickle.register_pickle_by_value(module)
            stack.callback(cloudpickle.unregister_pickle_by_value, module)
        return cloudpickle.dumps(function)
    return cloudpickle.dumps(function)  # A module is not picklable by value, so the workers must import it.


def unpack(packed: bytes) -> Any:
    """Unpickle the output of `pack`. Each thread caches its most recent result."""
    if getattr(_thread_cache, "packed", None) != packed:
        _thread_cache.function, _thread_cache.packed = pickle.loads(packed), packed
    return _thread_cache.function
