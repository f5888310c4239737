import copy

import ase.io
import numpy as np
import pytest
from ase import Atoms, units
from ase.build import bulk, make_supercell
from ase.calculators.emt import EMT
from ase.calculators.singlepoint import SinglePointCalculator
from ase.constraints import FixAtoms
from ase.optimize import LBFGS
from matscipy.elasticity import fit_elastic_constants

from sroase.calculators.catalogue import get_calculator
from sroase.calculators.entries import load_catalogue
from sroase.calculators.potential_files import find_files
from sroase.core.errors import CalculationError, InputError, SROWarning
from sroase.lattice.vacuum import check_vacuum
from sroase.properties.elastic import ElasticFilter

# OpenKIM reference values for the MEAM of Lee, Shim and Baskes (2003): C11, C12, C44, a, energy.
PURE_METALS = {"Ni": (261.23, 150.76, 131.72, 3.5214, -4.45), "Cu": (176.14, 124.91, 81.78, 3.6133, -3.54)}


@pytest.fixture(scope="module")
def meam_calc():
    return get_calculator("Wang2023")


def load_potential_or_skip(name):
    return (
        get_calculator(name)
        if find_files(load_catalogue()[name])
        else pytest.skip(f"{name} is not in SROASE_POTENTIALS")
    )


def build_alloy(symbols="Co Cr Ni", size=2, seed=0, lattice="fcc", a=3.56):
    atoms = bulk("Ni", lattice, a=a, cubic=True).repeat(size)
    atoms.symbols = np.random.default_rng(seed).permutation(np.resize(symbols.split(), len(atoms)))
    return atoms


def compute_constants(atoms, calc, **options):
    elastic_filter = ElasticFilter(atoms, calc=calc, **options)
    elastic_filter.run()
    return elastic_filter.constants


def get_cubic_constants(constants):
    return np.array([constants.C11, constants.C12, constants.C44])


def rotate_cell(atoms, angle=37):
    atoms = atoms.copy()
    atoms.rotate(angle, (1, 2, 3), rotate_cell=True)
    return atoms


def compute_matscipy_tensor(atoms, calc, optimizer=LBFGS):
    atoms = atoms.copy()
    atoms.calc = calc
    options = {"logfile": None, "fmax": 1e-5} if optimizer else {}
    tensor, _ = fit_elastic_constants(
        atoms, "triclinic", N_steps=2, delta=2e-3, optimizer=optimizer, verbose=False, **options
    )
    return tensor / units.GPa


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("symbol", PURE_METALS)
def test_pure_metal_constants_are_independent_of_cell(symbol, meam_calc):
    calc = meam_calc if symbol == "Ni" else load_potential_or_skip("Lee2004")
    *expected, a, energy = PURE_METALS[symbol]
    primitive, conventional = bulk(symbol, a=3.5), bulk(symbol, a=3.7, cubic=True)
    along_111 = make_supercell(primitive, [[1, -1, 0], [1, 1, -2], [1, 1, 1]])
    along_111.set_cell(along_111.cell.standard_form()[0], scale_atoms=True)
    for atoms in (
        primitive,
        conventional,
        rotate_cell(primitive),
        rotate_cell(conventional),
        rotate_cell(primitive, 2),
        along_111,
    ):
        atoms.calc = calc
        relaxed = ElasticFilter(atoms).run()
        assert [relaxed.info[key] for key in ("C11", "C12", "C44")] == pytest.approx(expected, abs=0.03)
        assert (4 * relaxed.get_volume() / len(atoms)) ** (1 / 3) == pytest.approx(a, abs=1e-4)
        assert relaxed.info["energy_per_atom"] == pytest.approx(energy, abs=1e-6) and relaxed.info["stable"]
    assert get_cubic_constants(compute_constants(primitive, calc, stencil="four-point")) == pytest.approx(
        expected, abs=0.03
    )


