import numpy as np
import pytest
from ase.calculators.emt import EMT
from ase.constraints import FixAtoms
from ase.mep import NEB
from ase.optimize import BFGS, FIRE

import sroase as sro


def test_barrier_matches_ase_climbing_image_neb(alloy):
    initial = alloy("fcc", 2, "CuNi", a=3.55)[1:]
    path = sro.calculate_migration_path(initial, EMT(), atom_index=0, vacancy_position=[0, 0, 0], fmax=0.01)
    final = initial.copy()
    final.positions[0] = 0
    for atoms in (initial, final):
        atoms.calc = EMT()
        BFGS(atoms, logfile=None).run(fmax=0.005)
    images = [initial, *(initial.copy() for _ in range(3)), final]
    for image in images[1:-1]:
        image.calc = EMT()
    band = NEB(images, climb=True, method="improvedtangent")
    band.interpolate()
    assert FIRE(band, logfile=None).run(fmax=0.01)
    expected = np.array([image.get_potential_energy() - initial.get_potential_energy() for image in images])
    assert path.barrier == pytest.approx(expected.max(), abs=0.003)
    assert path.energy_change == pytest.approx(expected[-1], abs=0.002)
    assert len(path.energies) == len(path.images) == 7


def test_markers_images_and_constraints_are_respected(alloy):
    atoms = alloy("fcc", 3, "CuNi", a=3.55)
    expected = sro.calculate_migration_path(atoms[1:], "Onat2014", atom_index=0, vacancy_position=[0, 0, 0])
    atoms.numbers[0] = 0
    path = sro.calculate_migration_path(atoms, "Onat2014", atom_index=1, vacancy_position=atoms.cell[0])
    assert path.barrier == pytest.approx(expected.barrier, abs=1e-3)
    atoms.set_constraint(FixAtoms(range(2, len(atoms))))
    rigid = sro.calculate_migration_path(atoms, "Onat2014", atom_index=1, vacancy_position=[0, 0, 0])
    assert rigid.barrier > expected.barrier + 0.1
    assert all(np.array_equal(image.positions[1:], atoms.positions[2:]) for image in rigid.images)


def test_unstable_end_state_and_unconverged_band_raise():
    atoms = sro.build_lattice("fcc", 3, "Ni", a=3.52)[1:]
    with pytest.raises(sro.CalculationError, match="did not converge"):
        sro.calculate_migration_path(atoms, "Onat2014", atom_index=0, vacancy_position=[0, 0, 0], steps=1)
    octahedral_site = atoms.positions[0] + [1.76, 0, 0]
    with pytest.raises(sro.CalculationError, match="final state"):
        sro.calculate_migration_path(atoms, "Onat2014", atom_index=0, vacancy_position=octahedral_site)


@pytest.mark.parametrize(
    ("atom_index", "position", "message"),
    [
        (500, [0, 0, 0], "atom_index"),
        (0, [0, 0], "three finite"),
        (0, [3.52, 0, 0], "occupied"),
        (52, [0, 0, 0], "neighbor"),
    ],
)
def test_invalid_jump_is_refused(atom_index, position, message):
    atoms = sro.build_lattice("fcc", 3, "Ni", a=3.52)[1:]
    with pytest.raises(sro.InputError, match=message):
        sro.calculate_migration_path(atoms, EMT(), atom_index=atom_index, vacancy_position=position)
