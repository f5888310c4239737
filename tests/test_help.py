"""The docstring of each public name describes every argument and the return value, and has a working example."""

import doctest
import inspect
import re
import typing

import pytest

import sroase

NAMES = [name for name in sroase.__all__ if name != "Loss"]  # A type alias holds no docstring.


def iter_parameter_names(function):
    """Yield the parameter names, including those of typed ``**options``."""
    for parameter in inspect.signature(function).parameters.values():
        if parameter.kind is not parameter.VAR_KEYWORD:
            yield parameter.name
        elif typing.get_origin(parameter.annotation) is typing.Unpack:
            yield from typing.get_args(parameter.annotation)[0].__annotations__


def is_error(item):
    return inspect.isclass(item) and issubclass(item, BaseException)


@pytest.mark.parametrize("name", [name for name in NAMES if not is_error(getattr(sroase, name))])
def test_arguments_and_result_are_described(name):
    item = getattr(sroase, name)
    text = inspect.getdoc(item)
    described = set(re.findall(r"\w+", " ".join(re.findall(r"^ +([\w*, ]+):", text, re.MULTILINE))))
    assert set(iter_parameter_names(item)) - described == set()
    assert not re.search(r"^ *\{\w+\}$", text, re.MULTILINE), "add @insert_shared_arguments"
    if inspect.isfunction(item) and inspect.signature(item).return_annotation is not None:
        assert re.search(r"^(Returns|Yields):", text, re.MULTILINE)


@pytest.mark.parametrize("name", NAMES)
def test_docstring_example_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    doctests = doctest.DocTestFinder().find(getattr(sroase, name), name, globs={})
    assert any(test.name == name and test.examples for test in doctests)
    for test in doctests:
        assert runner.run(test).failed == 0
