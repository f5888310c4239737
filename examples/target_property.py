"""A CoCrNi cell with C11 = 300 GPa and C44 = 150 GPa, verified by the potential. Needs the nep extra.

The labels are stored in labels.db, so later runs reuse them, also for other targets.
"""

import sroase as sro

atoms = sro.build_lattice("fcc", 3, "CoCrNi", a=3.56)
calc = sro.get_calculator("Wu2026")

loop = sro.ClosedLoop(atoms, "CoCrNi", {"C11": 300.0, "C44": 150.0}, calc, database="labels.db", seed=1)
converged = loop.run(tol=0.5, evaluations=60)

print(loop.result)
print(sro.warren_cowley(atoms))
sro.write("cocrni.extxyz", atoms)
loop.result.plot("loop.png")
raise SystemExit(0 if converged else 1)
