"""`compare_potentials`: one prediction on several potentials, whose disagreement indicates their error."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import Any, TypedDict

import numpy as np

from sroase.calculators.catalogue import as_calculator
from sroase.calculators.checks import check_calculator, get_calculator_name
from sroase.core.docstrings import insert_shared_arguments
from sroase.core.errors import CalculationError, InputError
from sroase.core.files import PathLike
from sroase.core.progress import Progress, as_progress
from sroase.core.results import BaseResult
from sroase.core.table import Table, format_with_error
from sroase.core.types import CalculatorLike
from sroase.core.validation import resolve_seed
from sroase.core.warning import attach_warnings, warn
from sroase.order.pairs import iter_pairs
from sroase.order.target import parse_alloy
from sroase.plot.temperature import plot_potentials
from sroase.structure.composition import CompositionLike, format_composition
from sroase.workflows.predict.result import Prediction
from sroase.workflows.predict.run import add_progress_prefix, predict

_SIGNIFICANCE_SIGMAS = 3.0  # Two potentials disagree beyond this many standard errors of their difference.
_MIN_DIFFERENCE = 0.02  # In alpha. A smaller difference is ignored.


class Disagreement(TypedDict):
    """The potentials with the lowest and highest alpha for a pair and shell, and whether they differ in sign."""

    pair: str
    shell: int
    lowest: str
    highest: str
    sign: bool


@dataclass(frozen=True, eq=False, repr=False)
class Comparison(BaseResult):
    """The ``predictions`` by potential name, also available as ``comparison[name]``.

    ``failures`` has the error message of each potential without a prediction, for example if its crystal melted.
    """

    predictions: dict[str, Prediction]
    failures: dict[str, str]
    _exported = ("predictions", "failures", "disagreements")

    def __getitem__(self, name: str) -> Prediction:
        return self.predictions[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self.predictions)

    @property
    def _first_prediction(self) -> Prediction:
        return next(iter(self.predictions.values()))

    def _iter_entries(self) -> Iterator[tuple[str, int, dict[str, tuple[float, float]]]]:
        """Yield each pair and shell, with alpha and its error by potential."""
        orders = {name: prediction.order for name, prediction in self.predictions.items()}
        for label, _, _ in iter_pairs(self._first_prediction.order.species, like=False):
            for shell in range(min(len(order.alpha) for order in orders.values())):
                values = {name: (order[label][shell], order.error(label)[shell]) for name, order in orders.items()}
                yield label, shell, values

    @property
    def disagreements(self) -> list[Disagreement]:
        """One entry per pair and shell on which the potentials differ significantly."""
        entries: list[Disagreement] = []
        for label, shell, values in self._iter_entries():
            ranked = sorted(values, key=values.__getitem__)
            differences = [
                (values[high][0] - values[low][0], low, high)
                for low, high in combinations(ranked, 2)
                if values[high][0] - values[low][0]
                > max(_SIGNIFICANCE_SIGMAS * np.hypot(values[low][1], values[high][1]), _MIN_DIFFERENCE)
            ]
            if differences:
                _, low, high = max(differences)
                sign = bool(values[low][0] + 2 * values[low][1] < 0 < values[high][0] - 2 * values[high][1])
                entries.append({"pair": label, "shell": shell + 1, "lowest": low, "highest": high, "sign": sign})
        return entries

    def verdict(self) -> str:
        """Return a sentence on the first-shell disagreements, or an empty string."""
        descriptions = []
        for entry in self.disagreements:
            if entry["shell"] == 1:
                extremes = (
                    f"{self[name].order[entry['pair']][0]:+.2f} on {name}"
                    for name in (entry["lowest"], entry["highest"])
                )
                descriptions.append(f"{'the sign of ' if entry['sign'] else ''}{entry['pair']} ({', '.join(extremes)})")
        remedy = "The error bars exclude this difference. Validate against DFT or experiment."
        return f"The potentials disagree on {'; '.join(descriptions)}. {remedy}" if descriptions else ""

    def plot(self, path: PathLike | None = None) -> object:
        """Plot alpha for each potential, against temperature if there was a scan. Returns the matplotlib figure."""
        scans = {name: prediction.scan for name, prediction in self.predictions.items()}
        return plot_potentials(scans, path, title=format_composition(self._first_prediction.composition))

    def table(self) -> Table:
        marks = {(entry["pair"], entry["shell"]): "in sign" if entry["sign"] else "yes" for entry in self.disagreements}
        rows = [
            [
                label,
                shell + 1,
                *(format_with_error(*entry, 3) for entry in values.values()),
                marks.get((label, shell + 1), ""),
            ]
            for label, shell, values in self._iter_entries()
        ]
        first = self._first_prediction
        notes = [
            f"{name}: {prediction.heading()}; model {prediction.model}" for name, prediction in self.predictions.items()
        ]
        notes += [f"{name}: {text}" for name, prediction in self.predictions.items() for text in prediction.warnings]
        notes += dict.fromkeys(
            text
            for prediction in self.predictions.values()
            for text in prediction.interactions.notes
            if text not in prediction.warnings
        )
        notes += [str(result.record) for result in self.predictions.values() if result.record]
        notes += [f"{name} gave no result. {reason}" for name, reason in self.failures.items()]
        agreement = "The potentials agree in the first shell." if len(self.predictions) > 1 else ""
        title = (
            f"Warren-Cowley alpha of {format_composition(first.composition)} at {first.temperature_K:g} K (seed "
            f"{first.seed})"
        )
        return Table(
            ["pair", "shell", *self.predictions, "disagree"], rows, title, [*notes, self.verdict() or agreement]
        )


@attach_warnings
@insert_shared_arguments
def compare_potentials(
    composition: CompositionLike,
    calcs: Sequence[CalculatorLike] | Mapping[str, CalculatorLike],
    *,
    temperature_K: float,
    seed: int | None = None,
    progress: Progress | None = None,
    **options: Any,
) -> Comparison:
    """Run `predict` on several potentials, and warn where they disagree.

    Args:
        {composition}
        calcs: ASE calculators or any argument of `get_calculator`, as a list or as a dict by display name.
        temperature_K: The temperature in kelvin.
        {seed}
        {progress}
        options: Other arguments of `predict`, such as ``lattice`` or ``model``.

    Returns:
        A result that prints as one table. ``result[name]`` is the prediction of a potential, ``disagreements`` lists
        the pairs on which they differ, and ``plot(path)`` plots them.

    Example:
        >>> import sroase as sro
        >>> result = sro.compare_potentials("CuNi", ["Onat2014", "EMT"], temperature_K=900, cells=12, size=4, seed=1)
        >>> list(result)
        ['Onat2014', 'EMT']
    """
    if not isinstance(calcs, list | tuple | Mapping) or not calcs or options.get("interactions") is not None:
        raise InputError(
            "`calcs` must be a list of potentials, and `interactions` is invalid. For one model, use predict."
        )
    calculators = [*map(as_calculator, calcs.values() if isinstance(calcs, Mapping) else calcs)]
    fractions, report_progress = parse_alloy(composition), as_progress(progress)
    for calc in calculators:
        check_calculator(calc, fractions)
    names = [*map(str, calcs)] if isinstance(calcs, Mapping) else [*map(get_calculator_name, calculators)]
    names = [f"{name} ({index + 1})" if names.count(name) > 1 else name for index, name in enumerate(names)]
    seed = resolve_seed(1 if seed is None and options.get("database") is not None else seed)
    comparison = Comparison({}, {})
    for name, calc in zip(names, calculators, strict=True):
        prefixed_progress = add_progress_prefix(report_progress, f"{name}: ")
        try:
            comparison.predictions[name] = predict(
                fractions, calc, temperature_K=temperature_K, seed=seed, progress=prefixed_progress, **options
            )
        except CalculationError as error:
            comparison.failures[name] = str(error)
            warn(f"{name} gave no result. {error}")
    if not comparison.predictions:
        raise CalculationError(f"No potential gave a result. {comparison.failures[names[0]]}")
    if verdict := comparison.verdict():
        warn(verdict)
    return comparison
