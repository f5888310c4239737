"""Heat treatments: kinetic Monte Carlo along a schedule, with equilibrium sampling where order relaxes much faster."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from ase import Atoms
from scipy.interpolate import interp1d

from sroase.core.docstrings import insert_shared_arguments
from sroase.core.errors import InputError
from sroase.core.progress import Progress, create_progress_counter
from sroase.core.provenance import attach_steps, get_current_steps
from sroase.core.results import BaseResult
from sroase.core.table import Table
from sroase.core.types import StructureLike
from sroase.core.validation import resolve_seed, validate_integer, validate_positive
from sroase.core.warning import attach_warnings, capture_warnings, warn
from sroase.kinetics.model import MigrationModel, validate_model
from sroase.kinetics.transport import PairDict, format_duration, format_time_range
from sroase.kinetics.walk import VacancyWalk, create_swap_sampler
from sroase.models.nimm import compute_kT
from sroase.models.nimm_calculator import NIMMCalculator
from sroase.order.pairs import iter_pairs
from sroase.sampling.montecarlo import MonteCarlo
from sroase.structure.conversion import as_atoms
from sroase.structure.sites import set_types

Schedule = list[tuple[float, float]]

MAX_HOPS = 100_000_000

_TEMPERATURE_STEP = 0.01  # Relative. A ramp is a sequence of holds, whose mean rate is then right to 1 %.
_EQUILIBRIUM_STEP, _MAX_EQUILIBRIUM_POINTS = 0.05, 24  # The same for the equilibrium curve.
_EQUILIBRIUM_TRIALS = 1_000_000  # At each of its temperatures.
_EQUILIBRATION_COUNT = 4  # Correlation times of the swaps, after which order is in equilibrium.
_MAX_CHUNK_HOPS = 1_000_000  # Between two chances for Ctrl-C.


def validate_schedule(schedule: Sequence[Sequence[float]]) -> Schedule:
    """``schedule`` as a list of (seconds, kelvin), if it has a duration and its times never decrease."""
    points = np.array(schedule, dtype=object)
    if points.ndim != 2 or points.shape[1] != 2 or len(points) < 2:
        raise InputError(f"schedule must be two or more (seconds, kelvin), as [(0, 1400), (110, 300)], not {schedule}.")
    result = [
        (validate_positive("A time in schedule", t, allow_zero=True), validate_positive("A temperature in schedule", T))
        for t, T in points
    ]
    if any(second[0] < first[0] for first, second in pairwise(result)) or result[-1][0] == result[0][0]:
        raise InputError(
            f"The times in schedule count from its start and must increase, but are {points[:, 0].tolist()}."
        )
    return result


def split_schedule(schedule: Schedule) -> list[tuple[float, float, float]]:
    """The start time, duration and temperature of the holds that approximate ``schedule``."""
    holds: list[tuple[float, float, float]] = []
    for (start_s, start_K), (end_s, end_K) in pairwise(schedule):
        count = max(math.ceil(abs(math.log(end_K / start_K)) / _TEMPERATURE_STEP), 1)
        edges_K = np.geomspace(start_K, end_K, count + 1)
        fractions = np.linspace(0, 1, 2) if count == 1 else (edges_K - start_K) / (end_K - start_K)
        starts_s, durations_s = start_s + (end_s - start_s) * fractions[:-1], (end_s - start_s) * np.diff(fractions)
        holds += zip(starts_s, durations_s, (edges_K[1:] + edges_K[:-1]) / 2, strict=True) if end_s > start_s else []
    return holds


class EquilibriumCurve:
    """The equilibrium order of the alloy ``atoms`` on a grid of ``temperatures_K``, sampled from hot to cold."""

    def __init__(
        self, atoms: Atoms, model: MigrationModel, shell_count: int, limits_K: Sequence[float], rng: np.random.Generator
    ) -> None:
        min_K, max_K = min(limits_K), max(limits_K)
        count = min(math.ceil(math.log(max_K / min_K) / _EQUILIBRIUM_STEP) + 1, _MAX_EQUILIBRIUM_POINTS)
        self.temperatures_K = np.geomspace(min_K, max_K, count)
        random_cell = Atoms(rng.permutation(atoms.numbers), atoms.positions, cell=atoms.cell, pbc=True)
        calc, sweeps = NIMMCalculator(model.interactions), int(np.clip(_EQUILIBRIUM_TRIALS / len(atoms), 40, 400))
        with capture_warnings(silent=True):
            sampler = MonteCarlo(random_cell, max_K, calc=calc, shells=shell_count, seed=int(rng.integers(2**31)))
            self._points = [*sampler.scan(self.temperatures_K[::-1].tolist(), sweeps)][::-1]

    def get_alpha(self, temperatures_K: np.ndarray | float) -> np.ndarray:
        """alpha (..., shells, K, K), interpolated in 1 / T."""
        alpha = np.array([point.order.alpha for point in self._points])
        if len(alpha) == 1:
            return alpha[np.zeros(np.shape(temperatures_K), int)]
        return interp1d(1 / self.temperatures_K, alpha, axis=0, fill_value="extrapolate")(
            1 / np.asarray(temperatures_K)
        )

    def get_correlation_sweeps(self, temperature_K: float) -> float:
        """The sweeps of swaps between two independent samples."""
        return float(np.interp(temperature_K, self.temperatures_K, [point.correlation for point in self._points]))

    def has_long_range_order(self, temperature_K: float) -> bool:
        """Whether the alloy orders or demixes at a neighboring point of the grid."""
        return bool(np.interp(temperature_K, self.temperatures_K, [bool(point.long_range) for point in self._points]))


class TreatmentSimulator:
    """Applies holds to a copy of ``atoms``. ``equilibrium`` is a curve, or the temperatures that a new one spans.

    ``times_s`` and ``alpha`` are the samples since `reset`, and ``unresolved_holds`` the (temperature, fraction of the
    hold) at which the hops ran out.
    """

    def __init__(
        self,
        atoms: Atoms,
        model: MigrationModel,
        shell_count: int,
        equilibrium: EquilibriumCurve | Sequence[float],
        rng: np.random.Generator,
    ) -> None:
        self.walk = walk = VacancyWalk(atoms, model, shell_count, rng)
        if len(walk.species) < 2:
            raise InputError(f"Pure {walk.species[0]} has no chemical order. Put the alloy on the sites first.")
        self._sampler = create_swap_sampler(atoms, walk.shells, model, rng)
        fractions = walk.species_counts / len(walk)
        # An upper bound of the standard deviation of first-shell alpha in one cell.
        self.alpha_noise = 1 / np.sqrt(len(walk) * walk.shells.coordination[0] * np.outer(fractions, fractions))
        self._unlike = np.triu_indices(len(fractions), 1)
        if not isinstance(equilibrium, EquilibriumCurve):
            equilibrium = EquilibriumCurve(atoms, model, shell_count, equilibrium, rng)
        self.equilibrium = equilibrium
        self.reset(walk.types)

    def reset(self, types: np.ndarray) -> None:
        """Start a new treatment from ``types``."""
        self.walk.load_types(types)
        self.times_s, self.alpha = [0.0], [self.walk.measure_alpha()]
        self.unresolved_holds: list[tuple[float, float]] = []
        self.long_range_holds_K: list[float] = []

    def get_net_hops(self, origins: np.ndarray | float = 0.0) -> np.ndarray:
        """For each species, the mean squared displacement from ``origins`` in squared bond lengths."""
        walk = self.walk
        squared_bond = np.square(walk.lattice.jump_vectors).sum(axis=1).mean()
        return walk.sum_squares(walk.state.displacements - origins) / (walk.species_counts * squared_bond)

    def _sample_equilibrium(self, sweeps: float) -> None:
        walk, model = self.walk, self._sampler.model
        model.commit(np.arange(len(walk)), walk.types, 0.0)
        self._sampler.run_verified_trials(compute_kT(walk.temperature_K), math.ceil(sweeps * len(walk)))
        walk.load_types(self._sampler.types)

    def run_hold(self, start_s: float, duration_s: float, temperature_K: float, max_hops: float) -> None:
        """Hold at ``temperature_K``. Swaps replace the hops once order is in equilibrium, or after ``max_hops``.

        One net hop of each atom of the slowest species is counted as one sweep of swaps, which underestimates it.
        """
        walk, remaining_s, first_hop, converged_hops = self.walk, duration_s, self.walk.hop_count, math.inf
        walk.set_temperature(temperature_K)
        origins, equilibrium = walk.state.displacements.copy(), self.equilibrium.get_alpha(temperature_K)
        sweeps = self.equilibrium.get_correlation_sweeps(temperature_K)
        is_long_range, hop_count, elapsed_s = self.equilibrium.has_long_range_order(temperature_K), 0, 0.0
        while remaining_s > 0:
            chunk_s = walk.advance(min(max(len(walk) // 8, hop_count // 8), _MAX_CHUNK_HOPS), remaining_s)
            remaining_s, elapsed_s, hop_count = remaining_s - chunk_s, elapsed_s + chunk_s, walk.hop_count - first_hop
            self.times_s.append(start_s + elapsed_s)
            self.alpha.append(walk.measure_alpha() if hop_count else self.alpha[-1])
            if remaining_s <= 0 or hop_count < len(walk):
                continue
            correlation_count = self.get_net_hops(origins).min() / sweeps
            is_close = (np.abs(self.alpha[-1] - equilibrium)[0] < 2 * self.alpha_noise + 0.005)[self._unlike].all()
            if is_close or (correlation_count > _EQUILIBRATION_COUNT and not is_long_range):
                converged_hops = min(converged_hops, 3 * (hop_count - len(walk)))  # The tail of the transient.
            remaining_count = correlation_count * remaining_s / elapsed_s
            is_equilibrium = hop_count >= converged_hops and remaining_count > 1
            if is_equilibrium or hop_count >= max_hops:
                count = _EQUILIBRATION_COUNT if is_equilibrium else min(remaining_count, 1 + max_hops / len(walk))
                self._sample_equilibrium(count * sweeps)
                self.long_range_holds_K += [temperature_K] * is_long_range
                if not is_equilibrium and converged_hops == math.inf:
                    self.unresolved_holds.append((temperature_K, elapsed_s / duration_s))
                self.times_s.append(start_s + duration_s)
                self.alpha.append(walk.measure_alpha())
                return

    def run(self, schedule: Schedule, max_hops: float, progress: Progress | None) -> None:
        """Apply ``schedule`` in about ``max_hops`` hops at most."""
        holds, last_hop = split_schedule(schedule), self.walk.hop_count + max_hops
        advance, self.times_s[0] = create_progress_counter(progress, "heat treatment", len(holds)), schedule[0][0]
        for start_s, duration_s, temperature_K in holds:
            fraction = np.clip(duration_s / (schedule[-1][0] - schedule[0][0]), 0.1, 0.8)
            self.run_hold(start_s, duration_s, temperature_K, max(fraction * (last_hop - self.walk.hop_count), 0))
            advance()

    def find_fictive_temperature(self) -> tuple[float, float] | tuple[None, None]:
        """The temperature whose equilibrium first-shell alpha is the present one, and its statistical error."""
        temperatures_K = np.geomspace(self.equilibrium.temperatures_K[0], self.equilibrium.temperatures_K[-1], 400)
        residuals = ((self.equilibrium.get_alpha(temperatures_K) - self.alpha[-1])[:, 0] / self.alpha_noise)[
            :, *self._unlike
        ]
        squares = np.square(residuals).sum(axis=1)
        is_significant = min(squares[0], squares[-1]) > squares.min() + 4  # Two standard deviations from both ends.
        error_K = float(np.ptp(temperatures_K[squares < squares.min() + 1]) / 2)
        return (float(temperatures_K[squares.argmin()]), error_K) if is_significant else (None, None)

    def describe_limits(self) -> list[str]:
        """Warnings on the parts of the treatment that were not resolved in time."""
        messages = []
        if self.unresolved_holds:
            temperature_K, fraction = self.unresolved_holds[-1]
            messages.append(
                f"max_hops covered only {fraction:.1g} of the time at {temperature_K:.0f} K, since the vacancy is "
                "trapped or domains grow. The rest was approximated by swaps. Increase max_hops or use a smaller cell."
            )
        if self.long_range_holds_K:
            messages.append(
                f"The alloy has long-range order or demixes near {max(self.long_range_holds_K):.0f} K and below, where "
                "swaps replaced part of the hops. The size of its domains does not follow from the schedule."
            )
        return messages

    def create_result(self, atoms: Atoms, schedule: Schedule, seed: int) -> "HeatTreatment":
        """Put the present species on ``atoms``, and describe the treatment."""
        walk, times_s = self.walk, np.array(self.times_s)
        set_types(atoms, walk.shells.sites, walk.species, walk.types)
        temperatures_K = np.interp(times_s, *np.transpose(schedule))
        max_K = max(temperature_K for _, temperature_K in schedule)
        freezing_K, error_K = self.find_fictive_temperature() if schedule[-1][1] < max_K else (None, None)
        reference_K = min(freezing_K or max_K, max_K)
        return HeatTreatment(
            atoms=atoms,
            schedule=schedule,
            times_s=times_s,
            temperatures_K=temperatures_K,
            alpha=PairDict.from_array(walk.species, np.array(self.alpha)),
            equilibrium_alpha=PairDict.from_array(walk.species, self.equilibrium.get_alpha(temperatures_K)),
            freezing_temperature_K=freezing_K,
            freezing_temperature_error_K=error_K,
            time_factor=walk.model.get_time_factor(reference_K),
            seed=seed,
            notes=(walk.model.describe_times(reference_K), *walk.get_model_notes(reference_K)),
        )


@dataclass(frozen=True, eq=False, repr=False)
class HeatTreatment(BaseResult):
    """The final ``atoms`` of a ``schedule``. ``alpha["Co-Cr"]`` and ``equilibrium_alpha`` have a row for each time.

    ``freezing_temperature_K`` is the temperature whose equilibrium order the final structure has, or None if the cell
    shows none within the schedule. The real alloy may take ``time_factor`` times as long or as short.
    """

    atoms: Atoms
    schedule: Schedule
    times_s: np.ndarray
    temperatures_K: np.ndarray
    alpha: PairDict
    equilibrium_alpha: PairDict
    freezing_temperature_K: float | None
    freezing_temperature_error_K: float | None
    time_factor: float
    seed: int
    notes: tuple[str, ...]

    _exported = (
        *("schedule", "times_s", "temperatures_K", "alpha", "equilibrium_alpha"),
        *("freezing_temperature_K", "freezing_temperature_error_K", "time_factor", "seed", "notes"),
    )

    def table(self) -> Table:
        rows = [
            [label, *self.alpha[label][[0, -1], 0].tolist(), float(self.equilibrium_alpha[label][-1, 0])]
            for label, _, _ in iter_pairs(self.alpha.species, like=False)
        ]
        duration = format_time_range(self.schedule[-1][0] - self.schedule[0][0], self.time_factor)
        freezing_K, error_K = self.freezing_temperature_K, self.freezing_temperature_error_K
        notes = [f"Order froze at {freezing_K:.0f} +/- {error_K:.0f} K."] if freezing_K else []
        header = ["pair", "initial", "final", f"equilibrium at {self.schedule[-1][1]:.0f} K"]
        return Table(header, rows, f"First-shell alpha in a treatment of {duration}", [*notes, *self.notes], digits=3)


def format_schedule(schedule: Schedule) -> str:
    """``schedule`` as a sentence."""
    stages = [
        (f"hold at {start_K:.0f} K for " if start_K == end_K else f"ramp from {start_K:.0f} to {end_K:.0f} K in ")
        + format_duration(end_s - start_s)
        for (start_s, start_K), (end_s, end_K) in pairwise(schedule)
    ]
    return ", then ".join(stages)


@attach_warnings
@insert_shared_arguments
def simulate_heat_treatment(
    atoms: StructureLike,
    model: MigrationModel,
    schedule: Sequence[Sequence[float]],
    *,
    shells: int = 2,
    max_hops: float = MAX_HOPS,
    seed: int | None = None,
    progress: Progress | None = None,
) -> HeatTreatment:
    """Apply a schedule of holds and ramps to ``atoms``, whose species change in place when it ends.

    Where order relaxes much faster than the temperature changes, equilibrium swaps replace the vacancy hops.

    Args:
        atoms: A periodic fcc, bcc or hcp alloy without defects, as ASE ``Atoms`` or a pymatgen ``Structure``.
        model: The `MigrationModel`.
        schedule: Points (seconds from the start, kelvin), with linear ramps in between. Two equal times are a step.
        shells: The number of shells of alpha to measure. Default: 2.
        max_hops: The limit on the vacancy hops. Beyond it swaps approximate them, with a warning. Default: 1e8.
        {seed}
        {progress}

    Returns:
        A result with ``atoms``, ``times_s``, ``temperatures_K``, ``alpha``, ``equilibrium_alpha`` and
        ``freezing_temperature_K``.

    Example:
        >>> import sroase as sro
        >>> model = sro.MigrationModel({"Ag-Au": 0.03}, barriers={"Ag": 0.7, "Au": 0.8}, vacancy_formation_energy=1.0)
        >>> atoms = sro.build_lattice("fcc", 10, "AgAu")
        >>> atoms.symbols = "AgAu" * 2000
        >>> treatment = sro.simulate_heat_treatment(atoms, model, [(0, 1100), (80, 300)], seed=1)
        >>> 450 < treatment.freezing_temperature_K < 700
        True
    """
    atoms, points, seed = as_atoms(atoms), validate_schedule(schedule), resolve_seed(seed)
    max_hops, temperatures_K = validate_positive("max_hops", max_hops), [temperature_K for _, temperature_K in points]
    rng = np.random.default_rng(seed)
    simulator = TreatmentSimulator(
        atoms, validate_model(model), validate_integer("shells", shells), temperatures_K, rng
    )
    simulator.run(points, max_hops, progress)
    warn(*simulator.describe_limits())
    treatment = simulator.create_result(atoms, points, seed)
    attach_steps(atoms, get_current_steps())
    return treatment
