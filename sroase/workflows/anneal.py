"""Independent anneals of one structure, in parallel on an executor."""

from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from ase import Atoms

from sroase.calculators.catalogue import as_calculator
from sroase.calculators.checks import check_calculator
from sroase.core.docstrings import insert_shared_arguments
from sroase.core.errors import CalculationError
from sroase.core.files import add_path_tag
from sroase.core.progress import Progress, create_progress_counter
from sroase.core.run import is_file_path
from sroase.core.signals import handle_termination_signals
from sroase.core.table import Table
from sroase.core.types import CalculatorLike, StructureLike
from sroase.core.validation import resolve_seed, validate_integer, validate_positive
from sroase.core.warning import attach_warnings, warn
from sroase.execution.executors import ExecutorLike, open_executor
from sroase.execution.parallel_map import iter_completed
from sroase.sampling.averages import Averages, TemperatureScan
from sroase.sampling.montecarlo import DEFAULT_MAX_SWEEPS, DEFAULT_PRECISION, MAX_SWEEPS, check_temperatures
from sroase.sampling.montecarlo_md import MonteCarloMD
from sroase.structure.conversion import as_atoms

MAX_RUNS = 1000  # Over all temperatures.
_FILE_OPTIONS = ("restart", "trajectory", "logfile")  # Each run writes separate files.
_MIN_REPORTED_SIZE_ERROR = 0.003  # In alpha. A cell of a few thousand atoms stays below it.


@dataclass(frozen=True)
class AnnealOptions:
    """The run length is ``sweeps`` in total, or else until alpha has converged to ``precision``."""

    sweeps: int | None
    precision: float
    max_sweeps: int
    quench: bool
    sampler_options: dict[str, Any]

    def __post_init__(self) -> None:
        validate_positive("precision", self.precision)
        validate_integer("The maximum number of sweeps", self.max_sweeps)
        if self.sweeps is not None:
            validate_integer("sweeps", self.sweeps, 1, MAX_SWEEPS)


class RunSpec(NamedTuple):
    """The parameters of one run. A non-empty ``tag`` is inserted into the names of its files."""

    temperature_K: float
    seed: int
    tag: str


class AnnealRun(NamedTuple):
    """The outcome of one run, and the ``error`` that stopped it early. ``result`` is None without valid samples."""

    spec: RunSpec
    error: BaseException | None = None
    result: Averages | None = None
    structure: Atoms | None = None
    alpha_series: np.ndarray | None = None


@dataclass(frozen=True, eq=False, repr=False)
class Anneals(TemperatureScan):
    """The result of each run in ``points``, its temperature and seed in ``starts``, and its final ``structures``."""

    starts: tuple[RunSpec, ...]
    structures: tuple[Atoms, ...]

    def as_dict(self) -> dict[str, Any]:
        """The result for JSON, with one entry of ``points`` per run, including its seed."""
        return {
            "points": [point.as_dict() | {"seed": start.seed} for point, start in zip(self, self.starts, strict=True)]
        }

    def table(self) -> Table:
        table = super().table()
        rows = [[row[0], start.seed, *row[1:]] for row, start in zip(table.rows, self.starts, strict=True)]
        ramps = [
            f"Run {start.tag}: {point.cooling}" for point, start in zip(self, self.starts, strict=True) if point.cooling
        ]
        title = "\n\n".join([*ramps, "First-shell alpha by annealing"])
        return Table([table.header[0], "seed", *table.header[1:]], rows, title)


def list_run_specs(temperatures_K: float | Sequence[float], runs: int, seed: int) -> list[RunSpec]:
    """``runs`` runs per temperature, with consecutive seeds from ``seed``."""
    temperatures = [*dict.fromkeys(check_temperatures(temperatures_K))]
    validate_integer(
        "runs times the number of temperatures", validate_integer("runs", runs) * len(temperatures), 1, MAX_RUNS
    )
    return [
        RunSpec(
            temperatures[index],
            seed + seed_offset,
            f"{temperatures[index]:.15g}K" + (f"-{run + 1}" if runs > 1 else ""),
        )
        for seed_offset, (index, run) in enumerate(np.ndindex(len(temperatures), runs))
    ]


def run_anneal(
    atoms: Atoms, options: AnnealOptions, start: RunSpec, on_start: Callable[[MonteCarloMD], None] = lambda _: None
) -> AnnealRun:
    """Anneal a copy of ``atoms``. An interrupt or a failure is returned together with the partial result."""
    sampler_options: dict[str, Any] = {
        name: add_path_tag(value, start.tag) if start.tag and name in _FILE_OPTIONS and is_file_path(value) else value
        for name, value in options.sampler_options.items()
    }
    sampler = MonteCarloMD(atoms.copy(), start.temperature_K, seed=start.seed, **sampler_options)
    start, error, structure, is_complete = start._replace(seed=sampler.seed), None, None, False
    try:
        on_start(sampler)
        if options.sweeps is None:
            sampler.settle(precision=options.precision, most=options.max_sweeps)
        else:
            sampler.run(max(0, sampler.cooling_sweeps + options.sweeps - sampler.sweeps))
        is_complete = True
        structure = sampler.get_structure(quench=options.quench)
    except (KeyboardInterrupt, CalculationError, OSError) as caught:
        error, structure = caught, sampler.get_structure()
    alpha_series = sampler.get_alpha_series()
    if not len(alpha_series) or (isinstance(error, CalculationError) and not is_complete):
        return AnnealRun(start, error, structure=structure)
    _warn_of_size_error(sampler.result)
    sampler.get_sro()  # Issues the warnings of the result.
    return AnnealRun(start, error, sampler.result, structure, alpha_series)


