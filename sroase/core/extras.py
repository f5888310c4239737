"""Optional dependencies, imported on first use."""

import importlib
from types import ModuleType

from sroase.core.errors import MissingExtraError


def require(module: str, extra: str) -> ModuleType:
    """Import ``module``. If it is missing, raise `MissingExtraError` with the install command of ``extra``."""
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        raise MissingExtraError(
            f"This feature requires the '{extra}' extra ({error}). "
            f'Install it from the sroase checkout with: pip install -c constraints.txt ".[{extra}]" '
            f"(as a requirement: sroase[{extra}])."
        ) from error
