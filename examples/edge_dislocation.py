"""Segregation to a dissociated edge dislocation in CoCrNi at 800 K. The 23,000 atoms on a NEP take five minutes."""

import matplotlib.pyplot as plt
import numpy as np
from ase.build import fcc111
from ase.constraints import FixCartesian

import sroase as sro

# The Burgers vector is along x, and the dislocation line along y. Lengths are in angstrom.
LATTICE_CONSTANT = 3.56  # 3.524 at 0 K, plus about 1 % of thermal expansion
PERIODS, LAYERS = 64, 30
SEPARATION = 50.0
burgers = LATTICE_CONSTANT / 2**0.5
length = (PERIODS + 0.5) * LATTICE_CONSTANT / 2**0.5


def build_half_slab(periods, side):
    """Build the upper (side=1) or lower (side=-1) half of a slab, strained to the common length."""
    slab = fcc111("Ni", (periods, 12, LAYERS), a=LATTICE_CONSTANT, orthogonal=True, vacuum=5)
    slab.set_cell([length, *slab.cell.lengths()[1:]], scale_atoms=True)
    return slab[side * (slab.positions[:, 2] - slab.cell[2, 2] / 2) > 0]


# The upper half has one extra plane. Peierls-Nabarro displacements localize the misfit in two Shockley partials.
atoms = build_half_slab(PERIODS + 1, 1) + build_half_slab(PERIODS, -1)
height = atoms.positions[:, 2] - atoms.cell[2, 2] / 2
phases = [2 * np.pi * (atoms.positions[:, 0] - (length + side * SEPARATION) / 2) / length for side in (-1, 1)]
first, second = (-np.angle(1 - np.exp(1j * phase - 2 * np.pi * (2 + abs(height)) / length)) / np.pi for phase in phases)
atoms.positions[:, 0] -= np.sign(height) * burgers / 4 * (first + second)
atoms.positions[:, 1] += np.sign(height) * burgers / (4 * 3**0.5) * (SEPARATION / length + first - second)
atoms.symbols = np.random.default_rng(1).permutation(np.resize(["Co", "Cr", "Ni"], len(atoms)))

# The outer layers represent the surrounding crystal: they are fixed along z, and their species are pinned.
atoms.set_constraint(FixCartesian(np.flatnonzero(abs(height) > abs(height).max() - 1), (False, False, True)))
outer = abs(height) > abs(height).max() - 5
sampler = sro.MonteCarloMD(atoms, 800, calc="Wu2026", pinned=outer, seed=1)
sampler.run(120)
print(sampler.result.regions)
sro.write("dislocation.extxyz", annealed := sampler.get_structure())

x, _, z = (annealed.get_positions(wrap=True) - [length / 2, 0, atoms.cell[2, 2] / 2])[~outer].T
x_grid = np.linspace(-length / 2, length / 2, 330)
z_grid = np.linspace(z.min(), z.max(), 100)
x_weights = np.exp(-0.5 * ((x_grid[:, None] - x) / 3.0) ** 2)
z_weights = np.exp(-0.5 * ((z_grid[:, None] - z) / 1.5) ** 2)
figure, grid = plt.subplots(2, 2, sharex=True, sharey=True, figsize=(10, 3.7), layout="constrained")
structure_axes, *map_axes = grid.ravel()
region_kinds = annealed.arrays["region_kind"][~outer]
cores = ~np.isin(region_kinds, ["fcc", "hcp"])
for label, mask, color in [
    ("fcc", region_kinds == "fcc", "0.85"),
    ("fault", region_kinds == "hcp", "C1"),
    ("cores", cores, "k"),
]:
    structure_axes.scatter(x[mask], z[mask], s=4, c=color, lw=0, label=label)
structure_axes.legend(ncols=3, loc="upper center", markerscale=3)
for panel, symbol in zip(map_axes, ["Co", "Cr", "Ni"], strict=True):
    fraction = (z_weights * annealed.arrays[f"occupancy_{symbol}"][~outer]) @ x_weights.T / (z_weights @ x_weights.T)
    image = panel.pcolormesh(x_grid, z_grid, 100 * fraction, cmap="RdBu_r", vmin=100 / 3 - 10, vmax=100 / 3 + 10)
    panel.text(0.015, 0.95, symbol, transform=panel.transAxes, va="top", weight="bold", size="large")
figure.colorbar(image, ax=grid, label="atomic fraction (%)", pad=0.01, extend="both")
figure.suptitle("A dissociated edge dislocation in CoCrNi, annealed at 800 K")
plt.setp(grid[1], xlabel="x (Å), along the Burgers vector")
plt.setp(grid[:, 0], ylabel="z (Å)")
figure.savefig("dislocation.png", dpi=110)
