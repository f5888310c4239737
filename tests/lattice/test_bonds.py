import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk
from scipy.spatial.transform import Rotation

from sroase.lattice.bonds import find_cubic_axes


def build_tetragonal_cell(lattice, a, ratio):
    atoms = bulk("Ni", lattice, a=a)
    atoms.set_cell(atoms.cell * [1, 1, ratio], scale_atoms=True)
    return atoms


@pytest.mark.parametrize(
    "atoms",
    [
        *(bulk("Ni"), bulk("Fe"), bulk("Si"), bulk("Ni", "sc", a=2.5), bulk("NaCl", "rocksalt", a=5.6)),
        *(build_tetragonal_cell("fcc", 3.6, ratio) for ratio in (0.93, 1.07)),
        *(build_tetragonal_cell("bcc", 2.9, ratio) for ratio in (0.97, 1.03)),
    ],
)
def test_cubic_axes_follow_rotation(atoms):
    for seed in range(3):
        rotation = Rotation.random(None, seed).as_matrix()
        rotated = atoms.copy()
        rotated.set_cell(atoms.cell @ rotation, scale_atoms=True)
        axes = find_cubic_axes(rotated)
        assert np.abs(axes @ rotation.T).max(axis=1) == pytest.approx([1, 1, 1], abs=1e-9)
        assert np.linalg.det(axes) == pytest.approx(1)


def test_cubic_axes_are_none_for_non_cubic_structures():
    glass = Atoms("Cu200", np.random.default_rng(0).random((200, 3)) * 14, cell=[14, 14, 14], pbc=True)
    for atoms in (glass, *(bulk("Ti", a=2.95, covera=ratio) for ratio in (1.56, 1.59, 1.633, 1.86))):
        assert find_cubic_axes(atoms) is None
