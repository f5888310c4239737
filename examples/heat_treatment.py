"""CoCrNi on Wu2026: water quench against furnace cooling, and the time-temperature diagram of its order.

The resistivity of this alloy evolves on annealing between 673 and 973 K (Li et al., Acta Mater. 2023).
The fit takes several minutes.
"""

import sroase as sro

MEASURED_RANGE_K = 673, 973

if __name__ == "__main__":
    model = sro.fit_migration_model("CoCrNi", "Wu2026", temperature_K=900, path_count=150, database="cocrni.db")
    model.write("cocrni-migration.json")
    print(model, end="\n\n")

    for name, rate_K_per_s in {"water-quench": 1000, "furnace-cooling": 0.02}.items():
        atoms = sro.build_lattice("fcc", 15, "CoCrNi", **model.lattice_constants)
        atoms.symbols = "CoCrNi" * (len(atoms) // 3)  # The first moments at 1400 K erase this arrangement.
        treatment = sro.simulate_heat_treatment(atoms, model, [(0, 1400), (1100 / rate_K_per_s, 300)], seed=1)
        print(name, treatment, sep="\n", end="\n\n")
        sro.plot_heat_treatment(treatment, f"{name}.png")
        sro.write(f"{name}.extxyz", atoms)

    target = sro.SROTarget.from_atoms(atoms, shells=1)
    design = sro.design_heat_treatment(target, model, max_duration_s=500 * 3600, seed=1)
    print("The order of furnace cooling, faster:", design, sep="\n")
    figure = sro.plot_time_temperature(design)
    for axes in figure.axes[:3]:
        for temperature_K in MEASURED_RANGE_K:
            axes.axhline(temperature_K, color="0.3", ls=":")
    figure.supxlabel("dotted: the range in which the measured resistivity evolves", fontsize="small")
    figure.savefig("time-temperature.png")
