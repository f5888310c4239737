"""Fits to energies: the coverage of their error bars, their accuracy against icet, and their accuracy on slabs.

Run: python benchmarks/fits.py PART [FILE], with PART one of: coverage slabs icet. For icet, FILE holds the Mo-Ta cells
of github.com/materialsvirtuallab/snap as extxyz. Exits with 1 if a target is missed.
"""

import sys
import warnings

import numpy as np
from ase.build import fcc100, fcc111

import sroase as sro
from sroase.structure.composition import parse_composition, round_species_counts

AU_CU_POTENTIAL = {"pair_style": "eam", "pair_coeff": ["1 1 Au_u3.eam", "2 2 Cu_u3.eam"], "elements": ["Au", "Cu"]}
FE_V_POTENTIAL = {"pair_style": "eam/fs", "pair_coeff": ["* * VFe_mm.eam.fs Fe V"], "elements": ["Fe", "V"]}
# The potential, lattice, lattice constant, temperature, the shapes of the cells, and the numbers of cells in a subset.
CASES = {
    "CuNi": ("Onat2014", "fcc", 3.57, 800, [(2, 2, 2), (2, 2, 1), (3, 2, 1)], (10, 20, 40)),
    "CoCrNi": ("Wang2023", "fcc", 3.56, 900, [(2, 2, 2)], (14, 25, 50)),
    "Cu3Au": (AU_CU_POTENTIAL, "fcc", 3.75, 2000, [(2, 2, 2), (3, 2, 2)], (10, 20, 40)),
    "Fe9V": (FE_V_POTENTIAL, "bcc", 2.9, 1500, [(2, 2, 2), (3, 2, 2), (3, 3, 2)], (10, 20, 40)),
}
SUBSET_COUNT = 4  # Per subset size.
FOLD_COUNT = 5


def shuffle_species(atoms, composition, rng):
    fractions = parse_composition(composition)
    atoms.symbols = rng.permutation(np.repeat([*fractions], round_species_counts(fractions, len(atoms))))
    return atoms


def check_error_coverage():
    """Subsets of rigid cells near the composition, against Monte Carlo on the potential with the same sites."""
    rng, all_ratios = np.random.default_rng(1), []
    for composition, (potential, lattice, a, temperature, shapes, cell_counts) in CASES.items():
        calc = sro.get_calculator(potential) if isinstance(potential, str) else sro.LAMMPS(**potential)
        fractions = parse_composition(composition)
        size = 5 if lattice == "fcc" else 6
        run = sro.MonteCarlo(
            shuffle_species(sro.build_lattice(lattice, size, composition, a=a), composition, rng),
            temperature,
            calc=calc,
            seed=1,
        )
        run.run(500)
        reference = run.result.order
        unlike = np.triu_indices(len(fractions), 1)
        for cell_count in cell_counts:
            deviations, errors = [], []
            for _ in range(SUBSET_COUNT):
                cells = [
                    sro.build_lattice(lattice, shapes[index % len(shapes)], composition, a=a)
                    for index in range(cell_count)
                ]
                for atoms in cells:
                    atoms.symbols = rng.choice([*fractions], len(atoms), p=[*fractions.values()])
                    atoms.info["energy"] = calc.get_potential_energy(atoms)
                fit = sro.fit_energies(cells, composition, lattice=lattice)
                options = {"temperature_K": temperature, "lattice": lattice, "size": size, "sweeps": 200, "seed": 1}
                order = sro.predict(composition, interactions=fit, **options).order
                deviations += np.abs(order.alpha - reference.alpha)[:, *unlike].ravel().tolist()
                errors += np.hypot(order.stderr, reference.stderr)[:, *unlike].ravel().tolist()
            all_ratios += (ratios := np.divide(deviations, errors)).tolist()
            print(
                f"{composition}, {cell_count} cells: {np.mean(ratios <= 2):.0%} of {len(ratios)} within two errors; "
                f"median deviation {np.median(deviations):.4f}, median error {np.median(errors):.4f}"
            )
    print(f"All: {np.mean(np.array(all_ratios) <= 2):.1%} of {len(all_ratios)} within two errors")
    return np.mean(np.array(all_ratios) <= 2) >= 0.9


def get_layer_fractions(result, atoms):
    depth = np.unique(np.abs(atoms.positions[:, 2] - atoms.positions[:, 2].mean()).round(1), return_inverse=True)[1]
    return np.array(
        [np.bincount(depth, occupancy)[::-1] / np.bincount(depth)[::-1] for occupancy in result.occupancy.values()]
    )


