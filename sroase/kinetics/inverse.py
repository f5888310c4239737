"""The shortest heat treatment that gives a target order.

Isothermal runs from the random alloy give alpha against temperature and reduced time, which is the number of net hops
per atom. Superposing those responses predicts any schedule, and a run on a new cell verifies the one that is selected.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from ase import Atoms
from scipy.interpolate import RegularGridInterpolator, interp1d
from scipy.ndimage import gaussian_filter1d

from sroase.core.docstrings import insert_shared_arguments
from sroase.core.errors import InputError
from sroase.core.progress import Progress, create_progress_counter
from sroase.core.results import BaseResult
from sroase.core.table import Table
from sroase.core.validation import resolve_seed, validate_choice, validate_positive
from sroase.core.warning import attach_warnings, warn
from sroase.kinetics.geometry import LATTICE_CONSTANTS, get_jump_vectors
from sroase.kinetics.model import MigrationModel, validate_model
from sroase.kinetics.transport import PairDict, format_time_range
from sroase.kinetics.treatment import MAX_HOPS, HeatTreatment, Schedule, TreatmentSimulator, format_schedule
from sroase.kinetics.walk import build_random_cell
from sroase.lattice.build import build_lattice
from sroase.lattice.shells import find_shells
from sroase.lattice.tiling import choose_repeats
from sroase.order.stars import VectorLattice
from sroase.order.target import SROTarget

TOLERANCE, COOLING_RATE_K_PER_S = 0.015, 1000.0
MIN_TEMPERATURE_K, MAX_TEMPERATURE_K = 300.0, 1400.0

_MAX_SHELL_COUNT = 8
_SITE_COUNT_LIMITS = 4000, 100_000
_ISOTHERM_COUNT = 14
_LOG_REDUCED_TIMES = np.arange(math.log(1e-3), math.log(1e7), 0.2)
_RAMP_FACTORS = (1.0, 1.04, 1.1, 1.2)  # The first temperature of an anneal over its last. 1 is a hold.
_SOLUTION_REDUCED_TIME = 30
_SEGMENT_FRACTIONS = np.linspace(0, 1, 15) ** 2  # Dense at the hot end, where nearly all hops are.
_MAX_VERIFICATION_COUNT = 3


class TargetValues(NamedTuple):
    """The target's ``values`` at the ``indices`` (shell, i, j), with their measured ``errors`` and their names."""

    indices: tuple[np.ndarray, ...]
    values: np.ndarray
    errors: np.ndarray
    names: list[tuple[str, int | str]]

    def get_deviation(self, alpha: np.ndarray) -> np.ndarray:
        """The largest deviation of ``alpha`` (..., values) beyond two measured errors."""
        return np.maximum(np.abs(alpha - self.values) - 2 * self.errors, 0).max(axis=-1)


def _get_target_values(target: SROTarget, cell: Atoms) -> TargetValues:
    shell_indices = np.arange(target.shells)
    if target.vectors is not None:
        lengths = [star.length for star in VectorLattice(cell).find_stars_by_label(target.vectors)]
        shell_indices = np.searchsorted(find_shells(cell, _MAX_SHELL_COUNT).cutoffs, lengths)
    rows, first, second = np.nonzero(np.triu(~np.isnan(target.alpha)))
    if not (is_used := shell_indices[rows] < _MAX_SHELL_COUNT).any():
        raise InputError(f"target has no value within the first {_MAX_SHELL_COUNT} shells. Give one.")
    if not is_used.all() or target.triplets is not None:
        warn(f"Only the target's pair values within the first {_MAX_SHELL_COUNT} shells are matched.")
    rows, first, second = rows[is_used], first[is_used], second[is_used]
    errors = np.zeros(len(rows)) if target.errors is None else np.nan_to_num(target.errors[rows, first, second])
    names = [
        (f"{target.species[i]}-{target.species[j]}", target.name(row))
        for row, i, j in np.c_[rows, first, second].tolist()
    ]
    return TargetValues((shell_indices[rows], first, second), target.alpha[rows, first, second], errors, names)


