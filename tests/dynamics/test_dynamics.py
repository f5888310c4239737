import numpy as np
import pytest
from ase.calculators.emt import EMT
from ase.units import kB

import sroase as sro
from sroase.dynamics.dynamics import Dynamics, find_free_axes


class GenericBackendLAMMPS(sro.LAMMPS):
    """Overrides ``calculate``, so that the same potential is evaluated through the generic ASE backend."""

    def calculate(self, *args, **kwargs):
        super().calculate(*args, **kwargs)


@pytest.mark.parametrize("calculator_class", [sro.LAMMPS, GenericBackendLAMMPS])
def test_dynamics_obeys_equipartition_at_low_temperature(calculator_class):
    atoms = sro.build_lattice("fcc", 2, "Cu", a=3.615)
    calc, kT = calculator_class("eam", "* * Cu_u3.eam", elements=["Cu"]), 50 * kB
    dynamics = Dynamics(atoms, calc, kT, np.random.default_rng(1))
    ground_state_energy, energies = calc.get_potential_energy(atoms), []
    dynamics.thermalize()
    for _ in range(300):
        dynamics.run_md_steps()
        energies.append(dynamics.last_results.energy - ground_state_energy)
    assert (
        np.mean(energies) / kT == pytest.approx(1.5 * 31, rel=0.04) and abs(dynamics.relative_temperature_error) < 0.002
    )


@pytest.mark.parametrize("pbc", [True, (True, False, True)])
def test_reused_neighbor_lists_give_exact_forces(alloy, pbc):
    atoms, calc = alloy("fcc", 2, "CuNi"), sro.get_calculator("Onat2014")
    atoms.set_cell(atoms.cell @ [[1, 0.05, 0], [0, 1, 0], [0.1, 0, 1]], scale_atoms=True)
    atoms.pbc = pbc
    dynamics = Dynamics(atoms, calc, 2500 * kB, np.random.default_rng(1))
    dynamics.thermalize(find_free_axes(atoms))
    for _ in range(30):
        dynamics.run_md_steps()
        assert dynamics.last_results.forces == pytest.approx(calc.get_forces(atoms), abs=1e-9)


def test_volume_variance_matches_bulk_modulus():
    """EMT gives Cu 3.59 angstrom and 134 GPa."""
    atoms, kT, volumes = sro.build_lattice("fcc", 1, "Cu", a=3.63), 10 * kB, []
    dynamics = Dynamics(atoms, EMT(), kT, np.random.default_rng(1))
    for _ in range(150):
        dynamics.sample_volume([np.eye(3)])
        volumes.append(atoms.cell.volume)
    assert np.cbrt(np.mean(volumes[5:])) == pytest.approx(3.59, abs=0.002)
    assert kT * np.mean(volumes[5:]) / np.var(volumes[5:]) * 160.2 == pytest.approx(134, rel=0.3)


@pytest.mark.parametrize("stale_factor", [0.3, 2.5])
def test_volume_moves_sample_npt_with_a_wrong_modulus(stale_factor):
    """At fixed scaled positions, the exact distribution is V^N exp(-E(V) / kT), which is integrated numerically."""
    atoms, calc, kT = sro.build_lattice("fcc", 2, "Cu", a=3.62), sro.get_calculator("Onat2014"), 1000 * kB
    log_volumes, energies = np.log(atoms.cell.volume) + np.linspace(-0.1, 0.12, 111), []
    for log_volume in log_volumes:
        energies.append(calc.get_potential_energy(sro.build_lattice("fcc", 2, "Cu", a=np.exp(log_volume / 3) / 2)))
    log_weights = len(atoms) * log_volumes - np.array(energies) / kT
    weights = np.exp(log_weights - log_weights.max())
    expected_mean = np.average(log_volumes, weights=weights)
    expected_variance = np.average((log_volumes - expected_mean) ** 2, weights=weights)
    dynamics, samples = Dynamics(atoms, calc, kT, np.random.default_rng(1)), []
    dynamics.moduli[0] = stale_factor * kT / expected_variance
    for _ in range(1500):
        dynamics.sample_volume([np.eye(3)])
        samples.append(np.log(atoms.cell.volume))
    assert np.mean(samples) == pytest.approx(expected_mean, abs=0.2 * np.sqrt(expected_variance))
    assert np.var(samples) == pytest.approx(expected_variance, rel=0.2)


def test_threaded_dynamics_matches_calculator(alloy, monkeypatch):
    monkeypatch.setenv("SROASE_NUM_THREADS", "2")
    monkeypatch.setattr("sroase.dynamics.lammps_evaluator._MIN_THREADED_ATOMS", 1)
    monkeypatch.setattr("sroase.calculators.lammps.engine._INTERRUPTIBLE_ATOM_COUNT", 1)
    atoms, calc = alloy("fcc", 3, "CuNi"), sro.get_calculator("Onat2014")
    dynamics = Dynamics(atoms, calc, 800 * kB, np.random.default_rng(1))
    dynamics.run_md_steps()
    dynamics.sample_volume([np.eye(3)])
    atoms.numbers = atoms.numbers[::-1].copy()
    results = dynamics.refresh_results()
    assert results.forces == pytest.approx(calc.get_forces(atoms), abs=1e-9)
    assert results.stress == pytest.approx(calc.get_stress(atoms), abs=1e-9)
    assert results.energy == pytest.approx(calc.get_potential_energy(atoms), abs=1e-9)