def check_slab_fits():
    """Monte Carlo on the fit to a slab, against the anneal of that slab, by layer."""
    passed = []
    for composition, potential, slab, temperature in (
        ("CuNi2", "Onat2014", fcc100("Ni", (4, 4, 9), a=3.58, vacuum=8), 800),
        ("CuNi2", "Onat2014", fcc111("Ni", (4, 4, 9), a=3.58, vacuum=8), 800),
        ("CoCrNi", "Wang2023", fcc111("Ni", (4, 4, 7), a=3.58, vacuum=8), 900),
        ("CoCrNi", "Wang2023", fcc100("Ni", (4, 4, 7), a=3.58, vacuum=8), 900),
        ("Cu3Au", sro.LAMMPS(**AU_CU_POTENTIAL), fcc100("Cu", (4, 4, 9), a=3.78, vacuum=8), 800),
    ):
        shuffle_species(slab, composition, np.random.default_rng(1))
        anneal = sro.MonteCarloMD(slab.copy(), temperature, calc=potential, seed=1)
        anneal.run(400)
        expected = get_layer_fractions(anneal.result, slab)
        print(f"{composition}, annealed: {expected[0].round(2)}")
        fits = {"rigid": sro.fit_interactions(slab, composition, potential, seed=1)}
        fits["from the anneal"] = sro.predict(
            composition, potential, temperature_K=temperature, lattice=slab, size=1, precision=0.005, seed=1
        ).interactions
        for name, fit in fits.items():
            run = sro.MonteCarlo(slab.copy(), temperature, calc=sro.NIMMCalculator(fit), seed=1)
            run.run(800)
            fractions = get_layer_fractions(run.result, slab)
            site_warnings = [note for note in run.result.order.notes if "site terms" in note]
            print(
                f"  {name}: {fractions[0].round(2)}, maximum deviation {np.abs(fractions - expected).max():.3f}",
                *site_warnings,
                sep="\n    ",
            )
            passed.append(np.abs(fractions - expected).max() <= 0.05 or bool(site_warnings))
    return all(passed)


def compare_icet(path):
    """The cross-validated energy error on the same folds. icet gets its best setting, selected afterward."""
    from icet import ClusterSpace
    from trainstation import Optimizer

    from sroase.fitting.candidates import build_candidate_basis, find_candidate_shells
    from sroase.fitting.data.cells import ExclusionReport, TrainingFrame, collect_usable_cells
    from sroase.fitting.data.fit import build_regression_data
    from sroase.fitting.fit_result import TermOptions
    from sroase.fitting.selection import select_model

    unit_cell = sro.build_lattice("bcc", 1, "MoTa", a=3.23)
    species = {"Mo": 0.5, "Ta": 0.5}
    frames = [TrainingFrame(atoms, atoms.get_potential_energy(), index) for index, atoms in enumerate(sro.iread(path))]
    shells = find_candidate_shells(unit_cell, None, {})
    cells = collect_usable_cells(frames, unit_cell, shells, ("Mo", "Ta"), None, ExclusionReport())
    data = build_regression_data(cells, build_candidate_basis(species, unit_cell, shells, cluster_count=64), shells)
    fold = np.random.default_rng(1).permutation(len(cells)) % FOLD_COUNT

    def compute_rmse(predict_energies):
        residuals = np.concatenate(
            [predict_energies(fold != index)[fold == index] - data.values[fold == index] for index in range(FOLD_COUNT)]
        )
        return 1e3 * np.sqrt(np.mean(residuals**2))

    def predict_with_sroase(training_mask):
        fit = select_model(data.select_cells(training_mask), TermOptions())
        composition_terms = np.c_[data.get_nuisance_columns(fit.diagnostics["composition_degree"]), np.ones(len(cells))]
        order_energies = data.design @ fit.values
        return (
            order_energies
            + composition_terms
            @ np.linalg.lstsq(
                composition_terms[training_mask], (data.values - order_energies)[training_mask], rcond=None
            )[0]
        )

    icet_errors = {}
    for cutoffs in ([6.6], [6.6, 4.7], [6.6, 5.7], [6.6, 4.7, 4.7], [6.6, 5.7, 5.7], [6.6, 5.7, 5.7, 4.7]):
        space = ClusterSpace(unit_cell, cutoffs, [*species])
        vectors = np.array([space.get_cluster_vector(cell.atoms) for cell in cells])
        for method in ("least-squares", "ardr", "bayesian-ridge"):

            def predict_energies(training_mask, vectors=vectors, method=method):
                optimizer = Optimizer(
                    (vectors[training_mask], data.values[training_mask] - data.values.mean()),
                    fit_method=method,
                    train_size=1.0,
                    check_condition=False,
                )
                optimizer.train()
                return vectors @ optimizer.parameters + data.values.mean()

            icet_errors[f"{cutoffs} A, {method}"] = compute_rmse(predict_energies)
    print(*(f"icet, {name}: {value:.3f}" for name, value in icet_errors.items()), sep="\n")
    print(
        f"sroase: {(sroase_error := compute_rmse(predict_with_sroase)):.3f} meV/atom; icet's best: "
        f"{min(icet_errors.values()):.3f}"
    )
    return sroase_error <= min(icet_errors.values())


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    parts = {"coverage": check_error_coverage, "slabs": check_slab_fits, "icet": compare_icet}
    sys.exit(0 if parts[sys.argv[1]](*sys.argv[2:]) else 1)
