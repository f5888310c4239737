"""Elastic constants against matscipy with LAMMPSlib and FIRE, and the memory of the LAMMPS calculator.

Run: python benchmarks/elastic.py. Times are CPU seconds. Needs the 'test' extra. Exits with 1 if a target is missed.
"""

import os

os.environ.setdefault("OMP_NUM_THREADS", "1")

import resource
import sys
import time
import warnings

import numpy as np
from ase.build import bulk
from ase.calculators.lammpslib import LAMMPSlib
from ase.filters import FrechetCellFilter
from ase.optimize import FIRE
from ase.units import GPa
from matscipy.elasticity import fit_elastic_constants

from sroase import ElasticFilter, get_calculator
from sroase.calculators.entries import load_catalogue
from sroase.calculators.potential_files import fetch_files

ACCURACY = 0.1  # GPa, in each of the 36 entries


def build_random_alloy(size, symbols=("Co", "Cr", "Ni"), seed=1):
    atoms = bulk("Ni", a=3.56, cubic=True).repeat(size)
    atoms.symbols = np.random.default_rng(seed).permutation(np.resize(symbols, len(atoms)))
    return atoms


def run_matscipy(atoms, delta, fmax):
    """matscipy's tensor from the fewest strains that give all 36 entries, and its CPU seconds."""
    entry = load_catalogue()["Wang2023"]
    library, parameters = fetch_files(entry)
    commands = ["pair_style meam", f'pair_coeff * * "{library}" {" ".join(entry.elements)} "{parameters}" Co Cr Ni']
    atoms = atoms.copy()
    atoms.calc = LAMMPSlib(lmpcmds=commands, atom_types={"Co": 1, "Cr": 2, "Ni": 3})
    atoms.get_forces()  # Loading the potential is excluded for both programs.
    start = time.process_time()
    FIRE(FrechetCellFilter(atoms), logfile=None).run(fmax=fmax)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Its error bars are undefined with two strains.
        tensor, _ = fit_elastic_constants(
            atoms, "triclinic", N_steps=2, delta=delta, optimizer=FIRE, verbose=False, logfile=None, fmax=fmax
        )
    return tensor / GPa, time.process_time() - start


def run_sroase(atoms, calc):
    start = time.process_time()
    elastic = ElasticFilter(atoms, calc=calc)
    elastic.run()
    return elastic, time.process_time() - start


def compare_speed(calc):
    """Compare with matscipy at its fastest setting that is within ACCURACY."""
    atoms = build_random_alloy(4)
    reference, _ = run_matscipy(atoms, 2e-3, 1e-5)
    elastic, seconds = min((run_sroase(atoms, calc) for _ in range(3)), key=lambda run: run[1])
    error = np.abs(elastic.constants.voigt - reference).max()
    print(f"256 atoms of CoCrNi; errors against matscipy at fmax 1e-5\nsroase: {seconds:.2f} s, error {error:.3f} GPa")
    accurate_seconds = []
    for delta, fmax in ((2e-2, 1e-2), (1e-2, 1e-2), (1e-2, 3e-3), (1e-2, 1e-3), (5e-3, 1e-3), (5e-3, 3e-4)):
        tensor, matscipy_seconds = run_matscipy(atoms, delta, fmax)
        matscipy_error = np.abs(tensor - reference).max()
        print(f"matscipy, delta {delta:g}, fmax {fmax:g}: {matscipy_seconds:.2f} s, error {matscipy_error:.3f} GPa")
        if matscipy_error <= ACCURACY:
            accurate_seconds.append(matscipy_seconds)
    speedup = min(accurate_seconds, default=np.nan) / seconds
    print(f"at {ACCURACY} GPa, sroase is {speedup:.1f} times faster (target: 3)")
    return error <= ACCURACY and speedup >= 3


def measure_memory_growth(calc):
    """Growth of the peak memory over 1000 evaluations that change species, size and cell."""
    rng = np.random.default_rng(0)
    peaks = []
    for count in (100, 1000):
        for seed in range(count):
            atoms = build_random_alloy(2 + seed % 2, rng.choice(calc.elements, 3), seed)
            atoms.set_cell(atoms.cell * rng.uniform(0.99, 1.03), scale_atoms=True)
            calc.get_stress(atoms)
        peaks.append(
            resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
        )
    print(f"memory: {peaks[0]:.1f} MB after 100 evaluations, {peaks[1]:.1f} MB after 1000 more (target: flat)")
    return peaks[1] - peaks[0] < 2


def main():
    calc = get_calculator("Wang2023")
    passed = [measure_memory_growth(calc), compare_speed(calc)]
    for size in (3, 4, 5, 6):
        elastic, seconds = run_sroase(build_random_alloy(size), calc)
        print(f"{4 * size**3} atoms: {seconds:.2f} s, {elastic.force_calls} force calls")
    return 0 if all(passed) else 1


if __name__ == "__main__":
    sys.exit(main())
