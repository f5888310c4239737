"""Target values and tolerances of named properties."""

from collections.abc import Mapping

import numpy as np

from sroase.core.errors import InputError
from sroase.core.validation import validate_finite, validate_positive
from sroase.properties.method import find_property, get_known_properties, normalize_property_name

_SENSES = {"max": 1, "maximise": 1, "maximize": 1, "min": -1, "minimise": -1, "minimize": -1}


def get_unit_and_tolerance(name: str) -> tuple[str, float]:
    """Return the unit and the default tolerance of a property, or ``("", NaN)`` for a user-defined one."""
    return next(
        (
            entry
            for known_name, entry in get_known_properties().items()
            if normalize_property_name(known_name) == normalize_property_name(name)
        ),
        ("", np.nan),
    )


def choose_decimal_digits(scale: float) -> int:
    """Return the number of decimals that shows two significant figures of ``scale``, and at least two."""
    return max(2, 1 - int(np.floor(np.log10(scale)))) if 1e-12 < scale < np.inf else 4


class PropertyTargets:
    """A ``target`` value or a ``sense`` (+1 to maximize, -1 to minimize) for each of ``names``, as arrays (P,).

    At most one property has a sense. The other targets then act as constraints.
    """

    def __init__(self, targets: Mapping[str, float | str]) -> None:
        if not isinstance(targets, Mapping) or not targets:
            raise InputError(f"Give `targets` as a dict such as {{'C11': 252.0}} or {{'C44': 'max'}}, not {targets!r}.")
        self.names = [str(name) for name in targets]
        self.sense, self.target = np.zeros(len(targets)), np.zeros(len(targets))
        for index, (name, target_value) in enumerate(targets.items()):
            if isinstance(target_value, str) and target_value.lower() in _SENSES:
                self.sense[index] = _SENSES[target_value.lower()]
            else:
                self.target[index] = validate_finite(
                    f"The target of {name}, unless it is 'max' or 'min',", target_value
                )
        if len({normalize_property_name(name) for name in self.names}) < len(self.names):
            raise InputError(f"The targets {', '.join(self.names)} name the same property twice. Remove one.")
        if np.count_nonzero(self.sense) > 1:
            raise InputError("Only one property can be maximized or minimized. Give the others a target value.")
        self.set_tolerance(None)

    def set_tolerance(self, tol: float | Mapping[str, float] | None) -> None:
        """Set one tolerance for all properties, or a dict by name. Omitted properties use their default."""
        tolerances = np.array([get_unit_and_tolerance(name)[1] for name in self.names])
        for name, value in (tol if isinstance(tol, Mapping) else dict.fromkeys(self.names, tol)).items():
            if value is not None:
                tolerances[self.names.index(find_property(name, self.names))] = validate_positive(
                    "tol", value, allow_zero=True
                )
        self._tolerances = tolerances

    def get_tolerances(self, label_std: np.ndarray) -> np.ndarray:
        """Return the tolerances. That of a user-defined property defaults to one tenth of ``label_std``."""
        return np.where(np.isnan(self._tolerances), label_std / 10, self._tolerances)

    def get_scaled_error(self, values: np.ndarray, tol: np.ndarray) -> np.ndarray:
        """Return the largest error of ``values`` (..., P) in units of ``tol``; at most 1 if all targets are met."""
        roundoff = 1e-12 * np.abs(self.target) + 1e-30
        return (np.abs(values - self.target) * (self.sense == 0) / (tol + roundoff)).max(axis=-1)

    def rank_rows(self, values: np.ndarray, tol: np.ndarray) -> np.ndarray:
        """Return the row indices of ``values`` (B, P), best first: by error, and within tolerance by the sense."""
        scaled_error = self.get_scaled_error(values, tol)
        return np.lexsort((scaled_error, -values @ self.sense, np.maximum(scaled_error, 1)))

    def as_dict(self) -> dict[str, float | str]:
        """Return the targets in the form that the constructor accepts."""
        sense_names = {1: "max", -1: "min"}
        return {
            n: sense_names.get(int(s), float(t)) for n, s, t in zip(self.names, self.sense, self.target, strict=True)
        }
