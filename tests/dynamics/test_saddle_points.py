"""Relaxations from a symmetric initial structure converge to a minimum, not to a saddle point."""

from pathlib import Path

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk, fcc100
from ase.calculators.emt import EMT
from ase.constraints import FixAtoms, FixBondLength, FixCartesian
from ase.optimize import BFGS

import sroase as sro
from sroase.dynamics.minimize import Hessian
from sroase.dynamics.quench import quench
from sroase.properties.method import update_key_for_saddle_check

SCREW_DISLOCATION = Path(__file__).parents[1] / "data" / "defects" / "W-screw.extxyz"


def relax_with_ase(atoms, perturbation):
    atoms = atoms.copy()
    atoms.rattle(perturbation, seed=1)
    atoms.calc = EMT()
    BFGS(atoms, logfile=None).run(fmax=1e-3)
    return atoms.get_potential_energy()


def build_bridge_adatom():
    slab = fcc100("Cu", (2, 2, 2), a=3.6, vacuum=7)
    slab += Atoms("Cu", [slab.positions[[-1, -2]].mean(axis=0) + [0, 0, 2]])
    slab.set_constraint(FixAtoms(range(4)))
    return slab


def build_top_adatom():
    slab = fcc100("Cu", (2, 2, 2), a=3.6, vacuum=7)
    return slab + Atoms("Cu", [slab.positions[-1] + [0, 0, 2.3]])


@pytest.mark.parametrize("build", [build_bridge_adatom, build_top_adatom])
@pytest.mark.parametrize("decimals", [12, 4])
def test_relax_escapes_saddle_point(build, decimals):
    atoms = build()
    expected = relax_with_ase(atoms, 0.05)
    assert relax_with_ase(atoms, 0) > expected + 0.1
    atoms.rotate(37, (1, 2, 3), rotate_cell=True)
    atoms.positions = atoms.positions.round(decimals)
    result = sro.relax(atoms, EMT(), relax_cell=False)
    assert result.converged and result.energy == pytest.approx(expected, abs=1e-3)


def test_quench_escapes_saddle_point():
    atoms = build_bridge_adatom()
    expected = relax_with_ase(atoms, 0.05)
    quench(atoms, EMT(), [])
    assert EMT().get_potential_energy(atoms) == pytest.approx(expected, abs=1e-3)


@pytest.mark.slow
def test_vacancy_energies_at_screw_dislocation_match_lammps():
    """The expected values are from LAMMPS, after a random perturbation of 0.02 angstrom."""
    atoms = sro.read(SCREW_DISLOCATION)
    with pytest.warns(sro.SROWarning, match="periodic images"):
        sites = sro.site_energies(atoms, "X", "W_zhou.eam.alloy", chemical_potentials={"W": -8.76}, executor=1)
    assert sites.energies[[78, 75, 240]] == pytest.approx([3.152, 3.468, 3.523], abs=0.002)


def test_relax_breaks_symmetry_of_screw_dislocation_core():
    atoms, calc = sro.read(SCREW_DISLOCATION), sro.get_calculator("W_zhou.eam.alloy")
    result = sro.relax(atoms, calc, relax_cell=False)
    atoms.rattle(0.02, seed=1)
    assert result.energy == pytest.approx(sro.relax(atoms, calc, relax_cell=False).energy, abs=1e-3)


def test_label_keys_change_only_for_symmetric_defects(alloy):
    unchanged = [bulk("Cu"), bulk("Cu", cubic=True).repeat(3), alloy("fcc", 3, "CuNi", a=3.56)]
    assert {update_key_for_saddle_check("key", atoms) for atoms in unchanged} == {"key"}
    assert all(
        update_key_for_saddle_check("key", atoms) != "key"
        for atoms in (sro.read(SCREW_DISLOCATION), build_top_adatom())
    )


def test_relax_skips_curvature_check_for_random_alloy(alloy, monkeypatch):
    monkeypatch.setattr(Hessian, "find_unstable_mode", lambda *_: pytest.fail("The curvature was checked."))
    assert sro.relax(alloy("fcc", 3, "FeNi", a=3.56), "Wang2023").converged


def test_relax_preserves_symmetry_of_stable_crystal():
    atoms = bulk("Cu", cubic=True).repeat(2)
    result = sro.relax(atoms, EMT())
    assert result.atoms.get_scaled_positions(wrap=False) == pytest.approx(atoms.get_scaled_positions(), abs=1e-10)


def test_unstable_supercell_has_imaginary_phonons_and_no_elastic_constants():
    atoms = bulk("Ni", "sc", a=2.4).repeat(2)
    assert sro.phonons(atoms, calc=EMT(), supercell=1, mesh=2).lowest_frequency < -1
    with pytest.warns(sro.SROWarning, match="No elastic constants"):
        assert np.isnan(sro.ElasticFilter(atoms, calc=EMT()).run().info["C11"])


def test_relax_applies_constraints():
    slab = fcc100("Cu", (2, 2, 4), a=3.7, vacuum=7)
    slab.rattle(0.05, seed=1)
    slab.set_constraint([FixAtoms(range(4)), FixCartesian([15], (True, False, False))])
    result = sro.relax(slab, EMT(), relax_cell=False)
    assert np.array_equal(result.atoms.positions[:4], slab.positions[:4]) and result.atoms[15].x == slab[15].x
    assert result.energy == pytest.approx(relax_with_ase(slab, 0), abs=1e-4)
    slab.set_constraint(FixBondLength(0, 1))
    with pytest.raises(sro.InputError, match="FixBondLength"):
        sro.relax(slab, EMT(), relax_cell=False)