class IsothermalResponse:
    """alpha of an initially random alloy against temperature and reduced time, between ``min_K`` and ``max_K``."""

    def __init__(
        self, simulator: TreatmentSimulator, max_duration_s: float, max_hops: float, progress: Progress | None
    ) -> None:
        walk, probe_K, log_mobilities = simulator.walk, [], []
        random_types = walk.types
        for temperature_K in simulator.equilibrium.temperatures_K[
            ::-1
        ]:  # Down to where no atom moves within the duration.
            simulator.reset(walk.rng.permutation(random_types))
            walk.set_temperature(temperature_K)
            elapsed_s = walk.advance(len(walk))
            probe_K.append(temperature_K)
            log_mobilities.append(math.log(simulator.get_net_hops() @ walk.species_counts / len(walk) / elapsed_s))
            if len(probe_K) > 1 and log_mobilities[-1] + math.log(max_duration_s) < math.log(0.03):
                break
        self._log_mobility = interp1d(1 / np.array(probe_K), log_mobilities, fill_value="extrapolate")
        self.min_K, self.max_K = probe_K[-1], probe_K[0]
        isotherms_K = np.geomspace(self.min_K, self.max_K, _ISOTHERM_COUNT)
        advance, curves = create_progress_counter(progress, "isothermal runs", len(isotherms_K)), []
        for temperature_K in isotherms_K:
            # Interpolating at a fixed reduced time needs each isotherm as far as the next hotter one reaches.
            reduced_time = max(max_duration_s * self.get_mobility(temperature_K * isotherms_K[1] / isotherms_K[0]), 1)
            curves.append(self._run_isotherm(simulator, temperature_K, reduced_time, max_hops / len(isotherms_K)))
            advance()
        self._axes, self._curves = (-1 / isotherms_K, _LOG_REDUCED_TIMES), np.array(curves)

    def _run_isotherm(
        self, simulator: TreatmentSimulator, temperature_K: float, reduced_time: float, max_hops: float
    ) -> np.ndarray:
        mobility = float(self.get_mobility(temperature_K))
        simulator.reset(simulator.walk.rng.permutation(simulator.walk.types))
        simulator.run_hold(0, min(reduced_time, math.exp(_LOG_REDUCED_TIMES[-1])) / mobility, temperature_K, max_hops)
        times, alpha = np.array(simulator.times_s) * mobility, np.array(simulator.alpha)
        alpha -= alpha[0] * np.exp(-times)[:, None, None, None]  # The initial cell's own deviation from random decays.
        is_extrapolated = times[-1] > 2 * times[-2] > 0
        if (
            is_extrapolated
            and not simulator.unresolved_holds
            and not simulator.equilibrium.has_long_range_order(temperature_K)
        ):
            times[-1], alpha[-1] = 2 * times[-2], simulator.equilibrium.get_alpha(temperature_K)
        curve = interp1d(times, alpha, axis=0)(np.minimum(np.exp(_LOG_REDUCED_TIMES), times[-1]))
        return gaussian_filter1d(curve, 1.5, axis=0, mode="nearest")

    def get_mobility(self, temperatures_K: np.ndarray | float) -> np.ndarray:
        """The net hops per atom and second."""
        return np.exp(self._log_mobility(1 / np.asarray(temperatures_K)))

    def get_alpha(
        self, temperatures_K: np.ndarray, reduced_times: np.ndarray, indices: tuple[Any, ...] = ()
    ) -> np.ndarray:
        """alpha after isothermal holds, at the ``indices`` (shell, i, j) or else in full."""
        coordinates = -1 / temperatures_K, np.log(np.maximum(reduced_times, 1e-300))
        points = [np.clip(values, axis[0], axis[-1]) for values, axis in zip(coordinates, self._axes, strict=True)]
        return RegularGridInterpolator(self._axes, self._curves[:, :, *indices])(tuple(np.broadcast_arrays(*points)))

    def predict_alpha(self, schedules: np.ndarray, indices: tuple[np.ndarray, ...]) -> np.ndarray:
        """The final alpha of ``schedules`` (count, points, 2). Each interval adds what survives of its response."""
        alpha, later_time = np.zeros((len(schedules), len(indices[0]))), np.zeros(len(schedules))
        for index in range(schedules.shape[1] - 1, 0, -1):
            start, change = schedules[:, index - 1], schedules[:, index] - schedules[:, index - 1]
            for first, last in zip(_SEGMENT_FRACTIONS[-2::-1], _SEGMENT_FRACTIONS[:0:-1], strict=True):
                temperatures_K = start[:, 1] + change[:, 1] * (first + last) / 2
                time = later_time + change[:, 0] * (last - first) * self.get_mobility(temperatures_K)
                alpha += np.subtract(*self.get_alpha(temperatures_K, np.array([time, later_time]), indices))
                later_time = time
        return alpha


