"""`fit_migration_model`: from a potential to interactions, NEB barriers and vacancy formation energies."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from ase import Atoms

from sroase.calculators.catalogue import as_calculator
from sroase.calculators.checks import check_calculator
from sroase.core.docstrings import insert_shared_arguments
from sroase.core.errors import CalculationError, InputError
from sroase.core.progress import Progress, as_progress, create_progress_counter
from sroase.core.types import CalculatorLike, DatabaseLike, ExecutorLike
from sroase.core.validation import resolve_seed, validate_choice, validate_integer
from sroase.core.warning import attach_warnings, warn
from sroase.dynamics.backends import create_evaluator
from sroase.dynamics.neb import relax_band
from sroase.execution.batch import run_tasks
from sroase.execution.database import LabelStore
from sroase.execution.executors import open_executor
from sroase.execution.label import Label
from sroase.execution.method import LabelMethod
from sroase.execution.task import Task
from sroase.fitting.fit import FIT_SITE_COUNT
from sroase.fitting.fit_result import get_potential_provenance
from sroase.fitting.lattice_constant import find_lattice_constant
from sroase.kinetics.geometry import LATTICE_CONSTANTS, JumpLattice, get_jump_environments
from sroase.kinetics.model import MigrationModel
from sroase.kinetics.regression import FOLD_COUNT, JumpSample, fit_environment
from sroase.kinetics.walk import build_random_cell, build_rate_tables, create_swap_sampler
from sroase.lattice.build import build_lattice
from sroase.lattice.tiling import choose_repeats
from sroase.models.interactions import PairInteractions
from sroase.models.nimm import compute_kT
from sroase.properties.point_defects.run import site_energies
from sroase.structure.composition import VACANCY, CompositionLike, parse_composition
from sroase.structure.sites import encode_site_species, set_types
from sroase.workflows.predict.run import predict

PATH_COUNT = 300

_SWEEPS_PER_CELL = 30
_MIN_LOCAL_FRACTION = 0.1  # Around a jump. A rarer solute would appear in too few paths to be fitted.
_MAX_FAILED_FRACTION = 0.5
_VACANCY_SITE_COUNT = 80


@dataclass(frozen=True, eq=False)
class JumpTask(Task):
    """The atom ``atom_index`` jumps by ``jump_vector``, in angstrom."""

    atom_index: int
    jump_vector: np.ndarray

    def get_key_fields(self) -> dict[str, object]:
        return {"atom_index": self.atom_index, "jump_vector": (self.jump_vector.round(6) + 0.0).tolist()}


class JumpCalculation:
    """Calculates the barrier of a `JumpTask`. A path that fails is stored too, since it would fail again."""

    cache_key = "sroase.workflows.migration.JumpCalculation"

    def identity(self) -> dict[str, object]:
        """The cache key. Increase the version when the results change."""
        return {"version": 1}

    def __call__(self, task: JumpTask) -> Label:
        evaluator = create_evaluator(task.atoms.calc, threaded=False)
        try:
            path = relax_band(task.atoms, evaluator, task.atom_index, task.jump_vector)
        except CalculationError as error:
            return Label(task.atoms, {}, "unstable", str(error))
        finally:
            evaluator.close()
        values = {"barrier": path.barrier, "energy_change": path.energy_change, "force_calls": float(path.force_calls)}
        return Label(task.atoms, values, data={"energies": path.energies.tolist()})


def _draw_jumps(
    cell: Atoms, lattice: JumpLattice, model: MigrationModel, temperature_K: float, count: int, rng: np.random.Generator
) -> list[JumpSample]:
    """Jumps into site 0, evenly over the species and the jump classes, in random and in equilibrium cells."""
    K, classes = len(model.species), get_jump_environments(lattice.name).classes
    types = encode_site_species(cell, lattice.shells.sites, model.species)
    sampler = create_swap_sampler(cell, lattice.shells, model, rng) if K > 1 else None
    excess_fractions = np.maximum(_MIN_LOCAL_FRACTION - np.array([*model.composition.values()]), 0)
    samples = []
    for index in range(count):
        if sampler is not None and rng.random() < 0.5:
            sampler.run_verified_trials(compute_kT(temperature_K), _SWEEPS_PER_CELL * len(cell))
            cell_types = sampler.types.copy()
        else:
            cell_types = rng.permutation(types)
        jump = int(rng.choice(np.flatnonzero(classes == index // K % (classes.max() + 1))))
        source = lattice.neighbors[0, jump]
        near_sites = np.unique(lattice.neighbors[[0, source]])
        solutes = np.searchsorted(excess_fractions.cumsum(), rng.random(len(near_sites)), side="right")
        cell_types[near_sites] = np.where(solutes < K, solutes, cell_types[near_sites])
        cell_types[source] = index % K
        samples.append(JumpSample(cell_types, 0, jump))
    return [samples[index] for index in rng.permutation(count)]


def _create_task(cell: Atoms, lattice: JumpLattice, species: Sequence[str], sample: JumpSample) -> JumpTask:
    atoms = Atoms(np.array(species)[sample.types], cell.positions, cell=cell.cell, pbc=True)[1:]
    return JumpTask(atoms, int(lattice.neighbors[0, sample.jump]) - 1, -lattice.jump_vectors[sample.jump])


def _select_converged(samples: Sequence[JumpSample], labels: Sequence[Label]) -> list[JumpSample]:
    if failures := [label.reason for label in labels if not label.ok]:
        cause = Counter(reason.partition(":")[0].rstrip(".") for reason in failures).most_common(1)[0][0]
        message = f"{len(failures)} of {len(labels)} NEB paths failed. The most frequent cause: {cause}."
        if len(failures) > _MAX_FAILED_FRACTION * len(labels):
            raise CalculationError(f"{message} Check that the potential makes this lattice stable at 0 K.")
        warn(f"{message} They are left out of the fit, which may bias the barriers.")
    return [
        sample._replace(barrier=label["barrier"], energy_change=label["energy_change"])
        for sample, label in zip(samples, labels, strict=True)
        if label.ok
    ]


@attach_warnings
@insert_shared_arguments
def fit_migration_model(
    composition: CompositionLike,
    calc: CalculatorLike,
    *,
    temperature_K: float,
    lattice: str = "fcc",
    a: float | None = None,
    c: float | None = None,
    interactions: PairInteractions | None = None,
    path_count: int = PATH_COUNT,
    size: int | Sequence[int] | None = None,
    attempt_frequency_THz: float | Mapping[str, float] = 10.0,
    vacancy_concentration: float | None = None,
    vacancy_formation_energy: float | None = None,
    seed: int | None = None,
    database: DatabaseLike = None,
    executor: ExecutorLike = None,
    progress: Progress | None = None,
) -> MigrationModel:
    """Fit a `MigrationModel` to climbing-image NEB barriers of a potential.

    Half of the jumps are in random cells, and half in cells with the equilibrium order. A path that fails, or whose
    end state is unstable, is reported and left out.

    Args:
        composition: A formula such as ``"CoCrNi"``, or a dict of amounts.
        calc: An ASE calculator, or anything that `get_calculator` takes.
        temperature_K: The temperature of the interactions and of the ordered cells, near that of the treatments.
        lattice: ``"fcc"``, ``"bcc"`` or ``"hcp"``. Default: ``"fcc"``.
        a, c: Lattice constants in angstrom. Default: those of the random alloy on the potential at 0 K.
        interactions: `PairInteractions` or a dict of V. Default: the pairs that `predict` gives at ``temperature_K``.
        path_count: The number of NEB paths. Default: 300. A pure metal needs one, or two on hcp.
        size: The unit cells along each axis of the NEB cell. Default: about 250 sites.
        attempt_frequency_THz: One number, or a dict by species. Default: 10.
        vacancy_concentration: A fixed fraction of vacant sites. Default: equilibrium vacancies.
        vacancy_formation_energy: In eV. Default: the distribution that `site_energies` gives in an equilibrium cell.
        seed: An integer that makes the run repeatable. Default: one is drawn, or 1 with a ``database``.
        {database}
        {executor}
        {progress}

    Returns:
        The `MigrationModel`, with its ``cross_validated_error`` in eV and the barriers in ``diagnostics``.

    Example:
        >>> import sroase as sro
        >>> model = sro.fit_migration_model("Ni", "Onat2014", temperature_K=1000, executor=1)
        >>> round(model.barriers["Ni"], 1)
        0.8
    """
    fractions, calc = parse_composition(composition), as_calculator(calc)
    species, report = tuple(fractions), as_progress(progress)
    if VACANCY in fractions:
        raise InputError("composition must not contain X: the fit adds its own vacancy.")
    if a is None and c is not None:
        raise InputError("c was given without a. Give both, or neither.")
    check_calculator(calc, species)
    compute_kT(temperature_K)
    seed = resolve_seed(1 if seed is None and database is not None else seed)
    rng, store = np.random.default_rng(seed), LabelStore.from_database(database)
    unit = build_lattice(validate_choice("lattice", lattice, LATTICE_CONSTANTS), 1, fractions, a=a, c=c)
    kind_count = len(species) * (get_jump_environments(lattice).classes.max() + 1)
    path_count = validate_integer("path_count", path_count, FOLD_COUNT * kind_count) if len(species) > 1 else kind_count
    size = choose_repeats(unit, len(unit), FIT_SITE_COUNT) if size is None else size
    needs_formation_energies = vacancy_concentration is None and vacancy_formation_energy is None
    # The placeholder energies let all other arguments be validated before the calculations start.
    model = MigrationModel(
        interactions,
        barriers=dict.fromkeys(species, 1.0),
        attempt_frequency_THz=attempt_frequency_THz,
        vacancy_concentration=vacancy_concentration,
        vacancy_formation_energy=1.0 if needs_formation_energies else vacancy_formation_energy,
        lattice=lattice,
        composition=fractions,
    )
    site_count = len(build_lattice(lattice, size, fractions))
    cell_fractions = parse_composition({symbol: max(x, 2 / site_count) for symbol, x in fractions.items()})
    window_energies = dict.fromkeys(species, dict.fromkeys(species, 1.0))
    trial_lattice = JumpLattice(build_lattice(lattice, size, fractions), model.shell_count)
    build_rate_tables(replace(model, window_energies=window_energies), species, trial_lattice)
    work: dict[str, Any] = {"seed": seed, "database": store, "progress": progress}
    with open_executor(executor) as pool:
        if interactions is None and len(species) > 1:
            options: dict[str, Any] = {"temperature_K": temperature_K, "lattice": lattice, "a": a, "c": c}
            options["many_body"] = False  # Triplets make each hop about ten times slower.
            model = replace(model, interactions=predict(fractions, calc, executor=pool, **options, **work).interactions)
        if a is None:
            report("lattice constant", 0, None)
            constant = find_lattice_constant(lattice, size, cell_fractions, calc, seed)
            a, c = constant.a, constant.c
        model = replace(model, lattice_constants={"a": a} | ({} if c is None else {"c": c}))
        cell = build_random_cell(model, lattice, size, cell_fractions, rng)
        jump_lattice = JumpLattice(cell, model.shell_count)
        samples = _draw_jumps(cell, jump_lattice, model, temperature_K, path_count, rng)
        tasks = [_create_task(cell, jump_lattice, species, sample) for sample in samples]
        advance = create_progress_counter(progress, "NEB paths", len(tasks))
        converged = _select_converged(
            samples, run_tasks(LabelMethod(calc, JumpCalculation()), tasks, store, pool, advance=advance)
        )
        if needs_formation_energies:
            if len(species) > 1:
                sampler = create_swap_sampler(cell, jump_lattice.shells, model, rng)
                sampler.run_verified_trials(compute_kT(temperature_K), 10 * _SWEEPS_PER_CELL * len(cell))
                set_types(cell, jump_lattice.shells.sites, species, sampler.types)
            vacancies = site_energies(cell, VACANCY, calc, budget=_VACANCY_SITE_COUNT, executor=pool, **work)
            if not len(energies := vacancies.energies[~vacancies.moved & (vacancies.energies > 0)]):
                raise CalculationError("No site has a stable vacancy. Give vacancy_formation_energy.")
            model = replace(model, vacancy_formation_energy=energies.round(4).tolist())
    diagnostics = {"temperature_K": temperature_K, "seed": seed, "failed_path_count": len(samples) - len(converged)}
    return fit_environment(
        replace(model, diagnostics=get_potential_provenance(calc, species) | diagnostics), cell, converged
    )
