import numpy as np
import pytest
from ase.build import bulk
from ase.calculators.emt import EMT
from ase.eos import calculate_eos

import sroase as sro
from sroase.fitting.lattice_constant import find_lattice_constant


def test_lattice_constant_minimizes_energy():
    atoms = bulk("Cu", a=3.6, cubic=True)
    atoms.calc = EMT()
    volume = calculate_eos(atoms, eps=0.02).fit()[0]
    assert find_lattice_constant("fcc", 1, {"Cu": 1.0}, EMT(), 1).a == pytest.approx(volume ** (1 / 3), abs=3e-4)
    hexagonal = find_lattice_constant("hcp", 1, {"Co": 1.0}, calc := sro.get_calculator("Wang2023"), 1)
    assert np.abs(calc.get_stress(bulk("Co", "hcp", a=hexagonal.a, c=hexagonal.c))).max() < 3e-4
