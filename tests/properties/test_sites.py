import json
from collections import Counter

import ase.db
import ase.io
import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk, fcc111
from ase.calculators.calculator import Calculator
from ase.cluster import Octahedron
from ase.constraints import FixAtoms
from ase.optimize import LBFGS
from ase.units import kB

import sroase as sro
from sroase.lattice.bonds import NearestNeighborBonds
from sroase.properties.point_defects.interstitial_sites import find_interstitial_sites

pytest.importorskip("lammps")

NICKEL = bulk("Ni", a=3.52, cubic=True).repeat(3)


@pytest.fixture(scope="module")
def calc():
    return sro.get_calculator("NiAlH_jea.eam.alloy")


def compute_relaxed_energy(atoms, calc):
    atoms.calc = calc
    LBFGS(atoms, logfile=None).run(fmax=2e-3)
    return atoms.get_potential_energy()


def compute_reference_energy(sites, calc, index, fixed_indices=()):
    """Return the defect energy from an ASE relaxation of the full cell."""
    atoms = sites.atoms.copy()
    atoms.set_constraint(FixAtoms(list(fixed_indices)))
    reference_energy = calc.get_potential_energy(atoms)
    if sites.defect == "vacancy":
        reference_energy -= sites.chemical_potentials[atoms[index].symbol]
        del atoms[index]
    elif sites.defect == "solute":
        atoms.symbols[index] = sites.element
    else:
        atoms += Atoms(sites.element, sites.positions[index, None])
    return compute_relaxed_energy(atoms, calc) - reference_energy


@pytest.fixture(scope="module")
def ni_al_alloy():
    atoms = bulk("Ni", a=3.55, cubic=True).repeat(3)
    atoms.symbols[np.random.default_rng(0).permutation(108)[:18]] = "Al"
    return atoms


@pytest.fixture(scope="module")
def spectrum(ni_al_alloy, calc):
    return sro.site_energies(ni_al_alloy, "X", calc, relax_cell=True, executor=1)


def test_pure_metal_vacancy_is_calculated_once(calc):
    sites = sro.site_energies(NICKEL, "X", calc)
    expected = compute_relaxed_energy(NICKEL[1:], calc) - 107 / 108 * calc.get_potential_energy(NICKEL)
    assert sites.energies == pytest.approx(np.full(108, expected), abs=5e-4)
    assert (sites.calculated, sites.error, sites.estimated.any()) == (1, 0, False)
    assert sites.occupancy(1000) == pytest.approx(np.exp(-expected / (kB * 1000)), rel=0.01)


def test_expanded_cell_is_relaxed_unless_fixed(cli, calc):
    expanded = bulk("Ni", a=3.58, cubic=True).repeat(3)
    sro.write("hot.extxyz", expanded)
    arguments = ["sites", "hot.extxyz", "--vacancy", "--potential", "NiAlH_jea.eam.alloy", "--json"]
    default, fixed = (json.loads(cli(*arguments, *flags)[1]) for flags in ([], ["--fixed-cell"]))
    for result, atoms in ((default, NICKEL), (fixed, expanded)):
        expected = compute_relaxed_energy(atoms[1:], calc) - 107 / 108 * calc.get_potential_energy(atoms)
        assert result["mean"] == pytest.approx(expected, abs=2e-3)
    assert abs(default["mean"] - fixed["mean"]) > 0.1 and "residual stress" in fixed["warnings"][0]


def test_small_perfect_crystal_is_repeated(calc):
    sites = sro.site_energies(bulk("Ni", a=3.52), "X", calc)
    assert not sites.warnings and sites.mean == pytest.approx(sro.site_energies(NICKEL, "X", calc).mean, abs=0.02)


def test_alloy_vacancies_match_ase(spectrum, calc):
    for index in (spectrum.energies.argmin(), spectrum.energies.argmax(), spectrum.kinds.tolist().index("Al")):
        assert spectrum.energies[index] == pytest.approx(compute_reference_energy(spectrum, calc, index), abs=1e-3)
    assert spectrum["Al"].mean == pytest.approx(spectrum.energies[spectrum.kinds == "Al"].mean())
    assert spectrum.spread == pytest.approx(spectrum.energies.std())