def _build_candidates(
    response: IsothermalResponse, limits_s: tuple[float, float], final_K: float, rate: float, solution_K: float | None
) -> np.ndarray:
    """Schedules (count, points, 2) of a solution treatment, an anneal and a quench, within the limits."""
    grids = np.geomspace(response.min_K, response.max_K, 70), _RAMP_FACTORS, np.exp(_LOG_REDUCED_TIMES)
    end_K, factors, reduced_times = (grid.ravel() for grid in np.meshgrid(*grids))
    start_K = np.minimum(end_K * factors, solution_K or response.max_K)
    end_K = np.minimum(end_K, start_K)
    times_s, temperatures_K = [np.zeros(len(end_K))], [start_K, end_K, np.full(len(end_K), final_K)]
    if solution_K is not None:
        times_s += [times_s[0] + max(_SOLUTION_REDUCED_TIME / response.get_mobility(solution_K), limits_s[0])]
        times_s += [times_s[1] + (solution_K - start_K) / rate]
        temperatures_K[:0] = [np.full(len(end_K), solution_K)] * 2
    quench_s = (end_K - final_K) / rate
    min_anneal_s, max_anneal_s = np.maximum(limits_s[0], (start_K - end_K) / rate), limits_s[1] - times_s[-1] - quench_s
    anneal_s = np.clip(reduced_times / response.get_mobility(end_K), min_anneal_s, max_anneal_s)
    times_s += [times_s[-1] + anneal_s, np.minimum(times_s[-1] + anneal_s + quench_s, limits_s[1])]
    candidates = np.transpose([times_s, temperatures_K])[min_anneal_s <= max_anneal_s]
    if not len(candidates):
        raise InputError(
            f"No treatment fits into max_duration_s={limits_s[1]:g} with min_hold_s={limits_s[0]:g} and "
            f"cooling_rate_K_per_s={rate:g}. Allow more time."
        )
    return np.unique(candidates, axis=0)


@dataclass(frozen=True, eq=False, repr=False)
class TreatmentDesign(BaseResult):
    """The ``schedule`` of (seconds, kelvin) for a target, and its ``verification`` by a run on a new cell.

    The target is ``reachable`` if the largest ``deviation`` of that run is within the tolerance. Otherwise the schedule
    is the closest one. ``values`` has (pair, shell, target, achieved). ``diagram_alpha["Co-Cr"]`` is alpha of
    isothermal holds from the random alloy, as (``diagram_temperatures_K``, ``diagram_times_s``, shells).
    """

    schedule: Schedule
    reachable: bool
    deviation: float
    values: list[tuple[str, int | str, float, float]]
    duration_range_s: tuple[float, float]
    verification: HeatTreatment
    diagram_temperatures_K: np.ndarray
    diagram_times_s: np.ndarray
    diagram_alpha: PairDict
    notes: tuple[str, ...]

    @property
    def duration_s(self) -> float:
        """The duration of the schedule."""
        return self.schedule[-1][0]

    @property
    def atoms(self) -> Atoms:
        """The final structure of the verification."""
        return self.verification.atoms

    def table(self) -> Table:
        verdict = "Shortest treatment" if self.reachable else "No treatment within the limits gives this order. Closest"
        duration = format_time_range(self.duration_s, self.duration_range_s[1] / self.duration_s)
        title = f"{verdict}: {format_schedule(self.schedule)}.\nTotal: {duration}."
        return Table(["pair", "shell", "target", "verified"], self.values, title, self.notes, digits=3)


