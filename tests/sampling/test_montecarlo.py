import io
import json
from itertools import permutations
from pathlib import Path

import numpy as np
import pytest
from ase.build import bulk, fcc100
from ase.io import read
from ase.units import kB
from scipy.signal import lfilter

import sroase as sro
from sroase.core.statistics import detect_equilibration, estimate_standard_error

CASES = json.loads((Path(__file__).parents[1] / "data" / "equilibrium.json").read_text())
T = 600.0
kT = kB * T


def run_monte_carlo(atoms, v, sweeps, **options):
    calc = sro.NIMMCalculator({"Cu-Ni": kT * np.atleast_1d(v)})
    mc = sro.MonteCarlo(atoms, T, calc=calc, **{"seed": 1} | options)
    mc.run(sweeps)
    return mc


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("lattice", "size", "v", "exact"),
    [("fcc", 10, -0.2, 0.063977), ("fcc", 10, 0.2, -0.042080), ("bcc", 13, -0.2, 0.051524)],
)
def test_alpha_matches_ising_series(alloy, lattice, size, v, exact):
    assert run_monte_carlo(alloy(lattice, size, "CuNi"), v, 800).get_sro()["Cu-Ni"] == pytest.approx([exact], abs=0.002)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", CASES)
def test_alpha_matches_reference_alloys(alloy, name):
    case = CASES[name]
    atoms = alloy(case["lattice"], case["repeat"], case["composition"], a=case["a"])
    atoms.calc = sro.NIMMCalculator(sro.PairInteractions(case["interactions_eV"]), case["temperature_K"])
    mc = sro.MonteCarlo(atoms, shells=4, seed=1)
    mc.run(600)
    order = mc.get_sro()
    for pair, alpha in case["alpha"].items():
        assert order[pair] == pytest.approx(alpha, abs=0.005)


@pytest.mark.parametrize("compiled", [True, False])
def test_thin_cell_averages_match_enumeration(bond_potential, compiled):
    atoms, potential = bulk("Ni", a=3.6).repeat((3, 2, 1)), bond_potential(["Co", "Cr", "Ni"], [3.0, 4.0], seed=1)
    energies, alphas = [], []
    for symbols in sorted(set(permutations(["Co", "Co", "Cr", "Cr", "Ni", "Ni"]))):
        atoms.symbols = symbols
        energies.append(potential.get_potential_energy(atoms))
        alphas.append(sro.warren_cowley(atoms, cutoffs=[3.0, 4.0]).alpha)
    weights = np.exp(-(np.array(energies) - min(energies)) / kT)
    exact = np.average(alphas, axis=0, weights=weights)
    V = potential.interactions()
    model = sro.NIMMCalculator({"Co-Cr": V[:, 0, 1], "Co-Ni": V[:, 0, 2], "Cr-Ni": V[:, 1, 2]})
    mc = sro.MonteCarlo(atoms, T, calc=model if compiled else potential, seed=1)
    mc.run(10_000 if compiled else 1200)
    result = mc.result
    assert (np.abs(result.order.alpha - exact) <= 4 * result.order.stderr + 1e-12).all()
    assert np.abs(exact - np.mean(alphas, axis=0)).max() > 8 * result.order.stderr.max()
    heat_capacity = np.cov(energies, aweights=weights, ddof=0) / kT**2 / 6
    assert result.heat_capacity == pytest.approx(heat_capacity, abs=4 * result.heat_capacity_error)


def test_standard_error_matches_deviation_between_runs(alloy):
    atoms = alloy("fcc", 3, "CuNi")
    orders = [run_monte_carlo(atoms.copy(), -0.45, 300, seed=seed).result.order for seed in range(40)]
    reported_error = np.sqrt(np.mean([order.error("Cu-Ni") ** 2 for order in orders]))
    assert reported_error == pytest.approx(np.std([order["Cu-Ni"] for order in orders], ddof=1), rel=0.3)


def test_size_bias_is_exact_for_random_alloy(alloy):
    """Without interactions, the mean of alpha is -1 / (N - 1) for unlike pairs, and 0 in an infinite cell."""
    result = run_monte_carlo(alloy("fcc", 2, "Cu3Ni"), 0.0, 4000).result
    assert result.size_bias[0, 1] == pytest.approx(-1 / 31, abs=0.003)
    assert result.order.alpha[0] == pytest.approx(result.size_bias, abs=0.015)


