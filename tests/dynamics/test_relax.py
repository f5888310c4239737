import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk, fcc111
from ase.calculators.emt import EMT
from ase.cluster import Icosahedron
from ase.filters import FrechetCellFilter
from ase.optimize import BFGS

from sroase.core.errors import InputError
from sroase.dynamics.relax import relax


def build_alloy():
    atoms = bulk("Cu", a=3.7, cubic=True).repeat((2, 2, 1))
    atoms.symbols = np.random.default_rng(1).choice(["Cu", "Au", "Ni"], len(atoms))
    return atoms


def add_vacuum(atoms):
    atoms.center(vacuum=6)
    return atoms


@pytest.mark.parametrize(
    "atoms, cell",
    [
        (build_alloy(), True),
        (build_alloy(), False),
        (fcc111("Pt", (2, 2, 3), vacuum=6), False),
        (add_vacuum(Icosahedron("Ag", 2)), False),
        (add_vacuum(Atoms("Cu2", [[0, 0, 0], [0, 0, 2.4]])), False),
        (add_vacuum(Atoms("Cu")), False),
    ],
)
def test_relax_matches_ase_minimum(atoms, cell):
    reference = atoms.copy()
    result = relax(atoms, EMT(), relax_cell=cell, fmax=1e-4)
    assert atoms == reference and atoms.calc is None
    reference.calc = EMT()
    BFGS(FrechetCellFilter(reference) if cell else reference, logfile=None).run(fmax=1e-4)
    assert result.converged and result.problems == ()
    assert result.energy == pytest.approx(reference.get_potential_energy(), abs=1e-6)
    assert result.energy == result.atoms.get_potential_energy()
    assert result.atoms.cell.cellpar() == pytest.approx(reference.cell.cellpar(), abs=0.01)
    assert np.abs(EMT().get_forces(result.atoms)).max() < 1e-4


def test_relax_limits_force_calls_to_steps():
    result = relax(build_alloy(), EMT(), relax_cell=True, steps=2)
    assert not result.converged and result.force_calls == 3 and "did not converge" in result.problems[0]


def test_relax_stops_early_at_unreachable_tolerance():
    result = relax(build_alloy()[:4], EMT(), relax_cell=False, fmax=1e-30, steps=1000)
    assert not result.converged and result.force_calls < 500


def test_relax_requires_stress_only_for_cell():
    calc = EMT()
    calc.implemented_properties = ["energy", "forces"]
    assert relax(build_alloy(), calc, relax_cell=False).converged
    with pytest.raises(InputError, match="no stress"):
        relax(build_alloy(), calc, relax_cell=True)
