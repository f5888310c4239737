"""Pair interactions of CoCrNi by three methods, and the order that each predicts. Needs icet and nep-adapters."""

import sroase as sro

atoms = sro.build_lattice("fcc", 3, "CoCrNi", a=3.56)
calc = sro.get_calculator("Wu2026")

for method in ("three-energy", "regression", "icet"):
    interactions = sro.fit_interactions(atoms, "CoCrNi", calc, shells=2, method=method, seed=1)
    result = sro.predict("CoCrNi", temperature_K=600, interactions=interactions, sweeps=500, seed=1)
    print(interactions)
    print(f"First-shell Co-Cr at 600 K: {result.order['Co-Cr'][0]:.3f} by Monte Carlo, ", end="")
    print(f"{result.nimm['Co-Cr'][0]:.3f} by NIMM\n")
