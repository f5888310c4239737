"""The thermal fit: interactions that include relaxation, thermal expansion and vibrations.

The fit is self-consistent. Each iteration samples configurations from the previous coefficients, measures
transmutations on them (`alchemical`), and refits all measurements (`free_energy`).
"""

import math
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from time import perf_counter

import numpy as np
from ase import Atoms
from ase.data import chemical_symbols
from ase.units import kB

from sroase.calculators.checks import get_calculator_name, supports_atomic_energies
from sroase.core.errors import CalculationError, InputError
from sroase.core.progress import Progress, create_progress_counter
from sroase.core.types import Calculator
from sroase.core.warning import warn
from sroase.dynamics.site_map import LatticeInstabilityError
from sroase.execution.batch import run_tasks
from sroase.execution.database import LabelStore
from sroase.execution.label import Label
from sroase.execution.method import LabelMethod
from sroase.fitting.candidates import build_candidate_basis, find_candidate_shells
from sroase.fitting.fit_result import BASE_SHELL_COUNT, COMMITTEE_SIZE, FitResult, TermOptions, get_potential_provenance
from sroase.fitting.response import CanonicalEnsemble, compute_alpha_response, get_max_unlike_error
from sroase.fitting.thermal.alchemical import (
    AlchemicalMeasurement,
    AlchemicalTask,
    count_measurement_calls,
    count_thermalization_calls,
)
from sroase.fitting.thermal.free_energy import FreeEnergyFit, Transmutations, fit_work
from sroase.lattice.shells import ShellOptions
from sroase.models.expansion.terms import CellExpansion
from sroase.models.interactions import PairInteractions

THERMAL_FIT_PRECISION = 0.007  # In first-shell alpha. Comparable to the systematic error of the method.
THERMAL_FIT_BUDGET = 40_000  # Force calls: a few minutes on one core for MEAM.

_CLUSTER_COUNT = 6  # Candidate triplets and quadruplets.
_CONFIGURATIONS_PER_TASK = 2  # Amortizes loading the potential.
_SAMPLING_INTERVAL = 20  # Sweeps between measured configurations.
_MIN_ACCEPTANCE = 0.05  # Of swaps at the sampling temperature. Frozen configurations carry little information.
_MAX_TEMPERATURE_RATIO = 1.5  # Of the sampling temperature to the physical one. Above it, the order is frozen.
_DISORDERED_ACCEPTANCE = 0.4  # Used for frozen order instead, since disordered configurations constrain V best.
_INITIAL_TASK_COUNT = 2  # Per early iteration, which mainly locates the equilibrium order.
_MIN_ITERATIONS = 3
_MAX_GROWTH_FACTOR = 2.0  # Tasks of one iteration, relative to all previous tasks.
_RESPONSE_SAMPLE_COUNT = 400  # Configurations for the linear response of alpha.
_PROBE_CALLS = 3  # Force calls that time the calculator and test it for per-atom energies.
_RUNTIME_WARNING_SECONDS = 120.0
_TYPICAL_CALLS = {True: 6000, False: THERMAL_FIT_BUDGET}  # With and without per-atom energies.
_MAX_V_TO_WORK_RATIO = 5.0  # Of any V to the standard deviation of the work. A larger V indicates a divergent fit.
# Systematic errors of the method, whose sum benchmarks/thermal.py validates. Higher cumulants, relative to the second-
# order term:
_CUMULANT_ERROR = 0.3
_TRUNCATION_ERROR = 0.25  # Omitted clusters, relative to the fitted ones.
_LOCALITY_ERROR = 0.005  # Work assigned to the wrong site, per V, relative to the residual standard deviation.
_ALPHA_METHOD_ERROR = 0.004  # In alpha, for energy outside the basis. Comparable to the error of the references.
_MANY_BODY_THRESHOLD = 0.03  # Effect of clusters on first-shell alpha (twice that on the second) that triggers a check.


@dataclass(frozen=True)
class ExecutionSettings:
    """The stopping criteria of a calculation, its label store, its executor and its progress callback."""

    precision: float
    budget: int
    store: LabelStore
    executor: Executor
    progress: Progress