def test_chemical_potentials_match_energy_derivative(spectrum, calc):
    """The reference transmutes single atoms: every Al, and every second Ni."""
    host, mu = spectrum.atoms, spectrum.chemical_potentials
    energy = calc.get_potential_energy(host)
    assert 18 * mu["Al"] + 90 * mu["Ni"] == pytest.approx(energy, abs=1e-6)
    works = {"Al": [], "Ni": []}
    for index, atom in enumerate(host):
        if atom.symbol == "Al" or index % 2:
            transmuted = host.copy()
            transmuted.symbols[index] = "Ni" if atom.symbol == "Al" else "Al"
            works[atom.symbol].append(sro.relax(transmuted, calc, relax_cell=False, fmax=0.02).energy - energy)
    expected = (np.mean(works["Ni"]) - np.mean(works["Al"])) / 2
    assert mu["Al"] - mu["Ni"] == pytest.approx(expected, abs=3 * np.std(works["Ni"]) / 2 / 45**0.5)


def test_estimates_are_marked_and_calibrated(ni_al_alloy, spectrum, calc, tmp_path):
    options = {"relax_cell": True, "executor": 1, "chemical_potentials": spectrum.chemical_potentials}
    sampled = sro.site_energies(ni_al_alloy, "X", calc, budget=30, database=tmp_path / "a.db", **options)
    residuals = sampled.energies - spectrum.energies
    assert sampled.estimated.sum() == 78 and np.abs(residuals[~sampled.estimated]).max() < 1e-6
    rmse = np.sqrt(np.mean(residuals[sampled.estimated] ** 2))
    assert rmse < spectrum.spread / 2 and 0.4 < rmse / sampled.cross_validated_error < 2
    assert sampled.mean == pytest.approx(spectrum.mean, abs=3 * sampled.error)
    sro.site_energies(ni_al_alloy, "X", calc, budget=33, database=tmp_path / "a.db", **options)
    assert len(ase.db.connect(tmp_path / "a.db")) == 1 + 33


def test_estimates_are_bounded_for_unsampled_solute_pair(calc):
    atoms = sro.build_lattice("fcc", 3, "Ni", a=3.53)
    atoms.symbols[[0, 1, 30, 58, 77, 101]] = "Al"  # The first two are neighbors.
    sites = sro.site_energies(atoms, "H", calc, interstitial=True, budget=12, executor=1)
    assert sites.energies.min() > -2.4 and sites.energies.max() < -1.5 and sites["octahedral"].spread < 0.15


def test_patch_energies_match_full_cell(alloy, calc):
    sites = sro.site_energies(alloy("fcc", 7, "Ni9Al", a=3.54), "H", calc, interstitial=True, budget=14, executor=1)
    assert sites.local >= 3 and sites.local_error < 0.002
    for index in np.flatnonzero(~sites.estimated & (sites.kinds == "octahedral"))[:4]:
        assert sites.energies[index] == pytest.approx(compute_reference_energy(sites, calc, index), abs=0.002)


class InfiniteRangeCalculator(Calculator):
    """Adds an energy quadratic in the atom count to the calculator ``inner``. It has no per-atom energies."""

    implemented_properties = ["energy", "forces"]

    def __init__(self, inner, strength):
        super().__init__()
        self.inner, self.strength = inner, strength

    def calculate(self, atoms=None, properties=None, system_changes=None):
        super().calculate(atoms)
        energy = self.inner.get_potential_energy(atoms) + self.strength * len(atoms) ** 2
        self.results = {"energy": energy, "forces": self.inner.get_forces(atoms)}


def test_patches_are_disabled_for_long_range_potential(alloy, calc):
    atoms, options = alloy("fcc", 7, "Ni9Al", a=3.54), {"budget": 9, "chemical_potentials": {"Al": 0, "Ni": 0}}
    assert sro.site_energies(atoms, "X", InfiniteRangeCalculator(calc, 1e-4), executor=1, **options).local == 0


def test_solute_on_constrained_slab_matches_ase(calc):
    slab = fcc111("Ni", (3, 3, 9), a=3.52, vacuum=8)
    slab.set_constraint(FixAtoms(range(9)))
    sites = sro.site_energies(slab, "Al", calc)
    assert sites.calculated == 9 and np.array_equal(sites.atoms.positions[:9], slab.positions[:9])
    top, middle = (compute_reference_energy(sites, calc, index, range(9)) for index in (80, 40))
    assert sites.energies[80] == pytest.approx(top - middle, abs=0.002)
    assert sites["surface"].sites == 18 and sites["interior"].mean == pytest.approx(0, abs=0.002)
    expected = 1 / (1 + np.exp(sites.energies / (kB * 900)) * 0.98 / 0.02)
    assert sites.occupancy(900, 0.02) == pytest.approx(expected, rel=0.01)


