"""Compare the speed of this checkout with a release, alternating between them on the same installed packages.

Run: python benchmarks/release.py [--release REVISION_OR_DIRECTORY] [PART ...]
Each measurement is the wall time of a new process that uses only public names. Exits with 1 if a target is missed.
"""

import argparse
import io
import json
import os
import resource
import subprocess
import sys
import tarfile
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np

import sroase as sro

ROOT = Path(__file__).resolve().parents[1]
CASES = json.loads((ROOT / "tests/data/equilibrium.json").read_text())
TERNARY, QUINARY = "CoCrNi-500K", "CoCrFeMnNi-1000K"
MILLION_ATOMS, HUNDRED_THOUSAND_ATOMS = (50, 50, 100), (25, 25, 40)  # Repeats of the conventional fcc cell.
MIN_SPEEDUP = 0.9  # Timing noise alone can give this ratio.
FIRST_COMMANDS = [
    "design CoCrNi --lattice fcc --a 3.56 --size 10 --alpha Co-Cr=-0.13 --seed 1 -o x.extxyz",
    "sqs CuAu --lattice fcc --a 3.85 --natoms 16 --seed 1 -o POSCAR",
    "sqs CoCrNi --lattice fcc --natoms 36 --seed 1 -o POSCAR",
    "predict CuNi --lattice fcc --potential Onat2014 --temperature 800 --seed 1",
    "predict CoCrNi --lattice fcc --potential Wang2023 --temperature 800 --seed 1",
]


def measure_seconds(function):
    start = time.perf_counter()
    function()
    return time.perf_counter() - start


def measure_best_seconds(function):
    """The first of the two calls may compile."""
    return min(measure_seconds(function) for _ in range(2))


def build_random_alloy(size):
    atoms = sro.build_lattice("fcc", size, "CoCrNi", a=3.56)
    atoms.numbers = np.random.default_rng(1).permutation(np.resize([24, 27, 28], len(atoms)))
    return atoms


def time_design(case_name, size, seed_count):
    case = CASES[case_name]
    target = sro.SROTarget(case["composition"], {pair: alpha[:2] for pair, alpha in case["alpha"].items()})

    def run_design(atoms, seed):
        if not sro.ARMCDesigner(atoms, target, seed=seed).run():
            sys.exit(f"The design of {case_name} with seed={seed} did not converge.")

    durations = []
    for seed, repeats in enumerate([10, *[size] * seed_count]):  # The first design loads the kernels.
        atoms = sro.build_lattice("fcc", repeats, case["composition"], a=case["a"])
        durations.append(measure_seconds(partial(run_design, atoms, seed)))
    return float(np.median(durations[1:]))


def time_gradient_design(seed_count):
    """Five elements in eight shells. The time depends strongly on the seed."""
    atoms, durations = sro.build_lattice("fcc", 10, "Ni"), []
    for seed, shell_count in enumerate([4, *[8] * seed_count]):
        designer = sro.GradientDesigner(atoms, sro.SROTarget.random("CoCrFeMnNi", shell_count), seed=seed)
        durations.append(measure_seconds(designer.run))
    return float(np.median(durations[1:]))


def time_triplet_design():
    target = sro.SROTarget.from_atoms(build_random_alloy(10), 4, triplets=True)
    return min(measure_seconds(sro.ARMCDesigner(build_random_alloy(20), target, seed=1).run) for _ in range(2))


def time_sqs():
    return measure_best_seconds(lambda: sro.sqs("CoCrNi", "fcc", 36, effort=0.1, seed=1))


