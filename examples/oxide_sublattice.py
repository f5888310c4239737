"""Five cations on one sublattice of rock salt. Oxygen is unchanged, and excluded from alpha."""

from ase.build import bulk

import sroase as sro

oxide = bulk("MgO", "rocksalt", a=4.24, cubic=True).repeat(8)
target = sro.SROTarget("CoCuMgNiZn", {"Cu-Cu": 0.2, "Mg-Zn": -0.1})

designer = sro.ARMCDesigner(oxide, target, sites="Mg", seed=1)
converged = designer.run()
print(designer.result)
print(sro.warren_cowley(oxide, sites=target.species))
sro.write("POSCAR", oxide, types=["Mg", "Co", "Ni", "Cu", "Zn", "O"])  # the order of the POTCAR

raise SystemExit(0 if converged else 1)
