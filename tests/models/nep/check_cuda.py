"""Compares the GPU backend with the CPU's. It runs on a GPU, or in numba's simulator with NUMBA_ENABLE_CUDASIM=1."""

import tempfile
from pathlib import Path

import numpy as np
from ase.build import bulk
from numba import config
from random_nep import create_random_nep

from sroase.dynamics.dynamics import Dynamics
from sroase.lattice.shells import find_sublattice_shells
from sroase.models.model import Setting
from sroase.models.potentials.nep import cuda
from sroase.models.selection import create_energy_model

if config.ENABLE_CUDASIM:
    cuda._BLOCK_SIZE = 3  # Each simulated thread is a Python thread.

atoms = bulk("Cu", a=3.6, cubic=True).repeat(3)
atoms.symbols = np.random.default_rng(1).permutation(["Cu", "Ni"] * 54)
shells = find_sublattice_shells(atoms, 1)
atoms.rattle(0.15)
with tempfile.TemporaryDirectory() as directory:
    calculators = [create_random_nep(Path(directory), tag="nep5_zbl", device=device) for device in ("cpu", "cuda")]
cpu, gpu = (
    create_energy_model(calc, Setting(atoms.copy(), shells, np.arange(len(atoms)), np.random.default_rng(2)))
    for calc in calculators
)
assert (cpu.route, gpu.route) == ("compiled NEP", "compiled NEP on the GPU")

expected, actual = (model.evaluator.evaluate(atoms) for model in (cpu, gpu))
for name in ("atomic_energies", "forces", "stress"):
    np.testing.assert_allclose(getattr(actual, name), getattr(expected, name), atol=2e-5, rtol=1e-5)

neighbors = np.array([0, 1])
assert abs(gpu.cost(neighbors, 1 - gpu.types[neighbors]) - cpu.cost(neighbors, 1 - cpu.types[neighbors])) < 2e-5

gpu.domain_size = cpu.domain_size  # The same domains and random numbers then give the same swaps.
for model in (cpu, gpu):
    model.sweep(0.05, 16)
    model.sweep(0.05, 6, np.zeros(2))
assert 0 < gpu.accepted == cpu.accepted < gpu.trials == 22
assert np.array_equal(gpu.types, cpu.types) and abs(gpu.energy - cpu.energy) < 1e-4 and gpu.mismatch() == 0

# At kT = 0 the integrator draws no noise, so both devices follow one trajectory.
runs = [Dynamics(atoms.copy(), calc, 0.0, np.random.default_rng(3)) for calc in calculators]
for dynamics in runs:
    dynamics.run_md_steps(3)
assert np.abs(runs[0].atoms.positions - atoms.positions).max() > 0.01
np.testing.assert_allclose(runs[1].atoms.positions, runs[0].atoms.positions, atol=1e-5)
np.testing.assert_allclose(runs[1].mean_positions, runs[0].mean_positions, atol=1e-5)
np.testing.assert_allclose(runs[1].velocities, runs[0].velocities, atol=1e-4)
print("The GPU backend matches the CPU's.")