def time_trial_swap(size, sweeps):
    calc = sro.NIMMCalculator(CASES[TERNARY]["interactions_eV"])
    sampler = sro.MonteCarlo(build_random_alloy(size), 600, calc=calc, seed=1)
    sampler.run(sweeps // 5)
    initial_trials = sampler.trials
    return measure_seconds(lambda: sampler.run(sweeps)) / (sampler.trials - initial_trials)


def time_anneal_sweep(potential):
    sampler = sro.MonteCarloMD(build_random_alloy(8), 800, calc=potential, seed=1)
    sampler.run(2)
    return measure_seconds(lambda: sampler.run(10)) / 10


def time_shells(size, displacement):
    atoms = build_random_alloy(size)
    atoms.rattle(displacement, seed=1)
    return measure_best_seconds(lambda: sro.find_shells(atoms.copy()))


def time_elastic_constants():
    atoms, calc = build_random_alloy(4), sro.get_calculator("Wang2023")
    return measure_best_seconds(lambda: sro.ElasticFilter(atoms, calc=calc).run())


def time_write(file_name):
    atoms = build_random_alloy(MILLION_ATOMS)
    atoms.rattle(0.1)
    sro.write(file_name, atoms[:200_000])
    return measure_seconds(lambda: sro.write(file_name, atoms))


def run_job(source_directory, function, *arguments, threads=2):
    """Run one of the functions above on the package in ``source_directory``. Return seconds and peak memory in GB."""
    environment = os.environ | {"PYTHONPATH": str(source_directory), "OMP_NUM_THREADS": str(threads)}
    command = [sys.executable, ROOT / "benchmarks/release.py", "--job", json.dumps([function.__name__, *arguments])]
    with tempfile.TemporaryDirectory() as directory:
        process = subprocess.run(command, cwd=directory, env=environment, check=True, stdout=subprocess.PIPE)
    return json.loads(process.stdout)


def run_first_command(source_directory, command_line):
    """Run a command with an empty numba cache. Its memory is not measured."""
    with tempfile.TemporaryDirectory() as directory:
        environment = os.environ | {"PYTHONPATH": str(source_directory), "NUMBA_CACHE_DIR": directory}
        command = [sys.executable, "-m", "sroase", *command_line.split()]
        run = partial(subprocess.run, command, cwd=directory, env=environment, check=True, capture_output=True)
        return measure_seconds(run), 0


def compare_runs(label, run_baseline, run_current, min_speedup=MIN_SPEEDUP, repeat_count=3, max_memory=np.inf):
    """Compare the minimum times, since other load on the machine can only slow a run."""
    measurements = [(run_baseline(), run_current()) for _ in range(repeat_count)]
    (baseline_seconds, _), (current_seconds, memory) = np.min(measurements, axis=0)
    speedup = baseline_seconds / current_seconds
    passed = speedup >= min_speedup and memory <= max_memory
    print(
        f"{label:52}{baseline_seconds:10.3g} s ->{current_seconds:10.3g} s: speedup {speedup:5.2f} "
        f"(target {min_speedup:.3g}), {memory:.2f} GB{'' if passed else '  MISSED'}",
        flush=True,
    )
    return passed


def create_parts(release_directory):
    """Map the name of each part to its comparisons, which return whether they passed."""
    directories = (release_directory, ROOT)

    def define_job(label, *job, threads=2, **options):
        runs = [partial(run_job, directory, *job, threads=threads) for directory in directories]
        return partial(compare_runs, label, *runs, **options)

    def define_first_command(command_line):
        runs = [partial(run_first_command, directory, command_line) for directory in directories]
        return partial(compare_runs, f"First {' '.join(command_line.split()[:2])}", *runs, repeat_count=1)

    million_design = (time_design, TERNARY, MILLION_ATOMS, 1)
    run_million_design = partial(run_job, ROOT, *million_design)
    run_smaller_design = partial(run_job, ROOT, time_design, TERNARY, HUNDRED_THOUSAND_ATOMS, 5)
    run_swaps = partial(run_job, ROOT, time_trial_swap, MILLION_ATOMS, 20)
    return {
        "small": [define_job(f"ARMC, 4000 atoms, {name}", time_design, name, 10, 25) for name in (TERNARY, QUINARY)],
        "larger": [define_job(f"ARMC, 32,000 atoms, {name}", time_design, name, 20, 5) for name in (TERNARY, QUINARY)],
        "gradient": [define_job("Gradient, five elements in eight shells", time_gradient_design, 11, repeat_count=1)],
        "million": [define_job("ARMC, a million atoms", *million_design, repeat_count=2, max_memory=0.5)],
        "growth": [partial(compare_runs, "100,000 -> a million atoms", run_smaller_design, run_million_design, 1 / 11)],
        "montecarlo": [define_job("Trial swap, 4000 atoms", time_trial_swap, 10, 3000, threads=1)],
        "threads": [partial(compare_runs, "Trial swap, 1 -> 2 threads", partial(run_swaps, threads=1), run_swaps, 1.7)],
        "anneal": [
            define_job(f"MC/MD sweep, 2048 atoms, {name}", time_anneal_sweep, name, threads=1)
            for name in ("Farkas2018", "Wang2023")
        ],
        "shells": [
            define_job("Shells, 108,000 ideal sites", time_shells, 30, 0.0),
            define_job("Shells, 4000 displaced atoms", time_shells, 10, 0.1),
        ],
        "elastic": [define_job("Elastic constants, 256 atoms", time_elastic_constants, threads=1)],
        "write": [
            define_job(f"Write a million atoms to {name}", time_write, name, repeat_count=2)
            for name in ("x.data", "x.extxyz")
        ],
        "triplets": [define_job("ARMC with triplets, 32,000 atoms", time_triplet_design)],
        "sqs": [define_job("sqs, 36 atoms", time_sqs, repeat_count=1)],
        "first": [define_first_command(command_line) for command_line in FIRST_COMMANDS],
    }


def extract_revision(revision, directory):
    archive = subprocess.run(["git", "archive", revision], cwd=ROOT, check=True, stdout=subprocess.PIPE).stdout
    with tarfile.open(fileobj=io.BytesIO(archive)) as tar_file:
        tar_file.extractall(directory, filter="data")
    return directory


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", choices=list(create_parts(ROOT)), help="default: every part")
    parser.add_argument("--release", default="92bf4dd", help="a git revision, or the directory of a checkout")
    parser.add_argument("--job", help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.job:
        function_name, *arguments = json.loads(args.job)
        seconds = globals()[function_name](*arguments)
        print(json.dumps([seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6]))
        return 0
    with tempfile.TemporaryDirectory() as directory:
        checkout = Path(args.release).resolve()
        parts = create_parts(checkout if (checkout / "sroase").is_dir() else extract_revision(args.release, directory))
        outcomes = [compare() for name in args.parts or parts for compare in parts[name]]
    return 0 if all(outcomes) else 1


if __name__ == "__main__":
    sys.exit(main())