def test_statistics_match_autoregressive_process():
    series = lfilter([1], [1, -0.9], np.random.default_rng(0).normal(size=(4000, 100)), axis=0)
    errors, inefficiencies = estimate_standard_error(series)
    assert inefficiencies.mean() == pytest.approx(1.9 / 0.1, rel=0.15)
    assert errors.mean() == pytest.approx(10 / np.sqrt(4000), rel=0.1)
    assert detect_equilibration(series[:, :10]) < 400
    assert 300 < detect_equilibration(series[:, :10] + 50 * np.exp(-np.arange(4000) / 100)[:, None]) < 1200


def test_equilibration_from_segregated_start_is_discarded(alloy):
    atoms = alloy("fcc", 10, "CuNi")
    equilibrium_order = run_monte_carlo(atoms, -0.33, 600).get_sro()
    atoms.symbols = sorted(atoms.symbols)
    mc = run_monte_carlo(atoms, -0.33, 200)
    assert mc.result.equilibrated and mc.result.long_range is None
    assert mc.get_sro()["Cu-Ni"] == pytest.approx(equilibrium_order["Cu-Ni"], abs=4 * mc.get_sro().error("Cu-Ni")[0])
    assert mc.get_alpha_series()[:, 0, 0, 1].mean() > equilibrium_order["Cu-Ni"][0] + 0.005


@pytest.mark.parametrize(
    ("lattice", "composition", "v", "kind"),
    [
        ("fcc", "CuNi", -0.33, None),
        ("fcc", "CuNi", -0.5, "phase separation"),
        ("fcc", "Cu2Ni98", -2.0, "phase separation"),
        ("fcc", "CuNi", 1.5, None),
        ("fcc", "CuNi", [0, 1.5], "long-range order"),
        ("bcc", "CuNi", 0.5, None),
        ("bcc", "CuNi", 0.75, "long-range order"),
        ("hcp", "CuNi", -0.5, "phase separation"),
    ],
)
def test_long_range_flag_brackets_ising_transitions(alloy, lattice, composition, v, kind):
    # At 50:50 the transitions are at V/kT = -0.408 and 2.3 on fcc, and at +/-0.630 on bcc.
    mc = run_monte_carlo(alloy(lattice, 8, composition), v, 400)
    assert mc.result.long_range == kind
    if kind:
        with pytest.warns(sro.SROWarning) as caught:
            mc.get_sro()
        assert any(kind in str(item.message) for item in caught)


def test_phase_separation_is_detected_for_species_groups(alloy):
    # Two groups of three equivalent species form a pseudo-binary alloy, 1/6 below its transition temperature.
    species = ["Al", "Co", "Cr", "Fe", "Mn", "Ni"]
    V = {(species[i], species[j]): -0.49 * kT * (i < 3 <= j) for j in range(6) for i in range(j)}
    mc = sro.MonteCarlo(alloy("fcc", 8, "".join(species)), T, calc=sro.NIMMCalculator(V), seed=1)
    mc.run(400)
    assert mc.result.long_range == "phase separation"
    assert "Al+Co+Cr" in mc.result.order.notes[-1] or "Fe+Mn+Ni" in mc.result.order.notes[-1]


@pytest.mark.filterwarnings("ignore:At 600 K")
@pytest.mark.parametrize(("v", "sweeps"), [(0.1, 1), (0.1, 8), (-1.0, 100), (30.0, 400)])
def test_unconverged_runs_warn(alloy, v, sweeps):
    mc = run_monte_carlo(alloy("bcc", 10, "CuNi"), v, sweeps)
    with pytest.warns(sro.SROWarning, match="equilibrated"):
        mc.get_sro()


def test_short_run_without_accepted_swaps_is_reported_as_frozen(alloy):
    atoms = alloy("bcc", 3, "CuNi")
    atoms.symbols = "CuNi" * 27
    result = run_monte_carlo(atoms, 30.0, 5).result
    assert not result.equilibrated and "accepted 0 of" in result.warnings[0]


def test_scan_returns_result_per_temperature(alloy):
    mc = run_monte_carlo(alloy("bcc", 8, "CuNi"), 0.2, 0)
    with pytest.warns(sro.SROWarning, match="At 150 K.*long-range order"):
        scan = mc.scan([2400, 600, 150], steps=300)
    assert scan["Cu-Ni"][:2, 0] == pytest.approx([-0.0125, -0.0515], abs=0.004)
    assert [point.sweeps for point in scan] == [300] * 3 and "long-range order" in str(scan)


