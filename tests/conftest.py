import os

# Tests run in parallel processes, so one thread each avoids oversubscription.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")

import numpy as np
import pytest
from ase.calculators.calculator import Calculator
from ase.data import atomic_numbers
from hypothesis import HealthCheck, settings
from matscipy.neighbours import neighbour_list

import sroase as sro
from sroase.calculators.entries import load_catalogue
from sroase.calculators.potential_files import find_files
from sroase.cli.main import main
from sroase.structure.composition import parse_composition, round_species_counts

settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=30, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call(item):
    """Skip tests that need icet if it is missing. It has no wheel, so it is not in the test extra."""
    try:
        return (yield)
    except sro.MissingExtraError as error:
        if "No module named 'icet'" not in str(error):
            raise
        pytest.skip("icet is not installed")


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    """Run the sroase command in a temporary directory, and return (status, stdout, stderr)."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        status = main([str(argument) for argument in arguments])
        return (status, *capsys.readouterr())

    return run


class BondPotential(Calculator):
    """A pair potential independent of sroase: site energies, and bond energies U for each shell."""

    implemented_properties = ["energy"]

    def __init__(self, species, cutoffs, seed=0, scale=0.03):
        super().__init__()
        rng = np.random.default_rng(seed)
        bonds = rng.normal(-0.3, scale, (len(cutoffs), len(species), len(species)))
        self.species, self.cutoffs, self.U = list(species), list(cutoffs), (bonds + bonds.transpose(0, 2, 1)) / 2
        self.site = rng.normal(size=len(species))
        self._geometry = None

    def interactions(self):
        like_energies = np.diagonal(self.U, axis1=1, axis2=2)
        return like_energies[:, :, None] + like_energies[:, None, :] - 2 * self.U

    def calculate(self, atoms=None, properties=None, system_changes=None):
        super().calculate(atoms)
        atoms = atoms[np.isin(atoms.numbers, [atomic_numbers[symbol] for symbol in self.species])]
        if self._geometry is None or self._geometry[0] != atoms.positions.tobytes():
            self._geometry = atoms.positions.tobytes(), neighbour_list("ijd", atoms, self.cutoffs[-1])
        i, j, distances = self._geometry[1]
        types = np.array([self.species.index(symbol) for symbol in atoms.symbols])
        bonds = self.U[np.searchsorted(self.cutoffs, distances), types[i], types[j]]
        self.results = {"energy": bonds.sum() / 2 + self.site[types].sum()}


@pytest.fixture
def bond_potential():
    return BondPotential


@pytest.fixture
def alloy():
    """A function that builds a random alloy."""

    def build(lattice, size, composition, seed=0, a=3.6):
        fractions = parse_composition(composition)
        atoms = sro.build_lattice(lattice, size, fractions, a=a)
        symbols = np.repeat(list(fractions), round_species_counts(fractions, len(atoms)))
        atoms.symbols = np.random.default_rng(seed).permutation(symbols)
        return atoms

    return build


@pytest.fixture
def cocrni():
    return sro.PairInteractions({"Co-Cr": [-0.0286, 0.0057], "Co-Ni": [0.0032, 0.0039], "Cr-Ni": [0.0104, 0.0]})


@pytest.fixture(scope="session")
def files():
    """A function that returns the paths of a catalogue entry, or skips the test if they are missing."""

    def find(name):
        return find_files(load_catalogue()[name]) or pytest.skip(f"{name} is not in SROASE_POTENTIALS")

    return find


@pytest.fixture(scope="session")
def wang():
    return sro.get_calculator("Wang2023")
