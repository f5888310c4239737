"""From a potential and an annealing temperature to a structure: fit, sample, and design a cell with that order."""

import sroase as sro

atoms = sro.build_lattice("fcc", 3, "CoCrNi", a=3.56)
interactions = sro.fit_interactions(atoms, "CoCrNi", sro.get_calculator("Wu2026"), seed=1)
print(interactions, end="\n\n")

supercell = sro.build_lattice("fcc", 10, "CoCrNi", a=3.56)
sro.ARMCDesigner(supercell, sro.SROTarget.random("CoCrNi"), seed=1).run()
supercell.calc = sro.NIMMCalculator(interactions, temperature_K=900)
sampler = sro.MonteCarlo(supercell, seed=1)
sampler.run(200)
print(sampler.result, end="\n\n")
print(f"Co-Cr by NIMM, for comparison: {supercell.calc.get_sro(supercell)['Co-Cr'].round(4)}", end="\n\n")

cell = sro.build_lattice("fcc", 6, "CoCrNi", a=3.56)
designer = sro.ARMCDesigner(cell, sampler.get_target(), seed=1)
converged = designer.run(tol=0.002)
print(designer.result)
sro.write("cocrni-900K.extxyz", cell)
raise SystemExit(0 if converged else 1)
