"""The designers on the equilibrium cases, compared with icet, sqsgenerator and the paper's two settings.

Run: python benchmarks/design.py [part ...], with parts from: accuracy bias hard speed vectors regions paper icet
sqsgenerator. The default is every part but the last two, which take minutes and need those packages. Times are CPU
seconds on one thread, and include finding the shells. Exits with 1 if a target is missed.
"""

import os

os.environ.setdefault("OMP_NUM_THREADS", "1")

import json
import sys
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
from ase.build import bulk, fcc111

import sroase as sro
from sroase.order.alpha import measure_order
from sroase.structure.sites import encode_site_species

CASES = json.loads((Path(__file__).parents[1] / "tests/data/equilibrium.json").read_text())
MAIN_CASE = "CoCrNi-500K"
TEN_ELEMENTS = "AlCoCrCuFeMnMoNiTiV"
TOLERANCE = 1e-3


def build_cell(lattice_name="fcc", a=3.56, repeat=None):
    """About 4000 sites, unless ``repeat`` is given."""
    return bulk("Ni", lattice_name, a=a, cubic=True).repeat(repeat or {"fcc": 10, "bcc": 13}[lattice_name])


def build_problem(name, shells=2, repeat=None):
    case = CASES[name]
    target = sro.SROTarget(case["composition"], {pair: alpha[:shells] for pair, alpha in case["alpha"].items()})
    return build_cell(case["lattice"], case["a"], repeat), target


def compute_error(atoms, target):
    """The maximum error in alpha, recounted on the structure."""
    return float(np.nanmax(np.abs(sro.warren_cowley(atoms, target.shells).alpha - target.alpha)))


def time_design(designer, atoms, target, seed=1, **options):
    """Return the CPU seconds, the error and the designed copy."""
    atoms, start = atoms.copy(), time.process_time()
    designer(atoms, target, seed=seed, **options).run(tol=TOLERANCE)
    return time.process_time() - start, compute_error(atoms, target), atoms


def time_seeds(designer, atoms, target, seed_count=4, **options):
    """The median time and the maximum error."""
    runs = [time_design(designer, atoms, target, seed, **options) for seed in range(1, seed_count + 1)]
    return float(np.median([run[0] for run in runs])), max(run[1] for run in runs)


def measure_accuracy():
    print("About 4000 atoms, shells 1 and 2; median time and maximum error of four seeds")
    print(f"{'':18}{'ARMC':>20}{'gradient':>20}{'polish=False':>20}")
    passed = True
    for name in CASES:
        atoms, target = build_problem(name)
        runs = [time_seeds(sro.ARMCDesigner, atoms, target), time_seeds(sro.GradientDesigner, atoms, target)]
        runs.append(time_seeds(sro.GradientDesigner, atoms, target, polish=False))
        print(f"{name:18}" + "".join(f"{seconds:10.3f} s {max_error:.5f}" for seconds, max_error in runs))
        passed &= max(runs[0][1], runs[1][1]) <= TOLERANCE and (len(target.species) > 3 or runs[2][1] <= 0.01)
    return passed


def measure_free_shell_bias():
    print("Error in the untargeted shells 3 and 4, for the mean of four seeds (target for ARMC: 0.008)")
    print(f"{'':18}{'atoms':>8}{'ARMC':>10}{'typical=False':>15}{'greedy swaps':>15}")
    passed = True
    for name, case in CASES.items():
        for repeat in (None, case["repeat"]):
            atoms, target = build_problem(name, repeat=repeat)
            errors = []
            for options in ({}, {"typical": False}, {"temperature": 1e-12}):
                structures = [time_design(sro.ARMCDesigner, atoms, target, seed, **options)[2] for seed in range(1, 5)]
                mean = np.mean([sro.warren_cowley(structure, 4).alpha for structure in structures], axis=0)
                errors.append(np.nanmax(np.abs(mean - build_problem(name, 4, 1)[1].alpha)[2:]))
            print(f"{name:18}{len(atoms):8}{errors[0]:10.4f}{errors[1]:15.4f}{errors[2]:15.4f}")
            passed &= errors[0] <= 0.008
    return passed


