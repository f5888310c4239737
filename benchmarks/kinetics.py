"""Vacancy kinetics against exact values, public barriers and, if it is installed, mdapy 2.

    python benchmarks/kinetics.py exact             correlation factors, and alpha against time
    python benchmarks/kinetics.py barriers FILE     NEB on Choi2018 against the barriers of an extxyz file
    python benchmarks/kinetics.py peer              the fit's error and the hop rate, beside mdapy's
    python benchmarks/kinetics.py schedule          from a potential's name to a schedule

The file of barriers has a vacancy_position, a jump_atom_index and a barrier in each frame, converted from the Cantor
alloy of github.com/TrinkleGroup/VKMC. It exits with 1 if a target is missed.
"""

import argparse
import json
import os
import sys
import tempfile
from importlib.util import find_spec
from pathlib import Path
from time import perf_counter, process_time

import numpy as np
from ase.io import read
from ase.units import kB

os.environ.setdefault("OMP_NUM_THREADS", "1")

import sroase as sro
from sroase.kinetics.walk import build_random_cell

KT = kB * 900
PEER_ALLOYS = [({"Cu": 0.75, "Ni": 0.25}, "fcc", 3.59, 20, 600.0), ({"Fe": 0.85, "Cr": 0.15}, "bcc", 2.87, 25, 700.0)]


def report(name, value, is_met):
    print(f"{name}: {value}{'' if is_met else '  MISSED'}", flush=True)
    return is_met


def run_model(lattice, size, fractions, interactions=None, seed=1, **options):
    model = sro.MigrationModel(interactions, vacancy_concentration=1e-9, lattice_constants={"a": 3.0}, **options)
    atoms = build_random_cell(model, lattice, size, fractions, np.random.default_rng(seed))
    return sro.KineticMonteCarlo(atoms, 900, model=model, shells=1, seed=seed)


def compare_ratio(name, value, error, expected, tolerance):
    deviation = value / expected - 1
    return report(
        name, f"{value:.4g} +/- {error:.1g}, {deviation:+.2%} from {expected:.4g}", abs(deviation) < tolerance
    )


def check_exact(_):
    for lattice, size, expected in (("fcc", 14, 0.78145), ("bcc", 18, 0.72719)):
        (run := run_model(lattice, size, {"Ni": 1}, barriers={"Ni": 1.0})).run(500)
        result = run.result
        values = result.correlation_factors["Ni"], result.correlation_factor_errors["Ni"]
        yield compare_ratio(f"f, {lattice}", *values, expected, 0.01)
        values = result.diffusivities["Ni"], result.diffusivity_errors["Ni"]
        yield compare_ratio(f"D, {lattice}", *values, expected * 9e-16 * np.exp(-1 / KT), 0.01)
    (run := run_model("fcc", 14, {"Cu": 0.5, "Ni": 0.5}, barriers={"Ni": 1.0, "Cu": 1 - KT * np.log(10)})).run(1000)
    for symbol, expected in (("Cu", 0.547), ("Ni", 0.896)):
        values = run.result.correlation_factors[symbol], run.result.correlation_factor_errors[symbol]
        yield compare_ratio(f"f, rates 10:1, {symbol}", *values, expected, 0.03)
    for w1, w2, w4, expected in ((1, 10, 1, 0.2634), (2, 5, 2, 0.3815)):
        options = {
            "barriers": {"Ni": 1, "Cu": 1 - KT * np.log(w2)},
            "window_energies": {"Ni": {"Cu": -KT * np.log(w1)}},
        }
        run = run_model("fcc", 10, {"Cu": 0.002, "Ni": 0.998}, {"Cu-X": 4 * KT * np.log(w4), "Cu-Ni": 0}, **options)
        run.run(8000)
        values = run.result.correlation_factors["Cu"], run.result.correlation_factor_errors["Cu"]
        yield compare_ratio(f"f, five frequencies, w2 = {w2}", *values, expected, 0.03)
    case, series = json.loads((Path(__file__).parents[1] / "tests/data/kinetics.json").read_text()), []
    for seed in range(8):
        fractions = dict.fromkeys(case["barriers"], 1 / 3)
        run = run_model("fcc", case["size"], fractions, case["interactions"], seed, barriers=case["barriers"])
        run.run(duration_s=case["times_s"][-1])
        result = run.result
        series.append([np.interp(case["times_s"], result.times_s, result.alpha[pair][:, 0]) for pair in case["alpha"]])
    deviation = np.abs(np.mean(series, axis=0) - [*case["alpha"].values()]).max()
    yield report("alpha against time, largest deviation", f"{deviation:.4f}", deviation < 0.005)
    run.run(300)
    sampler = sro.MonteCarlo(run.atoms, 900, calc=sro.NIMMCalculator(case["interactions"]), shells=1, seed=1)
    sampler.run(500)
    for pair in case["alpha"]:
        blocks = run.result.alpha[pair][-300:, 0].reshape(15, -1).mean(axis=1)
        difference = blocks.mean() - sampler.get_sro()[pair][0]
        error = np.hypot(blocks.std(ddof=1) / np.sqrt(len(blocks)), sampler.get_sro().error(pair)[0])
        yield report(f"long-time {pair} minus swaps", f"{difference:+.4f} +/- {error:.4f}", abs(difference) < 3 * error)