def raise_if_dynamics_failed(label: Label) -> None:
    """Raise the error of a failed molecular dynamics task."""
    if isinstance(label.error, LatticeInstabilityError | InputError):
        raise label.error
    if not label.ok:
        raise CalculationError(f"The dynamics failed. {label.reason}") from label.error


def get_min_thermal_budget(*, per_atom: bool) -> int:
    """Return the maximum number of force calls for thermalization and one iteration."""
    return (
        _PROBE_CALLS
        + count_thermalization_calls()
        + _INITIAL_TASK_COUNT * _CONFIGURATIONS_PER_TASK * count_measurement_calls(per_atom=per_atom)
    )


class _ThermalFitState:
    """The state between iterations: the thermalized cell, the measurements and the current coefficients."""

    def __init__(
        self,
        task: AlchemicalTask,
        terms: CellExpansion,
        species_counts: np.ndarray,
        calc: Calculator,
        settings: ExecutionSettings,
    ) -> None:
        self.task = task
        self.terms = terms
        self.species_counts = species_counts
        self.calc = calc
        self.settings = settings
        self.kT, self.rng, self.calls = kB * task.temperature_K, np.random.default_rng(task.seed), _PROBE_CALLS
        self.measurements: list[list[Transmutations]] = []
        self.cells: list[np.ndarray] = []  # The mean cell of each measurement task.
        self.set_coefficients(np.zeros(len(terms.basis.term_indices)))
        has_atomic_energies = _probe_calculator(task.ideal_atoms, calc, settings)
        self.max_calls_per_task = _CONFIGURATIONS_PER_TASK * count_measurement_calls(per_atom=has_atomic_energies)
        self._run_tasks([task], "thermalizing")

    def _run_tasks(self, tasks: list[AlchemicalTask], stage: str) -> list[Label]:
        method = LabelMethod(self.calc, AlchemicalMeasurement())
        advance_progress = create_progress_counter(self.settings.progress, stage, len(tasks))
        labels = run_tasks(method, tasks, self.settings.store, self.settings.executor, advance=advance_progress)
        for label in labels:
            raise_if_dynamics_failed(label)
        thermalized_atoms, atoms = labels[-1].relaxed, self.task.atoms.copy()
        assert thermalized_atoms is not None
        atoms.positions, atoms.cell = thermalized_atoms.positions, thermalized_atoms.cell
        self.task = replace(
            self.task, atoms=atoms, frequency_squared=labels[-1]["stiffness"], reduced_timestep=labels[-1]["phase"]
        )
        self.calls += round(sum(label["calls"] for label in labels))
        return labels

    def set_coefficients(self, values: np.ndarray) -> None:
        """Sample from ``values``, rounded so that stored tasks can be reused on another machine."""
        self.ensemble = CanonicalEnsemble(
            self.terms, values.round(6), self.species_counts, self.kT, self.rng, _MIN_ACCEPTANCE
        )
        if self.ensemble.kT > _MAX_TEMPERATURE_RATIO * self.kT:
            self.ensemble = CanonicalEnsemble(
                self.terms, values.round(6), self.species_counts, self.kT, self.rng, _DISORDERED_ACCEPTANCE
            )

    def _compute_site_energies(self, types: np.ndarray) -> np.ndarray:
        sites, new_types = np.indices((len(types), self.terms.species_count)).reshape(2, -1, 1)
        energies = self.terms.compute_feature_changes(types, sites, new_types) @ self.ensemble.values
        return energies.reshape(len(types), -1) / self.ensemble.kT

    def measure(self, count: int) -> None:
        """Run ``count`` tasks on equilibrium configurations of the current coefficients."""
        task_configurations = self.ensemble.sample_configurations(
            count * _CONFIGURATIONS_PER_TASK, _SAMPLING_INTERVAL
        ).reshape(count, _CONFIGURATIONS_PER_TASK, -1)
        tasks = [
            replace(
                self.task,
                configurations=rows,
                site_energies=np.round([*map(self._compute_site_energies, rows)], 4),
                seed=seed,
            )
            for rows, seed in zip(task_configurations, self.rng.integers(2**31, size=count).tolist(), strict=True)
        ]
        labels = self._run_tasks(tasks, f"thermal fit, iteration {len(self.measurements) + 1}")
        self.measurements.append([])
        for label, configurations in zip(labels, task_configurations, strict=True):
            rows = np.asarray(label.data["rows"])
            for index, types in enumerate(configurations):
                measured_rows = rows[rows[:, 0] == index, 1:]
                transmutations = Transmutations.from_rows(
                    self.terms, types, measured_rows, _CONFIGURATIONS_PER_TASK * len(self.cells) + index
                )
                self.measurements[-1].append(transmutations)
            self.cells.append(np.asarray(label.data["cell"]))

    def fit(self) -> tuple[FreeEnergyFit, np.ndarray]:
        """Return the fit and the response of alpha. The first iteration, on random configurations, is dropped later."""
        iterations = self.measurements[1:] if len(self.measurements) >= _MIN_ITERATIONS else self.measurements
        fit = fit_work(
            self.terms.basis,
            Transmutations.from_parts([batch for iteration in iterations for batch in iteration]),
            self.kT,
        )
        if (
            not np.abs(fit.values[: self.terms.basis.pair_column_count]).max()
            <= _MAX_V_TO_WORK_RATIO * fit.work_std + 1e-9
        ):
            raise CalculationError(
                f"The thermal fit diverged at {self.task.temperature_K:g} K: the interactions far exceed the measured "
                "work. Increase `temperature_K`, or use model='relaxed'."
            )
        self.set_coefficients(fit.values)
        return fit, compute_alpha_response(
            self.terms, self.ensemble.sample_configurations(_RESPONSE_SAMPLE_COUNT), self.ensemble.kT
        )[:BASE_SHELL_COUNT]

    def get_next_task_count(self, alpha_stderr: float) -> int:
        """Return the number of tasks of the next iteration, or 0 if ``alpha_stderr`` has converged."""
        iteration_count = len(self.measurements)
        task_count = len(self.cells)
        error_ratio = alpha_stderr / self.settings.precision
        if iteration_count >= _MIN_ITERATIONS and error_ratio <= 1:
            return 0
        count = max(_INITIAL_TASK_COUNT, math.ceil((task_count - _INITIAL_TASK_COUNT) * (error_ratio**2 - 1)))
        return min(count + count % 2, int(_MAX_GROWTH_FACTOR * task_count))

    def limit_to_budget(self, count: int) -> int:
        """Return ``count``, reduced to the number of tasks that the remaining budget allows."""
        return min(count, max(self.settings.budget - self.calls, 0) // self.max_calls_per_task)

    def format_notes(self, alpha_stderr: float) -> list[str]:
        """Return notes on an exhausted budget and on frozen order."""
        notes, prefix = [], f"The budget ended the fit after {self.calls} force calls,"
        iteration_count, precision, sampling_K = len(self.measurements), self.settings.precision, self.ensemble.kT / kB
        if alpha_stderr > precision:
            notes.append(
                f"{prefix} at a precision of {alpha_stderr:.4f} in alpha, short of {precision:g}. The error bars "
                "include this. Increase `budget` to reduce them."
            )
        elif iteration_count < _MIN_ITERATIONS:
            notes.append(
                f"{prefix} and {iteration_count} of the {_MIN_ITERATIONS} iterations that self-consistency requires. "
                "Increase `budget` if the order is strong."
            )
        if self.ensemble.kT > _MAX_TEMPERATURE_RATIO * self.kT:
            notes.append(
                f"At {self.task.temperature_K:g} K the order is frozen and constrains V poorly. Vibrations were "
                f"sampled at that temperature, but configurations at {sampling_K:.0f} K. The ground state may require "
                "other terms."
            )
        return notes


def fit_thermal(
    initial_task: AlchemicalTask,
    options: ShellOptions,
    calc: Calculator,
    term_options: TermOptions,
    settings: ExecutionSettings,
) -> PairInteractions:
    """Fit the interactions of the crystal in ``initial_task``, selecting terms within ``term_options``.

    ``provenance["cell"]`` of the result is the thermally averaged cell.
    """
    atoms, species = initial_task.ideal_atoms, [chemical_symbols[number] for number in initial_task.numbers]
    all_shells = find_candidate_shells(atoms, term_options.shells, options)
    species_counts = np.bincount(initial_task.configurations[0])
    fractions = dict(zip(species, (species_counts / species_counts.sum()).tolist(), strict=True))
    basis = build_candidate_basis(fractions, atoms, all_shells, cluster_count=_CLUSTER_COUNT)
    state = _ThermalFitState(initial_task, CellExpansion(basis, atoms, all_shells), species_counts, calc, settings)
    state.measure(_INITIAL_TASK_COUNT)
    while True:
        fit, alpha_response = state.fit()
        alpha_stderr = get_max_unlike_error(
            np.sqrt(np.abs(np.sum(alpha_response @ fit.covariance * alpha_response, axis=-1)))
        )
        if not (task_count := state.limit_to_budget(state.get_next_task_count(alpha_stderr))):
            break
        state.measure(task_count)

    result = FitResult(basis, basis, fit.values, fit.covariance).prune(term_options, state.rng)
    cluster_effect = get_max_unlike_error(
        alpha_response[..., basis.pair_column_count :] @ fit.values[basis.pair_column_count :]
    )
    result = _add_systematic_errors(result, fit, state.rng).annotate(
        *state.format_notes(alpha_stderr),
        cells=sum(map(len, state.measurements)),
        atoms=len(atoms),
        force_calls=state.calls,
        changes=fit.transmutation_count,
        rounds=len(state.measurements),
        alpha_noise=alpha_stderr,
        alpha_from_triplets=cluster_effect,
        work_scatter_eV=fit.residual_std,
        alpha_method_error=_ALPHA_METHOD_ERROR,
        many_body=cluster_effect > _MANY_BODY_THRESHOLD,
    )
    provenance = {
        "method": "thermal",
        "model": "thermal",
        "temperature_K": initial_task.temperature_K,
        **get_potential_provenance(calc, atoms.symbols.species()),
        "seed": initial_task.seed,
        "counts": dict(zip(species, species_counts, strict=True)),
        "cell": np.mean(state.cells, axis=0),
        "volume_stderr": np.std(np.log(np.abs(np.linalg.det(state.cells))), ddof=1) / np.sqrt(len(state.cells)),
    }
    return result.to_interactions(all_shells, provenance)


def _add_systematic_errors(result: FitResult, fit: FreeEnergyFit, rng: np.random.Generator) -> FitResult:
    """Return ``result`` with a committee that includes the systematic errors of the method."""
    columns, pair_count = np.arange(len(fit.values)), result.candidate_basis.pair_column_count
    error_modes = [_CUMULANT_ERROR * fit.variance_correction, _TRUNCATION_ERROR * fit.values * (columns >= pair_count)]
    error_modes += list(
        _LOCALITY_ERROR * fit.residual_std * np.eye(len(columns))[: result.selected_basis.pair_column_count]
    )
    return replace(
        result, committee=result.committee + rng.choice([-1, 1], (COMMITTEE_SIZE, len(error_modes))) @ error_modes
    )


def _probe_calculator(atoms: Atoms, calc: Calculator, settings: ExecutionSettings) -> bool:
    """Return whether ``calc`` gives per-atom energies, and warn if it is slow. The first call is not timed."""
    displaced_atoms = atoms.copy()
    for attempt in range(2):
        displaced_atoms.rattle(1e-3, seed=attempt)
        start_time = perf_counter()
        calc.get_forces(displaced_atoms)
    seconds_per_call, worker_count = perf_counter() - start_time, getattr(settings.executor, "workers", 1)
    per_atom = supports_atomic_energies(calc, displaced_atoms)
    typical_seconds, max_seconds = (
        calls * seconds_per_call / worker_count
        for calls in (min(_TYPICAL_CALLS[per_atom], settings.budget), settings.budget)
    )
    if typical_seconds > _RUNTIME_WARNING_SECONDS:
        warn(
            f"{get_calculator_name(calc)} takes {seconds_per_call:.2g} s per call, so the thermal fit will take about "
            f"{typical_seconds / 60:.0f} minutes on {worker_count} "
            f"{'workers' if worker_count > 1 else 'worker'}, and at most {max_seconds / 60:.0f}. Add workers, "
            "decrease `budget`, increase `precision`, or use model='rigid' (about 200 calls). With `database`, an "
            "interrupted run resumes.",
            immediate=True,
        )
    return per_atom
