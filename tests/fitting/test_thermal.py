import json
import warnings
from pathlib import Path

import numpy as np
import pytest
from ase.calculators.calculator import Calculator
from ase.units import kB
from matscipy.neighbours import neighbour_list

import sroase as sro

CASES = json.loads((Path(__file__).parents[1] / "data" / "thermal.json").read_text())


class EinsteinCrystal(Calculator):
    """An Einstein crystal with a bond energy, whose springs stiffen by a factor per unlike neighbor.

    Its free energy is exactly pairwise: an unlike bond contributes -V0 / 2 + 3 kT ln(factor).
    """

    implemented_properties = ["energy", "forces", "energies"]
    V0, FACTOR = 0.1, 1.1

    def __init__(self, lattice, per_atom=True):
        super().__init__()
        self.sites, self.bonds = lattice.positions.copy(), neighbour_list("ij", lattice, 2.7)
        self.implemented_properties = self.implemented_properties[: 2 + per_atom]

    def identity(self):
        return self.implemented_properties

    def calculate(self, atoms=None, properties=None, system_changes=None):
        super().calculate(atoms)
        (i, j), displacements = self.bonds, atoms.positions - self.sites
        unlike_counts = np.bincount(i, atoms.numbers[i] != atoms.numbers[j])
        stiffness = 4 * self.FACTOR**unlike_counts
        energies = stiffness * (displacements**2).sum(axis=1) / 2 - self.V0 * unlike_counts / 4
        self.results = {"energy": energies.sum(), "energies": energies, "forces": -stiffness[:, None] * displacements}


@pytest.mark.parametrize("per_atom", [True, False])
def test_vibrational_entropy_matches_closed_form(per_atom):
    calc = EinsteinCrystal(sro.build_lattice("fcc", 4, "Cu", a=3.6), per_atom)
    result = sro.predict("CuNi", calc, temperature_K=1000, a=3.6, size=4, sweeps=300, precision=0.01, seed=1)
    expected = EinsteinCrystal.V0 - 6 * kB * 1000 * np.log(EinsteinCrystal.FACTOR)  # Half of the rigid-model value.
    V, error = result.interactions["Cu-Ni"], result.interactions.error("Cu-Ni")
    assert abs(V[0] - expected) < 3 * error[0] < 0.012 and abs(V[1]) < 3 * error[1]
    assert "without thermal expansion" in str(result.interactions)


@pytest.fixture(scope="module")
def cu3au(tmp_path_factory):
    calc, database = sro.LAMMPS(**CASES["Cu3Au-800K"]["potential"]), tmp_path_factory.mktemp("fit") / "work.db"
    options = {"temperature_K": 800, "size": 4, "model": "thermal", "database": database}
    return sro.predict("Cu3Au", calc, executor=2, **options), calc, options


def test_cu3au_order_matches_lammps(cu3au):
    result, case = cu3au[0], CASES["Cu3Au-800K"]
    error = np.hypot(result.order.error("Au-Cu"), case["stderr"]["Au-Cu"])
    assert (abs(result.order["Au-Cu"] - case["alpha"]["Au-Cu"]) < 3 * error).all() and error.max() < 0.015
    assert result.constant.a == pytest.approx(case["a"], abs=0.004) == result.atoms.cell[0, 0] / 4
    assert result.interactions.shells > 2
    assert result.order.stderr == pytest.approx(np.hypot(result.monte_carlo.order.stderr, result.fit_stderr))


def test_thermal_fit_resumes_without_dynamics(cu3au, monkeypatch):
    result, calc, options = cu3au
    monkeypatch.setattr("sroase.fitting.thermal.alchemical.Dynamics", None)
    assert sro.predict("Cu3Au", calc, executor=1, **options).interactions == result.interactions


@pytest.mark.parametrize("name", ["v.json", "v.csv"])
def test_interactions_warn_at_other_temperature(cu3au, name, tmp_path):
    cu3au[0].interactions.write(tmp_path / name)
    saved = sro.PairInteractions.read(tmp_path / name)
    assert saved.temperature_K == 800
    with pytest.warns(sro.SROWarning, match="belong to 800 K"):
        sro.predict("Cu3Au", interactions=saved, temperature_K=800, temperatures_K=[1200], size=4, sweeps=200, seed=1)
    with pytest.warns(sro.SROWarning, match="belong to 800 K"):
        sro.MonteCarlo(cu3au[0].atoms.copy(), 800, calc=sro.NIMMCalculator(saved), seed=1).scan([1200], 200)


def test_transforming_lattice_raises():
    with pytest.raises(sro.CalculationError, match="transformed|lost its lattice"):
        sro.predict("CuNi", "Onat2014", temperature_K=300, lattice="sc", model="thermal", seed=1, executor=1)


def test_slow_calculator_warns_before_fit(monkeypatch):
    clock = iter(range(100))
    monkeypatch.setattr("sroase.fitting.thermal.iterations.perf_counter", lambda: next(clock))
    with pytest.raises(sro.SROWarning, match="about 100 minutes"), warnings.catch_warnings(action="error"):
        sro.predict("CuNi", "Onat2014", temperature_K=800, a=3.6, model="thermal", executor=1)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::sroase.SROWarning")
@pytest.mark.parametrize("temperature_K", [50, 5])
def test_low_temperature_fit_does_not_diverge(temperature_K):
    """The reference is first-shell V at 200 K, where the order is not frozen: 17 meV."""
    options = {"model": "thermal", "budget": 3000, "size": 4, "sweeps": 50, "seed": 2, "executor": 1}
    result = sro.predict("CuNi", "Onat2014", temperature_K=temperature_K, **options)
    assert result.interactions["Cu-Ni"][0] == pytest.approx(0.017, abs=0.006)
    assert any("order is frozen" in text for text in result.warnings)
