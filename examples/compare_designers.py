"""Reverse Monte Carlo, gradient descent and the hybrid on one target that leaves most pairs free.

All three reach the target. They differ in the free pairs, which the hybrid moves toward the free energy minimum.
"""

import sroase as sro

interactions = sro.PairInteractions({"Co-Cr": [-0.0286, 0.0057], "Co-Ni": [0.0032, 0.0039], "Cr-Ni": [0.0104, 0.0]})
model = sro.NIMMCalculator(interactions, temperature_K=900)
target = sro.SROTarget("CoCrNi", {"Co-Cr": 0.05})
free_energy = sro.free_energy_loss(interactions, temperature_K=900)

designer_factories = {
    "ARMC": lambda atoms: sro.ARMCDesigner(atoms, target, seed=1),
    "gradient": lambda atoms: sro.GradientDesigner(atoms, target, seed=1),
    "hybrid": lambda atoms: sro.GradientDesigner(atoms, target, losses=[free_energy], seed=1),
}
print("designer   error in Co-Cr   Cr-Ni (free)   F above equilibrium (meV/atom)")
for name, create_designer in designer_factories.items():
    atoms = sro.build_lattice("fcc", 8, "CoCrNi", a=3.56)
    designer = create_designer(atoms)
    designer.run()
    current_energy, equilibrium_energy = (
        model.get_configurational_free_energy(atoms, equilibrium=equilibrium) for equilibrium in (False, True)
    )
    result = designer.result
    excess = 1e3 * (current_energy - equilibrium_energy) / len(atoms)
    print(f"{name:10} {result.error:14.4f} {result.order['Cr-Ni'][0]:14.3f} {excess:32.2f}")
