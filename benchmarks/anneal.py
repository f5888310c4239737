"""The speed of swaps and MC/MD sweeps, compared with LAMMPS in the same run.

Run: python benchmarks/anneal.py [part ...], with parts from: swaps sweeps other cores million.
The cell is CoCrNi at 800 K with 32,000 atoms. Times are CPU seconds on one core, except in the part
'cores'. Exits with 1 if a target is missed.
"""

import os
import resource
import sys
import tempfile
import time

import numpy as np

import sroase as sro

EAM, MEAM, TEMPERATURE_K = "Farkas2018", "Wang2023", 800
MORSE = ["* * 0.40 1.4 2.65", "1 2 0.41 1.4 2.65"]


def build_random_cell(size=20, a=3.56, rattle=0.0):
    atoms = sro.build_lattice("fcc", size, "CoCrNi", a=a)
    atoms.numbers = np.random.default_rng(1).permutation(np.resize([24, 27, 28], len(atoms)))
    atoms.positions += np.random.default_rng(2).normal(0, rattle, atoms.positions.shape)
    return atoms


def measure_seconds(function, clock=time.process_time):
    start = clock()
    function()
    return clock() - start


def time_lammps_step(calc, atoms, *commands, steps):
    """Seconds per step with ``commands`` and the usual neighbor skin for metals, excluding setup."""
    engine = calc.new_engine()
    engine.load(atoms)
    skin = [] if calc.script[0][1] == "meam" else ["neighbor 1.0 bin"]
    for line in (
        "change_box all ortho",
        "neigh_modify once no every 1 delay 0 check yes",
        "mass * 58",
        *skin,
        *commands,
        "run 0 post no",
    ):
        engine.run_command(line)
    seconds = measure_seconds(lambda: engine.run_command(f"run {steps} pre no post no")) / steps
    engine.close()
    return seconds


def time_force_call(calc, atoms):
    steps = 4 if calc.script[0][1] == "meam" else 30
    return time_lammps_step(calc, atoms, f"velocity all create {TEMPERATURE_K} 1", "fix move all nve", steps=steps)


def time_atom_swap(calc, atoms):
    """Seconds per trial, from two trial counts, which cancels the two extra force calls of each invocation."""
    types = " ".join(str(1 + calc.elements.index(symbol)) for symbol in ("Co", "Cr"))
    short_run_seconds, long_run_seconds = (
        time_lammps_step(calc, atoms, f"fix s all atom/swap 1 {n} 1 {TEMPERATURE_K} ke no types {types}", steps=1)
        for n in (1, 7)
    )
    return (long_run_seconds - short_run_seconds) / 6


def time_sgcmc(calc, atoms):
    """Seconds per single-site change, at chemical potentials that keep all three species in the cell."""
    eam_calc = sro.LAMMPS(
        "eam/alloy", "* * {f} Co Cr Ni", elements=["Co", "Cr", "Ni"], files={"f": find_potential_file(calc)}
    )
    fixes = (f"fix s all sgcmc 1 {swap_fraction} {TEMPERATURE_K} -0.3 0.0 randseed 1" for swap_fraction in (0.01, 1.0))
    short_run_seconds, long_run_seconds = (time_lammps_step(eam_calc, atoms, fix, steps=2) for fix in fixes)
    return (long_run_seconds - short_run_seconds) / (0.99 * len(atoms))


def find_potential_file(calc):
    from sroase.calculators.entries import load_catalogue
    from sroase.calculators.potential_files import find_files

    return find_files(load_catalogue()[calc.potential_name])[0]


def time_sroase_swap(calc, atoms, sweep_count):
    """Seconds per trial through the public interface, including its checks and its measurement of alpha."""
    run = sro.MonteCarlo(atoms.copy(), TEMPERATURE_K, calc=calc, seed=1)
    run.run(1)
    initial_trials = run.trials
    return measure_seconds(lambda: run.run(sweep_count)) / (run.trials - initial_trials)


def report_target(label, value, target, *, is_maximum=False):
    passed = value <= target if is_maximum else value >= target
    print(
        f"{label}: {value:,.{0 if value > 100 else 2}f} (target {target:,}){'' if passed else '  MISSED'}", flush=True
    )
    return passed


def measure_swap_rates():
    displaced_atoms = build_random_cell(a=3.58, rattle=0.085)
    eam = sro.get_calculator(EAM)
    meam = sro.get_calculator(MEAM)
    sroase_seconds = time_sroase_swap(eam, displaced_atoms, 20), time_sroase_swap(meam, displaced_atoms, 10)
    lammps_seconds = time_sgcmc(eam, displaced_atoms), time_atom_swap(meam, displaced_atoms)
    print(
        "Swaps per second on EAM and MEAM, sroase then LAMMPS:",
        *(f"{1 / seconds:,.1f}" for seconds in (*sroase_seconds, *lammps_seconds)),
    )
    yield report_target("EAM swaps against single changes by fix sgcmc", lammps_seconds[0] / sroase_seconds[0], 1)
    yield report_target("MEAM swaps against fix atom/swap", lammps_seconds[1] / sroase_seconds[1], 40_000)


