"""Design for a property on 108 atoms of CoCrNi with Wang2023, with each result recalculated by ElasticFilter.

Run: python benchmarks/closed_loop.py [targets] [search] [surrogates] [workers]; by default, all four. They take about
1, 4, 6 and 1 minutes. Only 'workers' is timed, and it needs two idle cores. Exits with 1 if a target is missed.
"""

import os

os.environ.setdefault("OMP_NUM_THREADS", "1")

import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np

import sroase as sro
from sroase.core.table import Table

CALC = sro.get_calculator("Wang2023")
TARGETS = [("C11", 242), ("C11", 246), ("C11", 252), ("C11", 256), ("C44", 79), ("C44", 90)]
TOLERANCE_GPA, SEEDS = 0.5, (1, 2, 3)
MIN_R2 = {"energy": 0.98, "C44": 0.9, "C11": 0.7}


def build_cell():
    return sro.build_lattice("fcc", 3, "CoCrNi", a=3.56)


def build_random_cells(count, seed):
    rng = np.random.default_rng(seed)
    cells = [build_cell() for _ in range(count)]
    for atoms in cells:
        atoms.symbols = rng.permutation(["Co", "Cr", "Ni"] * 36)
    return cells


def run_closed_loop(name, value, seed, evaluations, database=None):
    """Return the finished loop, and the recalculated property of its structure."""
    loop = sro.ClosedLoop(build_cell(), "CoCrNi", {name: value}, CALC, database=database, executor=1, seed=seed)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sro.SROWarning)
        loop.run(TOLERANCE_GPA, evaluations)
    return loop, sro.ElasticFilter(loop.atoms, calc=sro.get_calculator("Wang2023")).run().info[name]


def check_targets():
    """Six feasible targets, then the paper's two, all on one database."""
    rows = []
    with tempfile.TemporaryDirectory() as directory:
        for name, value in [*TARGETS, ("C11", 220), ("C11", 280)]:
            loop, recalculated = run_closed_loop(name, value, 1, 100, Path(directory, "labels.db"))
            rows.append([name, value, recalculated, loop.evaluations, loop.result.status, *loop.result.ranges[name]])
    evaluation_count = sum(row[3] for row in rows[:6])
    header = ["property", "target", "measured", "evaluations", "status", "minimum", "maximum"]
    print(
        Table(
            header, rows, "Targets on one database", [f"The first six took {evaluation_count} evaluations."], digits=2
        )
    )
    within_tolerance = [abs(row[2] - row[1]) <= TOLERANCE_GPA for row in rows]
    return (
        all(within_tolerance[:6])
        and evaluation_count <= 150
        and all(within_tolerance[index] or rows[index][4] == "out of reach" for index in (6, 7))
    )


def compare_random_search():
    """Each target from an empty database, compared with the best of as many random cells."""
    random_labels = [sro.label(build_random_cells(60, seed), CALC, executor=1) for seed in SEEDS]
    rows, passed = [], True
    for name, value in TARGETS:
        runs = [run_closed_loop(name, value, seed, 60) for seed in SEEDS]
        errors = [abs(recalculated - value) for _, recalculated in runs]
        best_random_errors = [min(abs(label[name] - value) for label in labels) for labels in random_labels]
        counts = ", ".join(str(loop.evaluations) for loop, _ in runs)
        rows.append([name, value, counts, max(errors), ", ".join(f"{error:.2f}" for error in best_random_errors)])
        passed &= max(errors) <= TOLERANCE_GPA
    header = ["property", "target", "evaluations", "largest error", "closest of 60 random cells"]
    print(Table(header, rows, f"From an empty database, for the seeds {SEEDS}", digits=2))
    return passed


def compare_surrogates():
    """Cross-validated R2 on 100 labels, and the fraction of independent labels within two predicted errors."""
    training_sets = [sro.training_set(build_cell(), "CoCrNi", CALC, count=100, executor=1, seed=seed) for seed in SEEDS]
    descriptors = {
        "4 shells, triplets": sro.Descriptor("CoCrNi", 4),
        "4 shells": sro.Descriptor("CoCrNi", 4, triplets=False),
        "2 shells": sro.Descriptor("CoCrNi", 2, triplets=False),
    }
    rows, passed = [], True
    for model in ("gp", "mlp"):
        for title, descriptor in descriptors.items():
            fits = [
                sro.Surrogate.fit(labels, list(MIN_R2), model=model, descriptor=descriptor) for labels in training_sets
            ]
            scores = np.array([[*fit.r2.values()] for fit in fits])
            pairs = [(fits[0].predict(label.atoms), label["C11"]) for label in training_sets[1] + training_sets[2]]
            coverage = np.mean(
                [abs(prediction["C11"] - expected) <= 2 * prediction.error("C11") for prediction, expected in pairs]
            )
            score_ranges = [f"{low:.3f} to {high:.3f}" for low, high in zip(scores.min(0), scores.max(0), strict=True)]
            rows.append([model, title, *score_ranges, np.mean([fit.rmse["C11"] for fit in fits]), coverage])
            if model == "gp" and descriptor.triplets:
                passed = bool((scores >= list(MIN_R2.values())).all())
    header = ["model", "descriptor", *MIN_R2, "C11 rms (GPa)", "within 2 errors"]
    print(Table(header, rows, f"Cross-validated R2 on 100 labels, for the seeds {SEEDS}", digits=2))
    return passed


def measure_worker_scaling():
    """Wall time for 120 labels into a database, including process startup."""
    cells, seconds, values = build_random_cells(120, 1), [], []
    for count in (1, 2):
        start = time.perf_counter()
        with tempfile.TemporaryDirectory() as directory, sro.LocalExecutor(count) as executor:
            labels = sro.label(cells, CALC, database=Path(directory, "labels.db"), executor=executor)
        seconds.append(time.perf_counter() - start)
        values.append([label.values for label in labels])
    ratio = seconds[0] / seconds[1]
    is_identical = values[0] == values[1]
    print(f"120 labels: {seconds[0]:.1f} s on one worker, {seconds[1]:.1f} s on two: {ratio:.2f} times as fast")
    print(f"The labels are {'identical' if is_identical else 'NOT identical'}.")
    return is_identical and ratio >= 1.7


if __name__ == "__main__":
    parts = {
        "targets": check_targets,
        "search": compare_random_search,
        "surrogates": compare_surrogates,
        "workers": measure_worker_scaling,
    }
    if unknown := set(sys.argv[1:]) - set(parts):
        sys.exit(f"Unknown part {unknown.pop()}. Choose from: {', '.join(parts)}.")
    sys.exit(0 if all([parts[name]() for name in sys.argv[1:] or parts]) else 1)  # noqa: C419 - run every part
