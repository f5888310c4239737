"""What a kinetic run measured: alpha against time, relaxation times, diffusivities and correlation factors."""

import math
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np

from sroase.core.results import BaseResult
from sroase.core.statistics import detect_equilibration, estimate_inefficiency, estimate_standard_error
from sroase.core.table import Table, format_with_error
from sroase.core.types import PairLike
from sroase.kinetics.walk import VacancyWalk
from sroase.order.pairs import get_pair_indices, iter_pairs

_WINDOW_RATIO = 4
_WINDOW_STEPS = _WINDOW_RATIO ** np.arange(5)  # The lengths over which displacements are summed.
_MIN_WINDOW_COUNT = 4
_MAX_RELATIVE_ERROR = 0.005  # Longer windows have less bias, and are used while they are this precise.
_MIN_CORRELATION = 0.005  # Of all hops together. Below it, the vacancy is reported as trapped.
_SQUARE_METERS = 1e-20  # per square angstrom


class PairDict(dict[str, Any]):
    """Values by pair, whose members may be given in either order."""

    species: tuple[str, ...] = ()

    @classmethod
    def from_array(cls, species: tuple[str, ...], values: np.ndarray) -> "PairDict":
        """From an array (..., K, K)."""
        result = cls({label: values[..., i, j][()] for label, i, j in iter_pairs(species)})
        result.species = species
        return result

    def __missing__(self, pair: PairLike) -> Any:
        return self["-".join(self.species[index] for index in sorted(get_pair_indices(self.species, pair)))]


def format_duration(seconds: float) -> str:
    """``seconds`` to three digits, in a suitable unit."""
    units = {"years": 365.25 * 86400, "days": 86400, "h": 3600, "min": 60}
    unit, size = next(((unit, size) for unit, size in units.items() if seconds >= 2 * size), ("s", 1))
    return f"{seconds / size:.3g} {unit}"


def format_time_range(seconds: float, factor: float) -> str:
    """A time, and the range that an uncertainty ``factor`` gives it."""
    if math.isnan(seconds):
        return "-"
    return f"{format_duration(seconds)} ({format_duration(seconds / factor)} to {format_duration(seconds * factor)})"


@dataclass(frozen=True, eq=False, repr=False)
class KineticResult(BaseResult):
    """A run at ``temperature_K``. ``alpha["Co-Cr"]`` has a row for each of the ``times_s`` and a column for each shell.

    ``diffusivities`` (tracer, in m^2/s) and ``correlation_factors`` are by species, and ``relaxation_times_s`` of
    first-shell alpha by pair. Each has standard errors, and is NaN if the run was too short. Every time and diffusivity
    is also uncertain by ``time_factor``, which no longer run reduces.
    """

    temperature_K: float
    times_s: np.ndarray
    alpha: PairDict
    hop_count: float
    diffusivities: dict[str, float]
    diffusivity_errors: dict[str, float]
    correlation_factors: dict[str, float]
    correlation_factor_errors: dict[str, float]
    relaxation_times_s: PairDict
    relaxation_time_errors_s: PairDict
    vacancy_concentration: float
    time_factor: float
    notes: tuple[str, ...]
    warnings: tuple[str, ...] = ()

    def table(self) -> Table:
        rows = [
            [
                symbol,
                f"{diffusivity:.3g} +/- {self.diffusivity_errors[symbol]:.1g}" if diffusivity > 0 else "-",
                format_with_error(self.correlation_factors[symbol], self.correlation_factor_errors[symbol], 3),
            ]
            for symbol, diffusivity in self.diffusivities.items()
        ]
        pair_lines = [
            f"{label}: first-shell alpha {self.alpha[label][-1, 0]:z.3f}, relaxation time "
            + format_time_range(self.relaxation_times_s[label], self.time_factor)
            for label, _, _ in iter_pairs(self.alpha.species, like=False)
        ]
        title = (
            f"Kinetic Monte Carlo: {format_time_range(self.times_s[-1], self.time_factor)} at {self.temperature_K:g} K"
        )
        header = ["species", "tracer diffusivity (m^2/s)", "correlation factor"]
        return Table(header, rows, title, [*pair_lines, *self.notes, *self.warnings])