def time_hard_targets():
    print("Hard targets on about 4000 atoms; median time and maximum error of three seeds")
    print(f"{'':42}{'ARMC':>20}{'gradient':>20}")
    equilibrium_cell = build_problem(MAIN_CASE)[0]
    sro.ARMCDesigner(equilibrium_cell, build_problem(MAIN_CASE)[1], seed=9).run()
    problems = {
        "CoCrNi-500K, 8 shells": (build_cell(), sro.SROTarget.from_atoms(equilibrium_cell, 8)),
        "CoCrFeMnNi-1000K, 4 shells": build_problem("CoCrFeMnNi-1000K", 4),
        "random CoCrFeMnNi, 8 shells": (build_cell(), sro.SROTarget.random("CoCrFeMnNi", 8)),
        "random, ten elements, 2 shells": (build_cell(), sro.SROTarget.random(TEN_ELEMENTS, 2)),
        "fcc CuAu, -0.32 (bound -1/3)": (build_cell(), sro.SROTarget("CuAu", {"Cu-Au": -0.32})),
        "fcc Ni3Al, -0.32 (bound -1/3)": (build_cell(), sro.SROTarget("Ni3Al", {"Ni-Al": -0.32})),
        "bcc FeAl, -0.95 (bound -1)": (build_cell("bcc", 2.9), sro.SROTarget("FeAl", {"Fe-Al": -0.95})),
        "fcc CuNi, +0.7": (build_cell(), sro.SROTarget("CuNi", {"Cu-Ni": 0.7})),
    }
    passed = True
    for name, (atoms, target) in problems.items():
        runs = [time_seeds(designer, atoms, target, 3) for designer in (sro.ARMCDesigner, sro.GradientDesigner)]
        print(f"{name:42}" + "".join(f"{seconds:10.2f} s {max_error:.5f}" for seconds, max_error in runs))
        passed &= max(runs[0][1], runs[1][1]) <= TOLERANCE
    return passed


def measure_speed():
    print(f"{MAIN_CASE}, 4000 atoms; median time and maximum error of 15 seeds")
    for label, designer, options in (
        ("ARMC (target: 0.05 s)", sro.ARMCDesigner, {}),
        ("ARMC, typical=False", sro.ARMCDesigner, {"typical": False}),
        ("gradient (target: 1 s)", sro.GradientDesigner, {}),
    ):
        print("{:24}{:8.4f} s {:.5f}".format(label, *time_seeds(designer, *build_problem(MAIN_CASE), 15, **options)))
    return True


def time_vector_target():
    print("The 30 lattice vectors of Cu-15 at% Al, 13,500 atoms; median time and maximum error")
    target = sro.SROTarget.read(Path(__file__).parents[1] / "tests/data/cual.csv", "Cu85Al15")
    passed = True
    for designer, seed_count in ((sro.ARMCDesigner, 3), (sro.GradientDesigner, 1)):
        runs = []
        for seed in range(1, seed_count + 1):
            atoms, start = build_cell(repeat=15), time.process_time()
            designer(atoms, target, seed=seed).run(tol=TOLERANCE)
            seconds = time.process_time() - start
            order = sro.alpha_by_vector(atoms, target.vectors)
            runs.append((seconds, np.nanmax(np.abs(order.alpha - target.alpha))))
        print(f"{designer.__name__:24}{np.median(runs, axis=0)[0]:8.2f} s {np.max(runs, axis=0)[1]:.5f}")
        passed &= np.max(runs, axis=0)[1] <= TOLERANCE
    return passed


def time_region_target():
    print("A CoCrNi slab with a composition and two shells of order in each of three regions")
    alpha = {"Co-Cr": [-0.15, 0.1], "Co-Ni": [0.05, 0], "Cr-Ni": [-0.05, 0.02]}
    compositions = {"surface": "CoCrNi3", "near": "Co4Cr4Ni3", "interior": "CoCrNi"}
    target = sro.RegionTarget({name: sro.SROTarget(composition, alpha) for name, composition in compositions.items()})
    passed = True
    for size in ((6, 6, 12), (16, 16, 16), (64, 64, 32)):  # The first size compiles the kernels.
        slab = fcc111("Ni", size, vacuum=8)
        start = time.process_time()
        designer = sro.RegionDesigner(slab, target, seed=1)
        converged = designer.run(tol=TOLERANCE)
        if size[0] > 6:
            print(f"{len(slab):8} atoms{time.process_time() - start:8.2f} s {designer.result.error:.5f} {converged}")
            passed &= converged
    return passed


def compare_paper_settings():
    print("The paper's settings on the same counter, about 4000 atoms, one seed (target for the gradient: 5 times)")
    print(f"{'':18}{'ARMC at T = 0.001':>20}{'paper gradient':>20}{'default gradient':>20}")
    passed = True
    for name in CASES:
        atoms, target = build_problem(name)
        runs = [
            time_design(sro.ARMCDesigner, atoms, target, temperature=1e-3)[:2],
            time_design(sro.GradientDesigner, atoms, target, settings=sro.GradientSettings.paper(), polish=False)[:2],
            time_seeds(sro.GradientDesigner, atoms, target, 3),
        ]
        ratio = runs[1][0] / runs[2][0]
        print(f"{name:18}" + "".join(f"{run[0]:10.2f} s {run[1]:.5f}" for run in runs) + f"  {ratio:.0f} times")
        passed &= ratio >= 5
    return passed


