"""A custom loss term: a wave in the Cr concentration along z, in addition to the target order."""

import numpy as np
import torch

import sroase as sro

atoms = sro.build_lattice("fcc", (6, 6, 12), "CoCrNi", a=3.56)
phase = np.cos(2 * np.pi * atoms.get_scaled_positions()[:, 2])
wave = torch.from_numpy(phase)
AMPLITUDE = 0.15


def compute_wave_loss(state):
    """state.occupancy is (structures, sites, species); a term returns one value per structure."""
    chromium = state.occupancy[:, :, state.species.index("Cr")]
    return (2 * (chromium * wave.to(chromium)).mean(dim=1) - AMPLITUDE) ** 2


target = sro.SROTarget("CoCrNi", {"Co-Cr": -0.1})
designer = sro.GradientDesigner(atoms, target, losses=[compute_wave_loss], seed=1)
designer.run()
print(designer.result)

measured = 2 * np.mean((atoms.symbols == "Cr") * phase)
print(f"Amplitude of the Cr wave in the final structure: {measured:.4f} (target {AMPLITUDE})")
raise SystemExit(0 if abs(measured - AMPLITUDE) < 0.005 else 1)
