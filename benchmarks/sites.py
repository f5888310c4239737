"""Point defects and strength: accuracy and time against ASE, published values, and error calibration.

python benchmarks/sites.py [accuracy] [speed] [cantor] [polycrystal] [errors]
"""

import sys
import time
import warnings
from itertools import product

import numpy as np
from ase import Atoms
from ase.build import bulk, fcc111
from ase.optimize import LBFGS
from ase.units import kJ, mol
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation

import sroase as sro

CANTOR = "CoCrFeMnNi"


def build_random_alloy(formula, size, a, seed=0, lattice="fcc"):
    atoms = sro.build_lattice(lattice, size, formula, a=a)
    atoms.symbols = np.random.default_rng(seed).permutation(np.resize(list(Atoms(formula).symbols), len(atoms)))
    return atoms


def relax_with_ase(sites, calc, index, fmax):
    """Return the defect energy from ASE's relaxation of the whole cell, and its number of steps."""
    atoms = sites.atoms.copy()
    reference_energy = calc.get_potential_energy(atoms)
    if sites.defect == "vacancy":
        reference_energy -= sites.chemical_potentials[atoms[index].symbol]
        del atoms[index]
    elif sites.defect == "solute":
        atoms.symbols[index] = sites.element
    else:
        atoms += Atoms(sites.element, sites.positions[index, None])
    atoms.calc = calc
    optimizer = LBFGS(atoms, logfile=None, maxstep=0.1)
    optimizer.run(fmax=fmax, steps=400)
    return atoms.get_potential_energy() - reference_energy, optimizer.nsteps


def compute_deviations(sites, calc, site_count, fmax=1e-3):
    """Deviations from ASE in meV, over the range of calculated energies. For a solute, the median is subtracted."""
    calculated_indices = np.flatnonzero(~sites.estimated)
    selected_indices = calculated_indices[np.argsort(sites.energies[calculated_indices])][
        np.linspace(0, len(calculated_indices) - 1, site_count).astype(int)
    ]
    deviations = 1e3 * (
        sites.energies[selected_indices] - [relax_with_ase(sites, calc, index, fmax)[0] for index in selected_indices]
    )
    return deviations - np.median(deviations) if sites.defect == "solute" else deviations


def build_polycrystal(symbol, a, edge, grain_count, seed):
    """Voronoi grains of random orientation in a periodic cube, without atoms closer than 0.75 bonds."""
    rng = np.random.default_rng(seed)
    half_width = int(edge / a) + 1
    lattice_points = bulk(symbol, a=a, cubic=True).repeat(2 * half_width).positions - half_width * a
    centers = rng.uniform(0, edge, (grain_count, 3))
    images = KDTree((centers + edge * np.array(list(product((-1, 0, 1), repeat=3)))[:, None]).reshape(-1, 3))
    grain_points = [Rotation.random(random_state=rng).apply(lattice_points) + center for center in centers]
    points = (
        np.vstack(
            [
                positions[images.query(positions)[1] == 13 * grain_count + index]
                for index, positions in enumerate(grain_points)
            ]
        )
        % edge
    )
    overlaps = KDTree(points, boxsize=edge).query_pairs(0.75 * a / 2**0.5, output_type="ndarray")
    points = np.delete(points, overlaps[:, 1], axis=0)
    return Atoms([symbol] * len(points), points, cell=[edge] * 3, pbc=True)


def anneal_with_lammps(atoms, calc):
    """Run 5 ps at 600 K and zero pressure in LAMMPS, and then minimize."""
    engine = calc.new_engine()
    engine.load(atoms)
    for line in (
        *("mass * 63.5", "minimize 0 0.1 20 40", "velocity all create 600 1", "timestep 0.007"),
        *("fix heat all npt temp 600 600 0.2 iso 0 0 1", "run 700", "unfix heat"),
        *("fix box all box/relax iso 0", "minimize 0 1e-2 150 300", "unfix box", "minimize 0 1e-3 300 600"),
    ):
        engine.run_command(line)
    with engine.use_lammps() as lammps:
        low, high = lammps.extract_box()[:2]
    positions = engine.array("x") - low
    engine.close()
    return Atoms(atoms.numbers, positions, cell=np.subtract(high, low), pbc=True)


