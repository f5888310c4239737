import numpy as np
import pytest
from ase.build import fcc100
from ase.calculators.calculator import Calculator
from ase.units import kB
from matscipy.neighbours import neighbour_list

import sroase as sro


class CliqueCalculator(Calculator):
    """An independent fcc Ag-Pd model, with an energy per bond, triangle and tetrahedron of Ag."""

    implemented_properties = ["energy"]

    def __init__(self, triangle=-0.04, tetrahedron=0.0):
        super().__init__()
        self.weights, self.cliques_by_size = (0.01, triangle, tetrahedron), {}

    def get_cliques(self, atoms):
        if len(atoms) not in self.cliques_by_size:
            neighbors = [set() for _ in atoms]
            for i, j in zip(*neighbour_list("ij", atoms, 3.0), strict=True):
                neighbors[i].add(int(j))
            cliques = [[(i, j) for i in range(len(atoms)) for j in neighbors[i] if j > i]]
            for _ in range(2):
                cliques.append(
                    [
                        (*clique, k)
                        for clique in cliques[-1]
                        for k in set.intersection(*(neighbors[i] for i in clique))
                        if k > clique[-1]
                    ]
                )
            self.cliques_by_size[len(atoms)] = [np.array(group) for group in cliques]
        return self.cliques_by_size[len(atoms)]

    def calculate(self, atoms=None, properties=None, system_changes=None):
        super().calculate(atoms)
        counts = [(atoms.numbers == 47)[sites].all(axis=1).sum() for sites in self.get_cliques(atoms)]
        self.results = {"energy": float(np.dot(self.weights, counts))}


def build_random_cells(calc, count, size=3, noise=0.0, seed=1):
    rng = np.random.default_rng(seed)
    cells = [sro.build_lattice("fcc", size, "Ag", a=4.0) for _ in range(count)]
    for atoms in cells:
        atoms.symbols[rng.random(len(atoms)) < rng.uniform(0.3, 0.7)] = "Pd"
        atoms.info["energy"] = calc.get_potential_energy(atoms) + rng.normal(0, noise)
    return cells


def fit_agpd(cells, **options):
    return sro.fit_energies(cells, "AgPd", lattice=sro.build_lattice("fcc", 3, "Ag", a=4.0), **options)


@pytest.mark.parametrize(("tetrahedron", "expected_orbits"), [(0.0, [(1, 1, 1)]), (0.03, [(1, 1, 1), (1,) * 6])])
def test_selected_clusters_transfer_to_larger_cell(tetrahedron, expected_orbits, alloy):
    calc = CliqueCalculator(tetrahedron=tetrahedron)
    cells = [alloy("fcc", 4, "AgPd", seed, a=4.0) for seed in range(4)]
    for fit in (fit_agpd(build_random_cells(calc, 24)), sro.fit_interactions(cells[0], "AgPd", calc, cells=24, seed=1)):
        assert (
            set(expected_orbits) <= set(fit.expansion.basis.shapes)
            and len(fit.expansion.basis.shapes) <= 2 * len(expected_orbits) - 1
        )
        residuals = [
            sro.NIMMCalculator(fit).get_potential_energy(cell) - calc.get_potential_energy(cell) for cell in cells
        ]
        assert np.ptp(residuals) < 1e-8


def test_noise_selects_no_clusters():
    fit = fit_agpd(build_random_cells(CliqueCalculator(triangle=0), 40, noise=0.02))
    assert fit.expansion is None and fit.shells == 2
    assert (abs(fit["Ag-Pd"] - [0.01, 0]) < 3 * fit.error("Ag-Pd")).all() and fit.error("Ag-Pd").max() < 0.002


def test_explicit_shells_fit_pairs_and_report_better_model():
    cells = build_random_cells(CliqueCalculator(), 24)
    with pytest.warns(sro.SROWarning, match="1 triplet fits these energies better"):
        assert fit_agpd(cells, shells=2).expansion is None
    assert fit_agpd(cells, shells=1, many_body=True).expansion.basis.terms == [(1,), (1, 1, 1)]


def test_site_terms_transfer_from_slab_to_particle(bond_potential):
    from ase.cluster import Octahedron

    calc, particle = bond_potential(["Cu", "Ni"], [3.0]), Octahedron("Ni", 5, 1, latticeconstant=3.6)
    fit = sro.fit_interactions(fcc100("Ni", (3, 3, 5), a=3.6, vacuum=8), "CuNi", calc, cells=20, seed=1)
    particle.center(vacuum=6)
    residuals = []
    for seed in range(4):
        particle.symbols = np.random.default_rng(seed).permutation(["Cu"] * 30 + ["Ni"] * 49)
        residuals.append(sro.NIMMCalculator(fit).get_potential_energy(particle) - calc.get_potential_energy(particle))
    assert np.ptp(residuals) < 1e-8


def sample_fitted_slab(composition, potential, temperature_K, slab, cells):
    fit = sro.fit_interactions(slab, composition, potential, cells=cells, seed=1)
    run = sro.MonteCarlo(slab, temperature_K, calc=sro.NIMMCalculator(fit), seed=1)
    run.run(200)
    return run.result


def test_copper_segregates_to_cuni_surface():
    slab = fcc100("Ni", (4, 4, 9), a=3.58, vacuum=8)
    slab.symbols = "CuNi2" * 48
    is_surface = np.isin(slab.get_tags(), (1, 9))
    assert sample_fitted_slab("CuNi2", "Onat2014", 800, slab, 100).occupancy["Cu"][is_surface].mean() == pytest.approx(
        0.99, abs=0.05
    )


def test_rigid_fit_warns_for_strongly_relaxing_slab():
    slab = fcc100("Ni", (3, 3, 6), a=3.58, vacuum=8)
    slab.symbols = "CoCrNi" * 18
    assert any("the atoms relax" in note for note in sample_fitted_slab("CoCrNi", "Wang2023", 900, slab, 100).warnings)


@pytest.mark.slow
def test_fitted_order_matches_reference_metropolis(alloy):
    calc = CliqueCalculator(0.05, -0.03)
    atoms = alloy("fcc", 4, "AgPd", a=4.0)
    rng = np.random.default_rng(1)
    cliques, is_silver, kT, series = calc.get_cliques(atoms), atoms.numbers == 47, kB * 1500, []
    cliques_by_site = [[sites[(sites == site).any(axis=1)] for sites in cliques] for site in range(256)]

    def insert_silver(site):
        is_silver[site] = True
        return np.dot(calc.weights, [is_silver[sites].all(axis=1).sum() for sites in cliques_by_site[site]])

    for _ in range(1200):
        for first, second in rng.integers(256, size=(256, 2)):
            if is_silver[first] and not is_silver[second]:
                old_energy = insert_silver(first)
                is_silver[first] = False
                if insert_silver(second) - old_energy > kT * rng.exponential():
                    is_silver[[first, second]] = True, False
        series.append(1 - 2 * np.mean(is_silver[cliques[0][:, 0]] != is_silver[cliques[0][:, 1]]))
    options = {"temperature_K": 1500, "size": 4, "sweeps": 2000, "seed": 1}
    alpha = sro.predict("AgPd", interactions=fit_agpd(build_random_cells(calc, 40, noise=0.005)), **options).order[
        "Ag-Pd"
    ][0]
    pair_alpha = sro.predict("AgPd", interactions=fit_agpd(build_random_cells(calc, 40), shells=2), **options).order[
        "Ag-Pd"
    ][0]
    print(np.mean(series[50:]), alpha, pair_alpha)
    assert alpha == pytest.approx(np.mean(series[50:]), abs=0.005)
