"""A reference implementation of fcc fault energies in ASE alone, also used by the benchmark."""

import numpy as np
from ase.build import make_supercell
from ase.optimize import LBFGS
from ase.units import J, m


def compute_relaxed_energy(atoms, calc, fmax):
    atoms.calc = calc
    LBFGS(atoms, logfile=None).run(fmax=fmax, steps=200)
    return atoms.get_potential_energy()


def iter_reference_faults(cube, calc, size, fmax=0.01, planes=None):
    """Yield the intrinsic fault energies in mJ/m2, by direction, of each (111) plane of a cube of ``size`` repeats."""
    atoms, a = make_supercell(cube, [[1, -1, 0], [0, 1, -1], [0, 0, 1]]), cube.cell[0, 0] / size
    layers = np.rint(atoms.positions.sum(axis=1) / a).astype(int)
    atoms.positions -= (layers // size)[:, None] * atoms.cell[2]
    reference_energy = compute_relaxed_energy(atoms, calc, fmax / 2)
    area = np.linalg.norm(np.cross(*atoms.cell[:2]))
    for plane in range(planes or size):
        energies = []
        for partial_vector in a / 6 * (1 - 3 * np.eye(3)):
            cell = atoms.copy()
            cell.positions += (layers % size < plane)[:, None] * cell.cell[2]
            cell.cell[2] += partial_vector
            energies.append((compute_relaxed_energy(cell, calc, fmax) - reference_energy) / area / (1e-3 * J / m**2))
        yield energies
