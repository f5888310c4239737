import pickle

import numpy as np
import pytest
from ase.build import bulk
from ase.units import kB

import sroase as sro
from sroase.calculators.identity import describe_calculator


@pytest.mark.parametrize("size", [1, 3])
def test_l12_energy_matches_closed_form(size):
    atoms = bulk("Ni", a=3.57, cubic=True)
    atoms.symbols[0] = "Al"
    atoms = atoms.repeat(size)
    atoms.calc = sro.NIMMCalculator({"Al-Ni": [0.1, 0.7]}, temperature_K=500)
    assert atoms.get_potential_energy() == pytest.approx(-0.5 * 12 * 0.1 * size**3)
    assert atoms.get_potential_energy(force_consistent=True) == atoms.get_potential_energy()
    assert atoms.get_potential_energies()[:4] == pytest.approx([-0.3, -0.1, -0.1, -0.1])
    assert not atoms.get_forces().any()


def test_energy_tracks_species_and_lattice_changes(alloy, bond_potential):
    potential = bond_potential(["Co", "Cr", "Ni"], [3.0, 4.0])
    V = potential.interactions()
    calc = sro.NIMMCalculator({"Co-Cr": V[:, 0, 1], "Co-Ni": V[:, 0, 2], "Cr-Ni": V[:, 1, 2]})
    for lattice, a in (("fcc", 3.6), ("bcc", 3.2)):
        cells = [alloy(lattice, 3, "CoCrNi", seed, a) for seed in range(3)]
        differences, expected = (
            np.diff([calculator.get_potential_energy(cell) for cell in cells]) for calculator in (calc, potential)
        )
        assert differences == pytest.approx(expected, abs=1e-11)


def test_equilibrium_order_and_free_energy_match_closed_form(alloy):
    atoms, v = alloy("fcc", 6, "CuNi"), 0.02 / (kB * 800)
    calc = sro.NIMMCalculator({"Cu-Ni": 0.02}, temperature_K=800)
    assert calc.get_sro(atoms)["Cu-Ni"] == pytest.approx([-np.tanh(v / 4)])
    assert calc.get_sro(atoms, temperature_K=1600)["Cu-Ni"] == pytest.approx([-np.tanh(v / 8)])
    equilibrium_free_energy = calc.get_configurational_free_energy(atoms)
    assert equilibrium_free_energy == pytest.approx(
        -len(atoms) * kB * 800 * (np.log(2) + 6 * np.log((1 + np.exp(v / 2)) / 2))
    )
    assert calc.get_configurational_free_energy(atoms, equilibrium=False) > equilibrium_free_energy + 0.1
    assert sro.ARMCDesigner(atoms, calc.get_target(atoms), seed=1).run()
    assert 0 <= calc.get_configurational_free_energy(atoms, equilibrium=False) - equilibrium_free_energy < 1e-3


def test_calculator_supports_sublattice_and_partial_occupancy():
    oxide = bulk("MgO", "rocksalt", a=4.2, cubic=True).repeat(2)
    cations = np.flatnonzero(oxide.symbols == "Mg")
    oxide.symbols[cations[::4]] = "Ni"
    with pytest.raises(sro.InputError, match="lack O.*sites"):
        sro.NIMMCalculator({"Mg-Ni": 0.1}).get_potential_energy(oxide)
    assert sro.NIMMCalculator({"Mg-Ni": 0.1}, sites=["Mg", "Ni"]).get_potential_energy(oxide) == pytest.approx(-4.8)
    oxide.set_array("spacegroup_kinds", (oxide.symbols == "O").astype(int))
    oxide.info["occupancy"] = {"0": {"Mg": 0.5, "Ni": 0.5}, "1": {"O": 1.0}}
    calc = sro.NIMMCalculator({"Mg-Ni": 0.01}, 900)
    assert calc.get_sro(oxide)["Mg-Ni"] == pytest.approx([-np.tanh(0.01 / (4 * kB * 900))])
    with pytest.raises(sro.InputError, match="partly occupied"):
        calc.get_potential_energy(oxide)


def test_calculator_survives_pickle_and_trajectory(alloy, cocrni, tmp_path):
    atoms = alloy("fcc", 2, "CoCrNi")
    atoms.calc = sro.NIMMCalculator(cocrni, 500)
    description, energy = describe_calculator(atoms.calc), atoms.get_potential_energy()
    assert describe_calculator(atoms.calc) == description != describe_calculator(sro.NIMMCalculator({"Co-Cr": 0.1}))
    assert pickle.loads(pickle.dumps(atoms.calc)).get_potential_energy(atoms) == energy
    atoms.write(tmp_path / "cell.traj")
    assert sro.read(tmp_path / "cell.traj").get_potential_energy() == energy


def test_invalid_arguments_raise_errors(alloy, cocrni):
    with pytest.raises(sro.InputError, match="above zero"):
        sro.NIMMCalculator(cocrni, temperature_K=0)
    with pytest.raises(sro.InputError, match="no temperature"):
        sro.NIMMCalculator(cocrni).get_sro(alloy("fcc", 2, "CoCrNi"))
    with pytest.raises(sro.InputError, match="lack Fe"):
        sro.NIMMCalculator(cocrni, 900).get_sro(alloy("fcc", 2, "CoCrFe"))
    with pytest.raises(TypeError, match="temperature"):
        sro.NIMMCalculator(cocrni, temperature=500)