def compare_icet(steps=40_000):
    """icet's annealing toward the same pair correlations, stopped when it is within TOL.

    The temperature is tuned for this cell: icet's default is far too high for 4000 atoms, and it stalls below 1e-5.
    """
    from icet import ClusterSpace
    from icet.input_output.logging_tools import set_log_config
    from mchammer.calculators import TargetVectorCalculator
    from mchammer.ensembles import TargetClusterVectorAnnealing

    set_log_config(level="ERROR")
    atoms, target = build_problem(MAIN_CASE)
    designed_cell = atoms.copy()
    sro.ARMCDesigner(designed_cell, target, seed=1).run(tol=1e-4)  # Its cluster vector is icet's target.
    shells = sro.find_shells(atoms)
    current_cell = designed_cell.copy()
    thresholds = [0.05, 0.01, 0.005, 0.002, TOLERANCE]
    atoms.numbers = np.random.default_rng(1).permutation(designed_cell.numbers)
    sroase_seconds = time_seeds(sro.ARMCDesigner, atoms, target, 15)[0]
    start, monitor_seconds = time.process_time(), 0.0

    class MonitoredCalculator(TargetVectorCalculator):
        def calculate_total(self, occupations):
            nonlocal monitor_seconds
            score = super().calculate_total(occupations)
            monitor_start = time.process_time()
            current_cell.numbers = occupations
            alpha = measure_order(
                shells, target.species, encode_site_species(current_cell, shells.sites, target.species)
            ).alpha
            while thresholds and np.nanmax(np.abs(alpha - target.alpha)) <= thresholds[0]:
                print(
                    f"icet is within {thresholds.pop(0)} after {monitor_start - start - monitor_seconds:.1f} s",
                    flush=True,
                )
            monitor_seconds += time.process_time() - monitor_start
            if not thresholds:
                raise StopIteration
            return score

    space = ClusterSpace(bulk("Ni", a=3.56), [3.7], list(target.species))
    calculator = MonitoredCalculator(atoms, space, space.get_cluster_vector(designed_cell), optimality_weight=0.0)
    with suppress(StopIteration):
        annealing = TargetClusterVectorAnnealing([atoms], [calculator], T_start=7e-5, T_stop=7e-5, random_seed=1)
        annealing.generate_structure(steps)
    seconds = time.process_time() - start - monitor_seconds
    print(f"icet {seconds:.0f} s{' without converging' if thresholds else ''}, ARMC {sroase_seconds:.4f} s: ", end="")
    print(f"{seconds / sroase_seconds:.0f} times (target: 1000)")
    return seconds / sroase_seconds >= 1000


def compare_sqsgenerator(tries=200_000):
    """The best of many random shuffles."""
    from ase.data import atomic_numbers
    from sqsgenerator import optimize, to_ase

    atoms, target = build_problem(MAIN_CASE)
    designed_cell = time_design(sro.ARMCDesigner, atoms, target)[2]
    order = sro.warren_cowley(designed_cell)
    by_number = np.argsort([atomic_numbers[symbol] for symbol in target.species])
    start = time.process_time()
    results = optimize(
        {
            "structure": {
                "lattice": atoms.cell.tolist(),
                "coords": atoms.get_scaled_positions().tolist(),
                "species": atoms.get_chemical_symbols(),
            },
            "composition": order.composition,
            "shell_radii": [0.0, *order.shells.cutoffs.tolist()],
            "shell_weights": {1: 1.0, 2: 1.0},
            "target_objective": np.nan_to_num(target.alpha[:, by_number][:, :, by_number]).tolist(),
            "iterations": tries,
            "thread_config": [1],
        }
    )
    seconds = time.process_time() - start
    print(
        f"sqsgenerator, {tries} tries: {seconds:.0f} s, "
        f"error {compute_error(to_ase(results.best().structure()), target):.3f}"
    )
    return True


def main(names):
    parts = {
        "accuracy": measure_accuracy,
        "bias": measure_free_shell_bias,
        "hard": time_hard_targets,
        "speed": measure_speed,
        "vectors": time_vector_target,
        "regions": time_region_target,
        "paper": compare_paper_settings,
        "icet": compare_icet,
        "sqsgenerator": compare_sqsgenerator,
    }
    if unknown := set(names) - set(parts):
        sys.exit(f"Unknown part {min(unknown)}. Choose from: {' '.join(parts)}")
    for designer in (sro.ARMCDesigner, sro.GradientDesigner):  # Compiling and importing are not timed.
        time_design(designer, *build_problem("CoCrFeMnNi-1000K", 4))
    passed = [parts[name]() for name in names or list(parts)[:-2]]
    return 0 if all(passed) else 1


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
