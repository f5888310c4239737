"""Silver at a tilt boundary of copper, in equilibrium with grains that hold 1 % of it. It takes under two minutes."""

import matplotlib.pyplot as plt
import numpy as np
from ase.geometry import get_duplicate_atoms
from ase.lattice.cubic import FaceCenteredCubic

import sroase as sro

# A grain and its mirror image make two symmetric tilt boundaries, Sigma 5 (310). Overlapping atoms are merged.
LATTICE_CONSTANT, THICKNESS = 3.65, 5 * 3.65 * 10**0.5 / 2
grain = FaceCenteredCubic(
    "Cu", directions=[[0, 0, 1], [1, -3, 0], [3, 1, 0]], size=(5, 4, 6), latticeconstant=LATTICE_CONSTANT
)
grain = grain[grain.positions[:, 2] < THICKNESS + 0.01]
mirrored_grain = grain.copy()
mirrored_grain.positions[:, 2] *= -1
atoms = grain + mirrored_grain
atoms.cell[2, 2] = 2 * THICKNESS
atoms.translate([0, 0, THICKNESS / 2])
atoms.wrap()
get_duplicate_atoms(atoms, cutoff=1.5, delete=True)

# The cell starts as pure copper, and exchanges atoms with the reservoir (semi-grand-canonical ensemble).
calc = sro.LAMMPS("eam", ["1 1 Ag_u3.eam", "2 2 Cu_u3.eam"], elements=["Ag", "Cu"])
sampler = sro.MonteCarloMD(atoms, 700, calc=calc, reservoir="Cu99Ag", profile="z", bin_width=1.5, seed=1)
sampler.run(300)
print(sampler.result.regions)
sro.write("boundary.extxyz", sampler.get_structure(quench=True))

quenched = sro.read("boundary.extxyz")
profile = sampler.result.profile
figure, (map_axes, profile_axes) = plt.subplots(
    2, sharex=True, figsize=(7.5, 5), height_ratios=[1.2, 1], layout="constrained"
)
silver_occupancy = quenched.arrays["occupancy_Ag"]
draw_order = np.argsort(silver_occupancy)
_, y, z = quenched.get_positions(wrap=True)[draw_order].T
markers = map_axes.scatter(z, y, c=100 * silver_occupancy[draw_order], s=16, cmap="viridis", vmin=0)
map_axes.set(ylabel="y (Å)", title="Cu with 1 % Ag at 700 K: two Σ5 (310) boundaries")
figure.colorbar(markers, ax=map_axes, label="Ag occupancy (%)", pad=0.01)
profile_axes.errorbar(
    profile.bins, 100 * profile.fraction["Ag"], 100 * profile.fraction_error["Ag"], fmt="o-", ms=3, label="annealed"
)
profile_axes.axhline(1, color="0.5", ls="--", label="reservoir")
profile_axes.set(xlabel="z (Å)", ylabel="Ag (%)", yscale="log")
profile_axes.legend(frameon=False, loc="upper center")
figure.savefig("boundary.png", dpi=130)
