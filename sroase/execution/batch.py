"""Parallel execution of tasks, with deduplication and storage of each result on completion."""

from collections.abc import Callable, Sequence
from contextlib import closing, nullcontext
from dataclasses import replace
from functools import partial, reduce

from ase import Atoms

from sroase.core.types import ExecutorLike
from sroase.execution.database import LabelStore
from sroase.execution.executors import open_executor
from sroase.execution.label import Label
from sroase.execution.method import LabelMethod
from sroase.execution.parallel_map import describe_error, iter_completed
from sroase.execution.task import StructureTask, Task


def run_tasks(
    method: LabelMethod,
    tasks: Sequence[Task],
    store: LabelStore,
    executor: ExecutorLike,
    *,
    advance: Callable[[], object] | None = None,
    retry: bool = True,
) -> list[Label]:
    """Return the label of each task, from ``store`` or calculated by ``method``. Call ``advance`` once per task.

    A task that raises gets a failed label with the exception as its ``error``. The other tasks continue.
    """
    indices_by_key: dict[str, list[int]] = {}
    for index, task in enumerate(tasks):
        indices_by_key.setdefault(method.get_task_key(task), []).append(index)
    labels: dict[int, Label] = {}

    def assign_label(key: str, label: Label) -> None:
        for index in indices_by_key[key]:
            labels[index] = replace(
                label, atoms=tasks[index].atoms, reused=label.reused or index != indices_by_key[key][0]
            )
            if advance is not None:
                advance()

    pending_tasks = []
    for key, (index, *_) in indices_by_key.items():
        label = store.get(key)
        if label is None or (retry and label.status == "failed"):
            pending_tasks.append((key, tasks[index]))
        else:
            assign_label(key, label)
    with open_executor(executor if pending_tasks else 1) as active_executor:
        calculate = partial(method, threads=getattr(active_executor, "threads", 1))
        with closing(iter_completed(calculate, pending_tasks, active_executor)) as outcomes:
            for index, outcome in outcomes:
                (key, task), error = pending_tasks[index], outcome.error
                if error is None:
                    label = replace(outcome.result(), atoms=task.atoms)
                else:
                    label = Label(task.atoms, status="failed", reason=describe_error(error), error=error)
                store.put(key, method, label)
                assign_label(key, label)
    return [labels[index] for index in range(len(tasks))]


def label_with_method(
    method: LabelMethod,
    structures: Sequence[Atoms],
    store: LabelStore,
    executor: ExecutorLike,
    *,
    advance: Callable[[], object] | None = None,
    retry: bool = True,
) -> list[Label]:
    """Call `run_tasks` for a method whose only input is the structure."""
    return run_tasks(method, [*map(StructureTask, structures)], store, executor, advance=advance, retry=retry)


def label_with_methods(
    methods: Sequence[LabelMethod],
    structures: Sequence[Atoms],
    store: LabelStore,
    executor: ExecutorLike,
    *,
    advance: Callable[[], object] | None = None,
    retry: bool = True,
    timeout: float | None = None,
) -> list[Label]:
    """Return one label per structure with the values of all ``methods``. Each method's label is stored separately."""
    with open_executor(executor, timeout) if len(methods) > 1 or timeout else nullcontext(executor) as active_executor:
        labels_by_method = [
            label_with_method(
                method,
                structures,
                store,
                active_executor,
                advance=advance if method is methods[-1] else None,
                retry=retry,
            )
            for method in methods
        ]
    return [reduce(Label.merge, labels) for labels in zip(*labels_by_method, strict=True)]
