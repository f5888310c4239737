"""Diffuse scattering and the test for long-range order on a million atoms, and the Ising transitions.

Run: python benchmarks/waves.py [part ...], with parts from: map transitions. Exits with 1 if a target is missed.
Times are CPU seconds on one core.
"""

import resource
import sys
import time

import numpy as np
from ase.units import kB

import sroase as sro
from sroase.sampling.long_range import detect_long_range_order

V = 1000 * kB
# Lattice, sign of V, kT / |V| of the transition, and the relative tolerance.
ISING = [("bcc", 1, 1.5886, 0.01), ("fcc", -1, 2.4486, 0.01), ("fcc", 1, 0.43, 0.02)]


def time_call(function, *args, **options):
    start = time.process_time()
    return function(*args, **options), time.process_time() - start


def compute_direct_sum(atoms, hkl):
    """The baseline: one sum over the atoms per wave vector, without symmetry or smoothing."""
    contrast = atoms.numbers - atoms.numbers.mean()
    scaled = atoms.positions / 3.6
    return [abs(contrast @ np.exp(2j * np.pi * (scaled @ wave))) ** 2 for wave in hkl]


def measure_scattering():
    atoms = sro.build_lattice("fcc", 63, "CoCrNi", a=3.6)
    atoms.numbers = np.random.default_rng(1).choice([24, 27, 28], len(atoms))
    run = sro.MonteCarlo(atoms, 1000, calc=sro.NIMMCalculator({"Co-Cr": V, "Co-Ni": 0, "Cr-Ni": V}), seed=1)
    run.run(5)
    order = sro.warren_cowley(atoms, 1)
    _, seconds = time_call(detect_long_range_order, atoms, order, [np.searchsorted([24, 27, 28], atoms.numbers)])
    print(f"Test for long-range order, {len(atoms):,} atoms: {seconds:.1f} s")
    del run, order
    seconds_per_wave = time_call(compute_direct_sum, atoms, np.eye(3))[1] / 3
    passed = True
    for displaced in (False, True):
        if displaced:
            atoms.rattle(0.08, seed=1)
        section, seconds = time_call(
            lambda displaced: sro.diffuse_scattering(atoms, displacements=displaced).section("hk0"), displaced
        )
        memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**30 if sys.platform == "darwin" else 2**20)
        print(
            f"A map of {section.intensity.size} wave vectors, displacements={displaced}: {seconds:.1f} s, "
            f"{seconds_per_wave * section.intensity.size / seconds:.0f} times faster than the direct sum; "
            f"peak memory {memory:.2f} GB"
        )
        passed &= seconds < 10 and memory < 2
    return passed


def check_transitions():
    passed = True
    for lattice, sign, expected, tolerance in ISING:
        result, seconds = time_call(sro.transition, "CuAu", {"Au-Cu": sign * V}, lattice=lattice, seed=2, executor=1)
        kT = result.temperature_K / 1000
        error = result.error / 1000
        print(f"{lattice}, {result.phase}: kT/|V| = {kT:.4f} +/- {error:.4f} for {expected}, in {seconds:.0f} s")
        passed &= abs(kT - expected) < min(tolerance * expected, 2 * error) and seconds < 120
        if result.first_order:
            print(f"  entropy at kT = 0.625 V: {result.entropy_at(625):.4f} k for 0.528")
            passed &= abs(result.entropy_at(625) - 0.528) < 0.005
    return passed


if __name__ == "__main__":
    parts = {"map": measure_scattering, "transitions": check_transitions}
    results = [parts[name]() for name in sys.argv[1:] or parts]
    sys.exit(not all(results))
