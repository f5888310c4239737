"""Time and peak memory on 100,000 and a million atoms: a design, and the analysis of a thermal snapshot in a file.

Run: python benchmarks/scaling.py [part ...], with parts from: design snapshot interrupt gradient ten-million
perovskite. The default is the first three. Each measurement is a new process. Times are CPU seconds on one thread,
and include finding the shells and reading the file; memory is the peak of the whole process.
Exits with 1 if a target is missed.
"""

import os

os.environ.setdefault("OMP_NUM_THREADS", "1")

import json
import multiprocessing
import resource
import signal
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
from ase import Atoms

import sroase as sro

CASE = json.loads((Path(__file__).parents[1] / "tests/data/equilibrium.json").read_text())["CoCrNi-500K"]
TARGET = sro.SROTarget(CASE["composition"], {pair: alpha[:2] for pair, alpha in CASE["alpha"].items()})
SIZES = [(25, 25, 40), (50, 50, 100)]
DISPLACEMENT = 0.1  # Standard deviation per axis in angstrom, typical of 1000 K.


def build_cell(size):
    return sro.build_lattice("fcc", size, TARGET.composition, a=CASE["a"])


def run_in_subprocess(function, *arguments):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def get_peak_memory_gb():
    status = Path("/proc/self/status")
    if status.exists():  # On Linux, ru_maxrss starts at the parent's.
        return int(status.read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e9
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e9


def time_design(name, size):
    getattr(sro, name)(build_cell(6), TARGET, seed=1).run(tol=0.01)  # Loads the kernels.
    atoms, start = build_cell(size), time.process_time()
    designer = getattr(sro, name)(atoms, TARGET, seed=1)
    designer.run()
    return len(atoms), time.process_time() - start, get_peak_memory_gb(), designer.result.error


def write_snapshot(path, size):
    """Write a displaced alloy with strong order, and return its alpha on the ideal lattice."""
    atoms, rng = build_cell(size), np.random.default_rng(1)
    sro.ARMCDesigner(atoms, TARGET, seed=1).run(steps=10)
    alpha = sro.warren_cowley(atoms).alpha
    atoms.positions += rng.normal(0, DISPLACEMENT, atoms.positions.shape)
    if path.suffix == ".extxyz":
        sro.write(path, atoms)
        return alpha
    box = "".join(f"0 {length}\n" for length in atoms.cell.lengths())
    header = f"ITEM: TIMESTEP\n0\nITEM: NUMBER OF ATOMS\n{len(atoms)}\nITEM: BOX BOUNDS pp pp pp\n{box}"
    types = 1 + (atoms.symbols == "Cr") + 2 * (atoms.symbols == "Ni")
    rows = rng.permutation(np.c_[np.arange(len(atoms)) + 1, types, atoms.positions])  # LAMMPS dumps are unsorted.
    np.savetxt(path, rows, "%d %d %g %g %g", header=header + "ITEM: ATOMS id type x y z", comments="")
    return alpha


def time_snapshot(path, alpha):
    small_cell = build_cell(4)
    small_cell.rattle(DISPLACEMENT)
    sro.warren_cowley(small_cell)  # Loads the kernels.
    start = time.process_time()
    atoms = sro.read(path, types=None if path.suffix == ".extxyz" else "Co,Cr,Ni")
    order = sro.warren_cowley(atoms)
    return len(atoms), time.process_time() - start, get_peak_memory_gb(), np.abs(order.alpha - alpha).max()


def measure_signal_latency(name):
    """The maximum delay in seconds before a design of a million atoms handles a signal."""
    time_design(name, 6)
    atoms = build_cell(SIZES[-1])
    signal_times = [time.process_time()]
    signal.signal(signal.SIGALRM, lambda *_: signal_times.append(time.process_time()))
    signal.setitimer(signal.ITIMER_REAL, 0.02, 0.02)
    getattr(sro, name)(atoms, TARGET, seed=1).run()
    signal.setitimer(signal.ITIMER_REAL, 0)
    return np.diff([*signal_times, time.process_time()]).max()


def check_interrupt_latency():
    latencies = {name: run_in_subprocess(measure_signal_latency, name) for name in ("ARMCDesigner", "GradientDesigner")}
    for name, latency in latencies.items():
        print(f"{name}, a million atoms: maximum Ctrl-C latency {latency:.2f} s (target: 1 s)")
    return max(latencies.values()) <= 1


def report_runs(label, runs, max_seconds=np.inf, max_memory=np.inf, max_time_ratio=np.inf):
    for atom_count, seconds, memory, error in runs:
        print(f"{label}, {atom_count:>10,} atoms: {seconds:6.2f} s, {memory:.2f} GB, error in alpha {error:.5f}")
    ratio = runs[-1][1] / runs[0][1]
    if np.isfinite(max_time_ratio):
        print(
            f"  ten times the atoms take {ratio:.1f} times as long (targets: {max_time_ratio} times, "
            f"{max_seconds} s, {max_memory} GB)"
        )
    return (
        runs[-1][1] <= max_seconds
        and runs[-1][2] <= max_memory
        and ratio <= max_time_ratio
        and all(run[3] <= 1e-3 for run in runs)
    )


def measure_design_scaling():
    return report_runs("ARMC", [run_in_subprocess(time_design, "ARMCDesigner", size) for size in SIZES], 10, 1.5, 15)


def time_perovskite():
    """Five cations on two sublattices, with targets within each and between them."""
    unit_cell = Atoms("LaFeO3", scaled_positions=[[0, 0, 0], [0.5] * 3, *(1 - np.eye(3)) / 2], cell=[3.9] * 3, pbc=True)
    target = sro.SROTarget("La3Sr2:Fe2Co2Mn", {"La-Sr": -0.1, "Co-Sr": -0.1, "Co-Fe": [0.1, 0.05], "Fe-Mn": -0.1})
    for size in (6, 20):  # The first size loads the kernels.
        atoms, start = unit_cell.repeat(size), time.process_time()
        designer = sro.ARMCDesigner(atoms, target, seed=1)
        designer.run(tol=1e-3 if size > 6 else 0.05)
    return len(atoms), time.process_time() - start, get_peak_memory_gb(), designer.result.error


def measure_snapshot_scaling():
    passed = True
    with tempfile.TemporaryDirectory() as directory:
        for name in ("hot.extxyz", "hot.lammpstrj"):
            path = Path(directory, name)
            runs = [run_in_subprocess(time_snapshot, path, write_snapshot(path, size)) for size in SIZES]
            passed &= report_runs(name, runs, 10, 2, 15)
    return passed


def main(names):
    parts = {
        "design": measure_design_scaling,
        "snapshot": measure_snapshot_scaling,
        "perovskite": lambda: report_runs("perovskite", [run_in_subprocess(time_perovskite)], 2),
        "interrupt": check_interrupt_latency,
        "gradient": lambda: report_runs(
            "gradient", [run_in_subprocess(time_design, "GradientDesigner", size) for size in SIZES]
        ),
        "ten-million": lambda: report_runs("ARMC", [run_in_subprocess(time_design, "ARMCDesigner", (100, 100, 250))]),
    }
    if unknown := set(names) - set(parts):
        sys.exit(f"Unknown part {min(unknown)}. Choose from: {' '.join(parts)}")
    passed = [parts[name]() for name in names or ["design", "snapshot", "interrupt"]]
    return 0 if all(passed) else 1


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
