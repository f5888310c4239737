"""Swaps and sweeps on NEP potentials, beside nep-adapters' force call and, if it is installed, mdapy 2.

    python benchmarks/nep.py                      32,000 atoms of CoCrNi on one and on two cores
    python benchmarks/nep.py --device cuda        a million atoms on a GPU

It exits with 1 if a target is missed.
"""

import argparse
import os
import sys
import tracemalloc
import warnings
from time import perf_counter

import numpy as np
from ase.units import kB

os.environ.setdefault("OMP_NUM_THREADS", "1")

import sroase as sro
from sroase.calculators.entries import load_catalogue
from sroase.calculators.potential_files import find_files

TEMPERATURE_K = 800
ALLOYS = {"NEP89": "CoCrNi", "Wu2026": "CoCrNi", "UNEP-v1": "CrCuNi"}  # UNEP-v1 has no Co.


def measure_seconds(function, repeats=3):
    durations = []
    for _ in range(repeats):
        start = perf_counter()
        function()
        durations.append(perf_counter() - start)
    return min(durations)


def start_run(name, size, device):
    """A thermalized random alloy."""
    atoms = sro.build_lattice("fcc", size, ALLOYS[name], a=3.56)
    species = sorted(sro.SROTarget.random(ALLOYS[name]).species)
    atoms.symbols = np.random.default_rng(1).permutation(np.resize(species, len(atoms)))
    run = sro.MonteCarloMD(atoms, TEMPERATURE_K, calc=sro.get_calculator(name, device=device), seed=1)
    run.run(3)
    return run


def measure_swap_rate(run):
    """Swaps of unlike atoms per second, on the positions of the last sweep."""
    model, atom_count = run._sampler.model, len(run.atoms)
    model.notify_moved()
    model.sweep(kB * TEMPERATURE_K, 100)
    return atom_count / measure_seconds(lambda: model.sweep(kB * TEMPERATURE_K, atom_count))


def measure_mdapy_swap_rate(name, atoms):
    """From the difference of two runs, which leaves out its setup."""
    try:
        import mdapy
        from mdapy.calculators import NEP
        from mdapy.interop import from_ase
        from mdapy.simulation.monte_carlo import swap_monte_carlo
    except ImportError:
        return np.nan
    mdapy.set_num_threads(1)
    system, potential = from_ase(atoms), NEP(find_files(load_catalogue()[name])[0])
    samples = []
    for swap_count in (2000, 32000):
        start = perf_counter()
        result = swap_monte_carlo(system, potential, temperature=TEMPERATURE_K, swaps=swap_count, seed=1)
        samples.append((result.attempted, perf_counter() - start))
    attempts, seconds = np.diff(samples, axis=0)[0]
    return attempts / seconds


def report(quantity, value, minimum=-np.inf, maximum=np.inf):
    is_missed = value < minimum or value > maximum
    print(f"  {quantity:48} {value:12.6g}" + ("  MISSED" if is_missed else ""), flush=True)
    return is_missed


def benchmark_cpu(name, size):
    os.environ["SROASE_NUM_THREADS"] = "1"
    start_run(name, 3, "cpu")  # Compiles the kernels.
    run = start_run(name, size, "cpu")
    atoms, evaluator = run.atoms.copy(), run._sampler.dynamics.evaluator
    sweep = measure_seconds(lambda: run.run(5), 1) / 5
    library_call = measure_seconds(lambda: run.calc.calculate_on_device(atoms, "cpu"), 2)
    own_call = measure_seconds(lambda: (evaluator.invalidate_cache(), evaluator.evaluate(atoms)))
    rate = measure_swap_rate(run)
    misses = [
        report("swaps per second", rate),
        report("a sweep with its dynamics, in library calls", sweep / library_call, maximum=5),
        report("our force call against the library's", library_call / own_call, minimum=2),
    ]
    if name == "NEP89":
        misses.append(report("swaps against mdapy", rate / measure_mdapy_swap_rate(name, atoms), minimum=10))
        os.environ["SROASE_NUM_THREADS"] = "2"
        misses.append(report("swaps on two cores against one", measure_swap_rate(run) / rate, minimum=1.7))
        peaks = []
        for traced_size in (size * 3 // 4, size):
            del run
            tracemalloc.start()
            run = start_run("UNEP-v1", traced_size, "cpu")  # NEP89's hyperparameters, without the peak of its file.
            peaks.append((len(run.atoms), *tracemalloc.get_traced_memory()))
            tracemalloc.stop()
        atom_count, held_bytes, peak_bytes = np.diff(peaks, axis=0)[0]
        misses.append(report("bytes per further atom, between sweeps", held_bytes / atom_count, maximum=2000))
        misses.append(report("bytes per further atom, at the peak", peak_bytes / atom_count, maximum=2000))
    return any(misses)


def benchmark_gpu(name, size):
    start_run(name, 6, "cuda")
    start = perf_counter()
    run = start_run(name, size, "cuda")
    run.settle()
    misses = [report(f"seconds from random to equilibrium ({run.sweeps} sweeps)", perf_counter() - start, maximum=300)]
    print(run.result.order)
    report("seconds per sweep with its dynamics", measure_seconds(lambda: run.run(10), 1) / 10)
    misses.append(report("swaps per second", measure_swap_rate(run), minimum=2e6))
    return any(misses)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("potentials", nargs="*", default=list(ALLOYS))
    parser.add_argument("--device", choices=["cpu", "cuda"], default="cpu")
    parser.add_argument("--size", type=int, help="conventional cells along each edge (default: 20, or 63 on a GPU)")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", sro.SROWarning)
    benchmark, default_size = (benchmark_cpu, 20) if arguments.device == "cpu" else (benchmark_gpu, 63)
    outcomes = []
    for potential in arguments.potentials:
        print(potential, flush=True)
        outcomes.append(benchmark(potential, arguments.size or default_size))
    sys.exit(any(outcomes))
