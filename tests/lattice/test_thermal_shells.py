"""The bonds of crystals from molecular dynamics, and of defective crystals, equal those of the ideal lattice."""

import numpy as np
import pytest
from ase.build import bulk
from ase.units import kB

import sroase as sro
from sroase.dynamics.dynamics import Dynamics, find_free_axes

# The ideal cell, a potential, and 0.8 of the melting point in K.
CRYSTALS = {
    "fcc": (bulk("Cu", cubic=True).repeat(4), "Cu_mishin1.eam.alloy", 1086),
    "bcc": (bulk("Fe", cubic=True).repeat(5), "Fe_mm.eam.fs", 1449),
    "hcp": (bulk("Mg").repeat((6, 6, 4)), "Mg_mm.eam.fs", 738),
}


def list_bonds(shells):
    return [sorted(shells.neighbors[a:b]) for a, b in zip(shells.offsets, shells.offsets[1:], strict=False)]


@pytest.mark.parametrize(("ideal", "potential", "temperature"), CRYSTALS.values(), ids=CRYSTALS)
def test_thermal_and_relaxed_crystals_keep_ideal_bonds(ideal, potential, temperature):
    calc, expected = sro.get_calculator(potential), list_bonds(sro.find_shells(ideal))
    dynamics, axes = Dynamics(ideal.copy(), calc, kB * temperature, np.random.default_rng(1)), find_free_axes(ideal)
    dynamics.thermalize(axes)
    for _ in range(6):
        dynamics.run_md_steps(50)
        dynamics.sample_volume(axes)
        assert list_bonds(sro.find_shells(dynamics.atoms)) == expected
    assert list_bonds(sro.find_shells(sro.relax(ideal[1:], calc).atoms)) == list_bonds(sro.find_shells(ideal[1:]))


def test_unmapped_atoms_are_counted_in_warning():
    atoms = bulk("Cu", cubic=True).repeat(5)
    atoms.append("Cu")
    atoms.positions[-1] = [1.8, 1.8, 1.8]
    atoms.rattle(0.05, seed=1)
    with pytest.warns(sro.SROWarning, match="1 of 501 atoms have no site"):
        assert "have no site" in str(sro.warren_cowley(atoms))
