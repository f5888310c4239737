"""Design a cell for the neutron table of Cu-15 at% Al aged at 505 K, and compare its pattern with a NEP's.

The prediction takes some minutes, and is skipped without the 'nep' extra or the potential's file.
"""

import sroase as sro

# M. De Graef, Introduction to Conventional Transmission Electron Microscopy, Table 9.2.
MEASURED = {
    "110": -0.172, "200": 0.101, "211": 0.036, "220": 0.010, "310": -0.027, "222": -0.029,
    "321": 0.003, "400": 0.021, "330": -0.007, "411": 0.012, "420": 0.003, "332": 0.007,
    "422": -0.005, "431": 0.005, "510": -0.007, "521": -0.004, "440": 0.002, "530": -0.007,
    "433": -0.002, "442": -0.004, "600": 0.003, "611": 0.002, "532": 0.003, "620": 0.000,
    "541": 0.002, "622": -0.001, "631": -0.003, "444": -0.007, "710": 0.004, "543": 0.001,
}  # fmt: skip

target = sro.SROTarget("Cu85Al15", {"Al-Cu": MEASURED})
cell = sro.build_lattice("fcc", 15, "Cu85Al15", a=3.65)
designer = sro.ARMCDesigner(cell, target, seed=1)
designer.run(tol=0.001)
print(f"{len(cell)} atoms match all {len(MEASURED)} vectors within {designer.result.error:.4f}")
sro.write("cual.extxyz", cell)
patterns = {
    "Measured table": sro.diffuse_scattering(target, lattice=cell),
    "Designed cell": sro.diffuse_scattering(cell),
}

try:
    potential = sro.get_calculator("UNEP-v1", download=False)
except (sro.MissingExtraError, sro.InputError) as error:
    print(f"No prediction: {error}")
else:
    prediction = sro.predict("Cu85Al15", potential, temperature_K=505, model="thermal", budget=4000, seed=1)
    print(prediction)
    sampler = sro.MonteCarlo(cell.copy(), 505, calc=sro.NIMMCalculator(prediction.interactions), seed=1)
    sampler.run(300)
    patterns["Predicted by UNEP-v1"] = sro.diffuse_scattering(sampler)

for title, pattern in patterns.items():
    hkl, intensity, _ = pattern.section("1,k,0", extent=0.5, points=51).peaks()[0]
    print(f"{title}: {pattern.at([1, 1, 0]):.2f} Laue units at 110, maximum {intensity:.2f} at k = {hkl[1]:.2f}")
sro.plot_scattering(patterns, "cual.png")
print("Wrote cual.extxyz and cual.png")
