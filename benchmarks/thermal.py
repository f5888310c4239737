"""predict against MC/MD references from LAMMPS, on the cells of the references.

Run: python benchmarks/thermal.py PART [CASE ...], with PART one of: accuracy fit coverage scatter speed.
'accuracy' uses the default model, and 'fit' the thermal fit. Exits with 1 if a target is missed.
"""

import json
import sys
import time
import warnings
from pathlib import Path

import numpy as np

import sroase as sro
from sroase.structure.composition import parse_composition, round_species_counts

CASES = json.loads((Path(__file__).parents[1] / "tests/data/thermal.json").read_text())
# Maximum deviation in shells 1 and 2, beyond twice the error of the reference.
TOLERANCES = {"anneal": np.array([0.005, 0.01]), "thermal": np.array([0.02, np.inf])}
MIN_SPEEDUP = {"meam": 20, "eam": 1}
SEED_COUNT = 6


def load_calculator(case):
    potential = case["potential"]
    return sro.get_calculator(potential) if isinstance(potential, str) else sro.LAMMPS(**potential)


def build_random_cell(case, seed=1):
    atoms = sro.build_lattice(case["lattice"], case["size"], case["composition"], a=case["a"])
    fractions = parse_composition(case["composition"])
    atoms.symbols = np.random.default_rng(seed).permutation(
        np.repeat([*fractions], round_species_counts(fractions, len(atoms)))
    )
    return atoms


def time_prediction(case, seed=1, **options):
    """Return the prediction, and its CPU seconds on one core."""
    calc = load_calculator(case)
    conditions = {name: case[name] for name in ("temperature_K", "lattice", "size")}
    start = time.process_time()
    prediction = sro.predict(case["composition"], calc, seed=seed, executor=1, **conditions, **options)
    return prediction, time.process_time() - start


def compare_with_reference(case, order):
    """Return the deviation from the reference, its error and the reference's error, each (pairs, shells)."""
    rows = [(order[pair] - alpha, order.error(pair), case["stderr"][pair]) for pair, alpha in case["alpha"].items()]
    return np.swapaxes(rows, 0, 1)


def check_accuracy(name, case, model=None):
    prediction, seconds = time_prediction(case, model=model)
    difference, _, reference_errors = compare_with_reference(case, prediction.order)
    excess = np.maximum(abs(difference) - 2 * reference_errors, 0).max(axis=0)
    pair = [*case["alpha"]][abs(difference[:, 0]).argmax()]
    calls = prediction.interactions.diagnostics["force_calls"]
    print(f"{name}: {seconds:.0f} s, {calls} calls, a = {prediction.constant.a:.4f} for {case['a']}; pair {pair}")
    print(f"  {prediction.order[pair].round(3)} +/- {prediction.order.error(pair).round(3)} for {case['alpha'][pair]}")
    print(f"  beyond the reference's errors: {excess.round(4)}", *prediction.warnings, sep="\n  ")
    return (excess <= TOLERANCES[prediction.model]).all()


def check_thermal_fit(name, case):
    return check_accuracy(name, case, "thermal")


def check_fit_errors(name, case):
    """The fraction of the thermal fit's error bars that cover the reference."""
    runs = [
        compare_with_reference(case, time_prediction(case, seed, model="thermal")[0].order)
        for seed in range(SEED_COUNT)
    ]
    difference, errors, reference_errors = np.swapaxes(runs, 0, 1)
    covered = np.mean(abs(difference) <= 2 * np.hypot(errors, reference_errors))
    bias = abs(difference.mean(axis=0)).max(axis=0)
    standard_deviation = difference.std(axis=0).max(axis=0)
    error = errors.mean(axis=0).max(axis=0)
    print(f"{name}: {covered:.0%} of {difference.size} values within two errors")
    print(f"  maximum bias {bias.round(3)}, standard deviation {standard_deviation.round(3)}, error {error.round(3)}")
    return covered >= 0.9


def check_anneal_errors(name, case):
    """The fraction of a short anneal's error bars that cover the mean of many seeds."""
    runs = [
        compare_with_reference(case, time_prediction(case, seed, precision=0.01)[0].order)
        for seed in range(4 * SEED_COUNT)
    ]
    difference, errors, _ = np.swapaxes(runs, 0, 1)
    covered = np.mean(abs(difference - difference.mean(axis=0)) <= 2 * errors)
    print(f"{name}: {covered:.0%} of {difference.size} values within two errors")
    return covered >= 0.9


def run_lammps_sweeps(case, sweeps):
    """Yield alpha after each sweep of a standard script: fix npt, and fix atom/swap for each pair every 10 steps."""
    atoms = build_random_cell(case)
    calc = load_calculator(case)
    engine = calc.new_engine()
    kelvin = case["temperature_K"]
    ideal = atoms.copy()
    engine.load(atoms)
    types = sorted({calc.elements.index(symbol) + 1 for symbol in atoms.symbols})
    pairs = [(a, b) for a in types for b in types if a < b]
    trials = 10
    commands = ["mass * 58", "timestep 0.004", f"velocity all create {2 * kelvin} 1 mom yes"]
    commands += [f"fix md all npt temp {kelvin} {kelvin} 0.1 iso 0 0 1", "run 500 post no"]
    commands += [f"fix s{a}{b} all atom/swap 10 {trials} {a}{b} {kelvin} ke no types {a} {b}" for a, b in pairs]
    for line in commands:
        engine.run_command(line)
    for _ in range(sweeps):
        engine.run_command(f"run {10 * round(len(atoms) / trials / len(pairs))} post no")
        ideal.symbols = np.array(calc.elements)[engine.array("type")[np.argsort(engine.array("id"))] - 1]
        order = sro.warren_cowley(ideal, 1)
        yield [order[pair][0] for pair in case["alpha"]]


def compare_speed(name, case):
    """Seconds on one core to a standard error of 0.01 in the worst pair of the first shell.

    LAMMPS is timed over a few sweeps. Its sweep count is extrapolated from the reference, a long run of the same
    script, plus the equilibration sweeps of the anneal.
    """
    time_prediction(case, precision=0.05, budget=450)  # Loads the kernels.
    prediction, seconds = time_prediction(case, precision=0.01)
    is_meam = "meam" in prediction.monte_carlo.route.lower()
    timestamps = [time.process_time(), *(time.process_time() for _ in run_lammps_sweeps(case, 3 if is_meam else 6))]
    sweep_seconds = np.diff(timestamps)[1:].mean()
    required_sweeps = (
        prediction.monte_carlo.discarded
        + case["sweeps"] * (max(errors[0] for errors in case["stderr"].values()) / 0.01) ** 2
    )
    lammps_seconds = timestamps[1] - timestamps[0] + sweep_seconds * (required_sweeps - 1)
    error = compare_with_reference(case, prediction.order)[1][:, 0].max()
    print(f"{name}: fix atom/swap {lammps_seconds:.1f} s; predict {seconds:.1f} s (error {error:.4f})")
    print(f"  speedup {lammps_seconds / seconds:.1f}")
    return lammps_seconds / seconds >= MIN_SPEEDUP["meam" if is_meam else "eam"] and error <= 0.01


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    parts = {
        "accuracy": check_accuracy,
        "fit": check_thermal_fit,
        "coverage": check_fit_errors,
        "scatter": check_anneal_errors,
        "speed": compare_speed,
    }
    part = parts[sys.argv[1]]
    passed = [part(name, case) for name, case in CASES.items() if name in sys.argv[2:] or not sys.argv[2:]]
    sys.exit(0 if all(passed) else 1)
