"""Create an ASE calculator from its import path."""

import ast
import pkgutil
import re

from sroase.calculators.checks import check_calculator
from sroase.core.errors import InputError
from sroase.core.types import Calculator

IMPORT_PATH = re.compile(r"(?P<name>[A-Za-z_]\w*(?:\.\w+)*[.:][A-Za-z_][\w.]*)(?P<call>\(.*\))?", re.ASCII)


def import_calculator(name: str, call: str | None) -> Calculator:
    """Call the class or function ``name`` with the literal arguments in ``call``, or return the instance ``name``."""
    try:
        expression = ast.parse(f"f{call or '()'}", mode="eval").body
        if not (isinstance(expression, ast.Call) and isinstance(expression.func, ast.Name)):
            raise ValueError("expected a single call expression")
        arguments = [ast.literal_eval(argument) for argument in expression.args]
        keywords = {str(keyword.arg): ast.literal_eval(keyword.value) for keyword in expression.keywords}
    except (SyntaxError, ValueError) as error:
        raise InputError(f"Cannot parse the arguments {call}. Use Python literals, as in (sigma=2.3, rc=6).") from error
    try:
        imported_object = pkgutil.resolve_name(name)
    except (ImportError, AttributeError, ValueError) as error:
        raise InputError(
            f"The potential {name!r} is not a file and cannot be imported ({error}). Pass a path, a name from 'sroase "
            "potentials', or module:Class for a module that is installed or on PYTHONPATH."
        ) from error
    try:
        is_factory = callable(imported_object) and (
            isinstance(imported_object, type) or not hasattr(imported_object, "get_potential_energy")
        )
        calc = imported_object(*arguments, **keywords) if is_factory else imported_object
    except Exception as error:
        raise InputError(
            f"{name} failed to create a calculator ({type(error).__name__}: {error}). Check its arguments."
        ) from error
    check_calculator(calc, ())
    return calc
