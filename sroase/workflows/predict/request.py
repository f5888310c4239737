"""The validated options of a prediction."""

from dataclasses import dataclass

from sroase.core.errors import InputError
from sroase.core.types import Calculator
from sroase.core.validation import validate_choice, validate_integer, validate_positive
from sroase.fitting.fit import FIT_METHODS
from sroase.fitting.fit_result import BASE_SHELL_COUNT, TermOptions
from sroase.fitting.inverse import MAX_SWEEPS
from sroase.fitting.thermal.iterations import ExecutionSettings
from sroase.lattice.shells import MAX_SHELLS
from sroase.models.interactions import PairInteractions
from sroase.workflows.predict.alloy import Alloy, Size

PREDICTION_MODELS = ("anneal", "thermal", "relaxed", "rigid")
DEFAULT_CHECK_SWEEPS = 100

_MAX_TEMPERATURES = 1000


@dataclass(frozen=True)
class PredictionRequest:
    """The options of `predict`. ``temperatures`` are in descending order, and ``check`` is a number of sweeps."""

    temperature_K: float
    temperatures: list[float]
    interactions: PairInteractions | None = None
    model: str | None = None
    shells: int | None = None
    many_body: bool | None = None
    precision: float | None = None
    budget: int | None = None
    method: str | None = None
    cells: int | None = None
    relax: bool = False
    size: Size | None = None
    sweeps: int | None = None
    check: int = 0

    def __post_init__(self) -> None:
        validate_integer("check", self.check, 0, MAX_SWEEPS)
        validate_integer("The number of temperatures", len(self.temperatures), 1, _MAX_TEMPERATURES)
        for name, maximum in {"sweeps": MAX_SWEEPS, "budget": None, "shells": MAX_SHELLS}.items():
            if getattr(self, name) is not None:
                validate_integer(name, getattr(self, name), 1, maximum)
        if self.precision is not None:
            validate_positive("precision", self.precision)
        validate_choice("method", self.method or FIT_METHODS[0], FIT_METHODS)
        validate_choice("model", self.model or PREDICTION_MODELS[0], PREDICTION_MODELS)
        has_fit_options = (
            self.method not in (None, FIT_METHODS[0]) or self.cells is not None or self.relax or self.model
        )
        if self.interactions is not None and (
            has_fit_options or self.many_body is not None or self.shells not in (None, self.interactions.shells)
        ):
            raise InputError(
                "`shells`, `many_body`, `model`, `method`, `cells` and `relax` are invalid with `interactions`, "
                "since nothing is fitted."
            )
        if self.model in PREDICTION_MODELS[:2] and (self.has_static_options or self.relax):
            raise InputError(
                f"`method`, `cells` and `relax` are invalid with model={self.model!r}. They apply to 'rigid' and "
                "'relaxed'."
            )
        if self.model == "rigid" and self.relax:
            raise InputError("relax=True is invalid with model='rigid'. Use model='relaxed'.")

    @property
    def has_static_options(self) -> bool:
        """Whether ``method`` or ``cells``, which apply to the fits at 0 K, is set."""
        return self.method is not None or self.cells is not None

    @property
    def term_options(self) -> TermOptions:
        """The constraints on the terms of a fit."""
        return TermOptions(self.shells, self.many_body)

    def count_reported_shells(self, interactions: PairInteractions) -> int:
        """Return the number of shells of alpha in the result: that of V, unless it was selected from the data."""
        is_data_selected = interactions.temperature_K or interactions.diagnostics.get("chosen_shells")
        return self.shells or (min(BASE_SHELL_COUNT, interactions.shells) if is_data_selected else interactions.shells)


@dataclass(frozen=True)
class PredictionContext:
    """The inputs common to all stages of a prediction."""

    alloy: Alloy
    calc: Calculator
    request: PredictionRequest
    settings: ExecutionSettings