def _estimate_ratio(numerators: np.ndarray, denominators: np.ndarray) -> np.ndarray:
    """The ratio of the sums of each column and its standard error, (2, columns)."""
    with np.errstate(invalid="ignore", divide="ignore"):
        ratios = numerators.sum(axis=0) / denominators.sum(axis=0)
        residuals = np.nan_to_num(numerators - ratios * denominators)
        return np.array([ratios, estimate_standard_error(residuals)[0] / denominators.mean(axis=0)])


def _estimate_relaxation_time(times_s: np.ndarray, alpha: np.ndarray, step_rows: np.ndarray) -> tuple[float, float]:
    """The time in which ``alpha`` makes 1 - 1/e of its change, or else its autocorrelation time, with the error."""
    plateau = alpha[step_rows[len(step_rows) // 2 :]]
    change, noise = plateau.mean() - alpha[0], plateau.std()
    if len(plateau) >= _MIN_WINDOW_COUNT and abs(change) > 5 * noise:
        progress = (alpha - alpha[0]) / change
        row = int(np.argmax(progress >= 1 - 1 / math.e))
        time_s = float(np.interp(1 - 1 / math.e, progress[row - 1 : row + 1], times_s[row - 1 : row + 1]))
        if 6 * time_s < times_s[-1]:  # Otherwise the plateau has not been reached.
            return time_s, time_s * math.e * noise / abs(change)
    elif 1 < (factor := estimate_inefficiency(alpha[step_rows, None])[0]) < len(step_rows) / 20:
        time_s = times_s[step_rows[-1]] / (len(step_rows) - 1) / math.log((factor + 1) / (factor - 1))
        return time_s, time_s * math.sqrt(4 * factor / len(step_rows))
    return math.nan, math.nan


@dataclass(eq=False)
class KineticSamples:
    """The samples of a run at one temperature. The lists from ``step_rows`` on have an entry for each step.

    ``squared_paths`` is the running sum of the squared jump lengths of each species. ``squared_displacements``
    (windows, K) is the sum over its atoms in each window that ends at the step, and ``origins`` start the open windows.
    """

    origins: np.ndarray
    times_s: list[float] = field(default_factory=list)
    alpha: list[np.ndarray] = field(default_factory=list)
    step_rows: list[int] = field(default_factory=list)
    squared_paths: list[np.ndarray] = field(default_factory=list)
    squared_displacements: list[np.ndarray] = field(default_factory=list)

    @classmethod
    def start(cls, walk: VacancyWalk) -> "KineticSamples":
        """The samples of a run that starts from the present state of ``walk``."""
        samples = cls(np.repeat(walk.state.displacements[None], len(_WINDOW_STEPS), axis=0))
        samples.add(walk, 0.0, is_step=True)
        return samples

    def add(self, walk: VacancyWalk, time_s: float, *, is_step: bool) -> None:
        """Sample alpha, and at the end of a step the displacements too."""
        self.alpha.append(walk.measure_alpha())
        self.times_s.append(time_s)
        if is_step:
            sums = np.zeros((len(_WINDOW_STEPS), len(walk.species)))
            for level in np.flatnonzero(len(self.step_rows) % _WINDOW_STEPS == 0):
                sums[level] = walk.sum_squares(walk.state.displacements - self.origins[level])
                self.origins[level] = walk.state.displacements
            self.squared_displacements.append(sums)
            self.squared_paths.append(walk.state.hop_counts @ np.square(walk.lattice.jump_vectors).sum(axis=1))
            self.step_rows.append(len(self.times_s) - 1)

    def as_dict(self) -> dict[str, np.ndarray]:
        """The samples as arrays, for a restart file."""
        return {item.name: np.array(getattr(self, item.name)) for item in fields(self)}

    @classmethod
    def from_dict(cls, arrays: dict[str, Any]) -> "KineticSamples":
        """The inverse of `as_dict`."""
        return cls(arrays["origins"], *(list(arrays[item.name]) for item in fields(cls)[1:]))

    def _estimate_transport(self, atom_counts: np.ndarray) -> np.ndarray:
        """The diffusivities and correlation factors with their errors, (4, K), after the transient of alpha.

        The mean squared displacement is linear in time, plus a constant from hops that are soon undone. The slope
        between two window lengths removes that constant.
        """
        step_count, K = len(self.step_rows) - 1, len(atom_counts)
        step_alpha = np.array(self.alpha)[self.step_rows, 0].reshape(step_count + 1, -1)
        first_step, sums = detect_equilibration(np.nan_to_num(step_alpha)), np.array(self.squared_displacements)
        times_s, paths = np.array(self.times_s)[self.step_rows], np.array(self.squared_paths)
        estimates = np.full((4, K), np.nan)
        for level, length in enumerate(_WINDOW_STEPS):
            ends = np.arange(-(-first_step // length) * length, step_count + 1, length)
            if len(ends) <= (_MIN_WINDOW_COUNT if level else 1):
                break
            squares = sums[ends[1:], level]
            if level:
                parts = sums[ends[1:, None] - np.arange(0, length, length // _WINDOW_RATIO), level - 1].sum(axis=1)
                squares = (_WINDOW_RATIO * squares - parts) / (_WINDOW_RATIO - 1)
            diffusivities = _estimate_ratio(_SQUARE_METERS * squares, 6 * np.diff(times_s[ends])[:, None] * atom_counts)
            factors = _estimate_ratio(squares, np.diff(paths[ends], axis=0))
            is_biased = np.abs(factors[0] - estimates[2]) > 3 * factors[1]
            is_better = (level <= 1) | is_biased | (factors[1] < _MAX_RELATIVE_ERROR * factors[0])
            estimates = np.where(is_better, np.vstack([diffusivities, factors]), estimates)
        return estimates

    def describe_trapping(self, walk: VacancyWalk) -> tuple[str, ...]:
        """A warning if the latest hops hardly displaced any atom."""
        step_count = len(self.step_rows) - 1
        if not step_count:
            return ()
        # The atoms of a trap are displaced by a bounded amount, which matters least in a long window.
        level = int(np.sum(_WINDOW_STEPS[1:] <= step_count / 2))
        length, squared_bond = _WINDOW_STEPS[level], np.square(walk.lattice.jump_vectors).sum(axis=1).mean()
        squares = self.squared_displacements[step_count // length * length][level].sum()
        if (fraction := squares / (length * len(walk) * squared_bond)) >= _MIN_CORRELATION:
            return ()
        return (
            f"The vacancy is trapped at {walk.temperature_K:g} K: only {fraction:.1g} of its hops add to the net "
            "displacement. The times are valid, but order and diffusivities need many more steps to converge.",
        )

    def create_result(self, walk: VacancyWalk) -> KineticResult:
        """The result of the run so far."""
        model, species, temperature_K = walk.model, walk.species, walk.temperature_K
        times_s, alpha, step_rows = np.array(self.times_s), np.array(self.alpha), np.array(self.step_rows)
        relaxation = np.full((2, len(species), len(species)), np.nan)
        for _, i, j in iter_pairs(species):
            relaxation[:, i, j] = _estimate_relaxation_time(times_s, alpha[:, 0, i, j], step_rows)
        transport = self._estimate_transport(np.bincount(walk.atom_types)[:-1])
        by_species = [dict(zip(species, values.tolist(), strict=True)) for values in transport]
        notes = [model.describe_times(temperature_K), *walk.get_model_notes(temperature_K)]
        if len(step_rows) <= 2 * _WINDOW_RATIO * _MIN_WINDOW_COUNT:
            notes.append(f"With {len(step_rows) - 1} steps, the diffusivities may be too high. Run 200 or more.")
        return KineticResult(
            temperature_K=temperature_K,
            times_s=times_s,
            alpha=PairDict.from_array(species, alpha),
            hop_count=float(walk.state.hop_counts.sum()),
            diffusivities=by_species[0],
            diffusivity_errors=by_species[1],
            correlation_factors=by_species[2],
            correlation_factor_errors=by_species[3],
            relaxation_times_s=PairDict.from_array(species, relaxation[0]),
            relaxation_time_errors_s=PairDict.from_array(species, relaxation[1]),
            vacancy_concentration=model.get_vacancy_concentration(temperature_K),
            time_factor=model.get_time_factor(temperature_K),
            notes=tuple(notes),
            warnings=self.describe_trapping(walk),
        )