def check_barriers(args):
    calc, differences, frames = sro.get_calculator("Choi2018"), [], read(args.file, ":")
    for atoms in frames:
        jump = {"atom_index": atoms.info["jump_atom_index"], "vacancy_position": atoms.info["vacancy_position"]}
        try:
            differences.append(sro.calculate_migration_path(atoms, calc, **jump).barrier - atoms.info["barrier"])
        except sro.CalculationError as error:
            print(error)
    median = np.median(np.abs(differences))
    print(f"{len(differences)} of {len(frames)} paths; differences in eV: {np.sort(differences).round(3)}")
    yield report("median absolute difference", f"{median:.3f} eV", median < 0.03)


def check_peer(args):
    if find_spec("mdapy") is None:
        print("mdapy is not installed, so the comparison is skipped.")
        return
    from mdapy.build import add_vacancies, build_crystal, random_alloy
    from mdapy.calculators import EAM
    from mdapy.simulation.monte_carlo import fit_vacancy_jumps, vacancy_monte_carlo

    for fractions, lattice, a, size, temperature_K in PEER_ALLOYS:
        name, potential = "-".join(fractions), EAM.zhou(list(fractions))
        with tempfile.TemporaryDirectory() as directory:
            potential.write(path := Path(directory, "zhou.eam.alloy"))
            options = {"lattice": lattice, "a": a, "seed": 1, "database": args.database}
            model = sro.fit_migration_model(fractions, str(path), temperature_K=temperature_K, **options)
        alloy = random_alloy(build_crystal(lattice, a, elements=name[:2], repeat=(size,) * 3), fractions, seed=1)
        peer_model = fit_vacancy_jumps(alloy, potential, temperature=temperature_K, jumps=300)
        errors = model.cross_validated_error, peer_model.fit.error
        yield report(f"{name} error", "{:.3f} eV, mdapy {:.3f}".format(*errors), errors[0] <= errors[1])
        atoms = build_random_cell(model, lattice, size, model.composition, np.random.default_rng(1))
        (run := sro.KineticMonteCarlo(atoms, temperature_K, model=model, seed=1)).run(1)
        start = process_time()
        run.run(100)
        hop_rate, start = 100 * len(atoms) / (process_time() - start), process_time()
        options = {"temperature": temperature_K, "jumps": 100 * len(atoms), "vacancy_concentration": 1e-9}
        vacancy_monte_carlo(add_vacancies(alloy, atoms=[0]), peer_model, **options)
        peer_rate = 100 * len(atoms) / (process_time() - start)
        yield report(f"{name} hops per second", f"{hop_rate:.3g}, mdapy {peer_rate:.3g}", hop_rate >= 4 * peer_rate)


def check_schedule(args):
    start = perf_counter()
    model = sro.fit_migration_model("CoCrNi", "Choi2018", temperature_K=900, executor=2, seed=1, database=args.database)
    target = sro.predict("CoCrNi", interactions=model.interactions, temperature_K=900, seed=1).target
    print(model, sro.design_heat_treatment(target, model, seed=1), sep="\n")
    yield report(
        "from the potential's name to a schedule", f"{(seconds := perf_counter() - start):.0f} s", seconds < 600
    )


if __name__ == "__main__":
    checks = {"exact": check_exact, "barriers": check_barriers, "peer": check_peer, "schedule": check_schedule}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("check", choices=list(checks))
    parser.add_argument("file", nargs="?", help="the barriers to compare with")
    parser.add_argument("--database", help="stores the NEB paths, so that a rerun skips them")
    arguments = parser.parse_args()
    sys.exit(0 if all([*checks[arguments.check](arguments)]) else 1)