def _warn_of_size_error(result: Averages) -> None:
    systematic = np.triu(result.systematic[0], 1)
    index = np.unravel_index(systematic.argmax(), systematic.shape)
    pair = "-".join(result.order.species[species] for species in index)
    if systematic[index] > max(_MIN_REPORTED_SIZE_ERROR, result.order.error(pair)[0] if index[1] else 0):
        warn(
            f"At {result.temperature_K:g} K, alpha of {pair} has a systematic error of {systematic[index]:.3f} from "
            f"the finite size of the cell ({len(result.order.shells.sites)} sites). It falls as 1 / sites."
        )


def run_anneals(
    atoms: Atoms,
    options: AnnealOptions,
    starts: Sequence[RunSpec],
    executor: ExecutorLike,
    progress: Progress | None,
    on_finish: Callable[[AnnealRun], None] = lambda _: None,
) -> tuple[Anneals | None, BaseException | None]:
    """The runs with a result (or None), and the interrupt or else the first error. An error stops no other run."""
    runs: dict[int, AnnealRun] = {}
    stop_error: BaseException | None = None
    report_progress = create_progress_counter(progress, "runs", len(starts))
    try:
        with (
            handle_termination_signals(),
            open_executor(executor) as active_executor,
            closing(iter_completed(partial(run_anneal, atoms, options), starts, active_executor)) as finished,
        ):
            for index, outcome in finished:
                run = runs[index] = outcome.value or AnnealRun(starts[index], outcome.error)
                on_finish(run)
                report_progress()
                if isinstance(run.error, KeyboardInterrupt):
                    raise run.error
    except (KeyboardInterrupt, CalculationError) as error:
        stop_error = error
    ordered = [runs[index] for index in sorted(runs)]
    failed = [run for run in ordered if isinstance(run.error, Exception)]
    rows = [(run.result, run.spec, run.structure) for run in ordered if run.result is not None]
    if rows:
        warn(*(f"The run {run.spec.tag} failed: {run.error}" for run in failed))
    if rows and len(rows) < len(starts):
        warn(f"The result contains {len(rows)} of {len(starts)} runs. {stop_error or ''}".strip())
    return Anneals(*zip(*rows, strict=True)) if rows else None, stop_error or next((run.error for run in failed), None)


@attach_warnings
@insert_shared_arguments
def anneal(
    atoms: StructureLike,
    temperatures_K: float | Sequence[float],
    calc: CalculatorLike | None = None,
    *,
    runs: int = 1,
    sweeps: int | None = None,
    precision: float = DEFAULT_PRECISION,
    most_sweeps: int = DEFAULT_MAX_SWEEPS,
    quench: bool = False,
    executor: ExecutorLike = None,
    progress: Progress | None = None,
    seed: int | None = None,
    **options: Any,
) -> Anneals:
    """Anneal copies of a cell with `MonteCarloMD`, at several temperatures or from several seeds at once.

    Args:
        {atoms}
        temperatures_K: One temperature in kelvin, or several.
        {calc}
        runs: The number of independent runs per temperature, up to 1000 in total. Default: 1.
        sweeps: The length of each run. Default: until alpha has converged.
        precision: The standard error of alpha that counts as converged. Default: 0.01.
        most_sweeps: The maximum length of a run without ``sweeps``. Reaching it issues a warning. Default: 2000.
        quench: Relax the final structures at 0 K. Default: false.
        {executor}
        {progress}
        {seed}
        options: Those of `MonteCarloMD`. The file names of each run include its temperature and number.

    Returns:
        The runs: ``points`` has the result of each and ``structures`` its final structure. ``anneals["Cu-Ni"]`` is
        alpha as (runs, shells). A failed run is omitted with a warning, unless all fail. After Ctrl-C or SIGTERM, the
        `KeyboardInterrupt` has the runs so far as its attribute ``result``.

    Example:
        >>> import sroase as sro
        >>> atoms = sro.build_lattice("fcc", 3, "CuNi")
        >>> atoms.symbols = "CuNi" * 54
        >>> anneals = sro.anneal(atoms, [600, 900], "Onat2014", precision=0.02, executor=1, seed=1)
        >>> anneals["Cu-Ni"].shape
        (2, 2)
    """
    starts, options["calc"] = list_run_specs(temperatures_K, runs, resolve_seed(seed)), as_calculator(calc, atoms)
    structure = as_atoms(atoms).copy()
    check_calculator(options["calc"], structure.symbols.species())
    run_options = AnnealOptions(sweeps, precision, most_sweeps, quench, options)
    anneals, error = run_anneals(structure, run_options, starts, executor, progress)
    if anneals is not None and not isinstance(error, KeyboardInterrupt):
        return anneals
    assert error is not None
    vars(error)["result"] = anneals
    raise error