def test_observers_do_not_change_trajectory(alloy, cocrni, tmp_path):
    first, second, log, energy_errors = alloy("fcc", 3, "CoCrNi"), alloy("fcc", 3, "CoCrNi"), io.StringIO(), []
    first.calc, second.calc = sro.NIMMCalculator(cocrni), sro.NIMMCalculator(cocrni)
    observed_run = sro.MonteCarlo(first, T, seed=5, logfile=log, trajectory=tmp_path / "mc.traj")
    observed_run.attach(
        lambda: energy_errors.append(first.get_potential_energy() - observed_run.history[-1]["energy"]), 2
    )
    observed_run.run(4)
    list(observed_run.irun(6))
    plain_run = sro.MonteCarlo(second, T, seed=5)
    plain_run.run(10)
    assert [step["energy"] for step in plain_run.history] == [step["energy"] for step in observed_run.history]
    assert first == second != alloy("fcc", 3, "CoCrNi")
    assert energy_errors == pytest.approx([0] * 6, abs=1e-12) and len(log.getvalue().splitlines()) == 12
    frames = read(tmp_path / "mc.traj", ":")
    assert np.array_equal([sro.warren_cowley(frame).alpha for frame in frames[1:]], observed_run.get_alpha_series())


def test_modified_atoms_reset_samples(alloy):
    atoms = alloy("fcc", 3, "CuNi")
    mc = run_monte_carlo(atoms, 0.1, 50)
    atoms.symbols = alloy("fcc", 3, "Cu3Ni").symbols
    mc.run(30)
    assert (mc.result.sweeps, mc.result.order.composition) == (30, {"Cu": 81, "Ni": 27})


def test_only_unpinned_sites_change_species(cocrni):
    oxide = bulk("CoO", "rocksalt", a=4.2, cubic=True).repeat(3)
    oxide.symbols[::4] = "Cr"
    initial_numbers = oxide.numbers.copy()
    sro.MonteCarlo(oxide, T, calc=sro.NIMMCalculator(cocrni), sites=["Co", "Cr"], pinned=range(40), seed=1).run(5)
    changed_indices = np.flatnonzero(oxide.numbers != initial_numbers)
    assert (
        len(changed_indices) > 10
        and changed_indices.min() >= 40
        and 8 not in initial_numbers[changed_indices]
        and sorted(initial_numbers) == sorted(oxide.numbers)
    )


def test_energy_includes_atoms_outside_sites(cocrni):
    slab = fcc100("Co", (4, 4, 4), a=3.56, vacuum=6)
    slab.symbols[:16], slab.symbols[16::2] = "Ni", "Cr"
    slab.calc = sro.NIMMCalculator(cocrni)
    mc = sro.MonteCarlo(slab, T, sites=["Co", "Cr"], seed=1)
    mc.run(5)
    assert mc.history[-1]["energy"] == pytest.approx(slab.get_potential_energy(), abs=1e-12)
    assert np.array_equal(mc.get_alpha_series()[-1], sro.warren_cowley(slab, sites=["Co", "Cr"]).alpha)


def test_interrupt_leaves_valid_structure(alloy, bond_potential):
    class InterruptingCalculator(bond_potential):
        calls = 0

        def calculate(self, *arguments):
            self.calls += 1
            if self.calls == 50:
                raise KeyboardInterrupt
            super().calculate(*arguments)

    atoms = alloy("fcc", 2, "CuNi3X")
    atoms.calc = InterruptingCalculator(["Cu", "Ni"], [3.0])
    mc, initial_numbers = sro.MonteCarlo(atoms, T, seed=1), atoms.numbers.copy()
    with pytest.raises(KeyboardInterrupt):
        mc.run(5)
    assert sorted(atoms.numbers) == sorted(initial_numbers) and (atoms.numbers != initial_numbers).any()
    mc.run(1)
    assert mc.history[-1]["energy"] == pytest.approx(atoms.get_potential_energy())


def test_invalid_arguments_raise_input_error(alloy, cocrni):
    atoms, calc = alloy("fcc", 2, "CoCrNi"), sro.NIMMCalculator(cocrni)
    for call, message in [
        (lambda: sro.MonteCarlo(atoms, T), "no calculator"),
        (lambda: sro.MonteCarlo(atoms, calc=calc), "no temperature"),
        (lambda: sro.MonteCarlo(atoms, 0, calc=calc), "above zero"),
        (lambda: sro.MonteCarlo(alloy("fcc", 2, "CoFe"), T, calc=calc), "lack Fe"),
        (lambda: sro.MonteCarlo(alloy("fcc", 2, "Ni"), T, calc=calc), "only Ni"),
        (lambda: sro.MonteCarlo(atoms, T, calc=calc).get_sro(), "Call run"),
        (lambda: sro.MonteCarlo(atoms, T, calc=calc).run(-1), "steps"),
        (lambda: sro.MonteCarlo(atoms, T, calc=calc).scan([500, -1]), "above zero"),
    ]:
        with pytest.raises(sro.InputError, match=message):
            call()
