"""Fault energies against an ASE script, their errors against the variation between cells, and design for a target.

Run: python benchmarks/faults.py [part ...], with parts from: speed scatter loop. Exits with 1 if a target is missed.
"""

import sys
import time
from pathlib import Path

import numpy as np

import sroase as sro

sys.path.insert(0, str(Path(__file__).parents[1] / "tests" / "properties"))
from reference_faults import iter_reference_faults

CELL_COUNT = 20
# Composition, potential, lattice, a, size, and the order of the designed cells.
ALLOYS = [
    ("CoCrNi", "Wang2023", "fcc", 3.556, 4, {"Co-Cr": [0.25, 0.08]}),
    ("CoCrNi", "Farkas2018", "fcc", 3.53, 4, {"Co-Cr": [-0.2, 0.1]}),
    ("CuNi", "Onat2014", "fcc", 3.56, 4, {"Cu-Ni": [-0.08, 0.0]}),
    ("FeV", "Wang2023", "bcc", 2.92, 5, {"Fe-V": [-0.2, 0.1]}),
    ("CoCrNi", "Farkas2018", "fcc", 3.53, 3, {"Co-Cr": [-0.2, 0.1]}),
]


def build_cell(composition, lattice, a, size, alpha, seed, shuffled):
    atoms = sro.build_lattice(lattice, size, composition, a=a)
    sro.ARMCDesigner(atoms, sro.SROTarget(composition, alpha), seed=seed).run()
    if shuffled:
        atoms.numbers, atoms.info = np.random.default_rng(seed).permutation(atoms.numbers), {}
    return atoms


def compare_speed():
    """The ASE script calculates one of the four plane families in a fixed cell, so its time is multiplied by four."""
    composition, name, lattice, a, _, alpha = ALLOYS[0]
    atoms = build_cell(composition, lattice, a, 5, alpha, 1, True)
    calc = sro.get_calculator(name)
    start = time.process_time()
    energies = sro.stacking_fault(atoms, calc, energies="intrinsic", relax_cell=False, executor=1).values("intrinsic")
    ase_start = time.process_time()
    ase_energies = np.array([*iter_reference_faults(atoms, calc, 5)])
    seconds = ase_start - start
    ase_seconds = 4 * (time.process_time() - ase_start)
    families = np.sort(energies.reshape(3, 4, 5).transpose(1, 0, 2).reshape(4, -1))
    error = np.abs(families - np.sort(ase_energies.ravel())).max(axis=1).min()
    print(
        f"{len(energies)} faults of 500 atoms: {seconds:.1f} s, ASE {ase_seconds:.1f} s, "
        f"speedup {ase_seconds / seconds:.1f}, maximum difference {error:.2f} mJ/m2"
    )
    return ase_seconds / seconds >= 3 and error < 0.5


def check_error_estimates():
    ratios = []
    with sro.LocalExecutor() as executor:
        for composition, name, *cell_options in ALLOYS:
            for shuffled in (True, False):
                cells = (build_cell(composition, *cell_options, seed, shuffled) for seed in range(CELL_COUNT))
                results = [sro.stacking_fault(atoms, name, executor=executor) for atoms in cells]
                for energy in results[0].names:
                    standard_deviation = np.std([result[energy] for result in results], ddof=1)
                    stated_error = np.sqrt(np.mean([result.error(energy) ** 2 for result in results]))
                    ratios.append(stated_error / standard_deviation)
                    cell_type = "shuffled" if shuffled else "designed"
                    case = f"{composition}, {name}, size {cell_options[2]}, {cell_type}, {energy}"
                    print(
                        f"{case}: error {stated_error:.2f}, standard deviation {standard_deviation:.2f}, "
                        f"ratio {ratios[-1]:.2f}"
                    )
    return np.abs(np.log(ratios)).max() < np.log(1.5)


def check_closed_loop():
    passed = True
    for target in (-35.0, -15.0):
        atoms = sro.build_lattice("fcc", 3, "CoCrNi", a=3.556)
        closed_loop = sro.ClosedLoop(atoms, "CoCrNi", {"stacking_fault": target}, "Wang2023", seed=1)
        closed_loop.run(evaluations=60)
        recalculated = sro.stacking_fault(atoms, "Wang2023", energies="intrinsic")["intrinsic"]
        print(f"Target {target}: {recalculated:.2f} mJ/m2 after {closed_loop.evaluations} evaluations")
        passed &= abs(recalculated - target) < 2
    return passed


if __name__ == "__main__":
    parts = {"speed": compare_speed, "scatter": check_error_estimates, "loop": check_closed_loop}
    sys.exit(0 if all([parts[name]() for name in sys.argv[1:] or parts]) else 1)  # noqa: C419
