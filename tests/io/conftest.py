import numpy as np
import pytest
from ase.build import bulk


@pytest.fixture(autouse=True)
def temporary_working_directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def alloy():
    """A displaced 32-atom NiCrCo cell whose species do not appear in alphabetical order."""
    atoms = bulk("Ni", "fcc", a=3.56, cubic=True).repeat(2)
    atoms.symbols = np.resize(["Ni", "Cr", "Co", "Ni", "Co"], len(atoms))
    atoms.arrays.pop("initial_magmoms", None)
    atoms.rattle(0.05, seed=1)
    return atoms


@pytest.fixture
def assert_same():
    """Compare species, cell, and positions modulo the cell vectors."""

    def compare_atoms(actual, expected, tolerance=1e-6):
        assert actual.get_chemical_symbols() == expected.get_chemical_symbols()
        np.testing.assert_allclose(actual.cell.array, expected.cell.array, atol=tolerance)
        shift = np.linalg.solve(expected.cell.T, (actual.positions - expected.positions).T)
        np.testing.assert_allclose(shift, shift.round(), atol=tolerance)

    return compare_atoms
