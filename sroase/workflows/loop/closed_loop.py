"""The closed loop: fit a surrogate, design candidates, verify them with the calculator, and repeat."""

from collections import deque
from collections.abc import Generator, Iterator, Mapping
from contextlib import closing
from itertools import islice
from typing import Any, Unpack

import numpy as np
import torch

from sroase.core.docstrings import insert_shared_arguments
from sroase.core.progress import Progress, as_progress, create_progress_counter
from sroase.core.run import Runner
from sroase.core.types import CalculatorLike, DatabaseLike, ExecutorLike, StructureLike
from sroase.core.validation import validate_choice, validate_integer
from sroase.core.warning import warn
from sroase.design.designer import DesignOptions, commit_design
from sroase.design.gradient.descent import GradientSettings
from sroase.design.gradient.property import PROPERTY_DESCENT_STEPS, Tolerance
from sroase.design.gradient.property_loss import PropertyLoss
from sroase.execution.executors import check_executor, open_executor
from sroase.execution.method import PropertyFunction, resolve_calculator
from sroase.order.soft import SoftCounter
from sroase.structure.composition import CompositionLike
from sroase.structure.conversion import as_atoms
from sroase.surrogate.model import MIN_TRAINING_LABELS, MODELS, Surrogate, build_default_descriptor
from sroase.surrogate.targets import PropertyTargets, choose_decimal_digits, get_unit_and_tolerance
from sroase.surrogate.threads import limit_to_one_thread
from sroase.workflows.loop.result import LoopResult
from sroase.workflows.loop.training import ConfigurationSpace
from sroase.workflows.loop.training_data import TrainingData, Trial, get_target_names

_MAX_EXPLORATION_FRACTION = 0.35  # Fraction of the evaluations.
_MAX_INITIAL_FAILURES = 12  # The run stops after this many failures without a valid label.
_MAX_STALLED_DESIGNS, _MAX_STALLED_BATCHES = 16, 3
_MAX_TRAINING_LABELS = 1000


