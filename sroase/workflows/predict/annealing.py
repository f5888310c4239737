"""The anneal model: equilibrium order by MC/MD on the potential, and interactions from the sampled configurations."""

from dataclasses import dataclass, replace
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
from ase import Atoms
from ase.cell import Cell
from ase.io.jsonio import decode, encode
from ase.units import kB

from sroase.core.errors import InputError
from sroase.core.progress import Progress, create_progress_counter
from sroase.core.statistics import detect_equilibration, estimate_standard_error
from sroase.core.warning import capture_warnings, warn
from sroase.dynamics.site_map import LatticeInstabilityError
from sroase.execution.batch import run_tasks
from sroase.execution.executors import SerialExecutor
from sroase.execution.label import Label
from sroase.execution.method import LabelMethod
from sroase.execution.task import Task
from sroase.fitting.candidates import build_candidate_basis, find_candidate_shells
from sroase.fitting.fit_result import TermOptions, get_potential_provenance
from sroase.fitting.likelihood import fit_configurations, subsample_frames
from sroase.fitting.response import get_max_unlike_error
from sroase.fitting.thermal.iterations import THERMAL_FIT_PRECISION as FIT_PRECISION
from sroase.fitting.thermal.iterations import raise_if_dynamics_failed
from sroase.lattice.shells import ShellOptions, Shells, find_sublattice_shells
from sroase.models.expansion.terms import CellExpansion
from sroase.models.interactions import PairInteractions, from_document, to_document
from sroase.order.alpha import WarrenCowley
from sroase.order.profile import Profile
from sroase.sampling.averages import Averages
from sroase.sampling.montecarlo_md import MonteCarloMD, enable_multiple_passes
from sroase.structure.sites import encode_site_species, set_types
from sroase.workflows.predict.error_propagation import FitErrors
from sroase.workflows.predict.request import PredictionContext
from sroase.workflows.predict.result import FIXED_CELL_NOTE, Equilibrium

ANNEAL_PRECISION = 0.002  # In first-shell alpha.
MIN_ANNEAL_CALLS = 400  # For thermalization and the minimum number of sweeps, if swaps need no force calls.

_VERSION = 2  # Increment when the results of a task change, to invalidate stored labels.
# Of the default cell. A larger one changes alpha by under 0.005, except near phase separation.
_SITE_COUNT_RANGE = (250, 2000)
_SIZE_BIAS_COEFFICIENT = 4.0  # The typical finite-size bias of alpha is this over the site count.
_DEFAULT_ATOM_CALLS = 6_000_000  # The default budget in force calls times atoms: about 3 minutes on one core for MEAM.
_TIMEOUT_FRACTION = 0.06  # Of the default budget. After it, the default precision is relaxed to _RELAXED_PRECISION.
_RELAXED_PRECISION = 0.005
_MAX_THERMALIZATION_CALLS = 180
_MIN_SWEEPS = 30
_MIN_ATOM_SWEEPS = 40_000  # Sweeps times atoms, for a tight precision. This is cheap in a small cell.
_MIN_INDEPENDENT_SAMPLES = 10  # For equilibration, unless the fluctuations are negligible.
# A small cell with a long autocorrelation time, as near a transition, has slower modes that a short run cannot detect.
# For a tight precision, it needs this factor times its statistical inefficiency over its atom count in independent
# samples.
_SLOW_MODE_FACTOR = 2500
_CHECK_GROWTH_FACTOR = 1.1  # Convergence is checked whenever the run has grown by this factor.
_CLUSTER_COUNT = 4  # Candidate triplets and quadruplets.
_MAX_FITTED_SEGMENTS = 8  # The interactions are fitted to this many of the longest segments.


class AnnealBudgetError(InputError):
    """The budget is too small for an anneal on this calculator."""