def test_existing_solute_has_energy_of_empty_site(calc):
    slab = fcc111("Ni", (3, 3, 9), a=3.52, vacuum=8)
    clean = sro.site_energies(slab, "Al", calc)
    slab.symbols[80] = "Al"
    assert sro.site_energies(slab, "Al", calc).energies[80] == pytest.approx(clean.energies[80], abs=0.002)


def test_ase_cluster_is_supported(calc):
    with pytest.warns(sro.SROWarning, match="No atom is deep inside"):
        sites = sro.site_energies(Octahedron("Ni", 4), "Al", calc)
    corner, center = np.argsort(sites.neighbors["Ni"])[[0, -1]]
    expected = compute_reference_energy(sites, calc, corner) - compute_reference_energy(sites, calc, center)
    assert sites.calculated == 4 and sites.energies[corner] == pytest.approx(expected, abs=0.002)


def test_slab_vacancy_uses_bulk_chemical_potential(calc):
    slab, bulk_energy = fcc111("Ni", (3, 3, 9), a=3.52, vacuum=8), calc.get_potential_energy(NICKEL) / 108
    for calculator in (calc, InfiniteRangeCalculator(calc, 0.0)):
        assert sro.site_energies(slab, "X", calculator).chemical_potentials["Ni"] == pytest.approx(
            bulk_energy, abs=1e-3
        )


def test_species_absent_from_interior_is_dilute(calc):
    slab = fcc111("Ni", (3, 3, 11), a=3.52, vacuum=8)
    slab.symbols[-9:] = "Al"
    # The Al overlayer is unstable against dissolution.
    with pytest.warns(sro.SROWarning, match="a vacancy lowers the energy"):
        sites = sro.site_energies(slab, "X", calc)
    mu = sites.chemical_potentials
    assert mu["Ni"] == pytest.approx(calc.get_potential_energy(NICKEL) / 108, abs=1e-3)
    transmuted = sites.atoms.copy()
    transmuted.symbols[40] = "Al"
    assert mu["Al"] - mu["Ni"] == pytest.approx(
        compute_relaxed_energy(transmuted, calc) - calc.get_potential_energy(sites.atoms), abs=0.005
    )
    assert sites["interior"].error < 0.003  # The segregated overlayer is excluded from shuffling.


def test_compound_warns_of_ambiguous_chemical_potentials(calc, spectrum):
    atoms = NICKEL.copy()
    atoms.symbols[::4] = "Al"
    with pytest.warns(sro.SROWarning, match=r"ordered compound.*within 0\.[67]\d eV"):
        sro.site_energies(atoms, "X", calc, relax_cell=True)
    assert not spectrum.warnings


def test_solute_reports_reference_energy(calc):
    sites = sro.site_energies(NICKEL, "Al", calc)
    assert sites.reference == pytest.approx({"Ni": compute_reference_energy(sites, calc, 0)}, abs=1e-3)


def test_site_kinds_and_regions_have_distinct_names(calc):
    sites = sro.site_energies(NICKEL + Atoms("H", [[1.76, 0, 0]]), "H", calc, interstitial=True)
    assert not set(sites.kinds) & set(sites.regions)
    assert sum(sites[kind].sites for kind in set(sites.kinds)) == sites["all"].sites


@pytest.mark.parametrize(
    "atoms, expected",
    [
        (bulk("Ni"), {"octahedral": 1, "tetrahedral": 2}),
        (bulk("Mg").repeat(2), {"octahedral": 16, "tetrahedral": 32}),
        (bulk("Fe", cubic=True).repeat(2), {"octahedral": 48, "tetrahedral": 96}),
        (fcc111("Ni", (2, 2, 4), vacuum=8), {"octahedral": 12, "tetrahedral": 24, "hollow": 16}),
        (NICKEL[1:], {"octahedral": 102, "tetrahedral": 208, "hollow": 14}),
    ],
)
@pytest.mark.parametrize("rattle", [0, 0.04])
def test_interstitial_sites_are_classified(atoms, expected, rattle):
    atoms = atoms.copy()
    atoms.rattle(rattle)
    kinds = Counter(find_interstitial_sites(atoms, NearestNeighborBonds.from_atoms(atoms).length)[1].tolist())
    assert kinds.total() == sum(expected.values()) and kinds["tetrahedral"] == expected["tetrahedral"]
    assert rattle or kinds == expected