@pytest.mark.filterwarnings("ignore::RuntimeWarning")  # matscipy's error bars, from two strains
@pytest.mark.parametrize("name", ["MEAM", "EMT"])
def test_random_alloy_tensor_matches_matscipy(name, meam_calc):
    atoms, calc = (build_alloy(), meam_calc) if name == "MEAM" else (build_alloy("Cu Au Ni", (2, 2, 1), a=3.75), EMT())
    elastic_filter = ElasticFilter(rotate_cell(atoms), calc=calc)
    relaxed = elastic_filter.run()
    assert elastic_filter.constants.voigt == pytest.approx(compute_matscipy_tensor(relaxed, calc), abs=0.1)
    clamped = compute_constants(rotate_cell(atoms), calc, clamped=True).voigt
    assert clamped == pytest.approx(compute_matscipy_tensor(relaxed, calc, None), abs=0.1)
    assert np.abs(clamped - elastic_filter.constants.voigt).max() > 0.5  # The default relaxes the ions.


def test_constants_are_rotation_invariant(meam_calc):
    for atoms in (build_alloy(), build_alloy("Fe Cr V", 3, lattice="bcc", a=2.9)):
        unrotated = compute_constants(atoms, meam_calc)
        atoms.rattle(0.05, seed=1)
        rotated = compute_constants(rotate_cell(atoms), meam_calc)
        assert get_cubic_constants(rotated) == pytest.approx(get_cubic_constants(unrotated), abs=0.05)
        assert rotated.youngs_modulus == pytest.approx(unrotated.youngs_modulus, abs=0.05)
        assert np.abs(rotated.voigt - unrotated.voigt).max() > 3


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_hexagonal_tensor_matches_matscipy(meam_calc):
    elastic_filter = ElasticFilter(bulk("Co"), calc=meam_calc)
    relaxed = elastic_filter.run()
    tensor = elastic_filter.constants.voigt
    assert tensor == pytest.approx(compute_matscipy_tensor(relaxed, meam_calc), abs=0.1)
    assert tensor[5, 5] == pytest.approx((tensor[0, 0] - tensor[0, 1]) / 2, abs=0.05)
    assert not relaxed.info["cubic"] and "not cubic" in repr(elastic_filter.constants)


def test_distorted_alloy_is_accurate_and_stable():
    atoms, calc = build_alloy("Hf Nb Ta Ti Zr", 4, lattice="bcc", a=3.4), load_potential_or_skip("Huang2021")
    default, fine = compute_constants(atoms, calc), compute_constants(atoms, calc, strain=1e-4, fmax=1e-6)
    assert get_cubic_constants(default) == pytest.approx(get_cubic_constants(fine), abs=0.05) and default.stable


def test_run_is_cheap_and_reproducible(meam_calc):
    elastic_filter = ElasticFilter(build_alloy(size=3), calc=meam_calc)
    elastic_filter.run()
    assert elastic_filter.force_calls < 60
    compute_constants(build_alloy("Fe Ni"), meam_calc)
    assert np.array_equal(compute_constants(build_alloy(size=3), meam_calc).voigt, elastic_filter.constants.voigt)
    atoms, used_calc = build_alloy("Cu Au", 1, a=3.85), EMT()
    used_calc.get_forces(build_alloy("Cu Au", 1, a=3.7))
    assert np.array_equal(compute_constants(atoms, used_calc).voigt, compute_constants(atoms, EMT()).voigt)


def test_error_bounds_truncation_at_large_strain(meam_calc):
    expected = compute_constants(bulk("Ni"), meam_calc, strain=1e-4).voigt
    for options in ({"strain": 0.01}, {"strain": 0.01, "stencil": "four-point"}):
        coarse = compute_constants(bulk("Ni"), meam_calc, **options)
        assert np.abs(coarse.voigt - expected).max() < coarse.error < 3


def test_fixed_cell_gives_stress_derivative(meam_calc):
    elastic_filter = ElasticFilter(bulk("Ni", a=3.35), calc=meam_calc, relax_cell=False)
    assert elastic_filter.run().cell[:] == pytest.approx(bulk("Ni", a=3.35).cell[:])
    low, high = (meam_calc.get_stress(bulk("Ni", a=3.35 * scale))[0] for scale in (0.9999, 1.0001))
    assert elastic_filter.constants.bulk_modulus == pytest.approx((high - low) / 6e-4 / units.GPa, abs=0.05)
    stretched = bulk("Ni", cubic=True)
    stretched.set_cell([3.5, 3.5, 3.7], scale_atoms=True)
    assert compute_constants(stretched, meam_calc, relax_cell=False).error < 0.1


