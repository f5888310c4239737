import json
import signal
from pathlib import Path

import numpy as np
import pytest

import sroase as sro

DATA = Path(__file__).parents[1] / "data"
CASES = json.loads((DATA / "thermal.json").read_text())
CASE = CASES["Cu3Au-800K"]


class GenericBackendLAMMPS(sro.LAMMPS):
    """Overrides ``calculate``, so that the same potential is evaluated through the generic ASE backend."""

    def calculate(self, *args, **kwargs):
        super().calculate(*args, **kwargs)


def test_alpha_and_volume_match_reference(alloy):
    run = sro.MonteCarloMD(alloy("fcc", 4, "Cu3Au", a=3.75), 800, calc=sro.LAMMPS(**CASE["potential"]), seed=1)
    run.run(50)
    error = np.hypot(run.result.order.error("Au-Cu"), CASE["stderr"]["Au-Cu"])
    assert (abs(run.result.order["Au-Cu"] - CASE["alpha"]["Au-Cu"]) < 3 * error).all() and error.max() < 0.02
    assert np.cbrt(np.mean([row["volume"] for row in run.history[5:]])) / 4 == pytest.approx(CASE["a"], abs=0.004)
    assert np.array_equal(
        sro.warren_cowley(run.atoms, reference=alloy("fcc", 1, "Cu")).alpha, run.get_alpha_series()[-1]
    )


@pytest.mark.slow
def test_lammps_and_ase_backends_agree(alloy):
    results = []
    for calculator_class in (sro.LAMMPS, GenericBackendLAMMPS):
        run = sro.MonteCarloMD(alloy("fcc", 2, "Cu3Au", a=3.8), 800, calc=calculator_class(**CASE["potential"]), seed=1)
        run.run(120)
        results.append(run.result)
    native, generic = results
    assert abs(native.energy - generic.energy) < 3 * np.hypot(native.energy_error, generic.energy_error) < 0.012
    errors = np.hypot(native.order.error("Au-Cu"), generic.order.error("Au-Cu"))
    assert (abs(native.order["Au-Cu"] - generic.order["Au-Cu"]) < 3 * errors).all()


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_references_match_at_tuned_and_half_timestep(alloy, files, name):
    case, orders = CASES[name], []
    if isinstance(potential := case["potential"], str):
        files(potential)
    for step in (1, 0.5):
        atoms = alloy(case["lattice"], case["size"], case["composition"], a=0.99 * case["a"])
        calc = potential if isinstance(potential, str) else sro.LAMMPS(**potential)
        run = sro.MonteCarloMD(atoms, case["temperature_K"], calc=calc, step=step, seed=1)
        run.run(800)
        orders.append(np.array([(run.result.order[pair], run.result.order.error(pair)) for pair in case["alpha"]]))
        lattice_constant = np.cbrt(np.mean([row["volume"] for row in run.history[20:]])) / case["size"]
        assert lattice_constant == pytest.approx(case["a"], abs=0.004)
    (alpha, error), (half_step_alpha, half_step_error) = (order.transpose(1, 0, 2) for order in orders)
    expected, expected_error = (np.array([*case[key].values()]) for key in ("alpha", "stderr"))
    excess = abs(alpha - expected) - 2 * np.hypot(error, expected_error)
    sigmas = abs(alpha - half_step_alpha) / np.hypot(error, half_step_error)
    print(f"{name}: error {abs(alpha - expected).max():.4f}, excess {excess.max():.4f}, {sigmas.max():.1f} sigma")
    assert excess.max() < 0.005 and sigmas.max() < 3


def test_occupancy_is_mean_over_averaged_sweeps(alloy):
    atoms, copper_masks = alloy("fcc", 2, "CuNi"), []
    run = sro.MonteCarloMD(atoms, 800, calc="Onat2014", pinned=[0], seed=1)
    run.attach(lambda: copper_masks.append(atoms.symbols == "Cu"))
    run.run(20)
    assert run.result.occupancy["Cu"] == pytest.approx(np.mean(copper_masks[1 + run.result.discarded :], axis=0))
    assert run.result.occupancy["Cu"] + run.result.occupancy["Ni"] == pytest.approx(1)


