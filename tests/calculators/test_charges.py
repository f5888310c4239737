"""Charges are assigned by species, and a Coulomb potential rejects a structure without charges."""

import pickle

import numpy as np
import pytest
from ase.build import bulk
from ase.units import Bohr, Hartree

import sroase as sro
from sroase.dynamics.lammps_evaluator import LammpsEvaluator

CHARGES = {"Li": 1.0, "Ga": 3.0, "O": -2.0}
MADELUNG_ROCKSALT = 1.747565


def make_calculator(**options):
    coefficients = ["* * 0 1 0", "1 3 821.6 0.3242 0", "2 3 821.6 0.3242 0", "3 3 22764 0.149 27.88"]
    commands = ["kspace_style ewald 1e-5"]
    return sro.LAMMPS("buck/coul/long 6", coefficients, elements=[*CHARGES], commands=commands, **options)


def set_charges(atoms, charges):
    atoms.set_initial_charges([charges[symbol] for symbol in atoms.symbols])
    return atoms


@pytest.fixture
def oxide():
    atoms = bulk("LiO", "rocksalt", a=4.2, cubic=True).repeat(2)
    atoms.symbols[::2] = np.random.default_rng(1).permutation(["Li", "Ga"] * 16)
    return atoms


def test_charges_give_madelung_energy_and_override_initial_charges():
    options = {"elements": ["Na", "Cl"], "commands": ["kspace_style ewald 1e-8"], "charges": {"Cl": -1, "Na": 1}}
    calc = sro.LAMMPS("coul/long 9", "* *", **options)
    atoms = set_charges(bulk("NaCl", "rocksalt", a=5.64), {"Na": 2, "Cl": -2})
    for instance in (calc, pickle.loads(pickle.dumps(calc))):
        assert instance.get_potential_energy(atoms) == pytest.approx(
            -MADELUNG_ROCKSALT * Hartree * Bohr / 2.82, rel=1e-4
        )


def test_charges_enter_cache_key_only_if_set():
    assert set(make_calculator(atom_style="charge").parameters) == {"elements", "commands", "sha256", "atom_style"}
    assert make_calculator(charges=CHARGES).parameters["charges"] == CHARGES


@pytest.mark.parametrize("charges", [{}, {"Li": 1, "O": -2}, CHARGES | {"Mg": 2}, CHARGES | {"O": np.nan}, [1, 3, -2]])
def test_invalid_charges_are_rejected(charges):
    with pytest.raises(sro.InputError, match="charge"):
        make_calculator(charges=charges)


def test_coulomb_style_requires_charges(oxide):
    with pytest.raises(sro.InputError, match="charges="):
        make_calculator(atom_style="charge").get_potential_energy(oxide)
    with pytest.raises(sro.InputError, match="charges="):
        make_calculator()


def test_designer_removes_charges_of_substituted_host():
    atoms = set_charges(bulk("MgO", "rocksalt", a=4.2, cubic=True).repeat(2), {"Mg": 2, "O": -2})
    with pytest.warns(sro.SROWarning, match="initial_charges were removed"):
        sro.ARMCDesigner(atoms, sro.SROTarget.random("LiGa", shells=1), sites="Mg", seed=1).run(tol=0.05)
    assert "Ga" in atoms.symbols and not atoms.has("initial_charges")


@pytest.mark.filterwarnings("ignore::sroase.SROWarning")
def test_swaps_with_charges_by_species_match_swaps_with_initial_charges(oxide):
    charged = set_charges(oxide.copy(), CHARGES)
    for atoms, options in ((oxide, {"charges": CHARGES}), (charged, {"atom_style": "charge"})):
        sro.MonteCarlo(atoms, 1200, calc=make_calculator(**options), seed=1).run(5)
    assert np.array_equal(oxide.numbers, charged.numbers)
    assert charged.get_initial_charges().tolist() == [CHARGES[symbol] for symbol in charged.symbols]
    assert sro.warren_cowley(oxide, shells=1)["Ga-Li"][0] < -0.15


def test_md_evaluator_updates_charges_after_swap(oxide):
    evaluator, reference = LammpsEvaluator(make_calculator(charges=CHARGES)), make_calculator(atom_style="charge")
    oxide.rattle(0.05, seed=1)
    initial_energy = evaluator.evaluate(oxide).energy
    indices = [np.flatnonzero(oxide.symbols == symbol)[0] for symbol in ("Li", "Ga")]
    oxide.numbers[indices] = oxide.numbers[indices[::-1]]
    expected = reference.get_potential_energy(set_charges(oxide.copy(), CHARGES))
    assert evaluator.evaluate(oxide).energy == pytest.approx(expected, abs=1e-8)
    assert abs(expected - initial_energy) > 0.1