@insert_shared_arguments
class ClosedLoop(Runner):
    """Closed-loop design for target properties: a surrogate proposes candidates, and the calculator verifies them.

    The loop starts from the labels of this cell in ``database``, and explores until it has enough to train on. Each
    step then fits a surrogate and verifies a batch of candidates: half from gradient descent, and half from a few swaps
    on the best structure. ``atoms`` is changed in place. After a run, even an interrupted one, it holds the best
    verified structure, and ``result`` describes it.

    Args:
        {atoms}
        {composition}
        targets: Target value of each property; one may be ``"max"`` or ``"min"``. A property is a name, such as
            ``"C11"`` (GPa), ``"stacking_fault"`` (mJ/m2) or ``"energy"`` (eV/atom), or a function that receives atoms
            with ``calc`` attached and returns a number.
        calc: An ASE calculator, any argument of `get_calculator`, or a function of atoms that returns a dict with the
            target names as keys. Default: the calculator attached to ``atoms``.
        {database}
        {executor}
        {timeout}
        batch: Structures calculated per step. The design depends on it, but not on the worker count. Default: 4.
        model: The surrogate model, ``"gp"`` (the default) or ``"mlp"``, as in `Surrogate.fit`.
        shells: Number of shells in the descriptor. Default: those within two bond lengths.
        {settings}
        {progress}
        {seed}
        {pinned}
        {logfile}
        {trajectory}
        {shell_options}

    Example:
        >>> import sroase as sro
        >>> atoms = sro.build_lattice("fcc", (1, 1, 2), "CuNi", a=3.55)
        >>> loop = sro.ClosedLoop(atoms, "CuNi", {"C44": 115.0}, "EMT", executor=1, batch=1, seed=1)
        >>> loop.run(tol=5.0), abs(loop.result["C44"] - 115) < 5
        (True, True)
    """

    def __init__(
        self,
        atoms: StructureLike,
        composition: CompositionLike,
        targets: Mapping[Any, float | str],
        calc: CalculatorLike | PropertyFunction | None = None,
        *,
        database: DatabaseLike = None,
        executor: ExecutorLike = None,
        timeout: float | None = None,
        batch: int = 4,
        model: str = "gp",
        shells: int | None = None,
        settings: Mapping[str, Any] | None = None,
        progress: Progress | None = None,
        **options: Unpack[DesignOptions],
    ) -> None:
        site_options: dict[str, Any] = dict(options)
        super().__init__(
            as_atoms(atoms), **{name: site_options.pop(name, None) for name in ("seed", "logfile", "trajectory")}
        )
        named_targets = isinstance(targets, Mapping) and dict(
            zip(get_target_names(targets), targets.values(), strict=True)
        )
        self._targets = PropertyTargets(named_targets or targets)
        check_executor(executor, timeout)
        self.executor, self.timeout, self.progress = executor, timeout, as_progress(progress)
        self.batch, self.model = validate_integer("batch", batch, 1, 1000), validate_choice("model", model, MODELS)
        configuration_space = ConfigurationSpace(self.atoms, composition, shells, **site_options)
        self._training_data = TrainingData(
            configuration_space, targets, resolve_calculator(self.atoms, calc), settings, database
        )
        self._sites, self._rng = configuration_space.sites, np.random.default_rng([self.seed, 1])
        self._descriptor = build_default_descriptor(self.model, composition, len(self._sites.shells))
        self._counter = SoftCounter(self._sites.shells)
        self._features: dict[Trial, np.ndarray] = {}
        self._cached_surrogate: tuple[int, Surrogate] | None = None
        self._stage, self._termination, self._stalled_designs, self._stalled_batches = "start", "unfinished", 0, 0
        self._reference_values: dict[str, float] = {}  # The best values at the last significant improvement.
        self._warnings: tuple[str, ...] = ()
        self._training_data.load()

    @property
    def evaluations(self) -> int:
        """The number of structures that this loop has calculated, summed over its runs."""
        return self._training_data.evaluation_count

    def _get_value_table(self) -> np.ndarray:
        return np.array([trial.values for trial in self._training_data.valid_trials]).reshape(
            -1, len(self._targets.names)
        )

    def _get_tolerances(self) -> np.ndarray:
        table = self._get_value_table()
        return self._targets.get_tolerances(table.std(axis=0) if len(table) else np.full(table.shape[1], np.nan))

    def _rank_trials(self) -> list[Trial]:
        valid_trials = self._training_data.valid_trials
        return [
            valid_trials[index] for index in self._targets.rank_rows(self._get_value_table(), self._get_tolerances())
        ]

    def _get_best_values(self) -> dict[str, float]:
        values = next((trial.values for trial in self._rank_trials()), np.full(len(self._targets.names), np.nan))
        return dict(zip(self._targets.names, values.tolist(), strict=True))

    def _compute_score(self, values: Mapping[str, float]) -> tuple[float, float]:
        """Return the error and the maximized objective, both in units of the tolerances."""
        row, tol = np.array([*values.values()]), self._get_tolerances()
        return float(self._targets.get_scaled_error(row, tol)), float(self._targets.sense @ (row / (tol + 1e-30)))

    def converged(self) -> bool:
        """Return whether the verified values are within tolerance and any extremum has stopped improving."""
        return self._compute_score(self._get_best_values())[0] <= 1 and (
            self._termination != "unfinished" or not self._targets.sense.any()
        )

    @property
    def surrogate(self) -> Surrogate | None:
        """The surrogate fitted to all valid labels so far, or None if there are too few."""
        trials = self._training_data.valid_trials
        if len(trials) < MIN_TRAINING_LABELS:
            return None
        if self._cached_surrogate is None or self._cached_surrogate[0] != len(trials):
            training_trials = (
                trials if len(trials) <= _MAX_TRAINING_LABELS else self._rank_trials()[:_MAX_TRAINING_LABELS]
            )
            if new_trials := [trial for trial in training_trials if trial not in self._features]:
                rows = self._descriptor.of_types(np.array([trial.types for trial in new_trials]), self._counter)
                self._features.update(zip(new_trials, rows, strict=True))
            values = dict(
                zip(self._targets.names, np.array([trial.values for trial in training_trials]).T, strict=True)
            )
            features, coordination = (
                np.array([self._features[t] for t in training_trials]),
                self._sites.shells.coordination,
            )
            surrogate = Surrogate(self._descriptor, features, values, coordination, model=self.model, seed=self.seed)
            surrogate.left_out = len(self._training_data.trials) - len(trials)
            surrogate.shell_options = self._training_data.configuration_space.shell_options
            self._cached_surrogate = len(trials), surrogate
        return self._cached_surrogate[1]

    @limit_to_one_thread()
    def _design_candidates(self, count: int) -> list[Trial]:
        """Return up to ``count`` new candidates that the surrogate predicts to meet the targets."""
        surrogate, ranked = self.surrogate, self._rank_trials()
        assert surrogate is not None
        loss = PropertyLoss(self._sites, self._counter, surrogate, self._targets, trust=1.0)
        gradient_count = (count + len(self._training_data.trials) % 2) // 2
        starts: list[tuple[np.ndarray, np.ndarray | None]] = []
        if gradient_count:
            (descent_types,) = deque(
                loss.iter_descent(GradientSettings(steps=PROPERTY_DESCENT_STEPS), self._rng, gradient_count), maxlen=1
            )
            starts += [(loss.anneal(types, self._rng), None) for types in descent_types]
        parents = [ranked[index // 2 % len(ranked)] for index in range(count - gradient_count)]
        trials, excluded = [], set(self._training_data.evaluated_keys)
        for start, verified_values in starts + [(parent.types, parent.values) for parent in parents]:
            types = [
                start,
                *loss.iter_swap_moves(start, self._rng, verified_values=verified_values, excluded=excluded),
            ][-1]
            if types.tobytes() not in excluded:
                excluded.add(types.tobytes())
                start_values, final_values = loss.predict_values(np.array([start, types]))
                errors = surrogate.errors(torch.from_numpy(self._descriptor.of_types(types[None], self._counter)))[0]
                origin, predicted = (
                    ("gradient", final_values)
                    if verified_values is None
                    else ("swap", verified_values + final_values - start_values)
                )
                trials.append(Trial(types, origin, predicted, errors))
        return trials

    def _update_stall_state(self, trials: list[Trial]) -> bool:
        """Record a verified batch, and return whether the search has stalled."""
        error, objective = self._compute_score(self._get_best_values())
        reference_error, reference_objective = self._compute_score(self._reference_values)
        # Far from the target, the improvement must be at least 10 % of the remaining error.
        has_improved = reference_error - error > max(1, 0.1 * error) or (
            error <= 1 and (reference_error > 1 or objective - reference_objective > 1)
        )
        if has_improved:
            self._reference_values, self._stalled_designs, self._stalled_batches = self._get_best_values(), 0, 0
            return False
        self._stalled_designs += len(trials)
        self._stalled_batches += 1
        # Continue while a prediction is within two standard deviations of meeting the targets.
        tol = self._get_tolerances()
        is_within_uncertainty = error > 1 and any(
            self._targets.get_scaled_error(trial.predicted, tol + 2 * trial.errors) <= 1
            for trial in trials
            if trial.predicted is not None and trial.errors is not None
        )
        at_limit = self._stalled_designs >= _MAX_STALLED_DESIGNS and self._stalled_batches >= _MAX_STALLED_BATCHES
        return at_limit and not is_within_uncertainty

    def _iter_steps(self, evaluations: int) -> Generator[None, None, None]:
        training_data, max_evaluations = self._training_data, self.evaluations + evaluations
        alpha_count = len(self._sites.shells) * len(self._sites.species) * (len(self._sites.species) - 1) // 2
        exploration_count = max(
            MIN_TRAINING_LABELS + 1, min(max(12, 2 * alpha_count), round(_MAX_EXPLORATION_FRACTION * evaluations))
        )
        explorer = training_data.configuration_space.iter_diverse_types(self.seed, training_data.evaluated_keys)
        self._reference_values, self._stalled_designs, self._stalled_batches = self._get_best_values(), 0, 0
        advance = create_progress_counter(self.progress, "evaluations", evaluations)
        with open_executor(self.executor, self.timeout) as executor:
            while not self.converged() and self._termination == "unfinished" and self.evaluations < max_evaluations:
                count, trials = min(self.batch, max_evaluations - self.evaluations), []
                if (
                    len(training_data.valid_trials) > MIN_TRAINING_LABELS
                    and len(training_data.trials) >= exploration_count
                ):
                    trials = self._design_candidates(count)
                self._stage = "design" if trials else "explore"
                trials = trials or [Trial(types, "explore") for types in islice(explorer, count)]
                if not trials:
                    self._termination = "exhausted"
                    break
                training_data.verify(trials, executor, advance)
                if self._stage == "explore":
                    self._reference_values = self._get_best_values()
                    failures = [trial.status == "failed" for trial in training_data.trials]
                    if not training_data.valid_trials and len(failures) >= _MAX_INITIAL_FAILURES * (
                        1 if all(failures) else 3
                    ):
                        self._termination = "failed"
                elif self._update_stall_state(trials):
                    self._termination = "out of reach"
                yield
        if (
            not self.converged()
            and (self._termination in ("out of reach", "failed") or not training_data.valid_trials)
            and evaluations
        ):
            self._warnings = (self._describe_nonconvergence(),)
            warn(*self._warnings)

    def _describe_nonconvergence(self) -> str:
        trials, table, verified = self._training_data.trials, self._get_value_table(), self._get_best_values()
        if not trials:
            return "No structure has been verified yet. Run with `evaluations` above zero."
        if not len(table):
            first_failure = f"{trials[0].status}: {trials[0].reason.rstrip('.')}"
            return f"None of {len(trials)} structures could be verified. The first was marked {first_failure}."
        if self._compute_score(verified)[0] <= 1:
            return "The run ended while the value was still improving. Run again, or increase `evaluations`."
        descriptions = []
        for (name, target_value), tol, column in zip(
            self._targets.as_dict().items(), self._get_tolerances(), table.T, strict=True
        ):
            if not isinstance(target_value, str) and abs(verified[name] - target_value) > tol:
                closest, low, high = (
                    f"{x:.{choose_decimal_digits(tol)}f}" for x in (verified[name], column.min(), column.max())
                )
                unit = f" {get_unit_and_tolerance(name)[0]}".rstrip()
                descriptions.append(f"{name} = {target_value:g}{unit} (closest {closest}, range seen {low} to {high})")
        unmet_targets = " and ".join(descriptions)
        if len(descriptions) < len(verified):
            unmet_targets += " together with the other targets"
        if self._termination == "out of reach":
            return f"Out of reach in this cell, based on {len(table)} verified structures: {unmet_targets}."
        if self._termination == "exhausted":
            return f"No new structure was found in this cell, and none has {unmet_targets}. Use a larger cell or `tol`."
        return f"The run ended before it reached {unmet_targets}. Run again, or increase `evaluations`."

    def _get_status(self) -> dict[str, Any]:
        return {"stage": self._stage, "evaluations": self.evaluations, **self._get_best_values()}

    def _commit(self) -> None:
        for best in self._rank_trials()[:1]:
            record = {
                "target": self._targets.as_dict(),
                "verified": self._get_best_values(),
                "converged": self.converged(),
            }
            commit_design(self, self._sites, best.types, record)

    def _start_run(
        self, tol: Tolerance, evaluations: int, steps: int | None, *, commit_each_step: bool
    ) -> Iterator[bool]:
        self._targets.set_tolerance(tol)
        evaluations = validate_integer("evaluations", evaluations, 0)
        self._training_data.check_calculator()
        self._training_data.load()
        self._termination, self._warnings = "unfinished", ()

        def iter_convergence() -> Iterator[bool]:
            with closing(
                self._iter_steps(evaluations)
            ) as step_iterator:  # Shuts down the workers, even after an exception.
                yield from (
                    self.converged()
                    for _ in self._iter_run_loop(step_iterator, steps, commit_each_step=commit_each_step)
                )

        return iter_convergence()

    def irun(self, tol: Tolerance = None, evaluations: int = 100, steps: int | None = None) -> Iterator[bool]:
        """Run as a generator that yields, after each step, whether the loop has converged."""
        return self._start_run(tol, evaluations, steps, commit_each_step=True)

    def run(self, tol: Tolerance = None, evaluations: int = 100, steps: int | None = None) -> bool:
        """Design and verify until the targets are met. An unreachable target ends the run early, with a warning.

        Args:
            tol: A number or a dict by name, in the unit of the property. Default: 0.5 GPa, 1 mJ/m2, 1 meV/atom, or for
                a function one tenth of its standard deviation. An extremum has converged when 16 consecutive designs
                improve it by less than ``tol``.
            evaluations: Maximum number of new structures to calculate. Default: 100.
            steps: Maximum number of batches. Default: no limit.

        Returns:
            Whether the best structure is within ``tol`` of the targets. `result` has the details.
        """
        deque(self._start_run(tol, evaluations, steps, commit_each_step=False), maxlen=0)
        return self.converged()

    @property
    def result(self) -> LoopResult:
        """The targets, the verified values, their observed ranges, and all trials."""
        valid_trials, converged = self._rank_trials(), self.converged()
        return LoopResult(
            atoms=self.atoms,
            relaxed=valid_trials[0].relaxed if valid_trials else None,
            targets=self._targets.as_dict(),
            values=self._get_best_values(),
            tol=dict(zip(self._targets.names, self._get_tolerances().tolist(), strict=True)),
            status="converged"
            if converged
            else self._termination
            if valid_trials or not self._training_data.trials
            else "failed",
            reason="" if converged else self._describe_nonconvergence(),
            evaluations=self.evaluations,
            trials=list(self._training_data.trials),
            surrogate=self.surrogate,
            seed=self.seed,
            warnings=self._warnings,
        )