def test_settle_converges_after_cooling_ramp(alloy):
    run = sro.MonteCarloMD(alloy("fcc", 3, "CuNi"), 600, calc="Onat2014", cool_from_K=1000, cooling_sweeps=4, seed=1)
    with pytest.warns(sro.SROWarning, match="has not converged"):
        assert not run.settle(most=6)
    assert [row["temperature_K"] for row in run.history[1:7]] == pytest.approx([1000, 900, 800, 700, 600, 600])
    assert run.result.sweeps == 6 and run.settle() and run.result.equilibrated and run.result.sweeps < 300


def test_interrupted_sweep_leaves_state_unchanged(alloy, monkeypatch):
    runs = [sro.MonteCarloMD(alloy("fcc", 2, "CuNi"), 800, calc="Onat2014", seed=1) for _ in range(2)]
    for run in runs:
        run.run(2)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr("sroase.dynamics.dynamics.Dynamics.run_md_steps", lambda *_: signal.default_int_handler(2, None))
        runs[0].run(1)
    assert runs[0].atoms == runs[1].atoms
    for run in runs:
        run.run(2)
    assert runs[0].atoms.positions == pytest.approx(runs[1].atoms.positions, abs=1e-8)


def test_input_velocities_are_removed(alloy):
    atoms = alloy("fcc", 2, "CuNi")
    atoms.set_momenta(np.ones((32, 3)))
    run = sro.MonteCarloMD(atoms, 1100, calc="Onat2014", seed=1)
    run.run(1)
    assert not atoms.has("momenta") and not run.get_structure().has("momenta")


def test_melting_raises_error_and_leaves_atoms_unchanged(alloy):
    atoms = alloy("fcc", 3, "CuNi")
    initial_atoms = atoms.copy()
    with pytest.raises(sro.CalculationError, match="melted"):
        sro.MonteCarloMD(atoms, 4000, calc="Onat2014", seed=1).run(3)
    assert atoms == initial_atoms


def test_pinned_species_and_fixed_cell_are_preserved(alloy):
    atoms = alloy("hcp", 3, "CuNi", a=2.55)
    initial_atoms = atoms.copy()
    sro.MonteCarloMD(atoms, 600, calc="Onat2014", pinned=range(20), expand=False, seed=1).run(3)
    assert (atoms.numbers[:20] == initial_atoms.numbers[:20]).all() and (atoms.numbers != initial_atoms.numbers).any()
    assert (
        atoms.cell == initial_atoms.cell
    ).all() and atoms.get_chemical_formula() == initial_atoms.get_chemical_formula()


def test_command_resumes_from_restart(cli, alloy):
    sro.write("cell.data", alloy("fcc", 2, "CuNi"), types="Ni,Cu")
    command = ["anneal", "cell.data", "--potential", "CuNi.eam.alloy", "--temperature", "800", "--json", "--sweeps"]
    uninterrupted = json.loads(cli(*command, 6, "--seed", 1, "-o", "out.data", "--plot", "--trajectory", "t.traj")[1])
    cli(*command, 3, "--seed", 1, "--restart", "state")
    status, out, _ = cli(*command, 6, "--restart", "state", "--save-target", "t.json")
    assert status == 0 and json.loads(out)["alpha"] == uninterrupted["alpha"] and json.loads(out)["sweeps"] == 6
    assert len(list(sro.iread("t.traj"))) == 7 and Path("anneal.png").exists()
    status, _, err = cli(*command[:3], "EMT", *command[4:], 6, "--restart", "state")
    assert status == 2 and "another structure, potential" in err


def test_invalid_arguments_raise_input_error(alloy, cocrni):
    with pytest.raises(sro.InputError, match="no forces"):
        sro.MonteCarloMD(alloy("fcc", 3, "CoCrNi"), 800, calc=sro.NIMMCalculator(cocrni))
    with pytest.raises(sro.InputError, match="vacancy markers"):
        sro.MonteCarloMD(alloy("fcc", 3, "CuNiX"), 800, calc="EMT")