def test_hydrogen_energies_match_ase_and_unstable_sites_are_excluded(calc):
    slab = fcc111("Ni", (3, 3, 6), a=3.52, vacuum=8)
    sites = sro.site_energies(slab, "H", calc, interstitial=True, chemical_potentials={"H": -2.0})
    for kind in ("octahedral", "hollow"):
        index = sites.kinds.tolist().index(kind)
        assert sites.energies[index] == pytest.approx(compute_reference_energy(sites, calc, index) + 2.0, abs=0.002)
    # H is unstable in the tetrahedral sites that open to the surface.
    assert set(zip(sites.kinds[sites.moved], sites.ends_on[sites.moved], strict=True)) == {("tetrahedral", "hollow")}
    assert sites["tetrahedral"].sites == 90 - 18 and not sites.occupancy(300)[sites.moved].any()
    bulk_sites = sro.site_energies(NICKEL, "H", calc, interstitial=True)
    assert bulk_sites.calculated == 2 and bulk_sites.occupancy(600, 0.05).sum() == pytest.approx(0.05 * 108)


def test_sites_command_writes_per_site_values(cli, ni_al_alloy, spectrum):
    sro.write("cell.extxyz", ni_al_alloy)
    command = "sites cell.extxyz --vacancy --potential NiAlH_jea.eam.alloy --relax-cell --budget 8 --temperature 900"
    status, out, _ = cli(*command.split(), "-o", "out.extxyz", "--json")
    result, saved = json.loads(out), ase.io.read("out.extxyz")
    assert status == 0 and saved.arrays["site_energy"] == pytest.approx(result["energies"])
    is_calculated = ~saved.arrays["estimated"]
    assert is_calculated.sum() == 8 and saved.arrays["site_energy"][is_calculated] == pytest.approx(
        spectrum.energies[is_calculated]
    )
    assert cli(*command.split(), "-o", "out.vasp")[0] == 2
    spectrum_axes, neighbor_axes = sro.plot_sites(spectrum).axes
    assert len(spectrum_axes.patches) == len(neighbor_axes.containers) == 2


def test_vacancy_and_hydrogen_labels_match_direct_run(calc):
    (label,) = sro.label([NICKEL], calc, properties=["vacancy_energy", "hydrogen_binding"], executor=1)
    assert label["vacancy_energy"] == pytest.approx(sro.site_energies(NICKEL, "X", calc).mean, abs=1e-3)
    interstitials = sro.site_energies(NICKEL, "H", calc, interstitial=True)
    assert label["hydrogen_binding"] == pytest.approx(-interstitials["octahedral"].mean, abs=1e-3)


def test_slab_label_uses_fixed_cell(calc):
    slab = fcc111("Ni", (3, 3, 7), a=3.52, vacuum=8)
    (label,) = sro.label([slab], calc, properties="vacancy_energy", executor=1)
    assert label["vacancy_energy"] == pytest.approx(sro.site_energies(slab, "X", calc).mean)


@pytest.mark.slow
def test_closed_loop_maximizes_vacancy_energy(calc):
    atoms = sro.build_lattice("fcc", 2, "Ni3Al", a=3.57)
    loop = sro.ClosedLoop(atoms, "Ni3Al", {"vacancy_energy": "max"}, calc, executor=1, seed=1)
    loop.run(evaluations=8)
    assert loop.result["vacancy_energy"] == loop.result.ranges["vacancy_energy"][1]
    assert loop.result["vacancy_energy"] == pytest.approx(sro.site_energies(atoms, "X", calc, relax_cell=True).mean)


def test_unconverged_sites_raise(calc):
    with pytest.raises(sro.CalculationError, match="did not converge.*steps"):
        sro.site_energies(NICKEL, "Al", calc, steps=1)


@pytest.mark.parametrize(
    "defect, options, message",
    [
        ("Q", {}, "chemical symbol"),
        ("Ni", {}, "Every atom is Ni"),
        ("X", {"interstitial": True}, "invalid for a vacancy"),
        ("Cu", {}, "no parameters for Cu"),
        ("X", {"budget": 0}, "at least 1"),
        ("X", {"chemical_potentials": {"Al": 1}}, "must give Ni"),
        ("Al", {"chemical_potentials": {"Al": 1}}, "relative to the interior"),
        ("Al", {"concentration": 5}, "below 1"),
    ],
)
def test_invalid_input_is_rejected(defect, options, message, calc):
    with pytest.raises(sro.InputError, match=message):
        sro.site_energies(NICKEL, defect, calc, **options)