def measure_sweep_cost():
    for name, sweep_count in ((EAM, 40), (MEAM, 40)):
        calc = sro.get_calculator(name)
        atoms = build_random_cell()
        timestamps = []
        sro.MonteCarloMD(build_random_cell(3), TEMPERATURE_K, calc=calc).run(1)  # Loads the kernels.
        start = time.process_time()
        run = sro.MonteCarloMD(atoms, TEMPERATURE_K, calc=calc, seed=1)
        run.attach(lambda timestamps=timestamps: timestamps.append(time.process_time()))
        run.run(sweep_count)
        call_seconds = time_force_call(calc, atoms)
        alpha = run.get_alpha_series()[:, 0]
        unlike_pairs = ~np.eye(3, dtype=bool)
        final_alpha = alpha[sweep_count // 2 :].mean(axis=0)
        converged_index = int(np.argmax(np.abs(alpha - final_alpha)[:, unlike_pairs].max(axis=1) < 0.01))
        print(
            f"{name}: a force call takes {1e6 * call_seconds / len(atoms):.1f} us/atom; "
            f"final Co-Cr alpha {final_alpha[0, 1]:.3f}"
        )
        yield report_target(
            f"{name}, force calls per sweep",
            (timestamps[-1] - timestamps[1]) / (sweep_count - 1) / call_seconds,
            10,
            is_maximum=True,
        )
        yield report_target(
            f"{name}, force calls to within 0.01, {converged_index + 1} sweeps",
            (timestamps[converged_index + 1] - start) / call_seconds,
            400,
            is_maximum=True,
        )


def measure_batched_swaps():
    calc = sro.LAMMPS("morse 5.5", MORSE, elements=["Co", "Cr", "Ni"])
    displaced_atoms = build_random_cell(a=3.58, rattle=0.085)
    run = sro.MonteCarlo(displaced_atoms.copy(), TEMPERATURE_K, calc=calc, seed=1)
    seconds = measure_seconds(lambda: run.run(1)) / run.trials
    yield report_target(
        f"Morse by '{run.route}', against fix atom/swap", time_atom_swap(calc, displaced_atoms) / seconds, 50
    )


def measure_thread_scaling():
    """Alternate one and two threads and take the median ratio, because the machine's speed drifts."""
    displaced_atoms = build_random_cell(a=3.58, rattle=0.085)
    for name, repeat_count in ((EAM, 40), (MEAM, 15)):
        run = sro.MonteCarlo(displaced_atoms.copy(), TEMPERATURE_K, calc=name, seed=1)
        seconds = []
        run.run(1)
        for threads in "21" * repeat_count:
            os.environ["SROASE_NUM_THREADS"] = threads
            seconds.append(measure_seconds(lambda run=run: run.run(1), time.perf_counter))
        yield report_target(
            f"{name}, swaps on two cores against one", np.median(np.divide(seconds[1::2], seconds[::2])), 1.6
        )


def measure_size_scaling():
    seconds_per_atom = []
    for size in (20, 63):
        with tempfile.TemporaryDirectory() as directory:
            start = time.process_time()
            run = sro.MonteCarloMD(
                build_random_cell(size), TEMPERATURE_K, calc=EAM, restart=f"{directory}/restart", seed=1
            )
            timestamps = [time.process_time() for _ in run.irun(6)]
            save_seconds = time.process_time() - timestamps[-1]
            result_seconds = measure_seconds(run.get_structure)
        seconds_per_atom.append((timestamps[-1] - timestamps[1]) / 5 / len(run.atoms))
    print(
        f"{len(run.atoms):,} atoms by {run.route}: {timestamps[0] - start:.0f} s to set up, "
        f"{timestamps[1] - timestamps[0]:.0f} s to"
    )
    print(
        f"thermalize, {seconds_per_atom[1] * len(run.atoms):.0f} s per sweep, {save_seconds:.1f} s to save, "
        f"{result_seconds:.1f} s to finish"
    )
    yield report_target(
        "Time per atom relative to 32,000 atoms", seconds_per_atom[1] / seconds_per_atom[0], 1.25, is_maximum=True
    )
    yield report_target(
        "Peak memory in GB", resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6, 4, is_maximum=True
    )


if __name__ == "__main__":
    os.environ["SROASE_NUM_THREADS"] = "1"
    parts = {
        "swaps": measure_swap_rates,
        "sweeps": measure_sweep_cost,
        "other": measure_batched_swaps,
        "cores": measure_thread_scaling,
        "million": measure_size_scaling,
    }
    passed = [outcome for name in sys.argv[1:] or parts for outcome in parts[name]()]
    sys.exit(not all(passed))