def test_input_is_unchanged_and_result_round_trips(meam_calc, tmp_path):
    atoms = build_alloy()
    atoms.symbols[3] = "X"
    atoms.info.update(note="kept", elastic_problems="stale")
    atoms.set_constraint(FixAtoms([0]))
    original = copy.deepcopy(atoms)
    with pytest.warns(SROWarning, match="constraints"):
        elastic_filter = ElasticFilter(atoms, calc=meam_calc)
    relaxed = elastic_filter.run()
    assert atoms == original and atoms.info == original.info and atoms.constraints and atoms.calc is None
    assert len(relaxed) == 31 and "elastic_problems" not in relaxed.info
    ase.io.write(tmp_path / "out.extxyz", relaxed)
    loaded = ase.io.read(tmp_path / "out.extxyz")
    assert loaded.info.keys() == relaxed.info.keys() and loaded.info["stable"] and loaded.info["note"] == "kept"
    assert {key: loaded.info[key] for key in elastic_filter.constants.scalars()} == elastic_filter.constants.scalars()
    assert loaded.info["elastic_tensor"].reshape(6, 6) == pytest.approx(elastic_filter.constants.voigt)
    assert loaded.get_potential_energy() == pytest.approx(meam_calc.get_potential_energy(relaxed))


def test_moduli_match_pymatgen(meam_calc):
    from pymatgen.io.ase import AseAtomsAdaptor

    constants = compute_constants(AseAtomsAdaptor.get_structure(rotate_cell(build_alloy())), meam_calc)
    tensor = constants.to_pymatgen()
    assert (constants.bulk_modulus, constants.shear_modulus) == pytest.approx((tensor.k_vrh, tensor.g_vrh))
    assert constants.poisson_ratio == pytest.approx(tensor.homogeneous_poisson)
    assert constants.crystal_voigt == pytest.approx(tensor.rotate(constants.axes).voigt, abs=1e-9)


def assert_flagged(elastic_filter, message):
    with pytest.warns(SROWarning, match=message):
        info = elastic_filter.run().info
    assert message in info["elastic_problems"] and not info["stable"]
    assert np.isnan([info[key] for key in ("C11", "C44", "bulk_modulus", "youngs_modulus", "energy_per_atom")]).all()
    assert np.isnan(elastic_filter.constants.voigt).all() and "Flagged" in repr(elastic_filter.constants)
    with pytest.raises(CalculationError):
        elastic_filter.constants.to_pymatgen()


def test_failed_relaxations_are_flagged(meam_calc):
    assert_flagged(ElasticFilter(build_alloy(), calc=meam_calc, steps=2), "did not converge")
    bain = bulk("Cu", "bcc", a=2.87, cubic=True)
    bain.set_cell([2.8, 2.8, 3.0], scale_atoms=True)
    assert_flagged(ElasticFilter(bain, calc=EMT()), "the cell left its lattice")
    simple_cubic = bulk("Ni", "sc", a=2.4).repeat(2)
    simple_cubic.rattle(0.05, seed=1)
    assert_flagged(ElasticFilter(simple_cubic, calc=meam_calc, relax_cell=False), "atoms left their lattice sites")


def test_irreversible_relaxation_is_flagged():
    atoms, calc = build_alloy("Hf Nb Ta Ti Zr", 4, lattice="bcc", a=3.4), load_potential_or_skip("Huang2021")
    assert_flagged(ElasticFilter(atoms, calc=calc, stencil="four-point"), "jumped to another minimum")


def test_noisy_stress_is_flagged():
    class NoisyEMT(EMT):
        rng = np.random.default_rng(0)

        def calculate(self, *arguments):
            super().calculate(*arguments)
            self.results["stress"] = self.results["stress"] + self.rng.normal(0, 0.05 * units.GPa, 6)

    assert_flagged(ElasticFilter(bulk("Cu"), calc=NoisyEMT(), relax_cell=False), "noisy")