@dataclass(frozen=True, eq=False)
class AnnealTask(Task):
    """An anneal of ``atoms`` until alpha has converged to ``precision``, which is relaxed after ``timeout_calls``."""

    temperature_K: float
    options: ShellOptions
    term_options: TermOptions
    expand: bool
    precision: float
    timeout_calls: int
    budget: int
    seed: int

    def get_key_fields(self) -> dict[str, object]:
        """Return the cache key fields. Their literal names are stored in databases."""
        term_fields = {"shells": self.term_options.shells, "many_body": self.term_options.many_body}
        return {
            "temperature_K": self.temperature_K,
            "options": self.options,
            "choice": {"class": "sroase.fitting.estimate.Choice", **term_fields},
            "expand": self.expand,
            "precision": self.precision,
            "patience": self.timeout_calls,
            "budget": self.budget,
            "seed": self.seed,
        }


class _Segment(NamedTuple):
    """The configurations by sweep of a period without diffusion, in which atom n stayed on site n of ``lattice``."""

    lattice: Atoms
    configurations: dict[int, np.ndarray]


@dataclass(frozen=True)
class AnnealRunner:
    """The callable that executes an `AnnealTask`. Its label contains the complete result, for storage in a database."""

    progress: Progress | None = None
    cache_key = "sroase.workflows.predict.annealing.Annealing"

    def identity(self) -> int:
        """Return the version that enters the cache key."""
        return _VERSION

    def __call__(self, task: AnnealTask) -> Label:
        initial_atoms, calc, shells = task.atoms.copy(), task.atoms.calc, task.term_options.shells
        temperature_K, expand = task.temperature_K, task.expand
        run = MonteCarloMD(
            initial_atoms.copy(), temperature_K, calc=calc, shells=shells, expand=expand, seed=task.seed, **task.options
        )
        enable_multiple_passes(run)
        if (min_calls := round(_MAX_THERMALIZATION_CALLS + _MIN_SWEEPS * run.calls_a_sweep)) > task.budget:
            raise AnnealBudgetError(
                f"An anneal of {len(initial_atoms)} atoms needs at least {min_calls} calls of this calculator. "
                f"Increase `budget` ({task.budget}), decrease `size`, or use model='thermal'."
            )
        segments, cells = self._run_until_converged(run, task)
        result, final_lattice = run.result, segments[-1].lattice
        set_types(final_lattice, run.shells.sites, result.order.species, segments[-1].configurations[len(cells) - 1])
        log_volumes = np.log([Cell(cell).complete().volume for cell in cells[result.discarded :]])
        with capture_warnings(silent=True):
            interactions = _fit_sampled_interactions(initial_atoms, segments, result, task)
        interactions.diagnostics["force_calls"] = run.calls
        final_atoms = final_lattice.copy()
        final_atoms.set_cell(np.mean(cells[result.discarded :], axis=0), scale_atoms=True)
        values = {
            "calls": float(run.calls),
            "volume_stderr": float(estimate_standard_error(log_volumes[:, None])[0][0]),
        }
        document = {
            "averages": _serialize_averages(result),
            "interactions": to_document(interactions),
            "bias": result.size_bias,
        }
        return Label(task.atoms, values, relaxed=final_atoms, data={"result": encode(document)})

    def _run_until_converged(self, run: MonteCarloMD, task: AnnealTask) -> tuple[list[_Segment], list[np.ndarray]]:
        """Sweep until alpha converges or the budget is exhausted. Returns the segments, and the cell of each sweep."""
        advance_progress = create_progress_counter(self.progress, f"annealing at {task.temperature_K:g} K", None)
        is_tight = task.precision < _RELAXED_PRECISION
        next_check = max(_MIN_SWEEPS, _MIN_ATOM_SWEEPS // len(run.atoms) if is_tight else 0)
        species, shells = tuple(sorted(set(run.atoms.symbols[run.shells.sites]))), None
        segments: list[_Segment] = []
        cells: list[np.ndarray] = []
        for _ in islice(run.irun(task.budget), 1, None):
            if run.shells is not shells:
                shells = run.shells
                segments.append(_Segment(run.snapshots()[-1], {}))
            segments[-1].configurations[len(cells)] = encode_site_species(run.atoms, shells.sites, species)
            cells.append(run.atoms.cell.array.copy())
            advance_progress()
            if run.calls + 2 * run.calls_a_sweep > task.budget:
                break
            if len(cells) >= next_check:
                next_check = int(_CHECK_GROWTH_FACTOR * len(cells))
                precision = (
                    task.precision if run.calls < task.timeout_calls else max(task.precision, _RELAXED_PRECISION)
                )
                if _is_converged(run, precision, is_tight=is_tight):
                    break
        return segments, cells


def _is_converged(run: MonteCarloMD, precision: float, *, is_tight: bool) -> bool:
    alpha = np.nan_to_num(run.get_alpha_series())
    series = np.c_[[step["energy"] for step in run.history[-len(alpha) :]], alpha.reshape(len(alpha), -1)]
    series = series[detect_equilibration(series) :]
    errors, inefficiencies = estimate_standard_error(series)
    min_samples = max(
        _MIN_INDEPENDENT_SAMPLES, _SLOW_MODE_FACTOR * inefficiencies.max() / len(run.atoms) if is_tight else 0
    )
    is_too_short = len(series) < min_samples * inefficiencies.max() and errors[1:].max() > ANNEAL_PRECISION
    if is_too_short or get_max_unlike_error(errors[1:].reshape(alpha.shape[1:])) > precision:
        return False  # Avoids computing the full result, which is slower.
    assert run.result.order.stderr is not None
    return run.result.equilibrated and get_max_unlike_error(run.result.order.stderr) <= precision


def _fit_sampled_interactions(
    initial_atoms: Atoms, segments: list[_Segment], result: Averages, task: AnnealTask
) -> PairInteractions:
    """Return the interactions that reproduce the equilibrated configurations."""
    order, rng, options = result.order, np.random.default_rng(task.seed), task.options
    all_shells = find_candidate_shells(initial_atoms, task.term_options.shells, options)
    fractions = (order.amounts / order.amounts.sum()).tolist()
    cluster_count = _CLUSTER_COUNT if task.term_options.allows_clusters else 0
    basis = build_candidate_basis(
        dict(zip(order.species, fractions, strict=True)), initial_atoms, all_shells, cluster_count=cluster_count
    )
    equilibrated = [
        [types for sweep, types in segment.configurations.items() if sweep >= result.discarded] for segment in segments
    ]
    frames: list[tuple[CellExpansion, np.ndarray]] = []
    for index in sorted(np.argsort([*map(len, equilibrated)])[-_MAX_FITTED_SEGMENTS:]):
        if equilibrated[index]:
            lattice = segments[index].lattice if index else initial_atoms
            shells = (
                find_sublattice_shells(lattice, sites=all_shells.sites, cutoffs=all_shells.cutoffs.tolist())
                if index
                else all_shells
            )
            terms = CellExpansion(basis, lattice, shells)
            frames += [(terms, types) for types in equilibrated[index]]
    frames = subsample_frames(frames)
    fit = fit_configurations(frames, kB * task.temperature_K, rng).prune(task.term_options, rng)
    if result.long_range is not None:
        fit = fit.annotate(
            f"The interactions were fitted to a cell with {result.long_range}, which constrains them poorly."
        )
    provenance = {"method": "from the annealed order", "model": "anneal", "temperature_K": task.temperature_K}
    provenance |= {"seed": task.seed, "counts": order.composition}
    return fit.annotate(cells=len(frames), atoms=len(initial_atoms)).to_interactions(all_shells, provenance)


def _serialize_averages(result: Averages) -> dict[str, Any]:
    order, regions = vars(result.order) | {"shells": None}, result.regions
    profile = vars(regions) | {"bins": regions.bins.tolist()} if isinstance(regions, Profile) else None
    return vars(result) | {"order": order, "regions": profile, "profile": None}


def _deserialize_averages(document: dict[str, Any], shells: Shells) -> Averages:
    def convert_fields(stored: dict[str, Any], **overrides: object) -> dict[str, Any]:
        return {name: tuple(value) if isinstance(value, list) else value for name, value in stored.items()} | overrides

    stored_profile, regions = document["regions"], None
    if stored_profile is not None:
        profile_fields = {name: stored_profile[name] for name in Profile.__dataclass_fields__}
        regions = Profile(**convert_fields(profile_fields, bins=np.array(stored_profile["bins"])))
    order = WarrenCowley(**convert_fields(document["order"], shells=shells))
    return Averages(**convert_fields(document, order=order, regions=regions))


def anneal_at_temperatures(context: PredictionContext) -> dict[float, Equilibrium]:
    """Anneal at each temperature. A scan temperature at which the lattice is unstable is skipped."""
    alloy, request, settings = context.alloy, context.request, context.settings
    precision = request.precision or ANNEAL_PRECISION
    size = (
        alloy.choose_size(float(np.clip(_SIZE_BIAS_COEFFICIENT / precision, *_SITE_COUNT_RANGE)))
        if request.size is None
        else request.size
    )
    atoms, options = alloy.build_random_cell(size)
    atoms.info = {}
    budget = max(_DEFAULT_ATOM_CALLS // len(atoms), 4 * MIN_ANNEAL_CALLS) if request.budget is None else settings.budget
    timeout_calls = round(_TIMEOUT_FRACTION * _DEFAULT_ATOM_CALLS / len(atoms)) if request.precision is None else budget
    task_arguments = (
        options,
        request.term_options,
        not alloy.has_fixed_cell,
        precision,
        timeout_calls,
        budget,
        alloy.seed,
    )
    tasks = [AnnealTask(atoms, temperature, *task_arguments) for temperature in request.temperatures]
    is_serial = isinstance(settings.executor, SerialExecutor)
    advance_progress = None if is_serial else create_progress_counter(settings.progress, "annealing", len(tasks))
    method = LabelMethod(context.calc, AnnealRunner(settings.progress if is_serial else None))
    labels, equilibria = run_tasks(method, tasks, settings.store, settings.executor, advance=advance_progress), {}
    shells = find_sublattice_shells(atoms, request.shells, **options)
    for task, label in zip(tasks, labels, strict=True):
        if isinstance(label.error, LatticeInstabilityError) and task.temperature_K != request.temperature_K:
            warn(f"The scan excludes {task.temperature_K:g} K. {label.error}")
        else:
            raise_if_dynamics_failed(label)
            equilibria[task.temperature_K] = _load_equilibrium(context, task, label, shells)
    return equilibria


def _load_equilibrium(context: PredictionContext, task: AnnealTask, label: Label, shells: Shells) -> Equilibrium:
    alloy, request = context.alloy, context.request
    document = decode(label.data["result"], always_array=False)
    final_atoms = task.atoms.copy()
    species = tuple(alloy.fractions)
    assert label.relaxed is not None
    final_atoms.cell, final_atoms.positions = label.relaxed.cell, label.relaxed.positions
    set_types(final_atoms, shells.sites, species, encode_site_species(label.relaxed, shells.sites, species))
    interactions, sampled = from_document(document["interactions"]), _deserialize_averages(document["averages"], shells)
    interactions.provenance |= get_potential_provenance(context.calc, final_atoms.symbols.species()) | {
        "composition": alloy.fractions,
        "unit": alloy.get_strained_unit_cell(task.atoms.cell, final_atoms.cell).tolist(),
        "volume_stderr": label["volume_stderr"],
    }
    if alloy.has_fixed_cell:
        interactions.notes += (FIXED_CELL_NOTE,)
    assert sampled.order.stderr is not None
    zeros, error, notes = np.zeros_like(sampled.order.alpha), get_max_unlike_error(sampled.order.stderr), []
    is_truncated = request.budget and label["calls"] < task.timeout_calls
    if error > (request.precision or (ANNEAL_PRECISION if is_truncated else FIT_PRECISION)):
        notes.append(
            f"The budget ended the anneal at {task.temperature_K:g} K after {label['calls']:.0f} force calls, at a "
            f"precision of {error:.4f} in alpha, short of {task.precision:g}. Increase `budget` for smaller error "
            "bars."
        )
    return Equilibrium(
        interactions, replace(sampled, size_bias=document["bias"]), final_atoms, FitErrors(zeros, zeros, tuple(notes))
    )
