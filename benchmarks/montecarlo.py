"""Monte Carlo against mchammer on the same Hamiltonian, and against exact and reference values.

Run: python benchmarks/montecarlo.py. Times are CPU seconds. Needs the 'test' extra. Exits with 1 if a target is missed.
"""

import os

os.environ.setdefault("OMP_NUM_THREADS", "1")

import json
import sys
import time
from pathlib import Path

import numpy as np
from ase.build import bulk
from ase.units import kB
from icet import ClusterExpansion, ClusterSpace
from icet.input_output.logging_tools import set_log_config
from mchammer.calculators import ClusterExpansionCalculator
from mchammer.ensembles import CanonicalEnsemble

import sroase as sro
from sroase.structure.composition import parse_composition, round_species_counts

CASES = json.loads((Path(__file__).parents[1] / "tests" / "data" / "equilibrium.json").read_text())
ISING_SERIES = [
    ("fcc", 14, -0.2, 0.063977),
    ("fcc", 14, 0.2, -0.042080),
    ("bcc", 18, -0.2, 0.051524),
]  # OEIS A047712, A047711
MIN_SPEEDUP = 3000


def build_random_alloy(lattice, size, composition, a=3.56, seed=1):
    fractions = parse_composition(composition)
    atoms = sro.build_lattice(lattice, size, fractions, a=a)
    symbols = np.repeat(list(fractions), round_species_counts(fractions, len(atoms)))
    atoms.symbols = np.random.default_rng(seed).permutation(symbols)
    return atoms


def fit_cluster_expansion(calc):
    """The cluster expansion with the same energy as the pair model."""
    space = ClusterSpace(bulk("Ni", a=3.56), [4.0], ["Co", "Cr", "Ni"])
    cells = [build_random_alloy("fcc", 3, "CoCrNi", seed=seed) for seed in range(30)]
    vectors = np.array([space.get_cluster_vector(cell) for cell in cells])
    energies = np.array([calc.get_potential_energy(cell) / len(cell) for cell in cells])
    parameters = np.linalg.lstsq(vectors, energies, rcond=1e-10)[0]
    assert np.abs(vectors @ parameters - energies).max() < 1e-12
    return ClusterExpansion(space, parameters)


def measure_rate(run, get_trial_count):
    """Trial swaps per second."""
    initial_count = get_trial_count()
    start = time.process_time()
    run()
    return (get_trial_count() - initial_count) / (time.process_time() - start)


def compare_speed():
    calc = sro.NIMMCalculator(CASES["CoCrNi-500K"]["interactions_eV"])
    atoms = build_random_alloy("fcc", 10, "CoCrNi")
    sampler = sro.MonteCarlo(atoms, 600, calc=calc, seed=1)
    sampler.run(200)
    calculator = ClusterExpansionCalculator(atoms, fit_cluster_expansion(calc))
    ensemble = CanonicalEnsemble(atoms.copy(), calculator, 600, random_seed=1, trajectory_write_interval=10**9)
    rates = [
        (
            measure_rate(lambda: sampler.run(1000), lambda: sampler.trials),
            measure_rate(lambda: ensemble.run(4000), lambda: ensemble.step),
        )
        for _ in range(9)
    ]
    sroase_rate, icet_rate = np.max(rates, axis=0)
    icet_acceptance = 100 * ensemble.data_container.data["acceptance_ratio"][1:].mean()
    print("CoCrNi, 4000 atoms, two shells, 600 K; the best of nine runs, including each program's bookkeeping")
    print(f"  sroase    {sroase_rate:12,.0f} trial swaps per second, {100 * sampler.result.acceptance:.1f} % accepted")
    print(f"  mchammer  {icet_rate:12,.0f} trial swaps per second, {icet_acceptance:.1f} % accepted")
    print(f"  ratio     {sroase_rate / icet_rate:12,.0f} (target {MIN_SPEEDUP})")
    return sroase_rate / icet_rate >= MIN_SPEEDUP


def sample_order(atoms, interactions, temperature_K, shells):
    sampler = sro.MonteCarlo(atoms, temperature_K, calc=sro.NIMMCalculator(interactions), shells=shells, seed=1)
    sampler.run(2000)
    return sampler.get_sro()


def check_accuracy():
    passed = True
    print("Maximum error in alpha after 2000 sweeps")
    for lattice, size, v, expected in ISING_SERIES:
        error = abs(
            sample_order(build_random_alloy(lattice, size, "CuNi"), {"Cu-Ni": v * kB * 600}, 600, 1)["Cu-Ni"][0]
            - expected
        )
        print(f"  Ising series, {lattice}, V/kT = {v:+}  {error:.4f} (target 0.002)")
        passed &= error <= 0.002
    for name, case in CASES.items():
        atoms = build_random_alloy(case["lattice"], case["repeat"], case["composition"], case["a"])
        order = sample_order(atoms, case["interactions_eV"], case["temperature_K"], 4)
        error = max(np.abs(order[pair] - alpha).max() for pair, alpha in case["alpha"].items())
        print(f"  {name:30}  {error:.4f} (target 0.005)")
        passed &= error <= 0.005
    return passed


if __name__ == "__main__":
    set_log_config(level="ERROR")
    sys.exit(0 if all([compare_speed(), check_accuracy()]) else 1)