def check_accuracy():
    hydrogen_potential = "NiAlH_jea.eam.alloy"
    slab = fcc111("Ni", (10, 10, 14), a=3.52, vacuum=8)
    cases = [
        ("vacancy in CoCrNi, 256 atoms", build_random_alloy("CoCrNi", 4, 3.556), "X", "Wang2023"),
        ("vacancy in bcc MoV, 1458 atoms", build_random_alloy("MoV", 9, 3.09, lattice="bcc"), "X", "Wang2023"),
        ("H in Ni9Al, 1372 atoms", build_random_alloy("Ni9Al", 7, 3.54), "H", hydrogen_potential),
        ("Al in a Ni slab, 1400 atoms", slab, "Al", hydrogen_potential),
        ("H in a Ni slab, 1400 atoms", slab, "H", hydrogen_potential),
    ]
    for name, atoms, defect, potential in cases:
        calc = sro.get_calculator(potential)
        sites = sro.site_energies(
            atoms, defect, calc, interstitial=defect == "H", relax_cell=False, budget=24, executor=1
        )
        print(
            f"{name}: maximum deviation {np.abs(compute_deviations(sites, calc, 6)).max():.2f} meV; "
            f"{sites.local} in a patch"
        )


def compare_speed(budget=200):
    for formula, a, potential in (("CuNi", 3.575, "Onat2014"), ("CoCrNi", 3.556, "Wang2023")):
        atoms = build_random_alloy(formula, 10, a)
        calc = sro.get_calculator(potential)
        stages = {}
        sro.site_energies(build_random_alloy(formula, 3, a), "X", calc, budget=9, executor=1)  # Loads the kernels.
        start = time.process_time()

        def record_progress(stage, done, _, stages=stages):
            stages.setdefault(stage, [time.process_time(), 0, 0])[1:] = time.process_time(), done

        sites = sro.site_energies(
            atoms, "X", calc, relax_cell=False, budget=budget, executor=1, progress=record_progress
        )
        seconds, (stage_start, stage_end, site_count) = time.process_time() - start, stages["sites, patch 1"]
        all_sites_seconds = seconds + (stage_end - stage_start) / site_count * (len(atoms) - budget)
        print(
            f"{formula}: {seconds:.0f} s with a budget of {budget}, "
            f"extrapolated to {all_sites_seconds:.0f} s for every site"
        )
        print(f"  cross-validated error {1e3 * sites.cross_validated_error:.0f} meV")
        print(f"  standard deviation {1e3 * sites.spread:.0f} meV")
        for fmax in (0.01, 0.003):
            start = time.process_time()
            deviations = compute_deviations(sites, calc, 6, fmax)
            ase_seconds = (time.process_time() - start) / len(deviations) * len(atoms)
            print(
                f"  ASE to {fmax} eV/A: {ase_seconds:.0f} s, "
                f"{ase_seconds / seconds:.0f} and {ase_seconds / all_sites_seconds:.1f} times as long; "
                f"maximum deviation {np.abs(deviations).max():.2f} meV"
            )


def calculate_cantor_vacancy():
    calc = sro.get_calculator("Choi2018")
    for size, cell_count, budget in ((4, 4, 256), (7, 2, 250)):
        for seed in range(cell_count):
            atoms = build_random_alloy(CANTOR, size, 3.595, seed)
            sites = sro.site_energies(atoms, "X", calc, relax_cell=True, budget=budget, executor=1)
            print(
                f"{len(atoms)} atoms: {sites.mean:.4f} +/- {sites.error:.4f} eV, standard deviation {sites.spread:.3f}"
            )


def calculate_silver_segregation():
    calc = sro.LAMMPS("eam", ["1 1 Cu_u3.eam", "2 2 Ag_u3.eam"], elements=["Cu", "Ag"])
    atoms = anneal_with_lammps(build_polycrystal("Cu", 3.615, 46.0, 3, 1), calc)
    sites = sro.site_energies(atoms, "Ag", calc, relax_cell=True, budget=70, executor=1)
    print(sites)
    boundary, unit = sites["defects"], kJ / mol
    print(
        f"{len(atoms)} atoms, boundary sites in kJ/mol: "
        f"mean {boundary.mean / unit:.1f} +/- {boundary.error / unit:.1f},"
    )
    print(f"std {boundary.spread / unit:.1f} +/- {boundary.spread_error / unit:.1f}. Published: -7.3 and 12.7.")
    print("Deviations from ASE, in meV:", compute_deviations(sites, calc, 4, 3e-3).round(1))
    sro.plot_sites(sites, "polycrystal.png")