def test_screen_classifies_stability_and_continues_after_failure():
    class FailingEMT(EMT):
        def calculate(self, atoms, *arguments):
            super().calculate(atoms, *arguments)
            if "Au" in atoms.symbols:
                self.results["forces"] *= np.nan

    fcc, failed, simple_cubic = ElasticFilter.screen(
        [bulk("Cu"), bulk("Au"), bulk("Ni", "sc", a=2.4)], calc=FailingEMT()
    )
    assert [atoms.info["stable"] for atoms in (fcc, failed, simple_cubic)] == [True, False, False]
    assert "NaN" in failed.info["elastic_problems"] and "elastic_problems" not in simple_cubic.info
    assert simple_cubic.info["C44"] < 0 and np.isnan(simple_cubic.info["shear_modulus"])


@pytest.mark.parametrize("stencil", ["central", "four-point"])
def test_external_stresses_match_direct_run(stencil, meam_calc):
    direct = ElasticFilter(rotate_cell(build_alloy(size=(2, 1, 1))), calc=meam_calc, stencil=stencil, strain=0.005)
    external = ElasticFilter(direct.run(), stencil=stencil)
    calculated_cells, stresses = [], []
    for atoms in external.strained():
        atoms.calc = meam_calc
        LBFGS(atoms, logfile=None).run(fmax=1e-5)
        stresses.append(atoms.get_stress(voigt=False))
        # External codes may reorder and rotate.
        atoms = rotate_cell(atoms[np.argsort(-atoms.numbers, kind="stable")], 80)
        atoms.calc = SinglePointCalculator(atoms, stress=meam_calc.get_stress(atoms))
        calculated_cells.append(atoms)
    for results in (calculated_cells, stresses):
        assert external.from_stresses(results).info["stable"]
        assert external.constants.voigt == pytest.approx(direct.constants.voigt, abs=0.05)
    for results, message in [
        (stresses[1:], "one for each"),
        (calculated_cells[::-1], "Keep the order"),
        (external.strained(), "has no stress"),
        (-np.array(stresses), "positive under tension"),
        (np.array(stresses) / units.GPa, "eV per cubic angstrom"),
        ([None] * len(stresses), "finite numbers"),
    ]:
        with pytest.raises(InputError, match=message):
            external.from_stresses(results)


@pytest.mark.parametrize(
    "options, message",
    [
        ({"strain": 1}, "fraction"),
        ({"strain": 0}, "above zero"),
        ({"stencil": "five"}, "four-point"),
        ({"fmax": float("nan")}, "finite"),
        ({"calc": None}, "no calculator"),
    ],
)
def test_invalid_options_are_rejected(options, message):
    with pytest.raises(InputError, match=message):
        ElasticFilter(bulk("Cu"), **{"calc": EMT(), **options}).run()


def test_invalid_structures_are_rejected():
    slab = bulk("Cu")
    slab.pbc[2] = False
    for atoms, message in [(slab, "periodic"), (bulk("Fe"), "for Fe"), (bulk("Cu") + bulk("Cu"), "apart")]:
        with pytest.raises(InputError, match=message):
            ElasticFilter(atoms, calc=EMT()).run()
    with pytest.raises(InputError, match="run"):
        _ = ElasticFilter(bulk("Cu")).constants


@pytest.mark.parametrize("open_axes", [(2,), (0, 1), (0, 1, 2)])
def test_cell_with_vacuum_is_flagged(open_axes):
    atoms = bulk("Cu", cubic=True).repeat(2)
    atoms.center(vacuum=3, axis=open_axes)
    atoms.translate([4, 5, 6])
    atoms.set_cell([[1, 0, 0], [0, 1, 0], [1, 2, 1]] @ atoms.cell.array)
    with pytest.warns(SROWarning, match="vacuum, an empty layer 6.0 angstrom"):
        result = ElasticFilter(atoms, calc=EMT()).run()
    assert np.isnan(result.info["C11"]) and not result.info["stable"]


def test_open_and_layered_crystals_have_no_vacuum():
    graphite = Atoms(
        "C2", scaled_positions=[[0, 0, 0], [1 / 3, 2 / 3, 0]], cell=[2.46, 2.46, 3.4, 90, 90, 120], pbc=True
    )
    assert not any(map(check_vacuum, [graphite, bulk("Cs"), bulk("Cs", "sc", a=5.0), bulk("Si")]))
    assert check_vacuum(Atoms("Cu", cell=[12, 12, 12], pbc=True))
