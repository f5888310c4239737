"""Exception and warning classes."""


class InputError(ValueError):
    """Invalid input. The message states the cause and the remedy.

    Example:
        >>> import sroase as sro
        >>> sro.SROTarget.random("Cu")  # doctest: +ELLIPSIS
        Traceback (most recent call last):
        sroase.core.errors.InputError: Pure Cu ...
    """


class CalculationError(RuntimeError):
    """A calculation on valid input failed to produce a reliable result.

    Example:
        >>> import sroase as sro
        >>> issubclass(sro.CalculationError, RuntimeError)
        True
    """


class MissingExtraError(ImportError):
    """An optional dependency is not installed. The message gives the install command.

    Example:
        >>> import sroase as sro
        >>> issubclass(sro.MissingExtraError, ImportError)
        True
    """


class SROWarning(UserWarning):
    """A result was produced, but has a limitation that the message describes.

    Example:
        >>> import sroase as sro
        >>> import warnings
        >>> with warnings.catch_warnings(action="ignore", category=sro.SROWarning):
        ...     atoms = sro.build_lattice("fcc", 2, "Cu", a=0.36)
    """