def check_error_estimates(cell_count=20, database=None):
    def report_ratios(name, rows):
        for quantity in rows[0]:
            values, stated_errors = np.transpose([row[quantity] for row in rows])
            standard_deviation = values.std(ddof=1)
            print(
                f"{name}, {quantity}: {standard_deviation:.2g}, "
                f"which is {standard_deviation / np.mean(stated_errors**2) ** 0.5:.2f} stated errors"
            )

    def measure_sites(atoms, defect, calc, group, **options):
        options = {"relax_cell": True, "database": database, "executor": 1} | options
        sites = sro.site_energies(atoms, defect, calc, **options)
        result = {"mean": sites["all"][1:3], "spread": sites["all"][3:], f"mean of {group}": sites[group][1:3]}
        if defect == "X":
            result[f"chemical potential of {group}"] = (
                sites.chemical_potentials[group],
                sites.chemical_potential_errors[group],
            )
        return result

    def measure_strength(atoms, calc):
        result = sro.strength(atoms, calc, budget=16, database=database, executor=1)
        name = atoms.symbols[atoms.numbers.argmax()]
        return {part: (result[part], result.error(part)) for part in ("yield", "order")} | {
            "misfit": (result.misfit_volumes[name], result.misfit_errors[name])
        }

    def build_designed_cell(seed):
        atoms = sro.build_lattice("fcc", 3, "CuPt", a=3.78)
        sro.ARMCDesigner(atoms, sro.SROTarget("CuPt", {"Cu-Pt": -0.08}), seed=seed).run(tol=0.01)
        return atoms

    def build_slab(seed):
        atoms = fcc111("Cu", (4, 4, 12), a=3.78, vacuum=8)
        atoms.symbols = np.random.default_rng(seed).permutation(["Cu", "Pt"] * 96)
        return atoms

    # No constant was fitted to these alloys.
    noble_calc = sro.LAMMPS("eam", ["1 1 Cu_u3.eam", "2 2 Pt_u3.eam", "3 3 Au_u3.eam"], elements=["Cu", "Pt", "Au"])
    steel_calc = sro.get_calculator("Farkas2018")
    refractory_calc = sro.get_calculator("Huang2021")
    sampled = {"budget": 30}
    fixed_cell = {"budget": 40, "relax_cell": False}
    cases = {
        "vacancy in CrFeNi": lambda seed: measure_sites(
            build_random_alloy("CrFeNi", 3, 3.55, seed), "X", steel_calc, "Cr"
        ),
        "vacancy in designed CuPt": lambda seed: measure_sites(build_designed_cell(seed), "X", noble_calc, "Pt"),
        "vacancy in bcc NbTa": lambda seed: measure_sites(
            build_random_alloy("NbTa", 4, 3.3, seed, "bcc"), "X", refractory_calc, "Ta", **sampled
        ),
        "vacancy in hcp HfTi": lambda seed: measure_sites(
            build_random_alloy("HfTi", 4, 3.08, seed, "hcp"), "X", refractory_calc, "Ti", **sampled
        ),
        "vacancy in a CuPt slab": lambda seed: measure_sites(build_slab(seed), "X", noble_calc, "Pt", **fixed_cell),
        "Au in a CuPt slab": lambda seed: measure_sites(build_slab(seed), "Au", noble_calc, "surface", **fixed_cell),
        "strength of AuCuPt": lambda seed: measure_strength(build_random_alloy("AuCuPt", 4, 3.88, seed), noble_calc),
    }
    for name, measure_case in cases.items():
        report_ratios(name, [measure_case(seed) for seed in range(cell_count)])


PARTS = {
    "accuracy": check_accuracy,
    "speed": compare_speed,
    "cantor": calculate_cantor_vacancy,
    "polycrystal": calculate_silver_segregation,
    "errors": check_error_estimates,
}

if __name__ == "__main__":
    warnings.simplefilter("once", sro.SROWarning)
    for part in sys.argv[1:] or PARTS:
        PARTS[part]()
