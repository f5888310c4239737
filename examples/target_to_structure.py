"""From Warren-Cowley targets to a file, a figure and an independent check."""

from ase.build import bulk

import sroase as sro

atoms = bulk("Ni", "fcc", a=3.56, cubic=True).repeat(10)
target = sro.SROTarget("CoCrNi", {"Co-Cr": [-0.2, 0.1], "Cr-Ni": -0.1})  # omitted values are free

designer = sro.ARMCDesigner(atoms, target, seed=1)
converged = designer.run(tol=1e-3)
print(designer.result)

sro.write("cocrni.extxyz", atoms)
sro.plot_design(designer, "cocrni.png")
print(sro.warren_cowley(sro.read("cocrni.extxyz"), shells=4))  # recounted from the file

raise SystemExit(0 if converged else 1)