def _choose_site_count(fractions: dict[str, float], lattice: str, tolerance: float) -> float:
    """The sites at which the noise of first-shell alpha is below a third of ``tolerance``."""
    rarest_product = math.prod(sorted(fractions.values())[:2])
    return float(np.clip(9 / (tolerance**2 * len(get_jump_vectors(lattice)) * rarest_product), *_SITE_COUNT_LIMITS))


@attach_warnings
@insert_shared_arguments
def design_heat_treatment(
    target: SROTarget,
    model: MigrationModel,
    *,
    lattice: str | None = None,
    max_duration_s: float = 86400.0,
    min_hold_s: float = 0.0,
    min_temperature_K: float = MIN_TEMPERATURE_K,
    max_temperature_K: float = MAX_TEMPERATURE_K,
    cooling_rate_K_per_s: float = COOLING_RATE_K_PER_S,
    solution_temperature_K: float | None = None,
    tolerance: float = TOLERANCE,
    max_hops: float = MAX_HOPS,
    seed: int | None = None,
    progress: Progress | None = None,
) -> TreatmentDesign:
    """Find the shortest hold or cooling ramp, followed by a quench, that gives the order of ``target``.

    The schedule is verified by a run on a new cell. If no treatment within the limits gives that order, the closest
    one is returned with a warning.

    Args:
        target: An `SROTarget`, by shell or by lattice vector. Its measured errors widen the tolerance.
        model: The `MigrationModel`.
        lattice: ``"fcc"``, ``"bcc"`` or ``"hcp"``. Default: that of the model.
        max_duration_s: The limit on the whole treatment. Default: one day.
        min_hold_s: The shortest anneal that the furnace allows. Default: 0.
        min_temperature_K: The temperature at which the quench ends. Default: 300.
        max_temperature_K: The limit on the temperature. Keep it below the solidus. Default: 1400.
        cooling_rate_K_per_s: The rate of the quench, and the limit on every ramp. Default: 1000, as in water.
        solution_temperature_K: Begin with a hold at this temperature, which erases the initial order. Default: the
            alloy is taken to start random.
        tolerance: The largest deviation of any alpha that counts as reached. Default: 0.015.
        max_hops: The limit on the vacancy hops of the isothermal runs, and of each verification. Default: 1e8.
        {seed}
        {progress}

    Returns:
        A result with ``schedule``, ``reachable``, ``deviation``, ``duration_range_s``, the final ``atoms`` and the
        time-temperature diagram.

    Example:
        >>> import sroase as sro
        >>> model = sro.MigrationModel({"Ag-Au": 0.03}, barriers={"Ag": 0.7, "Au": 0.8}, vacancy_formation_energy=1.0)
        >>> target = sro.SROTarget("AgAu", {"Ag-Au": -0.12})
        >>> sro.design_heat_treatment(target, model, lattice="fcc", max_temperature_K=1100, seed=1).reachable
        True
    """
    if not isinstance(target, SROTarget) or len(target.sublattices) > 1:
        raise InputError("target must be an SROTarget for one sublattice. Open a table with SROTarget.read.")
    lattice = validate_choice(
        "lattice", validate_model(model).lattice if lattice is None else lattice, LATTICE_CONSTANTS
    )
    limits_s = (
        validate_positive("min_hold_s", min_hold_s, allow_zero=True),
        validate_positive("max_duration_s", max_duration_s),
    )
    limits_K = (
        validate_positive("min_temperature_K", min_temperature_K),
        validate_positive("max_temperature_K", max_temperature_K),
    )
    solution_K = (
        None if solution_temperature_K is None else validate_positive("solution_temperature_K", solution_temperature_K)
    )
    if not limits_K[0] < (solution_K or limits_K[1]) <= limits_K[1]:
        raise InputError("min_temperature_K < solution_temperature_K <= max_temperature_K must hold.")
    rate, tolerance = (
        validate_positive("cooling_rate_K_per_s", cooling_rate_K_per_s),
        validate_positive("tolerance", tolerance),
    )
    max_hops, seed = validate_positive("max_hops", max_hops), resolve_seed(seed)
    rng, unit = np.random.default_rng(seed), build_lattice(lattice, 1, target.composition)

    def build_cell(factor: int) -> Atoms:
        size = choose_repeats(unit, len(unit), factor * _choose_site_count(target.composition, lattice, tolerance))
        return build_random_cell(model, lattice, size, target.composition, rng)

    cell = build_cell(1)
    target_values = _get_target_values(target, cell)
    shell_count = int(target_values.indices[0].max()) + 1
    simulator = TreatmentSimulator(cell, model, shell_count, limits_K, rng)
    response = IsothermalResponse(simulator, limits_s[1], max_hops, progress)
    candidates = _build_candidates(response, limits_s, limits_K[0], rate, solution_K)
    predictions = response.predict_alpha(candidates, target_values.indices)

    cell, bias, runs = build_cell(2), 0.0, []
    verifier = TreatmentSimulator(cell, model, shell_count, simulator.equilibrium, rng)
    for _ in range(_MAX_VERIFICATION_COUNT):
        deviations = target_values.get_deviation(predictions + bias)
        is_acceptable = deviations <= max(tolerance / 3, deviations.min() + tolerance / 10)
        index = np.where(is_acceptable, candidates[:, -1, 0], np.inf).argmin()
        schedule = [*dict.fromkeys(map(tuple, candidates[index].tolist()))]
        verifier.reset(rng.permutation(verifier.walk.types))
        verifier.run(schedule, max_hops, progress)
        achieved = verifier.alpha[-1][target_values.indices]
        deviation, bias = float(target_values.get_deviation(achieved)), achieved - predictions[index]
        runs.append(
            (deviation, achieved, verifier.create_result(cell.copy(), schedule, seed), verifier.describe_limits())
        )
        # The measured bias of the prediction corrects the next selection, unless that cannot gain much.
        if (
            target_values.get_deviation(predictions + bias).min() > deviation - tolerance / 3
            or deviation < tolerance / 2
        ):
            break
    deviation, achieved, verification, limit_messages = min(runs, key=lambda run: run[0])
    warn(*limit_messages)
    if deviation > tolerance:
        warn(
            f"No treatment within the limits gives the target order: the closest deviates by {deviation:.3f} in alpha, "
            f"and tolerance is {tolerance:g}."
        )
    schedule, anneal_K = verification.schedule, verification.schedule[-2][1]
    factor = model.get_time_factor(anneal_K)
    notes = [model.describe_times(anneal_K), *simulator.walk.get_model_notes(anneal_K)]
    if solution_K is None:
        notes.append("The alloy is taken to start random. solution_temperature_K adds a hold that erases its history.")
    diagram_K = np.geomspace(response.min_K, response.max_K, 40)
    diagram_s = np.geomspace(min(0.01 / response.get_mobility(response.max_K), limits_s[1] / 100), limits_s[1], 60)
    diagram = response.get_alpha(diagram_K[:, None], response.get_mobility(diagram_K)[:, None] * diagram_s)
    entries = zip(target_values.names, target_values.values.tolist(), achieved.tolist(), strict=True)
    return TreatmentDesign(
        schedule=schedule,
        reachable=deviation <= tolerance,
        deviation=deviation,
        values=[(*name, expected, value) for name, expected, value in entries],
        duration_range_s=(schedule[-1][0] / factor, schedule[-1][0] * factor),
        verification=verification,
        diagram_temperatures_K=diagram_K,
        diagram_times_s=diagram_s,
        diagram_alpha=PairDict.from_array(target.species, diagram),
        notes=tuple(notes),
    )
