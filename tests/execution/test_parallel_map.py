import os
import shutil
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path

import ase.db
import pytest
from ase.build import bulk

import sroase as sro
from sroase.core.warning import warn
from sroase.execution.batch import run_tasks
from sroase.execution.database import LabelStore
from sroase.execution.method import LabelMethod
from sroase.execution.parallel_map import map_parallel
from sroase.execution.task import Task


def invert(number):
    if number == 4:
        warn("Four is large.")
    return 1 / number, os.getpid()


class UnpicklableError(Exception):
    def __init__(self, first, second):
        super().__init__(f"{first} and {second}")


def raise_unpicklable(_):
    raise UnpicklableError(1, 2)


@pytest.mark.parametrize("workers", [1, 2])
def test_map_propagates_results_warnings_and_errors(workers):
    reports = []
    with sro.LocalExecutor(1) as pool:
        executor = 1 if workers == 1 else pool
        with pytest.warns(sro.SROWarning, match="Four"):
            results = map_parallel(
                invert, [1, 4, 2], executor, progress=lambda *report: reports.append(report), stage="sums"
            )
        with pytest.raises(ZeroDivisionError):
            map_parallel(invert, [1, 0], executor)
        with pytest.raises((UnpicklableError, sro.CalculationError), match="1 and 2"):
            map_parallel(raise_unpicklable, [1], executor)
    assert [value for value, _ in results] == [1, 0.25, 0.5] and (results[0][1] == os.getpid()) == (workers == 1)
    assert reports == [("sums", done, 3) for done in range(4)]


@dataclass(frozen=True, eq=False)
class ScaledTask(Task):
    factor: float

    def get_key_fields(self):
        return {"factor": self.factor}


def test_task_key_includes_fields_and_failure_retains_exception():
    method = LabelMethod(sro.get_calculator("EMT"), lambda task: task.atoms.get_potential_energy() / float(task.factor))
    store, copper = LabelStore(), bulk("Cu")
    with ThreadPoolExecutor(1) as pool:
        full, half, duplicate, failed = run_tasks(method, [ScaledTask(copper, n) for n in (1, 2, 1, "x")], store, pool)
    assert half["value"] == full["value"] / 2 and duplicate.reused and not half.reused
    assert failed.status == "failed" and isinstance(failed.error, ValueError) and copper.calc is None


def test_released_fault_labels_are_reused(tmp_path):
    path = shutil.copy(Path(__file__).parents[1] / "data" / "labels-v1-faults.db", tmp_path / "labels.db")
    row_count = len(ase.db.connect(path))
    sro.stacking_fault(
        bulk("Cu", a=3.6), "EMT", energies="intrinsic", budget=1, relax_cell=False, database=path, executor=1
    )
    assert len(ase.db.connect(path)) == row_count == 2
