"""The Cantor alloy on two potentials, with otherwise identical settings.

Both potentials are downloaded on first use. Any other ASE calculator, such as MACE, also works.
"""

import sroase as sro

calculators = [sro.get_calculator("Choi2018"), sro.get_calculator("Sharifi2025")]
# For speed, this uses few small cells and a rigid lattice. For accurate results, omit cells and model, and give
# several sizes.
result = sro.survey(
    "CoCrFeMnNi", calculators, temperatures_K=1200, sizes=3, cells=3, model="rigid", database="cantor.db"
)

print(result)
result.write("cantor.csv")
sro.plot_survey(result, "cantor.png")
raise SystemExit(0 if result.complete else 1)
